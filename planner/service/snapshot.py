"""Defines the Snapshot, which the service shows in its metrics, on its page and to systemd."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from planner.model.plan import Plan
from planner.model.problem import Problem
from planner.model.state import Override, PlantState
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
    solved: Mapping[str, Problem]  # by plan_id, the problem that each plan answers
    status: Status
    measured: Mapping[str, Measurement]  # the latest of each reservoir
    trails: Mapping[str, Sequence[Measurement]]  # the recent ones
    history: Sequence[tuple[Plan, str]]  # the newest plans, without their steps, each with its cause
    input_ages_seconds: Mapping[str, float]
    figures: Mapping[str, float]  # of the service's own health, each under the name of its gauge
    unready: list[str]  # why a consumer that subscribes now would not get the right plan
    problems: Sequence[str]  # sentences for an operator
    plant: PlantState = field(default_factory=PlantState)  # as it is estimated now
    declared: Sequence[Override] = ()  # by commands

    def summary(self) -> str:
        """Return one line with both plans and the first problem."""
        plans = [f"{slot} plan: {outline(plan) if plan else 'none'}" for slot, plan in self.plans.items()]
        return "; ".join([*plans, *self.problems[:1]])


def outline(plan: Plan) -> str:
    """Return a plan's revision, status and cost in a few words."""
    return f"revision {plan.revision}, {plan.status}, {plan.cost or 0:.2f} {plan.currency}"
