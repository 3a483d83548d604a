"""The replay's checks of operating rules: everything but the water balance."""

from collections.abc import Iterator, Sequence
from operator import le, mul
from typing import NamedTuple

from planner.model.network import PerStep, Pump, Transfer, Well
from planner.model.problem import Problem, Schedule

VOLUME_TOLERANCE_M3 = 5e-4
FLOW_TOLERANCE_M3H = 1e-5
POWER_TOLERANCE_KW = 1e-4
TIME_TOLERANCE_MINUTES = 1e-6


class Breach(NamedTuple):
    """One limit broken in one step. `amount` is the distance from `limit`, in the kind's unit."""

    element: str
    kind: str
    step: int
    amount: float
    limit: float


def check_shape(problem: Problem, schedule: Schedule) -> None:
    for elements, rows in (
        (problem.pumps, schedule.pump_states),
        (problem.wells, schedule.well_flows_m3h),
        (problem.transfers, schedule.transfer_flows_m3h),
    ):
        if len(rows) != len(elements) or any(len(row) != problem.steps for row in rows):
            raise ValueError("the schedule needs a row for each element and a value for each step")
    for pump, states in zip(problem.pumps, schedule.pump_states, strict=True):
        if min(states) < 0 or max(states) >= len(pump.states):
            raise ValueError(f"the schedule gives {pump.name} a state that it does not have")


def start_steps(pump: Pump, states: Sequence[int]) -> list[int]:
    before = (pump.history.state, *states)
    return [step for step, state in enumerate(states) if state and not before[step]]


def breaches(
    problem: Problem, schedule: Schedule, hours: PerStep, station_kw: Sequence[Sequence[float]]
) -> Iterator[Breach]:
    planned = problem.planned_steps
    for pump, states in zip(problem.pumps, schedule.pump_states, strict=True):
        yield from _forced_states(pump, states)
        if pump.min_run_minutes or pump.min_rest_minutes:
            yield from _run_times(pump, states, hours)
        if pump.max_starts is not None:
            yield from _starts(pump, pump.max_starts, states[:planned])
    for well, flows in zip(problem.wells, schedule.well_flows_m3h, strict=True):
        yield from _well_flows(well, flows)
        yield from _licence(well, sum(map(mul, flows, hours[:planned])), planned - 1)
    for transfer, flows in zip(problem.transfers, schedule.transfer_flows_m3h, strict=True):
        yield from _transfer_flows(transfer, flows)
    for station, load in zip(problem.power_stations, station_kw, strict=True):
        if not all(map(le, load, station.max_kw)):
            yield from _power(station.name, load, station.max_kw)
    yield from _exclusions(problem, schedule)


def _forced_states(pump: Pump, states: Sequence[int]) -> Iterator[Breach]:
    for step, forced in enumerate(pump.forced):
        if forced is not None and states[step] != forced:
            wanted = pump.states[forced].flow_m3h
            yield Breach(pump.name, "forced", step, abs(pump.states[states[step]].flow_m3h - wanted), wanted)


def _run_times(pump: Pump, states: Sequence[int], hours: PerStep) -> Iterator[Breach]:
    running, held, carried = pump.history.state > 0, pump.history.held_minutes, True
    for step, state in enumerate(states):
        if (state > 0) != running:
            kind, least = (
                ("min_run", pump.min_run_minutes) if running else ("min_rest", pump.min_rest_minutes)
            )
            excused = carried and bool(pump.forced) and pump.forced[step] == state
            if held < least - TIME_TOLERANCE_MINUTES and not excused:
                yield Breach(pump.name, kind, step, least - held, least)
            running, held, carried = not running, 0.0, False
        held += hours[step] * 60


def _starts(pump: Pump, most: int, states: Sequence[int]) -> Iterator[Breach]:
    for step in start_steps(pump, states)[max(0, most - pump.history.starts_used) :]:
        yield Breach(pump.name, "max_starts", step, 1.0, most)


def _well_flows(well: Well, flows: PerStep) -> Iterator[Breach]:
    before = carried = well.history.flow_m3h
    checked = None
    for step, (flow, forced) in enumerate(zip(flows, well.forced_m3h or [None] * len(flows), strict=True)):
        if forced is not None:
            yield from _outside(well.name, "forced", step, flow, forced, forced)
            before = carried = None
            continue
        if well.may_switch[step]:
            carried = None
        elif before is not None and flow != before:
            yield from _outside(well.name, "well_hold", step, flow, before, before)
        if flow != checked and not (carried is not None and abs(flow - carried) <= FLOW_TOLERANCE_M3H):
            found = list(_well_range(well, step, flow))
            checked = None if found else flow
            yield from found
        before = flow


def _well_range(well: Well, step: int, flow: float) -> Iterator[Breach]:
    if not well.levels_m3h:
        return _outside(well.name, "flow_range", step, flow, well.min_m3h, well.max_m3h)
    nearest = min(well.levels_m3h, key=lambda level: abs(level - flow))
    return _outside(well.name, "flow_range", step, flow, nearest, nearest)


def _outside(name: str, kind: str, step: int, flow: float, low: float, high: float) -> Iterator[Breach]:
    # Written so that a flow that is not a number fails.
    if not low - FLOW_TOLERANCE_M3H <= flow <= high + FLOW_TOLERANCE_M3H:
        limit = low if flow < low else high
        yield Breach(name, kind, step, abs(flow - limit), limit)


def _licence(well: Well, planned_m3: float, last: int) -> Iterator[Breach]:
    drawn = well.history.drawn_m3 + planned_m3
    if drawn < well.daily_min_m3 - VOLUME_TOLERANCE_M3:
        yield Breach(well.name, "daily_min", last, well.daily_min_m3 - drawn, well.daily_min_m3)
    if drawn > well.daily_max_m3 + VOLUME_TOLERANCE_M3:
        yield Breach(well.name, "daily_max", last, drawn - well.daily_max_m3, well.daily_max_m3)


def _transfer_flows(transfer: Transfer, flows: PerStep) -> Iterator[Breach]:
    for step, flow in enumerate(flows):
        forced = transfer.forced_m3h[step] if transfer.forced_m3h else None
        if forced is None:
            yield from _outside(transfer.name, "flow_range", step, flow, transfer.min_m3h, transfer.max_m3h)
        else:
            yield from _outside(transfer.name, "forced", step, flow, forced, forced)


def _power(name: str, load: Sequence[float], caps: PerStep) -> Iterator[Breach]:
    for step, (power, cap) in enumerate(zip(load, caps, strict=True)):
        if power > cap + POWER_TOLERANCE_KW:
            yield Breach(name, "power_cap", step, power - cap, cap)


def _exclusions(problem: Problem, schedule: Schedule) -> Iterator[Breach]:
    for group in problem.not_together:
        rows = [
            row for pump, row in zip(problem.pumps, schedule.pump_states, strict=True) if pump.name in group
        ]
        for step, states in enumerate(zip(*rows, strict=True)):
            if (running := sum(state > 0 for state in states)) > 1:
                yield Breach(", ".join(group), "not_together", step, running - 1, 1)
