"""Defines what is known of an EPANET model once it is read. Units are m, m3, m3/h, kW and seconds."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from planner.model.hydraulics import ModelFile, Tank

NO_PATTERN = ""  # stands for a factor that is always 1
US_FLOW_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD")
MOST_LISTED = 8


@dataclass(frozen=True, slots=True, kw_only=True)
class ModelTank:
    """A model's tank has a shape, and a level at which the model starts it."""

    shape: Tank
    initial_m: float
    overflows: bool  # when it is full, instead of closing its inlets


@dataclass(frozen=True, slots=True, kw_only=True)
class ModelPump:
    """A model's pump has one speed, and a typical flow and power at that speed."""

    speed: float  # above 0, even if it starts closed
    flow_m3h: float
    power_kw: float
    starts_open: bool
    price: float  # per kWh: its own, or else the global one
    price_pattern: str  # its own, or else the global one, or else NO_PATTERN

    def typical(self, speed: float) -> tuple[float, float]:
        """Return a typical flow in m3/h and power in kW at any speed, by the affinity laws."""
        ratio = speed / self.speed
        return self.flow_m3h * ratio, self.power_kw * ratio**3


@dataclass(frozen=True, slots=True, kw_only=True)
class ModelValve:
    """A model's valve is a valve or a pipe that can be opened and closed."""

    kind: str  # "pipe", or EPANET's name for the valve, such as "PRV"
    starts_open: bool
    flow_m3h: float  # typical, in either direction; 0 if it is closed at the start


@dataclass(frozen=True, slots=True, kw_only=True)
class ModelTimes:
    """A model's times are those of its [TIMES] section, as the engine takes them."""

    duration_seconds: int  # 0 in a model of one moment
    step_seconds: int  # the hydraulic step, as the pattern step and the report step cap it
    pattern_step_seconds: int
    pattern_start_seconds: int  # how far into its patterns the model is at its time zero
    clock_start_seconds: int  # the time of day at its time zero


@dataclass(frozen=True, slots=True, kw_only=True)
class Network:
    """A network describes a model. Its mappings go by ID, in the engine's order."""

    model: ModelFile
    flow_units: str  # the file's own, such as "GPM"
    times: ModelTimes
    tanks: Mapping[str, ModelTank]
    sources: tuple[str, ...]  # what EPANET calls reservoirs
    pumps: Mapping[str, ModelPump]
    valves: Mapping[str, ModelValve]  # with all pipes but the check valves
    check_valves: frozenset[str]
    ends: Mapping[str, tuple[str, str]]  # the nodes from and to which each link leads
    # For each link that the model switches itself, by what: some of "controls", "rules" and "pattern".
    controlled: Mapping[str, tuple[str, ...]]
    junctions: Mapping[str, bool]  # whether each has a demand
    patterns: Mapping[str, tuple[float, ...]]
    # By pattern, or NO_PATTERN: the demand at a factor of 1, with the model's multiplier. None of them is 0.
    base_demands_m3h: Mapping[str, float]
    is_pressure_driven: bool  # whether low pressure lessens demand
    demand_charge: float  # per kW of the highest power
    doubts: tuple[str, ...] = ()  # sentences on what is doubtful, or was repaired

    @property
    def has_prices(self) -> bool:
        return any(pump.price for pump in self.pumps.values())

    @property
    def has_us_units(self) -> bool:
        """Whether the file's lengths are in feet."""
        return self.flow_units in US_FLOW_UNITS

    @property
    def pattern_seconds(self) -> dict[str, int]:
        """The length of each pattern that makes a demand or a price change with the time."""
        used = {*self.base_demands_m3h, *(pump.price_pattern for pump in self.pumps.values())}
        return {
            name: len(factors) * self.times.pattern_step_seconds
            for name, factors in self.patterns.items()
            if name in used and len(set(factors)) > 1
        }

    def factor(self, pattern: str, model_seconds: int) -> float:
        """Return a pattern's factor at a time since the model's time zero."""
        factors = self.patterns[pattern] if pattern else (1.0,)
        period = (model_seconds + self.times.pattern_start_seconds) // self.times.pattern_step_seconds
        return factors[period % len(factors)]


def listed(names: Collection[str]) -> str:
    """Return the first few of some IDs, and the number of the others."""
    shown = ", ".join(list(names)[:MOST_LISTED])
    return f"{shown} and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else shown
