"""Values the water in each reservoir: by the merit order, or on an EPANET model by following the flows."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from heapq import heappop, heappush

import numpy as np

from planner.hydraulics.simulator import EpanetSimulator
from planner.model.problem import Problem
from planner.model.replay import Replay
from planner.planning.baseline.merit_order import MeritOrder, is_contested
from planner.planning.baseline.offers import best_rates

_MOST_PASSES, _SETTLED = 5000, 1e-7  # a share of the mean value


def water_values(problem: Problem, runs: Sequence[Replay] = ()) -> dict[str | None, float]:
    """Return what one more cubic metre costs in each reservoir, at the day's mean price.

    On an EPANET model it goes by the flows of `runs`, or else by those under the model's own controls.
    `Reservoir.water_value` plays no part.
    """
    if problem.hydraulics:
        return traced_values(problem, runs or [EpanetSimulator(problem).baseline])
    if not is_contested(problem):
        return _values_by_least_energy(problem)
    order = MeritOrder(problem)
    if not problem.habits:
        return _values_by_least_energy(problem) | order.values
    # What the habits leave lacking is worth what it would cost without them.
    served = {name: value for name, value in order.values.items() if name not in order.short}
    return water_values(replace(problem, habits=())) | served


def _values_by_least_energy(problem: Problem) -> dict[str | None, float]:
    """Return what a cubic metre costs in each reservoir, along the route that takes the least energy."""
    outlets = defaultdict(list)
    for link, (kwh, cost, _) in best_rates(problem):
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


def traced_values(problem: Problem, results: Iterable[Replay]) -> dict[str | None, float]:
    """Return what a cubic metre has cost on its way into each tank, in some runs taken together.

    Water is free at a source. A pump adds the cost of its energy at the day's mean price, and a node passes
    on the mean of what enters it. A tank that nothing enters has the mean of all water that was supplied.
    """
    routes = np.concatenate([result.hydraulics.routes for result in results if result.hydraulics])
    sources, targets = routes[:, :2].T.astype(int)
    supplied_m3 = routes[sources < 0, 2].sum()
    mean = routes[:, 3].sum() / supplied_m3 if supplied_m3 else 0.0
    inward = targets >= 0
    sources, targets, (volumes_m3, costs) = sources[inward], targets[inward], routes[inward, 2:].T
    nodes = max(len(problem.reservoirs), int(routes[:, :2].max(initial=0)) + 1) + 1  # the source is the last
    entering_m3 = np.bincount(targets, volumes_m3, nodes)
    is_fed = entering_m3 > 0
    values = np.append(np.full(nodes - 1, mean), 0.0)
    for _ in range(_MOST_PASSES):
        before = values.copy()
        brought = np.bincount(targets, volumes_m3 * values[sources] + costs, nodes)
        values[is_fed] = brought[is_fed] / entering_m3[is_fed]
        if np.abs(values - before).max() <= _SETTLED * abs(mean):
            break
    return {
        reservoir.name: float(value) for reservoir, value in zip(problem.reservoirs, values, strict=False)
    }
