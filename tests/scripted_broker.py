"""A small MQTT 3.1.1 and 5 broker on loopback, with a switch for each rule that vendors document."""

import socket
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from io import BytesIO

from paho.mqtt.client import topic_matches_sub

from tests.servers import HOST

CONNECT, PUBLISH, SUBSCRIBE, UNSUBSCRIBE, PINGREQ, DISCONNECT = 1, 3, 8, 10, 12, 14
NOT_AUTHORIZED, QUOTA_EXCEEDED = 135, 151
CHUNK_BYTES = 1000
# Properties of a CONNACK.
NO_RETAIN, NO_QOS_1, RECEIVE_ONE = b"\x25\0", b"\x24\0", b"\x21\0\1"

AWS = {"max_subscriptions": 50, "max_filters_per_request": 8, "retained_to_wildcards": False}


@dataclass
class ScriptedBroker:
    """It keeps what it retains, and what its clients did, for the test to look at."""

    max_subscriptions: int = 10_000
    max_filters_per_request: int = 10_000  # it hangs up on more
    retained_to_wildcards: bool = True
    max_retained_bytes: int = 10**9  # a larger message is only passed on
    denied: tuple = ()  # filters of the topics on which it hangs up, as HiveMQ does
    dropped: tuple = ()  # filters of the topics that it acknowledges and forgets
    max_clients: int = 10_000  # it refuses any more
    denied_clients: tuple = ()
    denied_filters: tuple = ()
    hangs_up_on_filters: bool = False
    reasons: dict = field(default_factory=dict)  # of the PUBACK, by topic
    properties: bytes = b""
    knows_5: bool = True  # else it is silent
    connect_seconds: float = 0
    acknowledge_seconds: float = 0
    bytes_per_second: float = 1e12  # from each client
    sent_bytes_per_second: float = 1e12
    counts_whole_packets: bool = False  # as signs of life, for the keep-alive
    publishes_per_second: int = 10**9  # it passes over any more
    renews: bool = True  # whether a repeated subscription brings the retained messages again
    answers_unsubscribe: bool = True

    host = HOST

    def __post_init__(self):
        self.retained, self.published, self.connects, self.clients = {}, [], [], []
        self.most_subscriptions = self.most_unanswered = self.bulk_begun = 0
        self.lock = threading.RLock()
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=_Client(self, self._listener.accept()[0]).serve, daemon=True).start()

    def publish(self, topic, payload, *, retain=False):
        payload = payload.encode() if isinstance(payload, str) else payload
        with self.lock:
            self.published.append((topic, payload))
            if retain and not payload:
                self.retained.pop(topic, None)
            elif retain and len(payload) <= self.max_retained_bytes:
                self.retained[topic] = payload
            for client in self.clients:
                if any(topic_matches_sub(each, topic) for each in client.filters):
                    client.deliver(topic, payload, retained=False)

    def on(self, topic):
        """The payloads that it has taken on a topic filter."""
        return [payload for each, payload in list(self.published) if topic_matches_sub(topic, each)]

    def close(self):
        for channel in (self._listener, *(client.channel for client in list(self.clients))):
            with suppress(OSError):
                channel.shutdown(socket.SHUT_RDWR)
        self._listener.close()


class _Client:
    def __init__(self, broker, channel):
        self.broker, self.channel, self.filters = broker, channel, {}
        self.name, self.will, self.is_5, self.keepalive, self.unanswered = None, None, False, 60, 0
        self.has_left, self.published_at = False, []
        channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def serve(self):
        handlers = {CONNECT: self._connect, PUBLISH: self._publish, SUBSCRIBE: self._subscribe}
        handlers |= {UNSUBSCRIBE: self._unsubscribe, PINGREQ: lambda *_: self._send(0xD0, b"")}
        with self.channel, suppress(OSError):
            while (packet := self._read_packet())[0] >> 4 != DISCONNECT:
                handlers[packet[0] >> 4](*packet)
            self.will = None
        self.leave()

    def leave(self):
        with self.broker.lock:
            if self in self.broker.clients:
                self.has_left = True
                self.broker.clients.remove(self)
                with suppress(OSError):
                    self.channel.shutdown(socket.SHUT_RDWR)
                if self.will:
                    self.broker.publish(*self.will, retain=True)

    def deliver(self, topic, payload, retained):
        name = topic.encode()
        self._send(0x30 | retained, struct.pack("!H", len(name)) + name + b"\0" * self.is_5 + payload)

    def _read_packet(self):
        first, began = self._read(1)[0], time.monotonic()
        length = _number(self._read)
        self.broker.bulk_begun += length > 2000
        body = b""
        while len(body) < length:
            chunk = self._read(min(length - len(body), CHUNK_BYTES))
            body += chunk
            time.sleep(len(chunk) / self.broker.bytes_per_second)
            is_late = self.broker.counts_whole_packets and time.monotonic() - began > 1.5 * self.keepalive
            if is_late or self.has_left:
                raise ConnectionError
        return first, BytesIO(body)

    def _read(self, count):
        if len(data := self.channel.recv(count, socket.MSG_WAITALL)) < count:
            raise ConnectionError
        return data

    def _send(self, first, body):
        length, header = len(body), bytes([first])
        while length > 127:
            length, header = length >> 7, header + bytes([length & 127 | 128])
        packet = BytesIO(header + bytes([length]) + body)
        with self.broker.lock, suppress(OSError):
            while chunk := packet.read(CHUNK_BYTES):
                time.sleep(len(chunk) / self.broker.sent_bytes_per_second)
                self.channel.sendall(chunk)

    def _skip_properties(self, body):
        if self.is_5:
            body.read(_number(body.read))

    def _connect(self, _first, body):
        broker = self.broker
        _text(body)
        version, flags, self.keepalive = struct.unpack("!BBH", body.read(4))
        self.is_5 = version == 5
        self._skip_properties(body)
        self.name = _text(body)
        if flags & 4:
            self._skip_properties(body)
            self.will = _text(body), _text(body)
        broker.connects.append((self.name, version))
        if self.is_5 and not broker.knows_5:
            return
        time.sleep(broker.connect_seconds)
        with broker.lock:
            for other in list(broker.clients):
                if other.name == self.name:
                    other.leave()
            if len(broker.clients) >= broker.max_clients or self.name in broker.denied_clients:
                self._send(0x20, bytes([0, NOT_AUTHORIZED, 0] if self.is_5 else [0, 5]))
                raise ConnectionError
            broker.clients.append(self)
        self._send(0x20, b"\0\0" + (bytes([len(broker.properties)]) + broker.properties) * self.is_5)

    def _publish(self, first, body):
        broker, topic, packet_id = self.broker, _text(body), body.read(2)
        self._skip_properties(body)
        now = time.monotonic()
        self.published_at = [*(at for at in self.published_at if at > now - 1), now]
        if len(self.published_at) > broker.publishes_per_second:
            return
        if any(topic_matches_sub(each, topic) for each in broker.denied):
            if self.is_5:
                self._send(0x40, packet_id + bytes([NOT_AUTHORIZED]))
            self._hang_up()
        is_dropped = any(topic_matches_sub(each, topic) for each in broker.dropped)
        if not (reason := broker.reasons.get(topic, 0)) and not is_dropped:
            broker.publish(topic, body.read(), retain=bool(first & 1))
        self.unanswered += 1
        broker.most_unanswered = max(broker.most_unanswered, self.unanswered)
        answer = packet_id + bytes([reason]) * self.is_5
        if broker.acknowledge_seconds:
            threading.Timer(broker.acknowledge_seconds, self._acknowledge, [answer]).start()
        else:
            self._acknowledge(answer)

    def _acknowledge(self, answer):
        self.unanswered -= 1
        self._send(0x40, answer)

    def _hang_up(self):
        if self.is_5:
            self._send(0xE0, bytes([NOT_AUTHORIZED]))
        raise ConnectionError

    def _subscribe(self, _first, body):
        broker, packet_id, asked = self.broker, body.read(2), {}
        self._skip_properties(body)
        while body.tell() < len(body.getvalue()):
            topic_filter = _text(body)
            asked[topic_filter] = body.read(1)[0]
        is_denied = broker.hangs_up_on_filters and asked.keys() & broker.denied_filters
        if is_denied or len(asked) > broker.max_filters_per_request:
            self._hang_up()
        with broker.lock:
            known = set() if broker.renews else set(self.filters)
            codes = [self._grant(*each) for each in asked.items()]
            self._send(0x90, packet_id + b"\0" * self.is_5 + bytes(codes))
            for each in (each for each in asked if each in self.filters and each not in known):
                for topic, payload in broker.retained.items():
                    if each == topic or (broker.retained_to_wildcards and topic_matches_sub(each, topic)):
                        self.deliver(topic, payload, retained=True)

    def _grant(self, topic_filter, options):
        broker, count = self.broker, len({*self.filters, topic_filter})
        broker.most_subscriptions = max(broker.most_subscriptions, count)
        if topic_filter in broker.denied_filters:
            return NOT_AUTHORIZED if self.is_5 else 128
        if count > broker.max_subscriptions:
            return QUOTA_EXCEEDED if self.is_5 else 128
        self.filters[topic_filter] = options
        return 0

    def _unsubscribe(self, _first, body):
        packet_id, count = body.read(2), 0
        self._skip_properties(body)
        with self.broker.lock:
            while body.tell() < len(body.getvalue()):
                self.filters.pop(_text(body), None)
                count += 1
        if self.broker.answers_unsubscribe:
            self._send(0xB0, packet_id + bytes(1 + count) * self.is_5)


def _number(read):
    """A variable byte integer."""
    number = shift = 0
    while (byte := read(1)[0]) & 128:
        number, shift = number | (byte & 127) << shift, shift + 7
    return number | byte << shift


def _text(body):
    return body.read(struct.unpack("!H", body.read(2))[0]).decode()
