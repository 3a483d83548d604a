"""Send the service 1,000 level messages a second, and time its plans against a quiet run.

python -m benchmarks.service_flood [--seconds 60] [--rate 1000]
"""

import argparse
import json
import re
import sys
import time
from contextlib import closing
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.servers import Mosquitto, Process, http_get, wait_until
from tests.service import clocked
from tests.service.rig import LEVELS, NIGHT_RATE, TARIFF, TOPICS, SiteFolder, dated, local

PLAN_AT = local("2026-01-14T14:00")
PRICES_EVERY_SECONDS = 10
ON_TIME_SECONDS = 5
FLAT_GROWTH = 1.05
LEAST_SHARE_READ = 0.99  # or the flood has not reached the service


class Flood:
    def __init__(self, site, broker, clock):
        self.site, self.clock, self.watcher = site, clock, broker.subscribe(f"{TOPICS}/plan/next")
        self.sent, self.read, self.delays, self.memory = 0, 0, [], []

    def run(self, seconds, rate):
        """The next plan falls due in the first stretch. In each later one new prices arrive."""
        self.clock.set(PLAN_AT - timedelta(seconds=PRICES_EVERY_SECONDS / 2))
        self._stretch(rate, PLAN_AT)
        for number in range(1, seconds // PRICES_EVERY_SECONDS):
            self.watcher.client.publish("site/tariff", json.dumps(dated("2026-01-15", [number] * 24)), qos=1)
            self._stretch(rate, self.clock())

    def _stretch(self, rate, cause_at):
        started, sent, plans, delay = time.monotonic(), 0, len(self.watcher.messages), float("inf")
        while (elapsed := time.monotonic() - started) < PRICES_EVERY_SECONDS:
            for _ in range(int(elapsed * rate) - sent):
                reading = {"value": 500 + sent % 10 / 100, "timestamp": self.clock().isoformat()}
                self.watcher.client.publish("scada/tower/level", json.dumps(reading))
                sent += 1
            if len(self.watcher.messages) > plans:
                delay = min(delay, (self.clock() - cause_at).total_seconds())
            time.sleep(0.005)
        scrape = http_get(self.site.port, "/metrics")[1]
        self.memory.append(float(re.search(r"^process_resident_memory_bytes (.*)", scrape, re.M)[1]) / 1e6)
        self.delays.append(delay)
        self.sent += sent


def trial(seconds, rate):
    with TemporaryDirectory() as name, closing(Mosquitto(Path(name, "broker")).start()) as broker:
        site = SiteFolder(Path(name, "site"), broker, inputs={"levels": LEVELS, "tariff": TARIFF})
        clock = clocked.FileClock(Path(name, "clock"))
        clock.set(PLAN_AT - timedelta(minutes=2))
        broker.publish("site/tariff", dated("2026-01-14", NIGHT_RATE * 2), retain=True)
        broker.publish("scada/tower/level", {"value": 500, "timestamp": clock().isoformat()}, retain=True)
        service = Process([sys.executable, clocked.__file__, site.path, clock.path], Path(name, "service"))
        try:
            wait_until(site.is_ready)
            flood = Flood(site, broker, clock)
            flood.watcher.client.on_publish = None
            flood.run(seconds, rate)
            time.sleep(2)
            read, refused = (
                site.metric(f"input_{kind}_total", input="levels") for kind in ("messages", "errors")
            )
        finally:
            service.stop()
    flood.read = read - 1  # less the retained one
    print(f"{rate} a second: sent {flood.sent}, read {flood.read:.0f}, refused {refused:.0f}")
    print(f"  seconds from plan_at to the plan: {flood.delays[0]:.2f}")
    print("  seconds from new prices to the plan:", *(f"{delay:.2f}" for delay in flood.delays[1:]))
    print(f"  memory in MB, every {PRICES_EVERY_SECONDS} s:", *(f"{size:.1f}" for size in flood.memory))
    return flood


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--rate", type=int, default=1000)
    options = parser.parse_args()
    quiet, flooded = trial(2 * PRICES_EVERY_SECONDS, rate=1), trial(options.seconds, options.rate)
    delay, growth = max(flooded.delays), max(flooded.memory) / flooded.memory[0]
    print(f"the longest delay is {delay / max(quiet.delays):.2f} times that of the quiet run")
    print(f"the most memory is {growth:.3f} times the first sample")
    is_read = flooded.read >= LEAST_SHARE_READ * flooded.sent
    return int(delay > ON_TIME_SECONDS or growth > FLAT_GROWTH or not is_read)


if __name__ == "__main__":
    sys.exit(main())
