"""Reads readings from a table, such as a logger's file."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from planner.ingest.names import find
from planner.ingest.readings.fields import vocabulary_of
from planner.ingest.readings.reading import MOST_COMPLAINTS, Reading, Readings, check_quality, interpret
from planner.ingest.sources import ReadingSource
from planner.ingest.table.reader import read_table
from planner.ingest.table.table import Table
from planner.ingest.table.time_columns import TimeFinder
from planner.ingest.table.unit_columns import unit_columns
from planner.ingest.table.value_columns import Pick, ValueFinder
from planner.ingest.time.stamps import Times
from planner.ingest.time.timeline import instants_of
from planner.ingest.time.zones import DAY, Seconds, moment_of, spell, zone_named
from planner.ingest.vocabulary import QUALITY
from planner.model.errors import collect_faults

_LOOK_BACK = 2 * DAY  # enough to see a freeze, and to find a believable level before a dropout


class _Track(NamedTuple):
    """A _Track holds one element's filled rows and their times, oldest first."""

    pick: Pick
    rows: Seconds
    moments: Seconds | None


class ReadingTable:
    """A ReadingTable knows each element's rows in a table, and turns only those asked for into readings."""

    def __init__(
        self, data: bytes, origin: str, source: ReadingSource, names: Sequence[str], timezone: str
    ) -> None:
        table = read_table(data, origin, source)
        times, free = TimeFinder(table, source, timezone, names=names).find()
        if times and not times.has_date:
            raise table.error("a reading's stamp needs a date, or its age is unknown", 0)
        finder = ValueFinder(table, source, free, vocabulary_of(source).foreign)
        if not (picks := finder.elements(names)):
            raise finder.absence(names)
        self._table, self._source = table, source
        self._zone = zone_named(times.timezone if times else timezone)
        self._tracks = {name: _track(table, pick, times) for name, pick in picks.items()}

    def describe(self) -> Iterator[str]:
        """Yield the lines of `check` that say how the table was read."""
        yield self._table.describe()
        for name, (pick, rows, moments) in self._tracks.items():
            span = "without stamps, so as old as the file"
            if moments is not None and len(moments):
                span = f"from {spell(moments[0], self._zone)} to {spell(moments[-1], self._zone)}"
            yield f"{name}: {pick.describe(self._table)}, {len(rows):,} readings {span}"

    def between(self, after: dict[str, datetime], until: datetime | None) -> Readings:
        """Return each element's last two days up to `until`, but only what is later than its `after`."""
        table, source = self._table, self._source
        readings, refused = [], list[str]()
        for name, track in self._tracks.items():
            if not (window := _window(track, after.get(name), until)):
                continue
            column = track.pick.column
            cells, qualities = table.cells(column), self._qualities(name)
            units = next(map(table.cells, unit_columns(table)), None)
            numbers = table.numbers(column, source.decimal) if vocabulary_of(source).has_units else None
            for row, moment in window:
                plain = numbers and np.isfinite(numbers.values[row]) and row not in numbers.units
                raw = float(numbers.values[row]) if numbers and plain else cells[row]
                header = f"{track.pick.tag} {table.headers[column]}".strip()
                label = f" ({units[row]})" if units and units[row] else header
                with collect_faults(refused):
                    if table.lines[row] in table.overlong:
                        raise table.error("the row has more cells than the table has columns", row)
                    if qualities:
                        check_quality(qualities[row], source, table.place(row), typed=False)
                    value, unit = interpret(raw, label, source, table.place(row))
                    readings.append(Reading(name, value, moment, unit, table.place(row)))
        readings.sort(key=lambda reading: reading.time.timestamp() if reading.time else 0)
        return Readings(tuple(readings), tuple(refused[-MOST_COMPLAINTS:]))

    def _qualities(self, name: str) -> list[str]:
        """Return the cells of the column that grades an element's values, if there is one."""
        table, path = self._table, self._source.quality_path
        taken = {track.pick.column for track in self._tracks.values()}
        columns = [
            n for n in (find(path, table.headers) if path else table.titled(QUALITY)) if n not in taken
        ]
        if len(columns) > 1:
            columns = [n for n in columns if find(self._source.tag(name), [table.headers[n]])]
        if path and not columns:
            columns = [table.column(path, "quality_path")]
        return table.cells(columns[0]) if columns else []


def _track(table: Table, pick: Pick, times: Times | None) -> _Track:
    """Return an element's filled rows in order of time. Without stamps, only the last one counts."""
    filled = np.array([bool(cell) for cell in table.cells(pick.column)])
    if times is None:
        return _Track(pick, pick.rows[filled[pick.rows]][-1:], None)
    if table.open_end == "cut" and len(pick.rows) > 1:  # a logger is still writing that row
        filled[-1] = False
    rows = pick.rows[times.starts.dated[pick.rows]]
    moments = instants_of(times.starts.take(rows), zone_named(times.timezone)).utc[filled[rows]]
    order = np.argsort(moments, kind="stable")
    return _Track(pick, rows[filled[rows]][order], moments[order])


def _window(
    track: _Track, after: datetime | None, until: datetime | None
) -> list[tuple[int, datetime | None]]:
    """Return the rows and times of a track that are later than `after`, in its last two days to `until`."""
    _, rows, moments = track
    if moments is None:
        return [(row, None) for row in rows.tolist()]
    end = int(np.searchsorted(moments, until.timestamp(), "right")) if until else len(moments)
    if end == 0:
        return []
    since = max(moments[end - 1] - _LOOK_BACK, after.timestamp() if after else 0)
    places = range(np.searchsorted(moments, since, "right"), end)
    return [(int(rows[n]), moment_of(moments[n])) for n in places]
