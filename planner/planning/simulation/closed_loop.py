"""The planning cycle and a simulated plant, joined on a clock that waits for every solve."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime

from planner.ingest.readings.levels import Level
from planner.planning.cycle import Cycle
from planner.planning.cycle.jobs import run_job
from planner.planning.simulation.plant import Run, SimulatedPlant
from planner.planning.state.cycle_state import HeldPlan
from planner.planning.state.feeds import Feeds


class ClosedLoop:
    """The plant reports its levels, pump states and well flows without error or delay."""

    def __init__(self, cycle: Cycle, plant: SimulatedPlant, feeds: Feeds) -> None:
        self.cycle, self.plant, self.feeds = cycle, plant, feeds
        self._has_run = False

    def plan(self) -> list[HeldPlan]:
        """Makes every plan that is due at the plant's time, and returns them."""
        now, feeds = self.plant.now, self._reported()
        issued: list[HeldPlan] = []
        while job := self.cycle.tick(now, feeds).job:
            issued += self.cycle.finish(run_job(job), now).issued
        return issued

    def run(self, until: datetime) -> list[Run]:
        current, self._has_run = self.cycle.state.current, True
        return self.plant.run(until, current.plan if current else None, self.feeds.outages)

    def play(self, moments: Iterable[datetime]) -> tuple[list[Run], list[HeldPlan]]:
        """Plans what is due, runs on to the next moment, and so on."""
        runs: list[Run] = []
        issued: list[HeldPlan] = []
        for moment in moments:
            issued += self.plan()
            runs += self.run(moment)
        return runs, issued

    def _reported(self) -> Feeds:
        plant = self.plant
        levels = {name: Level(volume, plant.now, ()) for name, volume in plant.volumes_m3.items()}
        if not self._has_run:
            return replace(self.feeds, levels=levels)
        return replace(
            self.feeds, levels=levels, pump_states=plant.pump_states, well_flows=plant.well_flows_m3h
        )
