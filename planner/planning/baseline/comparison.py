"""Tells whether an EPANET model's own controls and the plans have done the same work, as a saving needs."""

from collections.abc import Sequence
from typing import NamedTuple

from planner.model.limits import Breach, LimitKind
from planner.model.problem import Problem

_SLIGHT = 0.01  # a share of the time, or of the demand, that does not spoil a comparison
_IDLE_HOURS = 12  # sound controls may well run no pump for less than this


class Work(NamedTuple):
    """Work is what a network has done in some time. That of several times adds up field by field."""

    hours: float
    unsolved_hours: float
    empty_hours: float  # of all tanks together
    energy_kwh: float
    demand_m3: float
    unserved_m3: float

    @classmethod
    def of(cls, breaches: Sequence[Breach], **figures: float) -> "Work":
        """Return the work with these figures, and with the times that its breaches tell."""
        unsolved_hours, empty_hours = (
            sum(breach.amount / 60 for breach in breaches if breach.kind is kind)
            for kind in (LimitKind.UNSOLVED, LimitKind.TANK_EMPTY)
        )
        return cls(unsolved_hours=unsolved_hours, empty_hours=empty_hours, **figures)


def comparison_fault(problem: Problem, planned: Work, baseline: Work, plans: str = "the plan") -> str:
    """Say why the costs of the two cannot be compared. It is empty if they can."""
    for work, whose in ((baseline, "them"), (planned, plans)):
        if work.unsolved_hours > _SLIGHT * work.hours:
            return f"EPANET cannot solve the network under {whose}"
    if planned.energy_kwh and not baseline.energy_kwh and baseline.hours >= _IDLE_HOURS:
        return "they never run a pump"
    if abs(baseline.unserved_m3 - planned.unserved_m3) > _SLIGHT * baseline.demand_m3:
        theirs, ours = (problem.display.volume.text(work.unserved_m3) for work in (baseline, planned))
        return f"they leave {theirs} of demand unserved, and {plans} {ours}"
    if planned.empty_hours > _SLIGHT * planned.hours:
        return f"a tank runs empty under {plans}"
    return ""
