"""The broker sends the service's plans and status back. Anything else there, another client wrote."""

import json
import logging
import time
from datetime import UTC, datetime

from planner.service.counters import Counters
from planner.service.logs import Throttle
from planner.service.mqtt.outbox import Outbox
from planner.service.store.database import MAX_REVISION

log = logging.getLogger(__name__)

# The echo of a plan may trail its acknowledgement, and the echo of the plan before it still be the last.
ECHO_SECONDS = 2.0


def revision_of(payload: bytes, site: str) -> int:
    """0 for anything but a plan of this site."""
    try:
        plan = json.loads(payload)
    except (ValueError, RecursionError):
        return 0
    revision = plan.get("revision") if isinstance(plan, dict) and plan.get("site") == site else None
    return revision if isinstance(revision, int) and revision < MAX_REVISION // 2 else 0


def expiry_of(payload: bytes) -> datetime:
    """Of a plan or a setpoint. Anything else has run out long ago."""
    try:
        return datetime.fromisoformat(json.loads(payload)["valid_until"]).astimezone(UTC)
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        return datetime.min.replace(tzinfo=UTC)


class Echoes:
    def __init__(self, site: str, outbox: Outbox, counters: Counters) -> None:
        self._site, self._outbox, self._counters = site, outbox, counters
        self._last: dict[str, tuple[bytes, float]] = {}
        self._throttle = Throttle(log, limit=2, seconds=600)

    def hear(self, topic: str, payload: bytes) -> None:
        self._last[topic] = payload, time.monotonic()

    def restore_overwritten(self, revision: int) -> None:
        """Past `revision`, the service's newest, a plan stays: an older one must never follow it."""
        for topic, (payload, since) in list(self._last.items()):
            own = self._outbox.held(topic)
            if own is None or own.payload == payload:
                del self._last[topic]
            elif not own.acknowledged:
                self.hear(topic, payload)
            elif time.monotonic() - since > ECHO_SECONDS:
                del self._last[topic]
                self._answer(topic, rival=revision_of(payload, self._site) > revision)

    def _answer(self, topic: str, *, rival: bool) -> None:
        if topic.startswith("plan/"):
            self._counters.publish_errors["overwritten"].inc()
        if rival:
            self._throttle.warning(
                topic, f"Another planner publishes {topic} for this site; stop one of them"
            )
        else:
            self._throttle.warning(topic, f"The broker holds something else on {topic}; publishing it again")
            self._outbox.send_again(topic)
