"""Runs a problem's model, in the engine's process, and turns the records into a replay or an interval."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import accumulate, compress

import numpy as np

from planner.hydraulics import checks, process
from planner.hydraulics.circling import circled_m3
from planner.hydraulics.scheduled import ScheduledModel
from planner.hydraulics.stepping import Record, Recorder
from planner.model.balance import Floats, raised_peaks_kw
from planner.model.hydraulics import NETWORK
from planner.model.limits import NODE_KINDS, Breach, LimitKind
from planner.model.plan import CostBreakdown, HydraulicStep, PumpStep
from planner.model.problem import Problem
from planner.model.replay import HydraulicRun, Replay, power_cap_breaches, turnover_breaches
from planner.model.replay_costs import NamedRows, Rows, billed_peaks, later_water_cost
from planner.model.simulator import ByName, HydraulicInterval, Interval
from planner.model.state import PlantState, PumpHistory

_NO_WATER_M3 = 1e-6


def open_model(problem: Problem) -> None:
    """Open the model for the runs of a problem's schedules, and of its own controls."""
    for own_controls in ((), (link.name for link in problem.pumps if link.forced_at(0) is None)):
        _recorder(problem, frozenset(own_controls))


def run(problem: Problem, state: PlantState, settings: Sequence[ByName]) -> Replay:
    """Run all steps, given the links' states in each. The links' own rules are not checked.

    The run is unbroken, but for where a link is taken from the model's controls or given back to them.
    """
    plant = _Plant(problem, state)
    records = {}
    for step, hours in enumerate(problem.step_hours):
        demands_m3h = {demand.name: demand.flow_m3h[step] for demand in problem.demands}
        records[step] = plant.run(step, 0, round(hours * 3600), settings[step], demands_m3h)
        if step + 1 == problem.planned_steps:
            starts = tuple(plant.pumps[p.name].starts_used - p.history.starts_used for p in problem.pumps)
    return _replay(plant, records, starts)


def advance(
    problem: Problem,
    state: PlantState,
    step: int,
    start: datetime,
    end: datetime,
    settings: ByName,
    demands_m3h: ByName,
) -> Interval:
    """Run on between two moments of a step.

    The engine counts whole seconds, so it runs those that end in the interval: fractions then add up.
    """
    first, last = (math.floor((moment - problem.edges[step]).total_seconds()) for moment in (start, end))
    plant = _Plant(problem, state)
    record = plant.run(step, first, max(1, last - first), settings, demands_m3h)  # a second tells the loads
    moved, hours = float(last > first), (end - start).total_seconds() / 3600

    before_m3, after_m3 = plant.volumes_m3(record.start_m), plant.volumes_m3(record.levels_m[-1])
    volumes_m3, lost_m3 = {}, {NETWORK: -moved * record.unserved_m3}
    for reservoir, before, after, spilt in zip(
        problem.reservoirs, before_m3, after_m3, record.spilt_m3.tolist(), strict=True
    ):
        if (name := reservoir.name) in state.volumes_m3:  # it may lie outside the tank, unlike the engine's
            unbounded_m3 = max(0.0, state.volumes_m3[name] + moved * (after - before))
            volumes_m3[name] = min(unbounded_m3, max(reservoir.capacity_m3, after))
            lost_m3[name] = unbounded_m3 - volumes_m3[name] + moved * spilt
    pumps = {
        name: state.pumps.get(name, PumpHistory()).after(int(settings[name]), hours * 60)
        if name in settings
        else history
        for name, history in plant.pumps.items()
    }
    loads_kw = plant.loads_kw(record)
    peaks_kw = raised_peaks_kw(
        problem, step, state.peaks_kw, {n: float(kw.max()) for n, kw in loads_kw.items()}
    )
    details: checks.Details = {}
    courses_m3 = plant.courses_m3([record])
    figures = HydraulicInterval(
        energy_cost=hours * plant.cost_per_hour(step, record),
        lowest_m3={name: min(course) for name, course in courses_m3.items()},
        highest_m3={name: max(course) for name, course in courses_m3.items()},
        step=plant.hydraulic_step(record),
        breaches=tuple(plant.breaches({step: record}, details)),
    )
    controlled = plant.recorder.model.controlled()
    return Interval(
        start,
        end,
        step,
        {name: history.state for name, history in pumps.items()},
        replace(state, volumes_m3=volumes_m3, pumps=pumps, peaks_kw=peaks_kw, controlled=controlled),
        {name: _mean(record, load) for name, load in loads_kw.items()},
        {name: lost for name, lost in lost_m3.items() if abs(lost) > _NO_WATER_M3},
        figures,
    )


def costs_per_hour(problem: Problem, step: int, powers_kw: Floats) -> Floats:
    """Return what each row of the pumps' powers costs in a step, at their prices or from spare generation."""
    assert problem.hydraulics
    drives = problem.hydraulics.drives
    prices = np.array([drive.price[step] for drive in drives], float)
    costs: Floats = powers_kw @ prices
    for station in problem.power_stations:
        if (spare_kw := -station.other_at(step)) > 0:
            # The pumps share it by their loads, since the model may give each a price of its own.
            own_kw = powers_kw * [drive.power_station == station.name for drive in drives]
            shares = spare_kw / np.maximum(own_kw.sum(axis=1), spare_kw)
            costs -= shares * (own_kw @ (prices - station.export_price))
    return costs


class _Plant:
    """A plant is a problem's network as it runs on from a state. It knows what the records mean in money."""

    recorder: Recorder

    def __init__(self, problem: Problem, state: PlantState) -> None:
        assert problem.hydraulics
        self.problem, self.hydraulics = problem, problem.hydraulics
        self.pumps = {pump.name: state.pumps.get(pump.name, PumpHistory()) for pump in problem.pumps}
        self._levels_m = [
            tank.level_m(state.volumes_m3.get(tank.name, reservoir.initial_m3))
            for tank, reservoir in zip(self.hydraulics.tanks, problem.reservoirs, strict=True)
        ]
        self._controlled = state.controlled
        self._own_controls: frozenset[str] | None = None

    def run(self, step: int, offset: int, seconds: int, settings: ByName, demands_m3h: ByName) -> Record:
        """Run for some seconds from an offset into a step. A link with no setting follows its controls."""
        problem, own_controls = self.problem, frozenset(self.pumps.keys() - settings.keys())
        is_new = own_controls != self._own_controls
        if is_new:
            if self._own_controls is not None:
                self._controlled = self.recorder.model.controlled()
            self.recorder, self._own_controls = _recorder(problem, own_controls), own_controls
        model = self.recorder.model
        periods = list(model.periods_of(step, self.hydraulics.model_seconds[step] + offset, seconds))
        flows_m3h = [demands_m3h.get(demand.name, 0.0) for demand in problem.demands]
        if is_new:
            known = dict(self._handed_over()) | dict(self._controlled)
            model.reset(self._levels_m, model.completed(known, periods[0], self._levels_m, flows_m3h))
        states = {at: int(settings[name]) for at, name in enumerate(self.pumps) if name in settings}
        record = self.recorder.run(periods, states, flows_m3h, self.hydraulics.step_seconds)
        self._levels_m = record.levels_m[-1].tolist()
        for at, name in enumerate(self.pumps):
            if name in settings:
                self.pumps[name] = self.pumps[name].after(states[at], seconds / 60)
            else:
                for running, length in zip(record.running, record.seconds, strict=True):
                    self.pumps[name] = self.pumps[name].after(int(running[at]), length / 60)
        return record

    def _handed_over(self) -> Iterator[tuple[str, float]]:
        """Yield the settings in which level switches and rules find the links whose past is known."""
        model = self.recorder.model
        for (name, history), link, settings in zip(
            self.pumps.items(), model.links, model.settings, strict=True
        ):
            if link in model.sensing and (history.state or math.isfinite(history.held_minutes)):
                yield name, settings[min(history.state, len(settings) - 1)].number

    def volumes_m3(self, levels_m: Floats) -> list[float]:
        """Return the tanks' volumes at these levels."""
        return [tank.volume_m3(level) for tank, level in zip(self.hydraulics.tanks, levels_m, strict=True)]

    def courses_m3(self, records: Sequence[Record]) -> dict[str, list[float]]:
        """Return each tank's volume after each hydraulic step."""
        courses_m = np.array([levels for record in records for levels in record.levels_m]).T
        return {
            tank.name: np.interp(levels_m, tank.levels_m, tank.volumes_m3).tolist()
            for tank, levels_m in zip(self.hydraulics.tanks, courses_m, strict=True)
        }

    def loads_kw(self, record: Record) -> dict[str | None, Floats]:
        """Return each meter's load in each hydraulic step."""
        powers_kw, drives = np.array(record.powers_kw), self.hydraulics.drives
        return {
            name: powers_kw @ np.array([drive.power_station == name for drive in drives], float)
            for name in self.problem.meters
        }

    def cost_per_hour(self, step: int, record: Record) -> float:
        """Return the mean cost of the pumps' power."""
        return _mean(record, costs_per_hour(self.problem, step, np.array(record.powers_kw)))

    def link_steps(self, record: Record) -> dict[str, PumpStep]:
        """Return what each pump and switched valve did. Its state is 1 if it was on at any time."""
        seconds, names = np.array(record.seconds), [drive.name for drive in self.hydraulics.drives]
        powers_kw = dict(
            zip(names, (seconds @ np.array(record.powers_kw) / seconds.sum()).tolist(), strict=True)
        )
        flows_m3h = (record.forward_m3 - record.backward_m3) * 3600 / seconds.sum()
        return {
            name: PumpStep(int(ran), float(flows_m3h[link]), powers_kw.get(name, 0.0))
            for (name, link), ran in zip(
                self.recorder.watched.items(), np.any(record.running, axis=0), strict=True
            )
        }

    def hydraulic_step(self, record: Record) -> HydraulicStep:
        """Return the figures that a plan publishes for the network."""
        pressures_m = checks.reported_m(record.pressures_m, self.recorder.pressure_limits_m)
        lowest = int(pressures_m.argmin()) if np.isfinite(pressures_m).any() else None
        names = [tank.name for tank in self.hydraulics.tanks]
        return HydraulicStep(
            levels_m=dict(zip(names, record.levels_m[-1].tolist(), strict=True)),
            valves=self.hydraulics.valves,
            automatic_pumps={n: ran for n, ran in self.link_steps(record).items() if n not in self.pumps},
            demand_m3h=record.demand_m3 * 3600 / sum(record.seconds),
            lowest_pressure_m=None if lowest is None else float(pressures_m[lowest]),
            lowest_pressure_at=None if lowest is None else self.recorder.junction_names[lowest],
        )

    def breaches(self, records: Mapping[int, Record], details: checks.Details) -> Iterator[Breach]:
        """Yield what the records of some steps break, at any hydraulic step."""
        for step, record in records.items():
            yield from checks.level_breaches(self.problem, step, record)
            yield from checks.engine_breaches(self.hydraulics.model.name, step, record, details)
        yield from checks.pressure_breaches(self.recorder, records, details)


def _recorder(problem: Problem, own_controls: frozenset[str]) -> Recorder:
    """Return a recorder for a problem. One that is open already serves if only times and figures differ."""
    hydraulics = problem.hydraulics
    assert hydraulics
    set_up = (
        hydraulics.model,
        own_controls,
        tuple(link.name for link in problem.pumps),
        tuple(tank.name for tank in hydraulics.tanks),
        tuple((drive.name, drive.speeds) for drive in hydraulics.drives),
        tuple(hydraulics.demand_patterns[demand.name] for demand in problem.demands),
        (hydraulics.default_pressure_m, *hydraulics.min_pressure_m.items()),
    )
    return process.kept(set_up, lambda: Recorder(ScheduledModel(problem, own_controls=own_controls)))


def _replay(plant: _Plant, records: Mapping[int, Record], starts: tuple[int, ...]) -> Replay:
    """Sum the records of all steps up. Totals cover the planned steps."""
    problem, hydraulics, every = plant.problem, plant.hydraulics, list(records.values())
    planned, hours = every[: problem.planned_steps], problem.step_hours
    details: checks.Details = {}
    breaches = list(plant.breaches(records, details))
    ends = zip(hydraulics.tanks, problem.reservoirs, planned[-1].levels_m[-1].tolist(), strict=True)
    for tank, reservoir, level_m in ends:
        breaches += checks.end_breaches(tank, reservoir, len(planned) - 1, level_m)

    loads_kw = [plant.loads_kw(record) for record in every]
    highest_kw: NamedRows = {
        name: [float(loads[name].max()) for loads in loads_kw] for name in problem.meters
    }
    for station in problem.power_stations:
        breaches += power_cap_breaches(problem, station, highest_kw[station.name])
    peaks = billed_peaks(problem, highest_kw)

    courses_m3 = plant.courses_m3(every)
    last_of_step = [count - 1 for count in accumulate(len(record.seconds) for record in every)]
    volumes_m3: Rows = [[course[last] for last in last_of_step] for course in courses_m3.values()]
    for reservoir, row_m3 in zip(problem.reservoirs, volumes_m3, strict=True):
        breaches += turnover_breaches(problem, reservoir, row_m3)

    troubled = {breach.element for breach in breaches if breach.kind in NODE_KINDS | {LimitKind.TURNOVER}}
    link_steps = [plant.link_steps(record) for record in every]
    lowest_m = np.min([record.pressures_m for record in planned], axis=0)
    is_low = lowest_m < plant.recorder.pressure_limits_m - checks.PRESSURE_TOLERANCE_M
    return Replay(
        volumes_m3=volumes_m3,
        station_kw=[
            [_mean(record, loads[station.name]) for record, loads in zip(every, loads_kw, strict=True)]
            for station in problem.power_stations
        ],
        cost_breakdown=CostBreakdown(
            energy=sum(
                hours[step] * plant.cost_per_hour(step, record) for step, record in enumerate(planned)
            ),
            starts=sum((p.start_cost * count for p, count in zip(problem.pumps, starts, strict=True)), 0.0),
            demand_charge=peaks.cost,
        ),
        energy_kwh=float(_energies_kwh(planned).sum()),
        starts=starts,
        breaches=tuple(breaches),
        peaks_kw=peaks.peaks_kw,
        later_cost=peaks.later_cost + later_water_cost(problem, volumes_m3),
        hydraulics=HydraulicRun(
            steps=tuple(map(plant.hydraulic_step, every)),
            links=[[steps[link.name] for steps in link_steps] for link in problem.pumps],
            seconds=tuple(accumulate(length for record in every for length in record.seconds)),
            courses_m3=list(courses_m3.values()),
            lowest_pressures_m=dict(zip(plant.recorder.junction_names, lowest_m.tolist(), strict=True)),
            low_junctions=tuple(compress(plant.recorder.junction_names, is_low)),
            demand_m3=sum(record.demand_m3 for record in planned),
            unserved_m3=sum(record.unserved_m3 for record in planned),
            spilt_m3=dict(
                zip(courses_m3, np.sum([r.spilt_m3 for r in planned], axis=0).tolist(), strict=True)
            ),
            details=details,
            supplies={name: plant.recorder.layout.supply(name) for name in troubled},
            routes=_routes(plant, planned),
            circled_m3=_circled_m3(plant, planned),
        ),
    )


def _routes(plant: _Plant, records: Sequence[Record]) -> Floats:
    """Return the rows of `HydraulicRun.routes`."""
    recorder, hours = plant.recorder, plant.problem.step_hours[: len(records)]
    # The tanks come first, then the junctions. All reservoirs are one source, which is last.
    junctions, tanks = len(recorder.model.junctions), len(recorder.tanks)
    places = np.full(recorder.node_count, -1)
    places[:junctions], places[recorder.tanks] = tanks + np.arange(junctions), np.arange(tanks)
    ends = places[np.array(recorder.layout.ends) - 1]
    prices = [np.average(drive.price[: len(hours)], weights=hours) for drive in plant.hydraulics.drives]
    costs = np.zeros(recorder.link_count)
    costs[recorder.pumps] = _energies_kwh(records) * prices
    forward = np.column_stack([ends, sum(record.forward_m3 for record in records), costs])
    backward = np.column_stack([ends[:, ::-1], sum(record.backward_m3 for record in records), 0 * costs])
    routes = np.concatenate([forward, backward])
    carrying: Floats = routes[routes[:, 2] > _NO_WATER_M3]
    return carrying


def _circled_m3(plant: _Plant, records: Sequence[Record]) -> dict[str, float]:
    """Return `HydraulicRun.circled_m3`."""
    recorder, names = plant.recorder, (drive.name for drive in plant.hydraulics.drives)
    moved_m3 = np.array([record.forward_m3 - record.backward_m3 for record in records])
    return circled_m3(recorder.layout.ends, dict(zip(recorder.pumps.tolist(), names, strict=True)), moved_m3)


def _energies_kwh(records: Sequence[Record]) -> Floats:
    """Return each pump's energy. The engine's own report is by the day, and doubles the demand charge."""
    energies_kwh: Floats = (
        np.sum([np.array(r.seconds) @ np.array(r.powers_kw) for r in records], axis=0) / 3600
    )
    return energies_kwh


def _mean(record: Record, values: Floats) -> float:
    """Return the mean over time of a figure that has a value in each hydraulic step."""
    return float(np.dot(record.seconds, values)) / sum(record.seconds)
