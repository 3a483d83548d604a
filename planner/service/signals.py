"""Catches the process's signals. They only set a flag and wake the loop, which then acts.

This file imports nothing slow, so that a command can catch signals before it loads the service.
"""

import contextlib
import signal
from queue import Empty, SimpleQueue
from types import FrameType
from typing import Self


class Signals:
    """Signals holds what the loop has been asked to do, and lets any thread or handler wake it."""

    def __init__(self) -> None:
        self.stop = False
        self.reload = False
        # Unlike an Event, a SimpleQueue may be used from a signal handler.
        self._wakes: SimpleQueue[None] = SimpleQueue()

    def install(self) -> Self:
        """Let SIGTERM and SIGINT set `stop`, and SIGHUP `reload`."""
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._handle)
        return self

    def wake(self) -> None:
        """End the loop's wait, or its next one."""
        if self._wakes.empty():
            self._wakes.put(None)

    def wait(self, seconds: float) -> None:
        """Sleep until woken, but no longer than `seconds`."""
        with contextlib.suppress(Empty):
            self._wakes.get(timeout=seconds)

    def _handle(self, number: int, _frame: FrameType | None) -> None:
        if number == signal.SIGHUP:
            self.reload = True
        else:
            self.stop = True
        self.wake()
