"""Defines the site file's `inputs`, which say where each input comes from and how to read it."""

import codecs
from collections.abc import Callable
from typing import Annotated, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictFloat,
    StrictInt,
    StrictStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from planner.ingest.time.zones import zone_named
from planner.ingest.units import (
    FLOW_UNITS,
    LEVEL_UNITS,
    POWER_UNITS,
    PRICE_UNITS,
    flow_unit,
    level_unit,
    power_unit,
    price_unit,
)


def _unit_check(known: Callable[[str], object], choices: str) -> AfterValidator:
    """Return a validator that refuses any unit that is not `known`, and names the choices."""

    def check(unit: str) -> str:
        if not known(unit):
            raise ValueError(f'unknown unit "{unit}"; use {choices}')
        return unit

    return AfterValidator(check)


def _is_price_unit(unit: str) -> bool:
    """Tell whether a unit is one of money per energy."""
    return price_unit(unit).kwh is not None and "/" in unit.replace(" per ", "/")


def _is_power_unit(unit: str) -> bool:
    """Tell whether a unit is one of power or energy, with no money in it."""
    return bool(power_unit(unit)) and not price_unit(unit).money


def _zone(name: str) -> str:
    zone_named(name)
    return name


def _encoding(name: str) -> str:
    """Return the standard name of a text encoding, or raise ValueError."""
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise ValueError(f'unknown encoding "{name}"; use a name like cp1250 or utf-8') from None
    return codecs.lookup(name).name


def _topic(topic: str) -> str:
    """Return a topic filter if MQTT allows it, or raise ValueError."""
    levels = topic.split("/")
    misplaced = any(len(level) > 1 and ("+" in level or "#" in level) for level in levels)
    if misplaced or "#" in levels[:-1] or "\0" in topic:
        raise ValueError(f'"{topic}" is no MQTT topic: + and # must each fill a level, and # the last one')
    if topic.count("{") != topic.count("{name}") or topic.count("{name}") > 1:
        raise ValueError(f'"{topic}": the only placeholder is {{name}}, once')
    return topic


def _lower(word: object) -> object:
    return word.strip().lower() if isinstance(word, str) else word


def _off_as_none(limit: object) -> object:
    return None if _lower(limit) in (0, "off", "no", "none", "never", "false") else limit


def as_list(value: object) -> object:
    """Return the value as a list, so that one item may stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


Text = Annotated[str, Field(min_length=1)]
Positive = Annotated[float, Field(gt=0)]
Limit = Annotated[Positive | None, BeforeValidator(_off_as_none)]
FlowUnitName = Annotated[str, _unit_check(flow_unit, FLOW_UNITS)]
PriceUnitName = Annotated[str, _unit_check(_is_price_unit, PRICE_UNITS)]
PowerUnitName = Annotated[str, _unit_check(_is_power_unit, POWER_UNITS)]
LevelUnitName = Annotated[str, _unit_check(level_unit, LEVEL_UNITS)]
_LimitKey = Literal["max_age_minutes", "frozen_after_minutes", "max_change_m3h"]
Quality = StrictBool | StrictInt | StrictFloat | StrictStr


class StrictModel(BaseModel):
    """A StrictModel is frozen, and takes no unknown key and no infinite number."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False, defer_build=True
    )


class Source(StrictModel):
    """A Source says where an input comes from, and settles what its data leaves open."""

    needs_route: ClassVar[bool] = True

    csv: Text | None = Field(
        None, description="A CSV, JSON or xlsx file, or a glob; relative to the site file."
    )
    mqtt: Annotated[Text, AfterValidator(_topic)] | None = Field(
        None, description="A topic. {name} stands for an element's name, or for its tag in `columns`."
    )
    unit: str | None = Field(None, description="Applies where the data names no unit.")
    column: Text | None = Field(
        None, description="The column of the values: its name, or a unique part of it."
    )
    columns: dict[str, Text] = Field(
        default_factory=dict,
        description="The column or tag of each element: its name, or a unique part of it.",
    )
    time_column: Text | None = Field(None, description="The stamps' column, where several disagree.")
    value_path: Text | None = Field(None, description="Where JSON keeps the value, as in data.level.")
    time_path: Text | None = Field(None, description="Where JSON keeps the timestamp.")
    quality_path: Text | None = Field(
        None, description="Where JSON keeps the quality, or its column in a table."
    )
    good_quality: Annotated[tuple[Quality, ...], BeforeValidator(as_list)] | None = Field(
        None, description="The qualities that are good. They are compared by type: 0 is not false."
    )
    where: dict[str, str] = Field(default_factory=dict, description="Keep only rows with these values.")
    timezone: Annotated[str, AfterValidator(_zone)] | None = Field(
        None, description="The zone of stamps that carry none, as a name or as UTC+10. The site's by default."
    )
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, BeforeValidator(_lower)] = Field(
        None, description="Settles dates like 01/02/2026."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark. Settles numbers like 1,234."
    )
    encoding: Annotated[str, AfterValidator(_encoding)] | None = Field(
        None, description="The code page of text that is not Unicode, as in cp1250."
    )
    sheet: Text | None = Field(None, description="The sheet of a workbook, where several hold data.")

    def tag(self, name: str) -> str:
        """Return the label by which the data knows an element: its entry in `columns`, or else its name."""
        return self.columns.get(name, name)

    @field_validator("mqtt")
    @classmethod
    def _excludes_csv(cls, topic: str | None, info: ValidationInfo) -> str | None:
        if topic and info.data.get("csv"):
            raise ValueError("give either csv or mqtt, not both")
        return topic

    @model_validator(mode="after")
    def _has_a_route(self) -> Self:
        if self.needs_route and not (self.csv or self.mqtt):
            raise ValueError("give csv (a path or a glob) or mqtt (a topic)")
        return self


class SeriesSource(Source):
    """A SeriesSource brings values over intervals of time."""

    stamps: Annotated[Literal["start", "end"] | None, BeforeValidator(_lower)] = Field(
        None, description="Which edge of its interval a stamp marks: start, unless the header says otherwise."
    )
    max_gap_minutes: float = Field(
        120, ge=0, le=1440, description="Gaps up to this long are filled, with a warning."
    )


class DemandSource(SeriesSource):
    """This input brings the demand forecast."""

    unit: FlowUnitName | None = Field(None, description=f"Where the header names none: {FLOW_UNITS}.")


class TariffSource(SeriesSource):
    """This input brings electricity prices."""

    unit: PriceUnitName | None = Field(None, description=f"Where the header names none: {PRICE_UNITS}.")


class PowerSource(SeriesSource):
    """This input brings electric power: the other load on a meter, or the generation behind it."""

    unit: PowerUnitName | None = Field(None, description=f"Where the header names none: {POWER_UNITS}.")


class ReadingSource(Source):
    """A ReadingSource brings what the plant reports about itself."""

    max_age_minutes: Limit | dict[str, Limit] = Field(
        None, description="Older readings are not used. A number, off, or either for each element."
    )

    def limit(self, key: _LimitKey, element: str) -> float | None:
        """Return an element's value of a key that holds one limit for all or one for each; None if off."""
        limit: float | dict[str, float | None] | None = getattr(self, key)
        if isinstance(limit, dict):
            return limit.get(element, limit.get("default", type(self).model_fields[key].default))
        return limit


class LevelsSource(ReadingSource):
    """This input brings reservoir levels."""

    unit: LevelUnitName | None = Field(None, description=f"Where the data names none: {LEVEL_UNITS}.")
    units: dict[str, LevelUnitName] = Field(
        default_factory=dict, description="The unit of each reservoir that differs from `unit`."
    )
    max_age_minutes: Limit | dict[str, Limit] = Field(
        60, description="Older levels are not used. A number, off, or either for each reservoir."
    )
    frozen_after_minutes: Limit | dict[str, Limit] = Field(
        720, description="A level that is reported unchanged for this long is not believed. May be off."
    )
    max_change_m3h: Positive | dict[str, Positive] | None = Field(
        None,
        description="A faster change is a jump, and not believed. By default the network's flows set it.",
    )


class PumpStatesSource(ReadingSource):
    """This input brings the state that each station runs in: its number, or on and off."""


class WellFlowsSource(ReadingSource):
    """This input brings the flow of each well."""

    unit: FlowUnitName | None = Field(None, description="Where the data names none; m3/h by default.")


class AvailabilitySource(ReadingSource):
    """This input says whether each pump, well or transfer can run: true or false."""


class Inputs(StrictModel):
    """This section says where demand, prices and the plant's readings come from."""

    demand: DemandSource | None = Field(None, description="The demand forecast.")
    tariff: TariffSource | None = Field(None, description="Electricity prices.")
    levels: LevelsSource | None = Field(None, description="Measured reservoir levels.")
    pump_states: PumpStatesSource | None = Field(None, description="The states that stations really run in.")
    well_flows: WellFlowsSource | None = Field(None, description="The flows that wells really give.")
    availability: AvailabilitySource | None = Field(None, description="Which elements can run.")
