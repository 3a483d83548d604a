"""Finds the corridor: the volumes that can be reached from now and can still meet the end limits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from planner.model.balance import Floats, idle_balance, unbounded_volumes_m3
from planner.model.elements import FlowLink, Link, Pump, Well
from planner.model.problem import Problem

_TOLERANCE = 1e-6  # in m3 and in kW


class Corridor(NamedTuple):
    """A corridor has a row for each reservoir, and a column for the end of each step."""

    low_m3: Floats
    high_m3: Floats

    @property
    def empty(self) -> bool:
        """Tell whether it leaves some reservoir no volume, which proves that there is no plan."""
        return bool((self.low_m3 > self.high_m3 + _TOLERANCE).any())


def find_corridor(problem: Problem) -> Corridor:
    """Carry each reservoir's limits forward and backward in time, at its smallest and largest net inflow."""
    balance = idle_balance(problem)
    for link in problem.links:
        range_m3h = flow_range_m3h(problem, link)
        balance.fill(link.target, range_m3h)
        if link.source is not None:
            balance.fill(link.source, -range_m3h[::-1])  # the greatest flow out gives the least net inflow
    inflows_m3h = np.empty((2, len(problem.reservoirs), problem.steps))
    for row, reservoir in enumerate(problem.reservoirs):
        inflows_m3h[:, row] = balance.inflow[reservoir.name]
    initial_m3 = np.array([[reservoir.initial_m3] for reservoir in problem.reservoirs])
    least_m3, most_m3 = unbounded_volumes_m3(initial_m3, inflows_m3h, np.array(problem.step_hours))
    low_m3, high_m3 = volume_limits(problem)
    return Corridor(_floor(low_m3, least_m3, most_m3), -_floor(-high_m3, -most_m3, -least_m3))


def volume_limits(problem: Problem) -> Corridor:
    """Return the reservoirs' own limits, with the end limits in the last planned step."""
    end, lows, highs = problem.planned_steps - 1, [], []
    for reservoir in problem.reservoirs:
        low, high = list(reservoir.min_m3), list(reservoir.max_m3)
        low[end], high[end] = max(low[end], reservoir.end_min_m3), min(high[end], reservoir.end_max_m3)
        lows.append(low)
        highs.append(high)
    return Corridor(np.array(lows, dtype=float), np.array(highs, dtype=float))


def _floor(limit: Floats, least: Floats, most: Floats) -> Floats:
    """Carry a lower limit forward at the smallest net inflow, and backward at the largest."""
    forward = least + np.maximum.accumulate(np.maximum(limit - least, 0.0), axis=1)
    backward = most + np.maximum.accumulate((limit - most)[:, ::-1], axis=1)[:, ::-1]
    return np.maximum(forward, backward)


def flow_range_m3h(problem: Problem, link: Link) -> Floats:
    """Return two rows: the least and the greatest flow that a link can have in each step."""
    if isinstance(link, FlowLink):
        return np.array([link.flows_m3h(row) for row in setting_range_m3h(problem, link).tolist()])
    assert isinstance(link, Pump)
    range_m3h, caps_kw = np.zeros((2, problem.steps)), problem.meters[link.power_station].room_kw
    for state in link.states[1:]:
        flows_m3h: ArrayLike = state.flow_m3h
        if max(state.power_kw) > min(caps_kw):
            flows_m3h = np.where(np.subtract(state.power_kw, caps_kw) <= _TOLERANCE, flows_m3h, 0.0)
        np.maximum(range_m3h[1], flows_m3h, out=range_m3h[1])
    for step, setting in enumerate(link.forced):
        if setting is not None:
            range_m3h[:, step] = link.flow_m3h(step, setting)
    return range_m3h


def setting_range_m3h(problem: Problem, link: FlowLink) -> Floats:
    """Return two rows: the least and the greatest order that a well or a transfer can get in each step."""
    range_m3h = np.empty((2, problem.steps))
    range_m3h[0], range_m3h[1] = link.nearest_setting(0.0), link.max_m3h
    for step, setting in enumerate(link.forced):
        if setting is not None:
            range_m3h[:, step] = setting
    if isinstance(link, Well) and link.history.flow_m3h is not None:
        first_switch = [*well_switches(link), True].index(True)
        range_m3h[:, :first_switch] = link.history.flow_m3h
    return range_m3h


def well_switches(well: Well) -> list[bool]:
    """Tell for each step whether the well's order may differ from the one before."""
    switches = list(well.may_switch)
    switches[0] |= well.history.flow_m3h is None
    for step, forced_m3h in enumerate(well.forced):
        if forced_m3h is not None:
            switches[step : step + 2] = [True, True]
    return switches[: len(well.may_switch)]
