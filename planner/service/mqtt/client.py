"""Sets up paho's MQTT client, and serves its socket in a way that bears a slow line."""

import select
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from io import DEFAULT_BUFFER_SIZE
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion

from planner.service.mqtt.endpoint import Endpoint
from planner.service.mqtt.queues import Message

CONNECT_SECONDS = 3  # for the TCP connection
READS_AT_A_TIME = 50  # which makes a flood cheaper, and still lets the outbox have its turn
LEAVE_SECONDS = 0.5  # for the broker to close its end
STALL_SECONDS = 2  # without a byte, after which a packet no longer counts as arriving


class Client(mqtt.Client):
    """A Client makes one connection to an endpoint, and hands each message to `receive`.

    It never reconnects: paho would resend what was left unacknowledged, after anything newer. And `serve`
    leaves out paho's keep-alive, which gives up on a ping that waits behind a large message.
    """

    def __init__(
        self, endpoint: Endpoint, version: MQTTProtocolVersion, receive: Callable[[Message], None]
    ) -> None:
        super().__init__(
            CallbackAPIVersion.VERSION2, endpoint.client_id, protocol=version, reconnect_on_failure=False
        )
        self.connect_timeout = CONNECT_SECONDS
        self.on_socket_open = _send_without_delay
        self.on_message = lambda _client, _data, got: receive(
            Message(got.topic, bytes(got.payload), got.retain)
        )
        if endpoint.username:
            self.username_pw_set(endpoint.username, endpoint.password)  # type: ignore[arg-type]
        if endpoint.tls:
            self.tls_set_context(endpoint.tls)
        self.heard_at = self._pinged_at = time.monotonic()
        self._arriving_since: float | None = None  # a packet that is not whole yet

    def serve(self) -> None:
        """Read and write what the socket is ready for."""
        for _attempt in range(READS_AT_A_TIME):
            readable, writable = wait_until_ready([self], 0)
            if readable:
                self.heard_at = time.monotonic()
                self._arriving_since = self._arriving_since or self.heard_at
                self.loop_read()
            if writable:
                self.loop_write()
            if not readable:
                return

    def ping_every(self, seconds: float) -> None:
        """Send a ping, if the last one is older than `seconds`."""
        if time.monotonic() - self._pinged_at > seconds:
            self._pinged_at = time.monotonic()
            self._send_pingreq()

    def has_waited(self, seconds: float, since: float) -> bool:
        """Return whether a wait is over. A packet that began to arrive within it may take its time."""
        now, deadline = time.monotonic(), since + seconds
        if self._arriving_since and self._arriving_since <= deadline and now - self.heard_at < STALL_SECONDS:
            return False
        return now > deadline

    def take_leave(self) -> None:
        """Disconnect, and read on until the broker has closed its end.

        Closing a socket with unread data resets it. The broker may then miss the goodbye, and send the will.
        """
        if not (channel := self.socket()):
            return
        deadline = time.monotonic() + LEAVE_SECONDS
        with suppress(OSError), socket.socket(fileno=socket.dup(channel.fileno())) as rest:
            self.disconnect()  # which closes paho's own socket
            while (seconds := deadline - time.monotonic()) > 0 and select.select([rest], [], [], seconds)[0]:
                if not rest.recv(DEFAULT_BUFFER_SIZE):
                    return

    def _packet_handle(self) -> MQTTErrorCode:
        """Take each whole packet. No callback of paho's sees them all."""
        self._arriving_since = None
        return super()._packet_handle()


def wait_until_ready(clients: Sequence[Client], seconds: float) -> tuple[bool, bool]:
    """Wait up to `seconds`, and return whether any client can read, and whether any can write."""
    reading = [channel for client in clients if (channel := client.socket())]
    writing = [channel for client in clients if (channel := client.socket()) and client.want_write()]
    is_buffered = any(isinstance(channel, ssl.SSLSocket) and channel.pending() for channel in reading)
    readable, writable, _ = select.select(reading, writing, [], 0 if is_buffered else seconds)
    return is_buffered or bool(readable), bool(writable)


def _send_without_delay(_client: Any, _data: Any, channel: Any) -> None:
    channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
