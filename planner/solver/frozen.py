"""Plans from the DP for a problem that only the MILP can hold.

What the DP cannot choose is frozen at the values of an LP, the DP plans the stations, and an LP fits
the continuous flows to them. This finds plans only: its bounds mean nothing for the real problem.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from planner.model.network import Demand, PerStep, PowerStation, Well
from planner.model.problem import Problem, Schedule
from planner.model.replay import replay
from planner.solver.anytime.search import solve_dp
from planner.solver.corridor import well_range_m3h
from planner.solver.dp.translate import is_continuous, loosely_pooled
from planner.solver.milp.highs import Task, minimise
from planner.solver.milp.model import Model
from planner.solver.milp.program import evaluate
from planner.solver.milp.search import steadied
from planner.solver.milp.size import is_affordable
from planner.solver.outcome import Budget, Outcome
from planner.solver.recovery.budgets import until_first_plan

# Caps to try where there is a demand charge, over the LP's peak: whole states need more than a blend.
_PEAK_FACTORS = (math.inf, 1.3, 1.1, 1.6, 1.2, 1.0)
_FIRST_SECONDS = 0.3
_QUICK_SECONDS = 1.5
_PATIENCE = 500


def frozen_plans(problem: Problem, budget: Budget) -> Iterator[Outcome]:
    """Ever cheaper plans, from ever longer searches."""
    best = math.inf
    if first := _without_lp(problem, budget):
        best = first.cost
        yield first
    if not is_affordable(problem, budget):
        return
    model = Model(problem, running_totals=False)
    blend = minimise(model.program, Task(model.cost, relaxed=True), budget).values
    if blend is None:
        return
    flows = model.decode(blend)
    peaks_kw = [max(evaluate(load, blend) for load in model.loads_kw(s.name)) for s in problem.power_stations]
    charged = any(station.demand_charge_per_kw for station in problem.power_stations)
    factors, seconds = _PEAK_FACTORS if charged else _PEAK_FACTORS[:1], _FIRST_SECONDS
    while not budget.spent:
        timed_out = improved = False
        for factor in factors:
            part = _part(budget, seconds)
            caps_kw = [factor * peak_kw if factor < math.inf else factor for peak_kw in peaks_kw]
            stations = solve_dp(_frozen(problem, flows, caps_kw), part, patience=_PATIENCE).schedule
            timed_out |= part.spent
            if stations and (found := _fitted(model, stations, budget)) and found.cost < best - 1e-6:
                assert found.schedule
                flows, best, improved = found.schedule, found.cost, True
                yield found
        if not (timed_out or improved):
            return
        seconds *= 3


def _part(budget: Budget, seconds: float) -> Budget:
    return Budget(min(seconds, budget.remaining_seconds), 0.7 * budget.memory_mb, budget.stop, threads=1)


def _without_lp(problem: Problem, budget: Budget) -> Outcome | None:
    """A first plan, with the transfers as low as they go: on a large network the LP takes seconds."""
    wells = tuple(tuple(well_range_m3h(well).mean(axis=0).tolist()) for well in problem.wells)
    transfers = tuple(
        tuple(link.min_m3h if flow is None else flow for flow in link.forced_m3h or [None] * problem.steps)
        for link in problem.transfers
    )
    frozen = _frozen(problem, Schedule((), wells, transfers), [math.inf] * len(problem.power_stations))
    stations = solve_dp(frozen, until_first_plan(_part(budget, _QUICK_SECONDS))).schedule
    return _replayed(problem, replace(stations, transfer_flows_m3h=transfers)) if stations else None


def _replayed(problem: Problem, schedule: Schedule) -> Outcome | None:
    result = replay(problem, schedule)
    return None if result.breaches else Outcome("dp-lp", schedule, result.cost)


def _fitted(model: Model, stations: Schedule, budget: Budget) -> Outcome | None:
    task = Task(model.cost, fixed=model.encode(stations), relaxed=True)
    if (values := minimise(model.program, task, budget).values) is None:
        return None
    return _replayed(model.problem, model.decode(steadied(model, values, (), budget)))


def _frozen(problem: Problem, flows: Schedule, peak_caps_kw: list[float]) -> Problem:
    """Transfers become demands. Continuous wells stay free, at no cost, with their power set aside."""
    demands, pooled = list(problem.demands), loosely_pooled(problem)
    loads: list[tuple[str | None, PerStep]] = []
    for transfer, row in zip(problem.transfers, flows.transfer_flows_m3h, strict=True):
        demands.append(Demand(name="", source=transfer.source, flow_m3h=row))
        demands.append(Demand(name="", source=transfer.target, flow_m3h=tuple(-flow for flow in row)))
        loads.append((transfer.power_station, tuple(flow * transfer.kwh_per_m3 for flow in row)))
    for well, row in zip(problem.wells, flows.well_flows_m3h, strict=True):
        if is_continuous(well):
            loads.append((well.power_station, tuple(flow * well.kwh_per_m3 for flow in row)))
    return replace(
        problem,
        transfers=(),
        demands=tuple(demands),
        wells=tuple(
            _frozen_well(*pair, pooled) for pair in zip(problem.wells, flows.well_flows_m3h, strict=True)
        ),
        power_stations=tuple(
            _capped(station, cap_kw, [row for name, row in loads if name == station.name])
            for station, cap_kw in zip(problem.power_stations, peak_caps_kw, strict=True)
        ),
    )


def _frozen_well(well: Well, flows_m3h: PerStep, pooled: list[Well]) -> Well:
    if well in pooled:
        return Well(
            name=well.name,
            target=well.target,
            min_m3h=0.0,
            max_m3h=0.0,
            may_switch=well.may_switch,
            forced_m3h=flows_m3h,
        )
    return replace(well, kwh_per_m3=0.0, water_cost_per_m3=0.0) if is_continuous(well) else well


def _capped(station: PowerStation, peak_cap_kw: float, loads_kw: list[PerStep]) -> PowerStation:
    most_kw = max(peak_cap_kw, station.peak_kw) if station.demand_charge_per_kw else math.inf
    left_kw = (min(cap, most_kw) - sum(taken) for cap, *taken in zip(station.max_kw, *loads_kw, strict=True))
    return replace(station, max_kw=tuple(max(0.0, kw) for kw in left_kw), demand_charge_per_kw=0.0)
