"""What the service keeps in its store, and how it gets it back."""

import json
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

from planner.model.plan import Plan
from planner.planning.state.cycle_state import CycleState, HeldPlan
from planner.service.commands import Commands
from planner.service.publisher import compact_json
from planner.service.snapshot import Point
from planner.service.store.database import Record
from planner.service.store.documents import dump_memory, dump_problem, load_memory
from planner.service.store.store import Store

RECENT_PLANS = 30
TRAIL_LENGTH = timedelta(hours=48)
TRAIL_SPACING = timedelta(minutes=10)


@dataclass
class Archive:
    store: Store
    memory: CycleState = field(default_factory=CycleState)  # as it was found
    commands: Commands = field(default_factory=Commands)
    history: deque[tuple[Plan, str]] = field(default_factory=lambda: deque(maxlen=RECENT_PLANS))
    trails: dict[str, tuple[Point, ...]] = field(default_factory=dict)  # measured levels, for the page
    _trailed_at: datetime | None = None

    @classmethod
    def decode(cls, store: Store, state: Mapping[str, str], summaries: list[tuple[str, str]]) -> "Archive":
        archive = cls(store, commands=Commands(state.get("commands")))
        if "memory" in state:
            archive.memory = load_memory(state["memory"])
        archive.history.extend((Plan.from_dict(json.loads(summary)), cause) for summary, cause in summaries)
        for name, points in json.loads(state.get("trails", "{}")).items():
            archive.trails[name] = tuple((datetime.fromtimestamp(at, UTC), volume) for at, volume in points)
        return archive

    def add_plan(self, held: HeldPlan) -> None:
        plan, summary = held.plan, replace(held.plan, steps=())
        documents = compact_json(summary.to_dict()), compact_json(plan.to_dict()), dump_problem(held.problem)
        cause = held.cause.encode(errors="replace").decode()
        self.store.add(Record(plan.revision, plan.created_at, cause, *documents))
        self.history.appendleft((summary, cause))

    def save_memory(self, memory: CycleState) -> None:
        self.store.put("memory", dump_memory(memory))

    def save_commands(self) -> None:
        self.store.put("commands", self.commands.dump())

    def extend_trails(self, measured: Mapping[str, Point], now: datetime) -> None:
        if not measured or (self._trailed_at and abs(now - self._trailed_at) < TRAIL_SPACING):
            return
        self._trailed_at = now
        kept = {name: [p for p in trail if p[0] > now - TRAIL_LENGTH] for name, trail in self.trails.items()}
        for name, point in measured.items():
            kept[name] = [*(older for older in kept.get(name, ()) if older[0] < point[0]), point]
        self.trails = {name: tuple(trail) for name, trail in kept.items() if trail}
        plain = {
            name: [(round(at.timestamp()), round(m3, 1)) for at, m3 in kept[name]] for name in self.trails
        }
        self.store.put("trails", compact_json(plain))

    def trails_until(self, measured: Mapping[str, Point]) -> dict[str, tuple[Point, ...]]:
        trails = dict(self.trails)
        for name, point in measured.items():
            trail = trails.get(name, ())
            trails[name] = trail if trail and trail[-1][0] >= point[0] else (*trail, point)
        return trails
