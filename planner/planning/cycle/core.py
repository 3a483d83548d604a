"""The planning cycle: from the time, the latest inputs and the held plans, what is due.

It reads no clock and never solves. A tick is cheap and may hand out a job; the caller runs that
wherever it likes, and brings the result back to `finish`.
"""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from planner.model.errors import InputError
from planner.planning.cycle.jobs import Job, Result
from planner.planning.cycle.replan_policy import ReplanPolicy
from planner.planning.cycle.slots import sort_plans
from planner.planning.cycle.triggers import Trigger
from planner.planning.state.cycle_state import CycleState, HeldPlan, StateEstimate
from planner.planning.state.feeds import Feeds
from planner.planning.state.tracker import Tracker
from planner.planning.state.watch import InputWatch
from planner.scenario.forecast import LIKE_DAY_REACH_DAYS
from planner.scenario.horizon import DAY, day_of, plan_time
from planner.site.schema import Site

SAVE_EVERY = timedelta(minutes=1)


@dataclass(frozen=True, slots=True, kw_only=True)
class Tick:
    job: Job | None = None  # given once; it supersedes any job that is still running
    plans_changed: bool = False
    issued: tuple[HeldPlan, ...] = ()  # new revisions
    save: bool = False  # the memory is worth storing
    events: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Status:
    """Volumes are by reservoir, for now, and are empty without a current plan."""

    next_due: bool
    waiting: str | None = None  # why a plan that is due cannot be made
    planned_m3: Mapping[str, float] = field(default_factory=dict)
    drift_m3: Mapping[str, float] = field(default_factory=dict)
    drift_limit_m3: Mapping[str, float] = field(default_factory=dict)
    min_m3: Mapping[str, float] = field(default_factory=dict)
    max_m3: Mapping[str, float] = field(default_factory=dict)


class Cycle:
    """Not thread-safe. `carry_over` is whether one day starts where the last ended: by default,
    when the site has a levels input."""

    def __init__(
        self,
        site: Site,
        memory: CycleState | None = None,
        settle_seconds: float = 1.5,
        *,
        carry_over: bool | None = None,
    ) -> None:
        if site.horizon.hours != 24:
            raise InputError(
                f"{site.path}: horizon.hours: {site.horizon.hours} suits only the plan command; "
                "day after day is planned with 24"
            )
        memory = memory or CycleState()
        self.site = site
        self._carry_over = site.inputs.levels is not None if carry_over is None else carry_over
        self._revision, self._current, self._next = memory.revision, memory.current, memory.next
        self._tracker = Tracker(site, memory.estimate)
        self._watch = InputWatch(site, settle_seconds)
        self._agenda = ReplanPolicy(site, self._watch, self._tracker, carry_over=self._carry_over)
        self._saved_at: datetime | None = None

    @property
    def state(self) -> CycleState:
        plant: StateEstimate | None = self._tracker.carried if self._tracker.started else None
        return CycleState(revision=self._revision, current=self._current, next=self._next, estimate=plant)

    @property
    def history_days(self) -> int:
        """How many days of past demand and prices the stand-ins and the forecast can use."""
        forecast = self.site.forecast
        return max(LIKE_DAY_REACH_DAYS, 7 * forecast.weeks if forecast.demand == "past" else 0) + 4

    def request_replan(self, why: str) -> None:
        """Always ends in a new revision, if only of the same schedule."""
        self._agenda.request(Trigger(f"asked for by {why}"))

    def tick(self, now: datetime, feeds: Feeds) -> Tick:
        self._watch.update(feeds, now)
        turn = self._move_to(now)
        self._tracker.read(self._current, feeds)
        waited = self._agenda.waiting
        job = self._agenda.due(now, self._current, self._next)
        waiting = self._agenda.waiting
        events = (f"cannot plan yet: {waiting}",) if waiting and waiting != waited else ()
        return self._worth_saving(replace(turn, job=job, events=turn.events + events), now)

    def finish(self, result: Result, now: datetime) -> Tick:
        turn = self._move_to(now)
        job = result.job
        if not self._agenda.close(result, now, self._current):
            return self._worth_saving(turn, now)
        if result.plan is None or result.problem is None:
            event = f"kept revision {self._current.plan.revision if self._current else 0}"
            return replace(turn, events=(*turn.events, f"{event}, which still holds: {job.cause.sentence}"))
        held = HeldPlan(plan=result.plan, problem=result.problem, cause=job.cause.sentence, inputs=job.basis)
        held = self._issue(held, now)
        if in_force := held.plan.valid_from <= now or job.in_force is not None:
            self._take_over(held, new_day=job.in_force is None)
        else:
            self._next = held
        events = (*turn.events, _announce(held, in_force, result.schedule_kept))
        done = Tick(plans_changed=True, issued=(*turn.issued, held), events=events)
        return self._worth_saving(done, now)

    def fail(self, job: Job, now: datetime) -> None:
        self._agenda.fail(job, now)

    def status(self, now: datetime) -> Status:
        site, held = self.site, self._current
        due = now >= plan_time(site, day_of(site, now) + DAY, site.schedule.plan_at)
        if held is None:
            return Status(next_due=due, waiting=self._agenda.waiting)
        step, reservoirs = held.step_at(now), held.problem.reservoirs
        limits = {r.name: site.replan.drift_limit_m3(r.capacity_m3) for r in reservoirs}
        return Status(
            next_due=due,
            waiting=self._agenda.waiting,
            planned_m3=held.planned_m3(now),
            drift_m3=self._tracker.drift_m3(held),
            drift_limit_m3={name: limit for name, limit in limits.items() if limit is not None},
            min_m3={reservoir.name: reservoir.min_m3[step] for reservoir in reservoirs},
            max_m3={reservoir.name: reservoir.max_m3[step] for reservoir in reservoirs},
        )

    def _move_to(self, now: datetime) -> Tick:
        before, coming = self._current, self._next
        plans = [held for held in (before, coming) if held]
        self._tracker.follow(now.replace(microsecond=0), plans, self._watch.feeds)
        self._current, self._next = sort_plans(self.site, now, before, coming)
        if self._current is before and self._next is coming:
            return Tick()
        if self._current and self._current is coming:
            return self._promote(self._current, before, now)
        gone = [held.plan.revision for held in plans if held is not self._current and held is not self._next]
        events = tuple(f"dropped revision {revision}, which is not for this time" for revision in gone)
        return Tick(plans_changed=True, events=events)

    def _promote(self, held: HeldPlan, before: HeldPlan | None, now: datetime) -> Tick:
        """A plan that the day's last re-plan had no time to renew must not seem older than that."""
        issued: tuple[HeldPlan, ...] = ()
        if before and before.plan.revision > held.plan.revision:
            held = self._issue(replace(held, cause="the day began before its plan was renewed"), now)
            issued = (held,)
            self._agenda.request(Trigger("the last day did not end as this plan expected", optional=True))
        self._take_over(held, new_day=True)
        event = f"revision {held.plan.revision} is now the current plan"
        return Tick(plans_changed=True, issued=issued, events=(event,))

    def _take_over(self, held: HeldPlan, *, new_day: bool) -> None:
        self._current = held
        if new_day and not self._carry_over:
            self._tracker.restart(held)
        self._tracker.adopt(held)

    def _issue(self, held: HeldPlan, now: datetime) -> HeldPlan:
        self._revision += 1
        plan_id = str(uuid.uuid5(uuid.NAMESPACE_URL, f"{self.site.site}/{now.isoformat()}/{self._revision}"))
        created = now.replace(microsecond=0)
        return replace(
            held, plan=replace(held.plan, plan_id=plan_id, revision=self._revision, created_at=created)
        )

    def _worth_saving(self, tick: Tick, now: datetime) -> Tick:
        if not tick.plans_changed and self._saved_at and abs(now - self._saved_at) < SAVE_EVERY:
            return tick
        self._saved_at = now
        return replace(tick, save=True)


def _announce(held: HeldPlan, in_force: bool, schedule_kept: bool) -> str:
    plan = held.plan
    what = f"{'current' if in_force else 'next'} plan, {plan.status}, {plan.cost:.2f} {plan.currency}"
    return f"revision {plan.revision} ({what}{', schedule unchanged' if schedule_kept else ''}): {held.cause}"
