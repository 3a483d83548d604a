"""One plan to make: the slow part of the cycle, which may run on any thread."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from typing import Literal

from planner.model.errors import InputError
from planner.model.limits import LEVEL_KINDS
from planner.model.plan import Plan
from planner.model.problem import Notice, Problem
from planner.model.state import PlantState
from planner.planning.cycle.in_force import frozen, is_worth_keeping, kept_plan, same_orders
from planner.planning.cycle.lookahead import Answer, Search
from planner.planning.cycle.triggers import Trigger
from planner.planning.state.cycle_state import DayData, HeldPlan, PlanInputs
from planner.site.schema import Site

# So short a rest of a step is not worth switching a pump for.
SLIVER = timedelta(minutes=2)


@dataclass(frozen=True, slots=True, kw_only=True)
class Job:
    site: Site
    day: date
    now: datetime
    cause: Trigger
    basis: PlanInputs
    start: datetime
    state: PlantState
    levels: Literal["measured", "predicted", "assumed"] = "assumed"
    warnings: tuple[Notice, ...] = ()
    following: DayData | None = None  # the day after, where state is carried into it
    in_force: HeldPlan | None = None  # the plan that this one would replace at once
    deviating: frozenset[str] = field(default_factory=frozenset)
    gains_m3h: Mapping[str, float] = field(default_factory=dict)  # beyond the plan, of late
    request: Trigger | None = None  # the request that it answers

    @property
    def time_limit_seconds(self) -> float:
        """For each search. A job makes up to three, and some quick checks."""
        seconds = self.site.solver.time_limit_seconds
        return min(seconds, self.site.replan.time_limit_seconds) if self.start <= self.now else seconds


@dataclass(frozen=True, slots=True)
class Result:
    """Without a plan, the one in force stays as it is."""

    job: Job
    plan: Plan | None = None
    problem: Problem | None = None
    schedule_kept: bool = False
    stopped: bool = False


def run_job(job: Job, stop: threading.Event | None = None) -> Result:
    search = _search_for(job, stop or threading.Event())
    answer = _best_answer(job, search)
    if search.stop.is_set():
        return Result(job, stopped=True)
    if not answer.plan.steps:
        reasons = [v.message for v in answer.plan.violations] + [w.message for w in answer.plan.warnings]
        raise InputError(f"no plan for {job.day} could be made", *reasons)
    if kept := _kept(job, search, answer):
        return Result(job) if job.cause.optional else Result(job, kept, answer.problem, schedule_kept=True)
    if job.cause.optional and job.in_force and _orders_as(job.in_force, answer.plan):
        return Result(job)
    return Result(job, answer.plan, answer.problem)


def changes_begun_step(result: Result, now: datetime) -> bool:
    """Whether a step began under the old plan while the search ran, and the new plan differs there."""
    job = result.job
    if result.plan is None or job.in_force is None or job.cause.urgent:
        return False
    begun = [step for step in result.plan.steps if job.now <= step.start < now]
    return not _orders_as(job.in_force, replace(result.plan, steps=tuple(begun)))


def _orders_as(held: HeldPlan, plan: Plan) -> bool:
    return all(same_orders(step, held.plan.steps[held.step_at(step.start)]) for step in plan.steps)


def _search_for(job: Job, stop: threading.Event) -> Search:
    data = job.basis.data
    own = job.site.overrides
    return Search(
        site=job.site,
        start=job.start,
        state=job.state,
        today=data,
        tomorrow=job.following,
        outages=tuple(outage for outage in job.basis.outages if outage not in own),
        inputs=replace(data.provenance, levels=job.levels),
        warnings=tuple(dict.fromkeys((*data.demand_warnings, *data.tariff_warnings, *job.warnings))),
        gains_m3h=job.gains_m3h,
        seconds=job.time_limit_seconds,
        stop=stop,
        hurried=job.cause.urgent,
    )


def _best_answer(job: Job, search: Search) -> Answer:
    """The step that has begun stays as it is, unless a limit or an outage cannot wait for the next."""
    held = job.in_force
    running = held.plan.steps[held.step_at(job.start)] if held else None
    if held is None or running is None or job.now <= running.start == search.today.edges[search.first_step]:
        return search.answer()
    sliver = running.end - job.start < SLIVER
    if job.cause.urgent and not sliver:
        return search.answer()
    patient = search.answer(lambda problem: frozen(problem, held, job.deviating))
    if patient.plan.steps and (sliver or not _broken_m3(patient.plan)):
        return patient
    prompt = search.answer()
    return (
        patient if patient.plan.steps and _broken_m3(prompt.plan) > _broken_m3(patient.plan) - 1 else prompt
    )


def _broken_m3(plan: Plan) -> float:
    return sum(violation.amount for violation in plan.violations if violation.kind in LEVEL_KINDS)


def _kept(job: Job, search: Search, answer: Answer) -> Plan | None:
    """The schedule in force with today's numbers, if it still holds and the new one saves little."""
    if job.in_force is None or job.in_force.inputs.network_digest != job.basis.network_digest:
        return None
    problem = search.problem(0)
    kept = kept_plan(problem, job.in_force, answer.plan)
    if not is_worth_keeping(problem, kept, answer.plan, job.site.replan.min_saving_percent):
        return None
    return None if not answer.ruins_tomorrow and search.ruins_tomorrow(kept) else kept
