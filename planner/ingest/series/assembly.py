"""Turns rows into a series: sound values become intervals, and the others flaws that say what is wrong."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from planner.ingest.names import quoted
from planner.ingest.series.conflicts import Conflicts
from planner.ingest.series.intervals import NO_INTERVALS, Intervals
from planner.ingest.series.quantities import Entries, Quantity
from planner.ingest.series.series import Flaw, Remark, Series
from planner.ingest.series.spikes import Spikes
from planner.ingest.table.table import Table
from planner.ingest.table.unit_columns import Scales
from planner.ingest.time.timeline import Timeline
from planner.ingest.time.zones import DAY, HOUR, Mask, Seconds

_LARGEST = 1e9
_MANY_FLAWS = 1000


@dataclass(frozen=True)
class Assembly:
    """An Assembly sorts the entries of one column on one timeline into sound intervals and flaws."""

    table: Table
    column: int
    time_columns: tuple[int, ...]
    timeline: Timeline
    dated: bool
    numbers: NDArray[np.float64]  # as written, for each entry of the timeline
    scales: Scales
    bad_qualities: Mapping[int, str]  # the cause, by row
    quantity: Quantity
    name: str  # of the series

    def build(self, unstamped: Seconds) -> Series:
        """Return the sound intervals, with flaws and remarks. `unstamped` are the rows without a stamp."""
        self._refuse_column()
        spikes, ends = self._spikes, self.timeline.ends
        used = self._possible & ~spikes.sentinel & ~spikes.impossible
        unsound, doubtful = ~np.isnan(self.numbers) & ~used, used & spikes.doubtful
        flaws = self._flaws(np.flatnonzero(unsound), ends[unsound], self._cause)
        rows, conflicts = self._disjoint(np.flatnonzero(used))
        doubts = self._flaws(np.flatnonzero(doubtful), ends[doubtful], self._doubt)
        remarks = tuple(Remark(start, end, "spike", said) for start, end, said in doubts)
        return Series(rows, None, (*flaws, *conflicts, *self._stamp_flaws(unstamped, rows)), remarks)

    def _refuse_column(self) -> None:
        """Refuse a column that as a whole is not the wanted quantity, such as a meter's running total."""
        entries = self._entries(self._in_order(self._readable), self._converted)
        if len(entries.values) and (cause := self.quantity.refusal(entries)):
            raise self.table.error(f"column {self.table.name(self.column)} {cause}")

    def _entries(self, chosen: Seconds, values: NDArray[np.float64]) -> Entries:
        """Return some entries as their quantity judges them."""
        hours = float((self.timeline.ends - self.timeline.starts)[chosen].sum()) / HOUR
        header = self.table.headers[self.column]
        return Entries(
            self.name, header, self.scales, self.numbers[chosen], values[chosen], hours, self.dated
        )

    def _in_order(self, marked: Mask) -> Seconds:
        """Return the marked entries in order of time."""
        entries = np.flatnonzero(marked)
        return entries[np.argsort(self.timeline.starts[entries], kind="stable")]

    @cached_property
    def _readable(self) -> Mask:
        """Mark the entries that are sound in themselves, whatever their sign."""
        faulty = self._overlong | self._unordered | self._graded_bad
        return np.asarray((abs(self._converted) < _LARGEST) & ~faulty)

    @cached_property
    def _possible(self) -> Mask:
        """Mark the readable entries whose sign the quantity allows."""
        return self._readable & (self._values >= 0) if self.quantity.negative else self._readable

    @cached_property
    def _spikes(self) -> Spikes:
        """Mark the entries that stand out among the possible ones."""
        marks = np.zeros((len(Spikes._fields), len(self.numbers)), np.bool_)
        if len(entries := self._in_order(self._possible)):
            marks[:, entries] = self.quantity.spikes(self._entries(entries, self._values))
        return Spikes(*marks)

    @cached_property
    def _values(self) -> NDArray[np.float64]:
        """Return each entry's value as it is used."""
        values, readable = self._converted.copy(), self._readable
        values[readable] = self.quantity.settled(self.numbers[readable], values[readable])
        return values

    @cached_property
    def _converted(self) -> NDArray[np.float64]:
        """Return each entry's number in m3/h, kW or currency per kWh."""
        kinds, line = self.scales.kinds, self.timeline
        factors = np.array([kind.factor for kind in kinds])[self.scales.of_row]
        per_interval = np.array([kind.per_interval for kind in kinds])[self.scales.of_row]
        hours = (line.ends - line.starts) / HOUR
        if per_interval.any():  # both parts of a row that wraps past midnight share its amount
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
        return np.isin(self.timeline.rows, list(self.bad_qualities))

    @cached_property
    def _unordered(self) -> Mask:
        """Mark the rows of a repeated hour whose order is unknown, if their values differ."""
        doubtful = self.timeline.unordered
        return doubtful & (len(np.unique(self.numbers[doubtful])) > 1)

    @cached_property
    def _lines(self) -> list[str]:
        return self.table.texts[self.column].split("\n")

    def _cell(self, entry: int) -> str:
        """Return an entry's cell, quoted for a message."""
        return quoted(self._lines[self.timeline.rows[entry]].strip())

    def _cause(self, entry: int) -> str:
        """Return why an entry is unsound."""
        cell = self._cell(entry)
        if self._overlong[entry]:
            return "the row has more cells than the table has columns; is a decimal comma unquoted?"
        if self._unordered[entry]:
            return "the clock repeats this hour, and the rows are in no order; sort them or give UTC offsets"
        if self._graded_bad[entry]:
            return f"{cell} is not used: {self.bad_qualities[int(self.timeline.rows[entry])]}"
        if np.isinf(self.numbers[entry]):
            return f"{cell} in column {self.table.name(self.column)} is not a finite number"
        if problem := self.scales.kinds[int(self.scales.of_row[entry])].problem:
            return problem
        if self._spikes.sentinel[entry]:
            return f"{cell} looks like a code for a missing value; if it is true, change its last digit"
        if self._spikes.impossible[entry]:
            return f"{cell} {self.quantity.impossibility(self.name, self._values[entry])}"
        return f"{cell} is {'too large' if abs(self._values[entry]) >= _LARGEST else self.quantity.negative}"

    def _doubt(self, entry: int) -> str:
        return f"{self._cell(entry)} stands out, but is used as it is"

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
        if agreed.all():
            return Intervals.of(starts[firsts], ends, values[firsts]), []
        place = np.zeros(len(self.numbers), np.int64)
        place[entries] = np.arange(len(entries))
        conflicts = Conflicts(self.table, self.column, self.time_columns, self.timeline.rows[entries], starts)

        def cause(entry: int) -> str:
            rival = next(n for n in range(place[entry], len(entries)) if values[n] != values[place[entry]])
            return conflicts.message(*self.timeline.rows[[entry, entries[rival]]].tolist())

        flaws = self._flaws(entries[firsts[~agreed]], ends[~agreed], cause)
        return Intervals.of(starts[firsts][agreed], ends[agreed], values[firsts][agreed]), flaws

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
