"""Holds what all switches of level-switch control share: the projection of a step, and their base class."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any, Generic, TypeVar

import numpy as np

from planner.model.balance import Balance, idle_balance, stored_m3
from planner.model.elements import Link
from planner.model.problem import Problem
from planner.planning.baseline.merit_order import Place, Role
from planner.planning.baseline.offers import may_run
from planner.planning.baseline.set_points import Range, by_step, habit_band, standby_band, usual_band

# Volumes, powers and minutes that differ by less are the same.
EPSILON = 1e-6

AnyLink = TypeVar("AnyLink", bound=Link)


class Projection:
    """The projection tells each volume and load if nothing more were switched in the present step.

    A volume may lie outside its reservoir until the step is over. None names the unlimited source.
    """

    def __init__(self, problem: Problem, places: dict[str, Place]) -> None:
        self.problem, self.hours = problem, problem.step_hours
        self.places = places  # of the links in the merit order; empty if there is none
        self.habits = {habit.name: habit for habit in problem.habits}
        self.reservoirs = {reservoir.name: reservoir for reservoir in problem.reservoirs}
        self.edge_minutes = list(accumulate((60 * hours for hours in self.hours), initial=0.0))
        self.limits: dict[str | None, list[Range]] = {None: [(0.0, math.inf)] * problem.steps}
        self.bands: dict[str, list[Range]] = {}
        for reservoir in problem.reservoirs:
            self.limits[reservoir.name] = list(zip(reservoir.min_m3, reservoir.max_m3, strict=True))
            self.bands[reservoir.name] = by_step(reservoir, partial(usual_band, reservoir))
        hours, idle_m3h = np.array(self.hours), idle_balance(problem).inflow
        # What the demands alone do to each reservoir in each step.
        self.idle_change_m3 = {name: (row * hours).tolist() for name, row in idle_m3h.items()}
        self._rows = [(r.name, r, self.idle_change_m3[r.name]) for r in problem.reservoirs]
        self.start_m3: dict[str, float] = {}
        self.end_m3: dict[str | None, float] = {r.name: r.initial_m3 for r in problem.reservoirs}
        self.end_m3[None] = math.inf
        self.load_kw = dict.fromkeys(problem.meters, 0.0)
        self._no_load_kw = self.load_kw.copy()
        # This balance starts from the stored water and is given whole steps' volumes, so it sums volumes.
        self.add = Balance(self.end_m3, self.load_kw).add

    def begin(self, step: int) -> None:
        """Begin a step where the last one ended, with the demands alone."""
        self.load_kw.update(self._no_load_kw)
        start_m3, end_m3 = self.start_m3, self.end_m3
        for name, reservoir, change_m3 in self._rows:
            volume_m3 = end_m3[name]
            if step and not 0.0 <= volume_m3 <= reservoir.capacity_m3:
                volume_m3 = stored_m3(reservoir, volume_m3)
            start_m3[name] = volume_m3
            end_m3[name] = volume_m3 + change_m3[step]

    def missing_m3(self, step: int, name: str | None, volume_m3: float) -> float:
        """Return what links lack if a reservoir ends at this volume. Its demand goes without first."""
        return max(0.0, min(0.0, self.idle_change_m3[name][step]) - volume_m3)


class Switch(Generic[AnyLink]):
    """A switch sets one link step by step, and keeps the projection in line with its setting."""

    def __init__(self, link: AnyLink, projection: Projection) -> None:
        self.link, self.projection = link, projection
        self.settings: list[Any] = []  # the last is that of the present step
        self.bands = projection.bands[link.target]
        self.max_kw = projection.problem.meters[link.power_station].room_kw
        self.rivals: Sequence[Switch[Any]] = ()  # may not run with this one
        self.habit, self.place = projection.habits.get(link.name), projection.places.get(link.name)
        # A habit tells how the link is really run, so it goes before the merit order.
        self.role = self.place.role if self.place and not self.habit else Role.MARGINAL
        if self.habit:
            self.bands = by_step(projection.reservoirs[link.target], partial(habit_band, self.habit))
        elif self.role is Role.STANDBY:
            self.bands = by_step(projection.reservoirs[link.target], standby_band)

    def set(self, step: int, setting: float) -> None:
        """Change the setting of the present step."""
        link, old = self.link, self.settings[step]
        more_m3 = (link.flow_m3h(step, setting) - link.flow_m3h(step, old)) * self.projection.hours[step]
        self.projection.add(link, more_m3, link.power_kw(step, setting) - link.power_kw(step, old))
        self.settings[step] = setting

    def spare_kw(self, step: int) -> float:
        """Return by how much the cap of a step lies above the present load on the link's power station."""
        return self.max_kw[step] - self.projection.load_kw[self.link.power_station]

    def runs_dry(self, step: int) -> bool:
        """Tell whether the link draws water that its source does not have."""
        source_m3 = self.projection.end_m3[self.link.source]
        return (
            source_m3 < 0 < self.settings[step]
            and self.projection.missing_m3(step, self.link.source, source_m3) > EPSILON
        )

    def rival_runs(self, step: int) -> bool:
        """Tell whether a link runs that may not run with this one."""
        return bool(self.rivals) and any(rival.settings[step] for rival in self.rivals)

    def committed_kw(self, step: int, later: int) -> float | None:
        """Return the least power that the link must draw in a later step, or None if it need not run then."""
        forced = self.link.forced_at(later)
        return self.link.power_kw(later, forced) if forced else None

    def may_give_way(self, step: int) -> bool:
        """Tell whether the link could stop for a rival without harm."""
        return False

    def is_held_back(self, step: int, stopped_m3: float) -> bool:
        """Tell whether only an interlock may start the link, given the volume that it leaves if it rests.

        That is so outside its timer, and on standby while the others lift the level.
        """
        if self.role is Role.STANDBY:
            return stopped_m3 > self.projection.start_m3[self.link.target] + EPSILON
        return not may_run(self.habit, step)
