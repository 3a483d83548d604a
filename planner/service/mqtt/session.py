"""Runs the network thread, which keeps a connection up, and the retained topics equal to the outbox."""

import logging
import ssl
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing

from paho.mqtt.enums import MQTTProtocolVersion

from planner.service.metrics import Counters
from planner.service.mqtt.connection import ConnectionLostError, UnfitBrokerError
from planner.service.mqtt.endpoint import Endpoint
from planner.service.mqtt.exchange import Experience
from planner.service.mqtt.line import Line
from planner.service.mqtt.queues import Message, Outbox
from planner.service.mqtt.topics import STATUS
from planner.service.mqtt.versions import VersionChoice

log = logging.getLogger(__name__)

RETRY_SECONDS = (0.2, 0.5, 1.0, 2.0)  # the pause after the first failure in a row, the second, and so on
STABLE_SECONDS = 4  # a connection that lasts this long ends a row of failures
SPLIT_TRIES = 4  # where two connections have once lasted, so that a poor line is the likelier cause
STOP_SECONDS = 2.5  # for the thread to end


class BrokerSession:
    """A BrokerSession connects, publishes from the outbox, and connects again after every loss.

    It does so on a thread of its own, which also calls `receive`. Setting `endpoint` makes it connect anew,
    and forget what it has learnt of the broker.
    """

    def __init__(
        self, endpoint: Endpoint, outbox: Outbox, receive: Callable[[Message], None], counters: Counters
    ) -> None:
        self.endpoint = endpoint
        self.trouble = "not connected yet"  # why the last connection failed or ended
        self.is_unfit = False  # whether that was for lack of retained messages or QoS 1
        self.possible_leftovers: frozenset[str] = frozenset()  # own topics, to be looked up
        self._outbox, self._receive, self._counters = outbox, receive, counters
        self._choice, self._experience = VersionChoice(endpoint), Experience(endpoint, outbox)
        self._line: Line | None = None
        self._is_stable = False  # whether the newest line has lasted
        self._failed_splits: Counter[MQTTProtocolVersion] = Counter()  # tries of two connections, in a row
        self._split_tries = 1
        self._failures = 0  # in a row
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def start(self) -> None:
        """Begin to connect. The status `online` is the first that is published."""
        self._outbox.retain(STATUS, b"online")
        self._thread.start()

    def stop(self) -> None:
        """Publish the status `offline` and disconnect, waiting only briefly for the broker."""
        self._stop.set()
        self._thread.join(STOP_SECONDS)

    @property
    def connected(self) -> bool:
        """Return whether the broker has accepted a connection that still lasts."""
        return self._line is not None

    @property
    def settled(self) -> bool:
        """Return whether what the broker had retained has had time to arrive."""
        line = self._line
        return bool(line and line.is_settled and line.endpoint is self.endpoint)

    @property
    def refused_subscriptions(self) -> Mapping[str, str]:
        """Return the topic filters that the broker has refused, each with the cause."""
        return self._experience.refused_subscriptions

    @property
    def is_unchecked(self) -> bool:
        """Return whether the broker's word has had to do for a message, as the service may not read it."""
        return bool(self._experience.trust.unchecked)

    @property
    def holds_back(self) -> bool:
        """Return whether the broker has refused a topic or a subscription."""
        return bool(self._experience.topics.barred or self.refused_subscriptions)

    def _run(self) -> None:
        """Connect again and again, until the session stops."""
        while not self._stop.is_set():
            line, pause = self._new_line(), 0.0
            try:
                with closing(line):
                    self._connect_and_serve(line)
            except OSError as error:
                pause = self._note_loss(line, error)
            except Exception as error:  # paho raises anything on a packet it cannot decode
                log.debug("The connection failed", exc_info=True)
                pause = self._note_loss(line, ConnectionLostError(f"its answer was not understood ({error})"))
            self._line = None
            self._outbox.start_over()
            self._stop.wait(pause)

    def _new_line(self) -> Line:
        """Return the line to try next: of two connections, unless that has just failed."""
        if (endpoint := self.endpoint) is not self._experience.endpoint:
            self._choice, self._experience = VersionChoice(endpoint), Experience(endpoint, self._outbox)
            self._failed_splits, self._split_tries = Counter(), 1
        self._is_stable, version = False, self._choice.version
        may_split = self._failed_splits[version] < self._split_tries
        return Line(self._experience, version, self._receive, self._counters, may_split=may_split)

    def _connect_and_serve(self, line: Line) -> None:
        """Connect, and exchange messages until the session stops or gets another endpoint."""
        began, endpoint = time.monotonic(), line.endpoint
        line.open(self._choice.answer_seconds, give_up=self._stop.is_set)
        if not self._choice.note_accepted(time.monotonic() - began):
            line.disconnect()
            return
        self._outbox.start_over()
        self._line, self.trouble, self.is_unfit = line, "", False
        log.info("Connected to the broker at %s%s", endpoint, _describe(line))
        stable_at = time.monotonic() + STABLE_SECONDS
        while not self._stop.is_set() and self.endpoint is endpoint:
            try:
                line.turn(self.possible_leftovers)
                if not self._is_stable:
                    line.check_rights()
            except OSError:
                if line.has_lost_plans and not self._is_stable:
                    line.disconnect()  # the service is back at once, so it is not `offline`
                raise
            if time.monotonic() > stable_at:
                self._is_stable, self._failures = True, 0
                self._failed_splits.clear()
                self._split_tries = SPLIT_TRIES if line.is_split else 1
        line.say_goodbye(is_leaving=self._stop.is_set() or endpoint.place != self.endpoint.place)

    def _note_loss(self, line: Line, error: OSError) -> float:
        """Log why a line failed or ended, and return the seconds to wait before the next attempt."""
        trouble, was_connected = _explain(error), self.connected
        self._line = None
        was_reached = line.has_opened or isinstance(error, ConnectionLostError)
        if line.is_split and was_reached and not self._is_stable:
            log.debug("Two connections failed, so the broker may allow only one: %s", trouble)
            self._failed_splits[line.version] += 1
            if not line.has_opened or line.has_lost_plans:
                return 0.0
            if not was_connected:
                return self._next_pause()  # in which the broker can forget the one that it took
        if was_connected:
            log.warning("Lost the broker at %s: %s", line.endpoint, trouble)
            self.trouble = trouble
            if line.blame(error):
                return RETRY_SECONDS[0]
            self._choice.reconsider()
        elif self._choice.note_failed(error):
            return 0.0
        else:
            self._failed_splits.clear()  # one connection fares no better
            self._experience.expect_changes()
            if trouble != self.trouble and not self._stop.is_set():
                log.warning(
                    "Cannot connect to the broker at %s: %s; will keep trying", self.endpoint, trouble
                )
            self.trouble, self.is_unfit = trouble, isinstance(error, UnfitBrokerError)
        return self._next_pause()

    def _next_pause(self) -> float:
        self._failures += 1
        return RETRY_SECONDS[min(self._failures, len(RETRY_SECONDS)) - 1]


def _describe(line: Line) -> str:
    """Return how a line is connected, as the end of a sentence."""
    security = " over TLS" if line.endpoint.tls else ""
    protocol = "5" if line.version == MQTTProtocolVersion.MQTTv5 else "3.1.1, which hides a denied publish"
    cause = "A second connection failed" if line.endpoint.plan_client_id else "mqtt.plan_client_id is not set"
    sharing = "" if line.is_split else f". {cause}, so on a slow line an order may wait behind a plan"
    return f"{security} with MQTT {protocol}{sharing}"


def _explain(error: OSError) -> str:
    """Return the cause of a network error in words, with the settings to check."""
    if isinstance(error, ssl.SSLCertVerificationError):
        remedy = "check mqtt.tls.ca_file and mqtt.host"
        return f"its certificate is not trusted ({error.verify_message}); {remedy}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); check mqtt.port and mqtt.tls"
    return str(error.strerror or error).lower() if error.errno else str(error)
