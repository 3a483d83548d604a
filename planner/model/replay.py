"""Runs a schedule through the network and checks every limit. Shares no code with the solvers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import add, ge, le, mul, sub

from planner.model import replay_rules as rules
from planner.model.network import PerStep, Reservoir
from planner.model.plan import CostBreakdown
from planner.model.problem import Problem, Schedule
from planner.model.replay_rules import VOLUME_TOLERANCE_M3, Breach

__all__ = ["HARD_KINDS", "VOLUME_TOLERANCE_M3", "Breach", "Replay", "replay"]

# What no plan may do to save a level: the plant either cannot, or must not.
HARD_KINDS = frozenset(
    ("dry_run", "flow_range", "forced", "power_cap", "not_together", "min_run", "min_rest", "max_starts")
)

Rows = list[Sequence[float]]
NamedRows = dict[str | None, Sequence[float]]


@dataclass(frozen=True, slots=True)
class Replay:
    """Rows follow the problem's order and cover all steps; totals cover the planned steps."""

    volumes_m3: Rows  # at each step's end, between 0 and the capacity
    station_kw: Rows
    cost_breakdown: CostBreakdown
    energy_kwh: float
    starts: tuple[int, ...]
    breaches: tuple[Breach, ...]  # one for each element, kind and step

    @property
    def cost(self) -> float:
        return self.cost_breakdown.total

    @property
    def faults(self) -> tuple[Breach, ...]:
        return tuple(breach for breach in self.breaches if breach.kind in HARD_KINDS)


def replay(problem: Problem, schedule: Schedule) -> Replay:
    """Raises ValueError if the schedule does not have the problem's shape."""
    rules.check_shape(problem, schedule)
    hours = problem.step_hours
    planned = hours[: problem.planned_steps]
    volumes, breaches = _volumes(problem, schedule, hours)
    loads = _loads_kw(problem, schedule)
    station_kw = [loads[station.name] for station in problem.power_stations]
    starts = tuple(
        len(rules.start_steps(pump, states[: len(planned)]))
        for pump, states in zip(problem.pumps, schedule.pump_states, strict=True)
    )
    breaches += rules.breaches(problem, schedule, hours, station_kw)
    cost = CostBreakdown(
        energy=_energy_cost(problem, loads, planned),
        starts=sum((pump.start_cost * n for pump, n in zip(problem.pumps, starts, strict=True)), 0.0),
        demand_charge=_demand_charge(problem, station_kw),
        water=_water_cost(problem, schedule, planned),
    )
    energy_kwh = sum((_dot(load, planned) for load in loads.values()), 0.0)
    return Replay(volumes, station_kw, cost, energy_kwh, starts, tuple(breaches))


def _dot(left: Sequence[float], right: Sequence[float]) -> float:
    """Stops at the shorter row, which is how look-ahead steps stay out of the totals."""
    return sum(map(mul, left, right), 0.0)


def _add(
    rows: NamedRows, key: str | None, row: Iterable[float], operation: Callable[[float, float], float] = add
) -> None:
    rows[key] = list(map(operation, rows[key], row))


def _links(problem: Problem, schedule: Schedule) -> Iterator[tuple[str | None, str, Sequence[float]]]:
    for pump, states in zip(problem.pumps, schedule.pump_states, strict=True):
        yield pump.source, pump.target, [pump.states[state].flow_m3h for state in states]
    for well, flows in zip(problem.wells, schedule.well_flows_m3h, strict=True):
        yield None, well.target, flows
    for transfer, flows in zip(problem.transfers, schedule.transfer_flows_m3h, strict=True):
        yield transfer.source, transfer.target, flows


def _volumes(problem: Problem, schedule: Schedule, hours: PerStep) -> tuple[Rows, list[Breach]]:
    inflows: NamedRows = {r.name: [0.0] * len(hours) for r in problem.reservoirs}
    for source, target, flows in _links(problem, schedule):
        _add(inflows, target, flows)
        if source is not None:
            _add(inflows, source, flows, sub)
    for demand in problem.demands:
        _add(inflows, demand.source, demand.flow_m3h, sub)
    rows: Rows = []
    breaches: list[Breach] = []
    for reservoir in problem.reservoirs:
        changes = list(map(mul, inflows[reservoir.name], hours))
        volumes = list(accumulate(changes, initial=reservoir.initial_m3))[1:]
        if min(volumes) < 0 or max(volumes) > reservoir.capacity_m3:
            volumes = _clamped(reservoir, changes, _demand_m3(problem, reservoir, hours), breaches)
        breaches += _limit_breaches(reservoir, volumes)
        breaches += _end_breaches(reservoir, volumes, problem.planned_steps - 1)
        rows.append(volumes)
    return rows, breaches


def _demand_m3(problem: Problem, reservoir: Reservoir, hours: PerStep) -> list[float]:
    rows = [demand.flow_m3h for demand in problem.demands if demand.source == reservoir.name]
    return [max(0.0, sum(row[step] for row in rows)) * length for step, length in enumerate(hours)]


def _clamped(
    reservoir: Reservoir, changes: list[float], demand_m3: list[float], breaches: list[Breach]
) -> list[float]:
    """A shortage falls on the demand. What is left of it is water that a pump cannot have had."""
    volumes = []
    volume = reservoir.initial_m3
    for step, change in enumerate(changes):
        volume += change
        unserved = min(-volume, demand_m3[step])
        for kind, amount, limit in (
            ("spill", volume - reservoir.capacity_m3, reservoir.capacity_m3),
            ("unserved", unserved, 0.0),
            ("dry_run", -volume - unserved, 0.0),
        ):
            if amount > VOLUME_TOLERANCE_M3:
                breaches.append(Breach(reservoir.name, kind, step, amount, limit))
        volume = min(max(volume, 0.0), reservoir.capacity_m3)
        volumes.append(volume)
    return volumes


def _limit_breaches(reservoir: Reservoir, volumes: list[float]) -> Iterator[Breach]:
    if all(map(ge, volumes, reservoir.min_m3)) and all(map(le, volumes, reservoir.max_m3)):
        return
    for step, (volume, low, high) in enumerate(zip(volumes, reservoir.min_m3, reservoir.max_m3, strict=True)):
        if volume < low - VOLUME_TOLERANCE_M3:
            yield Breach(reservoir.name, "below_min", step, low - volume, low)
        if volume > high + VOLUME_TOLERANCE_M3:
            yield Breach(reservoir.name, "above_max", step, volume - high, high)


def _end_breaches(reservoir: Reservoir, volumes: list[float], last: int) -> Iterator[Breach]:
    low, high = reservoir.end_min_m3, reservoir.end_max_m3
    if volumes[last] < low - VOLUME_TOLERANCE_M3:
        yield Breach(reservoir.name, "end_below_min", last, low - volumes[last], low)
    if volumes[last] > high + VOLUME_TOLERANCE_M3:
        yield Breach(reservoir.name, "end_above_max", last, volumes[last] - high, high)


def _loads_kw(problem: Problem, schedule: Schedule) -> NamedRows:
    """The power drawn at each power station, and under None by whatever has none."""
    idle = [0.0] * problem.steps
    loads: NamedRows = {None: idle} | {s.name: idle for s in problem.power_stations}
    for pump, states in zip(problem.pumps, schedule.pump_states, strict=True):
        _add(loads, pump.power_station, [pump.states[state].power_kw for state in states])
    for well, flows in zip(problem.wells, schedule.well_flows_m3h, strict=True):
        if well.kwh_per_m3:
            _add(loads, well.power_station, (flow * well.kwh_per_m3 for flow in flows))
    for transfer, flows in zip(problem.transfers, schedule.transfer_flows_m3h, strict=True):
        _add(loads, transfer.power_station, (flow * transfer.kwh_per_m3 for flow in flows))
    return loads


def _energy_cost(problem: Problem, loads: NamedRows, planned: PerStep) -> float:
    prices = {None: problem.price} | {station.name: station.price for station in problem.power_stations}
    return sum(_dot(list(map(mul, load, planned)), prices[name]) for name, load in loads.items())


def _demand_charge(problem: Problem, station_kw: Rows) -> float:
    charge = 0.0
    for station, load in zip(problem.power_stations, station_kw, strict=True):
        if station.demand_charge_per_kw:
            rise = max(load[: problem.planned_steps]) - station.peak_kw
            charge += station.demand_charge_per_kw * max(0.0, rise)
    return charge


def _water_cost(problem: Problem, schedule: Schedule, planned: PerStep) -> float:
    pairs = zip(problem.wells, schedule.well_flows_m3h, strict=True)
    return sum((well.water_cost_per_m3 * _dot(flows, planned) for well, flows in pairs), 0.0)
