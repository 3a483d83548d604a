"""Stands in for EPANET inside the DP, by a table of its solutions that fills itself as it is asked.

An entry is the solution for one demand, one state of every link and one set of full tanks, at the volumes
that were first asked for. It serves nearby volumes too, corrected along its slopes. Those are borrowed, until
a volume lies so far off that the entry's own slope is worth a solve. True runs add entries where it is wrong.
"""

from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.plant import (
    PRESSURE_ROOM,
    UNBALANCED,
    WARNINGS,
    Plant,
    enter,
    fill,
    set_automatic,
    solve,
    switch,
)
from planner.hydraulics.search.tally import Limits, count_interval, count_step_end
from planner.solver.dp.compiled import inlined, subroutine
from planner.solver.dp.network import Flags, Floats, Ints

ENTRIES, SOLVES = range(2)  # the places in `Table.counts`
# The places in `Table.reach`, all in shares of a tank's range: how far an entry serves, how far its borrowed
# slopes do, and by how much in an hour it may be wrong before a true run adds another.
RADIUS, BORROWED, ERROR = range(3)
_MIX = 0x2545F4914F6CDD1D  # any large odd number
_SAME_POINT = 1e-4  # of a tank's range
_LEAST_FLOW_M3H = 1e-3  # less is a closed tank, or pumps at rest
_MOST_EVENTS = 24  # in one period. Tanks that fill by turns could else cut it into seconds


class Triggers(NamedTuple):
    """A trigger gives an automatic link a setting when a tank's volume has passed a threshold."""

    links: Ints  # places among the automatic links
    settings: Floats
    tanks: Ints
    volumes_m3: Floats
    signs: Floats  # 1 for at or above, -1 for at or below


class Table(NamedTuple):
    """A table holds entries in chains, one for each hashed key."""

    regimes: Ints  # [period]: periods with the same demands share their entries
    typical: Floats  # [regime, tank, figure]: the change of a solution for each m3
    triggers: Triggers
    reach: Floats
    counts: Ints
    heads: Ints  # [bucket]: the first entry of a chain, or -1
    keys: Ints  # [entry]
    chain: Ints
    anchors_m3: Floats  # [entry, tank]
    solutions: Floats  # [entry, figure]
    slopes: Floats  # [entry, tank, figure]
    measured: Flags  # [entry, tank]
    point_m3: Floats  # the volumes that were last asked for
    solution: Floats  # and the answer
    probe: Floats  # scratch


@inlined
def mixed(key: int, value: int) -> int:
    """Return a hash that has taken in one more number."""
    key = (key + value + 1) * _MIX
    return key ^ (key >> 29)


@inlined
def _key(plant: Plant, table: Table, limits: Limits, period: int, states: Ints, label: Floats) -> int:
    """Hash what an entry is for, and put the label's volumes into `table.point_m3`."""
    key = int(table.regimes[period])
    for link in range(len(states)):
        key = key * 31 + states[link]
    for place in range(len(label) - len(plant.automatic), len(label)):
        key = mixed(key, int(1000 * label[place]))
    for tank in range(len(plant.tanks)):
        # An empty tank would close, and hide by how much it falls short.
        table.point_m3[tank] = max(label[tank], limits.empty_m3[tank])
        key = key * 3 + (label[tank] >= plant.shape_m3[tank, -1] - _SAME_POINT**2 * limits.range_m3[tank])
    return mixed(key, 0)


@inlined
def _nearest(table: Table, limits: Limits, key: int) -> tuple[int, float]:
    """Return the entry with this key that is nearest to `table.point_m3`, or -1, and how far off it is."""
    nearest, least, entry = -1, np.inf, table.heads[key & (len(table.heads) - 1)]
    while entry >= 0:
        if table.keys[entry] == key:
            distance = 0.0
            for tank in range(len(limits.range_m3)):
                offset_m3 = abs(table.point_m3[tank] - table.anchors_m3[entry, tank])
                distance = max(distance, offset_m3 / limits.range_m3[tank])
            if distance < least:
                nearest, least = entry, distance
        entry = table.chain[entry]
    return nearest, least


@subroutine
def _add(table: Table, period: int, key: int, neighbour: int, solution: Floats) -> int:
    """Make an entry at `table.point_m3`. In a full table it takes the last place, and is not kept."""
    entry = table.counts[ENTRIES]
    if entry < len(table.keys) - 1:
        bucket = key & (len(table.heads) - 1)
        table.keys[entry], table.chain[entry], table.heads[bucket] = key, table.heads[bucket], entry
        table.counts[ENTRIES] += 1
    borrowed = table.slopes[neighbour] if neighbour >= 0 else table.typical[table.regimes[period]]
    for figure in range(len(solution)):
        table.solutions[entry, figure] = solution[figure]
    for tank in range(len(table.point_m3)):
        table.anchors_m3[entry, tank], table.measured[entry, tank] = table.point_m3[tank], False
        for figure in range(len(solution)):
            table.slopes[entry, tank, figure] = borrowed[tank, figure] * (
                abs(solution[figure]) > _LEAST_FLOW_M3H
            )
    return int(entry)


@subroutine
def _probe(plant: Plant, table: Table, period: int, states: Ints, label: Floats, volumes_m3: Floats) -> None:
    """Have EPANET solve for these volumes and the label's automatic links, into `table.probe`."""
    enter(plant, period)
    switch(plant, states)
    set_automatic(plant, label[len(label) - len(plant.automatic) :])
    fill(plant, volumes_m3)
    for _ in range(2):  # the engine goes on from its last solution, which may be of anything
        solve(plant, table.probe)
        table.counts[SOLVES] += 1
        if table.probe[WARNINGS] < UNBALANCED:
            break


@subroutine
def _measure(
    plant: Plant, table: Table, period: int, states: Ints, label: Floats, entry: int, tank: int
) -> None:
    """Measure an entry's slope for one tank, out to that tank's volume in `table.point_m3`."""
    anchor_m3, solution = table.anchors_m3[entry], table.solutions[entry]
    volume_m3, anchor_m3[tank] = anchor_m3[tank], table.point_m3[tank]
    _probe(plant, table, period, states, label, anchor_m3)
    anchor_m3[tank], table.measured[entry, tank] = volume_m3, True
    if max(table.probe[WARNINGS], solution[WARNINGS]) < UNBALANCED:
        for figure in range(len(solution)):
            change = table.probe[figure] - solution[figure]
            table.slopes[entry, tank, figure] = change / (table.point_m3[tank] - volume_m3)


@inlined
def _predict(table: Table, entry: int) -> None:
    """Put into `table.solution` what an entry gives at `table.point_m3`."""
    solution = table.solution
    for figure in range(len(solution)):
        solution[figure] = table.solutions[entry, figure]
    for tank in range(len(table.point_m3)):
        offset_m3 = table.point_m3[tank] - table.anchors_m3[entry, tank]
        for figure in range(len(solution)):
            solution[figure] += offset_m3 * table.slopes[entry, tank, figure]
    solution[WARNINGS] = max(0.0, np.rint(solution[WARNINGS]))


@inlined
def look_up(plant: Plant, table: Table, limits: Limits, period: int, states: Ints, label: Floats) -> None:
    """Put the solution for a label into `table.solution`."""
    key = _key(plant, table, limits, period, states, label)
    entry, distance = _nearest(table, limits, key)
    if distance >= table.reach[RADIUS]:
        _probe(plant, table, period, states, label, table.point_m3)
        entry = _add(table, period, key, entry, table.probe)
    elif distance > table.reach[BORROWED]:
        for tank in range(len(plant.tanks)):
            offset_m3 = abs(table.point_m3[tank] - table.anchors_m3[entry, tank])
            if offset_m3 > table.reach[BORROWED] * limits.range_m3[tank] and not table.measured[entry, tank]:
                _measure(plant, table, period, states, label, entry, tank)
    _predict(table, entry)


@subroutine
def learn(
    plant: Plant, table: Table, limits: Limits, period: int, states: Ints, label: Floats, solution: Floats
) -> None:
    """Take a true solution into the table, unless the table would give it nearly as it is."""
    for tank in range(len(plant.tanks)):
        if label[tank] < limits.empty_m3[tank]:
            return
    key = _key(plant, table, limits, period, states, label)
    entry, distance = _nearest(table, limits, key)
    if entry >= 0:
        _predict(table, entry)
        given = table.solution
        is_wrong = given[WARNINGS] != solution[WARNINGS] or given[PRESSURE_ROOM] * solution[PRESSURE_ROOM] < 0
        for tank in range(len(plant.tanks)):
            is_wrong |= abs(given[tank] - solution[tank]) > table.reach[ERROR] * limits.range_m3[tank]
        if not is_wrong:
            return
    if distance > _SAME_POINT:
        _add(table, period, key, entry, solution)
    else:  # the engine's answer also depends on where it came from, and a run's is the one that counts
        for figure in range(len(solution)):
            table.solutions[entry, figure] = solution[figure]


@inlined
def _seconds_until(missing_m3: float, inflow_m3h: float, seconds: float) -> float:
    """Return after how many whole seconds a tank has gained or lost so much, if that is sooner."""
    if missing_m3 * inflow_m3h > 0 and abs(inflow_m3h) * seconds > abs(missing_m3) * 3600:
        return max(1.0, float(np.rint(missing_m3 * 3600 / inflow_m3h)))
    return seconds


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
                if past_m3 > -_SAME_POINT * limits.range_m3[tank]:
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
            count_interval(limits, step, seconds / 3600, solution, label, tally)
            for tank in range(tanks):
                label[tank] = max(label[tank], plant.shape_m3[tank, 0])
            left, events = left - seconds, events + (seconds < whole_seconds)
    count_step_end(limits, step, label, tally)
