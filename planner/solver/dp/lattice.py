"""Builds each unit's lattice: the totals that it can have delivered by each step, and the arcs between.

A path through a lattice keeps all of that unit's own rules but its cap on starts. The DP's one statement of
those rules is here too: `RunRule`, with `mode_after`, `lock_after` and `is_start`.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.compiled import inlined, kernel, kth_smallest
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Domain, Floats, Indices, Ints, Network

FORBIDDEN = -1
_FIRST_NODES = 1 << 13  # the room for each unit, at the first try
_ARCS_PER_NODE = 3
_NO_TOTAL = 1 << 62


class Lattices(NamedTuple):
    """Lattices hold all units' nodes, in order of unit, edge and total, and their arcs, in order of tail."""

    first_node: Ints  # [unit, edge], and one more that ends the unit's last layer
    ticks: Ints  # [node]: the total
    mode: Indices  # see `mode_after`
    lock: Indices  # see `lock_after`
    first_arc: Indices  # [node], and one more
    tail: Indices  # [arc]
    head: Indices
    choice: Indices  # `choice >> 1` is the state, and `choice & 1` says whether it is a start

    @staticmethod
    def empty(network: Network, nodes: int, arcs: int) -> "Lattices":
        """Allocate room for so many nodes and arcs."""
        per_node, per_arc = np.empty((3, nodes + 1), np.int32), np.empty((3, arcs), np.int32)
        first_node = np.zeros((network.units, network.steps + 2), np.int64)
        return Lattices(first_node, np.empty(nodes, np.int64), *per_node, *per_arc)

    @property
    def nodes(self) -> int:
        return int(self.first_node[-1, -1])

    @property
    def arcs(self) -> int:
        return int(self.first_arc[self.nodes])

    @property
    def layer_sizes(self) -> Ints:
        """Return the number of nodes, by [unit, edge]."""
        return self.first_node[:, 1:] - self.first_node[:, :-1]

    @property
    def size_bytes(self) -> int:
        return 20 * self.nodes + 12 * self.arcs

    def trimmed(self) -> "Lattices":
        """Return a copy without spare room, for keeping."""
        nodes, arcs = self.nodes + 1, self.arcs
        per_node = [field[:nodes].copy() for field in (self.mode, self.lock, self.first_arc)]
        per_arc = [field[:arcs].copy() for field in (self.tail, self.head, self.choice)]
        return Lattices(self.first_node, self.ticks[:nodes].copy(), *per_node, *per_arc)


class RunRule(NamedTuple):
    """A RunRule holds what limits one unit's switching in one step. Loops read it once, before they begin."""

    may_switch: bool
    held_next: bool  # the state of this step must be held through the next
    ruled: bool
    counts_starts: bool
    run_lock: int
    rest_lock: int


@inlined
def run_rule(network: Network, step: int, unit: int) -> RunRule:
    """Return the rule for a unit in a step."""
    return RunRule(
        network.may_switch[step, unit],
        not network.may_switch[step + 1, unit],
        network.ruled[unit],
        network.ruled[unit] and step < network.planned_steps,
        network.run_lock[step, unit],
        network.rest_lock[step, unit],
    )


@inlined
def first_mode(network: Network, unit: int) -> int:
    """Return a unit's mode before the first step."""
    return int(network.ruled[unit] and network.first_state[unit] > 0)


@inlined
def mode_after(rule: RunRule, state: int) -> int:
    """Return what the next step must know of this one: a held state, or else whether a ruled unit runs."""
    return state if rule.held_next else int(rule.ruled and state > 0)


@inlined
def lock_after(rule: RunRule, mode: int, lock: int, state: int) -> int:
    """Return for how many more steps a unit must go on running or resting, once it has taken this state.

    It is FORBIDDEN if that would end a held state, a minimum run or a minimum rest too soon.
    """
    if state != mode and not rule.may_switch:
        return FORBIDDEN
    if (state > 0) == (mode > 0):
        return max(0, lock - 1)
    if lock > 0:
        return FORBIDDEN
    return rule.run_lock if state > 0 else rule.rest_lock


@inlined
def is_start(rule: RunRule, mode: int, state: int) -> bool:
    """Return whether taking this state is a start that is counted and paid for."""
    return rule.counts_starts and mode == 0 and state > 0


@inlined
def arc_cost(network: Network, step: int, unit: int, choice: int) -> float:
    """Return what an arc's state costs, with its start."""
    return float(network.cost[step, unit, choice >> 1] + (choice & 1) * network.start_cost[unit])


@inlined
def relax_arcs(
    lattices: Lattices, unit: int, step: int, weights: Floats, known: Indices, new: Indices, lightest: Floats
) -> None:
    """Extend the lightest paths over one step's arcs, from their `known` ends to their `new` ends."""
    first_arc, layers, weight = lattices.first_arc, lattices.first_node[unit], weights[unit, step]
    # Unsigned indices spare numba its test for negative ones, in the loop where most time goes.
    for arc in range(np.uint32(first_arc[layers[step]]), np.uint32(first_arc[layers[step + 1]])):
        through = weight[np.uint32(lattices.choice[arc])] + lightest[np.uint32(known[arc])]
        node = np.uint32(new[arc])
        lightest[node] = through if through < lightest[node] else lightest[node]


class NodeFilter(NamedTuple):
    """A NodeFilter keeps lattices small: they go on only from the nodes that light enough paths reach."""

    weights: Floats  # [unit, step, choice]; empty for no filter
    heaviest: Floats  # [unit, edge]
    width: int  # the most nodes of a layer; 0 for any number


KEEP_ALL = NodeFilter(np.empty((0, 0, 0)), np.empty((0, 0)), 0)


class _Scratch(NamedTuple):
    """A _Scratch holds the arrays that the kernel works in."""

    next_arc: Ints  # [state]: the first of its arcs that has no head yet
    next_total: Ints  # [state]: the total that this arc leads to
    newest: Ints  # [mode, lock]: the last such node
    so_far: Floats  # [node]: the weight of the lightest path to it; empty without a filter
    ranks: Floats


def build_lattices(
    network: Network, domain: Domain, max_nodes: int, node_filter: NodeFilter = KEEP_ALL
) -> Lattices | None:
    """Return the lattices inside the domain, dead ends included, or None if they need too many nodes."""
    states = network.cost.shape[2]
    locks = 1 + int(max(network.run_lock.max(), network.rest_lock.max(), network.first_lock.max()))
    first_try = max(_FIRST_NODES, node_filter.width * states * network.steps) * network.units
    # The second try takes all the room allowed, since pages that stay empty take no memory.
    for nodes in (first_try, max_nodes) if first_try < max_nodes else (max_nodes,):
        lattices = Lattices.empty(network, nodes, nodes * _ARCS_PER_NODE)
        next_arc, next_total = np.empty((2, states), np.int64)
        so_far, ranks = np.empty((2, 0 if node_filter is KEEP_ALL else nodes))
        scratch = _Scratch(next_arc, next_total, np.full((states + 1, locks), -1), so_far, ranks)
        if _build(network, domain, lattices, node_filter, scratch):
            return lattices
    return None


@kernel
def _build(
    network: Network, domain: Domain, out: Lattices, node_filter: NodeFilter, scratch: _Scratch
) -> bool:
    """Fill `out`, a layer at a time. Return False if it is too small, or the search is halted."""
    steps, units, _ = network.cost.shape
    nodes = arcs = 0
    for unit in range(units):
        if nodes == len(out.ticks):
            return False
        out.first_node[unit, 0], out.ticks[nodes] = nodes, 0
        out.mode[nodes], out.lock[nodes] = first_mode(network, unit), network.first_lock[unit]
        nodes += 1
        for step in range(steps):
            out.first_node[unit, step + 1] = nodes
            if len(scratch.so_far):
                _filter_layer(out, node_filter, scratch, unit, step)
            arcs = _add_arcs(network, domain, out, unit, step, arcs, scratch.so_far)
            if arcs < 0 or network.halt[0]:
                return False
            nodes = _add_heads(network, out, unit, step, scratch)
            if nodes < 0:
                return False
        out.first_node[unit, steps + 1] = nodes
        out.first_arc[out.first_node[unit, steps] : nodes + 1] = arcs
    return True


@inlined
def _filter_layer(out: Lattices, node_filter: NodeFilter, scratch: _Scratch, unit: int, edge: int) -> None:
    """Weigh a layer's nodes, and give those that are too heavy an infinite weight."""
    first, end, so_far = out.first_node[unit, edge], out.first_node[unit, edge + 1], scratch.so_far
    so_far[first:end] = np.inf if edge else 0.0
    if edge:
        relax_arcs(out, unit, edge - 1, node_filter.weights, out.tail, out.head, so_far)
    heaviest = node_filter.heaviest[unit, edge]
    if end - first > node_filter.width > 0:
        for node in range(first, end):
            scratch.ranks[node - first] = so_far[node]
        heaviest = min(heaviest, kth_smallest(scratch.ranks[: end - first], node_filter.width - 1))
    for node in range(first, end):
        if so_far[node] > heaviest:
            so_far[node] = np.inf


@inlined
def _add_arcs(
    network: Network, domain: Domain, out: Lattices, unit: int, step: int, arcs: int, so_far: Floats
) -> int:
    """Add the arcs out of a layer, still without heads. Return the new number of arcs, or -1 if full."""
    low_m3, high_m3 = domain.low_m3[step, unit] - TOLERANCE, domain.high_m3[step, unit] + TOLERANCE
    rule = run_rule(network, step, unit)
    for node in range(out.first_node[unit, step], out.first_node[unit, step + 1]):
        out.first_arc[node] = arcs
        if len(so_far) and so_far[node] == np.inf:
            continue
        mode, lock = out.mode[node], out.lock[node]
        for state in range(network.cost.shape[2]):
            if lock_after(rule, mode, lock, state) == FORBIDDEN or network.cost[step, unit, state] == np.inf:
                continue
            if low_m3 <= (out.ticks[node] + network.ticks[step, unit, state]) * M3_PER_TICK <= high_m3:
                if arcs == len(out.tail):
                    return -1
                out.tail[arcs], out.choice[arcs] = node, 2 * state + is_start(rule, mode, state)
                arcs += 1
    out.first_arc[out.first_node[unit, step + 1]] = arcs
    return arcs


@inlined
def _add_heads(network: Network, out: Lattices, unit: int, step: int, scratch: _Scratch) -> int:
    """Make the next layer by merging each state's arcs, which are in order of total already.

    Return the new number of nodes, or -1 if full.
    """
    first = nodes = out.first_node[unit, step + 1]
    end, rule, ticks = out.first_arc[nodes], run_rule(network, step, unit), network.ticks[step, unit]
    for state in range(len(ticks)):
        _seek(out, scratch, ticks, state, out.first_arc[out.first_node[unit, step]], end)
    while True:
        state = 0
        for other in range(1, len(ticks)):
            if scratch.next_total[other] < scratch.next_total[state]:
                state = other
        arc, total = scratch.next_arc[state], scratch.next_total[state]
        if arc == end:
            return int(nodes)
        mode = mode_after(rule, state) if step + 1 < len(network.hours) else 0
        lock = lock_after(rule, out.mode[out.tail[arc]], out.lock[out.tail[arc]], state)
        head = scratch.newest[mode, lock]
        if head < first or out.ticks[head] != total:
            if nodes == len(out.ticks):
                return -1
            head = scratch.newest[mode, lock] = nodes
            out.ticks[head], out.mode[head], out.lock[head] = total, mode, lock
            nodes += 1
        out.head[arc] = head
        _seek(out, scratch, ticks, state, arc + 1, end)


@inlined
def _seek(out: Lattices, scratch: _Scratch, ticks: Ints, state: int, arc: int, end: int) -> None:
    """Find a state's next arc from `arc` on, and note the total that it leads to."""
    while arc < end and out.choice[arc] >> 1 != state:
        arc += 1
    scratch.next_arc[state] = arc
    scratch.next_total[state] = out.ticks[out.tail[arc]] + ticks[state] if arc < end else _NO_TOTAL
