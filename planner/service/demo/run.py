"""Runs the demo on a fast clock: the real service, and a simulated town at the other end of its broker."""

import json
import math
import shutil
import threading
import time
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryDirectory

import paho.mqtt.client as mqtt
import yaml

from planner.model.plan import Plan
from planner.planning.simulation.plant import SimulatedPlant
from planner.reports.table import print_plan
from planner.reports.view import PlanView
from planner.scenario.horizon import day_start, tomorrow
from planner.service.coordinator import SYSTEM_CLOCK, Clock
from planner.service.demo.broker import HOST, start_broker
from planner.service.lifecycle import Service
from planner.service.mqtt.client import Client
from planner.service.mqtt.endpoint import make_endpoint
from planner.service.mqtt.queues import Message
from planner.service.mqtt.topics import PLAN_TOPICS
from planner.service.payloads import read_plan
from planner.service.signals import Signals
from planner.service.snapshot import Snapshot, outline
from planner.site.loader import load_site
from planner.site.schema import Site

BEAT_SECONDS = 0.25
SIMULATED_BEAT = timedelta(minutes=6)  # a day in a minute
HOURS_BETWEEN_LEVELS = 2  # that are printed
# In these local hours the town draws more than was forecast, so that the service has to plan again.
SURGE_HOURS = range(5, 9)
SURGE_FACTOR = 1.2


def run_demo(signals: Signals, seconds: float | None) -> None:
    """Run the demo until a signal ends it, or until `seconds` after its first plan."""
    port = start_broker()
    with TemporaryDirectory(prefix="pump-planner-demo-") as folder:
        site = _write_site(Path(folder), port)
        town = Town(site)
        service = Service(site.path, signals, clock=Clock(lambda: town.plant.now, settle_seconds=0))
        _introduce(site, service)
        thread = threading.Thread(target=town.run, args=[service, signals, seconds or math.inf], daemon=True)
        thread.start()
        service.run()
        thread.join()
    service.leave()


def _write_site(folder: Path, port: int) -> Site:
    """Copy the demo's site into a folder, with the broker's port and a store of its own."""
    for name in ("site.yaml", "demand.csv", "tariff.csv"):
        shutil.copyfile(Path(__file__).with_name(name), folder / name)
    ports = {"mqtt": {"host": HOST, "port": port, "protocol": "3.1.1"}, "metrics": {"host": HOST, "port": 0}}
    with (folder / "site.yaml").open("a") as file:
        yaml.safe_dump(ports | {"state_dir": str(folder / "state")}, file)
    return load_site(folder / "site.yaml")


def _introduce(site: Site, service: Service) -> None:
    """Say what the demo does, and where to look at it."""
    _say(
        "The service is planning the Sopron network for a simulated plant, at a day a minute.",
        f"  Broker   {HOST}:{site.mqtt.port}, topics pump-planner/{site.site}/#",
        f"  Page     {service.web.url}/",
        f"  Metrics  {service.web.url}/metrics",
        "Ctrl-C ends it.",
    )


def _say(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)


class Town:
    """A Town is a simulated plant with an MQTT client. It follows the plans, and tells what happens."""

    def __init__(self, site: Site) -> None:
        self.plant = SimulatedPlant(site, day_start(site, tomorrow(site, SYSTEM_CLOCK.now())))
        self._site = site
        self._current: Plan | None = None
        self._first_plan_at = math.inf
        self._inbox: SimpleQueue[Message] = SimpleQueue()
        self._last_payloads: dict[str, bytes] = {}
        endpoint = replace(make_endpoint(site.mqtt, site.site, site.folder), client_id="demotown")
        self._client = Client(endpoint, mqtt.MQTTv311, self._inbox.put)
        self._client.connect(endpoint.host, endpoint.port)
        self._client.subscribe([(f"{endpoint.prefix}/{topic}", 1) for topic in PLAN_TOPICS])
        self._client.loop_start()
        self._report_levels()

    def run(self, service: Service, signals: Signals, seconds: float) -> None:
        """Move the clock in beats. End, and stop the service, `seconds` after the first plan."""
        try:
            while not signals.stop and time.monotonic() - self._first_plan_at < seconds:
                time.sleep(BEAT_SECONDS)
                self._take_plans(service.snapshot)
                # Time waits for the solver: on this clock a second of search would be 24 minutes.
                if not service.coordinator.worker.busy:
                    self._advance(service.snapshot)
                    self._report_levels()
                    signals.wake()
        except BrokenPipeError:
            pass  # nobody is watching any more
        finally:
            signals.stop = True
            self._client.disconnect()
            self._client.loop_stop()

    def _take_plans(self, snapshot: Snapshot) -> None:
        """Take up each new plan, once: the embedded broker delivers a retained message twice."""
        while not self._inbox.empty():
            topic, payload, _ = self._inbox.get()
            if payload and payload != self._last_payloads.get(topic):
                self._take_plan(topic, read_plan(payload), snapshot)
            self._last_payloads[topic] = payload

    def _take_plan(self, topic: str, plan: Plan, snapshot: Snapshot) -> None:
        """Tell of a plan, and follow it if it is the current one. The first is printed whole."""
        cause = next((cause for made, cause in snapshot.history if made.revision == plan.revision), "new")
        if topic.endswith("/current"):
            self._current = plan
            if plan.created_at < plan.valid_from:
                cause = "its day has begun"
        self._tell(f"{topic}: {outline(plan)} ({cause})")
        for violation in plan.violations:
            self._tell(violation.message)
        if self._first_plan_at == math.inf:
            self._first_plan_at = time.monotonic()
            _say("")
            print_plan(PlanView(plan))
            _say("")

    def _advance(self, snapshot: Snapshot) -> None:
        """Run the plant for one beat. Time stands still while there is no plan to follow."""
        plant, hour = self.plant, self._local_now().hour
        if not (self._current and plant.now < self._current.valid_until):
            return
        factor_before = plant.demand_factor
        plant.demand_factor = SURGE_FACTOR if hour in SURGE_HOURS else 1.0
        plant.run(plant.now + SIMULATED_BEAT, self._current)
        if plant.demand_factor != factor_before:
            surge = f"the town draws {SURGE_FACTOR - 1:.0%} more than was forecast"
            self._tell(surge if hour in SURGE_HOURS else "demand is back at the forecast")
        if self._local_now().hour != hour and self._local_now().hour % HOURS_BETWEEN_LEVELS == 0:
            drifts, volumes = snapshot.status.drift_m3, plant.state.volumes_m3.items()
            levels = (f"{name} {volume:4.0f} ({round(drifts.get(name, 0)):+d})" for name, volume in volumes)
            self._tell("levels in m3 (off plan): " + ", ".join(levels))

    def _report_levels(self) -> None:
        """Publish the volume of each reservoir, as a control system would."""
        for name, volume in self.plant.state.volumes_m3.items():
            reading = {"value": round(volume, 3), "timestamp": self.plant.now.isoformat()}
            self._client.publish(f"scada/{name}/level", json.dumps(reading), retain=True)

    def _local_now(self) -> datetime:
        return self.plant.now.astimezone(self._site.zone)

    def _tell(self, event: str) -> None:
        _say(f"{self._local_now():%a %H:%M}  {event}")
