"""Messages on their way from the network thread to the planning loop, under a rate limit."""

import threading
import time
from typing import NamedTuple

MEGABYTE = 1_000_000
MAX_OVERFLOW_TOPICS = 256


class Message(NamedTuple):
    """A Message is what the broker delivers. `retained` says that it was there before the subscription."""

    topic: str
    payload: bytes
    retained: bool = False


class Rate(NamedTuple):
    """A Rate limits messages by their number and their size, in the long run and in a burst."""

    messages_per_second: float
    burst_messages: float
    bytes_per_second: float
    burst_bytes: float


TABLE_RATE = Rate(50, 2000, MEGABYTE, 64 * MEGABYTE)
READING_RATE = Rate(2000, 20_000, 2 * MEGABYTE, 16 * MEGABYTE)
COMMAND_RATE = Rate(5, 100, MEGABYTE / 10, MEGABYTE)


class Inbox:
    """An Inbox is a queue behind a token bucket.

    Past the limit only the newest message of each topic is kept, in an overflow, as it matters most.
    """

    def __init__(self, rate: Rate) -> None:
        self._rate = rate
        self._queue: list[Message] = []
        self._overflow: dict[str, Message] = {}
        self._overflow_bytes = self._dropped = 0
        self._messages_spent = self._bytes_spent = 0.0
        self._refilled_at = time.monotonic()
        self._lock = threading.Lock()

    def put(self, message: Message) -> None:
        """Queue a message, or keep it in the overflow if the limit is reached."""
        with self._lock:
            if self._overflow or not self._has_room():
                self._hold_newest(message)
            else:
                self._admit(message)

    def drain(self) -> tuple[list[Message], int]:
        """Return the messages in their order of arrival, and how many were dropped since the last call."""
        with self._lock:
            self._refill()
            while self._overflow and self._has_room():
                oldest = self._overflow.pop(next(iter(self._overflow)))
                self._overflow_bytes -= len(oldest.payload)
                self._admit(oldest)
            drained = self._queue, self._dropped
            self._queue, self._dropped = [], 0
            return drained

    def _has_room(self) -> bool:
        return self._messages_spent < self._rate.burst_messages and self._bytes_spent < self._rate.burst_bytes

    def _admit(self, message: Message) -> None:
        self._queue.append(message)
        self._messages_spent += 1
        self._bytes_spent += len(message.topic) + len(message.payload)

    def _refill(self) -> None:
        """Refill the bucket. Only the reader does, so that the queue stays bounded while the loop is busy."""
        seconds = time.monotonic() - self._refilled_at
        self._refilled_at += seconds
        self._messages_spent = max(0.0, self._messages_spent - seconds * self._rate.messages_per_second)
        self._bytes_spent = max(0.0, self._bytes_spent - seconds * self._rate.bytes_per_second)

    def _hold_newest(self, message: Message) -> None:
        if older := self._overflow.pop(message.topic, None):
            self._overflow_bytes -= len(older.payload)
            self._dropped += 1
        if len(self._overflow) >= MAX_OVERFLOW_TOPICS or self._overflow_bytes >= self._rate.burst_bytes:
            self._dropped += 1
        else:
            self._overflow[message.topic] = message
            self._overflow_bytes += len(message.payload)
