"""Carries one input's messages and files to its reader, and what that finds to the held data."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from datetime import datetime
from typing import Any

from planner.model.errors import InputError
from planner.service.intake.aside import Aside, Work
from planner.service.intake.inputs import HeldInput
from planner.service.logs import Throttle
from planner.service.metrics import Counters
from planner.service.mqtt.queues import Inbox, Message

REST_SECONDS = 30  # of the files, after their reader's process has died


class Channel:
    """A Channel has one batch under way at a time, so that data is taken in the order in which it came.

    It counts and logs what is refused, and calls `wake` when it has more for the main loop to do.
    """

    def __init__(
        self, held: HeldInput, counters: Counters, throttle: Throttle, wake: Callable[[], None]
    ) -> None:
        self.held, self.inbox = held, Inbox(held.rate)
        self.has_data = False  # its first data has been taken, or a reload has handed data over
        self._awaits_retained = False  # the last batch began before the broker had sent all that it retains
        self._counters, self._throttle, self._wake = counters, throttle, wake
        self._aside = Aside(held.reader)
        self._messages: list[Message] = []  # of the batch
        self._work: Work | None = None
        self._steps: deque[Iterator[Sequence[str]]] = deque()  # that take in the work's parts
        self._is_late = False  # the main loop has gone on without the work
        self._rested_at = -math.inf

    @property
    def is_busy(self) -> bool:
        return bool(self._work or self._steps)

    @property
    def is_loading(self) -> bool:
        """Return whether its first data is being read. What the broker retains may take several batches."""
        return not self.has_data and (self.is_busy or self._awaits_retained)

    def begin(self, now: datetime, *, polling: bool = False, has_retained: bool = True) -> None:
        """Begin a batch, unless one is under way: the queued messages or, if `polling`, the files."""
        if self.is_busy:
            return
        self._messages, dropped = self.inbox.drain()
        if dropped:
            self._counters.input_dropped[self.held.name].inc(dropped)
            cause = f"{dropped} messages came faster than the limit and were dropped; the newest are kept"
            self._throttle.warning(f"{self.held.key} rate", f"{self.held.key}: {cause}")
        if self._messages:
            self._work, self._awaits_retained = self._aside.read(self._messages, now), not has_retained
        elif self._awaits_retained:
            self.has_data |= has_retained
        elif polling and self.held.source.csv and abs(now.timestamp() - self._rested_at) >= REST_SECONDS:
            self._work = self._aside.poll(now)
        self._is_late = False

    def advance(self, now: datetime, deadline: float) -> None:
        """Take in what the batch has given. Of a large one, take only as much as fits before the deadline."""
        if self._work and not self._is_late:
            self._is_late = not wait([self._work], max(deadline - time.monotonic(), 0)).done
            if self._is_late:
                self._work.add_done_callback(lambda _: self._wake())
        if not self.is_busy or (self._work and not self._work.done()):
            return
        if self._work:
            self._steps.extend(self._take(part, now) for part in self._parts(self._work, now))
            self._work = None
        is_large = self._aside.has_process
        while self._steps:
            self._step()
            if self._steps and is_large and time.monotonic() > deadline:
                self._wake()
                return
        self._counters.input_messages[self.held.name].inc(len(self._messages))
        if self._messages and self._is_late:
            self._wake()  # for those that have come meanwhile
        self._messages = []
        self.has_data |= not self._awaits_retained

    def finish(self, now: datetime, deadline: float) -> None:
        """Take in the messages that have come, as far as they can be read by the deadline."""
        for _ in range(2):  # the batch under way, and the messages behind it
            self.begin(now)
            if self._messages:
                self._is_late = False
                self.advance(now, deadline)

    def close(self) -> list[Message]:
        """Stop reading, and return the messages that have not been taken in."""
        self._aside.close()
        return self._messages + self.inbox.drain()[0]

    def _parts(self, work: Work, now: datetime) -> list[Any]:
        """Return what finished work has given. A bug is given as its exception."""
        try:
            return work.result()
        except InputError as error:
            origin = self._messages[-1].topic if self._messages else self.held.source.csv
            self.held.complaints, self._rested_at = [f"{origin}: {error}"], now.timestamp()
            self._refuse(self.held.complaints)
            return []
        except Exception as error:  # noqa: BLE001 - `_step` logs it
            return [error]

    def _take(self, part: Any, now: datetime) -> Iterator[Sequence[str]]:
        if isinstance(part, Exception):
            raise part
        yield from self.held.take(part, now)

    def _step(self) -> None:
        try:
            self._refuse(next(self._steps[0]))
        except StopIteration:
            self._steps.popleft()
        except Exception:  # noqa: BLE001 - no input may stop the planning, even through a bug in its reader
            key = self.held.key
            self._counters.input_errors[self.held.name].inc()
            self._throttle.warning(key, f"{key}: cannot be read, because of a bug", exc_info=True)

    def _refuse(self, causes: Sequence[str]) -> None:
        for cause in causes:
            self._counters.input_errors[self.held.name].inc()
            self._throttle.warning(self.held.key, f"Refused {self.held.name}: {cause}")
