"""Converts a site file's data to the schema's units, before it is validated.

The walk follows the schema, so only keys are renamed, and never a name that the user chose.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from planner.model.hydraulics import Tank
from planner.model.units import Unit, tidy
from planner.site.as_written import Rewording, Written
from planner.site.document import Fault, KeyPath
from planner.site.faults import inner_type, is_section, keys_of
from planner.site.fields import parse_number
from planner.site.fullness import BASIS, FaultyBasisError, Fullness
from planner.site.spellings import PERCENT, SET_POINTS, Spelling, spellings

_REFUSED = "refused"  # stands for a number that cannot be converted, so that nothing is compared with it

_Converter = Callable[[float, Unit], float]


@dataclass
class Conversion:
    """A conversion holds a site file's data in the schema's units, and remembers how it was written."""

    tanks: Mapping[str, Tank]
    data: dict[str, Any] = field(default_factory=dict)
    _faults: list[Fault] = field(default_factory=list)
    _written: dict[KeyPath, dict[str, Written]] = field(default_factory=dict)
    _refused: set[KeyPath] = field(default_factory=set)

    def as_written(self, faults: list[Fault]) -> list[Fault]:
        """Return the conversion's own faults, and those found in `data` with the user's keys and values."""
        if not faults:
            return self._faults
        reworded = Rewording(self._written).of
        told = self._faults + [reworded(fault) for fault in faults if fault.path not in self._refused]
        return told or list(map(reworded, faults))

    def converted(self, annotation: Any, value: Any, path: KeyPath) -> Any:
        """Return a value with all sections in it converted. What has the wrong form is left to validation."""
        kind = inner_type(annotation)
        if is_section(kind) and isinstance(value, dict):
            return self._section(kind, value, path)
        if get_origin(kind) is dict and isinstance(value, dict):
            return {name: self.converted(get_args(kind)[1], v, (*path, name)) for name, v in value.items()}
        if get_origin(kind) is tuple and isinstance(value, list):
            return [self.converted(get_args(kind)[0], v, (*path, index)) for index, v in enumerate(value)]
        return value

    def _section(self, model: type[BaseModel], written: dict[str, Any], path: KeyPath) -> dict[str, Any]:
        """Return a section with the schema's keys."""
        fields = keys_of(model)
        known = spellings(fields)
        section = {
            key: self.converted(fields[key].annotation, value, (*path, key)) if key in fields else value
            for key, value in written.items()
            if key not in known
        }
        chosen: dict[str, str] = {}  # the user's key for each of the schema's
        for key in written:
            if key in known and (first := chosen.setdefault(known[key].key, key)) != key:
                self._faults.append(Fault((*path, key), f"repeats {first} in another unit; keep only one"))
        for own in dict.fromkeys((*BASIS, *chosen)):
            if key := chosen.get(own, ""):
                section[own] = self._key(key, known[key], written[key], section, path)
        return section

    def _key(self, key: str, spelling: Spelling, value: Any, section: dict[str, Any], path: KeyPath) -> Any:
        """Return one key's value in the schema's unit. `section` holds the keys that are converted so far."""
        written = self._written.setdefault(path, {})[spelling.key] = Written(key)
        to_schema = self._converter(spelling, section, str(path[-1]) if path else "")

        def convert(item: Any, where: KeyPath) -> Any:
            if (amount := _number(item)) is None:
                return item
            unit = spelling.level_unit if spelling.level_unit and where[1:] == (0,) else spelling.unit
            try:
                found = to_schema(amount, unit)
            except ValueError as error:
                if not isinstance(error, FaultyBasisError):
                    self._faults.append(Fault((*path, key, *where), str(error)))
                self._refused.add((*path, spelling.key, *where))
                return _REFUSED
            written.note(
                amount if key == spelling.key else found,
                f"{item}%" if unit is PERCENT else f"{item} {unit.label}",
            )
            return item if key == spelling.key else found

        return _each(value, convert, ())

    def _converter(self, spelling: Spelling, section: dict[str, Any], name: str) -> _Converter:
        """Return what brings a key's numbers to the schema's unit. `name` is that of its section."""
        if spelling.key in SET_POINTS:
            if not self.tanks:  # a model takes no set points, which is told later
                return partial(self._filled_by(name).set_point_m3, is_fullness=spelling.is_fullness)
        elif spelling.is_fullness:
            return partial(Fullness.of(name, section, self.tanks).key_m3, spelling.key)
        return lambda amount, unit: tidy(amount * unit.factor)

    def _filled_by(self, link: str) -> Fullness:
        """Return the fullness of the reservoir that a link fills, from the sections converted so far."""
        for kind in ("pumps", "wells", "transfers"):
            with suppress(KeyError, TypeError):  # the file is not validated yet
                target = str(self.data[kind][link]["to"])
                if isinstance(section := self.data["reservoirs"][target], dict):
                    return Fullness.of(target, section, {})
        return Fullness(None, None, faulty=frozenset(BASIS))


def convert_units(data: dict[str, Any], root: type[BaseModel], tanks: Mapping[str, Tank]) -> Conversion:
    """Return a copy of a site file's data with each key in the unit that the schema `root` has for it.

    `tanks` has the shapes that a model gives. Other reservoirs take theirs from `area_m2` or `curve`.
    """
    conversion = Conversion(tanks)
    # Set points rest on the reservoirs, wherever those stand in the file.
    habits = {key: value for key, value in data.items() if key == "baseline"}
    conversion.data = conversion.converted(root, {key: data[key] for key in data if key not in habits}, ())
    conversion.data |= conversion.converted(root, habits, ())
    return conversion


def _each(value: Any, convert: Callable[[Any, KeyPath], Any], where: KeyPath) -> Any:
    """Convert a number, or each in a list or a table. `convert` also gets its place in there."""
    if isinstance(value, dict):
        return {name: _each(item, convert, (*where, name)) for name, item in value.items()}
    if isinstance(value, list):
        return [_each(item, convert, (*where, index)) for index, item in enumerate(value)]
    return convert(value, where)


def _number(value: Any) -> float | None:
    """Return the finite number that a value spells, if it does."""
    with suppress(ValueError, TypeError):
        if math.isfinite(amount := float(parse_number(value))):
            return amount
    return None
