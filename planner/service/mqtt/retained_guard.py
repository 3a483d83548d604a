"""Keeps the service's retained topics true, against other clients and against what an earlier run left."""

import json
import logging
import time
from datetime import UTC, datetime

from planner.service.logs import Throttle
from planner.service.metrics import Counters
from planner.service.mqtt.queues import TABLE_RATE, Inbox, Outbox

log = logging.getLogger(__name__)

SETPOINTS = "setpoint/"
_PLAN_TOPICS = ("plan/current", "plan/next")
# The status is among them because the will of an earlier connection may come late, and say `offline`.
GUARDED_TOPICS = (*_PLAN_TOPICS, "status")
# How long a topic may differ. The broker may acknowledge a plan before it sends that plan back.
PATIENCE_SECONDS = 2.0
# A higher revision is no planner's, and would leave the store too little room to count on.
MAX_BELIEVED_REVISION = 2**52


class RetainedTopicGuard:
    """A RetainedTopicGuard compares what the broker sends on the service's own topics with the outbox.

    The broker sends the service's messages back. Any other payload was written by another client, or is a
    leftover: a next plan or a setpoint that the broker has retained from before this start.
    """

    def __init__(self, site: str, outbox: Outbox, counters: Counters) -> None:
        self._site, self._outbox, self._counters = site, outbox, counters
        self.inbox = Inbox(TABLE_RATE)  # with topics below the prefix
        self._received: dict[str, tuple[bytes, float]] = {}  # each topic's last payload, and since when
        self._leftovers: dict[str, datetime] = {}  # when each runs out
        self._throttle = Throttle(log, limit=2, seconds=600)

    def take_in(self) -> int:
        """Read the inbox, and return the highest revision among this site's retained plans in it, or 0."""
        revision = 0
        messages, _ = self.inbox.drain()
        for topic, payload, retained in messages:
            if topic in GUARDED_TOPICS:
                self._received[topic] = payload, time.monotonic()
            if retained and (topic == "plan/next" or topic.startswith(SETPOINTS)):
                self._leftovers[topic] = _expiry_of(payload)
            if retained and topic in _PLAN_TOPICS:
                revision = max(revision, self._revision_of(payload))
        return revision

    def suspect_next_plan(self) -> None:
        """Count the next plan as a leftover, since its promotion may have been stored and never published."""
        self._leftovers["plan/next"] = datetime.max.replace(tzinfo=UTC)

    def clear_leftovers(self, now: datetime, *, replaced: bool) -> None:
        """Clear the leftovers that have run out, or all once a current plan has `replaced` them.

        They stay until then, because after a lost store they are all that the plant has.
        """
        for topic, expiry in list(self._leftovers.items()):
            if replaced or expiry <= now:
                del self._leftovers[topic]
                if self._outbox.held(topic) is None:
                    self._outbox.retain(topic, b"")

    def restore_overwritten(self, revision: int) -> None:
        """Publish again each topic that another client has overwritten.

        A plan past `revision`, the service's newest, stays: an older one must never follow it.
        """
        for topic, (payload, since) in list(self._received.items()):
            own = self._outbox.held(topic)
            if own is None or own.payload == payload:
                del self._received[topic]
            elif not own.acknowledged:
                self._received[topic] = payload, time.monotonic()
            elif time.monotonic() - since > PATIENCE_SECONDS:
                del self._received[topic]
                if topic in _PLAN_TOPICS:
                    self._counters.publish_errors["overwritten"].inc()
                if self._revision_of(payload) > revision:
                    warning = f"Another planner publishes {topic} for this site; stop one of them"
                else:
                    warning = f"The broker holds something else on {topic}; publishing it again"
                    self._outbox.send_again(topic)
                self._throttle.warning(topic, warning)

    def _revision_of(self, payload: bytes) -> int:
        """Return the revision of a plan of this site, and 0 for any other payload."""
        try:
            plan = json.loads(payload)
            site, revision = plan["site"], plan["revision"]
        except (ValueError, LookupError, TypeError, RecursionError):
            return 0
        believed = site == self._site and isinstance(revision, int) and revision < MAX_BELIEVED_REVISION
        return int(revision) if believed else 0


def _expiry_of(payload: bytes) -> datetime:
    """Return when a plan or a setpoint runs out. Any other payload has run out long ago."""
    try:
        return datetime.fromisoformat(json.loads(payload)["valid_until"]).astimezone(UTC)
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        return datetime.min.replace(tzinfo=UTC)
