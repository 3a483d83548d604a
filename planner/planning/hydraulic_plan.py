"""Turns a problem with an EPANET model into a plan: searches, and lets the engine have the last word."""

import math
import time
from dataclasses import replace

from planner.hydraulics import search
from planner.hydraulics.simulator import (
    FINE_STEP_SECONDS,
    EpanetSimulator,
    at_fine_step,
    longest_step_seconds,
)
from planner.model.errors import UnsupportedError
from planner.model.plan import Plan
from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import Replay
from planner.planning.build_plan import build_plan
from planner.recovery.explain.model_warnings import NO_FINE_RUN, fine_step_warnings
from planner.recovery.explain.remedies import model_remedies
from planner.recovery.explain.violations import violations
from planner.recovery.params import RECOVERY
from planner.solver import Budget, Outcome, PlanWatch, is_proven

_FINEST_STEP_SECONDS = 60
_GIVEN_SECONDS = 10.0  # stands for the time limit where there is no search
# The fine run may take this share of the time limit, or else so many seconds.
_FINE_SHARE, _FINE_SECONDS = 0.2, 0.2
# A solve takes about so long, and so much more for each way that water takes. The fine step is chosen by
# these, and not by a clock, so that it is the same each time.
_SOLVE_SECONDS, _SECONDS_A_ROUTE = 1.2e-4, 6e-7


def prepare_hydraulics(problem: Problem, solver: str) -> None:
    """Start the search and the engine, so that no time limit pays for it."""
    _check_solver(solver)
    search.prepare()
    EpanetSimulator(problem).open()


def hydraulic_plan(
    problem: Problem, solver: str, budget: Budget, free_problem: Problem | None, start: Schedule | None
) -> tuple[Plan, bool]:
    """Return the best plan that is found, and whether it is proven that none keeps every limit of the day.

    The baseline runs first, which tells how much time the runs after the search will take.
    """
    _check_solver(solver)
    day = EpanetSimulator(problem.without_lookahead())
    day.open()
    began = time.monotonic()
    baseline = day.baseline.hydraulics
    assert baseline and problem.hydraulics
    solve_seconds = (time.monotonic() - began) / len(baseline.seconds)
    fine = _fine_problem(day, budget.seconds)
    solves = len(baseline.seconds) * problem.steps / problem.planned_steps + (_solves(fine) if fine else 0)
    budget_of_search = budget.leaving(solves * solve_seconds)

    found = _search(problem, budget_of_search, start)
    schedule = found.schedule
    assert schedule
    result = EpanetSimulator(problem).run(schedule)
    impossible = bool(result.breaches_before(problem.planned_steps)) and found.lower_bound == math.inf
    if result.breaches or not is_proven(found.lower_bound, result.objective):  # no bound lies above it
        found = replace(found, lower_bound=-math.inf)
    notices = (
        *_fine_run(problem, schedule, result, fine),
        *model_remedies(free_problem or problem, result, impossible, budget, step_fixed=bool(free_problem)),
    )
    plan = build_plan(problem, schedule, result, found, budget.elapsed_seconds, day)
    broken = violations(free_problem, schedule, result) if free_problem else plan.violations
    plan = replace(plan, warnings=(*plan.warnings, *notices), violations=broken)
    return plan, impossible or problem.displaces_a_force


def given_hydraulic_plan(problem: Problem, schedule: Schedule) -> Plan:
    """Return a given schedule as a plan, with the warnings of its fine run."""
    day, result = EpanetSimulator(problem.without_lookahead()), EpanetSimulator(problem).run(schedule)
    plan = build_plan(problem, schedule, result, Outcome("given"), 0.0, day)
    fine = _fine_problem(day, _GIVEN_SECONDS)
    return replace(plan, warnings=(*plan.warnings, *_fine_run(problem, schedule, result, fine)))


def _check_solver(solver: str) -> None:
    if solver not in ("auto", "dp"):
        raise UnsupportedError(
            f'solver: "{solver}" needs fixed flows, so it cannot plan on an EPANET model; use "auto" or "dp"'
        )


def _search(problem: Problem, budget: Budget, start: Schedule | None) -> Outcome:
    """Search for a schedule. A search that finds none within all limits leaves some time for the remedies."""
    explaining_seconds = min(RECOVERY.model_explaining_share * budget.seconds, RECOVERY.explaining_seconds)
    return search.find_schedule(
        problem, PlanWatch(budget, budget.seconds - explaining_seconds).budget(), start
    )


def _fine_problem(day: EpanetSimulator, limit_seconds: float) -> Problem | None:
    """Return the day at a hydraulic step of 5 minutes or 1, or as near to that as a time limit allows.

    It is None unless that step is at most half of the problem's own.
    """
    problem, baseline = day.problem, day.baseline.hydraulics
    assert baseline
    solves = max(_FINE_SHARE * limit_seconds, _FINE_SECONDS) / (
        _SOLVE_SECONDS + _SECONDS_A_ROUTE * len(baseline.routes)
    )
    coarse = longest_step_seconds(problem)
    wanted = FINE_STEP_SECONDS if coarse >= 2 * FINE_STEP_SECONDS else _FINEST_STEP_SECONDS
    seconds = max(wanted, 60 * math.ceil(sum(problem.step_hours) * 60 / solves))
    return at_fine_step(problem, seconds) if 2 * seconds <= coarse else None


def _fine_run(
    problem: Problem, schedule: Schedule, result: Replay, fine: Problem | None
) -> tuple[Notice, ...]:
    """Run a schedule's planned steps again at the fine step, and return the warnings that follow."""
    if fine is None:
        return (NO_FINE_RUN,) if longest_step_seconds(problem) > FINE_STEP_SECONDS else ()
    again = EpanetSimulator(fine).run(Schedule.of(fine, (row[: fine.steps] for row in schedule.pump_states)))
    return tuple(fine_step_warnings(problem, result, fine, again))


def _solves(problem: Problem) -> float:
    return 3600 * sum(problem.step_hours) / longest_step_seconds(problem)
