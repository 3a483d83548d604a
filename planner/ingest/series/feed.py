"""Reads demand, prices and power from bytes, for files and MQTT payloads alike."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from planner.ingest import limits
from planner.ingest.names import fold, listed, quoted
from planner.ingest.series.assembly import Assembly
from planner.ingest.series.clock_doubts import clock_notices, skipped_rows
from planner.ingest.series.description import describe
from planner.ingest.series.grades import verdicts_on
from planner.ingest.series.lasting import held_through_blanks, with_open_ends
from planner.ingest.series.quantities import Flow, Labels, Power, Price, Quantity
from planner.ingest.series.series import Profile, Series
from planner.ingest.series.spikes import Outlet
from planner.ingest.series.stated_day import DayLabel, day_label
from planner.ingest.sources import SeriesSource
from planner.ingest.table.numbers import Numbers
from planner.ingest.table.reader import read_table
from planner.ingest.table.table import LONGEST_CELL, Table
from planner.ingest.table.time_columns import TimeFinder
from planner.ingest.table.unit_columns import Scale, Scales, scales_of
from planner.ingest.table.value_columns import Pick, ValueFinder
from planner.ingest.time.stamps import NONE
from planner.ingest.time.timeline import Timeline, timelines_of
from planner.ingest.time.zones import DAY, HOUR, is_midnight
from planner.ingest.topics import elements_of
from planner.ingest.units import PER_EURO
from planner.model.errors import InputError
from planner.model.problem import Notice

PRICE = "price"
POWER = "power"
# Typical prices per kWh, in euros, above which a number without money may be cents, and most likely is.
_MAY_BE_CENTS, _LIKELY_CENTS = 0.5, 1.0
_USUAL_EUR_KWH = (0.002, _LIKELY_CENTS)


@dataclass(frozen=True, slots=True)
class Wanted:
    """Wanted is what the site expects of a source: the flows of some demands, a price, or a power."""

    names: tuple[str, ...]
    timezone: str
    quantity: Quantity

    @classmethod
    def demand(cls, names: Sequence[str], timezone: str, outlets: Mapping[str, Outlet] | None = None) -> Self:
        return cls(tuple(names), timezone, Flow(outlets or {}))

    @classmethod
    def tariff(cls, currency: str, timezone: str) -> Self:
        return cls((PRICE,), timezone, Price(currency))

    @classmethod
    def power(cls, timezone: str) -> Self:
        return cls((POWER,), timezone, Power())

    @property
    def currency(self) -> str | None:
        """Return the currency, if prices are wanted."""
        return self.quantity.currency if isinstance(self.quantity, Price) else None


@dataclass(frozen=True, slots=True)
class Feed:
    """A Feed holds the series of one source by name, with the doubts and the account of their reading."""

    series: Mapping[str, Series] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    description: tuple[str, ...] = ()
    cut_off: bool = False  # the text seems to stop in the middle of a row
    short_end: bool = False  # its last number may lack digits

    def merged(self, newer: "Feed") -> "Feed":
        """Return both feeds as one. `newer` wins for each interval, and gives all but the series."""
        series = {name: self.series.get(name, Series()).merged(part) for name, part in newer.series.items()}
        return replace(newer, series={**self.series, **series})


def read_series_payload(payload: bytes, topic: str, source: SeriesSource, wanted: Wanted) -> Feed:
    """Return the series in a message. It arrives whole, so a missing last line break means nothing."""
    limits.enforce(topic, len(payload), limits.SERIES_PAYLOAD_BYTES, "bytes")
    if not wanted.quantity.is_single and (named := elements_of(source, wanted.names, topic)):
        wanted = replace(wanted, names=named)
    return replace(read_series(payload, topic, source, wanted, partial=True), cut_off=False, short_end=False)


def read_series(
    data: bytes, origin: str, source: SeriesSource, wanted: Wanted, partial: bool = False
) -> Feed:
    """Return the series in a file's bytes. With `partial`, some of the wanted elements are enough."""
    table = read_table(data, origin, source)
    label = day_label(table, source.date_order)
    if label and label.has_clock_change(source.timezone or wanted.timezone):
        # Rows that fit a day of 23 or 25 hours are no profile.
        with suppress(InputError):
            dated = _Reader(label.as_column(table), source, wanted, None).feed(partial)
            if not dated.notices and all(map(_is_day_of_clock_change, dated.series.values())):
                return dated
    return _Reader(table, source, wanted, label).feed(partial)


def _is_day_of_clock_change(series: Series) -> bool:
    """Tell whether a series covers, without a gap, one day of 23 or 25 hours."""
    rows = series.rows
    whole = len(rows) and not series.flaws and (rows.starts[1:] == rows.ends[:-1]).all()
    return bool(whole and 0 < abs(rows.ends[-1] - rows.starts[0] - DAY) <= HOUR)


class _Reader:
    """A _Reader turns one table into a series for each wanted element, and notes its doubts."""

    def __init__(self, table: Table, source: SeriesSource, wanted: Wanted, label: DayLabel | None) -> None:
        times, free = TimeFinder(table, source, wanted.timezone, source.stamps, wanted.names).find()
        if times is None:
            first = listed([table.cells(column)[0] for column in table.columns[:4]])
            cause = f"no dates or times in {first}, under {listed(table.headers)}"
            raise table.error(f"{cause}; write them like 2026-01-15 00:00 or 00:00, or set time_column", 0)
        if times.edge_doubt is not None and not source.stamps:
            cause = f"by column {table.name(times.edge_doubt)}, the stamps may be the ends of their periods"
            raise table.error(f"{cause}; set stamps: end or stamps: start")
        self.table, self.source, self.wanted, self.times = table, source, wanted, times
        self.finder = ValueFinder(table, source, free, stamped=times.starts.known)
        self.label = None if times.has_date else label
        self.notices: list[Notice] = []
        self.numbers: dict[int, Numbers] = {}  # by column
        self.timelines: dict[str, dict[bool, Timeline]] = {}  # by tag, and by whether the rows are dated
        self.stamped_at_end = False

    def feed(self, partial: bool) -> Feed:
        """Return the series of all wanted elements, or with `partial` of at least one."""
        table, wanted, finder = self.table, self.wanted, self.finder
        picks = wanted.quantity.picks(finder, wanted.names)
        if (absent := [name for name in wanted.names if name not in picks]) and not (partial and picks):
            raise finder.absence(absent)
        self._refuse_second_header()
        series, lines, empty = {}, [], []
        taken = {*self.times.columns, *(pick.column for pick in picks.values())}
        for name, pick in picks.items():
            found, units = self._series(name, pick, taken)
            if not found:
                empty.append(self._why_empty(found, name, pick, taken))
                continue
            series[name] = found
            lines += [f"{name}: {pick.describe(table)}, in {units}", *describe(found, wanted.timezone)]
        if empty and not (partial and series):
            raise InputError(*dict.fromkeys(empty))
        self.notices += (Notice("row_ignored", message) for message in empty)
        if len(picks) > 1 and any(pick.by_position for pick in picks.values()):
            doubt = f"no header, so its columns are taken as {', '.join(picks)}; set columns to be sure"
            self._note("columns_assumed", doubt)
        description = (table.describe(), self._describe_time(), *lines)
        notices = tuple(dict.fromkeys(self.notices))
        return Feed(series, notices, description, self._is_cut_off(series), table.open_end == "short")

    def _series(self, name: str, pick: Pick, taken: set[int]) -> tuple[Series, str]:
        """Return one element's series, and the units in which it was read. `taken` columns are no grades."""
        table, source, times, wanted = self.table, self.source, self.times, self.wanted
        if pick.column not in self.numbers:
            self.numbers[pick.column] = table.numbers(pick.column, source.decimal)
        if pick.tag not in self.timelines:
            self.timelines[pick.tag] = timelines_of(times, pick.rows, source.stamps)
        numbers, units = self.numbers[pick.column]
        unstamped = pick.rows[~times.starts.known[pick.rows] & ~np.isnan(numbers[pick.rows])]
        verdicts = verdicts_on(table, source, pick, taken, numbers)
        self._note("quality_unknown", verdicts.doubt)
        series, labels = Series(), []
        for dated, stated in self.timelines[pick.tag].items():
            self.notices += clock_notices(table, source, times, stated, numbers, wanted.timezone)
            if not len(stated.rows):
                continue
            values, self.stamped_at_end = numbers[stated.rows], stated.stamped_at_end
            timeline = held_through_blanks(stated, ~np.isnan(values), is_price=bool(wanted.currency))
            scales = scales_of(
                table,
                timeline.rows,
                units,
                lambda in_row: self._scale(pick, in_row),
                wanted.quantity.is_bare_unit,
            )
            scales = scales._replace(kinds=[self._believable(kind, values) for kind in scales.kinds])
            if dated and not any(kind.per_interval for kind in scales.kinds):
                timeline = with_open_ends(table, times, timeline)
            labels += [kind.label for kind in scales.kinds if kind.label]
            self._doubt_units(pick, scales, values, np.median(timeline.ends - timeline.starts))
            assembly = Assembly(
                table,
                pick.column,
                times.columns,
                timeline,
                dated,
                values,
                scales,
                verdicts.causes,
                wanted.quantity,
                name,
            )
            part = assembly.build(unstamped)
            if dated:
                series = replace(
                    part, remarks=part.remarks + skipped_rows(table, source, times, timeline, numbers)
                )
            else:
                series = self._with_profile(series, part, timeline)
        return series, " and ".join(dict.fromkeys(labels))

    def _with_profile(self, series: Series, part: Series, timeline: Timeline) -> Series:
        """Return the series of the dated rows, with the `part` that has only clock times as its profile."""
        if not len(part.rows):
            return replace(series, flaws=series.flaws or part.flaws)
        profile = Profile(timeline.timezone, part.rows, part.flaws, remarks=part.remarks)
        if self.label:
            return self.label.pinned(profile, timeline, self.table.origin)
        return replace(series, profile=profile)

    def _note(self, code: str, doubt: str) -> None:
        """Add a warning about the whole table, if there is a doubt."""
        if doubt:
            self.notices.append(Notice(code, f"{self.table.origin}: {doubt}"))

    def _scale(self, pick: Pick, in_row: str) -> Scale:
        """Return the scale of the rows with this unit of their own."""
        header, title, unit = self.table.headers[pick.column], self.table.title, self.source.unit or ""
        return self.wanted.quantity.scale(Labels(in_row, pick.tag, header, title, unit))

    def _believable(self, scale: Scale, values: np.ndarray) -> Scale:
        """Return the site file's scale, unless only the half unit that contradicts it gives usual prices."""
        per_euro = PER_EURO.get(self.wanted.currency or "")
        if not (scale.rival and per_euro and len(sizes := abs(values[np.isfinite(values)]))):
            return scale
        least, most = (euros * per_euro for euros in _USUAL_EUR_KWH)
        fitting = (one for one in (scale, scale.rival) if least <= np.median(sizes) * one.factor <= most)
        return next(fitting, scale)

    def _doubt_units(self, pick: Pick, scales: Scales, values: np.ndarray, row_seconds: float) -> None:
        """Note units that contradict the site file. Doubt or refuse prices per kWh that may be in cents."""
        filled, currency = np.isfinite(values), self.wanted.currency or ""
        kinds = [scales.kinds[n] for n in np.flatnonzero(np.bincount(scales.of_row[filled]))]
        for kind in kinds:
            if round(kind.agrees_at_seconds) != row_seconds:
                self._note("unit_doubtful", kind.conflict)
        if not any(kind.names_no_money for kind in kinds):
            return
        typical = np.median(abs(values[filled]))
        # No currency is worth much more than a euro, so a small number is not in cents in any.
        euros = typical / PER_EURO[currency] if currency in PER_EURO else min(typical, _LIKELY_CENTS)
        doubt = f"column {self.table.name(pick.column)} does not say if it is in {currency} or in hundredths"
        remedy = f"set unit: ct/kWh or unit: {currency}/kWh"
        if euros > _LIKELY_CENTS:
            raise self.table.error(f"{doubt}; {remedy}")
        if euros > _MAY_BE_CENTS:
            self._note("unit_doubtful", f"{doubt}, so {currency} is taken; {remedy}")

    def _refuse_second_header(self) -> None:
        """Refuse two exports joined into one file, if they differ in their columns or units."""
        table, column = self.table, self.times.columns[0]
        unstamped = np.flatnonzero(~self.times.starts.known).tolist()
        if not unstamped or not table.has_header:
            return
        cells, headers = table.cells(column), [fold(header) for header in table.headers]
        again = [row for row in unstamped if fold(cells[row][:LONGEST_CELL]) == headers[column]]
        repeats = table.take(again)
        for other, header in enumerate(headers):
            for row, cell in enumerate(repeats.cells(other)):
                if not header.startswith(fold(cell[:LONGEST_CELL])):
                    raise repeats.error("a second table with other columns begins; split the file", row)

    def _why_empty(self, series: Series, name: str, pick: Pick, taken: set[int]) -> str:
        """Return the message for an element that has no usable value. `taken` columns are not offered."""
        rows = f" for {quoted(pick.tag)}" if pick.tag else ""
        cause = f"{self.table.place(0)}: column {self.table.name(pick.column)} has no values{rows}"
        cause = series.flaws[0].message if series.flaws else cause
        if pick.tag or np.isfinite(self.numbers[pick.column].values[self.times.starts.known]).any():
            return cause
        return cause + self.finder.other_columns(name, taken, is_single=self.wanted.quantity.is_single)

    def _describe_time(self) -> str:
        """Return the line of `check` that says how the stamps were read."""
        times = self.times
        offsets = times.starts.offset[times.starts.known]
        zone = f"in {times.timezone}" if NONE in offsets else "with their own offsets"
        edge = "start and end" if times.ends.timed.any() else "the start"
        edge = "the end" if self.stamped_at_end else edge
        return f"time: {self.table.name(*times.columns)}, {zone}, marking {edge}"

    def _is_cut_off(self, series: Mapping[str, Series]) -> bool:
        """Tell whether the text stops early. A doubtful last row is trusted if it ends a day."""
        if self.table.open_end in ("", "cut"):
            return self.table.open_end == "cut"
        first = next(iter(series.values()))
        if not len(first.rows) or self.label:
            return bool(first.profile and first.profile.rows.ends[-1] < DAY)
        zones = self.times.timezone, self.wanted.timezone, "UTC"
        return not any(is_midnight(int(first.rows.ends[-1]), zone) for zone in zones)
