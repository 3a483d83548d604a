"""The search for a Problem's cheapest schedule."""

import math

from planner.model.errors import UnsupportedError
from planner.model.problem import Problem
from planner.solver.dp.branching import Tree
from planner.solver.dp.direct import ROUNDING, SWITCH_COST, tabled, widening_runs
from planner.solver.dp.region import TooLargeError, open_region
from planner.solver.dp.table import table_cells
from planner.solver.dp.translate import Translation
from planner.solver.outcome import Budget, Outcome


def solve_dp(problem: Problem, budget: Budget) -> Outcome:
    translation = Translation(problem)
    name = "dp-lp" if translation.network.wells else "dp"
    try:
        region = open_region(translation.network, int(budget.memory_mb * 4000))
    except TooLargeError:
        return Outcome(name)
    if region is None:
        return Outcome(name, lower_bound=math.inf)
    states, cost, bound = None, math.inf, -math.inf
    if table_cells(region.lattices) < 2e6:
        for run in widening_runs(tabled(region), SWITCH_COST):
            if run.states is not None:
                states, cost = run.states, run.cost
            bound = cost if run.dropped >= cost - ROUNDING else run.dropped
    if bound < cost:
        tree = Tree(region, cost)
        while not tree.done and not budget.spent:
            tree.visit()
        states, cost = states if tree.states is None else tree.states, tree.cost
        bound = max(bound, tree.lower_bound)
    if states is None:
        return Outcome(name, lower_bound=bound)
    schedule = translation.schedule(states)
    if schedule is None:
        raise UnsupportedError(
            'the DP cannot hold these continuous wells in one reservoir; use "auto" or "milp"'
        )
    return Outcome(name, schedule, cost, bound)
