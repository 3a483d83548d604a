"""Translates a Problem into the Network of arrays that the DP searches, and its states back into a Schedule.

This is where the DP states the model's rules. `portfolio.DP_HOLDS` lists the fields that it reads.
"""

import math
from collections.abc import Iterator
from itertools import combinations, islice, pairwise, product
from typing import NamedTuple

import numpy as np

from planner.model.elements import Link, Pump, Well
from planner.model.problem import Problem, Schedule
from planner.solver.corridor import Corridor, find_corridor, setting_range_m3h, well_switches
from planner.solver.dp.network import TICKS_PER_M3, TOLERANCE, UNCAPPED, Floats, Ints, Network, any_of
from planner.solver.dp.wells import FreeWell, pooled, steadiest_flows
from planner.solver.params import MOST_CAP_VALUES, MOST_CONFLICTS, MOST_TRIED

Uses = dict[int, list[float]]  # by unit, what each of its states takes of a row
Row = tuple[Uses, Floats]  # and the row's cap in each step


class Unit(NamedTuple):
    """A unit is what the DP decides on: a pump station, or a well with discrete flows."""

    link: Link
    flows_m3h: Floats  # [step, state]
    powers_kw: Floats
    cost: Floats  # infinite where a state is not allowed
    may_switch: tuple[bool, ...] = ()  # empty: in every step
    first_state: int = 0
    licence_m3: tuple[float, float] = (-math.inf, math.inf)
    orders_m3h: tuple[float, ...] = ()  # of a well's states


def loosely_pooled(problem: Problem) -> list[Well]:
    """List the continuous wells that, searched as one with an earlier well, do more than they really can."""
    firsts: dict[str, Well] = {}
    loose = []
    for well in (well for well in problem.wells if well.is_continuous):
        first = firsts.setdefault(well.target, well)
        if first is not well and (
            _is_licensed(well) or _is_licensed(first) or _flow_switches(well) != _flow_switches(first)
        ):
            loose.append(well)
    return loose


def _flow_switches(well: Well) -> list[bool]:
    """Tell for each step but the first whether a well's flow may change: by order, or as it comes unstuck."""
    switches = well_switches(well)[1:]
    for step, (before, after) in enumerate(pairwise(well.stuck_m3h)):
        switches[step] |= before != after
    return switches


def _is_licensed(well: Well) -> bool:
    """Return whether a well's licence can still bind."""
    return well.least_m3 > well.history.drawn_m3 or well.most_m3 < math.inf


class Translation:
    """A translation holds a problem's `network`. It passes over any rule that the DP does not hold."""

    def __init__(self, problem: Problem, volume_limits: Corridor | None = None) -> None:
        self.problem = problem
        self._hours = np.array(problem.step_hours)
        self._paid_hours = self._hours * (np.arange(problem.steps) < problem.planned_steps)
        self._reservoir_index = {reservoir.name: index for index, reservoir in enumerate(problem.reservoirs)}
        self._units = [self._pump_unit(pump) for pump in problem.pumps]
        self._free: dict[str, FreeWell] = {}
        self._fixed_m3h: dict[str, Floats] = {}
        self._order_ranges_m3h: dict[str, Floats] = {}
        for well in problem.wells:
            self._add_well(well)
        if not self._units:  # the search decides a unit at a time, so it needs one
            nothing = np.zeros((problem.steps, 1))
            self._units.append(
                Unit(
                    link=Pump(name="", target="", states=()),
                    flows_m3h=nothing,
                    powers_kw=nothing,
                    cost=nothing,
                )
            )
        self.corridor = volume_limits or find_corridor(problem)
        self.network = self._network()

    def schedule(self, states: Ints) -> Schedule | None:
        """Return the schedule of states[step, unit], or None if pooled wells cannot share its flow."""
        network, problem = self.network, self.problem
        orders_m3h = {name: self._order_ranges_m3h[name][0] for name in self._fixed_m3h}
        for index, unit in enumerate(self._units[len(problem.pumps) :], len(problem.pumps)):
            if unit.orders_m3h:
                orders_m3h[unit.link.name] = np.array(unit.orders_m3h)[states[:, index]]
        if self._free:
            pumped_m3 = network.totals_m3(states) @ network.sign[:, : network.units].T
            low_m3, high_m3 = network.low_m3 - pumped_m3, network.high_m3 - pumped_m3
            free_m3h = steadiest_flows(list(self._free.values()), low_m3, high_m3, network)
            if free_m3h is None:
                return None
            for well, flows_m3h in zip((w for w in problem.wells if w.is_continuous), free_m3h, strict=True):
                least_m3h, most_m3h = self._order_ranges_m3h[well.name]
                orders_m3h[well.name] = np.clip(flows_m3h / well.history.share, least_m3h, most_m3h)
        return Schedule(
            tuple(map(tuple, states.T[: len(problem.pumps)].tolist())),
            tuple(tuple(orders_m3h[well.name].tolist()) for well in problem.wells),
        )

    def states(self, schedule: Schedule) -> Ints:
        """Return states[step, unit] of a schedule."""
        states = np.zeros((self.problem.steps, len(self._units)), dtype=np.int64)
        wells = dict(zip((w.name for w in self.problem.wells), schedule.well_flows_m3h, strict=True))
        for index, unit in enumerate(self._units):
            if index < len(self.problem.pumps):
                states[:, index] = schedule.pump_states[index]
            elif unit.link.name in wells:
                misses_m3h = np.abs(np.subtract.outer(wells[unit.link.name], unit.orders_m3h))
                states[:, index] = misses_m3h.argmin(axis=1)
        return states

    def _pump_unit(self, pump: Pump) -> Unit:
        """Return a pump as a unit. Where a state is forced, all its other states cost infinitely much."""
        powers_kw = np.array([state.power_kw for state in pump.states], dtype=float).T
        cost = (self._paid_hours * self.problem.meters[pump.power_station].price)[:, None] * powers_kw
        for step, state in enumerate(pump.forced):
            if state is not None:
                cost[step, :state] = cost[step, state + 1 :] = np.inf
        return Unit(
            link=pump,
            flows_m3h=np.array([state.flow_m3h for state in pump.states], dtype=float).T,
            powers_kw=powers_kw,
            cost=cost,
            may_switch=pump.may_switch,
            first_state=pump.history.state,
        )

    def _add_well(self, well: Well) -> None:
        """Take in a well as a continuous flow, as a given inflow or as a unit. The DP sees what it gives."""
        orders_m3h = self._order_ranges_m3h[well.name] = setting_range_m3h(self.problem, well)
        low_m3h, high_m3h = (np.array(well.flows_m3h(row)) for row in orders_m3h.tolist())
        licence_m3 = (well.least_m3 - well.history.drawn_m3, well.most_m3 - well.history.drawn_m3)
        is_unlicensed = not well.least_m3 and well.most_m3 == math.inf
        if well.is_continuous:
            switches = np.array([True, *_flow_switches(well), True])
            reservoir, held_m3h = self._reservoir_index[well.target], well.history.flow_m3h
            carried_m3h = None if held_m3h is None else well.flow_m3h(0, held_m3h)
            self._free[well.name] = FreeWell(reservoir, low_m3h, high_m3h, switches, licence_m3, carried_m3h)
        elif (
            well.min_m3h == well.max_m3h and is_unlicensed and not (well.kwh_per_m3 or well.water_cost_per_m3)
        ):
            self._fixed_m3h[well.name] = low_m3h
        else:
            self._units.append(self._well_unit(well, orders_m3h[0], orders_m3h[1], licence_m3))

    def _well_unit(self, well: Well, low_m3h: Floats, high_m3h: Floats, licence: tuple[float, float]) -> Unit:
        """Give a well a state for each of its levels, and for each other order that it must ever take."""
        imposed = low_m3h == high_m3h
        orders = sorted({*well.levels_m3h, *low_m3h[imposed].tolist()})
        flows_m3h = np.array([well.flows_m3h([order] * self.problem.steps) for order in orders], float).T
        price = np.array(self.problem.meters[well.power_station].price)
        cost = (self._paid_hours * (well.kwh_per_m3 * price + well.water_cost_per_m3))[:, None] * flows_m3h
        is_level = np.array([order in well.levels_m3h for order in orders])
        cost[~np.where(imposed[:, None], np.equal.outer(low_m3h, orders), is_level)] = np.inf
        return Unit(
            link=well,
            flows_m3h=flows_m3h,
            powers_kw=flows_m3h * well.kwh_per_m3,
            cost=cost,
            may_switch=(True, *well_switches(well)[1:]),
            first_state=int(np.abs(np.subtract(orders, well.history.flow_m3h or 0.0)).argmin()),
            licence_m3=licence,
            orders_m3h=tuple(orders),
        )

    def _network(self) -> Network:
        """Lay out the units, the pooled wells and the limits that they share as the arrays of a Network."""
        units, pools = self._units, pooled(list(self._free.values()))
        steps, last, flows = self.problem.steps, self.problem.planned_steps - 1, len(units) + len(pools)
        shape = (steps, len(units), max(unit.cost.shape[1] for unit in units))
        flow_m3h, cost = np.zeros(shape), np.full(shape, np.inf)
        sign = np.zeros((len(self._reservoir_index), flows))
        may_switch = np.ones((steps + 1, flows), dtype=bool)
        licences_m3 = np.empty((2, steps, flows))
        licences_m3[0], licences_m3[1] = -np.inf, np.inf
        for index, unit in enumerate(units):
            states = unit.cost.shape[1]
            flow_m3h[:, index, :states] = unit.flows_m3h
            cost[:, index, :states] = unit.cost
            may_switch[: len(unit.may_switch), index] = unit.may_switch
            licences_m3[:, last, index] = unit.licence_m3
            for name, direction in ((unit.link.source, -1), (unit.link.target, 1)):
                if name in self._reservoir_index:
                    sign[self._reservoir_index[name], index] += direction
        well_m3h = np.empty((2, steps, len(pools)))
        for index, pool in enumerate(pools):
            well_m3h[:, :, index] = pool.low_m3h, pool.high_m3h
            sign[pool.reservoir, len(units) + index] = 1
            may_switch[:, len(units) + index] = pool.may_switch
            licences_m3[:, last, len(units) + index] = pool.licence_m3
        use, cap = _shared_rows(self.problem, units, cost)
        unpumped_m3 = self._unpumped_m3()
        network = Network(
            hours=self._hours,
            planned_steps=self.problem.planned_steps,
            sign=sign,
            low_m3=np.ascontiguousarray((self.corridor.low_m3 - unpumped_m3).T),
            high_m3=np.ascontiguousarray((self.corridor.high_m3 - unpumped_m3).T),
            total_low_m3=licences_m3[0],
            total_high_m3=licences_m3[1],
            ticks=np.rint((self._hours * TICKS_PER_M3)[:, None, None] * flow_m3h).astype(np.int64),
            cost=cost,
            may_switch=may_switch,
            well_low_m3h=well_m3h[0],
            well_high_m3h=well_m3h[1],
            well_steady_m3h=np.array([pool.steady_m3h for pool in pools], dtype=float),
            use=use,
            member=any_of(use),
            cap=cap,
            halt=np.zeros(1, dtype=bool),
            first_state=np.array([unit.first_state for unit in units], np.int64),
            run_lock=np.zeros(shape[:2], np.int64),
            rest_lock=np.zeros(shape[:2], np.int64),
            first_lock=np.zeros(len(units), np.int64),
            start_cost=np.zeros(len(units)),
            starts_left=np.full(len(units), UNCAPPED, np.int64),
            ruled=np.zeros(len(units), bool),
        )
        _set_run_rules(self.problem, network)
        return network

    def _unpumped_m3(self) -> Floats:
        """Return the volumes if no unit and no continuous well ever ran."""
        inflow_m3h = np.zeros((len(self._reservoir_index), self.problem.steps))
        for demand in self.problem.demands:
            inflow_m3h[self._reservoir_index[demand.source]] -= demand.flow_m3h
        for well in self.problem.wells:
            inflow_m3h[self._reservoir_index[well.target]] += self._fixed_m3h.get(well.name, 0.0)
        initial_m3 = np.array([[reservoir.initial_m3] for reservoir in self.problem.reservoirs], dtype=float)
        return np.asarray(initial_m3 + (inflow_m3h * self._hours).cumsum(axis=1))


def _shared_rows(problem: Problem, units: list[Unit], cost: Floats) -> tuple[Floats, Floats]:
    """Return use[row, unit, state] and cap[step, row], for the power caps and `not_together`.

    A state that is over a cap by itself gets an infinite `cost`.
    """
    rows: list[Row] = []
    for station in problem.power_stations:
        caps_kw = np.array(station.room_kw, dtype=float)
        most_kw = caps_kw[:, None] + TOLERANCE
        powers_kw = {
            index: unit.powers_kw
            for index, unit in enumerate(units)
            if unit.link.power_station == station.name
        }
        for index, by_step_kw in powers_kw.items():
            cost[:, index, : by_step_kw.shape[1]][by_step_kw > most_kw] = np.inf
        if len(powers_kw) > 1:
            rows += _power_rows(powers_kw, caps_kw)
    for group in problem.not_together:
        running = {
            index: [0.0] + [1.0] * (unit.cost.shape[1] - 1)
            for index, unit in enumerate(units)
            if unit.link.name in group
        }
        rows.append((running, np.ones(problem.steps)))
    use, cap = np.zeros((len(rows), *cost.shape[1:])), np.empty((problem.steps, len(rows)))
    for row, (uses, caps) in enumerate(rows):
        cap[:, row] = caps
        for index, values in uses.items():
            use[row, index, : len(values)] = values
    return use, cap


def _power_rows(powers_kw: dict[int, Floats], caps_kw: Floats) -> list[Row]:
    """Return the rows of one power station, given each unit's powers_kw[step, state].

    A row's uses are the same in all steps. So where powers differ by step, each set of powers has a row
    of its own, which caps only its steps.
    """
    table_kw = np.concatenate(list(powers_kw.values()), axis=1)
    is_steady = bool((table_kw == table_kw[0]).all())
    rows: list[Row] = []
    for step in [0] if is_steady else np.unique(table_kw, axis=0, return_index=True)[1]:
        uses = {index: by_step_kw[step].tolist() for index, by_step_kw in powers_kw.items()}
        own_caps_kw = (
            caps_kw if is_steady else np.where((table_kw == table_kw[step]).all(axis=1), caps_kw, np.inf)
        )
        if sum(map(max, uses.values())) > own_caps_kw.min() + TOLERANCE:
            rows += _with_conflict_rows(uses, own_caps_kw) if is_steady else [(uses, own_caps_kw)]
    return rows


def _with_conflict_rows(powers: Uses, caps_kw: Floats) -> list[Row]:
    """Return a row for each set of states that overloads a cap, and the row in kW unless those say it all.

    A cap in kW is a poor guide for the bound, since a mix of states can fill it exactly.
    """
    rows = []
    distinct_kw = sorted(set(caps_kw.tolist()))
    complete = (
        len(powers) == 2
        and all(min(kw) == 0 for kw in powers.values())
        and len(distinct_kw) <= MOST_CAP_VALUES
        and math.prod(map(len, powers.values())) < MOST_TRIED
    )
    for cap_kw in distinct_kw[:MOST_CAP_VALUES]:
        conflicts = list(islice(_conflicts(powers, cap_kw), MOST_CONFLICTS))
        complete &= len(conflicts) < MOST_CONFLICTS
        for conflict in conflicts:
            uses = {unit: [float(kw >= least) for kw in powers[unit]] for unit, least in conflict.items()}
            rows.append((uses, np.where(caps_kw == cap_kw, len(conflict) - 1.0, np.inf)))
    return rows if complete else [*rows, (powers, caps_kw)]


def _conflicts(powers: Uses, cap_kw: float) -> Iterator[dict[int, float]]:
    """Yield the sets of powers over the cap in which none can be lowered without ending the overload."""
    for choice in islice(_running_sets(powers), MOST_TRIED):
        excess_kw = sum(choice.values()) - cap_kw - TOLERANCE
        if excess_kw > 0 and max(choice.values()) <= cap_kw + TOLERANCE:
            drops_kw = (kw - max([0.0, *(p for p in powers[u] if p < kw)]) for u, kw in choice.items())
            if all(drop_kw >= excess_kw for drop_kw in drops_kw):
                yield choice


def _running_sets(powers: Uses) -> Iterator[dict[int, float]]:
    """Yield each way in which two or more units can run, as the power of each."""
    for size in range(2, len(powers) + 1):
        for units in combinations(powers, size):
            for chosen in product(*(sorted(set(powers[unit]) - {0.0}) for unit in units)):
                yield dict(zip(units, chosen, strict=True))


def _set_run_rules(problem: Problem, network: Network) -> None:
    """Enter each pump's minimum run and rest, counted in steps, and the cost and cap of its starts."""
    for unit, pump in enumerate(problem.pumps):
        if pump.max_starts is not None or pump.start_cost or pump.min_run_minutes or pump.min_rest_minutes:
            begins = 60 * (network.hours.cumsum() - network.hours)  # in minutes
            network.ruled[unit] = True
            network.run_lock[:, unit] = _locks(begins, pump.min_run_minutes)
            network.rest_lock[:, unit] = _locks(begins, pump.min_rest_minutes)
            network.first_lock[unit] = _carried_lock(begins, pump)
            network.start_cost[unit] = pump.start_cost
            if pump.max_starts is not None:
                network.starts_left[unit] = max(0, pump.max_starts - pump.history.starts_used)


def _locks(begin_minutes: Floats, least_minutes: float) -> Ints:
    """Return for each step how many further steps a change in it must hold."""
    free_from = np.searchsorted(begin_minutes, begin_minutes + least_minutes - TOLERANCE)
    return np.maximum(free_from - np.arange(len(begin_minutes)) - 1, 0)


def _carried_lock(begin_minutes: Floats, pump: Pump) -> int:
    """Return for how many steps the run or rest that the pump carries in must go on."""
    running = pump.history.state > 0
    left_minutes = (pump.min_run_minutes if running else pump.min_rest_minutes) - pump.history.held_minutes
    lock = int(np.searchsorted(begin_minutes, left_minutes - TOLERANCE))
    for step, state in enumerate(pump.forced[:lock]):
        if state is not None and (state > 0) != running:
            return step
    return lock
