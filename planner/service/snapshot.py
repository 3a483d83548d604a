"""What the service shows of itself: in its metrics, on its page and to systemd."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from planner.model.plan import Plan
from planner.planning.cycle import Status
from planner.service.payloads import Plans
from planner.site.schema import Site


class Measurement(NamedTuple):
    """A Measurement is a reservoir's volume, as it was read and believed."""

    time: datetime
    volume_m3: float


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """A Snapshot is the service at the end of a turn. It is frozen, so any thread may read it."""

    site: Site
    now: datetime
    plans: Plans
    starts_m3: Mapping[str, Mapping[str, float]]  # the starting volumes, by plan_id and reservoir
    status: Status
    measured: Mapping[str, Measurement]  # the latest of each reservoir
    trails: Mapping[str, Sequence[Measurement]]  # the recent ones
    history: Sequence[tuple[Plan, str]]  # the newest plans, without their steps, each with its cause
    input_ages_seconds: Mapping[str, float]
    outages: int
    connected: bool
    unacknowledged: Sequence[str]  # topics
    store_healthy: bool
    store_bytes: int
    damaged_stores: int
    reload_succeeded: bool
    problems: Sequence[str]  # sentences for an operator

    def overdue(self, slot: str) -> bool:
        """Return whether the plan of a slot is due and missing."""
        return self.plans[slot] is None and (slot == "current" or self.status.next_due)

    def unready(self) -> list[str]:
        """Return the reasons why a consumer that subscribes now would not get the right plan."""
        reasons = [] if self.plans["current"] else ["no plan is in force"]
        if not self.connected:
            return [*reasons, "the broker is not connected"]
        plans = [topic for topic in self.unacknowledged if topic.startswith("plan/")]
        return reasons + [f"the broker has not acknowledged {topic}" for topic in plans]

    def summary(self) -> str:
        """Return one line with both plans and the first problem."""
        plans = [f"{slot} plan: {outline(plan) if plan else 'none'}" for slot, plan in self.plans.items()]
        return "; ".join([*plans, *self.problems[:1]])


def outline(plan: Plan) -> str:
    """Return a plan's revision, status and cost in a few words."""
    return f"revision {plan.revision}, {plan.status}, {plan.cost or 0:.2f} {plan.currency}"
