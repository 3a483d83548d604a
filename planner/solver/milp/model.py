"""A Problem as a programme, and the way from its columns to a Schedule and back."""

import math
from collections.abc import Iterable

from planner.model.elements import PowerStation, Reservoir, Transfer, Well
from planner.model.limits import Priority
from planner.model.problem import Problem, Schedule
from planner.solver.milp.choices import Binaries, RunningTotals
from planner.solver.milp.flows import WellColumns, decode_flows, transfer_flows, unsteadiness
from planner.solver.milp.program import Program, Terms, Values, constant, merged, minus, scaled
from planner.solver.milp.pumps import PumpColumns

# A longer sum of continuous flows gets a column of its own, so that rows do not grow with the horizon.
_LONGEST_SUM = 12
_TRANSFER_STEADINESS = 0.01  # a valve is made to move; a well is not


class Model:
    """With no soft tier, the solutions are the schedules within all limits, margins ignored."""

    def __init__(
        self, problem: Problem, soft: Iterable[Priority] = (), *, running_totals: bool = True
    ) -> None:
        self.problem = problem
        self.program = program = Program(soft)
        self._hours = hours = problem.step_hours
        form = RunningTotals if running_totals else Binaries
        self.pumps = [
            PumpColumns(program, pump, form(program, pump, hours), problem.planned_steps)
            for pump in problem.pumps
        ]
        self.wells = [WellColumns(program, well, hours, problem.planned_steps) for well in problem.wells]
        self.transfers = [transfer_flows(program, transfer, problem.steps) for transfer in problem.transfers]
        self.volumes = [self._add_reservoir(reservoir) for reservoir in problem.reservoirs]
        self._add_exclusions()
        self.cost = merged(self._add_costs())

    def with_unsteadiness(self) -> tuple[Program, Terms]:
        """A copy of the programme that can also measure how much the continuous flows change."""
        program, total = self.program.copy(), []
        for well in self.wells:
            carried = well.well.history.flow_m3h
            total += unsteadiness(program, ([] if carried is None else [constant(carried)]) + well.flows)
        for flows in self.transfers:
            total += scaled(unsteadiness(program, flows), _TRANSFER_STEADINESS)
        return program, total

    def decode(self, values: Values) -> Schedule:
        return Schedule(
            tuple(pump.choice.decode(values) for pump in self.pumps),
            tuple(well.decode(values) for well in self.wells),
            tuple(decode_flows(flows, values) for flows in self.transfers),
        )

    def encode_pumps(self, schedule: Schedule) -> dict[int, float]:
        fixed: dict[int, float] = {}
        for pump, states in zip(self.pumps, schedule.pump_states, strict=True):
            fixed |= pump.choice.encode(states)
        return fixed

    def encode(self, schedule: Schedule) -> dict[int, float]:
        """The columns that hold the discrete decisions of a schedule, which may end early."""
        fixed = self.encode_pumps(schedule)
        for well, flows in zip(self.wells, schedule.well_flows_m3h, strict=True):
            fixed |= well.encode(flows)
        return fixed

    def _add_reservoir(self, reservoir: Reservoir) -> list[Terms]:
        name, problem = reservoir.name, self.problem
        pumps = [(p, sign) for p in self.pumps if (sign := (p.pump.target == name) - (p.pump.source == name))]
        flows = [(well.flows, 1) for well in self.wells if well.well.target == name]
        for transfer, columns in zip(problem.transfers, self.transfers, strict=True):
            flows.append((columns, (transfer.target == name) - (transfer.source == name)))
        demands = [demand.flow_m3h for demand in problem.demands if demand.source == name]
        volumes, rest = [], constant(reservoir.initial_m3)
        for step, length in enumerate(self._hours):
            demand_m3 = sum(row[step] for row in demands) * length
            spill, unserved = self._losses(step, demand_m3)
            rest += [term for columns, sign in flows for term in scaled(columns[step], sign * length)]
            rest = self._shortened(minus(rest + unserved, spill + constant(demand_m3)))
            volume = rest + [term for pump, sign in pumps for term in scaled(pump.delivered_m3(step), sign)]
            self._tie_losses(reservoir, step, volume, (spill, unserved), demand_m3)
            self._limit_volume(reservoir, step, volume)
            volumes.append(volume)
        return volumes

    def _shortened(self, terms: Terms) -> Terms:
        terms = merged(terms)
        if len(terms) <= _LONGEST_SUM:
            return terms
        column = self.program.column(-math.inf)
        self.program.row(minus(terms, column), 0, 0)
        return column

    def _losses(self, step: int, demand_m3: float) -> tuple[Terms, Terms]:
        """What overflows, and what the demand does not get. Past the day, both are look-ahead."""
        spill, unserved, weight = Priority.SPILL, Priority.UNSERVED, 1.0
        if step >= self.problem.planned_steps:
            # Dearer than any broken limit that the loss could mend, so it comes only where it must.
            spill = unserved = Priority.LOOKAHEAD
            weight += sum(self._hours[self.problem.planned_steps :])
        short = self.program.slack(unserved, weight, demand_m3) if demand_m3 > 0 else []
        return self.program.slack(spill, weight), short

    def _tie_losses(
        self, reservoir: Reservoir, step: int, volume: Terms, losses: tuple[Terms, Terms], demand_m3: float
    ) -> None:
        """Only a full reservoir spills, and only an empty one fails its demand.

        Without this, a solution could shed water or demand early to keep a limit, which no plant does.
        """
        if step >= self.problem.planned_steps:
            return
        program, capacity = self.program, reservoir.capacity_m3
        spill, unserved = losses
        if spill:
            full = program.column(0, 1, integer=True)
            program.row(minus(spill, scaled(full, self._most_spill_m3(reservoir, step))), high=0)
            program.row(minus(volume, scaled(full, capacity)), low=0)
        if unserved:
            empty = program.column(0, 1, integer=True)
            program.row(minus(unserved, scaled(empty, demand_m3)), high=0)
            program.row(volume + scaled(empty, capacity), high=capacity)

    def _most_spill_m3(self, reservoir: Reservoir, step: int) -> float:
        problem, name = self.problem, reservoir.name
        most = sum(pump.largest_flow_m3h(step) for pump in problem.pumps if pump.target == name)
        for well in (well for well in problem.wells if well.target == name):
            most += max(well.max_m3h, well.history.flow_m3h or 0, *(f or 0 for f in well.forced))
        for transfer in (transfer for transfer in problem.transfers if transfer.target == name):
            most += max(transfer.max_m3h, 0, *(flow or 0 for flow in transfer.forced))
        most -= sum(demand.flow_m3h[step] for demand in problem.demands if demand.source == name)
        excess = max(0.0, reservoir.initial_m3 - reservoir.capacity_m3) if step == 0 else 0.0
        return max(0.0, most * self._hours[step] + excess)

    def _limit_volume(self, reservoir: Reservoir, step: int, volume: Terms) -> None:
        program, length, last = self.program, self._hours[step], self.problem.planned_steps - 1
        low, high = reservoir.min_m3[step], reservoir.max_m3[step]
        tier = Priority.RESERVES if step <= last else Priority.LOOKAHEAD
        if tier in program.soft:
            program.row(volume, 0, reservoir.capacity_m3)
            above = high if high < reservoir.capacity_m3 else math.inf
            program.limit(tier, volume, low if low > 0 else -math.inf, above, length)
        else:
            program.row(volume, max(low, 0), min(high, reservoir.capacity_m3))
        if step == last:
            program.limit(
                Priority.END_TARGETS, volume, reservoir.end_min_m3 or -math.inf, reservoir.end_max_m3
            )
        if Priority.MARGINS in program.soft and reservoir.margin_m3:
            program.limit(Priority.MARGINS, volume, low=low + reservoir.margin_m3, weight=length)
        if Priority.MARGINS in program.soft and reservoir.top_margin_m3:
            program.limit(Priority.MARGINS, volume, high=high - reservoir.top_margin_m3, weight=length)

    def _add_exclusions(self) -> None:
        for group in self.problem.not_together:
            members = [pump for pump in self.pumps if pump.pump.name in group]
            for step in range(self.problem.steps):
                self.program.row([term for pump in members for term in pump.running[step]], high=1)

    def loads_kw(self, station: str | None) -> list[Terms]:
        loads: list[Terms] = [[] for _ in self._hours]
        users: list[tuple[Well | Transfer, list[Terms]]] = [(well.well, well.flows) for well in self.wells]
        users += zip(self.problem.transfers, self.transfers, strict=True)
        for element, flows in users:
            if element.power_station == station:
                loads = [load + scaled(f, element.kwh_per_m3) for load, f in zip(loads, flows, strict=True)]
        for pump in self.pumps:
            if pump.pump.power_station == station:
                loads = [load + pump.power_kw(step) for step, load in enumerate(loads)]
        return loads

    def _add_costs(self) -> Terms:
        cost = self._energy_cost(self.loads_kw(None), self.problem.price)
        for station in self.problem.power_stations:
            loads = self.loads_kw(station.name)
            for load, cap, length in zip(loads, station.max_kw, self._hours, strict=True):
                self.program.limit(Priority.POWER_CAPS, load, high=cap, weight=length)
            cost += self._energy_cost(loads, station.price) + self._demand_charge(station, loads)
        for pump in self.pumps:
            cost += scaled(pump.starts, pump.pump.start_cost)
        for well in self.wells:
            cost += scaled(well.drawn_m3, well.well.water_cost_per_m3)
        return cost

    def _energy_cost(self, loads: list[Terms], prices: tuple[float, ...]) -> Terms:
        steps = range(self.problem.planned_steps)
        return [term for step in steps for term in scaled(loads[step], prices[step] * self._hours[step])]

    def _demand_charge(self, station: PowerStation, loads: list[Terms]) -> Terms:
        if not station.demand_charge_per_kw:
            return []
        rise = self.program.column()
        for load in loads[: self.problem.planned_steps]:
            self.program.row(minus(load, rise), high=station.peak_kw)
        return scaled(rise, station.demand_charge_per_kw)
