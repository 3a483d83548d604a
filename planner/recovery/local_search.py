"""Mends a large schedule by small changes to one or two stations at a time. Seeded, and quick to stop."""

import math
from dataclasses import replace

import numpy as np

from planner.model.elements import Pump
from planner.model.problem import Problem, Schedule
from planner.recovery.scores import COST, END_TARGETS, MARGINS, SPREAD, Scores, States
from planner.solver import Budget

_VARIANTS = 256
_IDLE_ROUNDS = 12  # for each station, without a gain, before the search ends


def mended(
    problem: Problem, schedule: Schedule, budget: Budget, *, cheapen: bool = False, end_hours: float = 0.0
) -> Schedule:
    """Lower costs are taken where they come, but keep the search going only with `cheapen`.

    With `end_hours`, a missed end target counts only as a margin that is lacking for so long.
    """
    scores, rng = Scores(problem, schedule), np.random.default_rng(0)
    partners = _partners(problem)
    order = [column for column in range(COST, -1, -1) if not (cheapen and column == SPREAD)]
    counted = order if cheapen else order[1:]
    idle = 0
    while idle < _IDLE_ROUNDS * len(partners) and not budget.spent:
        group = [int(rng.integers(len(partners)))]
        while partners[group[-1]] and len(group) < 3 and rng.random() < 0.5:
            group.append(int(rng.choice(partners[group[-1]])))
        variants = _variants(problem, scores.states, list(dict.fromkeys(group)), rng)
        table = scores.of(variants)
        if end_hours:
            table[:, MARGINS] = (table[:, MARGINS] + end_hours * table[:, END_TARGETS]).round(3)
            table[:, [END_TARGETS, SPREAD]] = 0.0
        # Of equals the last wins, not the unchanged first: a step aside may open a way down.
        best = _VARIANTS - 1 - int(np.lexsort(table[::-1, order].T)[0])
        idle = 0 if (table[best, counted] != table[0, counted]).any() else idle + 1
        for index, rows in variants.items():
            scores.move(index, rows[best])
    return replace(schedule, pump_states=tuple(map(tuple, scores.states.tolist())))


def _partners(problem: Problem) -> list[list[int]]:
    """Only stations that share a reservoir, a supply or an exclusion can help each other."""
    touched = [
        {pump.source, pump.target, pump.power_station, *(g for g in problem.not_together if pump.name in g)}
        - {None}
        for pump in problem.pumps
    ]
    return [[j for j, other in enumerate(touched) if j != i and own & other] for i, own in enumerate(touched)]


def _variants(
    problem: Problem, states: States, group: list[int], rng: np.random.Generator
) -> dict[int, States]:
    """Each sets a stretch to one state, and may give the old state to another. Row 0 is unchanged."""
    steps, count = np.arange(problem.steps), (_VARIANTS, 1)
    first, second = rng.integers(problem.steps, size=(2, *count))
    longest = max(_longest_stretch(problem, problem.pumps[index]) for index in group)
    length = np.where(rng.random(count) < 0.5, 1, rng.integers(1, longest + 1, count))
    here = (steps >= first) & (steps < first + length)
    there = (steps >= second) & (steps < second + length) & (rng.random(count) < 0.6)
    variants = {}
    for index in group:
        pump, row = problem.pumps[index], states[index]
        new = np.where(rng.random(count) < 0.5, row[second], rng.integers(len(pump.states), size=count))
        rows = np.where(here, new, np.where(there, row[first], row))
        rows[0] = row
        for step, forced in enumerate(pump.forced):
            if forced is not None:
                rows[:, step] = row[step]
        variants[index] = rows
    return variants


def _longest_stretch(problem: Problem, pump: Pump) -> int:
    minutes = max(pump.min_run_minutes, pump.min_rest_minutes, 180)
    return math.ceil(minutes / (60 * max(problem.step_hours))) + 1
