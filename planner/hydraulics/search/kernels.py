"""Holds the kernels that Python calls: a step of the DP, look-ups for its LP, and a true run in EPANET."""

from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.plant import (
    FAILED,
    FATE,
    Plant,
    enter,
    read_automatic,
    rooms_at,
    solve,
    step_on,
    switch,
    warnings_at,
)
from planner.hydraulics.search.table import Table, advance, impose, learn, look_up, mixed, solve_exactly
from planner.hydraulics.search.tally import (
    LOOKAHEAD,
    RULES,
    SUPPLY,
    TALLY_SIZE,
    Limits,
    copy_row,
    count_interval,
    count_step_end,
    count_switches,
    starts_at,
    unturned_m3,
    weighed,
)
from planner.solver.dp.compiled import inlined, kernel
from planner.solver.dp.network import Flags, Floats, Ints

_PEAK_CELLS = 16  # labels whose peaks differ by more than a sixteenth stay apart
_UNSERVED_STEP = 20.0  # the breach of each step after the engine has failed


class Beam(NamedTuple):
    """A beam holds the labels at the end of one step."""

    labels: Floats  # [label, place]
    values: Floats  # the cost so far, with the weighted breaches
    ranks: Floats  # and with an estimate of what is to come
    choices: Ints  # which of the step's choices led here
    parents: Ints


class Stage(NamedTuple):
    """A stage is one step of the DP: its choices, and how its labels are ranked and merged."""

    step: int
    before: Ints  # [choice, link]: the states of the step before
    choices: Ints  # [choice, link]; the first is the present schedule's
    surcharges: Floats  # [choice]
    weights: Floats  # of a tally's places
    duals: Floats  # [tank]: what a m3 is worth at the step's end
    centre_m3: Floats
    pull: Floats  # [tank]: the rank rises by this, times the squared distance from the centre
    cell_m3: Floats  # [tank]: labels merge if they share a cell; none do if it is 0
    free: Ints  # the links whose states vary
    kinds: Ints  # [link]: links of one kind can swap their parts; 0 for one whose past does not matter
    counts_starts: bool  # labels that have used other numbers of starts stay apart
    start_price: float  # for a start of which few are left
    starts_needed: Floats  # [link, whether it runs]: the fewest with which the later choices can be met
    turnover_price: float  # for each m3 of turnover that is still lacking
    automatic: Floats  # [automatic link]: its setting in this step, or NaN if a level decides that


@inlined
def _key(limits: Limits, stage: Stage, states: Ints, label: Floats) -> int:
    """Hash a label's cell, and all else that bears on its future."""
    starts, links, tanks, key = starts_at(limits), len(states), len(stage.cell_m3), 0
    for link in stage.free:
        if stage.kinds[link]:
            used = (
                int(label[starts + link]) if stage.counts_starts and limits.max_starts[link] < np.inf else 0
            )
            locked_seconds = int(max(0.0, label[starts + links + link] - limits.edge_seconds[stage.step + 1]))
            # A sum is the same in any order, so twins that have swapped their parts merge.
            key += mixed(mixed(mixed(0, stage.kinds[link]), locked_seconds), 2 * used + (states[link] > 0))
    for tank in range(tanks):
        key = mixed(key, int(np.rint((label[tank] - stage.centre_m3[tank]) / stage.cell_m3[tank])))
    for charge in range(len(limits.charge_per_kw)):
        if limits.charge_per_kw[charge]:
            key = mixed(key, int(_PEAK_CELLS * np.log1p(label[tanks + charge])))
    for turning in range(len(limits.turning)):
        cells = unturned_m3(limits, turning, label) / stage.cell_m3[limits.turning[turning]]
        key = mixed(key, int(np.ceil(cells)))
    for place in range(starts + 2 * links, len(label)):
        key = mixed(key, int(label[place]))
    return key


@inlined
def _outlook(limits: Limits, stage: Stage, states: Ints, label: Floats) -> float:
    """Estimate what the rest of the horizon costs from a label, but for what all labels share."""
    outlook, starts = 0.0, starts_at(limits)
    for tank in range(len(stage.duals)):
        offset_m3 = label[tank] - stage.centre_m3[tank]
        outlook += offset_m3 * (stage.pull[tank] * offset_m3 - stage.duals[tank])
    for turning in range(len(limits.turning)):
        outlook += stage.turnover_price * unturned_m3(limits, turning, label)
    for link in stage.free:
        if limits.max_starts[link] < np.inf:
            runs = int(states[link] > 0)
            spare = limits.max_starts[link] - label[starts + link] - stage.starts_needed[link, runs]
            outlook += stage.start_price / (1.0 + max(spare, 0.0) + 0.5 * runs)
            outlook += stage.weights[RULES] * min(max(-spare, 0.0), stage.starts_needed[link, runs])
    return outlook


@kernel
def expand(
    plant: Plant,
    table: Table,
    limits: Limits,
    stage: Stage,
    old: Beam,
    tries: Flags,
    new: Beam,
    slots: Ints,
    tally: Floats,
    halt: Flags,
) -> int:
    """Try choices on each old label, keep the best new one of each cell, and return their number.

    Each label tries the first choice, and those that its row of `tries` names.
    `slots` is an empty hash table of [key, label] rows, filled with -1. `new` has one row to spare.
    """
    count, excused = 0, 0.0
    for parent in range(len(old.values)):
        if halt[0]:
            return 0
        for choice in range(len(stage.choices)):
            label, states = new.labels[count], stage.choices[choice]
            if choice and not tries[parent, choice]:
                continue
            copy_row(old.labels[parent], label)
            tally[:] = 0.0
            count_switches(limits, stage.step, stage.before[old.choices[parent]], states, label, tally)
            if choice == 0:  # it may break a rule, so that some label always lasts
                excused = tally[RULES]
            elif tally[RULES] > excused:
                continue
            impose(stage.automatic, label)
            advance(plant, table, limits, stage.step, states, label, tally)
            count_step_end(limits, stage.step, label, tally)
            value = old.values[parent] + stage.surcharges[choice] + weighed(stage.weights, tally)
            rank = value + _outlook(limits, stage, states, label)
            key = _key(limits, stage, states, label) if stage.cell_m3[0] else count
            slot = key & (len(slots) - 1)
            while slots[slot, 1] >= 0 and slots[slot, 0] != key:
                slot = (slot + 1) & (len(slots) - 1)
            kept = slots[slot, 1]
            if kept < 0:
                kept, slots[slot, 0], slots[slot, 1], count = count, key, count, count + 1
            elif rank < new.ranks[kept]:
                copy_row(label, new.labels[kept])
            else:
                continue
            new.values[kept], new.ranks[kept] = value, rank
            new.choices[kept], new.parents[kept] = choice, parent
    return count


@kernel
def solve_all(
    plant: Plant,
    table: Table,
    limits: Limits,
    periods: Ints,
    states: Ints,
    labels: Floats,
    exactly: bool,
    into: Floats,
    halt: Flags,
) -> None:
    """Give the table's solution, or else EPANET's own, for each row of periods, states and labels."""
    for row in range(len(periods)):
        if halt[0]:
            break
        if exactly:
            solve_exactly(plant, table, limits, periods[row], states[row], labels[row])
        else:
            look_up(plant, table, limits, periods[row], states[row], labels[row])
        copy_row(table.probe if exactly else table.solution, into[row])


@kernel
def run_schedule(
    plant: Plant,
    table: Table,
    limits: Limits,
    states: Ints,
    labels: Floats,
    tallies: Floats,
    troubles: Floats,
    warned: Flags,
    solution: Floats,
    weights: Floats,
    most: float,
    most_solves: int,
    halt: Flags,
) -> tuple[int, int]:
    """Make one unbroken run, with a label and a tally for each step. Return the steps and solves made.

    The engine must have been reset. `states` and `labels` have a first row for what was before the plan.
    The run is given up past `most` weighted breaches or `most_solves`. The table learns from it.
    """
    breaches, solves, has_failed = 0.0, 0, False
    for step in range(len(tallies)):
        label, tally = labels[step + 1], tallies[step]
        copy_row(labels[step], label)
        count_switches(limits, step, states[step], states[step + 1], label, tally)
        switch(plant, states[step + 1])
        for period in range(plant.first_period[step], plant.first_period[step + 1]):
            enter(plant, period)
            left = plant.seconds[period]
            while left > 0 and not has_failed:
                if halt[0] or solves >= most_solves:
                    return step, solves
                solves += 1
                solve(plant, solution)
                read_automatic(plant, label[len(label) - len(plant.automatic) :])
                learn(plant, table, limits, period, states[step + 1], label, solution)
                seconds = 0 if solution[FATE] == FAILED else step_on(plant, left, label)
                for pump in range(len(plant.pumps)):
                    warned[step, pump] |= plant.warned[pump]
                for zone in range(plant.zones):
                    troubles[step, zone] += solution[rooms_at(solution, plant.zones) + zone] < 0
                    troubles[step, zone] += solution[warnings_at(solution, plant.zones) + zone]
                count_interval(limits, step, states[step + 1], seconds / 3600, solution, label, tally)
                left, has_failed = left - seconds, seconds == 0
        tally[SUPPLY if step < limits.planned_steps else LOOKAHEAD] += _UNSERVED_STEP * has_failed
        count_step_end(limits, step, label, tally)
        for tier in range(1, TALLY_SIZE):
            breaches += weights[tier] * tally[tier]
        if breaches > most and step < len(tallies) - 1:
            return step + 1, solves
    return len(tallies), solves
