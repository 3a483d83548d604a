"""The best prices, by column generation: an LP blends whole paths, and its duals price the limits.

Few limits bind, so the LP takes in a limit only once the blend breaks it.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.compiled import inlined, kernel
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.network import M3_PER_TICK, Floats, Ints, Network
from planner.solver.dp.prices import PER_M3, PER_M3H, Bound, Limits, empty_bound, evaluate, offsets
from planner.solver.dp.simplex import (
    COLUMNS,
    ROWS,
    Simplex,
    add_row,
    allocate_simplex,
    is_excess,
    optimise,
    reduced_cost_of,
)
from planner.solver.dp.table import arc_cost

_BROKEN = 1e-6  # of a limit's size
_SMOOTHING = 0.5  # the share of the best prices in the next ones tried
_NEAR_ENOUGH = 0.02  # of the way from the bound to the cutoff
_MOST_ROWS = 600


class Paths(NamedTuple):
    flow: Ints  # [path]
    choices: Ints  # [path, step]; unused for a well
    totals_m3: Floats
    share: Floats  # [path]: in the blend


class Priced(NamedTuple):
    lower_bound: float
    bound: Bound
    paths: Paths  # those of the last blend
    rounds: int


class _Master(NamedTuple):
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


def find_prices(
    network: Network,
    lattices: Lattices,
    limits: Limits,
    prices: Floats,
    known: Paths,
    cutoff: float,
    rounds: int,
) -> Priced:
    """Go on from earlier prices and paths, for some rounds at most, or until the bound reaches the cutoff."""
    flows = network.units + network.wells
    rows = flows + min(2 * int(np.count_nonzero(prices)) + 100, _MOST_ROWS)
    columns = max(3 * rows, len(known.flow) + 2 * flows)
    lp, paths = allocate_simplex(rows, columns), no_paths(network.steps, columns)
    bound = empty_bound(network, lattices, prices)
    master = _Master(
        network,
        lattices,
        limits,
        bound,
        lp,
        paths,
        np.empty((rows, 3), np.int64),
        prices.copy(),
        np.empty(prices.shape),
    )
    value, done = _generate(master, known, cutoff, rounds)
    blended = lp.basis[: lp.size[ROWS]]
    blended = blended[blended >= 0]
    kept = Paths(paths.flow[blended], paths.choices[blended], paths.totals_m3[blended], paths.share[blended])
    return Priced(value, bound, kept, done)


@kernel
def _generate(master: _Master, known: Paths, cutoff: float, rounds: int) -> tuple[float, int]:
    bound, lp, tolerance = master.bound, master.lp, 1e-8 * master.limits.stake
    best, smoothing, finished = -np.inf, _SMOOTHING, False
    for done in range(rounds + 2):
        value = evaluate(master.network, master.lattices, master.limits, bound)
        if value >= cutoff or finished or rounds == 0 or master.network.halt[0]:
            return value, done + 1
        if value > best:
            best = value
            _move_prices(master, master.best, bound.prices, 0.0, False)
        gained = _add_cheapest_paths(master, done == 0, tolerance)
        if done == 0:
            _begin(master, known)
        blend_cost = _solve(master, tolerance)
        near = blend_cost < cutoff and blend_cost - best < _NEAR_ENOUGH * min(
            cutoff - best, master.limits.stake
        )
        if near or (not gained and smoothing == 0):
            finished = not _raise_excess_costs(lp)
        finished = finished or done == rounds
        if finished and value == best:
            return value, done + 1
        smoothing = _SMOOTHING if gained else 0.0
        _move_prices(master, bound.prices, master.best, smoothing, not finished)
    return best, rounds


@inlined
def _move_prices(master: _Master, target: Floats, source: Floats, smoothing: float, to_duals: bool) -> None:
    for step in range(len(target)):
        for limit in range(target.shape[1]):
            target[step, limit] = source[step, limit] * (smoothing if to_duals else 1.0)
    for row in range(master.network.sign.shape[1], master.lp.size[ROWS] if to_duals else 0):
        step, limit, side = master.places[row, 0], master.places[row, 1], master.places[row, 2]
        target[step, limit] += (
            (1 - smoothing) * side * max(0.0, -master.lp.duals[row]) / master.limits.size[limit]
        )


@inlined
def _raise_excess_costs(lp: Simplex) -> bool:
    """An excess caps its price, which steadies the first rounds. Lift the caps that hold the blend."""
    raised = False
    for place in range(lp.size[ROWS]):
        if is_excess(lp.basis[place]) and lp.values[place] > _BROKEN:
            lp.excess_cost[(-lp.basis[place] - 1) >> 1] *= 4
            raised = True
    return raised


@inlined
def _begin(master: _Master, known: Paths) -> None:
    """The first paths are the basis. Then come the priced limits, and the known paths that are left."""
    lp, flows = master.lp, master.network.sign.shape[1]
    for flow in range(flows):
        for column in range(flows):
            lp.matrix[column, flow] = 1.0 if column == flow else 0.0
        add_row(lp, 1.0, np.inf, flow)
    for step in range(len(master.best)):
        for limit in range(master.best.shape[1]):
            if master.best[step, limit] != 0:
                _add_limit(master, step, limit, 1 if master.best[step, limit] > 0 else -1)
    for path in range(len(known.flow)):
        column, flow = lp.size[COLUMNS], known.flow[path]
        for step in range(len(master.best)):
            master.paths.choices[column, step] = known.choices[path, step]
            master.paths.totals_m3[column, step] = known.totals_m3[path, step]
        if flow >= len(master.network.ruled) or _in_lattice(master.lattices, flow, known.choices[path]):
            _enter(master, column, flow)
            lp.size[COLUMNS] += 1


@inlined
def _in_lattice(lattices: Lattices, unit: int, choices: Ints) -> bool:
    node = lattices.first_node[unit, 0]
    for choice in choices:
        arc, end = lattices.first_arc[node], lattices.first_arc[node + 1]
        while arc < end and lattices.choice[arc] != choice:
            arc += 1
        if arc == end:
            return False
        node = lattices.head[arc]
    return True


@inlined
def _add_cheapest_paths(master: _Master, first: bool, tolerance: float) -> bool:
    lp, gained = master.lp, False
    if lp.size[COLUMNS] + master.network.sign.shape[1] > len(lp.cost):
        _drop_idle_paths(master)
    for flow in range(master.network.sign.shape[1]):
        column = lp.size[COLUMNS]
        if flow < len(master.network.ruled):
            _follow_unit(master, flow, column)
        else:
            _follow_well(master, flow, column)
        _enter(master, column, flow)
        if first or reduced_cost_of(lp, column) < -tolerance:
            lp.size[COLUMNS] += 1
            gained = True
    return gained


@inlined
def _drop_idle_paths(master: _Master) -> None:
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
def _follow_unit(master: _Master, unit: int, path: int) -> None:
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
def _follow_well(master: _Master, flow: int, path: int) -> None:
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
def _enter(master: _Master, path: int, flow: int) -> None:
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
def _coefficient(master: _Master, path: int, row: int) -> float:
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
def _add_limit(master: _Master, step: int, limit: int, side: int) -> bool:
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
def _solve(master: _Master, tolerance: float) -> float:
    """Optimise the blend, taking in each limit's worst step until none is broken. Returns its cost."""
    cost, added = np.inf, True
    while added and not master.network.halt[0]:
        cost, added = optimise(master.lp, tolerance), False
        _blend(master)
        for limit in range(len(master.limits.size)):
            worst_step, worst_side, worst = 0, 0, _BROKEN * master.limits.size[limit]
            for step in range(len(master.usage)):
                over = master.usage[step, limit] - master.limits.high[step, limit]
                under = master.limits.low[step, limit] - master.usage[step, limit]
                if max(over, under) > worst and not _has_row(master, step, limit, 1 if over > under else -1):
                    worst_step, worst_side, worst = step, 1 if over > under else -1, max(over, under)
            if worst_side != 0 and _add_limit(master, worst_step, limit, worst_side):
                added = True
    return cost


@inlined
def _has_row(master: _Master, step: int, limit: int, side: int) -> bool:
    for row in range(master.network.sign.shape[1], master.lp.size[ROWS]):
        if master.places[row, 0] == step and master.places[row, 1] == limit and master.places[row, 2] == side:
            return True
    return False


@inlined
def _blend(master: _Master) -> None:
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
