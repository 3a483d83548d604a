"""Runs tasks on several threads, and takes in their results in an order that timing cannot change."""

import heapq
import itertools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from planner.solver.budget import Budget, MemoryGuard
from planner.solver.dp.network import Flags
from planner.solver.dp.presolve import TooLargeError
from planner.solver.params import POLL_SECONDS, TASKS_IN_FLIGHT


class Task(NamedTuple):
    """A Task runs on any thread, on data of its own. Its result then changes the search, on the caller's."""

    work: float  # expected; results are taken in as if each task had lasted just so long
    run: Callable[[], Any]
    commit: Callable[[Any], None]  # is given what `run` returned
    if_too_large: Callable[[], None] = lambda: None  # is called instead, if `run` raised TooLargeError


def run_tasks(
    next_task: Callable[[], Task | None], is_over: Callable[[], bool], halt: Flags, budget: Budget
) -> None:
    """Run tasks until the search is over or the budget is spent, and then halt the kernels.

    The result of a task that was still running at that moment is never taken in.
    """
    in_flight: list[tuple[float, int, Task, Future[Any]]] = []
    now, serial, memory = 0.0, itertools.count(), MemoryGuard(budget)
    pool = ThreadPoolExecutor(budget.threads, "search")
    try:
        while not is_over() and not budget.spent and not memory.tripped:
            while len(in_flight) < TASKS_IN_FLIGHT and (task := next_task()):
                heapq.heappush(in_flight, (now + task.work, next(serial), task, pool.submit(task.run)))
            if not in_flight:
                break
            due, _, task, future = in_flight[0]
            if wait([future], min(POLL_SECONDS, budget.remaining_seconds)).done:
                now = due
                heapq.heappop(in_flight)
                _take_in(task, future)
        finished = [(task, future) for _, _, task, future in sorted(in_flight) if future.done()]
    finally:
        halt[0] = True
        pool.shutdown(wait=False, cancel_futures=True)
    if not is_over():
        for task, future in finished:
            _take_in(task, future)


def _take_in(task: Task, future: Future[Any]) -> None:
    """Hand a finished task its result, or tell it that its lattices were too large."""
    if isinstance(future.exception(), TooLargeError):
        task.if_too_large()
    else:
        task.commit(future.result())
