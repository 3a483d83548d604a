"""How the plant's state moves on while a step runs, and from one planning day into the next."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import date, timedelta

from planner.model.plan import PumpStep, Step
from planner.model.problem import Problem
from planner.model.state import PlantState, PumpHistory, WellHistory
from planner.site.schema import Site


def net_flows_m3h(site: Site, step: Step) -> dict[str, float]:
    """Into each reservoir. Elements that the site no longer has, or the step not yet, count for nothing."""
    net: dict[str | None, float] = dict.fromkeys([None, *site.reservoirs], 0.0)
    for name, pump in site.pumps.items():
        flow = step.pumps[name].flow_m3h if name in step.pumps else 0.0
        net[pump.source] -= flow
        net[pump.target] += flow
    for name, transfer in site.transfers.items():
        net[transfer.source] -= step.transfers.get(name, 0.0)
        net[transfer.target] += step.transfers.get(name, 0.0)
    for name, well in site.wells.items():
        net[well.target] += step.wells.get(name, 0.0)
    for name, demand in site.demands.items():
        net[demand.source] -= step.demands.get(name, 0.0)
    return {name: net[name] for name in site.reservoirs}


def loads_kw(site: Site, step: Step) -> dict[str | None, float]:
    """On each power station; under None, what has none."""
    loads: dict[str | None, float] = dict.fromkeys([None, *site.power_stations], 0.0)
    for name, pump in site.pumps.items():
        loads[pump.power_station] += step.pumps[name].power_kw if name in step.pumps else 0.0
    for name, well in site.wells.items():
        loads[well.power_station] += well.kwh_per_m3 * step.wells.get(name, 0.0)
    for name, transfer in site.transfers.items():
        loads[transfer.power_station] += transfer.kwh_per_m3 * step.transfers.get(name, 0.0)
    return loads


def as_run(site: Site, step: Step, pump_states: Mapping[str, float], well_flows: Mapping[str, float]) -> Step:
    """The step with what the plant really does in place of what was planned."""
    pumps = dict(step.pumps)
    for name, number in pump_states.items():
        if name in site.pumps and 0 <= number < len(site.pumps[name].states):
            state = site.pumps[name].states[int(number)]
            pumps[name] = PumpStep(int(number), state.flow_m3h, state.power_kw)
    return step._replace(pumps=pumps, wells={**step.wells, **well_flows})


def after_running(
    site: Site, state: PlantState, step: Step, duration: timedelta, forced_wells: Collection[str] = ()
) -> PlantState:
    """A well that was forced is free to take any flow afterwards, so it carries none."""
    minutes = duration.total_seconds() / 60
    net, loads = net_flows_m3h(site, step), loads_kw(site, step)
    return PlantState(
        volumes_m3={
            name: _physical(volume, volume + net[name] * minutes / 60, site.reservoirs[name].capacity)
            for name, volume in state.volumes_m3.items()
            if name in net
        },
        pumps={
            name: _held(state.pumps.get(name, PumpHistory()), run.state, minutes)
            for name, run in step.pumps.items()
        },
        wells={
            name: WellHistory(
                None if name in forced_wells else flow,
                state.wells.get(name, WellHistory()).drawn_m3 + flow * minutes / 60,
            )
            for name, flow in step.wells.items()
        },
        peaks_kw={name: max(peak, loads.get(name, 0.0)) for name, peak in state.peaks_kw.items()},
    )


def at_day_start(site: Site, state: PlantState, day: date) -> PlantState:
    """Starts and licences count by the day, and peaks by the billing period."""
    charges = {name: station.demand_charge for name, station in site.power_stations.items()}
    renewed = {name: 0.0 for name, charge in charges.items() if charge and charge.period_start(day) == day}
    return replace(
        state,
        pumps={name: replace(history, starts_used=0) for name, history in state.pumps.items()},
        wells={name: replace(history, drawn_m3=0.0) for name, history in state.wells.items()},
        peaks_kw={**state.peaks_kw, **renewed},
    )


def initial_state(problem: Problem) -> PlantState:
    return PlantState(
        volumes_m3={reservoir.name: reservoir.initial_m3 for reservoir in problem.reservoirs},
        pumps={pump.name: pump.history for pump in problem.pumps},
        wells={well.name: well.history for well in problem.wells},
        peaks_kw={s.name: s.peak_kw for s in problem.power_stations if s.demand_charge_per_kw},
    )


def forced_wells(problem: Problem, step: int) -> list[str]:
    return [well.name for well in problem.wells if well.forced and well.forced[step] is not None]


def _held(history: PumpHistory, state: int, minutes: float) -> PumpHistory:
    if bool(state) == bool(history.state):
        # Thousands of seconds must add up to a whole step, or a finished run would seem to go on.
        held = history.held_minutes + minutes
        return PumpHistory(state, _to_the_second(held), history.starts_used)
    return PumpHistory(state, minutes, history.starts_used + bool(state))


def _to_the_second(minutes: float) -> float:
    return round(minutes * 60, 3) / 60


def _physical(before_m3: float, after_m3: float, capacity_m3: float) -> float:
    """A gauge may read above the brim, but no flow lifts the water there."""
    return max(0.0, min(after_m3, max(before_m3, capacity_m3)))
