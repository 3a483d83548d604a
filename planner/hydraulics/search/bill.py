"""States a problem's demand charges, generation and later costs as the tally counts them.

The tally leaves out what no schedule can change. So its cost stays about that of the day's pumping, by which
the search scales its temperatures and its doubts.
"""

import numpy as np

from planner.model.elements import DemandCharge, PowerStation
from planner.model.problem import Problem
from planner.solver.dp.network import Floats


def fixed_cost(problem: Problem) -> float:
    """Return what the replay's objective has beyond a tally's cost."""
    peaks = (
        charge.per_kw * max(0.0, charge.expected_kw - station.idle_peak_kw(charge, problem.planned_steps))
        for station, charge in problem.charges
    )
    water = (each.later_cost.at(each.initial_m3) for each in problem.reservoirs if each.later_cost)
    return sum(peaks, 0.0) + sum(water, 0.0)


def first_peaks_kw(problem: Problem) -> list[float]:
    """Return each charge's peak in the first label: that up to which a load adds nothing to the bill."""
    return [
        max(station.idle_peak_kw(charge, problem.planned_steps), charge.expected_kw)
        - _floor_kw(problem, station, charge)
        for station, charge in problem.charges
    ]


def beside_kw(problem: Problem) -> Floats:
    """Return for each step and charge what a label's peak counts beside the pumps, or -inf if nothing."""
    found_kw = np.full((problem.steps, len(problem.charges)), -np.inf)
    for column, (station, charge) in enumerate(problem.charges):
        floor_kw = _floor_kw(problem, station, charge)
        for step in filter(charge.applies_in, range(problem.planned_steps)):
            found_kw[step, column] = station.other_at(step) - floor_kw
    return found_kw


def _floor_kw(problem: Problem, station: PowerStation, charge: DemandCharge) -> float:
    """Return the load from which a label counts a peak: the highest of the other load, and at least 0.

    The DP merges and waives peaks by shares, which must be shares of what the pumps add.
    """
    return max([0.0, *map(station.other_at, filter(charge.applies_in, range(problem.planned_steps)))])


def spare_kw(problem: Problem) -> Floats:
    """Return for each step and station the generation that is exported unless pumps take it."""
    found_kw = np.zeros((problem.steps, len(problem.power_stations)))
    for column, station in enumerate(problem.power_stations):
        for step, other_kw in enumerate(station.other_kw[: problem.planned_steps]):
            found_kw[step, column] = max(0.0, -other_kw)
    return found_kw


def later_lines(problem: Problem) -> Floats:
    """Return the lines of each tank's later cost, moved so that it is 0 at the initial volume."""
    most = max((len(each.later_cost.lines) for each in problem.reservoirs if each.later_cost), default=1)
    lines = np.zeros((len(problem.reservoirs), most, 2))
    for tank, reservoir in enumerate(problem.reservoirs):
        if cost := reservoir.later_cost:
            lines[tank] = np.resize(cost.lines, (most, 2))  # a line that is repeated changes nothing
            lines[tank, :, 1] -= cost.at(reservoir.initial_m3)
    return lines
