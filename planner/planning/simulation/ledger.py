"""Keeps the account of what a simulated plant did: money, energy, starts and levels."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from planner.model.balance import demand_charge, energy_cost
from planner.model.problem import Problem
from planner.model.simulator import Interval
from planner.model.state import PlantState

TOLERANCE_M3 = 1e-3


@dataclass(frozen=True, slots=True, kw_only=True)
class Account:
    """An account holds the figures of one day, or of several. Their names are those of the JSON."""

    cost: float
    energy_kwh: float
    starts: int
    steps_outside_limits: int
    steps_below_minimum: int
    days_off_end_target: int
    unserved_m3: float
    spilt_m3: float
    lowest_m3: Mapping[str, float]

    @classmethod
    def total(cls, accounts: Sequence["Account"]) -> "Account":
        """Return the account of one or more days together."""
        summed = [name for name in cls.__dataclass_fields__ if name != "lowest_m3"]
        return cls(
            **{name: sum(getattr(account, name) for account in accounts) for name in summed},
            lowest_m3=_lowest([account.lowest_m3 for account in accounts]),
        )


class Ledger:
    """A ledger takes an entry for each interval that a plant has run, and sums the entries by day."""

    def __init__(self) -> None:
        # What is in store, less all demand that went without: running dry is no saving.
        self.water_m3: dict[str, float] = {}
        self._unserved_m3: dict[str, float] = defaultdict(float)
        self._entries: list[dict[str, Any]] = []
        self._closings: dict[date, dict[str, Any]] = {}  # the figures that only a whole day has

    def add_day(self, day: date, problem: Problem, intervals: Sequence[Interval]) -> None:
        """Enter a whole day. `problem` holds its real prices and limits, and the state that it began with."""
        for interval in intervals:
            self._entries.append(_entry(day, problem, interval))
            for name, lost_m3 in interval.lost_m3.items():
                self._unserved_m3[name] += max(0.0, -lost_m3)
        closing = intervals[-1].state
        volumes = closing.volumes_m3
        self._entries[-1]["cost"] += _costs_beside_energy(problem, closing)
        self.water_m3 = {name: volume - self._unserved_m3[name] for name, volume in volumes.items()}
        on_target = all(
            r.end_min_m3 - TOLERANCE_M3 <= volumes[r.name] <= r.end_max_m3 + TOLERANCE_M3
            for r in problem.reservoirs
        )
        self._closings[day] = {
            "starts": sum(history.starts_used for history in closing.pumps.values()),
            "days_off_end_target": int(not on_target),
            "lowest_m3": _lowest([interval.state.volumes_m3 for interval in intervals]),
        }

    def accounts(self) -> dict[date, Account]:
        """Return each day's account."""
        import pandas as pd

        steps = pd.DataFrame(self._entries).groupby(["day", "step"]).sum()
        counts = ["steps_outside_limits", "steps_below_minimum"]
        steps[counts] = steps[counts] > 0  # a step counts once, however many intervals it has
        days: dict[Any, Any] = steps.groupby("day").sum().to_dict("index")
        return {day: Account(**sums, **self._closings[day]) for day, sums in days.items()}


def _entry(day: date, problem: Problem, interval: Interval) -> dict[str, Any]:
    """Return an interval's figures. A loss of water always breaks a limit, a level only at a step's end."""
    step, volumes, loads = interval.step, interval.state.volumes_m3, interval.load_kw
    hours = (interval.end - interval.start).total_seconds() / 3600
    unserved_m3 = sum((-lost for lost in interval.lost_m3.values() if lost < 0), 0.0)
    spilt_m3 = sum((lost for lost in interval.lost_m3.values() if lost > 0), 0.0)
    below, above = unserved_m3 > TOLERANCE_M3, spilt_m3 > TOLERANCE_M3
    if interval.end == problem.edges[step + 1]:
        below |= any(volumes[r.name] < r.min_m3[step] - TOLERANCE_M3 for r in problem.reservoirs)
        above |= any(volumes[r.name] > r.max_m3[step] + TOLERANCE_M3 for r in problem.reservoirs)
    return {
        "day": day,
        "step": step,
        "cost": sum(energy_cost(m.price[step], loads[name], hours) for name, m in problem.meters.items()),
        "energy_kwh": hours * sum(loads.values()),
        "steps_outside_limits": below or above,
        "steps_below_minimum": below,
        "unserved_m3": unserved_m3,
        "spilt_m3": spilt_m3,
    }


def _costs_beside_energy(problem: Problem, closing: PlantState) -> float:
    """Return what a day's starts, water and peaks cost, from the state at its end."""
    starts = sum(pump.start_cost * closing.pumps[pump.name].starts_used for pump in problem.pumps)
    water = sum(well.water_cost_per_m3 * closing.wells[well.name].drawn_m3 for well in problem.wells)
    peaks = sum(demand_charge(s, closing.peaks_kw.get(s.name, 0.0)) for s in problem.power_stations)
    return float(starts + water + peaks)


def _lowest(volumes_m3: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {name: min(volumes[name] for volumes in volumes_m3) for name in volumes_m3[0]}
