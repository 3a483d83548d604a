"""Each flow's cheapest path at the prices in hand, as a new column of the blend."""

import numpy as np

from planner.solver.dp.blend import Master, enter
from planner.solver.dp.compiled import inlined
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.network import M3_PER_TICK, Ints
from planner.solver.dp.prices import PER_M3, PER_M3H
from planner.solver.dp.simplex import (
    COLUMNS,
    ROWS,
    reduced_cost_of,
)


@inlined
def add_cheapest_paths(master: Master, first: bool, tolerance: float) -> bool:
    lp, gained = master.lp, False
    if lp.size[COLUMNS] + master.network.sign.shape[1] > len(lp.cost):
        _drop_idle_paths(master)
    for flow in range(master.network.sign.shape[1]):
        column = lp.size[COLUMNS]
        if flow < len(master.network.ruled):
            _follow_unit(master, flow, column)
        else:
            _follow_well(master, flow, column)
        enter(master, column, flow)
        if first or reduced_cost_of(lp, column) < -tolerance:
            lp.size[COLUMNS] += 1
            gained = True
    return gained


@inlined
def _drop_idle_paths(master: Master) -> None:
    """Keep the basis, and the newest third of the other columns."""
    lp, paths, kept = master.lp, master.paths, 0
    for column in range(lp.size[COLUMNS]):
        keep = 3 * column > 2 * lp.size[COLUMNS]
        for place in range(lp.size[ROWS]):
            if lp.basis[place] == column:
                lp.basis[place], keep = kept, True
        if keep:
            for step in range(paths.choices.shape[1]):
                paths.choices[kept, step], paths.totals_m3[kept, step] = (
                    paths.choices[column, step],
                    paths.totals_m3[column, step],
                )
            for row in range(lp.size[ROWS]):
                lp.matrix[kept, row] = lp.matrix[column, row]
            paths.flow[kept], paths.share[kept], lp.cost[kept] = (
                paths.flow[column],
                paths.share[column],
                lp.cost[column],
            )
            kept += 1
    lp.size[COLUMNS] = kept


@inlined
def _follow_unit(master: Master, unit: int, path: int) -> None:
    lattices, bound = master.lattices, master.bound
    node, ticks = lattices.first_node[unit, 0], 0
    for step in range(len(master.best)):
        best, least = 0, np.inf
        for arc in range(lattices.first_arc[node], lattices.first_arc[node + 1]):
            through = bound.weights[unit, step, lattices.choice[arc]] + bound.to_go[lattices.head[arc]]
            if through < least:
                best, least = arc, through
        node = lattices.head[best]
        master.paths.choices[path, step] = lattices.choice[best]
        ticks += master.network.ticks[step, unit, lattices.choice[best] >> 1]
        master.paths.totals_m3[path, step] = ticks * M3_PER_TICK


@inlined
def _follow_well(master: Master, flow: int, path: int) -> None:
    network, well = master.network, flow - len(master.network.ruled)
    terms, flow_m3h, total_m3 = master.bound.well_terms[:, well], 0.0, 0.0
    for step in range(len(network.hours)):
        if network.may_switch[step, flow]:
            low, high = network.well_low_m3h[step, well], network.well_high_m3h[step, well]
            per_m3h = terms[step + 1, PER_M3H] + terms[step, PER_M3] * network.hours[step]
            flow_m3h = low if per_m3h > 0 else high if per_m3h < 0 else (low + high) / 2
        total_m3 += flow_m3h * network.hours[step]
        master.paths.totals_m3[path, step] = total_m3


@inlined
def in_lattice(lattices: Lattices, unit: int, choices: Ints) -> bool:
    node = lattices.first_node[unit, 0]
    for choice in choices:
        arc, end = lattices.first_arc[node], lattices.first_arc[node + 1]
        while arc < end and lattices.choice[arc] != choice:
            arc += 1
        if arc == end:
            return False
        node = lattices.head[arc]
    return True
