"""Kill the service at random moments, and check that no plan is lost, doubled or out of order.

python -m benchmarks.service_kills [--kills 200] [--seed 0]
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
from collections import Counter
from contextlib import closing, suppress
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from planner.service.store.database import Database
from tests.servers import Mosquitto, wait_until
from tests.service.clocked import FileClock, serve
from tests.service.rig import TOPICS, SiteFolder, local, profile, retained

# A process forked with its imports done spends its short life on the store and the broker.
PRELOADED = ["tests.service.clocked", "planner.solver"]
LONGEST_LIFE_SECONDS = 2.0
CLOCK_SPEED = 60
FIRST_OF_ITS_DAY = ("is due", "there was no plan")


def serve_logging_to(log, site_file, clock_file):
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), sys.stderr.fileno())
    serve(site_file, clock_file)


class Trial:
    def __init__(self, folder, broker, seed):
        self.site, self.clock = SiteFolder(folder / "site", broker), FileClock(folder / "clock")
        self.watcher, self.random = broker.subscribe(f"{TOPICS}/plan/+"), Random(seed)
        self.log = folder / "log"
        self._processes = multiprocessing.get_context("forkserver")
        self._processes.set_forkserver_preload(PRELOADED)
        self.clock.set(local("2026-03-10T12:00"), CLOCK_SPEED)

    def start(self):
        arguments = self.log, self.site.path, self.clock.path
        process = self._processes.Process(target=serve_logging_to, args=arguments, daemon=True)
        process.start()
        return process

    def live_and_die(self):
        """Half of the lives end at any moment; the others around a write to the store, which is brief."""
        self._make_work()
        left_before = self._journal()
        process, end = self.start(), time.monotonic() + self.random.uniform(0, LONGEST_LIFE_SECONDS)
        if self.random.random() < 0.5:
            self._await_write(writes=self.random.randint(1, 3))
            end = time.monotonic() + self.random.uniform(0, 0.01)
        time.sleep(max(0.0, end - time.monotonic()))
        assert process.is_alive(), self.log.read_text()[-3000:]
        process.kill()
        process.join()
        return self._journal() not in (None, left_before)

    def _journal(self):
        """When the open transaction last wrote, or None."""
        with suppress(FileNotFoundError):
            return Path(f"{self.site.store}-journal").stat().st_mtime_ns

    def _await_write(self, writes):
        deadline, was_writing = time.monotonic() + 2 * LONGEST_LIFE_SECONDS, bool(self._journal())
        while writes and time.monotonic() < deadline:
            writing = bool(self._journal())
            writes, was_writing = writes - (writing and not was_writing), writing
            time.sleep(0.0005)

    def _make_work(self):
        current = self.seen("current")
        if current and datetime.fromisoformat(current[-1]["valid_until"]) > self.clock():
            self.clock.set(self.clock() + timedelta(hours=self.random.uniform(0, 12)), CLOCK_SPEED)
        if self.random.random() < 0.5:
            prices = [round(self.random.uniform(0.05, 0.4), 3) for _ in range(24)]
            (self.site.folder / "tariff.csv").write_text(profile("price", prices))

    def seen(self, slot):
        return [message.json() for message in self.watcher.on(f"{TOPICS}/plan/{slot}") if message.payload]

    def finish(self, broker):
        self.clock.set(self.clock(), speed=1)
        process = self.start()
        wait_until(self.site.is_ready)
        time.sleep(5)
        process.terminate()
        process.join()
        with closing(Database(self.site.store)) as database:
            memory = json.loads(database.state()["memory"])["memory"]
            assert retained(broker, "plan/current").json()["plan_id"] == memory["current"]["plan"]["plan_id"]
            return [database.record(revision) for revision in range(1, database.last_revision() + 1)]


def faults(trial, records):
    stored = {record.revision: json.loads(record.plan) for record in records if record}
    seen = {slot: trial.seen(slot) for slot in ("current", "next")}
    published = [*seen["current"], *seen["next"]]
    days = sorted({datetime.fromisoformat(plan["valid_until"]).date() for plan in seen["current"]})
    firsts = Counter(
        stored[record.revision]["valid_until"]
        for record in records
        if record and any(words in record.cause for words in FIRST_OF_ITS_DAY)
    )
    print(f"{len(stored)} plans over {len(days)} days, in {len(published)} messages")
    return {
        "published but not stored as published": sum(stored.get(p["revision"]) != p for p in published),
        "revisions missing from the store": records.count(None),
        "days without a plan": (days[-1] - days[0]).days + 1 - len(days),
        "days planned from nothing twice": sum(count > 1 for count in firsts.values()),
        "out of order": sum(a["revision"] > b["revision"] for got in seen.values() for a, b in pairwise(got)),
        "stores set aside": len(list(trial.site.store.parent.glob("*.damaged-*"))),
        "tracebacks": trial.log.read_text().count("Traceback"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with TemporaryDirectory() as folder, closing(Mosquitto(Path(folder, "broker")).start()) as broker:
        trial = Trial(Path(folder), broker, options.seed)
        inside_a_write = sum(trial.live_and_die() for _ in range(options.kills))
        print(f"{options.kills} kills, of which {inside_a_write} left a transaction unfinished")
        found = faults(trial, trial.finish(broker))
    for fault, count in found.items():
        print(f"{fault}: {count}")
    return int(any(found.values()))


if __name__ == "__main__":
    sys.exit(main())
