"""Improves a schedule in rounds. Each frees a part, plans that by the DP, and tries the best in EPANET."""

import math
import time
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.dp import Dp, Part, Style
from planner.hydraulics.search.neighbourhoods import Kind, Neighbourhoods
from planner.hydraulics.search.params import PARAMS
from planner.hydraulics.search.relaxation import Guide, find_guide
from planner.hydraulics.search.table import RADIUS, SOLVES
from planner.hydraulics.search.tally import COST, ENGINE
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


class _Pace:
    """The pace fits the DP's width to the time that a round may take, and the table's reach to its cost."""

    def __init__(self, bench: Workbench, run: Run) -> None:
        self.width, self._bench = PARAMS.first_width, bench
        self._filling = 1.0  # the share of recent rounds' time that went into filling the table
        bench.table.reach[:] = PARAMS.radius, PARAMS.borrowed, PARAMS.error
        self.begin()
        bench.fit_table(run)
        seconds, solves = self._spent()
        self._solve_seconds = PARAMS.cold_solve * seconds / max(1, solves)

    def begin(self) -> None:
        """Note that a round begins."""
        self.began, self._solves = time.thread_time(), int(self._bench.table.counts[SOLVES])

    def end(self, share: float, limit_seconds: float) -> None:
        """Learn from a round, which came when this share of the time limit was over."""
        (seconds, solves), problem = self._spent(), self._bench.problem
        fewest, most = PARAMS.rounds[0], max(PARAMS.rounds[1], PARAMS.rounds_a_link * len(problem.pumps))
        wanted = np.clip(PARAMS.seconds_a_step * problem.steps, limit_seconds / most, limit_seconds / fewest)
        wanted = min(wanted, share * limit_seconds / PARAMS.warm_up_rounds)
        factor = np.clip((wanted / seconds) ** _WIDTH_GAIN, 1 / _WIDTH_STEP, _WIDTH_STEP)
        self.width = float(np.clip(self.width * factor, *PARAMS.width_limits))
        self._filling += _FILLING_GAIN * (min(1.0, solves * self._solve_seconds / seconds) - self._filling)
        reach = self._bench.table.reach
        if self._filling < PARAMS.warm_share and reach[RADIUS] > PARAMS.least_radius:
            reach *= PARAMS.shrinking
            self._filling = 2 * PARAMS.warm_share

    def _spent(self) -> tuple[float, int]:
        seconds = max(time.thread_time() - self.began, 1e-4)
        return seconds, int(self._bench.table.counts[SOLVES]) - self._solves


class Improver:
    """An improver makes the rounds of one thread."""

    def __init__(self, bench: Workbench, walk: Walk, seed: int) -> None:
        self._bench, self._walk, self._random = bench, walk, np.random.default_rng(seed)
        self._pace = _Pace(bench, walk.present)
        self._neighbourhoods = Neighbourhoods(bench, walk.present, self._random)
        self._tried: dict[int, Floats] = {}  # each schedule's total, by its hash

    def round(self, share: float, limit_seconds: float) -> None:
        """Make one round, when this share of the time limit is over."""
        bench, walk = self._bench, self._walk
        self._pace.begin()
        is_kick = walk.needs_kick(self._draw(PARAMS.least_fine))
        move = self._kick() if is_kick else self._usual_move(share)
        kicks, (run, weights, leads) = walk.kicks, walk.next_round(None if is_kick else self._random.random())
        bench.fit_table(run)
        choices = self._neighbourhoods.draw(move.kind, run, weights)
        if guide := find_guide(bench, run, choices, weights):
            candidates = islice(self._candidates(run, choices, weights, guide, move.noise), move.candidates)
            found = self._best_trial(run, candidates, weights, move.allowance)
            if found and is_kick:
                walk.kick_to(found)
            elif found and ((leads and walk.kicks == kicks) or found is walk.best):  # it must undo no kick
                walk.move_to(self._merged(run, found, weights), weights)
        walk.end_round()
        self._pace.end(share, limit_seconds)

    def _usual_move(self, share: float) -> _Move:
        random, (hot, cold) = self._random, PARAMS.temperature
        has_few_links = len(self._bench.problem.pumps) <= PARAMS.few_links
        return _Move(
            kind=Kind(random.choice(len(Kind), p=PARAMS.kinds if has_few_links else PARAMS.kinds_of_many)),
            noise=self._draw(PARAMS.noise) * (random.random() < PARAMS.noise_share),
            allowance=hot * (cold / hot) ** share * random.exponential(),
            candidates=PARAMS.most_candidates,
        )

    def _kick(self) -> _Move:
        return _Move(Kind.GROUP, self._draw(PARAMS.kick_noise), PARAMS.kick_allowance, PARAMS.kick_candidates)

    def _draw(self, bounds: tuple[float, float]) -> float:
        low, high = bounds
        return float(low * (high / low) ** self._random.random())

    def _candidates(
        self, run: Run, choices: list[Ints], weights: Floats, guide: Guide, noise: float
    ) -> Iterator[tuple[float, Ints]]:
        """Run the DP in a style that is drawn at random. Yield schedules, each with its expected value."""
        bench, random = self._bench, self._random
        noises = noise * guide.swing_cost * random.normal(size=run.states.shape) * bench.hours[:, None]
        surcharges = [
            (np.sign(each) - np.sign(each[0])) @ row for each, row in zip(choices, noises, strict=True)
        ]
        # Labels that have yet to pay for a peak would crowd out those that have.
        stations = slice(bench.tanks, bench.tanks + len(bench.limits.charge_per_kw))
        paid_kw = np.maximum(
            run.labels[0, stations], run.labels[-1, stations] * random.choice(PARAMS.paid_peaks)
        )
        paid = float((paid_kw - run.labels[0, stations]) @ bench.limits.charge_per_kw)
        most_width = bench.most_width(max(map(len, choices)))
        width = min(int(self._pace.width * self._draw(PARAMS.width)), most_width)
        is_sketched = width >= PARAMS.sketch_width[0] and random.random() < PARAMS.sketch_share
        on_lp = random.random() < PARAMS.lp_share
        style = Style(
            width=width,
            sketch_width=is_sketched * min(int(self._draw(PARAMS.sketch_width)), width),
            crowding=self._draw(PARAMS.crowding),
            pull=self._draw(PARAMS.sketched_pull if is_sketched else PARAMS.pull),
            start_price=self._draw(PARAMS.start_price),
            counts_starts=bool(random.random() < PARAMS.counting_share),
            holds=self._holds(run, choices),
            centre_m3=guide.volumes_m3 if on_lp else run.labels[1:, : bench.tanks].copy(),
            peaks_kw=paid_kw,
        )
        found = Dp(bench, Part(run, choices, surcharges, weights, guide)).cheapest(style)
        for value, states in found:
            yield value + paid - float((noises * (np.sign(states) - np.sign(run.states))).sum()), states

    def _holds(self, run: Run, choices: list[Ints]) -> Flags:
        """Draw a coarser grid for a horizon of short steps. The run's own switches stay on it."""
        is_dense = np.mean([len(each) > 1 for each in choices]) > PARAMS.dense_share
        longest = round(1 / self._bench.hours.max()) if is_dense else 1
        stride = self._random.integers(max(1, int(longest * PARAMS.least_stride)), longest + 1)
        on_grid = np.arange(len(choices)) % stride == self._random.integers(stride)
        return np.asarray(~on_grid & np.append(False, (run.states[1:] == run.states[:-1]).all(axis=1)))

    def _best_trial(
        self, run: Run, candidates: Iterator[tuple[float, Ints]], weights: Floats, allowance: float
    ) -> Run | None:
        """Try candidates in EPANET. Return the best, unless it is worse than a run by a share of its cost."""
        best, trials, until, dead_ends = None, 0, math.inf, list[Ints]()
        size = abs(run.total[COST])
        worst = float(weights @ run.total) + allowance * size
        for value, states in candidates:
            now = time.thread_time()
            until = min(until, now + PARAMS.trial_share * (now - self._pace.began))
            if self._bench.halt[0] or (trials >= PARAMS.least_trials and now > until):
                break
            known = self._tried.get(hash(states.tobytes()))
            if value > worst + PARAMS.doubt * size or (known is not None and weights @ known >= worst):
                continue
            if (states == run.states).all() or any((states[: len(end)] == end).all() for end in dead_ends):
                continue
            # No change of one part halves the cost, so breaches beyond that rule a trial out.
            found, trials = self._try(states, weights, worst - run.total[COST] + size / 2), trials + 1
            if not found.is_whole:
                dead_ends.append(states[: len(found.tallies) + (found.solves >= self._walk.most_solves)])
            elif weights @ found.total < worst:
                best, worst = found, float(weights @ found.total)
        return best

    def _merged(self, run: Run, found: Run, weights: Floats) -> Run:
        """Return what a round has made of a run, with what another thread has gained meanwhile if it fits."""
        other = self._walk.present
        if weights @ other.total >= weights @ run.total:
            return found
        both = self._try(np.where(found.states != run.states, found.states, other.states), weights, math.inf)
        return min(found, other, both if both.is_whole else found, key=lambda each: weights @ each.total)

    def _try(self, states: Ints, weights: Floats, most: float) -> Run:
        """Run a schedule. If the engine warns of pumps, also run it with those off. Return the better."""
        mendable = np.where(np.arange(len(weights)) == ENGINE, 0.0, weights)
        found = self._bench.run(states, mendable, most, self._walk.most_solves)
        self._tried[hash(states.tobytes())] = found.total if found.is_whole else np.full(len(weights), np.inf)
        self._walk.offer(found)
        if found.is_whole and (stopped := found.warned & (self._bench.limits.forced < 0)).any():
            mended = self._bench.run(states * ~stopped, mendable, most, self._walk.most_solves)
            self._walk.offer(mended)
            if mended.is_whole and weights @ mended.total < weights @ found.total:
                return mended
        return found
