"""Plans from the DP for a problem that only the MILP can hold.

What the DP cannot choose is frozen at the values of an LP, the DP plans the stations, and an LP fits
the continuous flows to them. The DP's bounds mean nothing for the real problem.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from planner.model.network import Demand, PerStep, PowerStation, Well
from planner.model.problem import Problem, Schedule
from planner.model.replay import replay
from planner.solver.budget import Budget, Outcome, until_first_plan
from planner.solver.corridor import well_range_m3h
from planner.solver.dp.translate import is_continuous, loosely_pooled
from planner.solver.milp.highs import Task, minimise
from planner.solver.milp.model import Model
from planner.solver.milp.program import evaluate
from planner.solver.milp.search import steadied
from planner.solver.milp.size import is_affordable
from planner.solver.search.solve import solve_dp

# Caps to try where there is a demand charge, over the LP's peak: whole states need more than a blend.
_PEAK_FACTORS: tuple[float, ...] = (math.inf, 1.3, 1.1, 1.6, 1.2, 1.0)
_FIRST_SECONDS = 0.3
_LOWER_KW = 0.01
_LP_SHARE = 0.3
_QUICK_SECONDS = 1.5
_PATIENCE = 500


def frozen_plans(problem: Problem, budget: Budget) -> Iterator[Outcome]:
    """Ever cheaper plans, from ever longer searches, and once the LP's bound."""
    search = _Search(problem, budget)
    yield from search.attempt(until_first_plan(_part(budget, _QUICK_SECONDS)), math.inf)
    yield from search.relax()
    seconds = _FIRST_SECONDS
    while not budget.spent:
        before, timed_out = (search.cost, search.flows), False
        for factor in search.peak_factors:
            part = _part(budget, seconds)
            yield from search.attempt(part, factor)
            timed_out |= part.spent
        search.flows = search.best or search.flows
        yield from search.lower_peaks(seconds / 2)
        if not timed_out and before == (search.cost, search.flows):
            return
        seconds *= 3


class _Search:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.flows = _idle_flows(problem)  # on a large network the LP takes seconds
        self.best: Schedule | None = None
        self.cost = math.inf
        self.peak_factors = _PEAK_FACTORS[:1]
        self._problem, self._budget = problem, budget
        self._model: Model | None = None
        self._peaks_kw = [math.inf] * len(problem.power_stations)

    def relax(self) -> Iterator[Outcome]:
        if not is_affordable(self._problem, self._budget):
            return
        model = self._model = Model(self._problem, running_totals=False)
        part = _part(self._budget, _LP_SHARE * self._budget.remaining_seconds)
        blend, bound = minimise(model.program, Task(model.cost, relaxed=True), part)
        if blend is None or not math.isfinite(bound):
            return
        self.flows, stations = model.decode(blend), self._problem.power_stations
        self._peaks_kw = [max(evaluate(load, blend) for load in model.loads_kw(s.name)) for s in stations]
        if any(station.demand_charge_per_kw for station in stations):
            self.peak_factors = _PEAK_FACTORS
        yield Outcome("milp", lower_bound=bound - 1e-4)

    def lower_peaks(self, seconds: float) -> Iterator[Outcome]:
        """Each charged power station in turn is capped just under its peak, for as long as that pays."""
        rows = [row for row, s in enumerate(self._problem.power_stations) if s.demand_charge_per_kw]
        while rows and self.best and not self._budget.spent:
            row, before = rows.pop(0), self.cost
            caps_kw = [max(load) for load in replay(self._problem, self.best).station_kw]
            caps_kw[row] -= _LOWER_KW
            self.flows = self.best
            yield from self._plan(_part(self._budget, seconds), caps_kw)
            rows += [row] * (self.cost < before)

    def attempt(self, part: Budget, peak_factor: float) -> Iterator[Outcome]:
        return self._plan(
            part, [peak_factor * kw if peak_factor < math.inf else math.inf for kw in self._peaks_kw]
        )

    def _plan(self, part: Budget, caps_kw: list[float]) -> Iterator[Outcome]:
        stations = solve_dp(_frozen(self._problem, self.flows, caps_kw), part, patience=_PATIENCE).schedule
        if stations is not None:
            yield from self._offer(replace(stations, transfer_flows_m3h=self.flows.transfer_flows_m3h))
            yield from self._offer(_fitted(self._model, stations, self._budget) if self._model else None)

    def _offer(self, schedule: Schedule | None) -> Iterator[Outcome]:
        result = replay(self._problem, schedule) if schedule else None
        if result and not result.breaches and result.cost < self.cost - 1e-6:
            self.best, self.cost = schedule, result.cost
            yield Outcome("dp-lp", schedule, result.cost)


def _part(budget: Budget, seconds: float) -> Budget:
    return Budget(min(seconds, budget.remaining_seconds), 0.7 * budget.memory_mb, budget.stop, threads=1)


def _idle_flows(problem: Problem) -> Schedule:
    """Wells in the middle of their range, and transfers as low as they go."""
    wells = tuple(tuple(well_range_m3h(well).mean(axis=0).tolist()) for well in problem.wells)
    transfers = tuple(
        tuple(link.min_m3h if flow is None else flow for flow in link.forced_m3h or [None] * problem.steps)
        for link in problem.transfers
    )
    return Schedule((), wells, transfers)


def _fitted(model: Model, stations: Schedule, budget: Budget) -> Schedule | None:
    task = Task(model.cost, fixed=model.encode(stations), relaxed=True)
    values = minimise(model.program, task, budget).values
    return None if values is None else model.decode(steadied(model, values, (), budget))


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
