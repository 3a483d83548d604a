"""Defines the site file's reservoirs, pumps, wells, transfers and demands.

Keys are compared in field validators, which see only the valid keys before them. So a wrong order of two
limits shows in the same pass as every other fault.
"""

import math
from datetime import time
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationInfo,
    field_validator,
)

from planner.ingest.sources import as_list
from planner.ingest.time.zones import clock_text
from planner.site.fields import Count, NonNegative, Number, Positive, Section, context_of, refers_to
from planner.site.times import MINUTES_A_DAY, ClockTime, Limit, TimedLimit, first_crossing, minute_of
from planner.site.volume_limits import MAX_VOLUME_LIMITS, VolumeLimitSection

MAX_STATES = 16
MAX_WELL_LEVELS = 128
MAX_CURVE_POINTS = 1000
_ROUNDING_KW = 1e-6
_ROUNDING_SHARE = 0.011  # so that thirds may be typed as 0.33
_FLOW_STEPS_PER_M3H = 1000  # a flow that is cut to a power cap is rounded down to such a step
MAX_HOLD_MINUTES = 7 * MINUTES_A_DAY
# A level may lie a little above the brim: gauges err, and max_m3 is seldom the true brim.
MAX_SHARE_OF_CAPACITY = 1.1


def _at_least(key: str) -> AfterValidator:
    """Return a validator that refuses a value below the lowest value of an earlier key."""

    def check(value: float, info: ValidationInfo) -> float:
        if value < (least := min(_values_of(key, info), default=value)):
            raise ValueError(f"{value:.10g} is below {key} ({least:.10g}); raise it, or change {key}")
        return value

    return AfterValidator(check)


def _at_most(key: str) -> AfterValidator:
    """Return a validator that refuses a value above the highest value of an earlier key."""

    def check(value: float, info: ValidationInfo) -> float:
        if value > (most := max(_values_of(key, info), default=value)):
            raise ValueError(f"{value:.10g} is above {key} ({most:.10g}); lower it, or change {key}")
        return value

    return AfterValidator(check)


def _values_of(key: str, info: ValidationInfo) -> tuple[float, ...]:
    """Return the values of an earlier key that holds a number or a table, or none if it is faulty."""
    other = info.data.get(key)
    return (other if isinstance(other, Limit) else Limit(other)).values


def _not_the_source(name: str, info: ValidationInfo) -> str:
    if name == info.data.get("source"):
        raise ValueError(f'"{name}" is also where the water comes from; name another reservoir')
    return name


def _on_step_grid(clock: time, info: ValidationInfo) -> time:
    """Refuse a time at which no step begins, and name the two nearest at which one does."""
    start, step = context_of(info).start, context_of(info).step_minutes
    if start is not None and step and (past := (minute_of(clock) - minute_of(start)) % step):
        before = minute_of(clock) - past
        edges = " or ".join(clock_text(edge % MINUTES_A_DAY) for edge in (before, before + step))
        raise ValueError(f"{clock:%H:%M} is not the start of a {step}-minute step; use {edges}")
    return clock


ReservoirName = Annotated[str, refers_to("reservoirs")]
AnyTarget = Annotated[ReservoirName, Field(alias="to", description="The reservoir it fills.")]
OtherTarget = Annotated[AnyTarget, AfterValidator(_not_the_source)]
PowerStationName = Annotated[str, refers_to("power_stations")]
Supply = Annotated[PowerStationName | None, Field(description="The supply it draws from.")]
HoldMinutes = Annotated[NonNegative, Field(le=MAX_HOLD_MINUTES)]
Curve = Annotated[tuple[tuple[Number, NonNegative], ...], Field(min_length=2, max_length=MAX_CURVE_POINTS)]


class ReservoirSection(Section):
    """A reservoir is a tank or basin, with limits on its volume."""

    min_m3: TimedLimit = Field(
        default=Limit(0.0),
        description="The least volume at the end of each step: a number or a table by time.",
    )
    max_m3: TimedLimit = Field(description="The most volume at the end of each step: a number or a table.")
    capacity_m3: Positive | None = Field(
        default=None, description="The volume at which it spills; the highest max_m3 by default."
    )
    initial_m3: NonNegative = Field(description="The volume at the start, where no level is known.")
    end_min_m3: Annotated[NonNegative, _at_most("max_m3")] = Field(
        default=0.0, description="The least volume at the end of the horizon."
    )
    end_max_m3: Annotated[NonNegative, _at_least("end_min_m3"), _at_least("min_m3")] | None = Field(
        default=None, description="The most volume at the end of the horizon."
    )
    margin_m3: Annotated[NonNegative, _at_most("max_m3")] = Field(
        default=0.0, description="Room for forecast error above min_m3, given up before any limit is."
    )
    top_margin_m3: Annotated[NonNegative, _at_most("max_m3")] = Field(
        default=0.0, description="The same below max_m3."
    )
    area_m2: Positive | None = Field(default=None, description="Turns a level in metres into a volume.")
    curve: Curve | None = Field(default=None, description="The same by rising pairs of [metres, m3].")
    min_turnover_percent: Annotated[NonNegative, Field(le=100)] = Field(
        default=0.0, description="The day's highest volume less its lowest, in percent of the capacity."
    )

    @property
    def capacity(self) -> float:
        """Return the volume in m3 at which the reservoir spills."""
        return self.capacity_m3 or max(self.max_m3.values)

    @field_validator("max_m3")
    @classmethod
    def _above_minimum(cls, limit: Limit, info: ValidationInfo) -> Limit:
        """Refuse an upper limit that leaves some time open, is never above zero, or is below min_m3."""
        if limit.default is None:
            raise ValueError('the table needs a value for all other times; add "default"')
        if max(limit.values) <= 0:
            raise ValueError("the reservoir would hold no water; give a volume above 0")
        if crossing := first_crossing(info.data.get("min_m3", Limit(None)), limit):
            minute, low, high = crossing
            when = f" at {clock_text(minute)}" if minute else ""
            raise ValueError(f"{high:.10g} is below min_m3 ({low:.10g}){when}; raise it, or lower min_m3")
        return limit

    @field_validator("capacity_m3")
    @classmethod
    def _holds_maximum(cls, capacity: float | None, info: ValidationInfo) -> float | None:
        if capacity and "max_m3" in info.data and capacity < (top := max(info.data["max_m3"].values)):
            raise ValueError(f"{capacity:.10g} is below max_m3 ({top:.10g}); raise it, or lower max_m3")
        return capacity

    @field_validator("initial_m3")
    @classmethod
    def _fits(cls, volume: float, info: ValidationInfo) -> float:
        if {"max_m3", "capacity_m3"} <= info.data.keys():
            check_volume(volume, info.data["capacity_m3"] or max(info.data["max_m3"].values))
        return volume

    @field_validator("curve")
    @classmethod
    def _rises(cls, curve: Curve | None, info: ValidationInfo) -> Curve | None:
        """Refuse a curve that does not rise, or that is given beside area_m2."""
        if curve and info.data.get("area_m2"):
            raise ValueError("area_m2 and curve are both given; keep one")
        return curve and check_rising(curve)


def check_rising(curve: Curve) -> Curve:
    """Return a curve, or raise ValueError if it does not rise."""
    for (level, volume), (next_level, next_volume) in pairwise(curve):
        if next_level <= level or next_volume < volume:
            raise ValueError(f"it does not rise after {level:g} m; list [level, volume] from the bottom up")
    return curve


def check_volume(volume_m3: float, capacity_m3: float) -> None:
    """Raise ValueError if a reservoir of this capacity cannot hold the volume."""
    if volume_m3 > MAX_SHARE_OF_CAPACITY * capacity_m3:
        raise ValueError(
            f"{volume_m3:.10g} m3 is more than the reservoir holds ({capacity_m3:.10g}); "
            "lower it, or raise capacity_m3"
        )


class LinkSection(Section):
    """A link moves water into a reservoir. Pumps, wells and transfers are links.

    Each kind declares these keys itself, since the order of its keys enters the site's stored digest.
    """

    if TYPE_CHECKING:
        target: str
        power_station: str | None
        kwh_per_m3: float  # a pump has none

        @property
        def source(self) -> str | None: ...

    @property
    def range_m3h(self) -> tuple[float, float]:
        """Return the least and the greatest flow."""
        raise NotImplementedError

    @property
    def max_flow_m3h(self) -> float:
        """Return the greatest flow."""
        return self.range_m3h[1]

    def nearest_setting(self, setting: float) -> float:
        """Return the setting that the link can take which lies nearest to this one."""
        low, high = self.range_m3h
        return min(max(setting, low), high)

    def nearest_order(self, setting: float) -> float:
        """Return the nearest setting that the link can be told. A stop stays one, whatever its least flow."""
        return setting and self.nearest_setting(setting)

    def nearest_force(self, setting: float) -> float:
        """Return the nearest setting at which a force can hold the link."""
        return self.nearest_order(setting)

    def power_kw(self, setting: float) -> float:
        """Return the power that is drawn at a setting."""
        return setting * self.kwh_per_m3

    def setting_within(self, setting: float, max_kw: float) -> float:
        """Return the setting nearest to this one that draws at most so much power, or else the least."""
        if self.power_kw(setting) <= max_kw + _ROUNDING_KW:
            return setting
        most_m3h = math.floor((max_kw + _ROUNDING_KW) / self.kwh_per_m3 * _FLOW_STEPS_PER_M3H)
        return min(setting, self.nearest_setting(most_m3h / _FLOW_STEPS_PER_M3H))


class StateSection(Section):
    """A state is one way to run a pump station."""

    flow_m3h: NonNegative = Field(description="The station's whole flow in this state.")
    power_kw: NonNegative = Field(description="The power that it draws.")


class PumpSection(LinkSection):
    """A pump station is in one of its states in each step."""

    source: ReservoirName | None = Field(
        default=None,
        alias="from",
        description="The reservoir it draws from; without it, an unlimited source.",
    )
    target: OtherTarget
    power_station: Supply = None
    states: tuple[StateSection, ...] = Field(description="One of these holds in each step. The first is off.")
    max_starts: Count | None = Field(default=None, description="The most changes from state 0 in a day.")
    min_run_minutes: HoldMinutes = Field(default=0.0, description="The shortest run, in any states.")
    min_rest_minutes: HoldMinutes = Field(default=0.0, description="The shortest rest.")
    start_cost: NonNegative = Field(default=0.0, description="Money for each start.")

    @property
    def range_m3h(self) -> tuple[float, float]:
        return 0.0, max(state.flow_m3h for state in self.states)

    def nearest_setting(self, setting: float) -> float:
        return min(max(round(setting), 0), len(self.states) - 1)

    def power_kw(self, setting: float) -> float:
        return self.states[int(setting)].power_kw

    def setting_within(self, setting: float, max_kw: float) -> float:
        states, wanted = self.states, int(setting)
        fitting = [number for number in range(len(states)) if self.power_kw(number) <= max_kw + _ROUNDING_KW]
        if wanted in fitting:
            return wanted
        return min(fitting, key=lambda number: abs(states[number].flow_m3h - states[wanted].flow_m3h))

    @field_validator("states")
    @classmethod
    def _off_comes_first(cls, states: tuple[StateSection, ...]) -> tuple[StateSection, ...]:
        """Refuse states that do not begin with off, or that are too few or too many."""
        if not states or states[0].flow_m3h or states[0].power_kw:
            raise ValueError("state 0 must be off; begin the list with {flow_m3h: 0, power_kw: 0}")
        if len(states) < 2:
            raise ValueError("the station can never run; add a state such as {flow_m3h: 100, power_kw: 55}")
        if len(states) > MAX_STATES:
            raise ValueError(f"{len(states)} states are too many; keep at most {MAX_STATES}")
        return states


Levels = Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_WELL_LEVELS)]
SwitchTimes = Annotated[
    tuple[Annotated[ClockTime, AfterValidator(_on_step_grid)], ...], BeforeValidator(as_list)
]
_WELL_KINDS = ("flow_m3h", "levels_m3h", "max_m3h")


class WellSection(LinkSection):
    """A well is a source outside the network, whose flow is fixed, discrete or continuous."""

    target: AnyTarget
    flow_m3h: NonNegative | None = Field(default=None, description="The flow of a fixed well.")
    levels_m3h: Levels | None = Field(default=None, description="The flows that a discrete well can give.")
    max_m3h: NonNegative | None = Field(
        default=None, validate_default=True, description="The most flow of a continuous well."
    )
    min_m3h: Annotated[NonNegative, _at_most("max_m3h")] = Field(default=0.0, description="Its least flow.")
    initial_m3h: NonNegative | None = Field(
        default=None, description="The flow that holds until the first switch; free by default."
    )
    switch_at: SwitchTimes | None = Field(
        default=None, description="The local times at which the flow may change; every step by default."
    )
    daily_min_m3: NonNegative = Field(default=0.0, description="The least volume to draw in a day.")
    daily_max_m3: Annotated[NonNegative, _at_least("daily_min_m3")] | None = Field(
        default=None, description="The most volume to draw in a day."
    )
    power_station: Supply = None
    kwh_per_m3: NonNegative = Field(default=0.0, description="Energy for each m3 drawn.")
    water_cost_per_m3: NonNegative = Field(default=0.0, description="Money for each m3 drawn.")
    volume_limits: Annotated[tuple[VolumeLimitSection, ...], BeforeValidator(as_list)] = Field(
        default=(), max_length=MAX_VOLUME_LIMITS, description="Limits for a week, a month or a year."
    )

    @property
    def source(self) -> None:
        """Return None, since a well draws from no reservoir."""
        return None

    @property
    def range_m3h(self) -> tuple[float, float]:
        return _flow_range(vars(self))

    def nearest_setting(self, setting: float) -> float:
        if self.levels_m3h:
            return min(self.levels_m3h, key=lambda level: abs(level - setting))
        return super().nearest_setting(setting)

    def nearest_force(self, setting: float) -> float:
        """Return the nearest flow that can be forced. A force, but no plan, may throttle a fixed well."""
        return super().nearest_force(setting) if self.flow_m3h is None else min(setting, self.flow_m3h)

    def setting_within(self, setting: float, max_kw: float) -> float:
        if not (self.levels_m3h and setting):
            return super().setting_within(setting, max_kw)
        fitting = [n for n in self.levels_m3h if n <= setting and self.power_kw(n) <= max_kw + _ROUNDING_KW]
        return max(fitting, default=min(self.levels_m3h))

    @field_validator("max_m3h")
    @classmethod
    def _is_of_one_kind(cls, value: float | None, info: ValidationInfo) -> float | None:
        """Refuse a well that is not exactly one of fixed, discrete and continuous."""
        data = info.data | {"max_m3h": value}
        # A faulty key is absent from the data, and counts as given.
        given = [key for key in _WELL_KINDS if key not in data or data[key] is not None]
        if len(given) != 1:
            cause = " and ".join(given) + " exclude each other" if given else "the well has no flow"
            raise ValueError(f"{cause}; give flow_m3h (fixed), levels_m3h (discrete) or max_m3h (continuous)")
        return value

    @field_validator("min_m3h", "switch_at")
    @classmethod
    def _suits_kind(cls, value: Any, info: ValidationInfo) -> Any:
        """Refuse a key that has no meaning for this kind of well."""
        if value and info.data.get("flow_m3h") is not None:
            raise ValueError("a fixed well has one flow; remove this key, or give max_m3h for flow_m3h")
        if value and info.field_name == "min_m3h" and info.data.get("levels_m3h"):
            raise ValueError("levels_m3h already lists every flow; remove this key")
        return value

    @field_validator("initial_m3h")
    @classmethod
    def _is_possible(cls, flow: float | None, info: ValidationInfo) -> float | None:
        """Refuse an initial flow that the well cannot give."""
        if flow is None or not {*_WELL_KINDS, "min_m3h"} <= info.data.keys():
            return flow
        low, high = _flow_range(info.data)
        if (levels := info.data["levels_m3h"]) and flow not in levels:
            raise ValueError(f"{flow:g} is not in levels_m3h; use {' or '.join(f'{x:g}' for x in levels)}")
        if not low <= flow <= high:
            raise ValueError(f"the well cannot give {flow:g} m3/h; use a flow from {low:g} to {high:g}")
        return flow


def _flow_range(well: dict[str, Any]) -> tuple[float, float]:
    """Return the least and the greatest flow that a well's keys allow."""
    if well["flow_m3h"] is not None:
        return well["flow_m3h"], well["flow_m3h"]
    flows = well["levels_m3h"] or (well["min_m3h"], well["max_m3h"])
    return min(flows), max(flows)


class TransferSection(LinkSection):
    """A transfer is a valve or variable-speed pump between two reservoirs, with any flow in a range."""

    source: ReservoirName = Field(alias="from", description="The reservoir it draws from.")
    target: OtherTarget
    min_m3h: NonNegative = Field(default=0.0, description="The least flow, in every step unless it may stop.")
    max_m3h: Annotated[NonNegative, _at_least("min_m3h")] = Field(description="The most flow.")
    power_station: Supply = None
    kwh_per_m3: NonNegative = Field(default=0.0, description="Energy for each m3 moved; none for a valve.")
    may_stop: bool = Field(default=False, description="It may stand still, although it has a least flow.")

    @property
    def range_m3h(self) -> tuple[float, float]:
        return self.min_m3h, self.max_m3h

    def nearest_setting(self, setting: float) -> float:
        return 0.0 if self.may_stop and setting < self.min_m3h / 2 else super().nearest_setting(setting)

    def nearest_order(self, setting: float) -> float:
        return setting and super().nearest_setting(setting)

    def setting_within(self, setting: float, max_kw: float) -> float:
        stops = self.may_stop and self.power_kw(self.min_m3h) > max_kw + _ROUNDING_KW
        return 0.0 if stops else super().setting_within(setting, max_kw)


class DemandSection(Section):
    """A demand is a consumer, whose flow comes from the demand input."""

    source: str | dict[str, float] = Field(
        alias="from", description="The reservoir that serves it, or several, each with its share."
    )

    @property
    def shares(self) -> dict[str, float]:
        """Return the share of the flow that each reservoir serves. They add up to 1."""
        given = {self.source: 1.0} if isinstance(self.source, str) else self.source
        return {name: share / sum(given.values()) for name, share in given.items()}

    @field_validator("source", mode="plain", json_schema_input_type=str | dict[str, float])
    @classmethod
    def _one_or_shares(cls, value: Any, info: ValidationInfo) -> str | dict[str, float]:
        """Read one reservoir or a table of shares. A union would report each fault once for each member."""
        if isinstance(value, list):
            raise ValueError("give each reservoir its share, as in {East: 0.6, West: 0.4}")
        if not isinstance(value, dict):
            return str(_adapter(ReservoirName).validate_python(value, context=info.context))
        shares: dict[str, float] = _adapter(dict[ReservoirName, Positive]).validate_python(
            value, context=info.context
        )
        if abs((whole := sum(shares.values())) - 1) > _ROUNDING_SHARE:
            raise ValueError(
                f"the shares add up to {whole:.10g}; make that 1, as in {{East: 0.6, West: 0.4}}"
            )
        return shares


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind, config=ConfigDict(coerce_numbers_to_str=True, allow_inf_nan=False))
