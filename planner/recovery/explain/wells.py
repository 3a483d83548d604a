"""Tells of the wells that do not give what they are ordered to."""

from collections.abc import Iterator

from planner.model.elements import Well
from planner.model.problem import Notice, Problem
from planner.model.units import Unit
from planner.recovery.explain.words import clock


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
