"""A small dense primal simplex that takes new rows and columns as it goes.

It runs thousands of times a second inside a kernel, where HiGHS cannot be called. No bound rests on
its accuracy: its duals are only proposals for prices.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.compiled import inlined, summing
from planner.solver.dp.network import Floats, Ints

ROWS, COLUMNS = 0, 1
_PIVOT = 1e-7


class Simplex(NamedTuple):
    """Minimise cost over columns >= 0. A row is an equation, or has a slack and a dear excess.

    A variable is a column's index, or -2 * row - 1 for a slack and -2 * row - 2 for an excess.
    """

    size: Ints  # [ROWS | COLUMNS] in use
    matrix: Floats  # [column, row]
    cost: Floats  # [column]
    excess_cost: Floats  # [row]: infinite for an equation
    inverse: Floats  # [row, place in the basis]
    basis: Ints  # [place]: a variable
    values: Floats
    duals: Floats  # [row]
    direction: Floats  # [place]


def allocate_simplex(rows: int, columns: int) -> Simplex:
    excess_cost, values, duals, direction = np.empty((4, rows))
    matrix, inverse, basis = np.empty((columns, rows)), np.empty((rows, rows)), np.empty(rows, np.int64)
    return Simplex(
        np.zeros(2, np.int64),
        matrix,
        np.empty(columns),
        excess_cost,
        inverse,
        basis,
        values,
        duals,
        direction,
    )


@inlined
def add_row(lp: Simplex, limit: float, excess_cost: float, variable: int) -> None:
    """Take in the next row, whose coefficients are in the matrix.

    An equation starts with a column that is in no other row yet; pass -1 for an inequality.
    """
    row, left = lp.size[ROWS], limit
    for place in range(row):
        lp.direction[place] = lp.matrix[lp.basis[place], row] if lp.basis[place] >= 0 else 0.0
        left -= lp.direction[place] * lp.values[place]
    side = 1.0 if left >= 0 else -1.0
    for other in range(row):
        lp.inverse[other, row] = -side * _dot(lp.direction, lp.inverse[other], row)
        lp.inverse[row, other] = 0.0
    lp.inverse[row, row], lp.values[row], lp.excess_cost[row] = side, abs(left), excess_cost
    lp.basis[row] = variable if variable >= 0 else -2 * row - (1 if left >= 0 else 2)
    lp.size[ROWS] += 1


@inlined
def optimise(lp: Simplex, tolerance: float) -> float:
    """Pivot to the optimum, or for long enough. Returns the cost."""
    rows = lp.size[ROWS]
    for place in range(rows):
        lp.direction[place] = _cost(lp, lp.basis[place])
    for row in range(rows):
        lp.duals[row] = _dot(lp.direction, lp.inverse[row], rows)
    for _ in range(20 + 4 * rows):
        variable, reduced_cost = _entering(lp)
        if reduced_cost > -tolerance or not _pivot(lp, variable, reduced_cost):
            break
    total = 0.0
    for place in range(rows):
        total += _cost(lp, lp.basis[place]) * lp.values[place]
    return total


@inlined
def reduced_cost_of(lp: Simplex, column: int) -> float:
    reduced: float = lp.cost[column] - _dot(lp.duals, lp.matrix[column], lp.size[ROWS])
    return reduced


@inlined
def is_excess(variable: int) -> bool:
    return variable < 0 and variable % 2 == 0


@inlined
def _cost(lp: Simplex, variable: int) -> float:
    if variable >= 0:
        return float(lp.cost[variable])
    return lp.excess_cost[(-variable - 1) >> 1] if is_excess(variable) else 0.0


@summing
def _dot(one: Floats, other: Floats, count: int) -> float:
    total = 0.0
    for index in range(np.uint64(count)):
        total += one[index] * other[index]
    return total


@inlined
def _entering(lp: Simplex) -> tuple[int, float]:
    best, least = 0, 0.0
    for row in range(lp.size[ROWS]):
        if lp.excess_cost[row] < np.inf:
            if -lp.duals[row] < least:
                best, least = -2 * row - 1, -lp.duals[row]
            if lp.excess_cost[row] + lp.duals[row] < least:
                best, least = -2 * row - 2, lp.excess_cost[row] + lp.duals[row]
    for column in range(lp.size[COLUMNS]):
        reduced = reduced_cost_of(lp, column)
        if reduced < least:
            best, least = column, reduced
    return best, least


@inlined
def _pivot(lp: Simplex, variable: int, reduced_cost: float) -> bool:
    rows, direction = np.uint64(lp.size[ROWS]), lp.direction
    for place in range(rows):
        direction[place] = 0.0
    if variable < 0:
        _add_scaled(direction, -1.0 if is_excess(variable) else 1.0, lp.inverse[(-variable - 1) >> 1], rows)
    else:
        for row in range(rows):
            _add_scaled(direction, lp.matrix[variable, row], lp.inverse[row], rows)
    leaving = _leaving(lp)
    if leaving < 0:
        return False
    pivot = direction[leaving]
    amount = max(lp.values[leaving], 0.0) / pivot
    _add_scaled(lp.values, -amount, direction, rows)
    lp.values[leaving], lp.basis[leaving] = amount, variable
    for row in range(rows):
        share = lp.inverse[row, leaving] / pivot
        _add_scaled(lp.inverse[row], -share, direction, rows)
        lp.inverse[row, leaving] = share
        lp.duals[row] += reduced_cost * share
    return True


@inlined
def _leaving(lp: Simplex) -> int:
    """Harris's ratio test: of the near-ties, the largest pivot."""
    most = np.inf
    for place in range(lp.size[ROWS]):
        if lp.direction[place] > _PIVOT:
            most = min(most, (max(lp.values[place], 0.0) + 1e-10) / lp.direction[place])
    leaving, largest = -1, _PIVOT
    for place in range(lp.size[ROWS]):
        if lp.direction[place] > largest and lp.values[place] <= most * lp.direction[place]:
            leaving, largest = place, lp.direction[place]
    return leaving


@inlined
def _add_scaled(target: Floats, factor: float, source: Floats, count: np.uint64) -> None:
    if factor != 0:
        for index in range(count):
            target[index] += factor * source[index]
