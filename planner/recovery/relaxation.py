"""The bad day with pumps that could run at any fraction of a state: a guide to the search."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from planner.model.network import Pump, PumpState
from planner.model.problem import Schedule
from planner.model.replay import Replay, replay
from planner.recovery.shortfall import weighted
from planner.solver.budget import Budget
from planner.solver.milp.highs import Task, minimise
from planner.solver.milp.model import Model
from planner.solver.milp.program import Priority, evaluate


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
        replay(fractional, replace(flows, pump_states=(tuple(range(problem.steps)),) * len(pairs))),
        tuple(evaluate(model.program.penalties[tier], values) for tier in Priority),
        replace(flows, pump_states=tuple(_following(*pair, hours) for pair in pairs)),
    )


def _fractional(pump: Pump, totals_m3: list[float], hours: tuple[float, ...]) -> Pump:
    """A pump with a state of its own for every step."""
    moved = zip(pairwise([0.0, *totals_m3]), hours, strict=True)
    states = tuple(PumpState((after - before) / length, 0.0) for (before, after), length in moved)
    return Pump(name=pump.name, source=pump.source, target=pump.target, states=states)


def _following(pump: Pump, totals_m3: list[float], hours: tuple[float, ...]) -> tuple[int, ...]:
    states, delivered = [], 0.0
    for total, length, forced in zip(totals_m3, hours, pump.forced or [None] * len(hours), strict=True):
        misses = [abs(delivered + state.flow_m3h * length - total) for state in pump.states]
        states.append(misses.index(min(misses)) if forced is None else forced)
        delivered += pump.states[states[-1]].flow_m3h * length
    return tuple(states)
