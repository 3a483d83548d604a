"""The service at the end of a cycle. It is frozen, so that other threads can read it without a lock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from planner.model.plan import Plan
from planner.planning.cycle import Status
from planner.site.schema import Site

Point = tuple[datetime, float]  # a volume in m3


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    site: Site
    now: datetime
    plans: Mapping[str, Plan | None]
    starts_m3: Mapping[str, Mapping[str, float]]  # by plan_id and reservoir
    status: Status
    measured: Mapping[str, Point]
    trails: Mapping[str, Sequence[Point]]
    history: Sequence[tuple[Plan, str]]
    input_ages_seconds: Mapping[str, float]
    outages: int
    connected: bool
    unacknowledged: Sequence[str]
    store_healthy: bool
    store_bytes: int
    damaged_stores: int
    reload_succeeded: bool
    problems: Sequence[str]

    def overdue(self, slot: str) -> bool:
        return self.plans[slot] is None and (slot == "current" or self.status.next_due)

    def unready(self) -> list[str]:
        """Why a consumer that subscribes now would not get the right plan."""
        reasons = [] if self.plans["current"] else ["no plan is in force"]
        if not self.connected:
            return [*reasons, "the broker is not connected"]
        plans = (topic for topic in self.unacknowledged if topic.startswith("plan/"))
        return [*reasons, *(f"the broker has not acknowledged {topic}" for topic in plans)]
