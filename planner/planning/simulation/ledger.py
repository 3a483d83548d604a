"""Keeps the account of what a simulated plant did: money, energy, starts and levels."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any, NamedTuple

from planner.hydraulics.checks import end_breaches
from planner.model.balance import energy_cost
from planner.model.limits import Breach, LimitKind, Side
from planner.model.plan import HydraulicStep
from planner.model.problem import Problem
from planner.model.simulator import Interval
from planner.model.state import PlantState
from planner.planning.baseline.comparison import Work

TOLERANCE_M3 = 1e-3


@dataclass(frozen=True, slots=True, kw_only=True)
class Account:
    """An account holds the figures of one day, or of several. Their names are those of the JSON."""

    cost: float
    demand_charge: float  # the part of the cost that raises peaks
    energy_kwh: float
    starts: int
    steps_outside_limits: int
    steps_below_minimum: int
    days_off_end_target: int
    unserved_m3: float
    spilt_m3: float
    lowest_m3: Mapping[str, float]
    # On an EPANET model: the lowest pressure at any junction that has a limit, and that junction.
    lowest_pressure_m: float | None = None
    lowest_pressure_at: str | None = None

    @classmethod
    def total(cls, accounts: Sequence["Account"]) -> "Account":
        """Return the account of one or more days together."""
        summed = [name for name in cls.__dataclass_fields__ if not name.startswith("lowest_")]
        sums: dict[str, Any] = {name: sum(getattr(account, name) for account in accounts) for name in summed}
        return cls(
            **sums,
            lowest_m3=_lowest([account.lowest_m3 for account in accounts]),
            **_lowest_pressure(accounts),
        )


class Loads(NamedTuple):
    """These are the mean loads of an interval, in kW."""

    start: datetime
    end: datetime
    links_kw: Mapping[str | None, float]  # by power station, and under None those of the other links
    metered_kw: Mapping[str, float]  # with the other load, less the generation


class Ledger:
    """A ledger takes an entry for each interval that a plant has run, and sums the entries by day."""

    def __init__(self) -> None:
        # What is in store, less all demand that went without: running dry is no saving.
        self.water_m3: dict[str, float] = {}
        self.loads: list[Loads] = []
        self._unserved_m3: dict[str, float] = defaultdict(float)
        self._entries: list[dict[str, Any]] = []
        self._work: list[Work] = []  # in each interval of an EPANET model
        self._closings: dict[date, dict[str, Any]] = {}  # the figures that only a whole day has
        self._idle_peaks_kw: dict[tuple[str, date | None], float] = {}  # by charge and billing period

    def add_day(self, day: date, problem: Problem, intervals: Sequence[Interval]) -> None:
        """Enter a whole day. `problem` holds its real prices and limits, and the state that it began with."""
        for interval in intervals:
            self._entries.append(entry := _entry(day, problem, interval))
            metered_kw = {
                s.name: interval.load_kw[s.name] + s.other_at(interval.step) for s in problem.power_stations
            }
            self.loads.append(Loads(interval.start, interval.end, interval.load_kw, metered_kw))
            if interval.hydraulics:
                self._work.append(_work(interval, entry))
            for name, lost_m3 in interval.lost_m3.items():
                self._unserved_m3[name] += max(0.0, -lost_m3)
        closing, figures = intervals[-1].state, [each.hydraulics for each in intervals if each.hydraulics]
        volumes = closing.volumes_m3
        demand_charge = self._demand_charge(problem, closing)
        self._entries[-1]["cost"] += _starts_and_water(problem, closing) + demand_charge
        self.water_m3 = {name: volume - self._unserved_m3[name] for name, volume in volumes.items()}
        self._closings[day] = {
            "demand_charge": demand_charge,
            "starts": sum(history.starts_used for history in closing.pumps.values()),
            "days_off_end_target": int(not _is_on_target(problem, volumes)),
            "lowest_m3": _lowest(
                [i.hydraulics.lowest_m3 if i.hydraulics else i.state.volumes_m3 for i in intervals]
            ),
            **_lowest_pressure([each.step for each in figures]),
        }

    def _demand_charge(self, problem: Problem, closing: PlantState) -> float:
        """Return what a day's peaks add to the period's charges, beyond those of the other load alone."""
        cost = 0.0
        for station, charge in problem.charges:
            before_kw = self._idle_peaks_kw.get(period := (charge.key, charge.period_end), charge.peak_kw)
            idle_kw = station.idle_peak_kw(replace(charge, peak_kw=before_kw), problem.steps)
            cost += charge.per_kw * (closing.peaks_kw[charge.key] - charge.peak_kw - (idle_kw - before_kw))
            self._idle_peaks_kw[period] = idle_kw
        return cost

    def work(self) -> Work:
        """Return what an EPANET model has done on all days."""
        return Work(*map(sum, zip(*self._work, strict=True)))

    def accounts(self) -> dict[date, Account]:
        """Return each day's account."""
        import pandas as pd

        steps = pd.DataFrame(self._entries).groupby(["day", "step"]).sum()
        counts = ["steps_outside_limits", "steps_below_minimum"]
        steps[counts] = steps[counts] > 0  # a step counts once, however many intervals it has
        days: dict[Any, Any] = steps.groupby("day").sum().to_dict("index")
        return {day: Account(**sums, **self._closings[day]) for day, sums in days.items()}


def _entry(day: date, problem: Problem, interval: Interval) -> dict[str, Any]:
    """Return an interval's figures. A loss of water always breaks a limit.

    A level does so only at a step's end, but in an EPANET model at any hydraulic step, as a pressure does.
    """
    step, volumes, loads = interval.step, interval.state.volumes_m3, interval.load_kw
    hours = _hours(interval)
    unserved_m3 = sum((-lost for lost in interval.lost_m3.values() if lost < 0), 0.0)
    spilt_m3 = sum((lost for lost in interval.lost_m3.values() if lost > 0), 0.0)
    below, above = unserved_m3 > TOLERANCE_M3, spilt_m3 > TOLERANCE_M3
    cost = sum(
        energy_cost(m, slice(step, step + 1), [loads[name]], [hours]) for name, m in problem.meters.items()
    )
    if figures := interval.hydraulics:
        sides = {breach.kind.side for breach in figures.breaches if not _is_early(problem, interval, breach)}
        cost, below, above = (
            figures.energy_cost,
            below or Side.LOW in sides,
            above or bool(sides - {Side.LOW}),
        )
    elif interval.end == problem.edges[step + 1]:
        below |= any(volumes[r.name] < r.min_m3[step] - TOLERANCE_M3 for r in problem.reservoirs)
        above |= any(volumes[r.name] > r.max_m3[step] + TOLERANCE_M3 for r in problem.reservoirs)
    return {
        "day": day,
        "step": step,
        "cost": cost,
        "energy_kwh": hours * sum(loads.values()),
        "steps_outside_limits": below or above,
        "steps_below_minimum": below,
        "unserved_m3": unserved_m3,
        "spilt_m3": spilt_m3,
    }


def _work(interval: Interval, entry: Mapping[str, Any]) -> Work:
    assert interval.hydraulics
    hours = _hours(interval)
    return Work.of(
        interval.hydraulics.breaches,
        hours=hours,
        energy_kwh=entry["energy_kwh"],
        demand_m3=interval.hydraulics.step.demand_m3h * hours,
        unserved_m3=entry["unserved_m3"],
    )


def _hours(interval: Interval) -> float:
    return (interval.end - interval.start).total_seconds() / 3600


def _is_early(problem: Problem, interval: Interval, breach: Breach) -> bool:
    """Tell whether a level only misses, inside a step, a limit that begins with the step's end."""
    step, is_low = interval.step, breach.kind is LimitKind.BELOW_MIN
    if not (is_low or breach.kind is LimitKind.ABOVE_MAX) or interval.end == problem.edges[step + 1]:
        return False
    tank = next(tank for tank in problem.reservoirs if tank.name == breach.element)
    before = max(0, step - 1)
    return breach.amount <= (
        breach.limit - tank.min_m3[before] if is_low else tank.max_m3[before] - breach.limit
    )


def _is_on_target(problem: Problem, volumes_m3: Mapping[str, float]) -> bool:
    """Tell whether each reservoir ends the day within its end limits."""
    if problem.hydraulics:
        pairs = zip(problem.hydraulics.tanks, problem.reservoirs, strict=True)
        return not any(any(end_breaches(tank, r, 0, tank.level_m(volumes_m3[r.name]))) for tank, r in pairs)
    return all(
        r.end_min_m3 - TOLERANCE_M3 <= volumes_m3[r.name] <= r.end_max_m3 + TOLERANCE_M3
        for r in problem.reservoirs
    )


def _lowest_pressure(parts: Sequence[Account | HydraulicStep]) -> dict[str, Any]:
    """Return an account's fields for the lowest pressure of some days or intervals, if they have any."""
    known = [(p.lowest_pressure_m, p.lowest_pressure_at) for p in parts if p.lowest_pressure_m is not None]
    return dict(zip(("lowest_pressure_m", "lowest_pressure_at"), min(known), strict=True)) if known else {}


def _starts_and_water(problem: Problem, closing: PlantState) -> float:
    """Return what a day's starts and water cost, from the state at its end. A take-or-pay is paid in full."""
    starts = sum(pump.start_cost * closing.pumps[pump.name].starts_used for pump in problem.pumps)
    water = sum(w.water_cost_per_m3 * max(closing.wells[w.name].drawn_m3, w.due_m3) for w in problem.wells)
    return float(starts + water)


def _lowest(volumes_m3: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {name: min(volumes[name] for volumes in volumes_m3) for name in volumes_m3[0]}
