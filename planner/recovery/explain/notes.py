"""Tells how the rules of the bill have shaped a plan, whether or not it keeps its limits."""

import math
from collections.abc import Iterator
from itertools import compress, groupby
from operator import mul

from planner.model.elements import DemandCharge, PowerStation
from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import POWER_TOLERANCE_KW, Replay
from planner.recovery.explain.words import span

_SLIGHT_KW = 0.05
_SLIGHT_SHARE = 0.01  # of a reservoir's capacity


def notes(problem: Problem, schedule: Schedule, result: Replay) -> Iterator[Notice]:
    """Yield a sentence on each demand charge, dated limit, volume limit and turnover, and on stored water."""
    for station, charge in problem.charges:
        if any(map(charge.applies_in, range(problem.planned_steps))):
            yield _peak_note(problem, station, charge, result.peaks_kw[charge.key])
    for station in problem.power_stations:
        caps_kw = [
            cap if is_it else None for is_it, cap in zip(station.limited, station.max_kw, strict=False)
        ]
        for cap_kw, when in _stretches(problem, caps_kw):
            yield Notice(
                "power_limit", f"{station.name} is limited to {problem.display.power.text(cap_kw)} {when}"
            )
    yield from _volume_notes(problem, schedule)
    yield from _reservoir_notes(problem, result)
    yield from problem.notes


def meter_warnings(problem: Problem, result: Replay) -> Iterator[Notice]:
    """Yield a warning where other load alone passes a cap, and where a dated limit leads to a new peak."""
    power = problem.display.power.text
    for station in problem.power_stations:
        rows = zip(station.other_kw, station.max_kw, strict=False)
        for cap_kw, when in _stretches(
            problem, [cap if kw > cap + POWER_TOLERANCE_KW else None for kw, cap in rows]
        ):
            cause = f"The other load on {station.name} is above its {power(cap_kw)} {when}"
            yield Notice("other_load_over_cap", f"{cause}, even with all pumping stopped")
    for station, charge in problem.charges:
        usual_kw = max(station.idle_peak_kw(charge, problem.planned_steps), charge.expected_kw)
        peak_kw = result.peaks_kw[charge.key]
        limits_kw = compress(station.max_kw[: problem.planned_steps], station.limited)
        if min(limits_kw, default=math.inf) < usual_kw < peak_kw - _SLIGHT_KW:
            cause = (
                f"Making up for the limit raises {_peak_of(station, charge)} to {power(round(peak_kw, 1))}"
            )
            yield Notice("rebound_peak", f"{cause}; no cheaper way to keep the day's limits was found")


def _stretches(problem: Problem, values: list[float | None]) -> Iterator[tuple[float, str]]:
    """Yield each value that holds for a stretch of the planned steps, with its times."""
    for value, steps in groupby(range(len(values[: problem.planned_steps])), values.__getitem__):
        if value is not None:
            first, *others = steps
            yield value, span(problem, first, first + len(others))


def _peak_of(station: PowerStation, charge: DemandCharge) -> str:
    return f"the peak of {station.name}" + (f" for {charge.when}" if charge.when else "")


def _peak_note(problem: Problem, station: PowerStation, charge: DemandCharge, peak_kw: float) -> Notice:
    """Return what a plan does to a peak, and what the period's later days have to do with that."""
    idle_kw = station.idle_peak_kw(charge, problem.planned_steps)
    idle, peak, expected = (
        problem.display.power.text(round(kw, 1)) for kw in (idle_kw, peak_kw, charge.expected_kw)
    )
    later = ""
    if charge.expected_kw > max(idle_kw, peak_kw) + _SLIGHT_KW:
        later = f"; later days are expected to raise it to {expected}"
    if peak_kw <= idle_kw + _SLIGHT_KW:
        return Notice("peak_kept", f"The plan keeps {_peak_of(station, charge)} at {idle}{later}")
    if not later and charge.expected_kw > idle_kw + _SLIGHT_KW:
        needed = "it" if charge.expected_kw > peak_kw - _SLIGHT_KW else expected
        later = f"; the period's later days will use {needed} too"
    cost = f"{charge.per_kw * (peak_kw - idle_kw):.2f} {problem.currency}"
    return Notice(
        "peak_raised", f"The plan raises {_peak_of(station, charge)} from {idle} to {peak}, for {cost}{later}"
    )


def _volume_notes(problem: Problem, schedule: Schedule) -> Iterator[Notice]:
    """Yield where each volume limit stands once the day is over."""
    hours, volume = problem.step_hours[: problem.planned_steps], problem.display.volume
    for well, orders in zip(problem.wells, schedule.well_flows_m3h, strict=True):
        drawn_m3 = (
            well.history.drawn_m3 + sum(map(mul, well.flows_m3h(orders), hours))
            if well.volume_limits
            else 0.0
        )
        for limit in well.volume_limits:
            days = {0: "as the period ends", 1: "for 1 more day"}.get(
                limit.days_after, f"for {limit.days_after} more days"
            )
            for whole_m3, kind in ((limit.max_m3, "licence"), (limit.min_m3, "take-or-pay")):
                if 0 < whole_m3 < math.inf:
                    drawn, left, whole = (
                        volume.text(round(m3))
                        for m3 in (drawn_m3, max(0.0, whole_m3 - limit.used_m3 - drawn_m3), whole_m3)
                    )
                    rest = f"{left} of its {kind} of {whole} a {limit.per}"
                    yield Notice(
                        "volume_pace", f"{well.name} draws {drawn} on this day, which leaves {rest} {days}"
                    )


def _reservoir_notes(problem: Problem, result: Replay) -> Iterator[Notice]:
    """Yield each turnover, and the water that is stored for the look-ahead."""
    for tank, volumes in zip(problem.reservoirs, result.volumes_m3, strict=True):
        day_m3 = (*tank.earlier_m3, tank.initial_m3, *volumes[: problem.planned_steps])
        if tank.min_turnover_m3:
            done, least = (
                100 * m3 / tank.capacity_m3 for m3 in (max(day_m3) - min(day_m3), tank.min_turnover_m3)
            )
            yield Notice(
                "turnover",
                f"{tank.name} turns over {done:.1f}% of its capacity, and must turn over {least:g}%",
            )
        target_m3 = tank.target_m3(problem.planned_steps - 1)
        if (
            tank.later_cost
            and min(day_m3[-1], tank.later_cost.aim_m3) > target_m3 + _SLIGHT_SHARE * tank.capacity_m3
        ):
            more = problem.display.difference(tank.name, target_m3, day_m3[-1])
            yield Notice("water_stored", f"{tank.name} ends {more} above its target, for the days ahead")
