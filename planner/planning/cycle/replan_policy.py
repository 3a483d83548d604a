"""Decides which plan to make next, and gathers all that making it needs."""

import hashlib
import json
from collections import deque
from dataclasses import replace
from datetime import date, datetime, timedelta

from planner.model.errors import InputError
from planner.model.problem import Notice
from planner.model.state import Override, PlantState
from planner.planning.cycle.jobs import Job, Result, changes_begun_step
from planner.planning.cycle.triggers import Trigger, basis_change, level_alarm, outage_over, trust_change
from planner.planning.state.cycle_state import DayData, HeldPlan, PlanInputs
from planner.planning.state.feeds import Feeds
from planner.planning.state.tracker import Tracker, carried_forward
from planner.planning.state.watch import InputWatch
from planner.scenario.horizon import DAY, day_of, day_start, plan_time
from planner.site.schema import KINDS, Site

FIRST_RETRY, LONGEST_RETRY = timedelta(seconds=5), timedelta(minutes=5)
# Re-plans that the plant causes may come this many at a time; on average they keep the set gap.
PLANT_BURST = 3
ASTRAY_GAP = timedelta(minutes=15)


class ReplanPolicy:
    """One job runs at a time, and today's comes before tomorrow's."""

    def __init__(self, site: Site, watch: InputWatch, tracker: Tracker, *, carry_over: bool) -> None:
        self.site = site
        self._watch, self._tracker, self._carry_over = watch, tracker, carry_over
        self._network = _network_digest(site)
        self._running: Job | None = None
        self._request: Trigger | None = None
        self._looked_at: datetime | None = None  # when today was last planned again
        self._plant_replans: deque[datetime] = deque(maxlen=PLANT_BURST)
        self._failed: dict[date, tuple[datetime, timedelta]] = {}
        self._troubled_day: DayData | None = None
        self.waiting: str | None = None

    def request(self, cause: Trigger) -> None:
        if self._request is None or not cause.optional:
            self._request = cause

    def due(self, now: datetime, current: HeldPlan | None, coming: HeldPlan | None) -> Job | None:
        self.waiting = None
        today = day_of(self.site, max(now, current.plan.valid_from) if current else now)
        if self._running and not self._is_wanted(self._running, today, current):
            self._running = None
        job = self._todays_job(today, now, current)
        if job is None and not (self._running and self._running.day == today):
            job = self._tomorrows_job(today + DAY, now, current, coming)
        self._running = job or self._running
        return job

    def close(self, result: Result, now: datetime, current: HeldPlan | None) -> bool:
        """Whether the result is still to be used. If not, its cause comes up again."""
        job = result.job
        if job is not self._running:
            return False
        self._running = None
        today = day_of(self.site, max(now, current.plan.valid_from) if current else now)
        if result.stopped or not self._is_wanted(job, today, current) or changes_begun_step(result, now):
            return False
        self._failed.pop(job.day, None)
        if job.request is self._request:
            self._request = None
        if job.in_force:
            self._looked_at = now
        if job.cause.from_plant:
            self._plant_replans.append(now)
        if result.plan and job.day > today and not result.plan.within_limits:
            self._try_to_help(job.basis.data)
        return True

    def fail(self, job: Job, now: datetime) -> None:
        if job is self._running:
            self._running = None
            delay = (
                min(2 * self._failed[job.day][1], LONGEST_RETRY) if job.day in self._failed else FIRST_RETRY
            )
            self._failed = {day: held for day, held in self._failed.items() if abs(day - job.day) <= DAY}
            self._failed[job.day] = now, delay

    def _try_to_help(self, tomorrow: DayData) -> None:
        """Today was planned before tomorrow's demand was known, and may yet leave it a better start."""
        if self._carry_over and tomorrow != self._troubled_day:
            self._troubled_day = tomorrow
            self.request(Trigger("tomorrow cannot keep its limits from where today ends", optional=True))

    def _is_wanted(self, job: Job, today: date, current: HeldPlan | None) -> bool:
        if job.day == today:
            return job.in_force is current and job.start <= self._tracker.carried.at + DAY / 24
        return job.day == today + DAY and job.start == day_start(self.site, job.day)

    def _todays_job(self, day: date, now: datetime, current: HeldPlan | None) -> Job | None:
        basis = self._basis(day, now, current)
        if basis is None:
            return None
        if self._running and self._running.day == day:
            cause = basis_change(self._running.basis, basis, now, self.site.zone)
            if cause and current:
                cause = replace(cause, urgent=cause.urgent or self._running.cause.urgent)
        elif current:
            cause = self._why_again(current, basis, now)
        else:
            cause = Trigger("there was no plan for today")
        if cause is None or not (self._watch.settled or (cause.urgent and not cause.from_plant and current)):
            return None
        if self._running and cause.optional:
            return None
        if current is None and not self._carry_over:
            return self._job(day, now, cause, basis, day_start(self.site, day), PlantState(), None)
        state = self._tracker.state_now(self._watch.feeds)
        return self._job(day, now, cause, basis, self._tracker.carried.at, state, current)

    def _tomorrows_job(
        self, day: date, now: datetime, current: HeldPlan | None, coming: HeldPlan | None
    ) -> Job | None:
        site = self.site
        if coming is None and now < plan_time(site, day, site.schedule.plan_at):
            return None
        basis = self._basis(day, now, coming, follows=current.plan.revision if current else 0)
        if basis is None or not self._watch.settled:
            return None
        cause: Trigger | None = Trigger(f"the plan for {day} is due")
        if old := self._running.basis if self._running else coming and coming.inputs:
            cause = basis_change(old, basis, now, site.zone)
            if cause is None and old.follows_revision != basis.follows_revision:
                cause = Trigger(f"it follows on from revision {basis.follows_revision}")
        if cause is None:
            return None
        start, state = day_start(site, day), PlantState()
        if self._carry_over:
            at, known = self._tracker.carried.at, self._tracker.state_now(self._watch.feeds)
            state = carried_forward(site, known, at, start, [current] if current else [], Feeds())
        return self._job(day, now, cause, basis, start, state, None)

    def _why_again(self, current: HeldPlan, basis: PlanInputs, now: datetime) -> Trigger | None:
        causes = [
            basis_change(current.inputs, basis, now, self.site.zone),
            level_alarm(self.site, current, self._tracker.drift_m3(current), self._tracker.gains_m3h, now),
            outage_over(current, self._tracker.carried.at),
            trust_change(current.inputs, basis),
            self._request,
            self._routine(current, now),
        ]
        allowed = [cause for cause in causes if cause and (not cause.from_plant or self._may_heed_plant(now))]
        return max(allowed, key=lambda cause: (cause.urgent, not cause.optional), default=None)

    def _routine(self, current: HeldPlan, now: datetime) -> Trigger | None:
        since = abs(now - max(current.plan.valid_from, self._looked_at or current.plan.valid_from))
        if since >= ASTRAY_GAP and (deviating := self._tracker.strayed):
            return Trigger(f"{', '.join(sorted(deviating))} did not follow the plan", optional=True)
        minutes = self.site.replan.every_minutes
        if minutes and since >= timedelta(minutes=minutes):
            return Trigger(f"{minutes:g} minutes have passed since the last look", optional=True)
        return None

    def _may_heed_plant(self, now: datetime) -> bool:
        window = PLANT_BURST * timedelta(minutes=self.site.replan.min_gap_minutes)
        return len(self._plant_replans) < PLANT_BURST or abs(now - self._plant_replans[0]) >= window

    def _basis(self, day: date, now: datetime, held: HeldPlan | None, follows: int = 0) -> PlanInputs | None:
        """Data that has gone, as after a restart without retained messages, does not undo a plan."""
        if day in self._failed and abs(now - self._failed[day][0]) < self._failed[day][1]:
            return None
        data = self._watch.day(day, now)
        if held and held.inputs.network_digest == self._network:
            data = _better_of(data, held.inputs.data)
        if isinstance(data, InputError):
            self.waiting = "; ".join(data.messages) if self._watch.settled else None
            return None
        unmeasured = self._watch.unmeasured
        outages = self._outages(data.edges[0], data.edges[-1] + (DAY if self._carry_over else timedelta()))
        return PlanInputs(
            data=data,
            outages=outages,
            network_digest=self._network,
            unmeasured=unmeasured,
            follows_revision=follows,
        )

    def _outages(self, start: datetime, end: datetime) -> tuple[Override, ...]:
        feeds = self._watch.feeds
        reported = [Override(name, start, None) for name, usable in feeds.availability.items() if not usable]
        outages = (*self.site.overrides, *feeds.outages, *reported)
        return tuple(o for o in outages if o.start < end and (o.end is None or o.end > start))

    def _job(
        self,
        day: date,
        now: datetime,
        cause: Trigger,
        basis: PlanInputs,
        start: datetime,
        state: PlantState,
        in_force: HeldPlan | None,
    ) -> Job:
        following = self._watch.day(day + DAY, now, impatient=True) if self._carry_over else None
        today = start <= now or in_force is not None
        job = Job(
            site=self.site,
            day=day,
            now=now,
            cause=cause,
            basis=basis,
            start=start,
            state=state,
            following=following if isinstance(following, DayData) else None,
            in_force=in_force,
            deviating=self._tracker.deviating,
            gains_m3h=self._tracker.gains_m3h if today else {},
            request=self._request if today else None,
            warnings=tuple(notice for notices in self._watch.feeds.notices.values() for notice in notices),
        )
        if today:
            self._tracker.strayed.clear()
        return self._with_levels(job) if self._carry_over else job

    def _with_levels(self, job: Job) -> Job:
        unknown = [name for name in self.site.reservoirs if name not in job.state.volumes_m3]
        notices = [notice for level in self._watch.feeds.levels.values() for notice in level.notices]
        for name in job.basis.unmeasured:
            stand_in = "the site file's initial volume" if name in unknown else "the plan's prediction"
            notices.append(Notice("level_stand_in", f"{name}: no level is believed; {stand_in} stands in"))
        return replace(
            job,
            levels="assumed" if unknown else "predicted" if job.basis.unmeasured else "measured",
            warnings=(*job.warnings, *notices),
        )


def _better_of(latest: DayData | InputError, held: DayData) -> DayData | InputError:
    if isinstance(latest, InputError):
        return held
    if latest.provenance.demand == "stand_in" and held.provenance.demand == "received":
        latest = latest.with_demand_of(held)
    if latest.provenance.tariff == "stand_in" and held.provenance.tariff == "received":
        latest = held.with_demand_of(latest)
    return latest


def _network_digest(site: Site) -> str:
    """Defaults are left out, so that a new key in a later version changes nothing."""
    keys = {*KINDS, "site", "timezone", "currency", "horizon", "not_together", "contract", "forecast"}
    plain = site.model_dump(include=keys, exclude_defaults=True, warnings=False)
    text = json.dumps(
        plain, default=lambda v: sorted(map(str, v)) if isinstance(v, frozenset | set) else str(v)
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]
