"""Defines all that the planning cycle must remember across a restart.

service/store/documents.py maps these attributes to the keys under which they are stored.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from planner.model.elements import PerStep
from planner.model.hydraulics import ModelFile
from planner.model.limits import HYDRAULIC_KINDS, LEVEL_KINDS
from planner.model.plan import Plan, Step
from planner.model.problem import Notice, Problem, Provenance
from planner.model.state import Override, PlantState, PumpHistory
from planner.planning.state.disputes import Dispute
from planner.planning.state.gauge import Gauge
from planner.scenario.build import build_problem
from planner.site.schema import Site


@dataclass(frozen=True, slots=True, kw_only=True)
class DayData:
    """A day's data are the demand and the prices for each step of one whole planning day."""

    edges: tuple[datetime, ...]
    demands_m3h: Mapping[str, PerStep]
    prices: PerStep | None  # None where a contract alone sets the price
    station_prices: Mapping[str, PerStep] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    demand_warnings: tuple[Notice, ...] = ()
    tariff_warnings: tuple[Notice, ...] = ()
    others_kw: Mapping[str, PerStep] = field(default_factory=dict)  # other load less generation, by station
    load_warnings: tuple[Notice, ...] = ()

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """Return the warnings on all of them."""
        return (*self.demand_warnings, *self.tariff_warnings, *self.load_warnings)

    @classmethod
    def blank(cls, site: Site, edges: tuple[datetime, ...]) -> "DayData":
        """Make data without demand or prices, for a problem that only stands for the network."""
        zeros = dict.fromkeys([*site.demands, *site.power_stations], (0.0,) * (len(edges) - 1))
        return cls(edges=edges, demands_m3h=zeros, prices=None, station_prices=zeros)

    def step_at(self, moment: datetime) -> int:
        """Return the number of the step that holds a moment, or 0 before the day."""
        return max(0, bisect_right(self.edges, moment) - 1)

    def problem(self, site: Site, state: PlantState, outages: Iterable[Override] = ()) -> Problem:
        """Return the problem of the whole day, from this state."""
        series = self.edges, self.demands_m3h, self.prices
        return build_problem(
            site,
            *series,
            station_prices=self.station_prices,
            others_kw=self.others_kw,
            state=state,
            overrides=outages,
        )

    def with_demand_of(self, other: "DayData") -> "DayData":
        """Return these prices with the other's demand."""
        provenance = replace(self.provenance, demand=other.provenance.demand)
        return replace(
            self, demands_m3h=other.demands_m3h, provenance=provenance, demand_warnings=other.demand_warnings
        )


@dataclass(frozen=True, slots=True)
class PlanInputs:
    """A plan's inputs are what it was made from. When any of them changes, the plan is made again."""

    data: DayData
    outages: tuple[Override, ...] = ()
    network_digest: str = ""  # a digest of the site file's sections that shape a plan
    unmeasured: tuple[str, ...] = ()  # reservoirs without a believed reading
    follows_revision: int = 0  # for a next plan, the revision of the current plan that leads up to it
    ahead_digest: str = ""  # of the next day's demand and prices, on a site that looks ahead


@dataclass(frozen=True, slots=True)
class Course:
    """A course holds the volumes that a plan on an EPANET model expects, also inside its steps."""

    seconds: tuple[int, ...]  # since the plan's start; rising from 0
    volumes_m3: Mapping[str, tuple[float, ...]]  # of each tank at those times


@dataclass(frozen=True, slots=True)
class Rival:
    """A rival is the plant as it would stand under the baseline, at the start of a day."""

    state: PlantState
    counted: Mapping[str, float]  # by demand charge: what the period's plans have shown as saved on it


@dataclass(frozen=True, slots=True)
class HeldPlan:
    """A held plan is a current or a next plan, with the problem that it answers and why it was made."""

    plan: Plan
    problem: Problem
    cause: str
    inputs: PlanInputs
    course: Course | None = None
    rivals: tuple[Rival, ...] = ()  # of its day and of the next, on a site whose days are tied together

    def is_valid_at(self, moment: datetime) -> bool:
        """Tell whether the plan covers a moment."""
        return self.plan.valid_from <= moment < self.plan.valid_until

    def falls_short_after(self, moment: datetime) -> bool:
        """Tell whether the plan breaks a limit of a level, or of a model, after a moment."""
        return any(v.kind in LEVEL_KINDS | HYDRAULIC_KINDS and v.end > moment for v in self.plan.violations)

    def step_at(self, moment: datetime) -> int:
        """Return the number of the plan's step that holds a moment, or is nearest to it."""
        return bisect_right(self.problem.edges, moment, 1, len(self.plan.steps)) - 1

    def running_step(self, moment: datetime) -> Step:
        """Return the plan's step that holds a moment, or is nearest to it."""
        return self.plan.steps[self.step_at(moment)]

    def ordered_run(self, name: str, moment: datetime) -> PumpHistory | None:
        """Return a pump's history if it follows the plan until a moment, or None if the plan lacks it."""
        history = next((pump.history for pump in self.problem.pumps if pump.name == name), None)
        if history is None or name not in self.plan.steps[0].pumps:
            return None
        for step in self.plan.steps[: self.step_at(moment) + 1]:
            minutes = (min(step.end, moment) - step.start).total_seconds() / 60
            history = history.after(step.pumps[name].state, minutes)
        return history

    def planned_m3(self, moment: datetime) -> dict[str, float]:
        """Return the volumes that the plan expects at a moment: on its course, or on a straight line."""
        if course := self.course:
            second = (moment - self.plan.valid_from).total_seconds()
            return {n: float(np.interp(second, course.seconds, m3)) for n, m3 in course.volumes_m3.items()}
        index = self.step_at(moment)
        step = self.plan.steps[index]
        share = min(max((moment - step.start) / (step.end - step.start), 0.0), 1.0)
        volumes = {}
        for reservoir in self.problem.reservoirs:
            name = reservoir.name
            before = self.plan.steps[index - 1].reservoirs[name].volume_m3 if index else reservoir.initial_m3
            volumes[name] = before + share * (step.reservoirs[name].volume_m3 - before)
        return volumes


@dataclass(frozen=True, slots=True)
class StateEstimate:
    """The estimate is the plant as far as it is known: the last readings, carried forward by the plan."""

    at: datetime
    state: PlantState = field(default_factory=PlantState)
    read_at: Mapping[str, datetime] = field(default_factory=dict)  # each reservoir's last reading
    gauges: Mapping[str, Gauge] = field(default_factory=dict)  # what is known of each level sensor
    disputes: Mapping[str, Dispute] = field(default_factory=dict)  # by link


@dataclass(frozen=True, slots=True)
class CycleState:
    """The cycle's state is its last revision number, its two plans and its estimate of the plant."""

    revision: int = 0
    current: HeldPlan | None = None
    next: HeldPlan | None = None
    estimate: StateEstimate | None = None

    @property
    def models(self) -> list[ModelFile]:
        """Return the EPANET models on which the plans were made."""
        problems = [held.problem for held in (self.current, self.next) if held]
        return [problem.hydraulics.model for problem in problems if problem.hydraulics]
