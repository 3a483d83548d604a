"""Chooses the simulator for a problem, and holds the volume balance, which takes all flows as given."""

from bisect import bisect_right
from dataclasses import replace
from datetime import datetime
from functools import cached_property

from planner.hydraulics.simulator import EpanetSimulator
from planner.model.balance import empty_balance, raised_peaks_kw, stored_m3
from planner.model.problem import Problem, Schedule
from planner.model.replay import Replay, replay
from planner.model.simulator import ByName, Interval, Simulator
from planner.model.state import PlantState, PumpHistory, WellHistory
from planner.planning.baseline.level_control import rival_control

_LONG_AT_REST, _NOTHING_DRAWN = PumpHistory(), WellHistory()


def simulator_for(problem: Problem) -> Simulator:
    """Return the simulator of a problem. This is the only place where one is chosen."""
    return EpanetSimulator(problem) if problem.hydraulics else VolumeBalance(problem)


class VolumeBalance(Simulator):
    """The volume balance adds up the flows into each reservoir. No flow depends on a level or a pressure."""

    def run(self, schedule: Schedule) -> Replay:
        return replay(self.problem, schedule)

    def baseline_settings(self) -> list[ByName]:
        rows = list(zip(self.problem.links, rival_control(self.problem).settings, strict=True))
        return [{link.name: row[step] for link, row in rows} for step in range(self.problem.steps)]

    @cached_property
    def baseline(self) -> Replay:
        return self.run(rival_control(self.problem))

    def advance(
        self, state: PlantState, start: datetime, end: datetime, settings: ByName, demands_m3h: ByName
    ) -> Interval:
        problem, minutes = self.problem, (end - start).total_seconds() / 60
        step = bisect_right(problem.edges, start) - 1
        balance = empty_balance(problem, 0.0)
        for link in problem.links:
            setting = settings[link.name]
            balance.add(link, link.flow_m3h(step, setting), link.power_kw(step, setting))
        for demand in problem.demands:
            balance.fill(demand.source, -demand.share * demands_m3h.get(demand.name, 0.0))

        volumes, lost, pumps, wells = dict(state.volumes_m3), {}, {}, {}
        for reservoir in problem.reservoirs:
            if (name := reservoir.name) in volumes:
                volumes[name] = unbounded_m3 = volumes[name] + balance.inflow[name] * minutes / 60
                if not 0.0 <= unbounded_m3 <= reservoir.capacity_m3:
                    volumes[name] = stored_m3(reservoir, unbounded_m3)
                    lost[name] = unbounded_m3 - volumes[name]
        for pump in problem.pumps:
            history = state.pumps.get(pump.name, _LONG_AT_REST)
            pumps[pump.name] = history.after(int(settings[pump.name]), minutes)
        for well in problem.wells:
            drawn, order = state.wells.get(well.name, _NOTHING_DRAWN), settings[well.name]
            forced, given_m3h = well.forced_at(step) is not None, well.flow_m3h(step, order)
            wells[well.name] = drawn.after(order, minutes, forced=forced, given_m3h=given_m3h)
        peaks_kw = raised_peaks_kw(problem, step, state.peaks_kw, balance.load_kw)
        after = replace(state, volumes_m3=volumes, pumps=pumps, wells=wells, peaks_kw=peaks_kw)
        return Interval(start, end, step, settings, after, balance.load_kw, lost)
