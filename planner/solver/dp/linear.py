"""A linear programme, put together a block of columns or rows at a time and solved by HiGHS."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from planner.solver.dp.network import Flags, Floats, Ints
from planner.solver.milp.highs import new_highs

_ITERATIONS = 500  # between two looks at the halt flag


class Solution(NamedTuple):
    cost: float
    values: Floats
    duals: Floats


class Programme:
    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = [np.empty((2, 0))]
        self._entries: list[Floats] = [np.empty((3, 0))]
        self.infeasible = False

    def columns(self, low: ArrayLike, high: ArrayLike, cost: ArrayLike = 0.0) -> Ints:
        return _append(self._columns, low, high, cost)

    def rows(self, low: ArrayLike, high: ArrayLike) -> Ints:
        return _append(self._rows, low, high)

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """Add to the coefficients. The three arguments are broadcast together."""
        _append(self._entries, rows, columns, values)

    def solve(self, halt: Flags | None = None) -> Solution | None:
        low, high, cost = np.concatenate(self._columns, axis=1)
        row_low, row_high = np.concatenate(self._rows, axis=1)
        rows, columns, values = np.concatenate(self._entries, axis=1)
        cells, cell = np.unique((rows * len(low) + columns).astype(np.int64), return_inverse=True)
        values = np.bincount(cell, values, len(cells))
        cells, values = cells[values != 0], values[values != 0]
        starts = np.searchsorted(cells, np.arange(len(row_low)) * len(low))
        highs = new_highs()
        highs.setOptionValue("simplex_iteration_limit", _ITERATIONS)
        highs.setOptionValue("primal_feasibility_tolerance", 1e-5)  # wider than the search's own
        highs.setOptionValue("presolve", "off")
        nothing = np.empty(0, dtype=np.int32)
        highs.addCols(len(low), cost, low, high, 0, nothing, nothing, np.empty(0))
        highs.addRows(len(row_low), row_low, row_high, len(cells), starts, cells % len(low), values)
        status = "kIterationLimit"
        while status == "kIterationLimit" and not (halt is not None and halt[0]):
            highs.run()
            status = highs.getModelStatus().name
        self.infeasible = status == "kInfeasible"
        if status != "kOptimal":
            return None
        solution = highs.getSolution()
        return Solution(highs.getObjectiveValue(), np.array(solution.col_value), np.array(solution.row_dual))


def _append(blocks: list[Floats], *fields: ArrayLike) -> Ints:
    shape = np.broadcast(*fields).shape
    block = np.empty((len(fields), *shape))
    for index, values in enumerate(fields):
        block[index] = values
    first = sum(earlier.shape[1] for earlier in blocks)
    blocks.append(block.reshape(len(fields), -1))
    return np.arange(first, first + math.prod(shape)).reshape(shape)
