"""Improves a schedule in rounds. Each plans a part by the DP or anneals it, and tries the best in EPANET."""

import math
import time
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.annealing import Annealer
from planner.hydraulics.search.dp import Dp, Part, Style
from planner.hydraulics.search.neighbourhoods import Kind, Neighbourhoods
from planner.hydraulics.search.params import PARAMS, THOROUGH, drawn
from planner.hydraulics.search.relaxation import Guide, find_guide
from planner.hydraulics.search.table import RADIUS, SOLVES
from planner.hydraulics.search.trials import Trials
from planner.hydraulics.search.walk import Walk
from planner.hydraulics.search.workbench import Run, Workbench
from planner.solver.dp.network import Flags, Floats, Ints

# Rounds differ much, so the pace follows them only so fast.
_WIDTH_GAIN, _WIDTH_STEP, _FILLING_GAIN = 0.3, 1.3, 0.15


class _Move(NamedTuple):
    """A move says how bold a round is."""

    kind: Kind
    noise: float  # on each link's cost in each step
    allowance: float  # the share of the cost by which the schedule may get worse
    candidates: int  # the most that are looked at
    is_kick: bool = False
    is_thorough: bool = False  # it takes several rounds' time, to find what their shortcuts overlook


_THOROUGH_MOVE = _Move(
    Kind.GROUP, noise=0.0, allowance=0.0, candidates=PARAMS.most_candidates, is_thorough=True
)


class _Pace:
    """The pace fits the DP's width to the time that a round may take, and the table's reach to its cost."""

    def __init__(self, bench: Workbench, run: Run) -> None:
        self.width, self._bench = PARAMS.first_width, bench
        self._filling = 1.0  # the share of recent rounds' time that went into filling the table
        bench.table.reach[:] = PARAMS.radius, PARAMS.borrowed, PARAMS.error
        self.begin()
        bench.fit_table(run)
        self._solve_seconds = PARAMS.cold_solve * self.spent_seconds / max(1, self._solves_made)
        self.round_seconds = self.spent_seconds  # that a round takes now

    @property
    def spent_seconds(self) -> float:
        """Return the thread's time since the round began."""
        return max(time.thread_time() - self.began, 1e-4)

    @property
    def _solves_made(self) -> int:
        return int(self._bench.table.counts[SOLVES]) - self._solves

    def begin(self) -> None:
        """Note that a round begins."""
        self.began, self._solves = time.thread_time(), int(self._bench.table.counts[SOLVES])

    def end(self, share: float, limit_seconds: float) -> None:
        """Learn from a round of the DP, which came when this share of the time limit was over."""
        seconds, solves, problem = self.spent_seconds, self._solves_made, self._bench.problem
        fewest, most = PARAMS.rounds[0], max(PARAMS.rounds[1], PARAMS.rounds_a_link * len(problem.pumps))
        wanted = np.clip(PARAMS.seconds_a_step * problem.steps, limit_seconds / most, limit_seconds / fewest)
        wanted = min(wanted, share * limit_seconds / PARAMS.warm_up_rounds)
        self.round_seconds = max(float(wanted), seconds / 2)  # early rounds are long with filling the table
        factor = np.clip((wanted / seconds) ** _WIDTH_GAIN, 1 / _WIDTH_STEP, _WIDTH_STEP)
        self.width = float(np.clip(self.width * factor, *PARAMS.width_limits))
        self._filling += _FILLING_GAIN * (min(1.0, solves * self._solve_seconds / seconds) - self._filling)
        reach = self._bench.table.reach
        if self._filling < PARAMS.warm_share and reach[RADIUS] > PARAMS.least_radius:
            reach *= PARAMS.shrinking
            self._filling = 2 * PARAMS.warm_share


class Improver:
    """An improver makes the rounds of one thread."""

    def __init__(self, bench: Workbench, walk: Walk, seed: int) -> None:
        self._bench, self._walk, self._random = bench, walk, np.random.default_rng(seed)
        self._pace = _Pace(bench, walk.present)
        self._neighbourhoods = Neighbourhoods(bench, walk.present, self._random)
        self._trials = Trials(bench, walk)
        self._annealer = Annealer(bench, walk, self._trials, self._neighbourhoods, self._random)
        self._kicks = walk.kicks  # when the last round began, but for one that mends
        self._lead_seconds = 0.0  # by which the DP has had more than its share of the time

    def round(self, share: float, limit_seconds: float) -> None:
        """Make one round, of the kind that is behind, when this share of the time limit is over."""
        self._pace.begin()
        if near_miss := self._trials.near_miss:
            self._annealer.mend(near_miss, self._pace.round_seconds * PARAMS.mending_length, self._kicks)
            self._trials.near_miss = None
            self._lead_seconds -= (1 - PARAMS.annealing_share) * self._pace.spent_seconds
            return
        self._kicks = self._walk.kicks
        if self._lead_seconds > 0:
            length = drawn(self._random, PARAMS.annealing_length)
            self._annealer.round(self._pace.round_seconds * length, self._kicks)
            self._lead_seconds -= (1 - PARAMS.annealing_share) * self._pace.spent_seconds
            return
        if self._walk.is_stuck and self._random.random() < PARAMS.thorough_share:
            self._plan_a_part(_THOROUGH_MOVE)
        else:
            is_kick = self._walk.needs_kick(drawn(self._random, PARAMS.least_fine))
            self._plan_a_part(self._kick() if is_kick else self._usual_move(share))
            self._pace.end(share, limit_seconds)
        self._lead_seconds += PARAMS.annealing_share * self._pace.spent_seconds

    def _plan_a_part(self, move: _Move) -> None:
        bench, walk = self._bench, self._walk
        if move.is_thorough:
            run, weights, leads = walk.best, walk.weights_at(math.inf), False
        else:
            run, weights, leads = walk.next_round(None if move.is_kick else self._random.random())
        bench.fit_table(run)
        most = int(self._random.choice((THOROUGH if move.is_thorough else PARAMS).choices))
        choices = self._neighbourhoods.draw(move.kind, run, weights, most)
        if guide := find_guide(bench, run, choices, weights):
            candidates = islice(self._candidates(run, choices, weights, guide, move), move.candidates)
            found = self._trials.best_of(run, candidates, weights, move.allowance, self._pace.began)
            if found and move.is_kick:
                walk.kick_to(found)
            elif found and (leads or found is walk.best):
                walk.move_to(self._trials.merged(run, found, weights), weights, self._kicks)
        walk.end_round()

    def _usual_move(self, share: float) -> _Move:
        random, (hot, cold) = self._random, PARAMS.temperature
        has_few_links = len(self._bench.problem.pumps) <= PARAMS.few_links
        return _Move(
            kind=Kind(random.choice(len(Kind), p=PARAMS.kinds if has_few_links else PARAMS.kinds_of_many)),
            noise=drawn(self._random, PARAMS.noise) * (random.random() < PARAMS.noise_share),
            allowance=hot * (cold / hot) ** share * random.exponential(),
            candidates=PARAMS.most_candidates,
        )

    def _kick(self) -> _Move:
        noise = drawn(self._random, PARAMS.kick_noise)
        return _Move(Kind.GROUP, noise, PARAMS.kick_allowance, PARAMS.kick_candidates, is_kick=True)

    def _candidates(
        self, run: Run, choices: list[Ints], weights: Floats, guide: Guide, move: _Move
    ) -> Iterator[tuple[float, Ints]]:
        """Run the DP, and yield schedules, each with its expected value."""
        bench, style = self._bench, self._style(run, choices, guide, move.is_thorough)
        scales = move.noise * guide.swing_cost * bench.hours[:, None]
        noises = scales * self._random.normal(size=run.states.shape)
        surcharges = [
            (np.sign(each) - np.sign(each[0])) @ row for each, row in zip(choices, noises, strict=True)
        ]
        paid = float((style.peaks_kw - run.labels[0, bench.peaks]) @ bench.limits.charge_per_kw)
        for value, states in Dp(bench, Part(run, choices, surcharges, weights, guide)).cheapest(style):
            yield value + paid - float((noises * (np.sign(states) - np.sign(run.states))).sum()), states

    def _style(self, run: Run, choices: list[Ints], guide: Guide, is_thorough: bool) -> Style:
        """Draw the style of a DP."""
        bench, random, params = self._bench, self._random, THOROUGH if is_thorough else PARAMS
        width = min(self._pace.width * drawn(random, params.width), params.most_width)
        width = min(int(width), bench.most_width(max(map(len, choices))))
        is_sketched = width >= PARAMS.sketch_width[0] and random.random() < params.sketch_share
        on_lp = random.random() < params.lp_share
        # Labels that have yet to pay for a peak would crowd out those that have.
        paid_kw = run.labels[-1, bench.peaks] * random.choice(params.paid_peaks)
        return Style(
            width=width,
            sketch_width=is_sketched * min(int(drawn(random, params.sketch_width)), width),
            tries_all=is_thorough,
            crowding=drawn(random, params.crowding),
            pull=drawn(random, params.sketched_pull if is_sketched else params.pull),
            start_price=drawn(random, params.start_price),
            counts_starts=bool(random.random() < params.counting_share),
            holds=self._holds(run, choices),
            centre_m3=guide.volumes_m3 if on_lp else run.labels[1:, : bench.tanks].copy(),
            peaks_kw=np.maximum(run.labels[0, bench.peaks], paid_kw),
            turnover_price=drawn(random, params.turnover_price) if len(bench.limits.turning) else 0.0,
        )

    def _holds(self, run: Run, choices: list[Ints]) -> Flags:
        """Draw a coarser grid for a horizon of short steps. The run's own switches stay on it."""
        is_dense = np.mean([len(each) > 1 for each in choices]) > PARAMS.dense_share
        longest = round(1 / self._bench.hours.max()) if is_dense else 1
        stride = self._random.integers(max(1, int(longest * PARAMS.least_stride)), longest + 1)
        on_grid = np.arange(len(choices)) % stride == self._random.integers(stride)
        return np.asarray(~on_grid & np.append(False, (run.states[1:] == run.states[:-1]).all(axis=1)))
