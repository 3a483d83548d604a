"""What would mend a conflict. Each remedy is tried: a plan within all limits exists with it."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

from planner.model.limits import Breach
from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import replay
from planner.recovery.answer import EXPLAINING_SECONDS, Answer
from planner.recovery.explain.trials import LIMIT_CHANGES, Dial, Release, trials
from planner.recovery.explain.words import beginning, listing
from planner.solver import Budget, find_schedule

_MOST_REMEDIES = 3
_MOST_CHANGES_NAMED = 8
_SECONDS_A_TRIAL = 0.5
_LOSS_CHANGES = {"spill": "drain {} m3 from {}", "unserved": "bring {} m3 to {} from elsewhere"}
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
_NOT_LEAST = Notice(
    "search_incomplete", "The search ended with no proof that the limits cannot be broken by less"
)


def remedies(problem: Problem, answer: Answer, budget: Budget, frozen: bool = False) -> tuple[Notice, ...]:
    """`frozen`: the answer also had to keep a step that has begun, which `problem` leaves free."""
    if answer.for_tomorrow:
        return (_FOR_TOMORROW,)
    if not answer.impossible:
        return (_NO_PROOF,)
    day, budget = problem.without_lookahead(), budget.with_overtime().share(1.0, EXPLAINING_SECONDS)
    if frozen and _any_schedule(day, budget):
        return (_BEGUN,)
    breaches = [breach for breach in answer.replay.breaches if breach.step < day.steps]
    working = list(islice(_working(day, breaches, budget), _MOST_REMEDIES))
    found = [
        trial.words if isinstance(trial, Release) else _least_turn(day, trial, schedule, budget)
        for trial, schedule in working
    ]
    if found := list(dict.fromkeys(filter(None, [*found, _limit_changes(day, breaches)]))):
        message = f"No plan keeps every limit. To mend it, {'; or '.join(found)}"
    else:
        message = "No plan keeps every limit, and no single change was found to mend it"
    return (Notice("limits_conflict", message), *(() if answer.least else (_NOT_LEAST,)))


def _working(
    problem: Problem, breaches: Sequence[Breach], budget: Budget
) -> Iterator[tuple[Release | Dial, Schedule]]:
    broken = {breach[:2] for breach in breaches}
    for trial in trials(problem, {element for element, _ in broken}):
        if budget.spent:
            return
        # Where the plan breaks a single limit, it has already shown how far that must move.
        if broken != {trial[:2] if isinstance(trial, Dial) else None} and (
            schedule := _any_schedule(trial.problem, budget)
        ):
            yield trial, schedule


def _any_schedule(problem: Problem, budget: Budget) -> Schedule | None:
    return find_schedule(problem, "auto", budget.share(1.0, _SECONDS_A_TRIAL).until_first_plan()).schedule


def _least_turn(problem: Problem, dial: Dial, schedule: Schedule, budget: Budget) -> str:
    """Halves the way between a value that works and one that was not seen to, while there is time."""
    if (works := _needed(problem, dial, schedule)) is None:
        return ""
    fails = math.floor(dial.now) if works > dial.now else math.ceil(dial.now)
    while abs(works - fails) > 1 and not budget.spent:
        middle = (works + fails) // 2
        if _any_schedule(dial.set_to(middle), budget):
            works = middle
        else:
            fails = middle
    return dial.words(works)


def _needed(problem: Problem, dial: Dial, schedule: Schedule) -> int | None:
    breaches = [breach for breach in replay(problem, schedule).breaches if breach[:2] == dial[:2]]
    if breaches and dial.kind == "max_starts":
        used = next(pump.history.starts_used for pump in problem.pumps if pump.name == dial.element)
        return max(used, int(dial.now)) + len(breaches)
    return _admitting(breaches) if breaches else None


def _admitting(breaches: Sequence[Breach]) -> int:
    """The whole number to which one limit must move."""
    if breaches[0].kind.endswith("min"):
        return math.floor(min(breach.limit - breach.amount for breach in breaches) + 1e-4)
    return math.ceil(max(breach.limit + breach.amount for breach in breaches) - 1e-4)


def _limit_changes(problem: Problem, breaches: Sequence[Breach]) -> str:
    """What would leave a schedule with no breach; empty if that is too much to name, or a hard rule."""
    limits = list(dict.fromkeys(breach[:2] for breach in breaches))
    changes = [_change(problem, [breach for breach in breaches if breach[:2] == limit]) for limit in limits]
    return listing(changes) if 0 < len(changes) <= _MOST_CHANGES_NAMED and all(changes) else ""


def _change(problem: Problem, breaches: Sequence[Breach]) -> str:
    """For the breaches of one kind at one element."""
    name, kind = breaches[0][:2]
    if kind in LIMIT_CHANGES:
        return LIMIT_CHANGES[kind].format(name, _admitting(breaches))
    if kind in _LOSS_CHANGES:
        return _LOSS_CHANGES[kind].format(math.ceil(sum(breach.amount for breach in breaches) - 1e-4), name)
    if kind == "well_hold":
        return f"let {name} change its flow at {listing([beginning(problem, b.step) for b in breaches])}"
    return ""
