"""Turns rows into a series: sound values become intervals, and the others flaws that say what is wrong."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from planner.ingest.names import quoted
from planner.ingest.series.intervals import NO_INTERVALS, Intervals
from planner.ingest.series.series import Flaw
from planner.ingest.table.table import NUMBER, Table
from planner.ingest.table.unit_columns import Scales
from planner.ingest.time.timeline import Timeline
from planner.ingest.time.zones import DAY, HOUR, Mask, Seconds
from planner.ingest.vocabulary import QUALITY

_LARGEST = 1e9
_MANY_FLAWS = 1000


@dataclass(frozen=True)
class Assembly:
    """An Assembly sorts the entries of one column on one timeline into sound intervals and flaws."""

    table: Table
    column: int
    time_columns: tuple[int, ...]
    timeline: Timeline
    numbers: NDArray[np.float64]  # as written, for each entry of the timeline
    scales: Scales
    may_be_negative: bool

    def build(self, unstamped: Seconds) -> tuple[Intervals, tuple[Flaw, ...]]:
        """Return the sound intervals and the flaws. `unstamped` are the rows without a usable stamp."""
        filled = ~np.isnan(self.numbers)
        in_range = abs(self._values) < _LARGEST
        unsound = filled & (self._overlong | self._unordered | self._graded_bad | ~in_range)
        if not self.may_be_negative:
            unsound |= self._values < 0
        flaws = self._flaws(np.flatnonzero(unsound), self.timeline.ends[unsound], self._cause)
        rows, conflicts = self._disjoint(np.flatnonzero(filled & ~unsound))
        return rows, (*flaws, *conflicts, *self._stamp_flaws(unstamped, rows))

    @cached_property
    def _values(self) -> NDArray[np.float64]:
        """Return each entry's value in m3/h or in currency per kWh."""
        kinds, line = self.scales.kinds, self.timeline
        factors = np.array([kind.factor for kind in kinds])[self.scales.of_row]
        per_interval = np.array([kind.per_interval for kind in kinds])[self.scales.of_row]
        hours = (line.ends - line.starts) / HOUR
        if per_interval.any():  # both parts of a row that wraps past midnight share its volume
            factors = np.where(per_interval, factors / np.bincount(line.rows, hours)[line.rows], factors)
        numbers = self.numbers.clip(-1e100, 1e100)
        # Dividing keeps 82.23 EUR/MWh at the nearest float to 0.08223.
        divisors = np.round(1 / factors)
        exact = (factors < 1) & (abs(divisors * factors - 1) < 1e-12)
        return np.asarray(np.where(exact, numbers / np.where(exact, divisors, 1), numbers * factors))

    @cached_property
    def _overlong(self) -> Mask:
        return np.isin(self.table.lines[self.timeline.rows], list(self.table.overlong))

    @cached_property
    def _graded_bad(self) -> Mask:
        """Mark the values that a historian calls bad. Their grade follows them, or is the only one."""
        grades = self.table.titled(QUALITY | {"status"})
        own = [column for column in grades if len(grades) == 1 or column == self.column + 1]
        if not own:
            return np.zeros(len(self.numbers), np.bool_)
        return np.array([cell[:3].lower() == "bad" for cell in self.table.cells(own[0])])[self.timeline.rows]

    @cached_property
    def _unordered(self) -> Mask:
        """Mark the rows of a repeated hour whose order is unknown, if their values differ."""
        doubtful = self.timeline.unordered
        return doubtful & (len(np.unique(self.numbers[doubtful])) > 1)

    @cached_property
    def _cells(self) -> list[str]:
        return self.table.cells(self.column)

    def _cause(self, entry: int) -> str:
        """Return why an entry is unsound."""
        cell = quoted(self._cells[self.timeline.rows[entry]])
        if self._overlong[entry]:
            return "the row has more cells than the table has columns; is a decimal comma unquoted?"
        if self._unordered[entry]:
            return "the clock repeats this hour, and the rows are in no order; sort them or give UTC offsets"
        if self._graded_bad[entry]:
            return f"{cell} is marked as of bad quality"
        if np.isinf(self.numbers[entry]):
            return f"{cell} in column {self.table.name(self.column)} is not a finite number"
        if problem := self.scales.kinds[int(self.scales.of_row[entry])].problem:
            return problem
        return f"{cell} is {'too large' if abs(self._values[entry]) >= _LARGEST else 'a negative demand'}"

    def _flaws(self, entries: Seconds, ends: Seconds, cause: Callable[[int], str]) -> list[Flaw]:
        """Return a flaw for each entry. Of very many, touching ones share one a day, to save time."""
        if not len(entries):
            return []
        order = np.argsort(self.timeline.starts[entries], kind="stable")
        entries, starts, ends = entries[order], self.timeline.starts[entries[order]], ends[order]
        apart = (starts[1:] > ends[:-1]) | (np.diff(starts // DAY) != 0) | (len(entries) < _MANY_FLAWS)
        firsts = np.flatnonzero(np.append(True, apart))
        spans = np.column_stack([entries[firsts], starts[firsts], np.maximum.reduceat(ends, firsts)]).tolist()
        rows = self.timeline.rows
        return [Flaw(start, end, f"{self.table.place(rows[n])}: {cause(n)}") for n, start, end in spans]

    def _disjoint(self, entries: Seconds) -> tuple[Intervals, list[Flaw]]:
        """Return the entries as intervals. Rows that overlap are one if they agree, or else a flaw."""
        if not len(entries):
            return NO_INTERVALS, []
        entries = entries[np.argsort(self.timeline.starts[entries], kind="stable")]
        starts, values = self.timeline.starts[entries], self._values[entries]
        reach = np.maximum.accumulate(self.timeline.ends[entries])
        firsts = np.flatnonzero(np.append(True, starts[1:] >= reach[:-1]))
        ends = np.maximum.reduceat(reach, firsts)
        agreed = np.minimum.reduceat(values, firsts) == np.maximum.reduceat(values, firsts)
        place = np.zeros(len(self.numbers), np.int64)
        place[entries] = np.arange(len(entries))

        def cause(entry: int) -> str:
            rival = next(n for n in range(place[entry], len(entries)) if values[n] != values[place[entry]])
            return self._conflict(*self.timeline.rows[[entry, entries[rival]]].tolist())

        flaws = self._flaws(entries[firsts[~agreed]], ends[~agreed], cause)
        return Intervals.of(starts[firsts][agreed], ends[agreed], values[firsts][agreed]), flaws

    @cached_property
    def _labels(self) -> dict[str, list[str]]:
        """Return the cells of the columns that could tell two rows of one interval apart, by header."""
        table = self.table
        variety = {
            n: len(set(table.sample(n)))
            for n in table.columns[:30]
            if n not in (self.column, *self.time_columns)
        }
        others = [n for n in variety if table.kind(n) != NUMBER or variety[n] < 10]
        return {table.headers[n]: table.cells(n) for n in sorted(others, key=variety.__getitem__)}

    def _conflict(self, row: int, rival: int) -> str:
        """Return the message for two rows of one interval, with a `where` that would choose."""
        said = (
            f"two values for one interval: {quoted(self._cells[row])} here and "
            f"{quoted(self._cells[rival])} in {self.table.line_word or 'line'} {self.table.lines[rival]}"
        )
        for header, cells in self._labels.items():
            if cells[row] != cells[rival]:
                choices = (f"where: {{{quoted(header)}: {quoted(cells[n])}}}" for n in (row, rival))
                return f"{said}; choose with {' or '.join(choices)}"
        return f"{said}; remove one, or add a column that tells them apart and choose with where"

    def _stamp_flaws(self, unstamped: Seconds, sound: Intervals) -> list[Flaw]:
        """Return a flaw for each row without a stamp that lies in a gap between its neighbours."""
        line = self.timeline
        if not len(unstamped) or not len(line.rows):
            return []
        order = np.argsort(line.rows, kind="stable")
        following, firsts = np.unique(np.searchsorted(line.rows[order], unstamped), return_index=True)
        cells = [self.table.cells(column) for column in self.time_columns]
        flaws = []
        for after, row in zip(following.tolist(), unstamped[firsts].tolist(), strict=True):
            pair = order[max(after - 1, 0) : after + 1]
            start, end = int(line.ends[pair].min()), int(line.starts[pair].max())
            stamp = " ".join(column[row] for column in cells)
            if len(pair) == 1 and stamp[:1].isdigit():  # the first or last row, and not a footer
                length = int(line.ends[pair[0]] - line.starts[pair[0]])
                start, end = (end - length, end) if after == 0 else (start, start + length)
            if start < end <= start + 7 * DAY and sound.gaps(start, end):
                flaws.append(Flaw(start, end, f"{self.table.place(row)}: {quoted(stamp)} is not a time"))
        return flaws
