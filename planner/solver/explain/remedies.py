"""What would mend a conflict. Each remedy is tried: a plan within all limits exists with it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from planner.model.network import PowerStation, Pump, Reservoir, Well
from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import Breach, replay
from planner.solver.choice import find_schedule
from planner.solver.explain.words import listing, number
from planner.solver.outcome import Budget
from planner.solver.recovery.answer import Answer
from planner.solver.recovery.budgets import share, until_first_plan, with_overtime
from planner.solver.recovery.limits import without_lookahead

_MOST_REMEDIES = 3
_MOST_CHANGES_NAMED = 6
_SECONDS = 2.0
_SECONDS_A_TRIAL = 0.5
_LIMIT_CHANGES = {
    "below_min": "lower the minimum of {} to {} m3",
    "above_max": "raise the maximum of {} to {} m3",
    "end_below_min": "lower the end target of {} to {} m3",
    "end_above_max": "raise the end limit of {} to {} m3",
    "daily_min": "lower the daily minimum of {} to {} m3",
    "daily_max": "raise the daily maximum of {} to {} m3",
}


class _Trial(NamedTuple):
    problem: Problem
    words: Callable[[Schedule], str]  # given a schedule that keeps the changed problem's limits


def remedies(problem: Problem, answer: Answer, budget: Budget) -> tuple[Notice, ...]:
    if not answer.impossible:
        message = "The search ended with no plan within all limits, and no proof that there is none"
        return (Notice("search_incomplete", f"{message}; a longer time limit may find one"),)
    day = without_lookahead(problem)
    found = list(islice(_proven(day, answer, share(with_overtime(budget), 1.0, _SECONDS)), _MOST_REMEDIES))
    if (own := _limit_changes(answer.replay.breaches, day.steps)) and own not in found:
        found.append(own)
    if not found:
        return (
            Notice("limits_conflict", "No plan keeps every limit, and no single change was found to mend it"),
        )
    return (Notice("limits_conflict", f"No plan keeps every limit. To mend it, {'; or '.join(found)}"),)


def _proven(problem: Problem, answer: Answer, budget: Budget) -> Iterator[str]:
    for trial in _trials(problem, {breach.element for breach in answer.replay.breaches}):
        if budget.spent:
            return
        outcome = find_schedule(trial.problem, "auto", until_first_plan(share(budget, 1.0, _SECONDS_A_TRIAL)))
        if outcome.schedule is not None and (words := trial.words(outcome.schedule)):
            yield words


def _trials(problem: Problem, troubled: set[str]) -> Iterator[_Trial]:
    """Changes to the plant first, since they mend the cause; and those nearest the trouble first."""
    pumps = sorted(problem.pumps, key=lambda pump: not troubled & {pump.name, pump.source, pump.target})
    wells = sorted(problem.wells, key=lambda well: not troubled & {well.name, well.target})
    for element in (*pumps, *wells, *problem.transfers):
        field = "forced" if isinstance(element, Pump) else "forced_m3h"
        if forced := {value for value in getattr(element, field) if value is not None}:
            words = "return {} to service" if forced == {0} else "release {} from its forced state"
            yield _worded(_with(problem, element, **{field: ()}), words.format(element.name))
    for name in dict.fromkeys(pump.power_station for pump in pumps):
        for station in (station for station in problem.power_stations if station.name == name):
            yield from _more_power(problem, station)
    for pump in pumps:
        yield from _fewer_rules(problem, pump)
    for group in problem.not_together:
        others = tuple(other for other in problem.not_together if other != group)
        yield _worded(replace(problem, not_together=others), f"let {listing(group)} run together")
    for well in wells:
        yield from _freer_well(problem, well)
    for reservoir in sorted(problem.reservoirs, key=lambda reservoir: reservoir.name not in troubled):
        yield from _wider_limits(problem, reservoir)


def _more_power(problem: Problem, station: PowerStation) -> Iterator[_Trial]:
    if min(station.max_kw) == math.inf:
        return
    index = problem.power_stations.index(station)
    # With the peak as the only cost, the plan that is found needs little more than it must.
    free = (0.0,) * problem.steps
    changed = _with(problem, station, max_kw=(math.inf,) * problem.steps, price=free)

    def words(schedule: Schedule) -> str:
        loads = zip(replay(problem, schedule).station_kw[index], station.max_kw, strict=True)
        needed = max((load for load, cap in loads if load > cap), default=None)
        return f"allow power station {station.name} {math.ceil(needed)} kW" if needed else ""

    yield _Trial(changed, words)


def _fewer_rules(problem: Problem, pump: Pump) -> Iterator[_Trial]:
    if pump.max_starts is not None:
        yield _worded(_with(problem, pump, max_starts=None), f"allow {pump.name} more starts")
    if pump.min_run_minutes or pump.min_rest_minutes:
        changed = _with(problem, pump, min_run_minutes=0.0, min_rest_minutes=0.0)
        yield _worded(changed, f"waive the minimum run and rest of {pump.name}")


def _freer_well(problem: Problem, well: Well) -> Iterator[_Trial]:
    if well.min_m3h < well.max_m3h and not all(well.may_switch):
        changed = _with(problem, well, may_switch=(True,) * problem.steps)
        yield _worded(changed, f"let {well.name} change its flow at any step")
    if well.daily_min_m3 or well.daily_max_m3 < math.inf:
        yield _as_replayed(problem, _with(problem, well, daily_min_m3=0.0, daily_max_m3=math.inf))


def _wider_limits(problem: Problem, reservoir: Reservoir) -> Iterator[_Trial]:
    if reservoir.end_min_m3 or reservoir.end_max_m3 < math.inf:
        changed = _with(problem, reservoir, end_min_m3=0.0, end_max_m3=math.inf)
        yield _worded(changed, f"drop the end target of {reservoir.name}")
    if max(reservoir.min_m3) > 0:
        changed = _with(problem, reservoir, min_m3=(0.0,) * problem.steps)
        yield _worded(changed, f"lower the minimum of {reservoir.name}")


def _worded(problem: Problem, words: str) -> _Trial:
    return _Trial(problem, lambda _: words)


def _as_replayed(problem: Problem, changed: Problem) -> _Trial:
    return _Trial(changed, lambda schedule: _limit_changes(replay(problem, schedule).breaches, problem.steps))


def _with(problem: Problem, element: Any, **fields: Any) -> Problem:
    kinds = ("reservoirs", "pumps", "wells", "transfers", "power_stations")
    kind = next(kind for kind in kinds if any(other is element for other in getattr(problem, kind)))
    changed: dict[str, Any] = {
        kind: tuple(replace(e, **fields) if e is element else e for e in getattr(problem, kind))
    }
    return replace(problem, **changed)


def _limit_changes(breaches: tuple[Breach, ...], steps: int) -> str:
    """The limits under which a schedule would have no breach; empty if limits alone cannot do it."""
    values: dict[tuple[str, str], int] = {}
    for element, kind, _, amount, limit in (breach for breach in breaches if breach.step < steps):
        if kind not in _LIMIT_CHANGES:
            return ""
        if kind.endswith("min"):
            value = math.floor(limit - amount + 1e-4)
            values[element, kind] = min(value, values.get((element, kind), value))
        else:
            value = math.ceil(limit + amount - 1e-4)
            values[element, kind] = max(value, values.get((element, kind), value))
    changes = [_LIMIT_CHANGES[kind].format(name, number(value)) for (name, kind), value in values.items()]
    return listing(changes) if 0 < len(changes) <= _MOST_CHANGES_NAMED else ""
