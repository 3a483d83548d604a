"""Sets up the MQTT client, for one lasting connection or for a visit to read retained messages."""

import math
import secrets
import socket
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from planner.model.errors import InputError
from planner.scenario.starting_state import Retained
from planner.service.mqtt.endpoint import Endpoint, make_endpoint
from planner.service.mqtt.queues import MEGABYTE, Message, OutgoingMessage
from planner.site.schema import Site

CONNECT_SECONDS = 3  # for the TCP connection
ANSWER_SECONDS = 10  # for the broker to accept the client
POLL_SECONDS = 0.05
# MQTT marks no end to the retained messages, so a visit takes a pause of this length for it.
QUIET_SECONDS = 0.5
MAX_IN_FLIGHT = 10
# Above every limit on payloads, so that those give a message and only this one is silent.
MAX_INCOMING_BYTES = 64 * MEGABYTE
PUBLISH_OVERHEAD_BYTES = 10


def make_client(
    endpoint: Endpoint, version: MQTTProtocolVersion, receive: Callable[[Message], None]
) -> mqtt.Client:
    """Return a paho client for one connection to the endpoint, which hands each message to `receive`.

    It never reconnects: paho would resend what was left unacknowledged, after anything newer.
    """
    client = mqtt.Client(
        CallbackAPIVersion.VERSION2, endpoint.client_id, protocol=version, reconnect_on_failure=False
    )
    client.connect_timeout = CONNECT_SECONDS
    client.on_socket_open = _send_without_delay
    client.on_message = lambda _client, _data, got: receive(
        Message(got.topic, bytes(got.payload), got.retain)
    )
    if endpoint.username:
        client.username_pw_set(endpoint.username, endpoint.password)  # type: ignore[arg-type]
    if endpoint.tls:
        client.tls_set_context(endpoint.tls)
    return client


def _send_without_delay(_client: Any, _data: Any, channel: Any) -> None:
    channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class ConnectionLostError(ConnectionError):
    """A ConnectionLostError ends a connection. `reason` is the broker's reason code, if it gave one."""

    def __init__(self, message: str, reason: ReasonCode | None = None) -> None:
        super().__init__(message)
        self.reason = reason


class Connection:
    """A Connection lasts from one connect to its end. All calls, and so all callbacks, run on one thread."""

    def __init__(
        self, endpoint: Endpoint, version: MQTTProtocolVersion, receive: Callable[[Message], None]
    ) -> None:
        self.endpoint, self.version = endpoint, version
        self.refused_filters: list[str] = []
        self.subscribed_at = math.inf  # when the last subscription was answered
        self._accepted = False
        self._limits: Properties | None = None  # what an MQTT 5 broker said that it takes
        self._lost: ConnectionLostError | None = None
        self._in_flight: dict[int, tuple[OutgoingMessage, float]] = {}  # by packet id, with the time sent
        self._answers: list[tuple[OutgoingMessage, ReasonCode]] = []
        self._subscribing: dict[int | None, str] = {}  # by packet id
        self._client = client = make_client(endpoint, version, receive)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish, client.on_subscribe = self._on_publish, self._on_subscribe

    def set_will(self, will: OutgoingMessage) -> None:
        """Before `open`, name what the broker is to publish if the connection breaks."""
        self._client.will_set(self._topic(will), will.payload, qos=1, retain=will.retain)

    def open(self, seconds: float = ANSWER_SECONDS, give_up: Callable[[], bool] = lambda: False) -> None:
        """Connect, and wait for the broker to accept. Raise an OSError if it does not."""
        endpoint, properties = self.endpoint, None
        if self.version == mqtt.MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = MAX_INCOMING_BYTES
        self._client.connect(endpoint.host, endpoint.port, endpoint.keepalive_seconds, properties=properties)
        deadline = time.monotonic() + min(seconds, endpoint.keepalive_seconds)
        while not self._accepted:
            if time.monotonic() > deadline or give_up():
                raise ConnectionLostError("it does not answer")
            self.poll()

    def subscribe(self) -> None:
        """Ask for the endpoint's subscriptions, without waiting for the answers."""
        for topic, qos in self.endpoint.subscriptions:
            _, packet_id = self._client.subscribe(topic, qos)
            self._subscribing[packet_id] = topic

    def poll(self) -> list[tuple[OutgoingMessage, ReasonCode]]:
        """Serve the socket for a moment, and return the broker's answers to publishes."""
        result = self._client.loop(POLL_SECONDS)
        if self._lost:
            raise self._lost
        if result != mqtt.MQTT_ERR_SUCCESS:
            remedy = "" if self._accepted else "; check mqtt.port and mqtt.tls"
            raise ConnectionLostError(f"it closed the connection{remedy}")
        answers, self._answers = self._answers, []
        return answers

    @property
    def in_flight(self) -> list[OutgoingMessage]:
        """Return the messages that are sent and not yet answered, oldest first."""
        return [message for message, _ in self._in_flight.values()]

    @property
    def has_room(self) -> bool:
        """Return whether another message may be sent before an answer comes."""
        return len(self._in_flight) < min(MAX_IN_FLIGHT, getattr(self._limits, "ReceiveMaximum", math.inf))

    @property
    def longest_wait_seconds(self) -> float:
        """Return how long the oldest message in flight has waited for its answer."""
        return max((time.monotonic() - since for _, since in self._in_flight.values()), default=0.0)

    def exceeded_limit_bytes(self, message: OutgoingMessage) -> int | None:
        """Return the broker's largest packet size if the message is larger, else None."""
        limit: int | None = getattr(self._limits, "MaximumPacketSize", None)
        size = len(self._topic(message).encode()) + len(message.payload) + PUBLISH_OVERHEAD_BYTES
        return limit if limit and size > limit else None

    def send(self, message: OutgoingMessage) -> None:
        """Publish at QoS 1. The answer comes from a later `poll`."""
        sent = self._client.publish(self._topic(message), message.payload, qos=1, retain=message.retain)
        self._in_flight[sent.mid] = message, time.monotonic()

    def disconnect(self) -> None:
        """Take leave of the broker, which then publishes no will."""
        self._client.disconnect()

    def close(self) -> None:
        """Close the socket, if it is still open."""
        if channel := self._client.socket():
            with suppress(OSError):
                channel.close()

    def _topic(self, message: OutgoingMessage) -> str:
        return f"{self.endpoint.prefix}/{message.topic}"

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: ReasonCode, limits: Any) -> None:
        if reason.is_failure:
            self._lost = ConnectionLostError(f"it refused the connection: {str(reason).lower()}", reason)
        else:
            self._accepted, self._limits = True, limits

    def _on_disconnect(self, _client: Any, _data: Any, flags: Any, reason: ReasonCode, _more: Any) -> None:
        """Note why the connection ended, where more is known than that it did."""
        if self._lost:
            return
        if reason == "Session taken over":
            self._lost = ConnectionLostError("another client has the same mqtt.client_id", reason)
        elif flags.is_disconnect_packet_from_server:
            self._lost = ConnectionLostError(f"it ended the connection: {str(reason).lower()}", reason)
        elif reason == "Keep alive timeout":
            self._lost = ConnectionLostError("it does not answer")

    def _on_publish(self, _client: Any, _data: Any, packet_id: int, reason: ReasonCode, _more: Any) -> None:
        message, _ = self._in_flight.pop(packet_id)
        self._answers.append((message, reason))

    def _on_subscribe(self, _client: Any, _data: Any, packet_id: int, reasons: Any, _more: Any) -> None:
        topic = self._subscribing.pop(packet_id, None)
        if topic and any(reason.is_failure for reason in reasons):
            self.refused_filters.append(topic)
        if not self._subscribing:
            self.subscribed_at = time.monotonic()


def fetch_retained(site: Site, filters: Iterable[str]) -> Retained:
    """Return what the broker retains for a single plan's inputs, and why any may be missing."""
    try:
        endpoint = make_endpoint(site.mqtt, site.site, site.folder)
        return Retained(_read_retained(endpoint, filters), f"{endpoint} retains no message for it")
    except InputError as error:
        return Retained(lack=str(error))
    except OSError as error:
        return Retained(lack=f"the broker {endpoint} cannot be used ({error.strerror or error})")


def _read_retained(endpoint: Endpoint, filters: Iterable[str]) -> dict[str, bytes]:
    """Return what the broker retains under the topic filters, by topic. Raise an OSError if it fails.

    The visit has a client id of its own and no will, so a running service never notices it.
    """
    payloads: dict[str, bytes] = {}
    received_at = time.monotonic()
    deadline = received_at + ANSWER_SECONDS

    def receive(message: Message) -> None:
        nonlocal received_at
        if message.retained:
            payloads[message.topic] = message.payload
            received_at = time.monotonic()

    visitor = replace(
        endpoint,
        client_id=f"plan{secrets.token_hex(8)}",
        keepalive_seconds=ANSWER_SECONDS,
        subscriptions=tuple((topic, 0) for topic in filters),
    )
    version = mqtt.MQTTv5 if endpoint.protocol == "5" else mqtt.MQTTv311
    with closing(Connection(visitor, version, receive)) as connection:
        connection.open()
        connection.subscribe()
        while time.monotonic() < max(connection.subscribed_at, received_at) + QUIET_SECONDS:
            connection.poll()
            if time.monotonic() > deadline:
                raise TimeoutError("it does not answer in time")
        connection.disconnect()
    return payloads
