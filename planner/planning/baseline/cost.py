"""What the same day would cost under ordinary level-switch control."""

from collections.abc import Iterator, Mapping
from operator import mul
from typing import NamedTuple

from planner.model.problem import Problem
from planner.model.replay import Replay, replay
from planner.planning.baseline.level_control import level_control


class _Feed(NamedTuple):
    source: str | None
    target: str
    kwh_per_m3: float
    cost_per_m3: float


def baseline_cost(problem: Problem, planned: Replay) -> float:
    """The cost of level control, brought to the same stored and delivered water as the plan."""
    problem = problem.without_lookahead()
    rival = replay(problem, level_control(problem))
    ours, theirs = _water_m3(problem, planned), _water_m3(problem, rival)
    return rival.cost + storage_allowance(problem, {name: ours[name] - theirs[name] for name in ours})


def storage_allowance(problem: Problem, short_m3: Mapping[str, float]) -> float:
    """What it costs to bring this much more water into each reservoir, at the day's mean price."""
    values = _water_values(problem)
    return sum((values[name] * amount for name, amount in short_m3.items()), 0.0)


def _water_m3(problem: Problem, result: Replay) -> dict[str, float]:
    """The water left at the end, less what is owed to a demand that went without."""
    last = problem.planned_steps - 1
    water = {r.name: volumes[last] for r, volumes in zip(problem.reservoirs, result.volumes_m3, strict=True)}
    for breach in result.breaches:
        if breach.kind == "unserved" and breach.step <= last:
            water[breach.element] -= breach.amount
    return water


def _water_values(problem: Problem) -> dict[str | None, float]:
    """The cost of a cubic metre in each reservoir, along the route that takes the least energy."""
    feeds = list(_feeds(problem))
    fed = {feed.target for feed in feeds}
    known: dict[str | None, tuple[float, float]] = {None: (0.0, 0.0)}
    known |= {r.name: (0.0, 0.0) for r in problem.reservoirs if r.name not in fed}
    # In a loop that only a fixed well feeds, water is free where it enters.
    entries = [well.target for well in problem.wells] + [r.name for r in problem.reservoirs]
    while len(known) <= len(problem.reservoirs):
        routes = [
            (known[feed.source][0] + feed.kwh_per_m3, known[feed.source][1] + feed.cost_per_m3, feed.target)
            for feed in feeds
            if feed.source in known and feed.target not in known
        ]
        kwh, cost, name = min(routes) if routes else (0.0, 0.0, next(n for n in entries if n not in known))
        known[name] = (kwh, cost)
    return {name: cost for name, (_, cost) in known.items()}


def _feeds(problem: Problem) -> Iterator[_Feed]:
    hours = problem.step_hours[: problem.planned_steps]
    prices = {None: problem.price} | {station.name: station.price for station in problem.power_stations}
    mean = {name: sum(map(mul, price, hours)) / sum(hours) for name, price in prices.items()}
    for pump in problem.pumps:
        if rates := [state.power_kw[0] / state.flow_m3h[0] for state in pump.states if state.flow_m3h[0] > 0]:
            yield _Feed(pump.source, pump.target, min(rates), min(rates) * mean[pump.power_station])
    for well in problem.wells:
        if well.min_m3h < well.max_m3h:
            cost = well.kwh_per_m3 * mean[well.power_station] + well.water_cost_per_m3
            yield _Feed(None, well.target, well.kwh_per_m3, cost)
    for link in problem.transfers:
        yield _Feed(link.source, link.target, link.kwh_per_m3, link.kwh_per_m3 * mean[link.power_station])
