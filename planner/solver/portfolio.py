"""The choice among the solvers. Each is imported only when used, since numba is slow to load."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from planner.model.errors import InputError, UnsupportedError
from planner.model.problem import Problem, Schedule
from planner.solver.budget import Budget, Outcome
from planner.solver.milp import solve_milp

SOLVERS = ("auto", "dp", "dp-lp", "milp")
# In work of about a millisecond: how long `auto` leaves the DP without a plan before HiGHS joins in.
_PATIENCE = 4000


def is_compiled() -> bool:
    """Whether `prepare` will find the kernels in the cache, and so be quick."""
    from planner.solver.search import warm_up

    return warm_up.is_compiled()


def prepare(solver: str = "auto") -> None:
    """Load what the solver needs, so that no time limit pays for it."""
    import highspy  # noqa: F401

    if solver != "milp":
        from planner.solver import relax_and_fix  # noqa: F401
        from planner.solver.search.warm_up import warm_up

        warm_up()


def find_schedule(problem: Problem, solver: str, budget: Budget, start: Schedule | None = None) -> Outcome:
    """`start` is a schedule to improve on. It is ignored unless it keeps every limit."""
    if solver not in SOLVERS:
        raise InputError(f'no solver "{solver}"; choose one of {", ".join(SOLVERS)}')
    if solver == "milp":
        return solve_milp(problem, budget, start=start)
    if solver == "auto":
        return _choose(problem, budget, start)
    from planner.solver.dp.translate import is_continuous, loosely_pooled
    from planner.solver.search.solve import solve_dp

    for well in filter(is_continuous, problem.wells if solver == "dp" else ()):
        raise UnsupportedError(f'the solver "dp" cannot hold the continuous well {well.name}; use "dp-lp"')
    if not loosely_pooled(problem):
        return solve_dp(problem, budget, start)
    # The DP's plans are not real until the wells are known to share the flow, so none is reported.
    first = solve_dp(problem, replace(budget, seconds=budget.seconds / 2, on_progress=None))
    if first.optimal or first.infeasible:
        return first
    return solve_milp(problem, budget, start=first.schedule or start).with_bound_of(first)


def _choose(problem: Problem, budget: Budget, start: Schedule | None) -> Outcome:
    from planner.solver.dp.translate import loosely_pooled, unsupported_rule
    from planner.solver.hybrid import solve_hybrid
    from planner.solver.search.solve import solve_dp

    if unsupported_rule(problem) or loosely_pooled(problem):
        return solve_hybrid(problem, budget, partial(_frozen_then_milp, problem), start)
    first = solve_dp(problem, budget, start, _PATIENCE)
    if first.schedule is not None or first.infeasible or budget.spent:
        return first
    return solve_hybrid(problem, budget, lambda side: [solve_dp(problem, side)]).with_bound_of(first)


def _frozen_then_milp(problem: Problem, budget: Budget) -> Iterator[Outcome]:
    """Once the DP has no more to give, a second HiGHS goes on from its plan."""
    from planner.solver.relax_and_fix import frozen_plans

    best = None
    for outcome in frozen_plans(problem, budget):
        best = outcome.schedule or best
        yield outcome
    if best is not None:
        yield solve_milp(problem, budget, start=best)
