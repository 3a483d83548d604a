"""Readings from a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

import numpy as np

from planner.ingest import vocabulary as words
from planner.ingest.readings.fields import vocabulary_of
from planner.ingest.readings.reading import Reading, Readings, check_quality, interpret
from planner.ingest.sources import ReadingSource
from planner.ingest.table.reader import read_table
from planner.ingest.table.table import Table
from planner.ingest.table.time_columns import TimeFinder
from planner.ingest.table.unit_columns import unit_columns
from planner.ingest.table.value_columns import Pick, ValueFinder
from planner.ingest.time.instants import instants_of
from planner.ingest.time.stamps import Times
from planner.ingest.time.zones import DAY, Seconds, spell, zone_named
from planner.ingest.vocabulary import find, quoted, words_of
from planner.model.errors import InputError

_LOOK_BACK = 2 * DAY  # enough to see a freeze, and to find a believable level before a dropout
_MOST_COMPLAINTS = 10


@dataclass(frozen=True, slots=True)
class _Track:
    """One element's filled rows, oldest first."""

    name: str
    pick: Pick
    rows: Seconds
    moments: Seconds | None


@dataclass(frozen=True, slots=True)
class ReadingTable:
    table: Table
    source: ReadingSource
    timezone: str
    tracks: tuple[_Track, ...]

    @classmethod
    def of(cls, data: bytes, origin: str, source: ReadingSource, names: Sequence[str], timezone: str) -> Self:
        table = read_table(data, origin, source)
        times, taken = TimeFinder(table, source, timezone, names=tuple(names)).find()
        if times and not times.has_date:
            raise InputError(f"{table.place(0)}: a reading's stamp needs a date, or its age is unknown")
        finder = ValueFinder(table, source, taken, vocabulary_of(source).foreign)
        if not (picks := finder.elements(names, alone=True)):
            raise InputError(finder.absence(names))
        tracks = tuple(_track(table, name, pick, times) for name, pick in picks.items())
        return cls(table, source, times.timezone if times else timezone, tracks)

    @property
    def description(self) -> tuple[str, ...]:
        lines = [f"{self.table.origin}: {self.table.form}, {len(self.table):,} rows"]
        for track in self.tracks:
            span, zone = "without stamps, so as old as the file", zone_named(self.timezone)
            if track.moments is not None and len(track.moments):
                span = f"from {spell(track.moments[0], zone)} to {spell(track.moments[-1], zone)}"
            tag = f", rows of {quoted(track.pick.tag)}" if track.pick.tag else ""
            header = quoted(self.table.headers[track.pick.column])
            lines.append(f"{track.name}: column {header}{tag}, {len(track.rows):,} readings {span}")
        return tuple(lines)

    def between(self, after: dict[str, datetime] | None, until: datetime | None) -> Readings:
        """Each element's last two days up to `until`, but only what is later than its time in `after`."""
        readings, refused = [], []
        for track in self.tracks:
            for result in self._results(track, _window(track, (after or {}).get(track.name), until)):
                if isinstance(result, Reading):
                    readings.append(result)
                else:
                    refused.append(result)
        readings.sort(key=lambda reading: reading.time.timestamp() if reading.time else 0)
        return Readings(tuple(readings), tuple(refused[-_MOST_COMPLAINTS:]))

    def _results(self, track: _Track, places: range) -> Iterator[Reading | str]:
        if not places:
            return
        table, column = self.table, track.pick.column
        cells, qualities = table.cells(column), self._qualities(track)
        units = [table.cells(unit) for unit in unit_columns(table)[:1]]
        numbers = table.numbers(column, self.source.decimal) if vocabulary_of(self.source).has_units else None
        for place in places:
            row = int(track.rows[place])
            raw: object = cells[row]
            if numbers and np.isfinite(numbers.values[row]) and row not in numbers.units:
                raw = float(numbers.values[row])
            unit = f" ({units[0][row]})" if units and units[0][row] else ""
            try:
                if table.lines[row] in table.overlong:
                    raise InputError(f"{table.place(row)}: the row has more cells than the table has columns")
                if qualities:
                    check_quality(qualities[row], self.source, table.place(row), typed=False)
                label = unit or f"{track.pick.tag} {table.headers[column]}".strip()
                value, level_unit = interpret(raw, label, self.source, table.place(row))
            except InputError as error:
                yield str(error)
                continue
            moment = None if track.moments is None else datetime.fromtimestamp(int(track.moments[place]), UTC)
            yield Reading(track.name, value, moment, level_unit, table.place(row))

    def _qualities(self, track: _Track) -> list[str]:
        headers, path = self.table.headers, self.source.quality_path
        columns = (
            find(path, headers)
            if path
            else [n for n, header in enumerate(headers) if words_of(header) & words.QUALITY]
        )
        columns = [column for column in columns if column not in {other.pick.column for other in self.tracks}]
        if len(columns) > 1:
            tag = self.source.columns.get(track.name, track.name)
            columns = [column for column in columns if find(tag, [headers[column]])]
        if path and not columns:
            columns = [self.table.column(path, "quality_path")]
        return self.table.cells(columns[0]) if columns else []


def _track(table: Table, name: str, pick: Pick, times: Times | None) -> _Track:
    rows = np.arange(len(table)) if pick.rows is None else pick.rows
    filled = np.array([bool(cell) for cell in table.cells(pick.column)])
    if table.open_end == "cut" and times and len(rows) > 1:  # a logger is still writing that row
        filled[-1] = False
    if times is None:
        return _Track(name, pick, rows[filled[rows]][-1:], None)
    rows = rows[times.starts.dated[rows]]
    moments = instants_of(times.starts.take(rows), zone_named(times.timezone)).utc[filled[rows]]
    order = np.argsort(moments, kind="stable")
    return _Track(name, pick, rows[filled[rows]][order], moments[order])


def _window(track: _Track, after: datetime | None, until: datetime | None) -> range:
    if track.moments is None:
        return range(len(track.rows))
    end = int(np.searchsorted(track.moments, until.timestamp(), "right")) if until else len(track.moments)
    if end == 0:
        return range(0)
    since = max(track.moments[end - 1] - _LOOK_BACK, after.timestamp() if after else 0)
    return range(int(np.searchsorted(track.moments, since, "right")), end)
