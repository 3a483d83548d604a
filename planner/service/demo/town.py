"""The other end of the broker: a plant that follows the plans it receives, and reports its levels."""

import json
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from queue import SimpleQueue

import paho.mqtt.client as mqtt

from planner.model.plan import Plan
from planner.planning.simulation.plant import SimulatedPlant
from planner.service.mqtt.connection import make_client
from planner.service.mqtt.endpoint import make_endpoint
from planner.service.mqtt.inbox import Message
from planner.site.schema import Site

# In these local hours the town draws more than was forecast, so that the service has to plan again.
SURGE_HOURS = range(5, 9)
SURGE_FACTOR = 1.2


class Town:
    """A Town is a simulated plant with an MQTT client of its own."""

    def __init__(self, site: Site, start: datetime) -> None:
        self.plant = SimulatedPlant(site, start)
        self._site = site
        self._current: Plan | None = None
        self._inbox: SimpleQueue[Message] = SimpleQueue()
        self._last_payloads: dict[str, bytes] = {}
        endpoint = replace(make_endpoint(site.mqtt, site.site, site.folder), client_id="demotown")
        self._client = make_client(endpoint, mqtt.MQTTv311, self._inbox.put)
        self._client.connect(endpoint.host, endpoint.port)
        self._client.subscribe(f"{endpoint.prefix}/plan/+", qos=1)
        self._client.loop_start()

    def close(self) -> None:
        """Leave the broker."""
        self._client.disconnect()
        self._client.loop_stop()

    def received(self) -> Iterator[tuple[str, Plan]]:
        """Yield each new plan with its topic, once: the embedded broker delivers a retained message twice."""
        while not self._inbox.empty():
            topic, payload, _ = self._inbox.get()
            is_new = self._last_payloads.get(topic) != payload
            self._last_payloads[topic] = payload
            if is_new and payload:
                plan = Plan.from_dict(json.loads(payload))
                if topic.endswith("/current"):
                    self._current = plan
                yield topic, plan

    def advance(self, duration: timedelta) -> None:
        """Run the plant by the current plan. Time stands still while there is none to follow."""
        if self._current and self.plant.now < self._current.valid_until:
            surge = self.plant.now.astimezone(self._site.zone).hour in SURGE_HOURS
            self.plant.demand_factor = SURGE_FACTOR if surge else 1.0
            self.plant.run(self.plant.now + duration, self._current)

    def report_levels(self) -> None:
        """Publish the volume of each reservoir, as a control system would."""
        for name, volume in self.plant.state.volumes_m3.items():
            reading = {"value": round(volume, 3), "timestamp": self.plant.now.isoformat()}
            self._client.publish(f"scada/{name}/level", json.dumps(reading), retain=True)
