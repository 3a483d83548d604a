"""Puts the service's plans and state into its store, and gets them back."""

import json
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from planner.planning.state.cycle_state import CycleState, HeldPlan
from planner.service.commands import Commands
from planner.service.payloads import compact_json, plan_json, read_plan
from planner.service.snapshot import Measurement
from planner.service.store.database import Record
from planner.service.store.documents import dump_document, load_cycle_state
from planner.service.store.store import Store

RECENT_PLANS = 30
TRAIL_LENGTH = timedelta(hours=48)
TRAIL_SPACING = timedelta(minutes=10)

Trails = dict[str, list[Measurement]]  # each reservoir's recent levels, for the page


class Archive:
    """An Archive reads the store's documents at a start, and turns what changes into documents again."""

    def __init__(self, store: Store, documents: Mapping[str, str], summaries: list[tuple[str, str]]) -> None:
        self._store = store
        state = documents.get("memory")
        self.found_cycle_state = CycleState() if state is None else load_cycle_state(state, store.model_text)
        store.keep_models(self.found_cycle_state.models)
        self.commands = Commands(documents.get("commands"))
        self.history = deque(((read_plan(text), cause) for text, cause in summaries), RECENT_PLANS)
        self._trails: Trails = {}
        for name, points in json.loads(documents.get("trails", "{}")).items():
            self._trails[name] = [Measurement(datetime.fromtimestamp(at, UTC), m3) for at, m3 in points]
        self._trailed_at: datetime | None = None

    def add_plan(self, held: HeldPlan) -> None:
        """Add a new revision to the history, with its cause and its problem."""
        plan, summary = held.plan, replace(held.plan, steps=())
        cause = held.cause.encode(errors="replace").decode()  # it may quote a command's id, which is any text
        documents = plan_json(summary), plan_json(plan), dump_document(held.problem)
        model = held.problem.hydraulics.model if held.problem.hydraulics else None
        self._store.add(Record(plan.revision, plan.created_at, cause, *documents, model))
        self.history.appendleft((summary, cause))

    def save_cycle_state(self, state: CycleState) -> None:
        """Keep the plans in force and the estimate of the plant."""
        self._store.put("memory", dump_document(state))
        self._store.keep_models(state.models)

    def save_commands(self) -> None:
        """Keep `commands` as it is now."""
        self._store.put("commands", self.commands.dump())

    def extend_trails(self, measured: Mapping[str, Measurement], now: datetime) -> None:
        """Add the latest levels to the trails, and drop the oldest, once in every `TRAIL_SPACING`."""
        if not measured or (self._trailed_at and abs(now - self._trailed_at) < TRAIL_SPACING):
            return
        self._trailed_at = now
        trails, self._trails, stored = self.trails_until(measured), {}, {}
        for name, trail in trails.items():
            latest = measured.get(name)
            if kept := [point for point in trail if point.time > now - TRAIL_LENGTH or point is latest]:
                self._trails[name] = kept
                stored[name] = [(round(at.timestamp()), round(m3, 1)) for at, m3 in kept]
        self._store.put("trails", compact_json(stored))

    def trails_until(self, measured: Mapping[str, Measurement]) -> Trails:
        """Return the trails, each ending with the latest level."""
        trails = dict(self._trails)
        for name, latest in measured.items():
            trails[name] = [point for point in trails.get(name, ()) if point.time < latest.time] + [latest]
        return trails
