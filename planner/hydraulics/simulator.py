"""Holds the simulator of a site with an EPANET model. Its runs take place in the engine's process."""

from bisect import bisect_right
from dataclasses import replace
from datetime import datetime
from functools import cached_property

from planner.hydraulics import process, runs
from planner.model.problem import Problem, Schedule
from planner.model.replay import Replay, link_breaches
from planner.model.simulator import ByName, Interval, Simulator
from planner.model.state import PlantState

FINE_STEP_SECONDS = 300
SHORT_CALL_SECONDS = 20.0  # to open a model and run a step at most; after that, the engine counts as hung


class EpanetSimulator(Simulator):
    """The EPANET simulator takes all flows, levels and powers from the engine."""

    def run(self, schedule: Schedule) -> Replay:
        broken_rules = link_breaches(self.problem, schedule)
        rows = list(zip(self.problem.pumps, schedule.pump_states, strict=True))
        result = self._run(
            [{link.name: row[step] for link, row in rows} for step in range(self.problem.steps)]
        )
        return replace(result, breaches=(*result.breaches, *broken_rules))

    def advance(
        self, state: PlantState, start: datetime, end: datetime, settings: ByName, demands_m3h: ByName
    ) -> Interval:
        problem = self.problem
        assert problem.hydraulics
        step = min(max(bisect_right(problem.edges, start) - 1, 0), problem.steps - 1)
        arguments = problem, state, step, start, end, dict(settings), dict(demands_m3h)
        return process.call(problem.hydraulics.model, runs.advance, *arguments, seconds=SHORT_CALL_SECONDS)

    def baseline_settings(self) -> list[ByName]:
        """Return only the outages, the forces and what habits hold off: the model's controls do the rest."""
        problem = self.problem
        return [
            {h.name: 0 for h in problem.habits if h.never or (h.timer and not h.timer[step])}
            | {link.name: state for link in problem.pumps if (state := link.forced_at(step)) is not None}
            for step in range(problem.steps)
        ]

    @cached_property
    def baseline(self) -> Replay:
        # Its peaks are its own, since its mean loads could not tell them from under those that plans set.
        stations = tuple(
            replace(station, charges=tuple(replace(c, peak_kw=c.given_kw) for c in station.charges))
            for station in self.problem.power_stations
        )
        own = (
            EpanetSimulator(replace(self.problem, power_stations=stations)) if self.problem.charges else self
        )
        return own._run(self.baseline_settings())

    @cached_property
    def from_end_targets(self) -> "EpanetSimulator":
        """Return the simulator whose tanks start no higher than their end targets, where days store water."""
        tanks = tuple(
            replace(tank, initial_m3=tank.end_min_m3)
            if tank.water_value is not None and 0 < tank.end_min_m3 < tank.initial_m3
            else tank
            for tank in self.problem.reservoirs
        )
        return EpanetSimulator(replace(self.problem, reservoirs=tanks))

    def open(self) -> None:
        """Start the engine's process and open the model in it, so that the first run need not."""
        assert self.problem.hydraulics
        process.call(self.problem.hydraulics.model, runs.open_model, self.problem, seconds=SHORT_CALL_SECONDS)

    def _run(self, settings: list[ByName]) -> Replay:
        assert self.problem.hydraulics
        return process.call(
            self.problem.hydraulics.model, runs.run, self.problem, self.initial_state(), settings
        )


def longest_step_seconds(problem: Problem) -> float:
    """Return the longest hydraulic step in a problem's runs, where each step of the plan also ends one."""
    assert problem.hydraulics
    return min(problem.hydraulics.step_seconds, 3600 * max(problem.step_hours))


def at_fine_step(problem: Problem, seconds: int = FINE_STEP_SECONDS) -> Problem:
    """Return a problem with a hydraulic step of at most so many seconds. One with no model stays as it is."""
    if not problem.hydraulics or problem.hydraulics.step_seconds <= seconds:
        return problem
    return replace(problem, hydraulics=replace(problem.hydraulics, step_seconds=seconds))
