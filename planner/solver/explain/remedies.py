"""What would mend a conflict. Each remedy is tried: a plan within all limits exists with it."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import Breach, replay
from planner.solver.choice import find_schedule
from planner.solver.explain.trials import LIMIT_CHANGES, Dial, Release, trials
from planner.solver.explain.words import listing
from planner.solver.outcome import Budget
from planner.solver.recovery.answer import EXPLAINING_SECONDS, Answer
from planner.solver.recovery.budgets import share, until_first_plan, with_overtime
from planner.solver.recovery.limits import without_lookahead

_MOST_REMEDIES = 3
_MOST_CHANGES_NAMED = 6
_SECONDS_A_TRIAL = 0.5
_NO_PROOF = Notice(
    "search_incomplete",
    "The search ended with no plan within all limits, and no proof that there is none; "
    "a longer time limit may find one",
)
_NOT_LEAST = Notice(
    "search_incomplete", "The search ended with no proof that the limits cannot be broken by less"
)


def remedies(problem: Problem, answer: Answer, budget: Budget) -> tuple[Notice, ...]:
    if not answer.impossible:
        return (_NO_PROOF,)
    day, budget = without_lookahead(problem), share(with_overtime(budget), 1.0, EXPLAINING_SECONDS)
    breaches = [breach for breach in answer.replay.breaches if breach.step < day.steps]
    working = list(islice(_working(day, breaches, budget), _MOST_REMEDIES))
    found = [
        trial.words if isinstance(trial, Release) else _least_turn(day, trial, schedule, budget)
        for trial, schedule in working
    ]
    if found := list(dict.fromkeys(filter(None, [*found, _limit_changes(breaches)]))):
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
    return find_schedule(problem, "auto", until_first_plan(share(budget, 1.0, _SECONDS_A_TRIAL))).schedule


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


def _limit_changes(breaches: Sequence[Breach]) -> str:
    """The limits under which a schedule would have no breach; empty if limits alone cannot do it."""
    limits = list(dict.fromkeys((breach.element, breach.kind) for breach in breaches))
    if not 0 < len(limits) <= _MOST_CHANGES_NAMED or any(kind not in LIMIT_CHANGES for _, kind in limits):
        return ""
    values = [_admitting([breach for breach in breaches if breach[:2] == limit]) for limit in limits]
    return listing(
        [LIMIT_CHANGES[kind].format(name, m3) for (name, kind), m3 in zip(limits, values, strict=True)]
    )
