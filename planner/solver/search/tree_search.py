"""Searches the tree of branch and bound. Column generation bounds each node, and a beam looks into it.

A node is a domain. It branches on one unit's total in one step, so each plan lies in one of its children.
"""

import bisect
from typing import NamedTuple

import numpy as np

from planner.solver.bounds.column_generation import ColumnGeneration
from planner.solver.bounds.restricted_master import Columns, empty_columns
from planner.solver.dp.beam import beam_search
from planner.solver.dp.duals import zero_duals
from planner.solver.dp.forward import Guide
from planner.solver.dp.lattice import Lattices, NodeFilter
from planner.solver.dp.network import MIN_STEP_M3, TOLERANCE, Domain, Flags, Floats, Ints, Network
from planner.solver.dp.presolve import SearchSpace, build_space, presolve, prune
from planner.solver.params import MAX_NOISE, SearchParams, TreeParams
from planner.solver.search import work

BYTES_PER_NODE = 200  # of a subproblem's lattices, with all the copies that a search of them makes
_COPIES = 4  # of a node's lattices that a visit makes; strong branching makes twice as many
_MIN_WIDTH_M3 = 1e-4  # a total with a narrower domain is settled
_MIN_SPREAD_M3 = 1e-3
_OFF_MEAN_M3, _OFF_BOUND_M3 = 1e-5, 3e-5  # keep a branch clear of totals that a unit can have
_MIN_PSEUDO_COST = 1e-5  # keeps the product of two above zero


class Node(NamedTuple):
    """A Node holds the plans inside a domain. None of them costs less than `lower_bound`."""

    lower_bound: float
    domain: Domain
    lattices: Lattices
    duals: Floats
    columns: Columns
    is_root: bool = False  # and not yet visited, so that it holds every plan
    settled: bool = False  # the lattices fit the domain, and the duals are as good as they get


def insert_node(queue: list[Node], node: Node) -> None:
    """Put a node into a queue that ends with the lowest bound, and of equal bounds with the newest."""
    bisect.insort(queue, node, key=lambda each: -each.lower_bound)


def root_node(space: SearchSpace, duals: Floats) -> Node:
    """Return the node of a whole space, with duals to begin from."""
    return Node(-np.inf, space.domain, space.lattices, duals, empty_columns(len(duals)), is_root=True)


def space_near(
    network: Network, states: Ints, width: int, max_nodes: int, rng: np.random.Generator
) -> SearchSpace | None:
    """Return the space of the totals that few changes to a plan lead to. A path in it may change much more.

    Raises TooLargeError.
    """
    weights = network.other_states(states) * rng.uniform(1.0, MAX_NOISE, network.cost.shape)
    heaviest = np.full((network.units, network.steps), np.inf)
    node_filter = NodeFilter(weights.transpose(1, 0, 2).repeat(2, axis=2), heaviest, width)
    return build_space(network, max_nodes, node_filter=node_filter)


class Branch(NamedTuple):
    """A Branch divides a domain at one total."""

    step: int
    unit: int
    total_m3: float
    spread_m3: float  # how far the restricted master's columns lie from their mean there

    def children(self, node: Node) -> list[Node]:
        """Return the parts of a node below and above the total."""
        below, above = node.domain.copy(), node.domain.copy()
        below.high_m3[self.step, self.unit] = self.total_m3 - TOLERANCE
        above.low_m3[self.step, self.unit] = self.total_m3 + TOLERANCE
        return [node._replace(domain=half, is_root=False, settled=False) for half in (below, above)]


class PseudoCosts:
    """PseudoCosts remember by how much a branch at each place has raised the bound, for each m3 of spread."""

    def __init__(self, network: Network, params: TreeParams) -> None:
        self.sums = np.zeros((3, network.steps, network.units))  # [below | above | tries, step, unit]
        self._sign, self._params = np.abs(network.sign[:, : network.units]), params
        step_m3 = np.maximum(network.step_m3(), MIN_STEP_M3)
        self._min_value = params.min_water_value * network.step_cost() / step_m3

    def learn(self, branch: Branch, rise_below: float, rise_above: float) -> None:
        """Note what a branch has gained."""
        spread_m3 = branch.spread_m3
        if spread_m3 > _MIN_SPREAD_M3:
            self.sums[:, branch.step, branch.unit] += rise_below / spread_m3, rise_above / spread_m3, 1

    def candidates(self, node: Node, new_branches: int) -> list[Branch]:
        """Return the best known branches, then the likeliest new ones, or none if all totals are settled."""
        (reservoirs, units), columns, (low_m3, high_m3) = self._sign.shape, node.columns, node.domain
        shares = (columns.flow[:, None] == np.arange(units)) * columns.share[:, None]
        mean_m3, width_m3 = columns.totals_m3.T @ shares, (high_m3 - low_m3)[:, :units]
        spread_m3 = np.abs(columns.totals_m3.T - mean_m3[:, np.minimum(columns.flow, units - 1)]) @ shares
        unsettled = width_m3 > _MIN_WIDTH_M3
        spread_m3 = np.where(unsettled, np.minimum(spread_m3, width_m3), 0.0)
        below, above, tries = self.sums
        tried, mixed = tries > 0, spread_m3 > _MIN_SPREAD_M3
        below, above = (rises / np.maximum(tries, 1) + _MIN_PSEUDO_COST for rises in (below, above))
        known_branches = 2 if new_branches >= self._params.many_new_branches else 1
        places = _best(spread_m3 * np.sqrt(below * above), mixed & tried, known_branches)
        value_per_m3 = np.abs(node.duals[:, :reservoirs]) @ self._sign + self._min_value
        places += _best(spread_m3 * value_per_m3, mixed & ~tried, max(new_branches, 0 if places else 1))
        branches = []
        for place in places or _best(width_m3, unsettled, 1):
            step, unit = at = divmod(place, len(self._min_value))
            total_m3 = max(mean_m3[at] + _OFF_MEAN_M3, low_m3[at] + _OFF_BOUND_M3)
            branches.append(Branch(step, unit, min(total_m3, high_m3[at] - _OFF_BOUND_M3), spread_m3[at]))
        return branches


def _best(scores: Floats, eligible: Flags, count: int) -> list[int]:
    """Return the flat places of the highest eligible scores."""
    scores = np.where(eligible, scores, 0.0)
    return [place for place in np.argsort(-scores, axis=None)[:count].tolist() if scores.flat[place] > 0]


class TreeSearch:
    """A TreeSearch looks for plans that are cheaper than `cost` by more than `gap`, and keeps the best."""

    def __init__(
        self, network: Network, params: SearchParams, cost: float, gap: float, max_bytes: float
    ) -> None:
        self.cost = cost
        self.states: Ints | None = None
        self.pseudo_costs = PseudoCosts(network, params.tree)
        self.meter = work.Meter(network)
        self.nodes = 0  # visited
        self.wide_beams = 0  # so far, which sets the width of the next
        self._network, self._params, self._gap, self._max_bytes = network, params.tree, gap, max_bytes
        self._generation = ColumnGeneration(network, params.column_generation)
        self._beam_work, self._branching_ends = 0.0, np.inf

    @property
    def cutoff(self) -> float:
        """Return the cost that a plan must stay below to be worth seeking."""
        return min(self.cost - self._gap, self._generation.ceiling)

    def explore(self, node: Node, max_work: float) -> list[Node]:
        """Visit nodes, the lowest bound first, until the work or memory is used. Return those left open."""
        queue = [node]
        while queue and queue[-1].lower_bound < self.cutoff:
            for child in self._visit(queue.pop()):
                insert_node(queue, child)
            held_bytes = sum(node.lattices.size_bytes for node in queue)
            if self.meter.work >= max_work or _COPIES * held_bytes > self._max_bytes:
                break
        return [node for node in reversed(queue) if node.lower_bound < self.cutoff]

    def dive(self, space: SearchSpace, max_work: float) -> bool:
        """Search a space for plans alone, and stop branching after this work. Return whether it is done."""
        self._branching_ends = max_work
        return not self.explore(root_node(space, zero_duals(space.network)), max_work)

    def _visit(self, node: Node) -> list[Node]:
        """Bound a node, search it and prune it. Return the nodes that take its place."""
        self.nodes += 1
        bounded = self._bound(node._replace(domain=node.domain.copy()))
        if bounded is None:
            return []
        node, guide = bounded
        node = self._search(node, guide)
        if node.lower_bound >= self.cutoff:
            return []
        if self.meter.work >= self._branching_ends:
            return [node]
        lattices = self._prune(node, guide.lagrangian.weights, self.cutoff - guide.lower_bound)
        if lattices is None:
            return []
        node = node._replace(lattices=lattices)
        return self._branch(node, guide.lower_bound) if node.settled else [node._replace(is_root=False)]

    def _prune(self, node: Node, weights: Floats | None = None, slack: float = np.inf) -> Lattices | None:
        """Narrow the node's domain in place. Return what is left of its lattices, if anything."""
        space = SearchSpace(self._network, node.lattices, node.domain)
        kept = prune(space, weights, slack) if presolve(self._network, node.domain) else None
        self.meter.add(work.pruning(node.lattices.arcs))
        return kept.lattices if kept else None

    def _bound(self, node: Node) -> tuple[Node, Guide] | None:
        """Return the node and its guide, or None if its bound closes it. A settled node keeps its duals."""
        params, rounds = self._generation.params, 0
        if (lattices := node.lattices if node.settled else self._prune(node)) is None:
            return None
        if not node.settled:
            affordable = params.work / work.column_generation(lattices.arcs, len(node.columns.flow), 1)
            rounds = int(min(params.max_rounds, max(params.min_rounds, affordable)))
        space = SearchSpace(self._network, lattices, node.domain)
        guide, columns, done = self._generation.run(space, node.duals, node.columns, self.cutoff, rounds)
        self.meter.add(work.column_generation(lattices.arcs, len(columns.flow), done))
        if (bound := guide.lower_bound) >= self.cutoff:
            return None
        if not node.settled:
            rising = done > rounds and bound - node.lower_bound > params.still_rising * (self.cutoff - bound)
            highest, duals = max(node.lower_bound, bound), guide.lagrangian.duals
            node = Node(highest, node.domain, lattices, duals, columns, node.is_root, not rising)
        return node, guide

    def _search(self, node: Node, guide: Guide) -> Node:
        """Run a beam search, now and then a wide one. Return the node with the bound that this shows."""
        params, width = self._params, self._params.narrow_width
        if self._beam_work <= params.beam_share * self.meter.work:
            self.wide_beams += 1
            multiple = self.wide_beams & -self.wide_beams  # 1, 2, 1, 4, 1, 2, 1, 8, ...
            affordable = int(params.beam_work / work.beam(self._network, self._network.steps))
            width = min(params.wide_width * multiple, params.max_width, max(params.wide_width, affordable))
        lower_bound, beam_work = self._run_beam(guide, width, complete=node.is_root)
        self._beam_work += beam_work
        return node._replace(lower_bound=max(node.lower_bound, lower_bound))

    def _run_beam(self, guide: Guide, width: int, *, complete: bool = False) -> tuple[float, float]:
        """Keep the plan that a beam finds. Return a bound on the plans that it missed, and its work."""
        found, labels = beam_search(guide, self.cutoff, width, complete=complete)
        beam_work = work.beam(self._network, int(labels.sum()))
        self.meter.add(beam_work)
        if found.states is not None:
            self.cost, self.states = found.cost, found.states
        return found.lower_bound, beam_work

    def _branch(self, node: Node, dual_bound: float) -> list[Node]:
        """Return the node's children. Strong branching tries a few pairs for the highest bounds."""
        params, try_work = self._params, 2 * work.node(node.lattices.arcs, len(node.columns.flow))
        new_branches = min(params.new_branches, int(params.strong_work / try_work))
        if not (branches := self.pseudo_costs.candidates(node, new_branches)):
            return self._exhaust(node)
        if try_work > params.max_strong_work or 2 * _COPIES * node.lattices.size_bytes > self._max_bytes:
            return branches[0].children(node)
        max_rise = min(self.cutoff - dual_bound, params.max_rise * self._generation.limits.step_cost)
        best_score, best = -1.0, []
        for branch in branches:
            tried = [self._bound(child) for child in branch.children(node)]
            bounds = [child[1].lower_bound if child else np.inf for child in tried]
            below, above = (min(max_rise, max(0.0, bound - dual_bound)) for bound in bounds)
            self.pseudo_costs.learn(branch, below, above)
            children = [child[0] for child in tried if child]
            if len(children) < 2:
                return children
            score = (below + params.min_rise * max_rise) * (above + params.min_rise * max_rise)
            if score > best_score:
                best_score, best = score, children
        return best

    def _exhaust(self, node: Node) -> list[Node]:
        """Search by wide beams a node whose totals are settled, so that only states of equal flow differ."""
        if (bounded := self._bound(node)) is None:
            return []
        for width in self._params.last_widths:
            lower_bound, _ = self._run_beam(bounded[1], width)
            if lower_bound >= self.cutoff:
                return []
        return [node._replace(lower_bound=max(node.lower_bound, lower_bound))]
