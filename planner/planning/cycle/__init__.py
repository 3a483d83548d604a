"""The planning cycle: which plan is due, and the search that makes it."""

from planner.planning.cycle.core import Cycle, Status, Tick

__all__ = ["Cycle", "Status", "Tick"]
