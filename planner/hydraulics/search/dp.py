"""Runs the DP over levels: forward, step by step, keeping the most promising label of each cell."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.bench import Bench, Run
from planner.hydraulics.search.kernels import Beam, Stage, expand
from planner.hydraulics.search.relaxation import Guide
from planner.hydraulics.search.tally import TALLY_SIZE
from planner.solver.dp.network import Flags, Floats, Ints

_FIRST_CELL, _CELL_LIMITS = 2.0, (0.002, 1.0)  # in shares of what the choices change in a step
_LEAST_MERGING = 0.8  # of the labels that were tried, no more than this share need cells of their own
_LEAST_SWING = 0.03  # of a tank's range in an hour, for one that the choices hardly touch


class Style(NamedTuple):
    """A style says how one run of the DP spends its labels."""

    width: int  # the labels that are kept after each step
    crowding: float  # the cells grow and shrink so that so many times as many are filled
    pull: float  # towards the centre, in shares of the cost that the choices change
    start_price: float  # likewise
    counts_starts: bool  # if not, only their price tells labels with more and fewer starts apart
    holds: Flags  # [step]: where a label may only go on as it is, or join the present schedule
    centre_m3: Floats  # [step, tank]
    peaks_kw: Floats  # [station]: what counts as paid for already


def cheapest_schedules(
    bench: Bench,
    run: Run,
    choices: list[Ints],
    surcharges: list[Floats],
    weights: Floats,
    guide: Guide,
    style: Style,
) -> Iterator[tuple[float, Ints]]:
    """Yield the value and the states of each schedule that lasts to the end, the best first."""
    limits, hours, all_choices = bench.limits, bench.hours, np.vstack(choices)
    free = np.flatnonzero(np.any([np.ptp(each, axis=0) > 0 for each in choices], axis=0))
    swing_m3h = np.maximum(guide.swing_m3h, _LEAST_SWING * limits.range_m3)
    hours_left = np.cumsum(hours[::-1])[::-1] - hours
    first = bench.first_label[None].copy()
    first[0, bench.tanks : bench.tanks + len(style.peaks_kw)] = style.peaks_kw
    beam = Beam(first, np.zeros(1), np.zeros(1), np.zeros(1, np.int64), np.zeros(1, np.int64))
    history, before, kinds = [], bench.first_states, _kinds(bench)
    starts_needed, automatic = _starts_needed(choices, limits.planned_steps), bench.automatic_settings(run)
    cell = _FIRST_CELL / style.width**0.5
    for step, these in enumerate(choices):
        goes_on, most = hours_left[step] > 0, len(beam.values) * (2 if style.holds[step] else len(these))
        stage = Stage(
            step=step,
            before=before,
            choices=these,
            holds=bool(style.holds[step]),
            counts_starts=style.counts_starts,
            surcharges=surcharges[step],
            weights=weights,
            duals=guide.duals[step],
            centre_m3=style.centre_m3[step],
            pull=goes_on * style.pull * guide.swing_cost / swing_m3h**2 / (1 + hours_left[step]),
            cell_m3=(cell if most > style.width else _CELL_LIMITS[0]) * swing_m3h * hours.max(),
            start_price=style.start_price * guide.swing_cost * hours_left[step] / hours.sum(),
            free=free,
            kinds=kinds,
            starts_needed=starts_needed[step],
            automatic=automatic[step],
        )
        (beam, filled), before = _next_beam(bench, stage, beam, style.width), these
        wanted = min(style.crowding * style.width, _LEAST_MERGING * most)
        if most > style.width and not style.holds[step]:
            cell = float(np.clip(cell * np.clip(max(filled, 1) / wanted, 0.25, 4) ** 0.5, *_CELL_LIMITS))
        history.append((beam.choices, beam.parents))
    firsts = np.cumsum([0, *map(len, choices[:-1])])
    for last in np.argsort(beam.values):
        label, picked = last, []
        for made, parents in reversed(history):
            picked.append(made[label])
            label = parents[label]
        yield float(beam.values[last]), all_choices[firsts + picked[::-1]]


def _next_beam(bench: Bench, stage: Stage, old: Beam, width: int) -> tuple[Beam, int]:
    """Return the best labels at the end of a step, and how many cells were filled."""
    most = len(old.values) * len(stage.choices) + 1
    new = Beam(np.empty((most, old.labels.shape[1])), *np.empty((2, most)), *np.empty((2, most), np.int64))
    slots = np.full((2 << most.bit_length(), 2), -1)
    count = expand(
        bench.plant, bench.table, bench.limits, stage, old, new, slots, np.zeros(TALLY_SIZE), bench.halt
    )
    kept = np.argpartition(new.ranks[:count], width)[:width] if count > width else slice(count)
    return Beam._make(each[kept] for each in new), count


def _starts_needed(choices: list[Ints], planned_steps: int) -> Floats:
    """Return the fewest starts after each step, for each link if it then rests, and if it then runs."""
    needed = np.zeros((len(choices), choices[0].shape[1], 2))
    for step in range(planned_steps - 1, 0, -1):
        may = np.column_stack([(choices[step] == 0).any(axis=0), (choices[step] > 0).any(axis=0)])
        resting, running = np.where(may, needed[step], np.inf).T
        needed[step - 1] = np.column_stack([np.minimum(resting, running + 1), np.minimum(resting, running)])
    return needed


def _kinds(bench: Bench) -> Ints:
    """Number the links that have rules. Twins, with the same flows and rules, share a number."""
    seen: dict[object, int] = {}
    kinds = []
    for link in bench.problem.pumps:
        figures = [f"{state.flow_m3h[0]:.3g} {state.power_kw[0]:.3g}" for state in link.states]
        rules = (
            link.max_starts is not None,
            link.min_run_minutes,
            link.min_rest_minutes,
            link.start_cost,
            link.may_switch,
        )
        kind = (*figures, *rules, link.max_starts, link.forced, link.power_station)
        kinds.append(seen.setdefault(kind, len(seen) + 1) if any(rules) else 0)
    return np.array(kinds, np.int64)
