"""Finds the columns that tell time, and joins them into stamps."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from planner.ingest import vocabulary as words
from planner.ingest.sources import Source
from planner.ingest.table import time_parts as context
from planner.ingest.table.numbers import read_numbers
from planner.ingest.table.period_numbers import clock_from_numbers
from planner.ingest.table.table import NUMBER, STAMP, WORD, Table
from planner.ingest.table.time_parts import agreed, completes, days_of, on_date, paired
from planner.ingest.time.stamps import (
    NONE,
    AmbiguousDateError,
    Stamps,
    Times,
    read_stamps,
    stamps_from_numbers,
)
from planner.ingest.time.zone_labels import zone_in_label, zone_in_title
from planner.ingest.time.zones import zone_named
from planner.ingest.units import flow_unit, foreign_unit, price_unit
from planner.ingest.vocabulary import find, quoted, spellings, words_of
from planner.model.errors import InputError

_EDGES = words.START | words.END
_CLOCK_WORDS = words.HOUR | words.PERIOD | words.TIME


@dataclass(frozen=True, slots=True)
class TimeFinder:
    table: Table
    source: Source
    site_zone: str
    stamps_key: str | None = None
    names: tuple[str, ...] = ()  # of the elements, which may well be H1 or West End

    def find(self) -> tuple[Times | None, set[int]]:
        """The rows' times, and all columns that tell time and so hold no values."""
        zones = [n for n in context.zone_columns(self.table) if not self._is_an_elements(n)]
        columns = [column for column in range(len(self.table.headers)) if column not in zones]
        found = [times for column in columns if (times := self._read(column))]
        found += self._date_from_parts()
        used = {column for times in found for column in times.columns} | set(self._counters())
        if name := self.source.time_column or self.source.time_path:
            found = self._named(found, self.table.column(name, "time_column"))
        else:
            found = self._without_bookkeeping(found)
        if (times := self._joined(found)) is None:
            return None, used
        if not times.has_date:
            chosen = {self.table.column(name, "where") for name in self.source.where}
            context.refuse_unread_dates(
                self.table, [n for n in columns if n not in {*times.columns, *chosen}]
            )
        times = replace(times, starts=context.with_halves(self.table, times.starts))
        return self._in_zone(times, zones[0]) if zones else times, {*used, *times.columns, *zones}

    def _in_zone(self, times: Times, column: int) -> Times:
        """A column of zones speaks for stamps whose cells and header name none."""
        if times.zone_stated:
            return times
        zone = context.zone_of_column(self.table, column, self.source.timezone, self.site_zone)
        if isinstance(zone, str):
            if zone == "UTC" and "local" in words_of(self.table.headers[times.columns[-1]]):
                return times
            return replace(times, timezone=zone, zone_stated=True)
        return replace(
            times, starts=replace(times.starts, offset=zone), ends=replace(times.ends, offset=zone)
        )

    def _is_an_elements(self, column: int) -> bool:
        cells = set(self.table.sample(column))
        return self._names_a_value(self.table.headers[column]) or bool(cells & set(self._tags))

    @property
    def _tags(self) -> list[str]:
        return [self.source.columns.get(name, name) for name in self.names]

    def _read(self, column: int, *, forced: bool = False) -> Times | None:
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
        header = self.table.headers[column]
        if words_of(header) & (_CLOCK_WORDS | _EDGES | {"startsat", "seconds", "utc", *words.DATE}):
            return not self._names_a_value(header)
        return column == 0 and not any(
            self.table.kind(n) == STAMP for n in range(len(self.table.headers))[:20]
        )

    def _stamps(self, column: int, zone: tzinfo) -> tuple[Stamps, Stamps]:
        header = self.table.headers[column].lower()
        hints = (("dmy", r"dd?[-/.]mm?[-/.]y"), ("mdy", r"mm?[-/.]dd?[-/.]y"), ("ymd", r"\byy[-/.]mm[-/.]dd"))
        hinted = next((name for name, hint in hints if re.search(hint, header)), None)
        order: str | None = self.source.date_order or hinted
        if all(re.fullmatch(r"\d\d?\.[0-5][05]\.00", cell) for cell in self.table.sample(column)):
            return read_stamps(self.table.texts[column].replace(".", ":"), order, zone)  # a Nordic clock
        try:
            return read_stamps(self.table.texts[column], order, zone)
        except AmbiguousDateError as doubt:
            if order := self._order_of_other_columns(zone):
                return read_stamps(self.table.texts[column], order, zone)
            if words_of(self.table.headers[column]) & words.BOOKKEEPING:
                return Stamps.blank(len(self.table)), Stamps.blank(len(self.table))
            raise InputError(
                f"{self.table.place(doubt.row)}: {quoted(self.table.cells(column)[doubt.row])} may have "
                "the day or the month first; set date_order: dmy or date_order: mdy"
            ) from None

    def _order_of_other_columns(self, zone: tzinfo) -> str | None:
        columns = [n for n in range(len(self.table.headers)) if self.table.kind(n) == STAMP]
        text = "\n".join(self.table.texts[n] for n in columns[:4])
        day_first, month_first = (read_stamps(text, order, zone)[0].dated.sum() for order in ("dmy", "mdy"))
        return None if day_first == month_first else "dmy" if day_first > month_first else "mdy"

    def _zone(self, header: str) -> tuple[str, bool]:
        zones = self.source.timezone, self.site_zone
        stated = zone_in_label(header, *zones) or zone_in_title(self.table.title, *zones)
        return stated or self.source.timezone or self.site_zone, bool(stated)

    def _titled(self, vocabulary: frozenset[str]) -> list[int]:
        headers = self.table.headers
        return [
            column
            for column, header in enumerate(headers)
            if words_of(header) & vocabulary and not self._names_a_value(header)
        ]

    def _names_a_value(self, header: str) -> bool:
        said = words_of(header)
        is_price = said & words.PRICE or price_unit(header).money or price_unit(header).kwh
        if is_price or flow_unit(header) or foreign_unit(header) or header == self.source.column:
            return True
        tags = (
            tag
            for name in self._tags
            for tag in (name, *spellings(name)[1:])
            if words_of(tag) <= said and not (said - words_of(tag)) & words.TIME
        )
        return any(words_of(tag) and find(tag, [header], part=False) for tag in tags)

    def _date_from_parts(self) -> list[Times]:
        titled = [self._titled(vocabulary) for vocabulary in (words.YEAR, words.MONTH, words.DAY)]
        if not (found := context.date_from_parts(self.table, titled)):
            return []
        stamps = replace(Stamps.blank(len(self.table)), day=found[1])
        timezone, stated = self._zone("")
        return [Times(found[0], stamps, Stamps.blank(len(self.table)), timezone, zone_stated=stated)]

    def _counters(self) -> list[int]:
        """Columns of hours, periods or minutes as plain numbers; the likeliest first."""
        vocabularies = (
            words.PERIOD - {"interval"},
            words.HOUR,
            words.PERIOD,
            words.TIME - words.DAY - words.DATE,
            _EDGES,
        )
        titled = dict.fromkeys(column for vocabulary in vocabularies for column in self._titled(vocabulary))
        return [column for column in titled if self._counts(column)] + self._minutes()

    def _minutes(self) -> list[int]:
        """Neither a minimum beside a maximum, nor a duration."""
        if any("max" in words_of(header) for header in self.table.headers):
            return self._titled(words.MINUTE - {"min"})
        return [n for n in self._titled(words.MINUTE) if set(self.table.sample(n)) != {"60"}]

    def _counts(self, column: int) -> bool:
        cells = self.table.sample(column)
        counts = [
            bool(re.fullmatch(r"(?:[^\W\d]{1,6} ?)?\d{1,6}(?:[.,]\d*| ?[ABab*])?", cell)) for cell in cells
        ]
        return sum(counts) > len(cells) / 2 and (len(set(cells)) > 1 or len(self.table) < 4)

    def _named(self, found: list[Times], column: int) -> list[Times]:
        """The named column, with whatever completes it: a date, a time of day, or the ends."""
        named = next((times for times in found if column in times.columns), None) or self._read(
            column, forced=True
        )
        if named is None:
            dates = [times for times in found if times.has_date and not times.has_clock]
            return [self._with_counter(dates[0] if dates else None, column)]
        others = [times for times in self._without_bookkeeping(found) if times.columns != named.columns]
        if named.has_date and named.has_clock:
            ends = [times for times in others if times.marks_end and not named.marks_end]
            return [named, *(times for times in ends if times.timezone == named.timezone)]
        return [named, *(times for times in others if completes(named, times))]

    def _without_bookkeeping(self, found: list[Times]) -> list[Times]:
        """Drops columns such as "updated at", which say nothing of the values' time."""

        def is_bookkeeping(times: Times) -> bool:
            constant = len(self.table) > 2 and times.has_clock and np.ptp(times.starts.wall) == 0
            return constant or bool(words_of(self.table.headers[times.columns[0]]) & words.BOOKKEEPING)

        kept = [times for times in found if not is_bookkeeping(times)]
        return kept if kept or self._counters() else found

    def _joined(self, found: list[Times]) -> Times | None:
        if full := [times for times in found if times.has_date and times.has_clock]:
            clock_ends = [times for times in found if times.marks_end and not times.has_date]
            return paired(self.table, full + clock_ends[: len(full) == 1 and not full[0].marks_end])
        dates = [times for times in found if times.has_date]
        if clocks := [times for times in found if not times.has_date]:
            if not dates:
                return paired(self.table, clocks)
            first = agreed(self.table, [date for date in dates if not date.marks_end] or dates)
            last = next((date for date in dates if date.marks_end), None)
            joined = [
                on_date(self.table, last if clock.marks_end and last else first, clock) for clock in clocks
            ]
            return paired(self.table, joined) if len(clocks) > 1 else joined[0]
        counters = [
            column for column in self._counters() if not any(column in date.columns for date in dates)
        ]
        counters = [column for column in counters if column not in self._minutes()]
        counters = counters or self._untitled_counter(dates)
        if counters:
            return self._with_counter(agreed(self.table, dates) if dates else None, counters[0])
        return paired(self.table, dates) if dates else None

    def _untitled_counter(self, dates: list[Times]) -> list[int]:
        """Without a header, the first column of numbers counts hours if it goes through all of them."""
        taken = {column for date in dates for column in date.columns}
        free = [n for n in range(len(self.table.headers)) if n not in taken and self.table.kind(n) == NUMBER]
        if len(free) < 2 or (self.table.has_header and not self.table.headers[free[0]].startswith("column ")):
            return []
        hours = set(self.table.cells(free[0]))
        whole_day = {str(hour) for hour in range(10, 24)} <= hours and len(hours) <= 100
        return free[:1] if whole_day and (dates or not self.table.has_header) else []

    def _with_counter(self, date: Times | None, column: int) -> Times:
        header = self.table.headers[column]
        timezone, stated = self._zone(header)
        if date and not stated:
            timezone, stated = date.timezone, date.zone_stated
        days = days_of(self.table, date) if date else np.full(len(self.table), NONE)
        minutes = [n for n in self._minutes() if n != column][:1]
        starts, ends = clock_from_numbers(
            self.table, column, minutes, days, zone_named(timezone), self.stamps_key
        )
        marks_end = bool(words_of(header) & words.END)
        return Times(
            (*(date.columns if date else ()), column, *minutes), starts, ends, timezone, marks_end, stated
        )
