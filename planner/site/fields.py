"""Defines what the site file's sections share: the types of numbers and names, and their checks."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import time
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from planner.ingest.sources import StrictModel

MAX_NAME_LENGTH = 64
MAX_MAGNITUDE = 1e9
MAX_CHOICES_SHOWN = 20


class Section(StrictModel):
    """A Section is one mapping of the site file, and its fields are the keys.

    A validator reports a fault by raising ValueError("cause; remedy"). The loader adds the place.
    """


@dataclass(frozen=True)
class FileContext:
    """A FileContext tells a validator about the rest of the file, so that all faults show in one pass."""

    folder: Path = Path()
    names: Mapping[str, Collection[str]] = field(default_factory=dict)  # by section
    start: time | None = None  # None where the horizon itself is faulty
    step_minutes: int | None = None
    valves: Collection[str] = ()  # all valves and pipes of the site's model


def context_of(info: ValidationInfo) -> FileContext:
    """Return the validator's context, or an empty one where a section is validated on its own."""
    return info.context if isinstance(info.context, FileContext) else FileContext()


def nearest(word: str, choices: Collection[str]) -> str | None:
    """Return the choice that the word is most likely a misspelling of, if there is one."""
    folded = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(word.casefold()[:MAX_NAME_LENGTH], folded, n=1, cutoff=0.5)
    return folded[matches[0]] if matches else None


def suggest(word: str, choices: Collection[str]) -> str:
    """Return the remedy for a word that is not among the choices."""
    if match := nearest(word, choices):
        return f'did you mean "{match}"?'
    if not choices:
        return "define it first"
    shown = ", ".join(list(choices)[:MAX_CHOICES_SHOWN])
    return f"use one of {shown}, ..." if len(choices) > MAX_CHOICES_SHOWN else f"use one of {shown}"


def parse_number(value: Any) -> Any:
    """Respell a typed number so that `float` reads it, and pass any other value through.

    A decimal comma and digit groups are understood, but what 1,200 means is never guessed.
    """
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number; write one such as 12.5")
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?\.?(nan|inf|infinity)", value.strip().lower()):
        raise ValueError(f'"{value}" is not a finite number; write one, or leave an optional key out')
    text = re.sub(r"(?<=\d)[\s'\u2019_](?=\d{3}(?!\d))", "", value.strip()).replace("\u2212", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):  # 1,200
        raise ValueError(f'"{value}" is ambiguous; write {text.replace(",", "")} or {text.replace(",", ".")}')
    if re.fullmatch(r"[-+]?\d{1,3}(,\d{3})+\.\d+|[-+]?\d{1,3}(,\d{3}){2,}", text):  # 1,200.5 or 1,200,000
        return text.replace(",", "")
    if re.fullmatch(r"[-+]?(\d+|\d{1,3}(\.\d{3})+),\d+", text):  # 12,5 or 1.200,5
        return text.replace(".", "").replace(",", ".")
    return text


def lower(value: Any) -> Any:
    """Return a text in lower case, and pass any other value through."""
    return value.lower() if isinstance(value, str) else value


def _check_name(name: str) -> str:
    """Refuse characters that have a meaning in topics, labels or pages, since names go into those."""
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"a name has 1 to {MAX_NAME_LENGTH} characters; this one has {len(name)}")
    for char in name:
        if not (char.isalnum() or char in "_-. ()" or unicodedata.category(char) in ("Mn", "Mc")):
            raise ValueError(f"a name cannot hold {char!r}; use letters, digits, spaces and _ - . ( )")
    if not (name[0].isalnum() or name[0] == "_") or name.endswith(" "):
        raise ValueError("a name begins with a letter, a digit or _, and does not end with a space")
    return name


def _check_zone(name: str) -> str:
    """Refuse what is not an IANA zone, and suggest the zone of that city or a near spelling."""
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = sorted(available_timezones())
        cities = {zone.rpartition("/")[2].casefold(): zone for zone in zones}
        match = cities.get(name.rpartition("/")[2].casefold().replace(" ", "_"))
        places = [zone for zone in zones if "/" in zone]  # CEST is not a slip for EST
        match = match or next(iter(difflib.get_close_matches(name, places, cutoff=0.8)), None)
        remedy = f'did you mean "{match}"?' if match else "use an IANA name such as Europe/Budapest"
        raise ValueError(f'no time zone "{name}"; {remedy}') from None
    if name == "localtime":
        raise ValueError("the plan must not depend on the host's zone; use a name such as Europe/Budapest")
    return name


def noun_of(section: str) -> str:
    """Return what one element of a section is called: "power station" for `power_stations`."""
    return section.removesuffix("s").replace("_", " ")


def refers_to(*sections: str) -> AfterValidator:
    """Return a validator that requires a name to be defined in one of these sections.

    Use it as in `Annotated[str, refers_to("reservoirs")]`. It is silent while a section is unreadable.
    """
    *others, last = map(noun_of, sections)
    noun = f"{', '.join(others)} or {last}" if others else last

    def check(name: str, info: ValidationInfo) -> str:
        names = context_of(info).names
        known = [element for section in sections for element in names.get(section, ())]
        if all(section in names for section in sections) and name not in known:
            if "pumps" in sections and name in context_of(info).valves:
                raise ValueError(f"the plan does not switch {name}; list it under valves")
            raise ValueError(f'no {noun} "{name}"; {suggest(name, known)}')
        return name

    return AfterValidator(check)


_number = BeforeValidator(parse_number)
Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE), _number]
NonNegative = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE), _number]
Positive = Annotated[float, Field(gt=0, le=MAX_MAGNITUDE), _number]
Count = Annotated[int, Field(ge=0, le=int(MAX_MAGNITUDE)), _number]
Name = Annotated[str, AfterValidator(_check_name)]
ZoneName = Annotated[str, AfterValidator(_check_zone)]
