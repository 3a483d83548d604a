"""How far a schedule falls short, tier by tier, measured by the replay."""

from typing import NamedTuple

from planner.model.limits import Breach, Priority
from planner.model.problem import Problem, Schedule
from planner.model.replay import VOLUME_TOLERANCE_M3, Replay, replay

_OVER_TIME = ("below_min", "above_max", "power_cap")
_SAME = 1e-3
# One sum that nearly keeps the order of the tiers. It only steers a search: `beats` has the last word.
WEIGHTS = dict(zip(Priority, (1e7, 3e6, 1e6, 3e4, 1e4, 3e3, 100, 30, 1, 0.03, 0.002), strict=True))


class Candidate(NamedTuple):
    schedule: Schedule
    replay: Replay
    shortfall: tuple[float, ...]  # by tier

    def beats(self, other: "Candidate") -> bool:
        for ours, theirs in zip(self.shortfall, other.shortfall, strict=True):
            if abs(ours - theirs) > _SAME or (ours == 0) != (theirs == 0):
                return ours < theirs
        return self.replay.cost < other.replay.cost + 1e-6


def judge(problem: Problem, schedule: Schedule) -> Candidate:
    result, hours = replay(problem, schedule), problem.step_hours
    totals = [0.0] * len(Priority)
    for breach in result.breaches:
        tier, amount = _weigh(problem, hours, breach)
        totals[tier] += amount
    for reservoir, volumes in zip(problem.reservoirs, result.volumes_m3, strict=True):
        for volume, low, high, length in zip(volumes, reservoir.min_m3, reservoir.max_m3, hours, strict=True):
            for margin, room in (
                (reservoir.margin_m3, volume - low),
                (reservoir.top_margin_m3, high - volume),
            ):
                if margin and margin - room > VOLUME_TOLERANCE_M3:
                    totals[Priority.MARGINS] += (margin - room) * length
    return Candidate(schedule, result, tuple(totals))


def _weigh(problem: Problem, hours: tuple[float, ...], breach: Breach) -> tuple[Priority, float]:
    tier, amount = breach.kind.priority, breach.amount
    if breach.kind in _OVER_TIME:
        amount *= hours[breach.step]
    elif breach.kind in ("forced", "flow_range"):
        amount = 1.0
    elif breach.kind in ("min_run", "min_rest"):
        amount /= 60 * hours[breach.step]
    if breach.step < problem.planned_steps or (tier < Priority.UNSERVED and breach.kind != "dry_run"):
        return tier, amount
    lost = breach.kind in ("spill", "unserved", "dry_run")
    return Priority.LOOKAHEAD, amount * (1 + sum(hours[problem.planned_steps :]) if lost else 1)
