"""Chooses the limits and settings of a new site from runs of its model, so that a plan can keep them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from planner.child import ChildError
from planner.hydraulics.description import ModelTank, Network
from planner.hydraulics.simulator import EpanetSimulator
from planner.ingest.time.zones import Mask, clock_text
from planner.model.balance import Floats
from planner.model.hydraulics import DAY_SECONDS
from planner.model.limits import Breach, LimitKind
from planner.model.problem import Problem
from planner.model.replay import HydraulicRun, Replay
from planner.model.state import Override
from planner.model.units import LEVELS, PRESSURES, Unit, tidy
from planner.scenario.build import build_problem
from planner.scenario.horizon import DAY, day_edges
from planner.scenario.model_clock import distinct_days
from planner.site.hydraulics import DEFAULT
from planner.site.model_keys import fitted
from planner.site.model_site import ModelSite

A_MONDAY = date(2024, 1, 1)
# The usual least pressure in each unit, and those to fall back on if too many junctions do not have it.
USUAL_PRESSURES = {"psi": (20, 15, 10, 5, 0), "m": (15, 10, 5, 0)}
MOST_EXCEPTIONS = 20
# A plan switches only at the edges of steps, so it gets this much room below what the model's controls keep.
PRESSURE_ROOM_M = 2.0
LEVEL_ROOM_SHARE = 0.05
CUT_OFF_M = -10_000.0  # the engine gives a far lower pressure where no water can come
EMPTY_SHARE, HIGH_SHARE, FULL_SHARE = 0.01, 0.8, 0.99  # of a tank's range
MOST_HIGH = 2  # more tanks can seldom all be nearly full at one moment, since each drains once it has filled
# In one step of the plan, or one hydraulic step, no tank should move by more than this share of its range.
MOST_DRAINED_SHARE, MOST_MOVED_SHARE = 0.5, 0.25
PLAN_MINUTES, HYDRAULIC_MINUTES = (60, 30, 15), (15, 10, 5)
LARGE_JUNCTIONS = 2000  # finer steps would slow the search of such a model too much
# The seconds to search for, up to each product of junctions and switched links.
TIME_LIMITS = ((500, 10), (10_000, 30), (50_000, 60), (math.inf, 300))
_FAILURES = {LimitKind.UNSOLVED, LimitKind.TANK_EMPTY}


@dataclass(kw_only=True)
class FirstLimits:
    """These are the keys that a new site needs besides its model. Amounts are in the model's own units."""

    network: Network
    start: str  # of the planning day
    level: Unit
    pressure: Unit
    plan_minutes: int = PLAN_MINUTES[0]
    hydraulic_minutes: int | None = None  # None: the model's own
    time_limit_seconds: int = 0
    usual_pressure: int = 0
    pressures: dict[str, int] = field(default_factory=dict)  # with DEFAULT
    lowest_pressures_m: Mapping[str, float] = field(default_factory=dict)  # without a plan
    initial_levels: dict[str, float] = field(default_factory=dict)  # of tanks that the model starts empty
    end_levels: dict[str, float] = field(default_factory=dict)  # of tanks that may not get back
    valves: dict[str, str] = field(default_factory=dict)  # each with the pump that it goes with
    needs_all_pumps: bool = False  # its own controls fail, so the limits come from a run with all pumps on
    failures: list[Breach] = field(default_factory=list)  # that both runs have, and no limit could allow


@dataclass
class _Day:
    """A day of the model is run under its own controls and, where they leave a doubt, with every pump on."""

    problem: Problem
    forced: Problem

    @cached_property
    def own(self) -> Replay:
        return EpanetSimulator(self.problem).baseline

    @cached_property
    def all_on(self) -> Replay:
        try:
            return EpanetSimulator(self.forced).baseline
        except ChildError:  # the model was not made to run so, and the engine may give up
            return self.own

    @property
    def sound(self) -> Replay:
        """Return the run under the model's own controls, unless only the other one supplies the town."""
        return self.all_on if _has_failed(self.own) and not _has_failed(self.all_on) else self.own


def first_limits(network: Network) -> FirstLimits:
    """Return limits and settings for a model, from runs of each day that its patterns tell apart."""
    level, pressure = ("ft", "psi") if network.has_us_units else ("m", "m")
    start = clock_text(network.times.clock_start_seconds % DAY_SECONDS // 60)
    limits = FirstLimits(network=network, start=start, level=LEVELS[level], pressure=PRESSURES[pressure])
    limits.initial_levels = {
        name: _rounded(limits, tank, _level_at(tank, 0.5))
        for name, tank in network.tanks.items()
        if tank.initial_m <= _level_at(tank, EMPTY_SHARE)
    }
    is_large = len(network.junctions) > LARGE_JUNCTIONS
    if not is_large and network.times.step_seconds > 60 * HYDRAULIC_MINUTES[0]:
        limits.hydraulic_minutes = HYDRAULIC_MINUTES[0]
    days = list(_days(limits))
    if not is_large:
        _choose_steps(limits, days)
    _choose_pressures(limits, days, USUAL_PRESSURES[pressure])
    limits.valves = dict(_companions(network, days))
    limits.needs_all_pumps = any(day.sound is not day.own for day in days)
    limits.failures = [breach for day in days for breach in _failures(day)]
    limits.end_levels = dict(_end_levels(limits, days))
    size = len(network.junctions) * (len(network.pumps) + len(limits.valves))
    limits.time_limit_seconds = next(seconds for most, seconds in TIME_LIMITS if size <= most)
    return limits


def _days(limits: FirstLimits) -> Iterator[_Day]:
    """Run the model. Its controlled valves and pipes are listed, to be seen, but keep their controls."""
    network = limits.network
    starts_m3 = {
        name: network.tanks[name].shape.volume_m3(level * limits.level.factor)
        for name, level in limits.initial_levels.items()
    }
    written: dict[str, Any] = {
        "site": "trial",
        "timezone": "UTC",
        "horizon": {"start": limits.start},
        "hydraulics": {"model": network.model.name, "step_minutes": limits.hydraulic_minutes},
        "reservoirs": {name: {"initial_m3": volume_m3} for name, volume_m3 in starts_m3.items()},
        "valves": {name: {} for name in network.controlled if name in network.valves},
    }
    site = ModelSite.model_validate(fitted(written, network)[0]).resolved(network)
    for count in range(distinct_days(network)):
        edges = day_edges(site, A_MONDAY + count * DAY)
        all_on = [Override(name, edges[0], None, state=1, forced=True) for name in network.pumps]
        free, forced = (build_problem(site, edges, {}, None, overrides=each) for each in ((), all_on))
        yield _Day(free, forced)


def _choose_steps(limits: FirstLimits, days: Sequence[_Day]) -> None:
    """Shorten the steps where a small tank would empty or fill within too few of them."""
    rates = np.concatenate([rate for day in days for rate in _shares_a_minute(day.problem, day.sound)])

    def longest(choices: Sequence[int], rate: float, most_share: float) -> int:
        return next((minutes for minutes in choices if minutes * rate <= most_share), choices[-1])

    limits.plan_minutes = longest(PLAN_MINUTES, -rates.min(), MOST_DRAINED_SHARE)
    minutes = longest(HYDRAULIC_MINUTES, np.abs(rates).max(), MOST_MOVED_SHARE)
    limits.hydraulic_minutes = minutes if 60 * minutes < limits.network.times.step_seconds else None


def _shares_a_minute(problem: Problem, replay: Replay) -> Iterator[Floats]:
    """Yield how fast each tank rises in each hydraulic step, as a share of its range."""
    run = _run_of(replay)
    minutes = np.maximum(np.diff(run.seconds, prepend=0) / 60, 1.0)  # a step of seconds is mostly rounding
    for tank, course_m3 in zip(problem.reservoirs, run.courses_m3, strict=True):
        range_m3 = (tank.capacity_m3 - tank.min_m3[0]) or math.inf
        yield np.diff([tank.initial_m3, *course_m3]) / minutes / range_m3


def _choose_pressures(limits: FirstLimits, days: Sequence[_Day], usual: Sequence[int]) -> None:
    """Set the highest usual pressure that nearly all junctions have, and lower ones for the others."""
    runs = [_run_of(day.sound).lowest_pressures_m for day in days]
    lowest_m = {name: min(run[name] for run in runs) for name in runs[0]}
    keepable = {
        # One that has any pressure is to keep some.
        name: math.floor(limits.pressure.of(max(low_m - PRESSURE_ROOM_M, 0 if low_m >= 0 else -math.inf)))
        for name, low_m in lowest_m.items()
        if CUT_OFF_M < low_m < math.inf and name != DEFAULT
    }
    fitting = (least for least in usual if sum(kept < least for kept in keepable.values()) <= MOST_EXCEPTIONS)
    default = next(fitting, usual[-1])
    limits.usual_pressure, limits.lowest_pressures_m = usual[0], lowest_m
    limits.pressures = {DEFAULT: default} | {name: kept for name, kept in keepable.items() if kept < default}


def _end_levels(limits: FirstLimits, days: Sequence[_Day]) -> Iterator[tuple[str, float]]:
    """Yield a lower end target for each tank that may not get back to its starting level.

    That is one which ends some day short in both runs, one of many which start nearly full, or a full one.
    One that runs empty whatever the pumps do keeps its target, or else recovery plans would leave it empty.
    """
    tanks = limits.network.tanks
    emptied = {breach.element for breach in limits.failures if breach.kind is LimitKind.TANK_EMPTY}
    high = [name for name, tank in tanks.items() if tank.initial_m > _level_at(tank, HIGH_SHARE)]
    for place, (name, tank) in enumerate(tanks.items()):
        is_doubtful = (name in high and len(high) > MOST_HIGH) or any(
            _ends_short(day.sound, name) and _ends_short(day.all_on, name) for day in days
        )
        if name not in emptied and (is_doubtful or is_full(tank, tank.initial_m)):
            ends_m3 = [day.sound.volumes_m3[place][-1] for day in days if is_doubtful]
            end_m = tank.shape.level_m(min([days[0].problem.reservoirs[place].initial_m3, *ends_m3]))
            room_m = _level_at(tank, LEVEL_ROOM_SHARE) - _level_at(tank, 0.0)
            yield name, _rounded(limits, tank, max(end_m - room_m, _level_at(tank, EMPTY_SHARE)))


def is_full(tank: ModelTank, level_m: float) -> bool:
    """Tell whether a level is so near the brim that few plans can end a day there."""
    return level_m > _level_at(tank, FULL_SHARE)


def _companions(network: Network, days: Sequence[_Day]) -> Iterator[tuple[str, str]]:
    """Yield each controlled valve or pipe that goes with a pump, as its bypass does, and that pump.

    Its controls would work against a schedule. It switches when the pump does, or is a pipe beside it.
    """
    names = [link.name for link in days[0].problem.pumps]
    states = np.hstack([[[step.state for step in row] for row in _run_of(day.own).links] for day in days])
    is_on = dict(zip(names, states > 0, strict=True))
    for valve in (name for name in names if name in network.valves):
        pumps = [pump for pump in network.pumps if _switch_together(is_on[valve], is_on[pump])]
        pumps += [pump for pump in pumps_beside(network, valve) if pump in network.controlled]
        if pumps:
            yield valve, pumps[0]


def _switch_together(one: Mask, other: Mask) -> bool:
    """Tell whether two links switch at the same times, given whether each was on in any part of each step."""
    first = np.argmax(np.diff(one) | np.diff(other))  # before that, each has merely its initial status
    one, other = one[first:], other[first:]
    switches = min(np.count_nonzero(np.diff(is_on)) for is_on in (one, other))
    # Of opposite ones, both are on in the step of a switch. One in the last step is not counted above.
    are_opposite = (one | other).all() and np.count_nonzero(one & other) <= switches + 1
    return bool(switches and (are_opposite or (one == other).all()))


def pumps_beside(network: Network, link: str) -> list[str]:
    """Return the pumps that share a junction with a link, if that is a pipe."""
    if link not in network.valves or network.valves[link].kind != "pipe":
        return []
    junctions = network.junctions.keys() & network.ends[link]
    return [pump for pump in network.pumps if junctions.intersection(network.ends[pump])]


def _failures(day: _Day) -> Iterator[Breach]:
    """Yield the breaches that both runs have, and that no limit in the site file could allow."""
    lowest_m = _run_of(day.own).lowest_pressures_m
    for breach in day.own.breaches:
        is_cut_off = breach.kind is LimitKind.LOW_PRESSURE and lowest_m[breach.element] <= CUT_OFF_M
        if (is_cut_off or breach.kind in _FAILURES) and any(
            (other.element, other.kind) == (breach.element, breach.kind) for other in day.all_on.breaches
        ):
            yield breach


def _ends_short(replay: Replay, tank: str) -> bool:
    return any((each.element, each.kind) == (tank, LimitKind.END_BELOW_MIN) for each in replay.breaches)


def _has_failed(replay: Replay) -> bool:
    """Tell whether a run has left anyone without water."""
    kinds = {breach.kind for breach in replay.breaches}
    is_cut_off = min(_run_of(replay).lowest_pressures_m.values(), default=0) <= CUT_OFF_M
    return is_cut_off or bool(kinds & _FAILURES)


def _run_of(replay: Replay) -> HydraulicRun:
    assert replay.hydraulics
    return replay.hydraulics


def _level_at(tank: ModelTank, share: float) -> float:
    """Return the level at a share of a tank's range."""
    lowest_m, highest_m = tank.shape.levels_m[0], tank.shape.levels_m[-1]
    return lowest_m + share * (highest_m - lowest_m)


def _rounded(limits: FirstLimits, tank: ModelTank, level_m: float) -> float:
    """Return a level in the model's own unit, to two decimals unless that would be below the tank's range."""
    level = limits.level.of(level_m)
    return round(level, 2) if round(level, 2) >= limits.level.of(_level_at(tank, 0.0)) else tidy(level)
