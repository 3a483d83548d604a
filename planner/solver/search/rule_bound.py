"""A way to the exact search, for lattices that are too large to build whole.

Prices on all limits bound the cost without any totals. A path that weighs too much at those prices is
in no plan cheaper than the best so far, so the lattices can leave it out and still hold the optimum.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.blend import Paths, no_paths
from planner.solver.dp.box import Box
from planner.solver.dp.lattice import Thinning
from planner.solver.dp.master import find_prices
from planner.solver.dp.network import TOLERANCE, Floats, Network
from planner.solver.dp.prices import coupling_limits
from planner.solver.dp.region import Region, open_region
from planner.solver.search.branching import ceiling

_MOST_NODES = 500_000
_ROUNDS = 150


class RuleBound(NamedTuple):
    """The bound that knows each unit's run-time rules, but not which totals it can reach."""

    lower_bound: float
    prices: Floats
    paths: Paths
    weights: Floats  # [unit, step, choice]
    least_to_go: Floats  # [unit, edge]
    converged: bool

    def below(self, cutoff: float) -> Thinning:
        slack = cutoff - self.lower_bound + TOLERANCE
        heaviest = self.least_to_go[:, :1] + slack - self.least_to_go[:, :-1]
        return Thinning(self.weights, heaviest, 0)


def rule_bound(network: Network, prices: Floats, paths: Paths | None) -> RuleBound | None:
    """Go on from earlier prices and paths. None if they show that there is no plan."""
    if (region := _without_totals(network)) is None:
        return None
    lattices, limits, most = region.lattices, coupling_limits(network), ceiling(network)
    priced = find_prices(network, lattices, limits, prices, paths or no_paths(network.steps), most, _ROUNDS)
    if priced.lower_bound >= most:
        return None
    bound, layers = priced.bound, lattices.first_node[:, :-1]
    least_to_go = np.minimum.reduceat(bound.to_go, layers.ravel()).reshape(layers.shape)
    return RuleBound(
        priced.lower_bound, bound.prices, priced.paths, bound.weights, least_to_go, priced.rounds <= _ROUNDS
    )


def _without_totals(network: Network) -> Region | None:
    unlimited = np.full(network.low_m3.shape, np.inf)
    dry = network._replace(ticks=np.zeros_like(network.ticks), low_m3=-unlimited, high_m3=unlimited)
    unlicensed = np.full(network.total_low_m3.shape, np.inf)
    return open_region(dry, _MOST_NODES, Box(-unlicensed, unlicensed))
