"""Converts a site file's data to the schema's units before validation, and its faults back afterwards.

The walk follows the schema, so only keys are renamed, and never a name that the user chose.
"""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, get_args, get_origin

from pydantic import BaseModel

from planner.model.hydraulics import Tank
from planner.model.units import tidy
from planner.site.document import Fault, KeyPath
from planner.site.faults import inner_type, is_section, keys_of
from planner.site.fields import parse_number
from planner.site.fullness import Fullness
from planner.site.spellings import Spelling, spellings

# A reservoir's keys that others depend on come first: its shape, then its capacity, then its limits.
_FIRST = ("area_m2", "capacity_m3", "max_m3", "min_m3")
# What a fault's message is made of: quoted text and clock times, which stay, and keys and numbers.
_TOKEN = re.compile(
    r'"[^"]*"|\d+:\d\d|(?P<key>[^\W\d]\w*)|(?P<number>\d+(?:\.\d+)?(?:e[-+]\d+)?)(?: (?:m3/h|m3|kW)\b)?'
)


class _Written(NamedTuple):
    """This is a key with a unit as the user wrote it, and the text behind each of its converted numbers."""

    key: str
    texts: dict[float, str]


@dataclass
class Conversion:
    """A conversion holds a site file's data in the schema's units, and remembers how it was written."""

    data: dict[str, Any] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)  # its own, already as written
    _written: dict[KeyPath, _Written] = field(default_factory=dict)  # by the path in `data`
    _refused: set[KeyPath] = field(default_factory=set)

    def as_written(self, faults: list[Fault]) -> list[Fault]:
        """Return the conversion's own faults, and those found in `data` with the user's keys and values."""
        if any(path[-1] != written.key for path, written in self._written.items()):
            faults = [self._reworded(fault) for fault in faults if fault.path not in self._refused]
        return self.faults + faults

    def _reworded(self, fault: Fault) -> Fault:
        """Return a fault with the keys and numbers that the user wrote."""
        places = [fault.path[: depth + 1] for depth in range(len(fault.path))]
        path = tuple(self._written[at].key if at in self._written else at[-1] for at in places)
        own = next((at for at in places if at in self._written), None)
        near = [at for at in self._written if at[:-1] in ((own or fault.path)[:-1], fault.path)]
        keys = {at[-1]: self._written[at].key for at in near}
        # A number that the message compares with is of the same kind, and most likely from the same section.
        kin = [at for at in (own, *near, *self._written) if own and at and _ending(at) == _ending(own)]
        if all(at[-1] == self._written[at].key for at in (*near, *kin)):
            return fault
        texts = [pair for at in kin for pair in self._written[at].texts.items()]

        def restore(token: re.Match[str]) -> str:
            if figure := token["number"]:
                same = (
                    text for value, text in texts if figure in (f"{value:g}", f"{value:.10g}", str(value))
                )
                return next(same, token[0]) if float(figure) else token[0]
            return keys.get(token["key"], token[0])

        return Fault(path, _TOKEN.sub(restore, fault.message), fault.line)


def convert_units(data: dict[str, Any], root: type[BaseModel], tanks: Mapping[str, Tank]) -> Conversion:
    """Return a copy of a site file's data with each key in the unit that the schema `root` has for it.

    `tanks` has the shapes that a model gives. Other reservoirs take theirs from `area_m2` or `curve`.
    """
    conversion = Conversion()
    conversion.data = _Walk(conversion, tanks).value(root, data, ())
    return conversion


@dataclass
class _Walk:
    """A walk goes through the data and the schema side by side, and fills a conversion."""

    conversion: Conversion
    tanks: Mapping[str, Tank]

    def value(self, annotation: Any, value: Any, path: KeyPath) -> Any:
        """Return a value with all sections in it converted. What has the wrong form is left to validation."""
        kind = inner_type(annotation)
        if is_section(kind) and isinstance(value, dict):
            return self._section(kind, value, path)
        if get_origin(kind) is dict and isinstance(value, dict):
            return {name: self.value(get_args(kind)[1], item, (*path, name)) for name, item in value.items()}
        if get_origin(kind) is tuple and isinstance(value, list):
            return [self.value(get_args(kind)[0], item, (*path, index)) for index, item in enumerate(value)]
        return value

    def _section(self, model: type[BaseModel], written: dict[str, Any], path: KeyPath) -> dict[str, Any]:
        """Return a section with the schema's keys."""
        fields = keys_of(model)
        known = spellings(fields)
        section = {
            key: self.value(fields[key].annotation, value, (*path, key)) if key in fields else value
            for key, value in written.items()
            if key not in known
        }
        chosen: dict[str, str] = {}
        for key in filter(known.__contains__, written):
            if (first := chosen.setdefault(known[key].key, key)) != key:
                message = f"{first} says the same in another unit; keep only one"
                self.conversion.faults.append(Fault((*path, key), message))
        for own in dict.fromkeys((*filter(chosen.__contains__, _FIRST), *chosen)):
            self._convert(section, chosen[own], known[chosen[own]], written[chosen[own]], path)
        return section

    def _convert(
        self, section: dict[str, Any], key: str, spelling: Spelling, value: Any, path: KeyPath
    ) -> None:
        """Put one key's value into the section, in the schema's unit."""
        texts: dict[float, str] = {}
        place = (*path, spelling.key)
        self.conversion._written[place] = _Written(key, texts)

        def convert(item: Any, where: KeyPath) -> Any:
            if (amount := _number(item)) is None:
                return item
            try:
                converted = self._amount(amount, spelling, section, path)
            except ValueError as error:
                self.conversion.faults.append(Fault((*path, key, *where), str(error)))
                self.conversion._refused |= {place, (*place, *where)}
                return "refused"  # no number, so that nothing is compared with it
            texts.setdefault(converted, f"{item} {spelling.unit.label}")
            return item if key == spelling.key or amount < 0 <= -converted else converted

        section[spelling.key] = _each(value, convert)

    def _amount(self, amount: float, spelling: Spelling, section: dict[str, Any], path: KeyPath) -> float:
        """Return one number in the schema's unit, or raise ValueError with the cause and the remedy."""
        if spelling.factor is not None:
            return tidy(amount * spelling.factor)
        if len(path) != 2 or path[0] != "reservoirs":
            stem = spelling.key.removesuffix("_m3")
            raise ValueError(f"only a reservoir's own keys take a level; give a volume, such as {stem}_m3")
        name = str(path[1])
        return Fullness.of(name, section, self.tanks.get(name)).key_m3(spelling.key, amount, spelling.unit)


def _each(value: Any, convert: Callable[[Any, KeyPath], Any]) -> Any:
    """Convert a number, or each in a list or a table. `convert` also gets its place in there."""
    if isinstance(value, dict):
        return {name: convert(item, (name,)) for name, item in value.items()}
    if isinstance(value, list):
        return [convert(item, (index,)) for index, item in enumerate(value)]
    return convert(value, ())


def _number(value: Any) -> float | None:
    """Return the finite number that a value spells, if it does."""
    with suppress(ValueError, TypeError):
        if math.isfinite(amount := float(parse_number(value))):
            return amount
    return None


def _ending(path: KeyPath) -> str:
    return str(path[-1]).rpartition("_")[2]
