"""Evaluates the Lagrangian relaxation, a lower bound from duals on the limits that couple the units.

Once the limits are charged for instead of enforced, each flow takes its own lightest path. The sum is a true
bound for any duals, so their quality decides only how tight it is.
"""

import numpy as np

from planner.solver.dp.compiled import inlined
from planner.solver.dp.duals import AHEAD, PER_M3, PER_M3H, CouplingLimits, Lagrangian, dual_term, offsets
from planner.solver.dp.lattice import Lattices, arc_cost, relax_arcs
from planner.solver.dp.network import M3_PER_TICK, Floats, Ints, Network


@inlined
def evaluate(network: Network, lattices: Lattices, limits: CouplingLimits, lagrangian: Lagrangian) -> float:
    """Fill in the Lagrangian for its duals, and return the bound."""
    steps, units, _ = network.cost.shape
    value, to_go = 0.0, lagrangian.to_go
    for step in range(steps):
        for limit in range(len(limits.size)):
            value += dual_term(limits, lagrangian, step, limit, 0.0)
    for unit in range(units):
        _weigh_arcs(network, lagrangian.duals, unit, lagrangian.weights[unit])
        layers = lattices.first_node[unit]
        to_go[layers[0] : layers[steps]] = np.inf
        to_go[layers[steps] : layers[steps + 1]] = 0.0
        for step in range(steps - 1, -1, -1):
            relax_arcs(lattices, unit, step, lagrangian.weights, lattices.head, lattices.tail, to_go)
        value += to_go[layers[0]]
    for well in range(len(network.well_steady_m3h)):
        value += _weigh_well(network, lagrangian.duals, well, lagrangian.well_terms[:, well])
    return value


@inlined
def ends_of(network: Network, flow: int) -> tuple[int, int]:
    """Return the reservoirs that a flow drains and fills. Either is -1 if there is none."""
    source = target = -1
    for reservoir in range(len(network.sign)):
        if network.sign[reservoir, flow] < 0:
            source = reservoir
        elif network.sign[reservoir, flow] > 0:
            target = reservoir
    return source, target


@inlined
def _weigh_arcs(network: Network, duals: Floats, unit: int, weights: Floats) -> None:
    """Fill a unit's weights[step, choice]. Water pumped in a step meets the duals of all later steps too."""
    steps, choices = weights.shape
    _, rows, starts = offsets(network)
    source, target = ends_of(network, unit)
    per_m3, per_start = 0.0, duals[-1, starts + unit]
    for step in range(steps - 1, -1, -1):
        at_source = duals[step, source] if source >= 0 else 0.0
        per_m3 += (duals[step, target] if target >= 0 else 0.0) - at_source
        for choice in range(choices):
            water = per_m3 * M3_PER_TICK * network.ticks[step, unit, choice >> 1]
            weights[step, choice] = arc_cost(network, step, unit, choice) + water + (choice & 1) * per_start
    for row in range(len(network.member)):
        if network.member[row, unit]:
            for step in range(steps):
                for choice in range(choices):
                    weights[step, choice] += duals[step, rows + row] * network.use[row, unit, choice >> 1]


@inlined
def _weigh_well(network: Network, duals: Floats, well: int, terms: Floats) -> float:
    """Fill a continuous well's terms[edge, term], and return its share of the bound."""
    flow = len(network.ruled) + well
    reservoir, licence = ends_of(network, flow)[1], offsets(network)[0] + well
    for step in range(len(duals) - 1, -1, -1):
        per_m3 = terms[step + 1, PER_M3] + duals[step, reservoir] + duals[step, licence]
        per_m3h, ahead = terms[step + 1, PER_M3H] + per_m3 * network.hours[step], terms[step + 1, AHEAD]
        if network.may_switch[step, flow]:
            ahead += per_m3h * _lightest_flow_m3h(network, step, well, per_m3h)
            per_m3h = 0.0
        terms[step, PER_M3], terms[step, PER_M3H], terms[step, AHEAD] = per_m3, per_m3h, ahead
    return float(terms[0, AHEAD])


@inlined
def _lightest_flow_m3h(network: Network, step: int, well: int, per_m3h: float) -> float:
    """Return the flow of a well that weighs least at this charge, or its middle if there is none."""
    low_m3h, high_m3h = network.well_low_m3h[step, well], network.well_high_m3h[step, well]
    if per_m3h == 0:
        return float(low_m3h + high_m3h) / 2
    return float(low_m3h if per_m3h > 0 else high_m3h)


@inlined
def trace_unit(lattices: Lattices, lagrangian: Lagrangian, unit: int, choices: Ints) -> None:
    """Write the choices along a unit's lightest path."""
    node, weights = lattices.first_node[unit, 0], lagrangian.weights[unit]
    for step in range(len(choices)):
        best, least = 0, np.inf
        for arc in range(lattices.first_arc[node], lattices.first_arc[node + 1]):
            through = weights[step, lattices.choice[arc]] + lagrangian.to_go[lattices.head[arc]]
            if through < least:
                best, least = arc, through
        node, choices[step] = lattices.head[best], lattices.choice[best]


@inlined
def trace_well(network: Network, lagrangian: Lagrangian, well: int, totals_m3: Floats) -> None:
    """Write the totals along a continuous well's lightest path."""
    terms, flow_m3h, total_m3 = lagrangian.well_terms[:, well], 0.0, 0.0
    for step in range(len(totals_m3)):
        if network.may_switch[step, len(network.ruled) + well]:
            per_m3h = terms[step + 1, PER_M3H] + terms[step, PER_M3] * network.hours[step]
            flow_m3h = _lightest_flow_m3h(network, step, well, per_m3h)
        total_m3 += flow_m3h * network.hours[step]
        totals_m3[step] = total_m3
