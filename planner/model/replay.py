"""Runs a schedule through the network and checks every limit.

Every plan passes this check before it is published. It shares no code with the solvers or the balance,
so that a fault in them cannot hide here too. `CHECKS`, at the end, lists the checks of each element.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from operator import add, ge, le, mul, sub
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.model.elements import Element, PerStep, PowerStation, Pump, Reservoir, Transfer, Well
from planner.model.limits import Breach, LimitKind
from planner.model.plan import CostBreakdown, HydraulicStep, PumpStep
from planner.model.problem import Problem, Schedule
from planner.model.replay_costs import (
    NamedRows,
    Rows,
    billed_peaks,
    dot,
    energy_added,
    later_water_cost,
    later_well_cost,
    water_cost,
)

VOLUME_TOLERANCE_M3 = 5e-4
FLOW_TOLERANCE_M3H = 1e-5
POWER_TOLERANCE_KW = 1e-4
TIME_TOLERANCE_MINUTES = 1e-6


class Supply(NamedTuple):
    """A supply names the pumps and switched valves that bear on a tank or a junction."""

    direct: tuple[str, ...]  # whose water reaches it through no other
    further: tuple[str, ...]  # that lie upstream of those
    drawing: tuple[str, ...]  # that take water out of its zone
    tanks: tuple[str, ...]  # whose water reaches it through none of them


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class HydraulicRun:
    """This is what a replay holds in addition on a site with an EPANET model."""

    steps: tuple[HydraulicStep, ...]
    links: Sequence[Sequence[PumpStep]]  # a row for each of `Problem.pumps`; state 1 says that it was on
    seconds: tuple[int, ...]  # from the problem's start to the end of each hydraulic step
    courses_m3: Sequence[Sequence[float]]  # each tank's volume at those times
    lowest_pressures_m: Mapping[str, float]  # in the planned steps, at each junction that has a limit
    low_junctions: tuple[str, ...]  # all that fall below it; the breaches name only the worst
    demand_m3: float  # in the planned steps, as are the next two
    unserved_m3: float
    spilt_m3: Mapping[str, float]
    details: Mapping[tuple[str, LimitKind, int], str]  # a clause on a breach, by its element, kind and step
    supplies: Mapping[str, Supply]  # of each tank or junction that breaks a limit
    # A row for each way that water took: from which node, to which, the m3, and the cost at the mean price.
    # The tanks are the first nodes, and -1 is any source.
    routes: NDArray[np.float64]
    # For each pump, what came back from its outlet to its inlet within a step, in the planned steps.
    circled_m3: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Replay:
    """A replay tells what a schedule does.

    Rows follow the problem's order and cover all steps. Totals cover the planned steps.
    """

    volumes_m3: Rows  # at each step's end, between 0 and the capacity
    station_kw: Rows  # of the links alone
    cost_breakdown: CostBreakdown
    energy_kwh: float
    starts: tuple[int, ...]
    breaches: tuple[Breach, ...]  # one for each element, kind and step
    hydraulics: HydraulicRun | None = None
    peaks_kw: Mapping[str, float] = field(default_factory=dict)  # of each demand charge, after the day
    later_cost: float = 0.0  # that the schedule leaves to later days, by the problem's outlook

    @property
    def cost(self) -> float:
        """Return the whole cost."""
        return self.cost_breakdown.total

    @property
    def objective(self) -> float:
        """Return what the solvers minimise: the cost, and that which is left to later days."""
        return self.cost + self.later_cost

    @property
    def hard_breaches(self) -> tuple[Breach, ...]:
        """Return the breaches of what no plan may break to save a level."""
        return tuple(breach for breach in self.breaches if breach.kind.priority.is_hard)

    def breaches_before(self, step: int) -> list[Breach]:
        """Return the breaches of the steps before this one, such as the first of the look-ahead."""
        return [breach for breach in self.breaches if breach.step < step]


def replay(problem: Problem, schedule: Schedule) -> Replay:
    """Work out a schedule's volumes, loads, costs and breaches. Raise ValueError for a wrong shape."""
    _check_shape(problem, schedule)
    planned_hours = problem.step_hours[: problem.planned_steps]
    inflows_m3h, loads_kw = _inflows_and_loads(problem, schedule)
    volumes_m3: Rows = []
    breaches: list[Breach] = []
    for reservoir in problem.reservoirs:
        volumes, losses = _volumes(problem, reservoir, inflows_m3h[reservoir.name])
        volumes_m3.append(volumes)
        breaches += [*losses, *_checked(problem, [reservoir], [volumes])]
    station_kw = [loads_kw[station.name] for station in problem.power_stations]
    breaches += _checked(problem, problem.links, schedule.settings)
    breaches += _checked(problem, problem.power_stations, station_kw)
    breaches += _not_together(problem, schedule)
    starts = tuple(
        len(_start_steps(problem, pump, states))
        for pump, states in zip(problem.pumps, schedule.pump_states, strict=True)
    )
    peaks = billed_peaks(problem, loads_kw)
    last_orders_m3h = [orders[problem.planned_steps - 1] for orders in schedule.well_flows_m3h]
    drawn_m3 = [
        dot(well.flows_m3h(orders), planned_hours)
        for well, orders in zip(problem.wells, schedule.well_flows_m3h, strict=True)
    ]
    return Replay(
        volumes_m3=volumes_m3,
        station_kw=station_kw,
        cost_breakdown=CostBreakdown(
            energy=sum(
                (energy_added(meter, loads_kw[n], planned_hours) for n, meter in problem.meters.items()), 0.0
            ),
            starts=dot([pump.start_cost for pump in problem.pumps], starts),
            demand_charge=peaks.cost,
            water=sum(map(water_cost, problem.wells, drawn_m3), 0.0),
        ),
        energy_kwh=sum((dot(load, planned_hours) for load in loads_kw.values()), 0.0),
        starts=starts,
        breaches=tuple(breaches),
        peaks_kw=peaks.peaks_kw,
        later_cost=peaks.later_cost
        + later_water_cost(problem, volumes_m3)
        + sum(map(later_well_cost, problem.wells, drawn_m3, last_orders_m3h)),
    )


def link_breaches(problem: Problem, schedule: Schedule) -> list[Breach]:
    """Return the breaches of the links' own rules, which hold whatever the water does."""
    _check_shape(problem, schedule)
    return [*_checked(problem, problem.links, schedule.settings), *_not_together(problem, schedule)]


def _checked(problem: Problem, elements: Sequence[Element], rows: Sequence[object]) -> list[Breach]:
    """Return what the `CHECKS` find in each element's row."""
    breaches: list[Breach] = []
    for element, row in zip(elements, rows, strict=True):
        for check in CHECKS[type(element)]:
            breaches += check(problem, element, row)
    return breaches


def _check_shape(problem: Problem, schedule: Schedule) -> None:
    rows = schedule.settings
    if len(rows) != len(problem.links) or any(len(row) != problem.steps for row in rows):
        raise ValueError("the schedule needs a row for each element and a value for each step")
    for pump, states in zip(problem.pumps, schedule.pump_states, strict=True):
        if min(states) < 0 or max(states) >= len(pump.states):
            raise ValueError(f"the schedule gives {pump.name} a state that it does not have")


def _inflows_and_loads(problem: Problem, schedule: Schedule) -> tuple[NamedRows, NamedRows]:
    """Return each reservoir's net inflow in m3/h, and each meter's load in kW."""
    nothing = [0.0] * problem.steps
    inflows: NamedRows = {reservoir.name: nothing for reservoir in problem.reservoirs}
    loads: NamedRows = dict.fromkeys(problem.meters, nothing)
    for link, settings in zip(problem.links, schedule.settings, strict=True):
        flows = link.flows_m3h(settings)
        inflows[link.target] = list(map(add, inflows[link.target], flows))
        if link.source is not None:
            inflows[link.source] = list(map(sub, inflows[link.source], flows))
        if any(powers := link.powers_kw(settings)):
            loads[link.power_station] = list(map(add, loads[link.power_station], powers))
    for demand in problem.demands:
        inflows[demand.source] = list(map(sub, inflows[demand.source], demand.flow_m3h))
    return inflows, loads


def _volumes(
    problem: Problem, reservoir: Reservoir, inflow_m3h: Sequence[float]
) -> tuple[list[float], list[Breach]]:
    """Return the volume at the end of each step, and the water that was spilt or lacking.

    A shortage falls on the demand. What is left of it is water that a pump cannot have had.
    """
    changes_m3 = list(map(mul, inflow_m3h, problem.step_hours))
    volumes = list(accumulate(changes_m3, initial=reservoir.initial_m3))[1:]
    losses: list[Breach] = []
    if min(volumes) >= 0 and max(volumes) <= reservoir.capacity_m3:
        return volumes, losses
    demands = [demand.flow_m3h for demand in problem.demands if demand.source == reservoir.name]
    volume = reservoir.initial_m3
    for step, hours in enumerate(problem.step_hours):
        volume += changes_m3[step]
        unserved = min(-volume, max(0.0, sum(flows[step] for flows in demands)) * hours)
        for kind, amount, limit in (
            (LimitKind.SPILL, volume - reservoir.capacity_m3, reservoir.capacity_m3),
            (LimitKind.UNSERVED, unserved, 0.0),
            (LimitKind.DRY_RUN, -volume - unserved, 0.0),
        ):
            if amount > VOLUME_TOLERANCE_M3:
                losses.append(Breach(reservoir.name, kind, step, amount, limit))
        volume = volumes[step] = min(max(volume, 0.0), reservoir.capacity_m3)
    return volumes, losses


def _volume_limits(problem: Problem, reservoir: Reservoir, volumes: list[float]) -> Iterator[Breach]:
    if all(map(ge, volumes, reservoir.min_m3)) and all(map(le, volumes, reservoir.max_m3)):
        return  # the usual case, and much quicker
    for step, (volume, low, high) in enumerate(zip(volumes, reservoir.min_m3, reservoir.max_m3, strict=True)):
        if volume < low - VOLUME_TOLERANCE_M3:
            yield Breach(reservoir.name, LimitKind.BELOW_MIN, step, low - volume, low)
        if volume > high + VOLUME_TOLERANCE_M3:
            yield Breach(reservoir.name, LimitKind.ABOVE_MAX, step, volume - high, high)


def _end_limits(problem: Problem, reservoir: Reservoir, volumes: list[float]) -> Iterator[Breach]:
    last, low, high = problem.planned_steps - 1, reservoir.end_min_m3, reservoir.end_max_m3
    if volumes[last] < low - VOLUME_TOLERANCE_M3:
        yield Breach(reservoir.name, LimitKind.END_BELOW_MIN, last, low - volumes[last], low)
    if volumes[last] > high + VOLUME_TOLERANCE_M3:
        yield Breach(reservoir.name, LimitKind.END_ABOVE_MAX, last, volumes[last] - high, high)


def turnover_breaches(problem: Problem, reservoir: Reservoir, volumes: Sequence[float]) -> Iterator[Breach]:
    """Check the day's highest volume less its lowest, from a reservoir's volume at each step's end."""
    if least_m3 := reservoir.min_turnover_m3:
        day = (*reservoir.earlier_m3, reservoir.initial_m3, *volumes[: problem.planned_steps])
        if (lacking_m3 := least_m3 - (max(day) - min(day))) > VOLUME_TOLERANCE_M3:
            yield Breach(reservoir.name, LimitKind.TURNOVER, problem.planned_steps - 1, lacking_m3, least_m3)


def power_cap_breaches(problem: Problem, station: PowerStation, load_kw: Sequence[float]) -> Iterator[Breach]:
    """Check the metered load in each step in which links draw power, given their load."""
    if not station.other_kw and all(map(le, load_kw, station.max_kw)):
        return
    for step, (power, cap) in enumerate(zip(load_kw, station.max_kw, strict=True)):
        if min(power, excess := power + station.other_at(step) - cap) > POWER_TOLERANCE_KW:
            yield Breach(station.name, LimitKind.POWER_CAP, step, excess, cap)


def _not_together(problem: Problem, schedule: Schedule) -> Iterator[Breach]:
    for group in problem.not_together:
        rows = [row for link, row in zip(problem.links, schedule.settings, strict=True) if link.name in group]
        for step, settings in enumerate(zip(*rows, strict=True)):
            if (running := sum(setting > FLOW_TOLERANCE_M3H for setting in settings)) > 1:
                yield Breach(", ".join(group), LimitKind.NOT_TOGETHER, step, running - 1, 1)


def _forced_states(problem: Problem, pump: Pump, states: Sequence[int]) -> Iterator[Breach]:
    for step, forced in enumerate(pump.forced):
        if forced is not None and states[step] != forced:
            flow, wanted = pump.flow_m3h(step, states[step]), pump.flow_m3h(step, forced)
            yield Breach(pump.name, LimitKind.FORCED, step, abs(flow - wanted), wanted)


def _held_states(problem: Problem, pump: Pump, states: Sequence[int]) -> Iterator[Breach]:
    """Check that a pump keeps its state wherever it may not switch, which counts as forcing that state."""
    for step, may_switch in enumerate(pump.may_switch[1:], 1):
        if not may_switch and states[step] != states[step - 1]:
            flow, wanted = pump.flow_m3h(step, states[step]), pump.flow_m3h(step, states[step - 1])
            yield Breach(pump.name, LimitKind.FORCED, step, abs(flow - wanted), wanted)


def _min_run_and_rest(problem: Problem, pump: Pump, states: Sequence[int]) -> Iterator[Breach]:
    if not (pump.min_run_minutes or pump.min_rest_minutes):
        return
    running, held_minutes, carried_in = pump.history.state > 0, pump.history.held_minutes, True
    for step, state in enumerate(states):
        if (state > 0) != running:
            kind = LimitKind.MIN_RUN if running else LimitKind.MIN_REST
            least = pump.min_run_minutes if running else pump.min_rest_minutes
            excused = carried_in and pump.forced_at(step) == state
            if held_minutes < least - TIME_TOLERANCE_MINUTES and not excused:
                yield Breach(pump.name, kind, step, least - held_minutes, least)
            running, held_minutes, carried_in = not running, 0.0, False
        held_minutes += problem.step_hours[step] * 60


def _max_starts(problem: Problem, pump: Pump, states: Sequence[int]) -> Iterator[Breach]:
    if pump.max_starts is not None:
        allowed = max(0, pump.max_starts - pump.history.starts_used)
        for step in _start_steps(problem, pump, states)[allowed:]:
            yield Breach(pump.name, LimitKind.MAX_STARTS, step, 1.0, pump.max_starts)


def _start_steps(problem: Problem, pump: Pump, states: Sequence[int]) -> list[int]:
    """List the planned steps in which the pump starts."""
    before = (pump.history.state, *states)
    return [step for step in range(problem.planned_steps) if states[step] and not before[step]]


def _well_flows(problem: Problem, well: Well, flows: PerStep) -> Iterator[Breach]:
    """Check that a well is ordered its forced flows, and holds a possible order between switching times."""
    before = carried_in = well.history.flow_m3h
    possible = None  # the last flow that was found to be in range, which spares most checks
    for step, flow in enumerate(flows):
        if well.forced and (forced := well.forced[step]) is not None:
            yield from _flow_outside(well.name, LimitKind.FORCED, step, flow, forced, forced)
            before = carried_in = None
            continue
        if well.may_switch[step]:
            carried_in = None
        elif before is not None and flow != before:
            yield from _flow_outside(well.name, LimitKind.WELL_HOLD, step, flow, before, before)
        if flow != possible and not (carried_in is not None and abs(flow - carried_in) <= FLOW_TOLERANCE_M3H):
            found = list(_well_range(well, step, flow))
            possible = None if found else flow
            yield from found
        before = flow


def _well_range(well: Well, step: int, flow: float) -> Iterator[Breach]:
    low, high = well.min_m3h, well.max_m3h
    if well.levels_m3h:
        low = high = min(well.levels_m3h, key=lambda level: abs(level - flow))
    return _flow_outside(well.name, LimitKind.FLOW_RANGE, step, flow, low, high)


def _licence(problem: Problem, well: Well, orders: PerStep) -> Iterator[Breach]:
    hours, last = problem.step_hours[: problem.planned_steps], problem.planned_steps - 1
    drawn_m3 = well.history.drawn_m3 + dot(well.flows_m3h(orders), hours)
    for kind, limit_m3, excess_m3 in (
        (LimitKind.DAILY_MIN, well.daily_min_m3, well.daily_min_m3 - drawn_m3),
        (LimitKind.DAILY_MAX, well.daily_max_m3, drawn_m3 - well.daily_max_m3),
        (LimitKind.VOLUME_MIN, well.due_m3, well.due_m3 - drawn_m3),
        (LimitKind.VOLUME_MAX, well.left_m3, drawn_m3 - well.left_m3),
    ):
        if excess_m3 > VOLUME_TOLERANCE_M3:
            yield Breach(well.name, kind, last, excess_m3, limit_m3)


def _transfer_flows(problem: Problem, transfer: Transfer, flows: PerStep) -> Iterator[Breach]:
    name, low, high = transfer.name, transfer.min_m3h, transfer.max_m3h
    for step, flow in enumerate(flows):
        if (forced := transfer.forced_at(step)) is not None:
            yield from _flow_outside(name, LimitKind.FORCED, step, flow, forced, forced)
        elif not (transfer.may_stop and abs(flow) <= FLOW_TOLERANCE_M3H):
            yield from _flow_outside(name, LimitKind.FLOW_RANGE, step, flow, low, high)


def _flow_outside(
    name: str, kind: LimitKind, step: int, flow: float, low: float, high: float
) -> Iterator[Breach]:
    # Written so that a flow that is not a number fails.
    if not low - FLOW_TOLERANCE_M3H <= flow <= high + FLOW_TOLERANCE_M3H:
        limit = low if flow < low else high
        yield Breach(name, kind, step, abs(flow - limit), limit)


# A check is given the problem, an element and that element's row, which has a value for each step:
# a reservoir's volumes, a link's settings or a power station's loads.
CHECKS: dict[type, tuple[Callable[..., Iterator[Breach]], ...]] = {
    Reservoir: (_volume_limits, _end_limits, turnover_breaches),
    Pump: (_forced_states, _held_states, _min_run_and_rest, _max_starts),
    Well: (_well_flows, _licence),
    Transfer: (_transfer_flows,),
    PowerStation: (power_cap_breaches,),
}
