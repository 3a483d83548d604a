"""Run times, rest times and starts, counted in steps."""

from typing import NamedTuple

import numpy as np

from planner.model.network import Pump
from planner.model.problem import Problem
from planner.solver.dp.network import TOLERANCE, UNCAPPED, Flags, Floats, Ints


class RunRules(NamedTuple):
    """The Network's fields of the same names."""

    run_lock: Ints
    rest_lock: Ints
    start_cost: Floats
    starts_left: Ints
    ruled: Flags
    first_lock: Ints


def run_rules(problem: Problem, units: int) -> RunRules:
    rules = RunRules(
        run_lock=np.zeros((problem.steps, units), dtype=np.int64),
        rest_lock=np.zeros((problem.steps, units), dtype=np.int64),
        start_cost=np.zeros(units),
        starts_left=np.full(units, UNCAPPED, dtype=np.int64),
        ruled=np.zeros(units, dtype=bool),
        first_lock=np.zeros(units, dtype=np.int64),
    )
    for unit, pump in enumerate(problem.pumps):
        if pump.max_starts is not None or pump.start_cost or pump.min_run_minutes or pump.min_rest_minutes:
            minutes = np.array([(edge - problem.edges[0]).total_seconds() / 60 for edge in problem.edges])
            rules.ruled[unit] = True
            rules.run_lock[:, unit] = _locks(minutes, pump.min_run_minutes)
            rules.rest_lock[:, unit] = _locks(minutes, pump.min_rest_minutes)
            rules.first_lock[unit] = _carried_lock(minutes, pump)
            rules.start_cost[unit] = pump.start_cost
            if pump.max_starts is not None:
                rules.starts_left[unit] = max(0, pump.max_starts - pump.history.starts_used)
    return rules


def _locks(edge_minutes: Floats, least_minutes: float) -> Ints:
    starts = edge_minutes[:-1]
    free_from = np.searchsorted(starts, starts + least_minutes - TOLERANCE)
    return np.maximum(free_from - np.arange(len(starts)) - 1, 0)


def _carried_lock(edge_minutes: Floats, pump: Pump) -> int:
    running = pump.history.state > 0
    left_minutes = (pump.min_run_minutes if running else pump.min_rest_minutes) - pump.history.held_minutes
    lock = int(np.searchsorted(edge_minutes[:-1], left_minutes - TOLERANCE))
    for step, state in enumerate(pump.forced[:lock]):
        if state is not None and (state > 0) != running:
            return step
    return lock
