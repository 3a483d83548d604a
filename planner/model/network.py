"""The elements of a network, with all that varies in time resolved to one value a step."""

import math
from dataclasses import dataclass, field

from planner.model.state import PumpHistory, WellHistory

PerStep = tuple[float, ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class Reservoir:
    """Limits hold at the end of each step; the end limits also hold at the last planned one."""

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


@dataclass(frozen=True, slots=True)
class PumpState:
    flow_m3h: float
    power_kw: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Pump:
    """A station: one state a step, and state 0 is off.

    A run or rest may end at a step's edge once it has lasted its minimum. The one that `history`
    carries in also ends where `forced` first demands it: an outage does not wait.
    """

    name: str
    source: str | None = None  # None: unlimited
    target: str
    states: tuple[PumpState, ...]
    power_station: str | None = None
    max_starts: int | None = None  # counts history.starts_used; look-ahead steps are not counted
    min_run_minutes: float = 0.0
    min_rest_minutes: float = 0.0
    start_cost: float = 0.0
    forced: tuple[int | None, ...] = ()  # a state or None for each step; empty if never forced
    history: PumpHistory = field(default_factory=PumpHistory)


@dataclass(frozen=True, slots=True, kw_only=True)
class Well:
    """A source that holds its flow between switching times. A fixed well has min_m3h == max_m3h.

    The flow of a step equals that of the step before (history.flow_m3h for the first) unless
    `may_switch` says otherwise, or this step or the one before is forced. A carried flow holds as
    it is, also where it lies outside the range or between the levels.
    """

    name: str
    target: str
    min_m3h: float
    max_m3h: float
    levels_m3h: tuple[float, ...] = ()  # the only flows allowed, rising; empty if continuous
    may_switch: tuple[bool, ...]
    daily_min_m3: float = 0.0  # both count history.drawn_m3; look-ahead steps are not counted
    daily_max_m3: float = math.inf
    kwh_per_m3: float = 0.0
    water_cost_per_m3: float = 0.0
    power_station: str | None = None
    forced_m3h: tuple[float | None, ...] = ()  # a flow or None for each step; empty if never forced
    history: WellHistory = field(default_factory=WellHistory)


@dataclass(frozen=True, slots=True, kw_only=True)
class Transfer:
    """A valve or a variable-speed pump: any flow in its range, chosen anew each step."""

    name: str
    source: str
    target: str
    min_m3h: float = 0.0
    max_m3h: float
    kwh_per_m3: float = 0.0
    power_station: str | None = None
    forced_m3h: tuple[float | None, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Demand:
    name: str
    source: str
    flow_m3h: PerStep


@dataclass(frozen=True, slots=True, kw_only=True)
class PowerStation:
    """The demand charge is paid on the rise of the planned steps' peak above `peak_kw`."""

    name: str
    max_kw: PerStep  # math.inf where there is no cap
    price: PerStep  # per kWh
    demand_charge_per_kw: float = 0.0
    peak_kw: float = 0.0  # already set in this billing period
