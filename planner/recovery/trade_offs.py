"""Holds the two phases in which the end targets give way to a lower priority, since tomorrow needs it."""

from dataclasses import replace

from planner.model.elements import Reservoir
from planner.model.limits import LimitKind, Priority
from planner.model.problem import Problem
from planner.model.replay import Replay
from planner.recovery.lexicographic import Recovery
from planner.recovery.local_search import improve
from planner.recovery.params import RECOVERY, WEIGHTS
from planner.recovery.relaxation import bisection, first_plan, relaxed
from planner.recovery.shortfall import Candidate, judge
from planner.solver import Budget, Outcome, SoftLimits, find_schedule


def spare_tomorrow(recovery: Recovery, budget: Budget) -> None:
    """Miss the end targets, or miss them by more, if that keeps the limits after midnight."""
    problem, solver = recovery.problem, recovery.solver
    today = relaxed(problem, recovery.best.replay, problem.planned_steps)
    if not recovery.best.shortfall[Priority.END_TARGETS]:  # targets that are met are given up only on a proof
        both = first_plan(today, solver, budget.share(RECOVERY.proof_share))
        recovery.adopt(both)
        if not both.infeasible:
            return

    def search(by_m3: float) -> Outcome:
        return find_schedule(
            _with_wider_ends(today, by_m3), solver, budget.share(RECOVERY.target_halving_share)
        )

    most_m3 = max(reservoir.capacity_m3 for reservoir in problem.reservoirs)
    first = first_plan(_with_wider_ends(today, most_m3), solver, budget.share(RECOVERY.no_targets_share))
    if first.schedule:
        recovery.adopt(first)
        for _, nearer in bisection(0.0, most_m3, search, budget, RECOVERY.target_halvings):
            recovery.adopt(nearer)


def _with_wider_ends(problem: Problem, by_m3: float) -> Problem:
    """Return the problem with every end target moved outward by so much."""
    reservoirs = tuple(
        replace(r, end_min_m3=max(0.0, r.end_min_m3 - by_m3), end_max_m3=r.end_max_m3 + by_m3)
        for r in problem.reservoirs
    )
    return replace(problem, reservoirs=reservoirs)


def keep_cover(recovery: Recovery, budget: Budget) -> None:
    """Keep what water there is near the consumers, on a day that ends short of it anyway.

    Lifting water costs money and mends no end target, so the cheapest such plan leaves it upstream. A
    failed pump, or more demand than forecast, would then find the consumers' reservoirs at their minimum.
    So the margins rise to some hours of each reservoir's own demand, but by no more than the day lacks.
    """
    problem, breaches = recovery.problem, recovery.best.replay.breaches
    lacking_m3 = sum(breach.amount for breach in breaches if breach.kind is LimitKind.END_BELOW_MIN)
    reservoirs = tuple(
        replace(r, margin_m3=max(r.margin_m3, min(lacking_m3, _cover_m3(problem, r))))
        for r in problem.reservoirs
    )
    if reservoirs == problem.reservoirs:
        return
    recovery.problem = problem = replace(problem, reservoirs=reservoirs)
    recovery.best = judge(problem, recovery.best.schedule)
    if not recovery.best.replay.hard_breaches and recovery.best.shortfall[Priority.MARGINS]:
        _approach_fractional_cover(recovery, budget.share(RECOVERY.local_share))
        covered = improve(problem, recovery.best.schedule, budget, for_cover=True)
        recovery.update(covered, "local search", _covers_better)


def _cover_m3(problem: Problem, reservoir: Reservoir) -> float:
    """Return some hours of a reservoir's own mean demand, as far as it has room for them."""
    total = sum(sum(demand.flow_m3h) for demand in problem.demands if demand.source == reservoir.name)
    room = min(reservoir.end_max_m3, *reservoir.max_m3) - reservoir.min_m3[problem.planned_steps - 1]
    return min(RECOVERY.cover_hours * total / problem.steps, room)


def _covers_better(new: Candidate, best: Candidate) -> bool:
    """Tell whether a candidate beats the best, with a missed end target counted as a lack of margin."""

    def weighed(candidate: Candidate) -> Candidate:
        *limits, ends, lookahead, margins = candidate.shortfall
        return candidate._replace(shortfall=(*limits, lookahead, margins + RECOVERY.end_hours * ends))

    return weighed(new).beats(weighed(best))


def _approach_fractional_cover(recovery: Recovery, budget: Budget) -> None:
    """Come ever nearer to the cover that pumps could keep at any fraction of a state."""
    problem = recovery.problem
    kept = relaxed(problem, recovery.best.replay)
    pairs = zip(kept.reservoirs, problem.reservoirs, strict=True)
    ends = tuple(replace(new, end_min_m3=old.end_min_m3, end_max_m3=old.end_max_m3) for new, old in pairs)
    soft = SoftLimits(replace(kept, reservoirs=ends), (Priority.END_TARGETS, Priority.MARGINS))
    if (guide := soft.fractional(WEIGHTS, budget.share(RECOVERY.cover_guide_share))) is None:
        return

    def search(slack_m3: float) -> Outcome:
        near = _near(kept, guide.replay, slack_m3)
        return first_plan(near, recovery.solver, budget.share(RECOVERY.cover_halving_share))

    most_m3 = max(reservoir.margin_m3 for reservoir in problem.reservoirs)
    for _, found in bisection(0.0, most_m3, search, budget, RECOVERY.cover_halvings):
        recovery.update(found.schedule, found.method, _covers_better)


def _near(problem: Problem, guide: Replay, slack_m3: float) -> Problem:
    """Return the problem with the guide's cover and end volumes as limits, less the slack."""
    reservoirs = []
    for r, volumes in zip(problem.reservoirs, guide.volumes_m3, strict=True):
        pairs, last = zip(r.min_m3, volumes, strict=True), volumes[problem.planned_steps - 1]
        lows = tuple(max(low, min(volume, low + r.margin_m3) - slack_m3) for low, volume in pairs)
        end_low, end_high = max(0.0, last - slack_m3), max(r.end_max_m3, last + slack_m3)
        reservoirs.append(replace(r, min_m3=lows, end_min_m3=end_low, end_max_m3=end_high))
    return replace(problem, reservoirs=tuple(reservoirs))
