"""Runs the planning cycle: from the time, the latest inputs and the held plans, it finds what is due.

It reads no clock and never solves. A tick is cheap and may hand out a job. The caller runs that
wherever it likes, and brings the result back to `finish`.
"""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from functools import partial

from planner.ingest.readings.levels import Level
from planner.model.errors import InputError
from planner.planning.cycle.amendment import amendment
from planner.planning.cycle.orders import OrderBook, Orders
from planner.planning.cycle.plan_search import Job, Result
from planner.planning.cycle.replan_policy import ReplanPolicy, planning_day
from planner.planning.cycle.triggers import Trigger
from planner.planning.solve import plan_from_schedule
from planner.planning.state.carry import with_given_peaks_corrected
from planner.planning.state.cycle_state import CycleState, HeldPlan
from planner.planning.state.day_data import InputMonitor
from planner.planning.state.engine_watch import EngineWatch
from planner.planning.state.estimator import StateEstimator
from planner.planning.state.feeds import Feeds
from planner.scenario.forecast import LIKE_DAY_REACH_DAYS
from planner.scenario.horizon import DAY, day_of, day_start, plan_time
from planner.site.schema import Site

# While no plan changes, the state is worth storing this often.
SAVE_EVERY = timedelta(minutes=1)
# A clock that is set back by less is only being corrected: the plan in force stays in force.
CLOCK_SLACK = timedelta(seconds=30)
# History is kept this much longer than a stand-in or a forecast reaches back from the day that it is for.
SPARE_HISTORY_DAYS = 4
# An amendment takes whole runs of a model, so it is waited for so many times as long as a prediction.
AMENDING_FACTOR = 4


@dataclass(frozen=True, slots=True, kw_only=True)
class Tick:
    """A tick tells the caller what has happened in the cycle, and what to do."""

    job: Job | None = None  # given once; it supersedes any job that is still running
    plans_changed: bool = False
    issued: tuple[HeldPlan, ...] = ()  # new revisions
    save: bool = False  # the cycle's state is worth storing
    events: tuple[str, ...] = ()  # sentences for the log


@dataclass(frozen=True, slots=True)
class Status:
    """A status tells how things stand now. Volumes are by reservoir, and empty without a current plan."""

    next_due: bool
    waiting: str | None = None  # why a plan that is due cannot be made
    overdue: str | None = None  # which plan has not come within its time limit
    planned_m3: Mapping[str, float] = field(default_factory=dict)
    drift_m3: Mapping[str, float] = field(default_factory=dict)
    drift_limit_m3: Mapping[str, float] = field(default_factory=dict)
    min_m3: Mapping[str, float] = field(default_factory=dict)
    max_m3: Mapping[str, float] = field(default_factory=dict)


class Cycle:
    """The cycle holds the current and the next plan, and renews them day after day. It is not thread-safe.

    With `carry_over`, each day starts where the last ended. That is the default for a site with a levels
    input or a look-ahead. A burst of input is over after `settle_seconds` without a change. `engine` says
    how long a tick waits for EPANET. No look-ahead reaches past `last_day`.
    """

    def __init__(
        self,
        site: Site,
        state: CycleState | None = None,
        settle_seconds: float = 1.5,
        *,
        carry_over: bool | None = None,
        engine: EngineWatch | None = None,
        last_day: date | None = None,
    ) -> None:
        if site.horizon.hours != 24:
            raise InputError(
                f"{site.path}: horizon.hours: {site.horizon.hours} suits only the plan command; "
                "day after day is planned with 24"
            )
        state = with_given_peaks_corrected(site, state or CycleState())
        self.site = site
        self._settle_seconds, self._asked_carry_over = settle_seconds, carry_over
        self._carry_over = (
            bool(site.inputs.levels or site.horizon.lookahead_hours) if carry_over is None else carry_over
        )
        self._revision, self._current, self._next = state.revision, state.current, state.next
        self._engine = engine or EngineWatch()
        self._estimator = StateEstimator(site, state.estimate, self._engine)
        self._monitor = InputMonitor(site, settle_seconds)
        self._policy = ReplanPolicy(site, self._monitor, self._estimator, self._carry_over, last_day)
        self._order_book = OrderBook(site)
        self._saved_at: datetime | None = None

    def reloaded(self, site: Site) -> "Cycle":
        """Return a cycle for a new site file, which goes on with this one's running job and deadlines."""
        cycle = Cycle(
            site,
            self.state,
            self._settle_seconds,
            carry_over=self._asked_carry_over,
            engine=self._engine,
        )
        cycle._monitor.take_over_from(self._monitor)
        cycle._policy.take_over_from(self._policy)
        return cycle

    @property
    def state(self) -> CycleState:
        """Return all that a new cycle needs to go on from here."""
        estimate = self._estimator.estimate if self._estimator.started else None
        return CycleState(self._revision, self._current, self._next, estimate)

    @property
    def levels(self) -> Mapping[str, Level]:
        """Return the level of each reservoir as it was believed at the last tick."""
        return self._monitor.feeds.levels

    @property
    def history_days(self) -> int:
        """Count the days of past demand and prices that the stand-ins and the forecast can use."""
        forecast_days = 7 * self.site.forecast.weeks if self.site.forecast.demand == "past" else 0
        return max(LIKE_DAY_REACH_DAYS, forecast_days) + SPARE_HISTORY_DAYS

    def orders(self) -> Orders:
        """Return what each link is to do until the last plan ends. Unchanged, it stays the same object."""
        plans = [held for held in (self._current, self._next) if held]
        return self._order_book.orders(plans, self._monitor.feeds, self._estimator.estimate.at)

    def request_replan(self, why: str) -> None:
        """Ask for a re-plan. It always ends in a new revision, if only of the same schedule."""
        self._policy.request(Trigger(f"asked for by {why}", owed=True))

    def look_again(self, why: str) -> None:
        """Search again for better plans. Today's schedule stays unless a new one is worth the change."""
        self._policy.look_again(why)

    def tick(self, now: datetime, feeds: Feeds, *, may_plan: bool = True) -> Tick:
        """Take in the time and the latest inputs and, if it `may_plan`, hand out the job that is due."""
        moved = self._move_to(now, feeds)
        self._monitor.update(self._estimator.read(self._current, feeds), now)
        waited = self._policy.waiting
        job = self._policy.due(now, self._current, self._next) if may_plan else None
        waiting = self._policy.waiting
        events = (f"cannot plan yet: {waiting}",) if waiting and waiting != waited else ()
        return self._with_save(replace(moved, job=job, events=moved.events + events), now)

    def finish(self, result: Result, now: datetime, feeds: Feeds | None = None) -> Tick:
        """Take in a job's result, and issue its plan if that is still wanted.

        The plan follows what `feeds` declare, which are by default those of the last tick.
        """
        feeds = feeds or self._monitor.feeds
        moved, job = self._move_to(now, feeds), result.job
        if not self._policy.close(result, now, self._current):
            return self._with_save(moved, now)
        if result.held is None:
            revision = self._current.plan.revision if self._current else 0
            event = f"kept revision {revision}, which still holds: {job.trigger.sentence}"
            return replace(moved, events=(*moved.events, event))
        if (fitted := self._amended(result.held, feeds, now)) is None:
            event = "dropped a plan that a change has overtaken, since EPANET could not amend it in time"
            return replace(moved, events=(*moved.events, event))
        held = self._issue(fitted, now)
        plan = held.plan
        if is_current := plan.valid_from <= now or job.in_force is not None:
            self._take_over(held, new_day=job.in_force is None)
        else:
            self._next = held
        what = f"{'current' if is_current else 'next'} plan, {plan.status}, {plan.cost:.2f} {plan.currency}"
        unchanged = ", schedule unchanged" if result.schedule_kept and fitted is result.held else ""
        events = (*moved.events, f"revision {plan.revision} ({what}{unchanged}): {held.cause}")
        return self._with_save(Tick(plans_changed=True, issued=(*moved.issued, held), events=events), now)

    def fail(self, job: Job, now: datetime) -> None:
        """Note that a job has failed, so that its day is tried again after a pause."""
        self._policy.fail(job, now)

    def status(self, now: datetime) -> Status:
        """Return what is due, and how the plant stands against the current plan."""
        site, held = self.site, self._current
        due = now >= plan_time(site, day_of(site, now) + DAY, site.schedule.plan_at)
        if held is None:
            return Status(due, self._policy.waiting)
        step, reservoirs = held.step_at(now), held.problem.reservoirs
        limits = {r.name: site.replan.drift_limit_m3(r.capacity_m3) for r in reservoirs}
        return Status(
            next_due=due,
            waiting=self._policy.waiting,
            overdue=self._policy.overdue(now),
            planned_m3=held.planned_m3(now),
            drift_m3=self._estimator.drift_m3(held),
            drift_limit_m3={name: limit for name, limit in limits.items() if limit is not None},
            min_m3={reservoir.name: reservoir.min_m3[step] for reservoir in reservoirs},
            max_m3={reservoir.name: reservoir.max_m3[step] for reservoir in reservoirs},
        )

    def _move_to(self, now: datetime, feeds: Feeds) -> Tick:
        """Move to a time, forwards or back. A plan that is neither for now nor for tomorrow is dropped."""
        before, coming = self._current, self._next
        plans = [held for held in (before, coming) if held]
        self._estimator.move_to(now.replace(microsecond=0), plans, feeds)
        if not (before and before.plan.valid_from - CLOCK_SLACK <= now < before.plan.valid_until):
            self._current = next((held for held in plans if held.is_valid_at(now)), None)
        midnight = day_start(self.site, planning_day(self.site, now, self._current) + DAY)
        self._next = next((held for held in plans if held.plan.valid_from == midnight), None)
        if self._current is before and self._next is coming:
            return Tick()
        if coming and self._current is coming:
            return self._promote(coming, before, feeds, now)
        gone = [held.plan.revision for held in plans if held is not self._current and held is not self._next]
        events = tuple(f"dropped revision {revision}, which is not for this time" for revision in gone)
        return Tick(plans_changed=True, events=events)

    def _promote(self, held: HeldPlan, before: HeldPlan | None, feeds: Feeds, now: datetime) -> Tick:
        """Make the next plan the current one."""
        issued: tuple[HeldPlan, ...] = ()
        # Even if it cannot be amended, the orders follow what is declared, and a re-plan is owed.
        fitted = self._amended(held, feeds, now) or held
        if fitted is not held or (before and before.plan.revision > held.plan.revision):
            # There was no time to renew it. It must not seem older than the day's last re-plan.
            held = self._issue(replace(fitted, cause="the day began before its plan was renewed"), now)
            issued = (held,)
            self._policy.request(Trigger("the last day did not end as this plan expected", optional=True))
        self._take_over(held, new_day=True)
        event = f"revision {held.plan.revision} is now the current plan"
        return Tick(plans_changed=True, issued=issued, events=(event,))

    def _amended(self, held: HeldPlan, feeds: Feeds, now: datetime) -> HeldPlan | None:
        """Return a plan as the plant would be told it, or None if the engine cannot work that out."""
        digest, draws_m3 = self._estimator.network_digest, self._estimator.estimate.state.draws_m3
        if (changed := amendment(self.site, digest, held, feeds, now, draws_m3)) is None:
            return held
        work = partial(plan_from_schedule, *changed)
        plan = self._engine.attempt(work, AMENDING_FACTOR) if self.site.hydraulics else work()
        return replace(held, plan=plan, problem=changed[0], course=None) if plan else None

    def _take_over(self, held: HeldPlan, *, new_day: bool) -> None:
        self._current = held
        self._estimator.adopt(held, afresh=new_day and not self._carry_over)

    def _issue(self, held: HeldPlan, now: datetime) -> HeldPlan:
        """Return a plan with the next revision number, and an id of its own."""
        self._revision += 1
        plan_id = str(uuid.uuid5(uuid.NAMESPACE_URL, f"{self.site.site}/{now.isoformat()}/{self._revision}"))
        created_at = now.replace(microsecond=0)
        plan = replace(held.plan, plan_id=plan_id, revision=self._revision, created_at=created_at)
        return replace(held, plan=plan)

    def _with_save(self, tick: Tick, now: datetime) -> Tick:
        """Return the tick with `save` set, if a plan has changed or the last save is old."""
        if not tick.plans_changed and self._saved_at and abs(now - self._saved_at) < SAVE_EVERY:
            return tick
        self._saved_at = now
        return replace(tick, save=True)
