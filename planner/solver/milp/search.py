"""The search for the cheapest schedule within all limits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from planner.model.problem import Problem, Schedule
from planner.model.replay import replay
from planner.solver.milp.highs import Run, Task, minimise
from planner.solver.milp.model import Model
from planner.solver.milp.program import Terms, Values, evaluate
from planner.solver.outcome import Budget, Outcome, Progress

_POLISH_SECONDS = 0.1  # past the budget: a solution must not be lost for want of its last LP
_STEADY_NODES = 200


def solve_milp(
    problem: Problem,
    budget: Budget,
    *,
    start: Schedule | None = None,
    running_totals: bool = True,
    on_schedule: Callable[[Schedule, float], None] | None = None,
    on_bound: Callable[[float], None] | None = None,
    incumbent: Callable[[], Schedule | None] | None = None,
) -> Outcome:
    """`incumbent` is asked often for the best schedule known elsewhere; a new object is taken up.

    All callbacks run on the calling thread. `on_schedule` gets only schedules that pass the replay.
    """
    if budget.spent and start is None:
        return Outcome("milp")
    model = Model(problem, running_totals=running_totals)
    return _Search(model, budget, on_schedule, on_bound, incumbent).run(start)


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
    on_schedule: Callable[[Schedule, float], None] | None
    on_bound: Callable[[float], None] | None
    incumbent: Callable[[], Schedule | None] | None
    schedule: Schedule | None = None
    cost: float = math.inf
    bound: float = -math.inf
    _seen_values: Values | None = None
    _seen_incumbent: Schedule | None = None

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
        if self.incumbent and (offer := self._take_up(self.incumbent())) is not None:
            run.offered = offer

    def _take_up(self, schedule: Schedule | None) -> Values | None:
        """All columns of a schedule from elsewhere, if it is the best so far."""
        if schedule is None or schedule is self._seen_incumbent:
            return None
        self._seen_incumbent = schedule
        result = replay(self.model.problem, schedule)
        if result.breaches or result.cost >= self.cost:
            return None
        self.schedule, self.cost = schedule, result.cost
        task = Task(self.model.cost, fixed=self.model.encode(schedule), relaxed=True)
        return minimise(self.model.program, task, self.budget).values

    def _consider(self, schedule: Schedule, tie: float = 0.0) -> None:
        result = replay(self.model.problem, schedule)
        if result.breaches or result.cost >= self.cost + tie:
            return
        self.schedule, self.cost = schedule, result.cost
        if self.on_schedule:
            self.on_schedule(schedule, result.cost)
        self._report()

    def _raise_bound(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound
            if self.on_bound:
                self.on_bound(bound)
            self._report()

    def _report(self) -> None:
        if self.budget.on_progress:
            cost = self.cost if self.schedule else None
            bound = min(self.bound, self.cost) if math.isfinite(self.bound) else None
            self.budget.on_progress(Progress(cost, bound, self.budget.elapsed_seconds))
