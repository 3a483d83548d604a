"""Decides which plan to make next, and gathers all that making it needs."""

from collections import deque
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import partial
from typing import NamedTuple

from planner.model.errors import InputError
from planner.model.plan import Plan
from planner.model.problem import Notice
from planner.model.state import PlantState
from planner.planning.cycle.agenda import Agenda, Task
from planner.planning.cycle.amendment import is_amended
from planner.planning.cycle.in_force import agrees_with
from planner.planning.cycle.level_alarm import level_alarm
from planner.planning.cycle.minimum_times import minimum_served
from planner.planning.cycle.peak_guard import LEAST_RISE_SHARE
from planner.planning.cycle.plan_search import Job, Result, is_unproven
from planner.planning.cycle.start_schedule import Ordered, ordered_by_plan
from planner.planning.cycle.triggers import Trigger, doubt_change, input_change, override_over, trust_change
from planner.planning.cycle.well_change import well_change
from planner.planning.state.cycle_state import DayData, HeldPlan, PlanInputs
from planner.planning.state.day_data import InputMonitor
from planner.planning.state.declared import lasts_past
from planner.planning.state.estimator import StateEstimator
from planner.scenario.horizon import DAY, day_of, day_start, plan_time
from planner.scenario.later_days import later_days
from planner.site.schema import Site

# The pause after a failed job doubles from the first of these to the second.
FIRST_RETRY, LONGEST_RETRY = timedelta(seconds=5), timedelta(minutes=5)
# Re-plans that the plant causes may come this many at a time; on average they keep the set gap.
PLANT_BURST = 3
# Pumps and wells that do not follow the plan cause a re-plan at most this often.
DEVIATION_GAP = timedelta(minutes=15)
# So does a change of the other load or the look-ahead. The next plan waits longer.
OPTIONAL_GAP, TOMORROWS_OPTIONAL_GAP = timedelta(minutes=15), timedelta(hours=1)
# A job is given up if the clock is set back to more than this before its start.
LONGEST_SET_BACK = timedelta(hours=1)

SECOND_LOOK = Trigger("the last search had too little time", optional=True, thorough=True)
AMENDMENT = Trigger("the plan was only amended", urgent=True, owed=True)


class _Failure(NamedTuple):
    """A _Failure is a day's last failed attempt, and the pause that follows it."""

    at: datetime
    pause: timedelta
    inputs: PlanInputs


def planning_day(site: Site, now: datetime, current: HeldPlan | None) -> date:
    """Return today's date. A clock that is corrected to just before the current plan does not change it."""
    return day_of(site, max(now, current.plan.valid_from) if current else now)


class ReplanPolicy:
    """The re-plan policy turns triggers into jobs. Its agenda says whose turn it is."""

    def __init__(
        self,
        site: Site,
        monitor: InputMonitor,
        estimator: StateEstimator,
        carry_over: bool,
        last_day: date | None,
    ) -> None:
        self._last_day = last_day
        self.site, self._monitor, self._estimator, self._carry_over = site, monitor, estimator, carry_over
        self.waiting: str | None = None  # why a plan that is due cannot be made
        self._agenda = Agenda(site, monitor.settling_time)
        self._running: Job | None = None  # of the agenda's running task
        self._look_at_tomorrow: Trigger | None = None  # why a better next plan may be found
        self._request: Trigger | None = None
        self._replanned_at: datetime | None = None
        self._kept: Job | None = None  # the last job that has left the plan in force as it was
        self._plant_replans: deque[datetime] = deque(maxlen=PLANT_BURST)
        self._failed: dict[date, _Failure] = {}
        self._troubled_day: DayData | None = None  # the last tomorrow for whose sake today was re-planned
        self._known_steps: tuple[Ordered, ...] = ()  # from which a search on a model starts
        self._is_dear = False  # today's plan is so poor a start that its second look begins where it did

    def take_over_from(self, old: "ReplanPolicy") -> None:
        """Go on with the running job, the deadlines and the request of the policy before a reload."""
        self._agenda, self._running = replace(old._agenda, site=self.site), old._running
        self._look_at_tomorrow, self._known_steps = old._look_at_tomorrow, old._known_steps
        self._request, self._replanned_at = old._request, old._replanned_at
        self._plant_replans.extend(old._plant_replans)

    def request(self, trigger: Trigger) -> None:
        """Ask for a re-plan of today. An optional request does not displace one that is waiting."""
        if self._request is None or not trigger.optional:
            self._request = trigger

    def look_again(self, why: str) -> None:
        """Ask for a search of both days with the solver's whole time limit, which any other job may stop."""
        self._look_at_tomorrow = replace(SECOND_LOOK, sentence=why)
        self.request(self._look_at_tomorrow)

    def overdue(self, now: datetime) -> str | None:
        """Return a sentence if a plan for today is owed, and its time limit has passed."""
        return self._agenda.overdue(now)

    def due(self, now: datetime, current: HeldPlan | None, coming: HeldPlan | None) -> Job | None:
        """Return a new job if one is due. It supersedes the one that is running."""
        self.waiting = None
        day = planning_day(self.site, now, current)
        if self._running and not self._is_wanted(self._running, day, current):
            self._take_back()
        elif self._running and self._running.day == day:
            self._agenda.count_as_todays()
        today, tomorrow = self._review_today(day, now, current), None
        if not (self._running and self._running.day == day):
            tomorrow = self._review_tomorrow(day + DAY, now, current, coming)
        task = self._agenda.start_next(
            now,
            can_today=today is not None,
            can_tomorrow=tomorrow is not None,
            settled=self._monitor.settled,
            has_plan=current is not None,
        )
        if task is None or (inputs := today if task.is_today else tomorrow) is None:
            return None
        self._running = self._job(day if task.is_today else day + DAY, now, task, inputs, current)
        if self.site.hydraulics:
            if not (self._is_dear and self._request is SECOND_LOOK):
                self._learn_steps(current, coming)
            self._running = replace(self._running, earlier=self._known_steps)
        return self._running

    def close(self, result: Result, now: datetime, current: HeldPlan | None) -> bool:
        """End a job, and tell whether its result is still to be used. If not, its trigger comes up again."""
        job, task, today = result.job, self._agenda.running, planning_day(self.site, now, current)
        if job is not self._running or task is None:
            return False
        if result.stopped or not self._is_wanted(job, today, current):
            self._take_back()
            return False
        # A second result is taken even so: a step that changes some seconds late is better than no plan.
        if not task.second_try and _changes_begun_step(result, now):
            self._take_back(second_try=True)
            return False
        self._running = None
        self._agenda.complete()
        self._failed.pop(job.day, None)
        if job.request is self._request:
            self._request = None
        if job.in_force:
            self._replanned_at, self._kept = now, None if result.held else job
        if job.trigger.from_plant:
            self._plant_replans.append(now)
        held, hurried = result.held, self._agenda.was_hurried(task, job.seconds)
        may_improve = held and (result.cut_short or (hurried and self._may_save_much(held.plan)))
        if held and job.day > today:
            self._close_tomorrow(job, held, hurried=hurried)
        elif may_improve and not job.trigger.thorough:
            self.request(SECOND_LOOK)
            self._is_dear = result.is_dear
        return True

    def fail(self, job: Job, now: datetime) -> None:
        """End a job that has failed, and pause its day for twice as long as the last time."""
        if job is self._running:
            self._take_back()
            pause = 2 * self._failed[job.day].pause if job.day in self._failed else FIRST_RETRY
            self._failed = {day: failed for day, failed in self._failed.items() if abs(day - job.day) <= DAY}
            self._failed[job.day] = _Failure(now, min(pause, LONGEST_RETRY), job.inputs)

    def _learn_steps(self, current: HeldPlan | None, coming: HeldPlan | None) -> None:
        """Note the steps of the held plans, and for the hours that those lack the past ones of a day."""
        held = [step for each in (current, coming) if each for step in ordered_by_plan(each.plan.steps)]
        if held:
            begins = held[0].start
            past = [step for step in self._known_steps if begins - DAY < step.end and step.start < begins]
            self._known_steps = (*held, *(step._replace(end=min(step.end, begins)) for step in past))

    def _close_tomorrow(self, job: Job, held: HeldPlan, *, hurried: bool) -> None:
        """Note what a new next plan calls for."""
        # A model's search has no proof, and may yet find a way to keep the limits if it goes on.
        may_mend = self.site.hydraulics and is_unproven(held.plan) and not job.trigger.thorough
        self._look_at_tomorrow = SECOND_LOOK if hurried or may_mend else None
        if self._carry_over and not held.plan.within_limits and job.inputs.data != self._troubled_day:
            # Today was planned before tomorrow's demand was known, and may yet leave it a better start.
            self._troubled_day = job.inputs.data
            self.request(Trigger("tomorrow cannot keep its limits from where today ends", optional=True))

    def _may_save_much(self, plan: Plan) -> bool:
        """Tell whether a plan's gap leaves room for a saving that is worth a change of schedule."""
        least_saving = abs(plan.cost or 0.0) * self.site.replan.min_saving_percent / 100
        return plan.status == "feasible" and (plan.gap is None or plan.gap > least_saving)

    def _take_back(self, *, second_try: bool = False) -> None:
        self._running = None
        self._agenda.take_back(second_try=second_try)

    def _is_wanted(self, job: Job, today: date, current: HeldPlan | None) -> bool:
        """Tell whether a job still fits the clock and the current plan."""
        if job.day == today:
            return job.in_force is current and job.start <= self._estimator.estimate.at + LONGEST_SET_BACK
        return job.day == today + DAY and job.start == day_start(self.site, job.day)

    def _review_today(self, day: date, now: datetime, current: HeldPlan | None) -> PlanInputs | None:
        """Bring today's task up to date, and return the inputs if a job could be made from them."""
        data = self._data(day, now, current)
        running = self._running if self._running and self._running.day == day else None
        # A plan is owed even while the data for it are missing.
        known = data or (current.inputs.data if current else None)
        if known is None:
            self._agenda.note_today(None, now)
            return None
        inputs = self._inputs(known, now)
        self._agenda.note_today(self._todays_trigger(inputs, now, current, running), now)
        return inputs if data and not self._is_paused(day, inputs, now) else None

    def _review_tomorrow(
        self, day: date, now: datetime, current: HeldPlan | None, coming: HeldPlan | None
    ) -> PlanInputs | None:
        """Bring tomorrow's task up to date, and return the inputs if a job could be made from them."""
        is_due = coming is not None or now >= plan_time(self.site, day, self.site.schedule.plan_at)
        if not is_due or (data := self._data(day, now, coming)) is None:
            self._agenda.note_tomorrow(None, now)
            return None
        inputs = self._inputs(data, now, follows=current.plan.revision if current else 0)
        self._agenda.note_tomorrow(self._tomorrows_trigger(day, inputs, now, coming), now)
        return None if self._is_paused(day, inputs, now) else inputs

    def _todays_trigger(
        self, inputs: PlanInputs, now: datetime, current: HeldPlan | None, running: Job | None
    ) -> Trigger | None:
        """Return the most pressing reason to plan today that the running job does not cover, if any."""
        site, estimator = self.site, self._estimator
        latest = running or current
        if latest is None:
            return Trigger("there was no plan for today", owed=True)
        kept = self._kept if self._kept and self._kept.in_force is latest else None
        change = input_change(site, (kept or latest).inputs, inputs, now)
        is_soon = running or (self._replanned_at and abs(now - self._replanned_at) < OPTIONAL_GAP)
        triggers = [None if change and change.optional and is_soon else change]
        if current and not (running and running.trigger.owed):
            alarm = level_alarm(
                site, current, estimator.drift_m3(current), estimator.gains_m3h, now, estimator.blurs_m3
            )
            triggers += [
                alarm and replace(alarm, owed=True),
                override_over(site, current, estimator.estimate.at),
                AMENDMENT if is_amended(current.plan) else None,
            ]
        triggers.append(trust_change(latest.inputs, inputs))
        if not running or running.request is not self._request:
            triggers.append(self._request)
        if current and not running:
            estimate = estimator.estimate
            triggers += [minimum_served(current, estimate), doubt_change(current, self._monitor.feeds)]
            triggers.append(well_change(current, estimate, self.site.display.flow))
            triggers.append(self._routine_trigger(current, now))
        allowed = [each for each in triggers if each and (not each.from_plant or self._may_heed_plant(now))]
        return max(allowed, key=lambda each: (each.urgent, each.owed, not each.optional), default=None)

    def _tomorrows_trigger(
        self, day: date, inputs: PlanInputs, now: datetime, coming: HeldPlan | None
    ) -> Trigger | None:
        """Return a trigger if tomorrow has no plan, or what its plan or job is made from has changed."""
        latest = self._running or coming
        if latest is None:
            return Trigger(f"the plan for {day} is due")
        is_soon = self._running or (coming and abs(now - coming.plan.created_at) < TOMORROWS_OPTIONAL_GAP)
        if (trigger := input_change(self.site, latest.inputs, inputs, now)) and not (
            trigger.optional and is_soon
        ):
            return trigger
        if latest.inputs.follows_revision != inputs.follows_revision:
            return Trigger(f"it follows on from revision {inputs.follows_revision}")
        if coming and not is_soon and self._has_a_new_peak(coming):
            return Trigger("a new peak has been set", optional=True)
        if coming and not self._running and is_amended(coming.plan):
            return replace(AMENDMENT, urgent=False)
        is_unproven = coming and coming.plan.status != "optimal" and not self._running
        return self._look_at_tomorrow if is_unproven else None

    def _has_a_new_peak(self, coming: HeldPlan) -> bool:
        """Tell whether the plant has passed a peak that the next plan goes on from."""
        peaks_kw, day = self._estimator.peaks_kw, day_of(self.site, coming.plan.valid_from)
        lasting = {key for key, (_, charge) in self.site.charges.items() if charge.period_start(day) < day}
        charges = [charge for _, charge in coming.problem.charges if charge.key in lasting]
        return any(peaks_kw.get(each.key, 0.0) > (1 + LEAST_RISE_SHARE) * each.peak_kw for each in charges)

    def _routine_trigger(self, current: HeldPlan, now: datetime) -> Trigger | None:
        """Return an optional trigger if links have deviated, or the set time has passed since a re-plan."""
        since = abs(now - max(current.plan.valid_from, self._replanned_at or current.plan.valid_from))
        if since >= DEVIATION_GAP and (deviating := self._estimator.have_deviated):
            return Trigger(f"{', '.join(sorted(deviating))} did not follow the plan", optional=True)
        minutes = self.site.replan.every_minutes
        if minutes and since >= timedelta(minutes=minutes):
            return Trigger(f"{minutes:g} minutes have passed since the last look", optional=True)
        return None

    def _may_heed_plant(self, now: datetime) -> bool:
        window = PLANT_BURST * timedelta(minutes=self.site.replan.min_gap_minutes)
        return len(self._plant_replans) < PLANT_BURST or abs(now - self._plant_replans[0]) >= window

    def _is_paused(self, day: date, inputs: PlanInputs, now: datetime) -> bool:
        """Tell whether a day is pausing after a failure. A new declaration ends the pause."""
        failure = self._failed.get(day)
        if failure is None or abs(now - failure.at) >= failure.pause:
            return False
        change = input_change(self.site, failure.inputs, inputs, now)
        return not (change and change.owed)

    def _data(self, day: date, now: datetime, held: HeldPlan | None) -> DayData | None:
        """Return a day's demand and prices, or None while they are missing."""
        data = self._monitor.day(day, now)
        if held and held.inputs.network_digest == self._estimator.network_digest:
            data = _better_of(data, held.inputs.data)
        if isinstance(data, InputError):
            self.waiting = "; ".join(data.messages) if self._monitor.has_had_time else None
            return None
        return data

    def _inputs(self, data: DayData, now: datetime, follows: int = 0) -> PlanInputs:
        """Return what a day's plan would be made from now."""
        ahead, monitor = timedelta(hours=self.site.horizon.lookahead_hours), self._monitor
        start, end = data.edges[0], data.edges[-1] + max(ahead, DAY * self._carry_over)
        outages = tuple(o for o in monitor.feeds.overrides(self.site, start) if o.touches(start, end))
        digest = monitor.digest(day_of(self.site, data.edges[-1]), now) if ahead else ""
        return PlanInputs(data, outages, self._estimator.network_digest, monitor.unmeasured, follows, digest)

    def _job(self, day: date, now: datetime, task: Task, inputs: PlanInputs, current: HeldPlan | None) -> Job:
        """Return a day's job, with its starting state, the next day's data and the warnings on its inputs."""
        feeds, provenance, estimator = self._monitor.feeds, inputs.data.provenance, self._estimator
        is_today, start, state = task.is_today, day_start(self.site, day), PlantState()
        step_end = current.running_step(now).end if current and is_today else None
        if is_today and (current or self._carry_over):
            start, state = estimator.estimate.at, estimator.starting_state(feeds)
            # The start is a whole second, and an override that has just ended must not rule the first step.
            inputs = replace(inputs, outages=tuple(o for o in inputs.outages if lasts_past(o, now)))
        elif self._carry_over or self.site.ties_days:
            state, plans = estimator.starting_state(feeds), [current] if current else []
            state = estimator.carried(state, estimator.estimate.at, start, plans)
            if not self._carry_over:  # each day starts as the site file says, but its periods go on
                state = PlantState(peaks_kw=state.peaks_kw, draws_m3=state.draws_m3)
        warnings = [notice for notices in feeds.notices.values() for notice in notices]
        tomorrow = self._monitor.day(day + DAY, now, impatient=True) if self._carry_over else None
        if self._carry_over:
            warnings += [notice for level in feeds.levels.values() for notice in level.notices]
            warnings += [_level_stand_in(name, state) for name in inputs.unmeasured]
            if all(name in state.volumes_m3 for name in self.site.reservoirs):  # else they are assumed
                provenance = replace(
                    provenance, levels="measured" if feeds.levels and not inputs.unmeasured else "predicted"
                )
        if is_today:
            estimator.have_deviated.clear()
        return Job(
            site=self.site,
            day=day,
            now=now,
            trigger=task.trigger,
            inputs=inputs,
            start=start,
            state=state,
            provenance=provenance,
            warnings=tuple(warnings),
            tomorrow=tomorrow if isinstance(tomorrow, DayData) else None,
            in_force=current if is_today else None,
            deviating=estimator.deviating,
            gains_m3h=estimator.gains_m3h if is_today else {},
            request=self._request if is_today else None,
            deadline=task.deadline or now,
            seconds=self._agenda.search_seconds(task, now, step_end),
            before=None if is_today else current,
            later_days=partial(
                later_days,
                self.site,
                series=feeds,
                overrides=feeds.outages + inputs.outages,
                history_until=self._monitor.history_until(day, now),
                carries=self._carry_over,
                last_day=self._last_day,
            ),
        )


def _level_stand_in(name: str, state: PlantState) -> Notice:
    stand_in = "the plan's prediction" if name in state.volumes_m3 else "the site file's initial volume"
    return Notice("level_stand_in", f"{name}: no level is believed; {stand_in} stands in")


def _changes_begun_step(result: Result, now: datetime) -> bool:
    """Tell whether a step began under the old plan while the search ran, and the new plan differs there."""
    job = result.job
    if result.held is None or job.in_force is None or job.trigger.urgent:
        return False
    return not agrees_with(job.in_force, [s for s in result.held.plan.steps if job.now <= s.start < now])


def _better_of(latest: DayData | InputError, held: DayData) -> DayData:
    """Return the latest data, with the held plan's for what has gone, as after a restart."""
    if isinstance(latest, InputError):
        return held
    if latest.provenance.demand == "stand_in" and held.provenance.demand == "received":
        latest = latest.with_demand_of(held)
    if latest.provenance.tariff == "stand_in" and held.provenance.tariff == "received":
        latest = replace(
            held.with_demand_of(latest), others_kw=latest.others_kw, load_warnings=latest.load_warnings
        )
    return latest
