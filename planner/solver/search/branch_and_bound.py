"""Runs branch and bound as tasks, which raise the lower bound until the incumbent is proven optimal.

The root is prepared in stages: the LP relaxation, and then the lattices. While those are too large, the bound
without totals stands in, and its duals thin them out for the next try. Then the tree is searched in slices.
If the joint states fit in memory and the tree has not closed in the time they would take, the exact DP runs.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from planner.solver.bounds.column_generation import ColumnGeneration, DualBound
from planner.solver.bounds.lp_relaxation import Relaxation, relax
from planner.solver.bounds.restricted_master import empty_columns
from planner.solver.dp.beam import Result, solve_exactly
from planner.solver.dp.cost_to_go import size_bytes
from planner.solver.dp.duals import zero_duals
from planner.solver.dp.lattice import KEEP_ALL
from planner.solver.dp.network import Domain
from planner.solver.dp.presolve import SearchSpace, build_space
from planner.solver.params import BranchAndBoundParams, SearchParams
from planner.solver.search import work
from planner.solver.search.incumbent import Incumbent
from planner.solver.search.scheduler import Task
from planner.solver.search.tree_search import Node, TreeSearch, insert_node, root_node

_BYTES_PER_LATTICE_NODE = 210  # of the root's lattices, with all the copies that one visit makes
_ROOT_COPIES = 5  # of the root's lattices, for which room is kept
_NODE_BYTES = 3000  # of the Python objects of one open node


class OpenNodes:
    """OpenNodes holds the nodes still to be searched, within a memory limit.

    Short of room, a node falls back on the root's lattices. After that the worst are given up, and their
    bound still counts.
    """

    def __init__(self, root: Node, max_bytes: float, params: BranchAndBoundParams) -> None:
        self.queue = [root]  # the lowest bound last
        self.in_flight: list[float] = []  # the bounds of the nodes that tasks are searching
        self._root_lattices, self._max_bytes, self._params = root.lattices, max_bytes, params
        self._bytes, self._given_up = self._size_bytes(root), math.inf

    @property
    def lower_bound(self) -> float:
        """Return the least that a plan which is still unseen can cost."""
        return min(self._given_up, *self.in_flight, self.queue[-1].lower_bound if self.queue else math.inf)

    def take_lowest(self) -> Node:
        """Hand out the lowest node. Its bound counts until it is replaced by its descendants."""
        node = self.queue.pop()
        self._bytes -= self._size_bytes(node)
        self.in_flight.append(node.lower_bound)
        return node

    def put_back(self, node: Node, descendants: list[Node], cutoff: float) -> None:
        """Replace a node that was handed out by what is left open of it."""
        self.in_flight.remove(node.lower_bound)
        for descendant in descendants:
            self._add(descendant)
        if self._bytes > self._max_bytes:
            self._shed(cutoff)

    def _add(self, node: Node) -> None:
        self._bytes += self._size_bytes(node)
        insert_node(self.queue, node)

    def _shed(self, cutoff: float) -> None:
        """Fill the queue anew, the lowest bound first, while there is room."""
        nodes = [node for node in reversed(self.queue) if node.lower_bound < cutoff]
        self.queue, self._bytes = [], 0
        for node in nodes:
            if self._bytes > self._params.kept * self._max_bytes:
                self._given_up = min(self._given_up, node.lower_bound)
                break
            if self._bytes + self._size_bytes(node) > self._params.with_lattices * self._max_bytes:
                node = node._replace(lattices=self._root_lattices, settled=False)
            self._add(node)

    def _size_bytes(self, node: Node) -> int:
        own = 0 if node.lattices is self._root_lattices else node.lattices.size_bytes
        return _NODE_BYTES + own + sum(array.nbytes for array in (*node.domain, *node.columns, node.duals))


class BranchAndBound:
    """A BranchAndBound hands out the tasks that raise one component's lower bound."""

    def __init__(self, incumbent: Incumbent, domain: Domain, params: SearchParams, max_bytes: float) -> None:
        self.domain = domain  # narrows once the lattices are built
        self.nodes = 0  # visited
        self._incumbent, self._network, self._max_bytes = incumbent, incumbent.network, max_bytes
        self._all_params, self._params = params, params.branch_and_bound
        self._duals = zero_duals(self._network)
        self._without_totals: DualBound | None = None
        self._open: OpenNodes | None = None
        self._pseudo_costs = np.zeros((3, self._network.steps, self._network.units))
        self._next_stage: Callable[[], Task] | None = self._lp_task
        self._next_stage_work = self._total_work = 0.0  # when it is due, and now
        self._slices = 0

    def root_task(self, total_work: float) -> Task | None:
        """Return the root's next stage, if it is due after so much work on the component."""
        self._total_work, stage = total_work, self._next_stage
        if stage is None or total_work < self._next_stage_work:
            return None
        self._next_stage = None
        return stage()

    def close(self) -> None:
        """Drop the pending stage. It refers back to this object, and so would keep the nodes in memory."""
        self._next_stage = None

    def tree_task(self, *, alone: bool = False) -> Task | None:
        """Return a slice of the search from the lowest node. With `alone`, only if no other is running."""
        open_nodes, incumbent, params = self._open, self._incumbent, self._params
        if not open_nodes or not open_nodes.queue or open_nodes.queue[-1].lower_bound >= incumbent.cutoff:
            return None
        is_large = open_nodes.queue[-1].lattices.size_bytes > params.lone_node_memory * self._max_bytes
        if open_nodes.in_flight and (alone or is_large):
            return None
        node = open_nodes.take_lowest()
        self._slices += 1
        max_bytes, known = params.slice_memory * self._max_bytes, self._pseudo_costs.copy()
        tree = TreeSearch(self._network, self._all_params, incumbent.cost, incumbent.gap, max_bytes)
        tree.wide_beams, tree.pseudo_costs.sums = self._slices, known.copy()
        max_work = min(params.slice_work, self._slices)  # short at first, to find work for the second thread

        def commit(left: list[Node]) -> None:
            """Take in the slice's plan, its pseudo-costs and the nodes that it has left open."""
            incumbent.update("beam search", tree.states)
            self.nodes += tree.nodes
            self._pseudo_costs += tree.pseudo_costs.sums - known
            open_nodes.put_back(node, left, incumbent.cutoff)
            method = "column generation" if self.nodes == 1 else "branch and bound"
            incumbent.update(method, lower_bound=min(open_nodes.lower_bound, incumbent.cutoff))

        expected = max_work + work.slice_overrun(self._network, node.lattices.arcs, len(node.columns.flow))
        return Task(expected, lambda: _trimmed(tree.explore(node, max_work)), commit)

    def _lp_task(self) -> Task:
        """Return the task of the LP relaxation, which gives the first bound and the first duals."""

        def commit(relaxation: Relaxation) -> None:
            """Take in the LP's bound and duals, and go on to the lattices."""
            self._incumbent.update("LP relaxation", lower_bound=relaxation.lower_bound)
            if relaxation.duals is not None:
                self._duals = relaxation.duals
            self._next_stage = self._lattice_task

        return Task(work.lp_relaxation(self._network), partial(relax, self._network), commit)

    def _lattice_task(self) -> Task:
        """Return the task that builds the root's lattices, if the work so far can afford their size."""
        network, params, without_totals = self._network, self._params, self._without_totals
        affordable = params.first_nodes + (params.nodes_per_work * self._total_work if without_totals else 0)
        max_nodes = int(min(affordable, self._max_bytes / _BYTES_PER_LATTICE_NODE))
        node_filter, left_out = KEEP_ALL, math.inf  # the least that a plan outside the lattices can cost
        if without_totals and self._incumbent.states is not None:
            left_out = self._incumbent.cutoff
            node_filter = without_totals.node_filter(left_out)

        def run() -> SearchSpace | None:
            space = build_space(network, max_nodes, self.domain.copy(), node_filter)
            return space._replace(lattices=space.lattices.trimmed()) if space else None

        def put_off() -> None:
            self._next_stage = self._without_totals_task
            self._next_stage_work = params.retry_growth * self._total_work if without_totals else 0.0

        return Task(work.root_lattices(network, max_nodes), run, partial(self._open_root, left_out), put_off)

    def _without_totals_task(self) -> Task:
        """Return the task of the bound without totals. Once that has converged, try the lattices again."""
        network, known, params = self._network, self._without_totals, self._all_params.column_generation
        if known and known.rounds <= params.rounds_without_totals:
            return self._lattice_task()

        def commit(bound: DualBound | None) -> None:
            """Take in the bound and its duals, and go on to the lattices if a plan may exist."""
            lower_bound = bound.guide.lower_bound if bound else math.inf
            self._incumbent.update("column generation without totals", lower_bound=lower_bound)
            if bound:
                self._without_totals, self._duals = bound, bound.guide.lagrangian.duals
                self._next_stage = self._lattice_task

        columns = known.columns if known else empty_columns(network.steps)
        run = partial(ColumnGeneration(network, params).run_without_totals, self._duals, columns)
        return Task(work.without_totals(network, self._duals, params.rounds_without_totals), run, commit)

    def _open_root(self, left_out: float, space: SearchSpace | None) -> None:
        """Begin the tree with these lattices, and set a time for the exact DP if it fits in memory."""
        if space is None:
            self._incumbent.update("presolve", lower_bound=left_out)
            return
        self.domain, params = space.domain, self._params
        spare_bytes = self._max_bytes - _ROOT_COPIES * space.lattices.size_bytes
        if size_bytes(space) < params.exact_memory * spare_bytes:
            spare_bytes -= size_bytes(space)
            self._next_stage = partial(self._exact_task, space, left_out)
            self._next_stage_work = self._total_work + work.exact_dp(space)
        max_bytes = max(params.open_memory * spare_bytes, params.min_open_memory * self._max_bytes)
        self._open = OpenNodes(root_node(space, self._duals), max_bytes, params)

    def _exact_task(self, space: SearchSpace, left_out: float) -> Task:
        """Return the task of the exact DP, which ends a search in which many plans tie."""

        def commit(found: Result) -> None:
            self._incumbent.update("exact DP", found.states, min(found.lower_bound, left_out))

        return Task(work.exact_dp(space), partial(solve_exactly, space, self._all_params.exact), commit)


def _trimmed(nodes: list[Node]) -> list[Node]:
    """Return the nodes with no spare room in their lattices. Siblings that share theirs still do."""
    distinct = {id(node.lattices): node.lattices for node in nodes}
    trimmed = {key: lattices.trimmed() for key, lattices in distinct.items()}
    return [node._replace(lattices=trimmed[id(node.lattices)]) for node in nodes]
