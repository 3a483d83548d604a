"""Finds the limits that the engine's record of a step breaks: of levels, pressures and the engine."""

from collections.abc import Iterator, Mapping

import numpy as np

from planner.hydraulics.stepping import Record, Recorder
from planner.model.balance import Floats
from planner.model.elements import Reservoir
from planner.model.hydraulics import EMPTY_WITHIN_M, FULL_WITHIN_M, LEVEL_TOLERANCE_M, Tank
from planner.model.limits import Breach, LimitKind
from planner.model.problem import Problem

PRESSURE_TOLERANCE_M = 1e-6  # a valve holds its pressure only so exactly
# The engine gives millions of metres below zero where a junction is cut off. They are reported as this.
DEEPEST_M = 100.0
MOST_JUNCTIONS = 3  # that are named wherever they are too low

# For an element, a kind of limit and a step: what the engine tells of the breach, as a clause.
Details = dict[tuple[str, LimitKind, int], str]


def level_breaches(problem: Problem, step: int, record: Record) -> Iterator[Breach]:
    """Check the tanks after each hydraulic step.

    A limit is one for the step's end. Before that, the step before may set a looser one; and a tank that
    begins the first step outside a limit has until its end.
    """
    assert problem.hydraulics
    seconds, courses_m = np.array(record.seconds), np.array(record.levels_m).T

    def excess_m(levels_m: Floats, start_m: float, before_m: float, limit_m: float) -> Floats:
        """Return how far each level is above an upper limit. Negated figures check a lower one."""
        limits_m = np.full(
            len(levels_m), np.inf if not step and start_m > limit_m else max(before_m, limit_m)
        )
        limits_m[-1] = limit_m
        over_m: Floats = levels_m - limits_m
        return over_m

    rows = zip(problem.hydraulics.tanks, problem.reservoirs, record.start_m, courses_m, strict=True)
    for tank, reservoir, start_m, levels_m in rows:
        for kind, sign, limits_m3 in (
            (LimitKind.BELOW_MIN, -1, reservoir.min_m3),
            (LimitKind.ABOVE_MAX, 1, reservoir.max_m3),
        ):
            before_m3, limit_m3 = limits_m3[max(0, step - 1)], limits_m3[step]
            over_m = excess_m(
                sign * levels_m, sign * start_m, sign * tank.level_m(before_m3), sign * tank.level_m(limit_m3)
            )
            if over_m.max() > LEVEL_TOLERANCE_M:
                worst_m3 = tank.volume_m3(levels_m[over_m.argmax()])
                yield Breach(tank.name, kind, step, abs(worst_m3 - limit_m3), limit_m3)
        ends = [(LimitKind.TANK_EMPTY, -1, tank.levels_m[0] + EMPTY_WITHIN_M)]
        if problem.hydraulics.avoid_full_tanks:
            ends.append((LimitKind.TANK_FULL, 1, tank.levels_m[-1] - FULL_WITHIN_M))
        for kind, sign, end_m in ends:
            if (there := excess_m(sign * levels_m, sign * start_m, sign * end_m, sign * end_m) > 0).any():
                yield Breach(tank.name, kind, step, float(seconds[there].sum()) / 60, 0.0)


def end_breaches(tank: Tank, reservoir: Reservoir, step: int, level_m: float) -> Iterator[Breach]:
    """Check a tank's level at the day's end."""
    low, high, volume_m3 = reservoir.end_min_m3, reservoir.end_max_m3, tank.volume_m3(level_m)
    if tank.volume_m3(level_m + LEVEL_TOLERANCE_M) < low - 1e-9:
        yield Breach(tank.name, LimitKind.END_BELOW_MIN, step, low - volume_m3, low)
    if tank.volume_m3(level_m - LEVEL_TOLERANCE_M) > high + 1e-9:
        yield Breach(tank.name, LimitKind.END_ABOVE_MAX, step, volume_m3 - high, high)


def engine_breaches(model_name: str, step: int, record: Record, details: Details) -> Iterator[Breach]:
    """Yield the engine's warnings and failures, and add their causes to `details`."""
    for element, (seconds, cause) in record.warnings.items():
        details[element or model_name, LimitKind.ENGINE_WARNING, step] = cause
        yield Breach(element or model_name, LimitKind.ENGINE_WARNING, step, seconds / 60, 0.0)
    if record.unsolved[0]:
        seconds, details[model_name, LimitKind.UNSOLVED, step] = record.unsolved
        yield Breach(model_name, LimitKind.UNSOLVED, step, seconds / 60, 0.0)


def reported_m(pressures_m: Floats, limits_m: Floats) -> Floats:
    """Return pressures as a plan gives them."""
    return np.maximum(pressures_m, np.minimum(limits_m, 0.0) - DEEPEST_M)


def pressure_breaches(
    recorder: Recorder, records: Mapping[int, Record], details: Details
) -> Iterator[Breach]:
    """Yield the low pressures of the worst few junctions, and of as many more as leave no step unnamed.

    `details` tells how many others are low at the same time.
    """
    steps, limits_m = list(records), recorder.pressure_limits_m
    lack_m = limits_m - reported_m(np.array([record.pressures_m for record in records.values()]), limits_m)
    lack_m[lack_m <= PRESSURE_TOLERANCE_M] = 0.0
    totals_m = lack_m.sum(axis=0)
    named = [int(worst) for worst in np.argsort(-totals_m, kind="stable")[:MOST_JUNCTIONS] if totals_m[worst]]
    for row in lack_m:
        if row.any() and not row[named].any():
            named.append(int(np.where(row > 0, totals_m, 0.0).argmax()))
    for step, row in zip(steps, lack_m, strict=True):
        for junction in (junction for junction in named if row[junction]):
            name, kind = recorder.junction_names[junction], LimitKind.LOW_PRESSURE
            if (low := np.count_nonzero(row)) > MOST_JUNCTIONS:
                details[name, kind, step] = f"{low} junctions are too low at once"
            yield Breach(name, kind, step, float(row[junction]), float(limits_m[junction]))


def is_cut_off(breach: Breach) -> bool:
    """Tell whether a breach is that of a junction which no water reaches, so that its amount is made up."""
    deepest_lack_m = max(breach.limit, 0.0) + DEEPEST_M - PRESSURE_TOLERANCE_M
    return breach.kind is LimitKind.LOW_PRESSURE and breach.amount > deepest_lack_m
