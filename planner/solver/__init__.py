"""Finds the cheapest schedule that keeps every limit of a problem.

This module is the front door: other packages use the solver through the names below. `portfolio` says
which method runs on which problem, and docs/internals/algorithm.md explains the methods.
"""

from planner.solver.budget import (
    DEFAULT_MEMORY_MB,
    PROOF_GAP,
    Budget,
    Outcome,
    PlanWatch,
    Progress,
    is_proven,
)
from planner.solver.corridor import Corridor, find_corridor
from planner.solver.kernels.loader import COMPILING
from planner.solver.milp.highs import is_running as is_highs_running
from planner.solver.milp.search import is_affordable
from planner.solver.milp.soft_limits import FractionalPlan, SoftLimits
from planner.solver.outlook.linked_days import Valued, scarcity_price
from planner.solver.outlook.lp import OutlookLp, Shortfall
from planner.solver.params import OUTLOOK
from planner.solver.portfolio import SOLVERS, find_schedule
from planner.solver.program import HighsError, OutOfTimeError
from planner.solver.start_up import is_compiled, prepare, stand_in_notice

__all__ = [
    "COMPILING",
    "DEFAULT_MEMORY_MB",
    "OUTLOOK",
    "PROOF_GAP",
    "SOLVERS",
    "Budget",
    "Corridor",
    "FractionalPlan",
    "HighsError",
    "OutOfTimeError",
    "Outcome",
    "OutlookLp",
    "PlanWatch",
    "Progress",
    "Shortfall",
    "SoftLimits",
    "Valued",
    "find_corridor",
    "find_schedule",
    "is_affordable",
    "is_compiled",
    "is_highs_running",
    "is_proven",
    "prepare",
    "scarcity_price",
    "stand_in_notice",
]
