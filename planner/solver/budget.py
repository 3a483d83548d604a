"""What a search may spend, and what it returns."""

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

# A plan is optimal when no other can be cheaper by more than 0.005. The rest is room for rounding.
PROOF_GAP = 0.004
DEFAULT_MEMORY_MB = 1024


class Progress(NamedTuple):
    cost: float | None
    lower_bound: float | None
    seconds: float


@dataclass(frozen=True)
class Budget:
    seconds: float
    memory_mb: float = DEFAULT_MEMORY_MB
    stop: threading.Event = field(default_factory=threading.Event)
    on_progress: Callable[[Progress], None] | None = None
    started: float = field(default_factory=time.monotonic)
    threads: int = 2

    def report(self, cost: float, lower_bound: float) -> None:
        """Either may be infinite, while it is not known."""
        if self.on_progress:
            known_bound = min(lower_bound, cost) if math.isfinite(lower_bound) else None
            self.on_progress(Progress(cost if cost < math.inf else None, known_bound, self.elapsed_seconds))

    @property
    def elapsed_seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining_seconds(self) -> float:
        return 0.0 if self.stop.is_set() else max(0.0, self.seconds - self.elapsed_seconds)

    @property
    def spent(self) -> bool:
        return self.remaining_seconds <= 0


@dataclass(frozen=True)
class Outcome:
    """The best schedule within all limits, if one was found, and a true bound on any other."""

    solver_name: str
    schedule: Schedule | None = None
    cost: float = math.inf
    lower_bound: float = -math.inf  # math.inf proves that no schedule exists
    corridor: Corridor | None = field(default=None, compare=False)  # if the search worked it out

    @property
    def optimal(self) -> bool:
        return self.schedule is not None and self.cost - self.lower_bound <= PROOF_GAP + 1e-6

    @property
    def infeasible(self) -> bool:
        return self.schedule is None and self.lower_bound == math.inf

    def with_bound_of(self, earlier: "Outcome") -> "Outcome":
        """An earlier search of the same problem may have proven more."""
        return replace(self, lower_bound=min(max(earlier.lower_bound, self.lower_bound), self.cost))


# A time limit is kept to within 10% and 0.2 s. Finding some answer may use part of that.
_OVERTIME_SHARE = 0.04
_OVERTIME_SECONDS = 0.05


def share(budget: Budget, fraction: float, most_seconds: float = float("inf")) -> Budget:
    """A part of the time that is left, with no progress reports."""
    return Budget(min(budget.remaining_seconds * fraction, most_seconds), budget.memory_mb, budget.stop)


def with_overtime(budget: Budget) -> Budget:
    seconds = budget.seconds * (1 + _OVERTIME_SHARE) + _OVERTIME_SECONDS
    return Budget(seconds, budget.memory_mb, budget.stop, None, budget.started)


def less(budget: Budget, seconds: float) -> Budget:
    return Budget(max(0.0, budget.seconds - seconds), budget.memory_mb, budget.stop, None, budget.started)


def unless_fruitless(budget: Budget, fraction: float) -> Budget:
    """All of the budget for a search that has found a plan by `fraction` of it; else it ends there."""
    watch = _Watch(budget, patience_seconds=budget.seconds * fraction, until_first=False)
    return Budget(budget.seconds, budget.memory_mb, watch, watch.report, budget.started)


def gave_up(budget: Budget) -> bool:
    return isinstance(budget.stop, _Watch) and budget.stop.impatient


def until_first_plan(budget: Budget) -> Budget:
    watch = _Watch(budget, patience_seconds=budget.seconds, until_first=True)
    return Budget(budget.seconds, budget.memory_mb, watch, watch.report, budget.started)


class _Watch(threading.Event):
    """A stop request that follows the search's progress. It is polled, which needs no timer thread."""

    def __init__(self, budget: Budget, patience_seconds: float, until_first: bool) -> None:
        super().__init__()
        self._budget, self._patience_seconds, self._until_first = budget, patience_seconds, until_first
        self._found = self.impatient = False

    def report(self, progress: Progress) -> None:
        self._found |= progress.cost is not None
        if self._budget.on_progress:
            self._budget.on_progress(progress)

    def is_set(self) -> bool:
        if super().is_set() or self._budget.stop.is_set():
            return True
        self.impatient |= not self._found and self._budget.elapsed_seconds > self._patience_seconds
        return self._until_first if self._found else self.impatient


_LEAST_ROOM_MB = 64


class MemoryGuard:
    """The limit is on the whole process. One that is already near it still gets a little room."""

    def __init__(self, budget: Budget) -> None:
        self._most_mb = max(0.92 * budget.memory_mb, _resident_mb() + _LEAST_ROOM_MB)

    @property
    def tripped(self) -> bool:
        return _resident_mb() > self._most_mb


def _resident_mb() -> float:
    """The process's memory now, or nothing where the system does not tell."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
    except OSError:
        return 0.0
