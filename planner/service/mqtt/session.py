"""The network thread. It keeps a connection up, and the broker's retained topics equal to the outbox."""

import contextlib
import logging
import ssl
import threading
import time
from collections import Counter
from collections.abc import Callable

import paho.mqtt.client as mqtt
from paho.mqtt.reasoncodes import ReasonCode

from planner.service.counters import Counters
from planner.service.logs import Throttle
from planner.service.mqtt.connection import UNSUPPORTED_VERSION, Connection, LostError
from planner.service.mqtt.endpoint import Endpoint
from planner.service.mqtt.inbox import Message
from planner.service.mqtt.outbox import Letter, Outbox
from planner.service.mqtt.version import VersionChoice

log = logging.getLogger(__name__)

RETRY_SECONDS = (0.2, 0.5, 1.0, 2.0)
DENIED_RETRY_SECONDS = 5
TOO_LARGE_RETRY_SECONDS = 60
# A broker may answer a large message only by hanging up. So many times in a row is no accident.
TOO_LARGE_STRIKES = 3
PACKET_TOO_LARGE = 149
GOODBYE_SECONDS = 2.0
RETAINED_SECONDS = 0.3  # in which retained messages follow a subscription


class Link:
    def __init__(
        self, endpoint: Endpoint, outbox: Outbox, receive: Callable[[Message], None], counters: Counters
    ) -> None:
        self.endpoint = endpoint
        self.connected = False
        self.trouble = "not connected yet"
        self._outbox, self._receive, self._counters = outbox, receive, counters
        self._connection: Connection | None = None
        self._failures = 0
        self._choice, self._chosen_for = VersionChoice(endpoint.protocol), endpoint
        self._strikes: Counter[str] = Counter()
        self._hung_up_on_a_plan = False
        self._throttle = Throttle(log, limit=2, seconds=600)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def start(self) -> None:
        self._outbox.retain("status", b"online")
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join(GOODBYE_SECONDS + 0.5)

    @property
    def settled(self) -> bool:
        """Whether what the broker had retained has had time to arrive."""
        connection = self._connection
        since = connection.subscribed_at if connection and connection.endpoint is self.endpoint else None
        return since is not None and time.monotonic() - since > RETAINED_SECONDS

    def _run(self) -> None:
        while not self._stop.is_set():
            pause = 0.0
            try:
                self._connect_and_serve()
            except OSError as error:
                pause = self._note_loss(error)
            except Exception as error:  # paho raises anything on a packet it cannot decode
                log.debug("The connection failed", exc_info=True)
                pause = self._note_loss(LostError(f"its answer was not understood ({error})"))
            self._connection, self.connected = None, False
            self._outbox.start_over()
            self._stop.wait(pause)

    def _connect_and_serve(self) -> None:
        endpoint = self.endpoint
        if endpoint is not self._chosen_for:
            self._choice, self._chosen_for = VersionChoice(endpoint.protocol), endpoint
        with contextlib.closing(Connection(endpoint, self._choice.version, self._deliver)) as connection:
            connection.open(self._choice.answer_seconds, self._stop.is_set)
            if self._choice.accepted():
                self._serve(connection)
            else:
                connection.disconnect()

    def _serve(self, connection: Connection) -> None:
        connection.subscribe()
        self._outbox.start_over()
        if not self._hung_up_on_a_plan:  # the broker may have restarted, to take what it had refused
            self._outbox.end_postponements()
        self._hung_up_on_a_plan = False
        self._connection, self.connected, opened = connection, True, time.monotonic()
        self._log_connected(connection)
        while not self._stop.is_set() and self.endpoint is connection.endpoint:
            self._exchange(connection)
            if time.monotonic() - opened > RETRY_SECONDS[-1] * 2:
                self._failures = 0
        self._say_goodbye(connection)

    def _log_connected(self, connection: Connection) -> None:
        protocol = "5" if connection.version == mqtt.MQTTv5 else "3.1.1, which hides a denied publish"
        security = " over TLS" if connection.endpoint.tls else ""
        log.info("Connected to the broker at %s%s with MQTT %s", connection.endpoint, security, protocol)
        self.trouble = ""

    def _exchange(self, connection: Connection) -> None:
        while connection.has_room and (letter := self._outbox.take()):
            if limit := connection.exceeded_limit_bytes(letter):
                self._too_large(letter, f"the broker's limit of {limit}")
            else:
                connection.send(letter)
        for letter, reason in connection.poll():
            self._note_answer(letter, reason)
        while connection.refused_filters:
            topic = connection.refused_filters.pop()
            self._throttle.warning(topic, f"The broker denied the subscription to {topic}; check its ACL")
        if connection.longest_wait_seconds > connection.endpoint.keepalive_seconds:
            self._counters.publish_errors["timeout"].inc()
            raise TimeoutError(f"it did not acknowledge {connection.in_flight[0].topic}")

    def _say_goodbye(self, connection: Connection) -> None:
        """A clean disconnect sends no will, so the service says `offline` itself."""
        deadline = time.monotonic() + GOODBYE_SECONDS
        self._exchange(connection)
        if self._stop.is_set() or connection.endpoint.place != self.endpoint.place:
            connection.send(Letter("status", b"offline", retain=True))
        while connection.in_flight:
            if time.monotonic() > deadline:
                return  # the will speaks for it
            for letter, reason in connection.poll():
                self._note_answer(letter, reason)
        connection.disconnect()

    def _deliver(self, message: Message) -> None:
        try:
            self._receive(message)
        except Exception:  # noqa: BLE001 - an exception in a callback would end the connection
            self._throttle.warning("mqtt", f"{message.topic}: the message was lost to a bug", exc_info=True)

    def _note_answer(self, letter: Letter, reason: ReasonCode) -> None:
        if not reason.is_failure:  # "no matching subscribers" is a success
            self._strikes.pop(letter.topic, None)
            self._outbox.acknowledge(letter)
        elif reason.value == PACKET_TOO_LARGE:
            self._too_large(letter, "the broker's limit")
        else:
            failure = f"the broker denied it ({str(reason).lower()}); check its ACL"
            self._postpone(letter, "denied", DENIED_RETRY_SECONDS, failure)

    def _too_large(self, letter: Letter, limit: str) -> None:
        failure = f"it is too large: {len(letter.payload)} bytes exceed {limit}; raise that limit"
        self._postpone(letter, "too_large", TOO_LARGE_RETRY_SECONDS, failure)

    def _postpone(self, letter: Letter, kind: str, seconds: float, failure: str) -> None:
        self._counters.publish_errors[kind].inc()
        self._outbox.postpone(letter, seconds, failure)
        topic = f"{self.endpoint.prefix}/{letter.topic}"
        self._throttle.warning(topic, f"Cannot publish {topic}: {failure}")

    def _note_loss(self, error: OSError) -> float:
        """The time to wait before the next attempt."""
        trouble, lost = _explain(error), error if isinstance(error, LostError) else None
        if connection := self._connection:
            log.warning("Lost the broker at %s: %s", connection.endpoint, trouble)
            if not isinstance(error, TimeoutError):
                self._suspect_largest(connection.in_flight)
        elif self._choice.failed(
            silent=bool(lost and lost.reason is None),
            unsupported=bool(lost and lost.reason == UNSUPPORTED_VERSION),
        ):
            return 0.0
        elif trouble != self.trouble and not self._stop.is_set():
            log.warning("Cannot connect to the broker at %s: %s; will keep trying", self.endpoint, trouble)
        self.trouble = trouble
        self._failures += 1
        return RETRY_SECONDS[min(self._failures, len(RETRY_SECONDS)) - 1]

    def _suspect_largest(self, in_flight: list[Letter]) -> None:
        plans = [letter for letter in in_flight if letter.topic.startswith("plan/") and letter.payload]
        if letter := max(plans, key=lambda letter: len(letter.payload), default=None):
            self._hung_up_on_a_plan = True
            self._strikes[letter.topic] += 1
            if self._strikes[letter.topic] >= TOO_LARGE_STRIKES:
                self._too_large(letter, "what the broker takes without hanging up")


def _explain(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message}); check mqtt.tls.ca_file and mqtt.host"
        )
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); check mqtt.port and mqtt.tls"
    return str(error.strerror or error).lower() if error.errno else str(error)
