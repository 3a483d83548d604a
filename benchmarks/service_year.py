"""Run the service for a simulated year, against Mosquitto and a plant that does not follow the forecast.

python -m benchmarks.service_year [--days 365] [--seed 0]
"""

import argparse
import json
import math
import shutil
import sys
import time
from collections import defaultdict
from contextlib import closing, redirect_stderr
from datetime import timedelta
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import paho.mqtt.client as mqtt
import yaml
from prometheus_client import REGISTRY

from planner.planning.simulation.plant import SimulatedPlant
from planner.service.coordinator import Clock
from planner.service.lifecycle import Service
from planner.service.signals import Signals
from tests.servers import ROOT, Mosquitto
from tests.service.rig import LEVELS, TARIFF, TOPICS, ZONE, dated, local

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
RETENTION_DAYS = 30
PLAN_HOUR = 14
SAMPLE_DAYS = 2 * RETENTION_DAYS  # by the first sample the store is full
FLAT_GROWTH = {"memory": 1.05, "store": 1.25}  # some months need more revisions than others


def write_site(folder, broker):
    site = yaml.safe_load((ROOT / "config/sopron-free-well.yaml").read_text())
    shutil.copy(ROOT / "config" / site["inputs"]["demand"]["csv"], folder)
    site["inputs"] |= {"tariff": TARIFF, "levels": LEVELS}
    site |= {"site": "sopron", "mqtt": {"port": broker.port}, "metrics": {"port": 0}}
    site |= {"store": {"retention_days": RETENTION_DAYS}, "logging": {"format": "json"}}
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder / "site.yaml"


class Year:
    def __init__(self, folder, broker, seed):
        self.now, self.random, self.sent = local("2026-01-01T00:00"), Random(seed), 0
        self.service = Service(write_site(folder, broker), Signals(), clock=Clock(lambda: self.now, 0))
        self.plant = SimulatedPlant(self.service.snapshot.site, self.now)
        self.client = broker.subscribe(f"{TOPICS}/plan/next").client
        self.client.on_message, self.client.on_publish = self._note_next_plan, None
        self.next_day, self.late_plans, self.late_prices = None, 0, 0
        self.broken = defaultdict(set)  # the revisions with each kind of violation
        self.service.start()
        self._turn_until(lambda: self.service.coordinator.gateway.heard_retained)
        self._send_prices(self.now.astimezone(ZONE).date())

    def _note_next_plan(self, _client, _data, message: mqtt.MQTTMessage):
        self.next_day = message.payload and json.loads(message.payload)["valid_from"][:10]

    def live_a_day(self):
        today = self.now.astimezone(ZONE).date()
        prices_hour = 17 if self.random.random() < 0.07 else 13
        self.late_prices += prices_hour > PLAN_HOUR
        self.plant.demand_factor = self.random.gauss(1, 0.03)
        while (clock := self.now.astimezone(ZONE)).date() == today:
            if clock.hour == prices_hour:
                self._send_prices(today + DAY)
            self._report_and_plan()
            self._note_violations()
            if clock.hour == PLAN_HOUR:
                self.late_plans += not self._turn_until(lambda: self.next_day == str(today + DAY), seconds=10)
            self.plant.run(self.now + HOUR, self.service.snapshot.plans["current"])
            self.now = self.plant.now

    def _note_violations(self):
        for plan in filter(None, self.service.snapshot.plans.values()):
            for violation in plan.violations:
                self.broken[violation.kind].add(plan.revision)

    def _send_prices(self, day):
        hours = round((local(str(day + DAY)) - local(str(day))) / HOUR)
        prices = [
            0.1 - 0.05 * math.cos(hour * math.pi / 6) + self.random.gauss(0, 0.02) for hour in range(hours)
        ]
        self._send("site/tariff", dated(str(day), [round(price, 5) for price in prices]))

    def _send(self, topic, body):
        self.client.publish(topic, json.dumps(body))
        self.sent += 1

    def _report_and_plan(self):
        for name, volume in self.plant.state.volumes_m3.items():
            self._send(f"scada/{name}/level", {"value": round(volume, 2), "timestamp": self.now.isoformat()})
        time.sleep(0.002)
        assert self._turn_until(
            lambda: self._read() >= self.sent and not self.service.coordinator.worker.busy
        )

    def _read(self):
        count = self.service.counters.registry.get_sample_value
        inputs = ({"site": "sopron", "input": name} for name in ("levels", "tariff"))
        return sum(count("pump_planner_input_messages_total", labels) for labels in inputs)

    def _turn_until(self, condition, seconds=600):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.service.coordinator.turn()
            if condition():
                return True
            time.sleep(0.005)
        return False

    def megabytes(self):
        memory = REGISTRY.get_sample_value("process_resident_memory_bytes")
        return {"memory": memory / 1e6, "store": self.service.coordinator.store.size_bytes / 1e6}

    def live(self, days):
        """Return the samples of memory and store size."""
        samples = []
        for day in range(1, days + 1):
            self.live_a_day()
            if day % SAMPLE_DAYS == 0 or day == days:
                samples.append(sizes := self.megabytes())
                print(
                    f"day {day}: memory {sizes['memory']:.1f} MB, store {sizes['store']:.2f} MB", flush=True
                )
        self.service.stop()
        return samples


def report(year, days, samples, entries):
    """Print the findings, and say whether all is well."""
    revisions = year.service.snapshot.history[0][0].revision
    logged = {entry["revision"] for entry in entries if entry.get("cause")}
    errors = sum(entry["level"] == "error" or "traceback" in entry for entry in entries)
    recoveries = sum(entry.get("status") == "recovery" for entry in entries)
    growth = {what: samples[-1][what] / samples[0][what] for what in FLAT_GROWTH}
    print(f"plans on time: {days - year.late_plans} of {days}")
    print(f"revisions: {revisions}, with a logged cause: {len(logged)}")
    print(f"late prices: {year.late_prices} days; recovery plans: {recoveries}; errors: {errors}")
    print("plans with each violation:", {kind: len(plans) for kind, plans in sorted(year.broken.items())})
    print("last sample over first: memory {memory:.3f}, store {store:.3f}".format(**growth))
    is_flat = all(growth[what] <= limit for what, limit in FLAT_GROWTH.items())
    return is_flat and len(logged) == revisions and not (year.late_plans or errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with TemporaryDirectory() as name, closing(Mosquitto(Path(name, "broker")).start()) as broker:
        with Path(name, "log").open("w") as log, redirect_stderr(log):
            year = Year(Path(name), broker, options.seed)
            samples = year.live(options.days)
        entries = [json.loads(line) for line in Path(name, "log").read_text().splitlines()]
    return int(not report(year, options.days, samples, entries))


if __name__ == "__main__":
    sys.exit(main())
