"""Defines the elements of a network, with all that varies in time resolved to one value a step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Annotated, Any, TypeVar

from planner.model.state import PumpHistory, WellHistory

Value = TypeVar("Value")
# A field of this type is cut with the horizon, wherever a problem is shortened.
ByStep = Annotated[tuple[Value, ...], "one value for each step"]
PerStep = ByStep[float]


@dataclass(frozen=True, slots=True)
class LaterCost:
    """This is what the later days will cost, by a volume that the day leaves them. It is 0 at `aim_m3`.

    It is convex: the highest of some lines, each a slope and the value at no volume.
    """

    aim_m3: float  # that suits the day and the later days best, if pumps could run at any fraction
    lines: tuple[tuple[float, float], ...]

    def at(self, volume_m3: float) -> float:
        """Return the cost at a volume."""
        return max(slope * volume_m3 + offset for slope, offset in self.lines)


@dataclass(frozen=True, slots=True, kw_only=True)
class Reservoir:
    """A reservoir stores water. Its limits hold at the end of each step, its end limits at the day's end."""

    name: str
    initial_m3: float
    capacity_m3: float
    min_m3: PerStep
    max_m3: PerStep
    end_min_m3: float = 0.0
    end_max_m3: float = math.inf
    # Room for forecast error above min_m3 and below max_m3. Solvers and the replay ignore it:
    # the planning path narrows the limits by as much of it as can be kept.
    margin_m3: float = 0.0
    top_margin_m3: float = 0.0
    min_turnover_m3: float = 0.0  # the day's highest volume less its lowest, with the one at its start
    earlier_m3: tuple[float, ...] = ()  # the lowest and the highest volume of the day so far, if it has begun
    later_cost: LaterCost | None = None  # by the volume at the day's end
    water_value: float | None = None  # of a m3 at the week's mean prices, where days store for each other

    def target_m3(self, last_step: int = -1) -> float:
        """Return the least volume at which a day should end: by its end limit, its minimum and its margin."""
        return max(self.end_min_m3, self.min_m3[last_step] + self.margin_m3)


@dataclass(frozen=True, slots=True)
class Displaced:
    """This is a force that has given way, in part or whole, to later forces or to a power cap."""

    setting: float  # as it was declared
    by: tuple[str, ...] = ()  # the links with those later forces


@dataclass(frozen=True, slots=True, kw_only=True)
class Link(ABC):
    """A link moves water into a reservoir: it is a pump, a well or a transfer.

    A schedule gives it a setting in each step. That is a state's number for a pump, and the flow that is
    ordered, in m3/h, for the others.
    """

    name: str
    source: str | None = None  # None: unlimited
    target: str
    power_station: str | None = None
    forced: ByStep[float | None] = ()  # a setting, or None where it is free; empty if never forced
    displaced: ByStep[Displaced | None] = ()  # binds no schedule: `forced` has what is left of such a force

    @abstractmethod
    def flow_m3h(self, step: int, setting: float) -> float:
        """Return the flow at this setting."""

    @abstractmethod
    def power_kw(self, step: int, setting: float) -> float:
        """Return the power that is drawn at this setting."""

    @abstractmethod
    def largest_flow_m3h(self, step: int) -> float:
        """Return the largest flow that the link is built for."""

    @abstractmethod
    def flows_m3h(self, settings: Sequence[Any]) -> Sequence[float]:
        """Return the flow in each step, given the setting of each."""

    @abstractmethod
    def powers_kw(self, settings: Sequence[Any]) -> Sequence[float]:
        """Return the power in each step, given the setting of each."""

    @abstractmethod
    def nearest_setting(self, setting: float) -> float:
        """Return the setting that the link can take which lies nearest to this one."""

    def forced_at(self, step: int) -> float | None:
        """Return the setting that an outage or a command imposes, or None if the plan may choose."""
        return self.forced[step] if self.forced else None


@dataclass(frozen=True, slots=True)
class PumpState:
    """A state is one way to run a pump station. Its flow and power may differ by step."""

    flow_m3h: PerStep
    power_kw: PerStep


@dataclass(frozen=True, slots=True, kw_only=True)
class Pump(Link):
    """A pump station takes one state a step, and state 0 is off.

    A run or rest may end at a step's edge once it has lasted its minimum. The one that `history`
    carries in also ends where `forced` first demands it: an outage does not wait.
    """

    states: tuple[PumpState, ...]
    max_starts: int | None = None  # counts history.starts_used; look-ahead steps are not counted
    min_run_minutes: float = 0.0
    min_rest_minutes: float = 0.0
    start_cost: float = 0.0
    forced: ByStep[int | None] = ()
    may_switch: ByStep[bool] = ()  # False where it keeps the state of the step before; empty if always True
    history: PumpHistory = field(default_factory=PumpHistory)

    def flow_m3h(self, step: int, setting: float) -> float:
        return self.states[int(setting)].flow_m3h[step]

    def power_kw(self, step: int, setting: float) -> float:
        return self.states[int(setting)].power_kw[step]

    def largest_flow_m3h(self, step: int) -> float:
        return max(state.flow_m3h[step] for state in self.states)

    def flows_m3h(self, settings: Sequence[int]) -> Sequence[float]:
        return [self.states[state].flow_m3h[step] for step, state in enumerate(settings)]

    def powers_kw(self, settings: Sequence[int]) -> Sequence[float]:
        return [self.states[state].power_kw[step] for step, state in enumerate(settings)]

    def nearest_setting(self, setting: float) -> float:
        return min(round(setting), len(self.states) - 1)


@dataclass(frozen=True, slots=True, kw_only=True)
class FlowLink(Link):
    """A flow link is set by its flow, and draws power in proportion to it."""

    min_m3h: float = 0.0
    max_m3h: float
    kwh_per_m3: float = 0.0

    def flow_m3h(self, step: int, setting: float) -> float:
        return setting

    def power_kw(self, step: int, setting: float) -> float:
        return self.flow_m3h(step, setting) * self.kwh_per_m3

    def largest_flow_m3h(self, step: int) -> float:
        return self.flow_m3h(step, self.max_m3h)

    def flows_m3h(self, settings: Sequence[float]) -> Sequence[float]:
        return settings

    def powers_kw(self, settings: Sequence[float]) -> Sequence[float]:
        return [flow * self.kwh_per_m3 for flow in self.flows_m3h(settings)]

    def nearest_setting(self, setting: float) -> float:
        return min(max(setting, self.min_m3h), self.max_m3h)


@dataclass(frozen=True, slots=True, kw_only=True)
class VolumeLimit:
    """A volume limit holds what a well draws in a week, a month or a year: a licence or a take-or-pay."""

    per: str
    start: date
    end: date  # the first day of the next period
    used_m3: float  # before this planning day
    days_after: int = 0  # that the period has after this planning day
    min_m3: float = 0.0
    max_m3: float = math.inf


@dataclass(frozen=True, slots=True, kw_only=True)
class Well(FlowLink):
    """A well is a source that holds its order between switching times. A fixed one has min_m3h == max_m3h.

    The order of a step equals that of the step before (history.flow_m3h for the first) unless
    `may_switch` says otherwise, or this step or the one before is forced. A carried order holds as
    it is, also where it lies outside the range or between the levels. The well gives history.share of its
    order, unless it is stuck. Volumes, power, cost and the daily limits follow what it gives.
    """

    levels_m3h: tuple[float, ...] = ()  # the only flows allowed, rising; empty if continuous
    may_switch: ByStep[bool]
    daily_min_m3: float = 0.0  # both count history.drawn_m3; look-ahead steps are not counted
    daily_max_m3: float = math.inf
    water_cost_per_m3: float = 0.0
    history: WellHistory = field(default_factory=WellHistory)
    stuck_m3h: ByStep[float | None] = ()  # what it gives whatever its order; empty if it is never stuck
    volume_limits: tuple[VolumeLimit, ...] = ()  # they bind the day only through the next three fields
    left_m3: float = math.inf  # what they leave the whole day at most
    due_m3: float = 0.0  # and at least, on a period's last day; what is lacking is paid for all the same
    later_cost: LaterCost | None = None  # by what the planned steps draw
    held_cost: LaterCost | None = None  # by the order that it holds into the next day, as the m3 of an hour

    @property
    def least_m3(self) -> float:
        """Return the least that all its limits let the well draw in the whole day."""
        return max(self.daily_min_m3, self.due_m3)

    @property
    def most_m3(self) -> float:
        """Return the most that they let it draw."""
        return min(self.daily_max_m3, self.left_m3)

    def stuck_at(self, step: int) -> float | None:
        """Return the flow that the well gives whatever its order, or None if the order decides."""
        return self.stuck_m3h[step] if self.stuck_m3h else None

    def flow_m3h(self, step: int, setting: float) -> float:
        return self.history.share * setting if (stuck_m3h := self.stuck_at(step)) is None else stuck_m3h

    def flows_m3h(self, settings: Sequence[float]) -> Sequence[float]:
        if self.history.share == 1 and not self.stuck_m3h:
            return settings
        return [self.flow_m3h(step, setting) for step, setting in enumerate(settings)]

    def nearest_setting(self, setting: float) -> float:
        in_range = FlowLink.nearest_setting(self, setting)
        return min(self.levels_m3h, key=lambda level: abs(level - setting), default=in_range)

    @property
    def is_continuous(self) -> bool:
        """Tell whether it may take any flow in a range."""
        return not self.levels_m3h and self.min_m3h < self.max_m3h


@dataclass(frozen=True, slots=True, kw_only=True)
class Transfer(FlowLink):
    """A transfer is a valve or a variable-speed pump. It takes any flow in its range, anew each step."""

    source: str
    may_stop: bool = False  # it may also take no flow, although its range begins above that

    def nearest_setting(self, setting: float) -> float:
        stops = self.may_stop and setting < self.min_m3h / 2
        return 0.0 if stops else FlowLink.nearest_setting(self, setting)


@dataclass(frozen=True, slots=True, kw_only=True)
class Demand:
    """A demand is the water that consumers draw from one reservoir.

    A zone that several reservoirs serve has a demand of the same name for each.
    """

    name: str
    source: str
    flow_m3h: PerStep
    share: float = 1.0  # that this flow is of the whole zone's


@dataclass(frozen=True, slots=True, kw_only=True)
class DemandCharge:
    """A demand charge is paid once in a billing period, on the highest metered load while it applies."""

    key: str  # of its peak in `PlantState.peaks_kw`
    per_kw: float
    applies: ByStep[bool] = ()  # empty if always
    peak_kw: float = 0.0  # already set in this billing period
    expected_kw: float = 0.0  # the peak that the period's later days will set in any case
    usual_kw: float = 0.0  # the part of that which the period's usual day sets, whatever this day brings
    given_kw: float = 0.0  # the part of `peak_kw` that the site file gives, and no plan has set
    period_end: date | None = None  # the first day of the next period
    period_days: int = 1  # on which it applies, in the whole period
    when: str = ""  # its hours, days and months in words

    def applies_in(self, step: int) -> bool:
        """Tell whether a step's load counts."""
        return not self.applies or self.applies[step]


@dataclass(frozen=True, slots=True, kw_only=True)
class PowerStation:
    """A power station is an electricity meter with a cap and a tariff, which links may share.

    Its cap and its demand charges apply to the metered load, which is the links' load plus `other_kw`.
    """

    name: str
    max_kw: PerStep  # math.inf where there is no cap
    price: PerStep  # per kWh
    charges: tuple[DemandCharge, ...] = ()
    other_kw: PerStep = ()  # other load less generation; empty if there is neither
    export_price: float = 0.0  # per kWh, of a metered load below zero
    limited: ByStep[bool] = ()  # where the cap is a dated limit; empty if nowhere

    def other_at(self, step: int) -> float:
        """Return the metered load of a step in which no link runs."""
        return self.other_kw[step] if self.other_kw else 0.0

    def idle_peak_kw(self, charge: DemandCharge, steps: int) -> float:
        """Return a charge's peak after the first steps, if no link runs in them."""
        return max(
            [charge.peak_kw, *(kw for at, kw in enumerate(self.other_kw[:steps]) if charge.applies_in(at))]
        )

    @property
    def room_kw(self) -> PerStep:
        """Return the most that the links may draw in each step: what the other load leaves of the cap."""
        if not self.other_kw:
            return self.max_kw
        return tuple(max(0.0, cap - other) for cap, other in zip(self.max_kw, self.other_kw, strict=True))


@dataclass(frozen=True, slots=True, kw_only=True)
class Habit:
    """A habit tells how the utility runs a link without a planner. It binds the baseline, and no plan."""

    name: str  # of the link
    never: bool = False
    on_below_m3: float | None = None  # set points, for the reservoir that it fills
    off_above_m3: float | None = None
    timer: ByStep[bool] = ()  # where it may run; empty if it has no timer


Element = Reservoir | Link | Demand | PowerStation
