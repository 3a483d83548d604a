"""Works out the cost to go from every joint state of a few units, by running the DP backward.

A joint state is one node of each unit's lattice, at the same edge. The cost is exact but for caps on starts
and the holding of continuous wells, so it is a tight lower bound.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.compiled import inlined, kernel
from planner.solver.dp.lattice import Lattices, arc_cost
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Floats, Indices, Ints, Network
from planner.solver.dp.presolve import SearchSpace

_TYPICAL_ARCS = 3.0  # out of a node


class CostToGo(NamedTuple):
    """A CostToGo has a cell for each joint state. In a line of cells only the last unit's node varies."""

    first_cell: Ints  # [edge], and one more
    cells: Floats


NO_COST_TO_GO = CostToGo(np.zeros(0, np.int64), np.zeros(0))


class _Scratch(NamedTuple):
    """A _Scratch holds the arrays that the kernel works in."""

    nodes: Ints  # [unit]: the line in hand
    arcs: Ints  # [unit]: the arcs out of those nodes that are being tried
    heads: Indices  # [state, node of the last unit's layer]: the place in the next layer
    costs: Floats


def joint_states(space: SearchSpace) -> float:
    """Return how many cells the cost to go would have."""
    return float(space.lattices.layer_sizes.prod(axis=0, dtype=float).sum())


def size_bytes(space: SearchSpace) -> float:
    """Return how much memory the cost to go would take."""
    return 8 * joint_states(space)


def transitions(space: SearchSpace) -> float:
    """Return about how many moves between joint states it takes to work out the cost to go."""
    return joint_states(space) * _TYPICAL_ARCS**space.network.units


def exact_cost_to_go(space: SearchSpace) -> CostToGo:
    """Return the least cost from each joint state to the end. It is infinite where no plan goes on."""
    network, sizes = space.network, space.lattices.layer_sizes
    first_cell = np.zeros(network.steps + 2, np.int64)
    sizes.prod(axis=0).cumsum(out=first_cell[1:])
    to_go = CostToGo(first_cell, np.empty(first_cell[-1]))
    shape = (network.cost.shape[2], sizes[-1].max())
    nodes, arcs = np.empty((2, network.units), np.int64)
    _fill(space, to_go, _Scratch(nodes, arcs, np.empty(shape, np.int32), np.empty(shape)))
    return to_go


@kernel
def _fill(space: SearchSpace, to_go: CostToGo, scratch: _Scratch) -> None:
    """Fill in the cost to go, from the last edge back to the first, a line of cells at a time."""
    network, lattices, _ = space
    steps, last, first_node = len(network.hours), len(scratch.nodes) - 1, lattices.first_node
    for edge in range(steps, -1, -1):
        if network.halt[0]:
            return
        size = first_node[last, edge + 1] - first_node[last, edge]
        if edge < steps:
            _lay_out_last_unit(network, lattices, edge, scratch)
        for line in range((to_go.first_cell[edge + 1] - to_go.first_cell[edge]) // size):
            rest = line
            for unit in range(last - 1, -1, -1):
                rest, place = divmod(rest, first_node[unit, edge + 1] - first_node[unit, edge])
                scratch.nodes[unit] = first_node[unit, edge] + place
            cells = to_go.cells[to_go.first_cell[edge] + line * size :]
            first, end = _within_limits(space, edge, scratch.nodes) if edge else (0, 1)
            for place in range(size):
                cells[place] = 0.0 if edge == steps and first <= place < end else np.inf
            if edge < steps and first < end:
                _fill_line(space, to_go, edge, scratch, cells, first, end)


@inlined
def _lay_out_last_unit(network: Network, lattices: Lattices, step: int, scratch: _Scratch) -> None:
    """Arrange the last unit's arcs by state, so that the innermost loop runs along a line."""
    unit = len(scratch.nodes) - 1
    first, end = lattices.first_node[unit, step], lattices.first_node[unit, step + 1]
    scratch.heads[:, : end - first], scratch.costs[:, : end - first] = 0, np.inf
    for arc in range(lattices.first_arc[first], lattices.first_arc[end]):
        choice, place = lattices.choice[arc], lattices.tail[arc] - first
        scratch.heads[choice >> 1, place] = lattices.head[arc] - end
        scratch.costs[choice >> 1, place] = arc_cost(network, step, unit, choice)


@inlined
def _within_limits(space: SearchSpace, edge: int, nodes: Ints) -> tuple[int, int]:
    """Return the range of places in a line that keep every reservoir's limits."""
    network, lattices, domain = space
    last, step = len(nodes) - 1, edge - 1
    least, most = -np.inf, np.inf
    for reservoir in range(len(network.sign)):
        sign = network.sign[reservoir]
        low, high = network.low_m3[step, reservoir] - TOLERANCE, network.high_m3[step, reservoir] + TOLERANCE
        for unit in range(last):
            total_m3 = sign[unit] * lattices.ticks[nodes[unit]] * M3_PER_TICK
            low, high = low - total_m3, high - total_m3
        for flow in range(last + 1, len(sign)):
            low -= sign[flow] * (domain.high_m3[step, flow] + TOLERANCE)
            high -= sign[flow] * (domain.low_m3[step, flow] - TOLERANCE)
        if sign[last] > 0:
            least, most = max(least, low), min(most, high)
        elif sign[last] < 0:
            least, most = max(least, -high), min(most, -low)
        elif low > 0 or high < 0:
            return 0, 0
    ticks = lattices.ticks[lattices.first_node[last, edge] : lattices.first_node[last, edge + 1]]
    return _count_below(ticks, least), _count_below(ticks, most)


@inlined
def _count_below(ticks: Ints, total_m3: float) -> int:
    """Count the sorted totals below this one. With np.searchsorted, loading would import scipy.linalg."""
    first, end = 0, len(ticks)
    while first < end:
        middle = (first + end) >> 1
        first, end = (middle + 1, end) if ticks[middle] * M3_PER_TICK < total_m3 else (first, middle)
    return first


@inlined
def _fill_line(
    space: SearchSpace, to_go: CostToGo, step: int, scratch: _Scratch, cells: Floats, first: int, end: int
) -> None:
    """Lower a line's cells from `first` to `end`, by every combination of the units' arcs."""
    network, lattices, _ = space
    last, arcs = len(scratch.arcs) - 1, scratch.arcs
    for unit in range(last):
        arcs[unit] = lattices.first_arc[scratch.nodes[unit]]
        if arcs[unit] == lattices.first_arc[scratch.nodes[unit] + 1]:
            return
    while True:
        cost, line = 0.0, 0
        for unit in range(last):
            layers = lattices.first_node[unit]
            cost += arc_cost(network, step, unit, lattices.choice[arcs[unit]])
            line = line * (layers[step + 2] - layers[step + 1]) + lattices.head[arcs[unit]] - layers[step + 1]
        size = lattices.first_node[last, step + 2] - lattices.first_node[last, step + 1]
        ahead = to_go.cells[to_go.first_cell[step + 1] + line * size :]
        for state in range(len(scratch.heads)):
            if network.cost[step, last, state] < np.inf and _within_caps(space, step, arcs, state):
                heads, costs = scratch.heads[state], scratch.costs[state]
                for place in range(np.uint32(first), np.uint32(end)):
                    through = cost + costs[place] + ahead[np.uint32(heads[place])]
                    cells[place] = through if through < cells[place] else cells[place]
        if not _next_arcs(lattices, scratch):
            return


@inlined
def _within_caps(space: SearchSpace, step: int, arcs: Ints, last_state: int) -> bool:
    """Return whether these arcs, with a state of the last unit, keep every row's cap."""
    network, lattices, _ = space
    for row in range(len(network.use)):
        used = network.use[row, len(arcs) - 1, last_state]
        for unit in range(len(arcs) - 1):
            used += network.use[row, unit, lattices.choice[arcs[unit]] >> 1]
        if used > network.cap[step, row] + TOLERANCE:
            return False
    return True


@inlined
def _next_arcs(lattices: Lattices, scratch: _Scratch) -> bool:
    """Go on to the next combination of arcs, as an odometer does. Return False after the last."""
    for unit in range(len(scratch.arcs) - 1):
        scratch.arcs[unit] += 1
        if scratch.arcs[unit] < lattices.first_arc[scratch.nodes[unit] + 1]:
            return True
        scratch.arcs[unit] = lattices.first_arc[scratch.nodes[unit]]
    return False
