"""Defines a Reading, which is one report from the plant, and interprets its value."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from planner.ingest.names import find, fold, quoted, words_of
from planner.ingest.readings.labels import FAULT, without_tag
from planner.ingest.sources import AvailabilitySource, PumpStatesSource, ReadingSource, WellFlowsSource
from planner.ingest.table.numbers import AmbiguousNumberError, decimal_mark, parse_number
from planner.ingest.table.table import cell_text
from planner.ingest.units import flow_unit, level_unit
from planner.ingest.vocabulary import word_set
from planner.model.errors import InputError

CLOCK_SLACK = timedelta(minutes=5)  # by which a sensor's clock may run ahead
LOOK_BACK = timedelta(days=2)  # enough to see a freeze, and to find a believable level before a dropout
_MOST_IN_FULL = 3000  # of an element's new readings; of the earlier ones, one a minute is taken
MOST_COMPLAINTS = 10  # about one file or message
_STATES = dict.fromkeys(("on", "true", "run", "running"), 1)
_STATES |= dict.fromkeys(("off", "false", "stop", "stopped", "idle"), 0)
_AVAILABILITIES = dict.fromkeys([*word_set("true yes on ok available ready online"), "in service"], 1)
_AVAILABILITIES |= dict.fromkeys(
    [*word_set("false no off unavailable fault tripped offline"), "out of service"], 0
)
# True under one of these means out of service.
_TROUBLE = FAULT | word_set("alarm error faulty offline blocked locked interlocked inhibited")
_HEALTH = word_set("available ready online ok healthy")
_ANY_TROUBLE = "|".join(["fail", *sorted(_TROUBLE)])
_DENIAL = re.compile(rf"(?i)not?[ _-]?(?:available|ready|ok\b|{_ANY_TROUBLE})|(?:{_ANY_TROUBLE})[ _-]?free")
_FLAGS = word_set("true false yes no on off 1 0")


@dataclass(frozen=True, slots=True)
class Reading:
    """A Reading is one value that the plant reported for an element."""

    element: str
    value: float  # a state's number, m3/h, 1 or 0 for availability, or a level in `unit`
    time: datetime | None = None
    unit: str | None = None  # of a level, where the data names it
    origin: str = ""
    retained: bool = False

    def is_due(self, until: datetime | None) -> bool:
        """Tell whether the reading is no later than `until`."""
        return not (self.time and until) or self.time <= until


@dataclass(frozen=True, slots=True)
class Readings:
    """Readings are what a file or a message gave, with the causes of what it refused."""

    readings: tuple[Reading, ...] = ()
    refused: tuple[str, ...] = ()  # source and cause
    description: tuple[str, ...] = ()

    def between(self, after: Mapping[str, datetime], until: datetime | None) -> "Readings":
        """Return these less the readings that are later than `until`, or no later than their `after`."""
        due = (one for one in self.readings if one.is_due(until))
        new = (one for one in due if not (one.time and one.element in after) or one.time > after[one.element])
        return replace(self, readings=tuple(new))

    def goes_beyond(self, until: datetime | None) -> bool:
        """Tell whether some readings are later than `until`."""
        return not all(one.is_due(until) for one in self.readings)


def worth_taking(seconds: np.ndarray, after: float = 0) -> list[int]:
    """Return the places of those rising times that are later than `after`, in the last two days, thinned."""
    if not len(seconds):
        return []
    since = max(seconds[-1] - LOOK_BACK.total_seconds(), after)
    places = np.arange(np.searchsorted(seconds, since, "right"), len(seconds))
    early = places[:-_MOST_IN_FULL]
    thinned = early[seconds[early] // 60 != seconds[early + 1] // 60]
    return [*thinned.tolist(), *places[-_MOST_IN_FULL:].tolist()]


def is_fresh(reading: Reading, source: ReadingSource, now: datetime) -> bool:
    """Tell whether a reading is young enough. One without a time is, unless the broker had retained it."""
    limit = source.limit("max_age_minutes", reading.element)
    if reading.time is None:
        return limit is None or not reading.retained
    age = now - reading.time
    return age >= -CLOCK_SLACK and (limit is None or age.total_seconds() <= limit * 60)


def interpret(
    raw: object, labels: Sequence[str], source: ReadingSource, name: str, origin: str
) -> tuple[float, str | None]:
    """Return the value of the element `name` as `Reading` holds it, and a level's unit.

    `labels` are the headers, keys, tags or units that belong to the value, the closest first.
    """
    if isinstance(source, PumpStatesSource):
        return _coded(raw, _STATES, origin, "not a state: send its number, on or off"), None
    if isinstance(source, AvailabilitySource):
        said = [without_tag(name, label) for label in (*labels, source.tag(name), source.mqtt or "")]
        is_shared = any(find(source.tag(name), [label], part=False) for label in labels)
        return _availability(raw, said, source, origin, is_shared=is_shared), None
    value, beside = _number(raw, source, origin)
    if isinstance(source, WellFlowsSource):
        label = next(filter(flow_unit, labels), "")
        return _flow_m3h(value, beside, label, source, origin), None
    if beside and not level_unit(beside):
        raise InputError(f"{origin}: {quoted(beside)} is not a unit of level")
    stated = (level_unit(label, header=True) for label in labels if label)
    unit = level_unit(beside) or next(filter(None, stated), None)
    return value, unit.label if unit else None


def _availability(
    raw: object, labels: Sequence[str], source: AvailabilitySource, origin: str, *, is_shared: bool
) -> float:
    """Return 1 or 0 for a value. The closest label that tells what true means decides: a key before a topic.

    A value that bears its element's tag `is_shared`: its source may also tell other things of the plant.
    """
    value, text = _coded(raw, _AVAILABILITIES, origin, "neither true nor false"), fold(cell_text(raw))
    if value not in (0, 1):
        raise InputError(f"{origin}: {quoted(text)} is neither true nor false")
    if text not in _FLAGS:
        return value
    meanings = [meaning for meaning in map(_true_means_available, labels) if meaning is not None]
    said = words_of(" ".join(labels))
    chosen = source.value_path or source.column or source.columns or "state" in words_of(source.mqtt or "")
    if (
        is_shared
        and "state" in said
        and text.isdigit()
        and not (meanings or chosen or "availability" in said)
    ):
        remedy = "if it tells availability, name it in value_path or columns"
        raise InputError(f"{origin}: a state of {text} may just say whether it runs; {remedy}")
    return 1 - value if meanings and not meanings[0] else value


def _true_means_available(label: str) -> bool | None:
    """Tell whether true means available under a label, as under "no_fault", or None if it does not say."""
    said, is_denied = words_of(label), bool(_DENIAL.search(label))
    is_trouble = bool(said & _TROUBLE or {"out", "service"} <= said) and "available" not in said
    return is_trouble == is_denied if is_trouble or is_denied or said & _HEALTH else None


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


def _coded(raw: object, names: dict[str, int], origin: str, complaint: str) -> float:
    """Return a number that is given as such, or by one of `names`."""
    text = fold(cell_text(raw))
    value = float(names[text]) if text in names else parse_number(text)[0]
    if not math.isfinite(value):
        raise InputError(f"{origin}: {quoted(text)} is {complaint}")
    return value


def _flow_m3h(value: float, beside: str, label: str, source: ReadingSource, origin: str) -> float:
    """Return a well's flow. The unit beside the value wins, then the label's, then the site file's."""
    unit = flow_unit(beside) if beside else flow_unit(label) or flow_unit(source.unit or "m3/h")
    if unit is None or unit.per_interval:
        raise InputError(f"{origin}: {quoted(beside or label)} is not a rate of flow, such as m3/h or L/s")
    return value * unit.factor
