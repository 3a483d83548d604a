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
from planner.hydraulics.simulator import EpanetSimulator
from planner.model.errors import explain_os_error
from planner.model.problem import Problem, Schedule
from planner.solver import Budget, Outcome

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.04
_COMPILING_SECONDS = 600.0  # at most; it takes about 20 s, once
_ANSWER_SECONDS = 10.0  # the process counts as hung if a poll takes longer
_FIRST_RUN_SECONDS = 120.0  # and so it does if not one schedule has been run so long after the time limit
_HALT_POLLS = 5  # or if its threads outlast so many polls after a halt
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
    seeds = [*filter(None, [start]), _own_controls(problem)]
    found = [Outcome("dp", seeds[0])]
    for crashes in range(1, _MOST_CRASHES + 1):
        try:
            _search(problem, budget, seeds, found)
            break
        except ChildError as error:
            cause = f"{problem.hydraulics.model.name}: {error}"
            if len(found) == 1 and (budget.spent or crashes == _MOST_CRASHES):
                raise ChildError(cause) from None
            log.warning("%s; its best schedule so far is kept", cause)
            seeds = [*filter(None, [found[-1].schedule])]
            if budget.spent:
                break
    return found[-1]


def _own_controls(problem: Problem) -> Schedule:
    """Return the state in which the model's own controls keep each link for most of each step."""
    run = EpanetSimulator(problem).baseline.hydraulics
    assert run
    return Schedule.of(problem, ([step.state for step in row] for row in run.links[: len(problem.pumps)]))


def _search(problem: Problem, budget: Budget, seeds: list[Schedule], found: list[Outcome]) -> None:
    """Search until the job ends or the budget is spent, and add each new outcome to `found`."""
    child, halts, has_ended = _take(), 0, False
    try:
        child.call(
            partial(_begin, problem, seeds, budget.remaining_seconds, budget.memory_mb, budget.threads),
            _ANSWER_SECONDS,
        )
        while not has_ended:
            wait_seconds = min(_POLL_SECONDS, budget.remaining_seconds or _POLL_SECONDS)
            outcome, has_ended = child.call(partial(_poll, wait_seconds, budget.spent), _ANSWER_SECONDS)
            if outcome.schedule and (len(found) == 1 or outcome != found[-1]):
                found[1:] = [outcome]
                if outcome.cost < math.inf:
                    budget.report(outcome.cost, outcome.lower_bound, "the DP")
            halts += budget.spent and outcome.schedule is not None
            if not has_ended and (
                halts > _HALT_POLLS or budget.elapsed_seconds > budget.seconds + _FIRST_RUN_SECONDS
            ):
                raise ChildError("the EPANET engine does not answer in the search")
    finally:
        if has_ended:
            _idle.append(child)
        else:
            child.end()


def _take() -> Child:
    """Return an idle process, or else a new one once it has its kernels."""
    with suppress(IndexError):
        while not (child := _idle.pop()).is_alive:
            child.end()
        return child
    with explain_os_error("cannot start a process for the search"):
        child = Child([], "the search's process", folder=os.sep)
    child.call(_load, _COMPILING_SECONDS)
    return child


# The rest runs in the search's process, which alone loads numba. There, `jobs` holds the job under way.


def _load(jobs: list[Any]) -> None:
    from planner.hydraulics.search.job import warm_up

    warm_up()


def _begin(
    problem: Problem, seeds: list[Schedule], seconds: float, memory_mb: float, threads: int, jobs: list[Any]
) -> None:
    from planner.hydraulics.search.job import Job

    jobs[:] = [Job(problem, seeds, seconds, memory_mb, threads)]


def _poll(wait_seconds: float, halt: bool, jobs: list[Any]) -> tuple[Outcome, bool]:
    outcome, has_ended = jobs[0].report(wait_seconds, halt)
    if has_ended:
        jobs.clear()
    return outcome, has_ended
