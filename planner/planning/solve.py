"""Turns a problem into a plan. The command, the service and the backtest all come through here."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace

from planner.model.errors import InputError
from planner.model.limits import Priority
from planner.model.plan import Plan
from planner.model.problem import Problem, Schedule
from planner.model.replay import Replay, replay
from planner.planning.baseline.level_control import level_control
from planner.planning.build_plan import build_plan
from planner.planning.hydraulic_plan import given_hydraulic_plan, hydraulic_plan, prepare_hydraulics
from planner.planning.outlook.valuation import with_outlook
from planner.planning.simulators import simulator_for
from planner.recovery.explain.model_warnings import RUN_WARNINGS
from planner.recovery.explain.remedies import FORCES_CONFLICT, remedies
from planner.recovery.explain.violations import violations
from planner.recovery.lexicographic import Recovery
from planner.recovery.params import RECOVERY
from planner.recovery.phases import recover
from planner.recovery.relaxation import with_wells_making_room
from planner.recovery.shortfall import judge
from planner.solver import (
    DEFAULT_MEMORY_MB,
    SOLVERS,
    Budget,
    Outcome,
    PlanWatch,
    Progress,
    find_schedule,
    prepare,
)

# By so much, and by this share, a solver's cost may differ from the replay's.
_COST_TOLERANCE, _COST_TOLERANCE_SHARE = 1e-3, 1e-7
# Building a recovery plan takes about so many times as long as making and judging its two first schedules.
_FINISHING_FACTOR = 1.5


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
    """Return the cheapest plan within all limits that `time_limit` seconds can find.

    If there is none, the plan that breaks them least, with status `recovery`; or with `strict`, a
    plan without steps that says why. Setting `stop` ends the search as if its time were up.
    Until the DP is compiled, HiGHS stands in for `auto`; `dp` and `dp-lp` wait for it.
    Raises InputError for a bad argument, or if the chosen solver cannot hold a rule of the problem.
    """
    _check_arguments(solver, time_limit, memory_limit_mb)
    if problem.hydraulics:
        prepare_hydraulics(problem, solver)
    else:
        prepare(solver, wait=solver != "auto")
    budget = Budget(time_limit, memory_limit_mb, stop or threading.Event(), on_progress)
    return best_plan(with_outlook(problem, solver, budget), solver, budget, strict=strict)


def best_plan(
    problem: Problem,
    solver: str,
    budget: Budget,
    *,
    strict: bool,
    cover: bool = False,
    free_problem: Problem | None = None,
    recovery_budget: Budget | None = None,
    start: Schedule | None = None,
) -> Plan:
    """Return the solver's plan or, only if it finds none within all limits and margins, recovery's.

    Only the planning cycle uses the last four arguments. `cover` turns on recovery's phase `keep_cover`.
    A re-plan must not change a step that has begun, so its `problem` forces that step's states.
    `free_problem` is the same without that forcing, which the explanations would mistake for an outage.
    `recovery_budget` takes the place of `budget` for as long as no schedule within all limits is found.
    `start` is a schedule to improve on, which only the search of an EPANET model takes.
    """
    if problem.hydraulics:
        plan, impossible = hydraulic_plan(problem, solver, budget, free_problem, start)
        return _without_steps(plan, impossible) if strict and plan.violations else plan
    recovery_budget = recovery_budget or budget
    outcome = _search(problem, solver, budget, strict, RECOVERY.patience * recovery_budget.seconds)
    if outcome.schedule is not None:
        result = _verified(problem, outcome.schedule, outcome)
        plan = build_plan(problem, outcome.schedule, result, outcome, budget.elapsed_seconds)
        if not plan.violations:
            return plan
        # A force has given way before the search.
        plan = replace(plan, warnings=(*plan.warnings, FORCES_CONFLICT))
        return _without_steps(plan, impossible=True) if strict else plan

    before_seconds = recovery_budget.elapsed_seconds
    # The best of the schedules that need no search is the worst that recovery can return.
    recovery = Recovery(problem, solver, judge(problem, level_control(problem)), strict, cover)
    recovery.update(level_control(problem, idle=True), "leaving the pumps idle")
    if any(recovery.best.shortfall[: Priority.RUN_TIMES]):
        recovery.update(level_control(with_wells_making_room(problem, recovery.best.schedule)), "making room")
    budget = recovery_budget.leaving(_FINISHING_FACTOR * (recovery_budget.elapsed_seconds - before_seconds))
    recover(recovery, outcome, budget)
    notices = remedies(free_problem or problem, recovery, budget, step_fixed=bool(free_problem))
    schedule, result, _ = recovery.best
    outcome = Outcome(recovery.solver_name, lower_bound=recovery.lower_bound)
    plan = build_plan(problem, schedule, result, outcome, budget.elapsed_seconds)
    broken = violations(free_problem, schedule, result) if free_problem else plan.violations
    plan = replace(plan, warnings=(*plan.warnings, *notices), violations=broken)
    impossible = recovery.impossible or problem.displaces_a_force
    return _without_steps(plan, impossible) if strict and plan.violations else plan


def plan_from_schedule(problem: Problem, schedule: Schedule) -> Plan:
    """Return a given schedule as a plan: `feasible`, or `recovery` with its violations."""
    if problem.hydraulics:
        return given_hydraulic_plan(problem, schedule)
    return build_plan(problem, schedule, simulator_for(problem).run(schedule), Outcome("given"), 0.0)


def _check_arguments(solver: str, time_limit: float, memory_limit_mb: float) -> None:
    if solver not in SOLVERS:
        raise InputError(f'solver: no solver "{solver}"; use one of {", ".join(SOLVERS)}')
    if not time_limit >= 0:
        raise InputError(f"time_limit: {time_limit} is not a number of seconds from 0 up")
    if not memory_limit_mb > 0:
        raise InputError(f"memory_limit_mb: {memory_limit_mb} is not above 0")


def _search(problem: Problem, solver: str, budget: Budget, strict: bool, patience_seconds: float) -> Outcome:
    """Search within all limits and margins. A search that finds no plan leaves some time for recovery."""
    if strict and problem.is_plain:
        return find_schedule(problem, solver, budget)  # no recovery plan would be published
    wanted = problem.with_margins()
    if wanted is not problem:
        budget.note("searching with the margins as limits; recovery gives them up if it must")
        if wanted.has_crossed_limits:
            return Outcome(solver, lower_bound=math.inf)
    watch = PlanWatch(budget, patience_seconds)
    outcome = find_schedule(wanted, solver, watch.budget())
    if outcome.schedule and watch.gave_up and not (outcome.optimal or budget.spent):
        # The first plan came just as the search was given up.
        outcome = find_schedule(wanted, solver, budget, outcome.schedule).with_bound_of(outcome)
    return outcome if wanted is problem else replace(outcome, corridor=None)  # a plan's is without margins


def _verified(problem: Problem, schedule: Schedule, outcome: Outcome) -> Replay:
    """Replay a solver's schedule. Raise RuntimeError if it breaks a limit, or costs other than was said."""
    result = replay(problem, schedule)
    if result.breaches:
        raise RuntimeError(f"the plan from {outcome.solver_name} fails its replay: {result.breaches[0]}")
    if abs(result.objective - outcome.cost) > _COST_TOLERANCE + _COST_TOLERANCE_SHARE * abs(outcome.cost):
        raise RuntimeError(
            f"the plan from {outcome.solver_name} costs {result.objective}, not {outcome.cost}"
        )
    return result


def _without_steps(plan: Plan, impossible: bool) -> Plan:
    """Return a plan that only says why there is none. Its violations explain that only after a proof."""
    return replace(
        plan,
        status="infeasible" if impossible else "unknown",
        violations=plan.violations if impossible else (),
        cost=None,
        baseline_cost=None,
        cost_breakdown=None,
        energy_kwh=None,
        warnings=tuple(notice for notice in plan.warnings if notice.code not in RUN_WARNINGS),
        steps=(),
        later_cost=0.0,
        notes=(),
    )
