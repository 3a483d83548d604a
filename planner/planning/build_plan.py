"""Turns a replayed schedule into the plan that is published."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import repeat
from typing import Any, TypeVar

from planner.model.plan import Plan, PowerStep, PumpStep, ReservoirStep, Status, Step
from planner.model.problem import Notice, Problem
from planner.planning.baseline.cost import baseline_cost
from planner.planning.simulators import simulator_for
from planner.recovery.answer import Answer
from planner.recovery.explain.violations import concessions, violations
from planner.recovery.limits import widened
from planner.solver import find_corridor, is_proven

Record = TypeVar("Record", bound=tuple[Any, ...])


def build_plan(problem: Problem, answer: Answer, seconds: float, notices: Sequence[Notice] = ()) -> Plan:
    result = answer.replay
    bounded = answer.within_limits and math.isfinite(answer.lower_bound)
    return Plan(
        site=problem.site,
        timezone=problem.timezone,
        currency=problem.currency,
        plan_id=_plan_id(problem, answer),
        created_at=datetime.now(UTC),
        valid_from=problem.edges[0],
        valid_until=problem.edges[problem.planned_steps],
        status=_status(answer),
        cost=result.cost,
        lower_bound=min(answer.lower_bound, result.cost) if bounded else None,
        baseline_cost=baseline_cost(simulator_for(problem.without_lookahead()), result),
        cost_breakdown=result.cost_breakdown,
        energy_kwh=result.energy_kwh,
        inputs=problem.inputs,
        solver_name=answer.solver_name,
        solver_seconds=seconds,
        warnings=(*problem.warnings, *concessions(problem, result), *notices),
        violations=violations(problem, answer.schedule, result),
        steps=_steps(problem, answer),
    )


def _status(answer: Answer) -> Status:
    if not answer.within_limits:
        return "recovery"
    return "optimal" if is_proven(answer.replay.cost, answer.lower_bound) else "feasible"


def _plan_id(problem: Problem, answer: Answer) -> str:
    levels = [reservoir.initial_m3 for reservoir in problem.reservoirs]
    content = (problem.site, problem.edges[0].timestamp(), levels, answer.schedule, answer.replay.cost)
    return hashlib.blake2b(repr(content).encode(), digest_size=8).hexdigest()


def _steps(problem: Problem, answer: Answer) -> tuple[Step, ...]:
    schedule, result = answer.schedule, answer.replay
    pumps = [
        _records(PumpStep, states, pump.flows_m3h(states), pump.powers_kw(states))
        for pump, states in zip(problem.pumps, schedule.pump_states, strict=True)
    ]
    stations = [
        _records(PowerStep, load, station.price)
        for station, load in zip(problem.power_stations, result.station_kw, strict=True)
    ]
    corridors = zip(result.volumes_m3, *_corridor(problem, answer), strict=True)
    steps = _records(
        Step,
        problem.edges[: problem.planned_steps],
        problem.edges[1:],
        problem.price,
        _by_name(problem.demands, [demand.flow_m3h for demand in problem.demands]),
        _by_name(problem.pumps, pumps),
        _by_name(problem.wells, schedule.well_flows_m3h),
        _by_name(problem.transfers, schedule.transfer_flows_m3h),
        _by_name(problem.power_stations, stations),
        _by_name(problem.reservoirs, [_records(ReservoirStep, *rows) for rows in corridors]),
    )
    return tuple(steps)


def _records(kind: type[Record], *columns: Iterable[Any]) -> Iterator[Record]:
    # A named tuple's own constructor is Python code, and would take longer than the search.
    return map(tuple.__new__, repeat(kind), zip(*columns, strict=False))


def _by_name(elements: Sequence[Any], rows: Sequence[Iterable[Any]]) -> Iterator[dict[str, Any]]:
    if not elements:
        return map(dict, repeat(()))
    names = [element.name for element in elements]
    return map(dict, map(zip, repeat(names), zip(*rows, strict=True)))


def _corridor(
    problem: Problem, answer: Answer
) -> tuple[Sequence[Sequence[float]], Sequence[Sequence[float]]]:
    """Where limits gave way, the corridor of the limits that were kept."""
    kept = widened(problem, answer.replay) if answer.replay.breaches else problem
    if not answer.replay.hard_breaches:
        found = answer.corridor or find_corridor(kept)
        if not answer.replay.breaches or not found.empty:
            return found.low_m3.tolist(), found.high_m3.tolist()
    return [r.min_m3 for r in kept.reservoirs], [r.max_m3 for r in kept.reservoirs]
