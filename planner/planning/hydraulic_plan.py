"""Turns a problem with an EPANET model into a plan: searches, and lets the engine have the last word."""

import math
import time
from dataclasses import replace

from planner.hydraulics import search
from planner.hydraulics.simulator import EpanetSimulator
from planner.model.errors import UnsupportedError
from planner.model.plan import Plan
from planner.model.problem import Problem, Schedule
from planner.planning.build_plan import build_plan
from planner.recovery.explain.violations import violations
from planner.solver import Budget


def prepare_hydraulics(problem: Problem, solver: str) -> None:
    """Start the search and the engine, so that no time limit pays for it."""
    _check_solver(solver)
    search.prepare()
    EpanetSimulator(problem).open()


def hydraulic_plan(
    problem: Problem, solver: str, budget: Budget, free_problem: Problem | None, start: Schedule | None
) -> tuple[Plan, bool]:
    """Return the best plan that is found, and whether it is proven that none keeps every limit."""
    _check_solver(solver)
    day, began = EpanetSimulator(problem.without_lookahead()), time.monotonic()
    _ = day.baseline
    found = search.find_schedule(problem, budget.leaving(2 * (time.monotonic() - began)), start)
    assert found.schedule
    result = EpanetSimulator(problem).run(found.schedule)
    impossible = found.lower_bound == math.inf
    bound = -math.inf if result.breaches or impossible else found.lower_bound
    plan = build_plan(
        problem, found.schedule, result, replace(found, lower_bound=bound), budget.elapsed_seconds, day
    )
    if free_problem:
        plan = replace(plan, violations=violations(free_problem, found.schedule, result))
    return plan, impossible or problem.displaces_a_force


def _check_solver(solver: str) -> None:
    if solver not in ("auto", "dp"):
        raise UnsupportedError(
            f'solver: "{solver}" needs fixed flows, so it cannot plan on an EPANET model; use "auto" or "dp"'
        )
