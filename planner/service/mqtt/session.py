"""Runs the network thread, which keeps a connection up, and the retained topics equal to the outbox."""

import logging
import ssl
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from enum import Enum, auto

import paho.mqtt.client as mqtt
from paho.mqtt.enums import MQTTProtocolVersion

from planner.service.logs import Throttle
from planner.service.metrics import Counters
from planner.service.mqtt.connection import ANSWER_SECONDS, Connection, ConnectionLostError
from planner.service.mqtt.endpoint import Endpoint
from planner.service.mqtt.queues import Message, Outbox, OutgoingMessage

log = logging.getLogger(__name__)

RETRY_SECONDS = (0.2, 0.5, 1.0, 2.0)  # the pause after the first failure in a row, the second, and so on
STABLE_SECONDS = 4  # a connection that lasts this long ends a row of failures
TRIAL_ANSWER_SECONDS = 2  # for a broker that may not know MQTT 5
DENIED_RETRY_SECONDS = 5
TOO_LARGE_RETRY_SECONDS = 60
# A broker may answer a large message only by hanging up. So many times in a row is no accident.
TOO_LARGE_HANG_UPS = 3
GOODBYE_SECONDS = 2.0  # for the last messages to be acknowledged
STOP_SECONDS = 2.5  # for the thread to end
RETAINED_SECONDS = 0.3  # in which retained messages follow a subscription
PACKET_TOO_LARGE = 149  # a reason code of MQTT 5
_OFFLINE = ("status", b"offline")


class _Stage(Enum):
    """A _Stage says how far the choice of the MQTT version has come."""

    TRY_5 = auto()
    PROBE = auto()  # 3.1.1, only to learn whether the broker is alive
    TRY_5_AGAIN = auto()
    ONLY_5 = auto()
    ONLY_311 = auto()


class _VersionChoice:
    """A _VersionChoice says which MQTT version to try next at an endpoint.

    An old broker answers MQTT 5 with a refusal, by hanging up or with silence. But a new broker that is
    restarting or stuck also hangs up or is silent, and falling back by mistake would hide denied publishes
    for good. So those two count only if they happen twice, and 3.1.1 is answered in between.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self._stage = {"auto": _Stage.TRY_5, "5": _Stage.ONLY_5, "3.1.1": _Stage.ONLY_311}[endpoint.protocol]

    @property
    def version(self) -> MQTTProtocolVersion:
        return mqtt.MQTTv311 if self._stage in (_Stage.PROBE, _Stage.ONLY_311) else mqtt.MQTTv5

    @property
    def answer_seconds(self) -> float:
        return TRIAL_ANSWER_SECONDS if self._stage in (_Stage.TRY_5, _Stage.TRY_5_AGAIN) else ANSWER_SECONDS

    def note_accepted(self) -> bool:
        """Note that the broker accepted, and return whether to keep the connection: a probe is not kept."""
        if self._stage is _Stage.PROBE:
            self._stage = _Stage.TRY_5_AGAIN
            return False
        if self._stage is _Stage.TRY_5_AGAIN:
            self._stage = _Stage.TRY_5
        return True

    def note_failed(self, error: OSError) -> bool:
        """Note that a connect failed, and return whether to try another version at once."""
        if self._stage in (_Stage.ONLY_5, _Stage.ONLY_311):
            return False
        if self._stage is not _Stage.PROBE and isinstance(error, ConnectionLostError):
            if error.reason is None:
                self._stage = _Stage.PROBE if self._stage is _Stage.TRY_5 else _Stage.ONLY_311
                return True
            if error.reason == "Unsupported protocol version":
                self._stage = _Stage.ONLY_311
                return True
        self._stage = _Stage.TRY_5
        return False


class BrokerSession:
    """A BrokerSession connects, publishes from the outbox, and connects again after every loss.

    It does so on a thread of its own, which also calls `receive`. Setting `endpoint` makes it connect anew.
    """

    def __init__(
        self, endpoint: Endpoint, outbox: Outbox, receive: Callable[[Message], None], counters: Counters
    ) -> None:
        self.endpoint = endpoint
        self.trouble = "not connected yet"  # why the last connection failed or ended
        self._outbox, self._receive, self._counters = outbox, receive, counters
        self._connection: Connection | None = None
        self._failures = 0  # in a row
        self._choice = _VersionChoice(endpoint)
        self._hang_ups: Counter[str] = Counter()  # by the topic that may have caused them
        self._hung_up_on_a_plan = False
        self._throttle = Throttle(log, limit=2, seconds=600)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def start(self) -> None:
        """Begin to connect. The status `online` is the first that is published."""
        self._outbox.retain("status", b"online")
        self._thread.start()

    def stop(self) -> None:
        """Publish the status `offline` and disconnect, waiting only briefly for the broker."""
        self._stop.set()
        self._thread.join(STOP_SECONDS)

    @property
    def connected(self) -> bool:
        """Return whether the broker has accepted a connection that still lasts."""
        return self._connection is not None

    @property
    def settled(self) -> bool:
        """Return whether what the broker had retained has had time to arrive."""
        connection = self._connection
        if connection is None or connection.endpoint is not self.endpoint:
            return False
        return time.monotonic() - connection.subscribed_at > RETAINED_SECONDS

    def _run(self) -> None:
        """Connect again and again, until the session stops."""
        while not self._stop.is_set():
            pause = 0.0
            try:
                self._connect_and_serve()
            except OSError as error:
                pause = self._note_loss(error)
            except Exception as error:  # paho raises anything on a packet it cannot decode
                log.debug("The connection failed", exc_info=True)
                pause = self._note_loss(ConnectionLostError(f"its answer was not understood ({error})"))
            self._connection = None
            self._outbox.start_over()
            self._stop.wait(pause)

    def _connect_and_serve(self) -> None:
        """Make one connection, and serve it until it ends."""
        if self.endpoint is not self._choice.endpoint:
            self._choice = _VersionChoice(self.endpoint)
        with closing(Connection(self._choice.endpoint, self._choice.version, self._deliver)) as connection:
            connection.set_will(OutgoingMessage(*_OFFLINE))
            connection.open(self._choice.answer_seconds, give_up=self._stop.is_set)
            if self._choice.note_accepted():
                self._serve(connection)
            else:
                connection.disconnect()

    def _serve(self, connection: Connection) -> None:
        """Exchange messages until the session stops or gets another endpoint."""
        connection.subscribe()
        self._outbox.start_over()
        if not self._hung_up_on_a_plan:  # the broker may have restarted, to take what it had refused
            self._outbox.end_postponements()
        self._hung_up_on_a_plan = False
        self._connection, self.trouble = connection, ""
        protocol = "5" if connection.version == mqtt.MQTTv5 else "3.1.1, which hides a denied publish"
        security = " over TLS" if connection.endpoint.tls else ""
        log.info("Connected to the broker at %s%s with MQTT %s", connection.endpoint, security, protocol)
        stable_at = time.monotonic() + STABLE_SECONDS
        while not self._stop.is_set() and self.endpoint is connection.endpoint:
            self._exchange(connection)
            if time.monotonic() > stable_at:
                self._failures = 0
        self._say_goodbye(connection)

    def _exchange(self, connection: Connection) -> None:
        """Send what waits, and take in what the broker has sent."""
        while connection.has_room and (message := self._outbox.take()):
            if limit := connection.exceeded_limit_bytes(message):
                self._postpone_too_large(message, f"the broker's limit of {limit}")
            else:
                connection.send(message)
        self._take_answers(connection)
        while connection.refused_filters:
            topic = connection.refused_filters.pop()
            self._throttle.warning(topic, f"The broker denied the subscription to {topic}; check its ACL")
        if connection.longest_wait_seconds > connection.endpoint.keepalive_seconds:
            self._counters.publish_errors["timeout"].inc()
            raise TimeoutError(f"it did not acknowledge {connection.in_flight[0].topic}")

    def _say_goodbye(self, connection: Connection) -> None:
        """Finish sending and disconnect. That publishes no will, so the service says `offline` itself."""
        deadline = time.monotonic() + GOODBYE_SECONDS
        self._exchange(connection)
        if self._stop.is_set() or connection.endpoint.place != self.endpoint.place:
            connection.send(OutgoingMessage(*_OFFLINE))
        while connection.in_flight:
            if time.monotonic() > deadline:
                return  # the will speaks for it
            self._take_answers(connection)
        connection.disconnect()

    def _deliver(self, message: Message) -> None:
        try:
            self._receive(message)
        except Exception:  # noqa: BLE001 - an exception in a callback would end the connection
            self._throttle.warning("mqtt", f"{message.topic}: the message was lost to a bug", exc_info=True)

    def _take_answers(self, connection: Connection) -> None:
        """Mark each message that the broker has acknowledged, and postpone each that it has refused."""
        for message, reason in connection.poll():
            if not reason.is_failure:  # "no matching subscribers" is a success
                del self._hang_ups[message.topic]
                message.acknowledged, message.failure = True, None
            elif reason.value == PACKET_TOO_LARGE:
                self._postpone_too_large(message, "the broker's limit")
            else:
                failure = f"the broker denied it ({str(reason).lower()}); check its ACL"
                self._postpone(message, "denied", DENIED_RETRY_SECONDS, failure)

    def _postpone_too_large(self, message: OutgoingMessage, limit: str) -> None:
        failure = f"it is too large: {len(message.payload)} bytes exceed {limit}; raise that limit"
        self._postpone(message, "too_large", TOO_LARGE_RETRY_SECONDS, failure)

    def _postpone(self, message: OutgoingMessage, kind: str, seconds: float, failure: str) -> None:
        self._counters.publish_errors[kind].inc()
        self._outbox.postpone(message, seconds, failure)
        topic = f"{self.endpoint.prefix}/{message.topic}"
        self._throttle.warning(topic, f"Cannot publish {topic}: {failure}")

    def _note_loss(self, error: OSError) -> float:
        """Log why a connection failed or ended, and return the seconds to wait before the next attempt."""
        trouble = _explain(error)
        if connection := self._connection:
            log.warning("Lost the broker at %s: %s", connection.endpoint, trouble)
            if not isinstance(error, TimeoutError):
                self._suspect_largest_plan(connection.in_flight)
        elif self._choice.note_failed(error):
            return 0.0
        elif trouble != self.trouble and not self._stop.is_set():
            log.warning("Cannot connect to the broker at %s: %s; will keep trying", self.endpoint, trouble)
        self.trouble = trouble
        self._failures += 1
        return RETRY_SECONDS[min(self._failures, len(RETRY_SECONDS)) - 1]

    def _suspect_largest_plan(self, in_flight: list[OutgoingMessage]) -> None:
        """Count a hang-up against the largest plan in flight, and hold that plan back after several."""
        plans = [message for message in in_flight if message.topic.startswith("plan/") and message.payload]
        if largest := max(plans, key=lambda message: len(message.payload), default=None):
            self._hung_up_on_a_plan = True
            self._hang_ups[largest.topic] += 1
            if self._hang_ups[largest.topic] >= TOO_LARGE_HANG_UPS:
                self._postpone_too_large(largest, "what the broker takes without hanging up")


def _explain(error: OSError) -> str:
    """Return the cause of a network error in words, with the settings to check."""
    if isinstance(error, ssl.SSLCertVerificationError):
        remedy = "check mqtt.tls.ca_file and mqtt.host"
        return f"its certificate is not trusted ({error.verify_message}); {remedy}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); check mqtt.port and mqtt.tls"
    return str(error.strerror or error).lower() if error.errno else str(error)
