"""The service's side of the broker: where each message goes, and what the broker held from before."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime

from planner.planning.state.cycle_state import CycleState
from planner.service.commands import Commands, Verdict
from planner.service.counters import Counters
from planner.service.intake.intake import Intake
from planner.service.logs import Throttle
from planner.service.mqtt.endpoint import Endpoint
from planner.service.mqtt.inbox import COMMAND_RATE, TABLE_RATE, Inbox, Message
from planner.service.mqtt.session import Link
from planner.service.publisher import SETPOINTS, Publisher
from planner.service.retained_guard import Echoes, expiry_of, revision_of
from planner.site.schema import Site

log = logging.getLogger(__name__)

_PLANS = ("plan/current", "plan/next")
_ECHOED = (*_PLANS, "status")  # the will of an earlier connection may come late, and say `offline`
_WRITTEN = ("plan/", SETPOINTS, "status", "heartbeat", "command/result")


class Switchboard:
    def __init__(self, site: Site, endpoint: Endpoint, intake: Intake, counters: Counters) -> None:
        self.publisher = Publisher()
        self.heard = False  # whether the broker has told what it retains
        self._site, self._intake, self._counters = site, intake, counters
        self._commands, self._returned = Inbox(COMMAND_RATE), Inbox(TABLE_RATE)
        self._echoes = Echoes(site.site, self.publisher.outbox, counters)
        self._leftovers: dict[str, datetime] = {}  # retained topics from before, and when each runs out
        self._throttle = Throttle(log)
        self.link = Link(self._subscribed(endpoint), self.publisher.outbox, self._route, counters)

    def reconfigure(self, site: Site, endpoint: Endpoint, intake: Intake) -> None:
        """A new connection also brings the retained inputs again, to be read under the new settings."""
        unread = _as_read(site) != _as_read(self._site)
        self._site, self._intake = site, intake
        if (wanted := self._subscribed(endpoint)) != self.link.endpoint or unread:
            self.link.endpoint = wanted

    def retained_revision(self) -> int:
        """The highest among the site's plans that the broker had retained, and sent since the last call."""
        settled, revision = self.link.settled, 0
        for topic, payload, retained in self._returned.drain()[0]:
            if topic in _ECHOED:
                self._echoes.hear(topic, payload)
            if retained and (topic == "plan/next" or topic.startswith(SETPOINTS)):
                self._leftovers[topic] = expiry_of(payload)
            if retained and topic in _PLANS:
                revision = max(revision, revision_of(payload, self._site.site))
        self.heard = self.heard or settled
        return revision

    def forget_next_plan(self) -> None:
        """For when a promotion may have been stored and never published."""
        self._leftovers["plan/next"] = datetime.max.replace(tzinfo=UTC)

    def verdicts(self, commands: Commands, now: datetime) -> Iterator[Verdict]:
        self._throttle.roll_over()
        messages, dropped = self._commands.drain()
        if dropped:
            self._counters.commands["rejected"].inc(dropped)
            self._throttle.warning("command rate", f"{dropped} commands came too fast and were dropped")
        for message in messages:
            verdict = commands.carry_out(message, self._site, now)
            self._counters.commands["accepted" if verdict.accepted else "rejected"].inc()
            if verdict.accepted:
                log.info("Accepted command %s: %s", verdict.id, verdict.message)
            else:
                log.warning("Rejected command %s: %s", verdict.id or "without an id", verdict.message)
            yield verdict

    def publish(self, memory: CycleState, now: datetime) -> None:
        """Nothing goes out before the broker was heard: it may hold newer plans than a restored store."""
        if not self.heard:
            return
        self.publisher.show_plan("current", memory.current.plan if memory.current else None)
        self.publisher.show_plan("next", memory.next.plan if memory.next else None)
        self.publisher.show_setpoints(now, self._site.mqtt.setpoints)
        self._clear_leftovers(now, replaced=memory.current is not None)
        self._echoes.restore_overwritten(memory.revision)
        self.publisher.beat(now, self._site.zone)

    def unacknowledged(self) -> dict[str, str | None]:
        held_back: dict[str, str | None] = {} if self.publisher.began else {"plan/current": None}
        return held_back | self.publisher.outbox.unacknowledged()

    def _clear_leftovers(self, now: datetime, *, replaced: bool) -> None:
        """After a lost store they are all that the plant has, until there is a plan in their place."""
        for topic, expiry in list(self._leftovers.items()):
            if replaced or expiry <= now:
                del self._leftovers[topic]
                self.publisher.clear_leftover(topic)

    def _subscribed(self, endpoint: Endpoint) -> Endpoint:
        own = [
            ("plan/+", 0),
            ("status", 0),
            (f"{SETPOINTS}+", 0),
            *[("command", 1)] * self._site.mqtt.commands,
        ]
        filters = [*((f"{endpoint.prefix}/{topic}", qos) for topic, qos in own), *self._intake.subscriptions]
        return replace(endpoint, subscriptions=tuple(dict(sorted(filters)).items()))

    def _route(self, message: Message) -> None:
        """On the network thread. The service's own topics are never input, whatever a wildcard matches."""
        topic = message.topic.removeprefix(f"{self.link.endpoint.prefix}/")
        if topic == message.topic or not (topic == "command" or topic.startswith(_WRITTEN)):
            self._intake.offer(message)
        elif topic == "command":
            if self._site.mqtt.commands and message.payload:  # an empty one only clears a retained command
                self._commands.put(message)
        elif topic in _ECHOED or (message.retained and message.payload):
            self._returned.put(message._replace(topic=topic))


def _as_read(site: Site) -> object:
    stations = {name: station.tariff for name, station in site.power_stations.items()}
    elements = [
        list(kind) for kind in (site.reservoirs, site.pumps, site.wells, site.transfers, site.demands)
    ]
    return site.inputs, stations, elements, site.timezone, site.currency
