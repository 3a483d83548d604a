"""Dates, moments, weekdays and months as the site file spells them."""

import re
from datetime import date, datetime, timedelta
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from planner.site.windows import RANGE_MARK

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
