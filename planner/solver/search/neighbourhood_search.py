"""Improves a plan by large neighbourhood search: it plans a few coupled units anew, and holds the others.

Each operator is used as often as it has lately paid, on as many units as it can search in its time.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from planner.solver.bounds.lp_relaxation import relax
from planner.solver.dp.beam import solve_exactly
from planner.solver.dp.cost_to_go import size_bytes
from planner.solver.dp.network import Flags, Ints, Network
from planner.solver.dp.presolve import TooLargeError, presolve
from planner.solver.dp.subnetwork import coarsened, couplings, with_others_fixed
from planner.solver.params import Operator, SearchParams
from planner.solver.search import work
from planner.solver.search.construction import PenaltyHeuristic, soft_plan
from planner.solver.search.incumbent import Incumbent
from planner.solver.search.scheduler import Task
from planner.solver.search.tree_search import BYTES_PER_NODE, TreeSearch, space_near

_LEAST_GAIN = 1e-4
_NOT_QUITE_ZERO = 1e-12  # leaves every operator, and every unit, some chance


@dataclass
class _Score:
    """A _Score holds how an operator has lately done."""

    operator: Operator
    units: float  # follows what it can search in its time
    gain: float = 0.0
    work: float = 0.0
    expected_work: float = 0.0  # of one subproblem; 0 until it has solved one
    next_turn: float = 0.0  # its work so far, over the share that it was due

    @property
    def gain_per_work(self) -> float:
        return self.gain / (self.work + 1) + _NOT_QUITE_ZERO


class _Subproblem(NamedTuple):
    """A _Subproblem holds the units that an operator is to plan anew, and what it may spend."""

    operator: Operator
    start: Ints  # the whole plan, when the subproblem was drawn
    units: Ints
    seed: int
    max_work: float
    max_bytes: float


class _Outcome(NamedTuple):
    """An _Outcome holds what the search of a subproblem has found, and the work that it took."""

    states: Ints | None  # of the subproblem's units, if cheaper
    exhausted: bool  # there was time to look everywhere
    work: float


class NeighbourhoodSearch:
    """A NeighbourhoodSearch draws subproblems as tasks, and updates the incumbent with what they find."""

    def __init__(self, incumbent: Incumbent, params: SearchParams, max_bytes: float) -> None:
        self.subproblems = 0
        network = self._network = incumbent.network
        self._incumbent, self._all_params, self._params = incumbent, params, params.neighbourhood
        self._max_bytes = self._params.memory_share * max_bytes
        self._rng, self._coupled = np.random.default_rng(0), couplings(network)
        self._importance, self._times_drawn = np.sqrt(network.step_cost()), np.zeros(network.units)
        self._work = self._work_since_gain = 0.0
        self._scores = [_Score(each, each.units or network.units) for each in self._params.operators]

    def is_due(self, total_work: float) -> bool:
        """Return whether it has had less than its share of the work, which falls while it gains nothing."""
        params = self._params
        patience = params.patience * self._network.steps * self._network.units**2
        share = max(params.min_share, params.max_share * patience / (patience + self._work_since_gain))
        return self._work < share * total_work

    def next_task(self) -> Task | None:
        """Draw a subproblem of the incumbent, for the operator whose turn it is."""
        params, scores, states = self._params, self._scores, self._incumbent.states
        if states is None or not scores:
            return None
        self.subproblems += 1
        stretch = min(params.max_stretch, 1 + self._work_since_gain / params.stall_work)
        max_work = params.work_per_step * self._network.steps * stretch
        score = min(scores, key=lambda score: score.next_turn)
        count = int(score.units + self._rng.random())
        if not score.operator.width and score.next_turn:
            fewest = params.rebuild_min_units
            count = int(self._rng.integers(fewest, max(fewest + 1, int(params.rebuild_reach * score.units))))
        earned = (1 - params.even_share) * score.gain_per_work / sum(other.gain_per_work for other in scores)
        expected = score.expected_work or max_work
        score.next_turn += expected / (params.even_share / len(scores) + earned)
        self._work += expected
        self._work_since_gain += expected
        seed, units = int(self._rng.integers(1 << 31)), self._draw_units(count)
        subproblem = _Subproblem(score.operator, states, units, seed, max_work, self._max_bytes)
        run = partial(_solve, self._network, subproblem, self._all_params)
        return Task(expected, run, partial(self._commit, score, subproblem))

    def _draw_units(self, count: int) -> Ints:
        """Draw a unit that costs much or has seldom been drawn, and then others that are coupled to those."""
        chosen = np.zeros(self._network.units, dtype=bool)
        chances = self._importance / (1 + self._times_drawn - self._times_drawn.min())
        for _ in range(min(count, len(chosen))):
            chosen[self._rng.choice(len(chosen), p=chances / chances.sum())] = True
            links = self._coupled[chosen].sum(axis=0)
            chances = np.where(chosen, 0.0, links * self._importance + _NOT_QUITE_ZERO)
        self._times_drawn += chosen
        return np.flatnonzero(chosen)

    def _commit(self, score: _Score, subproblem: _Subproblem, outcome: _Outcome) -> None:
        """Take in a subproblem's plan, and learn from how it went."""
        params = self._params
        gain = 0.0 if outcome.states is None else self._adopt(subproblem, outcome.states)
        if gain:
            self._work_since_gain = 0.0
        score.gain, score.work = params.decay * score.gain + gain, params.decay * score.work + outcome.work
        score.units *= params.grow if outcome.exhausted else params.shrink
        score.units = min(max(score.units, params.min_units), self._network.units)
        score.expected_work = ((score.expected_work or outcome.work) + outcome.work) / 2

    def _adopt(self, subproblem: _Subproblem, found: Ints) -> float:
        """Join a subproblem's gain with those since it was drawn, unless they touch. Return the saving."""
        start, best = subproblem.start, self._incumbent.states
        assert best is not None
        changed = (found != start[:, subproblem.units]).any(axis=0)
        moved, moved_meanwhile = subproblem.units[changed], (best != start).any(axis=0)
        states = (start if self._coupled[np.ix_(moved, moved_meanwhile)].any() else best).copy()
        states[:, moved] = found[:, changed]
        return self._incumbent.update(f"large neighbourhood search ({subproblem.operator.name})", states)


def _solve(whole: Network, subproblem: _Subproblem, params: SearchParams) -> _Outcome:
    """Search near the plan, or near a rebuilt one: by a dive, and then exactly if that is cheap."""
    operator, start, units, seed, max_work, max_bytes = subproblem
    network, rng = with_others_fixed(whole, units, start), np.random.default_rng(seed)
    tree = TreeSearch(network, params, network.plan_cost(start[:, units]), _LEAST_GAIN, max_bytes)
    meter, own = tree.meter, params.neighbourhood
    meter.add(work.SUBPROBLEM)
    centre = _rebuild(network, params, seed, meter, rng) if operator.rebuild else start[:, units]
    if centre is not None and (cost := network.plan_cost(centre)) < tree.cutoff:
        tree.cost, tree.states = cost, centre
    if centre is None or not operator.width:
        return _Outcome(tree.states, True, meter.work)
    held = ~_windows(network.steps, operator.window, own.max_windows, rng)
    network.cost[network.other_states(centre) & held[:, None, None]] = np.inf
    max_nodes = int(max_bytes / BYTES_PER_NODE)
    try:
        space = space_near(network, centre, operator.width, max_nodes, rng)
    except TooLargeError:
        return _Outcome(tree.states, False, meter.work + work.lattices(max_nodes))
    meter.add(work.lattices(space.lattices.arcs if space else 0))
    if space is None or tree.dive(space, max_work + own.setup_refund * meter.work):
        return _Outcome(tree.states, True, meter.work)
    if work.exact_dp(space) >= max_work or size_bytes(space) >= max_bytes:
        return _Outcome(tree.states, False, meter.work)
    found = solve_exactly(space, params.exact)
    meter.add(work.exact_dp(space))
    return _Outcome(found.states if found.cost < tree.cutoff else tree.states, True, meter.work)


def _windows(steps: int, share: float, most: int, rng: np.random.Generator) -> Flags:
    """Return the steps that may change: one window, or up to `most` between which pumping can move."""
    free = np.full(steps, share >= 1)
    count = int(rng.integers(most) + 1)
    for first in rng.integers(steps, size=count):
        free[(first + np.arange(int(share * steps / count) + 1)) % steps] = True
    return free


def _rebuild(
    network: Network, params: SearchParams, seed: int, meter: work.Meter, rng: np.random.Generator
) -> Ints | None:
    """Return a new plan by the penalty heuristic, led by the LP's duals, if it finds one."""
    if (domain := presolve(network)) is None:
        return None
    duals = relax(network).duals
    meter.add(work.lp_relaxation(network))
    own = params.neighbourhood
    growth, trust = rng.uniform(*own.rebuild_growth), rng.uniform(*own.rebuild_trust)
    plan = soft_plan(coarsened(network, params.grid), domain, params.penalty, duals, trust)
    return PenaltyHeuristic(plan, params.penalty, seed, growth).run(meter, own.rebuild_rounds)
