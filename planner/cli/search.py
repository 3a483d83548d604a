"""A search that a person watches: a progress line on a terminal, and Ctrl-C to end it early."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from planner.cli.options import Exit
from planner.model.plan import Plan
from planner.solver import Progress

REDRAW_SECONDS = 0.2


class WatchedSearch:
    """The work runs in a thread, since Python hears a signal only while it runs no compiled code."""

    def __init__(self, currency: str, time_limit: float) -> None:
        self.stop = threading.Event()
        self._currency = currency
        self._time_limit = time_limit
        self._best = Progress(None, None, 0.0)
        self._drawn = 0

    def report(self, progress: Progress) -> None:
        self._best = progress

    def run(self, search: Callable[[], Plan]) -> Plan:
        with ThreadPoolExecutor(1, "search") as pool:
            try:
                result = pool.submit(search)
                self._watch(result)
            except KeyboardInterrupt:
                self._end_early(pool)
        self._draw("")
        return result.result()

    def _watch(self, result: Future[Plan]) -> None:
        started = time.monotonic()
        while not wait([result], REDRAW_SECONDS).done:
            self._draw(self._line(time.monotonic() - started))

    def _end_early(self, pool: ThreadPoolExecutor) -> None:
        try:
            self.stop.set()
            self._draw("")
            print("Interrupted: ending the search.", file=sys.stderr, flush=True)
            pool.shutdown()
        except KeyboardInterrupt:
            os._exit(Exit.INTERRUPTED)

    def _line(self, seconds: float) -> str:
        cost, bound, _ = self._best
        best = "no plan within limits yet" if cost is None else f"best {cost:.2f} {self._currency}"
        floor = "" if bound is None else f", bound {bound:.2f}"
        return f"{best}{floor}, {seconds:.1f} of {self._time_limit:g} s (Ctrl-C ends the search)"

    def _draw(self, line: str) -> None:
        if sys.stderr.isatty() and (line or self._drawn):
            line = line[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line:<{self._drawn}}", end="" if line else "\r", file=sys.stderr, flush=True)
            self._drawn = len(line)
