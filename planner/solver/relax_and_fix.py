"""Gets plans from the DP for a problem that only the MILP can hold.

What the DP cannot choose is fixed at the values of the LP relaxation, the DP plans the stations, and an
LP fits the continuous flows to them. The replay then judges each plan by all rules. The DP's bounds mean
nothing for the real problem.
"""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from planner.model.balance import Floats, empty_balance, peak_kw, schedule_balance
from planner.model.elements import Demand, PowerStation, Well
from planner.model.problem import Problem, Schedule
from planner.model.replay import replay, turnover_breaches
from planner.solver.budget import Budget, Outcome
from planner.solver.corridor import flow_range_m3h, setting_range_m3h
from planner.solver.dp.translate import loosely_pooled
from planner.solver.milp.highs import MilpTask, minimise
from planner.solver.milp.model import Model
from planner.solver.milp.search import MilpIncumbent, built_in_time, completed, is_affordable, steadied
from planner.solver.milp.states import Binaries
from planner.solver.params import RELAX_AND_FIX
from planner.solver.program import evaluate
from planner.solver.search.solve import solve_dp

_LP_ROUNDING = 1e-4  # taken off the LP's bound
_LEAST_GAIN = 1e-6


class RelaxAndFix:
    """A RelaxAndFix holds what one round of relax and fix hands to the next."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget = problem, budget
        self._flows = _idle_flows(problem)  # what the continuous flows are fixed at
        self._best = MilpIncumbent(problem, replace(budget, on_progress=None))  # the caller passes plans on
        self._model: Model | None = None
        self._peak_caps_kw = [[math.inf] * len(problem.charges)]  # the sets of caps to try
        has_aims = any(reservoir.later_cost for reservoir in problem.reservoirs)
        self._aim_shares = RELAX_AND_FIX.aim_shares if has_aims else (0.0,)
        self._aim_share = 0.0  # of the best plan

    def run(self) -> Iterator[Outcome]:
        """Yield each cheaper plan as it is found, and the bound of the LP relaxation.

        It searches in rounds, each longer than the last, until one changes nothing or the time is up.
        """
        first = self._part(RELAX_AND_FIX.first_plan_seconds).until_first_plan()
        yield from self._plan(first, self._peak_caps_kw[0], 0.0, "relax and fix (idle flows)")
        yield from self._relax()
        seconds = RELAX_AND_FIX.first_round_seconds
        while not self._budget.spent:
            before, timed_out = (self._best.cost, self._flows), False
            for aim_share, caps_kw in product(self._aim_shares, self._peak_caps_kw):
                part = self._part(seconds)
                yield from self._plan(part, caps_kw, aim_share, "relax and fix")
                timed_out |= part.spent
            self._flows = self._best.schedule or self._flows
            yield from self._lower_peaks(RELAX_AND_FIX.peak_share * seconds)
            if not timed_out and before == (self._best.cost, self._flows):
                return
            seconds *= RELAX_AND_FIX.round_growth

    def _part(self, seconds: float) -> Budget:
        """Return a budget of so many seconds, with one thread and the memory that HiGHS leaves."""
        memory_mb = RELAX_AND_FIX.memory_share * self._budget.memory_mb
        return replace(self._budget.share(1.0, seconds), memory_mb=memory_mb, threads=1)

    def _relax(self) -> Iterator[Outcome]:
        """Solve the LP relaxation, for its flows, its peaks and its bound."""
        if not is_affordable(self._problem, self._budget):
            return
        model = self._model = built_in_time(self._problem, self._budget, state_form=Binaries)
        if model is None:
            return
        part = self._part(RELAX_AND_FIX.lp_share * self._budget.remaining_seconds)
        values, bound = minimise(model, MilpTask(model.cost, relaxed=True), part)
        if values is None or not math.isfinite(bound):
            return
        self._flows = model.decode(values, fractional=True)
        if self._problem.charges:
            stations = [station.name for station in self._problem.power_stations]
            peaks_kw = self._peaks_kw(
                {n: [evaluate(kw, values) for kw in model.load_kw(n)] for n in stations}
            )
            self._peak_caps_kw += [[factor * kw for kw in peaks_kw] for factor in RELAX_AND_FIX.peak_factors]
        bound -= _LP_ROUNDING
        self._best.raise_bound(bound, "LP relaxation")
        yield Outcome("milp", lower_bound=bound)

    def _lower_peaks(self, seconds: float) -> Iterator[Outcome]:
        """Cap each demand charge's load in turn just under its peak, for as long as that pays."""
        queue = list(range(len(self._problem.charges)))
        while queue and (best := self._best.schedule) and not self._budget.spent:
            index, cost_before = queue.pop(0), self._best.cost
            caps_kw = self._peaks_kw(schedule_balance(self._problem, best).load_kw)
            caps_kw[index] -= RELAX_AND_FIX.peak_step_kw
            self._flows = best
            yield from self._plan(self._part(seconds), caps_kw, self._aim_share, "relax and fix (lower peak)")
            if self._best.cost < cost_before:
                queue.append(index)

    def _peaks_kw(self, loads_kw: Mapping[Any, ArrayLike]) -> list[float]:
        """Return each demand charge's peak, given the links' load on each power station."""
        return [
            float(peak_kw(meter, charge, loads_kw[meter.name])) for meter, charge in self._problem.charges
        ]

    def _plan(
        self, part: Budget, peak_caps_kw: Sequence[float], aim_share: float, method: str
    ) -> Iterator[Outcome]:
        """Plan the stations by the DP, and try that plan with the fixed flows and with fitted ones."""
        fixed = _with_aims(_with_fixed_flows(self._problem, self._flows, peak_caps_kw), aim_share)
        stations = solve_dp(fixed, part, patience=RELAX_AND_FIX.dp_patience_work).schedule
        if stations and any(reservoir.min_turnover_m3 for reservoir in fixed.reservoirs):
            pinned, again = _with_turnover_pinned(fixed, stations), replace(part, started=time.monotonic())
            stations = solve_dp(pinned, again, stations, RELAX_AND_FIX.dp_patience_work).schedule
        if stations is None:
            return
        cost_before = self._best.cost
        pooled = loosely_pooled(self._problem)  # the DP was given their flows, not their orders
        rows = zip(self._problem.wells, self._flows.well_flows_m3h, stations.well_flows_m3h, strict=True)
        orders = tuple(old if well in pooled else new for well, old, new in rows)
        stations = replace(stations, well_flows_m3h=orders)
        yield from self._update(replace(stations, transfer_flows_m3h=self._flows.transfer_flows_m3h), method)
        if self._model and (values := completed(self._model, stations, self._budget)) is not None:
            yield from self._update(steadied(self._model, values, self._budget), method)
        if self._best.cost < cost_before:
            self._aim_share = aim_share

    def _update(self, schedule: Schedule, method: str) -> Iterator[Outcome]:
        """Keep a schedule and yield it, if it is within all limits and the cheapest so far."""
        if self._best.update(schedule, method, tie=-_LEAST_GAIN):
            yield Outcome("dp-lp", schedule, self._best.cost)


def _idle_flows(problem: Problem) -> Schedule:
    """Return wells in the middle of their range and transfers as low as they go, with no pump states."""
    wells = tuple(tuple(setting_range_m3h(problem, well).mean(axis=0).tolist()) for well in problem.wells)
    transfers = tuple(tuple(flow_range_m3h(problem, link)[0].tolist()) for link in problem.transfers)
    return Schedule((), wells, transfers)


def _with_fixed_flows(problem: Problem, flows: Schedule, peak_caps_kw: Sequence[float]) -> Problem:
    """Return a problem that the DP holds: transfers become demands, and demand charges become caps.

    Continuous wells stay free, at no cost, with their power set aside. Unlike ones in one reservoir are
    forced to their flows, since the DP could only pool them.
    """
    fixed = empty_balance(problem, np.zeros(problem.steps))
    for transfer, row in zip(problem.transfers, flows.transfer_flows_m3h, strict=True):
        fixed.add(transfer, np.array(row), np.array(transfer.powers_kw(row)))
    pooled, wells = loosely_pooled(problem), []
    for well, row in zip(problem.wells, flows.well_flows_m3h, strict=True):
        if well.is_continuous:
            fixed.add(well, np.zeros(problem.steps), np.array(well.powers_kw(row)))
            if well in pooled:
                bare = Well(name=well.name, target=well.target, max_m3h=0.0, may_switch=well.may_switch)
                well = replace(bare, forced=tuple(well.flows_m3h(row)))
            well = replace(well, kwh_per_m3=0.0, water_cost_per_m3=0.0)
        wells.append(well)
    transferred = (
        Demand(name="", source=reservoir.name, flow_m3h=tuple((-fixed.inflow[reservoir.name]).tolist()))
        for reservoir in problem.reservoirs
    )
    caps_kw = {charge.key: kw for (_, charge), kw in zip(problem.charges, peak_caps_kw, strict=True)}
    stations = (_capped(problem, each, caps_kw, fixed.load_kw[each.name]) for each in problem.power_stations)
    return replace(
        problem,
        transfers=(),
        demands=(*problem.demands, *transferred),
        wells=tuple(wells),
        power_stations=tuple(stations),
    )


def _capped(
    problem: Problem, station: PowerStation, peak_caps_kw: Mapping[str, float], taken_kw: Floats
) -> PowerStation:
    """Return a power station with caps in place of its demand charges, less the power that is taken.

    Spare generation lowers its price, by the share that it has of all its pumps' power.
    """
    room_kw, other_kw = np.array(station.room_kw), np.array(station.other_kw or 0.0)
    for charge in station.charges:
        most_kw = max(
            peak_caps_kw[charge.key], charge.expected_kw, station.idle_peak_kw(charge, problem.steps)
        )
        room_kw = np.where(charge.applies or True, np.minimum(room_kw, most_kw - other_kw), room_kw)
    pumps = [pump for pump in problem.pumps if pump.power_station == station.name]
    full_kw = sum(max(state.power_kw[0] for state in pump.states) for pump in pumps) or 1.0
    own = np.clip((-other_kw - taken_kw) / full_kw, 0.0, 1.0)
    price = station.price + own * np.subtract(station.export_price, station.price)
    left_kw = np.maximum(room_kw - taken_kw, 0.0)
    return PowerStation(name=station.name, max_kw=tuple(left_kw.tolist()), price=tuple(price.tolist()))


def _with_aims(problem: Problem, share: float) -> Problem:
    """Return a problem with limits in place of its later costs.

    Each reservoir stores a share of what its outlook aims at. A well with levels keeps within a step of its.
    """
    reservoirs, wells = list(problem.reservoirs), list(problem.wells)
    for index, tank in enumerate(reservoirs):
        if tank.later_cost:
            more_m3 = max(0.0, tank.later_cost.aim_m3 - tank.end_min_m3)
            reservoirs[index] = replace(tank, end_min_m3=tank.end_min_m3 + share * more_m3)
    for index, well in enumerate(wells):
        if cost := well.later_cost:
            aim_m3, step_m3 = well.history.drawn_m3 + cost.aim_m3, well.max_m3h * max(problem.step_hours)
            left_m3, due_m3 = min(well.left_m3, aim_m3 + step_m3), max(well.due_m3, aim_m3 - step_m3)
            wells[index] = replace(well, left_m3=left_m3, due_m3=due_m3)
    return replace(problem, reservoirs=tuple(reservoirs), wells=tuple(wells))


def _with_turnover_pinned(problem: Problem, schedule: Schedule) -> Problem:
    """Return a problem whose reservoirs turn over between the steps of a schedule's extreme volumes."""
    reservoirs, planned = [], problem.planned_steps
    for tank, volumes in zip(problem.reservoirs, replay(problem, schedule).volumes_m3, strict=True):
        lows, highs, swing_m3 = list(tank.min_m3), list(tank.max_m3), tank.min_turnover_m3
        if any(turnover_breaches(problem, tank, volumes)):
            first, second = int(np.argmin(volumes[:planned])), int(np.argmax(volumes[:planned]))
            bottom_m3 = (volumes[first] + volumes[second] - swing_m3) / 2
            bottom_m3 = max(min(bottom_m3, highs[second] - swing_m3), lows[first])
            highs[first], lows[second] = min(highs[first], bottom_m3), max(lows[second], bottom_m3 + swing_m3)
        reservoirs.append(replace(tank, min_m3=tuple(lows), max_m3=tuple(highs)))
    return replace(problem, reservoirs=tuple(reservoirs))
