"""Works out what a day would cost under the network's own controls, against which savings are counted."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from heapq import heappop, heappush
from operator import mul

from planner.hydraulics.simulator import EpanetSimulator
from planner.model.elements import Link
from planner.model.limits import LimitKind, Priority
from planner.model.problem import Problem
from planner.model.replay import Replay
from planner.model.simulator import ByName, Simulator
from planner.planning.baseline.comparison import Work, comparison_fault
from planner.planning.baseline.water_values import traced_values


def baseline_cost(simulator: Simulator, planned: Replay) -> float | None:
    """Return the baseline's cost, brought to the same stored and delivered water as a plan's run.

    The simulator's problem is that of the planned steps, without a look-ahead. See `baseline_fault` for None.
    """
    problem, baseline = simulator.problem, simulator.baseline
    if baseline_fault(simulator, planned):
        return None
    water_m3 = _water_m3(problem, planned), _water_m3(problem, baseline)
    # Where a plan leaves the network without water, its flows tell nothing of what water costs.
    priorities = {breach.kind.priority for breach in planned.breaches_before(problem.planned_steps)}
    runs = (baseline,) if Priority.UNSERVED in priorities else (planned, baseline)
    return baseline.cost + storage_allowance(problem, *water_m3, runs=runs)


def baseline_fault(simulator: Simulator, planned: Replay) -> str:
    """Say why an EPANET model's own controls cannot be compared with a plan. It is empty if they can."""
    problem = simulator.problem
    if not problem.hydraulics:
        return ""
    return comparison_fault(problem, _work(problem, planned), _work(problem, simulator.baseline))


def _work(problem: Problem, run: Replay) -> Work:
    """Return what a run on a model has done in the planned steps."""
    assert run.hydraulics
    return Work.of(
        run.breaches_before(problem.planned_steps),
        hours=sum(problem.step_hours[: problem.planned_steps]),
        energy_kwh=run.energy_kwh,
        demand_m3=run.hydraulics.demand_m3,
        unserved_m3=run.hydraulics.unserved_m3,
    )


def storage_allowance(
    problem: Problem, planned_m3: ByName, baseline_m3: ByName, runs: Sequence[Replay] = ()
) -> float:
    """Return what the baseline would pay, or save, to end with the plan's water, at the day's mean price.

    In an EPANET model, water is valued by the flows of `runs`, or else by those under its own controls.
    """
    if problem.hydraulics:
        values = traced_values(problem, runs or [EpanetSimulator(problem).baseline])
    else:
        values = _water_values(problem)
    return sum(values[name] * (planned_m3[name] - baseline_m3[name]) for name in planned_m3)


def _water_m3(problem: Problem, result: Replay) -> dict[str, float]:
    """Return the water that is left at the end, less what is owed to a demand that went without."""
    last = problem.planned_steps - 1
    water = {r.name: volumes[last] for r, volumes in zip(problem.reservoirs, result.volumes_m3, strict=True)}
    for breach in result.breaches_before(problem.planned_steps):
        if breach.kind is LimitKind.UNSERVED:
            water[breach.element] -= breach.amount
    return water


def _water_values(problem: Problem) -> dict[str | None, float]:
    """Return what a cubic metre costs in each reservoir, along the route that takes the least energy."""
    outlets = defaultdict(list)
    for link, kwh, cost in _link_costs(problem):
        outlets[link.source].append((kwh, cost, link.target))
    names = [reservoir.name for reservoir in problem.reservoirs]
    fed = {target for links in outlets.values() for _, _, target in links}
    values: dict[str | None, float] = {}
    # Water is free in a reservoir that no link can bring more to, and where it enters a loop.
    routes = sorted([*outlets[None], *((0.0, 0.0, name) for name in names if name not in fed)])
    entries = iter([well.target for well in problem.wells] + names)
    while len(values) < len(names):  # Dijkstra's method
        kwh, cost, name = heappop(routes) if routes else (0.0, 0.0, next(entries))
        if name not in values:
            values[name] = cost
            for more_kwh, more_cost, target in outlets[name]:
                heappush(routes, (kwh + more_kwh, cost + more_cost, target))
    return values


def _link_costs(problem: Problem) -> Iterator[tuple[Link, float, float]]:
    """Yield each link that can bring more water, with the kWh and the cost of a cubic metre at its best."""
    hours = problem.step_hours[: problem.planned_steps]
    price = {name: sum(map(mul, m.price, hours)) / sum(hours) for name, m in problem.meters.items()}
    for pump in problem.pumps:
        if rates := [sum(s.power_kw) / sum(s.flow_m3h) for s in pump.states[1:] if any(s.flow_m3h)]:
            kwh = round(min(rates), 12)  # so that rounding in the sums parts no equal pumps
            yield pump, kwh, kwh * price[pump.power_station]
    for well in problem.wells:
        if well.min_m3h < well.max_m3h:
            yield well, well.kwh_per_m3, well.kwh_per_m3 * price[well.power_station] + well.water_cost_per_m3
    for transfer in problem.transfers:
        yield transfer, transfer.kwh_per_m3, transfer.kwh_per_m3 * price[transfer.power_station]
