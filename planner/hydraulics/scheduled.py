"""Sets a model up to follow a problem's clock and demands, and a schedule instead of its own controls."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from ctypes import byref, c_double, c_int
from functools import cached_property
from typing import NamedTuple

from planner.hydraulics import controls
from planner.hydraulics.controls import CLOSED, Setting
from planner.hydraulics.engine import RESET_FLOWS, Count, Engine, EngineError, Node, Option, Time
from planner.model.hydraulics import DAY_SECONDS
from planner.model.problem import Problem

_FOR_EVER = 2**30  # seconds
_ROUNDING_M = 1e-7  # a level so near the model's lowest or highest is that level
# A level that has been through its volume is set as it was typed. Where a tank fills and closes, a change in
# its last bit can grow to centimetres, and the user's own run would then differ from the plan.
_LEVEL_DECIMALS = 8
# Under pressure-driven demand, a junction that is cut off raises no warning, and stays at the pressure
# where its supply ends. So the default limit lies this share of the way from there to a full supply.
_TRICKLE_SHARE = 0.01


class Period(NamedTuple):
    """A period is a part of a step in which no pattern changes."""

    step: int
    seconds: int
    engine_seconds: int  # the engine's time at its start, which timers and clock controls go by
    pattern_start: int  # what the engine adds to its time to look up a pattern


class ScheduledModel:
    """A scheduled model is an open engine for one problem. The simulator and the search both run it.

    The problem's links in `own_controls` keep their patterns, controls and rules, as all other links do.
    """

    def __init__(self, problem: Problem, *, own_controls: Collection[str] = ()) -> None:
        assert problem.hydraulics
        self.problem, self.hydraulics = problem, problem.hydraulics
        self.engine = engine = Engine(self.hydraulics.model)
        # Each of these is the engine's index of an element, in the problem's order.
        self.tanks = [engine.node_index(tank.name) for tank in self.hydraulics.tanks]
        self.links = [engine.link_index(link.name) for link in problem.pumps]
        self.pumps = [engine.link_index(drive.name) for drive in self.hydraulics.drives]
        self.junctions = range(
            1, engine.integer("getcount", Count.NODES) - engine.integer("getcount", Count.TANKS) + 1
        )
        self.floors_m = [engine.number("getnodevalue", tank, Node.ELEVATION) for tank in self.tanks]
        self.level_ranges_m = [self._level_range(tank) for tank in self.tanks]
        starts = zip(self.hydraulics.tanks, problem.reservoirs, strict=True)
        self.initial_levels_m = [tank.level_m(reservoir.initial_m3) for tank, reservoir in starts]
        self.settings = [self._settings(link.name) for link in problem.pumps]  # by link and state
        # For each demand: its pattern of one value, and the flow in m3/h at a value of 1.
        self.demands = [self._own_pattern(number, d.name) for number, d in enumerate(problem.demands)]
        self.pressure_limits_m = self._pressure_limits()  # by junction

        controls.release(
            engine, {engine.link_index(p.name) for p in problem.pumps if p.name not in own_controls}
        )
        controls.repeat_timers(engine)
        self.sensing = controls.sensing_links(engine)
        # The links that the model's controls or rules still act on.
        self.automatic = sorted(self.sensing | {control.link for control in controls.controls(engine)})
        self._automatic_names = [engine.name("getlinkid", link) for link in self.automatic]

        self._pattern_seconds = engine.seconds(Time.PATTERNSTEP)
        self._pattern_start = engine.seconds(Time.PATTERNSTART)
        # Timers come round again after the model's duration, in whole days.
        self._cycle_seconds = DAY_SECONDS * max(1, math.ceil(engine.seconds(Time.DURATION) / DAY_SECONDS))
        self.periods = [
            period
            for step, hours in enumerate(problem.step_hours)
            for period in self.periods_of(step, self.hydraulics.model_seconds[step], round(hours * 3600))
        ]
        engine.set_seconds(Time.DURATION, _FOR_EVER)
        engine.set_seconds(Time.REPORTSTEP, _FOR_EVER)  # it would cap the hydraulic step
        self._rule_seconds = engine.seconds(Time.RULESTEP)
        self.use_step(self.hydraulics.step_seconds)
        if engine.number("getoption", Option.UNBALANCED) < 0:  # a run goes on, and the warning tells
            engine.call("setoption", Option.UNBALANCED, 0.0)
        engine.call("openH")

    def use_step(self, seconds: int) -> None:
        """Set the hydraulic step, and the model's rule step, which the engine caps by it as in a file."""
        self.engine.set_seconds(Time.HYDSTEP, seconds)
        self.engine.set_seconds(Time.RULESTEP, self._rule_seconds)

    def periods_of(self, step: int, model_seconds: int, seconds: int) -> Iterator[Period]:
        """Cut a time where the patterns change, which the engine misses if they start off their grid."""
        now, until = model_seconds, model_seconds + seconds
        while now < until:
            engine_seconds = now % self._cycle_seconds
            in_pattern = (now + self._pattern_start) % self._pattern_seconds
            length = min(
                until - now, self._pattern_seconds - in_pattern, self._cycle_seconds - engine_seconds
            )
            yield Period(step, length, engine_seconds, self._pattern_start + now - engine_seconds)
            now += length

    def reset(self, levels_m: Sequence[float], controlled: Mapping[str, float] | None = None) -> None:
        """Begin a run from these levels, and these settings of the automatic links or else the problem's."""
        settings = self.initial_controlled if controlled is None else controlled
        self.engine.call("initH", RESET_FLOWS)
        self._set_levels(levels_m)
        for link, name in zip(self.automatic, self._automatic_names, strict=True):
            if name in settings:
                self.engine.call("setlinkvalue", link, *Setting.of(settings[name]))

    def enter(self, period: Period, demands_m3h: Sequence[float] | None = None) -> None:
        """Set the clock to a period's start, and the demands to these or else the problem's."""
        self.engine.set_seconds(Time.HTIME, period.engine_seconds)
        self.engine.set_seconds(Time.PATTERNSTART, period.pattern_start)
        if demands_m3h is None:
            demands_m3h = [demand.flow_m3h[period.step] for demand in self.problem.demands]
        for (pattern, base_m3h), flow_m3h in zip(self.demands, demands_m3h, strict=True):
            self.engine.call("setpatternvalue", pattern, 1, flow_m3h / base_m3h)

    def switch(self, link: int, state: int) -> None:
        """Put one of the problem's links, given by its place among them, into a state."""
        self.engine.call("setlinkvalue", self.links[link], *self.settings[link][state])

    def controlled(self) -> dict[str, float]:
        """Return the present setting of each automatic link."""
        settings = (controls.present_setting(self.engine, link) for link in self.automatic)
        return dict(zip(self._automatic_names, settings, strict=True))

    @cached_property
    def initial_controlled(self) -> dict[str, float]:
        """Return the setting of each automatic link at the problem's start."""
        return self.completed(self.hydraulics.controlled, self.periods[0], self.initial_levels_m)

    def completed(
        self,
        known: Mapping[str, float],
        period: Period,
        levels_m: Sequence[float],
        demands_m3h: Sequence[float] | None = None,
    ) -> dict[str, float]:
        """Return each automatic link's setting: the known one, or as the model leaves it by a period's start.

        For that the engine visits each moment at which a control or a rule acts by the time. A run
        cannot go on after this.
        """
        if all(name in known for name in self._automatic_names):
            return {name: known[name] for name in self._automatic_names}
        engine, now = self.engine, period.engine_seconds
        self.reset(levels_m, {})
        if now:
            self.enter(period, demands_m3h)
            engine.set_seconds(Time.HYDSTEP, 1)
            # A control acts when the network is solved, and a rule at the end of a step.
            seconds = {max(0, m - before) for m in controls.timed_moments(engine, now) for before in (0, 1)}
            for second in sorted(seconds | {now - 1}):
                engine.set_seconds(Time.HTIME, second)
                self._set_levels(levels_m)
                with suppress(EngineError):  # the run itself will tell
                    engine.solve()
                    engine.step()
        return {name: known.get(name, setting) for name, setting in self.controlled().items()}

    def _set_levels(self, levels_m: Sequence[float]) -> None:
        for tank, (low_m, high_m), level_m in zip(self.tanks, self.level_ranges_m, levels_m, strict=True):
            at_m = (
                high_m
                if level_m > high_m - _ROUNDING_M
                else low_m
                if level_m < low_m + _ROUNDING_M
                else round(float(level_m), _LEVEL_DECIMALS)
            )
            self.engine.call("setnodevalue", tank, Node.TANKLEVEL, at_m)

    def _level_range(self, tank: int) -> tuple[float, float]:
        """Return the very lowest and highest level that the engine takes. Only there does it shut a tank."""
        low_m, high_m = (
            self.engine.number("getnodevalue", tank, end) for end in (Node.MINLEVEL, Node.MAXLEVEL)
        )

        def furthest(inside_m: float, outside_m: float) -> float:
            for _ in range(40):  # halvings, to below the rounding of a head
                middle_m = (inside_m + outside_m) / 2
                try:
                    self.engine.call("setnodevalue", tank, Node.TANKLEVEL, middle_m)
                    inside_m = middle_m
                except EngineError:
                    outside_m = middle_m
            return inside_m

        near_m = _ROUNDING_M
        return furthest(low_m + near_m, low_m - near_m), furthest(high_m - near_m, high_m + near_m)

    def _settings(self, name: str) -> list[Setting]:
        """Return the setting of each of a link's states."""
        if name in self.hydraulics.valves:
            running = [controls.open_setting(self.engine, self.engine.link_index(name))]
        else:
            running = next(list(drive.speeds) for drive in self.hydraulics.drives if drive.name == name)
        return [Setting.of(setting) for setting in (CLOSED, *running)]

    def _base_demands(self) -> Iterator[tuple[int, int, float]]:
        """Yield the junction, the category and the base flow in m3/h of each demand in the model."""
        for junction in self.junctions:
            for category in range(1, self.engine.integer("getnumdemands", junction) + 1):
                yield junction, category, self.engine.number("getbasedemand", junction, category)

    def _pressure_limits(self) -> dict[int, float]:
        default_m, named = self.hydraulics.default_pressure_m, self.hydraulics.min_pressure_m
        pressure_driven, none_m, full_m = c_int(), c_double(), c_double()
        self.engine.call(
            "getdemandmodel", byref(pressure_driven), byref(none_m), byref(full_m), byref(c_double())
        )
        if pressure_driven and default_m >= 0:
            default_m = max(default_m, none_m.value + _TRICKLE_SHARE * (full_m.value - none_m.value))
        limits = {junction: default_m for junction, _, base_m3h in self._base_demands() if base_m3h > 0}
        return limits | {self.engine.node_index(name): least_m for name, least_m in named.items()}

    def _own_pattern(self, number: int, demand: str) -> tuple[int, float]:
        """Move a demand's junctions to a new pattern, since prices or heads may share their old one."""
        engine, name = self.engine, f"~planner{number}".encode()
        old = engine.integer("getpatternindex", self.hydraulics.demand_patterns[demand].encode())
        default = int(engine.number("getoption", Option.DEMANDPATTERN))
        engine.call("addpattern", name)
        new, total_m3h = engine.integer("getpatternindex", name), 0.0
        for junction, category, base_m3h in self._base_demands():
            if (engine.integer("getdemandpattern", junction, category) or default) == old:
                engine.call("setdemandpattern", junction, category, new)
                total_m3h += base_m3h
        return new, total_m3h * engine.number("getoption", Option.DEMANDMULT)  # a site refuses a total of 0
