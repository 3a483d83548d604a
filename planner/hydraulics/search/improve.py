"""Improves a schedule in rounds. Each frees a part, plans that by the DP, and tries the best in EPANET."""

import math
import time
from collections.abc import Iterator
from itertools import islice

import numpy as np

from planner.hydraulics.search.bench import Bench, Run
from planner.hydraulics.search.dp import Dp, Style
from planner.hydraulics.search.neighbourhoods import Kind, Neighbourhoods
from planner.hydraulics.search.params import PARAMS
from planner.hydraulics.search.relaxation import Guide, find_guide
from planner.hydraulics.search.table import RADIUS, SOLVES
from planner.hydraulics.search.tally import COST, ENGINE
from planner.hydraulics.search.walk import Walk
from planner.solver.dp.network import Flags, Floats, Ints


class Improver:
    """An improver makes the rounds of one thread."""

    def __init__(self, bench: Bench, walk: Walk, seed: int) -> None:
        self._bench, self._walk, self._random = bench, walk, np.random.default_rng(seed)
        self._width, self._links = PARAMS.first_width, len(bench.problem.pumps)
        self._kind_shares = PARAMS.kinds if self._links <= PARAMS.few_links else PARAMS.kinds_of_many
        self._filling = 1.0  # the share of recent rounds' time that went into filling the table
        self._tried: dict[int, Floats] = {}  # each schedule's total, by its hash
        bench.table.reach[:] = PARAMS.radius, PARAMS.borrowed, PARAMS.error
        began, solves = time.thread_time(), bench.table.counts[SOLVES]
        bench.fit_table(walk.present)
        self._solve_seconds = (
            PARAMS.cold_solve * (time.thread_time() - began) / max(1, bench.table.counts[SOLVES] - solves)
        )
        self._neighbourhoods = Neighbourhoods(bench, walk.present, self._random)

    def round(self, share: float, seconds: float) -> None:
        """Make one round, when this share of a search of so many seconds is over."""
        bench, walk, random = self._bench, self._walk, self._random
        began, solves = time.thread_time(), int(bench.table.counts[SOLVES])
        is_kick = walk.needs_kick(self._draw(PARAMS.least_fine))
        run, weights = walk.next_round(random.random())
        bench.fit_table(run)
        kind = Kind.GROUP if is_kick else Kind(random.choice(len(Kind), p=self._kind_shares))
        choices = self._neighbourhoods.draw(kind, run, weights)
        if guide := find_guide(bench, run, choices, weights):
            hot, cold = PARAMS.temperature
            allowance = (
                PARAMS.kick_allowance if is_kick else hot * (cold / hot) ** share * random.exponential()
            )
            noise = (
                self._draw(PARAMS.kick_noise)
                if is_kick
                else self._draw(PARAMS.noise) * (random.random() < PARAMS.noise_share)
            )
            candidates = self._candidates(run, choices, weights, guide, noise)
            if found := self._best_trial(
                run,
                islice(candidates, PARAMS.kick_candidates if is_kick else PARAMS.most_candidates),
                weights,
                allowance,
                began,
            ):
                walk.move_to(found if is_kick else self._merged(run, found, weights), weights)
        walk.end_round()
        self._adapt(time.thread_time() - began, seconds, share, bench.table.counts[SOLVES] - solves)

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
        width = min(int(self._width * self._draw(PARAMS.width)), bench.most_labels // max(map(len, choices)))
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
        found = Dp(bench, run, choices, surcharges, weights, guide).cheapest(style)
        for value, states in found:
            yield value + paid - float((noises * (np.sign(states) - np.sign(run.states))).sum()), states

    def _holds(self, run: Run, choices: list[Ints]) -> Flags:
        """Draw a coarser grid for a horizon of short steps. The run's own switches stay on it."""
        counts, steps_an_hour = np.array([len(each) for each in choices]), round(1 / self._bench.hours.max())
        stride = (
            self._random.integers(max(1, steps_an_hour // 2), steps_an_hour + 1)
            if (counts > 1).mean() > PARAMS.dense_share
            else 1
        )
        on_grid = np.arange(len(counts)) % stride == self._random.integers(stride)
        return np.asarray(~on_grid & np.append(False, (run.states[1:] == run.states[:-1]).all(axis=1)))

    def _best_trial(
        self,
        run: Run,
        candidates: Iterator[tuple[float, Ints]],
        weights: Floats,
        allowance: float,
        began: float,
    ) -> Run | None:
        """Try candidates in EPANET. Return the best, unless it is worse than a run by a share of its cost."""
        best, trials, until, dead_ends = None, 0, math.inf, list[Ints]()
        size = abs(run.total[COST])
        worst = float(weights @ run.total) + allowance * size
        for value, states in candidates:
            now = time.thread_time()
            until = min(until, now + PARAMS.trial_share * (now - began))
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
            self._walk.offer(
                mended := self._bench.run(states * ~stopped, mendable, most, self._walk.most_solves)
            )
            if mended.is_whole and weights @ mended.total < weights @ found.total:
                return mended
        return found

    def _adapt(self, spent_seconds: float, seconds: float, share: float, solves: int) -> None:
        """Fit the width to the time that a round should take, and make the table finer once it is warm."""
        spent_seconds = max(spent_seconds, 1e-4)
        usual_seconds = min(PARAMS.seconds_a_step * len(self._bench.hours), seconds / PARAMS.rounds[0])
        wanted_seconds = min(
            max(usual_seconds, seconds / max(PARAMS.rounds[1], PARAMS.rounds_a_link * self._links)),
            share * seconds / PARAMS.warm_up_rounds,
        )
        factor = np.clip((wanted_seconds / spent_seconds) ** 0.3, 0.7, 1.3)  # gently, as rounds differ
        self._width = float(np.clip(self._width * factor, *PARAMS.width_limits))
        self._filling += 0.15 * (min(1.0, solves * self._solve_seconds / spent_seconds) - self._filling)
        reach = self._bench.table.reach
        if self._filling < PARAMS.warm_share and reach[RADIUS] > PARAMS.least_radius:
            reach *= PARAMS.shrinking
            self._filling = 2 * PARAMS.warm_share
