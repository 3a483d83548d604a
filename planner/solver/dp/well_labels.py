"""How a label's polygon for a continuous well moves on by a step."""

import numpy as np

from planner.solver.dp import polygon
from planner.solver.dp.compiled import inlined
from planner.solver.dp.labels import Labels
from planner.solver.dp.network import TOLERANCE, Indices
from planner.solver.dp.prices import AHEAD, PER_M3, PER_M3H, offsets, paid
from planner.solver.dp.space import Space, Work


@inlined
def advance_well(
    space: Space, work: Work, step: int, well: int, low_m3: float, high_m3: float, labels: Labels, label: int
) -> None:
    """Write the label's next polygon at the end of the pool, and update its bound."""
    network, flow = space.network, len(space.widths) + well
    end = work.pool_ends[well]
    if end + work.corners.shape[1] > (step % 2 + 1) * (work.pools.shape[1] // 2):
        work.dropped[0] = min(work.dropped[0], space.root_bound)
        labels.bound[label] = np.inf
        return
    old, new = work.pools[well, labels.polygons[label, well] :], work.pools[well, end:]
    low_m3h, high_m3h = network.well_low_m3h[step, well], network.well_high_m3h[step, well]
    if network.may_switch[step, flow]:
        polygon.switch(old, network.hours[step], low_m3h, high_m3h, work.corners[0])
    else:
        polygon.hold(old, network.hours[step], work.corners[0])
    polygon.clip(
        work.corners[0], 1.0, min(high_m3, space.box.high_m3[step, flow]) + TOLERANCE, work.corners[1]
    )
    polygon.clip(work.corners[1], -1.0, max(low_m3, space.box.low_m3[step, flow]) - TOLERANCE, new)
    if new[polygon.COUNT] == 0:
        labels.bound[label] = np.inf
        return
    if space.switch_cost > 0 and high_m3h > low_m3h:
        least_m3h, most_m3h = polygon.extent(new, 0.0, 1.0)
        steady_m3h = min(max(network.well_steady_m3h[well], low_m3h), high_m3h)
        unsteady = max(0.0, least_m3h - steady_m3h, steady_m3h - most_m3h) / (high_m3h - low_m3h)
        labels.cost[label] += 20 * space.switch_cost * unsteady
        labels.bound[label] += 20 * space.switch_cost * unsteady
    if network.may_switch[step + 1, flow]:  # only the total matters from here on
        polygon.switch(new, 0.0, 0.0, 0.0, new)
    terms = space.bound.well_terms[step + 1, well]
    new[polygon.SHARE] = polygon.extent(new, terms[PER_M3], terms[PER_M3H])[0] + terms[AHEAD]
    licence = paid(space.limits, space.bound.prices, step, offsets(network)[0] + well, 0.0)
    labels.bound[label] += new[polygon.SHARE] - old[polygon.SHARE] - licence
    labels.polygons[label, well] = end


@inlined
def keep_polygons(work: Work, polygons: Indices) -> None:
    for well in range(len(polygons)):
        if polygons[well] == work.pool_ends[well]:
            work.pool_ends[well] += polygon.length(work.pools[well, polygons[well] :])
