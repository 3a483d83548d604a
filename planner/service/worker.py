"""Loads the solver and solves on a thread, so that neither delays a keep-alive, a scrape or a signal."""

import logging
import math
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import NamedTuple

from planner.hydraulics.process import LONGEST_CALL_SECONDS
from planner.hydraulics.search import COMPILING_SECONDS
from planner.planning.cycle import Job, Result, prepare_search, run_job
from planner.site.schema import Site
from planner.solver import stand_in_notice

log = logging.getLogger(__name__)

# How long the thread may work before it counts as stuck. A job is allowed several times the solver's time
# limit and some seconds more, since it may solve for margins, for a recovery plan and for its explanation.
LOADING_ALLOWANCE_SECONDS = 300
ALLOWANCE_FACTOR = 5
ALLOWANCE_SECONDS = 60
USUAL_LOADING_SECONDS = 5.0  # of a model's search that has been compiled
PREPARING = "The model's search is being prepared, and plans wait for it. The first time, it is compiled"


class FinishedJob(NamedTuple):
    """A FinishedJob has the job's result, or the exception that ended it, and the time that it took."""

    job: Job
    outcome: Result | Exception
    seconds: float


class Worker:
    """A Worker runs one job at a time, and calls `wake` after each. A new job stops the one before it."""

    def __init__(self, site: Site, wake: Callable[[], None]) -> None:
        self._prepared, self._wake = site, wake  # the site whose solver is loaded
        self._jobs: SimpleQueue[tuple[Job, threading.Event] | None] = SimpleQueue()  # None ends the thread
        self._finished: SimpleQueue[FinishedJob] = SimpleQueue()
        self._stop = threading.Event()  # the newest job's; it is also set when that job is over
        self._stop.set()
        self._deadline = math.inf
        self._slow_from = math.inf  # while a model's search is loaded
        self._thread = threading.Thread(target=self._run, name="solver", daemon=True)

    def start(self) -> None:
        """Start the thread, which first loads the solver."""
        self._thread.start()

    def submit(self, job: Job) -> None:
        """Run this job in place of any other."""
        self.cancel()
        self._stop = threading.Event()
        self._jobs.put((job, self._stop))

    def cancel(self) -> None:
        """Stop the job that runs or waits, and drop its result."""
        self._stop.set()

    def take_finished(self) -> list[FinishedJob]:
        """Return the jobs that have finished since the last call."""
        return [self._finished.get() for _ in range(self._finished.qsize())]

    @property
    def busy(self) -> bool:
        """Return whether a job runs, or its result has not been taken."""
        return not (self._stop.is_set() and self._finished.empty())

    @property
    def notice(self) -> str | None:
        """Say why HiGHS stands in for the site's solver, if it does."""
        return None if self._prepared.hydraulics else stand_in_notice(self._prepared.solver.name)

    @property
    def delay(self) -> str | None:
        """Say why jobs have to wait, if they do."""
        return PREPARING if time.monotonic() > self._slow_from else None

    @property
    def stuck(self) -> bool:
        """Return whether the thread has died, or has worked past its allowance."""
        return time.monotonic() > self._deadline or not self._thread.is_alive()

    def join(self, seconds: float) -> bool:
        """End the thread, and return whether it has ended in time."""
        self.cancel()
        self._jobs.put(None)
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def _run(self) -> None:
        """Prepare the solver, and then run each job that was not cancelled while it waited."""
        try:
            self._prepare(self._prepared)
        except Exception:  # the first job meets the same fault, and reports it
            log.debug("The solver could not be prepared", exc_info=True)
        self._deadline = math.inf
        while task := self._jobs.get():
            job, stop = task
            if not stop.is_set():
                finished = self._solve(job, stop)
                self._deadline = math.inf
                if not stop.is_set():
                    self._finished.put(finished)
                stop.set()
                self._wake()

    def _prepare(self, site: Site) -> None:
        """Load a site's solver, or set its compilation going."""
        self._deadline = time.monotonic() + LOADING_ALLOWANCE_SECONDS
        if site.hydraulics:  # a restart would only begin the compilation anew
            self._deadline += COMPILING_SECONDS
            self._slow_from = time.monotonic() + USUAL_LOADING_SECONDS
        try:
            prepare_search(site)
        finally:
            self._slow_from = math.inf

    def _solve(self, job: Job, stop: threading.Event) -> FinishedJob:
        """Run one job, after preparing its solver if a reload has named another."""
        solver, started = job.site.solver, time.monotonic()
        try:
            # A model's search has a process, which may have to be started anew.
            if job.site.hydraulics or self._prepared.hydraulics or solver.name != self._prepared.solver.name:
                self._prepare(job.site)
                self._prepared, started = job.site, time.monotonic()
            # A call on which the engine hangs ends by itself, and is then a failed job.
            allowance = ALLOWANCE_SECONDS + (LONGEST_CALL_SECONDS if job.site.hydraulics else 0)
            self._deadline = started + ALLOWANCE_FACTOR * solver.time_limit_seconds + allowance
            return FinishedJob(job, run_job(job, stop), time.monotonic() - started)
        except Exception as error:  # noqa: BLE001 - reported by the coordinator, and tried again
            return FinishedJob(job, error, time.monotonic() - started)
