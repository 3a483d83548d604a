"""Runs the DP over levels: forward, step by step, keeping the most promising label of each cell.

What is promising is known best from a sketch: a coarser DP that ignores the links' rules, and is worked
backward for the cost to go from each of its labels. Without one, the LP's duals and a pull stand in.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.bench import Bench, Run
from planner.hydraulics.search.kernels import Beam, Stage, expand
from planner.hydraulics.search.params import PARAMS
from planner.hydraulics.search.relaxation import Guide
from planner.hydraulics.search.tally import TALLY_SIZE, Limits, starts_at
from planner.solver.dp.network import Flags, Floats, Ints

_FIRST_CELL, _CELL_LIMITS = 2.0, (0.002, 1.0)  # in shares of what the choices change in a step
_LEAST_MERGING = 0.8  # of the labels that were tried, no more than this share need cells of their own
_LEAST_SWING = 0.03  # of a tank's range in an hour, for one that the choices hardly touch
_BLOCK = 2048  # labels whose neighbours are found at once


class Style(NamedTuple):
    """A style says how one run of the DP spends its labels."""

    width: int  # the labels that are kept after each step
    sketch_width: int  # and those of its sketch; 0 for none
    crowding: float  # the cells grow and shrink so that so many times as many are filled
    pull: float  # towards the centre, in shares of the cost that the choices change
    start_price: float  # likewise
    counts_starts: bool  # if not, only their price tells labels with more and fewer starts apart
    holds: Flags  # [step]: where a label may only go on as it is, or join the present schedule
    centre_m3: Floats  # [step, tank]
    peaks_kw: Floats  # [station]: what counts as paid for already


class _Sketch(NamedTuple):
    """A sketch knows the cost to go from some volumes at a step's end, beyond what the duals say."""

    points: Floats  # [label, tank]: in swings from the centre
    to_go: Floats


class Dp:
    """A Dp plans the steps' choices anew. The first choice of each is that of a run."""

    def __init__(
        self,
        bench: Bench,
        run: Run,
        choices: list[Ints],
        surcharges: list[Floats],
        weights: Floats,
        guide: Guide,
    ) -> None:
        self._bench, self._choices, self._surcharges, self._weights, self._guide = (
            bench,
            choices,
            surcharges,
            weights,
            guide,
        )
        self._free = np.flatnonzero(np.any([np.ptp(each, axis=0) > 0 for each in choices], axis=0))
        self._swing_m3h = np.maximum(guide.swing_m3h, _LEAST_SWING * bench.limits.range_m3)
        self._hours_left = np.cumsum(bench.hours[::-1])[::-1] - bench.hours
        self._kinds, self._automatic = _kinds(bench), bench.automatic_settings(run)
        self._run = run
        self._starts_needed = _starts_needed(choices, bench.limits.planned_steps)

    def cheapest(self, style: Style) -> Iterator[tuple[float, Ints]]:
        """Yield the value and the states of each schedule that lasts to the end, the best first."""
        sketches = self._sketches(style) if style.sketch_width else []
        history = []
        for beam in self._forward(style, self._bench.limits, self._kinds, sketches):
            history.append((beam.choices, beam.parents))
        all_choices, firsts = np.vstack(self._choices), np.cumsum([0, *map(len, self._choices[:-1])])
        for last in np.argsort(beam.values):
            label, picked = last, []
            for made, parents in reversed(history):
                picked.append(made[label])
                label = parents[label]
            yield float(beam.values[last]), all_choices[firsts + picked[::-1]]

    def _forward(self, style: Style, limits: Limits, kinds: Ints, sketches: list[_Sketch]) -> Iterator[Beam]:
        """Yield the labels that are kept after each step."""
        labels, values = self._own_way(style)
        beam, cell = _beam_of(labels[:1]), _FIRST_CELL / style.width**0.5
        for step, choices in enumerate(self._choices):
            tried = len(beam.values) * (2 if style.holds[step] else len(choices))
            is_crowded = tried > style.width
            beam = self._expand(
                limits, self._stage(step, style, kinds, cell if is_crowded else _CELL_LIMITS[0]), beam
            )
            if is_crowded and not style.holds[step]:
                excess = max(len(beam.values), 1) / min(style.crowding * style.width, _LEAST_MERGING * tried)
                cell = float(np.clip(cell * np.clip(excess, 0.25, 4) ** 0.5, *_CELL_LIMITS))
            if len(beam.values) > style.width:
                ranks = (
                    beam.ranks + self._to_go(step, style, beam, sketches[step]) if sketches else beam.ranks
                )
                kept = np.argpartition(ranks, style.width)[: style.width]
                beam = Beam._make(each[kept] for each in beam)
            # The run's own label always lasts, as the first. So any new ending can follow its beginning.
            own = labels[step + 1 : step + 2], *np.full((2, 1), values[step]), *np.zeros((2, 1), np.int64)
            yield (beam := Beam._make(map(np.concatenate, zip(own, beam, strict=True))))

    def _own_way(self, style: Style) -> tuple[Floats, Floats]:
        """Return the run's labels, and its value after each step, with the style's peaks as paid for."""
        labels, charges = self._run.labels.copy(), self._bench.limits.charge_per_kw
        peaks_kw = labels[:, self._bench.tanks : self._bench.tanks + len(charges)]
        spared = (np.minimum(peaks_kw[1:], style.peaks_kw) - peaks_kw[0]) @ charges
        peaks_kw[:] = np.maximum(peaks_kw, style.peaks_kw)
        return labels, np.cumsum(self._run.tallies @ self._weights) - spared

    def _sketches(self, style: Style) -> list[_Sketch]:
        """Spread labels over the volumes that can be reached, and find the cost to go from each."""
        limits, no_kinds, tanks = (
            _without_rules(self._bench.limits),
            np.zeros_like(self._kinds),
            self._bench.tanks,
        )
        loose = style._replace(
            width=style.sketch_width,
            crowding=PARAMS.sketch_crowding,
            pull=PARAMS.sketch_pull,
            start_price=0.0,
        )
        beams = list(self._forward(loose, limits, no_kinds, []))
        if self._bench.halt[0]:
            return []
        locks = starts_at(limits) + len(no_kinds) + np.arange(len(no_kinds))
        bare = loose._replace(pull=0.0, holds=np.zeros_like(style.holds))
        sketches = [_Sketch(self._points(-1, style, beams[-1]), np.zeros(len(beams[-1].values)))]
        for step in range(len(beams) - 1, 0, -1):
            beam = beams[step - 1]
            beam.labels[:, locks] = 0.0
            stage = self._stage(step, bare, no_kinds, 0.0)
            after = self._expand(limits, stage, _beam_of(beam.labels)._replace(choices=beam.choices))
            ahead = after.ranks + (
                self._to_go(step, style, after, sketches[-1]) if step < len(beams) - 1 else 0.0
            )
            to_go = np.full(len(beam.values), np.inf)
            np.minimum.at(to_go, after.parents, ahead)
            to_go += (beam.labels[:, :tanks] - style.centre_m3[step - 1]) @ self._guide.duals[step - 1]
            sketches.append(_Sketch(self._points(step - 1, style, beam), to_go))
        return sketches[::-1]

    def _points(self, step: int, style: Style, beam: Beam) -> Floats:
        return np.asarray(
            (beam.labels[:, : self._bench.tanks] - style.centre_m3[step]) / self._swing_m3h, np.float32
        )

    def _to_go(self, step: int, style: Style, beam: Beam, sketch: _Sketch) -> Floats:
        """Return each label's cost to go: that of the nearest in a sketch, and more the further that is."""
        points, half_squares = self._points(step, style, beam), (sketch.points**2).sum(axis=1) / 2
        blocks = (points[first : first + _BLOCK] for first in range(0, len(points), _BLOCK))
        nearest = np.concatenate(
            [np.zeros(0, int), *((half_squares - block @ sketch.points.T).argmin(axis=1) for block in blocks)]
        )
        far = ((points - sketch.points[nearest]) ** 2).sum(axis=1)
        return np.asarray(sketch.to_go[nearest] + self._guide.swing_cost * far / (1 + self._hours_left[step]))

    def _stage(self, step: int, style: Style, kinds: Ints, cell: float) -> Stage:
        """Return a step's stage. With a cell of 0, no labels merge."""
        hours, hours_left, swing_cost = self._bench.hours, self._hours_left[step], self._guide.swing_cost
        return Stage(
            step=step,
            before=self._choices[step - 1] if step else self._bench.first_states,
            choices=self._choices[step],
            holds=bool(style.holds[step]),
            surcharges=self._surcharges[step],
            weights=self._weights,
            duals=self._guide.duals[step],
            centre_m3=style.centre_m3[step],
            pull=(hours_left > 0) * style.pull * swing_cost / self._swing_m3h**2 / (1 + hours_left),
            cell_m3=cell * self._swing_m3h * hours.max() / (1 - style.holds.mean()),
            free=self._free,
            kinds=kinds,
            counts_starts=style.counts_starts,
            start_price=style.start_price * swing_cost * hours_left / hours.sum(),
            starts_needed=self._starts_needed[step],
            automatic=self._automatic[step],
        )

    def _expand(self, limits: Limits, stage: Stage, old: Beam) -> Beam:
        """Return the best label of each cell at the end of a step."""
        bench, most = self._bench, len(old.values) * len(stage.choices) + 1
        new = Beam(
            np.empty((most, old.labels.shape[1])), *np.empty((2, most)), *np.empty((2, most), np.int64)
        )
        slots = np.full((2 << most.bit_length(), 2), -1)
        count = expand(
            bench.plant, bench.table, limits, stage, old, new, slots, np.zeros(TALLY_SIZE), bench.halt
        )
        return Beam._make(each[:count] for each in new)


def _beam_of(labels: Floats) -> Beam:
    """Return a beam of labels that have cost nothing so far."""
    return Beam(labels, *np.zeros((2, len(labels))), *np.zeros((2, len(labels)), np.int64))


def _without_rules(limits: Limits) -> Limits:
    """Return the limits without those that depend on how the links have run."""
    nothing = np.zeros_like(limits.start_cost)
    return limits._replace(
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
