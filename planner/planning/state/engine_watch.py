"""Keeps the planning cycle from waiting on the EPANET engine, which may be slow, crash or hang."""

import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Thread
from typing import Any, TypeVar

from planner.model.errors import InputError

Answer = TypeVar("Answer")

# Starting a process and opening a large model may take this long, so a slower answer is a fault.
SLOW_SECONDS = 10.0
PAUSE_SECONDS = 5.0  # after a failure, so that a crash does not start a process with each tick


def in_background(work: Callable[[], Answer]) -> Future[Answer]:
    """Do some work on a thread that, unlike an executor's, never delays the program's exit."""
    future: Future[Answer] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:  # noqa: BLE001 - the future raises it
            future.set_exception(error)

    Thread(target=run, name="background", daemon=True).start()
    return future


class EngineWatch:
    """An engine watch does work that needs the engine, and gives up on it after `patience_seconds`.

    Work that is given up runs on, and no other begins before it has ended.
    """

    def __init__(self, patience_seconds: float | None = None) -> None:
        self._patience_seconds = patience_seconds
        self._failure: str | None = None
        self._work: Future[Any] | None = None  # that has not been heard from
        self._failed_at = 0.0
        self._late_since: float | None = None  # from when on no answer has come in time

    @property
    def trouble(self) -> str | None:
        """Say what is wrong with the engine, if anything is."""
        is_slow = self._late_since is not None and time.monotonic() - self._late_since >= SLOW_SECONDS
        return self._failure or ("the EPANET engine does not answer in time" if is_slow else None)

    def attempt(self, work: Callable[[], Answer], factor: float = 1.0) -> Answer | None:
        """Return what the work gives, or None if the engine fails, or takes `factor` times the patience."""
        if self._work and self._work.done():
            self._hear(self._work)
        if self._work or (self._failure and time.monotonic() - self._failed_at < PAUSE_SECONDS):
            return None
        began, self._work = time.monotonic(), (future := in_background(work))
        seconds = None if self._patience_seconds is None else factor * self._patience_seconds
        if not wait([future], seconds).done:
            self._late_since = self._late_since or began
            return None
        self._late_since = None
        return self._hear(future)

    def _hear(self, work: Future[Answer]) -> Answer | None:
        """Return the answer of work that has ended, and note whether the engine has failed at it."""
        self._work = None
        try:
            answer = work.result()
        except InputError as error:
            self._failure, self._failed_at = "; ".join(error.messages), time.monotonic()
            return None
        self._failure = None
        return answer
