"""Builds a sparse linear or mixed-integer program, and hands it to HiGHS."""

import logging
import math
from array import array
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from planner.model.balance import Floats

log = logging.getLogger(__name__)

Terms = list[tuple[int, float]]  # a linear expression, as pairs of column and coefficient; + adds two
Ints = NDArray[np.int64]

_NEGLIGIBLE = 1e-11  # what is left of coefficients that cancel
_ITERATIONS_BETWEEN_POLLS = 500
_ROWS_BETWEEN_POLLS = 128
_LP_TOLERANCE = 1e-5  # wider than the DP's own, so that the LP never refuses what the DP allows
_ROW_WISE, _MINIMISE = 2, 1  # HiGHS's codes


def scaled(terms: Terms, factor: float) -> Terms:
    """Return an expression times a number."""
    return [(column, value * factor) for column, value in terms] if factor else []


def minus(left: Terms, right: Terms) -> Terms:
    """Return the difference of two expressions."""
    return left + [(column, -value) for column, value in right]


def total(expressions: Iterable[Terms]) -> Terms:
    """Return the sum of many expressions."""
    return [term for terms in expressions for term in terms]


def merged(terms: Terms) -> Terms:
    """Return the same expression with each column named once."""
    sums: dict[int, float] = {}
    for column, value in terms:
        sums[column] = sums.get(column, 0.0) + value
    return [(column, value) for column, value in sums.items() if abs(value) > _NEGLIGIBLE]


def evaluate(terms: Terms, values: Floats) -> float:
    """Return what an expression comes to, given the value of each column."""
    return float(sum(values[column] * value for column, value in terms))


class HighsError(Exception):
    """This error says that HiGHS has refused a program or failed on it, which proves nothing."""


class OutOfTimeError(Exception):
    """This error ends the building of a program for which no time is left."""


class LpSolution(NamedTuple):
    """An LpSolution holds an LP's optimum. Its cost is inf if none exists, and -inf if it is unsolved."""

    cost: float
    values: Floats = np.empty(0)
    duals: Floats = np.empty(0)


class Program:
    """A program holds columns and rows. They are added one by one, or in blocks of any shape."""

    def __init__(self, is_late: Callable[[], bool] = lambda: False) -> None:
        self.is_late = is_late  # is asked now and then as rows are added, and ends that with OutOfTimeError
        # Each table is flat, with a few numbers for each item.
        self._columns = array("d")  # low, high, cost, whether it is integer
        self._rows = array("d")  # low, high
        self._entries = array("d")  # row, column, coefficient

    @property
    def integer(self) -> NDArray[np.bool_]:
        """Tell for each column whether it takes whole values only."""
        return np.array(self._columns[3::4], bool)

    def within_bounds(self, values: Floats) -> Floats:
        """Return a solution's values within their columns' bounds, which HiGHS may pass by its tolerance."""
        return np.clip(values, self._columns[0::4], self._columns[1::4])

    def copy(self) -> "Program":
        """Return a program that can grow without changing this one."""
        twin = Program()
        twin._columns, twin._rows, twin._entries = self._columns[:], self._rows[:], self._entries[:]
        return twin

    def include(self, other: "Program") -> Callable[[Terms], Terms]:
        """Add another program's columns and rows, and return what turns its expressions into this one's."""
        first_row, first_column = len(self._rows) // 2, len(self._columns) // 4
        rows, columns, values = _fields(other._entries, 3)
        self._columns.extend(other._columns)
        self._rows.extend(other._rows)
        self.add(rows + first_row, columns + first_column, values)
        return lambda terms: [(column + first_column, value) for column, value in terms]

    @property
    def row_count(self) -> int:
        """Count the rows, which gives the number of the next."""
        return len(self._rows) // 2

    def column(self, low: float = 0.0, high: float = math.inf, *, integer: bool = False) -> Terms:
        """Add a column, and return it as an expression."""
        self._columns.extend((low, high, 0.0, integer))
        return [(len(self._columns) // 4 - 1, 1.0)]

    def binary(self) -> Terms:
        """Add a column that is 0 or 1."""
        return self.column(0, 1, integer=True)

    def row(self, terms: Terms, low: float = -math.inf, high: float = math.inf) -> None:
        """Keep an expression between two bounds."""
        if low > -math.inf or high < math.inf:
            row = len(self._rows) // 2
            if not row % _ROWS_BETWEEN_POLLS and self.is_late():
                raise OutOfTimeError
            self._rows.extend((low, high))
            for column, value in terms:
                self._entries.fromlist([row, column, value])

    def columns(self, low: ArrayLike, high: ArrayLike, cost: ArrayLike = 0.0) -> Ints:
        """Add a block of continuous columns, and return their numbers in the arguments' shape."""
        return _append(self._columns, low, high, cost, False)

    def rows(self, low: ArrayLike, high: ArrayLike) -> Ints:
        """Add a block of empty rows, and return their numbers in the arguments' shape."""
        return _append(self._rows, low, high)

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """Add to a block of coefficients. The three arguments are broadcast together."""
        _append(self._entries, rows, columns, values)

    def to_highs(
        self,
        objective: Iterable[tuple[int, float]] = (),
        fixed: Mapping[int, float] | None = None,
        relaxed: bool = False,
        **options: object,
    ) -> Any:
        """Return a HiGHS that holds the program, with some columns `fixed`, or integrality `relaxed`."""
        import highspy

        low, high, cost, integer = _fields(self._columns, 4)
        row_low, row_high = _fields(self._rows, 2)
        rows, columns, values = _fields(self._entries, 3)
        for column, value in objective:
            cost[column] += value
        if fixed:
            low[list(fixed)] = high[list(fixed)] = list(fixed.values())
        # HiGHS wants the matrix row by row, with each cell named once.
        cells, cell_of_entry = np.unique((rows * len(low) + columns).astype(np.int64), return_inverse=True)
        row_starts = np.searchsorted(cells, np.arange(len(row_low) + 1) * len(low))
        matrix = row_starts, cells % len(low), np.bincount(cell_of_entry, values, len(cells))
        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, setting in {"output_flag": False, "threads": 1, **options}.items():
            _check(highs.setOptionValue(name, setting), f"take the option {name}")
        header = len(low), len(row_low), len(cells), _ROW_WISE, _MINIMISE, 0.0
        model = *header, cost, low, high, row_low, row_high, *matrix, integer * (not relaxed)
        _check(highs.passModel(*model), "take a program")
        return highs

    def solve_lp(self, halt: NDArray[np.bool_] | None = None) -> LpSolution:
        """Minimise the columns' costs by the simplex, on this thread. It ends early if `halt[0]` is set."""
        status = "kIterationLimit"
        try:
            highs = self.to_highs(presolve="off", primal_feasibility_tolerance=_LP_TOLERANCE)
            if halt is not None:
                highs.setOptionValue("simplex_iteration_limit", _ITERATIONS_BETWEEN_POLLS)
            while status == "kIterationLimit" and not (halt is not None and halt[0]):
                status = run_highs(highs)
        except HighsError as error:
            log.warning("%s", error)
        if status != "kOptimal":
            return LpSolution(math.inf if status == "kInfeasible" else -math.inf)
        found = highs.getSolution()
        return LpSolution(highs.getObjectiveValue(), np.array(found.col_value), np.array(found.row_dual))


def run_highs(highs: Any) -> str:
    """Run HiGHS and name the model's status, or raise HighsError.

    HiGHS ties each thread to the `threads` option of its first run there, and refuses any other. The thread
    may be that of a program which uses HiGHS too, so it is left as it was found.
    """
    tied_to = highs.getThreadSchedulerNumThreads()  # 0 if it is free
    if tied_to > 1:
        with ThreadPoolExecutor(1, "simplex") as other_thread:
            return other_thread.submit(run_highs, highs).result()
    try:
        returned, status = highs.run(), str(highs.getModelStatus().name)
    finally:
        if not tied_to:
            highs.resetThreadScheduler(False)
    _check(returned, f"solve a program ({status})")
    return status


def _check(returned: Any, action: str) -> None:
    if returned.name == "kError":
        raise HighsError(f"HiGHS failed to {action}, so the search goes on without it")


def _append(table: "array[float]", *fields: ArrayLike) -> Ints:
    """Add an item for each element of the broadcast fields, and return the items' numbers."""
    shape, first = np.broadcast(*fields).shape, len(table) // len(fields)
    block = np.empty((*shape, len(fields)))
    for index, values in enumerate(fields):
        block[..., index] = values
    table.frombytes(block.tobytes())
    return np.arange(first, first + math.prod(shape)).reshape(shape)


def _fields(table: "array[float]", width: int) -> Floats:
    """Return a copy of a flat table, with a row for each field."""
    return np.array(table).reshape(-1, width).T.copy()
