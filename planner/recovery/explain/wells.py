"""Tells of the wells that do not give what they are ordered to, and of those that their volumes hold back."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from operator import mul

from planner.model.elements import Well
from planner.model.problem import Notice, Problem
from planner.model.units import Unit
from planner.recovery.explain.words import clock

_REACHED_M3 = 0.01


def well_warnings(problem: Problem) -> Iterator[Notice]:
    """Yield a warning for each such well, with its order, what it gives, and what the plan assumes."""
    for well in problem.wells:
        if well.history.follows:
            continue
        steps = sum(stuck is not None for stuck in well.stuck_m3h)
        if well.history.stuck_m3h is None or steps >= problem.planned_steps:
            assumed = "allows for that"
        else:
            assumed = f"allows for that until {clock(problem, steps)}" if steps else "does not count on that"
        yield Notice("well_off_order", f"{what_it_gives(well, problem.display.flow)}; the plan {assumed}")


def what_it_gives(well: Well, flow: Unit) -> str:
    """Return a clause with a well's flow and its order. A weak well at rest is told of at its greatest."""
    history = well.history
    order_m3h = well.forced_at(0) if history.flow_m3h is None else history.flow_m3h
    if history.stuck_m3h is not None:
        order = "whatever its order" if order_m3h is None else f"at an order of {flow.text(order_m3h)}"
        return f"{well.name} gives {flow.text(history.stuck_m3h)} {order}"
    order_m3h = order_m3h or well.max_m3h
    given = flow.text(history.gives_m3h(order_m3h))
    return f"{well.name} gives {given} at an order of {flow.text(order_m3h)} ({history.share:.0%})"


def volume_bound(problem: Problem, well: Well, orders: Sequence[float], *, most: bool) -> Iterator[str]:
    """Yield the limit on its volume that keeps a well from drawing more, or else less, than these orders.

    A limit is reached when it leaves no room for one more level, for as long as the well would hold that.
    """
    hours = problem.step_hours[: problem.planned_steps]
    drawn_m3 = well.history.drawn_m3 + sum(map(mul, well.flows_m3h(orders), hours))
    begins = [sum(hours[:step]) for step in range(len(hours)) if well.may_switch[step]]
    held_hours = min((later - first for first, later in pairwise([*begins, sum(hours)])), default=0.0)
    smallest_m3 = held_hours * min((high - low for low, high in pairwise(well.levels_m3h)), default=0.0)
    room_m3 = well.most_m3 - drawn_m3 if most else drawn_m3 - well.least_m3 if well.least_m3 else math.inf
    if room_m3 > max(smallest_m3 - _REACHED_M3, _REACHED_M3):
        return
    volume = problem.display.volume.text
    if well.left_m3 < well.daily_max_m3 if most else well.due_m3 > well.daily_min_m3:
        yield f"{well.name} {period_text(problem, well, most=most)}"
    elif most:
        yield f"{well.name} may draw at most {volume(well.daily_max_m3)} a day under its licence"
    else:
        yield f"{well.name} must draw at least {volume(well.daily_min_m3)} a day"


def period_text(problem: Problem, well: Well, *, most: bool) -> str:
    """Word how far a well has come with the tightest of its licences, or else of its take-or-pays."""
    if most:
        limit = min(well.volume_limits, key=lambda each: each.max_m3 - each.used_m3)
    else:
        limit = min(
            well.volume_limits, key=lambda each: (not each.min_m3, each.end, each.used_m3 - each.min_m3)
        )
    used, whole = map(problem.display.volume.text, (limit.used_m3, limit.max_m3 if most else limit.min_m3))
    kind = "licence" if most else "take-or-pay"
    return f"has drawn {used} of its {kind} of {whole} a {limit.per} before this day"
