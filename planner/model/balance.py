"""States once how flows become volumes, loads and costs, and how long a pump must hold its run or rest.

All code shares these statements but the replay, the DP and the MILP, which check each other. A quantity
here is a number for one step, or an array whose last axis is the step.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from planner.model.elements import DemandCharge, Link, PowerStation, Pump, Reservoir
from planner.model.problem import Problem, Schedule

Floats = NDArray[np.float64]
Quantity = TypeVar("Quantity", float, Floats)


@dataclass(slots=True)
class Balance(Generic[Quantity]):
    """A balance sums each reservoir's net inflow and each power station's load.

    The key None stands for the unlimited source, and for the links without a power station.
    """

    inflow: dict[str | None, Quantity]  # in m3/h; or in m3, if it is given whole steps' volumes
    load_kw: dict[str | None, Quantity]

    def fill(self, reservoir: str | None, flow_m3h: Quantity) -> None:
        """Add a flow into a reservoir; a negative one drains it."""
        # Not in place, so that a row can grow into a table of variants and a copy stays apart.
        self.inflow[reservoir] = self.inflow[reservoir] + flow_m3h

    def add(self, link: Link, flow_m3h: Quantity, power_kw: Quantity) -> None:
        """Add a link's flow and power, or a change in them."""
        inflow, load = self.inflow, self.load_kw
        inflow[link.source] = inflow[link.source] - flow_m3h
        inflow[link.target] = inflow[link.target] + flow_m3h
        load[link.power_station] = load[link.power_station] + power_kw

    def copy(self) -> "Balance[Quantity]":
        """Return a balance that can change without changing this one."""
        return Balance(dict(self.inflow), dict(self.load_kw))


def empty_balance(problem: Problem, zero: Quantity) -> Balance[Quantity]:
    """Return a balance in which nothing flows. `zero` gives its quantities their shape."""
    names = [None, *(reservoir.name for reservoir in problem.reservoirs)]
    return Balance(dict.fromkeys(names, zero), dict.fromkeys(problem.meters, zero))


def idle_balance(problem: Problem) -> Balance[Floats]:
    """Return the balance of all steps with the demands alone, and no link running."""
    balance = empty_balance(problem, np.zeros(problem.steps))
    for demand in problem.demands:
        balance.fill(demand.source, -np.array(demand.flow_m3h))
    return balance


def schedule_balance(problem: Problem, schedule: Schedule) -> Balance[Floats]:
    """Return the balance of all steps under a schedule."""
    balance = idle_balance(problem)
    for link, settings in zip(problem.links, schedule.settings, strict=True):
        balance.add(link, np.array(link.flows_m3h(settings)), np.array(link.powers_kw(settings)))
    return balance


def stored_m3(reservoir: Reservoir, unbounded_m3: float) -> float:
    """Return what a reservoir holds of a volume: it spills at its capacity, and cannot be less than empty."""
    return min(max(unbounded_m3, 0.0), reservoir.capacity_m3)


def unbounded_volumes_m3(initial_m3: float | Floats, inflow_m3h: Floats, hours: Floats) -> Floats:
    """Return the volume at the end of each step, as if a reservoir could neither spill nor run empty."""
    volumes: Floats = initial_m3 + (inflow_m3h * hours).cumsum(axis=-1)
    return volumes


def volumes_m3(reservoir: Reservoir, inflow_m3h: Floats, hours: Floats) -> tuple[Floats, Floats | None]:
    """Return the volume at the end of each step, and what was spilt (above 0) or lacking (below), if any."""
    volumes = unbounded_volumes_m3(reservoir.initial_m3, inflow_m3h, hours)
    outside = np.nonzero((volumes < 0) | (volumes > reservoir.capacity_m3))[-1]
    if not len(outside):
        return volumes, None
    changes_m3 = inflow_m3h * hours
    for step in range(outside.min(), len(hours)):
        before_m3 = volumes[..., step - 1] if step else reservoir.initial_m3
        volumes[..., step] = np.minimum(
            np.maximum(before_m3 + changes_m3[..., step], 0.0), reservoir.capacity_m3
        )
    return volumes, changes_m3 - np.diff(volumes, prepend=reservoir.initial_m3)


def energy_cost(meter: PowerStation, steps: slice, load_kw: ArrayLike, hours: ArrayLike) -> Any:
    """Return what the links' load adds to a meter's bill for energy in some steps."""
    return np.dot(load_kw, np.multiply(meter.price[steps], hours)) - own_power_gain(
        meter, steps, load_kw, hours
    )


def own_power_gain(meter: PowerStation, steps: slice, load_kw: ArrayLike, hours: ArrayLike) -> Any:
    """Return what a load saves by taking generation that would else be exported, in place of bought power."""
    if not meter.other_kw:
        return 0.0
    used_kw = np.minimum(load_kw, np.maximum(np.negative(meter.other_kw[steps]), 0.0))
    return np.dot(used_kw, np.subtract(meter.price[steps], meter.export_price) * hours)


def peak_kw(meter: PowerStation, charge: DemandCharge, load_kw: ArrayLike) -> Any:
    """Return a charge's peak once the links have had a load in each of the first steps."""
    steps = np.shape(load_kw)[-1]
    metered_kw = np.add(load_kw, meter.other_kw[:steps] or 0.0)
    return metered_kw.max(axis=-1, where=charge.applies[:steps] or True, initial=charge.peak_kw)


def raised_peaks_kw(
    problem: Problem, step: int, peaks_kw: Mapping[str, float], loads_kw: Mapping[Any, float]
) -> dict[str, float]:
    """Return the peaks after the links have had these loads in a step. An unknown peak stays unknown."""
    raised = {
        charge.key: max(peaks_kw[charge.key], loads_kw.get(station.name, 0.0) + station.other_at(step))
        for station, charge in problem.charges
        if charge.key in peaks_kw and charge.applies_in(step)
    }
    return {**peaks_kw, **raised}


def minutes_to_hold(pump: Pump, running: Any, held_minutes: Any) -> Any:
    """Return for how much longer a run or a rest must last. At 0 or below it may end."""
    least_minutes = running * pump.min_run_minutes + (1 - running) * pump.min_rest_minutes  # arrays too
    return least_minutes - held_minutes


def starts_left(pump: Pump) -> float:
    """Return how often a pump may still start in the planning day."""
    return np.inf if pump.max_starts is None else max(0, pump.max_starts - pump.history.starts_used)
