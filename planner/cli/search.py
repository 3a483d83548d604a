"""Runs a search that a person watches, with a progress line, and with Ctrl-C to end it early.

This file is slow to import, so only a command that solves does.
"""

import logging
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from logging.handlers import QueueHandler
from queue import SimpleQueue

import planner
from planner.cli.options import Exit
from planner.model.plan import Plan
from planner.model.problem import Problem
from planner.planning.hydraulic_plan import prepare_hydraulics
from planner.planning.solve import solve
from planner.site.schema import Site
from planner.solver import COMPILING, Progress, is_compiled, prepare, stand_in_notice

REDRAW_SECONDS = 0.2
_PATIENCE_SECONDS = 5.0
PREPARING = "Preparing the search. The first time, it is compiled, which may take a minute."
WAITING = 'Compiling the solver. This is done once, and may take a minute; the solver "auto" does not wait.'


def prepare_with_notice(solver: str) -> None:
    """Load the solver, and say so if it has to be compiled. Only the DP, if named outright, is waited for."""
    named = solver in ("dp", "dp-lp")
    if named and not is_compiled():
        print(WAITING, file=sys.stderr, flush=True)
    prepare(solver, wait=named, outlive=True)
    if stand_in_notice(solver) == COMPILING:  # a failure is in the log already
        print(f"{COMPILING}.", file=sys.stderr, flush=True)


def prepare_model_with_notice(load: Callable[[], None]) -> None:
    """Call what loads the search of an EPANET model, and say why if that takes long."""
    notice = threading.Timer(_PATIENCE_SECONDS, print, [PREPARING], {"file": sys.stderr, "flush": True})
    notice.start()
    try:
        load()
    finally:
        notice.cancel()


class WatchedSearch:
    """A WatchedSearch solves one problem, with the site's solver settings unless options replace them.

    The search runs on a thread, since Python hears a signal only while it runs no compiled code. The main
    thread alone writes to standard error, so the log's lines and the progress line cannot mix.
    """

    def __init__(self, site: Site, solver: str | None, time_limit: float | None, verbose: bool) -> None:
        self._site, self._verbose = site, verbose
        self._solver = solver or site.solver.name
        self._time_limit = time_limit or site.solver.time_limit_seconds
        self._stop = threading.Event()
        self._progress = Progress(None, None, 0.0)
        self._records: SimpleQueue[logging.LogRecord] = SimpleQueue()  # that wait to be printed
        self._drawn_width = 0

    def run(self, problem: Problem, strict: bool = False) -> Plan:
        """Return the best plan that is found by the time limit, or by Ctrl-C."""
        if problem.hydraulics:
            prepare_model_with_notice(lambda: prepare_hydraulics(problem, self._solver))
        else:
            prepare_with_notice(self._solver)
        if self._verbose:  # the search tells what it does in the debug log
            log = logging.getLogger(planner.__name__)
            log.setLevel(logging.DEBUG)
            log.addHandler(QueueHandler(self._records))
        started = time.monotonic()
        with ThreadPoolExecutor(1, "search") as pool:
            try:
                result = pool.submit(
                    solve,
                    problem,
                    solver=self._solver,
                    time_limit=self._time_limit,
                    strict=strict,
                    memory_limit_mb=self._site.solver.memory_mb,
                    stop=self._stop,
                    on_progress=self._note_progress,
                )
                while not wait([result], REDRAW_SECONDS).done:
                    self._draw(self._progress_line(problem.currency, time.monotonic() - started))
            except KeyboardInterrupt:
                self._end_early(pool)
        self._draw("")
        return result.result()

    def exit_status(self, found: Plan) -> int:
        """Return the status with which the command should end."""
        if self._stop.is_set():
            return Exit.INTERRUPTED
        return 0 if found.within_limits else Exit.NO_PLAN

    def _note_progress(self, progress: Progress) -> None:
        self._progress = progress

    def _end_early(self, pool: ThreadPoolExecutor) -> None:
        """Stop the search and wait for its best plan. A second Ctrl-C leaves at once."""
        try:
            self._stop.set()
            self._draw("")
            print("Interrupted: ending the search.", file=sys.stderr, flush=True)
            pool.shutdown()
        except KeyboardInterrupt:
            os._exit(Exit.INTERRUPTED)

    def _progress_line(self, currency: str, seconds: float) -> str:
        cost, lower_bound, _ = self._progress
        best = "no plan within limits yet" if cost is None else f"best {cost:.2f} {currency}"
        bound = "" if lower_bound is None else f", bound {lower_bound:.2f}"
        return f"{best}{bound}, {seconds:.1f} of {self._time_limit:g} s (Ctrl-C ends the search)"

    def _draw(self, progress_line: str) -> None:
        """Wipe the last progress line, print the log's new lines, and on a terminal draw the new one."""
        text = "\r" + " " * self._drawn_width + "\r" if self._drawn_width else ""
        for _ in range(self._records.qsize()):
            text += self._records.get().getMessage() + "\n"
        width = shutil.get_terminal_size().columns - 1 if sys.stderr.isatty() else 0
        progress_line = progress_line[:width]
        self._drawn_width = len(progress_line)
        print(text + progress_line, end="", file=sys.stderr, flush=True)
