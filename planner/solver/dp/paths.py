"""Cheapest paths through the lattices, and the removal of arcs that no good path uses."""

import numpy as np

from planner.solver.dp.box import Box, tighten
from planner.solver.dp.compiled import inlined, kernel
from planner.solver.dp.lattice import Lattices, allocate
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Floats, Indices, Network

_MOST_ROUNDS = 4
_WORTH_A_ROUND = 0.97


def prune(
    network: Network, lattices: Lattices, box: Box, weights: Floats | None = None, slack: float = np.inf
) -> Lattices | None:
    """Keep the arcs on paths inside the box that weigh less than their unit's lightest plus `slack`.

    The box shrinks to what is kept. None if some unit has no path left.
    """
    if weights is None:
        weights = np.zeros((network.units, network.steps, 2 * network.cost.shape[2]))
    for _ in range(_MOST_ROUNDS):
        nodes, arcs = lattices.nodes, lattices.arcs
        kept = allocate(network, nodes, arcs)
        if not _prune(lattices, box, weights, slack, np.empty((2, nodes)), np.empty(nodes, np.int32), kept):
            return None
        lattices = kept
        before = box.copy()
        if not tighten(network, box):
            return None
        if kept.arcs > _WORTH_A_ROUND * arcs or _same_units(before, box, network.units):
            break
    return lattices


def _same_units(one: Box, other: Box, units: int) -> bool:
    return bool(np.abs(np.subtract(one, other)[:, :, :units]).max() < 10 * TOLERANCE)


@inlined
def weigh_backward(lattices: Lattices, unit: int, weights: Floats, to_go: Floats) -> None:
    """Fill `to_go` for a unit's nodes. weights is [unit, step, choice]."""
    layers, steps = lattices.first_node[unit], weights.shape[1]
    for node in range(layers[0], layers[steps]):
        to_go[node] = np.inf
    for node in range(layers[steps], layers[steps + 1]):
        to_go[node] = 0.0
    for step in range(steps - 1, -1, -1):
        _relax(
            lattices, layers[step], layers[step + 1], weights[unit, step], lattices.head, lattices.tail, to_go
        )


@inlined
def _relax(
    lattices: Lattices, first: int, end: int, weight: Floats, known: Indices, new: Indices, best: Floats
) -> None:
    # Unsigned indices spare numba its test for negative ones, in the loop where most time goes.
    for arc in range(np.uint32(lattices.first_arc[first]), np.uint32(lattices.first_arc[end])):
        through = weight[np.uint32(lattices.choice[arc])] + best[np.uint32(known[arc])]
        node = np.uint32(new[arc])
        best[node] = through if through < best[node] else best[node]


@inlined
def _outside(lattices: Lattices, box: Box, unit: int, step: int, node: int) -> bool:
    total_m3 = lattices.ticks[node] * M3_PER_TICK
    return not box.low_m3[step, unit] - TOLERANCE <= total_m3 <= box.high_m3[step, unit] + TOLERANCE


@inlined
def _weigh_in_box(
    lattices: Lattices, box: Box, unit: int, weights: Floats, so_far: Floats, to_go: Floats
) -> None:
    layers, steps = lattices.first_node[unit], weights.shape[1]
    for node in range(layers[0], layers[steps + 1]):
        so_far[node] = 0.0 if node == layers[0] else np.inf
        to_go[node] = 0.0 if node >= layers[steps] else np.inf
    for step in range(steps):
        _relax(
            lattices,
            layers[step],
            layers[step + 1],
            weights[unit, step],
            lattices.tail,
            lattices.head,
            so_far,
        )
        for node in range(layers[step + 1], layers[step + 2]):
            if _outside(lattices, box, unit, step, node):
                so_far[node] = np.inf
    for step in range(steps - 1, -1, -1):
        for node in range(layers[step + 1], layers[step + 2]):
            if so_far[node] == np.inf:
                to_go[node] = np.inf
        _relax(
            lattices, layers[step], layers[step + 1], weights[unit, step], lattices.head, lattices.tail, to_go
        )


@kernel
def _prune(
    old: Lattices, box: Box, weights: Floats, slack: float, sums: Floats, moved: Indices, new: Lattices
) -> bool:
    so_far, to_go = sums[0], sums[1]
    nodes = arcs = 0
    for unit in range(len(weights)):
        _weigh_in_box(old, box, unit, weights, so_far, to_go)
        limit = to_go[old.first_node[unit, 0]] + slack
        nodes = _keep_nodes(old, box, unit, sums, limit, moved, new, nodes)
        if nodes < 0:
            return False
        for edge in range(weights.shape[1] + 1):
            for node in range(old.first_node[unit, edge], old.first_node[unit, edge + 1]):
                if moved[node] < 0:
                    continue
                new.first_arc[moved[node]] = arcs
                for arc in range(old.first_arc[node], old.first_arc[node + 1]):
                    head, choice = old.head[arc], old.choice[arc]
                    if moved[head] >= 0 and so_far[node] + weights[unit, edge, choice] + to_go[head] < limit:
                        new.tail[arcs], new.head[arcs], new.choice[arcs] = moved[node], moved[head], choice
                        arcs += 1
    new.first_arc[nodes] = arcs
    return True


@inlined
def _keep_nodes(
    old: Lattices, box: Box, unit: int, sums: Floats, limit: float, moved: Indices, new: Lattices, nodes: int
) -> int:
    """Returns the new number of nodes, or -1 if a layer is left empty."""
    for edge in range(old.first_node.shape[1] - 1):
        first = new.first_node[unit, edge] = nodes
        for node in range(old.first_node[unit, edge], old.first_node[unit, edge + 1]):
            moved[node] = -1
            if sums[0, node] + sums[1, node] < limit:
                new.ticks[nodes], new.mode[nodes], new.lock[nodes] = (
                    old.ticks[node],
                    old.mode[node],
                    old.lock[node],
                )
                moved[node] = nodes
                nodes += 1
        if nodes == first:
            return -1
        if edge > 0:
            box.low_m3[edge - 1, unit] = new.ticks[first] * M3_PER_TICK
            box.high_m3[edge - 1, unit] = new.ticks[nodes - 1] * M3_PER_TICK
    new.first_node[unit, -1] = nodes
    return nodes
