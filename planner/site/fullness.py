"""Turns a reservoir's level or percentage into its volume, for the site file's keys."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Self

from pydantic import AfterValidator, TypeAdapter, ValidationError

from planner.model.hydraulics import Tank
from planner.model.units import Unit, tidy
from planner.site.elements import Curve, check_rising
from planner.site.fields import Positive
from planner.site.shapes import shape_of
from planner.site.spellings import PERCENT
from planner.site.times import TimedLimit

# The keys that give levels and percentages their meaning, with their types. Each may rest on those before it.
BASIS: dict[str, Any] = {
    "area_m2": Positive,
    "curve": Annotated[Curve, AfterValidator(check_rising)],
    "capacity_m3": Positive,
    "max_m3": TimedLimit,
    "min_m3": TimedLimit,
}
_LOWER_LIMITS = ("min_m3", "end_min_m3")
_ROUNDING_M = 0.005  # so that the end of a tank's range may be typed to two decimals


class FaultyBasisError(ValueError):
    """A level or a percentage rests on a key that has a fault of its own."""


@dataclass(frozen=True)
class Fullness:
    """This is what gives a reservoir's levels and percentages their meaning.

    The methods raise ValueError with the cause and the remedy.
    """

    shape: Tank | None
    capacity_m3: float | None
    lows_m3: tuple[float, ...] = ()  # the limits from which margins count
    highs_m3: tuple[float, ...] = ()
    faulty: frozenset[str] = frozenset()  # those of BASIS that are given, but cannot be read

    @classmethod
    def of(cls, name: str, section: Mapping[str, Any], tanks: Mapping[str, Tank]) -> Self:
        """Return what a reservoir's unvalidated keys tell. `tanks` has the shapes in a model, if any."""
        if not (tank := tanks.get(name)) and tanks:  # the name has a fault, since the model lacks it
            return cls(None, None, faulty=frozenset(BASIS))
        valid = {key: _valid(key, section.get(key)) for key in BASIS}
        area, curve, capacity, high, low = valid.values()
        lows, highs = low.values if low else (), high.values if high else ()
        capacity = capacity or (tank.volumes_m3[-1] if tank else max(highs, default=None))
        faulty = frozenset(key for key in BASIS if valid[key] is None and section.get(key) is not None)
        return cls(tank or shape_of(name, area, curve), capacity, lows, highs, faulty)

    def key_m3(self, key: str, amount: float, unit: Unit) -> float:
        """Return the volume for one of the reservoir's keys. A margin is a difference of levels."""
        if unit is PERCENT and key == "capacity_m3":
            raise ValueError("a percentage is one of the capacity itself; give a volume or a level")
        if key in _LOWER_LIMITS and not amount and self.shape and unit is not PERCENT:
            return self.volume_m3(max(self.shape.levels_m[0], 0.0) / unit.factor, unit)  # as low as it goes
        if unit is PERCENT or not key.endswith("margin_m3"):
            return self.volume_m3(amount, unit)
        shape, depth_m = self._shape(), amount * unit.factor
        if depth_m < 0:
            raise ValueError(f"{amount:.10g} is too small; use 0 or more")
        if depth_m > shape.levels_m[-1] - shape.levels_m[0]:
            raise ValueError(f"{amount:.10g} {unit.label} is more than the tank's height; lower it")
        if key == "margin_m3":
            limits = self.lows_m3 or shape.volumes_m3[:1]
        else:
            limits, depth_m = self.highs_m3 or shape.volumes_m3[-1:], -depth_m
        # Where the limit changes with the time, the largest volume keeps that depth at all times.
        levels = map(shape.level_m, limits)
        return tidy(max(abs(shape.volume_m3(level + depth_m) - shape.volume_m3(level)) for level in levels))

    def set_point_m3(self, amount: float, unit: Unit, is_fullness: bool) -> float:
        """Return the volume of a link's set point in this reservoir, which must be able to hold it."""
        volume_m3 = self.volume_m3(amount, unit) if is_fullness else tidy(amount * unit.factor)
        if self.capacity_m3 and "capacity_m3" not in self.faulty and volume_m3 > self.capacity_m3:
            most = self._shape().level_m(self.capacity_m3) if is_fullness else self.capacity_m3
            raise ValueError(
                f"{amount:.10g} {unit.label} is more than the reservoir that it fills can hold; "
                f"use {unit.bound(most, up=False)} or less"
            )
        return volume_m3

    def volume_m3(self, amount: float, unit: Unit) -> float:
        """Return the volume at a level, or at a percentage of the capacity."""
        if unit is PERCENT:
            if not 0 <= amount <= 100:
                raise ValueError(f"{amount:.10g} is no percentage of the capacity; use 0 to 100")
            if "capacity_m3" in self.faulty or (not self.capacity_m3 and "max_m3" in self.faulty):
                raise FaultyBasisError
            if not self.capacity_m3:
                raise ValueError("a percentage needs the reservoir's capacity; add capacity_m3, in any unit")
            return _within(amount / 100 * self.capacity_m3, 0.0, self.capacity_m3)
        shape, level_m = self._shape(), amount * unit.factor
        lowest_m, highest_m = shape.levels_m[0], shape.levels_m[-1]
        if not lowest_m - _ROUNDING_M <= level_m <= highest_m + _ROUNDING_M:
            is_low = level_m < lowest_m
            end = unit.bound(lowest_m if is_low else highest_m, up=is_low)
            cause = f"{amount:.10g} {unit.label} is {'below the lowest' if is_low else 'above the highest'}"
            raise ValueError(
                f"{cause} level of {shape.name}; use {end} or {'more' if is_low else 'less'}, "
                "counted from the tank's floor"
            )
        return _within(shape.volume_m3(level_m), shape.volumes_m3[0], shape.volumes_m3[-1])

    def _shape(self) -> Tank:
        if not self.shape and self.faulty & {"area_m2", "curve"}:
            raise FaultyBasisError
        if not self.shape:
            raise ValueError(
                "a level needs the reservoir's shape; add area_m2, area_ft2 or curve, or give a volume"
            )
        return self.shape


def _within(volume_m3: float, low_m3: float, high_m3: float) -> float:
    """Return a volume without its rounding error. At either end of its range it is exactly that end."""
    return next((end for end in (low_m3, high_m3) if tidy(end) == tidy(volume_m3)), tidy(volume_m3))


def _valid(key: str, value: Any) -> Any:
    """Return a key's value as validation reads it, or None if it is absent or faulty."""
    with suppress(ValidationError):
        return None if value is None else _adapter(key).validate_python(value)
    return None


@cache
def _adapter(key: str) -> TypeAdapter[Any]:
    return TypeAdapter(BASIS[key])
