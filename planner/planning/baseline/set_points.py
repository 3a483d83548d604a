"""Places the set points of level-switch control: the usual ones, and those that a habit or a role gives."""

import math
from collections.abc import Callable
from itertools import groupby

from planner.model.elements import Habit, Reservoir
from planner.model.problem import Problem

# The band's width and place, as shares of the range between a reservoir's limits.
BAND = 0.3
LOWEST_SWITCH_ON = 0.15
HIGHEST_SWITCH_OFF = 0.95
USUAL_SWITCH_ON = 0.5
# Within this share of a limit, a reservoir counts as nearly empty or as full.
EDGE = 0.1

Range = tuple[float, float]  # the lower and the upper volume, in m3


def by_step(reservoir: Reservoir, band: Callable[[float, float], Range]) -> list[Range]:
    """Return a band for each step, made from that step's limits."""
    bands = []
    for limits, steps in groupby(zip(reservoir.min_m3, reservoir.max_m3, strict=True)):
        bands += [band(*limits)] * len(list(steps))
    return bands


def usual_band(reservoir: Reservoir, low: float, high: float) -> Range:
    """Return the set points: pumps start below the first, and stop above the second.

    The band between them lies round the level at which the operator wants the day to end.
    """
    span = high - low
    if reservoir.end_min_m3 <= 0:
        on = low + USUAL_SWITCH_ON * span
    elif reservoir.end_max_m3 < math.inf:
        on = (reservoir.end_min_m3 + reservoir.end_max_m3 - BAND * span) / 2
    else:
        on = reservoir.end_min_m3
    on = min(max(on, low + LOWEST_SWITCH_ON * span), low + (HIGHEST_SWITCH_OFF - BAND) * span)
    return on, on + BAND * span


def standby_band(low: float, high: float) -> Range:
    """Return the set points of a link that runs only when its reservoir is nearly empty."""
    return low + EDGE * (high - low), low + 2 * EDGE * (high - low)


def full_band(low: float, high: float) -> Range:
    """Return the set points of a link that runs whenever its reservoir has room."""
    return high - EDGE * (high - low), high


def has_set_points(habit: Habit) -> bool:
    """Tell whether a habit gives one set point or both."""
    return habit.on_below_m3 is not None or habit.off_above_m3 is not None


def habit_band(habit: Habit, low: float, high: float) -> Range:
    """Return a habit's set points. A missing one lies the usual width from the other; a timer alone fills."""
    on, off, width = habit.on_below_m3, habit.off_above_m3, BAND * (high - low)
    if off is None:
        on, off = full_band(low, high) if on is None else (on, on + width)
    off = min(max(off, low), high)
    return min(max(off - width if on is None else on, low), off), off


def highest_set_point_m3(problem: Problem, reservoir: Reservoir) -> float:
    """Return the volume to which the links fill a reservoir at the problem's start."""
    habits, limits = {h.name: h for h in problem.habits}, (reservoir.min_m3[0], reservoir.max_m3[0])
    own = [habits.get(link.name) for link in problem.links if link.target == reservoir.name]
    usual = usual_band(reservoir, *limits)
    bands = [habit_band(habit, *limits) if habit else usual for habit in own if not (habit and habit.never)]
    return max(off for _, off in bands or [usual])
