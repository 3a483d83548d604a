"""Windows of local time, and the limits that vary with them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import time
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
