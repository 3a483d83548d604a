"""Works out the costs of a replay. Like the replay, it shares no code with the solvers or the balance."""

from collections.abc import Iterable, Sequence
from operator import add, mul
from typing import NamedTuple

from planner.model.elements import PerStep, PowerStation, Well
from planner.model.problem import Problem

Rows = list[Sequence[float]]
NamedRows = dict[str | None, Sequence[float]]


def dot(left: Iterable[float], right: Iterable[float]) -> float:
    """Sum the products up to the end of the shorter row, which keeps look-ahead steps out of the totals."""
    return sum(map(mul, left, right), 0.0)


def energy_added(meter: PowerStation, load_kw: Sequence[float], hours: PerStep) -> float:
    """Return a meter's bill for energy with the links' load, less the one without it."""
    if not meter.other_kw:
        return dot(map(mul, load_kw, hours), meter.price)

    def bill(metered_kw: Iterable[float]) -> float:
        rates = zip(metered_kw, meter.price, strict=True)
        return dot((kw * (price if kw > 0 else meter.export_price) for kw, price in rates), hours)

    return bill(map(add, load_kw, meter.other_kw)) - bill(meter.other_kw)


def water_cost(well: Well, drawn_m3: float) -> float:
    """Return what a well's water costs. What a take-or-pay still asks is paid, drawn or not."""
    return well.water_cost_per_m3 * max(drawn_m3, well.due_m3 - well.history.drawn_m3)


class Peaks(NamedTuple):
    """These are the demand charges' peaks after the planned steps, and what they cost."""

    peaks_kw: dict[str, float]
    cost: float  # of their rise above what the meters would have reached with no link running
    later_cost: float  # of the rise that the later days will add


def billed_peaks(problem: Problem, loads_kw: NamedRows) -> Peaks:
    """Work out the peaks, from the links' highest load in each step on each power station."""
    peaks_kw, cost, later_cost = {}, 0.0, 0.0
    for station, charge in problem.charges:
        steps = list(filter(charge.applies_in, range(problem.planned_steps)))
        idle_kw = max([charge.peak_kw, *map(station.other_at, steps)])
        peak_kw = max([idle_kw, *(loads_kw[station.name][step] + station.other_at(step) for step in steps)])
        peaks_kw[charge.key] = peak_kw
        cost += charge.per_kw * (peak_kw - idle_kw)
        later_cost += charge.per_kw * max(0.0, charge.expected_kw - peak_kw)
    return Peaks(peaks_kw, cost, later_cost)


def later_water_cost(problem: Problem, volumes_m3: Rows) -> float:
    """Return what later days pay for the volumes with which the reservoirs end the day."""
    rows = zip(problem.reservoirs, volumes_m3, strict=True)
    return sum(
        (tank.later_cost.at(row[problem.planned_steps - 1]) for tank, row in rows if tank.later_cost), 0.0
    )


def later_well_cost(well: Well, drawn_m3: float, last_order_m3h: float) -> float:
    """Return what they pay for the volume that a well draws, and for the order that it holds into them."""
    pairs = (well.later_cost, drawn_m3), (well.held_cost, last_order_m3h)
    return sum((cost.at(amount) for cost, amount in pairs if cost), 0.0)
