"""The DP's search for a Problem's cheapest schedule."""

import math
from typing import NamedTuple

import numpy as np

from planner.model.problem import Problem, Schedule
from planner.model.replay import replay
from planner.solver.anytime.branching import Check
from planner.solver.anytime.campaign import Campaign
from planner.solver.anytime.crew import Task, work_off
from planner.solver.anytime.tidy import tidied
from planner.solver.dp.box import licensed_box, tighten
from planner.solver.dp.direct import Found, solve_directly
from planner.solver.dp.network import Ints, Network
from planner.solver.dp.subnetwork import pieces
from planner.solver.dp.translate import Translation, pools_wells
from planner.solver.outcome import Budget, Outcome

GAP = 0.003
_RESERVED_MB = 260  # Python, the libraries, and each thread's scratch space


class _Piece(NamedTuple):
    units: Ints
    network: Network
    search: Campaign | Found


def solve_dp(
    problem: Problem, budget: Budget, start: Schedule | None = None, patience: float = math.inf
) -> Outcome:
    """The search gives up if it has no plan after `patience`, in work of about a millisecond."""
    translation = Translation(problem)
    if start is not None and replay(problem, start).breaches:
        start = None
    known = None if start is None else translation.states(start)
    states, lower_bound = _Search(translation, budget, patience).run(known)
    name = "dp-lp" if translation.network.wells else "dp"
    if states is None:
        return Outcome(name, lower_bound=lower_bound)
    schedule = translation.schedule(states)
    if schedule is None and start is None:
        raise RuntimeError("no well flows fit the plan that the DP found")
    if schedule is None:  # the replay that passed `start` is a little more lenient than the DP
        assert start is not None
        schedule, states = start, translation.states(start)
    cost = float(translation.network.unit_costs(states).sum())
    return Outcome(name, schedule, cost, min(lower_bound, cost))


class _Search:
    def __init__(self, translation: Translation, budget: Budget, patience: float) -> None:
        self._network, self._budget, self._patience = translation.network, budget, patience
        self._pieces: list[_Piece] = []
        self._campaigns: list[Campaign] = []
        self._reported = (math.inf, -math.inf)
        self._check: Check | None = None
        if pools_wells(translation.problem):
            # The search sees the wells of one reservoir as one, which may be able to do more than they can.
            self._check = lambda states: translation.schedule(states) is not None

    def run(self, start: Ints | None) -> tuple[Ints | None, float]:
        network = self._network
        parts = [(np.arange(network.units), network)] if self._check else pieces(network)
        for units, part in parts:
            known = None if start is None else start[:, units]
            self._pieces.append(_Piece(units, part, self._open(part, known, GAP / len(parts))))
        self._campaigns = [piece.search for piece in self._pieces if isinstance(piece.search, Campaign)]
        if not self._over():
            work_off(self._next_task, self._over, network.halt, self._budget)
        cost, bound = self._figures()
        if cost == math.inf:
            return None, bound
        states = np.empty((network.steps, network.units), np.int64)
        for piece in self._pieces:
            states[:, piece.units] = self._final_states(piece)
        return states, bound

    def _open(self, network: Network, start: Ints | None, gap: float) -> Campaign | Found:
        box = licensed_box(network)
        found = Found(lower_bound=math.inf)
        if tighten(network, box):
            found = Found() if self._budget.spent else solve_directly(network, box)
        if found.states is not None and self._check and not self._check(found.states):
            found = Found(lower_bound=found.lower_bound)
        if found.lower_bound == math.inf and start is not None:
            return Found(start, float(network.unit_costs(start).sum()))
        if found.lower_bound >= found.cost:
            return found
        room_mb = max(self._budget.memory_mb - _RESERVED_MB, 0.1 * self._budget.memory_mb)
        campaign = Campaign(
            network, box, gap, room_mb * 2**20 * network.units / self._network.units, self._check
        )
        campaign.offer(found.states)
        campaign.offer(start)
        campaign.raise_floor(found.lower_bound)
        return campaign

    def _figures(self) -> tuple[float, float]:
        bounds = [piece.search.lower_bound for piece in self._pieces]
        return sum(piece.search.cost for piece in self._pieces), math.inf if math.inf in bounds else sum(
            bounds
        )

    def _over(self) -> bool:
        cost, bound = self._figures()
        if (cost, bound) != self._reported:
            self._reported = cost, bound
            self._budget.report(cost, bound)
        if cost == math.inf and sum(campaign.work for campaign in self._campaigns) > self._patience:
            return True
        return bound == math.inf or all(campaign.done for campaign in self._campaigns)

    def _next_task(self) -> Task | None:
        """Pieces without a plan come first. The others get work by the gap that they have left."""
        open_campaigns = [campaign for campaign in self._campaigns if not campaign.done]
        for campaign in sorted(open_campaigns, key=_turn):
            if task := campaign.next_task():
                return task
        return None

    def _final_states(self, piece: _Piece) -> Ints:
        states = piece.search.states
        assert states is not None
        if isinstance(piece.search, Found):
            return states
        network = piece.network._replace(halt=np.zeros(1, dtype=bool))
        tidy = tidied(network, states, self._budget)
        return states if self._check and not self._check(tidy) else tidy


def _turn(campaign: Campaign) -> tuple[bool, float]:
    if campaign.states is None:
        return False, campaign.work
    return True, campaign.work / math.sqrt(campaign.cost - campaign.lower_bound)
