"""Defines what a search may spend, how it reports on its way, and what it returns."""

import logging
import math
import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from planner.model.problem import Schedule
from planner.solver.corridor import Corridor

log = logging.getLogger(__name__)

# A plan is optimal when no other can be cheaper by more than 0.005. A search closes its gap to
# PROOF_GAP, and the rest is room for the rounding between its sums and the replay's.
PROOF_GAP = 0.004
_ROUNDING = 0.0005
DEFAULT_MEMORY_MB = 1024
# A time limit is kept to within 10% and 0.2 s. Finding some answer may use part of that.
_OVERTIME_SHARE, _OVERTIME_SECONDS = 0.04, 0.05
_MEMORY_GUARD_SHARE = 0.92  # of the limit
_LEAST_ROOM_MB = 64  # for a process that is near its limit already


def is_proven(cost: float, lower_bound: float) -> bool:
    """Tell whether a bound proves a cost optimal."""
    return cost - lower_bound <= PROOF_GAP + _ROUNDING


@dataclass(frozen=True)
class Outcome:
    """An outcome is the best schedule within all limits, if one was found, and a true bound on any other.

    Here and throughout the solver, a cost includes what the problem's outlook leaves to later days.
    """

    solver_name: str
    schedule: Schedule | None = None
    cost: float = math.inf
    lower_bound: float = -math.inf  # math.inf proves that no schedule exists
    corridor: Corridor | None = field(default=None, compare=False)  # if the search worked it out

    @property
    def optimal(self) -> bool:
        """Tell whether the schedule is proven cheapest."""
        return self.schedule is not None and is_proven(self.cost, self.lower_bound)

    @property
    def infeasible(self) -> bool:
        """Tell whether it is proven that no schedule keeps every limit."""
        return self.schedule is None and self.lower_bound == math.inf

    @property
    def method(self) -> str:
        """Name the method that found the schedule, for the search log."""
        return "HiGHS" if self.solver_name == "milp" else "the DP"

    def with_bound_of(self, earlier: "Outcome") -> "Outcome":
        """Return this outcome with the higher of the two bounds, for two searches of the same problem."""
        return replace(self, lower_bound=min(max(earlier.lower_bound, self.lower_bound), self.cost))


class Progress(NamedTuple):
    """A Progress holds the best cost and bound so far. Either is None while it is not known."""

    cost: float | None
    lower_bound: float | None
    seconds: float


class SearchLog:
    """A search log writes a debug line for each better plan and each higher bound, on any thread."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._cost, self._lower_bound = math.inf, -math.inf

    def note(self, message: str) -> None:
        """Write a line, with the time since the solve began."""
        log.debug("%7.3f s  %s", time.monotonic() - self._started, message)

    def record(self, cost: float, lower_bound: float, method: str) -> None:
        """Write what `method` has gained, if it shows in cents."""
        if not log.isEnabledFor(logging.DEBUG):
            return
        if round(cost, 2) < self._cost:
            self._cost = round(cost, 2)
            self.note(f"plan  {cost:10.2f}  by {method}")
        if round(lower_bound, 2) > self._lower_bound:
            self._lower_bound = round(lower_bound, 2)
            found = f"bound {lower_bound:10.2f}" if lower_bound < math.inf else "no plan exists, proven"
            self.note(f"{found}  by {method}")


@dataclass(frozen=True)
class Budget:
    """A budget holds the stopping criteria of a search, and the way to those who follow it."""

    seconds: float
    memory_mb: float = DEFAULT_MEMORY_MB
    stop: threading.Event = field(default_factory=threading.Event)
    on_progress: Callable[[Progress], None] | None = None
    started: float = field(default_factory=time.monotonic)
    threads: int = 2
    work_limit: float = math.inf  # the DP begins no task past so much counted work, on any machine
    search_log: SearchLog = field(default_factory=SearchLog)
    quiet: bool = False  # the search is of an altered problem, so its figures would mislead in the log

    @property
    def elapsed_seconds(self) -> float:
        """Return the time since the budget began."""
        return time.monotonic() - self.started

    @property
    def remaining_seconds(self) -> float:
        """Return the time that is left, which is none once a stop is asked for."""
        return 0.0 if self.stop.is_set() else max(0.0, self.seconds - self.elapsed_seconds)

    @property
    def spent(self) -> bool:
        """Tell whether the search must end."""
        return self.remaining_seconds <= 0

    def report(self, cost: float, lower_bound: float, method: str) -> None:
        """Tell the best cost and bound so far, and the method that changed them. Either may be infinite."""
        lower_bound = min(lower_bound, cost)
        if not self.quiet:
            self.search_log.record(cost, lower_bound, method)
        if self.on_progress:
            known = [figure if math.isfinite(figure) else None for figure in (cost, lower_bound)]
            self.on_progress(Progress(known[0], known[1], self.elapsed_seconds))

    def note(self, message: str) -> None:
        """Write a line in the search log, unless this budget is quiet."""
        if not self.quiet:
            self.search_log.note(message)

    def share(self, fraction: float, most_seconds: float = math.inf) -> "Budget":
        """Return a part of the time that is left, for a search that reports to nobody."""
        seconds = min(self.remaining_seconds * fraction, most_seconds)
        return replace(self, seconds=seconds, started=time.monotonic(), on_progress=None, quiet=True)

    def with_overtime(self) -> "Budget":
        """Return the budget with the little more time that a limit allows, to find some answer in."""
        return replace(
            self, seconds=self.seconds * (1 + _OVERTIME_SHARE) + _OVERTIME_SECONDS, on_progress=None
        )

    def leaving(self, seconds: float) -> "Budget":
        """Return the budget, but ending so much sooner, for work that must follow and cannot be cut short."""
        return replace(self, seconds=max(0.0, self.seconds - seconds))

    def until_first_plan(self) -> "Budget":
        """Return the budget, but ending as soon as a plan is found."""
        return PlanWatch(self, self.seconds, ends_at_first_plan=True).budget()

    def until(self, condition: Callable[[], bool]) -> "Budget":
        """Return the budget, but ending as soon as a condition holds."""
        return replace(self, stop=_StopIf(lambda: self.stop.is_set() or condition()))


class _StopIf(threading.Event):
    """A _StopIf is a stop request that is set while a condition holds."""

    def __init__(self, condition: Callable[[], bool]) -> None:
        super().__init__()
        self._condition = condition

    def is_set(self) -> bool:
        return self._condition()


class PlanWatch(threading.Event):
    """A plan watch stops a search that has no plan after `patience_seconds`, or at its first if so told.

    It is a stop request that is polled, which needs no timer thread.
    """

    def __init__(self, budget: Budget, patience_seconds: float, *, ends_at_first_plan: bool = False) -> None:
        super().__init__()
        self.gave_up = False
        self._outer, self._patience_seconds = budget, patience_seconds
        self._ends_at_first_plan, self._has_plan = ends_at_first_plan, False

    def budget(self) -> Budget:
        """Return the budget to give to the watched search."""
        return replace(self._outer, stop=self, on_progress=self._on_progress)

    def is_set(self) -> bool:
        """Tell whether the search must stop, and note if that is for want of a plan."""
        if super().is_set() or self._outer.stop.is_set():
            return True
        if self._has_plan:
            return self._ends_at_first_plan
        self.gave_up = self._outer.elapsed_seconds > self._patience_seconds
        return self.gave_up

    def _on_progress(self, progress: Progress) -> None:
        self._has_plan |= progress.cost is not None
        if self._outer.on_progress:
            self._outer.on_progress(progress)


class MemoryGuard:
    """The guard trips when the whole process nears its limit. Each search sizes its data to stay clear."""

    def __init__(self, budget: Budget) -> None:
        self._most_mb = max(_MEMORY_GUARD_SHARE * budget.memory_mb, _resident_mb() + _LEAST_ROOM_MB)

    @property
    def tripped(self) -> bool:
        """Tell whether the search must end with what it has."""
        return _resident_mb() > self._most_mb


def _resident_mb() -> float:
    """Return the process's memory now, or 0 where the system does not tell."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
    except OSError:
        return 0.0
