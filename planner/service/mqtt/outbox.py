"""What the broker should hold. Only the newest payload of a topic is kept, so no older one can follow it."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass

MAX_WAITING_EVENTS = 100


@dataclass(eq=False, slots=True)
class Letter:
    topic: str  # below the prefix
    payload: bytes  # empty clears a retained topic
    retain: bool
    sent: bool = False  # on this connection
    acknowledged: bool = False
    not_before: float = -math.inf
    failure: str | None = None


class Outbox:
    """Shared by the cycle, which fills it, and the link, which empties it."""

    def __init__(self) -> None:
        self._retained: dict[str, Letter] = {}
        self._events: deque[Letter] = deque(maxlen=MAX_WAITING_EVENTS)
        self._lock = threading.Lock()

    def retain(self, topic: str, payload: bytes) -> None:
        with self._lock:
            held = self._retained.get(topic)
            if held is None or held.payload != payload:
                self._retained.pop(topic, None)  # topics go out in the order of their changes
                self._retained[topic] = Letter(topic, payload, retain=True)

    def announce(self, topic: str, payload: bytes) -> None:
        """An event is not retained, and is dropped if the connection is down."""
        with self._lock:
            self._events.append(Letter(topic, payload, retain=False))

    def held(self, topic: str) -> Letter | None:
        with self._lock:
            return self._retained.get(topic)

    def send_again(self, topic: str) -> None:
        with self._lock:
            self._retained[topic] = Letter(topic, self._retained[topic].payload, retain=True)

    def take(self) -> Letter | None:
        now = time.monotonic()
        with self._lock:
            for letter in self._retained.values():
                if not letter.sent and letter.not_before <= now:
                    letter.sent = True
                    return letter
            return self._events.popleft() if self._events else None

    def acknowledge(self, letter: Letter) -> None:
        letter.acknowledged, letter.failure = True, None

    def postpone(self, letter: Letter, seconds: float, failure: str) -> None:
        with self._lock:
            letter.sent, letter.not_before, letter.failure = False, time.monotonic() + seconds, failure

    def end_postponements(self) -> None:
        with self._lock:
            for letter in self._retained.values():
                letter.not_before = -math.inf

    def start_over(self) -> None:
        """A broker that restarted may have forgotten everything."""
        with self._lock:
            self._events.clear()
            for letter in self._retained.values():
                letter.sent = letter.acknowledged = False

    def unacknowledged(self) -> dict[str, str | None]:
        """Each such topic, with the reason why its last publish failed."""
        with self._lock:
            return {topic: held.failure for topic, held in self._retained.items() if not held.acknowledged}
