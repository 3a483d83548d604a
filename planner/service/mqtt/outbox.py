"""Messages on their way from the planning loop to the broker."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass

MAX_WAITING_EVENTS = 100


@dataclass(eq=False, slots=True)
class OutgoingMessage:
    """An OutgoingMessage is one publish, and how far its delivery has come."""

    topic: str  # below the prefix
    payload: bytes  # an empty one clears a retained topic
    retain: bool = True
    sent: bool = False  # on this connection
    acknowledged: bool = False
    not_before: float = -math.inf  # on the monotonic clock
    failure: str | None = None  # why the last attempt failed


class Outbox:
    """An Outbox holds what the broker should retain, and the events that wait to be sent.

    Only the newest payload of a topic is kept, so no older one can follow it. The planning loop fills the
    outbox, and the network thread sends from it.
    """

    def __init__(self) -> None:
        self._retained: dict[str, OutgoingMessage] = {}
        self._events: deque[OutgoingMessage] = deque(maxlen=MAX_WAITING_EVENTS)
        self._lock = threading.Lock()

    def retain(self, topic: str, payload: bytes) -> None:
        """Set the payload that the broker should retain on a topic."""
        with self._lock:
            held = self._retained.get(topic)
            if held is None or held.payload != payload:
                self._retained.pop(topic, None)  # topics go out in the order of their changes
                self._retained[topic] = OutgoingMessage(topic, payload)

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
            self._retained[topic] = OutgoingMessage(topic, self._retained[topic].payload)

    def take(self) -> OutgoingMessage | None:
        """Return the next message to send, if any. Retained topics go before events."""
        with self._lock:
            for message in self._retained.values():
                if not message.sent and message.not_before <= time.monotonic():
                    message.sent = True
                    return message
            return self._events.popleft() if self._events else None

    def postpone(self, message: OutgoingMessage, seconds: float, failure: str) -> None:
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
                message.sent = message.acknowledged = False

    def unacknowledged(self) -> dict[str, str | None]:
        """Return each retained topic that the broker has not acknowledged, with its last failure."""
        with self._lock:
            return {topic: held.failure for topic, held in self._retained.items() if not held.acknowledged}
