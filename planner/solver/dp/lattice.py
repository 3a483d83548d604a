"""Each unit's lattice: the totals that it can have delivered by each step, and the arcs between them.

A path through a lattice keeps all of that unit's own rules but its cap on starts.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.box import Box
from planner.solver.dp.compiled import inlined, kernel
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Floats, Indices, Ints, Network
from planner.solver.dp.selection import kth_smallest

_FIRST_NODES = 1 << 13
_ARCS_PER_NODE = 3


class Lattices(NamedTuple):
    """Nodes lie in order of unit, edge and total; arcs in order of their tails."""

    first_node: Ints  # [unit, edge], and one more that ends the unit's last layer
    ticks: Ints  # [node]: the total
    mode: Indices  # the state while it must be held; else 1 if running and that matters, or 0
    lock: Indices  # steps for which it must go on running, or resting
    first_arc: Indices  # [node], and one more
    tail: Indices  # [arc]
    head: Indices
    choice: Indices  # twice the state, plus 1 for a start that counts

    @property
    def nodes(self) -> int:
        return int(self.first_node[-1, -1])

    @property
    def arcs(self) -> int:
        return int(self.first_arc[self.nodes])

    @property
    def size_bytes(self) -> int:
        return 20 * self.nodes + 12 * self.arcs

    def trimmed(self) -> "Lattices":
        """A copy without spare room, for keeping."""
        nodes, arcs = slice(self.nodes + 1), slice(self.arcs)
        per_node = [field[nodes].copy() for field in (self.mode, self.lock, self.first_arc)]
        per_arc = [field[arcs].copy() for field in (self.tail, self.head, self.choice)]
        return Lattices(self.first_node, self.ticks[nodes].copy(), *per_node, *per_arc)


class Thinning(NamedTuple):
    """Go on only from the nodes that light enough paths reach."""

    weights: Floats  # [unit, step, choice]; empty for no thinning
    heaviest: Floats  # [unit, edge]
    width: int  # the most nodes of a layer; 0 for any number


class _Scratch(NamedTuple):
    cursors: Ints  # [arc | total, state]
    newest: Ints  # [mode, lock]: the last such node
    so_far: Floats  # [node], if thinned
    ranks: Floats


WHOLE = Thinning(np.empty((0, 0, 0)), np.empty((0, 0)), 0)


def allocate(network: Network, nodes: int, arcs: int) -> Lattices:
    per_node, per_arc = np.empty((3, nodes + 1), np.int32), np.empty((3, arcs), np.int32)
    first_node = np.zeros((network.units, network.steps + 2), np.int64)
    return Lattices(first_node, np.empty(nodes, np.int64), *per_node, *per_arc)


def build_lattices(
    network: Network, box: Box, most_nodes: int, thinning: Thinning = WHOLE
) -> Lattices | None:
    """None if they would need more than `most_nodes`. Dead ends are left for `prune`."""
    states = network.cost.shape[2]
    locks = 1 + int(max(network.run_lock.max(), network.rest_lock.max(), network.first_lock.max()))
    nodes = min(max(_FIRST_NODES, thinning.width * states * network.steps) * network.units, most_nodes)
    while True:
        lattices = allocate(network, nodes, nodes * _ARCS_PER_NODE)
        so_far, ranks = np.empty((2, nodes if len(thinning.weights) else 0))
        scratch = _Scratch(np.empty((2, states), np.int64), np.full((states + 1, locks), -1), so_far, ranks)
        if _build(network, box, lattices, thinning, scratch):
            return lattices
        if nodes == most_nodes:
            return None
        nodes = most_nodes  # pages that stay empty take no memory


@kernel
def _build(network: Network, box: Box, out: Lattices, thinning: Thinning, scratch: _Scratch) -> bool:
    steps, units, _ = network.cost.shape
    nodes = arcs = 0
    for unit in range(units):
        if nodes == len(out.ticks):
            return False
        out.first_node[unit, 0] = nodes
        out.ticks[nodes], out.lock[nodes] = 0, network.first_lock[unit]
        out.mode[nodes] = _mode(network, 0, unit, network.first_state[unit])
        nodes += 1
        for step in range(steps):
            out.first_node[unit, step + 1] = nodes
            if len(thinning.weights):
                _thin(out, thinning, scratch, unit, step)
            arcs = _add_arcs(network, box, out, unit, step, arcs, scratch.so_far)
            if arcs < 0 or network.halt[0]:
                return False
            nodes = _add_heads(network, out, unit, step, scratch.cursors, scratch.newest)
            if nodes < 0:
                return False
        out.first_node[unit, steps + 1] = nodes
        for node in range(out.first_node[unit, steps], nodes + 1):
            out.first_arc[node] = arcs
    return True


@inlined
def _thin(out: Lattices, thinning: Thinning, scratch: _Scratch, unit: int, edge: int) -> None:
    """Weigh a layer's nodes, and give those that are too heavy an infinite weight."""
    first, end, so_far = out.first_node[unit, edge], out.first_node[unit, edge + 1], scratch.so_far
    for node in range(first, end):
        so_far[node] = np.inf if edge else 0.0
    arcs = out.first_arc[first] if edge else 0
    for arc in range(out.first_arc[out.first_node[unit, edge - 1]] if edge else 0, arcs):
        through = so_far[out.tail[arc]] + thinning.weights[unit, edge - 1, out.choice[arc]]
        so_far[out.head[arc]] = min(so_far[out.head[arc]], through)
    heaviest = thinning.heaviest[unit, edge]
    if end - first > thinning.width > 0:
        for node in range(first, end):
            scratch.ranks[node - first] = so_far[node]
        heaviest = min(heaviest, kth_smallest(scratch.ranks[: end - first], thinning.width - 1))
    for node in range(first, end):
        if so_far[node] > heaviest:
            so_far[node] = np.inf


@inlined
def _mode(network: Network, edge: int, unit: int, state: int) -> int:
    if not network.may_switch[edge, unit]:
        return state
    return 1 if state > 0 and network.ruled[unit] and edge < len(network.hours) else 0


@inlined
def _add_arcs(
    network: Network, box: Box, out: Lattices, unit: int, step: int, arcs: int, so_far: Floats
) -> int:
    """The arcs out of a layer, still without heads. Returns the new number of arcs, or -1 if full."""
    low_m3, high_m3 = box.low_m3[step, unit] - TOLERANCE, box.high_m3[step, unit] + TOLERANCE
    counts_starts = network.ruled[unit] and step < network.planned_steps
    free = network.may_switch[step, unit]
    for node in range(out.first_node[unit, step], out.first_node[unit, step + 1]):
        out.first_arc[node] = arcs
        if len(so_far) and so_far[node] == np.inf:
            continue
        mode = out.mode[node]
        for state in range(0 if free else mode, network.cost.shape[2] if free else mode + 1):
            total_m3 = (out.ticks[node] + network.ticks[step, unit, state]) * M3_PER_TICK
            turns = (state > 0) != (mode > 0)
            if network.cost[step, unit, state] == np.inf or not low_m3 <= total_m3 <= high_m3:
                continue
            if turns and out.lock[node] > 0:
                continue
            if arcs == len(out.tail):
                return -1
            out.tail[arcs] = node
            out.choice[arcs] = 2 * state + (1 if turns and state > 0 and counts_starts else 0)
            arcs += 1
    out.first_arc[out.first_node[unit, step + 1]] = arcs
    return arcs


@inlined
def _add_heads(network: Network, out: Lattices, unit: int, step: int, cursors: Ints, newest: Ints) -> int:
    """Merge the arcs of each state, which are in order of total already, into the next layer."""
    first = nodes = out.first_node[unit, step + 1]
    end = out.first_arc[nodes]
    for state in range(cursors.shape[1]):
        _seek(network, out, unit, step, state, out.first_arc[out.first_node[unit, step]], end, cursors)
    while True:
        state = 0
        for other in range(1, cursors.shape[1]):
            if cursors[1, other] < cursors[1, state]:
                state = other
        arc, total = cursors[0, state], cursors[1, state]
        if arc == end:
            return int(nodes)
        mode, lock = _mode(network, step + 1, unit, state), _lock(network, out, unit, step, arc)
        head = newest[mode, lock]
        if head < first or out.ticks[head] != total:
            if nodes == len(out.ticks):
                return -1
            head = newest[mode, lock] = nodes
            out.ticks[head], out.mode[head], out.lock[head] = total, mode, lock
            nodes += 1
        out.head[arc] = head
        _seek(network, out, unit, step, state, arc + 1, end, cursors)


@inlined
def _seek(
    network: Network, out: Lattices, unit: int, step: int, state: int, arc: int, end: int, cursors: Ints
) -> None:
    """Move a state's cursor to its next arc, and note the total that this arc leads to."""
    while arc < end and out.choice[arc] >> 1 != state:
        arc += 1
    cursors[0, state] = arc
    cursors[1, state] = out.ticks[out.tail[arc]] + network.ticks[step, unit, state] if arc < end else 1 << 62


@inlined
def _lock(network: Network, out: Lattices, unit: int, step: int, arc: int) -> int:
    tail, running = out.tail[arc], out.choice[arc] > 1
    if running == (out.mode[tail] > 0):
        return max(0, out.lock[tail] - 1)
    return int(network.run_lock[step, unit] if running else network.rest_lock[step, unit])
