"""Defines the site file's `display`, which chooses the units that people see."""

from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, WithJsonSchema

from planner.model.hydraulics import Tank
from planner.model.units import FLOWS, LEVELS, POWERS, PRESSURES, VOLUMES, Display, Units
from planner.site.fields import Section


def _one_of(units: Units) -> tuple[BeforeValidator, WithJsonSchema]:
    """Return the annotations of a key that names one of these units. Its value becomes the unit's ending."""
    labels = [unit.label for unit in units.values()]

    def ending(written: Any) -> str:
        if (plain := str(written).lower().replace("³", "3").replace("/", "").replace(" ", "")) not in units:
            raise ValueError(f'unknown unit "{written}"; use one of {", ".join(labels)}')
        return plain

    return BeforeValidator(ending), WithJsonSchema({"type": "string", "examples": labels})


_VOLUME, _FLOW, _LEVEL, _PRESSURE, _POWER = map(_one_of, (VOLUMES, FLOWS, LEVELS, PRESSURES, POWERS))


class DisplaySection(Section):
    """This section chooses the units of tables, plots, messages and the page."""

    volume: Annotated[str, *_VOLUME] = Field(default="m3", description="The unit of volumes.")
    flow: Annotated[str, *_FLOW] = Field(default="m3h", description="The unit of flows.")
    level: Annotated[str, *_LEVEL] | None = Field(
        default=None, description="The unit of levels. With it, a reservoir of known shape shows its level."
    )
    pressure: Annotated[str, *_PRESSURE] | None = Field(
        default=None, description="The unit of pressures: psi by default where levels are in ft, else m."
    )
    power: Annotated[str, *_POWER] = Field(default="kw", description="The unit of power.")

    def resolved(self, tanks: Iterable[Tank]) -> Display:
        """Return the display that shows these tanks by their level."""
        return Display(
            volume=VOLUMES[self.volume],
            flow=FLOWS[self.flow],
            level=LEVELS[self.level or "m"],
            pressure=PRESSURES[self.pressure or ("psi" if self.level == "ft" else "m")],
            power=POWERS[self.power],
            tanks=tuple(tanks),
        )
