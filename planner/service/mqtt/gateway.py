"""Decides what is published on the service's topics, and where each incoming message goes."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from typing import Protocol

from planner.model.state import Override
from planner.planning.cycle.orders import Orders, order_at
from planner.service.logs import Throttle
from planner.service.metrics import UNCHECKED, Counters
from planner.service.mqtt.element_topics import ElementTopics
from planner.service.mqtt.endpoint import Endpoint
from planner.service.mqtt.filters import SubscribedInput, availability_test, is_needed, with_filters
from planner.service.mqtt.queues import COMMAND_RATE, Inbox, Message, Outbox
from planner.service.mqtt.retained_guard import GUARDED_TOPICS, RetainedTopicGuard
from planner.service.mqtt.session import BrokerSession
from planner.service.mqtt.topics import (
    COMMAND,
    COMMAND_RESULT,
    ELEMENT_FOLDERS,
    HEARTBEAT,
    PLANS,
    PUBLISHED,
    element_topic,
)
from planner.service.payloads import Plans, heartbeat_json, plan_payload
from planner.site.schema import Site

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 5
WAKE_GAP_SECONDS = 0.1  # so that a flood does not keep the loop spinning
SHOWN_REFUSALS = 3  # of subscriptions


class InputReceiver(Protocol):
    """An InputReceiver lists the site's inputs, and takes their messages."""

    @property
    def inputs(self) -> Sequence[SubscribedInput]: ...

    def offer(self, message: Message) -> None: ...


class Gateway:
    """A Gateway stands between the planning loop and the broker session, and never waits for the network.

    It calls `wake` when a command or a report of availability has come, as either may change an order.
    """

    def __init__(
        self,
        site: Site,
        endpoint: Endpoint,
        inputs: InputReceiver,
        counters: Counters,
        wake: Callable[[], None] = lambda: None,
    ) -> None:
        self._site, self._inputs, self._counters, self._wake = site, inputs, counters, wake
        self._tells_availability = availability_test(inputs.inputs)
        self._outbox = Outbox()
        self._commands = Inbox(COMMAND_RATE)
        self._throttle = Throttle(log)
        self._published: Plans = {}
        self._encoding = site.mqtt.plan_encoding  # of the published plans
        self._element_topics = ElementTopics(self._outbox)
        self._searched_links: set[str] = set()
        self._logged_refusals: list[str] = []
        self._heartbeat_due = self._may_wake_at = 0.0
        self.heard_retained = False  # whether the broker has told what it retains
        self.guard = RetainedTopicGuard(site.site, self._outbox, counters)
        endpoint = with_filters(endpoint, site, inputs.inputs)
        self.session = BrokerSession(endpoint, self._outbox, self._route, counters)

    def reconfigure(self, site: Site, endpoint: Endpoint, inputs: InputReceiver) -> None:
        """Take up a reloaded site file, and try again all that the broker has refused.

        If the reading of inputs has changed, a new connection brings the retained ones again.
        """
        reads_differently = _input_settings(site, inputs) != _input_settings(self._site, self._inputs)
        self._site, self._inputs = site, inputs
        self._tells_availability = availability_test(inputs.inputs)
        wanted = with_filters(endpoint, site, inputs.inputs)
        if reads_differently or wanted != self.session.endpoint or self.session.holds_back:
            self.session.endpoint = wanted
        self._outbox.end_postponements()

    def take_retained_revision(self) -> int:
        """Return the highest revision of the retained plans that have come since the last call, or 0."""
        settled = self.session.settled  # read first, so that no message can arrive unseen in between
        revision = self.guard.take_in()
        if settled:
            self.heard_retained = True
        return revision

    def take_commands(self) -> list[Message]:
        """Return the commands that have come since the last call, and count those that were dropped."""
        self._throttle.roll_over()
        messages, dropped = self._commands.drain()
        if dropped:
            self._counters.commands["rejected"].inc(dropped)
            self._throttle.warning("command rate", f"{dropped} commands came too fast and were dropped")
        return messages

    def answer_command(self, result: str) -> None:
        """Publish the result of a command."""
        self._outbox.announce(COMMAND_RESULT, result.encode())

    def publish(self, plans: Plans, orders: Orders, revision: int, now: datetime) -> None:
        """Bring the service's topics up to date. `revision` is the newest that it has issued.

        Nothing goes out before the broker was heard: it may hold newer plans than a restored store.
        """
        if not self.heard_retained:
            return
        # The orders come first, or the network thread could begin a large plan ahead of them.
        self._element_topics.publish(self._site, orders, now)
        encoding = self._site.mqtt.plan_encoding
        for slot, plan in plans.items():
            if plan is not self._published.get(slot) or (plan and encoding != self._encoding):
                self._outbox.retain(PLANS + slot, plan_payload(plan, encoding) if plan else b"")
                self._heartbeat_due = 0.0
        self._published, self._encoding = plans, encoding
        self._look_for_leftovers()
        self._log_refusals()
        self.guard.clear_leftovers(now, replaced=plans["current"] is not None)
        self.guard.restore_overwritten(revision)
        if time.monotonic() >= self._heartbeat_due:
            self._heartbeat_due = time.monotonic() + HEARTBEAT_SECONDS
            self._outbox.announce(HEARTBEAT, heartbeat_json(plans, now, self._site.zone).encode())

    def publish_stops(self, orders: Orders, overrides: Iterable[Override], now: datetime) -> None:
        """Before the broker was heard, publish each stop that is declared, since no newer plan can undo it.

        A forced start has to wait: it may need other pumps to stop, and those follow the plan. So does a
        stop under a limit, which a newer plan may keep by other means.
        """
        declared = {each.element for each in overrides if each.holds_at(now) and not each.is_limit}
        for name, link in self._site.links.items() if self._site.mqtt.setpoints else ():
            order = order_at(orders.get(name, ()), now)
            if declared & {name, link.power_station} and order and not (order.state or order.flow_m3h):
                self._element_topics.publish_setpoint(name, order, self._site)

    def unacknowledged(self) -> dict[str, str | None]:
        """Return each retained topic that the broker may still lack, with why its last publish failed."""
        held_back: dict[str, str | None] = {} if self._published else {"plan/current": None}
        return held_back | self._outbox.unacknowledged()

    def unready(self) -> list[str]:
        """Return the reasons why the broker may lack the newest plans, each with its cause where known."""
        if not self.session.connected:
            cause = f": {self.session.trouble}" if self.session.is_unfit else ""
            return [f"the broker is not connected{cause}"]
        return [
            f"the broker lacks {topic}: {cause}" if cause else f"the broker has not acknowledged {topic}"
            for topic, cause in self.unacknowledged().items()
            if topic.startswith(PLANS)
        ]

    def problems(self) -> list[str]:
        """Return what an operator should know of the broker, the gravest first."""
        session, problems = self.session, []
        if not session.connected:
            trouble = session.trouble or "connecting"
            problems.append(f"The broker at {session.endpoint} is not connected: {trouble}")
        failures = self.unacknowledged().items()
        problems += [f"Cannot publish {topic}: {cause}" for topic, cause in failures if cause]
        refusals = self._refusals()
        if len(refusals) > SHOWN_REFUSALS:
            refusals[SHOWN_REFUSALS:] = [f"The broker refused {len(refusals)} subscriptions in all"]
        return problems + self._doubts() + refusals

    def _doubts(self) -> list[str]:
        return [UNCHECKED] if self.session.is_unchecked else []

    def _refusals(self) -> list[str]:
        """Return a sentence for each subscription that the site needs and the broker has refused."""
        return [
            f"The broker refused the subscription to {topic_filter} ({cause})"
            for topic_filter, cause in self.session.refused_subscriptions.items()
            if is_needed(topic_filter, self.session.endpoint, self._site, self._inputs.inputs)
        ]

    def _log_refusals(self) -> None:
        refusals = self._doubts() + self._refusals()
        for refusal in refusals:
            if refusal not in self._logged_refusals:
                log.warning("%s", refusal)
        self._logged_refusals = refusals

    def _look_for_leftovers(self) -> None:
        """Name the topics that an earlier run may have left, for a broker that sends none to a wildcard."""
        links = self.guard.earlier_links.union(self._site.links)
        if links != self._searched_links:
            self._searched_links = links
            topics = (element_topic(folder, name) for folder in ELEMENT_FOLDERS for name in links)
            self.session.possible_leftovers = frozenset(
                each for each in topics if not self._outbox.held(each)
            )

    def _route(self, message: Message) -> None:
        """Queue a message for whoever reads it. This runs on the network thread.

        The service's own topics are never input, whatever a wildcard matches.
        """
        topic = message.topic.removeprefix(f"{self.session.endpoint.prefix}/")
        is_own = topic != message.topic and (topic == COMMAND or topic.startswith(PUBLISHED))
        if not is_own:
            self._inputs.offer(message)
            if self._tells_availability(message.topic):
                self._wake_loop()
        elif topic == COMMAND:
            if self._site.mqtt.commands and message.payload:  # an empty one only clears a retained command
                self._commands.put(message)
                self._wake_loop()
        elif topic in GUARDED_TOPICS or (message.retained and message.payload):
            self.guard.inbox.put(message._replace(topic=topic))

    def _wake_loop(self) -> None:
        if time.monotonic() >= self._may_wake_at:
            self._may_wake_at = time.monotonic() + WAKE_GAP_SECONDS
            self._wake()


def _input_settings(site: Site, receiver: InputReceiver) -> object:
    """Return all that decides how an input's message is read."""
    sources = [(held.name, held.source, held.names) for held in receiver.inputs if held.topic_filters]
    names = [list(kind) for kind in (site.reservoirs, site.pumps, site.wells, site.transfers, site.demands)]
    return sources, names, site.timezone, site.currency
