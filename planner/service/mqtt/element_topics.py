"""Keeps each link's setpoint and schedule topics up to date with its orders."""

from datetime import datetime

from planner.planning.cycle.orders import Order, Orders, order_at
from planner.service.mqtt.queues import Outbox
from planner.service.mqtt.topics import SCHEDULES, SETPOINTS, element_topic
from planner.service.payloads import schedule_json, setpoint_json
from planner.site.schema import Site


class ElementTopics:
    """ElementTopics publishes what the settings ask for, and clears each topic that has nothing to say."""

    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._made_from: object = None
        self._published: set[str] = set()

    def publish(self, site: Site, orders: Orders, now: datetime) -> None:
        """Bring the topics up to date. Their text is made anew only when an order has changed or ended."""
        wanted = site.mqtt.setpoints or site.mqtt.schedules
        running = {name: order_at(own, now) for name, own in orders.items() if wanted}
        ended = [name for name in running if orders[name] and orders[name][-1].valid_until <= now]
        made_from = site.mqtt, site.timezone, orders, running, ended
        if made_from == self._made_from:
            return
        self._made_from = made_from
        payloads = _payloads(site, orders, running, now)
        for topic, payload in payloads.items():
            self._outbox.retain(topic, payload.encode())
        for topic in sorted(self._published - payloads.keys()):
            self._outbox.withdraw(topic)
        self._published = set(payloads)

    def publish_setpoint(self, name: str, order: Order, site: Site) -> None:
        """Publish one link's setpoint, and leave all other topics as the broker has them."""
        topic = element_topic(SETPOINTS, name)
        self._outbox.retain(topic, setpoint_json(order, site.zone).encode())
        self._published.add(topic)


def _payloads(site: Site, orders: Orders, running: dict[str, Order | None], now: datetime) -> dict[str, str]:
    """Return the text of each topic that has one."""
    payloads = {}
    for name, order in running.items():
        if site.mqtt.setpoints and order:
            payloads[element_topic(SETPOINTS, name)] = setpoint_json(order, site.zone)
        if site.mqtt.schedules and (schedule := schedule_json(name, orders[name], now, site.zone)):
            payloads[element_topic(SCHEDULES, name)] = schedule
    return payloads
