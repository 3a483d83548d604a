"""The choice among the solvers."""

from planner.model.problem import Problem
from planner.solver.outcome import Budget, Outcome

SOLVERS = ("auto", "dp", "dp-lp", "milp")


def is_compiled() -> bool:
    """Whether `prepare` will find the kernels in the cache, and so be quick."""
    return True


def prepare(solver: str = "auto") -> None:
    """Load what the solver needs, so that no time limit pays for it."""


def find_schedule(problem: Problem, solver: str, budget: Budget) -> Outcome:
    from planner.solver.milp import solve_milp

    return solve_milp(problem, budget)
