"""Lets a pump's run or rest end at the moment when its minimum is served, even inside a step."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from planner.model.balance import minutes_to_hold
from planner.model.elements import Pump
from planner.model.problem import Problem
from planner.model.state import PumpHistory
from planner.planning.cycle.triggers import Trigger
from planner.planning.state.cycle_state import HeldPlan, StateEstimate
from planner.planning.state.following import FOLLOWING_TIME
from planner.scenario.horizon import MINUTE

_SECOND_DIGITS = 3  # to which a history keeps its time


def with_minimums_served(problem: Problem, held: HeldPlan | None) -> Problem:
    """Return the problem with an edge wherever a carried minimum ends, at which only that pump may switch.

    `held` is the plan in force. Such edges of its own stay, so that its schedule can be kept.
    """
    switching: dict[datetime, set[str]] = defaultdict(set)
    if held:
        problem = problem.with_elements(lambda element: _as_ordered(element, held, problem.edges[0]))
        for before, step in pairwise(held.plan.steps):
            if names := {name for name, run in step.pumps.items() if run.state != before.pumps[name].state}:
                switching[step.start] |= names
    for pump in problem.pumps:
        # A day's plan goes on from one that knew how long a run or a rest of whole steps would hold.
        began_at_edge = pump.history.held_minutes % (60 * max(problem.step_hours)) == 0
        if (held or not began_at_edge) and (moment := _served_inside_step(problem, pump)):
            switching[moment].add(pump.name)
    edges, end = set(problem.edges), problem.edges[problem.planned_steps]
    for moment, names in switching.items():
        if moment not in edges and problem.edges[0] < moment < end:
            problem = _without_flicker(problem.with_edge(moment, names), moment, names)
    return problem


def minimum_served(held: HeldPlan, estimate: StateEstimate) -> Trigger | None:
    """Return a trigger if a minimum has been served inside a step, and a level is to break its limit.

    The plan holds a run or a rest that it began in mid-step until an edge, and lets no other pump take over
    from one that ends inside a step. A broken limit cannot wait for that.
    """
    now, start = estimate.at, held.plan.valid_from
    if not held.falls_short_after(now):
        return None
    first, step = held.plan.steps[0], held.running_step(now)
    for pump in held.problem.pumps:
        served = _served_at(pump, pump.history.after(first.pumps[pump.name].state, 0.0), start)
        is_inside = served not in held.inputs.data.edges
        if served and is_inside and step.start <= served <= now < step.end - FOLLOWING_TIME:
            return Trigger(f"{pump.name} has served its minimum run or rest", from_plant=True)
    return None


def _without_flicker(problem: Problem, edge: datetime, names: Collection[str]) -> Problem:
    """Return the problem in which these pumps take no other state for just a moment before an added edge."""
    step = problem.edges.index(edge) - 1
    if step == 0 or edge - problem.edges[step] >= FOLLOWING_TIME:
        return problem
    for pump in problem.pumps:
        if pump.name in names and pump.forced_at(step) is None:
            held = (*pump.may_switch[:step], False, *pump.may_switch[step + 1 :])
            problem = problem.with_change(pump, may_switch=held)
    return problem


def _as_ordered(element: Any, held: HeldPlan, now: datetime) -> Any:
    """Return a pump that has only just been ordered to start or stop as if it had done so already."""
    if not isinstance(element, Pump) or (ordered := held.ordered_run(element.name, now)) is None:
        return element
    history, minutes = element.history, ordered.held_minutes
    is_due = 0 < minutes <= FOLLOWING_TIME / MINUTE and minutes < history.held_minutes
    if not is_due or bool(ordered.state) == bool(history.state):
        return element
    return replace(element, history=history.after(min(ordered.state, len(element.states) - 1), minutes))


def _served_inside_step(problem: Problem, pump: Pump) -> datetime | None:
    """Return when a pump's carried minimum is served, unless it is forced or the step nearly over."""
    moment = _served_at(pump, pump.history, problem.edges[0])
    for step, (start, end) in enumerate(pairwise(problem.edges)):
        if moment and start < moment <= end - FOLLOWING_TIME and pump.forced_at(step) is None:
            return moment
    return None


def _served_at(pump: Pump, history: PumpHistory, now: datetime) -> datetime | None:
    """Return the whole second at which a run or a rest has lasted its minimum, if that is still to come."""
    seconds = round(60 * minutes_to_hold(pump, history.state > 0, history.held_minutes), _SECOND_DIGITS)
    return now + timedelta(seconds=math.ceil(seconds)) if seconds > 0 else None
