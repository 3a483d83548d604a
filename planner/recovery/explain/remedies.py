"""Tells what would mend a conflict. Each remedy is tried: a plan within all limits exists with it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from planner.model.elements import Pump
from planner.model.limits import LOSS_KINDS, Breach, LimitKind, Side
from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import Replay
from planner.recovery.explain.trials import Move, Release, trials
from planner.recovery.explain.words import beginning, listing, remedy
from planner.recovery.lexicographic import Recovery
from planner.recovery.params import RECOVERY
from planner.recovery.relaxation import admitting, bisection, first_plan, with_limit
from planner.recovery.shortfall import run
from planner.solver import Budget, Outcome

_MOST_REMEDIES = 3
_MOST_CHANGES_NAMED = 8
_ROUNDING = 1e-4  # so much past a whole number is not rounded up to the next
_NO_PROOF = Notice(
    "search_incomplete",
    "The search ended with no plan within all limits, and no proof that there is none; "
    "a longer time limit may find one",
)
_BEGUN = Notice(
    "limits_conflict", "No plan keeps every limit without a change to the step that has already begun"
)
_FOR_TOMORROW = Notice(
    "limits_conflict",
    "No plan both meets the end targets and lets the next day keep its limits, so the end targets give way",
)
FORCES_CONFLICT = Notice(
    "limits_conflict", "No plan keeps every force. To mend it, end or lower one of those that conflict"
)
_NOT_LEAST = Notice(
    "search_incomplete", "The search ended with no proof that the limits cannot be broken by less"
)


def remedies(problem: Problem, recovery: Recovery, budget: Budget, step_fixed: bool) -> tuple[Notice, ...]:
    """Return the warnings that say why a recovery breaks limits of the day, and what would mend that.

    If `step_fixed`, the recovery also had to keep a step that has begun, which `problem` leaves free.
    """
    breaches = recovery.best.replay.breaches_before(problem.planned_steps)
    if not breaches:
        return (FORCES_CONFLICT,) if problem.displaces_a_force else ()
    if recovery.day_was_kept:
        return (_FOR_TOMORROW,)
    if not recovery.impossible:
        return (_NO_PROOF,)
    day, budget = problem.without_lookahead(), budget.with_overtime().share(1.0, RECOVERY.explaining_seconds)
    if step_fixed and _try(day, budget).schedule:
        return (_BEGUN,)
    return (
        _conflict(day, _mending(day, recovery.best.replay, budget)),
        *(() if recovery.least else (_NOT_LEAST,)),
    )


def model_remedies(
    problem: Problem, result: Replay, impossible: bool, budget: Budget, *, step_fixed: bool
) -> tuple[Notice, ...]:
    """Return the same warnings on a site with an EPANET model. A proof is rare there, and not needed."""
    if not result.breaches_before(problem.planned_steps):
        return (FORCES_CONFLICT,) if problem.displaces_a_force else ()
    day, budget = problem.without_lookahead(), budget.share(1.0, RECOVERY.explaining_seconds)
    if impossible and step_fixed:
        if (freed := _try(day, budget)).schedule:
            return (_BEGUN,)
        impossible = freed.infeasible
    found = _mending(day, result, budget)
    if impossible:
        return (_conflict(day, found),)
    return (
        replace(_NO_PROOF, message=f"{_NO_PROOF.message}. There is one if you {'; or '.join(found)}")
        if found
        else _NO_PROOF,
    )


def _conflict(problem: Problem, mending: list[str]) -> Notice:
    """Return the warning that no plan keeps every limit, with the changes that would each mend that."""
    if not mending:
        return Notice(
            "limits_conflict", "No plan keeps every limit, and no single change was found to mend it"
        )
    what = "all but the forces that give way" if problem.displaces_a_force else "it"
    return Notice("limits_conflict", f"No plan keeps every limit. To mend {what}, {'; or '.join(mending)}")


def _mending(day: Problem, result: Replay, budget: Budget) -> list[str]:
    """Word some changes, with each of which a plan keeps every limit of the day that a replay breaks."""
    by_limit = _by_limit(result.breaches_before(day.steps))
    near = {element for element, _ in by_limit}
    if result.hydraulics:
        near |= {link for supply in result.hydraulics.supplies.values() for link in supply.direct}
    working = list(islice(_working_trials(day, set(by_limit), near, budget), _MOST_REMEDIES))
    found = [
        trial.words if isinstance(trial, Release) else _least_move(day, trial, schedule, budget)
        for trial, schedule in working
    ]
    changes = [_change(day, of_one_limit) for of_one_limit in by_limit.values()]
    if len(changes) <= _MOST_CHANGES_NAMED and all(changes) and _names_all_low_pressures(result):
        found.append(listing(list(dict.fromkeys(changes))))
    return list(dict.fromkeys(filter(None, found)))


def _names_all_low_pressures(result: Replay) -> bool:
    """Tell whether the breaches name each junction that is too low, and each of those still gets water."""
    if not result.hydraulics:
        return True
    named = {breach.element for breach in result.breaches if breach.kind is LimitKind.LOW_PRESSURE}
    return all(
        name in named and result.hydraulics.lowest_pressures_m[name] >= 1
        for name in result.hydraulics.low_junctions
    )


def _by_limit(breaches: Sequence[Breach]) -> dict[tuple[str, LimitKind], list[Breach]]:
    """Group the breaches by their element and their kind of limit."""
    groups: dict[tuple[str, LimitKind], list[Breach]] = {}
    for breach in breaches:
        groups.setdefault((breach.element, breach.kind), []).append(breach)
    return groups


def _try(problem: Problem, budget: Budget) -> Outcome:
    return first_plan(problem, "auto", budget.share(1.0, RECOVERY.trial_seconds))


def _working_trials(
    problem: Problem, broken: set[tuple[str, LimitKind]], near: set[str], budget: Budget
) -> Iterator[tuple[Release | Move, Schedule]]:
    """Yield each trial under which a schedule keeps every limit, with that schedule."""
    for trial in trials(problem, near):
        if budget.spent:
            return
        # The plan has already shown how far its only broken limit must move, but for a model's hard rule.
        is_only = isinstance(trial, Move) and broken == {(trial.element.name, trial.kind)}
        if is_only and not (problem.hydraulics and any(kind.priority.is_hard for _, kind in broken)):
            continue
        if schedule := _try(trial.problem, budget).schedule:
            yield trial, schedule


def _least_move(problem: Problem, move: Move, schedule: Schedule, budget: Budget) -> str:
    """Word the smallest move of a limit that was seen to work, given a schedule that works without it."""
    _, element, kind = move
    if not (breaches := _by_limit(run(problem, schedule).breaches).get((element.name, kind))):
        return ""
    limits = getattr(element, kind.field)
    fails = math.ceil(np.max(limits)) if kind.side is Side.LOW else math.floor(np.min(limits))
    works = _whole_limit(breaches)
    if isinstance(element, Pump) and kind is LimitKind.MAX_STARTS:
        works += max(0, element.history.starts_used - fails)  # the cap may be exceeded already

    def search(value: float) -> Outcome:
        moved = with_limit(element, kind, value)
        return _try(problem.with_elements(lambda other: moved if other is element else other), budget)

    values = [works, *(value for value, _ in bisection(fails, works, search, budget))]
    return remedy(problem, kind, element.name, values[-1])


def _whole_limit(breaches: Sequence[Breach]) -> int:
    """Return the whole number to which one limit must move."""
    if breaches[0].kind.side is Side.LOW:
        return math.floor(admitting(breaches) + _ROUNDING)
    return math.ceil(admitting(breaches) - _ROUNDING)


def _change(problem: Problem, breaches: Sequence[Breach]) -> str:
    """Word what would excuse the breaches of one limit. It is empty for a hard rule."""
    name, kind = breaches[0].element, breaches[0].kind
    if kind.priority.is_hard:
        return ""
    if kind in LOSS_KINDS:
        return remedy(problem, kind, name, math.ceil(sum(breach.amount for breach in breaches) - _ROUNDING))
    if kind.side is Side.EITHER:
        return kind.remedy.format(name=name, value=listing([beginning(problem, b.step) for b in breaches]))
    return remedy(problem, kind, name, _whole_limit(breaches))
