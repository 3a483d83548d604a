"""Whether a programme can be afforded. Its building cannot be interrupted, nor HiGHS held to a size."""

from planner.model.problem import Problem
from planner.solver.budget import Budget

_SECONDS_EACH = 1.6e-5
_MB_EACH = 0.008
_PROCESS_MB = 200
_ALWAYS_MB = 30  # a small problem is solved under any limit


def is_affordable(problem: Problem, budget: Budget) -> bool:
    choices = sum(len(pump.states) for pump in problem.pumps) + sum(len(w.levels_m3h) for w in problem.wells)
    size = (choices + len(problem.reservoirs) + len(problem.wells) + len(problem.transfers)) * problem.steps
    room_mb = max(budget.memory_mb - _PROCESS_MB, _ALWAYS_MB)
    return budget.remaining_seconds > _SECONDS_EACH * size and _MB_EACH * size < room_mb
