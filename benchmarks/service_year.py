"""Run the service for a simulated year, against Mosquitto and a plant that does not follow the forecast.

python -m benchmarks.service_year [--days 365] [--seed 0]
"""

import argparse
import json
import math
import re
import shutil
import sys
import time
from contextlib import closing, redirect_stderr
from datetime import timedelta
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import paho.mqtt.client as mqtt
import yaml
from prometheus_client import REGISTRY

from planner.planning.simulation.plant import SimulatedPlant
from planner.service.clock import Clock
from planner.service.lifecycle import Service
from planner.service.signals import Signals
from tests.servers import ROOT, Mosquitto
from tests.service.rig import LEVELS, TARIFF, TOPICS, ZONE, dated, local

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
RETENTION_DAYS = 30
PLAN_HOUR = 14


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
        self.service.start()
        self._turn_until(lambda: self.service.coordinator.switchboard.heard)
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
            if clock.hour == PLAN_HOUR:
                self.late_plans += not self._turn_until(lambda: self.next_day == str(today + DAY), seconds=10)
            self.plant.run(self.now + HOUR, self.service.snapshot.plans["current"])
            self.now = self.plant.now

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
        for name, volume in self.plant.volumes_m3.items():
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
            self.service.coordinator.step()
            if condition():
                return True
            time.sleep(0.005)
        return False

    def megabytes(self):
        return REGISTRY.get_sample_value(
            "process_resident_memory_bytes"
        ) / 1e6, self.service.snapshot.store_bytes / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with TemporaryDirectory() as name, closing(Mosquitto(Path(name, "broker")).start()) as broker:
        with Path(name, "log").open("w") as log, redirect_stderr(log):
            year = Year(Path(name), broker, options.seed)
            for day in range(1, options.days + 1):
                year.live_a_day()
                if day % 60 == 0 or day == options.days:
                    print(
                        "day {}: memory {:.1f} MB, store {:.2f} MB".format(day, *year.megabytes()), flush=True
                    )
            revisions = year.service.snapshot.history[0][0].revision
            year.service.stop()
        entries = [json.loads(line) for line in Path(name, "log").read_text().splitlines()]
    logged = {
        int(found[1])
        for entry in entries
        if (found := re.match(r"Revision (\d+) \(.*\): \w", entry["message"]))
    }
    errors = sum(entry["level"] == "error" or "traceback" in entry for entry in entries)
    recoveries = sum(entry.get("status") == "recovery" for entry in entries)
    print(f"plans on time: {options.days - year.late_plans} of {options.days}")
    print(f"revisions: {revisions}, with a logged cause: {len(logged)}")
    print(f"late prices: {year.late_prices} days; recovery plans: {recoveries}; errors: {errors}")
    return int(bool(year.late_plans or errors or len(logged) < revisions))


if __name__ == "__main__":
    sys.exit(main())
