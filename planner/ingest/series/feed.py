"""Demand and prices from bytes: the entry point for files and MQTT payloads alike."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from planner.ingest import limits
from planner.ingest.series.assembly import Assembly
from planner.ingest.series.intervals import NO_INTERVALS, Intervals
from planner.ingest.series.series import Flaw, Profile, Series, describe
from planner.ingest.series.stated_day import DayLabel, day_label
from planner.ingest.sources import SeriesSource
from planner.ingest.table.numbers import Numbers
from planner.ingest.table.reader import read_table
from planner.ingest.table.table import Table
from planner.ingest.table.time_columns import TimeFinder
from planner.ingest.table.unit_columns import Scale, UnitLabels, refuse_counter, scales_of
from planner.ingest.table.value_columns import Pick, ValueFinder
from planner.ingest.time.stamps import Times
from planner.ingest.time.timeline import (
    Timeline,
    closing_midnights,
    dated_timeline,
    profile_timeline,
    with_rows,
)
from planner.ingest.time.zones import DAY, Seconds, offset_at, zone_named
from planner.ingest.topics import elements_of
from planner.ingest.units import flow_unit, price_unit
from planner.ingest.vocabulary import fold, listed, quoted
from planner.model.errors import InputError
from planner.model.problem import Notice

PRICE = "price"


@dataclass(frozen=True, slots=True)
class Wanted:
    """What the site expects of a source."""

    names: tuple[str, ...]
    timezone: str
    currency: str | None = None  # None: flows

    @classmethod
    def demand(cls, names: Sequence[str], timezone: str) -> Self:
        return cls(tuple(names), timezone)

    @classmethod
    def tariff(cls, currency: str, timezone: str) -> Self:
        return cls((PRICE,), timezone, currency)


@dataclass(frozen=True, slots=True)
class Feed:
    series: Mapping[str, Series] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    description: tuple[str, ...] = ()
    cut_off: bool = False  # the text seems to stop in the middle of a row
    short_end: bool = False  # its last number may lack digits

    def merged(self, newer: "Feed") -> "Feed":
        """`newer` wins for each interval. The notices and the description are its own."""
        series = {name: self.series.get(name, Series()).merged(part) for name, part in newer.series.items()}
        return replace(newer, series={**self.series, **series})


def read_series(
    data: bytes, origin: str, source: SeriesSource, wanted: Wanted, partial: bool = False
) -> Feed:
    """With `partial`, some of the wanted elements are enough."""
    return _read(data, origin, source, wanted, partial=partial)


def read_series_payload(payload: bytes, topic: str, source: SeriesSource, wanted: Wanted) -> Feed:
    limits.enforce(topic, len(payload), limits.SERIES_PAYLOAD_BYTES, "bytes")
    if not wanted.currency and (named := elements_of(source, wanted.names, topic)):
        wanted = replace(wanted, names=named)
    # A message arrives whole, so a missing last line break means nothing.
    feed = _read(payload, topic, source, wanted, partial=True)
    return replace(feed, cut_off=False, short_end=False)


def _read(data: bytes, origin: str, source: SeriesSource, wanted: Wanted, *, partial: bool) -> Feed:
    table = read_table(data, origin, source)
    label = day_label(table, source.date_order)
    if label and label.has_clock_change(source.timezone or wanted.timezone):
        # Rows that fit a day of 23 or 25 hours are no profile.
        with suppress(InputError):
            dated = _reader(label.as_column(table), source, wanted, partial=partial).feed()
            if not dated.notices and all(map(_is_day_of_clock_change, dated.series.values())):
                return dated
    reader = _reader(table, source, wanted, partial=partial)
    return replace(reader, label=None if reader.times.has_date else label).feed()


def _is_day_of_clock_change(series: Series) -> bool:
    rows = series.rows
    whole = len(rows) and not series.flaws and (rows.starts[1:] == rows.ends[:-1]).all()
    return bool(whole and 0 < abs(rows.ends[-1] - rows.starts[0] - DAY) <= 3600)


def _reader(table: Table, source: SeriesSource, wanted: Wanted, *, partial: bool) -> "_Reader":
    times, time_columns = TimeFinder(table, source, wanted.timezone, source.stamps, wanted.names).find()
    if times is None:
        first = listed([table.cells(column)[0] for column in range(len(table.headers))[:4]])
        raise InputError(
            f"{table.place(0)}: no dates or times in {first}, under {listed(table.headers)}; write them like "
            "2026-01-15 00:00 or 00:00, or set time_column"
        )
    finder = ValueFinder(table, source, time_columns)
    picks = (
        {PRICE: finder.price(wanted.currency)}
        if wanted.currency
        else finder.elements(wanted.names, alone=len(wanted.names) == 1)
    )
    absent = [name for name in wanted.names if name not in picks]
    if absent and not (partial and picks):
        raise InputError(finder.absence(absent))
    return _Reader(table, times, source, wanted, picks, partial)


@dataclass(slots=True)
class _Reader:
    table: Table
    times: Times
    source: SeriesSource
    wanted: Wanted
    picks: Mapping[str, Pick]
    partial: bool
    label: DayLabel | None = None
    notices: list[Notice] = field(default_factory=list)
    numbers: dict[int, Numbers] = field(default_factory=dict)
    whole_table: list[tuple[Timeline, bool]] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    stamped_at_end: bool = False

    def feed(self) -> Feed:
        self._refuse_second_header()
        series, lines, empty = {}, [], []
        for name, pick in self.picks.items():
            found = self._series(pick)
            if not found:
                empty.append(self._why_empty(found, pick))
                continue
            series[name] = found
            tag = f", rows of {quoted(pick.tag)}" if pick.tag else ""
            header, units = quoted(self.table.headers[pick.column]), " and ".join(self.units)
            lines.append(f"{name}: column {header}{tag}, in {units}")
            lines += (f"  {line}" for line in describe(found, self.wanted.timezone))
        if empty and not (self.partial and series):
            raise InputError(*dict.fromkeys(empty))
        self.notices += (Notice("row_ignored", message) for message in empty)
        if len(self.picks) > 1 and any(pick.by_position for pick in self.picks.values()):
            order = ", ".join(self.picks)
            self._notice(
                "columns_assumed", f"no header, so its columns are taken as {order}; set columns to be sure"
            )
        description = (
            f"{self.table.origin}: {self.table.form}, {len(self.table):,} rows",
            self._time_line(),
            *lines,
        )
        notices, short_end = tuple(dict.fromkeys(self.notices)), self.table.open_end == "short"
        return Feed(series, notices, description, self._is_cut_off(series), short_end)

    def _series(self, pick: Pick) -> Series:
        if pick.column not in self.numbers:
            self.numbers[pick.column] = self.table.numbers(pick.column, self.source.decimal)
        rows = np.arange(len(self.table)) if pick.rows is None else pick.rows
        stamps = self.times.starts
        filled = ~np.isnan(self.numbers[pick.column].values[rows])
        unreadable = rows[~stamps.dated[rows] & ~stamps.timed[rows] & filled]
        self.units = []
        series = Series()
        for timeline, dated in self._timelines(pick):
            intervals, flaws = self._assemble(pick, timeline, unreadable)
            if dated:
                series = replace(series, rows=intervals, flaws=flaws)
            elif len(intervals):
                profile = Profile(timeline.timezone, intervals, flaws)
                series = replace(series, profile=profile)
                if self.label:
                    series = self.label.pinned(profile, timeline, self.table.origin)
            else:
                series = replace(series, flaws=series.flaws or flaws)
        return series

    def _timelines(self, pick: Pick) -> list[tuple[Timeline, bool]]:
        """The dated rows and the profile's rows, as far as there are any."""
        if pick.rows is None and self.whole_table:
            return self.whole_table
        times = self.times if pick.rows is None else self.times.take(pick.rows)
        timelines = []
        if times.has_date:
            timelines.append((dated_timeline(times, self.source.stamps), True))
        if (times.starts.timed & ~times.starts.dated).any():
            timelines.append((profile_timeline(times, self.source.stamps), False))
        if pick.rows is None:
            self.whole_table = timelines
            return timelines
        return [(with_rows(timeline, pick.rows), dated) for timeline, dated in timelines]

    def _assemble(
        self, pick: Pick, timeline: Timeline, unreadable: Seconds
    ) -> tuple[Intervals, tuple[Flaw, ...]]:
        numbers = self.numbers[pick.column]
        self._doubt_clock(timeline, numbers)
        if not len(timeline.rows):
            return NO_INTERVALS, ()
        scales = scales_of(self.table, timeline.rows, numbers.units, lambda in_row: self._scale(pick, in_row))
        self.units = list(dict.fromkeys(self.units + [kind.label for kind in scales.kinds if kind.label]))
        self.stamped_at_end = timeline.stamped_at_end
        values, is_price = numbers.values[timeline.rows], bool(self.wanted.currency)
        if all(kind.per_interval for kind in scales.kinds if not kind.problem):
            refuse_counter(self.table, pick.column, values[np.argsort(timeline.starts)])
        return Assembly(
            self.table, pick.column, self.times.columns, timeline, values, scales, is_price
        ).build(unreadable)

    def _scale(self, pick: Pick, in_row: str) -> Scale:
        currency, header = self.wanted.currency, self.table.headers[pick.column]
        if price_unit(pick.tag).kwh if currency else flow_unit(pick.tag):
            header = pick.tag
        if not currency and len(header) <= 2 and header.isalpha():  # a zone such as HL or ML, and no unit
            header = f"{header} flow"
        labels = UnitLabels(header, self.table.title, self.source.unit)
        return labels.price(in_row, currency) if currency else labels.flow(in_row)

    def _doubt_clock(self, timeline: Timeline, numbers: Numbers) -> None:
        """A wrong zone or edge shifts every value, and leaves only these traces."""
        values = numbers.values[timeline.skipped]
        if len(impossible := timeline.skipped[np.isfinite(values) & (values != 0)]):
            message = (
                f"{self.table.place(int(impossible[0]))}: the clock of {timeline.timezone} skips this time, "
                "so the row is left out; if the stamps keep one offset all year, set timezone, as in UTC+1"
            )
            self.notices.append(Notice("clock_doubtful", message))
        if (
            self.source.stamps
            or timeline.stamped_at_end
            or len(timeline.rows) < 24
            or not self.times.has_date
        ):
            return
        first, last = timeline.rows[[timeline.starts.argmin(), timeline.starts.argmax()]]
        step, stamps = (timeline.ends - timeline.starts).min(), self.times.starts
        plain = stamps.offset[first] < -DAY and not self.times.ends.timed.any()
        begun = int(timeline.starts.min())
        at_midnight = (begun + offset_at(zone_named(self.wanted.timezone), begun)) % DAY == 0
        closes = not at_midnight and stamps.second[first] == step and stamps.second[last] == 0
        if plain and (closes or closing_midnights(stamps.take(timeline.rows)).any()):
            hint = "the stamps run from after midnight to midnight, as ends do; set stamps: end or start"
            self._notice("clock_doubtful", hint)

    def _refuse_second_header(self) -> None:
        """Two exports joined into one file may differ in their columns or units."""
        stamps, column = self.times.starts, self.times.columns[0]
        unreadable = np.flatnonzero(~stamps.dated & ~stamps.timed).tolist()
        if not unreadable or not self.table.has_header:
            return
        cells, headers = self.table.cells(column), [fold(header) for header in self.table.headers]
        again = [row for row in unreadable if fold(cells[row][:300]) == headers[column]]
        repeats = self.table.take(again)
        for other, header in enumerate(headers if again else ()):
            for row, cell in enumerate(repeats.cells(other)):
                if cell and not header.startswith(fold(cell[:300])):
                    raise InputError(
                        f"{repeats.place(row)}: a second table with other columns begins; split the file"
                    )

    def _why_empty(self, series: Series, pick: Pick) -> str:
        if series.flaws:
            return series.flaws[0].message
        rows = f" for {quoted(pick.tag)}" if pick.tag else ""
        return f"{self.table.place(0)}: column {quoted(self.table.headers[pick.column])} has no values{rows}"

    def _time_line(self) -> str:
        stamps = self.times.starts
        offsets = (stamps.offset > -DAY)[stamps.dated | stamps.timed]
        zone = "with their own offsets" if offsets.all() else f"in {self.times.timezone}"
        edge = (
            "the end"
            if self.stamped_at_end
            else "start and end"
            if self.times.ends.timed.any()
            else "the start"
        )
        return f"time: {listed([self.table.headers[n] for n in self.times.columns])}, {zone}, marking {edge}"

    def _is_cut_off(self, series: Mapping[str, Series]) -> bool:
        """A last row that may be incomplete is trusted if it closes a day."""
        if self.table.open_end in ("", "cut"):
            return self.table.open_end == "cut"
        last = next(iter(series.values()))
        if not len(last.rows) or self.label:
            return bool(last.profile and last.profile.rows.ends[-1] < DAY)
        end, zones = int(last.rows.ends[-1]), (self.times.timezone, self.wanted.timezone, "UTC")
        return all((end + offset_at(zone_named(zone), end)) % DAY for zone in zones)

    def _notice(self, code: str, message: str) -> None:
        self.notices.append(Notice(code, f"{self.table.origin}: {message}"))
