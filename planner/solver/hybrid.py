"""HiGHS on one core, and a search for plans on the other."""

import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace

from planner.model.problem import Problem, Schedule
from planner.solver.budget import Budget, Outcome, Progress
from planner.solver.milp import solve_milp

_HEAD_START_SECONDS = 0.2  # HiGHS ends a small problem within this
_GRACE_SECONDS = 0.05
_STOP_SECONDS = 0.3

Side = Callable[[Budget], Iterable[Outcome]]


def solve_hybrid(problem: Problem, budget: Budget, side: Side, start: Schedule | None = None) -> Outcome:
    """HiGHS is told nothing of the side's plans, so that its proof gives the same plan on every run."""
    board, ended, settled = _Board(budget), threading.Event(), threading.Event()
    side_seconds = 0.97 * budget.seconds - _HEAD_START_SECONDS  # so that its last plan arrives in time

    def run_side() -> None:
        if not ended.wait(_HEAD_START_SECONDS):
            for outcome in side(
                replace(budget, seconds=side_seconds, stop=ended, on_progress=board.note, threads=1)
            ):
                board.post(outcome)
                if outcome.infeasible:
                    settled.set()

    pool = ThreadPoolExecutor(1, "side")
    running = pool.submit(run_side)
    try:
        own = replace(budget, stop=_Either(budget.stop, settled), on_progress=board.note)
        milp = solve_milp(problem, own, start=start)
        while not (milp.optimal or milp.infeasible or budget.spent or wait([running], 0.02).done):
            pass  # HiGHS ran out of memory; the side may still use the time
    finally:
        ended.set()
        pool.shutdown(wait=False)
    if not milp.optimal and wait([running], _STOP_SECONDS if budget.stop.is_set() else _GRACE_SECONDS).done:
        running.result()
    board.post(milp)
    board.close()
    return milp if milp.optimal else board.best


class _Either(threading.Event):
    def __init__(self, *events: threading.Event) -> None:
        super().__init__()
        self._events = events

    def is_set(self) -> bool:
        return any(event.is_set() for event in self._events)


class _Board:
    """The best of both searches."""

    def __init__(self, budget: Budget) -> None:
        self.best = Outcome("milp")
        self._budget, self._lock = budget, threading.RLock()
        self._cost, self._bound = math.inf, -math.inf

    def close(self) -> None:
        """The side may still be ending, but the caller hears no more of it."""
        with self._lock:
            self._budget = replace(self._budget, on_progress=None)

    def post(self, outcome: Outcome) -> None:
        with self._lock:
            best = outcome if outcome.cost < self.best.cost else self.best
            bounds = [self.best.lower_bound, outcome.lower_bound]
            # A schedule in hand outweighs a claim, made within tolerances, that there is none.
            bounds = [bound for bound in bounds if bound < math.inf or best.schedule is None]
            self.best = replace(best, lower_bound=min(max(bounds, default=-math.inf), best.cost))
            if best.schedule is not None:
                self.note(Progress(best.cost, self.best.lower_bound, 0.0))

    def note(self, progress: Progress) -> None:
        with self._lock:
            self._cost = min(self._cost, math.inf if progress.cost is None else progress.cost)
            self._bound = max(
                self._bound, -math.inf if progress.lower_bound is None else progress.lower_bound
            )
            self._budget.report(self._cost, self._bound)
