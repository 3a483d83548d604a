"""Subscribes and publishes over one connection, and learns from its end what the broker will not take."""

import logging
import time
from collections.abc import Callable

from paho.mqtt.enums import MQTTProtocolVersion

from planner.service.logs import Throttle
from planner.service.metrics import Counters
from planner.service.mqtt import refusals
from planner.service.mqtt.connection import (
    Connection,
    ConnectionLostError,
    ask_for_exceeded_limit,
    wait_for_any,
)
from planner.service.mqtt.endpoint import Endpoint
from planner.service.mqtt.hang_ups import HangUps
from planner.service.mqtt.queues import BULKY_BYTES, Message, Outbox, OutgoingMessage
from planner.service.mqtt.receipts import Receipts, Trust
from planner.service.mqtt.refusals import Refusal
from planner.service.mqtt.subscriptions import RETAINED_SECONDS, Subscriptions
from planner.service.mqtt.topics import PLANS, SCHEDULES

log = logging.getLogger(__name__)

DENIED_RETRY_SECONDS = 5
TOO_LARGE_RETRY_SECONDS = 60  # also for a dropped message, which may be so
BARRED_SECONDS = 0.5  # after which a barred message asks again whether its trial has come
HANG_UP_SECONDS = 1.0  # a hang-up so soon after a refusal is part of it
MAX_KEEPALIVE_SECONDS = 1160  # Azure's limit, and a little under that of AWS

_Refused = tuple[OutgoingMessage, Refusal]


class Experience:
    """Experience is what the connections to one endpoint have learnt of its broker."""

    def __init__(self, endpoint: Endpoint, outbox: Outbox) -> None:
        self.endpoint, self.outbox = endpoint, outbox
        self.topics: HangUps[_Refused] = HangUps()
        self.filters: HangUps[str] = HangUps()
        self.keepalive_seconds = endpoint.keepalive_seconds  # grows where the line is too slow for it
        self.refused_subscriptions: dict[str, str] = {}  # with the cause
        self.stray_plan_until = 0.0  # while a closed connection may still bring the broker a plan
        self.trust = Trust()
        self.throttle = Throttle(log, limit=2, seconds=600)
        outbox.end_postponements()

    def expect_changes(self) -> None:
        """Try again what was refused: the broker may have restarted with other rules."""
        self.outbox.end_postponements()
        self.topics.hasten_trials()
        self.filters.hasten_trials()


class Exchange:
    """An Exchange sends the outbox over a connection of its own, and hands what comes to `receive`.

    It leaves in the outbox each message whose topic it does not carry.
    """

    def __init__(
        self,
        experience: Experience,
        endpoint: Endpoint,
        version: MQTTProtocolVersion,
        receive: Callable[[Message], None],
        counters: Counters,
        carries: Callable[[str], bool],
    ) -> None:
        self._experience, self._receive, self._counters = experience, receive, counters
        self._outbox, self._throttle, self._carries = experience.outbox, experience.throttle, carries
        self._topics, self._filters = experience.topics, experience.filters
        self.connection = Connection(endpoint, version, self._deliver, Subscriptions(endpoint, self._filters))
        self.connection.keepalive_seconds = experience.keepalive_seconds
        self.is_settled = False  # whether what the broker had retained has had time to arrive
        self._receipts = Receipts(self.connection, self._outbox, experience.trust)
        self._last_refused: tuple[_Refused, float] | None = None
        self._looked_up: frozenset[str] = frozenset()

    @property
    def is_sending(self) -> bool:
        """Return whether a message is in flight or due."""
        return bool(self.connection.in_flight or self._due())

    def send_due(self, possible_leftovers: frozenset[str]) -> None:
        """Send the requests to subscribe and the messages that are due."""
        self.is_settled = self.is_settled or self.connection.has_sent_all(RETAINED_SECONDS)
        if self.is_settled:
            self._look_up(possible_leftovers)
        request = self.connection.next_request()
        if request and self._may_send(alone=any(map(self._filters.is_suspect, request.suspects))):
            self.connection.ask(request)
        self.publish()

    def publish(self) -> None:
        """Send what waits, the most urgent first, and keep the line free for the next order."""
        for message in [message for message in self._due() if self._is_allowed(message)]:
            is_suspect = self._is_suspect(message)
            if not (self.connection.has_room and self._may_send(alone=is_suspect) and self._fits(message)):
                return
            if not is_suspect:
                self._receipts.prepare(message)
            self._outbox.take(message)
            self.connection.send(message)
            if message.is_bulky:
                return

    def listen(self) -> None:
        """Take in what the broker has sent, and raise an OSError if the connection has ended or hangs."""
        try:
            self.connection.poll()
        finally:
            self._take_answers()
        for message, refusal in self._receipts.take_missing():
            self._refuse(message, refusal, TOO_LARGE_RETRY_SECONDS)
        if overdue := self.connection.overdue():
            self._counters.publish_errors["timeout"].inc()
            raise TimeoutError(f"it did not acknowledge {overdue}")

    def say_goodbye(self, deadline: float, last_words: OutgoingMessage | None = None) -> None:
        """Finish sending, add any last words, and disconnect. Past the deadline, leave that to the will."""
        halfway = (time.monotonic() + deadline) / 2
        self.listen()
        self.publish()
        while self.connection.in_flight and time.monotonic() < halfway:
            wait_for_any([self.connection])
            self.listen()
            self.publish()
        while last_words or self.connection.in_flight:
            if time.monotonic() > deadline:
                return
            if last_words and self.connection.has_room:
                self.connection.send(last_words)
                last_words = None
            wait_for_any([self.connection])
            self.listen()
        self.connection.disconnect()

    def blame(self, error: OSError) -> bool:
        """Look for the cause of a loss in what was sent last, and return whether there is one to test."""
        connection, waited_seconds = self.connection, self.connection.longest_wait_seconds
        messages, filters = connection.in_flight, connection.unanswered_filters
        reason, words = (error.reason, error.words) if isinstance(error, ConnectionLostError) else (None, "")
        if connection.is_taken_up and waited_seconds > connection.keepalive_seconds:
            # The broker may count only whole packets as signs of life.
            longer = min(round(2 * waited_seconds), MAX_KEEPALIVE_SECONDS)
            self._experience.keepalive_seconds = max(self._experience.keepalive_seconds, longer)
            return False
        if self._last_refused and time.monotonic() - self._last_refused[1] < HANG_UP_SECONDS:
            refused, _ = self._last_refused
            self._topics.bar(refused[0].topic, refused)
            return True
        is_hang_up = not isinstance(error, TimeoutError) and (not reason or refusals.may_be_provoked(reason))
        if not is_hang_up or not (messages or filters):
            self._experience.expect_changes()
            return False
        alone = len(messages) + len(filters) == 1
        if self._filters.note_hang_up(filters, alone=alone, is_explained=bool(reason)):
            cause = refusals.of_subscription(reason, words) if reason else "it hangs up on it; check its ACL"
            self._filters.bar(filters[0], cause)
        topics = [message.topic for message in messages]
        if self._topics.note_hang_up(topics, alone=alone, is_explained=bool(reason)):
            message = messages[0]
            refusal = refusals.stated(message, reason, words) if reason else _guess(message, connection)
            self._refuse(message, refusal, BARRED_SECONDS)
            self._topics.bar(message.topic, (message, refusal))
        return alone

    def _look_up(self, own_topics: frozenset[str]) -> None:
        if own_topics is not self._looked_up:
            self._looked_up, subscriptions = own_topics, self.connection.subscriptions
            topics = map(self.connection.full_topic, sorted(own_topics))
            subscriptions.look_up(filter(subscriptions.covers, topics))

    def _due(self) -> list[OutgoingMessage]:
        return [message for message in self._outbox.due() if self._carries(message.topic)]

    def _fits(self, message: OutgoingMessage) -> bool:
        """Return whether a message may join those in flight. A plan or a schedule must not add up to bulk."""
        in_flight = self.connection.in_flight
        if not in_flight or not message.topic.startswith((SCHEDULES, PLANS)):
            return True
        return sum(len(each.payload) for each in (*in_flight, message)) <= BULKY_BYTES

    def _is_suspect(self, message: OutgoingMessage) -> bool:
        return self._topics.is_suspect(message.topic)

    def _may_send(self, *, alone: bool) -> bool:
        """Return whether a packet may go now. What is suspected of causing a hang-up goes `alone`."""
        filters = self.connection.unanswered_filters
        if alone:
            return not filters and not self.connection.in_flight
        small = [message for message in self.connection.in_flight if not message.is_bulky]
        return not any(map(self._filters.is_suspect, filters)) and not any(map(self._is_suspect, small))

    def _is_allowed(self, message: OutgoingMessage) -> bool:
        """Return whether a message is worth sending, and postpone it if it is over the limit or barred."""
        if limit := self.connection.exceeded_limit_bytes(message):
            self._outbox.take(message)
            self._refuse(message, refusals.too_large(message, limit), TOO_LARGE_RETRY_SECONDS)
            return False
        if not (bar := self._topics.cause_against(message.topic)):
            return True
        culprit, refusal = bar
        is_much_smaller = culprit.is_bulky and len(message.payload) < len(culprit.payload) / 2
        # A mistaken bar must never keep a new order from the plant.
        is_new_order = message.retain and not message.is_bulky and message is not culprit
        if is_much_smaller or (is_new_order and self._topics.was_taken(message.topic)):
            return True
        self._outbox.take(message)
        self._outbox.postpone(message, BARRED_SECONDS, refusal.text)
        return False

    def _deliver(self, message: Message) -> None:
        try:
            self._receipts.note_message(message)
            self._receive(message)
        except Exception:  # noqa: BLE001 - an exception in a callback would end the connection
            self._throttle.warning("mqtt", f"{message.topic}: the message was lost to a bug", exc_info=True)

    def _take_answers(self) -> None:
        """Await the receipt of each message that the broker has taken, and postpone each that it refused."""
        for answer in self.connection.take_answers():
            message = answer.message
            if answer.reason.is_failure:  # "no matching subscribers" is a success
                refusal = refusals.stated(message, answer.reason, answer.words)
                seconds = TOO_LARGE_RETRY_SECONDS if refusal.kind == "too_large" else DENIED_RETRY_SECONDS
                self._refuse(message, refusal, seconds)
                self._last_refused = (message, refusal), time.monotonic()
            else:
                if self._last_refused and self._last_refused[1] < time.monotonic() - answer.seconds:
                    self._last_refused = None  # the broker has gone on serving
                self._topics.note_taken(message.topic)
                self._outbox.note_taken(message.topic)
            self._receipts.note_answer(answer)

    def _refuse(self, message: OutgoingMessage, refusal: Refusal, retry_seconds: float) -> None:
        """Count and log a refusal, and try the message again later."""
        self._counters.publish_errors[refusal.kind].inc()
        self._outbox.postpone(message, retry_seconds, refusal.text)
        topic = self.connection.full_topic(message.topic)
        self._throttle.warning(topic, f"Cannot publish {topic}: {refusal.text}")


def _guess(message: OutgoingMessage, connection: Connection) -> Refusal:
    """Return why the broker hangs up on a message without a word, as far as that can be found out."""
    may_be_told = message.is_bulky and not connection.speaks_5
    if may_be_told and (limit := ask_for_exceeded_limit(connection.endpoint, message)):
        return refusals.too_large(message, limit)
    return refusals.hung_up(message)
