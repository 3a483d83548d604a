"""Holds one quantity over time, in m3/h, kW or currency per kWh, and gives its value for each step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from planner.ingest.series.intervals import NO_INTERVALS, Intervals
from planner.ingest.time.zones import DAY, moment_of, offset_spans, seconds_of, spell, zone_named
from planner.model.errors import InputError
from planner.model.problem import Notice

_FOREVER = 2**40


class Flaw(NamedTuple):
    """A Flaw is a row that could not be used. It matters only to a horizon that touches it."""

    start: int  # seconds since 1970, or since local midnight in a profile
    end: int
    message: str  # source, line and cause


class Remark(NamedTuple):
    """A Remark is a warning about rows that are used. Only a horizon that touches them carries it."""

    start: int
    end: int
    code: str
    message: str


_Note = TypeVar("_Note", Flaw, Remark)


class StatedDay(NamedTuple):
    """A StatedDay is the day that a profile's source names. On any other, the profile may be out of date."""

    start: int
    end: int
    message: str


@dataclass(frozen=True, slots=True)
class Profile:
    """A Profile holds the values of every day by the local clock, in seconds since midnight."""

    timezone: str
    rows: Intervals
    flaws: tuple[Flaw, ...] = ()
    day: StatedDay | None = None
    remarks: tuple[Remark, ...] = ()

    def on_dates(self, start: int, end: int) -> "Series":
        """Return the profile as dated rows from `start` to `end`, through any clock change."""
        rows, flaws, remarks = NO_INTERVALS, list[Flaw](), list[Remark]()
        for begun, ended, offset in offset_spans(zone_named(self.timezone), start, end):
            midnights = np.arange((begun + offset) // DAY * DAY - offset, ended, DAY)[:, None]
            starts, ends = (midnights + self.rows.starts).ravel(), (midnights + self.rows.ends).ravel()
            days = Intervals.of(starts, ends, np.tile(self.rows.values, len(midnights)))
            rows = rows.overlaid(days.cut(begun, ended))
            for midnight in midnights.ravel().tolist():
                flaws += _shifted(self.flaws, midnight, begun, ended)
                remarks += _shifted(self.remarks, midnight, begun, ended)
        return Series(rows, flaws=tuple(flaws), remarks=tuple(remarks))


class Missing(NamedTuple):
    """A Missing is an interval without a usable value."""

    start: datetime
    end: datetime
    message: str


@dataclass(frozen=True, slots=True)
class Sample:
    """A Sample holds a value for each step: NaN where the step touches something `missing`."""

    values: tuple[float, ...]
    notices: tuple[Notice, ...] = ()
    missing: tuple[Missing, ...] = ()
    stood_in: tuple[Missing, ...] = ()  # would be missing, but for the stand-in

    def require(self) -> tuple[float, ...]:
        """Return the values, or raise InputError if any is missing."""
        if self.missing:
            raise InputError(*dict.fromkeys(gap.message for gap in self.missing))
        return self.values


@dataclass(frozen=True, slots=True)
class Series:
    """A Series holds dated intervals in UTC, over a daily profile that serves where they are lacking."""

    rows: Intervals = field(default_factory=Intervals.of)
    profile: Profile | None = None
    flaws: tuple[Flaw, ...] = ()
    remarks: tuple[Remark, ...] = ()

    @classmethod
    def from_steps(cls, edges: Sequence[datetime], values: Sequence[float]) -> Self:
        """Return a series with one value between each two edges. A NaN leaves a gap."""
        seconds, numbers = seconds_of(edges), np.array(values, np.float64)
        known = ~np.isnan(numbers)
        return cls(Intervals.of(seconds[:-1][known], seconds[1:][known], numbers[known]))

    def __bool__(self) -> bool:
        return bool(len(self.rows) or self.profile)

    @property
    def span(self) -> tuple[datetime, datetime] | None:
        """Return the start of the first dated row and the end of the last."""
        return (moment_of(self.rows.starts[0]), moment_of(self.rows.ends[-1])) if len(self.rows) else None

    def merged(self, newer: "Series") -> "Series":
        """Return both series as one, in which `newer` wins wherever it has a sound value."""
        profile = newer.profile or self.profile
        if self.profile and newer.profile and self.profile.timezone == newer.profile.timezone:
            profile = replace(newer.profile, rows=self.profile.rows.overlaid(newer.profile.rows))
        flaws = {(flaw.start, flaw.end): flaw for flaw in (*_uncovered(self.flaws, newer.rows), *newer.flaws)}
        remarks = {remark[:3]: remark for remark in (*_uncovered(self.remarks, newer.rows), *newer.remarks)}
        return Series(self.rows.overlaid(newer.rows), profile, tuple(flaws.values()), tuple(remarks.values()))

    def cut(self, start: datetime | None = None, end: datetime | None = None) -> "Series":
        """Return only the dated rows between `start` and `end`. The profile stays."""
        first = round(start.timestamp()) if start else -_FOREVER
        return self._cut(first, round(end.timestamp()) if end else _FOREVER)

    def sample(
        self,
        edges: Sequence[datetime],
        *,
        label: str,
        timezone: str,
        max_gap_minutes: float = 120,
        is_price: bool = False,
        stand_in: "Series | None" = None,
    ) -> Sample:
        """Return the time-weighted mean of each step. `label` and `timezone` are for the messages.

        A gap up to `max_gap_minutes` takes the straight line between its neighbours, or the value of its only
        near one. A price holds until the next. Longer gaps and unsound rows take `stand_in`, or are
        `missing`.
        """
        seconds = seconds_of(edges)
        start, end, reach = int(seconds[0]), int(seconds[-1]), round(max_gap_minutes * 60)
        near = self._dated(start - reach - 1, end + reach + 1)
        filler = _GapFiller(near, label, timezone, reach, near.rows.cut(start, end), self._extent, is_price)
        if replaced := [f for f in _between(near.flaws, start, end) if not near.rows.gaps(f.start, f.end)]:
            message = f"{label}: {summarise(replaced)}; the data held before is used"
            filler.notices.append(Notice("row_ignored", message))
        for gap in near.rows.gaps(start, end):
            filler.fill(*gap, stand_in)
        values = tuple(filler.rows.means(seconds).tolist())
        remarks = near._cut(start, end).remark_notices(label)
        notices = (*filler.notices, *remarks, *self._other_day_notices(start, end, label))
        return Sample(values, notices, tuple(filler.missing), tuple(filler.stood_in))

    def remark_notices(self, label: str) -> list[Notice]:
        """Return one warning for each kind of remark on the dated rows."""
        codes = dict.fromkeys(remark.code for remark in self.remarks)
        alike = {code: [remark for remark in self.remarks if remark.code == code] for code in codes}
        return [Notice(code, f"{label}: {summarise(remarks)}") for code, remarks in alike.items()]

    def to_dict(self) -> dict[str, Any]:
        """Return the series as the store keeps it."""
        stored = _rows_to_dict(self)
        if profile := self.profile:
            stored["profile"] = {"timezone": profile.timezone, **_rows_to_dict(profile)}
            stored["profile"]["day"] = profile.day and list(profile.day)
        return stored

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """Return the series that `to_dict` stored."""
        profile = None
        if daily := stored.get("profile"):
            day = StatedDay(*daily["day"]) if daily.get("day") else None
            profile = Profile(daily["timezone"], day=day, **_rows_from_dict(daily))
        return cls(profile=profile, **_rows_from_dict(stored))

    def _other_day_notices(self, start: int, end: int, label: str) -> list[Notice]:
        """Return a warning if the profile serves outside the day that its source names."""
        day = self.profile.day if self.profile else None
        if not day or all(day.start <= gap[0] and gap[1] <= day.end for gap in self.rows.gaps(start, end)):
            return []
        message = f"{label}: {day.message}, but serves as a daily profile for other days"
        return [Notice("profile_of_other_day", message)]

    @property
    def _extent(self) -> tuple[int, int]:
        dated = len(self.rows) and not self.profile
        return (int(self.rows.starts[0]), int(self.rows.ends[-1])) if dated else (-_FOREVER, _FOREVER)

    def _cut(self, start: int, end: int) -> "Series":
        flaws, remarks = _between(self.flaws, start, end), _between(self.remarks, start, end)
        return Series(self.rows.cut(start, end), self.profile, flaws, remarks)

    def _dated(self, start: int, end: int) -> "Series":
        """Return the series from `start` to `end` as dated rows only, with the profile in their gaps."""
        inside = self._cut(start, end)
        if not self.profile:
            return inside
        daily = self.profile.on_dates(start, end)
        flaws = inside.flaws + _uncovered(daily.flaws, inside.rows)
        remarks = inside.remarks + _uncovered(daily.remarks, inside.rows)
        return Series(daily.rows.overlaid(inside.rows), flaws=flaws, remarks=remarks)


@dataclass(slots=True)
class _GapFiller:
    """A _GapFiller closes the gaps of one sample, and keeps the account of how."""

    near: Series
    label: str
    timezone: str
    reach: int
    rows: Intervals
    extent: tuple[int, int]  # of the whole series
    is_price: bool
    notices: list[Notice] = field(default_factory=list)
    missing: list[Missing] = field(default_factory=list)
    stood_in: list[Missing] = field(default_factory=list)

    def fill(self, start: int, end: int, stand_in: Series | None) -> None:
        """Fill a gap from its neighbours, or else from the stand-in, or else note it as missing."""
        zone = zone_named(self.timezone)
        where = f"{self.label}: no value from {spell(start, zone)} to {spell(end, zone)}"
        flaws = _between(self.near.flaws, start, end)
        if not flaws and (filling := self._filling(start, end)):
            self.rows = self.rows.overlaid(filling[0])
            self.notices.append(Notice("gap_filled", f"{where}; {filling[1]}"))
            return
        cause = summarise(flaws) if flaws else self._why_unfilled(start, end)
        substitute = stand_in._dated(start, end).rows if stand_in else NO_INTERVALS
        self.rows = self.rows.overlaid(substitute)
        account = self.missing if substitute.gaps(start, end) else self.stood_in
        account.append(Missing(moment_of(start), moment_of(end), f"{where}: {cause}"))

    def _filling(self, start: int, end: int) -> tuple[Intervals, str] | None:
        """Return the values for a gap and the words for how they were found, if it is short enough."""
        rows = self.near.rows
        after = int(np.searchsorted(rows.starts, end))
        opened = int(rows.ends[after - 1]) if after else -_FOREVER
        closed = int(rows.starts[after]) if after < len(rows) else _FOREVER
        if closed - opened <= self.reach and not self.is_price:
            return self._line(after).cut(start, end), "filled by a straight line between its neighbours"
        if end - opened <= self.reach:
            return Intervals.of([start], [end], [rows.values[after - 1]]), "filled with the value before it"
        if closed - start <= self.reach:
            return Intervals.of([start], [end], [rows.values[after]]), "filled with the value after it"
        return None

    def _line(self, after: int) -> Intervals:
        """Return a straight line through the gap before row `after`, in pieces as long as its neighbours."""
        rows, both = self.near.rows, slice(after - 1, after + 1)
        start, end = int(rows.ends[after - 1]), int(rows.starts[after])
        length = int((rows.ends[both] - rows.starts[both]).max())
        pieces = math.ceil((end - start) / max(length, 60))
        before, following = rows.values[both]
        edges = np.linspace(start, end, pieces + 1).round()
        return Intervals.of(edges[:-1], edges[1:], np.linspace(before, following, pieces + 2)[1:-1])

    def _why_unfilled(self, start: int, end: int) -> str:
        """Return why a gap was not filled: it lies outside the data, or is too long."""
        if end <= self.extent[0] or self.extent[1] <= start:
            first, last = (spell(edge, zone_named(self.timezone)) for edge in self.extent)
            return f"the data runs from {first} to {last}"
        return f"only gaps up to {self.reach / 60:g} minutes are filled (max_gap_minutes)"


def summarise(notes: Sequence[Flaw] | Sequence[Remark]) -> str:
    """Return the first message, and how many more there are."""
    return notes[0].message + (f" (and {len(notes) - 1} more rows)" if len(notes) > 1 else "")


def _between(notes: Sequence[_Note], start: int, end: int) -> tuple[_Note, ...]:
    return tuple(note for note in notes if note.start < end and start < note.end)


def _uncovered(notes: Sequence[_Note], rows: Intervals) -> tuple[_Note, ...]:
    """Return the notes whose time these rows do not wholly take over."""
    return tuple(note for note in notes if rows.gaps(note.start, note.end))


def _shifted(notes: Sequence[_Note], midnight: int, start: int, end: int) -> list[_Note]:
    """Return a profile's notes on the day that begins at `midnight`, as far as they lie from start to end."""
    spans = ((note, max(midnight + note.start, start), min(midnight + note.end, end)) for note in notes)
    return [note._replace(start=begun, end=ended) for note, begun, ended in spans if begun < ended]


def _rows_to_dict(part: Series | Profile) -> dict[str, Any]:
    rows = part.rows
    arrays = {"starts": rows.starts.tolist(), "ends": rows.ends.tolist(), "values": rows.values.tolist()}
    remarks = {"remarks": list(map(list, part.remarks))} if part.remarks else {}
    return arrays | {"flaws": list(map(list, part.flaws))} | remarks


def _rows_from_dict(stored: dict[str, Any]) -> dict[str, Any]:
    return {
        "rows": Intervals.of(stored["starts"], stored["ends"], stored["values"]),
        "flaws": tuple(Flaw(*flaw) for flaw in stored["flaws"]),
        "remarks": tuple(Remark(*remark) for remark in stored.get("remarks", ())),
    }
