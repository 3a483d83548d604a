"""Gives the plans a connection of their own, so that on a slow line no command or order waits behind one.

Each topic is published on one connection only, so no older message can overtake a newer one.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from paho.mqtt.enums import MQTTProtocolVersion

from planner.service.metrics import Counters
from planner.service.mqtt.connection import ConnectionLostError, wait_for_any
from planner.service.mqtt.endpoint import Endpoint
from planner.service.mqtt.exchange import Exchange, Experience
from planner.service.mqtt.queues import Message, OutgoingMessage
from planner.service.mqtt.topics import HEARTBEAT, PLAN_TOPICS, STATUS

GOODBYE_SECONDS = 2.0  # for the last messages to be acknowledged
_OFFLINE = (STATUS, b"offline")


class Line:
    """A Line is the one or two connections to the broker. They begin and end together."""

    def __init__(
        self,
        experience: Experience,
        version: MQTTProtocolVersion,
        receive: Callable[[Message], None],
        counters: Counters,
        *,
        may_split: bool,
    ) -> None:
        self.endpoint, self._experience = experience.endpoint, experience
        self.version = version
        self.has_opened = False  # whether the broker has accepted any connection
        main, plans = _split(self.endpoint) if may_split else (self.endpoint, None)
        self._main = Exchange(experience, main, version, receive, counters, self._is_for_main)
        self._main.connection.set_will(OutgoingMessage(*_OFFLINE))
        self._plans = plans and Exchange(experience, plans, version, receive, counters, _is_plan)
        # The plans' comes first. A broker that allows only one then ends the one that has no will.
        self._exchanges = [self._plans, self._main] if self._plans else [self._main]
        self._served = self._main  # the one that was listened to last, and so raised any error

    @property
    def is_split(self) -> bool:
        return self._plans is not None

    @property
    def is_settled(self) -> bool:
        """Return whether what the broker had retained has had time to arrive."""
        return all(each.is_settled for each in self._exchanges)

    @property
    def has_lost_plans(self) -> bool:
        """After an error, return whether it came from the plans' own connection."""
        return self._served is self._plans

    def open(self, seconds: float, give_up: Callable[[], bool]) -> None:
        """Connect, and wait for the broker to accept. Raise an OSError if it does not."""
        for each in self._exchanges:
            each.connection.open(seconds, give_up)
            self.has_opened = True

    def turn(self, possible_leftovers: frozenset[str]) -> None:
        """Send what is due and take in what has come. Raise an OSError if a connection ends or hangs."""
        for each in reversed(self._exchanges):
            each.send_due(possible_leftovers)
        wait_for_any(each.connection for each in self._exchanges)
        for each in reversed(self._exchanges):
            self._served = each
            each.listen()
        if self.is_settled:
            refused = (each.connection.subscriptions.refused.items() for each in self._exchanges)
            self._experience.refused_subscriptions = {name: cause for each in refused for name, cause in each}

    def check_rights(self) -> None:
        """Raise an OSError if the plans' connection is refused their topics, since the other may not be."""
        topics = map(self._main.connection.full_topic, PLAN_TOPICS)
        if self._plans and not all(map(self._plans.connection.subscriptions.covers, topics)):
            raise ConnectionLostError("it refused the subscription to the plans")

    def blame(self, error: OSError) -> bool:
        """Look for the cause of a loss in what was sent last, and return whether there is one to test."""
        return self._served.blame(error)

    def say_goodbye(self, *, is_leaving: bool) -> None:
        """Finish sending and disconnect. That publishes no will, so one who leaves says `offline` itself."""
        deadline = time.monotonic() + GOODBYE_SECONDS
        self._main.publish()
        if self._plans:
            with suppress(OSError):
                self._plans.say_goodbye(deadline - GOODBYE_SECONDS / 2)
        self._served = self._main
        self._main.say_goodbye(deadline, OutgoingMessage(*_OFFLINE) if is_leaving else None)

    def disconnect(self) -> None:
        """Take leave of the broker at once, so that it publishes no will."""
        self._main.connection.disconnect()

    def close(self) -> None:
        """Close the sockets, and note how long a plan that is left in one may still be on its way."""
        if self._plans and self._plans.connection.is_open and self._plans.connection.in_flight:
            self._experience.stray_plan_until = time.monotonic() + self._plans.connection.patience_seconds
        for each in self._exchanges:
            each.connection.close()

    def _is_for_main(self, topic: str) -> bool:
        """Return whether the main connection may publish a topic now."""
        if self._plans:
            # The heartbeat follows the plans that it names.
            return not (_is_plan(topic) or (topic == HEARTBEAT and self._plans.is_sending))
        # Only a new connection with its client id makes the broker drop what an old one still brings.
        return not _is_plan(topic) or time.monotonic() > self._experience.stray_plan_until


def _is_plan(topic: str) -> bool:
    return topic in PLAN_TOPICS


def _split(endpoint: Endpoint) -> tuple[Endpoint, Endpoint | None]:
    """Return the endpoint of the main connection, and that of the plans' if there is a client id for it."""
    if not endpoint.plan_client_id:
        return endpoint, None
    topics = [f"{endpoint.prefix}/{topic}" for topic in PLAN_TOPICS]
    plans = tuple(each for each in endpoint.subscriptions if each[0] in topics)
    others = tuple(each for each in endpoint.subscriptions if each not in plans)
    return (
        replace(endpoint, subscriptions=others),
        replace(endpoint, subscriptions=plans, client_id=endpoint.plan_client_id),
    )
