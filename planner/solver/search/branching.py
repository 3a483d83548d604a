"""Branch and bound on the units' totals. Prices bound each node, and the DP searches it."""

import heapq
import itertools
from dataclasses import dataclass, replace

import numpy as np

from planner.solver.dp.beam import Guide, run_beam
from planner.solver.dp.blend import Paths, no_paths
from planner.solver.dp.box import Box, tighten
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.master import find_prices
from planner.solver.dp.network import Floats, Ints, Network
from planner.solver.dp.paths import prune
from planner.solver.dp.prices import coupling_limits, no_limits
from planner.solver.dp.region import Region
from planner.solver.search import work
from planner.solver.search.splits import Gains, Split

_NARROW = 4
_WIDE = 16
_WIDEST = 512
_BEAM_SHARE = 0.3
_TRIAL_WORK = 150  # for all the splits that one node tries
_PRICING_WORK = 150
_COPIES = 4  # of a node's lattices, that a visit without trials makes


@dataclass(frozen=True)
class Node:
    """The plans inside a box. None of them costs less than `lower_bound`."""

    lower_bound: float
    box: Box
    lattices: Lattices
    prices: Floats
    paths: Paths
    depth: int = 0
    settled: bool = False  # the lattices fit the box, and the prices are as good as they get


def root_node(region: Region, prices: Floats | None = None) -> Node:
    prices = no_limits(region.network).low if prices is None else prices
    return Node(-np.inf, region.box, region.lattices, prices, no_paths(region.network.steps))


def ceiling(network: Network) -> float:
    """More than any plan can cost: a bound that reaches it proves that there is none."""
    dearest = np.where(np.isfinite(network.cost), network.cost, -np.inf).max(axis=2).sum()
    return float(dearest + network.start_cost.sum() * network.steps + 1)


class Tree:
    """Looks for plans that are cheaper than `cost` by more than `gap`."""

    def __init__(
        self, network: Network, cost: float, gap: float, most_bytes: float, gains: Gains | None = None
    ) -> None:
        self.cost = cost
        self.states: Ints | None = None
        self.gains = gains or Gains(network)
        self.meter = work.Meter(network)
        self.wide_runs = 0
        self._network, self._limits, self._gap = network, coupling_limits(network), gap
        self._ceiling = ceiling(network)
        self._beam_work, self._last_split_work = 0.0, np.inf
        self._most_bytes = most_bytes

    @property
    def cutoff(self) -> float:
        return min(self.cost - self._gap, self._ceiling)

    def explore(self, node: Node, most_work: float) -> list[Node]:
        """Visit nodes, the lowest bound first, until the work is done. Returns those still open."""
        serial = itertools.count(0, -1)
        heap = [(node.lower_bound, next(serial), node)]
        while heap and heap[0][0] < self.cutoff:
            for child in self._visit(heapq.heappop(heap)[2]):
                heapq.heappush(heap, (child.lower_bound, next(serial), child))
            held_bytes = sum(node.lattices.size_bytes for _, _, node in heap)
            if self.meter.work >= most_work or _COPIES * held_bytes > self._most_bytes:
                break
        return [node for bound, _, node in sorted(heap) if bound < self.cutoff]

    def glance(self, region: Region, most_work: float) -> bool:
        """Search a region for plans alone, so split no node once the work is done. True if none is left."""
        self._last_split_work = most_work
        return not self.explore(root_node(region), most_work)

    def _visit(self, node: Node) -> list[Node]:
        found = self._priced(replace(node, box=node.box.copy()), 0 if node.settled else 1)
        if found is None:
            return []
        node, guide = found
        node = replace(node, lower_bound=max(node.lower_bound, self._search(guide, whole=node.depth == 0)))
        if node.lower_bound >= self.cutoff:
            return []
        if self.meter.work >= self._last_split_work:
            return [node]
        lattices = self._pruned(node.lattices, node.box, guide)
        if lattices is None:
            return []
        node = replace(node, lattices=lattices)
        return (
            self._branch(node, guide.lower_bound) if node.settled else [replace(node, depth=node.depth + 1)]
        )

    def _pruned(self, lattices: Lattices, box: Box, guide: Guide | None = None) -> Lattices | None:
        slack = () if guide is None else (guide.bound.weights, self.cutoff - guide.lower_bound)
        kept = prune(self._network, lattices, box, *slack) if tighten(self._network, box) else None
        self.meter.add(work.pruning(lattices.arcs))
        return kept

    def _priced(self, node: Node, effort: int) -> tuple[Node, Guide] | None:
        """The node with a new bound, unless that closes it. With no effort, its prices stay as they are."""
        lattices = self._pruned(node.lattices, node.box) if effort else node.lattices
        if lattices is None:
            return None
        each = work.pricing(lattices.arcs, len(node.paths.flow), 1)
        rounds = effort * int(min(100, max(25, _PRICING_WORK / each)))
        priced = find_prices(
            self._network, lattices, self._limits, node.prices, node.paths, self.cutoff, rounds
        )
        self.meter.add(work.pricing(lattices.arcs, len(priced.paths.flow), priced.rounds))
        if priced.lower_bound >= self.cutoff:
            return None
        if effort:
            rising = priced.lower_bound - node.lower_bound > 0.1 * (self.cutoff - priced.lower_bound)
            lower_bound, settled = (
                max(node.lower_bound, priced.lower_bound),
                priced.rounds <= rounds or not rising,
            )
            node = Node(
                lower_bound, node.box, lattices, priced.bound.prices, priced.paths, node.depth, settled
            )
        return node, Guide(self._network, lattices, node.box, self._limits, priced.bound, priced.lower_bound)

    def _search(self, guide: Guide, *, whole: bool) -> float:
        """Run the DP, now and then wide. Returns a bound on what is left of the node."""
        width = _NARROW
        if self._beam_work <= _BEAM_SHARE * self.meter.work:
            self.wide_runs += 1
            affordable = _TRIAL_WORK / work.beaming(self._network, self._network.steps)
            width = min(_WIDE * (self.wide_runs & -self.wide_runs), _WIDEST, max(_WIDE, int(affordable)))
        run = run_beam(guide, self.cutoff, width, whole=whole)
        self._beam_work += self.meter.add(work.beaming(self._network, int(run.kept.sum())))
        if run.states is not None:
            self.cost, self.states = run.cost, run.states
        return run.dropped

    def _branch(self, node: Node, priced_bound: float) -> list[Node]:
        """Try a few splits, and keep the one that lifts both halves most."""
        each = 2 * (
            work.pruning(node.lattices.arcs) + work.pricing(node.lattices.arcs, len(node.paths.flow), 15)
        )
        splits = self.gains.candidates(node.box, node.paths, node.prices, min(4, int(_TRIAL_WORK / each)))
        if not splits:
            return self._last_word(node)
        if each > 2 * _TRIAL_WORK or 2 * _COPIES * node.lattices.size_bytes > self._most_bytes:
            return [
                replace(node, box=box, depth=node.depth + 1, settled=False)
                for box in splits[0].halves(node.box)
            ]
        most = min(self.cutoff - priced_bound, 2 * self._limits.stake)
        best, children = -1.0, []
        for split in splits:
            halves, rises = self._try(node, split, priced_bound, most)
            score = (rises[0] + 1e-3 * most) * (rises[1] + 1e-3 * most)
            if len(halves) < 2:
                return halves
            if score > best:
                best, children = score, halves
        return children

    def _try(
        self, node: Node, split: Split, priced_bound: float, most: float
    ) -> tuple[list[Node], list[float]]:
        halves, rises = [], []
        for box in split.halves(node.box):
            found = self._priced(replace(node, box=box, depth=node.depth + 1), 1)
            rises.append(min(most, max(0.0, found[1].lower_bound - priced_bound)) if found else most)
            halves += [found[0]] if found else []
        self.gains.learn(split, *rises)
        return halves, rises

    def _last_word(self, node: Node) -> list[Node]:
        """Every total is settled. Only states of equal flow are left, so widen until none is missed."""
        found, width = self._priced(node, 0), _WIDEST
        while found:
            run = run_beam(found[1], self.cutoff, width)
            self.meter.add(work.beaming(self._network, int(run.kept.sum())))
            if run.states is not None:
                self.cost, self.states = run.cost, run.states
            if run.dropped >= self.cutoff:
                break
            if width >= 8 * _WIDEST:
                return [replace(node, lower_bound=max(node.lower_bound, run.dropped))]
            width *= 8
        return []
