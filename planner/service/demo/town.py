"""The other end of the broker: a plant that follows the plans it receives, and reports its levels."""

import json
from collections.abc import Iterator
from datetime import datetime, timedelta
from queue import SimpleQueue
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from planner.model.plan import Plan
from planner.planning.simulation.plant import SimulatedPlant
from planner.site.schema import Site

SURGE_HOURS = range(5, 9)
SURGE_FACTOR = 1.2


class Town:
    def __init__(self, site: Site, start: datetime) -> None:
        self.plant = SimulatedPlant(site, start)
        self._site = site
        self._current: Plan | None = None
        self._inbox: SimpleQueue[mqtt.MQTTMessage] = SimpleQueue()
        self._last_payloads: dict[str, bytes] = {}
        self._client = mqtt.Client(CallbackAPIVersion.VERSION2, "demotown", protocol=mqtt.MQTTv311)
        self._client.on_connect = self._subscribe
        self._client.on_message = lambda _client, _data, message: self._inbox.put(message)
        self._client.connect(site.mqtt.host, site.mqtt.broker_port)
        self._client.loop_start()

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def received(self) -> Iterator[tuple[str, Plan]]:
        """Each plan once, though the embedded broker delivers a retained message twice."""
        while not self._inbox.empty():
            message = self._inbox.get()
            is_new = self._last_payloads.get(message.topic) != message.payload
            self._last_payloads[message.topic] = bytes(message.payload)
            if is_new and message.payload:
                plan = Plan.from_dict(json.loads(message.payload))
                self._current = plan if message.topic.endswith("/current") else self._current
                yield message.topic, plan

    def advance(self, duration: timedelta) -> None:
        """Time stands still while there is no plan to follow."""
        if self._current and self.plant.now < self._current.valid_until:
            surge = self.plant.now.astimezone(self._site.zone).hour in SURGE_HOURS
            self.plant.demand_factor = SURGE_FACTOR if surge else 1.0
            self.plant.run(self.plant.now + duration, self._current)

    def report_levels(self) -> None:
        for name, volume in self.plant.volumes_m3.items():
            reading = {"value": round(volume, 3), "timestamp": self.plant.now.isoformat()}
            self._client.publish(f"scada/{name}/level", json.dumps(reading), retain=True)

    def _subscribe(self, client: mqtt.Client, *_details: Any) -> None:
        client.subscribe(f"pump-planner/{self._site.site}/plan/+", qos=1)
