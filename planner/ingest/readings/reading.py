"""Defines a Reading, which is one report from the plant, and interprets its value and its quality."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

from planner.ingest.names import fold, quoted, words_of
from planner.ingest.sources import AvailabilitySource, PumpStatesSource, ReadingSource, WellFlowsSource
from planner.ingest.table.numbers import AmbiguousNumberError, decimal_mark, parse_number
from planner.ingest.table.table import cell_text
from planner.ingest.units import flow_unit, level_unit
from planner.ingest.vocabulary import word_set
from planner.model.errors import InputError

CLOCK_SLACK = timedelta(minutes=5)  # by which a sensor's clock may run ahead
MOST_COMPLAINTS = 10  # about one file or message
_STATES = dict.fromkeys(("on", "true", "run", "running"), 1)
_STATES |= dict.fromkeys(("off", "false", "stop", "stopped", "idle"), 0)
_AVAILABILITIES = dict.fromkeys([*word_set("true yes on ok available ready online"), "in service"], 1)
_AVAILABILITIES |= dict.fromkeys(
    [*word_set("false no off unavailable fault tripped offline"), "out of service"], 0
)
_FAULT_NAMES = word_set("fault faulted trip tripped failed failure outage unavailable alarm")
_FLAGS = word_set("true false yes no on off 1 0")
_BAD_GRADES = ("bad", "uncertain", "invalid", "error", "fault", "stale", "offline")
_MOST_STATES = 1000
_METER_NOISE_M3H = 1.0
_OPC_CLASSIC_GOOD = "192"


@dataclass(frozen=True, slots=True)
class Reading:
    """A Reading is one value that the plant reported for an element."""

    element: str
    value: float  # a state's number, m3/h, 1 or 0 for availability, or a level in `unit`
    time: datetime | None = None
    unit: str | None = None  # of a level, where the data names it
    origin: str = ""
    retained: bool = False


@dataclass(frozen=True, slots=True)
class Readings:
    """Readings are what a file or a message gave, with the causes of what it refused."""

    readings: tuple[Reading, ...] = ()
    refused: tuple[str, ...] = ()  # source and cause
    description: tuple[str, ...] = ()


def is_fresh(reading: Reading, source: ReadingSource, now: datetime) -> bool:
    """Tell whether a reading is young enough. One without a time is, unless the broker had retained it."""
    limit = source.limit("max_age_minutes", reading.element)
    if reading.time is None:
        return limit is None or not reading.retained
    age = now - reading.time
    return age >= -CLOCK_SLACK and (limit is None or age.total_seconds() <= limit * 60)


def interpret(raw: object, label: str, source: ReadingSource, origin: str) -> tuple[float, str | None]:
    """Return a value as `Reading` holds it, and a level's unit. `label` is a header, a key or a unit."""
    if isinstance(source, PumpStatesSource):
        return _whole(raw, _STATES, _MOST_STATES, origin, "not a state: send its number, on or off"), None
    if isinstance(source, AvailabilitySource):
        value = _whole(raw, _AVAILABILITIES, 1, origin, "neither true nor false")
        return 1 - value if _is_fault_flag(raw, f"{label} {source.mqtt or ''}") else value, None
    value, beside = _number(raw, source, origin)
    if isinstance(source, WellFlowsSource):
        return _flow_m3h(value, beside, label, source, origin), None
    if beside and not level_unit(beside):
        raise InputError(f"{origin}: {quoted(beside)} is not a unit of level")
    unit = level_unit(beside) or level_unit(label, header=True)
    return value, unit.label if unit else None


def check_quality(quality: object, source: ReadingSource, origin: str, *, typed: bool = True) -> None:
    """Raise InputError unless a quality is good. A table's cells are not `typed`, but all text."""
    text = fold(cell_text(quality))
    if source.good_quality is not None:
        alike = (good for good in source.good_quality if not typed or _type(good) == _type(quality))
        if text not in (fold(cell_text(good)) for good in alike):
            raise InputError(f"{origin}: quality {quoted(text)} is not among good_quality, compared by type")
    elif text.isdigit() and text != _OPC_CLASSIC_GOOD:
        raise InputError(
            f"{origin}: quality {text} is good in some systems and bad in others; set good_quality"
        )
    elif text not in ("true", "ok", "valid", _OPC_CLASSIC_GOOD, "") and not text.startswith("good"):
        raise InputError(f"{origin}: quality is {quoted(text)}; if that is good, set good_quality")


def is_plainly_bad(status: object) -> bool:
    """Tell whether a status says in so many words that its value is bad."""
    return status is False or fold(cell_text(status)).startswith(_BAD_GRADES)


def _is_fault_flag(raw: object, label: str) -> bool:
    """Tell whether a value is a flag under a name like "fault", where true means unavailable."""
    said = words_of(label)
    negative = said & _FAULT_NAMES or {"out", "service"} <= said
    return bool(negative) and "available" not in said and fold(cell_text(raw)) in _FLAGS


def _type(quality: object) -> type:
    return float if type(quality) is int else type(quality)


def _number(raw: object, source: ReadingSource, origin: str) -> tuple[float, str]:
    """Return a measured value, and the unit written beside it."""
    text = cell_text(raw)
    if isinstance(raw, str) and ("," in text or source.decimal == ","):
        try:
            if (source.decimal or decimal_mark(text, "", ",")) == ",":
                text = text.translate(str.maketrans(",.", ".,"))
        except AmbiguousNumberError:
            raise InputError(
                f"{origin}: the comma in {quoted(text)} may stand for thousands; set decimal"
            ) from None
    value, beside = parse_number(text)
    if not math.isfinite(value):
        raise InputError(f"{origin}: {quoted(cell_text(raw)) if text else 'an empty value'} is not a number")
    return value, beside


def _whole(raw: object, names: dict[str, int], highest: int, origin: str, complaint: str) -> float:
    """Return a whole number up to `highest`, given as such or by one of `names`."""
    text = fold(cell_text(raw))
    value = float(names[text]) if text in names else parse_number(text)[0]
    if not (0 <= value <= highest and value.is_integer()):
        raise InputError(f"{origin}: {quoted(text)} is {complaint}")
    return value


def _flow_m3h(value: float, beside: str, label: str, source: ReadingSource, origin: str) -> float:
    """Return a well's flow. The unit beside the value wins, then the label's, then the site file's."""
    unit = flow_unit(beside) if beside else flow_unit(label) or flow_unit(source.unit or "m3/h")
    if unit is None or unit.per_interval:
        raise InputError(f"{origin}: {quoted(beside or label)} is not a rate of flow, such as m3/h or L/s")
    if not -_METER_NOISE_M3H <= value * unit.factor < 1e9:
        raise InputError(f"{origin}: a well cannot give {value:g} {unit.label}")
    return max(value * unit.factor, 0.0)
