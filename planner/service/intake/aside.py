"""Runs an input's reader where it cannot hold up the main loop.

A thread is enough against a slow disk. Large input needs a process, since its parsing holds the GIL for
seconds at a time. Once an input has been large, its reader stays in that process, with all that it knows.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from datetime import datetime
from operator import methodcaller
from threading import Thread
from typing import Any

from planner.child import Child, ChildError
from planner.service.intake.readers import Reader
from planner.service.mqtt.queues import Message

SMALL_BYTES = 2**14  # the main loop itself parses this much, in a tenth of a second at most
LARGE_BYTES = 2**17
LONGEST_CALL_SECONDS = 600  # input at the size limits takes several minutes

Work = Future[list[Any]]  # gives the parts that a reader has found


class Aside:
    """An Aside starts a reader's work, of which one piece may be under way at a time."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._child: Child | None = None
        self._is_closed = False

    @property
    def has_process(self) -> bool:
        return self._child is not None and self._child.is_alive

    def read(self, messages: Sequence[Message], now: datetime) -> Work:
        """Start reading messages. A few small ones are read before this returns.

        If the process dies over them they are read once more, since they may never be sent again.
        """
        call, weight_bytes = methodcaller("read", messages, now), self._reader.weight_bytes(messages)

        def read() -> list[Any]:
            with suppress(ChildError):
                return self._call(call, weight_bytes > LARGE_BYTES)
            return [] if self._is_closed else self._call(call, weight_bytes > LARGE_BYTES)

        if self.has_process or weight_bytes > SMALL_BYTES:
            return _on_thread(read)
        work = Work()
        _settle(work, read)
        return work

    def poll(self, now: datetime) -> Work:
        """Start a look at the files."""

        def look() -> list[Any]:
            is_large = self.has_process or self._reader.weight_bytes() > LARGE_BYTES
            return self._call(methodcaller("poll", now), is_large)

        return _on_thread(look)

    def close(self) -> None:
        """End the process, if there is one, without waiting for it."""
        self._is_closed = True
        if child := self._child:
            child.end()

    def _call(self, call: Callable[[Reader], list[Any]], is_large: bool) -> list[Any]:
        if self._child and not self._child.is_alive:
            self._child.end()
            self._child = None
            self._reader.forget_files()  # what this copy knows of them is out of date
        if is_large and not self._child:
            with suppress(OSError):  # where no process can be started, late orders are better than no data
                self._child = Child(self._reader, "the process that reads it")
            if self._is_closed:
                self.close()
        return self._child.call(call, LONGEST_CALL_SECONDS) if self._child else call(self._reader)


def _on_thread(function: Callable[[], list[Any]]) -> Work:
    work = Work()
    # A pool's threads would keep the process from ending while a file system hangs.
    Thread(target=_settle, args=(work, function), name="reader", daemon=True).start()
    return work


def _settle(work: Work, function: Callable[[], list[Any]]) -> None:
    try:
        work.set_result(function())
    except Exception as error:  # noqa: BLE001 - it is raised again where the result is taken
        work.set_exception(error)
