"""Level-switch control: the savings' rival, and the plan of last resort. It never looks at a price."""

import math
from itertools import accumulate
from operator import mul

from planner.model.problem import Problem, Schedule
from planner.planning.baseline.switches import PumpSwitch, Supply, Tank, TransferSwitch, WellSwitch

_PASSES = 4
_EPSILON = 1e-6


def level_control(problem: Problem, *, idle: bool = False) -> Schedule:
    """Starts from the problem's volumes and histories, so a long period can be run in pieces.

    No pump ever draws water that is not there, even if that cuts a run short. With `idle`, only what
    must run does, which keeps every run-time rule wherever the rules allow it.
    """
    return _Controller(problem, idle).run()


class _Controller:
    def __init__(self, problem: Problem, idle: bool) -> None:
        self._idle = idle
        self._hours = hours = problem.step_hours
        tanks: dict[str | None, Tank] = {r.name: Tank.of(r, [0.0] * len(hours)) for r in problem.reservoirs}
        for demand in problem.demands:
            tank = tanks[demand.source]
            tank.demand_m3 = [
                m3 + f * h for m3, f, h in zip(tank.demand_m3, demand.flow_m3h, hours, strict=True)
            ]
        self._tanks = list(tanks.values())
        tanks[None] = Tank.unlimited(len(hours))
        supplies: dict[str | None, Supply] = {s.name: Supply(s.max_kw) for s in problem.power_stations}
        self._supplies = list(supplies.values())
        supplies[None] = Supply((math.inf,) * len(hours))
        minutes = list(accumulate((60 * length for length in hours), initial=0.0))
        self._pumps = [
            PumpSwitch(p, tanks[p.source], tanks[p.target], supplies[p.power_station], minutes)
            for p in problem.pumps
        ]
        self._wells = [
            WellSwitch(w, tanks[w.target], supplies[w.power_station], hours, problem.planned_steps)
            for w in problem.wells
        ]
        self._transfers = [
            TransferSwitch(t, tanks[t.source], tanks[t.target], supplies[t.power_station])
            for t in problem.transfers
        ]
        self._order = _downstream_first(self._pumps)
        self._introduce_pumps(problem)
        self._share_demand(problem)

    def run(self) -> Schedule:
        for step, hours in enumerate(self._hours):
            self._begin(step, hours)
            for _ in range(_PASSES):
                troubled, moved = self._switch_pumps(step, hours)
                if not (troubled and moved):
                    break
            if troubled or self._transfers:
                self._protect(step, hours)
            for transfer in self._transfers:
                transfer.open(step, hours)
            for pump in self._pumps:
                pump.settle(step)
        return Schedule(
            tuple(tuple(pump.states) for pump in self._pumps),
            tuple(tuple(well.flows) for well in self._wells),
            tuple(tuple(transfer.flows) for transfer in self._transfers),
        )

    def _introduce_pumps(self, problem: Problem) -> None:
        for switch in self._pumps:
            others = [other for other in self._pumps if other is not switch]
            apart = {name for group in problem.not_together if switch.pump.name in group for name in group}
            switch.rivals = [other for other in others if other.pump.name in apart]
            switch.neighbours = [other for other in others if other.supply is switch.supply]

    def _share_demand(self, problem: Problem) -> None:
        free = [switch for switch in self._wells if switch.well.min_m3h < switch.well.max_m3h]
        if not free:
            return
        mean = sum(sum(map(mul, d.flow_m3h, self._hours)) for d in problem.demands) / sum(self._hours)
        mean -= sum(well.max_m3h for well in problem.wells if well.min_m3h == well.max_m3h)
        for switch in free:
            switch.usual_m3h = mean * switch.well.max_m3h / sum(other.well.max_m3h for other in free)

    def _begin(self, step: int, hours: float) -> None:
        """Work out where the step would end with every pump as it was."""
        for supply in self._supplies:
            supply.load_kw = 0.0
        for tank in self._tanks:
            if step and not 0.0 <= tank.ahead_m3 <= tank.capacity_m3:
                tank.ahead_m3 = min(max(tank.ahead_m3, 0.0), tank.capacity_m3)
        for well in self._wells:
            well.supply.load_kw += well.flow(step, well.target.ahead_m3) * well.well.kwh_per_m3
        for well in self._wells:
            well.target.ahead_m3 += well.flows[step] * hours
        for tank in self._tanks:
            tank.ahead_m3 -= tank.demand_m3[step]
        for pump in self._pumps:
            moved = pump.flows[pump.state] * hours
            pump.source.ahead_m3 -= moved
            pump.target.ahead_m3 += moved
            pump.supply.load_kw += pump.powers[pump.state]
        for transfer in self._transfers:
            transfer.begin(step, hours)

    def _switch_pumps(self, step: int, hours: float) -> tuple[bool, bool]:
        """Give each pump its turn. Says whether an interlock acted, and whether a pump changed its state."""
        troubled = moved = False
        for pump in self._order:
            state = 0 if self._idle else pump.wish(step, hours)
            if (pump.ruled and state not in pump.allowed(step)) or not _harmless(pump, state, step, hours):
                troubled = True
                state = self._least_harmful(pump, state, step, hours)
            if state != pump.state:
                pump.move(state, hours)
                moved = True
        return troubled, moved

    def _least_harmful(self, pump: PumpSwitch, wish: int, step: int, hours: float) -> int:
        """The interlocks: power, dry running and level alarms overrule the level switch."""
        source, target, best, least = pump.source, pump.target, wish, (math.inf, 0.0, 0.0, 0.0)
        spare_kw = pump.supply.max_kw[step] - pump.supply.load_kw + pump.powers[pump.state]
        blocked = pump.rivals and any(rival.state for rival in pump.rivals)
        for state in pump.allowed(step) if pump.ruled else pump.everything:
            change = (pump.flows[state] - pump.flows[pump.state]) * hours
            outside = (
                0.0 if self._idle else source.outside_m3(step, -change) + target.outside_m3(step, change)
            )
            harm = (
                max(0.0, pump.powers[state] - spare_kw - _EPSILON) + bool(blocked and state),
                source.missing_m3(step, -change),
                outside and round(outside, 6),
                abs(pump.flows[state] - pump.flows[wish]),
            )
            if harm < least:
                best, least = state, harm
        return best

    def _protect(self, step: int, hours: float) -> None:
        """Trip whatever still overloads its supply, runs beside a rival, or draws on an empty source."""
        while True:
            tripped = [pump for pump in self._order if pump.state and _must_trip(pump, step)]
            starved = [t for t in self._transfers if t.flows[-1] > 0 and t.source.missing_m3(step) > _EPSILON]
            if tripped:
                min(tripped, key=lambda pump: 0 not in pump.allowed(step)).move(0, hours)
            elif starved:
                starved[0].add(-starved[0].flows[-1], hours)
            else:
                return


def _harmless(pump: PumpSwitch, state: int, step: int, hours: float) -> bool:
    source, target, supply = pump.source, pump.target, pump.supply
    change = (pump.flows[state] - pump.flows[pump.state]) * hours
    return (
        source.min_m3[step] <= source.ahead_m3 - change <= source.max_m3[step]
        and target.min_m3[step] <= target.ahead_m3 + change <= target.max_m3[step]
        and supply.load_kw + pump.powers[state] - pump.powers[pump.state] <= supply.max_kw[step]
        and not (pump.rivals and state and any(rival.state for rival in pump.rivals))
    )


def _must_trip(pump: PumpSwitch, step: int) -> bool:
    return (
        pump.supply.load_kw > pump.supply.max_kw[step] + _EPSILON
        or pump.source.missing_m3(step) > _EPSILON
        or bool(pump.rivals and any(rival.state for rival in pump.rivals))
    )


def _downstream_first(pumps: list[PumpSwitch]) -> list[PumpSwitch]:
    """So that a pump sees what is drawn from the reservoir that it fills. A loop is cut anywhere."""
    ordered, left = [], list(pumps)
    while left:
        drawn = {pump.pump.source for pump in left}
        ready = [pump for pump in left if pump.pump.target not in drawn] or left[-1:]
        ordered += ready
        left = [pump for pump in left if pump not in ready]
    return ordered
