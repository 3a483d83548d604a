"""Works out what a day would cost under the network's own controls, against which savings are counted."""

from collections.abc import Iterator
from operator import mul
from typing import NamedTuple

from planner.model.elements import Link
from planner.model.limits import LimitKind
from planner.model.problem import Problem
from planner.model.replay import Replay
from planner.model.simulator import ByName, Simulator


class _Supply(NamedTuple):
    """A supply is the energy and the money that bring a cubic metre into `target`. Energy ranks first."""

    kwh: float
    cost: float
    target: str


def baseline_cost(simulator: Simulator, planned: Replay) -> float:
    """Return the baseline's cost, brought to the same stored and delivered water as a plan's run.

    The simulator's problem is that of the planned steps, without a look-ahead.
    """
    problem, baseline = simulator.problem, simulator.run(simulator.baseline_schedule())
    return baseline.cost + storage_allowance(
        problem, _water_m3(problem, planned), _water_m3(problem, baseline)
    )


def storage_allowance(problem: Problem, planned_m3: ByName, baseline_m3: ByName) -> float:
    """Return what the baseline would pay, or save, to end with the plan's water, at the day's mean price."""
    values = _water_values(problem)
    return sum(values[name].cost * (planned_m3[name] - baseline_m3[name]) for name in planned_m3)


def _water_m3(problem: Problem, result: Replay) -> dict[str, float]:
    """Return the water that is left at the end, less what is owed to a demand that went without."""
    last = problem.planned_steps - 1
    water = {r.name: volumes[last] for r, volumes in zip(problem.reservoirs, result.volumes_m3, strict=True)}
    for breach in result.breaches:
        if breach.kind is LimitKind.UNSERVED and breach.step <= last:
            water[breach.element] -= breach.amount
    return water


def _water_values(problem: Problem) -> dict[str | None, _Supply]:
    """Return each reservoir's supply along the route of least energy, by Dijkstra's method."""
    links = list(_link_supplies(problem))
    names = [reservoir.name for reservoir in problem.reservoirs]
    fed = {link.target for _, link in links}
    known = {name: _Supply(0.0, 0.0, "") for name in (None, *names) if name not in fed}
    # In a loop that only a fixed well feeds, water is free where it enters.
    entries = [well.target for well in problem.wells] + names
    while len(known) <= len(names):
        routes = [
            _Supply(known[source].kwh + link.kwh, known[source].cost + link.cost, link.target)
            for source, link in links
            if source in known and link.target not in known
        ]
        best = min(routes) if routes else _Supply(0.0, 0.0, next(n for n in entries if n not in known))
        known[best.target] = best
    return known


def _link_supplies(problem: Problem) -> Iterator[tuple[str | None, _Supply]]:
    """Yield the source and the supply of each link that can bring more water, a pump in its best state."""
    hours = problem.step_hours[: problem.planned_steps]
    mean_price = {name: sum(map(mul, m.price, hours)) / sum(hours) for name, m in problem.meters.items()}

    def supply(link: Link, kwh: float, water_cost: float = 0.0) -> tuple[str | None, _Supply]:
        return link.source, _Supply(kwh, kwh * mean_price[link.power_station] + water_cost, link.target)

    for pump in problem.pumps:
        if rates := [sum(s.power_kw) / sum(s.flow_m3h) for s in pump.states if any(s.flow_m3h)]:
            yield supply(pump, round(min(rates), 12))  # so that rounding in the sums parts no equal pumps
    yield from (supply(w, w.kwh_per_m3, w.water_cost_per_m3) for w in problem.wells if w.min_m3h < w.max_m3h)
    yield from (supply(transfer, transfer.kwh_per_m3) for transfer in problem.transfers)
