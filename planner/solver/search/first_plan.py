"""A first plan: a draft, and an exact search among the few units that it leaves in a deadlock."""

import numpy as np

from planner.solver.dp.box import Box
from planner.solver.dp.network import Flags, Ints, Network
from planner.solver.dp.region import TooLargeError
from planner.solver.dp.subnetwork import around, coarse, couplings, pieces
from planner.solver.search import work
from planner.solver.search.branching import Tree
from planner.solver.search.drafting import Drafting
from planner.solver.search.trials import FINE_STEPS, region_near

_FIRST_ROUNDS, _LATER_ROUNDS = 35, 10
_TRIES = 12
_FEW_STUCK, _STUCK_STEPS = 4, 340  # units, or units times steps: more are quicker left to the fines
_WIDTH = 120
_ANY_PLAN = 1e15  # a gap so wide that the first plan ends the search
_MOST_NODES = 300_000


class FirstPlan:
    """Each try is short, and goes on from the last. After a few, the draft begins anew."""

    def __init__(self, network: Network) -> None:
        self._tries = 0
        self._network, self._rng = network, np.random.default_rng(0)
        self._box: Box | None = None
        self._drafting: Drafting | None = None

    def attempt(self, box: Box) -> Ints | None:
        """A narrower box, which knows the totals that whole states can reach, is worth a new draft."""
        if box is not self._box and (self._tries % _TRIES > 2 or self._box is None):
            self._box, self._tries = box, self._tries + -self._tries % _TRIES
        network, (seed, earlier) = self._network, divmod(self._tries, _TRIES)
        self._tries += 1
        if self._drafting is None or not earlier:
            grid = network if seed % 4 == 3 else coarse(network, FINE_STEPS)
            self._drafting = Drafting(grid, box, seed, 2.0 if network.steps * network.units > 1000 else 1.5)
        states = self._drafting.finish(work.Meter(network), _LATER_ROUNDS if earlier else _FIRST_ROUNDS)
        stuck = self._drafting.stuck_units()
        if states is not None or stuck is None or stuck.sum() > max(_FEW_STUCK, _STUCK_STEPS / network.steps):
            return states
        for _ in range(min(earlier, _STUCK_STEPS // (2 * network.steps))):
            stuck = _with_neighbours(network, stuck, self._rng)
        width = _WIDTH << min(4, earlier * 24 // network.steps)
        return _mended(network, self._drafting.states, np.flatnonzero(stuck), width, self._rng)


def _with_neighbours(network: Network, units: Flags, rng: np.random.Generator) -> Flags:
    neighbours = np.flatnonzero(couplings(network)[units].any(axis=0) & ~units)
    return units | np.isin(np.arange(network.units), rng.permutation(neighbours)[:2])


def _mended(network: Network, draft: Ints, units: Ints, width: int, rng: np.random.Generator) -> Ints | None:
    """Every broken limit lies among these units, so a plan for them is a plan for all."""
    states = draft.copy()
    for members, piece in pieces(around(network, units, draft)):
        try:
            region = region_near(piece, draft[:, units[members]], width, _MOST_NODES, rng)
        except TooLargeError:
            return None
        tree = Tree(piece, np.inf, _ANY_PLAN, 200 * _MOST_NODES)
        if region:
            tree.glance(region, 30.0)
        if tree.states is None:
            return None
        states[:, units[members]] = tree.states
    return states
