"""A small site, and two ways to run the service on it: as a process, or turn by turn on a set clock."""

import json
import logging
import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import yaml
from prometheus_client.parser import text_string_to_metric_families

from planner.service.coordinator import Clock
from planner.service.lifecycle import Service
from planner.service.signals import Signals
from tests.servers import PATIENCE_SECONDS, free_port, http_get

TOPICS = "pump-planner/sopron"  # the site of the example ACL
ZONE = ZoneInfo("Europe/Budapest")
NIGHT_RATE = [0.1] * 6 + [0.3] * 18
NETWORK = {
    "site": "sopron",
    "timezone": ZONE.key,
    "reservoirs": {"tower": {"min_m3": 100, "max_m3": 1000, "initial_m3": 500, "end_min_m3": 500}},
    "pumps": {
        "lift": {"to": "tower", "states": [{"flow_m3h": 0, "power_kw": 0}, {"flow_m3h": 100, "power_kw": 10}]}
    },
    "demands": {"town": {"from": "tower"}},
    "solver": {"name": "milp"},
}
FILES = {"demand": {"csv": "demand.csv", "unit": "m3/h"}, "tariff": {"csv": "tariff.csv", "unit": "EUR/kWh"}}
LEVELS = {"mqtt": "scada/{name}/level", "unit": "m3"}
TARIFF = {"mqtt": "site/tariff", "unit": "EUR/kWh"}
# 600 m3 a day take six hours of pumping, which the night rate just covers.
CHEAPEST = 6.0


def local(text):
    return datetime.fromisoformat(text).replace(tzinfo=ZONE).astimezone(UTC)


def afternoon_zone():
    """A zone in which it is now past plan_at and far from midnight, for tests on the real clock."""
    east = (15 - datetime.now(UTC).hour + 12) % 24 - 12
    return f"Etc/GMT{-east:+d}"


def profile(column, values):
    return f"time,{column}\n" + "".join(f"{hour:02}:00,{value}\n" for hour, value in enumerate(values))


def dated(day, values, column="price", minutes=60):
    start = local(day)
    return [
        {"time": (start + timedelta(minutes=minutes * index)).astimezone(ZONE).isoformat(), column: value}
        for index, value in enumerate(values)
    ]


class SiteFolder:
    """Its broker and its HTTP port are always ones of the test's own."""

    def __init__(self, folder, broker, **keys):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.path, self.port = folder, folder / "site.yaml", free_port()
        self.store = folder / "state/sopron.sqlite3"
        self.keys = NETWORK | {"inputs": FILES, "mqtt": {"host": broker.host, "port": broker.port}}
        self.keys["metrics"] = {"port": self.port}
        (folder / "demand.csv").write_text(profile("town", [25] * 24))
        (folder / "tariff.csv").write_text(profile("price", NIGHT_RATE))
        self.write(**keys)

    def write(self, mqtt=None, inputs=None, **keys):
        merged = {"mqtt": self.keys["mqtt"] | (mqtt or {}), "inputs": self.keys["inputs"] | (inputs or {})}
        self.keys |= keys | merged
        self.path.write_text(yaml.safe_dump(json.loads(json.dumps(self.keys, default=str)), sort_keys=False))

    def metric(self, name, **labels):
        """None where there is no such series."""
        for family in text_string_to_metric_families(http_get(self.port, "/metrics")[1]):
            for sample in family.samples:
                if sample.name == f"pump_planner_{name}" and labels.items() <= sample.labels.items():
                    return sample.value
        return None

    def is_ready(self):
        return http_get(self.port, "/readyz")[0] == 200


class Stepped(logging.Handler):
    """The real service inside the test. Each turn moves its clock by half a second."""

    def __init__(self, site, now):
        super().__init__()
        self.site, self.now, self.lines, self.bugs = site, now, [], []
        self._root_handlers = logging.root.handlers[:]
        logging.getLogger("planner").addHandler(self)
        self.service = Service(site.path, Signals(), clock=Clock(lambda: self.now))
        self.service.start()
        self._running = True

    def emit(self, record):
        self.lines.append(record.getMessage())
        if record.exc_info:
            self.bugs.append(self.format(record))

    @property
    def text(self):
        return "\n".join(self.lines)

    def plan(self, slot):
        return self.service.snapshot.plans[slot]

    def until(self, condition, tick=True):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            self.service.turn()
            assert not self.bugs, self.bugs[0]
            if value := condition():
                return value
            assert time.monotonic() < deadline, self.text
            time.sleep(0.005)
            if tick and self.service.coordinator.gateway.session.settled and not self._is_busy():
                self.now += timedelta(seconds=0.5)

    def _is_busy(self):
        """The clock waits for the solver and the broker, so that a slow machine changes no result."""
        return self.service.coordinator.worker.busy or self.service.snapshot.figures["mqtt_unacknowledged"]

    def settle(self):
        """Turn until nothing more is due, and the broker has all there is."""
        end = self.now + timedelta(seconds=2.5)
        self.until(lambda: self.now >= end and not self._is_busy())

    def receive(self, broker, topic, payload, name, **options):
        """Publish, and turn until the service has read it."""
        before = self.site.metric("input_messages_total", input=name)
        broker.publish(topic, payload, **options)
        self.until(lambda: self.site.metric("input_messages_total", input=name) > before, tick=False)

    def end(self):
        if self._running:
            self._running = False
            self.service.stop()
            self.service.coordinator.worker.join(PATIENCE_SECONDS)
            logging.getLogger("planner").removeHandler(self)
            logging.root.handlers[:] = self._root_handlers
            logging.captureWarnings(False)


def retained(broker, topic, user=None):
    """What a subscriber that joins now gets first."""
    return broker.subscribe(f"{TOPICS}/{topic}", user=user).wait_for(f"{TOPICS}/{topic}")
