"""Holds the annealing kernel, which tries small random changes to a schedule on the table."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.plant import Plant
from planner.hydraulics.search.table import Table, advance, impose, mixed
from planner.hydraulics.search.tally import RULES, Limits, copy_row, count_step_end, count_switches, weighed
from planner.solver.dp.compiled import inlined, kernel, subroutine
from planner.solver.dp.network import Flags, Floats, Ints

_FINE_GRAIN = 1 << 29  # the number of values that a random share may take
_SAME_VALUE = 1e-9  # schedules whose values are so close have only swapped twins


class Change(IntEnum):
    """These are the ways in which one link's day is changed. A spell is a stretch in one state."""

    NUDGE = 0  # a spell gains or loses a step
    FLIP = 1  # any step takes another state
    MOVE = 2  # one spell loses a step, and another gains it
    SPLIT = 3  # a spell loses a step, which goes anywhere
    ROTATE = 4  # a stretch of the day comes a step sooner or later
    TRADE = 5  # a spell loses a step, and one of a partner gains one
    SWAP = 6  # the link and a partner swap a stretch of the day
    RELOCATE = 7  # a whole spell goes elsewhere


class Draws(NamedTuple):
    """Draws are rows from which any place is picked, so a value is as likely as it is frequent."""

    links: Ints
    partners: Ints  # [link, place]
    changes: Ints
    further_percent: int  # the chance that a try makes one more change
    counts: Ints  # [link]: its number of states
    counter: Ints  # one cell, whose hashes are the random numbers


class Way(NamedTuple):
    """A way is a schedule as the table runs it. The first row is for what was before the plan."""

    states: Ints  # [edge, link]
    labels: Floats  # [edge, place]
    totals: Floats  # [edge, place]: the tallies so far


class Chain(NamedTuple):
    """A chain is the state of one annealing, from call to call."""

    kept: Way
    tried: Way  # between two tries, it has the states of `kept`
    automatic: Floats  # [step, automatic link]: as `impose` takes them
    true_m3: Floats  # [step, tank]: at each step's end, in the run from which the chain began
    errors_m3: Floats  # what the table lacks of those, which is added to every try. NaN until it is measured
    stays: bool  # it keeps no try, and so searches the neighbours of its first schedule
    hopeless: float  # a try is given up once it is so much further behind than could be accepted
    finds: Ints  # [find, step, link]: the best schedules that were tried
    values: Floats  # [find]; infinite for a free place
    find_weights: Floats  # by which those are valued


@inlined
def _below(draws: Draws, count: int) -> int:
    draws.counter[0] += 1
    return int(mixed(mixed(draws.counter[0], 0), 0) % count)


@inlined
def _any(draws: Draws, values: Ints) -> int:
    return int(values[_below(draws, len(values))])


@subroutine
def _spell_end(draws: Draws, row: Ints, runs: bool) -> int:
    """Draw the first or last step of a spell in which a link runs, or rests. Without one, draw any step."""
    last, ends, drawn = len(row) - 1, 0, _below(draws, len(row))
    for step in range(len(row)):
        is_inside = 0 < step < last and row[step - 1] == row[step] == row[step + 1]
        if (row[step] > 0) == runs and not is_inside:
            ends += 1
            if _below(draws, ends) == 0:
                drawn = step
    return drawn


@inlined
def _flip(draws: Draws, states: Ints, step: int, link: int) -> None:
    count = draws.counts[link]
    states[step, link] = (states[step, link] + 1 + _below(draws, count - 1)) % count


@inlined
def _relocate(row: Ints, first: int, target: int) -> None:
    """Move the spell around one step to the next steps in another state, from a target on."""
    state, last = row[first], first
    while first > 0 and row[first - 1] == state:
        first -= 1
    while last < len(row) - 1 and row[last + 1] == state:
        last += 1
    for _ in range(len(row)):
        if first <= last and row[target] != state:
            row[first], row[target], first = row[target], state, first + 1
        target = (target + 1) % len(row)


@subroutine
def _change(draws: Draws, states: Ints, link: int) -> None:
    """Make one random change to a link's day."""
    change, partner = _any(draws, draws.changes), _any(draws, draws.partners[link])
    row, steps, runs = states[:, link], len(states), _below(draws, 2) == 0
    one, other, end = _below(draws, steps), _below(draws, steps), _spell_end(draws, row, runs)
    if change == Change.NUDGE.value:
        _flip(draws, states, end, link)
    elif change == Change.FLIP.value:
        _flip(draws, states, one, link)
    elif change in (Change.MOVE.value, Change.SPLIT.value):
        other = _spell_end(draws, row, not runs) if change == Change.MOVE.value else other
        row[end], row[other] = row[other], row[end]
    elif change == Change.ROTATE.value:
        way = 1 if one < other else -1
        for step in range(one, other, way):
            row[step], row[step + way] = row[step + way], row[step]
    elif change == Change.TRADE.value:
        _flip(draws, states, end, link)
        _flip(draws, states, _spell_end(draws, states[:, partner], not runs), partner)
    elif change == Change.RELOCATE.value:
        _relocate(row, one, other)
    elif draws.counts[partner] == draws.counts[link]:
        for step in range(one, min(steps, one + other + 1)):
            row[step], states[step, partner] = states[step, partner], row[step]


@inlined
def _vary(draws: Draws, chain: Chain) -> int:
    """Change the tried way, and return the first step that differs, or else the number of steps."""
    states, link = chain.tried.states[1:], _any(draws, draws.links)
    _change(draws, states, link)
    while _below(draws, 100) < draws.further_percent:
        link = _any(draws, draws.partners[link]) if _below(draws, 2) else link
        _change(draws, states, link)
    for step in range(len(states)):
        for link in range(len(draws.counts)):
            if states[step, link] != chain.kept.states[step + 1, link]:
                return step
    return len(states)


@inlined
def _keeps_rules(limits: Limits, chain: Chain, first: int) -> bool:
    """Tell whether a try keeps every forced state, and breaks no more rules than the kept way."""
    states, label, total = chain.tried.states, chain.tried.labels[-1], chain.tried.totals[-1]
    copy_row(chain.kept.labels[first], label)
    copy_row(chain.kept.totals[first], total)
    for step in range(first, len(states) - 1):
        for link in range(states.shape[1]):
            if 0 <= limits.forced[step, link] != states[step + 1, link]:
                return False
        count_switches(limits, step, states[step], states[step + 1], label, total)
    return bool(total[RULES] <= chain.kept.totals[-1, RULES])


@inlined
def _run_on(
    plant: Plant, table: Table, limits: Limits, chain: Chain, first: int, weights: Floats, most_rise: float
) -> bool:
    """Run a try from its first changed step. Tell whether it came to the end, never too far behind."""
    states, labels, totals = chain.tried
    copy_row(chain.kept.labels[first], labels[first])
    copy_row(chain.kept.totals[first], totals[first])
    for step in range(first, len(states) - 1):
        label, total = labels[step + 1], totals[step + 1]
        copy_row(labels[step], label)
        copy_row(totals[step], total)
        count_switches(limits, step, states[step], states[step + 1], label, total)
        impose(chain.automatic[step], label)
        advance(plant, table, limits, step, states[step + 1], label, total)
        for tank in range(len(plant.tanks)):
            if np.isnan(chain.errors_m3[step, tank]):
                chain.errors_m3[step, tank] = chain.true_m3[step, tank] - label[tank]
            label[tank] = min(label[tank] + chain.errors_m3[step, tank], plant.shape_m3[tank, -1])
        count_step_end(limits, step, label, total)
        if weighed(weights, total) - weighed(weights, chain.kept.totals[step + 1]) > most_rise:
            return False
    return True


@inlined
def _note(chain: Chain) -> None:
    """Put a try in the place of the worst find, if it is better and new."""
    value, worst = weighed(chain.find_weights, chain.tried.totals[-1]), 0
    for place in range(len(chain.values)):
        if abs(chain.values[place] - value) <= _SAME_VALUE * abs(value):
            return
        worst = place if chain.values[place] > chain.values[worst] else worst
    if value < chain.values[worst]:
        chain.values[worst] = value
        for step in range(chain.finds.shape[1]):
            copy_row(chain.tried.states[step + 1], chain.finds[worst, step])


@kernel
def anneal(
    plant: Plant,
    table: Table,
    limits: Limits,
    draws: Draws,
    chain: Chain,
    weights: Floats,
    temperature: float,
    tries: int,
    halt: Flags,
) -> None:
    """Make so many tries. A chain begins with 0 of them, which runs its first schedule."""
    kept, tried, steps = chain.kept, chain.tried, len(chain.kept.states) - 1
    for _ in range(max(tries, 1)):
        if halt[0]:
            return
        first, rise, is_whole = 0, np.inf, True
        if tries:
            first = _vary(draws, chain)
            rise = -temperature * np.log((_below(draws, _FINE_GRAIN) + 1) / _FINE_GRAIN)
            is_whole = first < steps and _keeps_rules(limits, chain, first)
        is_whole = is_whole and _run_on(plant, table, limits, chain, first, weights, rise + chain.hopeless)
        if is_whole:
            _note(chain)
        is_kept = is_whole and not (chain.stays and tries > 0)
        is_kept &= weighed(weights, tried.totals[-1]) - weighed(weights, kept.totals[-1]) <= rise
        for edge in range(first + 1, steps + 1):
            if is_kept:
                copy_row(tried.states[edge], kept.states[edge])
                copy_row(tried.labels[edge], kept.labels[edge])
                copy_row(tried.totals[edge], kept.totals[edge])
            else:
                copy_row(kept.states[edge], tried.states[edge])
