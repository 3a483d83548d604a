"""Solves a small dense LP by the primal simplex, and takes in new rows and columns as it goes.

It runs thousands of times a second inside a kernel, where HiGHS cannot be called. No bound rests on
its accuracy: its duals are only proposals, which the Lagrangian relaxation evaluates.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.compiled import inlined, vectorised
from planner.solver.dp.network import Floats, Ints

ROWS, COLUMNS = 0, 1
_MIN_PIVOT = 1e-7
_RATIO_TOLERANCE = 1e-10
_PIVOTS, _PIVOTS_PER_ROW = 20, 4  # at most, in one call


class Simplex(NamedTuple):
    """A Simplex minimises cost over columns >= 0. A row is an equation, or has a slack and a dear excess.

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


def empty_simplex(rows: int, columns: int) -> Simplex:
    """Allocate room for so many rows and columns."""
    size, basis = np.zeros(2, np.int64), np.empty(rows, np.int64)
    matrix, cost, inverse = np.empty((columns, rows)), np.empty(columns), np.empty((rows, rows))
    excess_cost, values, duals, direction = np.empty((4, rows))
    return Simplex(size, matrix, cost, excess_cost, inverse, basis, values, duals, direction)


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
    """Pivot to the optimum, or for long enough. Return the cost."""
    rows = lp.size[ROWS]
    for place in range(rows):
        lp.direction[place] = _cost(lp, lp.basis[place])
    for row in range(rows):
        lp.duals[row] = _dot(lp.direction, lp.inverse[row], rows)
    for _ in range(_PIVOTS + _PIVOTS_PER_ROW * rows):
        variable, reduced_cost = _entering(lp)
        if reduced_cost > -tolerance or not _pivot(lp, variable, reduced_cost):
            break
    total = 0.0
    for place in range(rows):
        total += _cost(lp, lp.basis[place]) * lp.values[place]
    return total


@inlined
def reduced_cost_of(lp: Simplex, column: int) -> float:
    """Return a column's reduced cost at the present duals."""
    return float(lp.cost[column] - _dot(lp.duals, lp.matrix[column], lp.size[ROWS]))


@inlined
def is_excess(variable: int) -> bool:
    """Return whether a variable is the excess over a row's limit."""
    return variable < 0 and variable % 2 == 0


@inlined
def row_of(variable: int) -> int:
    """Return the row of a slack or an excess."""
    return (-variable - 1) >> 1


@inlined
def _cost(lp: Simplex, variable: int) -> float:
    if variable >= 0:
        return float(lp.cost[variable])
    return lp.excess_cost[row_of(variable)] if is_excess(variable) else 0.0


@vectorised
def _dot(one: Floats, other: Floats, count: int) -> float:
    """Return the dot product of the first `count` entries."""
    total = 0.0
    for index in range(np.uint64(count)):
        total += one[index] * other[index]
    return total


@inlined
def _entering(lp: Simplex) -> tuple[int, float]:
    """Return the variable with the lowest reduced cost, and that cost."""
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
    """Bring a variable into the basis. Return False if none can leave."""
    rows, direction = np.uint64(lp.size[ROWS]), lp.direction
    direction[:rows] = 0.0
    if variable < 0:
        _add_scaled(direction, -1.0 if is_excess(variable) else 1.0, lp.inverse[row_of(variable)], rows)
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
    """Return the place to leave the basis, by Harris's ratio test: of the near-ties, the largest pivot."""
    most = np.inf
    for place in range(lp.size[ROWS]):
        if lp.direction[place] > _MIN_PIVOT:
            most = min(most, (max(lp.values[place], 0.0) + _RATIO_TOLERANCE) / lp.direction[place])
    leaving, largest = -1, _MIN_PIVOT
    for place in range(lp.size[ROWS]):
        if lp.direction[place] > largest and lp.values[place] <= most * lp.direction[place]:
            leaving, largest = place, lp.direction[place]
    return leaving


@inlined
def _add_scaled(target: Floats, factor: float, source: Floats, count: np.uint64) -> None:
    if factor != 0:
        for index in range(count):
            target[index] += factor * source[index]
