"""Builds one LP of a planning day and its later days.

Each day is the MILP's LP relaxation, in which a pump may run at any fraction of a state. The days share the
peaks and the volume limits. Those of the look-ahead also hand their water on.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from planner.model.elements import Link, VolumeLimit, Well
from planner.model.limits import Priority
from planner.model.problem import LaterDay, LaterDays, Problem
from planner.solver.budget import Budget
from planner.solver.corridor import flow_range_m3h
from planner.solver.milp.rules import formulate
from planner.solver.milp.states import Binaries
from planner.solver.params import OUTLOOK
from planner.solver.program import Program, Terms, minus, scaled, total

# A later day may break these at a high price, so that one which cannot keep its limits spoils nothing.
_SOFT = Priority.UNSERVED, Priority.SPILL, Priority.LICENCES, Priority.RESERVES, Priority.END_TARGETS
_WORKING_DAYS, _WEEKEND_DAYS = 5, 2

Valued = tuple[str, str]  # an element's name, and its field for a later cost


class _Day(NamedTuple):
    """A _Day holds one day's expressions in the LP."""

    later: LaterDay
    start_m3: dict[str, Terms]
    end_m3: dict[str, Terms]
    orders_m3h: dict[str, tuple[Terms, Terms]]  # each well's first and last
    drawn_m3: dict[str, Terms]  # from each source: a well, or a pump that has no reservoir behind it
    load_kw: dict[str, list[Terms]]  # of each meter with a demand charge
    pumps_kw: dict[str, list[Terms]]  # the pumps' part of that


class Handover(NamedTuple):
    """A handover is a volume that the day leaves: a column for the later days, tied to it by a row."""

    column: int
    row: int
    low_m3: float
    high_m3: float
    step_m3: float  # by about so much, whole pump states can miss it


class Peak(NamedTuple):
    """A peak is a demand charge's peak in its present period."""

    column: int
    least_kw: float
    pumps_column: int  # the most that the meter's pumps draw together, while the charge applies
    pumps_kw: list[Terms]  # what they draw in each such step
    levels_kw: list[float]  # what they can draw in whole states, rising


def scarcity_price(problem: Problem) -> float:
    """Return a price for a m3 above all that bringing one could cost, in energy, water and peaks."""
    price = 0.0
    for link in problem.links:
        meter = problem.meters[link.power_station]
        price += _kwh_per_m3(link) * (
            max(map(abs, meter.price)) + sum(charge.per_kw for charge in meter.charges)
        )
    return OUTLOOK.scarcity_factor * (price + sum(well.water_cost_per_m3 for well in problem.wells) or 1.0)


class LinkedDays:
    """LinkedDays hold the program of a planning day and its later days, and where its parts lie.

    Building it raises OutOfTimeError once the budget is spent.
    """

    def __init__(self, today: Problem, later: LaterDays, budget: Budget) -> None:
        self._today, self._scarcity = today, scarcity_price(today)
        self.program = Program(lambda: budget.spent)
        self.objective: Terms = []
        self.handovers: dict[Valued, Handover] = {}
        self.peaks: dict[str, Peak] = {}  # by charge, if a later day of its period bears it too
        self.limits: list[tuple[Well, VolumeLimit, int, Terms, Terms]] = []  # row, excess and lack
        first = self._add_day(LaterDay(today, date.min), open_start=False)
        ahead, beyond = ([self._add_day(day) for day in days] for days in (later.ahead, later.beyond))
        self.days = [*ahead, *beyond]
        self._hand_water_on(first, ahead)
        for well in today.wells if ahead else ():
            self._hand_order_on(well, first, ahead)
        self._repeat(beyond, len(ahead) * bool(later.week))
        self._share_peaks(first)
        for well in today.wells:
            self._share_volumes(well, first)

    def _add_day(self, later: LaterDay, *, open_start: bool = True) -> _Day:
        """Add a day's own rules and running costs. Its demand charges come in with all days together."""
        problem = later.problem.with_margins().with_elements(_without_shared_rules)
        model = formulate(problem, _SOFT, Binaries, self.program.is_late, open_start=open_start)
        own = self.program.include(model)
        self.objective += scaled(
            own(model.cost + scaled(total(model.penalties.values()), self._scarcity)), later.days
        )
        charged = [station.name for station in later.problem.power_stations if station.charges]

        def pumps_kw(meter: str) -> list[Terms]:
            pumps = [pump for pump in problem.pumps if pump.power_station == meter]
            return [own(total(model.power_kw(pump, step) for pump in pumps)) for step in range(problem.steps)]

        return _Day(
            later,
            {name: own(terms) for name, terms in model.initial_m3.items()},
            {name: own(volumes[-1]) for name, volumes in model.volume_m3.items()},
            {
                w.name: (own(model.flow_m3h[w.name][0]), own(model.flow_m3h[w.name][-1]))
                for w in problem.wells
            },
            {link.name: own(model.moved_m3(link)) for link in problem.links if link.source is None},
            {meter: list(map(own, model.load_kw(meter))) for meter in charged},
            {meter: pumps_kw(meter) for meter in charged},
        )

    def _hand_over(
        self, valued: Valued, left: Terms, taken: Terms, low_m3: float, high_m3: float, step_m3: float
    ) -> None:
        self.handovers[valued] = Handover(taken[0][0], self.program.row_count, low_m3, high_m3, step_m3)
        self.program.row(minus(left, taken), 0, 0)

    def _hand_water_on(self, first: _Day, ahead: Sequence[_Day]) -> None:
        """Let each day of the look-ahead start where the one before ends."""
        today = self._today
        for tank in today.reservoirs if ahead else ():
            name, start = tank.name, ahead[0].start_m3[tank.name]
            flows_m3h = [
                link.largest_flow_m3h(0) for link in today.links if name in (link.source, link.target)
            ]
            low_m3, high_m3 = max(tank.end_min_m3, tank.min_m3[-1]), min(tank.end_max_m3, tank.max_m3[-1])
            step_m3 = max(flows_m3h, default=0.0) * max(today.step_hours)
            self._hand_over((name, "later_cost"), first.end_m3[name], start, low_m3, high_m3, step_m3)
            self.objective += scaled(start, OUTLOOK.tie_break)  # water is stored only if that pays
            for before, after in pairwise(ahead):
                self.program.row(minus(before.end_m3[name], after.start_m3[name]), 0, 0)

    def _hand_order_on(self, well: Well, first: _Day, ahead: Sequence[_Day]) -> None:
        """Let a well hold its last order of each day into the next, until it may switch there."""
        for before, after in pairwise((first, *ahead)):
            ours, theirs = (
                next(w for w in day.later.problem.wells if w.name == well.name) for day in (before, after)
            )
            is_forced = ours.forced_at(-1) is not None or theirs.forced_at(0) is not None
            if theirs.may_switch[0] or is_forced or well.min_m3h == well.max_m3h:
                continue
            held_m3h, last_m3h = self.program.column(), before.orders_m3h[well.name][1]
            self.program.row(minus(held_m3h, after.orders_m3h[well.name][0]), 0, 0)
            if before is first:
                step_m3h = OUTLOOK.order_step_share * (well.max_m3h - well.min_m3h)
                self._hand_over(
                    (well.name, "held_cost"), last_m3h, held_m3h, well.min_m3h, well.max_m3h, step_m3h
                )
                self._prefer(
                    held_m3h,
                    (well.min_m3h + well.max_m3h) / 2
                    if well.history.flow_m3h is None
                    else well.history.flow_m3h,
                )
            else:
                self.program.row(minus(last_m3h, held_m3h), 0, 0)

    def _prefer(self, terms: Terms, value: float) -> None:
        """Keep an expression near a value, where that costs nothing."""
        above, below = self.program.column(), self.program.column()
        self.program.row(minus(terms + below, above), value, value)
        self.objective += scaled(above + below, OUTLOOK.tie_break)

    def _repeat(self, beyond: Sequence[_Day], days_ahead: int) -> None:
        """Let the days beyond the look-ahead end as they start, all taken together.

        As far as a site looks ahead, its weekends may store water for its working days, or the reverse.
        """
        for tank in self._today.reservoirs if beyond else ():
            room_m3 = max(0.0, min(tank.end_max_m3, tank.max_m3[-1]) - max(tank.end_min_m3, tank.min_m3[-1]))
            gains = [minus(day.end_m3[tank.name], day.start_m3[tank.name]) for day in beyond]
            for day, gain in zip(beyond, gains, strict=True):
                most_m3 = (
                    room_m3
                    * min(1.0, days_ahead / _WORKING_DAYS)
                    / (_WEEKEND_DAYS if is_weekend(day.later.day) else _WORKING_DAYS)
                )
                self.program.row(gain, -most_m3, most_m3)
            self.program.row(total(map(scaled, gains, [day.later.days for day in beyond])), 0, 0)

    def _share_peaks(self, first: _Day) -> None:
        """Give each charge one peak for its period, and one for all later periods, which pays by its days."""
        program = self.program
        for station, charge in self._today.charges:
            least_kw = station.idle_peak_kw(charge, self._today.steps)
            this, following, pumps = program.column(least_kw), program.column(), program.column()
            self.objective += scaled(this, charge.per_kw)
            peak = Peak(this[0][0], least_kw, pumps[0][0], [], _levels_kw(self._today, station.name))
            others_kw: list[float] = []
            for day in (first, *self.days):
                meter = day.later.problem.meters[station.name]
                own = next(each for each in meter.charges if each.key == charge.key)
                steps = list(filter(own.applies_in, range(day.later.problem.steps)))
                is_this = own.period_end == charge.period_end
                for step in steps:
                    load = day.load_kw[station.name][step]
                    program.row(minus(load, this if is_this else following), high=-meter.other_at(step))
                if steps and not is_this:
                    self.objective += scaled(following, charge.per_kw * day.later.days / own.period_days)
                elif steps:
                    peak.pumps_kw.extend(day.pumps_kw[station.name][step] for step in steps)
                    others_kw += map(meter.other_at, steps)
                    self.peaks |= {} if day is first else {charge.key: peak}
            for load in filter(None, peak.pumps_kw):
                program.row(minus(load, pumps), high=0)
            program.row(minus(this, pumps), low=min(others_kw, default=-math.inf))

    def _share_volumes(self, well: Well, first: _Day) -> None:
        """Hold a well to each limit over the rest of its period, and to its share in later periods."""
        if not well.volume_limits:
            return
        hours, drawn = self._today.step_hours, self.program.column()
        for limit in well.volume_limits:
            inside = [day for day in self.days if day.later.day < limit.end]
            if inside:
                used_m3 = limit.used_m3 + well.history.drawn_m3
                row = self._limit_row(
                    drawn + _drawn_m3(well, inside), limit.min_m3 - used_m3, limit.max_m3 - used_m3
                )
                self.limits.append((well, limit, *row))
            if after := [day for day in self.days if day.later.day >= limit.end]:
                share = sum(day.later.days for day in after) / (limit.end - limit.start).days
                self._limit_row(_drawn_m3(well, after), share * limit.min_m3, share * limit.max_m3)
        if lasting := [limit for limit in well.volume_limits if limit.days_after]:
            most_m3 = max(well.largest_flow_m3h(step) for step in range(len(hours))) * sum(hours)
            self._hand_over(
                (well.name, "later_cost"),
                first.drawn_m3[well.name],
                drawn,
                0.0,
                most_m3,
                well.max_m3h * max(hours),
            )
            self._prefer(drawn, self._pace_m3(well, lasting))  # an even pace leaves room for surprises
        if any(limit.max_m3 < math.inf for limit in lasting):
            for day in self.days:
                self._keep_a_reserve(well, day)

    def _pace_m3(self, well: Well, limits: Sequence[VolumeLimit]) -> float:
        """Return the day's share, by demand, of what is left of a well's take-or-pay or else its licence."""

        def share_m3(limit: VolumeLimit, whole_m3: float) -> float:
            own_m3, later = (
                _demand_m3(self._today),
                [day.later for day in self.days if day.later.day < limit.end],
            )
            all_m3 = own_m3 + sum(each.days * _demand_m3(each.problem) for each in later)
            return max(0.0, whole_m3 - limit.used_m3 - well.history.drawn_m3) * (
                own_m3 / all_m3 if own_m3 > 0 else 0.0
            )

        least_m3 = max(share_m3(limit, limit.min_m3) for limit in limits)
        most_m3 = [share_m3(limit, limit.max_m3) for limit in limits if limit.max_m3 < math.inf]
        is_dearest = not _dearer_sources(self._today, well)
        return least_m3 if (least_m3 and is_dearest) or not most_m3 else min(most_m3)

    def _keep_a_reserve(self, well: Well, day: _Day) -> None:
        """Let a later day count on less than all that the sources dearer than a licensed well can give.

        Else the licence could be left just enough for fractions of the well's levels, and a right forecast.
        """
        problem = day.later.problem
        if dearer := _dearer_sources(problem, well):
            most_m3 = 0.0
            for link in dearer:
                whole_m3 = float(flow_range_m3h(problem, link)[1] @ problem.step_hours)
                most_m3 += min(whole_m3, link.daily_max_m3 if isinstance(link, Well) else math.inf)
            level_m3h = max((high - low for low, high in pairwise(well.levels_m3h)), default=0.0)
            reserve_m3 = max(
                level_m3h * max(self._today.step_hours), OUTLOOK.reserve_share * _demand_m3(problem)
            )
            used, drawn = self.program.column(), total(day.drawn_m3[link.name] for link in dearer)
            self.program.row(minus(drawn, used), high=max(0.0, most_m3 - reserve_m3))
            self.objective += scaled(used, day.later.days * self._scarcity / 8)

    def _limit_row(self, drawn_m3: Terms, low_m3: float, high_m3: float) -> tuple[int, Terms, Terms]:
        """Keep a volume in a range that gives way before any level. Return the row, excess and lack."""
        row, excess, lack = self.program.row_count, self.program.column(), self.program.column()
        self.program.row(minus(drawn_m3 + lack, excess), low_m3, high_m3)
        self.objective += scaled(excess, self._scarcity / 2) + scaled(lack, self._scarcity / 4)
        return row, excess, lack


def _without_shared_rules(element: Any) -> Any:
    """Return an element without its demand charges, and without a turnover, which no LP can hold."""
    dropped: dict[str, Any] = {"charges": (), "min_turnover_m3": 0.0}
    return replace(element, **{name: value for name, value in dropped.items() if hasattr(element, name)})


def _levels_kw(problem: Problem, meter: str) -> list[float]:
    """List the loads that a meter's pumps can have together, or none if they are too many to matter."""
    levels_kw = {0.0}
    for pump in (pump for pump in problem.pumps if pump.power_station == meter):
        levels_kw = {round(kw + state.power_kw[0], 6) for kw in levels_kw for state in pump.states}
        if len(levels_kw) > OUTLOOK.most_levels:
            return []
    return sorted(levels_kw)


def _dearer_sources(problem: Problem, well: Well) -> list[Link]:
    """List the sources whose water costs more than a well's, at the day's mean prices."""

    def price(link: Link) -> float:
        water = link.water_cost_per_m3 if isinstance(link, Well) else 0.0
        return water + _kwh_per_m3(link) * abs(fmean(problem.meters[link.power_station].price))

    return [link for link in problem.links if link.source is None and price(link) > price(well)]


def _kwh_per_m3(link: Link) -> float:
    most = link.nearest_setting(1e9)
    return link.power_kw(0, most) / (link.flow_m3h(0, most) or math.inf)


def _demand_m3(problem: Problem) -> float:
    return sum(float(np.dot(demand.flow_m3h, problem.step_hours)) for demand in problem.demands)


def is_weekend(day: date) -> bool:
    return day.weekday() >= _WORKING_DAYS


def _drawn_m3(well: Well, days: Sequence[_Day]) -> Terms:
    return total(scaled(day.drawn_m3[well.name], day.later.days) for day in days)
