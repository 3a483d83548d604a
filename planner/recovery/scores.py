"""Scores many variants of a schedule at once. The scores only guide: the replay judges the winner."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from planner.model import balance
from planner.model.balance import Floats
from planner.model.elements import PowerStation, Pump, Reservoir
from planner.model.problem import Problem, Schedule
from planner.recovery.params import RECOVERY

States = NDArray[np.int64]  # the last axis is the step

# The columns of a score, the weightiest first. SPREAD lets a shortfall move on to where it can be mended.
HARD, UNSERVED, SPILL, RESERVES, END_TARGETS, LOOKAHEAD, MARGINS, SPREAD, COST = range(9)
_DIGITS = 4  # scores that differ by less are equal


class Scores:
    """Scores rate changes to the pumps' `states`, while wells and transfers keep their flows.

    A score covers only what the varied pumps touch, so only those of one call can be compared.
    """

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self.states: States = np.array(schedule.pump_states, np.int64)
        self._problem, self._planned = problem, problem.planned_steps
        self._hours = np.array(problem.step_hours)
        # By pump: its flow and its power, each by state and step.
        self._rates = [
            np.array([[state.flow_m3h for state in pump.states], [state.power_kw for state in pump.states]])
            for pump in problem.pumps
        ]
        flows = zip(problem.transfers, schedule.transfer_flows_m3h, strict=True)
        self._open = {transfer.name: np.array(row) > 0 for transfer, row in flows}
        self._idle = balance.idle_balance(problem)
        self._balance = balance.schedule_balance(problem, schedule)

    def move(self, index: int, states: States) -> None:
        """Give one pump other states."""
        self._change(self._balance, index, states)
        self.states[index] = states

    def of(self, variants: dict[int, States]) -> Floats:
        """Return a score for each variant, given a row of states for each variant and each varied pump."""
        problem, varied = self._problem, self._balance.copy()
        scores = np.zeros((len(next(iter(variants.values()))), COST + 1))
        for index, rows in variants.items():
            self._change(varied, index, rows)
            self._score_runs(scores, problem.pumps[index], rows)
        # What a varied pump touches has grown a row for each variant.
        for reservoir in problem.reservoirs:
            if (inflow_m3h := varied.inflow[reservoir.name]).ndim > 1:
                self._score_levels(scores, reservoir, inflow_m3h)
        for name, load_kw in varied.load_kw.items():
            if load_kw.ndim > 1:
                self._score_power(scores, problem.meters[name], load_kw)
        for group in problem.not_together:
            members = [index for index, pump in enumerate(problem.pumps) if pump.name in group]
            running = sum(variants.get(index, self.states[index]) > 0 for index in members)
            running = running + sum(self._open.get(name, 0) for name in group)
            scores[:, HARD] += RECOVERY.count_minutes * np.maximum(running - 1, 0).sum(axis=-1)
        return scores.round(_DIGITS)

    def _change(self, changed: balance.Balance[Floats], index: int, states: States) -> None:
        steps, old = np.arange(self._problem.steps), self.states[index]
        more = (rate[states, steps] - rate[old, steps] for rate in self._rates[index])
        changed.add(self._problem.pumps[index], *more)

    def _score_levels(self, scores: Floats, reservoir: Reservoir, inflow_m3h: Floats) -> None:
        """Add what each variant loses at a reservoir, and how far it leaves its limits and margins."""
        planned, hours = self._planned, self._hours
        low, high = np.array(reservoir.min_m3), np.array(reservoir.max_m3)
        volumes, lost = balance.volumes_m3(reservoir, inflow_m3h, hours)
        if lost is not None:
            demand_m3 = np.maximum(-self._idle.inflow[reservoir.name] * hours, 0.0)
            scores[:, HARD] += np.maximum(-lost - demand_m3, 0.0)[:, :planned].sum(axis=1)  # pumps run dry
            scores[:, UNSERVED] -= np.minimum(lost[:, :planned], 0.0).sum(axis=1)
            scores[:, SPILL] += np.maximum(lost[:, :planned], 0.0).sum(axis=1)
            scores[:, LOOKAHEAD] += np.abs(lost[:, planned:]).sum(axis=1) * (1 + hours[planned:].sum())
        outside = _outside(volumes, low, high)
        reserves = outside[:, :planned] @ hours[:planned]
        missed = _outside(volumes[:, planned - 1], reservoir.end_min_m3, reservoir.end_max_m3)
        if reservoir.min_turnover_m3:
            known_m3, day = (*reservoir.earlier_m3, reservoir.initial_m3), volumes[:, :planned]
            swing_m3 = day.max(axis=1, initial=max(known_m3)) - day.min(axis=1, initial=min(known_m3))
            missed = missed + np.maximum(reservoir.min_turnover_m3 - swing_m3, 0.0)
        if reservoir.later_cost:
            slopes, offsets = np.array(reservoir.later_cost.lines).T
            scores[:, COST] += (np.outer(volumes[:, planned - 1], slopes) + offsets).max(axis=1)
        scores[:, RESERVES] += reserves
        scores[:, END_TARGETS] += missed
        scores[:, LOOKAHEAD] += outside[:, planned:] @ hours[planned:]
        scores[:, SPREAD] += missed**2 + reserves**2
        if reservoir.margin_m3:
            scores[:, MARGINS] += np.maximum(low + reservoir.margin_m3 - volumes, 0.0) @ hours
        if reservoir.top_margin_m3:
            scores[:, MARGINS] += np.maximum(volumes - high + reservoir.top_margin_m3, 0.0) @ hours

    def _score_power(self, scores: Floats, meter: PowerStation, load_kw: Floats) -> None:
        """Add each variant's load over a meter's cap, and what it pays there."""
        scores[:, HARD] += np.maximum(load_kw - meter.room_kw, 0.0).sum(axis=1)
        paid = slice(self._planned)
        scores[:, COST] += balance.energy_cost(meter, paid, load_kw[:, paid], self._hours[paid])
        for charge in meter.charges:
            peak_kw = np.maximum(balance.peak_kw(meter, charge, load_kw[:, paid]), charge.expected_kw)
            scores[:, COST] += charge.per_kw * (peak_kw - charge.peak_kw)

    def _score_runs(self, scores: Floats, pump: Pump, rows: States) -> None:
        """Add the cost of a pump's starts, the starts over its cap, and the minutes that it cuts short."""
        running = rows > 0
        before = _delayed(running, pump.history.state > 0)
        starts = (running & ~before)[:, : self._planned].sum(axis=1)
        scores[:, COST] += pump.start_cost * starts
        scores[:, HARD] += RECOVERY.count_minutes * np.maximum(starts - balance.starts_left(pump), 0)
        if pump.may_switch:
            held_steps = np.logical_not(pump.may_switch[1:])
            scores[:, HARD] += RECOVERY.count_minutes * (np.diff(rows)[:, held_steps] != 0).sum(axis=1)
        if pump.min_run_minutes or pump.min_rest_minutes:
            changes, begins = running != before, 60 * (self._hours.cumsum() - self._hours)
            # Find when the run or rest before each step began, in minutes. It is -inf for the one carried in.
            last_change = np.maximum.accumulate(np.where(changes, begins, -np.inf), axis=1)
            since = _delayed(last_change, -np.inf)
            carried = np.isinf(since)
            held = begins - np.where(carried, -pump.history.held_minutes, since)
            # A change breaks the rule by the minutes still to hold, but a forced state may end a carried one.
            short = np.maximum(balance.minutes_to_hold(pump, before, held), 0.0)
            forced = np.array([state is not None for state in pump.forced] or [False])
            scores[:, HARD] += (short * (changes & ~(carried & forced))).sum(axis=1)


def _outside(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Return by how much each value lies outside its limits."""
    return np.maximum(np.maximum(low - values, values - high), 0.0)


def _delayed(rows: NDArray[Any], first: float) -> NDArray[Any]:
    """Return for each step the value of the step before."""
    return np.column_stack([np.full(len(rows), first), rows[:, :-1]])
