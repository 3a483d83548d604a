"""The search for the cheapest schedule within all limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planner.model.problem import Problem, Schedule
from planner.model.replay import replay
from planner.solver.budget import Budget, Outcome
from planner.solver.milp.highs import Run, Task, minimise
from planner.solver.milp.model import Model
from planner.solver.milp.program import Terms, Values, evaluate
from planner.solver.milp.size import is_affordable

_POLISH_SECONDS = 0.1  # past the budget: a solution must not be lost for want of its last LP
_STEADY_NODES = 200


def solve_milp(problem: Problem, budget: Budget, *, start: Schedule | None = None) -> Outcome:
    if is_affordable(problem, budget):
        return _Search(Model(problem), budget).run(start)
    if start is None or (result := replay(problem, start)).breaches:
        return Outcome("milp")
    return Outcome("milp", start, result.cost)


def rounded(model: Model, values: Values) -> Values:
    return np.where(model.program.integer, np.round(values), values)


def steadied(model: Model, values: Values, caps: Sequence[tuple[Terms, float]], budget: Budget) -> Values:
    """With the pumps as they are: the cheapest flows, and among those the steadiest."""
    values = rounded(model, values)
    if not model.transfers and all(well.min_m3h == well.max_m3h for well in model.problem.wells):
        return values
    whole = {column: float(values[column]) for column in np.flatnonzero(model.program.integer).tolist()}
    cheapest = minimise(model.program, Task(model.cost, caps, whole, relaxed=True), budget).values
    if cheapest is None:
        return values
    program, unsteadiness = model.with_unsteadiness()
    caps = [*caps, (model.cost, evaluate(model.cost, cheapest) + 1e-9)]
    steadiest = minimise(program, Task(unsteadiness, caps, whole, relaxed=True), budget).values
    if steadiest is not None and any(well.levels_m3h for well in model.problem.wells):
        pumps = model.encode_pumps(model.decode(cheapest))
        task = Task(unsteadiness, caps, pumps, start=steadiest, max_nodes=_STEADY_NODES)
        steadiest = minimise(program, task, budget).values
    return cheapest if steadiest is None else rounded(model, steadiest[: len(values)])


@dataclass
class _Search:
    model: Model
    budget: Budget
    schedule: Schedule | None = None
    cost: float = math.inf
    bound: float = -math.inf
    _seen_values: Values | None = None

    def run(self, start: Schedule | None) -> Outcome:
        task = Task(self.model.cost, start=self._take_up(start))
        run = Run(self.model.program, task, self.budget)
        values, bound = run.finish(lambda: self._poll(run))
        if values is not None:
            self._consider(self.model.decode(rounded(self.model, values)))
            polish = Budget(self.budget.remaining_seconds + _POLISH_SECONDS, self.budget.memory_mb)
            self._consider(self.model.decode(steadied(self.model, values, (), polish)), tie=1e-6)
        # A schedule in hand outweighs a claim, made within tolerances, that there is none.
        if bound < math.inf or self.schedule is None:
            self._raise_bound(bound)
        return Outcome("milp", self.schedule, self.cost, min(self.bound, self.cost))

    def _poll(self, run: Run) -> None:
        values, bound = run.best
        if values is not None and values is not self._seen_values:
            self._seen_values = values
            self._consider(self.model.decode(rounded(self.model, values)))
        if bound < math.inf:
            self._raise_bound(bound)

    def _take_up(self, schedule: Schedule | None) -> Values | None:
        """All columns of a schedule from elsewhere, if it keeps every limit."""
        if schedule is None:
            return None
        result = replay(self.model.problem, schedule)
        if result.breaches:
            return None
        self.schedule, self.cost = schedule, result.cost
        self.budget.report(self.cost, self.bound, "HiGHS")
        task = Task(self.model.cost, fixed=self.model.encode(schedule), relaxed=True)
        return minimise(self.model.program, task, self.budget).values

    def _consider(self, schedule: Schedule, tie: float = 0.0) -> None:
        result = replay(self.model.problem, schedule)
        if result.breaches or result.cost >= self.cost + tie:
            return
        self.schedule, self.cost = schedule, result.cost
        self.budget.report(self.cost, self.bound, "HiGHS")

    def _raise_bound(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound
            self.budget.report(self.cost, self.bound, "HiGHS")
