"""Runs tasks on two threads, and takes in their results in an order that timing cannot change."""

import heapq
import itertools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from planner.solver.budget import Budget, MemoryGuard
from planner.solver.dp.network import Flags

IN_FLIGHT = 4  # more than the threads, so that none idles while a result waits for its turn
_POLL_SECONDS = 0.02

Commit = Callable[[], None]


class Task(NamedTuple):
    """`run` works on data of its own. What it returns changes the search, on the caller's thread.

    The result of a task that was still running when the kernels were halted is never taken in.
    """

    work: float  # expected; results are taken in as if each task had lasted just so long
    run: Callable[[], Commit]


def work_off(
    next_task: Callable[[], Task | None], over: Callable[[], bool], halt: Flags, budget: Budget
) -> None:
    flight: list[tuple[float, int, Future[Commit]]] = []
    now, serial, memory = 0.0, itertools.count(), MemoryGuard(budget)
    pool = ThreadPoolExecutor(budget.threads, "search")
    try:
        while not over() and not budget.spent and not memory.tripped:
            while len(flight) < IN_FLIGHT and (task := next_task()):
                heapq.heappush(flight, (now + task.work, next(serial), pool.submit(task.run)))
            if not flight:
                break
            if wait([flight[0][2]], min(_POLL_SECONDS, budget.remaining_seconds)).done:
                now, _, done = heapq.heappop(flight)
                done.result()()
        finished = [future for _, _, future in sorted(flight) if future.done() and not over()]
    finally:
        halt[0] = True
        pool.shutdown(wait=False, cancel_futures=True)
    for future in finished:
        future.result()()
