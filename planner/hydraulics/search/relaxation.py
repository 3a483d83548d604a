"""Solves the LP in which each step may mix its choices. Its duals tell the DP what water is worth."""

from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.tally import END_TARGETS, ENGINE, LOOKAHEAD, MARGINS, RESERVES, RULES, SUPPLY
from planner.hydraulics.search.workbench import Run, Workbench
from planner.solver.dp.network import Floats, Ints
from planner.solver.program import Program

_LEAST_COUPLING = 1e-3  # a weaker effect of one tank on another in a step is left out


class Guide(NamedTuple):
    """A guide tells the DP where good schedules lie, and on what scale they differ."""

    duals: Floats  # [step, tank]: what a m3 is worth at a step's end
    volumes_m3: Floats  # [step, tank]: at the LP's optimum
    gains: list[Floats]  # [step][choice]: what each gains over the first, at those duals
    swing_m3h: Floats  # [tank]: by how much the choices change its inflow
    swing_cost: float  # and the cost of an hour


def find_guide(
    bench: Workbench, run: Run, choices: list[Ints], weights: Floats, *, add_up: bool = False
) -> Guide | None:
    """Return the guide for these choices, with flows that are linear in the volumes about those of a run.

    With `add_up`, the choices do not exclude each other: what each changes from the first is added up.
    """
    limits, tanks, hours, plant = bench.limits, bench.tanks, bench.hours, bench.plant
    counts = [len(each) for each in choices]
    steps, firsts = np.repeat(np.arange(len(choices)), counts), np.cumsum([0, *counts[:-1]])
    periods, labels = (plant.first_period[:-1] + plant.first_period[1:]) // 2, bench.open_labels(run)
    solutions = bench.solutions(periods[steps], np.vstack(choices), labels[steps])
    inflows_m3h, (costs, fines) = solutions[:, :tanks], _hourly_costs(bench, solutions, steps, weights)
    more_m3 = (inflows_m3h - inflows_m3h[firsts][steps]) * hours[steps, None]
    more_cost = (costs + fines - (costs + fines)[firsts][steps]) * hours[steps]

    program, zeros = Program(), np.zeros((len(choices), tanks))
    shares = program.columns(0.0, 1.0, more_cost)
    if not add_up:
        program.add(program.rows(np.zeros(len(choices)), 1.0)[steps], shares, 1.0)
    # Each volume is its lower limit, plus what it has above that, less what it lacks.
    low_m3, per_m3 = _lower_limits(bench, weights)
    high_m3 = np.minimum(np.minimum(limits.end_high_m3, limits.safe_high_m3), plant.shape_m3[:, -1])
    above = program.columns(zeros, np.maximum(high_m3 - low_m3, 0.0))
    lacking = program.columns(zeros, np.inf, per_m3)
    # The slopes act at the step's end, which keeps closely coupled tanks from swinging.
    slopes = bench.table.typical[bench.table.regimes[periods]] * hours[:, None, None]
    coupling = slopes[:, :, :tanks].transpose(0, 2, 1)
    coupling[np.abs(coupling) < _LEAST_COUPLING] = 0.0
    sides_m3 = (
        np.vstack([bench.first_label[:tanks], low_m3[:-1]]) - low_m3 + inflows_m3h[firsts] * hours[:, None]
    )
    sides_m3 += np.einsum("sij,sj->si", coupling, low_m3 - labels[:, :tanks])
    balance, matrix = program.rows(sides_m3, sides_m3), np.eye(tanks) - coupling
    step, tank, other = matrix.nonzero()
    for columns, sign in ((above, 1.0), (lacking, -1.0)):
        program.add(balance[step, tank], columns[step, other], sign * matrix[step, tank, other])
        program.add(balance[1:], columns[:-1], -sign)
    choice, tank = (np.abs(more_m3) > _LEAST_COUPLING * np.abs(more_m3).max(axis=1, keepdims=True)).nonzero()
    program.add(balance[steps[choice], tank], shares[choice], -more_m3[choice, tank])
    program.add(balance, program.columns(zeros, np.inf), 1.0)  # what a full tank turns away
    last = limits.planned_steps - 1
    _add_later_costs(program, bench, low_m3[last], above[last], lacking[last])
    found = program.solve_lp(bench.halt)
    if not np.isfinite(found.cost):
        return None

    def swing(values: Floats) -> Floats:
        spread = np.maximum.reduceat(values, firsts) - np.minimum.reduceat(values, firsts)
        return np.asarray(spread.sum(axis=0) / max(1, sum(count > 1 for count in counts)))

    values = -found.duals[balance]  # of a m3 that flows in during each step
    return Guide(
        duals=np.vstack([values[1:], np.zeros((1, tanks))]),
        volumes_m3=low_m3 + found.values[above] - found.values[lacking],
        gains=np.split((values[steps] * more_m3).sum(axis=1) - more_cost, firsts[1:]),
        swing_m3h=swing(inflows_m3h),
        swing_cost=float(swing(costs)),
    )


def _add_later_costs(program: Program, bench: Workbench, low_m3: Floats, above: Ints, lacking: Ints) -> None:
    """Add a column for each later cost, which lies on or above its lines at the day's last volume."""
    for tank in np.flatnonzero(bench.limits.later_lines.any(axis=(1, 2))):
        slopes, offsets = bench.limits.later_lines[tank].T
        # The LP may turn away water that is not there, so the cost needs a floor.
        least = (np.outer(bench.plant.shape_m3[tank, [0, -1]], slopes) + offsets).min(axis=0).max()
        rows = program.rows(slopes * low_m3[tank] + offsets, np.inf)
        program.add(rows, program.columns([least], np.inf, 1.0), 1.0)
        program.add(rows, above[tank], -slopes)
        program.add(rows, lacking[tank], slopes)


def _hourly_costs(bench: Workbench, solutions: Floats, steps: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Return what an hour of each solution costs, and its fines for all but levels."""
    limits, sizes = bench.limits, (bench.tanks, len(bench.limits.stations), bench.plant.zones)
    _, loads_kw, rooms_m, troubles = np.split(solutions, np.cumsum(sizes), axis=1)
    on_station = limits.stations[:, None] == np.arange(len(limits.export_price))
    station_kw, bought = loads_kw @ on_station, loads_kw * limits.price[steps]
    used_kw = np.clip(station_kw, 0.0, limits.spare_kw[steps])  # of the station's own generation
    own_shares = np.divide(used_kw, station_kw, out=np.zeros_like(used_kw), where=used_kw > 0)
    gains = own_shares * (bought @ on_station) - used_kw * limits.export_price
    fines = weights[ENGINE] * troubles.sum(axis=1) + weights[SUPPLY] * (rooms_m < 0).sum(axis=1)
    fines += weights[RULES] * (station_kw > limits.cap_kw[steps]).any(axis=1)
    return bought.sum(axis=1) - gains.sum(axis=1), fines


def _lower_limits(bench: Workbench, weights: Floats) -> tuple[Floats, Floats]:
    """Return the highest lower limit of each step and tank, and the fine for each m3 below it."""
    limits, last = bench.limits, bench.limits.planned_steps - 1
    low_m3 = np.maximum(np.maximum(limits.end_low_m3, limits.safe_low_m3), limits.empty_m3)
    fines = np.where(limits.safe_low_m3 >= low_m3, weights[MARGINS], weights[RESERVES])
    fines[last + 1 :] = weights[LOOKAHEAD]
    fines[last, limits.end_min_m3 > low_m3[last]] = weights[END_TARGETS]
    low_m3[last] = np.maximum(low_m3[last], limits.end_min_m3)
    return low_m3, fines / limits.unit_m3
