"""The thread that compiles and solves, so that neither delays a keep-alive, a scrape or a signal."""

import logging
import math
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import NamedTuple

from planner.planning.cycle.jobs import Job, Result, run_job
from planner.site.schema import SolverSection
from planner.solver import is_compiled, prepare

log = logging.getLogger(__name__)

COMPILING = "Compiling the solver, which is done once. New plans wait for it, a minute or two"
COMPILE_ALLOWANCE_SECONDS = 1800
# A job may solve several times: for margins, for a recovery plan, for its explanation.
ALLOWANCE_FACTOR = 5
ALLOWANCE_SECONDS = 60


class Done(NamedTuple):
    job: Job
    outcome: Result | Exception
    seconds: float


class Worker:
    """Runs one job at a time. A new job stops the one before it."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._jobs: SimpleQueue[tuple[Job, SolverSection, threading.Event] | None] = SimpleQueue()
        self._done: SimpleQueue[Done] = SimpleQueue()
        self._stop = threading.Event()
        self._stop.set()
        self._deadline = math.inf
        self._prepared = "auto"
        self.compiling = False
        self._thread = threading.Thread(target=self._run, name="solver", daemon=True)

    def start(self, solver: SolverSection) -> None:
        self._prepared = solver.name
        self._thread.start()

    def submit(self, job: Job, solver: SolverSection) -> None:
        self.cancel()
        self._stop = threading.Event()
        self._jobs.put((job, solver, self._stop))

    def cancel(self) -> None:
        self._stop.set()

    def finished(self) -> list[Done]:
        return [self._done.get() for _ in range(self._done.qsize())]

    @property
    def busy(self) -> bool:
        return not (self._stop.is_set() and self._done.empty())

    @property
    def stuck(self) -> bool:
        return time.monotonic() > self._deadline or not self._thread.is_alive()

    def join(self, seconds: float) -> bool:
        """Whether the thread has ended. A compilation cannot be interrupted."""
        self.cancel()
        self._jobs.put(None)
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def _run(self) -> None:
        try:
            self._prepare(self._prepared)
        except Exception:
            log.debug("The solver could not be prepared", exc_info=True)
        self._deadline = math.inf
        while task := self._jobs.get():
            job, solver, stop = task
            if not stop.is_set():
                done = self._solve(job, solver, stop)
                self._deadline = math.inf
                if not stop.is_set():
                    self._done.put(done)
                stop.set()
                self._wake()

    def _prepare(self, solver: str) -> None:
        self._deadline = time.monotonic() + COMPILE_ALLOWANCE_SECONDS
        self.compiling = solver != "milp" and not is_compiled()
        if self.compiling:
            log.info(COMPILING)
        try:
            prepare(solver)
        finally:
            self.compiling = False

    def _solve(self, job: Job, solver: SolverSection, stop: threading.Event) -> Done:
        started = time.monotonic()
        try:
            if solver.name != self._prepared:
                self._prepare(solver.name)
                self._prepared, started = solver.name, time.monotonic()
            self._deadline = started + ALLOWANCE_FACTOR * solver.time_limit_seconds + ALLOWANCE_SECONDS
            return Done(job, run_job(job, stop), time.monotonic() - started)
        except Exception as error:  # noqa: BLE001 - reported by the cycle, which tries again
            return Done(job, error, time.monotonic() - started)
