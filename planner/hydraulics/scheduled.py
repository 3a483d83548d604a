"""Sets a model up to follow a problem's clock and demands, and a schedule instead of its own controls."""

import math
from collections.abc import Iterator
from ctypes import byref, c_double, c_int
from itertools import pairwise
from typing import NamedTuple

from planner.hydraulics.engine import Count, Engine, Link, Node, Option, Time
from planner.model.problem import Problem

DAY_SECONDS = 86_400
_FOR_EVER = 2**30  # seconds
_RESET_FLOWS = 10  # only with this flag does a run repeat exactly


class Period(NamedTuple):
    """A period is a part of a step in which no pattern changes."""

    step: int
    seconds: int
    engine_seconds: int  # the engine's time at its start, which timers and clock controls go by
    pattern_start: int  # what the engine adds to its time to look up a pattern


class Setting(NamedTuple):
    """A setting is the call that puts a link into one state."""

    parameter: Link
    value: float


class ScheduledModel:
    """A scheduled model is an open engine for one problem. The simulator and the search both run it.

    With `own_controls`, the links that a plan would switch keep their patterns, controls and rules.
    """

    def __init__(self, problem: Problem, *, own_controls: bool = False) -> None:
        assert problem.hydraulics
        self.problem, self.hydraulics = problem, problem.hydraulics
        self.engine = engine = Engine(self.hydraulics.model)
        # Each of these is the engine's index of an element, in the problem's order.
        self.tanks = [engine.node_index(tank.name) for tank in self.hydraulics.tanks]
        self.links = [engine.link_index(link.name) for link in problem.pumps]
        self.pumps = [engine.link_index(drive.name) for drive in self.hydraulics.drives]
        self.floors_m = [engine.number("getnodevalue", tank, Node.ELEVATION) for tank in self.tanks]
        self.settings = [self._settings(link.name) for link in problem.pumps]  # by link and state
        self.pressure_limits_m = self._pressure_limits()  # by junction
        self.periods = list(self._periods())
        # For each demand: its pattern of one value, and the flow in m3/h at a value of 1.
        self.demands = [self._own_pattern(number, d.name) for number, d in enumerate(problem.demands)]
        if not own_controls:
            self._drop_controls()
        engine.set_seconds(Time.DURATION, _FOR_EVER)
        engine.set_seconds(Time.REPORTSTEP, _FOR_EVER)  # it would cap the hydraulic step
        engine.call("openH")

    def reset(self, levels_m: list[float]) -> None:
        """Begin a run from these levels."""
        self.engine.call("initH", _RESET_FLOWS)
        for index, tank, level_m in zip(self.tanks, self.hydraulics.tanks, levels_m, strict=True):
            # Rounding could put a level at the very limit outside it, which the engine refuses.
            within_m = min(max(level_m, tank.levels_m[0] + 1e-9), tank.levels_m[-1] - 1e-9)
            self.engine.call("setnodevalue", index, Node.TANKLEVEL, float(within_m))

    def enter(self, period: Period) -> None:
        """Set the clock and the demands to those at a period's start."""
        self.engine.set_seconds(Time.HTIME, period.engine_seconds)
        self.engine.set_seconds(Time.PATTERNSTART, period.pattern_start)
        for (pattern, base_m3h), demand in zip(self.demands, self.problem.demands, strict=True):
            self.engine.call("setpatternvalue", pattern, 1, demand.flow_m3h[period.step] / base_m3h)

    def switch(self, link: int, state: int) -> None:
        """Put one of the problem's links, given by its place among them, into a state."""
        self.engine.call("setlinkvalue", self.links[link], *self.settings[link][state])

    def _settings(self, name: str) -> list[Setting]:
        """Return the setting of each state. A pump is started by its speed, since OPEN would reset that."""
        if name in self.hydraulics.valves:
            return [Setting(Link.STATUS, 0.0), Setting(Link.STATUS, 1.0)]
        speeds = next(drive.speeds for drive in self.hydraulics.drives if drive.name == name)
        return [Setting(Link.STATUS, 0.0), *(Setting(Link.SETTING, float(speed)) for speed in speeds)]

    def _junctions(self) -> range:
        engine = self.engine
        return range(1, engine.integer("getcount", Count.NODES) - engine.integer("getcount", Count.TANKS) + 1)

    def _base_demands(self) -> Iterator[tuple[int, int, float]]:
        """Yield the junction, the category and the base flow in m3/h of each demand in the model."""
        for junction in self._junctions():
            for category in range(1, self.engine.integer("getnumdemands", junction) + 1):
                yield junction, category, self.engine.number("getbasedemand", junction, category)

    def _pressure_limits(self) -> dict[int, float]:
        default_m, named = self.hydraulics.default_pressure_m, self.hydraulics.min_pressure_m
        limits = {junction: default_m for junction, _, base_m3h in self._base_demands() if base_m3h > 0}
        return limits | {self.engine.node_index(name): least_m for name, least_m in named.items()}

    def _periods(self) -> Iterator[Period]:
        """Cut the steps where the patterns change, which the engine misses if they start off their grid."""
        engine = self.engine
        pattern_step, pattern_start = engine.seconds(Time.PATTERNSTEP), engine.seconds(Time.PATTERNSTART)
        # Timers come round again after the model's duration, in whole days.
        cycle = DAY_SECONDS * max(1, math.ceil(engine.seconds(Time.DURATION) / DAY_SECONDS))
        first = self.problem.edges[0]
        edges = [round((edge - first).total_seconds()) for edge in self.problem.edges]
        for step, (start, end) in enumerate(pairwise(edges)):
            now = self.hydraulics.model_seconds[step]
            until = now + end - start
            while now < until:
                seconds = min(until - now, pattern_step - (now + pattern_start) % pattern_step)
                yield Period(step, seconds, now % cycle, pattern_start + now - now % cycle)
                now += seconds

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
        return new, total_m3h * engine.number("getoption", Option.DEMANDMULT)

    def _drop_controls(self) -> None:
        """Take the patterns and controls off the links that the plan switches."""
        engine = self.engine
        for control in range(engine.integer("getcount", Count.CONTROLS), 0, -1):
            link, whole, real = c_int(), byref(c_int()), byref(c_double())
            engine.call("getcontrol", control, whole, byref(link), real, whole, real)
            if link.value in self.links:
                engine.call("deletecontrol", control)
        for pump in set(self.pumps) & set(self.links):
            engine.call("setlinkvalue", pump, Link.LINKPATTERN, 0.0)
