"""Times of day, windows, dates and limits by time, as the site file spells them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cache, cached_property
from typing import Annotated, Any, NamedTuple

from pydantic import PlainValidator, TypeAdapter, WithJsonSchema

from planner.site.fields import NonNegative, parse_clock

MINUTES_A_DAY = 24 * 60
MAX_WINDOWS = 96
RANGE_MARK = r"\s*(?:[-\u2013\u2014]|\bto\b)\s*"


def minute_of(clock: time) -> int:
    return clock.hour * 60 + clock.minute


def clock_text(minute: int) -> str:
    return f"{minute // 60:02}:{minute % 60:02}"


class Window(NamedTuple):
    """Minutes of the local day, from `first` to just before `end`. It may wrap past midnight."""

    first: int
    end: int

    def holds(self, minute: int) -> bool:
        if self.first < self.end:
            return self.first <= minute < self.end
        return minute >= self.first or minute < self.end


def parse_window(value: Any) -> Window:
    parts = re.split(RANGE_MARK, value.strip()) if isinstance(value, str) else []
    if len(parts) != 2:
        raise ValueError(f'"{value}" is not a time window; write one such as "17:00-20:00"')
    first, end = (minute_of(parse_clock(part)) for part in parts)
    if first == end != 0:
        raise ValueError(f'the window "{value}" has no length; for the whole day write "00:00-24:00"')
    return Window(first, end)


def turning_points(windows: Iterable[Window], first: int, end: int) -> list[int]:
    """The minutes from `first` to before `end` at which a stretch of constant value begins."""
    return sorted({first, *(edge for window in windows for edge in window if first < edge < end)})


@dataclass(frozen=True)
class Limit:
    """A number, or a table by local time. Where nothing applies there is no limit."""

    default: float | None
    windows: tuple[tuple[Window, float], ...] = ()

    @cached_property
    def values(self) -> tuple[float, ...]:
        return tuple(self.between(0, MINUTES_A_DAY))

    def at(self, minute: int) -> list[float]:
        found = [value for window, value in self.windows if window.holds(minute)]
        return found or ([] if self.default is None else [self.default])

    def between(self, first: int, end: int) -> Iterator[float]:
        for minute in turning_points((window for window, _ in self.windows), first, end):
            yield from self.at(minute)


def first_crossing(low: Limit, high: Limit) -> tuple[int, float, float] | None:
    """The first minute at which the lower limit lies above the upper one, and their values."""
    windows = [window for window, _ in (*low.windows, *high.windows)]
    for minute in turning_points(windows, 0, MINUTES_A_DAY):
        lows, highs = low.at(minute), high.at(minute)
        if lows and highs and max(lows) > min(highs):
            return minute, max(lows), min(highs)
    return None


def _check_key(key: Any) -> str:
    if key != "default":
        parse_window(key)
    return str(key)


@cache
def _table() -> TypeAdapter[dict[str, float]]:
    return TypeAdapter(dict[Annotated[str, PlainValidator(_check_key)], NonNegative])


def _parse_limit(value: Any) -> Limit:
    table = _table().validate_python(value if isinstance(value, dict) else {"default": value})
    default = table.pop("default", None)
    if len(table) > MAX_WINDOWS:
        raise ValueError(f"{len(table)} windows are too many; use at most {MAX_WINDOWS}")
    return Limit(default, tuple((parse_window(key), number) for key, number in table.items()))


_NUMBER_SCHEMA = {"type": "number", "minimum": 0}
TimedLimit = Annotated[
    Limit,
    PlainValidator(_parse_limit),
    WithJsonSchema({"anyOf": [_NUMBER_SCHEMA, {"type": "object", "additionalProperties": _NUMBER_SCHEMA}]}),
]
TimeWindow = Annotated[
    Window, PlainValidator(parse_window), WithJsonSchema({"type": "string", "examples": ["17:00-20:00"]})
]


YEARS = range(1900, 2200)
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_GROUPS = {"weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}


def parse_date(value: Any) -> date:
    try:
        day = date.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError(f'"{value}" is not a date; write year-month-day, such as 2026-01-15') from None
    if day.year not in YEARS:
        raise ValueError(f"the year {day.year} is out of range; use {YEARS[0]} to {YEARS[-1]}")
    return day


def parse_moment(value: Any, *, whole_day: bool = False) -> datetime:
    """Without an offset the result is naive, and means the site's clock.

    A bare date stands for its start, or with `whole_day` for its end.
    """
    text = re.sub(r"[ T]+(\d):", r" 0\1:", str(value).strip())
    bare = len(text) <= len("2026-01-15")
    late = text.endswith((" 24:00", "T24:00"))
    try:
        moment = datetime.fromisoformat(text[:-6] if late else text)
    except ValueError:
        raise ValueError(f'"{value}" is not a date and time; write one such as "2026-01-15 08:00"') from None
    parse_date(moment.date())
    return moment + timedelta(days=1) if late or (bare and whole_day) else moment


def _position(word: str, names: tuple[str, ...]) -> int:
    if names is MONTHS and word.isdecimal() and 1 <= int(word) <= len(names):
        return int(word) - 1
    for position, name in enumerate(names):
        if len(word) >= 3 and name.startswith(word):
            return position
    raise ValueError(f'"{word}" is not known; write names or a range, such as {names[0][:3]}-{names[4][:3]}')


def _parse_cycle(value: Any, names: tuple[str, ...]) -> frozenset[int]:
    """Positions from zero. A range may wrap, as nov-mar does."""
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    found: set[int] = set()
    for item in map(str.strip, text.lower().split(",")):
        spelled = _GROUPS.get(item, item) if names is WEEKDAYS else item
        ends = [_position(word, names) for word in re.split(RANGE_MARK, spelled, maxsplit=1)]
        found.update((ends[0] + n) % len(names) for n in range((ends[-1] - ends[0]) % len(names) + 1))
    return frozenset(found)


_TEXT = WithJsonSchema({"type": "string"})
_ITEM = {"type": ["string", "integer"]}
_ITEMS = WithJsonSchema({"anyOf": [_ITEM, {"type": "array", "items": _ITEM}]})
Date = Annotated[date, PlainValidator(parse_date), _TEXT]
FirstMoment = Annotated[datetime, PlainValidator(lambda value: parse_moment(value)), _TEXT]
LastMoment = Annotated[datetime, PlainValidator(lambda value: parse_moment(value, whole_day=True)), _TEXT]
Weekdays = Annotated[frozenset[int], PlainValidator(lambda value: _parse_cycle(value, WEEKDAYS)), _ITEMS]
Months = Annotated[frozenset[int], PlainValidator(lambda value: _parse_cycle(value, MONTHS)), _ITEMS]
