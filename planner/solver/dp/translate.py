"""From a Problem to a Network, and from the search's states back to a Schedule."""

import math
from dataclasses import dataclass, field

import numpy as np

from planner.model.errors import UnsupportedError
from planner.model.network import Pump, Well
from planner.model.problem import Problem, Schedule
from planner.solver.corridor import Corridor, corridor, well_range_m3h, well_switches
from planner.solver.dp.network import TICKS_PER_M3, Floats, Ints, Network, any_of
from planner.solver.dp.rows import shared_rows
from planner.solver.dp.run_rules import run_rules
from planner.solver.dp.wells import FreeWell, pooled, steadiest_flows


@dataclass
class Unit:
    """A station, or a well with discrete flows, while the Network is put together."""

    name: str
    source: str | None
    target: str | None
    flows_m3h: list[float]
    powers_kw: list[float]
    power_station: str | None
    cost: Floats  # [step, state]
    may_switch: list[bool] = field(default_factory=list)  # empty: in every step
    first_state: int = 0
    licence_m3: tuple[float, float] = (-math.inf, math.inf)


def is_continuous(well: Well) -> bool:
    return not well.levels_m3h and well.min_m3h < well.max_m3h


def loosely_pooled(problem: Problem) -> list[Well]:
    """The continuous wells that, searched as one with an earlier well, can do more than they really can."""
    firsts: dict[str, Well] = {}
    return [
        well
        for well in filter(is_continuous, problem.wells)
        if (first := firsts.setdefault(well.target, well)) is not well
        and (_is_licensed(well) or _is_licensed(first) or well_switches(well)[1:] != well_switches(first)[1:])
    ]


def _is_licensed(well: Well) -> bool:
    return well.daily_min_m3 > well.history.drawn_m3 or well.daily_max_m3 < math.inf


def unsupported_rule(problem: Problem) -> str | None:
    """The first rule of the problem that only the MILP can hold."""
    for transfer in problem.transfers:
        return f"the continuous flow of transfer {transfer.name}"
    for station in problem.power_stations:
        if station.demand_charge_per_kw:
            return f"the demand charge of power station {station.name}"
    for well in problem.wells:
        if is_continuous(well) and (well.kwh_per_m3 or well.water_cost_per_m3):
            return f"the energy or water cost of the continuous well {well.name}"
    return None


class Translation:
    def __init__(self, problem: Problem, volume_limits: Corridor | None = None) -> None:
        if rule := unsupported_rule(problem):
            raise UnsupportedError(f'the DP cannot hold {rule}; use the solver "auto" or "milp"')
        self.problem = problem
        self._hours = np.array(problem.step_hours)
        self._paid_hours = self._hours * (np.arange(problem.steps) < problem.planned_steps)
        self._rows = {reservoir.name: row for row, reservoir in enumerate(problem.reservoirs)}
        self._units = [self._pump_unit(pump) for pump in problem.pumps]
        self._free: dict[str, FreeWell] = {}
        self._fixed_m3h: dict[str, Floats] = {}
        for well in problem.wells:
            self._add_well(well)
        if not self._units:  # the search decides a unit at a time, so it needs one
            self._units.append(Unit("", None, None, [0.0], [0.0], None, np.zeros((problem.steps, 1))))
        self.corridor = volume_limits or corridor(problem)
        self.network = self._network(self.corridor)

    def schedule(self, states: Ints) -> Schedule | None:
        """None if wells that the search pooled cannot share the flow that these states need."""
        network, problem = self.network, self.problem
        flows_m3h = dict(self._fixed_m3h)
        for index, unit in enumerate(self._units[len(problem.pumps) :], len(problem.pumps)):
            flows_m3h[unit.name] = np.array(unit.flows_m3h)[states[:, index]]
        if self._free:
            pumped_m3 = network.totals_m3(states) @ network.sign[:, : network.units].T
            needed_m3 = (network.low_m3 - pumped_m3, network.high_m3 - pumped_m3)
            free_m3h = steadiest_flows(list(self._free.values()), *needed_m3, network)
            if free_m3h is None:
                return None
            flows_m3h.update(zip(self._free, free_m3h, strict=True))
        return Schedule(
            tuple(map(tuple, states.T[: len(problem.pumps)].tolist())),
            tuple(tuple(flows_m3h[well.name].tolist()) for well in problem.wells),
        )

    def states(self, schedule: Schedule) -> Ints:
        states = np.zeros((self.problem.steps, len(self._units)), dtype=np.int64)
        wells = dict(zip((w.name for w in self.problem.wells), schedule.well_flows_m3h, strict=True))
        for index, unit in enumerate(self._units):
            if index < len(self.problem.pumps):
                states[:, index] = schedule.pump_states[index]
            elif unit.name in wells:
                states[:, index] = np.abs(np.subtract.outer(wells[unit.name], unit.flows_m3h)).argmin(axis=1)
        return states

    def _price(self, power_station: str | None) -> tuple[float, ...]:
        stations = self.problem.power_stations
        return next((s.price for s in stations if s.name == power_station), self.problem.price)

    def _pump_unit(self, pump: Pump) -> Unit:
        flows_m3h, powers_kw = [s.flow_m3h for s in pump.states], [s.power_kw for s in pump.states]
        cost = np.multiply.outer(self._paid_hours * self._price(pump.power_station), powers_kw)
        for step, state in enumerate(pump.forced):
            if state is not None:
                cost[step, :state] = cost[step, state + 1 :] = np.inf
        unit = Unit(pump.name, pump.source, pump.target, flows_m3h, powers_kw, pump.power_station, cost)
        unit.first_state = pump.history.state
        return unit

    def _add_well(self, well: Well) -> None:
        low_m3h, high_m3h = well_range_m3h(well)
        licence_m3 = (well.daily_min_m3 - well.history.drawn_m3, well.daily_max_m3 - well.history.drawn_m3)
        plain = not (well.kwh_per_m3 or well.water_cost_per_m3 or well.daily_min_m3)
        if is_continuous(well):
            switches = np.array([True, *well_switches(well)[1:], True])
            self._free[well.name] = FreeWell(
                self._rows[well.target], low_m3h, high_m3h, switches, licence_m3, well.history.flow_m3h
            )
        elif plain and well.daily_max_m3 == math.inf and well.min_m3h == well.max_m3h:
            self._fixed_m3h[well.name] = low_m3h
        else:
            self._units.append(self._well_unit(well, low_m3h, high_m3h, licence_m3))

    def _well_unit(self, well: Well, low_m3h: Floats, high_m3h: Floats, licence: tuple[float, float]) -> Unit:
        given = low_m3h == high_m3h
        flows_m3h = sorted({*well.levels_m3h, *low_m3h[given].tolist()})
        per_m3 = well.kwh_per_m3 * np.array(self._price(well.power_station)) + well.water_cost_per_m3
        cost = np.multiply.outer(self._paid_hours * per_m3, flows_m3h)
        is_level = np.array([flow in well.levels_m3h for flow in flows_m3h])
        cost[~np.where(given[:, None], np.equal.outer(low_m3h, flows_m3h), is_level)] = np.inf
        powers_kw = [flow * well.kwh_per_m3 for flow in flows_m3h]
        switches = [True, *well_switches(well)[1:]]
        first_state = int(np.abs(np.array(flows_m3h) - (well.history.flow_m3h or 0.0)).argmin())
        return Unit(
            well.name,
            None,
            well.target,
            flows_m3h,
            powers_kw,
            well.power_station,
            cost,
            switches,
            first_state,
            licence,
        )

    def _network(self, volume_limits: Corridor) -> Network:
        units, pools = self._units, pooled(list(self._free.values()))
        steps, flows = self.problem.steps, len(units) + len(pools)
        shape = (steps, len(units), max(len(unit.flows_m3h) for unit in units))
        flow_m3h, cost = np.zeros(shape[1:]), np.full(shape, np.inf)
        sign, may_switch = np.zeros((len(self._rows), flows)), np.ones((steps + 1, flows), dtype=bool)
        licences_m3 = np.empty((2, steps, flows))
        licences_m3[0], licences_m3[1] = -np.inf, np.inf
        for index, unit in enumerate(units):
            flow_m3h[index, : len(unit.flows_m3h)] = unit.flows_m3h
            cost[:, index, : len(unit.flows_m3h)] = unit.cost
            may_switch[: len(unit.may_switch), index] = unit.may_switch
            licences_m3[:, self.problem.planned_steps - 1, index] = unit.licence_m3
            for name, direction in ((unit.source, -1), (unit.target, 1)):
                if name is not None:
                    sign[self._rows[name], index] += direction
        well_m3h = np.empty((2, steps, len(pools)))
        for index, pool in enumerate(pools):
            well_m3h[:, :, index] = pool.low_m3h, pool.high_m3h
            sign[pool.reservoir, len(units) + index] = 1
            may_switch[:, len(units) + index] = pool.may_switch
            licences_m3[:, self.problem.planned_steps - 1, len(units) + index] = pool.licence_m3
        use, cap = shared_rows(self.problem, [(u.name, u.power_station, u.powers_kw) for u in units], cost)
        unpumped_m3 = self._unpumped_m3()
        return Network(
            hours=self._hours,
            planned_steps=self.problem.planned_steps,
            sign=sign,
            low_m3=np.ascontiguousarray((volume_limits.low_m3 - unpumped_m3).T),
            high_m3=np.ascontiguousarray((volume_limits.high_m3 - unpumped_m3).T),
            total_low_m3=licences_m3[0],
            total_high_m3=licences_m3[1],
            ticks=np.rint(np.multiply.outer(self._hours * TICKS_PER_M3, flow_m3h)).astype(np.int64),
            cost=cost,
            may_switch=may_switch,
            well_low_m3h=well_m3h[0],
            well_high_m3h=well_m3h[1],
            well_steady_m3h=np.array([pool.steady_m3h for pool in pools], dtype=float),
            use=use,
            member=any_of(use),
            cap=cap,
            halt=np.zeros(1, dtype=bool),
            first_state=np.array([unit.first_state for unit in units], dtype=np.int64),
            **run_rules(self.problem, len(units))._asdict(),
        )

    def _unpumped_m3(self) -> Floats:
        """The volumes if no unit and no continuous well ever ran."""
        inflow_m3h = np.zeros((len(self._rows), self.problem.steps))
        for demand in self.problem.demands:
            inflow_m3h[self._rows[demand.source]] -= demand.flow_m3h
        for well in self.problem.wells:
            inflow_m3h[self._rows[well.target]] += self._fixed_m3h.get(well.name, 0.0)
        initial_m3 = np.array([[reservoir.initial_m3] for reservoir in self.problem.reservoirs], dtype=float)
        volumes_m3: Floats = initial_m3 + (inflow_m3h * self._hours).cumsum(axis=1)
        return volumes_m3
