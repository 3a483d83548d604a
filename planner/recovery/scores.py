"""The shortfall of many variants of a schedule at once. A guide only: the replay judges the winner."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from planner.model.elements import Pump
from planner.model.problem import Problem, Schedule

Floats = NDArray[np.float64]
States = NDArray[np.int64]  # the last axis is the step

# The columns of a score, the weightiest first. SPREAD lets a shortfall move on to where it can be mended.
HARD, UNSERVED, SPILL, RESERVES, END_TARGETS, LOOKAHEAD, MARGINS, SPREAD, COST = range(9)


class Scores:
    """Wells and transfers keep their flows. A score covers only what the varied pumps touch."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self.states: States = np.array(schedule.pump_states, np.int64)
        self._problem, self._planned = problem, problem.planned_steps
        self._hours = hours = np.array(problem.step_hours)
        self._steps = np.arange(problem.steps)
        self._minutes = 60 * (np.cumsum(hours) - hours)
        self._flows = [np.array([state.flow_m3h for state in pump.states]) for pump in problem.pumps]
        self._powers = [np.array([state.power_kw for state in pump.states]) for pump in problem.pumps]
        self._reservoirs = {r.name: (r, np.array(r.min_m3), np.array(r.max_m3)) for r in problem.reservoirs}
        self._stations = {station.name: station for station in problem.power_stations}
        self._demand_m3 = {name: np.zeros(problem.steps) for name in self._reservoirs}
        self._net_m3h: dict[str | None, Floats] = {
            n: np.zeros(problem.steps) for n in (None, *self._reservoirs)
        }
        self._load_kw: dict[str | None, Floats] = {
            n: np.zeros(problem.steps) for n in (None, *self._stations)
        }
        self._add_flows(schedule)

    def move(self, index: int, states: States) -> None:
        self._add_pump(index, -1)
        self.states[index] = states
        self._add_pump(index, 1)

    def of(self, variants: dict[int, States]) -> Floats:
        """For each pump in `variants` a row of states for each variant. Returns a score for each."""
        scores = np.zeros((len(next(iter(variants.values()))), COST + 1))
        net: dict[str | None, Floats] = {}
        loads: dict[str | None, Floats] = {}
        for index, rows in variants.items():
            pump, flows, powers = self._problem.pumps[index], self._flows[index], self._powers[index]
            more = flows[rows, self._steps] - flows[self.states[index], self._steps]
            net[pump.source] = net.get(pump.source, self._net_m3h[pump.source]) - more
            net[pump.target] = net.get(pump.target, self._net_m3h[pump.target]) + more
            supply = pump.power_station
            loads[supply] = (
                loads.get(supply, self._load_kw[supply])
                + powers[rows, self._steps]
                - powers[self.states[index], self._steps]
            )
            self._score_rules(scores, pump, rows)
        self._score_levels(scores, {name: flow for name, flow in net.items() if name})
        for name, load in loads.items():
            self._score_power(scores, name, load)
        for group in self._problem.not_together:
            self._score_exclusion(scores, group, variants)
        return scores.round(4)

    def _add_flows(self, schedule: Schedule) -> None:
        problem = self._problem
        for demand in problem.demands:
            self._net_m3h[demand.source] -= demand.flow_m3h
            self._demand_m3[demand.source] += self._hours * demand.flow_m3h
        for well, flows in zip(problem.wells, schedule.well_flows_m3h, strict=True):
            self._net_m3h[well.target] += flows
            self._load_kw[well.power_station] += well.kwh_per_m3 * np.array(flows)
        for link, flows in zip(problem.transfers, schedule.transfer_flows_m3h, strict=True):
            self._net_m3h[link.source] -= flows
            self._net_m3h[link.target] += flows
            self._load_kw[link.power_station] += link.kwh_per_m3 * np.array(flows)
        for index in range(len(problem.pumps)):
            self._add_pump(index, 1)

    def _add_pump(self, index: int, sign: int) -> None:
        pump, states = self._problem.pumps[index], self.states[index]
        self._net_m3h[pump.source] -= sign * self._flows[index][states, self._steps]
        self._net_m3h[pump.target] += sign * self._flows[index][states, self._steps]
        self._load_kw[pump.power_station] += sign * self._powers[index][states, self._steps]

    def _score_levels(self, scores: Floats, net_m3h: dict[str, Floats]) -> None:
        planned, hours = self._planned, self._hours
        for name, flow in net_m3h.items():
            reservoir, low, high = self._reservoirs[name]
            volumes, lost = _filled(reservoir.initial_m3, reservoir.capacity_m3, flow * hours)
            outside = np.maximum(np.maximum(low - volumes, volumes - high), 0.0)
            last = volumes[:, planned - 1]
            missed = np.maximum(np.maximum(reservoir.end_min_m3 - last, last - reservoir.end_max_m3), 0.0)
            if lost is not None:
                dry = np.maximum(-lost - np.maximum(self._demand_m3[name], 0.0), 0.0)
                scores[:, HARD] += dry[:, :planned].sum(axis=1)
                scores[:, UNSERVED] -= np.minimum(lost[:, :planned], 0.0).sum(axis=1)
                scores[:, SPILL] += np.maximum(lost[:, :planned], 0.0).sum(axis=1)
                scores[:, LOOKAHEAD] += np.abs(lost[:, planned:]).sum(axis=1) * (1 + hours[planned:].sum())
            below = outside[:, :planned] @ hours[:planned]
            scores[:, RESERVES] += below
            scores[:, END_TARGETS] += missed
            scores[:, LOOKAHEAD] += outside[:, planned:] @ hours[planned:]
            scores[:, SPREAD] += missed**2 + below**2
            if reservoir.margin_m3:
                scores[:, MARGINS] += np.maximum(low + reservoir.margin_m3 - volumes, 0.0) @ hours
            if reservoir.top_margin_m3:
                scores[:, MARGINS] += np.maximum(volumes - high + reservoir.top_margin_m3, 0.0) @ hours

    def _score_power(self, scores: Floats, name: str | None, load_kw: Floats) -> None:
        planned, station = self._planned, self._stations.get(name or "")
        prices = np.array(station.price if station else self._problem.price)
        scores[:, COST] += load_kw[:, :planned] @ (prices * self._hours)[:planned]
        if station:
            scores[:, HARD] += np.maximum(load_kw - np.array(station.max_kw), 0.0).sum(axis=1)
        if station and station.demand_charge_per_kw:
            peak = np.maximum(load_kw[:, :planned].max(axis=1), station.peak_kw)
            scores[:, COST] += station.demand_charge_per_kw * peak

    def _score_rules(self, scores: Floats, pump: Pump, rows: States) -> None:
        running = rows > 0
        before = np.column_stack([np.full(len(rows), pump.history.state > 0), running[:, :-1]])
        starts = (running & ~before)[:, : self._planned].sum(axis=1)
        scores[:, COST] += pump.start_cost * starts
        if pump.max_starts is not None:
            scores[:, HARD] += 60 * np.maximum(starts - max(0, pump.max_starts - pump.history.starts_used), 0)
        if pump.min_run_minutes or pump.min_rest_minutes:
            changes = running != before
            latest = np.maximum.accumulate(np.where(changes, self._minutes, -np.inf), axis=1)
            since = np.column_stack([np.full(len(rows), -np.inf), latest[:, :-1]])
            carried = np.isinf(since)
            held = self._minutes - np.where(carried, -pump.history.held_minutes, since)
            short = np.maximum(np.where(before, pump.min_run_minutes, pump.min_rest_minutes) - held, 0.0)
            excused = carried & np.array([state is not None for state in pump.forced] or [False])
            scores[:, HARD] += (short * (changes & ~excused)).sum(axis=1)

    def _score_exclusion(self, scores: Floats, group: Sequence[str], variants: dict[int, States]) -> None:
        members = [index for index, pump in enumerate(self._problem.pumps) if pump.name in group]
        running = sum((variants.get(index, self.states[index]) > 0).astype(int) for index in members)
        scores[:, HARD] += 60 * np.maximum(running - 1, 0).sum(axis=-1)


def _filled(initial_m3: float, capacity_m3: float, changes_m3: Floats) -> tuple[Floats, Floats | None]:
    """The volumes, and what was spilt (positive) or lacking (negative) if there was any."""
    volumes = initial_m3 + np.cumsum(changes_m3, axis=1)
    outside = np.flatnonzero(((volumes < 0) | (volumes > capacity_m3)).any(axis=0))
    if not len(outside):
        return volumes, None
    for step in range(outside[0], volumes.shape[1]):
        reached = (volumes[:, step - 1] if step else initial_m3) + changes_m3[:, step]
        volumes[:, step] = np.minimum(np.maximum(reached, 0.0), capacity_m3)
    return volumes, changes_m3 - np.diff(volumes, axis=1, prepend=initial_m3)
