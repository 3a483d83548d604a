"""Sets the demo up, drives its fast clock, and tells what happens."""

import math
import shutil
import threading
import time
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from planner.model.plan import Plan
from planner.reports.table import print_plan
from planner.scenario.horizon import day_start, tomorrow
from planner.service.coordinator import SYSTEM_CLOCK, Clock
from planner.service.demo.broker import HOST, start_broker
from planner.service.demo.town import SURGE_FACTOR, Town
from planner.service.lifecycle import Service
from planner.service.signals import Signals
from planner.service.snapshot import outline
from planner.site.loader import load_site
from planner.site.schema import Site
from planner.solver import is_compiled

BEAT_SECONDS = 0.25
SIMULATED_BEAT = timedelta(minutes=6)  # a day in a minute
HOURS_BETWEEN_LEVELS = 2  # that are printed


def run_demo(signals: Signals, seconds: float | None) -> None:
    """Run the demo until a signal ends it, or until `seconds` after its first plan."""
    port = start_broker()
    with TemporaryDirectory(prefix="pump-planner-demo-") as folder:
        site = _write_site(Path(folder), port)
        town = Town(site, day_start(site, tomorrow(site, SYSTEM_CLOCK.now())))
        town.report_levels()
        service = Service(site.path, signals, clock=Clock(lambda: town.plant.now, settle_seconds=0))
        _introduce(site, service)
        driver = _Driver(site, town, service, signals)
        thread = threading.Thread(target=driver.run, args=[seconds or math.inf], daemon=True)
        thread.start()
        service.run()
        thread.join()
        town.close()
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
    _say(
        "The service is planning the Sopron network for a simulated plant, at a day a minute.",
        f"  Broker   {HOST}:{site.mqtt.port}, topics pump-planner/{site.site}/#",
        f"  Page     {service.web.url}/",
        f"  Metrics  {service.web.url}/metrics",
        "Ctrl-C ends it.",
    )
    if not is_compiled():
        _say("Compiling the solver. This is done once, and may take a minute.")


def _say(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)


class _Driver:
    """A _Driver moves the town's clock in beats, and prints each plan, the levels and each surge."""

    def __init__(self, site: Site, town: Town, service: Service, signals: Signals) -> None:
        self._site, self._town, self._service, self._signals = site, town, service, signals
        self._first_plan_at = math.inf

    def run(self, seconds: float) -> None:
        try:
            while not self._signals.stop and time.monotonic() - self._first_plan_at < seconds:
                time.sleep(BEAT_SECONDS)
                self._beat()
        except BrokenPipeError:
            pass  # nobody is watching any more
        finally:
            self._signals.stop = True

    def _beat(self) -> None:
        plant = self._town.plant
        for topic, plan in self._town.received():
            self._tell_plan(topic, plan)
        if self._service.coordinator.worker.busy:
            return  # on this clock a second of search would be 24 minutes
        factor, hour = plant.demand_factor, plant.now.hour
        self._town.advance(SIMULATED_BEAT)
        self._town.report_levels()
        self._signals.wake()
        if plant.demand_factor != factor:
            surge = f"the town draws {SURGE_FACTOR - 1:.0%} more than was forecast"
            self._tell(surge if plant.demand_factor > factor else "demand is back at the forecast")
        if plant.now.hour != hour and plant.now.astimezone(self._site.zone).hour % HOURS_BETWEEN_LEVELS == 0:
            self._tell_levels()

    def _tell_plan(self, topic: str, plan: Plan) -> None:
        causes = {made.revision: cause for made, cause in self._service.snapshot.history}
        begins = topic.endswith("current") and plan.created_at < plan.valid_from
        cause = "its day has begun" if begins else causes.get(plan.revision, "new")
        self._tell(f"{topic}: {outline(plan)} ({cause})")
        for violation in plan.violations:
            self._tell(violation.message)
        if self._first_plan_at == math.inf:
            self._first_plan_at = time.monotonic()
            _say("")
            print_plan(plan)
            _say("")

    def _tell_levels(self) -> None:
        drifts = self._service.snapshot.status.drift_m3
        volumes = self._town.plant.state.volumes_m3.items()
        levels = (f"{name} {volume:4.0f} ({round(drifts.get(name, 0)):+d})" for name, volume in volumes)
        self._tell("levels in m3 (off plan): " + ", ".join(levels))

    def _tell(self, event: str) -> None:
        _say(f"{self._town.plant.now.astimezone(self._site.zone):%a %H:%M}  {event}")
