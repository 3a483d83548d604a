"""Keeps the service's retained topics true, against other clients and against what an earlier run left."""

import json
import logging
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import islice
from typing import Annotated, Any

from pydantic import Field, TypeAdapter

from planner.service.logs import Throttle
from planner.service.metrics import Counters
from planner.service.mqtt.queues import TABLE_RATE, Inbox, Outbox
from planner.service.mqtt.topics import ELEMENT_FOLDERS, PLAN_TOPICS, STATUS
from planner.service.payloads import unpack
from planner.site.fields import MAX_NAME_LENGTH
from planner.site.schema import KINDS, LINK_KEYS

log = logging.getLogger(__name__)

# The status is among them because the will of an earlier connection may come late, and say `offline`.
GUARDED_TOPICS = (*PLAN_TOPICS, STATUS)
# How long a topic may differ. The broker may acknowledge a plan before it sends that plan back.
PATIENCE_SECONDS = 2.0
# A higher revision is no planner's, and would leave the store too little room to count on.
MAX_BELIEVED_REVISION = 2**52
_NAMES = TypeAdapter(list[Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]])
_MOST_LINKS = {key: KINDS[key] for key in LINK_KEYS} | {"valves": KINDS["pumps"]}  # by their key in a step


class RetainedTopicGuard:
    """A RetainedTopicGuard compares what the broker sends on the service's own topics with the outbox.

    The broker sends the service's messages back. Any other payload was written by another client, or is a
    leftover: a next plan, a setpoint or a schedule that the broker has retained from before this start.
    """

    def __init__(self, site: str, outbox: Outbox, counters: Counters) -> None:
        self._site, self._outbox, self._counters = site, outbox, counters
        self.inbox = Inbox(TABLE_RATE)  # with topics below the prefix
        self._received: dict[str, tuple[bytes, float]] = {}  # each topic's last payload, and since when
        self._leftovers: dict[str, datetime] = {}  # when each runs out
        self.earlier_links: set[str] = set()  # those in the retained plans, which may have leftovers
        self._throttle = Throttle(log, limit=2, seconds=600)

    def take_in(self) -> int:
        """Read the inbox, and return the highest revision among this site's retained plans in it, or 0."""
        revision = 0
        messages, _ = self.inbox.drain()
        for topic, payload, retained in messages:
            if topic in GUARDED_TOPICS:
                self._received[topic] = payload, time.monotonic()
            own = self._outbox.held(topic)
            if not retained or (own and own.payload == payload):
                continue
            document = _read(payload)
            if topic == "plan/next" or topic.startswith(ELEMENT_FOLDERS):
                self._leftovers[topic] = _expiry_of(document)
            if topic in PLAN_TOPICS and (found := self._revision_of(document)):
                revision = max(revision, found)
                self.earlier_links |= _links_in(document)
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
                if topic in PLAN_TOPICS:
                    self._counters.publish_errors["overwritten"].inc()
                if self._revision_of(_read(payload)) > revision:
                    warning = f"Another planner publishes {topic} for this site; stop one of them"
                else:
                    warning = f"The broker holds something else on {topic}; publishing it again"
                    self._outbox.send_again(topic)
                self._throttle.warning(topic, warning)

    def _revision_of(self, document: Mapping[str, Any]) -> int:
        """Return the revision of a plan of this site, and 0 for any other document."""
        site, revision = document.get("site"), document.get("revision")
        if site == self._site and isinstance(revision, int) and revision < MAX_BELIEVED_REVISION:
            return int(revision)
        return 0


def _read(payload: bytes) -> Mapping[str, Any]:
    """Return the JSON object in a payload of either encoding, or an empty one if it holds none."""
    try:
        document = json.loads(unpack(payload))
    except (ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}


def _expiry_of(document: Mapping[str, Any]) -> datetime:
    """Return when a plan, a setpoint or a schedule runs out. Anything else has run out long ago."""
    try:
        return datetime.fromisoformat(document["valid_until"]).astimezone(UTC)
    except (ValueError, LookupError, TypeError, OverflowError):
        return datetime.min.replace(tzinfo=UTC)


def _links_in(plan: Mapping[str, Any]) -> set[str]:
    """Return the names of a plan's links, or none if they are not those of a site."""
    try:
        step = plan["steps"][0]
        names = [name for key, most in _MOST_LINKS.items() for name in islice(step.get(key, ()), most)]
        return set(_NAMES.validate_python(names))
    except (ValueError, LookupError, TypeError, AttributeError):
        return set()
