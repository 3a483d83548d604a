"""Turns a replayed schedule into the plan that is published."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import repeat
from operator import add
from typing import Any, TypeVar

from planner.model.plan import Plan, PowerStep, PumpStep, ReservoirStep, Step
from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import Replay
from planner.model.replay_costs import Rows
from planner.model.simulator import Simulator
from planner.planning.baseline.cost import baseline_cost, baseline_fault
from planner.planning.simulators import simulator_for
from planner.recovery.explain.circles import circle_warnings
from planner.recovery.explain.model_warnings import water_warnings
from planner.recovery.explain.notes import meter_warnings, notes
from planner.recovery.explain.violations import concessions, violations
from planner.recovery.explain.wells import well_warnings
from planner.recovery.relaxation import relaxed
from planner.solver import Corridor, Outcome, find_corridor, is_proven

Record = TypeVar("Record", bound=tuple[Any, ...])

# The text whose hash is a plan's id. Ids are stored and published, so it must never change.
_ID_TEXT = (
    "({!r}, {!r}, {!r}, Schedule(pump_states={!r}, well_flows_m3h={!r}, transfer_flows_m3h={!r}), {!r})"
)


def build_plan(
    problem: Problem,
    schedule: Schedule,
    result: Replay,
    found: Outcome,
    seconds: float,
    day: Simulator | None = None,
) -> Plan:
    """Return the plan for a schedule and its replay. `found` tells by which solver, and what is proven.

    `day` is the simulator of the planned steps, if there is one that has run the baseline already.
    """
    day = day or simulator_for(problem.without_lookahead())
    broken = violations(problem, schedule, result)
    bound = min(found.lower_bound - result.later_cost, result.cost)  # so the gap counts the later days too
    return Plan(
        site=problem.site,
        timezone=problem.timezone,
        currency=problem.currency,
        plan_id=_plan_id(problem, schedule, result.cost),
        created_at=datetime.now(UTC),
        valid_from=problem.edges[0],
        valid_until=problem.edges[problem.planned_steps],
        status="recovery" if broken else "optimal" if is_proven(result.cost, bound) else "feasible",
        cost=result.cost,
        lower_bound=bound if math.isfinite(bound) and not broken else None,
        baseline_cost=baseline_cost(day, result),
        cost_breakdown=result.cost_breakdown,
        energy_kwh=result.energy_kwh,
        inputs=problem.inputs,
        solver_name=found.solver_name,
        solver_seconds=seconds,
        warnings=(
            *problem.warnings,
            *well_warnings(problem),
            *concessions(problem, result),
            *water_warnings(problem, result),
            *meter_warnings(problem, result),
            *circle_warnings(problem, schedule, result),
            *_no_baseline(day, result),
        ),
        violations=broken,
        steps=_steps(problem, schedule, result, found.corridor),
        later_cost=result.later_cost,
        notes=tuple(notes(problem, schedule, result)),
    )


def _no_baseline(day: Simulator, result: Replay) -> Iterator[Notice]:
    if fault := baseline_fault(day, result):
        yield Notice("no_baseline", f"No saving is counted against the model's own controls: {fault}")


def _plan_id(problem: Problem, schedule: Schedule, cost: float) -> str:
    """Return an id that is the same whenever the same start leads to the same schedule and cost."""
    levels = [reservoir.initial_m3 for reservoir in problem.reservoirs]
    rows = schedule.pump_states, schedule.well_flows_m3h, schedule.transfer_flows_m3h
    text = _ID_TEXT.format(problem.site, problem.edges[0].timestamp(), levels, *rows, cost)
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def _steps(problem: Problem, schedule: Schedule, result: Replay, known: Corridor | None) -> tuple[Step, ...]:
    """Turn the rows by element into a record for each planned step."""
    if result.hydraulics:
        pumps = [
            _records(PumpStep, states, [ran.flow_m3h for ran in row], [ran.power_kw for ran in row])
            for states, row in zip(schedule.pump_states, result.hydraulics.links, strict=True)
        ]
    else:
        pumps = [
            _records(PumpStep, states, pump.flows_m3h(states), pump.powers_kw(states))
            for pump, states in zip(problem.pumps, schedule.pump_states, strict=True)
        ]
    stations = [
        _records(
            PowerStep,
            load,
            station.price,
            map(add, load, station.other_kw) if station.other_kw else repeat(None),
        )
        for station, load in zip(problem.power_stations, result.station_kw, strict=True)
    ]
    zones_m3h: dict[str, Sequence[float]] = {}
    for demand in problem.demands:
        before = zones_m3h.get(demand.name)
        zones_m3h[demand.name] = list(map(add, before, demand.flow_m3h)) if before else demand.flow_m3h
    corridors = zip(result.volumes_m3, *_corridor(problem, result, known), strict=True)

    def by_name(elements: Sequence[Any], rows: Sequence[Iterable[Any]]) -> list[dict[str, Any]]:
        """Return for each step a dictionary of the elements' values."""
        by_step: list[dict[str, Any]] = [{} for _ in problem.price]
        for element, row in zip(elements, rows, strict=True):
            name = element.name
            for values, value in zip(by_step, row, strict=True):
                values[name] = value
        return by_step

    steps = _records(
        Step,
        problem.edges[: problem.planned_steps],
        problem.edges[1:],
        problem.price,
        by_name(problem.demands, [zones_m3h[demand.name] for demand in problem.demands]),
        by_name(problem.pumps, pumps),
        by_name(problem.wells, schedule.well_flows_m3h),
        by_name(problem.transfers, schedule.transfer_flows_m3h),
        by_name(problem.power_stations, stations),
        by_name(problem.reservoirs, [_records(ReservoirStep, *rows) for rows in corridors]),
        result.hydraulics.steps if result.hydraulics else repeat(None),
    )
    return tuple(steps)


def _records(kind: type[Record], *columns: Iterable[Any]) -> Iterator[Record]:
    """Make a named tuple of each row. Its own constructor would take longer than a small search."""
    return map(tuple.__new__, repeat(kind), zip(*columns, strict=False))


def _corridor(problem: Problem, result: Replay, known: Corridor | None) -> tuple[Rows, Rows]:
    """Return the lows and highs of the corridor. Where limits gave way, it is that of the limits kept.

    With an EPANET model, the corridor is those limits themselves.
    """
    kept = relaxed(problem, result) if result.breaches else problem
    if not (result.hard_breaches or problem.hydraulics):
        corridor = known or find_corridor(kept)
        if not result.breaches or not corridor.empty:
            return corridor.low_m3.tolist(), corridor.high_m3.tolist()
    return [r.min_m3 for r in kept.reservoirs], [r.max_m3 for r in kept.reservoirs]
