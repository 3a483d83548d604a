"""Stands in for an EPANET model in the outlook's LP, which needs fixed flows.

The stand-in counts energy in place of water. All tanks are one store of the energy that has lifted their
water, each pump fills it with up to its typical power, and the demand drains it evenly.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, Self

from planner.hydraulics.simulator import EpanetSimulator
from planner.model.elements import Demand, LaterCost, Reservoir, Well
from planner.model.problem import LaterDays, Problem, Schedule
from planner.planning.baseline.water_values import traced_values
from planner.solver import Valued

STORE = "all tanks"
# Pumps work against each other, and no tank can be left at its very brim.
POWER_SHARE, ROOM_SHARE = 0.8, 0.9


@dataclass(frozen=True)
class EnergyStore:
    """An energy store knows what a model's water costs in energy. Its volumes are kWh, and its flows kW."""

    day: Problem  # on which it was measured
    kwh_per_m3: Mapping[Any, float]  # in each tank
    demand_kw: float

    @classmethod
    def of(cls, day: Problem) -> Self | None:
        """Measure a whole day under the model's own controls, or with all pumps on if those run none."""
        assert day.hydraulics
        drives = tuple(replace(drive, price=(1.0,) * day.steps) for drive in day.hydraulics.drives)
        simulator = EpanetSimulator(replace(day, hydraulics=replace(day.hydraulics, drives=drives)))
        if not (run := simulator.baseline).energy_kwh:
            run = simulator.run(Schedule.of(day, ([len(pump.states) - 1] * day.steps for pump in day.pumps)))
        kwh_per_m3 = traced_values(simulator.problem, [run])
        ends = zip(day.reservoirs, run.volumes_m3, strict=True)
        stored_kwh = sum(kwh_per_m3[tank.name] * (volumes[-1] - tank.initial_m3) for tank, volumes in ends)
        store = cls(day, kwh_per_m3, (run.energy_kwh - stored_kwh) / sum(day.step_hours))
        return store if store.demand_kw > 0 and store._kwh(_room_m3) > 0 else None

    def stand_in(self, problem: Problem) -> Problem:
        """Return a day as a problem of energy, on the same meters."""
        steps, target_kwh = problem.steps, self._kwh(Reservoir.target_m3)
        top_kwh = target_kwh + self._kwh(_room_m3)
        initial_kwh = sum(self.kwh_per_m3[tank.name] * tank.initial_m3 for tank in problem.reservoirs)
        store = Reservoir(
            name=STORE,
            initial_m3=min(initial_kwh, top_kwh),
            capacity_m3=top_kwh,
            min_m3=(self._kwh(lambda tank: min(tank.min_m3) + tank.margin_m3),) * steps,
            max_m3=(top_kwh,) * steps,
            end_min_m3=target_kwh,
        )
        demand_kw = self.demand_kw * (
            _mean_m3h(problem) / _mean_m3h(self.day) if _mean_m3h(self.day) else 1.0
        )
        powers_kw = [POWER_SHARE * max(state.power_kw[0] for state in pump.states) for pump in problem.pumps]
        # The automatic pumps, or a higher head than is typical, may have given more.
        scale = max(1.0, self.demand_kw / POWER_SHARE / (sum(powers_kw) or 1.0))
        pumps = tuple(
            Well(
                name=f"pump {pump.name}",
                target=STORE,
                power_station=pump.power_station,
                max_m3h=scale * power_kw,
                kwh_per_m3=1.0,
                may_switch=(True,) * steps,
                forced=tuple(0.0 if state == 0 else None for state in pump.forced),
            )
            for pump, power_kw in zip(problem.pumps, powers_kw, strict=True)
        )
        demand = Demand(name="", source=STORE, flow_m3h=(demand_kw,) * steps)
        parts: dict[str, Any] = {"reservoirs": (store,), "wells": pumps, "demands": (demand,)}
        return replace(problem, **parts, pumps=(), not_together=(), hydraulics=None)

    def stand_ins(self, later: LaterDays) -> LaterDays:
        """Return the later days as problems of energy."""
        ahead, beyond = (
            tuple(day._replace(problem=self.stand_in(day.problem)) for day in days)
            for days in (later.ahead, later.beyond)
        )
        return later._replace(ahead=ahead, beyond=beyond)

    def by_tank(self, costs: Mapping[Valued, LaterCost]) -> dict[Valued, LaterCost]:
        """Share out the store's later cost, so that each tank is to fill the same share of its room."""
        if (whole := costs.get((STORE, "later_cost"))) is None:
            return {}
        target_kwh, room_kwh, shared = self._kwh(Reservoir.target_m3), self._kwh(_room_m3), {}
        for tank in self.day.reservoirs:
            kwh, target_m3, m3_per_kwh = (
                self.kwh_per_m3[tank.name],
                tank.target_m3(),
                _room_m3(tank) / room_kwh,
            )
            lines = tuple(
                (kwh * slope, kwh * (m3_per_kwh * (offset + slope * target_kwh) - slope * target_m3))
                for slope, offset in whole.lines
            )
            if kwh * m3_per_kwh > 0:
                shared[tank.name, "later_cost"] = LaterCost(
                    target_m3 + (whole.aim_m3 - target_kwh) * m3_per_kwh, lines
                )
        return shared

    def water_values(self, week: Sequence[Problem]) -> dict[Any, float]:
        """Return what a m3 in each tank costs at the pumps' mean price of these days."""
        price = fmean(fmean(drive.price) for day in week if day.hydraulics for drive in day.hydraulics.drives)
        return {name: price * kwh for name, kwh in self.kwh_per_m3.items()}

    def _kwh(self, volume_m3: Callable[[Reservoir], float]) -> float:
        """Return the energy in a volume of each tank."""
        return sum(self.kwh_per_m3[tank.name] * volume_m3(tank) for tank in self.day.reservoirs)


def _room_m3(tank: Reservoir) -> float:
    """Return what a tank can store above its end target."""
    return ROOM_SHARE * max(
        0.0, min(tank.end_max_m3, tank.max_m3[-1] - tank.top_margin_m3) - tank.target_m3()
    )


def _mean_m3h(problem: Problem) -> float:
    return sum(fmean(demand.flow_m3h) for demand in problem.demands)
