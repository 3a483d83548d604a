"""The bad day with pumps that could run at any fraction of a state: a guide to the search."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from planner.model.elements import Pump, PumpState
from planner.model.limits import Priority
from planner.model.problem import Schedule
from planner.model.replay import Replay, replay
from planner.recovery.shortfall import weighted
from planner.solver import Budget
from planner.solver.milp.highs import Task, minimise
from planner.solver.milp.model import Model
from planner.solver.milp.program import evaluate


class Ideal(NamedTuple):
    replay: Replay
    shortfall: tuple[float, ...]  # by tier
    rounded: Schedule  # whole states that follow it, but may break any rule


def ideal(model: Model, budget: Budget) -> Ideal | None:
    values = minimise(model.program, Task(weighted(model), relaxed=True), budget).values
    if values is None:
        return None
    problem, flows, hours = model.problem, model.decode(values), model.problem.step_hours
    totals = [[evaluate(p.delivered_m3(step), values) for step in range(problem.steps)] for p in model.pumps]
    pairs = list(zip(problem.pumps, totals, strict=True))
    fractional = replace(problem, pumps=tuple(_fractional(*pair, hours) for pair in pairs), not_together=())
    return Ideal(
        replay(fractional, replace(flows, pump_states=((0,) * problem.steps,) * len(pairs))),
        tuple(evaluate(model.program.penalties[tier], values) for tier in Priority),
        replace(flows, pump_states=tuple(_following(*pair, hours) for pair in pairs)),
    )


def _fractional(pump: Pump, totals_m3: list[float], hours: tuple[float, ...]) -> Pump:
    """A pump whose one state has, in each step, the flow that gives these totals."""
    moved = zip(pairwise([0.0, *totals_m3]), hours, strict=True)
    flows_m3h = tuple((after - before) / length for (before, after), length in moved)
    states = (PumpState(flows_m3h, (0.0,) * len(hours)),)
    return Pump(name=pump.name, source=pump.source, target=pump.target, states=states)


def _following(pump: Pump, totals_m3: list[float], hours: tuple[float, ...]) -> tuple[int, ...]:
    states, delivered = [], 0.0
    for step, (total, length) in enumerate(zip(totals_m3, hours, strict=True)):
        forced = pump.forced[step] if pump.forced else None
        misses = [abs(delivered + state.flow_m3h[step] * length - total) for state in pump.states]
        states.append(misses.index(min(misses)) if forced is None else forced)
        delivered += pump.flow_m3h(step, states[-1]) * length
    return tuple(states)
