"""One turn of the service: take in, decide, store, and only then publish."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime

from planner.model.errors import InputError
from planner.planning.cycle import Cycle, Tick
from planner.planning.state.cycle_state import CycleState, HeldPlan
from planner.service.clock import Clock
from planner.service.counters import Counters
from planner.service.gateway import Switchboard
from planner.service.intake.intake import Intake
from planner.service.mqtt.endpoint import make_endpoint
from planner.service.sentences import log_tick, problems
from planner.service.snapshot import Point, Snapshot
from planner.service.store.archive import RECENT_PLANS, Archive
from planner.service.store.database import store_path
from planner.service.store.store import Store
from planner.service.worker import COMPILING, Done, Worker
from planner.site.schema import Site

log = logging.getLogger(__name__)

# How long planning waits for a connection's retained inputs, rather than begin from stand-ins.
GRACE_SECONDS = 2.0


class Coordinator:
    _cycle: Cycle
    _intake: Intake

    def __init__(self, site: Site, clock: Clock, wake: Callable[[], None], counters: Counters) -> None:
        self.site, self._clock, self._counters = site, clock, counters
        self.reload_error: str | None = None
        self._planning_error: str | None = None
        path = store_path(site.site, site.path, site.state_dir)
        endpoint = make_endpoint(site.mqtt, site.site, path)
        self.store = Store(path, site.store, counters)
        self._archive = self.store.load(self._resume, RECENT_PLANS)
        self.switchboard = Switchboard(site, endpoint, self._intake, counters)
        self.worker = Worker(wake)
        self._started, self._grace_ends = clock.now(), time.monotonic() + GRACE_SECONDS
        self._measured: Mapping[str, Point] = {}
        self._found_revision = max(self._cycle.state.revision, self.store.last_revision)
        if self._found_revision > self._cycle.state.revision:
            self._skip_to(self._found_revision)
        if self._found_revision:
            self.switchboard.forget_next_plan()
        self.snapshot = self._look(self._started)

    def start(self) -> None:
        self.switchboard.link.start()
        self.worker.start(self.site.solver)

    def step(self) -> None:
        now, commands = self._clock.now(), self._archive.commands
        waiting = time.monotonic() < self._grace_ends and not self.switchboard.link.settled
        self._heed_retained_plans()
        self._intake.take_in(now)
        verdicts = list(self.switchboard.verdicts(commands, now))
        if verdicts:
            self._archive.save_commands()
        if commands.replan and any(verdict.accepted for verdict in verdicts):
            self._cycle.request_replan(commands.replan)
        if not waiting:
            self._decide(now)
        self._save(everything=False)
        for verdict in verdicts:
            self.switchboard.publisher.answer(verdict)
        if not waiting:
            self.switchboard.publish(self._cycle.state, now)
        self.snapshot = self._look(now)

    def reload(self, site: Site) -> None:
        """All that can fail comes before the first change."""
        endpoint = make_endpoint(site.mqtt, site.site, self.store.path)
        cycle = self._new_cycle(site, self._cycle.state)
        intake = Intake(site, cycle.history_days, self._counters)
        self._intake.take_in(self._clock.now())
        intake.succeed(self._intake)
        self.worker.cancel()
        self.site, self._cycle, self._intake, self.store.settings = site, cycle, intake, site.store
        self.switchboard.reconfigure(site, endpoint, intake)
        self._grace_ends = time.monotonic() + GRACE_SECONDS

    def stop(self) -> None:
        self.worker.cancel()
        self._archive.save_memory(self._cycle.state)
        self._save(everything=True)
        self.switchboard.link.stop()
        self.store.close()

    def _resume(self, state: Mapping[str, str], summaries: list[tuple[str, str]]) -> Archive:
        self._archive = Archive.decode(self.store, state, summaries)
        self._cycle = self._new_cycle(self.site, self._archive.memory)
        self._intake = Intake(self.site, self._cycle.history_days, self._counters)
        self._intake.restore(state)
        return self._archive

    def _new_cycle(self, site: Site, memory: CycleState) -> Cycle:
        cycle = Cycle(site, memory, self._clock.settle_seconds)
        if cause := self._archive.commands.replan:
            cycle.request_replan(cause)
        return cycle

    def _heed_retained_plans(self) -> None:
        known = self._cycle.state.revision if self.switchboard.heard else self._found_revision
        if (retained := self.switchboard.retained_revision()) > known:
            self._skip_to(max(retained, self._cycle.state.revision))

    def _skip_to(self, revision: int) -> None:
        """Plans went out that the store does not know. Its own are older, and must not follow them."""
        log.warning("Revision %d was issued, but is not in the store; planning afresh", revision)
        self.worker.cancel()
        self._found_revision = revision
        memory = replace(self._cycle.state, revision=revision, current=None, next=None)
        self._cycle = self._new_cycle(self.site, memory)

    def _decide(self, now: datetime) -> None:
        for done in self.worker.finished():
            self._finish(done, now)
        feeds = self._intake.feeds(now, self._archive.commands.windows_for(self.site))
        self._measured = {
            name: (level.time or now, level.volume_m3)
            for name, level in feeds.levels.items()
            if level.volume_m3 is not None
        }
        self._archive.extend_trails(self._measured, now)
        self._follow(self._cycle.tick(now, feeds))

    def _finish(self, done: Done, now: datetime) -> None:
        if not isinstance(done.outcome, Exception):
            self._planning_error = None
            self._counters.solve_duration.observe(done.seconds)
            self._follow(self._cycle.finish(done.outcome, now))
            return
        is_bug = not isinstance(done.outcome, InputError)
        self._planning_error = f"Planning failed, and will be tried again: {done.outcome}"
        log.error("%s", self._planning_error, exc_info=done.outcome if is_bug else None)
        self._counters.runs["failed"].inc()
        self._cycle.fail(done.job, now)

    def _follow(self, tick: Tick) -> None:
        log_tick(tick)
        for held in tick.issued:
            self._issue(held)
        if tick.save or tick.plans_changed or tick.issued:
            self._archive.save_memory(self._cycle.state)
        if tick.job:
            self.worker.submit(tick.job, self.site.solver)

    def _issue(self, held: HeldPlan) -> None:
        self._archive.add_plan(held)
        self._counters.runs[held.plan.status].inc()
        if held is self._cycle.state.current and self._archive.commands.replan:
            self._archive.commands.replan = None
            self._archive.save_commands()

    def _save(self, everything: bool) -> None:
        for key, document in self._intake.unsaved(everything).items():
            self.store.put(key, document)
        self.store.flush()

    def _look(self, now: datetime) -> Snapshot:
        memory, link, status = self._cycle.state, self.switchboard.link, self._cycle.status(now)
        pending = self.switchboard.unacknowledged()
        waiting = [COMPILING if self.worker.compiling else None, status.waiting]
        faults = [self.reload_error, self._planning_error, *waiting, *self._intake.complaints()]
        return Snapshot(
            site=self.site,
            now=now,
            plans={
                "current": memory.current.plan if memory.current else None,
                "next": memory.next.plan if memory.next else None,
            },
            starts_m3={
                held.plan.plan_id: {tank.name: tank.initial_m3 for tank in held.problem.reservoirs}
                for held in filter(None, (memory.current, memory.next))
            },
            status=status,
            measured=self._measured,
            trails=self._archive.trails_until(self._measured),
            history=tuple(self._archive.history),
            input_ages_seconds=self._intake.ages_seconds(now, self._started),
            outages=sum(not window.end or window.end > now for window in self._archive.commands.windows),
            connected=link.connected,
            unacknowledged=tuple(pending),
            store_healthy=self.store.trouble is None,
            store_bytes=self.store.size_bytes,
            damaged_stores=len(self.store.damaged_files),
            reload_succeeded=self.reload_error is None,
            problems=[*problems(link, pending, self.store), *filter(None, faults)],
        )
