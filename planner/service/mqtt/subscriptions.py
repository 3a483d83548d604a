"""Decides which subscriptions a connection asks for and when, within the limits of the strictest brokers.

AWS IoT and Azure Event Grid allow 50 subscriptions, so a large site's topics are folded into wildcards. But
AWS sends no retained message to a wildcard. So each topic that has brought none is looked up: it gets a
subscription of its own for a moment.
"""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from paho.mqtt.client import topic_matches_sub

from planner.service.mqtt.endpoint import Endpoint
from planner.service.mqtt.hang_ups import HangUps
from planner.service.mqtt.pace import Pace
from planner.service.mqtt.queues import Message

MAX_SUBSCRIPTIONS = 48  # a little under the brokers' 50
FILTERS_PER_REQUEST = 8  # AWS hangs up on more
MAX_LASTING = MAX_SUBSCRIPTIONS - FILTERS_PER_REQUEST  # which leaves room to look topics up
REQUESTS_PER_SECOND = 5  # Azure's limit
RETAINED_SECONDS = 0.3  # in which retained messages follow a subscription
LOOK_UP_SECONDS = 1.0  # for which a topic that is looked up stays subscribed, at least
REFUSED_RETRY_SECONDS = 60
LOOK_UPS = "single topics, for their retained messages"  # stands for them all where the broker hangs up


def is_exact(topic_filter: str) -> bool:
    return "+" not in topic_filter and "#" not in topic_filter


class Request(NamedTuple):
    """A Request is one SUBSCRIBE or UNSUBSCRIBE packet."""

    filters: Mapping[str, int]  # with their QoS
    is_look_up: bool = False
    is_leaving: bool = False

    @property
    def suspects(self) -> list[str]:
        """Return what is to blame if the broker hangs up on it."""
        return [LOOK_UPS] if self.is_look_up else list(self.filters)


class Subscriptions:
    """Subscriptions hands out one connection's requests, one at a time, and keeps the broker's answers."""

    def __init__(self, endpoint: Endpoint, hang_ups: HangUps[str] | None = None) -> None:
        self.refused: dict[str, str] = {}  # with the cause; replaced whole, as other threads read it
        self.answered_at = -math.inf
        self._alternatives, self._own = endpoint.alternatives, f"{endpoint.prefix}/"
        self._hang_ups = hang_ups or HangUps()
        self._qos = dict(endpoint.subscriptions)  # of the filters that are to last
        self._wanted = dict(self._qos)
        self._granted: set[str] = set()
        self._left: set[str] = set()  # for a moment
        self._to_look_up: dict[str, int] = {}
        self._looked_up: dict[str, float] = {}  # those that are still subscribed, and since when
        self._known: set[str] = set()  # the topics that need no look-up any more
        self._wildcards_bring_retained = False
        self._pace = Pace(REQUESTS_PER_SECOND)
        self._retry_at = math.inf

    @property
    def is_done(self) -> bool:
        """Return whether nothing is left to ask for."""
        return not self._wanted and not self._to_look_up

    def covers(self, topic: str) -> bool:
        """Return whether the broker has granted, or may yet grant, a subscription that brings a topic."""
        return any(topic_matches_sub(each, topic) for each in self._qos if each not in self.refused)

    def leave(self, topic: str) -> bool:
        """Give up a topic's own subscription until it is renewed. Return whether that may be done now."""
        if topic not in self._granted or topic in self._wanted or not self._pace.has_room:
            return False
        self._pace.note_sent()
        self._granted.remove(topic)
        self._left.add(topic)
        return True

    def has_left(self, topic: str) -> bool:
        return topic in self._left

    def renew(self, topic: str) -> None:
        """Subscribe to a topic again, which makes the broker send what it retains there."""
        matching = [each for each in self._granted | self._left if topic_matches_sub(each, topic)]
        if narrowest := max(matching, key=lambda each: (is_exact(each), len(each)), default=None):
            self._wanted[narrowest] = self._qos[narrowest]
        self._left.discard(topic)

    def look_up(self, topics: Iterable[str], qos: int = 0) -> None:
        """Fetch the retained messages of these topics, unless a wildcard brings them."""
        if LOOK_UPS not in self.refused:
            self._to_look_up |= {topic: qos for topic in topics if self._is_unheard(topic)}

    def note_message(self, message: Message) -> None:
        """Note what a message shows: that its topic needs no look-up, or that none does."""
        topic = message.topic
        is_by_wildcard = topic not in self._qos and topic not in self._known
        if message.retained and is_by_wildcard and not self._wildcards_bring_retained:
            self._wildcards_bring_retained = True
            self._to_look_up = {each: qos for each, qos in self._to_look_up.items() if self._is_unheard(each)}
        if self._to_look_up.pop(topic, None) is not None:
            self._known.add(topic)

    def next_request(self, *, is_quiet: bool) -> Request | None:
        """Return the request that is due, if any. Look-ups begin once the retained messages have ended."""
        now = time.monotonic()
        if now >= self._retry_at:
            self._retry_at = math.inf
            harmless = self.refused.keys() - self._hang_ups.barred.keys()
            self._wanted |= {each: qos for each, qos in self._qos.items() if each in harmless}
        for each in list(self._wanted):
            if cause := self._hang_ups.cause_against(each):
                self.refuse(each, cause)
        if (self._to_look_up or self._looked_up) and (cause := self._hang_ups.cause_against(LOOK_UPS)):
            self.refuse(LOOK_UPS, cause)
        if not self._pace.has_room:
            return None
        if self._wanted:
            trusted = [each for each in self._wanted if not self._hang_ups.is_suspect(each)]
            chosen = trusted[:FILTERS_PER_REQUEST] or [next(iter(self._wanted))]
            return Request({each: self._wanted[each] for each in chosen})
        return self._next_look_up(now) if self._looked_up or (self._to_look_up and is_quiet) else None

    def note_sent(self, request: Request) -> None:
        self._pace.note_sent()
        for each in request.filters:
            if request.is_look_up:
                self._known.add(each)
                self._to_look_up.pop(each, None)
            else:
                del self._wanted[each]

    def note_answer(self, request: Request, causes: Sequence[str | None]) -> None:
        """Take the broker's answer: for each filter, why it was refused, or None."""
        self.answered_at = time.monotonic()
        for each, cause in zip(request.filters, causes, strict=False):
            if cause:
                self.refuse(each, cause)
                self._retry_at = min(self._retry_at, self.answered_at + REFUSED_RETRY_SECONDS)
            elif request.is_look_up:
                self._looked_up[each] = self.answered_at
            else:
                self._grant(each)
        if request.is_leaving:
            self._looked_up = {
                each: at for each, at in self._looked_up.items() if each not in request.filters
            }
        for each in request.suspects:
            self._hang_ups.note_taken(each)

    def refuse(self, topic_filter: str, cause: str) -> None:
        """Note a refusal, and ask for the filter's alternatives in its place."""
        self._wanted.pop(topic_filter, None)
        self._granted.discard(topic_filter)
        self.refused = self.refused | {topic_filter: cause}
        if topic_filter == LOOK_UPS:
            self._to_look_up, self._looked_up = {}, {}
        elif alternatives := self._alternatives.get(topic_filter):
            qos = self._qos.pop(topic_filter)
            added = {each: qos for each in alternatives if each not in self._qos}
            self._qos |= added
            self._wanted |= added

    def _is_unheard(self, topic: str) -> bool:
        """Return whether only a look-up can bring a topic's retained message."""
        return topic not in self._known and not (self._wildcards_bring_retained and self.covers(topic))

    def _next_look_up(self, now: float) -> Request | None:
        """Return a request for the next topics to look up, or one that ends the earlier look-ups.

        They end to make room, and because a broker may send an input once for each subscription. The
        service's own topics may stay.
        """
        batch = dict(islice(self._to_look_up.items(), FILTERS_PER_REQUEST))
        has_room = len(self._granted) + len(self._looked_up) + len(batch) <= MAX_SUBSCRIPTIONS
        if batch and (has_room or not self._looked_up):
            return Request(batch, is_look_up=True)
        served = (each for each, at in self._looked_up.items() if now - at > LOOK_UP_SECONDS)
        leaving = (each for each in served if batch or not each.startswith(self._own))
        filters = dict.fromkeys(islice(leaving, FILTERS_PER_REQUEST), 0)
        return Request(filters, is_look_up=True, is_leaving=True) if filters else None

    def _grant(self, topic_filter: str) -> None:
        self._granted.add(topic_filter)
        self.refused = {each: cause for each, cause in self.refused.items() if each != topic_filter}
        self.look_up(filter(is_exact, self._alternatives.get(topic_filter, ())), self._qos[topic_filter])
