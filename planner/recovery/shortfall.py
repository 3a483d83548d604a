"""Measures by the replay how far a schedule falls short, priority by priority."""

from collections.abc import Sequence
from typing import NamedTuple

from planner.hydraulics.simulator import EpanetSimulator
from planner.model.limits import Measure, Priority, weigh
from planner.model.problem import Problem, Schedule
from planner.model.replay import VOLUME_TOLERANCE_M3, Replay, replay

SAME_SHORTFALL = 1e-3
_SAME_COST = 1e-6
# A shortfall counts as reaching a bound within this share and this amount, which exceed the MILP's gaps.
_NEAR_SHARE, _NEAR = 2e-4, 1e-2


class Candidate(NamedTuple):
    """A candidate is a schedule with its replay and its shortfall."""

    schedule: Schedule
    replay: Replay
    shortfall: tuple[float, ...]  # by priority

    def beats(self, other: "Candidate") -> bool:
        """Tell whether it falls short by less at the first priority that differs, or else costs no more."""
        for ours, theirs in zip(self.shortfall, other.shortfall, strict=True):
            if abs(ours - theirs) > SAME_SHORTFALL or (ours == 0) != (theirs == 0):
                return ours < theirs
        return self.replay.objective < other.replay.objective + _SAME_COST

    def reaches(self, goal: Sequence[float]) -> bool:
        """Tell whether it falls short by no more than `goal`, which may leave out the last priorities."""
        pairs = zip(self.shortfall, goal, strict=False)
        return all(amount <= least * (1 + _NEAR_SHARE) + _NEAR for amount, least in pairs)


def run(problem: Problem, schedule: Schedule) -> Replay:
    """Replay a schedule: in EPANET, if the problem has a model."""
    return EpanetSimulator(problem).run(schedule) if problem.hydraulics else replay(problem, schedule)


def judge(problem: Problem, schedule: Schedule) -> Candidate:
    """Replay a schedule, and sum its breaches and the margins that it uses."""
    result, hours = run(problem, schedule), problem.step_hours
    totals = [0.0] * len(Priority)
    for _, kind, step, amount, _ in result.breaches:
        priority, weight = weigh(problem, kind, step)
        if kind.measure is Measure.STEPS:
            amount /= 60 * hours[step]
        totals[priority] += weight if kind.measure is Measure.ONCE else weight * amount
    for reservoir, volumes in zip(problem.reservoirs, result.volumes_m3, strict=True):
        for volume, low, high, length in zip(volumes, reservoir.min_m3, reservoir.max_m3, hours, strict=True):
            for margin, room in (reservoir.margin_m3, volume - low), (reservoir.top_margin_m3, high - volume):
                if margin and margin - room > VOLUME_TOLERANCE_M3:
                    totals[Priority.MARGINS] += (margin - room) * length
    return Candidate(schedule, result, tuple(totals))
