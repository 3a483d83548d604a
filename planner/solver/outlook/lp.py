"""Solves the LP of the later days, and measures how their cost depends on what the day leaves them."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from datetime import date
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from planner.model.elements import LaterCost, VolumeLimit, Well
from planner.model.problem import LaterDays, Problem
from planner.solver.budget import Budget
from planner.solver.outlook.linked_days import Handover, LinkedDays, Peak, Valued, is_weekend
from planner.solver.params import OUTLOOK
from planner.solver.program import evaluate, minus, run_highs

_SAME_KW = 1e-3
_SLOPE_DIGITS = 8


class Shortfall(NamedTuple):
    """A shortfall is the volume by which a period will pass a well's licence, or miss its take-or-pay."""

    well: Well
    limit: VolumeLimit
    is_excess: bool
    volume_m3: float


class OutlookLp:
    """An OutlookLp is the LP of a planning day and its later days. Its figures are those of the last `solve`.

    Building it raises OutOfTimeError once the budget is spent.
    """

    def __init__(self, today: Problem, later: LaterDays, budget: Budget) -> None:
        self._linked, self._budget = LinkedDays(today, later, budget), budget
        self._highs: Any = self._linked.program.to_highs(self._linked.objective, relaxed=True, presolve="off")
        self._highs.setOptionValue("simplex_iteration_limit", OUTLOOK.iterations_between_polls)
        self._values = self._duals = np.empty(0)

    def solve(self, budget: Budget, least_peaks_kw: Mapping[str, float]) -> bool:
        """Solve it with these peaks as certain, and tell whether that has worked in time."""
        self._budget = budget
        for key, peak in self._linked.peaks.items():
            self._highs.changeColBounds(
                peak.column, max(peak.least_kw, least_peaks_kw.get(key, 0.0)), math.inf
            )
            self._highs.changeColBounds(peak.pumps_column, 0.0, math.inf)
        if is_solved := self._take_solution():
            for peak in self._linked.peaks.values():
                self._round(peak)
        return is_solved

    def _take_solution(self) -> bool:
        if is_solved := self._least_cost() is not None:
            found = self._highs.getSolution()
            self._values, self._duals = np.array(found.col_value), np.array(found.row_dual)
        return is_solved

    def _round(self, peak: Peak) -> None:
        """Hold a meter's pumps to the next level down, or pay for the next one up, whichever is cheaper.

        A pump that runs for half of each hour halves the LP's peak, but not the real one.
        """
        most_kw = max(evaluate(load, self._values) for load in peak.pumps_kw)
        above = bisect_left(peak.levels_kw, most_kw - _SAME_KW)
        if above == len(peak.levels_kw) or peak.levels_kw[above] - most_kw <= _SAME_KW:
            return
        costs = {}
        for bounds_kw in ((0.0, peak.levels_kw[above - 1]), (peak.levels_kw[above], math.inf)):
            self._highs.changeColBounds(peak.pumps_column, *bounds_kw)
            costs[bounds_kw] = math.inf if (cost := self._least_cost()) is None else cost
        self._highs.changeColBounds(peak.pumps_column, *min(costs, key=costs.__getitem__))
        self._take_solution()

    @property
    def peaks_kw(self) -> dict[str, float]:
        """Return the peak of each charge that a later day of its period bears too."""
        return {key: float(self._values[peak.column]) for key, peak in self._linked.peaks.items()}

    def water_price(self, well: Well) -> float:
        """Return what the well's volume limits add to the price of its water. A take-or-pay lowers it."""
        return -sum(
            float(self._duals[row]) for owner, _, row, _, _ in self._linked.limits if owner.name == well.name
        )

    def stored_m3(self, like: date) -> dict[str, float]:
        """Return what the most common day of this kind, working day or weekend, adds to each reservoir."""
        alike = [day for day in self._linked.days if is_weekend(day.later.day) == is_weekend(like)]
        day = max(alike or self._linked.days, key=lambda day: day.later.days)
        return {
            name: evaluate(minus(end, day.start_m3[name]), self._values) for name, end in day.end_m3.items()
        }

    def shortfalls(self) -> Iterator[Shortfall]:
        """Yield the volume limits that their periods cannot keep."""
        for well, limit, _, excess, lack in self._linked.limits:
            for is_excess, terms in ((True, excess), (False, lack)):
                if (volume_m3 := evaluate(terms, self._values)) >= 1:
                    yield Shortfall(well, limit, is_excess, volume_m3)

    def later_costs(self) -> dict[Valued, LaterCost]:
        """Return the later cost of each reservoir and well that has one. Afterwards the LP is of no more use.

        Each is measured with the peaks as paid for, and with all other volumes at their best.
        """
        highs, aims_m3 = (
            self._highs,
            {name: float(self._values[h.column]) for name, h in self._linked.handovers.items()},
        )
        for key, peak_kw in self.peaks_kw.items():
            highs.changeColBounds(self._linked.peaks[key].column, peak_kw, math.inf)
        for name, handover in self._linked.handovers.items():
            highs.changeRowBounds(handover.row, -math.inf, math.inf)
            highs.changeColBounds(handover.column, aims_m3[name], aims_m3[name])
        costs, least = {}, self._least_cost()
        for name, handover in self._linked.handovers.items():
            aim_m3, points = aims_m3[name], {aims_m3[name]: 0.0}
            for volume_m3 in _probes_m3(handover, aim_m3) if least is not None else ():
                highs.changeColBounds(handover.column, volume_m3, volume_m3)
                if (cost := self._least_cost()) is not None and least is not None:
                    points[volume_m3] = cost - least
            highs.changeColBounds(handover.column, aim_m3, aim_m3)
            if len(points) == 1:  # out of time, so the row's dual gives a straight line
                points |= {aim_m3 + side: -side * float(self._duals[handover.row]) for side in (-1.0, 1.0)}
            if later_cost := _through(points, aim_m3):
                costs[name] = later_cost
        return costs

    def _least_cost(self) -> float | None:
        """Go on from the last solution, and return the optimum, or None if there is none in time."""
        status = "kIterationLimit"
        while status == "kIterationLimit" and not self._budget.spent:
            status = run_highs(self._highs)
        return float(self._highs.getObjectiveValue()) if status == "kOptimal" else None


def _probes_m3(handover: Handover, aim_m3: float) -> list[float]:
    """Return the volumes at which to measure a later cost: near the aim, further off, and at both limits."""
    low_m3, high_m3 = handover.low_m3, handover.high_m3
    step_m3 = max(handover.step_m3, OUTLOOK.least_probe_share * (high_m3 - low_m3))
    offsets_m3 = [side * steps * step_m3 for side in (1, -1) for steps in (*OUTLOOK.probe_steps, math.inf)]
    probes_m3 = dict.fromkeys(min(max(aim_m3 + offset, low_m3), high_m3) for offset in offsets_m3 if step_m3)
    return [volume_m3 for volume_m3 in probes_m3 if abs(volume_m3 - aim_m3) > OUTLOOK.least_probe_m3]


def _through(points: Mapping[float, float], aim_m3: float) -> LaterCost | None:
    """Return the later cost through some points, bent a little towards its aim. A flat one is None."""
    offsets: dict[float, float] = {}  # by slope, so that points on one line give one
    for side in (1, -1):
        outward = sorted(
            (side * (m3 - aim_m3), cost) for m3, cost in points.items() if side * (m3 - aim_m3) >= 0
        )
        height = 0.0
        for (near_m3, near), (far_m3, far) in pairwise(outward):
            rise = far - near + OUTLOOK.bend * abs(far - near)
            slope = round(side * rise / (far_m3 - near_m3), _SLOPE_DIGITS)
            offsets.setdefault(slope, height - slope * (aim_m3 + side * near_m3))
            height += rise
    return (
        LaterCost(aim_m3, tuple(offsets.items())) if max(map(abs, offsets)) >= OUTLOOK.least_slope else None
    )
