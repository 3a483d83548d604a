"""The tasks that raise the bound: the LP, then the lattices, then slices of branch and bound."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from planner.solver.bounds.lp_relaxation import Relaxation, relax
from planner.solver.dp.box import Box
from planner.solver.dp.direct import Found, solve_tabled, table_bytes, table_moves
from planner.solver.dp.lattice import WHOLE
from planner.solver.dp.prices import no_limits
from planner.solver.dp.region import Region, TooLargeError, open_region
from planner.solver.search import work
from planner.solver.search.branching import Node, Tree, root_node
from planner.solver.search.crew import Commit, Task
from planner.solver.search.frontier import Frontier
from planner.solver.search.rule_bound import RuleBound, rule_bound
from planner.solver.search.splits import Gains
from planner.solver.search.standing import Standing

_SLICE_WORK = 25.0
# Large lattices are put off while they would cost more than the search so far: a better plan shrinks them.
_FIRST_NODES = 400_000
_NODES_PER_WORK = 1500
_BYTES_PER_NODE = 210  # of the root's lattices, with all the copies that one visit makes
_COPIES = 5
_ALONE = 50  # a node whose lattices would not fit so many times is visited by one thread at a time


class Proof:
    def __init__(self, standing: Standing, box: Box, most_bytes: float) -> None:
        self._standing, self._network, self.box, self._most_bytes = (
            standing,
            standing.network,
            box,
            most_bytes,
        )
        self._prices = no_limits(self._network).low
        self._rules: RuleBound | None = None
        self._frontier: Frontier | None = None
        self._gains = Gains(self._network)
        self._stage: Callable[[], Task] | None = self._relaxation_task  # the next on the way to a frontier
        self._stage_due = self._work = 0.0
        self._slices = 0

    def opening_task(self, work_so_far: float) -> Task | None:
        self._work, stage = work_so_far, self._stage
        if stage is None or work_so_far < self._stage_due:
            return None
        self._stage = None
        return stage()

    def close(self) -> None:
        """A pending stage refers back to this, which would keep the open nodes until a rare collection."""
        self._stage = None

    def branch_task(self, *, alone: bool = False) -> Task | None:
        frontier, standing, network = self._frontier, self._standing, self._network
        if frontier is None or (node := frontier.peek(standing.cutoff)) is None:
            return None
        if frontier.lent and (alone or _ALONE * node.lattices.size_bytes > self._most_bytes):
            return None
        frontier.lend()
        self._slices += 1
        before = self._gains.sums.copy()
        tree = Tree(network, standing.cost, standing.gap, 0.2 * self._most_bytes, Gains(network, before))
        tree.wide_runs = self._slices
        most_work = min(_SLICE_WORK, self._slices)  # short at first, to find work for the second thread

        def commit(left: list[Node]) -> None:
            standing.offer(tree.states)
            self._gains.sums += tree.gains.sums - before
            frontier.settle(node, left, standing.cutoff)
            standing.raise_floor(min(frontier.lower_bound, standing.cutoff))

        arcs, rows = node.lattices.arcs, len(node.paths.flow) or 4 * network.units
        expected = most_work + 3 * (work.pruning(arcs) + work.pricing(arcs, rows, 15))
        return Task(expected, lambda: partial(commit, _trimmed(tree.explore(node, most_work))))

    def _relaxation_task(self) -> Task:
        def commit(relaxation: Relaxation) -> None:
            self._standing.raise_floor(relaxation.lower_bound)
            self._prices = self._prices if relaxation.prices is None else relaxation.prices
            self._stage = self._lattice_task

        return Task(work.relaxing(self._network), lambda: partial(commit, relax(self._network)))

    def _rule_task(self) -> Task:
        network, prices, known = self._network, self._prices, self._rules
        if known and known.converged:
            return self._lattice_task()

        def run() -> Commit:
            try:
                return partial(commit, rule_bound(network, prices, known.paths if known else None))
            except TooLargeError:
                return lambda: None

        def commit(rules: RuleBound | None) -> None:
            self._standing.raise_floor(rules.lower_bound if rules else math.inf)
            if rules:
                self._rules, self._prices, self._stage = rules, rules.prices, self._lattice_task

        return Task(
            work.pricing(1000 * network.units, network.units + int(np.count_nonzero(prices)), 150), run
        )

    def _lattice_task(self) -> Task:
        network, prices, rules, cutoff = self._network, self._prices, self._rules, self._standing.cutoff
        affordable_nodes = _FIRST_NODES + (_NODES_PER_WORK * self._work if rules else 0)
        most_nodes = int(min(affordable_nodes, self._most_bytes / _BYTES_PER_NODE))
        thinning = rules.below(cutoff) if rules and cutoff < math.inf else WHOLE

        def run() -> Commit:
            try:
                region = open_region(network, most_nodes, self.box.copy(), thinning)
            except TooLargeError:
                return put_off
            if region is None:
                return partial(self._standing.raise_floor, math.inf if thinning is WHOLE else cutoff)
            return partial(commit, *_trimmed([root_node(region, prices)]))

        def put_off() -> None:
            self._stage, self._stage_due = self._rule_task, 2 * self._work if rules else 0.0

        def commit(root: Node) -> None:
            self.box = root.box
            spare_bytes = self._most_bytes - _COPIES * root.lattices.size_bytes
            region = Region(network, root.lattices, root.box)
            if table_bytes(region) < 0.7 * spare_bytes:
                spare_bytes -= table_bytes(region)
                self._stage = partial(self._table_task, region, math.inf if thinning is WHOLE else cutoff)
                self._stage_due = self._work + work.tabling(table_moves(region))
            self._frontier = Frontier(root, max(0.3 * spare_bytes, 0.05 * self._most_bytes))

        return Task(min(1e-4 * most_nodes, 4e-5 * network.units * network.steps**3), run)

    def _table_task(self, region: Region, cutoff: float) -> Task:
        """Where many plans tie, prices tell little, and a table of every combination ends the search."""

        def commit(found: Found) -> None:
            self._standing.offer(found.states)
            self._standing.raise_floor(min(found.lower_bound, cutoff))

        expected = work.tabling(table_moves(region))
        return Task(expected, lambda: partial(commit, solve_tabled(region)))


def _trimmed(nodes: list[Node]) -> list[Node]:
    distinct = {id(node.lattices): node.lattices for node in nodes}  # siblings may share theirs
    trimmed = {key: lattices.trimmed() for key, lattices in distinct.items()}
    return [replace(node, lattices=trimmed[id(node.lattices)]) for node in nodes]
