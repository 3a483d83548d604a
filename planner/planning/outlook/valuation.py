"""Turns a problem's later days into its outlook: the peaks to expect, and the later costs of its water."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from statistics import fmean
from typing import Any

from planner.hydraulics import search as hydraulic_search
from planner.model.elements import LaterCost, PowerStation, Reservoir, VolumeLimit, Well
from planner.model.problem import LaterDay, LaterDays, Notice, Problem, ProblemWithLaterDays, recast
from planner.planning.baseline.water_values import water_values
from planner.planning.outlook.energy_store import EnergyStore
from planner.planning.simulators import simulator_for
from planner.solver import (
    OUTLOOK,
    Budget,
    HighsError,
    OutlookLp,
    OutOfTimeError,
    Shortfall,
    Valued,
    find_schedule,
    is_affordable,
    scarcity_price,
)

log = logging.getLogger(__name__)

INCOMPLETE = Notice(
    "outlook_incomplete",
    "The later days could not be worked out within the limits of time and memory. So no water is stored for "
    "them, each volume limit is spread evenly, and a peak that would pay may be avoided; "
    "a longer time limit may lower the bill",
)


@dataclass(frozen=True)
class Outlook:
    """An outlook is all that a day's search needs to know of the later days."""

    expected_kw: Mapping[str, float] = field(default_factory=dict)  # by demand charge
    usual_kw: Mapping[str, float] = field(default_factory=dict)
    later_costs: Mapping[Valued, LaterCost] = field(default_factory=dict)
    water_values: Mapping[Any, float] = field(default_factory=dict)  # by reservoir
    warnings: tuple[Notice, ...] = ()
    notes: tuple[Notice, ...] = ()

    def applied_to(self, problem: Problem) -> Problem:
        """Return a problem of the same day with this outlook."""

        def valued(element: Any) -> Any:
            if isinstance(element, PowerStation):
                charges = (
                    replace(
                        c,
                        expected_kw=self.expected_kw.get(c.key, 0.0),
                        usual_kw=self.usual_kw.get(c.key, 0.0),
                    )
                    for c in element.charges
                )
                return replace(element, charges=tuple(charges))
            if isinstance(element, Reservoir):
                element = replace(element, water_value=self.water_values.get(element.name))
            costs: dict[str, Any] = {
                field: cost for (name, field), cost in self.later_costs.items() if name == element.name
            }
            return replace(element, **costs) if isinstance(element, Reservoir | Well) else element

        return replace(
            problem.with_elements(valued), warnings=(*problem.warnings, *self.warnings), notes=self.notes
        )


def with_outlook(problem: Problem, solver: str, budget: Budget) -> Problem:
    """Return a problem with its outlook in place of its later days, if it has any."""
    if not isinstance(problem, ProblemWithLaterDays):
        return problem
    today = recast(problem, None)
    return find_outlook(today, problem.later, solver, budget).applied_to(today)


def find_outlook(
    today: Problem,
    later: LaterDays,
    solver: str,
    budget: Budget,
    usual_kw: Mapping[str, float] | None = None,
) -> Outlook:
    """Work out a day's outlook in a part of the budget. `usual_kw` spares the search of the usual day."""
    today = today.without_short_limits()  # so that the day pays in full for the peak of a rebound
    store = EnergyStore.of(later.week[0]) if today.hydraulics and later.week else None
    if today.hydraulics:
        lp = _solved(store.stand_in(today), store.stand_ins(later), budget) if store else None
    else:
        lp = _solved(today, later, budget)
    if usual_kw is None:
        usual_kw = (
            _usual_peaks_kw(_usual_day(later.usual, None if store else lp), solver, budget)
            if later.usual
            else {}
        )
    values = store.water_values(later.week) if store else _mean_water_values(later)
    if lp is None:
        is_needed = store is not None or not today.hydraulics
        return Outlook(
            usual_kw, usual_kw, dict(_even_paces(today)), values, (INCOMPLETE,) if is_needed else ()
        )
    lp.solve(budget.share(OUTLOOK.probing_share), usual_kw)  # if that fails, the first solution stands
    # The peaks of a model's stand-in are too rough to count on.
    lp_peaks_kw = {} if store else {key: max(kw, usual_kw.get(key, 0.0)) for key, kw in lp.peaks_kw.items()}
    warnings = tuple(_at_risk(today, shortfall) for shortfall in lp.shortfalls())
    costs = store.by_tank(lp.later_costs()) if store else lp.later_costs()
    budget.note(f"outlook: {len(later.ahead)} days ahead, and {len(later.beyond)} that stand for the rest")
    return Outlook({**usual_kw, **lp_peaks_kw}, usual_kw, costs, values, warnings, later.notices)


def _solved(today: Problem, later: LaterDays, budget: Budget) -> OutlookLp | None:
    """Return the solved LP of all days, or None if it is too large or has no solution."""
    budget = budget.share(OUTLOOK.lp_share)
    try:
        if is_affordable(today, budget, [day.problem for day in (*later.ahead, *later.beyond)]):
            lp = OutlookLp(today, later, budget)
            return lp if lp.solve(budget, {}) else None
    except OutOfTimeError:
        pass
    except HighsError as error:
        log.warning("%s", error)
    return None


def _usual_day(usual: LaterDay, lp: OutlookLp | None) -> Problem:
    """Return the usual day with the LP's prices for limited water, and the water that others store for it."""
    problem = usual.problem
    if lp is None:
        return problem
    wells = tuple(
        replace(w, water_cost_per_m3=w.water_cost_per_m3 + lp.water_price(w)) for w in problem.wells
    )
    stored_m3 = lp.stored_m3(usual.day)
    reservoirs = tuple(
        replace(tank, initial_m3=tank.initial_m3 + max(0.0, -round(stored_m3[tank.name], 3)))
        for tank in problem.reservoirs
    )
    return replace(problem, wells=wells, reservoirs=reservoirs)


def _usual_peaks_kw(usual: Problem, solver: str, budget: Budget) -> dict[str, float]:
    """Return the peaks of the usual day's best plan, which unlike the LP runs its pumps in whole states."""
    budget, usual = budget.share(OUTLOOK.usual_day_share), usual.with_margins()
    choices = sum(len(pump.states) - 1 for pump in usual.pumps) * usual.steps
    is_hopeless = not usual.hydraulics and budget.seconds < OUTLOOK.usual_seconds_each * choices
    if budget.spent or is_hopeless or usual.has_crossed_limits:
        return {}
    found = (
        hydraulic_search.find_schedule(usual, budget)
        if usual.hydraulics
        else find_schedule(usual, solver, budget)
    )
    if found.schedule is None or found.cost == math.inf:
        return {}
    peaks_kw = simulator_for(usual).run(found.schedule).peaks_kw
    if found.optimal or found.cost - found.lower_bound <= OUTLOOK.usual_day_gap * abs(found.cost):
        return dict(peaks_kw)
    # Each day's search finds other peaks, and the highest of them all would be paid.
    least_kw = {
        c.key: c.peak_kw * (1 + OUTLOOK.least_rise_share) for _, c in usual.charges if usual.hydraulics
    }
    return {key: kw for key, kw in peaks_kw.items() if kw > least_kw.get(key, math.inf)}


def _mean_water_values(later: LaterDays) -> dict[Any, float]:
    """Return what a m3 in each reservoir costs at the week's mean prices, if the site looks ahead."""
    by_day = [water_values(day) for day in later.week if not day.hydraulics]
    return {name: fmean(values[name] for values in by_day) for name in (by_day[0] if by_day else ())}


def _even_paces(today: Problem) -> Iterator[tuple[Valued, LaterCost]]:
    """Yield for each well with volume limits a later cost that holds it to an even share of them."""
    price, days = scarcity_price(today), sum(today.step_hours) / 24

    def share_m3(well: Well, limit: VolumeLimit, whole_m3: float) -> float:
        return max(0.0, whole_m3 - limit.used_m3 - well.history.drawn_m3) * days / (days + limit.days_after)

    for well in today.wells:
        if limits := [limit for limit in well.volume_limits if limit.days_after]:
            most_m3 = min(share_m3(well, limit, limit.max_m3) for limit in limits)
            least_m3 = min(most_m3, max(share_m3(well, limit, limit.min_m3) for limit in limits))
            lines = [
                (-price, price * least_m3),
                (0.0, 0.0),
                *[(price, -price * most_m3)] * (most_m3 < math.inf),
            ]
            yield (
                (well.name, "later_cost"),
                LaterCost(most_m3 if most_m3 < math.inf else least_m3, tuple(lines)),
            )


def _at_risk(today: Problem, shortfall: Shortfall) -> Notice:
    """Return the warning that a period cannot keep a volume limit."""
    (well, limit, is_excess, volume_m3), text = shortfall, today.display.volume.text
    until = f"until {limit.end - timedelta(days=1)}"
    if is_excess:
        cause = f"{well.name}'s licence of {text(limit.max_m3)} a {limit.per} will not last {until}"
        return Notice("volume_at_risk", f"{cause}: the demand needs about {text(round(volume_m3))} more")
    cause = f"{well.name} cannot draw its take-or-pay of {text(limit.min_m3)} a {limit.per} {until}"
    return Notice("volume_at_risk", f"{cause}: about {text(round(volume_m3))} will be paid for and not drawn")
