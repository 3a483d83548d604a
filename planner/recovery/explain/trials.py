"""Single changes to a problem that might let a plan keep every limit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from planner.model.elements import PowerStation, Pump, Reservoir, Transfer, Well
from planner.model.problem import Problem
from planner.recovery.explain.words import listing

LIMIT_CHANGES = {
    "below_min": "lower the minimum of {} to {} m3",
    "above_max": "raise the maximum of {} to {} m3",
    "end_below_min": "lower the end target of {} to {} m3",
    "end_above_max": "raise the end limit of {} to {} m3",
    "daily_min": "lower the daily minimum of {} to {} m3",
    "daily_max": "raise the daily maximum of {} to {} m3",
}
_PLANT_CHANGES = {
    "power_cap": "allow power station {} {} kW",
    "max_starts": "raise the cap on starts of {} to {}",
}


class Release(NamedTuple):
    """A rule that is dropped whole."""

    problem: Problem
    words: str


class Dial(NamedTuple):
    """A limit that is moved, from where it stands to at most `loosest`."""

    element: str
    kind: str  # of the breach that moving it excuses
    now: float
    loosest: float
    set_to: Callable[[float], Problem]

    @property
    def problem(self) -> Problem:
        return self.set_to(self.loosest)

    def words(self, value: int) -> str:
        return (LIMIT_CHANGES | _PLANT_CHANGES)[self.kind].format(self.element, value)


def trials(problem: Problem, troubled: set[str]) -> Iterator[Release | Dial]:
    """Changes to the plant first, since they mend the cause; and those nearest the trouble first."""
    pumps = sorted(problem.pumps, key=lambda pump: not troubled & {pump.name, pump.source, pump.target})
    wells = sorted(problem.wells, key=lambda well: not troubled & {well.name, well.target})
    plant: list[Pump | Well | Transfer] = [*pumps, *wells, *problem.transfers]
    for element in plant:
        field = "forced"
        if forced := {value for value in getattr(element, field) if value is not None}:
            words = "return {} to service" if forced == {0} else "release {} from its forced state"
            yield Release(_with(problem, element, **{field: ()}), words.format(element.name))
    stations = {station.name: station for station in problem.power_stations}
    for name in dict.fromkeys(user.power_station for user in plant):
        if name and min(stations[name].max_kw) < math.inf:
            yield _more_power(problem, stations[name])
    for pump in pumps:
        yield from _fewer_rules(problem, pump)
    for group in problem.not_together:
        others = tuple(other for other in problem.not_together if other != group)
        yield Release(replace(problem, not_together=others), f"let {listing(group)} run together")
    for well in wells:
        yield from _freer_well(problem, well)
    for reservoir in sorted(problem.reservoirs, key=lambda reservoir: reservoir.name not in troubled):
        yield from _wider_limits(problem, reservoir)


def _more_power(problem: Problem, station: PowerStation) -> Dial:
    def set_to(kw: float) -> Problem:
        return _with(problem, station, max_kw=tuple(max(cap, kw) for cap in station.max_kw))

    return Dial(station.name, "power_cap", min(station.max_kw), math.inf, set_to)


def _fewer_rules(problem: Problem, pump: Pump) -> Iterator[Release | Dial]:
    if pump.max_starts is not None:
        most = pump.history.starts_used + problem.steps
        yield Dial(pump.name, "max_starts", pump.max_starts, most, _setter(problem, pump, "max_starts", int))
    if pump.min_run_minutes or pump.min_rest_minutes:
        changed = _with(problem, pump, min_run_minutes=0.0, min_rest_minutes=0.0)
        yield Release(changed, f"waive the minimum run and rest of {pump.name}")


def _freer_well(problem: Problem, well: Well) -> Iterator[Release | Dial]:
    if well.min_m3h < well.max_m3h and not all(well.may_switch):
        changed = _with(problem, well, may_switch=(True,) * problem.steps)
        yield Release(changed, f"let {well.name} change its flow at any step")
    if well.daily_min_m3:
        yield Dial(well.name, "daily_min", well.daily_min_m3, 0, _setter(problem, well, "daily_min_m3"))
    if well.daily_max_m3 < math.inf:
        yield Dial(
            well.name, "daily_max", well.daily_max_m3, math.inf, _setter(problem, well, "daily_max_m3")
        )


def _wider_limits(problem: Problem, reservoir: Reservoir) -> Iterator[Dial]:
    def lowered(m3: float) -> Problem:
        return _with(problem, reservoir, min_m3=tuple(min(low, m3) for low in reservoir.min_m3))

    name, end_min, end_max = reservoir.name, reservoir.end_min_m3, reservoir.end_max_m3
    if end_min:
        yield Dial(name, "end_below_min", end_min, 0, _setter(problem, reservoir, "end_min_m3"))
    if end_max < math.inf:
        yield Dial(name, "end_above_max", end_max, math.inf, _setter(problem, reservoir, "end_max_m3"))
    if max(reservoir.min_m3) > 0:
        yield Dial(name, "below_min", max(reservoir.min_m3), 0, lowered)


def _setter(problem: Problem, element: Any, field: str, kind: type = float) -> Callable[[float], Problem]:
    return lambda value: _with(problem, element, **{field: kind(value)})


def _with(problem: Problem, element: Any, **fields: Any) -> Problem:
    kinds = ("reservoirs", "pumps", "wells", "transfers", "power_stations")
    kind = next(kind for kind in kinds if any(other is element for other in getattr(problem, kind)))
    changed: dict[str, Any] = {
        kind: tuple(replace(e, **fields) if e is element else e for e in getattr(problem, kind))
    }
    return replace(problem, **changed)
