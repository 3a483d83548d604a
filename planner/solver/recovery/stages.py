"""The lexicographic search: each tier in turn gives way by as little as the tiers before it allow."""

import math

from planner.model.problem import Problem, Schedule
from planner.solver.milp.highs import Task, minimise
from planner.solver.milp.model import Model
from planner.solver.milp.program import Terms, Tier, Values, evaluate
from planner.solver.milp.search import rounded, steadied
from planner.solver.outcome import Budget
from planner.solver.recovery.budgets import share
from planner.solver.recovery.shortfall import Candidate, judge

# Node limits, unlike time limits, give the same plan on every machine.
_STAGE_NODES = 2000
_COMPLETION_NODES = 20
_GAP = 1e-3
_RELATIVE_GAP = 1e-4
_ROOM = 2e-6


class Stages:
    def __init__(self, problem: Problem, start: Candidate) -> None:
        self.best = start
        self.impossible = False  # proven: a limit of the day itself must give way
        self._problem = problem
        self._allowed: dict[Tier, float] = {}

    def extend(self, today: Schedule, budget: Budget) -> None:
        """Try a schedule that ends with the day, continued through the look-ahead steps."""
        model = Model(self._problem, (Tier.LOOKAHEAD,))
        task = Task(model.program.penalties[Tier.LOOKAHEAD], fixed=model.encode(today), max_nodes=1)
        if (values := minimise(model.program, task, budget).values) is not None:
            self.offer(model.decode(rounded(model, values)))

    def offer(self, schedule: Schedule) -> None:
        if (candidate := judge(self._problem, schedule)).beats(self.best):
            self.best = candidate

    def give_way(self, budget: Budget) -> None:
        for tier in Tier:
            if self.best.shortfall[tier] and not budget.spent:
                later = sum(amount > 0 for amount in self.best.shortfall[tier + 1 :])
                self._shrink(tier, share(budget, 0.5 if later else 0.8))

    def cheapen(self, budget: Budget) -> None:
        if budget.spent:
            return
        model = Model(self._problem, [tier for tier in Tier if self.best.shortfall[tier]])
        caps = self._caps(model, len(Tier))
        task = Task(
            model.cost, caps, start=self._start(model, model.cost, caps, budget), max_nodes=_STAGE_NODES
        )
        if (values := minimise(model.program, task, share(budget, 0.9)).values) is not None:
            self.offer(model.decode(rounded(model, values)))
            self.offer(model.decode(steadied(model, values, caps, budget)))

    def _shrink(self, tier: Tier, budget: Budget) -> None:
        model = Model(self._problem, [other for other in Tier if other >= tier or self.best.shortfall[other]])
        objective, caps = model.program.penalties[tier], self._caps(model, tier)
        start = self._start(model, objective, caps, budget)
        task = Task(
            objective, caps, start=start, gap=_GAP, relative_gap=_RELATIVE_GAP, max_nodes=_STAGE_NODES
        )
        values, bound = minimise(model.program, task, budget)
        if tier < Tier.LOOKAHEAD and _GAP < bound < math.inf:
            self.impossible = True
        if values is None:
            return
        candidate = judge(self._problem, model.decode(rounded(model, values)))
        if candidate.beats(self.best):
            self.best = candidate
        if tier < Tier.UNSERVED:
            # The programme counts broken hard rules in its own way.
            self._allowed[tier] = evaluate(objective, values)

    def _caps(self, model: Model, before: int) -> list[tuple[Terms, float]]:
        return [
            (model.program.penalties[tier], self._allowed.get(tier, amount) * (1 + 1e-9) + _ROOM)
            for tier, amount in zip(Tier, self.best.shortfall[:before], strict=False)
            if amount
        ]

    def _start(
        self, model: Model, objective: Terms, caps: list[tuple[Terms, float]], budget: Budget
    ) -> Values | None:
        task = Task(objective, caps, model.encode(self.best.schedule), max_nodes=_COMPLETION_NODES)
        return minimise(model.program, task, budget).values
