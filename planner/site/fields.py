"""The base class of the site file's sections, and the types of their fields."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import time
from functools import cache
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    WithJsonSchema,
)

MAX_NAME_LENGTH = 64
MAX_MAGNITUDE = 1e9
CLOCK_PATTERN = r"(\d{1,2})(?:[:.h](\d\d))?(?::00)?\s*([ap]\.?m\.?)?"


class Section(BaseModel):
    """A validator reports a fault by raising ValueError("cause; remedy"). The loader adds the place."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )


@dataclass(frozen=True)
class Surroundings:
    """What a field needs to know of the rest of the file, so that all faults show in one pass."""

    folder: Path = Path()
    names: Mapping[str, Collection[str]] = field(default_factory=dict)  # by section
    start: time | None = None  # None where the horizon itself is faulty
    step_minutes: int | None = None


def surroundings(info: ValidationInfo) -> Surroundings:
    return info.context if isinstance(info.context, Surroundings) else Surroundings()


def nearest(word: str, choices: Collection[str]) -> str | None:
    folded = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(word.casefold()[:MAX_NAME_LENGTH], folded, n=1, cutoff=0.5)
    return folded[matches[0]] if matches else None


def suggest(word: str, choices: Collection[str]) -> str:
    """The remedy for a word that is not among the choices."""
    if match := nearest(word, choices):
        return f'did you mean "{match}"?'
    if not choices:
        return "define it first"
    return "use one of " + ", ".join(list(choices)[:20]) + (", ..." if len(choices) > 20 else "")


def parse_number(value: Any) -> Any:
    """Take a decimal comma and digit groups, but never guess what 1,200 means."""
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number; write one such as 12.5")
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?\.?(nan|inf|infinity)", value.strip().lower()):
        raise ValueError(f'"{value}" is not a finite number; write one, or leave an optional key out')
    text = re.sub(r"(?<=\d)[\s'\u2019_](?=\d{3}(?!\d))", "", value.strip()).replace("\u2212", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f'"{value}" is ambiguous; write {text.replace(",", "")} or {text.replace(",", ".")}')
    if re.fullmatch(r"[-+]?\d{1,3}(,\d{3})+\.\d+|[-+]?\d{1,3}(,\d{3}){2,}", text):
        return text.replace(",", "")
    if re.fullmatch(r"[-+]?(\d+|\d{1,3}(\.\d{3})+),\d+", text):
        return text.replace(".", "").replace(",", ".")
    return text


def parse_clock(value: Any) -> time:
    if isinstance(value, time):
        return value
    match = re.fullmatch(CLOCK_PATTERN, value.strip().lower()) if isinstance(value, str) else None
    if match and (match[2] or match[3]):
        hour, minute, half = int(match[1]), int(match[2] or 0), match[3]
        if half and 1 <= hour <= 12 and minute < 60:
            return time(hour % 12 + (12 if half[0] == "p" else 0), minute)
        if not half and minute < 60 and hour * 60 + minute <= 24 * 60:
            return time(hour % 24, minute)
    raise ValueError(f'"{value}" is not a time of day; write hours and minutes, such as "14:00"')


def _check_name(name: str) -> str:
    """Names go into topics, labels and pages, so they hold nothing that has a meaning there."""
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"a name has 1 to {MAX_NAME_LENGTH} characters; this one has {len(name)}")
    for char in name:
        if not (char.isalnum() or char in "_-. ()" or unicodedata.category(char) in ("Mn", "Mc")):
            raise ValueError(f"a name cannot hold {char!r}; use letters, digits, spaces and _ - . ( )")
    if not (name[0].isalnum() or name[0] == "_") or name.endswith(" "):
        raise ValueError("a name begins with a letter, a digit or _, and does not end with a space")
    return name


def _beside_site_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a null character; remove it")
    return surroundings(info).folder / path


@cache
def _zone_names() -> frozenset[str]:
    return frozenset(available_timezones())


def _check_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        cities = {zone.rpartition("/")[2].casefold(): zone for zone in sorted(_zone_names())}
        match = cities.get(name.rpartition("/")[2].casefold().replace(" ", "_"))
        places = [zone for zone in _zone_names() if "/" in zone]  # CEST is not a slip for EST
        match = match or next(iter(difflib.get_close_matches(name, places, 1, 0.8)), None)
        remedy = f'did you mean "{match}"?' if match else "use an IANA name such as Europe/Budapest"
        raise ValueError(f'no time zone "{name}"; {remedy}') from None
    if name == "localtime":
        raise ValueError("the plan must not depend on the host's zone; use a name such as Europe/Budapest")
    return name


def refers_to(noun: str, *sections: str) -> AfterValidator:
    """For `Annotated[str, refers_to("reservoir", "reservoirs")]`: the name must be defined there."""

    def check(name: str, info: ValidationInfo) -> str:
        names = surroundings(info).names
        known = [known for section in sections for known in names.get(section, ())]
        if all(section in names for section in sections) and name not in known:
            raise ValueError(f'no {noun} "{name}"; {suggest(name, known)}')
        return name

    return AfterValidator(check)


def listed(value: Any) -> Any:
    """For a BeforeValidator: one item may stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


_number = BeforeValidator(parse_number)
Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE), _number]
NonNegative = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE), _number]
Positive = Annotated[float, Field(gt=0, le=MAX_MAGNITUDE), _number]
Count = Annotated[int, Field(ge=0, le=int(MAX_MAGNITUDE)), _number]
Name = Annotated[str, AfterValidator(_check_name)]
ZoneName = Annotated[str, AfterValidator(_check_zone)]
ClockTime = Annotated[
    time, BeforeValidator(parse_clock), WithJsonSchema({"type": "string", "examples": ["14:00"]})
]
SitePath = Annotated[
    Path,
    BeforeValidator(lambda value: str(value) if isinstance(value, int | float) else value),
    AfterValidator(_beside_site_file),
]
