"""The forward DP's kernel. It decides one unit at a time, and keeps the best labels of each layer."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp import polygon
from planner.solver.dp.compiled import inlined, kernel
from planner.solver.dp.labels import NODE, STARTS, STATE, Labels, admit, key_of
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Indices
from planner.solver.dp.prices import AHEAD, offsets, paid
from planner.solver.dp.selection import kth_smallest
from planner.solver.dp.space import Space, Work
from planner.solver.dp.table import arc_cost
from planner.solver.dp.well_labels import advance_well, keep_polygons


class _Layer(NamedTuple):
    step: int
    unit: int
    reservoirs: int  # how many are listed in Work.near
    rows: int
    bits: int


@kernel
def search(space: Space, work: Work) -> float:
    """The cost of the best plan found below the cutoff, with its tie-breaks, or infinity."""
    steps, units = work.states.shape
    parents, children = work.one, work.other
    _begin(space, work, parents)
    alive, trail = 1, 0
    for step in range(steps):
        for unit in range(units):
            layer = _prepare(space, work, step, unit, alive)
            made = 0
            for place in range(alive):
                made = _expand(space, work, layer, parents, work.alive[place], children, made)
            alive = _select(work, children, made, space.widths[unit], unit, trail)
            if alive == 0 or space.network.halt[0]:
                return np.inf
            trail += alive
            parents, children = children, parents
        work.kept[step] = alive
    return _finish(space, work, parents, alive)


@inlined
def _begin(space: Space, work: Work, labels: Labels) -> None:
    for unit in range(len(space.widths)):
        record = labels.units[0, unit]
        record[NODE], record[STATE], record[STARTS] = (
            space.lattices.first_node[unit, 0],
            space.network.first_state[unit],
            0,
        )
    for well in range(len(work.pools)):
        labels.polygons[0, well] = work.pools.shape[1] // 2
        point = work.pools[well, labels.polygons[0, well] :]
        point[polygon.COUNT], point[polygon.SHARE] = 1, space.bound.well_terms[0, well, AHEAD]
        point[polygon.CORNERS] = point[polygon.CORNERS + 1] = 0.0
    labels.cost[0], labels.bound[0], labels.key[0], labels.parent[0] = 0.0, space.root_bound, 0, -1
    work.alive[0], work.dropped[0] = 0, np.inf


@inlined
def _prepare(space: Space, work: Work, step: int, unit: int, parents: int) -> _Layer:
    network, reservoirs, rows = space.network, 0, 0
    for other in range(len(space.widths)):
        work.merging.own_state[other] = space.switch_cost > 0
    for reservoir in range(len(network.sign)):
        if network.sign[reservoir, unit] != 0 or space.last_at_reservoir[reservoir] == unit:
            work.near[0, reservoirs] = reservoir
            reservoirs += 1
    for row in range(len(network.use)):
        if network.cap[step, row] == np.inf:
            continue
        if network.member[row, unit]:
            work.near[1, rows] = row
            rows += 1
        for other in range(unit + 1 if space.last_in_row[row] > unit else 0):
            work.merging.own_state[other] |= network.member[row, other]
    for well in range(len(work.pools) if unit == 0 else 0):
        work.pool_ends[well] = step % 2 * (work.pools.shape[1] // 2)
    bits = 4
    while 1 << bits < 6 * parents and 2 << bits <= len(work.merging.buckets):
        bits += 1
    for bucket in range(1 << bits):
        work.merging.buckets[bucket] = -1
    return _Layer(step, unit, reservoirs, rows, bits)


@inlined
def _expand(
    space: Space, work: Work, layer: _Layer, parents: Labels, parent: int, children: Labels, made: int
) -> int:
    """Add the children of one label. Returns the new number of children."""
    network, lattices, step, unit = space.network, space.lattices, layer.step, layer.unit
    record = parents.units[parent]
    least_m3, most_m3 = _room(space, work, layer, record)
    tail, tabled = record[unit, NODE], len(space.table.to_go) > 0
    for arc in range(lattices.first_arc[tail], lattices.first_arc[tail + 1]):
        head, choice = lattices.head[arc], lattices.choice[arc]
        state, starts, total_m3 = (
            choice >> 1,
            record[unit, STARTS] + (choice & 1),
            lattices.ticks[head] * M3_PER_TICK,
        )
        if not least_m3 <= total_m3 <= most_m3 or starts > network.starts_left[unit]:
            continue
        tie_break = space.switch_cost if state != record[unit, STATE] else 0.0
        cost = parents.cost[parent] + arc_cost(network, step, unit, choice) + tie_break
        bound = parents.bound[parent] + tie_break + _settle_rows(space, work, layer, state)
        if not tabled:
            bound += (
                space.bound.weights[unit, step, choice] + space.bound.to_go[head] - space.bound.to_go[tail]
            )
        elif unit == len(record) - 1 and bound < np.inf:
            bound = cost + _look_up(space, step + 1, record, head)
        if not bound < space.cutoff:
            continue
        if made == len(children.cost):
            work.dropped[0] = min(work.dropped[0], bound)
            continue
        for well in range(len(work.pools)):
            children.polygons[made, well] = parents.polygons[parent, well]
        children.cost[made], children.bound[made] = cost, bound
        _settle_reservoirs(space, work, layer, total_m3, children, made)
        if not children.bound[made] < space.cutoff:
            continue
        child = children.units[made]
        for other in range(len(record)):
            for field in range(3):
                child[other, field] = record[other, field]
        child[unit, NODE], child[unit, STATE], child[unit, STARTS] = head, state, starts
        change = key_of(work.merging, lattices, unit, head) - key_of(work.merging, lattices, unit, tail)
        children.key[made], children.parent[made] = parents.key[parent] + change, parents.parent[parent]
        if admit(network, lattices, work.merging, layer.bits, children, work.pools, made):
            keep_polygons(work, children.polygons[made])
            made += 1
    return made


@inlined
def _room(space: Space, work: Work, layer: _Layer, record: Indices) -> tuple[float, float]:
    """The totals that the unit may reach, whatever the undecided flows do. Fills `work.before`."""
    network, step, unit = space.network, layer.step, layer.unit
    least_m3, most_m3 = -np.inf, np.inf
    for place in range(layer.reservoirs):
        reservoir = work.near[0, place]
        sign, decided_m3, low_m3, high_m3 = network.sign[reservoir], 0.0, -TOLERANCE, TOLERANCE
        for flow in range(len(sign)):
            if sign[flow] == 0 or flow == unit:
                continue
            if flow < unit:
                decided_m3 += sign[flow] * space.lattices.ticks[record[flow, NODE]] * M3_PER_TICK
            else:
                lower_m3, upper_m3 = _reach(space, step, flow, record)
                low_m3 -= upper_m3 if sign[flow] > 0 else -lower_m3
                high_m3 -= lower_m3 if sign[flow] > 0 else -upper_m3
        work.before[place] = decided_m3
        low_m3 += network.low_m3[step, reservoir] - decided_m3
        high_m3 += network.high_m3[step, reservoir] - decided_m3
        if sign[unit] != 0:
            least_m3 = max(least_m3, low_m3 if sign[unit] > 0 else -high_m3)
            most_m3 = min(most_m3, high_m3 if sign[unit] > 0 else -low_m3)
    for place in range(layer.rows):
        used = 0.0
        for other in range(unit):
            used += network.use[work.near[1, place], other, record[other, STATE]]
        work.before[layer.reservoirs + place] = used
    return least_m3, most_m3


@inlined
def _reach(space: Space, step: int, flow: int, record: Indices) -> tuple[float, float]:
    if flow >= len(record):
        return space.box.low_m3[step, flow] - TOLERANCE, space.box.high_m3[step, flow] + TOLERANCE
    lattices, least, most = space.lattices, np.inf, -np.inf
    for arc in range(lattices.first_arc[record[flow, NODE]], lattices.first_arc[record[flow, NODE] + 1]):
        total_m3 = lattices.ticks[lattices.head[arc]] * M3_PER_TICK
        least, most = min(least, total_m3), max(most, total_m3)
    return least, most


@inlined
def _settle_rows(space: Space, work: Work, layer: _Layer, state: int) -> float:
    """What the bound gains from the rows that this decision completes; infinite over a cap."""
    gain = 0.0
    for place in range(layer.rows):
        row = work.near[1, place]
        used = work.before[layer.reservoirs + place] + space.network.use[row, layer.unit, state]
        if used > space.network.cap[layer.step, row] + TOLERANCE:
            return np.inf
        if space.last_in_row[row] == layer.unit:
            gain -= paid(space.limits, space.bound.prices, layer.step, offsets(space.network)[1] + row, used)
    return gain


@inlined
def _settle_reservoirs(
    space: Space, work: Work, layer: _Layer, total_m3: float, labels: Labels, label: int
) -> None:
    network, units = space.network, len(space.widths)
    for place in range(layer.reservoirs):
        reservoir = work.near[0, place]
        if space.last_at_reservoir[reservoir] == layer.unit:
            pumped_m3 = work.before[place] + network.sign[reservoir, layer.unit] * total_m3
            labels.bound[label] -= paid(space.limits, space.bound.prices, layer.step, reservoir, pumped_m3)
            for well in range(len(work.pools)):
                if network.sign[reservoir, units + well] != 0:
                    low_m3 = network.low_m3[layer.step, reservoir] - pumped_m3
                    high_m3 = network.high_m3[layer.step, reservoir] - pumped_m3
                    advance_well(space, work, layer.step, well, low_m3, high_m3, labels, label)


@inlined
def _look_up(space: Space, edge: int, record: Indices, last_node: int) -> float:
    cell = 0
    for unit in range(len(record)):
        layers = space.lattices.first_node[unit]
        node = last_node if unit == len(record) - 1 else record[unit, NODE]
        cell = cell * (layers[edge + 1] - layers[edge]) + node - layers[edge]
    to_go: float = space.table.to_go[space.table.first_cell[edge] + cell]
    return to_go


@inlined
def _select(work: Work, labels: Labels, made: int, width: int, unit: int, trail: int) -> int:
    """List the best labels as alive, and enter them in the trail. Returns how many."""
    threshold, ties = np.inf, 0
    if made > width:
        for label in range(made):
            work.ranks[label] = labels.bound[label]
        threshold = kth_smallest(work.ranks[:made], width)
        work.dropped[0] = min(work.dropped[0], threshold)
        for label in range(width if threshold < np.inf else 0):
            ties += work.ranks[label] == threshold
    alive = 0
    for label in range(made):
        if labels.bound[label] == threshold and ties > 0:
            ties -= 1
        elif labels.bound[label] >= threshold:
            continue
        work.trail_parent[trail + alive], work.trail_state[trail + alive] = (
            labels.parent[label],
            labels.units[label, unit, STATE],
        )
        labels.parent[label], work.alive[alive] = trail + alive, label
        alive += 1
    return alive


@inlined
def _finish(space: Space, work: Work, labels: Labels, alive: int) -> float:
    best = work.alive[0]
    for label in work.alive[:alive]:
        if labels.cost[label] < labels.cost[best]:
            best = label
    place = labels.parent[best]
    for step in range(len(work.states) - 1, -1, -1):
        for unit in range(len(space.widths) - 1, -1, -1):
            work.states[step, unit], place = work.trail_state[place], work.trail_parent[place]
    cost: float = labels.cost[best]
    return cost
