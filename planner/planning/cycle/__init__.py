"""Holds the planning cycle: which plan is due, and the search that makes it."""

from planner.planning.cycle.jobs import prepare_search, run_job
from planner.planning.cycle.plan_search import Job, Result
from planner.planning.cycle.planning_cycle import Cycle, Status, Tick

__all__ = ["Cycle", "Job", "Result", "Status", "Tick", "prepare_search", "run_job"]
