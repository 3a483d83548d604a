"""Runs one turn of the service: it takes in, decides, stores, and only then publishes."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from planner.model.errors import InputError
from planner.model.problem import Notice
from planner.model.state import PlantState
from planner.planning.cycle import Cycle, Status, Tick
from planner.planning.cycle.orders import latest_others_at
from planner.planning.state.cycle_state import CycleState, HeldPlan
from planner.planning.state.declared import fit_to_site, lasts_past, renamed_elements
from planner.planning.state.engine_watch import EngineWatch
from planner.planning.state.feeds import Feeds
from planner.service.archive import RECENT_PLANS, Archive
from planner.service.commands import Reports, Verdict
from planner.service.intake.aside import LONGEST_CALL_SECONDS
from planner.service.intake.intake import Intake
from planner.service.metrics import Counters
from planner.service.mqtt.endpoint import make_endpoint
from planner.service.mqtt.gateway import Gateway
from planner.service.payloads import Plans
from planner.service.snapshot import Measurement, Snapshot
from planner.service.store.database import store_path
from planner.service.store.store import Store
from planner.service.worker import FinishedJob, Worker
from planner.site.schema import Site

log = logging.getLogger(__name__)

# How long planning waits for a connection's retained inputs, rather than begin from stand-ins.
GRACE_SECONDS = 2.0
LOADING_SECONDS = LONGEST_CALL_SECONDS  # how much longer a first plan waits for an input that is being read
LOGGED_NOTES = 3  # of a plan's violations, and of its warnings; the plan itself has them all


class Clock(NamedTuple):
    """A Clock gives the time that the service plans by. Time-outs use the monotonic clock instead."""

    now: Callable[[], datetime]
    settle_seconds: float = 1.5  # of quiet on this clock, after which a burst of input is over
    engine_seconds: float | None = None  # for which a turn waits for EPANET; None is without a limit


SYSTEM_CLOCK = Clock(lambda: datetime.now(UTC), engine_seconds=0.5)


class Coordinator:
    """A Coordinator joins the planning cycle to the inputs, the solver's thread, the store and the broker."""

    # Made by `_resume`, from what the store holds.
    _archive: Archive
    _cycle: Cycle
    _intake: Intake

    def __init__(self, site: Site, clock: Clock, wake: Callable[[], None], counters: Counters) -> None:
        self.site, self._clock, self._counters, self._wake = site, clock, counters, wake
        self.reload_error: str | None = None
        self._planning_error: str | None = None
        self._engine = EngineWatch(clock.engine_seconds)
        self._engine_trouble: str | None = None  # as it was last logged
        path = store_path(site.site, site.path, site.state_dir)
        endpoint = make_endpoint(site.mqtt, site.site, path)
        self.store = Store(path, site.store, counters)
        self.store.load(self._resume, RECENT_PLANS)
        self.gateway = Gateway(site, endpoint, self._intake, counters, wake)
        self.worker = Worker(site, wake)
        self._started_at = clock.now()
        self._grace_ends = time.monotonic() + GRACE_SECONDS
        self._highs_stands_in = False
        self._unapplied: tuple[Notice, ...] = ()  # commands that do not fit the site file
        self._measured: Mapping[str, Measurement] = {}
        # The last revision that was issued before this start, as far as is known.
        self._inherited_revision = self._cycle.state.revision
        if self.store.last_revision > self._inherited_revision:
            self._skip_to(self.store.last_revision)
        if self._inherited_revision:
            self.gateway.guard.suspect_next_plan()
        self.snapshot = self._take_snapshot(self._started_at)

    def start(self) -> None:
        """Start the network thread and the solver's."""
        self.gateway.session.start()
        self.worker.start()

    def turn(self) -> None:
        """Do all that is due now. Nothing is published or answered before it is stored."""
        now = self._clock.now()
        has_retained = self.gateway.session.settled
        has_inputs = has_retained or time.monotonic() >= self._grace_ends
        self._heed_retained_plans()
        self._intake.take_in(now, has_retained=has_retained)
        verdicts = self._carry_out_commands(now)
        if has_inputs:
            self._decide(now)
        self._save(everything=False)
        for verdict in verdicts:
            self.gateway.answer_command(verdict.to_json(self.store.trouble))
        if has_inputs:
            self.gateway.publish(self._plans(), self._cycle.orders(), self._cycle.state.revision, now)
            if not self.gateway.heard_retained:
                overrides = self._feeds(now).overrides(self.site, now)
                self.gateway.publish_stops(self._cycle.orders(), overrides, now)
        self.snapshot = self._take_snapshot(now)

    def reload(self, site: Site) -> None:
        """Go on with a new site file. All that can fail comes before the first change."""
        endpoint = make_endpoint(site.mqtt, site.site, self.store.path)
        cycle = self._cycle.reloaded(site)
        intake = Intake(site, cycle.history_days, self._counters, self._wake)
        self._intake.take_in(self._clock.now(), has_retained=self.gateway.session.settled)
        intake.take_over_from(self._intake)
        self._follow_renames(site)
        self.site, self._cycle, self._intake = site, cycle, intake
        self.store.settings = site.store
        self.gateway.reconfigure(site, endpoint, intake)
        self._grace_ends = time.monotonic() + GRACE_SECONDS

    def stop(self) -> None:
        """End any search, store all state, and leave the broker."""
        self.worker.cancel()
        self._intake.finish(self._clock.now())
        self._archive.save_cycle_state(self._cycle.state)
        self._save(everything=True)
        self._intake.close()
        self.gateway.session.stop()
        self.store.close()

    def _resume(self, documents: Mapping[str, str], summaries: list[tuple[str, str]]) -> None:
        """Set up the cycle and the inputs from what the store holds."""
        self._archive = Archive(self.store, documents, summaries)
        self._cycle = self._new_cycle(self.site, self._archive.found_cycle_state)
        self._intake = Intake(self.site, self._cycle.history_days, self._counters, self._wake)
        self._intake.restore(documents)

    def _new_cycle(self, site: Site, state: CycleState) -> Cycle:
        cycle = Cycle(site, state, self._clock.settle_seconds, engine=self._engine)
        if cause := self._archive.commands.replan_cause:
            cycle.request_replan(cause)
        return cycle

    def _follow_renames(self, site: Site) -> None:
        """Keep the outages, forces and limits of each element that a reload has only renamed."""
        commands, new_names = self._archive.commands, renamed_elements(self.site, site)
        for name in new_names.keys() & {window.element for window in commands.windows}:
            log.warning("%s is renamed %s, and keeps what commands have declared", name, new_names[name])
        commands.rename(new_names)
        self._archive.save_commands()

    def _heed_retained_plans(self) -> None:
        """Go on from the broker's revision if it retains a plan that the store does not know.

        Until the broker is first heard, the plans of this run do not count: they may reuse its numbers.
        """
        issued = self._cycle.state.revision
        known = issued if self.gateway.heard_retained else self._inherited_revision
        if (retained := self.gateway.take_retained_revision()) > known:
            self._skip_to(max(retained, issued))

    def _skip_to(self, revision: int) -> None:
        """Count on from `revision`, and drop the stored plans: they are older, and must not follow it."""
        log.warning("Revision %d was issued, but is not in the store; planning afresh", revision)
        log.warning(
            "Outages, forces and limits that the store has missed are lost; send those commands again"
        )
        self.worker.cancel()
        self._inherited_revision = revision
        state = replace(self._cycle.state, revision=revision, current=None, next=None)
        self._cycle = self._new_cycle(self.site, state)

    def _carry_out_commands(self, now: datetime) -> list[Verdict]:
        """Carry out the commands that have come, and return the verdicts, to be sent once they are stored."""
        commands, messages = self._archive.commands, self.gateway.take_commands()
        if not messages:
            return []
        feeds = self._intake.feeds(now, ())
        tripped = [name for name, usable in feeds.availability.items() if not usable]
        reports = Reports(tripped, self._intake.forget_trip, partial(latest_others_at, self.site, feeds))
        verdicts = [commands.carry_out(message, self.site, now, reports) for message in messages]
        for verdict in verdicts:
            self._counters.commands["accepted" if verdict.accepted else "rejected"].inc()
            if verdict.accepted:
                log.info("Accepted command %s: %s", verdict.id, verdict.message)
            else:
                log.warning("Rejected command %s: %s", verdict.id or "without an id", verdict.message)
        self._archive.save_commands()
        if commands.replan_cause and any(verdict.accepted for verdict in verdicts):
            self._cycle.request_replan(commands.replan_cause)
        return verdicts

    def _decide(self, now: datetime) -> None:
        """Give the cycle the solver's results and the latest inputs, and do what it asks."""
        self._look_again_once_compiled()
        feeds = self._feeds(now)
        for finished in self.worker.take_finished():
            self._finish(finished, now, feeds)
        self._follow(self._cycle.tick(now, feeds, may_plan=not self._awaits_data(now)))
        self._note_engine_trouble()
        self._measured = {
            name: Measurement(level.time or now, level.volume_m3)
            for name, level in self._cycle.levels.items()
            if level.volume_m3 is not None
        }
        self._archive.extend_trails(self._measured, now)

    def _note_engine_trouble(self) -> None:
        """Log when the engine fails the cycle, and when it serves it again."""
        cause = self._engine.trouble if self.site.hydraulics else None
        trouble = cause and f"Levels are predicted by the plan alone, since EPANET has failed: {cause}"
        if trouble and trouble != self._engine_trouble:
            log.error("%s", trouble)
        elif self._engine_trouble and not trouble:
            log.info("EPANET works again")
        self._engine_trouble = trouble

    def _awaits_data(self, now: datetime) -> bool:
        """Tell whether to wait for an input's first data. A plan in force must soon follow an outage."""
        is_in_force = any(
            plan and plan.valid_from <= now < plan.valid_until for plan in self._plans().values()
        )
        longer_seconds = 0.0 if is_in_force else LOADING_SECONDS
        return bool(self._intake.loading) and time.monotonic() < self._grace_ends + longer_seconds

    def _look_again_once_compiled(self) -> None:
        """Ask for better plans once the solver is compiled: on a large network HiGHS's can be poor."""
        stood_in, self._highs_stands_in = self._highs_stands_in, self.worker.notice is not None
        plans = filter(None, self._plans().values())
        if stood_in and not self._highs_stands_in and any(plan.status != "optimal" for plan in plans):
            self._cycle.look_again("the solver has been compiled")

    def _feeds(self, now: datetime) -> Feeds:
        """Return the latest inputs, with all that commands have declared. Log what does not fit the site."""
        windows, unapplied = fit_to_site(self._archive.commands.windows, self.site, now)
        for notice in unapplied:
            if notice not in self._unapplied:
                log.warning("%s", notice.message)
        self._unapplied = unapplied
        feeds = self._intake.feeds(now, windows)
        return replace(feeds, notices={**feeds.notices, "commands": unapplied})

    def _finish(self, finished: FinishedJob, now: datetime, feeds: Feeds) -> None:
        """Give the cycle a job's result, or report its failure."""
        job, outcome, seconds = finished
        if isinstance(outcome, Exception):
            self._planning_error = f"Planning failed, and will be tried again: {outcome}"
            bug = None if isinstance(outcome, InputError) else outcome
            log.error("%s", self._planning_error, exc_info=bug)
            self._counters.runs["failed"].inc()
            self._cycle.fail(job, now)
        else:
            self._planning_error = None
            self._counters.solve_duration.observe(seconds)
            self._follow(self._cycle.finish(outcome, now, feeds))

    def _follow(self, tick: Tick) -> None:
        """Do what the cycle asks: log its events, archive its plans and state, and start its job."""
        _log_tick(tick)
        for held in tick.issued:
            self._issue(held)
        if tick.save or tick.plans_changed or tick.issued:
            self._archive.save_cycle_state(self._cycle.state)
        if tick.job:
            self.worker.submit(tick.job)

    def _issue(self, held: HeldPlan) -> None:
        """Archive and count a new plan. A new current plan fulfils a command to plan again."""
        self._archive.add_plan(held)
        self._counters.runs[held.plan.status].inc()
        if held is self._cycle.state.current and self._archive.commands.replan_cause:
            self._archive.commands.replan_cause = None
            self._archive.save_commands()

    def _save(self, everything: bool) -> None:
        for key, document in self._intake.unsaved(everything).items():
            self.store.put(key, document)
        self.store.flush()

    def _plans(self) -> Plans:
        state = self._cycle.state
        slots = {"current": state.current, "next": state.next}
        return {slot: held.plan if held else None for slot, held in slots.items()}

    def _take_snapshot(self, now: datetime) -> Snapshot:
        """Return the service as it is now, for the other threads to read."""
        state, status = self._cycle.state, self._cycle.status(now)
        lasting = [window for window in self._archive.commands.windows if lasts_past(window, now)]
        return Snapshot(
            site=self.site,
            now=now,
            plans=self._plans(),
            solved={held.plan.plan_id: held.problem for held in (state.current, state.next) if held},
            status=status,
            measured=self._measured,
            trails=self._archive.trails_until(self._measured),
            history=tuple(self._archive.history),
            input_ages_seconds=self._intake.ages_seconds(now, self._started_at),
            figures={
                "outages": sum(not window.is_limit for window in lasting),
                "limits": sum(window.is_limit for window in lasting),
                "commands_not_applied": len(self._unapplied),
                "mqtt_connected": self.gateway.session.connected,
                "mqtt_unacknowledged": len(self.gateway.unacknowledged()),
                "store_healthy": self.store.trouble is None,
                "store_size_bytes": self.store.size_bytes,
                "store_damaged_files": len(self.store.damaged_files),
                "last_reload_successful": self.reload_error is None,
                "engine_healthy": self._engine_trouble is None,
            },
            unready=self._unready(status),
            problems=self._problems(status),
            plant=state.estimate.state if state.estimate else PlantState(),
            declared=lasting,
        )

    def _unready(self, status: Status) -> list[str]:
        """Return the reasons why a consumer that subscribes now would not get the right plan."""
        reasons = [status.overdue] if self._cycle.state.current else ["no plan is in force", status.waiting]
        if not self._cycle.state.current or status.overdue:
            reasons.append(self.worker.delay)
        reasons += [f"{key} is still being read" for key in self._intake.loading]
        return [*filter(None, reasons), *self.gateway.unready()]

    def _problems(self, status: Status) -> list[str]:
        """Return what an operator should know, the gravest first."""
        problems = [
            *self.gateway.problems(),
            self.store.trouble and f"The store cannot be written: {self.store.trouble}",
            *(notice.message for notice in self._unapplied),
            self.reload_error,
            self._planning_error,
            self._engine_trouble,
            status.overdue,
            self.worker.notice,
            self.worker.delay,
            status.waiting,
            *self._intake.complaints(),
        ]
        return [problem for problem in problems if problem]


def _log_tick(tick: Tick) -> None:
    """Log a tick's events, and the first violations and warnings of each plan that it issued."""
    for event in tick.events:
        details = {}
        if tick.issued and event is tick.events[-1]:  # the last event is the one that announces the plan
            held = tick.issued[-1]
            details = {key: getattr(held.plan, key) for key in ("plan_id", "revision", "status")}
            details["cause"] = held.cause
        log.info("%s%s", event[:1].upper(), event[1:], extra={"details": details})
    for held in tick.issued:
        for note in held.plan.violations[:LOGGED_NOTES] + held.plan.warnings[:LOGGED_NOTES]:
            log.warning("Revision %d: %s", held.plan.revision, note.message)
