"""The choice among the solvers. Each is imported only when used, since numba is slow to load."""

from dataclasses import replace

from planner.model.errors import InputError, UnsupportedError
from planner.model.problem import Problem
from planner.solver.milp import solve_milp
from planner.solver.outcome import Budget, Outcome

SOLVERS = ("auto", "dp", "dp-lp", "milp")


def is_compiled() -> bool:
    """Whether `prepare` will find the kernels in the cache, and so be quick."""
    from planner.solver.dp import warm_up

    return warm_up.is_compiled()


def prepare(solver: str = "auto") -> None:
    """Load what the solver needs, so that no time limit pays for it."""
    import highspy  # noqa: F401

    if solver != "milp":
        from planner.solver.dp.warm_up import warm_up

        warm_up()


def find_schedule(problem: Problem, solver: str, budget: Budget) -> Outcome:
    if solver not in SOLVERS:
        raise InputError(f'no solver "{solver}"; choose one of {", ".join(SOLVERS)}')
    if solver == "milp":
        return solve_milp(problem, budget)
    from planner.solver.dp.search import solve_dp
    from planner.solver.dp.translate import is_continuous

    for well in filter(is_continuous, problem.wells if solver == "dp" else ()):
        raise UnsupportedError(f'the solver "dp" cannot hold the continuous well {well.name}; use "dp-lp"')
    if solver != "auto":
        return solve_dp(problem, budget)
    try:
        first = solve_dp(problem, replace(budget, seconds=budget.seconds / 3))
    except UnsupportedError:
        return solve_milp(problem, budget)
    return first if first.optimal or first.infeasible else solve_milp(problem, budget, start=first.schedule)
