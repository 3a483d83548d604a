"""Predicts the tanks of an EPANET model through a part of one step, with the engine or without it."""

from dataclasses import replace
from datetime import datetime

from planner.hydraulics.simulator import at_fine_step
from planner.model.balance import raised_peaks_kw
from planner.model.hydraulics import FULL_WITHIN_M
from planner.model.simulator import ByName
from planner.model.state import PlantState, PumpHistory
from planner.planning.simulators import simulator_for
from planner.planning.state.cycle_state import HeldPlan
from planner.scenario.horizon import MINUTE

BELOW_THE_BRIM_M = 0.002  # where a full tank is taken to begin, so that its inlet is open


def as_gauged(
    held: HeldPlan, state: PlantState, start: datetime, end: datetime, settings: ByName
) -> PlantState:
    """Return the state that a real plant's gauges should show after a time under these settings.

    EPANET shuts a full tank's inlet for a whole hydraulic step, in which it drains. A real tank stays full
    for as long as the network can fill it, and so it does here.
    """
    problem = at_fine_step(held.problem)
    assert problem.hydraulics
    tanks = [tank for tank in problem.hydraulics.tanks if tank.name in state.volumes_m3]
    before_m3 = state.volumes_m3
    open_m3 = {t.name: min(before_m3[t.name], t.volume_m3(t.levels_m[-1] - BELOW_THE_BRIM_M)) for t in tanks}
    simulator, demands_m3h = simulator_for(problem), held.running_step(start).demands
    if state.controlled and any(volume_m3 < before_m3[name] for name, volume_m3 in open_m3.items()):
        # A level switch may be set at the very brim, and must see the true level.
        switched = simulator.advance(state, start, start, settings, demands_m3h).state
        state = replace(state, controlled=switched.controlled)
    interval = simulator.advance(replace(state, volumes_m3=open_m3), start, end, settings, demands_m3h)
    assert interval.hydraulics
    volumes_m3 = {}
    for tank in tanks:
        name = tank.name
        full_m3 = max(before_m3[name], tank.volumes_m3[-1])  # a gauge may read above the brim
        has_filled = tank.level_m(interval.hydraulics.highest_m3[name]) >= tank.levels_m[-1] - FULL_WITHIN_M
        moved_m3 = before_m3[name] + interval.state.volumes_m3[name] - open_m3[name]
        volumes_m3[name] = full_m3 if has_filled else min(moved_m3, full_m3)
    return replace(interval.state, volumes_m3=volumes_m3)


def as_planned(
    held: HeldPlan, state: PlantState, start: datetime, end: datetime, settings: ByName
) -> PlantState:
    """Return the state in which each tank has moved as the plan has it, and each pump has had its setting."""
    before_m3, after_m3, minutes = held.planned_m3(start), held.planned_m3(end), (end - start) / MINUTE
    volumes_m3 = dict(state.volumes_m3)
    loads_kw = {name: load.power_kw for name, load in held.running_step(start).power_stations.items()}
    for tank in held.problem.reservoirs:
        if (name := tank.name) in volumes_m3:
            moved_m3 = volumes_m3[name] + after_m3[name] - before_m3[name]
            volumes_m3[name] = min(max(moved_m3, 0.0), max(volumes_m3[name], tank.capacity_m3))
    return replace(
        state,
        volumes_m3=volumes_m3,
        pumps={
            n: state.pumps.get(n, PumpHistory()).after(int(each), minutes) for n, each in settings.items()
        },
        peaks_kw=raised_peaks_kw(held.problem, held.step_at(start), state.peaks_kw, loads_kw),
    )
