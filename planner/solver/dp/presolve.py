"""Removes the totals, nodes and arcs that no plan can use, or none that is cheap enough.

`presolve` carries the reservoirs' limits through the network to bounds on each flow's total. `prune` removes
the arcs outside those bounds, and those that lie only on paths that weigh too much.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.compiled import inlined, kernel
from planner.solver.dp.lattice import KEEP_ALL, Lattices, NodeFilter, build_lattices, relax_arcs
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Domain, Floats, Indices, Ints, Network

# Tightening repeats until a round gains next to nothing.
_MAX_TIGHTENING_ROUNDS = 30
_CONVERGED_M3 = 0.01
_CROSSED_M3 = 4 * TOLERANCE  # bounds that cross by more leave no plan
_UNMOVED_M3 = 10 * TOLERANCE


class TooLargeError(Exception):
    """This error says that the lattices need more nodes than are allowed."""


class SearchSpace(NamedTuple):
    """A SearchSpace holds the plans whose units follow these lattices, with all totals inside the domain."""

    network: Network
    lattices: Lattices
    domain: Domain


def presolve(network: Network, domain: Domain | None = None) -> Domain | None:
    """Narrow a domain in place, or else a new one, to what the limits leave open. None if nothing is left."""
    domain = domain or Domain(network.total_low_m3, network.total_high_m3).copy()
    per_step = Domain(*np.empty((2, *domain.low_m3.shape)))
    return domain if _tighten(network, domain, per_step, np.empty(network.sign.shape[1], np.int64)) else None


def build_space(
    network: Network, max_nodes: int, domain: Domain | None = None, node_filter: NodeFilter = KEEP_ALL
) -> SearchSpace | None:
    """Return the space of all plans, or of those inside a domain, which shrinks. None if it is empty.

    Raises TooLargeError.
    """
    if (domain := presolve(network, domain)) is None:
        return None
    if (lattices := build_lattices(network, domain, max_nodes, node_filter)) is None:
        raise TooLargeError
    return prune(SearchSpace(network, lattices, domain))


@kernel
def _tighten(network: Network, domain: Domain, per_step: Domain, adjacent: Ints) -> bool:
    """Narrow the domain along time and across reservoirs in turn. Return False if nothing is left."""
    _bound_steps(network, per_step)
    for _ in range(_MAX_TIGHTENING_ROUNDS):
        if not _along_time(domain, per_step):
            return False
        gained_m3 = 0.0
        for reservoir in range(len(network.sign)):
            gained_m3 = max(gained_m3, _across_reservoir(network, domain, reservoir, adjacent))
        if gained_m3 == np.inf:
            return False
        if gained_m3 < _CONVERGED_M3:
            break
    return _along_time(domain, per_step)


@inlined
def _bound_steps(network: Network, per_step: Domain) -> None:
    """Fill in the least and the most that each flow can deliver within each step."""
    steps, units, states = network.cost.shape
    low, high = per_step
    for step in range(steps):
        for unit in range(units):
            least, most = np.inf, -np.inf
            for state in range(states):
                if network.cost[step, unit, state] < np.inf:
                    volume_m3 = network.ticks[step, unit, state] * M3_PER_TICK
                    least, most = min(least, volume_m3), max(most, volume_m3)
            low[step, unit], high[step, unit] = least, most
        for well in range(len(network.well_steady_m3h)):
            low[step, units + well] = network.well_low_m3h[step, well] * network.hours[step]
            high[step, units + well] = network.well_high_m3h[step, well] * network.hours[step]


@inlined
def _along_time(domain: Domain, per_step: Domain) -> bool:
    """Bound each total by those of the steps before and after it. Return False if two bounds cross."""
    low, high = domain
    steps, flows = low.shape
    for flow in range(flows):
        least, most = 0.0, 0.0
        for step in range(steps):
            least = low[step, flow] = max(low[step, flow], least + per_step.low_m3[step, flow])
            most = high[step, flow] = min(high[step, flow], most + per_step.high_m3[step, flow])
            if least > most + _CROSSED_M3:
                return False
        for step in range(steps - 1, 0, -1):
            low[step - 1, flow] = max(low[step - 1, flow], low[step, flow] - per_step.high_m3[step, flow])
            high[step - 1, flow] = min(high[step - 1, flow], high[step, flow] - per_step.low_m3[step, flow])
    return True


@inlined
def _across_reservoir(network: Network, domain: Domain, reservoir: int, adjacent: Ints) -> float:
    """Bound each flow by the reservoir's limits and its other flows.

    Return the largest gain, which is infinite if the limits cannot be kept.
    """
    low, high = domain
    sign, count, gained_m3 = network.sign[reservoir], 0, 0.0
    for flow in range(len(sign)):
        if sign[flow] != 0:
            adjacent[count] = flow
            count += 1
    for step in range(len(low)):
        least, most = 0.0, 0.0
        for flow in adjacent[:count]:
            least += low[step, flow] if sign[flow] > 0 else -high[step, flow]
            most += high[step, flow] if sign[flow] > 0 else -low[step, flow]
        room_up = network.high_m3[step, reservoir] + TOLERANCE - least
        room_down = most - network.low_m3[step, reservoir] + TOLERANCE
        if room_up < 0 or room_down < 0:
            return np.inf
        for flow in adjacent[:count]:
            old_low, old_high = low[step, flow], high[step, flow]
            high[step, flow] = min(old_high, old_low + (room_up if sign[flow] > 0 else room_down))
            low[step, flow] = max(old_low, old_high - (room_down if sign[flow] > 0 else room_up))
            gained_m3 = max(gained_m3, old_high - high[step, flow], low[step, flow] - old_low)
    return gained_m3


class _Pruning(NamedTuple):
    """A _Pruning holds the arrays that the pruning kernel reads and fills."""

    old: Lattices
    new: Lattices
    domain: Domain
    weights: Floats  # [unit, step, choice]
    so_far: Floats  # [old node]: the weight of the lightest path to it
    to_go: Floats  # and of the lightest from it
    moved: Indices  # [old node]: its place in the new lattices, or -1


def prune(space: SearchSpace, weights: Floats | None = None, slack: float = np.inf) -> SearchSpace | None:
    """Keep the arcs on paths inside the domain that weigh less than their unit's lightest plus `slack`.

    The domain shrinks in place to what is kept. Return None if some unit has no path left.
    """
    from planner.solver import params  # at the top, a change to it would compile the kernels anew

    network, lattices, domain = space
    if weights is None:
        weights = np.zeros((network.units, network.steps, 2 * network.cost.shape[2]))
    for _ in range(params.PRUNING_ROUNDS):
        nodes, arcs = lattices.nodes, lattices.arcs
        old, lattices = lattices, Lattices.empty(network, nodes, arcs)
        (so_far, to_go), moved = np.empty((2, nodes)), np.empty(nodes, np.int32)
        if not _prune(_Pruning(old, lattices, domain, weights, so_far, to_go, moved), slack):
            return None
        before = domain.copy()
        if not presolve(network, domain):
            return None
        if lattices.arcs > params.PRUNED_ENOUGH * arcs:
            break
        if np.abs(np.subtract(before, domain)[:, :, : network.units]).max() < _UNMOVED_M3:
            break
    return SearchSpace(network, lattices, domain)


@kernel
def _prune(pruning: _Pruning, slack: float) -> bool:
    """Copy the nodes and arcs of light enough paths to the new lattices. Return False if a unit has none."""
    old, new, _, weights, so_far, to_go, moved = pruning
    nodes = arcs = 0
    for unit in range(len(weights)):
        _weigh_nodes(pruning, unit)
        limit = to_go[old.first_node[unit, 0]] + slack
        nodes = _keep_nodes(pruning, unit, limit, nodes)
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
def _weigh_nodes(pruning: _Pruning, unit: int) -> None:
    """Fill `so_far` and `to_go` for a unit's nodes, over the paths that stay inside the domain."""
    old, _, domain, weights, so_far, to_go, _ = pruning
    layers, steps = old.first_node[unit], weights.shape[1]
    first, last_layer, end = layers[0], layers[steps], layers[steps + 1]
    so_far[first], so_far[first + 1 : end] = 0.0, np.inf
    to_go[first:last_layer], to_go[last_layer:end] = np.inf, 0.0
    for step in range(steps):
        relax_arcs(old, unit, step, weights, old.tail, old.head, so_far)
        low_m3, high_m3 = domain.low_m3[step, unit] - TOLERANCE, domain.high_m3[step, unit] + TOLERANCE
        for node in range(layers[step + 1], layers[step + 2]):
            if not low_m3 <= old.ticks[node] * M3_PER_TICK <= high_m3:
                so_far[node] = np.inf
    for step in range(steps - 1, -1, -1):
        for node in range(layers[step + 1], layers[step + 2]):
            if so_far[node] == np.inf:
                to_go[node] = np.inf
        relax_arcs(old, unit, step, weights, old.head, old.tail, to_go)


@inlined
def _keep_nodes(pruning: _Pruning, unit: int, limit: float, nodes: int) -> int:
    """Copy the nodes of paths below the limit. Return the new number of nodes, or -1 if a layer is empty."""
    old, new, domain, _, so_far, to_go, moved = pruning
    for edge in range(old.first_node.shape[1] - 1):
        first = new.first_node[unit, edge] = nodes
        for node in range(old.first_node[unit, edge], old.first_node[unit, edge + 1]):
            moved[node] = -1
            if so_far[node] + to_go[node] < limit:
                new.ticks[nodes], new.mode[nodes] = old.ticks[node], old.mode[node]
                new.lock[nodes], moved[node] = old.lock[node], nodes
                nodes += 1
        if nodes == first:
            return -1
        if edge > 0:
            domain.low_m3[edge - 1, unit] = new.ticks[first] * M3_PER_TICK
            domain.high_m3[edge - 1, unit] = new.ticks[nodes - 1] * M3_PER_TICK
    new.first_node[unit, -1] = nodes
    return nodes
