"""Runs the DP over levels: forward, step by step, keeping the most promising label of each cell.

What is promising is known best from a sketch: a coarser DP that ignores the links' rules, and is worked
backward for the cost to go from each of its labels. Without one, the LP's duals and a pull stand in.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from planner.hydraulics.search.kernels import Beam, Stage, expand
from planner.hydraulics.search.params import PARAMS
from planner.hydraulics.search.relaxation import Guide
from planner.hydraulics.search.tally import END_TARGETS, TALLY_SIZE, Limits, starts_at
from planner.hydraulics.search.workbench import Run, Workbench
from planner.solver.dp.network import Flags, Floats, Ints

_FIRST_CELL, _CELL_LIMITS = 2.0, (0.002, 1.0)  # in shares of what the choices change in a step
_LEAST_MERGING = 0.8  # of the labels that were tried, no more than this share need cells of their own
_LEAST_SWING = 0.03  # of a tank's range in an hour, for one that the choices hardly touch
_BLOCK = 512  # labels whose neighbours are found at once


class Style(NamedTuple):
    """A style says how one run of the DP spends its labels."""

    width: int  # the labels that are kept after each step
    sketch_width: int  # and those of its sketch; 0 for none
    tries_all: bool  # if not, a label tries only the choices that the sketch finds best
    crowding: float  # the cells grow and shrink so that so many times as many are filled
    pull: float  # towards the centre, in shares of the cost that the choices change
    start_price: float  # likewise
    counts_starts: bool  # if not, only their price tells labels with more and fewer starts apart
    holds: Flags  # [step]: where a label may only go on as it is, or join the present schedule
    centre_m3: Floats  # [step, tank]
    peaks_kw: Floats  # [charge]: what counts as paid for already
    turnover_price: float = 0.0  # for a m3 that a label has yet to turn over, in shares of its fine


class Part(NamedTuple):
    """A part is what a round plans anew: the choices of each step, of which the first is the run's."""

    run: Run
    choices: list[Ints]
    surcharges: list[Floats]  # [step][choice]
    weights: Floats  # of a tally's places
    guide: Guide


class _Sketch(NamedTuple):
    """A sketch knows what is best from some volumes at a step's end."""

    points: Floats  # [point, tank]: in swings from the centre
    to_go: Floats  # the cost to go, beyond what the duals say
    worth_trying: Flags  # [point, choice]: the best few of the next step


class Dp:
    """A Dp plans one part."""

    def __init__(self, bench: Workbench, part: Part) -> None:
        self._bench, self._part = bench, part
        self._free = np.flatnonzero(np.any([np.ptp(each, axis=0) > 0 for each in part.choices], axis=0))
        self._swing_m3h = np.maximum(part.guide.swing_m3h, _LEAST_SWING * bench.limits.range_m3)
        self._hours_left = np.cumsum(bench.hours[::-1])[::-1] - bench.hours
        self._automatic = bench.automatic_settings(part.run)
        self._starts_needed = _starts_needed(part.choices, bench.limits.planned_steps)

    def cheapest(self, style: Style) -> Iterator[tuple[float, Ints]]:
        """Yield the value and the states of each schedule that lasts to the end, the best first."""
        choices, history = self._part.choices, []
        sketches = self._sketches(style) if style.sketch_width else []
        for beam in self._forward(style, self._bench.limits, _kinds(self._bench), sketches):
            history.append((beam.choices, beam.parents))
        all_choices, firsts = np.vstack(choices), np.cumsum([0, *map(len, choices[:-1])])
        for last in np.argsort(beam.values):
            label, picked = last, []
            for made, parents in reversed(history):
                picked.append(made[label])
                label = parents[label]
            yield float(beam.values[last]), all_choices[firsts + picked[::-1]]

    def _forward(self, style: Style, limits: Limits, kinds: Ints, sketches: list[_Sketch]) -> Iterator[Beam]:
        """Yield the labels that are kept after each step."""
        own_labels, own_values = self._own_way(style)
        beam, cell, nearest = _beam_of(own_labels[:1]), _FIRST_CELL / style.width**0.5, None
        for step, stage in enumerate(self._stages(style, kinds)):
            tries = (stage.before[:, None] == stage.choices).all(axis=2)[beam.choices]  # going on as it is
            if not style.holds[step]:
                if nearest is None or style.tries_all:
                    tries[:] = True
                else:
                    tries |= sketches[step - 1].worth_trying[nearest]
            tries[:, 0] = True
            is_crowded = (tried := np.count_nonzero(tries)) > style.width
            stage.cell_m3[:] *= cell if is_crowded else _CELL_LIMITS[0]
            own_parent, beam = beam.ranks.argmin(), self._expand(limits, stage, beam, tries)
            if is_crowded and not style.holds[step]:
                excess = len(beam.values) / min(style.crowding * style.width, _LEAST_MERGING * tried)
                cell = min(max(cell * min(max(excess, 0.25), 4) ** 0.5, _CELL_LIMITS[0]), _CELL_LIMITS[1])
            # The run's own label always lasts, so that any new ending can follow its beginning.
            own: tuple[Any, ...] = own_labels[step + 1], own_values[step], -np.inf, 0, own_parent
            for column, value in zip(beam, own, strict=True):
                column[-1] = value
            kept, ranks = np.arange(len(beam.values)), beam.ranks
            if sketches:
                nearest, to_go = self._to_go(stage, beam, sketches[step])
                ranks = ranks + to_go
            if len(kept) > style.width:
                kept = np.argpartition(ranks, style.width)[: style.width]
            beam = Beam._make(column[kept] for column in beam)
            nearest = nearest if nearest is None else nearest[kept]
            yield beam

    def _own_way(self, style: Style) -> tuple[Floats, Floats]:
        """Return the run's labels, and its value after each step, with the style's peaks as paid for."""
        run, charges = self._part.run, self._bench.limits.charge_per_kw
        labels = run.labels.copy()
        peaks_kw = labels[:, self._bench.peaks]
        spared = (np.minimum(peaks_kw[1:], style.peaks_kw) - peaks_kw[0]) @ charges
        peaks_kw[:] = np.maximum(peaks_kw, style.peaks_kw)
        return labels, np.cumsum(run.tallies @ self._part.weights) - spared

    def _sketches(self, style: Style) -> list[_Sketch]:
        """Spread labels over the volumes that can be reached, and work back to the cost to go from each."""
        limits, links = _without_rules(self._bench.limits), len(self._bench.problem.pumps)
        no_kinds, locks = np.zeros(links, np.int64), starts_at(limits) + links + np.arange(links)
        loose = style._replace(
            width=style.sketch_width, crowding=PARAMS.sketch_crowding, pull=PARAMS.sketch_pull
        )
        beams = list(self._forward(loose, limits, no_kinds, []))
        stages = list(self._stages(style._replace(pull=0.0), no_kinds))
        sketches = [_Sketch(np.zeros((1, self._bench.tanks)), np.zeros(1), np.ones((1, 1), bool))]
        for beam, before, stage in list(zip(beams, stages, stages[1:], strict=False))[::-1]:
            beam.labels[:, locks] = beam.values[:] = stage.cell_m3[:] = 0.0
            tries = np.ones((len(beam.values), len(stage.choices)), bool)
            after = Beam._make(column[:-1] for column in self._expand(limits, stage, beam, tries))
            ahead = np.full(tries.shape, np.inf)
            ahead[after.parents, after.choices] = after.ranks + self._to_go(stage, after, sketches[-1])[1]
            offsets_m3 = beam.labels[:, : self._bench.tanks] - before.centre_m3
            few = min(len(stage.choices), max(PARAMS.least_tries, len(stage.choices) // PARAMS.choices_a_try))
            worth_trying = ahead <= np.sort(ahead, axis=1)[:, few - 1 : few]
            to_go = ahead.min(axis=1) + offsets_m3 @ before.duals
            sketches.append(_Sketch(offsets_m3 / self._swing_m3h, to_go, worth_trying))
        return [] if self._bench.halt[0] else sketches[::-1]

    def _to_go(self, stage: Stage, beam: Beam, sketch: _Sketch) -> tuple[Ints, Floats]:
        """Return each label's nearest point in a sketch, and its cost to go: more the further that is."""
        points = (beam.labels[:, : self._bench.tanks] - stage.centre_m3) / self._swing_m3h
        half_squares, nearest = (sketch.points**2).sum(axis=1) / 2, np.empty(len(points), np.int64)
        for first in range(0, len(points), _BLOCK):
            block = slice(first, first + _BLOCK)
            nearest[block] = (half_squares - points[block] @ sketch.points.T).argmin(axis=1)
        hours_left = self._hours_left[stage.step]
        price = (hours_left > 0) * self._part.guide.swing_cost / (1 + hours_left)
        return nearest, sketch.to_go[nearest] + price * ((points - sketch.points[nearest]) ** 2).sum(axis=1)

    def _stages(self, style: Style, kinds: Ints) -> Iterator[Stage]:
        """Yield each step's stage, with cells as large as what the choices change between two switches."""
        part, hours, left = self._part, self._bench.hours, self._hours_left
        cell_m3 = self._swing_m3h * hours.max() / (1 - style.holds.mean())
        pulls = np.outer((left > 0) * style.pull * part.guide.swing_cost / (1 + left), self._swing_m3h**-2)
        start_prices = style.start_price * part.guide.swing_cost * left / hours.sum()
        limits = self._bench.limits
        turnover_price = style.turnover_price * part.weights[END_TARGETS] / limits.unit_m3
        for step, choices in enumerate(part.choices):
            yield Stage(
                step=step,
                before=part.choices[step - 1] if step else self._bench.first_states,
                choices=choices,
                surcharges=part.surcharges[step],
                weights=part.weights,
                duals=part.guide.duals[step],
                centre_m3=style.centre_m3[step],
                pull=pulls[step],
                cell_m3=cell_m3.copy(),
                free=self._free,
                kinds=kinds,
                counts_starts=style.counts_starts,
                start_price=start_prices[step],
                starts_needed=self._starts_needed[step],
                turnover_price=float(turnover_price * (step < limits.planned_steps - 1)),
                automatic=self._automatic[step],
            )

    def _expand(self, limits: Limits, stage: Stage, old: Beam, tries: Flags) -> Beam:
        """Return the best label of each cell at the end of a step, and one row to spare."""
        bench, most = self._bench, int(np.count_nonzero(tries)) + 1
        new = Beam(
            np.empty((most, old.labels.shape[1])), *np.empty((2, most)), *np.empty((2, most), np.int64)
        )
        slots, tally = np.full((2 << most.bit_length(), 2), -1), np.zeros(TALLY_SIZE)
        count = expand(bench.plant, bench.table, limits, stage, old, tries, new, slots, tally, bench.halt)
        return Beam._make(column[: count + 1] for column in new)


def _beam_of(labels: Floats) -> Beam:
    """Return a beam of labels that have cost nothing so far."""
    return Beam(labels, *np.zeros((2, len(labels))), *np.zeros((2, len(labels)), np.int64))


def _without_rules(limits: Limits) -> Limits:
    """Return the limits without those that depend on how the links have run, or where the tanks have been."""
    nothing = np.zeros_like(limits.start_cost)
    return limits._replace(
        turnover_m3=np.zeros_like(limits.turnover_m3),
        may_switch=np.ones_like(limits.may_switch),
        max_starts=nothing + np.inf,
        start_cost=nothing,
        run_seconds=nothing,
        rest_seconds=nothing,
    )


def _starts_needed(choices: list[Ints], planned_steps: int) -> Floats:
    """Return the fewest starts after each step, for each link if it then rests, and if it then runs."""
    needed = np.zeros((len(choices), choices[0].shape[1], 2))
    for step in range(planned_steps - 1, 0, -1):
        may = np.column_stack([(choices[step] == 0).any(axis=0), (choices[step] > 0).any(axis=0)])
        resting, running = np.where(may, needed[step], np.inf).T
        needed[step - 1] = np.column_stack([np.minimum(resting, running + 1), np.minimum(resting, running)])
    return needed


def _kinds(bench: Workbench) -> Ints:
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
