"""The whole problem as a mixed-integer programme, solved by HiGHS."""

from planner.solver.milp.search import solve_milp

__all__ = ["solve_milp"]
