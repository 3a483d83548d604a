"""Tells what would mend a conflict. Each remedy is tried: a plan within all limits exists with it."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from planner.model.elements import Pump
from planner.model.limits import LOSS_KINDS, Breach, LimitKind, Side
from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import replay
from planner.recovery.explain.trials import Move, Release, trials
from planner.recovery.explain.words import beginning, listing, remedy
from planner.recovery.lexicographic import Recovery
from planner.recovery.params import RECOVERY
from planner.recovery.relaxation import admitting, bisection, first_plan, with_limit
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
    breaches = [breach for breach in recovery.best.replay.breaches if breach.step < problem.planned_steps]
    if not breaches:
        return (FORCES_CONFLICT,) if problem.displaces_a_force else ()
    if recovery.day_was_kept:
        return (_FOR_TOMORROW,)
    if not recovery.impossible:
        return (_NO_PROOF,)
    day, budget = problem.without_lookahead(), budget.with_overtime().share(1.0, RECOVERY.explaining_seconds)
    if step_fixed and _try(day, budget).schedule:
        return (_BEGUN,)
    by_limit = _by_limit(breaches)
    working = list(islice(_working_trials(day, set(by_limit), budget), _MOST_REMEDIES))
    found = [
        trial.words if isinstance(trial, Release) else _least_move(day, trial, schedule, budget)
        for trial, schedule in working
    ]
    changes = [_change(day, of_one_limit) for of_one_limit in by_limit.values()]
    if len(changes) <= _MOST_CHANGES_NAMED and all(changes):
        found.append(listing(changes))
    if found := list(dict.fromkeys(filter(None, found))):
        what = "all but the forces that give way" if problem.displaces_a_force else "it"
        message = f"No plan keeps every limit. To mend {what}, {'; or '.join(found)}"
    else:
        message = "No plan keeps every limit, and no single change was found to mend it"
    return (Notice("limits_conflict", message), *(() if recovery.least else (_NOT_LEAST,)))


def _by_limit(breaches: Sequence[Breach]) -> dict[tuple[str, LimitKind], list[Breach]]:
    """Group the breaches by their element and their kind of limit."""
    groups: dict[tuple[str, LimitKind], list[Breach]] = {}
    for breach in breaches:
        groups.setdefault((breach.element, breach.kind), []).append(breach)
    return groups


def _try(problem: Problem, budget: Budget) -> Outcome:
    return first_plan(problem, "auto", budget.share(1.0, RECOVERY.trial_seconds))


def _working_trials(
    problem: Problem, broken: set[tuple[str, LimitKind]], budget: Budget
) -> Iterator[tuple[Release | Move, Schedule]]:
    """Yield each trial under which a schedule keeps every limit, with that schedule."""
    for trial in trials(problem, {element for element, _ in broken}):
        if budget.spent:
            return
        if isinstance(trial, Move) and broken == {(trial.element.name, trial.kind)}:
            continue  # the plan has already shown how far its only broken limit must move
        if schedule := _try(trial.problem, budget).schedule:
            yield trial, schedule


def _least_move(problem: Problem, move: Move, schedule: Schedule, budget: Budget) -> str:
    """Word the smallest move of a limit that was seen to work, given a schedule that works without it."""
    _, element, kind = move
    if not (breaches := _by_limit(replay(problem, schedule).breaches).get((element.name, kind))):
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
