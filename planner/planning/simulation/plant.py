"""Simulates a plant that follows its plans, alone or in a closed loop with the planning cycle."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime

from planner.hydraulics.simulator import FINE_STEP_SECONDS, at_fine_step
from planner.ingest.readings.levels import Level
from planner.model.plan import Plan
from planner.model.simulator import ByName, Interval
from planner.model.state import Override, PlantState, edges_of
from planner.planning.cycle import Cycle, run_job
from planner.planning.simulators import simulator_for
from planner.planning.state.carry import at_day_start
from planner.planning.state.cycle_state import DayData, HeldPlan
from planner.planning.state.feeds import Feeds
from planner.scenario.horizon import day_edges, day_of
from planner.site.schema import Site


class SimulatedPlant:
    """A simulated plant takes its settings from a plan, but meets the demand that really comes.

    `real_day` returns a date's real demand and prices. Without it, the demand is the plan's own.
    """

    def __init__(
        self, site: Site, start: datetime, real_day: Callable[[date], DayData] | None = None
    ) -> None:
        self.site, self.now, self._real_day = site, start, real_day
        self.demand_factor = 1.0
        self.state = PlantState({name: float(tank.initial_m3) for name, tank in site.reservoirs.items()})
        self.settings: ByName = {}  # of the last interval
        self._day_end: datetime | None = None

    def run(self, until: datetime, plan: Plan | None, outages: Sequence[Override] = ()) -> list[Interval]:
        """Follow a plan up to a moment. A link stands still in an outage, and where there is no plan."""
        steps, intervals = plan.steps if plan else (), []
        # A re-plan may have edges inside a step of the day.
        changes = edges_of(outages) | {step.start for step in steps}
        while (now := self.now) < until:
            self._enter_day()
            step = next((step for step in steps if step.start <= now < step.end), None)
            planned = step.settings if step else {}
            out = {o.element for o in outages if o.holds_at(now) and not o.is_limit}
            settings = {
                link.name: 0 if link.name in out or link.power_station in out else planned.get(link.name, 0)
                for link in self.simulator.problem.links
            }
            end = min([until, *(moment for moment in changes if moment > now)])
            intervals.append(self._advance(end, settings, step.demands if step else {}))
        return intervals

    def run_baseline_day(self) -> list[Interval]:
        """Run a whole day, from its start, under the network's own controls."""
        self._enter_day()
        steps = zip(self.simulator.problem.edges[1:], self.simulator.baseline_settings(), strict=True)
        return [self._advance(end, settings, {}) for end, settings in steps]

    @property
    def pump_states(self) -> dict[str, float]:
        """Return the state of each pump and valve in the last interval, and now of each automatic pump."""
        speeds, drives = self.state.controlled, self.site.drives
        automatic = {n: float(speeds[n] > 0) for n, pump in drives.items() if pump.automatic and n in speeds}
        return {name: state for name, state in self.settings.items() if name in self.site.pumps} | automatic

    def _enter_day(self) -> None:
        """Take up the simulator of the day that holds `now`, unless that day has begun already."""
        if self._day_end:
            if self.now < self._day_end:
                return
            self.state = at_day_start(self.site, self.state, day_of(self.site, self._day_end))
        site, day = self.site, day_of(self.site, self.now)
        self._data = self._real_day(day) if self._real_day else DayData.blank(site, day_edges(site, day))
        self._day_end = self._data.edges[-1]
        problem = self._data.problem(self.site, self.state)
        if site.network:  # a real plant does not move in the plan's steps
            problem = at_fine_step(problem, min(FINE_STEP_SECONDS, site.network.times.step_seconds))
        self.simulator = simulator_for(problem)
        self.state = replace(self.simulator.initial_state(), draws_m3=self.state.draws_m3)

    def _advance(self, until: datetime, settings: ByName, demands_m3h: ByName) -> Interval:
        """Run on to a moment, or to the step's end if that is sooner. A real demand overrules the given."""
        step = self._data.step_at(self.now)
        if self._real_day:
            demands_m3h = {name: flows[step] for name, flows in self._data.demands_m3h.items()}
        demands_m3h = {name: flow * self.demand_factor for name, flow in demands_m3h.items()}
        end = min(until, self._data.edges[step + 1])
        interval = self.simulator.advance(self.state, self.now, end, settings, demands_m3h)
        self.now, self.state, self.settings = end, interval.state, settings
        return interval


@dataclass
class ClosedLoop:
    """A closed loop joins the cycle and a simulated plant, on a clock that waits for every solve.

    The plant reports its levels, pump states and well flows without error or delay.
    """

    cycle: Cycle
    plant: SimulatedPlant
    feeds: Feeds
    known_at: Callable[[datetime], Feeds] | None = None  # what the cycle is told at a time, if not all feeds

    def plan(self) -> list[HeldPlan]:
        """Make every plan that is due at the plant's time, and return them."""
        plant, issued = self.plant, list[HeldPlan]()
        feeds = replace(
            self.known_at(plant.now) if self.known_at else self.feeds,
            levels={
                name: Level(volume, plant.now, exact=True) for name, volume in plant.state.volumes_m3.items()
            },
            pump_states=plant.pump_states,
            well_flows={name: value for name, value in plant.settings.items() if name in plant.site.wells},
        )
        while job := self.cycle.tick(plant.now, feeds).job:
            issued += self.cycle.finish(run_job(job), plant.now).issued
        return issued

    def play(self, moments: Iterable[datetime]) -> tuple[list[Interval], list[HeldPlan]]:
        """Plan what is due, run on to the next moment, and so on. Return what ran and what was issued."""
        intervals, issued = [], []
        for moment in moments:
            issued += self.plan()
            current = self.cycle.state.current
            intervals += self.plant.run(moment, current.plan if current else None, self.feeds.outages)
        return intervals, issued
