"""One connection to the broker, on a client of its own.

paho resends what an earlier connection left unacknowledged, after anything newer. A new client cannot.
"""

import contextlib
import socket
import time
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from planner.service.mqtt.endpoint import Endpoint
from planner.service.mqtt.inbox import MEGABYTE, Message
from planner.service.mqtt.outbox import Letter

POLL_SECONDS = 0.05
MAX_IN_FLIGHT = 10
# Above every limit on payloads, so that those give a message and only this one is silent.
MAX_INCOMING_BYTES = 64 * MEGABYTE
PUBLISH_OVERHEAD_BYTES = 10
UNSUPPORTED_VERSION = 132
SESSION_TAKEN_OVER = 142


class LostError(ConnectionError):
    """The connection is over. `reason` is the broker's code, if it gave one."""

    def __init__(self, message: str, reason: int | None = None) -> None:
        super().__init__(message)
        self.reason = reason


class Connection:
    """All calls, and so all callbacks, run on one thread."""

    def __init__(
        self, endpoint: Endpoint, version: MQTTProtocolVersion, receive: Callable[[Message], None]
    ) -> None:
        self.endpoint, self.version = endpoint, version
        self.accepted = False
        self.refused_filters: list[str] = []
        self.subscribed_at: float | None = None
        self._limits = Properties(PacketTypes.CONNACK)  # type: ignore[no-untyped-call]
        self._lost: LostError | None = None
        self._in_flight: dict[int, tuple[Letter, float]] = {}
        self._answers: list[tuple[Letter, ReasonCode]] = []
        self._subscribing: dict[int | None, str] = {}
        self._client = client = _make_client(endpoint, version)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish, client.on_subscribe = self._on_publish, self._on_subscribe
        client.on_message = lambda _client, _data, got: receive(
            Message(got.topic, bytes(got.payload), got.retain)
        )

    def open(self, seconds: float, give_up: Callable[[], bool]) -> None:
        endpoint, properties = self.endpoint, None
        if self.version == mqtt.MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = MAX_INCOMING_BYTES
        self._client.connect(endpoint.host, endpoint.port, endpoint.keepalive_seconds, properties=properties)
        deadline = time.monotonic() + min(seconds, endpoint.keepalive_seconds)
        while not self.accepted:
            if time.monotonic() > deadline or give_up():
                raise LostError("it does not answer")
            self.poll()

    def subscribe(self) -> None:
        for topic, qos in self.endpoint.subscriptions:
            self._subscribing[self._client.subscribe(topic, qos)[1]] = topic

    def poll(self) -> list[tuple[Letter, ReasonCode]]:
        """Serve the socket for a moment, and return the broker's answers to publishes."""
        result = self._client.loop(POLL_SECONDS)
        if self._lost or result != mqtt.MQTT_ERR_SUCCESS:
            raise self._lost or LostError(
                "it closed the connection" + "; check mqtt.port and mqtt.tls" * (not self.accepted)
            )
        answers, self._answers = self._answers, []
        return answers

    @property
    def in_flight(self) -> list[Letter]:
        return [letter for letter, _ in self._in_flight.values()]

    @property
    def has_room(self) -> bool:
        return len(self._in_flight) < min(MAX_IN_FLIGHT, getattr(self._limits, "ReceiveMaximum", 1 << 16))

    @property
    def longest_wait_seconds(self) -> float:
        return max((time.monotonic() - since for _, since in self._in_flight.values()), default=0.0)

    def exceeded_limit_bytes(self, letter: Letter) -> int | None:
        limit: int | None = getattr(self._limits, "MaximumPacketSize", None)
        size = len(self._topic(letter).encode()) + len(letter.payload) + PUBLISH_OVERHEAD_BYTES
        return limit if limit and size > limit else None

    def send(self, letter: Letter) -> None:
        mid = self._client.publish(self._topic(letter), letter.payload, qos=1, retain=letter.retain).mid
        self._in_flight[mid] = letter, time.monotonic()

    def disconnect(self) -> None:
        """After this the broker sends no will."""
        self._client.disconnect()

    def close(self) -> None:
        if channel := self._client.socket():
            with contextlib.suppress(OSError):
                channel.close()

    def _topic(self, letter: Letter) -> str:
        return f"{self.endpoint.prefix}/{letter.topic}"

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: ReasonCode, limits: Any) -> None:
        if reason.is_failure:
            self._lost = LostError(f"it refused the connection: {str(reason).lower()}", reason.value)
        else:
            self.accepted, self._limits = True, limits

    def _on_disconnect(self, _client: Any, _data: Any, flags: Any, reason: ReasonCode, _more: Any) -> None:
        if self._lost:
            return
        if reason.value == SESSION_TAKEN_OVER:
            self._lost = LostError("another client has the same mqtt.client_id", reason.value)
        elif flags.is_disconnect_packet_from_server:
            self._lost = LostError(f"it ended the connection: {str(reason).lower()}", reason.value)
        elif reason == "Keep alive timeout":
            self._lost = LostError("it does not answer")

    def _on_publish(self, _client: Any, _data: Any, mid: int, reason: ReasonCode, _more: Any) -> None:
        self._answers.append((self._in_flight.pop(mid)[0], reason))

    def _on_subscribe(
        self, _client: Any, _data: Any, mid: int, reasons: list[ReasonCode], _more: Any
    ) -> None:
        topic = self._subscribing.pop(mid, None)
        if topic and any(reason.is_failure for reason in reasons):
            self.refused_filters.append(topic)
        if not self._subscribing:
            self.subscribed_at = time.monotonic()


def _make_client(endpoint: Endpoint, version: MQTTProtocolVersion) -> mqtt.Client:
    client = mqtt.Client(
        CallbackAPIVersion.VERSION2, endpoint.client_id, protocol=version, reconnect_on_failure=False
    )
    client.connect_timeout = 3
    client.will_set(f"{endpoint.prefix}/status", b"offline", qos=1, retain=True)
    client.on_socket_open = _send_without_delay
    if endpoint.username:
        client.username_pw_set(endpoint.username, endpoint.password)  # type: ignore[arg-type]
    if endpoint.tls:
        client.tls_set_context(endpoint.tls)
    return client


def _send_without_delay(_client: Any, _data: Any, channel: Any) -> None:
    channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
