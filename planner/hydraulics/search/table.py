"""Stands in for EPANET inside the DP, by a table of its solutions that fills itself as it is asked.

An entry is the solution for one demand, one state of every link and one set of full tanks, at the volumes
that were first asked for. It serves nearby volumes too, corrected along its slopes. Those are borrowed, until
a volume lies so far off that the entry's own slope is worth a solve. True runs add entries where it is wrong.

A large network has too many such combinations. There an entry is for the links and tanks of one zone, with
all other zones as in a fixed setting, the backdrop. A solution is then the sum of an entry for each zone, and
of an offset that makes it right for the present schedule.
"""

from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.plant import (
    FATE,
    SOLVED,
    Plant,
    enter,
    fill,
    forget_flows,
    rooms_at,
    set_automatic,
    solve,
    switch,
    warnings_at,
)
from planner.hydraulics.search.tally import Limits, count_interval
from planner.solver.dp.compiled import inlined, subroutine
from planner.solver.dp.network import Flags, Floats, Ints

ENTRIES, SOLVES = range(2)  # the places in `Table.counts`
# The places in `Table.reach`, all in shares of a tank's range: how far an entry serves, how far its borrowed
# slopes do, and by how much in an hour it may be wrong before a true run adds another.
RADIUS, BORROWED, ERROR = range(3)
_MIX = 0x2545F4914F6CDD1D  # any large odd number
_ATTEMPTS = 3
_COLLAPSE_M = 9.0  # a zone that lacks more pressure may be cut off
_ROUNDING = 1e-10
_AT_TRIGGER = 1e-4  # of a tank's range
_LEAST_FLOW_M3H = 1e-3  # less is a closed tank, or pumps at rest
_MOST_EVENTS = 24  # in one period. Tanks that fill by turns could else cut it into seconds


class Triggers(NamedTuple):
    """A trigger gives an automatic link a setting when a tank's volume has passed a threshold."""

    links: Ints  # places among the automatic links
    settings: Floats
    tanks: Ints
    volumes_m3: Floats
    signs: Floats  # 1 for at or above, -1 for at or below


class Layout(NamedTuple):
    """A layout tells which zone each thing belongs to."""

    links: Ints
    automatic: Ints
    figures: Ints  # of a solution, whose first are those of the tanks
    tanks: Ints  # [zone, slot]: each zone's tanks
    slots: Ints  # [zone]: how many it has


class Table(NamedTuple):
    """A table holds entries in chains, one for each hashed key."""

    regimes: Ints  # [period]: periods with the same demands share their entries
    typical: Floats  # [regime, tank, figure]: the change of a solution for each m3
    backdrop_states: Ints  # [regime, link]
    backdrop_labels: Floats  # [regime, place]
    offsets: Floats  # [period, figure]
    layout: Layout
    triggers: Triggers
    reach: Floats
    counts: Ints
    heads: Ints  # [bucket]: the first entry of a chain, or -1
    keys: Ints  # [entry]
    chain: Ints
    anchors_m3: Floats  # [entry, slot]
    solutions: Floats  # [entry, figure]
    slopes: Floats  # [entry, slot, figure]
    measured: Flags  # [entry, slot]
    # These four tell of the last look-up.
    point_m3: Floats  # [tank]
    zone_keys: Ints  # [zone]
    zone_entries: Ints
    solution: Floats
    # And these of the last solve in EPANET.
    probe_states: Ints
    probe_label: Floats
    probe: Floats


@inlined
def mixed(key: int, value: int) -> int:
    """Return a hash that has taken in one more number."""
    key = (key + value + 1) * _MIX
    return key ^ (key >> 29)


@inlined
def _ask(plant: Plant, table: Table, limits: Limits, period: int, states: Ints, label: Floats) -> None:
    """Begin a look-up: work out its volumes, and hash what each zone's entry is for."""
    keys, layout, first = table.zone_keys, table.layout, len(label) - len(plant.automatic)
    for zone in range(len(keys)):
        keys[zone] = mixed(mixed(0, zone), table.regimes[period])
    for link in range(len(states)):
        keys[layout.links[link]] = keys[layout.links[link]] * 31 + states[link]
    for link in range(len(plant.automatic)):
        keys[layout.automatic[link]] = mixed(keys[layout.automatic[link]], int(1000 * label[first + link]))
    for tank in range(len(plant.tanks)):
        # An empty tank would close, and hide by how much it falls short.
        table.point_m3[tank] = max(label[tank], limits.empty_m3[tank])
        keys[layout.figures[tank]] = keys[layout.figures[tank]] * 3 + _is_full(plant, label, tank)
    for zone in range(len(keys)):
        keys[zone] = mixed(keys[zone], 0)
    for figure in range(len(table.solution)):
        table.solution[figure] = table.offsets[period, figure]


@inlined
def _is_full(plant: Plant, label: Floats, tank: int) -> bool:
    return bool(label[tank] >= plant.shape_m3[tank, -1] * (1 - _ROUNDING))


@inlined
def _offset(table: Table, limits: Limits, entry: int, zone: int, slot: int) -> float:
    """Return how far one of a zone's tanks is from an entry's anchor, in shares of its range."""
    tank = table.layout.tanks[zone, slot]
    return float(abs(table.point_m3[tank] - table.anchors_m3[entry, slot]) / limits.range_m3[tank])


@inlined
def _nearest(table: Table, limits: Limits, zone: int) -> tuple[int, float]:
    """Return a zone's nearest entry for the look-up, or -1, and how far off it is."""
    key = table.zone_keys[zone]
    nearest, least, entry = -1, np.inf, table.heads[key & (len(table.heads) - 1)]
    while entry >= 0:
        if table.keys[entry] == key:
            distance = 0.0
            for slot in range(table.layout.slots[zone]):
                distance = max(distance, _offset(table, limits, entry, zone, slot))
            if distance < least:
                nearest, least = entry, distance
        entry = table.chain[entry]
    return nearest, least


@subroutine
def _add(table: Table, period: int, zone: int, neighbour: int) -> int:
    """Make a zone's entry from `table.probe`. In a full table it takes the last place, and is not kept."""
    entry, key, solution = table.counts[ENTRIES], table.zone_keys[zone], table.probe
    if entry < len(table.keys) - 1:
        bucket = key & (len(table.heads) - 1)
        table.keys[entry], table.chain[entry], table.heads[bucket] = key, table.heads[bucket], entry
        table.counts[ENTRIES] += 1
    for figure in range(len(solution)):
        is_foreign_warning = warnings_at(solution, len(table.zone_keys)) <= figure < len(solution) - 1
        is_foreign_warning &= table.layout.figures[figure] != zone
        table.solutions[entry, figure] = 0.0 if is_foreign_warning else solution[figure]
    for slot in range(table.layout.slots[zone]):
        tank = table.layout.tanks[zone, slot]
        table.anchors_m3[entry, slot], table.measured[entry, slot] = table.point_m3[tank], False
        borrowed = (
            table.slopes[neighbour, slot] if neighbour >= 0 else table.typical[table.regimes[period], tank]
        )
        is_open = abs(solution[tank]) > _LEAST_FLOW_M3H
        for figure in range(len(solution)):
            table.slopes[entry, slot, figure] = (
                borrowed[figure] * is_open * (abs(solution[figure]) > _LEAST_FLOW_M3H)
            )
    return int(entry)


@subroutine
def _pose(table: Table, period: int, zone: int, states: Ints, label: Floats) -> None:
    """Set up a solve with one zone, or with -1 all, as in the look-up, and the others as in the backdrop."""
    regime, layout, first = table.regimes[period], table.layout, len(label) - len(table.layout.automatic)
    for link in range(len(states)):
        is_ours = zone in (-1, layout.links[link])
        table.probe_states[link] = states[link] if is_ours else table.backdrop_states[regime, link]
    for place in range(len(label)):
        table.probe_label[place] = table.backdrop_labels[regime, place]
        if place < len(table.point_m3) and zone in (-1, layout.figures[place]):
            table.probe_label[place] = table.point_m3[place]
        elif place >= first and zone in (-1, layout.automatic[place - first]):
            table.probe_label[place] = label[place]


@subroutine
def _probe(plant: Plant, table: Table, period: int) -> None:
    """Have EPANET solve what is set up, into `table.probe`."""
    for attempt in range(_ATTEMPTS):
        if attempt == 1:  # the trouble may come from the last solution, from which the engine went on
            forget_flows(plant)
        if attempt <= 1:
            enter(plant, period)
            switch(plant, table.probe_states)
            set_automatic(plant, table.probe_label[len(table.probe_label) - len(plant.automatic) :])
            fill(plant, table.probe_label)
        solve(plant, table.probe)
        table.counts[SOLVES] += 1
        rooms, warnings = rooms_at(table.probe, plant.zones), warnings_at(table.probe, plant.zones)
        is_troubled = False
        for zone in range(plant.zones):
            is_troubled |= table.probe[rooms + zone] < -_COLLAPSE_M or table.probe[warnings + zone] > 0
        if table.probe[FATE] == SOLVED and (attempt > 0 or not is_troubled):
            break


@subroutine
def _measure(plant: Plant, table: Table, period: int, zone: int, entry: int, slot: int) -> None:
    """Measure an entry's slope for one tank, out to its volume in the look-up. The solve must be set up."""
    tank, solution = table.layout.tanks[zone, slot], table.solutions[entry]
    for other in range(table.layout.slots[zone]):
        table.probe_label[table.layout.tanks[zone, other]] = table.anchors_m3[entry, other]
    table.probe_label[tank], table.measured[entry, slot] = table.point_m3[tank], True
    _probe(plant, table, period)
    if table.probe[FATE] == solution[FATE] == SOLVED:
        for figure in range(len(solution) - 1):
            if figure >= warnings_at(solution, plant.zones) and table.layout.figures[figure] != zone:
                continue  # only a zone's own warnings are its entry's
            offset_m3 = table.point_m3[tank] - table.anchors_m3[entry, slot]
            table.slopes[entry, slot, figure] = (table.probe[figure] - solution[figure]) / offset_m3


@inlined
def _take(table: Table, zone: int, entry: int, solution: Floats) -> None:
    """Add to a solution what a zone's entry gives at the look-up's volumes."""
    table.zone_entries[zone] = entry
    for figure in range(len(solution)):
        solution[figure] += table.solutions[entry, figure]
    for slot in range(table.layout.slots[zone]):
        offset_m3 = table.point_m3[table.layout.tanks[zone, slot]] - table.anchors_m3[entry, slot]
        for figure in range(len(solution)):
            solution[figure] += offset_m3 * table.slopes[entry, slot, figure]


@inlined
def _finish(plant: Plant, table: Table, label: Floats) -> None:
    """End a look-up: the counts are whole, and a tank that its zone's entry has closed stays so."""
    solution = table.solution
    for figure in range(warnings_at(solution, plant.zones), len(solution)):
        solution[figure] = max(0.0, np.rint(solution[figure]))
    for tank in range(len(plant.tanks)):
        entry = table.zone_entries[table.layout.figures[tank]]
        if _is_full(plant, label, tank) and abs(table.solutions[entry, tank]) < _LEAST_FLOW_M3H:
            solution[tank] = 0.0


@inlined
def look_up(plant: Plant, table: Table, limits: Limits, period: int, states: Ints, label: Floats) -> None:
    """Put the solution for a label into `table.solution`."""
    _ask(plant, table, limits, period, states, label)
    for zone in range(plant.zones):
        entry, distance = _nearest(table, limits, zone)
        if distance >= table.reach[RADIUS]:
            _pose(table, period, zone, states, label)
            _probe(plant, table, period)
            entry = _add(table, period, zone, entry)
        elif distance > table.reach[BORROWED]:
            for slot in range(table.layout.slots[zone]):
                if (
                    _offset(table, limits, entry, zone, slot) > table.reach[BORROWED]
                    and not table.measured[entry, slot]
                ):
                    _pose(table, period, zone, states, label)
                    _measure(plant, table, period, zone, entry, slot)
        _take(table, zone, entry, table.solution)
    _finish(plant, table, label)


@subroutine
def solve_exactly(
    plant: Plant, table: Table, limits: Limits, period: int, states: Ints, label: Floats
) -> None:
    """Put EPANET's own solution for a label into `table.probe`."""
    _ask(plant, table, limits, period, states, label)
    _pose(table, period, -1, states, label)
    _probe(plant, table, period)


@subroutine
def learn(
    plant: Plant, table: Table, limits: Limits, period: int, states: Ints, label: Floats, truth: Floats
) -> None:
    """Take a true run's solution into the table, for each zone where that is wrong. It solves nothing."""
    _ask(plant, table, limits, period, states, label)
    given = table.solution
    for zone in range(plant.zones):
        entry = _nearest(table, limits, zone)[0]
        if entry < 0:
            return
        _take(table, zone, entry, given)
    _finish(plant, table, label)
    if plant.zones > 1 and max(given[FATE], truth[FATE]) > SOLVED:  # such figures mean nothing
        for entry in table.zone_entries:
            if table.solutions[entry, FATE] != SOLVED:
                table.keys[entry] = 0  # it is lost, and will be made anew
        return
    for zone in range(plant.zones):
        room, warnings = rooms_at(truth, plant.zones) + zone, warnings_at(truth, plant.zones) + zone
        is_wrong = given[room] * truth[room] < 0 or given[warnings] != truth[warnings]
        is_wrong |= given[FATE] != truth[FATE]
        for tank in table.layout.tanks[zone, : table.layout.slots[zone]]:
            if label[tank] < limits.empty_m3[tank]:
                return
            is_wrong |= abs(given[tank] - truth[tank]) > table.reach[ERROR] * limits.range_m3[tank]
        if is_wrong:
            entry = table.zone_entries[zone]
            table.probe[:] = 0.0
            _take(table, zone, entry, table.probe)
            for figure in range(len(truth)):
                if table.layout.figures[figure] == zone:
                    table.probe[figure] += truth[figure] - given[figure]
            # It comes first in its chain, and so hides one at the same point.
            _add(table, period, zone, entry)


@inlined
def _seconds_until(missing_m3: float, inflow_m3h: float, seconds: float) -> float:
    """Return after how many whole seconds a tank has gained or lost so much, if that is sooner."""
    if missing_m3 * inflow_m3h > 0 and abs(inflow_m3h) * seconds > abs(missing_m3) * 3600:
        return max(1.0, float(np.rint(missing_m3 * 3600 / inflow_m3h)))
    return seconds


@inlined
def impose(settings: Floats, label: Floats) -> None:
    """Give a label's automatic links these settings. A NaN leaves a link to its triggers."""
    for link in range(len(settings)):
        if not np.isnan(settings[link]):
            label[len(label) - len(settings) + link] = settings[link]


@inlined
def advance(
    plant: Plant, table: Table, limits: Limits, step: int, states: Ints, label: Floats, tally: Floats
) -> None:
    """Move a label through a step as EPANET would: at steady flows, until a tank fills or a control acts."""
    tanks, solution, triggers = len(plant.tanks), table.solution, table.triggers
    automatic = label[len(label) - len(plant.automatic) :]
    for period in range(plant.first_period[step], plant.first_period[step + 1]):
        left, events = float(plant.seconds[period]), 0
        while left > 0:
            for trigger in range(len(triggers.links)):
                tank = triggers.tanks[trigger]
                past_m3 = triggers.signs[trigger] * (label[tank] - triggers.volumes_m3[trigger])
                if past_m3 > -_AT_TRIGGER * limits.range_m3[tank]:
                    automatic[triggers.links[trigger]] = triggers.settings[trigger]
            look_up(plant, table, limits, period, states, label)
            seconds = whole_seconds = min(left, plant.step_seconds)
            if events < _MOST_EVENTS:
                for tank in range(tanks):
                    seconds = _seconds_until(plant.shape_m3[tank, -1] - label[tank], solution[tank], seconds)
                for trigger in range(len(triggers.links)):
                    if automatic[triggers.links[trigger]] != triggers.settings[trigger]:
                        tank = triggers.tanks[trigger]
                        seconds = _seconds_until(
                            triggers.volumes_m3[trigger] - label[tank], solution[tank], seconds
                        )
            for tank in range(tanks):
                label[tank] += solution[tank] * seconds / 3600
                if label[tank] + max(solution[tank], 0.0) / 3600 >= plant.shape_m3[tank, -1]:
                    label[tank] = plant.shape_m3[tank, -1]
            count_interval(limits, step, states, seconds / 3600, solution, label, tally)
            for tank in range(tanks):
                label[tank] = max(label[tank], plant.shape_m3[tank, 0])
            left, events = left - seconds, events + (seconds < whole_seconds)
