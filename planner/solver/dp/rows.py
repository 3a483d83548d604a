"""What units share within a step: power caps, and stations that may not run together.

A cap in kW is a poor guide for the bound, since a blend of states can fill it exactly. So each set of
states that overloads the cap also gets a row which says that they cannot all run.
"""

import math
from collections.abc import Iterator
from itertools import combinations, islice, product

import numpy as np

from planner.model.problem import Problem
from planner.solver.dp.network import TOLERANCE, Floats

Consumer = tuple[str, str | None, list[float]]  # name, power station, kW of each state
Powers = dict[int, list[float]]  # by unit

_MOST_CONFLICTS = 12  # for each cap; the row in kW keeps the search exact without the rest
_MOST_TRIED = 2000


def shared_rows(problem: Problem, units: list[Consumer], cost: Floats) -> tuple[Floats, Floats]:
    """Return use[row, unit, state] and cap[step, row]. A state over a cap by itself gets an infinite cost."""
    rows: list[tuple[Powers, Floats]] = []
    for station in problem.power_stations:
        powers = {unit: kw for unit, (_, name, kw) in enumerate(units) if name == station.name}
        caps_kw = np.array(station.max_kw, dtype=float)
        for unit, powers_kw in powers.items():
            if max(powers_kw) > min(station.max_kw):
                cost[:, unit, : len(powers_kw)][np.less.outer(caps_kw + TOLERANCE, powers_kw)] = np.inf
        if len(powers) > 1 and sum(map(max, powers.values())) > min(station.max_kw) + TOLERANCE:
            rows += _cap_rows(powers, caps_kw)
    for group in problem.not_together:
        running = {u: [0.0] + [1.0] * (len(kw) - 1) for u, (name, _, kw) in enumerate(units) if name in group}
        rows.append((running, np.ones(problem.steps)))
    use, cap = np.zeros((len(rows), *cost.shape[1:])), np.empty((problem.steps, len(rows)))
    for row, (uses, caps) in enumerate(rows):
        cap[:, row] = caps
        for unit, values in uses.items():
            use[row, unit, : len(values)] = values
    return use, cap


def _cap_rows(powers: Powers, caps_kw: Floats) -> list[tuple[Powers, Floats]]:
    rows = []
    complete = len(powers) == 2 and all(min(kw) == 0 for kw in powers.values())
    distinct_kw = sorted(set(caps_kw.tolist()))
    for cap_kw in distinct_kw[:4]:
        conflicts = list(islice(_conflicts(powers, cap_kw), _MOST_CONFLICTS))
        complete &= len(conflicts) < _MOST_CONFLICTS and len(distinct_kw) <= 4
        for conflict in conflicts:
            uses = {unit: [float(kw >= least) for kw in powers[unit]] for unit, least in conflict.items()}
            rows.append((uses, np.where(caps_kw == cap_kw, len(conflict) - 1.0, np.inf)))
    complete &= math.prod(map(len, powers.values())) < _MOST_TRIED
    return rows if complete else [*rows, (powers, caps_kw)]


def _conflicts(powers: Powers, cap_kw: float) -> Iterator[dict[int, float]]:
    """The sets of states over the cap from which none can be lowered without ending the overload."""
    for choice in islice(_choices(powers), _MOST_TRIED):
        excess_kw = sum(choice.values()) - cap_kw - TOLERANCE
        if excess_kw > 0 and max(choice.values()) <= cap_kw + TOLERANCE:
            drops_kw = (kw - max([0.0, *(p for p in powers[u] if p < kw)]) for u, kw in choice.items())
            if all(drop_kw >= excess_kw for drop_kw in drops_kw):
                yield choice


def _choices(powers: Powers) -> Iterator[dict[int, float]]:
    for size in range(2, len(powers) + 1):
        for units in combinations(powers, size):
            for chosen in product(*(sorted(set(powers[unit]) - {0.0}) for unit in units)):
                yield dict(zip(units, chosen, strict=True))
