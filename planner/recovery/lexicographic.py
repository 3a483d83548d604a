"""Searches lexicographically: each priority in turn gives way by as little as those before it allow."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from planner.model.limits import LimitKind, Priority
from planner.model.problem import Problem, Schedule
from planner.recovery.local_search import improve
from planner.recovery.params import MOST_SECONDS, RECOVERY, WEIGHTS
from planner.recovery.relaxation import first_plan, relaxed, relaxed_by_a_step
from planner.recovery.shortfall import SAME_SHORTFALL, Candidate, judge
from planner.solver import Budget, FractionalPlan, Outcome, SoftLimits, is_affordable


@dataclass
class Recovery:
    """A recovery holds the best schedule so far for a bad day, and what has been proven about the day."""

    problem: Problem
    solver: str
    best: Candidate
    strict: bool  # a day that keeps its limits is never given up for the next
    cover: bool  # see the phase `keep_cover`
    impossible: bool = False  # proven: no schedule keeps every limit of the day
    least: bool = False  # proven: no schedule breaks them less
    day_was_kept: bool = False  # by some schedule on the way, so it is broken only to spare the next day
    solver_name: str = "milp"
    method: str = "level-switch control"  # that found the best schedule
    lower_bound: float = -math.inf  # on the cost, within the limits that were kept
    # By priority: the least shortfall given those before it, and the MILP's own count of broken hard rules.
    shortfall_bounds: list[float] = field(default_factory=lambda: [0.0] * len(Priority))
    hard_penalties: dict[Priority, float] = field(default_factory=dict)

    @property
    def breaks_today(self) -> bool:
        """Tell whether the best schedule gives up more than the look-ahead and the margins."""
        return any(self.best.shortfall[: Priority.LOOKAHEAD])

    @property
    def size(self) -> int:
        """Count the pumps' decisions."""
        return len(self.problem.pumps) * self.problem.steps

    def update(
        self, schedule: Schedule | None, method: str, beats: Callable[..., bool] = Candidate.beats
    ) -> None:
        """Keep a schedule if it beats the best. A method that returns the best unchanged gets no credit."""
        if (
            schedule
            and schedule != self.best.schedule
            and beats(new := judge(self.problem, schedule), self.best)
            and self._can_be_ordered(new)
        ):
            self.best, self.method = new, method

    def _can_be_ordered(self, candidate: Candidate) -> bool:
        """Tell whether each well has the flows that it is given. One from the LP relaxation may not."""
        outside = {each.element for each in candidate.replay.breaches if each.kind is LimitKind.FLOW_RANGE}
        return not any(well.name in outside for well in self.problem.wells)

    def adopt(self, found: Outcome) -> None:
        """Keep the schedule that a search has found, if any, even if it does not beat the best."""
        self.update(found.schedule, found.method, lambda *_: True)

    def descend(self, start: Schedule, budget: Budget) -> Schedule:
        """Run the local search from a schedule, and return where it ends. Keep that if it beats the best."""
        self.update(schedule := improve(self.problem, start, budget), "local search")
        return schedule

    def soft_from(self, first: int) -> SoftLimits:
        """Return the MILP in which all priorities from `first` on may give way, and those that do already."""
        return SoftLimits(self.problem, [p for p in Priority if p >= first or self.best.shortfall[p]])

    def caps_before(self, first: int) -> dict[Priority, float]:
        """Return what has been won at the priorities before `first`, so that a search keeps it."""
        pairs = zip(Priority, self.best.shortfall[:first], strict=False)
        return {priority: self.hard_penalties.get(priority, amount) for priority, amount in pairs if amount}


def lexicographic_search(recovery: Recovery, budget: Budget) -> None:
    """Lower the shortfall: by heuristics first, and then by a MILP for each priority that gives way."""
    if recovery.size > RECOVERY.tiny_size:
        _find_a_good_start(recovery, budget.share(RECOVERY.heuristic_share))
    before, large = recovery.best.shortfall, recovery.size > RECOVERY.small_size
    for priority in Priority:
        shortfall = recovery.best.shortfall
        if large and priority in MOST_SECONDS:
            continue
        if shortfall[priority] and is_affordable(recovery.problem, budget):
            is_last = not any(shortfall[priority + 1 :])
            share = RECOVERY.last_priority_share if is_last else RECOVERY.priority_share
            _minimise(recovery, priority, budget.share(share, MOST_SECONDS.get(priority, math.inf)))
    if large and recovery.best.shortfall != before:
        # A search that is cut short leaves the later priorities at random.
        recovery.descend(recovery.best.schedule, budget)


def _minimise(recovery: Recovery, priority: Priority, budget: Budget) -> None:
    """Break one priority as little as those before it allow, and note what that proves."""
    soft, caps = recovery.soft_from(priority), recovery.caps_before(priority)
    found = soft.least_penalty(priority, recovery.best.schedule, caps, budget)
    recovery.update(found.schedule, "HiGHS")
    recovery.impossible |= found.bound > 0 and priority < Priority.LOOKAHEAD
    recovery.shortfall_bounds[priority] = found.bound
    if found.schedule and priority.is_hard:
        recovery.hard_penalties[priority] = found.penalty
        if found.is_least:
            recovery.shortfall_bounds[priority] = recovery.best.shortfall[priority]


def _find_a_good_start(recovery: Recovery, budget: Budget) -> None:
    """Come close to the LP relaxation's shortfall. Without such a start, a MILP may find nothing in time."""
    recovery.descend(recovery.best.schedule, budget.share(RECOVERY.first_descent_share))
    if not any(recovery.best.shortfall) or not is_affordable(recovery.problem, budget):
        return
    soft = recovery.soft_from(Priority.UNSERVED)
    guide = soft.fractional(WEIGHTS, budget.share(RECOVERY.guide_share))
    if guide and not recovery.best.reaches(guide.shortfall):
        _repair(recovery, soft, guide.rounded, budget.share(RECOVERY.rounding_share))
        _follow(recovery, guide, budget.share(RECOVERY.following_share))
    if not (guide and recovery.best.reaches(guide.shortfall)):
        _repair(recovery, soft, recovery.best.schedule, budget)


def _repair(recovery: Recovery, soft: SoftLimits, schedule: Schedule, budget: Budget) -> None:
    """Change the pumps, and then the wells and transfers to suit them, for as long as that helps."""
    while not budget.spent:
        before = recovery.best
        schedule = recovery.descend(schedule, budget.share(RECOVERY.local_share))
        schedule = soft.complete(Schedule(schedule.pump_states), WEIGHTS, budget) or schedule
        recovery.update(schedule, "HiGHS")
        if before.reaches(recovery.best.shortfall):
            return


def _follow(recovery: Recovery, guide: FractionalPlan, budget: Budget) -> None:
    """Relax the limits to admit the guide, so that the ordinary search can take over."""
    problem = recovery.problem
    for relax in (relaxed, relaxed_by_a_step):
        if recovery.best.reaches(guide.shortfall) or not is_affordable(problem, budget):
            return
        relaxation = relax(problem.with_margins(), guide.replay)
        found = first_plan(relaxation, recovery.solver, budget.share(RECOVERY.following_share))
        if found.schedule:
            recovery.update(found.schedule, found.method)
            recovery.descend(found.schedule, budget)
            return


def lower_the_cost(recovery: Recovery, budget: Budget) -> None:
    """Search among all schedules that fall short by no more than the best, wherever they do so."""
    problem, old = recovery.problem, recovery.best
    if recovery.size > RECOVERY.small_size and not budget.spent:
        new = judge(problem, improve(problem, old.schedule, budget.share(RECOVERY.local_share), cheapen=True))
        # What has been won for the look-ahead is not traded back for an end target.
        lost = new.shortfall[Priority.LOOKAHEAD] - old.shortfall[Priority.LOOKAHEAD]
        if not (new.shortfall[Priority.END_TARGETS] and lost > SAME_SHORTFALL):
            recovery.update(new.schedule, "local search")
    if is_affordable(problem, budget):
        soft, caps = recovery.soft_from(len(Priority)), recovery.caps_before(len(Priority))
        for schedule in soft.cheapest(recovery.best.schedule, caps, budget):
            recovery.update(schedule, "HiGHS")
