"""The lexicographic search: each tier in turn gives way by as little as the tiers before it allow."""

import math
from collections.abc import Sequence

from planner.model.limits import Priority
from planner.model.problem import Problem, Schedule
from planner.recovery.limits import eased, widened, with_margins
from planner.recovery.local_search import mended
from planner.recovery.shortfall import WEIGHTS, Candidate, judge
from planner.solver import Budget, FractionalPlan, SoftLimits, find_schedule, is_affordable

_GAP = 1e-3
_RELATIVE_GAP = 1e-4
_TINY_PUMP_STEPS = 24  # up to here, HiGHS settles each tier by itself in a moment
_SMALL_PUMP_STEPS = 72  # and up to here in seconds
# These tiers break no limit of the day and give way often. A proof can take a minute, and buys no water.
_LONGEST_SECONDS = {Priority.LOOKAHEAD: 1.0, Priority.MARGINS: 2.0}


class Stages:
    def __init__(self, problem: Problem, start: Candidate) -> None:
        self.best = start
        self.impossible = False  # proven: a limit of the day itself must give way
        self._problem = problem
        self._large = len(problem.pumps) * problem.steps > _SMALL_PUMP_STEPS
        self._allowed: dict[Priority, float] = {}
        self._floor: list[float] = [0.0] * len(Priority)  # proven, given the tiers before

    @property
    def least(self) -> bool:
        """Proven: no schedule breaks the day's own limits less."""
        return _reaches(self.best.shortfall[: Priority.LOOKAHEAD], self._floor)

    def has_time(self, budget: Budget) -> bool:
        return is_affordable(self._problem, budget)

    def extend(self, today: Schedule, budget: Budget) -> None:
        """Try a schedule that ends with the day, continued through the look-ahead steps."""
        if not self.has_time(budget):
            return
        model = SoftLimits(self._problem, (Priority.LOOKAHEAD,))
        if schedule := model.complete(today, {Priority.LOOKAHEAD: 1.0}, budget):
            self.offer(schedule)

    def offer(self, schedule: Schedule) -> None:
        if (candidate := judge(self._problem, schedule)).beats(self.best):
            self.best = candidate

    def go_on_with(self, problem: Problem, best: Candidate) -> None:
        """For the same problem with other margins."""
        self._problem, self.best = problem, best

    def give_way(self, solver: str, budget: Budget) -> None:
        if len(self._problem.pumps) * self._problem.steps > _TINY_PUMP_STEPS:
            self._come_close(solver, budget.share(0.8))
        before = self.best
        for tier in (tier for tier in Priority if not (self._large and tier in _LONGEST_SECONDS)):
            if self.best.shortfall[tier] and self.has_time(budget):
                later = sum(amount > 0 for amount in self.best.shortfall[tier + 1 :])
                self._shrink(tier, budget.share(0.5 if later else 0.8, _LONGEST_SECONDS.get(tier, math.inf)))
        if self._large and self.best.shortfall != before.shortfall:
            # A search that is cut short leaves the later tiers at random.
            self.offer(mended(self._problem, self.best.schedule, budget))

    def cheapen(self, budget: Budget) -> None:
        if self._large and not budget.spent:
            self._offer_cheaper(mended(self._problem, self.best.schedule, budget.share(0.7), cheapen=True))
        if not self.has_time(budget):
            return
        model = SoftLimits(self._problem, [tier for tier in Priority if self.best.shortfall[tier]])
        for schedule in model.cheapest(self.best.schedule, self._caps(len(Priority)), budget):
            self.offer(schedule)

    def _offer_cheaper(self, schedule: Schedule) -> None:
        """What has been won for the look-ahead is not traded back for an end target."""
        new, old = judge(self._problem, schedule), self.best.shortfall
        traded = (
            new.shortfall[Priority.END_TARGETS] > 0
            and new.shortfall[Priority.LOOKAHEAD] > old[Priority.LOOKAHEAD] + _GAP
        )
        if new.beats(self.best) and not traded:
            self.best = new

    def _come_close(self, solver: str, budget: Budget) -> None:
        """The exact search of a tier may find nothing in time without a good start."""
        self.offer(mended(self._problem, self.best.schedule, budget.share(0.15)))
        if not any(self.best.shortfall) or not self.has_time(budget):
            return
        model = SoftLimits(
            self._problem, [t for t in Priority if t >= Priority.UNSERVED or self.best.shortfall[t]]
        )
        guide = model.fractional(WEIGHTS, budget.share(0.6))
        if guide and not _reaches(self.best.shortfall, guide.shortfall):
            self._mend(model, guide.rounded, budget.share(0.4))
            self._follow(guide, solver, budget.share(0.6))
        if not (guide and _reaches(self.best.shortfall, guide.shortfall)):
            self._mend(model, self.best.schedule, budget)

    def _mend(self, model: SoftLimits, schedule: Schedule, budget: Budget) -> None:
        """Changes the pumps, and then the wells and transfers to suit them, for as long as that helps."""
        while not budget.spent:
            before, schedule = self.best, mended(self._problem, schedule, budget.share(0.7))
            self.offer(schedule)
            if completed := model.complete(Schedule(schedule.pump_states), WEIGHTS, budget):
                self.offer(schedule := completed)
            if _reaches(before.shortfall, self.best.shortfall):
                return

    def _follow(self, guide: FractionalPlan, solver: str, budget: Budget) -> None:
        """With the limits moved to admit the guide, the ordinary search can take over."""
        for move in (widened, eased):
            if _reaches(self.best.shortfall, guide.shortfall) or not self.has_time(budget):
                return
            moved = move(with_margins(self._problem), guide.replay)
            outcome = find_schedule(moved, solver, budget.share(0.6).until_first_plan())
            if outcome.schedule is not None:
                self.offer(outcome.schedule)
                self.offer(mended(self._problem, outcome.schedule, budget))
                return

    def _shrink(self, tier: Priority, budget: Budget) -> None:
        model = SoftLimits(
            self._problem, [other for other in Priority if other >= tier or self.best.shortfall[other]]
        )
        found = model.least_penalty(tier, self.best.schedule, self._caps(tier), budget)
        if found.bound:
            self.impossible |= tier < Priority.LOOKAHEAD
            self._floor[tier] = found.bound
        if found.schedule is None:
            return
        self.offer(found.schedule)
        if tier < Priority.UNSERVED:
            # The programme counts broken hard rules in its own way.
            self._allowed[tier] = found.penalty
            if found.is_proven:
                self._floor[tier] = self.best.shortfall[tier]

    def _caps(self, before: int) -> dict[Priority, float]:
        pairs = zip(Priority, self.best.shortfall[:before], strict=False)
        return {tier: self._allowed.get(tier, amount) for tier, amount in pairs if amount}


def _reaches(shortfall: Sequence[float], goal: Sequence[float]) -> bool:
    pairs = zip(shortfall, goal, strict=False)
    return all(amount <= least * (1 + 2 * _RELATIVE_GAP) + 10 * _GAP for amount, least in pairs)
