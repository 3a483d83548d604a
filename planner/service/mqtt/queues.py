"""Defines the Inbox and the Outbox, which pass messages between the network thread and the planning loop."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from planner.service.mqtt.topics import PLAN_TOPICS, urgency

MEGABYTE = 1_000_000
BULKY_BYTES = 2000
MAX_OVERFLOW_TOPICS = 256
MAX_WAITING_EVENTS = 100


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
        """Keep a message in the overflow, in place of an older one of its topic, if there is room."""
        if older := self._overflow.pop(message.topic, None):
            self._overflow_bytes -= len(older.payload)
            self._dropped += 1
        if len(self._overflow) >= MAX_OVERFLOW_TOPICS or self._overflow_bytes >= self._rate.burst_bytes:
            self._dropped += 1
        else:
            self._overflow[message.topic] = message
            self._overflow_bytes += len(message.payload)


@dataclass(eq=False, slots=True)
class OutgoingMessage:
    """An OutgoingMessage is one publish, and how far its delivery has come on this connection."""

    topic: str  # below the prefix
    payload: bytes  # an empty one clears a retained topic
    retain: bool = True
    sent: bool = False
    came_back: bool = False  # the broker has sent it to the service; a plan, as the retained message
    acknowledged: bool = False  # the broker has it, as far as can be known
    not_before: float = -math.inf  # on the monotonic clock
    failure: str | None = None  # why the last attempt failed

    @property
    def is_bulky(self) -> bool:
        """Return whether sending it may hold up a slow line, or meet a broker's limit on size."""
        return len(self.payload) > BULKY_BYTES


class Outbox:
    """An Outbox holds what the broker should retain, and the events that wait to be sent.

    Only the newest payload of a topic is kept, so no older one can follow it. The planning loop fills the
    outbox, and the network thread sends from it.
    """

    def __init__(self) -> None:
        self._retained: dict[str, OutgoingMessage] = {}
        self._events: deque[OutgoingMessage] = deque(maxlen=MAX_WAITING_EVENTS)
        self._ever_taken: set[str] = set()  # the topics on which the broker has taken a message
        self._lock = threading.Lock()

    def retain(self, topic: str, payload: bytes) -> None:
        """Set the payload that the broker should retain on a topic."""
        with self._lock:
            held = self._retained.get(topic)
            if held is None or held.payload != payload:
                self._retained.pop(topic, None)  # topics of a kind go out in the order of their changes
                self._retained[topic] = OutgoingMessage(topic, payload)

    def withdraw(self, topic: str) -> None:
        """Clear a topic. One that the broker has only ever refused is forgotten, as it would refuse that."""
        with self._lock:
            held = self._retained.get(topic)
            if held and held.failure and topic not in self._ever_taken:
                del self._retained[topic]
                return
        self.retain(topic, b"")

    def announce(self, topic: str, payload: bytes) -> None:
        """Queue an event. It is not retained, and is dropped if the connection is down."""
        with self._lock:
            self._events.append(OutgoingMessage(topic, payload, retain=False))

    def held(self, topic: str) -> OutgoingMessage | None:
        """Return the message that the broker should retain on a topic, if there is one."""
        with self._lock:
            return self._retained.get(topic)

    def send_again(self, topic: str) -> None:
        """Publish a retained topic once more, though it has not changed."""
        with self._lock:
            if held := self._retained.get(topic):
                self._retained[topic] = OutgoingMessage(topic, held.payload)

    def due(self) -> list[OutgoingMessage]:
        """Return the messages that wait to be sent, the most urgent first."""
        now = time.monotonic()
        with self._lock:
            waiting = [held for held in self._retained.values() if not held.sent and held.not_before <= now]
            waiting = [held for held in waiting if not self._is_early_clearing(held)]
            return sorted([*waiting, *self._events], key=lambda message: urgency(message.topic))

    def _is_early_clearing(self, message: OutgoingMessage) -> bool:
        """Return whether a message would clear the next plan while that may be the broker's only one."""
        current_topic, next_topic = PLAN_TOPICS
        current = self._retained.get(current_topic)
        is_lacking = bool(current and current.payload and not current.acknowledged)
        return message.topic == next_topic and not message.payload and is_lacking

    def take(self, message: OutgoingMessage) -> None:
        """Note that a message waits no longer."""
        with self._lock:
            message.sent = True
            if message in self._events:
                self._events.remove(message)

    def note_taken(self, topic: str) -> None:
        """Note that the broker has answered a message on this topic with success."""
        with self._lock:
            self._ever_taken.add(topic)

    def postpone(self, message: OutgoingMessage, seconds: float, failure: str | None) -> None:
        """Note why a publish failed, and try a retained one again after `seconds`."""
        with self._lock:
            message.sent = False
            message.not_before = time.monotonic() + seconds
            message.failure = failure

    def end_postponements(self) -> None:
        """Let all postponed messages go at once."""
        with self._lock:
            for message in self._retained.values():
                message.not_before = -math.inf

    def start_over(self) -> None:
        """Drop the events and send every retained topic again, as a restarted broker may have lost them."""
        with self._lock:
            self._events.clear()
            for message in self._retained.values():
                message.sent = message.came_back = message.acknowledged = False

    def unacknowledged(self) -> dict[str, str | None]:
        """Return each retained topic that the broker may lack, with its last failure."""
        with self._lock:
            return {topic: held.failure for topic, held in self._retained.items() if not held.acknowledged}
