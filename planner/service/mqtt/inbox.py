"""Messages on their way from the network thread to the cycle, under a rate limit for each input."""

import threading
import time
from dataclasses import dataclass, field
from typing import NamedTuple

MEGABYTE = 1_000_000
MAX_OVERFLOW_TOPICS = 256


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False


class Rate(NamedTuple):
    messages_per_second: float
    burst_messages: float
    bytes_per_second: float
    burst_bytes: float


TABLE_RATE = Rate(50, 2000, MEGABYTE, 64 * MEGABYTE)
READING_RATE = Rate(2000, 20_000, 2 * MEGABYTE, 16 * MEGABYTE)
COMMAND_RATE = Rate(5, 100, MEGABYTE / 10, MEGABYTE)


@dataclass
class Inbox:
    """A token bucket. Past the limit only the newest message of each topic is kept, as it matters most."""

    rate: Rate
    _queue: list[Message] = field(default_factory=list)
    _overflow: dict[str, Message] = field(default_factory=dict)
    _overflow_bytes: int = 0
    _dropped: int = 0
    _messages_spent: float = 0.0
    _bytes_spent: float = 0.0
    _refilled: float = field(default_factory=time.monotonic)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def put(self, message: Message) -> None:
        with self._lock:
            if self._overflow or not self._has_room():
                self._hold_newest(message)
            else:
                self._admit(message)

    def drain(self) -> tuple[list[Message], int]:
        """The messages in their order of arrival, and how many were dropped."""
        with self._lock:
            self._refill()
            while self._overflow and self._has_room():
                message = self._overflow.pop(next(iter(self._overflow)))
                self._overflow_bytes -= len(message.payload)
                self._admit(message)
            drained = self._queue, self._dropped
            self._queue, self._dropped = [], 0
            return drained

    def _has_room(self) -> bool:
        return self._messages_spent < self.rate.burst_messages and self._bytes_spent < self.rate.burst_bytes

    def _admit(self, message: Message) -> None:
        self._queue.append(message)
        self._messages_spent += 1
        self._bytes_spent += len(message.topic) + len(message.payload)

    def _refill(self) -> None:
        """Only the reader refills, so a cycle that is busy cannot let the queue grow without end."""
        seconds = time.monotonic() - self._refilled
        self._refilled += seconds
        self._messages_spent = max(0.0, self._messages_spent - seconds * self.rate.messages_per_second)
        self._bytes_spent = max(0.0, self._bytes_spent - seconds * self.rate.bytes_per_second)

    def _hold_newest(self, message: Message) -> None:
        if older := self._overflow.pop(message.topic, None):
            self._overflow_bytes -= len(older.payload)
            self._dropped += 1
        if len(self._overflow) >= MAX_OVERFLOW_TOPICS or self._overflow_bytes >= self.rate.burst_bytes:
            self._dropped += 1
        else:
            self._overflow[message.topic] = message
            self._overflow_bytes += len(message.payload)
