"""Holds the forward DP's kernel, which decides one unit at a time and keeps the best labels of each layer."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp import polygon
from planner.solver.dp.compiled import inlined, kernel, kth_smallest
from planner.solver.dp.cost_to_go import NO_COST_TO_GO, CostToGo
from planner.solver.dp.duals import AHEAD, PER_M3, PER_M3H, CouplingLimits, Lagrangian, dual_term, offsets
from planner.solver.dp.labels import NODE, STARTS, STATE, Labels, Merging, admit, key_of
from planner.solver.dp.lattice import Lattices, arc_cost
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Domain, Floats, Indices, Ints, Network

MIN_BUCKET_BITS = 4
_BUCKETS_PER_PARENT = 6
_UNSTEADY_SWITCHES = 20  # in the tie-break, a step of a well far from its steady flow counts as so many


class Guide(NamedTuple):
    """A Guide is a search space with a lower bound for its labels: the cost to go, or else the Lagrangian."""

    network: Network
    lattices: Lattices
    domain: Domain
    limits: CouplingLimits
    lagrangian: Lagrangian
    lower_bound: float  # on the whole space
    to_go: CostToGo = NO_COST_TO_GO


class Beam(NamedTuple):
    """A Beam holds one run of the DP: what it is to look for, the room that it works in, and its results."""

    cutoff: float
    switch_cost: float  # a tie-break, far below any real cost
    widths: Ints  # [unit]: the most labels to keep once it is decided
    last_in_row: Ints  # [row]: the unit whose decision completes it
    last_at_reservoir: Ints

    layers: tuple[Labels, Labels]  # parents and children, in turns
    merging: Merging
    alive: Indices  # the parents' places
    ranks: Floats
    pools: Floats  # [well, place]: the polygons; each step fills the other half
    pool_ends: Ints  # [well]
    corners: Floats  # [2, place]: room to clip in
    reservoirs: Ints  # those of the unit in hand
    decided_m3: Floats  # [their place]: what the units before it have pumped into each
    rows: Ints  # those of the unit in hand
    decided_use: Floats
    trail_parent: Indices  # every label that lived, for tracing the best plan back
    trail_state: Indices

    states: Ints  # [step, unit]: the best plan
    kept: Ints  # [step]: how many labels lived
    dropped: Floats  # [1]: the lowest bound of any label that was given up for lack of room


class _Layer(NamedTuple):
    """A layer of labels is the decision of one unit in one step."""

    step: int
    unit: int
    reservoirs: int  # how many are listed in the Beam
    rows: int
    bucket_bits: int


@kernel
def forward(guide: Guide, beam: Beam) -> bool:
    """Fill in the beam's results. Return whether it found a plan below the cutoff."""
    steps, units = beam.states.shape
    parents, children = beam.layers
    _begin(guide, beam, parents)
    alive, trail = 1, 0
    for step in range(steps):
        for unit in range(units):
            layer = _prepare(guide.network, beam, step, unit, alive)
            made = 0
            for place in range(alive):
                made = _expand(guide, beam, layer, parents, beam.alive[place], children, made)
            alive = _select(beam, children, made, unit, trail)
            if alive == 0 or guide.network.halt[0]:
                return False
            trail += alive
            parents, children = children, parents
        beam.kept[step] = alive
    _trace_back(beam, parents, alive)
    return True


@inlined
def _begin(guide: Guide, beam: Beam, labels: Labels) -> None:
    """Make the one label in which nothing is decided."""
    for unit in range(len(beam.widths)):
        record = labels.units[0, unit]
        record[NODE] = guide.lattices.first_node[unit, 0]
        record[STATE], record[STARTS] = guide.network.first_state[unit], 0
    for well in range(len(beam.pools)):
        labels.polygons[0, well] = beam.pools.shape[1] // 2
        point = beam.pools[well, labels.polygons[0, well] :]
        point[polygon.COUNT], point[polygon.SHARE] = 1, guide.lagrangian.well_terms[0, well, AHEAD]
        point[polygon.CORNERS] = point[polygon.CORNERS + 1] = 0.0
    labels.cost[0], labels.bound[0], labels.key[0], labels.parent[0] = 0.0, guide.lower_bound, 0, -1
    beam.alive[0] = 0


@inlined
def _prepare(network: Network, beam: Beam, step: int, unit: int, parents: int) -> _Layer:
    """List the unit's reservoirs and rows, and empty the buckets."""
    merging, reservoirs, rows = beam.merging, 0, 0
    merging.own_state[:] = beam.switch_cost > 0
    for reservoir in range(len(network.sign)):
        if network.sign[reservoir, unit] != 0 or beam.last_at_reservoir[reservoir] == unit:
            beam.reservoirs[reservoirs] = reservoir
            reservoirs += 1
    for row in range(len(network.member)):
        if network.cap[step, row] == np.inf:
            continue
        if network.member[row, unit]:
            beam.rows[rows] = row
            rows += 1
        if beam.last_in_row[row] > unit:
            for other in range(unit + 1):
                merging.own_state[other] |= network.member[row, other]
    if unit == 0:
        beam.pool_ends[:] = step % 2 * (beam.pools.shape[1] // 2)
    bits = MIN_BUCKET_BITS
    while 1 << bits < _BUCKETS_PER_PARENT * parents and 2 << bits <= len(merging.buckets):
        bits += 1
    merging.buckets[: 1 << bits] = -1
    return _Layer(step, unit, reservoirs, rows, bits)


@inlined
def _expand(
    guide: Guide, beam: Beam, layer: _Layer, parents: Labels, parent: int, children: Labels, made: int
) -> int:
    """Add the children of one label. Return the new number of children."""
    network, lattices, lagrangian = guide.network, guide.lattices, guide.lagrangian
    step, unit, record = layer.step, layer.unit, parents.units[parent]
    least_m3, most_m3 = _open_totals(guide, beam, layer, record)
    tail = record[unit, NODE]
    for arc in range(lattices.first_arc[tail], lattices.first_arc[tail + 1]):
        head, choice = lattices.head[arc], lattices.choice[arc]
        state, starts = choice >> 1, record[unit, STARTS] + (choice & 1)
        total_m3 = lattices.ticks[head] * M3_PER_TICK
        if not least_m3 <= total_m3 <= most_m3 or starts > network.starts_left[unit]:
            continue
        tie_break = beam.switch_cost if state != record[unit, STATE] else 0.0
        cost = parents.cost[parent] + arc_cost(network, step, unit, choice) + tie_break
        bound = parents.bound[parent] + tie_break + _settle_rows(guide, beam, layer, state)
        if not len(guide.to_go.cells):
            bound += lagrangian.weights[unit, step, choice] + lagrangian.to_go[head] - lagrangian.to_go[tail]
        elif unit == len(record) - 1 and bound < np.inf:
            bound = cost + _cost_to_go(guide, step + 1, record, head)
        if not bound < beam.cutoff:
            continue
        if made == len(children.cost):
            beam.dropped[0] = min(beam.dropped[0], bound)
            continue
        for well in range(len(beam.pools)):
            children.polygons[made, well] = parents.polygons[parent, well]
        children.cost[made], children.bound[made] = cost, bound
        _settle_reservoirs(guide, beam, layer, total_m3, children, made)
        if not children.bound[made] < beam.cutoff:
            continue
        child = children.units[made]
        for other in range(len(record)):
            for field in range(STARTS + 1):
                child[other, field] = record[other, field]
        child[unit, NODE], child[unit, STATE], child[unit, STARTS] = head, state, starts
        change = key_of(beam.merging, lattices, unit, head) - key_of(beam.merging, lattices, unit, tail)
        children.key[made], children.parent[made] = parents.key[parent] + change, parents.parent[parent]
        if admit(network, lattices, beam.merging, layer.bucket_bits, children, beam.pools, made):
            _keep_polygons(beam, children.polygons[made])
            made += 1
    return made


@inlined
def _open_totals(guide: Guide, beam: Beam, layer: _Layer, record: Indices) -> tuple[float, float]:
    """Return the totals that the unit may reach, at best, and note what the units before it have decided."""
    network, step, unit = guide.network, layer.step, layer.unit
    least_m3, most_m3 = -np.inf, np.inf
    for place in range(layer.reservoirs):
        reservoir = beam.reservoirs[place]
        sign, decided_m3, low_m3, high_m3 = network.sign[reservoir], 0.0, -TOLERANCE, TOLERANCE
        for flow in range(len(sign)):
            if sign[flow] == 0 or flow == unit:
                continue
            if flow < unit:
                decided_m3 += sign[flow] * guide.lattices.ticks[record[flow, NODE]] * M3_PER_TICK
            else:
                lower_m3, upper_m3 = _reach(guide, step, flow, record)
                low_m3 -= upper_m3 if sign[flow] > 0 else -lower_m3
                high_m3 -= lower_m3 if sign[flow] > 0 else -upper_m3
        beam.decided_m3[place] = decided_m3
        low_m3 += network.low_m3[step, reservoir] - decided_m3
        high_m3 += network.high_m3[step, reservoir] - decided_m3
        if sign[unit] != 0:
            least_m3 = max(least_m3, low_m3 if sign[unit] > 0 else -high_m3)
            most_m3 = min(most_m3, high_m3 if sign[unit] > 0 else -low_m3)
    for place in range(layer.rows):
        used = 0.0
        for other in range(unit):
            used += network.use[beam.rows[place], other, record[other, STATE]]
        beam.decided_use[place] = used
    return least_m3, most_m3


@inlined
def _reach(guide: Guide, step: int, flow: int, record: Indices) -> tuple[float, float]:
    """Return the least and the greatest total that an undecided flow can have after this step."""
    if flow >= len(record):
        return guide.domain.low_m3[step, flow] - TOLERANCE, guide.domain.high_m3[step, flow] + TOLERANCE
    lattices, node, least, most = guide.lattices, record[flow, NODE], np.inf, -np.inf
    for arc in range(lattices.first_arc[node], lattices.first_arc[node + 1]):
        total_m3 = lattices.ticks[lattices.head[arc]] * M3_PER_TICK
        least, most = min(least, total_m3), max(most, total_m3)
    return least, most


@inlined
def _settle_rows(guide: Guide, beam: Beam, layer: _Layer, state: int) -> float:
    """Return what the bound gains from the rows that this decision completes. It is infinite over a cap."""
    network, gain = guide.network, 0.0
    for place in range(layer.rows):
        row = beam.rows[place]
        used = beam.decided_use[place] + network.use[row, layer.unit, state]
        if used > network.cap[layer.step, row] + TOLERANCE:
            return np.inf
        if beam.last_in_row[row] == layer.unit:
            gain -= dual_term(guide.limits, guide.lagrangian, layer.step, offsets(network)[1] + row, used)
    return gain


@inlined
def _settle_reservoirs(
    guide: Guide, beam: Beam, layer: _Layer, total_m3: float, labels: Labels, label: int
) -> None:
    """Update a label's bound and polygons for the reservoirs that this decision completes."""
    network, step = guide.network, layer.step
    for place in range(layer.reservoirs):
        reservoir = beam.reservoirs[place]
        if beam.last_at_reservoir[reservoir] == layer.unit:
            pumped_m3 = beam.decided_m3[place] + network.sign[reservoir, layer.unit] * total_m3
            labels.bound[label] -= dual_term(guide.limits, guide.lagrangian, step, reservoir, pumped_m3)
            for well in range(len(beam.pools)):
                if network.sign[reservoir, len(beam.widths) + well] != 0:
                    low_m3 = network.low_m3[step, reservoir] - pumped_m3
                    high_m3 = network.high_m3[step, reservoir] - pumped_m3
                    _advance_well(guide, beam, step, well, low_m3, high_m3, labels, label)


@inlined
def _advance_well(
    guide: Guide, beam: Beam, step: int, well: int, low_m3: float, high_m3: float, labels: Labels, label: int
) -> None:
    """Write the label's next polygon at the end of the pool, with its total in this range."""
    network, flow, end = guide.network, len(beam.widths) + well, beam.pool_ends[well]
    if end + beam.corners.shape[1] > (step % 2 + 1) * (beam.pools.shape[1] // 2):
        beam.dropped[0] = min(beam.dropped[0], guide.lower_bound)
        labels.bound[label] = np.inf
        return
    old, new = beam.pools[well, labels.polygons[label, well] :], beam.pools[well, end:]
    moved, capped = beam.corners[0], beam.corners[1]
    low_m3h, high_m3h = network.well_low_m3h[step, well], network.well_high_m3h[step, well]
    if network.may_switch[step, flow]:
        polygon.switch(old, network.hours[step], low_m3h, high_m3h, moved)
    else:
        polygon.hold(old, network.hours[step], moved)
    polygon.clip(moved, 1.0, min(high_m3, guide.domain.high_m3[step, flow]) + TOLERANCE, capped)
    polygon.clip(capped, -1.0, max(low_m3, guide.domain.low_m3[step, flow]) - TOLERANCE, new)
    if new[polygon.COUNT] == 0:
        labels.bound[label] = np.inf
        return
    if beam.switch_cost > 0 and high_m3h > low_m3h:
        least_m3h, most_m3h = polygon.extent(new, 0.0, 1.0)
        steady_m3h = min(max(network.well_steady_m3h[well], low_m3h), high_m3h)
        unsteady = max(0.0, least_m3h - steady_m3h, steady_m3h - most_m3h) / (high_m3h - low_m3h)
        tie_break = _UNSTEADY_SWITCHES * beam.switch_cost * unsteady
        labels.cost[label] += tie_break
        labels.bound[label] += tie_break
    if network.may_switch[step + 1, flow]:  # only the total matters from here on
        polygon.switch(new, 0.0, 0.0, 0.0, new)
    terms = guide.lagrangian.well_terms[step + 1, well]
    new[polygon.SHARE] = polygon.extent(new, terms[PER_M3], terms[PER_M3H])[0] + terms[AHEAD]
    licence = dual_term(guide.limits, guide.lagrangian, step, offsets(network)[0] + well, 0.0)
    labels.bound[label] += new[polygon.SHARE] - old[polygon.SHARE] - licence
    labels.polygons[label, well] = end


@inlined
def _keep_polygons(beam: Beam, polygons: Indices) -> None:
    """Move each pool's end past an admitted label's new polygon."""
    for well in range(len(polygons)):
        if polygons[well] == beam.pool_ends[well]:
            beam.pool_ends[well] += polygon.length(beam.pools[well, polygons[well] :])


@inlined
def _cost_to_go(guide: Guide, edge: int, record: Indices, last_node: int) -> float:
    """Look up the joint state of a label whose last unit goes to this node."""
    cell = 0
    for unit in range(len(record)):
        layers = guide.lattices.first_node[unit]
        node = last_node if unit == len(record) - 1 else record[unit, NODE]
        cell = cell * (layers[edge + 1] - layers[edge]) + node - layers[edge]
    return float(guide.to_go.cells[guide.to_go.first_cell[edge] + cell])


@inlined
def _select(beam: Beam, labels: Labels, made: int, unit: int, trail: int) -> int:
    """List the best labels as alive, and enter them in the trail. Return how many they are."""
    width, threshold, ties = beam.widths[unit], np.inf, 0
    if made > width:
        for label in range(made):
            beam.ranks[label] = labels.bound[label]
        threshold = kth_smallest(beam.ranks[:made], width)
        beam.dropped[0] = min(beam.dropped[0], threshold)
    if threshold < np.inf:
        for label in range(width):
            ties += beam.ranks[label] == threshold
    alive = 0
    for label in range(made):
        if labels.bound[label] == threshold and ties > 0:
            ties -= 1
        elif labels.bound[label] >= threshold:
            continue
        beam.trail_parent[trail + alive] = labels.parent[label]
        beam.trail_state[trail + alive] = labels.units[label, unit, STATE]
        labels.parent[label], beam.alive[alive] = trail + alive, label
        alive += 1
    return alive


@inlined
def _trace_back(beam: Beam, labels: Labels, alive: int) -> None:
    """Write the states of the cheapest label that has reached the end."""
    best = beam.alive[0]
    for label in beam.alive[:alive]:
        if labels.cost[label] < labels.cost[best]:
            best = label
    place = labels.parent[best]
    for step in range(len(beam.states) - 1, -1, -1):
        for unit in range(len(beam.widths) - 1, -1, -1):
            beam.states[step, unit], place = beam.trail_state[place], beam.trail_parent[place]
