"""All that the planning cycle must remember across a restart."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from planner.model.elements import PerStep
from planner.model.plan import Plan
from planner.model.problem import Notice, Problem, Provenance
from planner.model.state import Override, PlantState
from planner.scenario.build import build_problem
from planner.site.schema import Site


@dataclass(frozen=True, slots=True, kw_only=True)
class DayData:
    """Demand and prices for each step of one whole planning day."""

    edges: tuple[datetime, ...]
    demands_m3h: Mapping[str, PerStep]
    prices: PerStep | None  # None where a contract alone sets the price
    station_prices: Mapping[str, PerStep] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    demand_warnings: tuple[Notice, ...] = ()
    tariff_warnings: tuple[Notice, ...] = ()

    def step_at(self, moment: datetime) -> int:
        return max(0, bisect_right(self.edges, moment) - 1)

    def problem(self, site: Site, state: PlantState, outages: Iterable[Override] = ()) -> Problem:
        """The whole day, from this state."""
        return build_problem(
            site,
            self.edges,
            self.demands_m3h,
            self.prices,
            station_prices=self.station_prices,
            state=state,
            overrides=outages,
        )

    def with_demand_of(self, other: "DayData") -> "DayData":
        return replace(
            self,
            demands_m3h=other.demands_m3h,
            provenance=replace(self.provenance, demand=other.provenance.demand),
            demand_warnings=other.demand_warnings,
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class PlanInputs:
    """What a plan was made from. When any of it changes, the plan is made again."""

    data: DayData
    outages: tuple[Override, ...] = ()
    network_digest: str = ""  # a digest of the site file's sections that shape a plan
    unmeasured: tuple[str, ...] = ()  # reservoirs without a believed reading
    follows_revision: int = 0  # for a next plan, the revision of the current plan that leads up to it


@dataclass(frozen=True, slots=True, kw_only=True)
class HeldPlan:
    plan: Plan
    problem: Problem
    cause: str
    inputs: PlanInputs

    def step_at(self, moment: datetime) -> int:
        index = bisect_right(self.problem.edges, moment) - 1
        return min(max(index, 0), len(self.plan.steps) - 1)

    def planned_m3(self, moment: datetime) -> dict[str, float]:
        """The volumes that the plan expects at a moment, also inside a step."""
        index = self.step_at(moment)
        step = self.plan.steps[index]
        share = min(max((moment - step.start) / (step.end - step.start), 0.0), 1.0)
        volumes = {}
        for reservoir in self.problem.reservoirs:
            name = reservoir.name
            before = self.plan.steps[index - 1].reservoirs[name].volume_m3 if index else reservoir.initial_m3
            volumes[name] = before + share * (step.reservoirs[name].volume_m3 - before)
        return volumes


@dataclass(frozen=True, slots=True, kw_only=True)
class StateEstimate:
    """The plant as far as it is known: the last readings, carried forward by the plan in force."""

    at: datetime
    state: PlantState = field(default_factory=PlantState)
    read_at: Mapping[str, datetime] = field(default_factory=dict)  # each reservoir's last reading


@dataclass(frozen=True, slots=True, kw_only=True)
class CycleState:
    revision: int = 0
    current: HeldPlan | None = None
    next: HeldPlan | None = None
    estimate: StateEstimate | None = None
