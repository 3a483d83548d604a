"""One planning task, and a schedule that answers it."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from itertools import pairwise
from typing import Literal

from planner.model.network import Demand, PerStep, PowerStation, Pump, Reservoir, Transfer, Well


@dataclass(frozen=True, slots=True)
class Notice:
    """A warning in a plan. Codes are public."""

    code: str
    message: str


@dataclass(frozen=True, slots=True)
class Provenance:
    """Where the numbers behind a plan came from."""

    levels: Literal["measured", "predicted", "assumed"] = "assumed"
    demand: Literal["received", "stand_in"] = "received"
    tariff: Literal["received", "stand_in"] = "received"


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A network over a horizon, in m3, kW and currency per kWh.

    Steps may differ in length: a re-plan shortens its first. The last `lookahead_steps` lie past
    the planning day. They must keep their limits, but cost nothing and are not published.
    """

    site: str
    timezone: str
    currency: str
    edges: tuple[datetime, ...]  # in UTC; one more than there are steps
    price: PerStep  # for whatever has no power station
    reservoirs: tuple[Reservoir, ...]
    pumps: tuple[Pump, ...] = ()
    wells: tuple[Well, ...] = ()
    transfers: tuple[Transfer, ...] = ()
    demands: tuple[Demand, ...] = ()
    power_stations: tuple[PowerStation, ...] = ()
    not_together: tuple[tuple[str, ...], ...] = ()  # at most one pump of each group runs
    lookahead_steps: int = 0
    inputs: Provenance = field(default_factory=Provenance)
    warnings: tuple[Notice, ...] = ()

    @property
    def steps(self) -> int:
        return len(self.edges) - 1

    @property
    def planned_steps(self) -> int:
        return self.steps - self.lookahead_steps

    @cached_property
    def step_hours(self) -> PerStep:
        return tuple((end - start).total_seconds() / 3600 for start, end in pairwise(self.edges))


@dataclass(frozen=True, slots=True)
class Schedule:
    """A solver's decisions: a row for each element in the problem's order, a value for each step."""

    pump_states: tuple[tuple[int, ...], ...]
    well_flows_m3h: tuple[PerStep, ...] = ()
    transfer_flows_m3h: tuple[PerStep, ...] = ()
