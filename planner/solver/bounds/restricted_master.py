"""Solves the restricted master, an LP that mixes whole paths of each flow to keep the coupling limits.

Its first rows make each flow's shares add up to one. Few coupling limits bind, so it takes one in as a
further row only once the mix breaks it.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.bounds.simplex import COLUMNS, ROWS, Simplex, add_row, optimise
from planner.solver.dp.compiled import inlined
from planner.solver.dp.duals import CouplingLimits, offsets
from planner.solver.dp.lattice import Lattices, arc_cost
from planner.solver.dp.network import Floats, Ints, Network

BROKEN = 1e-6  # of a limit's size
_KEEP_ONE_IN = 3  # of the columns, when the master is full


class Columns(NamedTuple):
    """Columns hold the master's paths. Each takes one flow through the whole horizon."""

    flow: Ints  # [column]
    choices: Ints  # [column, step]; unused for a continuous well
    totals_m3: Floats
    share: Floats  # [column]: in the mix


class Master(NamedTuple):
    """A Master holds the LP, and what its rows and columns stand for."""

    network: Network
    lattices: Lattices  # where its columns come from
    limits: CouplingLimits
    lp: Simplex
    columns: Columns
    row_limits: Ints  # [row]: its step, its limit, and 1 for the upper side or -1 for the lower
    best_duals: Floats  # those that gave the highest bound
    usage: Floats  # [step, limit]: of the mix


def empty_columns(steps: int, count: int = 0) -> Columns:
    """Allocate room for so many columns."""
    shape = (count, steps)
    return Columns(np.empty(count, np.int64), np.empty(shape, np.int64), np.empty(shape), np.zeros(count))


@inlined
def copy_path(source: Columns, column: int, target: Columns, place: int) -> None:
    """Copy a column's choices and totals."""
    for step in range(source.choices.shape[1]):
        target.choices[place, step] = source.choices[column, step]
        target.totals_m3[place, step] = source.totals_m3[column, step]


@inlined
def enter_column(master: Master, column: int, flow: int) -> None:
    """Write into the LP the cost and coefficients of a column whose path is in place."""
    network, lp, columns = master.network, master.lp, master.columns
    columns.flow[column], columns.share[column], lp.cost[column] = flow, 0.0, 0.0
    if flow < len(network.ruled):
        for step in range(len(network.hours)):
            lp.cost[column] += arc_cost(network, step, flow, columns.choices[column, step])
    for row in range(lp.size[ROWS]):
        lp.matrix[column, row] = _coefficient(master, column, row)


@inlined
def drop_idle_columns(master: Master) -> None:
    """Make room: keep only the basis, and the newest of the other columns."""
    lp, columns, kept = master.lp, master.columns, 0
    for column in range(lp.size[COLUMNS]):
        keep = _KEEP_ONE_IN * (lp.size[COLUMNS] - column) < lp.size[COLUMNS]
        for place in range(lp.size[ROWS]):
            if lp.basis[place] == column:
                lp.basis[place], keep = kept, True
        if keep:
            copy_path(columns, column, columns, kept)
            for row in range(lp.size[ROWS]):
                lp.matrix[kept, row] = lp.matrix[column, row]
            columns.flow[kept], columns.share[kept] = columns.flow[column], columns.share[column]
            lp.cost[kept] = lp.cost[column]
            kept += 1
    lp.size[COLUMNS] = kept


@inlined
def add_limit(master: Master, step: int, limit: int, side: int) -> bool:
    """Take in one side of a limit in one step as a row. Return False if there is no room."""
    lp, limits, row = master.lp, master.limits, master.lp.size[ROWS]
    if row == len(lp.basis):
        return False
    master.row_limits[row] = step, limit, side
    for column in range(lp.size[COLUMNS]):
        lp.matrix[column, row] = _coefficient(master, column, row)
    most = limits.high[step, limit] if side > 0 else -limits.low[step, limit]
    excess_cost = abs(master.best_duals[step, limit]) * limits.size[limit] + limits.step_cost
    add_row(lp, most / limits.size[limit], excess_cost, -1)
    return True


@inlined
def solve_master(master: Master, tolerance: float) -> float:
    """Optimise the mix, taking in each limit's worst step until none is broken. Return its cost."""
    limits, usage, cost, added = master.limits, master.usage, np.inf, True
    while added and not master.network.halt[0]:
        cost, added = optimise(master.lp, tolerance), False
        _sum_usage(master)
        for limit in range(len(limits.size)):
            worst_step, worst_side, worst = 0, 0, BROKEN * limits.size[limit]
            for step in range(len(usage)):
                over = usage[step, limit] - limits.high[step, limit]
                under = limits.low[step, limit] - usage[step, limit]
                side = 1 if over > under else -1
                if max(over, under) > worst and not _has_row(master, step, limit, side):
                    worst_step, worst_side, worst = step, side, max(over, under)
            if worst_side != 0 and add_limit(master, worst_step, limit, worst_side):
                added = True
    return cost


@inlined
def _has_row(master: Master, step: int, limit: int, side: int) -> bool:
    """Return whether the LP already has a row for this side of a limit in this step."""
    for row in range(master.network.sign.shape[1], master.lp.size[ROWS]):
        row_step, row_limit, row_side = master.row_limits[row]
        if row_step == step and row_limit == limit and row_side == side:
            return True
    return False


@inlined
def _sum_usage(master: Master) -> None:
    """Fill in the columns' shares, and what the mix takes of each limit."""
    network, lp, columns, usage = master.network, master.lp, master.columns, master.usage
    steps, limits = usage.shape
    usage[:] = 0.0
    for place in range(lp.size[ROWS]):
        column, share = lp.basis[place], lp.values[place]
        if column < 0:
            continue
        columns.share[column] = share
        for limit in range(limits):
            if share > 0 and _touches(network, columns.flow[column], limit):
                first_step = steps - 1 if limit >= offsets(network)[2] else 0
                for step in range(first_step, steps):
                    usage[step, limit] += share * _usage(network, columns, column, step, limit)


@inlined
def _coefficient(master: Master, column: int, row: int) -> float:
    """Return a column's entry in a row of the LP."""
    network, flow = master.network, master.columns.flow[column]
    if row < network.sign.shape[1]:
        return 1.0 if row == flow else 0.0
    step, limit, side = master.row_limits[row]
    usage = _usage(network, master.columns, column, step, limit) if _touches(network, flow, limit) else 0.0
    return float(side * usage / master.limits.size[limit])


@inlined
def _touches(network: Network, flow: int, limit: int) -> bool:
    """Return whether a flow counts towards a limit."""
    licences, rows, starts = offsets(network)
    if limit < licences:
        return bool(network.sign[limit, flow] != 0)
    if limit < rows:
        return flow == len(network.ruled) + limit - licences
    if limit < starts:
        return flow < len(network.ruled) and network.member[limit - rows, flow]
    return flow == limit - starts


@inlined
def _usage(network: Network, columns: Columns, column: int, step: int, limit: int) -> float:
    """Return what a column takes, in one step, of a limit that it touches."""
    licences, rows, starts = offsets(network)
    flow, usage = columns.flow[column], 0.0
    if limit < licences:
        usage = network.sign[limit, flow] * columns.totals_m3[column, step]
    elif limit < rows:
        usage = columns.totals_m3[column, step]
    elif limit < starts:
        usage = network.use[limit - rows, flow, columns.choices[column, step] >> 1]
    else:
        for choice in columns.choices[column]:
            usage += choice & 1
    return usage
