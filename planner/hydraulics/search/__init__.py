"""Finds the cheapest schedule on a site with an EPANET model.

This module is the front door. The search itself runs in a process of its own, which is kept for the next
search. If EPANET crashes or hangs there, the best schedule so far is still at hand.
"""

import logging
import math
import os
from contextlib import suppress
from functools import partial
from typing import Any

from planner.child import Child, ChildError
from planner.hydraulics.search.seeds import seeds
from planner.model.errors import explain_os_error
from planner.model.problem import Problem, Schedule
from planner.solver import Budget, Outcome

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.04
COMPILING_SECONDS = 600.0  # at most; it takes about 40 s, once
_ANSWER_SECONDS = 10.0  # the process counts as hung if a poll, or the end of its last job, takes longer
_LATE_SECONDS = 2.0  # or if it is so late past the time limit
_FIRST_RUN_SECONDS = 120.0  # and so it does if not one schedule has been run so long after the budget's end
_MOST_CRASHES = 3

_idle: list[Child] = []


def prepare() -> None:
    """Start the search's process and load its kernels, so that no time limit pays for it."""
    _idle.append(_take())


def find_schedule(problem: Problem, budget: Budget, start: Schedule | None = None) -> Outcome:
    """Return the cheapest schedule within all limits and margins, or else the one that breaks them least.

    The outcome always has a schedule, and it is for the simulator to say what that breaks. `start` is a
    schedule to improve on. A finite lower bound comes only with a proof, as does an infinite one.
    """
    assert problem.hydraulics
    found, tried = [Outcome("dp")], seeds(problem, start)
    for crashes in range(1, _MOST_CRASHES + 1):
        try:
            _search(problem, budget, tried, found)
            break
        except (ChildError, RuntimeError) as error:  # the second is a fault in the search itself
            cause, best = f"{problem.hydraulics.model.name}: {error}", found[-1].schedule
            if not best and (budget.spent or crashes == _MOST_CRASHES):
                raise type(error)(cause) from None
            log.warning("%s. The search goes on from its best schedule", cause)
            tried = [best] if best else tried[1:]  # without one, the first seed may be what it crashed on
            if budget.spent:
                break
    return found[-1]


def _search(problem: Problem, budget: Budget, tried: list[Schedule], found: list[Outcome]) -> None:
    """Search from some seeds until the job ends or the budget is spent. Keep the last outcome in `found`."""
    child, has_ended, outcome, spent_at = _take(), False, Outcome("dp"), math.inf
    try:
        job = problem, tried, budget.remaining_seconds, budget.memory_mb, budget.threads
        child.call(partial(_begin, *job), _ANSWER_SECONDS)
        while not (has_ended or (outcome.schedule and budget.spent)):
            spent_at = min(spent_at, budget.elapsed_seconds if budget.spent else math.inf)
            if budget.elapsed_seconds > spent_at + _FIRST_RUN_SECONDS:
                raise ChildError(f"the EPANET engine had not finished a run after {_FIRST_RUN_SECONDS:g} s")
            wait_seconds = min(_POLL_SECONDS, budget.remaining_seconds or _POLL_SECONDS)
            patience_seconds = budget.remaining_seconds + _LATE_SECONDS if outcome.schedule else math.inf
            outcome, has_ended = child.call(
                partial(_poll, wait_seconds), min(patience_seconds, _ANSWER_SECONDS)
            )
            if outcome.schedule and outcome != found[-1]:
                found[-1] = outcome
                if outcome.cost < math.inf:
                    budget.report(outcome.cost, outcome.lower_bound, "the DP")
        child.call(_halt, _ANSWER_SECONDS)
    except BaseException:
        child.end()
        raise
    _idle.append(child)


def _take() -> Child:
    """Return an idle process, or else a new one once it has its kernels."""
    with suppress(IndexError):
        while True:
            child = _idle.pop()
            with suppress(ChildError):
                child.call(_finish, _ANSWER_SECONDS)
                return child
    child, has_compiled = _start()
    if has_compiled:  # it would hold the compiler's memory for good
        child.end()
        child, _ = _start()
    return child


def _start() -> tuple[Child, bool]:
    with explain_os_error("cannot start a process for the search"):
        child = Child([], "the search's process", folder=os.sep)
    return child, child.call(_load, COMPILING_SECONDS)


# The rest runs in the search's process, which alone loads numba. There, `jobs` holds the job under way.


def _load(jobs: list[Any]) -> bool:
    """Load the kernels, or else compile them. Tell whether the cache has gained them."""
    from planner.hydraulics.search.job import warm_up
    from planner.solver.kernels import cache, folder

    if cache.load(warm_up):
        return False
    warm_up()
    return bool(folder.kernel_folder().path) and not folder.kernel_folder().is_temporary


def _begin(
    problem: Problem, tried: list[Schedule], seconds: float, memory_mb: float, threads: int, jobs: list[Any]
) -> None:
    from planner.hydraulics.search.job import Job

    jobs[:] = [Job(problem, tried, seconds, memory_mb, threads)]


def _poll(wait_seconds: float, jobs: list[Any]) -> tuple[Outcome, bool]:
    has_ended = jobs[0].has_ended(wait_seconds)
    return jobs[0].outcome(), has_ended


def _halt(jobs: list[Any]) -> None:
    jobs[0].halt()


def _finish(jobs: list[Any]) -> None:
    while jobs and not jobs[0].has_ended(_ANSWER_SECONDS):
        pass
    jobs.clear()
