"""Speaks MQTT over one connection, which may last or be a visit to read retained messages."""

import secrets
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt.enums import MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from planner.model.errors import InputError
from planner.scenario.starting_state import Retained
from planner.service.mqtt import refusals
from planner.service.mqtt.client import Client, wait_until_ready
from planner.service.mqtt.endpoint import Endpoint, make_endpoint
from planner.service.mqtt.pace import Pace
from planner.service.mqtt.queues import BULKY_BYTES, MEGABYTE, Message, OutgoingMessage
from planner.service.mqtt.subscriptions import (
    LOOK_UPS,
    MAX_LASTING,
    RETAINED_SECONDS,
    Request,
    Subscriptions,
    is_exact,
)
from planner.service.mqtt.topics import PLANS
from planner.site.schema import Site

ANSWER_SECONDS = 10  # for the broker to accept the client
VISIT_SECONDS = 2  # the same for a visit, which holds up the next connection
UNSUBSCRIBE_SECONDS = 3  # after which the service goes on without look-ups
POLL_SECONDS = 0.05
# MQTT marks no end to the retained messages, so a visit takes a pause of this length for it.
QUIET_SECONDS = 0.5
SECONDS_PER_FILTER = 0.2  # that a visit may take, on top of the time for the broker to answer
MAX_IN_FLIGHT = 10
PUBLISHES_PER_SECOND = 100  # AWS IoT's limit
# Above every limit on payloads, so that those give a message and only this one is silent.
MAX_INCOMING_BYTES = 64 * MEGABYTE
PUBLISH_OVERHEAD_BYTES = 10
# A poor mobile line. What waits in the buffers along the way cannot be seen, so a bulky message is given
# the time that this rate needs.
SLOWEST_BYTES_PER_SECOND = 2000
SILENT_KEEPALIVES = 1.5  # after which a broker counts as dead, as MQTT has it for a client
MAX_COMMENT_LENGTH = 200  # of a broker's own words


class ConnectionLostError(ConnectionError):
    """A ConnectionLostError ends a connection. `reason` is the broker's reason code, if it gave one."""

    def __init__(self, message: str, reason: ReasonCode | None = None, words: str = "") -> None:
        super().__init__(message)
        self.reason, self.words = reason, words


class UnfitBrokerError(ConnectionError):
    """An UnfitBrokerError says that the broker lacks retained messages or QoS 1."""

    def __init__(self, words: str) -> None:
        super().__init__(f"it cannot serve ({words}): {refusals.NEEDS}")


class Answer(NamedTuple):
    """An Answer is the broker's acknowledgement or refusal of a publish."""

    message: OutgoingMessage
    reason: ReasonCode
    words: str  # the reason, with the broker's comment
    seconds: float  # that it took


class Connection:
    """A Connection lasts from one connect to its end. All calls, and so all callbacks, run on one thread."""

    def __init__(
        self,
        endpoint: Endpoint,
        version: MQTTProtocolVersion,
        receive: Callable[[Message], None],
        subscriptions: Subscriptions | None = None,
    ) -> None:
        self.endpoint, self.version, self._receive = endpoint, version, receive
        self.keepalive_seconds = endpoint.keepalive_seconds
        self.subscriptions = subscriptions or Subscriptions(endpoint)
        self.request: Request | None = None  # that is not answered yet
        self._request_id: int | None = None
        self._requested_at = 0.0
        self._pace = Pace(PUBLISHES_PER_SECOND)
        self._accepted = False
        self._limits: Properties | None = None  # what an MQTT 5 broker said that it takes
        self._lost: ConnectionError | None = None
        self._in_flight: dict[int, tuple[OutgoingMessage, float]] = {}  # by packet id, with the time sent
        self._answers: list[Answer] = []
        self._retained_topics: set[str] = set()
        self._backlog_at = 0.0  # when the last retained message or plan came
        self._client = client = Client(endpoint, version, self._on_message)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish = self._on_publish
        client.on_subscribe = client.on_unsubscribe = self._on_request_answered

    @property
    def speaks_5(self) -> bool:
        return self.version == mqtt.MQTTv5

    @property
    def is_open(self) -> bool:
        return self._client.socket() is not None

    def full_topic(self, topic: str) -> str:
        """Return one of the service's own topics with its prefix."""
        return f"{self.endpoint.prefix}/{topic}"

    def set_will(self, will: OutgoingMessage) -> None:
        """Before `open`, name what the broker is to publish if the connection breaks."""
        self._client.will_set(self.full_topic(will.topic), will.payload, qos=1, retain=will.retain)

    def open(self, seconds: float = ANSWER_SECONDS, give_up: Callable[[], bool] = lambda: False) -> None:
        """Connect, and wait for the broker to accept. Raise an OSError if it does not."""
        endpoint, properties = self.endpoint, None
        if self.speaks_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = MAX_INCOMING_BYTES
        self._client.connect(endpoint.host, endpoint.port, self.keepalive_seconds, properties=properties)
        deadline = time.monotonic() + seconds
        while not self._accepted:
            if time.monotonic() > deadline or give_up():
                raise ConnectionLostError("it does not answer")
            wait_for_any([self])
            self.poll()

    def poll(self) -> None:
        """Serve the socket without waiting. Raise an OSError if the connection has ended."""
        client = self._client
        client.serve()
        if self._lost:
            raise self._lost
        if not self.is_open:
            remedy = "" if self._accepted else "; check mqtt.port and mqtt.tls"
            if remedy and not self.speaks_5:
                remedy += ", and that it has retained messages and QoS 1"
            raise ConnectionLostError(f"it closed the connection{remedy}")
        if self._accepted:
            keepalive_seconds = getattr(self._limits, "ServerKeepAlive", 0) or self.keepalive_seconds
            client.ping_every(keepalive_seconds / 2)
            # Under a message in flight a ping may have to wait, and `overdue` decides.
            if (
                not self._in_flight
                and time.monotonic() - client.heard_at > SILENT_KEEPALIVES * keepalive_seconds
            ):
                raise TimeoutError("it does not answer")

    def take_answers(self) -> list[Answer]:
        """Return the answers to publishes that have come, also those just before the connection's end."""
        answers, self._answers = self._answers, []
        return answers

    def next_request(self) -> Request | None:
        """Return the request to subscribe or unsubscribe that may be sent now, if there is one."""
        if self.is_taken_up:
            return None
        if self.request:
            if self.request.is_leaving and self._has_waited(UNSUBSCRIBE_SECONDS, self._requested_at):
                self.request = None
                self.subscriptions.refuse(LOOK_UPS, "it does not answer a request to unsubscribe")
            return None
        is_quiet = self._has_waited(RETAINED_SECONDS, self.subscriptions.answered_at)
        return self.subscriptions.next_request(is_quiet=is_quiet)

    def ask(self, request: Request) -> None:
        """Send a request to subscribe or unsubscribe. The answer goes to `subscriptions`."""
        self.request, self._requested_at = request, time.monotonic()
        self.subscriptions.note_sent(request)
        if request.is_leaving:
            _, self._request_id = self._client.unsubscribe(list(request.filters))
        else:
            _, self._request_id = self._client.subscribe(list(request.filters.items()))

    def leave(self, topic: str) -> None:
        """Unsubscribe from a topic, if the limits allow. The answer does not matter."""
        if self.subscriptions.leave(topic):
            self._client.unsubscribe(topic)

    def has_sent_all(self, seconds: float, since: float = 0.0) -> bool:
        """Return whether every subscription is answered, and what it brings has had `seconds` to come."""
        is_done = self.subscriptions.is_done and not self.request
        return is_done and self._has_waited(seconds, max(since, self.subscriptions.answered_at))

    @property
    def in_flight(self) -> list[OutgoingMessage]:
        """Return the messages that are sent and not yet answered, oldest first."""
        return [message for message, _ in self._in_flight.values()]

    @property
    def unanswered_filters(self) -> list[str]:
        """Return what the request in flight asks for, if there is one."""
        return self.request.suspects if self.request else []

    @property
    def is_taken_up(self) -> bool:
        """Return whether a bulky message is in flight."""
        return any(message.is_bulky for message, _ in self._in_flight.values())

    @property
    def has_room(self) -> bool:
        """Return whether the broker's limits allow another message now."""
        most = min(MAX_IN_FLIGHT, getattr(self._limits, "ReceiveMaximum", MAX_IN_FLIGHT))
        return len(self._in_flight) < most and self._pace.has_room

    @property
    def longest_wait_seconds(self) -> float:
        """Return how long the oldest message in flight has waited for its answer."""
        return max((time.monotonic() - since for _, since in self._in_flight.values()), default=0.0)

    @property
    def patience_seconds(self) -> float:
        """Return how long the broker may take to answer what is in flight."""
        bulk_bytes = sum(len(message.payload) for message in self.in_flight if message.is_bulky)
        return self.keepalive_seconds + bulk_bytes / SLOWEST_BYTES_PER_SECOND

    def overdue(self) -> str | None:
        """Return the topic or the subscription whose answer should long have come, if there is one."""
        seconds = self.patience_seconds
        waiting = [(message.topic, since) for message, since in self._in_flight.values()]
        waiting += [("a subscription", self._requested_at)] if self.request else []
        return next((what for what, since in waiting if self._has_waited(seconds, since)), None)

    def exceeded_limit_bytes(self, message: OutgoingMessage) -> int | None:
        """Return the broker's largest packet size if the message is larger, else None."""
        limit: int | None = getattr(self._limits, "MaximumPacketSize", None)
        size = len(self.full_topic(message.topic).encode()) + len(message.payload) + PUBLISH_OVERHEAD_BYTES
        return limit if limit and size > limit else None

    def send(self, message: OutgoingMessage) -> None:
        """Publish at QoS 1. The answer comes with a later `poll`."""
        topic = self.full_topic(message.topic)
        sent = self._client.publish(topic, message.payload, qos=1, retain=message.retain)
        self._in_flight[sent.mid] = message, time.monotonic()
        self._pace.note_sent()

    def disconnect(self) -> None:
        """Take leave of the broker, which then publishes no will."""
        self._client.take_leave()

    def close(self) -> None:
        """Close the socket, if it is still open."""
        if channel := self._client.socket():
            with suppress(OSError):
                channel.close()

    def _has_waited(self, seconds: float, since: float) -> bool:
        """Return whether a wait is over. It begins anew after each message that may have held up the line."""
        return self._client.has_waited(seconds, max(since, self._backlog_at))

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: ReasonCode, limits: Any) -> None:
        words = _in_words(reason, limits)
        if reason.value in refusals.FEATURE_MISSING:
            self._lost = UnfitBrokerError(words)
        elif reason.is_failure:
            self._lost = ConnectionLostError(f"it refused the connection: {words}", reason)
        elif not getattr(limits, "RetainAvailable", True):
            self._lost = UnfitBrokerError("retain not supported")
        elif not getattr(limits, "MaximumQoS", 1):
            self._lost = UnfitBrokerError("qos not supported")
        else:
            self._accepted, self._limits = True, limits

    def _on_disconnect(self, _client: Any, _data: Any, flags: Any, reason: ReasonCode, more: Any) -> None:
        """Note why the connection ended, where more is known than that it did."""
        if self._lost:
            return
        if reason == "Session taken over":
            self._lost = ConnectionLostError("another client has the same mqtt.client_id", reason)
        elif flags.is_disconnect_packet_from_server:
            words = _in_words(reason, more)
            self._lost = ConnectionLostError(f"it ended the connection: {words}", reason, words)
        elif reason == "Protocol error" and self.speaks_5 and self.is_taken_up:
            # Over its message_size_limit Mosquitto puts this code into a PUBACK, where paho rejects it.
            reason = ReasonCode(PacketTypes.DISCONNECT, identifier=refusals.PACKET_TOO_LARGE)
            self._lost = ConnectionLostError("it refused a message for its size", reason)

    def _on_message(self, message: Message) -> None:
        # Only a topic's first counts, or a broker that marks every message as retained would end no wait.
        is_first_retained = message.retained and message.topic not in self._retained_topics
        is_plan = message.topic.startswith(self.full_topic(PLANS))
        if is_first_retained:
            self._retained_topics.add(message.topic)
        if is_first_retained or (len(message.payload) > BULKY_BYTES and is_plan):
            self._backlog_at = time.monotonic()
        self.subscriptions.note_message(message)
        self._receive(message)

    def _on_publish(self, _client: Any, _data: Any, packet_id: int, reason: ReasonCode, more: Any) -> None:
        message, since = self._in_flight.pop(packet_id)
        self._answers.append(Answer(message, reason, _in_words(reason, more), time.monotonic() - since))

    def _on_request_answered(self, _client: Any, _data: Any, mid: int, reasons: Any, more: Any) -> None:
        if self.request and mid == self._request_id:
            request, self.request = self.request, None
            causes = [
                refusals.of_subscription(reason, _in_words(reason, more)) if reason.is_failure else None
                for reason in reasons
            ]
            self.subscriptions.note_answer(request, causes)


def wait_for_any(connections: Iterable[Connection]) -> None:
    """Wait for a moment, or until there is work for the `poll` of a connection."""
    wait_until_ready([each._client for each in connections], POLL_SECONDS)


def _in_words(reason: ReasonCode, properties: Properties | None) -> str:
    """Return the name of a reason code, and the broker's comment if it made one."""
    comment = "".join(filter(str.isprintable, getattr(properties, "ReasonString", "")[:MAX_COMMENT_LENGTH]))
    return str(reason).lower() + (f': "{comment}"' if comment else "")


def ask_for_exceeded_limit(endpoint: Endpoint, message: OutgoingMessage) -> int | None:
    """Return the broker's limit on size if a message is over it. Only MQTT 5 tells, so it takes a visit.

    The visit has the service's client id, so it is for the time between two connections.
    """
    # paho raises anything on a packet that it cannot decode.
    with suppress(Exception), closing(Connection(endpoint, mqtt.MQTTv5, lambda _message: None)) as visit:
        visit.open(VISIT_SECONDS)
        visit.disconnect()
        return visit.exceeded_limit_bytes(message)
    return None


def fetch_retained(site: Site, filters: Iterable[str]) -> Retained:
    """Return what the broker retains for a single plan's inputs, and why any may be missing."""
    try:
        return _read_retained(make_endpoint(site.mqtt, site.site, site.folder), list(filters))
    except InputError as error:
        return Retained(lack=str(error))
    except OSError as error:
        broker = f"{site.mqtt.host}:{site.mqtt.broker_port}"
        return Retained(lack=f"the broker {broker} cannot be used ({error.strerror or error})")


def _read_retained(endpoint: Endpoint, filters: list[str]) -> Retained:
    """Return what the broker retains under the topic filters. Raise an OSError if it fails.

    The visit has a client id of its own and no will, so a running service never notices it.
    """
    payloads: dict[str, bytes] = {}

    def receive(message: Message) -> None:
        if message.retained:
            payloads[message.topic] = message.payload

    looked_up = set(filter(is_exact, filters) if len(filters) > MAX_LASTING else ())
    visitor = replace(
        endpoint,
        client_id=f"plan{secrets.token_hex(8)}",
        keepalive_seconds=ANSWER_SECONDS,
        subscriptions=tuple((topic, 0) for topic in filters if topic not in looked_up),
    )
    version = mqtt.MQTTv5 if endpoint.protocol == "5" else mqtt.MQTTv311
    with closing(Connection(visitor, version, receive)) as connection:
        connection.open()
        connection.subscriptions.look_up(sorted(looked_up))
        deadline = time.monotonic() + ANSWER_SECONDS + len(filters) * SECONDS_PER_FILTER
        while not connection.has_sent_all(QUIET_SECONDS):
            if request := connection.next_request():
                connection.ask(request)
            wait_for_any([connection])
            connection.poll()
            if time.monotonic() > deadline:
                raise TimeoutError("it does not answer in time")
        connection.disconnect()
    lack = f"{endpoint} retains no message for it"
    if refused := connection.subscriptions.refused:
        topic_filter, cause = min(refused.items())
        lack += f", or refused its subscription, as that to {topic_filter} ({cause})"
    return Retained(payloads, lack)
