"""Searches by HiGHS for the cheapest schedule within all limits."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from planner.model.balance import Floats
from planner.model.limits import Priority
from planner.model.problem import Problem, Schedule
from planner.model.replay import replay
from planner.solver.budget import Budget, Outcome
from planner.solver.milp.highs import Caps, MilpResult, MilpTask, minimise
from planner.solver.milp.model import Model
from planner.solver.milp.rules import formulate
from planner.solver.milp.states import RunningTotals, StateColumns, constant
from planner.solver.params import MILP
from planner.solver.program import OutOfTimeError, Program, Terms, evaluate, minus, scaled

_SAME_COST = 1e-6  # a steadier plan may cost so much more
_COST_ROUNDING = 1e-9


def solve_milp(problem: Problem, budget: Budget, *, start: Schedule | None = None) -> Outcome:
    """Return the best schedule and bound that HiGHS finds. `start` is used if it keeps every limit."""
    best = MilpIncumbent(problem, budget)
    if start is not None:
        best.update(start, "the plan to start from")
    if is_affordable(problem, budget) and (model := built_in_time(problem, budget)):
        task = MilpTask(model.cost, start=completed(model, best.schedule, budget) if best.schedule else None)
        values, bound = found = minimise(model, task, budget, lambda result: best.take_in(model, result))
        best.take_in(model, found)
        if values is not None:
            polish = Budget(budget.remaining_seconds + MILP.polish_seconds, budget.memory_mb)
            best.update(steadied(model, values, polish), "HiGHS (steadiest flows)", tie=_SAME_COST)
        # A schedule in hand outweighs a claim, made within tolerances, that there is none.
        if bound == math.inf and best.schedule is None:
            best.raise_bound(bound)
    return Outcome("milp", best.schedule, best.cost, min(best.bound, best.cost))


def is_affordable(problem: Problem, budget: Budget, others: Iterable[Problem] = ()) -> bool:
    """Tell whether the MILP fits the budget, with those of the `others` in the same program.

    HiGHS cannot be held to a size, so it is judged beforehand.
    """
    size = sum(map(_size, (problem, *others)))
    room_mb = max(budget.memory_mb - MILP.process_mb, MILP.least_room_mb)
    return budget.remaining_seconds > MILP.seconds_each * size and MILP.mb_each * size < room_mb


def _size(problem: Problem) -> float:
    choices = sum(len(pump.states) for pump in problem.pumps) + sum(len(w.levels_m3h) for w in problem.wells)
    size: float = (
        choices + len(problem.reservoirs) + len(problem.wells) + len(problem.transfers)
    ) * problem.steps
    # In each step, a minimum run or rest has a term for every step that it spans.
    held_steps = sum(p.min_run_minutes + p.min_rest_minutes for p in problem.pumps) / (
        60 * max(problem.step_hours)
    )
    return size + MILP.term_size * min(held_steps, len(problem.pumps) * problem.steps) * problem.steps


def built_in_time(
    problem: Problem,
    budget: Budget,
    soft: Iterable[Priority] = (),
    state_form: type[StateColumns] = RunningTotals,
) -> Model | None:
    """Return the problem's MILP, or None if the budget ends before it is built."""
    try:
        return formulate(problem, soft, state_form, lambda: budget.spent)
    except OutOfTimeError:
        return None


def completed(model: Model, schedule: Schedule, budget: Budget) -> Floats | None:
    """Return all columns of the cheapest solution that makes a schedule's discrete choices, if any does."""
    fixed = model.encode(schedule)
    is_lp = len(fixed) == np.count_nonzero(model.integer)
    return minimise(
        model, MilpTask(model.cost, fixed=fixed, relaxed=is_lp, max_nodes=MILP.start_nodes), budget
    ).values


def steadied(model: Model, values: Floats, budget: Budget, caps: Caps = ()) -> Schedule:
    """Return a solution's schedule with the cheapest continuous flows, and among those the steadiest."""
    problem = model.problem
    if not problem.transfers and all(well.min_m3h == well.max_m3h for well in problem.wells):
        return model.decode(values)
    whole = {column: float(round(values[column])) for column in np.flatnonzero(model.integer).tolist()}
    cheapest = minimise(model, MilpTask(model.cost, caps, whole, relaxed=True), budget).values
    if cheapest is None:
        return model.decode(values)
    program, changes = model.copy(), []
    for well in problem.wells:
        carried = [] if well.history.flow_m3h is None else [constant(well.history.flow_m3h)]
        changes += _changes(program, carried + model.flow_m3h[well.name])
    for transfer in problem.transfers:
        changes += scaled(_changes(program, model.flow_m3h[transfer.name]), MILP.transfer_steadiness)
    caps = [*caps, (model.cost, evaluate(model.cost, cheapest) + _COST_ROUNDING)]
    steadiest = minimise(program, MilpTask(changes, caps, whole, relaxed=True), budget).values
    # The look-ahead's pump states cost nothing, so they are arbitrary. They must not set a flow that is held.
    is_held = problem.lookahead_steps and not all(
        well.may_switch[problem.planned_steps] for well in problem.wells
    )
    if steadiest is not None and (is_held or any(well.levels_m3h for well in problem.wells)):
        steps = problem.planned_steps if is_held else problem.steps
        pumps = model.encode(Schedule(tuple(row[:steps] for row in model.decode(cheapest).pump_states)))
        task = MilpTask(changes, caps, pumps, start=steadiest, max_nodes=MILP.steady_nodes)
        steadiest = minimise(program, task, budget).values
    return model.decode(cheapest if steadiest is None else steadiest[: len(values)])


def _changes(program: Program, flows: list[Terms]) -> Terms:
    """Return the sum of all changes of a flow, up or down."""
    changes: Terms = []
    for before, after in pairwise(flows):
        if before != after:
            change = program.column()
            program.row(minus(change + before, after), low=0)
            program.row(minus(change + after, before), low=0)
            changes += change
    return changes


@dataclass
class MilpIncumbent:
    """A MilpIncumbent holds the cheapest schedule so far that passes the replay, and the best bound."""

    problem: Problem
    budget: Budget
    schedule: Schedule | None = None
    cost: float = math.inf
    bound: float = -math.inf
    _seen: Floats | None = None

    def take_in(self, model: Model, result: MilpResult) -> None:
        """Take in what HiGHS has found so far."""
        if result.values is not None and result.values is not self._seen:
            self._seen = result.values
            self.update(model.decode(result.values), "HiGHS")
        if result.bound < math.inf:
            self.raise_bound(result.bound)

    def update(self, schedule: Schedule, method: str, tie: float = 0.0) -> bool:
        """Keep a schedule that breaks no limit and costs less than the best plus `tie`. Tell if it was."""
        result = replay(self.problem, schedule)
        if is_kept := not result.breaches and result.objective < self.cost + tie:
            self.schedule, self.cost = schedule, result.objective
            self.budget.report(self.cost, self.bound, method)
        return is_kept

    def raise_bound(self, bound: float, method: str = "HiGHS") -> None:
        """Keep a bound that is higher than the best."""
        if bound > self.bound:
            self.bound = bound
            self.budget.report(self.cost, self.bound, method)
