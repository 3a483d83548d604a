"""Parts of a budget."""

import threading

from planner.solver.outcome import Budget, Progress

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
