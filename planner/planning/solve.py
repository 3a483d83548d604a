"""The one planning path: the command, the service and the backtest all come through here."""

import threading
from collections.abc import Callable
from dataclasses import replace

from planner.model.errors import InputError
from planner.model.plan import Plan
from planner.model.problem import Problem, Schedule
from planner.planning.baseline.level_control import level_control
from planner.planning.build_plan import build_plan
from planner.planning.simulators import simulator_for
from planner.recovery.answer import Answer, find_answer
from planner.recovery.explain.remedies import remedies
from planner.recovery.explain.violations import violations
from planner.solver import DEFAULT_MEMORY_MB, SOLVERS, Budget, Progress, prepare

__all__ = ["best_plan", "plan_from_schedule", "solve"]


def solve(
    problem: Problem,
    solver: str = "auto",
    time_limit: float = 60,
    *,
    strict: bool = False,
    memory_limit_mb: float = DEFAULT_MEMORY_MB,
    stop: threading.Event | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> Plan:
    """The cheapest plan within all limits that `time_limit` seconds can find.

    If there is none, the plan that breaks them least, with status `recovery`; or with `strict`, a
    plan without steps that says why. Setting `stop` ends the search as if its time were up.
    Raises InputError for a bad argument, or if the chosen solver cannot hold a rule of the problem.
    """
    _check_arguments(solver, time_limit, memory_limit_mb)
    prepare(solver)
    budget = Budget(time_limit, memory_limit_mb, stop or threading.Event(), on_progress)
    return best_plan(problem, solver, budget, strict=strict)


def best_plan(
    problem: Problem,
    solver: str,
    budget: Budget,
    *,
    strict: bool,
    cover: bool = False,
    unfrozen: Problem | None = None,
) -> Plan:
    """With `cover`, a plan that ends short of water pays to keep what there is near the consumers.

    A step that has begun is frozen by forced states. The explanation goes by `unfrozen`, where it is
    given, or it would take those for outages.
    """
    answer = find_answer(problem, solver, budget, lambda: _last_resorts(problem), strict=strict, cover=cover)
    notices = () if answer.within_limits else remedies(unfrozen or problem, answer, budget, bool(unfrozen))
    plan = build_plan(problem, answer, budget.elapsed_seconds, notices)
    if unfrozen and plan.violations:
        plan = replace(plan, violations=violations(unfrozen, answer.schedule, answer.replay))
    return _without_steps(plan, answer) if strict and not answer.within_limits else plan


def plan_from_schedule(problem: Problem, schedule: Schedule) -> Plan:
    """A given schedule as a plan: `feasible`, or `recovery` with its violations."""
    result = simulator_for(problem).run(schedule)
    return build_plan(problem, Answer("given", schedule, result, problem.planned_steps), 0.0)


def _check_arguments(solver: str, time_limit: float, memory_limit_mb: float) -> None:
    if solver not in SOLVERS:
        raise InputError(f'solver: no solver "{solver}"; use one of {", ".join(SOLVERS)}')
    if not time_limit >= 0:
        raise InputError(f"time_limit: {time_limit} is not a number of seconds from 0 up")
    if not memory_limit_mb > 0:
        raise InputError(f"memory_limit_mb: {memory_limit_mb} is not above 0")


def _last_resorts(problem: Problem) -> list[Schedule]:
    return [level_control(problem), level_control(problem, idle=True)]


def _without_steps(plan: Plan, answer: Answer) -> Plan:
    """What the nearest plan breaks is the explanation, but only if no better one can exist."""
    return replace(
        plan,
        status="infeasible" if answer.impossible else "unknown",
        violations=plan.violations if answer.impossible else (),
        cost=None,
        baseline_cost=None,
        cost_breakdown=None,
        energy_kwh=None,
        steps=(),
    )
