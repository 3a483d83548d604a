"""Writes times, amounts and lists as an operator writes them."""

import math
from collections.abc import Sequence
from zoneinfo import ZoneInfo

from planner.model.limits import LOSS_KINDS, VOLUME_KINDS, Breach, LimitKind, Side
from planner.model.problem import Problem
from planner.model.units import Unit, number


def clock(problem: Problem, edge: int) -> str:
    """Return the local time of a step's edge, with the date where the clock alone would leave it open."""
    zone = ZoneInfo(problem.timezone)
    first, moment = problem.edges[0].astimezone(zone), problem.edges[edge].astimezone(zone)
    days = (moment.date() - first.date()).days
    if days == 1 and (moment.hour, moment.minute) == (0, 0):
        return "24:00"
    if days == 0 or (days == 1 and moment.time() < first.time()):
        return f"{moment:%H:%M}"
    return f"{moment:%H:%M} on {moment:%Y-%m-%d}"


def beginning(problem: Problem, step: int) -> str:
    """Return the local time at which a step begins."""
    return clock(problem, step).replace("24:00", "00:00")


def span(problem: Problem, first_step: int, last_step: int) -> str:
    """Return the times from the beginning of one step to the end of another."""
    return f"from {beginning(problem, first_step)} to {clock(problem, last_step + 1)}"


def quantity(problem: Problem, kind: LimitKind, element: str, value: float) -> str:
    """Word the value of a limit of this kind, with the unit that the site shows."""
    unit, shown = _shown(problem, kind, element, value)
    return unit.text(shown) if unit else number(shown)


def excess(problem: Problem, breach: Breach, amount: float) -> str:
    """Word how far a limit is broken. Where a reservoir shows its level, that is a difference of levels."""
    if breach.kind in VOLUME_KINDS and problem.display.tank(breach.element):
        reached_m3 = breach.limit + (-amount if breach.kind.side is Side.LOW else amount)
        return problem.display.difference(breach.element, breach.limit, reached_m3)
    return quantity(problem, breach.kind, breach.element, amount)


def remedy(problem: Problem, kind: LimitKind, element: str, value: float) -> str:
    """Word the move of a limit to a value. A converted one is rounded to the side on which it still works."""
    if kind is LimitKind.TURNOVER:  # the site file gives it in percent
        capacity_m3 = next(tank.capacity_m3 for tank in problem.reservoirs if tank.name == element)
        return kind.remedy.format(name=element, value=f"{math.floor(1000 * value / capacity_m3) / 10:g}%")
    unit, shown = _shown(problem, kind, element, value)
    up = kind in LOSS_KINDS or kind.side is Side.HIGH
    return kind.remedy.format(name=element, value=unit.bound(shown, up=up) if unit else number(shown))


def _shown(problem: Problem, kind: LimitKind, element: str, value: float) -> tuple[Unit | None, float]:
    """Return the unit that shows a kind of limit, or None for a count or a time, and the value for it."""
    display = problem.display
    if kind in VOLUME_KINDS:
        return display.gauge(element, value)
    units = {"m3": display.volume, "m3/h": display.flow, "kW": display.power, "m": display.pressure}
    return units.get(kind.unit), value


def listing(items: Sequence[str], last_joint: str = " and ") -> str:
    """Return the items as in "a, b and c"."""
    return items[0] if len(items) == 1 else ", ".join(items[:-1]) + last_joint + items[-1]
