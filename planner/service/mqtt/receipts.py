"""Finds out whether the broker really holds a message that it has acknowledged.

A broker may acknowledge what it drops, or pass a plan on without retaining it. But it has to send what it
retains to a new subscription. So the service leaves a plan's topic, publishes, and subscribes again.
MQTT 3.1.1 cannot even refuse a message, so there a setpoint or a schedule has to come back as an echo.

Where the service may read none of its topics, silence proves nothing. By default the broker's word counts.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from planner.service.mqtt import refusals
from planner.service.mqtt.connection import Answer, Connection
from planner.service.mqtt.queues import Message, Outbox, OutgoingMessage
from planner.service.mqtt.topics import ELEMENT_FOLDERS, PLAN_TOPICS

RECEIPT_SECONDS = 1.5
SECOND_TRY_SECONDS = 0.3


@dataclass
class Trust:
    """Trust is what all connections to an endpoint know of whether the service may read its own topics."""

    has_read: bool = False  # whether anything has come on one of them, if only the echo of the status
    unchecked: set[str] = field(default_factory=set)  # where the broker's word had to do


class Receipts:
    """Receipts marks each message of one connection as acknowledged once it has come back."""

    def __init__(self, connection: Connection, outbox: Outbox, trust: Trust) -> None:
        self._connection, self._outbox, self._trust = connection, outbox, trust
        self._subscriptions = connection.subscriptions
        self._awaited: dict[str, tuple[OutgoingMessage, float]] = {}  # with the time of the broker's answer
        self._missed: dict[str, OutgoingMessage] = {}  # those that have had their first try

    def prepare(self, message: OutgoingMessage) -> None:
        """Leave the topic of a plan that is about to be sent. That also spares the line its echo."""
        if message.topic in PLAN_TOPICS and self._must_come_back(message):
            self._connection.leave(self._connection.full_topic(message.topic))

    def note_answer(self, answer: Answer) -> None:
        """Wait for an acknowledged message to come back, or take the broker's word if it need not."""
        message, topic = answer.message, self._connection.full_topic(answer.message.topic)
        if message is not self._outbox.held(message.topic):
            return  # an event, or a message that a newer one has replaced
        is_awaited = not answer.reason.is_failure and self._must_come_back(message) and not message.came_back
        if self._subscriptions.has_left(topic) or (is_awaited and message.topic in PLAN_TOPICS):
            self._subscriptions.renew(topic)
        if is_awaited:
            self._awaited[message.topic] = message, time.monotonic()
        elif not answer.reason.is_failure:
            self._confirm(message)

    def note_message(self, message: Message) -> None:
        """Note a message from the broker, if it is one that the service has published."""
        topic = message.topic.removeprefix(self._connection.full_topic(""))
        held = self._outbox.held(topic) if topic != message.topic else None
        if held and not self._trust.has_read:
            self._trust.has_read = True
            self._check_again()
        if held and held.payload == message.payload and (message.retained or topic not in PLAN_TOPICS):
            held.came_back = True
            self._trust.unchecked.discard(topic)
            awaited, _ = self._awaited.get(topic, (None, 0.0))
            # One that is not sent yet must still go: this may be the late echo of an earlier, equal one.
            if held in (awaited, self._missed.get(topic)):
                self._confirm(held)

    def take_missing(self) -> Iterator[tuple[OutgoingMessage, refusals.Refusal]]:
        """Yield each message that has not come back, even after it was sent a second time."""
        for topic, (message, since) in list(self._awaited.items()):
            if message is not self._outbox.held(topic):
                del self._awaited[topic]
            elif self._connection.has_sent_all(RECEIPT_SECONDS, since):
                del self._awaited[topic]
                if self._may_not_read(topic):
                    self._trust.unchecked.add(topic)
                    self._confirm(message)
                elif self._missed.get(topic) is message:
                    yield message, refusals.not_shown(message, is_subscribed=self._is_subscribed(topic))
                else:
                    self._missed[topic] = message
                    self._outbox.postpone(message, SECOND_TRY_SECONDS, message.failure)

    def _must_come_back(self, message: OutgoingMessage) -> bool:
        if self._connection.endpoint.read_back is False or not message.payload:
            return False
        if message.topic in self._trust.unchecked and self._may_not_read(message.topic):
            return False
        if message.topic.startswith(ELEMENT_FOLDERS):
            return not self._connection.speaks_5 and self._is_subscribed(message.topic)
        return message.topic in PLAN_TOPICS

    def _may_not_read(self, topic: str) -> bool:
        """Return whether a topic's silence is put down to the ACL, which `mqtt.read_back: true` forbids."""
        is_readable = self._trust.has_read and self._is_subscribed(topic)
        return self._connection.endpoint.read_back is None and not is_readable

    def _check_again(self) -> None:
        """Publish again all that was taken on the broker's word, now that it can be checked."""
        while self._trust.unchecked:
            self._outbox.send_again(self._trust.unchecked.pop())

    def _is_subscribed(self, topic: str) -> bool:
        return self._subscriptions.covers(self._connection.full_topic(topic))

    def _confirm(self, message: OutgoingMessage) -> None:
        message.sent, message.acknowledged, message.failure = True, True, None
        self._awaited.pop(message.topic, None)
        self._missed.pop(message.topic, None)
        if not message.payload:
            self._trust.unchecked.discard(message.topic)
