"""Reads readings from a table, such as a logger's file."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from planner.ingest.readings.columns import ColumnOwners
from planner.ingest.readings.labels import vocabulary_of
from planner.ingest.readings.reading import MOST_COMPLAINTS, Reading, Readings, interpret, worth_taking
from planner.ingest.sources import ReadingSource
from planner.ingest.table.quality_columns import grading_of
from planner.ingest.table.table import Table
from planner.ingest.table.time_columns import TimeFinder
from planner.ingest.table.unit_columns import unit_columns
from planner.ingest.table.value_columns import Pick
from planner.ingest.time.stamps import NONE
from planner.ingest.time.timeline import instants_of
from planner.ingest.time.zones import Seconds, moment_of, spell, to_utc, zone_named
from planner.model.errors import collect_faults


class _Track(NamedTuple):
    """A _Track holds one element's filled rows and their times, oldest first."""

    pick: Pick
    rows: Seconds
    moments: Seconds | None


class ReadingTable:
    """A ReadingTable knows each element's rows in a table, and turns only those asked for into readings.

    In an excerpt of a log, only the `own` lines give readings. The others show how the log is to be read.
    """

    def __init__(
        self,
        table: Table,
        source: ReadingSource,
        names: Sequence[str],
        timezone: str,
        *,
        own: range | None = None,
        named_by_topic: bool = False,
    ) -> None:
        times, free = TimeFinder(table, source, timezone, names=names).find()
        if times and not times.has_date:
            raise table.error("a reading's stamp needs a date, or its age is unknown", 0)
        picks = ColumnOwners(table, source, times, free, named_by_topic).picks(names)
        self._table, self._source, self._names, self._times = table, source, names, times
        self._zone = zone_named(times.timezone if times else timezone)
        self._own = (table.lines >= own.start) & (table.lines < own.stop) if own else table.lines >= 0
        self._taken = {pick.column for pick in picks.values()} | set(times.columns if times else ())
        self._tracks = {name: self._track(pick) for name, pick in picks.items()}

    def describe(self) -> Iterator[str]:
        """Yield the lines of `check` that say how the table was read."""
        yield f"{self._table.origin}: {self._table.form}, {self._own.sum():,} rows"
        for name, (pick, rows, moments) in self._tracks.items():
            span = " without stamps, so as old as the file" if moments is None else ""
            if moments is not None and len(moments):
                span = f" from {spell(moments[0], self._zone)} to {spell(moments[-1], self._zone)}"
            yield f"{name}: {pick.describe(self._table)}, {len(rows):,} readings{span}"

    def between(self, after: Mapping[str, datetime], until: datetime | None) -> Readings:
        """Return each element's last two days up to `until`, but only what is later than its `after`."""
        readings, refused = list[Reading](), list[str]()
        for name, track in self._tracks.items():
            if window := _window(track, after.get(name), until):
                readings += self._readings(name, window, refused)
        readings.sort(key=lambda reading: reading.time.timestamp() if reading.time else 0)
        return Readings(tuple(readings), tuple(refused[-MOST_COMPLAINTS:]))

    def last_lines(self, until: datetime | None) -> dict[str, int]:
        """Return the line of each element's last row up to `until`, if it has one."""
        ends = ((name, track.rows[: _end(track, until)]) for name, track in self._tracks.items())
        return {name: int(self._table.lines[rows[-1]]) for name, rows in ends if len(rows)}

    def goes_beyond(self, until: datetime | None) -> bool:
        """Tell whether some rows are later than `until`."""
        return any(_end(track, until) < len(track.rows) for track in self._tracks.values())

    def has_repeated_hour(self) -> bool:
        """Tell whether some rows are in the hour that a clock change repeats, which their order decides."""
        if self._times is None:
            return False
        stamps = self._times.starts
        first, second = to_utc(self._zone, stamps.wall[self._own & stamps.dated & (stamps.offset == NONE)])
        return bool((first < second).any())

    def filled_cell(self, name: str) -> re.Pattern[str] | None:
        """Return a pattern that finds the lines with an element's column filled; None if tags mark them."""
        if any(track.pick.tag for track in self._tracks.values()):
            return None
        if name not in self._tracks:
            return re.compile("(?!)")
        mark, column = re.escape(self._table.separator), self._tracks[name].pick.column
        if self._table.separator == " ":
            return re.compile("")
        # Quotes may hide a separator, so any text with one is worth a closer look.
        return re.compile(rf'\A[^"]*+"|\n(?:[^{mark}\n]*+{mark}){{{column}}} *+[^{mark}\s]')

    def _readings(
        self, name: str, window: Sequence[tuple[int, datetime | None]], refused: list[str]
    ) -> Iterator[Reading]:
        """Yield an element's readings in some rows, and add to `refused` why the others give none."""
        table, source, pick = self._table, self._source, self._tracks[name].pick
        measured, cells = vocabulary_of(source).has_units, table.cells(pick.column)
        grading = grading_of(table, source, pick.column, source.tag(name), self._taken, measured=measured)
        objections = grading.objections([row for row, _ in window])
        units = next(map(table.cells, unit_columns(table)), None) if measured else None
        numbers = table.numbers(pick.column, source.decimal) if measured else None
        for row, moment in window:
            plain = numbers and np.isfinite(numbers.values[row]) and row not in numbers.units
            raw = float(numbers.values[row]) if numbers and plain else cells[row]
            labels = (f" ({units[row]})",) if units and units[row] else (table.headers[pick.column], pick.tag)
            with collect_faults(refused):
                if table.lines[row] in table.overlong:
                    raise table.error("the row has more cells than the table has columns", row)
                if row in objections:
                    raise table.error(objections[row].cause, row)
                value, unit = interpret(raw, labels, source, name, table.place(row))
                yield Reading(name, value, moment, unit, table.place(row))

    def _track(self, pick: Pick) -> _Track:
        """Return an element's filled rows in order of time. Without stamps, only the last one counts."""
        table, times = self._table, self._times
        filled = np.array([bool(cell) for cell in table.cells(pick.column)]) & self._own
        if table.open_end == "cut" and len(pick.rows) > 1:  # a logger is still writing that row
            filled[-1] = False
        if times is None:
            return _Track(pick, pick.rows[filled[pick.rows]][-1:], None)
        rows = pick.rows[times.starts.dated[pick.rows]]
        moments = instants_of(times.starts.take(rows), self._zone).utc[filled[rows]]
        order = np.argsort(moments, kind="stable")
        return _Track(pick, rows[filled[rows]][order], moments[order])


def times_by_line(
    table: Table, source: ReadingSource, names: Sequence[str], timezone: str
) -> dict[int, float]:
    """Return the time of each line that has one, in seconds since 1970."""
    times, _ = TimeFinder(table, source, timezone, names=names).find()
    if times is None:
        return {}
    rows = np.flatnonzero(times.starts.dated)
    moments = instants_of(times.starts.take(rows), zone_named(times.timezone)).utc
    return dict(zip(table.lines[rows].tolist(), moments.tolist(), strict=True))


def _end(track: _Track, until: datetime | None) -> int:
    """Return how many of a track's rows are not later than `until`."""
    if track.moments is None or until is None:
        return len(track.rows)
    return int(np.searchsorted(track.moments, until.timestamp(), "right"))


def _window(
    track: _Track, after: datetime | None, until: datetime | None
) -> list[tuple[int, datetime | None]]:
    """Return the rows and times of a track that are later than `after`, in its last two days to `until`."""
    _, rows, moments = track
    if moments is None:
        return [(row, None) for row in rows.tolist()]
    places = worth_taking(moments[: _end(track, until)], after.timestamp() if after else 0)
    return [(int(rows[n]), moment_of(moments[n])) for n in places]
