"""Values the water in the tanks of an EPANET model, by following the cost of pumping along the flows."""

from collections.abc import Iterable

import numpy as np

from planner.model.problem import Problem
from planner.model.replay import Replay

_MOST_PASSES, _SETTLED = 5000, 1e-7  # a share of the mean value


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
