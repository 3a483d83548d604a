"""The LP that blends whole paths. Few limits bind, so it takes in a limit only once the blend breaks it."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.compiled import inlined
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.network import Floats, Ints, Network
from planner.solver.dp.prices import Bound, Limits, offsets
from planner.solver.dp.simplex import (
    COLUMNS,
    ROWS,
    Simplex,
    add_row,
    optimise,
)
from planner.solver.dp.table import arc_cost

BROKEN = 1e-6  # of a limit's size


class Paths(NamedTuple):
    flow: Ints  # [path]
    choices: Ints  # [path, step]; unused for a well
    totals_m3: Floats
    share: Floats  # [path]: in the blend


class Master(NamedTuple):
    network: Network
    lattices: Lattices
    limits: Limits
    bound: Bound
    lp: Simplex
    paths: Paths
    places: Ints  # [row, step | limit | side]
    best: Floats  # the prices that gave the highest bound
    usage: Floats  # [step, limit] of the blend


def no_paths(steps: int, count: int = 0) -> Paths:
    return Paths(
        np.empty(count, np.int64),
        np.empty((count, steps), np.int64),
        np.empty((count, steps)),
        np.zeros(count),
    )


@inlined
def enter(master: Master, path: int, flow: int) -> None:
    """Write a path's cost and coefficients into the LP."""
    network, lp = master.network, master.lp
    master.paths.flow[path], master.paths.share[path], lp.cost[path] = flow, 0.0, 0.0
    for step in range(len(network.hours) if flow < len(network.ruled) else 0):
        lp.cost[path] += arc_cost(network, step, flow, master.paths.choices[path, step])
    for row in range(lp.size[ROWS]):
        lp.matrix[path, row] = (
            (row == flow) if row < network.sign.shape[1] else _coefficient(master, path, row)
        )


@inlined
def _coefficient(master: Master, path: int, row: int) -> float:
    step, limit, side = master.places[row, 0], master.places[row, 1], master.places[row, 2]
    usage: float = side * _usage(master.network, master.paths, path, step, limit) / master.limits.size[limit]
    return usage


@inlined
def _usage(network: Network, paths: Paths, path: int, step: int, limit: int) -> float:
    licences, rows, starts = offsets(network)
    flow, units, usage = paths.flow[path], len(network.ruled), 0.0
    if limit < licences:
        usage = network.sign[limit, flow] * paths.totals_m3[path, step]
    elif limit < rows:
        usage = paths.totals_m3[path, step] if flow == units + limit - licences else 0.0
    elif limit < starts:
        usage = network.use[limit - rows, flow, paths.choices[path, step] >> 1] if flow < units else 0.0
    elif flow == limit - starts:
        for choice in paths.choices[path]:
            usage += choice & 1
    return usage


@inlined
def add_limit(master: Master, step: int, limit: int, side: int) -> bool:
    lp, limits, row = master.lp, master.limits, master.lp.size[ROWS]
    if row == len(lp.basis):
        return False
    master.places[row, 0], master.places[row, 1], master.places[row, 2] = step, limit, side
    for path in range(lp.size[COLUMNS]):
        lp.matrix[path, row] = _coefficient(master, path, row)
    edge = limits.high[step, limit] if side > 0 else -limits.low[step, limit]
    excess_cost = abs(master.best[step, limit]) * limits.size[limit] + limits.stake
    add_row(lp, edge / limits.size[limit], excess_cost, -1)
    return True


@inlined
def solve(master: Master, tolerance: float) -> float:
    """Optimise the blend, taking in each limit's worst step until none is broken. Returns its cost."""
    cost, added = np.inf, True
    while added and not master.network.halt[0]:
        cost, added = optimise(master.lp, tolerance), False
        _blend(master)
        for limit in range(len(master.limits.size)):
            worst_step, worst_side, worst = 0, 0, BROKEN * master.limits.size[limit]
            for step in range(len(master.usage)):
                over = master.usage[step, limit] - master.limits.high[step, limit]
                under = master.limits.low[step, limit] - master.usage[step, limit]
                if max(over, under) > worst and not _has_row(master, step, limit, 1 if over > under else -1):
                    worst_step, worst_side, worst = step, 1 if over > under else -1, max(over, under)
            if worst_side != 0 and add_limit(master, worst_step, limit, worst_side):
                added = True
    return cost


@inlined
def _has_row(master: Master, step: int, limit: int, side: int) -> bool:
    for row in range(master.network.sign.shape[1], master.lp.size[ROWS]):
        if master.places[row, 0] == step and master.places[row, 1] == limit and master.places[row, 2] == side:
            return True
    return False


@inlined
def _blend(master: Master) -> None:
    network, lp, paths, usage = master.network, master.lp, master.paths, master.usage
    licences, rows, starts = offsets(network)
    for step in range(len(usage)):
        for limit in range(usage.shape[1]):
            usage[step, limit] = 0.0
    for place in range(lp.size[ROWS]):
        path = lp.basis[place]
        if path < 0:
            continue
        flow, units = paths.flow[path], len(network.ruled)
        paths.share[path] = lp.values[place]
        for limit in range(usage.shape[1] if lp.values[place] > 0 else 0):
            if limit < licences:
                touched = network.sign[limit, flow] != 0
            elif rows <= limit < starts:
                touched = flow < units and network.member[limit - rows, flow]
            else:
                touched = flow == (units + limit - licences if limit < rows else limit - starts)
            for step in range(len(usage) - 1 if limit >= starts else 0, len(usage) if touched else 0):
                usage[step, limit] += lp.values[place] * _usage(network, paths, path, step, limit)
