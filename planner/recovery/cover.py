"""A day that ends short of water anyway keeps what there is near the consumers.

Lifting water costs money and mends no end target, so the cheapest such plan leaves it upstream. A
failed pump, or more demand than forecast, would then find the consumers' reservoirs at their minimum.
"""

from collections.abc import Iterator
from dataclasses import replace

from planner.model.elements import Reservoir
from planner.model.limits import Priority
from planner.model.problem import Problem, Schedule
from planner.model.replay import Replay
from planner.recovery.limits import widened
from planner.recovery.local_search import mended
from planner.recovery.shortfall import WEIGHTS, Candidate, judge
from planner.solver import Budget, SoftLimits, find_schedule

_COVER_HOURS = 4.0
# Pumps move water in lumps, so more cover seldom misses the end targets by exactly as much.
_END_HOURS = 4.0  # a m3 missed at the end weighs as much as a m3 of cover that is lacking for so long
_HALVINGS = 6


def with_cover(problem: Problem, result: Replay) -> Problem:
    """Margins raised to some hours of each reservoir's own demand, but by no more than the day lacks."""
    lacking_m3 = sum(breach.amount for breach in result.breaches if breach.kind == "end_below_min")
    reservoirs = tuple(
        replace(r, margin_m3=max(r.margin_m3, min(lacking_m3, _cover_m3(problem, r))))
        for r in problem.reservoirs
    )
    return problem if reservoirs == problem.reservoirs else replace(problem, reservoirs=reservoirs)


def best_covered(problem: Problem, schedule: Schedule, solver: str, budget: Budget) -> Candidate:
    """Keeps more of the margins. Only the end targets may be missed by a little more for that."""
    best = judge(problem, schedule)
    if best.replay.hard_breaches or not best.shortfall[Priority.MARGINS]:
        return best
    for found in _near_the_ideal(problem, best, solver, budget.share(0.7)):
        best = _better(best, judge(problem, found))
    return _better(best, judge(problem, mended(problem, best.schedule, budget, end_hours=_END_HOURS)))


def _cover_m3(problem: Problem, reservoir: Reservoir) -> float:
    total = sum(sum(demand.flow_m3h) for demand in problem.demands if demand.source == reservoir.name)
    room = min(reservoir.end_max_m3, *reservoir.max_m3) - reservoir.min_m3[problem.planned_steps - 1]
    return min(_COVER_HOURS * total / problem.steps, room)


def _better(old: Candidate, new: Candidate) -> Candidate:
    def weighed(candidate: Candidate) -> Candidate:
        *limits, ends, lookahead, margins = candidate.shortfall
        return candidate._replace(shortfall=(*limits, lookahead, margins + _END_HOURS * ends))

    return new if weighed(new).beats(weighed(old)) else old


def _near_the_ideal(problem: Problem, best: Candidate, solver: str, budget: Budget) -> Iterator[Schedule]:
    """Schedules that come ever nearer to the cover which pumps at any fraction of a state could keep."""
    kept = widened(problem, best.replay)
    pairs = zip(kept.reservoirs, problem.reservoirs, strict=True)
    ends = tuple(replace(new, end_min_m3=old.end_min_m3, end_max_m3=old.end_max_m3) for new, old in pairs)
    soft = SoftLimits(replace(kept, reservoirs=ends), (Priority.END_TARGETS, Priority.MARGINS))
    guide = soft.fractional(WEIGHTS, budget.share(0.5))
    fails, works = 0.0, max(reservoir.margin_m3 for reservoir in problem.reservoirs)
    for _ in range(_HALVINGS):
        if guide is None or budget.spent:
            return
        middle = (fails + works) / 2
        near = _within(kept, guide.replay, middle)
        found = find_schedule(near, solver, budget.share(0.4).until_first_plan()).schedule
        fails, works = (fails, middle) if found else (middle, works)
        yield from [found] if found else ()


def _within(problem: Problem, guide: Replay, slack_m3: float) -> Problem:
    """The guide's cover and end volumes as limits, less the slack."""
    reservoirs = []
    for r, volumes in zip(problem.reservoirs, guide.volumes_m3, strict=True):
        lows = zip(r.min_m3, volumes, strict=True)
        last = volumes[problem.planned_steps - 1]
        reservoirs.append(
            replace(
                r,
                min_m3=tuple(max(low, min(volume, low + r.margin_m3) - slack_m3) for low, volume in lows),
                end_min_m3=max(0.0, last - slack_m3),
                end_max_m3=max(r.end_max_m3, last + slack_m3),
            )
        )
    return replace(problem, reservoirs=tuple(reservoirs))
