"""Plans from the DP for a problem that only the MILP can hold.

What the DP cannot choose is frozen at the values of an LP, the DP plans the stations, and an LP fits
the continuous flows to them. This finds plans only: its bounds mean nothing for the real problem.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from planner.model.network import Demand, PerStep, PowerStation
from planner.model.problem import Problem, Schedule
from planner.model.replay import replay
from planner.solver.anytime.search import solve_dp
from planner.solver.dp.translate import is_continuous
from planner.solver.milp.highs import Task, minimise
from planner.solver.milp.model import Model
from planner.solver.milp.program import evaluate
from planner.solver.milp.search import steadied
from planner.solver.outcome import Budget, Outcome

# Caps to try where there is a demand charge, over the LP's peak: whole states need more than a blend.
_PEAK_FACTORS = (math.inf, 1.3, 1.1, 1.6, 1.2, 1.0)
_FIRST_SECONDS = 0.3
_PATIENCE = 500


def frozen_plans(problem: Problem, budget: Budget) -> Iterator[Outcome]:
    """Ever cheaper plans, from ever longer searches."""
    model = Model(problem, running_totals=False)
    blend = minimise(model.program, Task(model.cost, relaxed=True), budget).values
    if blend is None:
        return
    flows, best = model.decode(blend), math.inf
    peaks_kw = [max(evaluate(load, blend) for load in model.loads_kw(s.name)) for s in problem.power_stations]
    charged = any(station.demand_charge_per_kw for station in problem.power_stations)
    factors, seconds = _PEAK_FACTORS if charged else _PEAK_FACTORS[:1], _FIRST_SECONDS
    while not budget.spent:
        timed_out = improved = False
        for factor in factors:
            part = Budget(
                min(seconds, budget.remaining_seconds), budget.memory_mb / 2, budget.stop, threads=1
            )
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


def _fitted(model: Model, stations: Schedule, budget: Budget) -> Outcome | None:
    task = Task(model.cost, fixed=model.encode(stations), relaxed=True)
    if (values := minimise(model.program, task, budget).values) is None:
        return None
    schedule = model.decode(steadied(model, values, (), budget))
    result = replay(model.problem, schedule)
    return None if result.breaches else Outcome("dp-lp", schedule, result.cost)


def _frozen(problem: Problem, flows: Schedule, peak_caps_kw: list[float]) -> Problem:
    """Transfers become demands. Continuous wells stay free, at no cost, with their power set aside."""
    demands = list(problem.demands)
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
            replace(well, kwh_per_m3=0.0, water_cost_per_m3=0.0) if is_continuous(well) else well
            for well in problem.wells
        ),
        power_stations=tuple(
            _capped(station, cap_kw, [row for name, row in loads if name == station.name])
            for station, cap_kw in zip(problem.power_stations, peak_caps_kw, strict=True)
        ),
    )


def _capped(station: PowerStation, peak_cap_kw: float, loads_kw: list[PerStep]) -> PowerStation:
    most_kw = max(peak_cap_kw, station.peak_kw) if station.demand_charge_per_kw else math.inf
    left_kw = (min(cap, most_kw) - sum(taken) for cap, *taken in zip(station.max_kw, *loads_kw, strict=True))
    return replace(station, max_kw=tuple(max(0.0, kw) for kw in left_kw), demand_charge_per_kw=0.0)
