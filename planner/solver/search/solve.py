"""The DP's search for a Problem's cheapest schedule."""

import math

import numpy as np

from planner.model.problem import Problem, Schedule
from planner.model.replay import replay
from planner.solver.budget import Budget, Outcome
from planner.solver.dp.box import licensed_box, tighten
from planner.solver.dp.direct import solve_directly
from planner.solver.dp.network import Ints, Network
from planner.solver.dp.subnetwork import pieces
from planner.solver.dp.translate import Translation
from planner.solver.search.campaign import Campaign
from planner.solver.search.crew import Task, work_off
from planner.solver.search.standing import Standing
from planner.solver.search.tidy import tidied

_GAP = 0.003  # shared among the pieces; inside PROOF_GAP
_DRAFTS = 16  # before the search may give up
_RESERVED_MB = 260  # Python, the libraries, and each thread's scratch space


def solve_dp(
    problem: Problem, budget: Budget, start: Schedule | None = None, patience: float = math.inf
) -> Outcome:
    """The search gives up if it has no plan after `patience`, in work of about a millisecond."""
    translation = Translation(problem)
    network, name = translation.network, "dp-lp" if translation.network.wells else "dp"
    known = None if start is None or replay(problem, start).breaches else translation.states(start)
    states, lower_bound = _Search(network, budget, patience).run(known)
    if states is None:
        return Outcome(name, lower_bound=lower_bound)
    schedule = translation.schedule(states)
    if schedule is None:
        if known is None:  # only wells that are loosely pooled can fail to share their flow
            return Outcome(name, lower_bound=lower_bound)
        schedule, states = start, known  # the replay that passed it is a little more lenient than the DP
    cost = float(network.unit_costs(states).sum())
    return Outcome(name, schedule, cost, min(lower_bound, cost), translation.corridor)


class _Search:
    def __init__(self, network: Network, budget: Budget, patience: float) -> None:
        self._network, self._budget, self._patience = network, budget, patience
        self._pieces = pieces(network)
        self._standings = [Standing(part, _GAP / len(self._pieces)) for _, part in self._pieces]
        self._campaigns: list[Campaign] = []
        self._reported = (math.inf, -math.inf)

    def run(self, start: Ints | None) -> tuple[Ints | None, float]:
        for (units, _), standing in zip(self._pieces, self._standings, strict=True):
            self._open(standing, None if start is None else start[:, units])
        if not self._over():
            work_off(self._next_task, self._over, self._network.halt, self._budget)
        for campaign in self._campaigns:
            campaign.proof.close()
        cost, bound = self._figures()
        if cost == math.inf:
            return None, bound
        states = np.empty((self._network.steps, self._network.units), np.int64)
        for (units, _), standing in zip(self._pieces, self._standings, strict=True):
            states[:, units] = self._final_states(standing)
        return states, bound

    def _open(self, standing: Standing, start: Ints | None) -> None:
        network, budget = standing.network, self._budget
        box = licensed_box(network)
        if not tighten(network, box):
            standing.raise_floor(math.inf)
        elif not budget.spent:
            found = solve_directly(network, box)
            standing.offer(found.states)
            standing.raise_floor(found.lower_bound)
        standing.offer(start)
        if not standing.proven:
            room_mb = max(budget.memory_mb - _RESERVED_MB, 0.1 * budget.memory_mb)
            share = network.units / self._network.units
            self._campaigns.append(Campaign(standing, box, share * room_mb * 2**20))

    def _figures(self) -> tuple[float, float]:
        return sum(s.cost for s in self._standings), sum(s.lower_bound for s in self._standings)

    def _over(self) -> bool:
        cost, bound = self._figures()
        if (cost, bound) != self._reported:
            self._reported = cost, bound
            self._budget.report(cost, bound, "DP")
        planless = (campaign for campaign in self._campaigns if campaign.standing.states is None)
        if any(campaign.work > self._patience and campaign.failed_drafts >= _DRAFTS for campaign in planless):
            return True
        return bound == math.inf or all(standing.proven for standing in self._standings)

    def _next_task(self) -> Task | None:
        for campaign in sorted((c for c in self._campaigns if not c.standing.proven), key=_turn):
            if task := campaign.next_task():
                return task
        return None

    def _final_states(self, standing: Standing) -> Ints:
        assert standing.states is not None
        if not any(campaign.standing is standing for campaign in self._campaigns):
            return standing.states  # the direct search has broken the ties itself
        network = standing.network._replace(halt=np.zeros(1, dtype=bool))
        return tidied(network, standing.states, self._budget)


def _turn(campaign: Campaign) -> tuple[bool, float]:
    """Pieces without a plan come first. The others get work by the gap that they have left."""
    standing = campaign.standing
    if standing.states is None:
        return False, campaign.work
    return True, campaign.work / math.sqrt(standing.cost - standing.lower_bound)
