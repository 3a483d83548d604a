"""Steps the engine through a part of a plan's step, and records what it finds at each hydraulic step."""

from collections.abc import Iterable, Mapping, Sequence
from ctypes import c_void_p
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from planner.hydraulics.controls import LinkState
from planner.hydraulics.engine import Count, EngineError, Link, Node, Time
from planner.hydraulics.layout import Layout
from planner.hydraulics.scheduled import Period, ScheduledModel
from planner.model.balance import Floats

_DELIVERED, _REQUESTED = 31, 32  # a junction's demand, without emitters and leaks
_UNBALANCED, _UNSTABLE = 1, 2  # the engine's warnings
_AT_THE_BRIM_M = 1e-6
# Where a part is cut off, the engine forces its demand through closed links, at absurd heads, and the links
# in it get absurd flows and powers. Past these figures, a link is taken to carry nothing.
_CUT_OFF_M, _IMPOSSIBLE_KW = -1e4, 1e5
_PUMP_TROUBLES = {
    LinkState.LACKS_HEAD: "it cannot deliver the head, and so gives no flow",
    LinkState.PAST_CURVE: "it runs past the largest flow of its curve",
}
_VALVE_TROUBLES = {
    LinkState.LACKS_FLOW: "it is open, but cannot deliver its flow",
    LinkState.LACKS_PRESSURE: "it is open, but cannot hold its pressure",
}


@dataclass
class Record:
    """A record holds what the engine did in a stretch of time. Lists have a row for each hydraulic step."""

    start_m: Floats  # by tank
    pressures_m: Floats  # the lowest, by junction with a limit; infinite if nothing was solved
    forward_m3: Floats  # by link of the model
    backward_m3: Floats
    spilt_m3: Floats  # by tank
    demand_m3: float = 0.0
    unserved_m3: float = 0.0
    seconds: list[int] = field(default_factory=list)
    levels_m: list[Floats] = field(default_factory=list)  # at its end, by tank
    powers_kw: list[Floats] = field(default_factory=list)  # by pump
    running: list[NDArray[np.bool_]] = field(default_factory=list)  # by link of `Recorder.watched`
    # For an element, or None for the whole network: the seconds, and the first cause.
    warnings: dict[str | None, tuple[int, str]] = field(default_factory=dict)
    unsolved: tuple[int, str] = (0, "")

    def warn(self, element: str | None, seconds: int, cause: str) -> None:
        """Add a hydraulic step to the time for which the engine warns of an element."""
        before, first_cause = self.warnings.get(element, (0, cause))
        self.warnings[element] = before + seconds, first_cause


class Recorder:
    """A recorder runs a scheduled model. Its arrays count from 0, where the engine counts from 1."""

    def __init__(self, model: ScheduledModel) -> None:
        self.model, self.engine = model, (engine := model.engine)
        self.layout = Layout(model)
        self.node_count, self.link_count = (engine.integer("getcount", c) for c in (Count.NODES, Count.LINKS))
        self.tanks, self.pumps = np.array(model.tanks, int) - 1, np.array(model.pumps, int) - 1
        self.watched = {engine.name("getlinkid", link): link - 1 for link in (*model.links, *model.pumps)}
        self.junction_names = [engine.name("getnodeid", junction) for junction in model.pressure_limits_m]
        self.pressure_limits_m = np.array(list(model.pressure_limits_m.values()), float)
        self._limited = np.array(list(model.pressure_limits_m), int) - 1
        self._watched = np.array(list(self.watched.values()), int)
        self._ends = np.array(self.layout.ends) - 1
        self._lowest_m, self._highest_m = np.array(model.level_ranges_m).T
        self._floors_m = np.array(model.floors_m, np.float64)
        # Past this level a tank spills. Others shut their inlets instead.
        self._brims_m = np.array(
            [
                high_m - _AT_THE_BRIM_M if engine.number("getnodevalue", tank, Node.CANOVERFLOW) else np.inf
                for tank, (_, high_m) in zip(model.tanks, model.level_ranges_m, strict=True)
            ]
        )

    def levels_m(self) -> Floats:
        """Return the tanks' present levels. The engine lets them overshoot by up to a second's flow."""
        levels_m: Floats = (self._nodes(Node.HEAD)[self.tanks] - self._floors_m).clip(
            self._lowest_m, self._highest_m
        )
        return levels_m

    def run(
        self, periods: Iterable[Period], states: Mapping[int, int], demands_m3h: Sequence[float], longest: int
    ) -> Record:
        """Run on in hydraulic steps of at most `longest` seconds. `states` goes by a link's place."""
        record = Record(
            self.levels_m(),
            np.full(len(self._limited), np.inf),
            np.zeros(self.link_count),
            np.zeros(self.link_count),
            np.zeros(len(self.tanks)),
        )
        self.model.use_step(longest)
        for period in periods:
            self.model.enter(period, demands_m3h)
            if not record.seconds or record.unsolved[0]:
                for link, state in states.items():
                    self.model.switch(link, state)
            left = period.seconds
            while left > 0:
                self.engine.set_seconds(Time.HYDSTEP, min(left, longest))
                try:
                    left -= self._step(record)
                except EngineError as error:
                    self._skip(record, left, str(error))
                    break
        return record

    def _step(self, record: Record) -> int:
        """Solve the network and move on to the next event. Return the seconds until then."""
        warning = self.engine.solve()
        flows_m3h, states = self._links(Link.FLOW), self._links(Link.PUMP_STATE)
        powers_kw, everywhere_m = self._links(Link.ENERGY), self._nodes(Node.PRESSURE)
        if not np.isfinite(flows_m3h.sum() + powers_kw.sum() + everywhere_m.sum()):
            raise EngineError("its flows are not numbers")
        if warning:
            is_void = (everywhere_m[self._ends] < _CUT_OFF_M).any(axis=1) | (powers_kw > _IMPOSSIBLE_KW)
            is_void[self.pumps] |= flows_m3h[self.pumps] < 0
            flows_m3h[is_void] = powers_kw[is_void] = 0.0
        powers_kw, pressures_m = powers_kw[self.pumps], everywhere_m[self._limited]
        junctions = len(self.model.junctions)
        requested_m3h, delivered_m3h = (
            np.maximum(self._nodes(kind)[:junctions], 0.0) for kind in (_REQUESTED, _DELIVERED)
        )
        # Unless demand is driven by pressure, the engine serves it even where there is no water.
        delivered_m3h[self._limited[pressures_m < np.minimum(self.pressure_limits_m, 0.0)]] = 0.0
        spilling = (record.levels_m[-1] if record.levels_m else record.start_m) > self._brims_m
        spill_m3h = (
            spilling * np.maximum(self._nodes(Node.DEMAND)[self.tanks], 0.0) if spilling.any() else 0.0
        )

        seconds = self.engine.step()
        hours = seconds / 3600
        record.seconds.append(seconds)
        record.levels_m.append(self.levels_m())
        record.powers_kw.append(powers_kw)
        record.running.append(states[self._watched] != LinkState.CLOSED)
        np.minimum(record.pressures_m, pressures_m, out=record.pressures_m)
        record.forward_m3 += np.maximum(flows_m3h, 0.0) * hours
        record.backward_m3 -= np.minimum(flows_m3h, 0.0) * hours
        record.spilt_m3 += spill_m3h * hours
        record.demand_m3 += float(requested_m3h.sum()) * hours
        record.unserved_m3 += max(0.0, float((requested_m3h - delivered_m3h).sum())) * hours
        if warning:
            self._note(record, warning, states, seconds)
        return seconds

    def _note(self, record: Record, warning: int, states: Floats, seconds: int) -> None:
        """Find what a warning is about. A negative pressure is left to the junction's limit."""
        if warning == _UNBALANCED:
            cause = "the flows do not balance within the model's number of trials"
            record.unsolved = record.unsolved[0] + seconds, cause
            return
        if warning == _UNSTABLE:
            record.warn(None, seconds, "the flows balance only once the states of all links are held fixed")
        for links, troubles in ((self.pumps, _PUMP_TROUBLES), (np.arange(len(states)), _VALVE_TROUBLES)):
            for state, cause in troubles.items():
                for link in links[states[links] == state]:
                    record.warn(self.engine.name("getlinkid", int(link) + 1), seconds, cause)

    def _skip(self, record: Record, seconds: int, cause: str) -> None:
        """Let a time pass in which the network cannot be solved. Nothing moves, and it starts anew."""
        levels_m = record.levels_m[-1] if record.levels_m else record.start_m
        record.seconds.append(seconds)
        record.levels_m.append(levels_m)
        record.powers_kw.append(np.zeros(len(self.pumps)))
        record.running.append(self._links(Link.PUMP_STATE)[self._watched] != LinkState.CLOSED)
        record.unsolved = record.unsolved[0] + seconds, cause
        self.model.reset(levels_m.tolist(), self.model.controlled())

    def _nodes(self, parameter: int) -> Floats:
        values = np.empty(self.node_count)
        self.engine.call("getnodevalues", parameter, c_void_p(values.ctypes.data))
        return values

    def _links(self, parameter: int) -> Floats:
        values = np.empty(self.link_count)
        self.engine.call("getlinkvalues", parameter, c_void_p(values.ctypes.data))
        return values
