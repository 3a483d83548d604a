"""Lists the units of each kind of quantity, and words quantities in those that a site chooses to see."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from planner.model.hydraulics import Tank

FOOT_M = 0.3048
_US_GALLON_M3 = 0.003785411784
# EPANET takes a foot of water as 0.4333 psi. With its factor, a limit in psi is what EPANET reports.
_PSI_M = FOOT_M / 0.4333
_PSI_KPA = 6.894757
_DIGITS, _LEAST_DIGITS = 4, 2  # significant ones, in a sentence
_KEPT_DIGITS = 12  # a conversion's rounding errors lie beyond these


def tidy(value: float) -> float:
    """Return a converted value without its rounding error, so that 1.1 ML is exactly 1100 m3."""
    return float(f"{value:.{_KEPT_DIGITS}g}")


def number(value: float, decimals: int | None = None) -> str:
    """Return an amount without trailing zeros: by default to one decimal, or to three if it is below 1."""
    if decimals is None:
        decimals = 1 if abs(value) >= 1 else 3
    text = f"{round(value, decimals) + 0.0:.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


@dataclass(frozen=True, slots=True)
class Unit:
    """A unit converts and words one kind of quantity. Its methods take values in the planner's own unit."""

    label: str
    factor: float  # one of it, in the planner's own unit
    decimals: int = 0  # that suit a table

    @property
    def symbol(self) -> str:
        """Return the label as plots and pages print it, with a raised 3."""
        return self.label.replace("3", "³")

    def of(self, value: float) -> float:
        """Return a value in this unit."""
        return value / self.factor

    def figure(self, value: float, spec: str = "") -> str:
        """Return a value's number for a sentence. The format `spec` holds only if nothing is converted."""
        if self.factor == 1 and spec:
            return format(value, spec)
        return number(self.of(value), self._decimals(self.of(value)))

    def text(self, value: float, spec: str = "") -> str:
        """Return a value's number and unit for a sentence, as in "500 gpm"."""
        return f"{self.figure(value, spec)} {self.label}"

    def bound(self, value: float, *, up: bool) -> str:
        """Return the text of a value that is rounded only up, or only down, if it has to be converted."""
        shown = self.of(value)
        if (decimals := self._decimals(shown)) is None:
            return self.text(value)
        scale = 10**decimals
        return self.text((math.ceil if up else math.floor)(tidy(shown * scale)) / scale * self.factor)

    def _decimals(self, shown: float) -> int | None:
        """Return the decimals of a number in a sentence, or None where those of `number` will do."""
        if self.factor == 1 and not self.decimals:
            return None
        whole = math.floor(math.log10(abs(shown))) + 1 if shown and math.isfinite(shown) else 1
        return max(0, min(_DIGITS - whole, _DIGITS), min(_LEAST_DIGITS - whole, 2 * _DIGITS))


# The units of each kind, by the ending that they give a key. The planner's own unit comes first.
Units = Mapping[str, Unit]
VOLUMES: Units = {
    "m3": Unit("m3", 1.0),
    "l": Unit("L", 0.001),
    "ml": Unit("ML", 1000.0, 3),
    "gal": Unit("gal", _US_GALLON_M3),
    "kgal": Unit("kgal", 1e3 * _US_GALLON_M3, 1),
    "mg": Unit("MG", 1e6 * _US_GALLON_M3, 3),
    "ft3": Unit("ft3", 0.028316846592),
}
FLOWS: Units = {
    "m3h": Unit("m3/h", 1.0),
    "m3d": Unit("m3/d", 1 / 24),
    "ls": Unit("L/s", 3.6, 1),
    "mld": Unit("ML/d", 1000 / 24, 2),
    "gpm": Unit("gpm", 60 * _US_GALLON_M3),
    "mgd": Unit("MGD", 1e6 / 24 * _US_GALLON_M3, 3),
    "cfs": Unit("cfs", 3600 * VOLUMES["ft3"].factor, 2),
}
LEVELS: Units = {"m": Unit("m", 1.0, 2), "ft": Unit("ft", FOOT_M, 2)}
AREAS: Units = {"m2": Unit("m2", 1.0), "ft2": Unit("ft2", FOOT_M**2)}
PRESSURES: Units = {
    "m": Unit("m", 1.0, 1),
    "ft": Unit("ft", FOOT_M, 1),
    "psi": Unit("psi", _PSI_M, 1),
    "kpa": Unit("kPa", _PSI_M / _PSI_KPA),
    "bar": Unit("bar", 100 * _PSI_M / _PSI_KPA, 2),
}
POWERS: Units = {"kw": Unit("kW", 1.0), "mw": Unit("MW", 1000.0, 3), "hp": Unit("hp", 0.745699872)}
DURATIONS: Units = {
    "seconds": Unit("seconds", 1.0),
    "minutes": Unit("minutes", 60.0),
    "hours": Unit("hours", 3600.0),
    "days": Unit("days", 86400.0),
}
M3, M3H = VOLUMES["m3"], FLOWS["m3h"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Display:
    """The display holds the units that people see. JSON and metrics keep the planner's own."""

    volume: Unit = M3
    flow: Unit = M3H
    level: Unit = LEVELS["m"]
    pressure: Unit = PRESSURES["m"]
    power: Unit = POWERS["kw"]
    tanks: tuple[Tank, ...] = ()  # the shapes of the reservoirs that are shown by their level

    def tank(self, reservoir: str) -> Tank | None:
        """Return a reservoir's shape, if it is shown by its level."""
        return next((tank for tank in self.tanks if tank.name == reservoir), None)

    def gauge(self, reservoir: str, volume_m3: float) -> tuple[Unit, float]:
        """Return the unit that shows how full a reservoir is, and the level or volume to give that unit."""
        tank = self.tank(reservoir)
        return (self.level, tank.level_m(volume_m3)) if tank else (self.volume, volume_m3)

    def content(self, reservoir: str, volume_m3: float, spec: str = "") -> str:
        """Word how full a reservoir is, as in "12 ft" or "450 m3". `spec` formats a volume in m3."""
        unit, value = self.gauge(reservoir, volume_m3)
        return unit.text(value, spec if unit is self.volume else "")

    def difference(self, reservoir: str, one_m3: float, other_m3: float, spec: str = "") -> str:
        """Word how far apart two volumes of a reservoir are, in the unit of `content`."""
        (unit, one), (_, other) = self.gauge(reservoir, one_m3), self.gauge(reservoir, other_m3)
        return unit.text(abs(one - other), spec if unit is self.volume else "")


METRIC = Display()  # the planner's own units
