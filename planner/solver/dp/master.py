"""The best prices, by column generation: an LP blends whole paths, and its duals price the limits."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.blend import BROKEN, Master, Paths, add_limit, enter, no_paths, solve
from planner.solver.dp.columns import add_cheapest_paths, in_lattice
from planner.solver.dp.compiled import inlined, kernel
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.network import Floats, Network
from planner.solver.dp.prices import Bound, Limits, empty_bound, evaluate
from planner.solver.dp.simplex import (
    COLUMNS,
    ROWS,
    Simplex,
    add_row,
    allocate_simplex,
    is_excess,
)

_SMOOTHING = 0.5  # the share of the best prices in the next ones tried
_NEAR_ENOUGH = 0.02  # of the way from the bound to the cutoff
_MOST_ROWS = 600


class Priced(NamedTuple):
    lower_bound: float
    bound: Bound
    paths: Paths  # those of the last blend
    rounds: int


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
    master = Master(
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
def _generate(master: Master, known: Paths, cutoff: float, rounds: int) -> tuple[float, int]:
    bound, lp, tolerance = master.bound, master.lp, 1e-8 * master.limits.stake
    best, smoothing, finished = -np.inf, _SMOOTHING, False
    for done in range(rounds + 2):
        value = evaluate(master.network, master.lattices, master.limits, bound)
        if value >= cutoff or finished or rounds == 0 or master.network.halt[0]:
            return value, done + 1
        if value > best:
            best = value
            _move_prices(master, master.best, bound.prices, 0.0, False)
        gained = add_cheapest_paths(master, done == 0, tolerance)
        if done == 0:
            _begin(master, known)
        blend_cost = solve(master, tolerance)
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
def _move_prices(master: Master, target: Floats, source: Floats, smoothing: float, to_duals: bool) -> None:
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
        if is_excess(lp.basis[place]) and lp.values[place] > BROKEN:
            lp.excess_cost[(-lp.basis[place] - 1) >> 1] *= 4
            raised = True
    return raised


@inlined
def _begin(master: Master, known: Paths) -> None:
    """The first paths are the basis. Then come the priced limits, and the known paths that are left."""
    lp, flows = master.lp, master.network.sign.shape[1]
    for flow in range(flows):
        for column in range(flows):
            lp.matrix[column, flow] = 1.0 if column == flow else 0.0
        add_row(lp, 1.0, np.inf, flow)
    for step in range(len(master.best)):
        for limit in range(master.best.shape[1]):
            if master.best[step, limit] != 0:
                add_limit(master, step, limit, 1 if master.best[step, limit] > 0 else -1)
    for path in range(len(known.flow)):
        column, flow = lp.size[COLUMNS], known.flow[path]
        for step in range(len(master.best)):
            master.paths.choices[column, step] = known.choices[path, step]
            master.paths.totals_m3[column, step] = known.totals_m3[path, step]
        if flow >= len(master.network.ruled) or in_lattice(master.lattices, flow, known.choices[path]):
            enter(master, column, flow)
            lp.size[COLUMNS] += 1
