"""Branch and bound on the units' totals, with the DP at every node."""

import heapq
import itertools
from dataclasses import dataclass, field

import numpy as np

from planner.solver.dp.beam import Guide, run_beam
from planner.solver.dp.box import Box, tighten
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.master import Paths, find_prices, no_paths
from planner.solver.dp.network import TOLERANCE, Floats, Ints
from planner.solver.dp.paths import prune
from planner.solver.dp.prices import coupling_limits, stakes
from planner.solver.dp.region import Region

GAP = 0.003


@dataclass(order=True)
class Node:
    lower_bound: float
    serial: int
    box: Box = field(compare=False)
    lattices: Lattices = field(compare=False)
    prices: Floats = field(compare=False)
    paths: Paths = field(compare=False)


class Tree:
    def __init__(self, region: Region, cost: float = np.inf) -> None:
        network = region.network
        self.network, self.limits = network, coupling_limits(network)
        self.cost = cost
        self.states: Ints | None = None
        self._serial = itertools.count(-1, -1)
        prices = np.zeros(self.limits.low.shape)
        self._open = [Node(-np.inf, 0, region.box.copy(), region.lattices, prices, no_paths(network.steps))]
        self.visited = 0
        self._step_m3, self._stake = stakes(network)
        dearest = np.where(np.isfinite(network.cost), network.cost, -np.inf).max(axis=2).sum()
        self._ceiling = float(dearest + network.start_cost.sum() * network.steps + 1)

    @property
    def cutoff(self) -> float:
        return min(self.cost - GAP, self._ceiling)

    @property
    def done(self) -> bool:
        return not self._open or self._open[0].lower_bound >= self.cutoff

    @property
    def lower_bound(self) -> float:
        return self.cost - GAP if self.done else self._open[0].lower_bound

    def visit(self) -> None:
        node = heapq.heappop(self._open)
        self.visited += 1
        network, box, prices, paths = self.network, node.box, node.prices, node.paths
        lattices = prune(network, node.lattices, box) if tighten(network, box) else None
        if lattices is None:
            return
        value, bound, paths, _ = find_prices(network, lattices, self.limits, prices, paths, self.cutoff, 100)
        if value >= self.cutoff:
            return
        guide = Guide(network, lattices, box, self.limits, bound, value)
        run = run_beam(
            guide, self.cutoff, 32 * min(64, self.visited & -self.visited), whole=self.visited == 1
        )
        if run.cost < self.cost:
            self.cost, self.states = run.cost, run.states
        if run.dropped >= self.cutoff:
            return
        lattices = prune(network, lattices, box, bound.weights, self.cutoff - value)
        if lattices is None:
            return
        lower_bound = max(node.lower_bound, value, run.dropped)
        step, unit, split_m3 = self._split(box, paths, bound.prices)
        below, above = box.copy(), box.copy()
        below.high_m3[step, unit], above.low_m3[step, unit] = split_m3 - TOLERANCE, split_m3 + TOLERANCE
        for child in (below, above):
            heapq.heappush(
                self._open, Node(lower_bound, next(self._serial), child, lattices, bound.prices, paths)
            )

    def _split(self, box: Box, paths: Paths, prices: Floats) -> tuple[int, int, float]:
        network, units = self.network, self.network.units
        shares = (paths.flow[:, None] == np.arange(units)) * paths.share[:, None]
        mean = paths.totals_m3.T @ shares
        spread = np.sqrt(np.maximum((paths.totals_m3**2).T @ shares - mean**2, 0.0))
        width = (box.high_m3 - box.low_m3)[:, :units]
        worth = np.abs(prices[:, : len(network.sign)]) @ np.abs(network.sign[:, :units])
        worth += 0.01 * self._stake / np.maximum(self._step_m3, 1e-3)
        score = np.where(width > 1e-4, (np.minimum(spread, width) + 1e-4 * width) * worth, -1)
        step, unit = np.unravel_index(score.argmax(), score.shape)
        low, high = box.low_m3[step, unit], box.high_m3[step, unit]
        return int(step), int(unit), float(np.clip(mean[step, unit] + 1e-5, low + 3e-5, high - 3e-5))
