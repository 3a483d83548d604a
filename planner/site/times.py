"""Reads times of day, windows, dates and limits by time, as the site file spells them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cache, cached_property
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, PlainValidator, TypeAdapter, WithJsonSchema

from planner.ingest.time.zones import clock_text
from planner.ingest.vocabulary import MONTHS
from planner.site.fields import NonNegative

MINUTES_A_DAY = 24 * 60
MAX_WINDOWS = 96
YEARS = range(1900, 2200)

_CLOCK = r"(\d{1,2})(?:[:.h](\d\d))?(?::00)?\s*([ap]\.?m\.?)?"
_RANGE_MARK = r"\s*(?:[-\u2013\u2014]|\bto\b)\s*"
# Not the calendar module's names, which follow the locale.
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = tuple(MONTHS[0].split())  # in English
_WEEKDAY_GROUPS = {"weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}


def parse_clock(value: Any) -> time:
    """Return the time of day in a text such as "14:00", "14h00" or "2 pm". "24:00" is midnight."""
    if isinstance(value, time):
        return value
    match = re.fullmatch(_CLOCK, value.strip().lower()) if isinstance(value, str) else None
    if match and (match[2] or match[3]):  # a bare hour could be any number
        hour, minute, am_pm = int(match[1]), int(match[2] or 0), match[3]
        if am_pm and 1 <= hour <= 12 and minute < 60:
            return time(hour % 12 + (12 if am_pm[0] == "p" else 0), minute)
        if not am_pm and minute < 60 and hour * 60 + minute <= MINUTES_A_DAY:
            return time(hour % 24, minute)
    raise ValueError(f'"{value}" is not a time of day; write hours and minutes, such as "14:00"')


def minute_of(clock: time) -> int:
    """Return the minutes since midnight."""
    return clock.hour * 60 + clock.minute


class Window(NamedTuple):
    """A Window runs from the minute `first` of the local day to just before `end`. It may pass midnight."""

    first: int
    end: int

    def holds(self, minute: int) -> bool:
        """Return whether this minute of the day lies in the window."""
        if self.first < self.end:
            return self.first <= minute < self.end
        return minute >= self.first or minute < self.end


def parse_window(value: Any) -> Window:
    """Return the window in a text such as "17:00-20:00"."""
    parts = re.split(_RANGE_MARK, value.strip()) if isinstance(value, str) else []
    if len(parts) != 2:
        raise ValueError(f'"{value}" is not a time window; write one such as "17:00-20:00"')
    first, end = (minute_of(parse_clock(part)) for part in parts)
    if first == end != 0:
        raise ValueError(f'the window "{value}" has no length; for the whole day write "00:00-24:00"')
    return Window(first, end)


def breakpoints(windows: Iterable[Window], first: int, end: int) -> list[int]:
    """Return `first` and each edge of a window after it and before `end`. Nothing changes between them."""
    return sorted({first, *(edge for window in windows for edge in window if first < edge < end)})


@dataclass(frozen=True)
class Limit:
    """A Limit is a number, or a table by local time. Where nothing applies there is no limit."""

    default: float | None
    windows: tuple[tuple[Window, float], ...] = ()

    @cached_property
    def values(self) -> tuple[float, ...]:
        """Return the values that apply at some time of the day."""
        return tuple(self.between(0, MINUTES_A_DAY))

    def at(self, minute: int) -> list[float]:
        """Return the values that apply at this minute: none, one, or several where windows overlap."""
        found = [value for window, value in self.windows if window.holds(minute)]
        return found or ([] if self.default is None else [self.default])

    def within(self, least: float, most: float) -> "Limit":
        """Return the limit with each value moved into this range."""
        windows = tuple((window, min(max(value, least), most)) for window, value in self.windows)
        return Limit(None if self.default is None else min(max(self.default, least), most), windows)

    def between(self, first: int, end: int) -> Iterator[float]:
        """Yield the values that apply from the minute `first` to just before `end`."""
        for minute in breakpoints((window for window, _ in self.windows), first, end):
            yield from self.at(minute)


def first_crossing(low: Limit, high: Limit) -> tuple[int, float, float] | None:
    """Return the first minute at which the lower limit lies above the upper one, and their values."""
    windows = [window for window, _ in (*low.windows, *high.windows)]
    for minute in breakpoints(windows, 0, MINUTES_A_DAY):
        lows, highs = low.at(minute), high.at(minute)
        if lows and highs and max(lows) > min(highs):
            return minute, max(lows), min(highs)
    return None


def _check_table_key(key: Any) -> str:
    if key != "default":
        parse_window(key)
    return str(key)


@cache
def _table_adapter() -> TypeAdapter[dict[str, float]]:
    return TypeAdapter(dict[Annotated[str, PlainValidator(_check_table_key)], NonNegative])


def _parse_limit(value: Any) -> Limit:
    table = _table_adapter().validate_python(value if isinstance(value, dict) else {"default": value})
    default = table.pop("default", None)
    if len(table) > MAX_WINDOWS:
        raise ValueError(f"{len(table)} windows are too many; use at most {MAX_WINDOWS}")
    return Limit(default, tuple((parse_window(key), number) for key, number in table.items()))


def parse_date(value: Any) -> date:
    """Return the date in a text such as "2026-01-15"."""
    try:
        day = date.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError(f'"{value}" is not a date; write year-month-day, such as 2026-01-15') from None
    if day.year not in YEARS:
        raise ValueError(f"the year {day.year} is out of range; use {YEARS[0]} to {YEARS[-1]}")
    return day


def parse_moment(value: Any, *, whole_day: bool = False) -> datetime:
    """Return the date and time in a text. Without an offset it is naive, and means the site's clock.

    A bare date stands for its start, or with `whole_day` for its end.
    """
    text = re.sub(r"[ T]+(\d):", r" 0\1:", str(value).strip())
    date_only = len(text) <= len("2026-01-15")
    at_24 = text.endswith((" 24:00", "T24:00"))
    try:
        moment = datetime.fromisoformat(text[: -len(" 24:00")] if at_24 else text)
    except ValueError:
        raise ValueError(f'"{value}" is not a date and time; write one such as "2026-01-15 08:00"') from None
    parse_date(moment.date())  # checks the year
    return moment + timedelta(days=1) if at_24 or (date_only and whole_day) else moment


def _position(word: str, names: tuple[str, ...]) -> int:
    """Return the index of a weekday or month, given by three or more letters, or of a month by number."""
    if names is _MONTHS and word.isdecimal() and 1 <= int(word) <= len(names):
        return int(word) - 1
    for position, name in enumerate(names):
        if len(word) >= 3 and name.startswith(word):
            return position
    raise ValueError(f'"{word}" is not known; write names or a range, such as {names[0][:3]}-{names[4][:3]}')


def _parse_cycle(value: Any, names: tuple[str, ...]) -> frozenset[int]:
    """Return the indices of the weekdays or months in a list of names and ranges.

    They count from zero. A range may wrap, as nov-mar does.
    """
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    found: set[int] = set()
    for item in map(str.strip, text.lower().split(",")):
        spelled = _WEEKDAY_GROUPS.get(item, item) if names is WEEKDAYS else item
        ends = [_position(word, names) for word in re.split(_RANGE_MARK, spelled, maxsplit=1)]
        count = (ends[-1] - ends[0]) % len(names) + 1
        found.update((ends[0] + n) % len(names) for n in range(count))
    return frozenset(found)


def times_text(hours: Iterable[Window], days: frozenset[int] | None, months: frozenset[int] | None) -> str:
    """Word some hours, weekdays and months as a site file has them, as in "16:00-21:00 mon-fri jun-sep"."""
    windows = ",".join(
        f"{clock_text(first)}-{clock_text(end or MINUTES_A_DAY)}" for first, end in sorted(hours)
    )
    return " ".join(filter(None, (windows, _cycle_text(days, WEEKDAYS), _cycle_text(months, _MONTHS))))


def _cycle_text(found: frozenset[int] | None, names: tuple[str, ...]) -> str:
    """Word weekdays or months as ranges. All of them need no word."""
    ranges = []
    for first in sorted(index for index in found or () if (index - 1) % len(names) not in (found or ())):
        last = first
        while (last + 1) % len(names) in (found or ()):
            last = (last + 1) % len(names)
        ranges.append("-".join(names[index][:3] for index in dict.fromkeys((first, last))))
    return ",".join(ranges)


def _parse_weekday(value: Any) -> int:
    """Return the index of one weekday, with Monday as 0."""
    try:
        return _position(str(value).strip().lower(), WEEKDAYS)
    except ValueError:
        raise ValueError(f'"{value}" is not a weekday; write one such as mon') from None


# What an editor accepts for each type, in deploy/schemas/site.schema.json.
_NUMBER = {"type": "number", "minimum": 0}
_NUMBER_OR_TABLE = WithJsonSchema({"anyOf": [_NUMBER, {"type": "object", "additionalProperties": _NUMBER}]})
_TEXT = WithJsonSchema({"type": "string"})
_ITEM = {"type": ["string", "integer"]}
_ITEMS = WithJsonSchema({"anyOf": [_ITEM, {"type": "array", "items": _ITEM}]})

ClockTime = Annotated[
    time, BeforeValidator(parse_clock), WithJsonSchema({"type": "string", "examples": ["14:00"]})
]
TimeWindow = Annotated[
    Window, PlainValidator(parse_window), WithJsonSchema({"type": "string", "examples": ["17:00-20:00"]})
]
TimedLimit = Annotated[Limit, PlainValidator(_parse_limit), _NUMBER_OR_TABLE]
Date = Annotated[date, PlainValidator(parse_date), _TEXT]
FirstMoment = Annotated[datetime, PlainValidator(parse_moment), _TEXT]
LastMoment = Annotated[datetime, PlainValidator(lambda value: parse_moment(value, whole_day=True)), _TEXT]
Weekday = Annotated[int, PlainValidator(_parse_weekday), _TEXT]
Weekdays = Annotated[frozenset[int], PlainValidator(lambda value: _parse_cycle(value, WEEKDAYS)), _ITEMS]
Months = Annotated[frozenset[int], PlainValidator(lambda value: _parse_cycle(value, _MONTHS)), _ITEMS]
