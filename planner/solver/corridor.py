"""The extended corridor: the volumes that can be reached from now and can still meet the end limits."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.model.network import Pump, Transfer, Well
from planner.model.problem import Problem

Floats = NDArray[np.float64]
TOLERANCE_M3 = 1e-6


class Corridor(NamedTuple):
    """A row for each reservoir, a column for the end of each step."""

    low_m3: Floats
    high_m3: Floats

    @property
    def empty(self) -> bool:
        return bool((self.low_m3 > self.high_m3 + TOLERANCE_M3).any())


def limits(problem: Problem) -> Corridor:
    """The reservoirs' own limits, with the end limits in the last planned step."""
    end, lows, highs = problem.planned_steps - 1, [], []
    for reservoir in problem.reservoirs:
        low, high = list(reservoir.min_m3), list(reservoir.max_m3)
        low[end], high[end] = max(low[end], reservoir.end_min_m3), min(high[end], reservoir.end_max_m3)
        lows.append(low)
        highs.append(high)
    return Corridor(np.array(lows, dtype=float), np.array(highs, dtype=float))


def corridor(problem: Problem) -> Corridor:
    low, high = limits(problem)
    least, most = _volume_range_without_limits(problem)
    return Corridor(_floor(low, least, most), -_floor(-high, -most, -least))


def _floor(limit: Floats, least: Floats, most: Floats) -> Floats:
    """Carry a lower limit forward at the smallest net inflow, and backward at the largest."""
    forward: Floats = least + np.maximum.accumulate(np.maximum(limit - least, 0.0), axis=1)
    backward: Floats = most + np.maximum.accumulate((limit - most)[:, ::-1], axis=1)[:, ::-1]
    return np.maximum(forward, backward)


def _volume_range_without_limits(problem: Problem) -> Floats:
    """The volumes at the smallest and at the largest net inflow in every step."""
    row = {reservoir.name: index for index, reservoir in enumerate(problem.reservoirs)}
    inflow_m3h = np.zeros((2, len(row), problem.steps))
    for demand in problem.demands:
        inflow_m3h[:, row[demand.source]] -= demand.flow_m3h
    links = [(pump.source, pump.target, _pump_range(pump, problem)) for pump in problem.pumps]
    links += [(None, well.target, well_range_m3h(well)) for well in problem.wells]
    links += [(t.source, t.target, _forced_range(t, problem.steps)) for t in problem.transfers]
    for source, target, flow_m3h in links:
        inflow_m3h[:, row[target]] += flow_m3h
        if source is not None:
            inflow_m3h[:, row[source]] -= flow_m3h[::-1]
    initial_m3 = np.array([[reservoir.initial_m3] for reservoir in problem.reservoirs], dtype=float)
    volumes_m3: Floats = initial_m3 + (inflow_m3h * problem.step_hours).cumsum(axis=2)
    return volumes_m3


def _pump_range(pump: Pump, problem: Problem) -> Floats:
    caps_kw = next((s.max_kw for s in problem.power_stations if s.name == pump.power_station), None)
    caps_kw = caps_kw or (math.inf,) * problem.steps
    most = {
        cap: max((state.flow_m3h for state in pump.states if state.power_kw <= cap + 1e-6), default=0.0)
        for cap in set(caps_kw)
    }
    flow_m3h = np.zeros((2, problem.steps))
    flow_m3h[1] = [most[cap] for cap in caps_kw] if len(most) > 1 else most[caps_kw[0]]
    for step, state in enumerate(pump.forced):
        if state is not None:
            flow_m3h[:, step] = pump.states[state].flow_m3h
    return flow_m3h


def _forced_range(link: Well | Transfer, steps: int) -> Floats:
    flow_m3h = np.empty((2, steps))
    flow_m3h[0], flow_m3h[1] = link.min_m3h, link.max_m3h
    for step, forced_m3h in enumerate(link.forced_m3h):
        if forced_m3h is not None:
            flow_m3h[:, step] = forced_m3h
    return flow_m3h


def well_range_m3h(well: Well) -> Floats:
    """The least and the greatest flow of each step."""
    flow_m3h = _forced_range(well, len(well.may_switch))
    if well.history.flow_m3h is not None:
        flow_m3h[:, : [*well_switches(well), True].index(True)] = well.history.flow_m3h
    return flow_m3h


def well_switches(well: Well) -> list[bool]:
    """For each step, whether its flow may differ from the one before."""
    switches = list(well.may_switch)
    switches[0] |= well.history.flow_m3h is None
    for step, forced_m3h in enumerate(well.forced_m3h):
        if forced_m3h is not None:
            switches[step : step + 2] = [True, True]
    return switches[: len(well.may_switch)]
