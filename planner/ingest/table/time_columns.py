"""Finds the columns that tell time, and joins them into one stamp for each row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from planner.ingest import vocabulary as words
from planner.ingest.names import find, quoted, spellings, words_of
from planner.ingest.sources import Source
from planner.ingest.table.hour_parts import counts_parts, subdivided
from planner.ingest.table.numbers import read_numbers
from planner.ingest.table.table import NUMBER, STAMP, WORD, Table
from planner.ingest.table.time_edges import agreed, paired, with_edges
from planner.ingest.table.time_parts import (
    clock_from_numbers,
    date_from_parts,
    refuse_unread_dates,
    with_halves,
    zone_columns,
    zone_of_column,
)
from planner.ingest.time.stamps import (
    NONE,
    AmbiguousDateError,
    Stamps,
    Times,
    read_stamps,
    stamps_from_numbers,
)
from planner.ingest.time.zones import Seconds, zone_in_label, zone_in_title, zone_named
from planner.ingest.units import flow_unit, foreign_unit, power_unit, price_unit

_EDGES = words.START | words.END
_STAMP_WORDS = words.HOUR | words.PERIOD | words.TIME | words.DATE | _EDGES | {"startsat", "seconds", "utc"}
# The headers of a column that counts hours or periods, the likeliest first.
_COUNTER_WORDS = (
    words.PERIOD - {"interval"},
    words.HOUR,
    words.PERIOD,
    words.TIME - words.DAY - words.DATE,
    _EDGES,
)
_COUNT = re.compile(r"(?:[^\W\d]{1,6} ?)?\d{1,6}(?:[.,]\d*| ?[ABab*]|Q[1-4])?")
_ORDER_HINTS = {"dmy": r"dd?[-/.]mm?[-/.]y", "mdy": r"mm?[-/.]dd?[-/.]y", "ymd": r"\byy[-/.]mm[-/.]dd"}


@dataclass(frozen=True, slots=True)
class TimeFinder:
    """A TimeFinder finds the time of each row of a table, in whichever columns hold it."""

    table: Table
    source: Source
    site_zone: str
    stamps_key: str | None = None
    names: Sequence[str] = ()  # of the elements, which may well be H1 or West End

    def find(self) -> tuple[Times | None, list[int]]:
        """Return the rows' times, if any, and the columns that are left to hold values."""
        zones = [n for n in zone_columns(self.table) if not self._belongs_to_element(n)]
        columns = [column for column in self.table.columns if column not in zones]
        found = [times for column in columns if (times := self._read(column))]
        found += self._date_from_parts()
        used = {column for times in found for column in times.columns} | set(self._counters())
        found = with_edges(self.table, found, self._counters(), self.site_zone)
        if name := self.source.time_column or self.source.time_path:
            found = self._named(found, self.table.column(name, "time_column"))
        else:
            found = self._without_bookkeeping(found)
        if (times := self._joined(found)) is None:
            return None, [n for n in self.table.columns if n not in used]
        if not times.has_date:
            chosen = {self.table.column(name, "where") for name in self.source.where}
            refuse_unread_dates(self.table, [n for n in columns if n not in {*times.columns, *chosen}])
        times = replace(times, starts=with_halves(self.table, times.starts))
        if parts := [n for n in self._parts_of_hours() if n not in times.columns]:
            times = subdivided(self.table, times, parts[0], self.stamps_key)
        free = [n for n in columns if n not in used and n not in times.columns]
        return self._in_zone(times, zones[0]) if zones else times, free

    def _in_zone(self, times: Times, column: int) -> Times:
        """Return the times in the zone that a column names, unless they state their own."""
        if times.zone_stated:
            return times
        zone = zone_of_column(self.table, column, self.source.timezone, self.site_zone)
        if isinstance(zone, str):
            if zone == "UTC" and "local" in self.table.words(times.columns[-1]):
                return times
            return replace(times, timezone=zone, zone_stated=True)
        starts, ends = replace(times.starts, offset=zone), replace(times.ends, offset=zone)
        return replace(times, starts=starts, ends=ends)

    def _belongs_to_element(self, column: int) -> bool:
        """Tell whether a column holds an element's values or tags, though they look like zones."""
        tags = set(map(self.source.tag, self.names))
        return self._names_a_value(column) or bool(tags & set(self.table.sample(column)))

    def _read(self, column: int, *, forced: bool = False) -> Times | None:
        """Return a column's stamps, if it holds any. `forced` is for the one that the site file names."""
        header, kind = self.table.headers[column], self.table.kind(column)
        timezone, stated = self._zone(header)
        if kind == STAMP or (forced and kind == WORD):
            starts, ends = self._stamps(column, zone_named(timezone))
        elif kind == NUMBER and (forced or self._may_be_numeric_stamp(column)):
            numeric = stamps_from_numbers(read_numbers(self.table.texts[column].replace(",", ".")).values)
            if numeric is None:
                return None
            starts, ends = numeric, Stamps.blank(len(self.table))
        else:
            return None
        marks_end = bool(words_of(header) & words.END) and not words_of(header) & words.START
        stated = stated or bool((starts.offset != NONE).mean() > 0.5)
        times = Times((column,), starts, ends, timezone, marks_end, stated)
        return times if times.has_date or times.has_clock else None

    def _may_be_numeric_stamp(self, column: int) -> bool:
        """Tell whether a column of numbers has the header or the place of stamps."""
        if self.table.words(column) & _STAMP_WORDS:
            return not self._names_a_value(column)
        return column == 0 and not any(self.table.kind(n) == STAMP for n in self.table.columns[:20])

    def _stamps(self, column: int, zone: tzinfo) -> tuple[Stamps, Stamps]:
        """Return a column's starts and ends. The key, the header or the other dates settle the date order."""
        table, text = self.table, self.table.texts[column]
        hinted = (name for name, hint in _ORDER_HINTS.items() if re.search(hint, table.headers[column], re.I))
        if all(re.fullmatch(r"\d\d?\.[0-5][05]\.00", cell) for cell in table.sample(column)):
            text = text.replace(".", ":")  # a Nordic clock
        try:
            return read_stamps(text, self.source.date_order or next(hinted, None), zone)
        except AmbiguousDateError as doubt:
            row = doubt.args[0]
        dates = "\n".join(table.texts[n] for n in table.of_kind(STAMP)[:4])
        day_first, month_first = (read_stamps(dates, order, zone)[0].dated.sum() for order in ("dmy", "mdy"))
        if day_first != month_first:
            return read_stamps(text, "dmy" if day_first > month_first else "mdy", zone)
        if table.words(column) & words.BOOKKEEPING:
            return Stamps.blank(len(table)), Stamps.blank(len(table))
        cause = f"{quoted(table.cells(column)[row])} may have the day or the month first"
        raise table.error(f"{cause}; set date_order: dmy or date_order: mdy", row)

    def _zone(self, header: str) -> tuple[str, bool]:
        """Return the zone of a column's stamps, and whether its header or the title states it."""
        zones = self.source.timezone, self.site_zone
        stated = zone_in_label(header, *zones) or zone_in_title(self.table.title, *zones)
        return stated or self.source.timezone or self.site_zone, bool(stated)

    def _titled(self, vocabulary: frozenset[str]) -> list[int]:
        """Return the columns whose headers have one of these words and name no value."""
        return [n for n in self.table.titled(vocabulary) if not self._names_a_value(n)]

    def _names_a_value(self, column: int) -> bool:
        """Tell whether a column's header names a price, a quantity with a unit, or an element."""
        header, said = self.table.headers[column], self.table.words(column)
        is_price = said & words.PRICE or any(price_unit(header))
        has_unit = flow_unit(header) or power_unit(header) or foreign_unit(header)
        if is_price or has_unit or header == self.source.column:
            return True
        looks = (look for tag in map(self.source.tag, self.names) for look in (tag, *spellings(tag)[1:]))
        # "Start time" is no column of an element named Start.
        fitting = (look for look in looks if said & words.TIME <= words_of(look) <= said)
        return any(words_of(look) and find(look, [header], part=False) for look in fitting)

    def _date_from_parts(self) -> list[Times]:
        """Return the dates that columns of year, month and day spell, if there are such."""
        titled = [self._titled(vocabulary) for vocabulary in (words.YEAR, words.MONTH, words.DAY)]
        if not (found := date_from_parts(self.table, titled)):
            return []
        (columns, days), blank = found, Stamps.blank(len(self.table))
        timezone, stated = self._zone("")
        return [Times(columns, replace(blank, day=days), blank, timezone, zone_stated=stated)]

    def _counters(self) -> list[int]:
        """Return the columns of hours, periods or minutes as plain numbers, the likeliest first."""
        titled = dict.fromkeys(column for said in _COUNTER_WORDS for column in self._titled(said))
        return [column for column in titled if self._counts(column)] + self._minutes()

    def _parts_of_hours(self) -> list[int]:
        """Return the columns that may count the quarters, or other equal parts, of each hour."""
        return [n for n in self._titled(words.PART_OF_HOUR) if counts_parts(self.table, n)]

    def _minutes(self) -> list[int]:
        """Return the columns of minutes: neither a minimum beside a maximum, nor a duration."""
        if self.table.titled({"max"}):
            return self._titled(words.MINUTE - {"min"})
        return [n for n in self._titled(words.MINUTE) if set(self.table.sample(n)) != {"60"}]

    def _counts(self, column: int) -> bool:
        """Tell whether most cells of a column are counts, and not all the same one."""
        cells = self.table.sample(column)
        counts = [cell for cell in cells if _COUNT.fullmatch(cell)]
        return len(counts) > len(cells) / 2 and (len(set(cells)) > 1 or len(self.table) < 4)

    def _named(self, found: list[Times], column: int) -> list[Times]:
        """Return the named column, with whatever completes it: a date, a time of day, or the ends."""
        named = next((times for times in found if column in times.columns), None)
        if not (named := named or self._read(column, forced=True)):
            dates = [times for times in found if times.has_date and not times.has_clock]
            return [self._with_counter(dates[0] if dates else None, column)]
        others = [times for times in self._without_bookkeeping(found) if times.columns != named.columns]

        def is_end(times: Times) -> bool:
            return times.marks_end and not named.marks_end

        if named.has_date and named.has_clock:
            return [named, *(end for end in others if is_end(end) and end.timezone == named.timezone)]
        halves = [times for times in others if not (times.has_date and times.has_clock)]
        return [named, *(half for half in halves if half.has_date != named.has_date or is_end(half))]

    def _without_bookkeeping(self, found: list[Times]) -> list[Times]:
        """Drop columns such as "updated at", which say nothing of the values' time."""

        def is_bookkeeping(times: Times) -> bool:
            constant = len(self.table) > 2 and times.has_clock and np.ptp(times.starts.wall) == 0
            return constant or bool(self.table.words(times.columns[0]) & words.BOOKKEEPING)

        kept = [times for times in found if not is_bookkeeping(times)]
        return kept if kept or self._counters() else found

    def _joined(self, found: list[Times]) -> Times | None:
        """Return one stamp for each row: from whole stamps, or from a date and a clock or a counter."""
        table = self.table
        dates = [times for times in found if times.has_date]
        clocks = [times for times in found if not times.has_date]
        if full := [times for times in dates if times.has_clock]:
            if len(full) == 1 and not full[0].marks_end:
                full += [clock for clock in clocks if clock.marks_end][:1]
            return paired(table, full)
        if clocks and dates:
            first = agreed(table, [date for date in dates if not date.marks_end] or dates)
            last = next((date for date in dates if date.marks_end), first)
            clocks = [_on_date(table, last if clock.marks_end else first, clock) for clock in clocks]
        if clocks:
            return paired(table, clocks)
        taken = {column for date in dates for column in date.columns}
        counters = [n for n in self._counters() if n not in taken and n not in self._minutes()]
        counters.sort(key=self._parts_of_hours().__contains__)
        if counters := counters or self._untitled_counter(taken):
            return self._with_counter(agreed(table, dates) if dates else None, counters[0])
        return paired(table, dates) if dates else None

    def _untitled_counter(self, date_columns: set[int]) -> list[int]:
        """Return the first column of numbers, if it has no header and goes through the hours of a day."""
        table = self.table
        free = [n for n in table.of_kind(NUMBER) if n not in date_columns]
        if len(free) < 2 or not table.headers[free[0]].startswith("column "):
            return []
        hours = set(table.cells(free[0]))
        whole_day = {str(hour) for hour in range(10, 24)} <= hours and len(hours) <= 100
        return free[:1] if whole_day and (date_columns or not table.has_header) else []

    def _with_counter(self, date: Times | None, column: int) -> Times:
        """Return the times of a column of plain numbers, on the dates of another if there is one."""
        table = self.table
        timezone, stated = self._zone(table.headers[column])
        if date and not stated:
            timezone, stated = date.timezone, date.zone_stated
        days = _days_of(table, date) if date else np.full(len(table), NONE)
        minutes = [n for n in self._minutes() if n != column][:1]
        starts, ends = clock_from_numbers(table, column, minutes, days, zone_named(timezone), self.stamps_key)
        columns = (*(date.columns if date else ()), column, *minutes)
        return Times(columns, starts, ends, timezone, bool(table.words(column) & words.END), stated)


def _days_of(table: Table, date: Times) -> Seconds:
    """Return each row's date. Merged cells leave it in each day's first row only, so it is filled down."""
    days, known = date.starts.day, date.starts.dated
    if len(np.unique(days[known])) < known.sum() or known.all():
        return days
    written = np.array([bool(cell) for cell in table.cells(date.columns[-1])])
    return days[np.maximum.accumulate(np.where(written, np.arange(len(days)), 0))]


def _on_date(table: Table, date: Times, clock: Times) -> Times:
    """Return a column of clock times with the dates of another."""
    days, zoned = _days_of(table, date), clock if clock.zone_stated else date
    starts = replace(clock.starts, day=np.where(clock.starts.timed, days, NONE))
    starts.second[days == NONE] = NONE
    return Times(
        date.columns + clock.columns, starts, clock.ends, zoned.timezone, clock.marks_end, zoned.zone_stated
    )
