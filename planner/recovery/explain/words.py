"""Writes times, amounts and lists as an operator writes them."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

from planner.model.problem import Problem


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


def number(value: float) -> str:
    """Return an amount to one decimal, or to three if it is below 1, without trailing zeros."""
    digits = 1 if abs(value) >= 1 else 3
    return f"{round(value, digits) + 0.0:.{digits}f}".rstrip("0").rstrip(".")


def listing(items: Sequence[str], last_joint: str = " and ") -> str:
    """Return the items as in "a, b and c"."""
    return items[0] if len(items) == 1 else ", ".join(items[:-1]) + last_joint + items[-1]
