"""Defines the site file's `hydraulics`, and the keys that a model's tanks, pumps, valves and demands take.

Each element's section extends the ordinary one, so that all else treats it like any reservoir or pump. The
keys that the model settles are marked `FromModel`: the loader fills them in, and refuses them in the file.
"""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter, WithJsonSchema, field_validator
from pydantic.fields import FieldInfo
from pydantic.json_schema import SkipJsonSchema as FromModel

from planner.hydraulics.description import ModelPump, Network
from planner.ingest.sources import Text, as_list
from planner.model.hydraulics import NETWORK, Tank
from planner.model.units import tidy
from planner.site.elements import MAX_STATES, DemandSection, PumpSection, ReservoirSection, StateSection
from planner.site.fields import Number, Positive, Section, lower
from planner.site.times import Weekday

DEFAULT = "default"  # in a table of pressures, the key for all junctions that it does not name
LEAST_STEP_MINUTES = 0.1
MAX_SPEED = 2.0  # a higher one is a percentage or a frequency
# Beside others, or against high levels, a pump draws less than its typical power: down to about this share.
LOW_SHARE_OF_POWER = 0.8
# A tank that starts above its upper limit may not end there. Its target is this share of its range below it.
ROOM_SHARE = 0.05
# A volume that lies this share of the capacity outside a tank's range is its end, as rounded for a table.
ROUNDING_SHARE = 1e-3


def is_from_model(field: FieldInfo) -> bool:
    """Return whether the model gives this key's value, so that a site file may not."""
    return any(isinstance(mark, FromModel) for mark in field.metadata)  # type: ignore[misc]


def _parse_pressures(value: Any) -> dict[str, float]:
    return TypeAdapter(dict[str, Number]).validate_python(
        value if isinstance(value, dict) else {DEFAULT: value}
    )


_NUMBER = {"type": "number"}
Pressures = Annotated[
    dict[str, float],
    PlainValidator(_parse_pressures),
    WithJsonSchema({"anyOf": [_NUMBER, {"type": "object", "additionalProperties": _NUMBER}]}),
]


class HydraulicsSection(Section):
    """This section names the site's EPANET model, and says how it is run."""

    model: Text = Field(description="The EPANET input file, relative to the site file.")
    step_minutes: Annotated[Positive, Field(ge=LEAST_STEP_MINUTES, le=60)] | None = Field(
        default=None, description="EPANET's hydraulic step; the model's own by default."
    )
    min_pressure_m: Pressures = Field(
        default={},
        description="The least pressure: a number, or a table by junction. Its `default` holds wherever "
        "there is demand, and is 0 if not given.",
    )
    full_tanks: Annotated[Literal["allow", "avoid"], BeforeValidator(lower)] = Field(
        default="allow", description="allow: a full tank closes its inlet. avoid: no tank may fill."
    )
    first_day: Weekday = Field(
        default=0, description="The weekday on which the model's patterns begin; mon by default."
    )

    def step_seconds(self, network: Network) -> int:
        """Return the longest hydraulic step."""
        return round(60 * self.step_minutes) if self.step_minutes else network.times.step_seconds


class TankSection(ReservoirSection):
    """A tank of the model has the model's limits and starting level by default."""

    capacity_m3: FromModel[float | None] = None
    area_m2: FromModel[None] = None
    curve: FromModel[tuple[tuple[float, float], ...]] = ()
    ends_as_it_starts: FromModel[bool] = False  # the file gives no end target

    def resolved(self, shape: Tank) -> Self:
        """Return the section with the tank's shape, and with no volume outside its range."""
        lowest_m3, full_m3 = shape.volumes_m3[0], shape.volumes_m3[-1]
        volumes = {
            "capacity_m3": full_m3,
            "min_m3": self.min_m3.within(lowest_m3, full_m3),
            "max_m3": self.max_m3.within(lowest_m3, full_m3),
            "initial_m3": min(max(self.initial_m3, lowest_m3), full_m3),
            "end_min_m3": min(self.end_min_m3, full_m3),
            "curve": tuple(zip(shape.levels_m, shape.volumes_m3, strict=True)),
        }
        return self.model_copy(update=volumes)

    def ending_at(self, start_m3: float, last_minute: int) -> Self:
        """Return the section with a starting volume as its end target, unless the file gives one."""
        if not self.ends_as_it_starts:
            return self
        low_m3, high_m3 = max(self.min_m3.at(last_minute)), min(self.max_m3.at(last_minute))
        high_m3 = high_m3 if self.end_max_m3 is None else min(high_m3, self.end_max_m3)
        start_m3, room_m3 = min(start_m3, self.capacity), ROOM_SHARE * max(high_m3 - low_m3, 0.0)
        is_above = tidy(start_m3) > tidy(high_m3)
        return self.model_copy(update={"end_min_m3": high_m3 - room_m3 if is_above else start_m3})


def typical_states(running: Iterable[tuple[float, float]]) -> tuple[StateSection, ...]:
    """Return the state off, and one for each pair of a flow in m3/h and a power in kW."""
    pairs = (0.0, 0.0), *running
    return tuple(StateSection.model_construct(flow_m3h=flow, power_kw=power) for flow, power in pairs)


class SwitchedSection(PumpSection):
    """A model's link is switched like a pump station, but its flows and powers are only typical ones."""

    source: FromModel[None] = Field(default=None, alias="from")
    target: FromModel[str] = Field(default=NETWORK, alias="to")
    states: FromModel[tuple[StateSection, ...]] = ()

    def power_kw(self, setting: float) -> float:
        """Return the power that a setting counts with against a cap, where no run tells the true one."""
        return LOW_SHARE_OF_POWER * super().power_kw(setting)


class ValveSection(SwitchedSection):
    """A valve or pipe of the model is opened (state 1) and closed by the plan."""

    power_station: FromModel[None] = None


class ModelPumpSection(SwitchedSection):
    """A pump of the model is scheduled by the plan, unless it is automatic."""

    speeds: Annotated[tuple[Positive, ...], BeforeValidator(as_list)] = Field(
        default=(),
        min_length=1,
        max_length=MAX_STATES - 1,
        description="The relative speeds of states 1 and up; by default the one that the model gives it.",
    )
    automatic: bool = Field(default=False, description="Leave it to the model's own controls.")

    def resolved(self, pump: ModelPump) -> Self:
        """Return the section with a typical state for each speed. An automatic pump lists no speeds."""
        speeds = self.speeds or (pump.speed,)
        update = {"states": typical_states(map(pump.typical, speeds))}
        return self.model_copy(update=update if self.automatic else update | {"speeds": speeds})

    @field_validator("speeds")
    @classmethod
    def _are_relative(cls, speeds: tuple[float, ...]) -> tuple[float, ...]:
        if max(speeds) > MAX_SPEED:
            raise ValueError(f"{max(speeds):g} is no relative speed; write 0.9 for 90% of its curve's speed")
        if len(set(speeds)) < len(speeds):
            raise ValueError("a speed is listed twice; keep one")
        return speeds


class PatternSection(DemandSection):
    """A demand is the total of the model's junctions with one pattern, and comes from the demand input."""

    source: FromModel[str] = Field(default=NETWORK, alias="from")
    pattern: str = Field(description="The ID of the model's pattern that the demand input replaces.")
