"""Hillford, the town with an EPANET model, under the planning cycle."""

import shutil
from dataclasses import replace
from pathlib import Path

import yaml

from planner.planning.cycle import Cycle
from planner.planning.simulation.plant import SimulatedPlant
from planner.service.store.documents import dump_document, load_cycle_state
from planner.site.loader import load_site
from tests.cycles import MINUTE, Desk, at, merged, moments

CONFIG = Path(__file__).parents[2] / "config"
QUICK = {
    "timezone": "Europe/Berlin",
    "currency": "EUR",
    "solver": {"time_limit_seconds": 0.3},
    "schedule": {"plan_at": "23:30"},
    "inputs": {"tariff": {"unit": "EUR/kWh"}, "levels": {"csv": "levels.csv", "unit": "m3"}},
}


def hillford_keys(folder, edit=lambda model: model, **changes):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "hillford.inp").write_text(edit((CONFIG / "hillford.inp").read_text()))
    shutil.copy(CONFIG / "hillford-tariff.csv", folder)
    return merged(merged(yaml.safe_load((CONFIG / "hillford.yaml").read_text()), QUICK), changes)


def hillford(folder, edit=lambda model: model, **changes):
    (folder / "site.yaml").write_text(yaml.safe_dump(hillford_keys(folder, edit, **changes)))
    return load_site(folder / "site.yaml")


def forced(**states):
    """Keys that leave the search nothing to choose."""
    return [{"element": name, "from": "2026-01-01 00:00", "state": state} for name, state in states.items()]


class ModelTown:
    """EPANET follows the plans. `gauges` and `reports` hold readings that are stuck, `broken` outages."""

    def __init__(self, site, start="14 00:00"):
        self.desk, self.plant = Desk(site), SimulatedPlant(site, at(start))
        self.gauges, self.reports, self.broken, self.revisions = {}, {}, (), []

    def tick(self):
        plant, desk = self.plant, self.desk
        desk.read(plant.now, **{**plant.state.volumes_m3, **self.gauges})
        desk.feed(pump_states=plant.pump_states | self.reports)
        self.revisions += (issued := desk.tick(plant.now))
        return issued

    def run(self, hours, every=15 * MINUTE):
        """Return the plans that are issued in this time."""
        before = len(self.revisions)
        for moment in moments(self.plant.now, self.plant.now + hours * 60 * MINUTE, every):
            self.tick()
            self.plant.run(moment, self.desk.current.plan, self.broken)
        return self.revisions[before:]

    @property
    def estimate(self):
        return self.desk.cycle.state.estimate

    def set_volumes(self, **volumes_m3):
        self.plant.state = replace(self.plant.state, volumes_m3={**self.plant.state.volumes_m3, **volumes_m3})

    def restart(self):
        state = self.desk.cycle.state
        texts = {model.digest: model.text for model in state.models}
        self.desk.cycle = Cycle(self.plant.site, load_cycle_state(dump_document(state), texts.get), 0)
