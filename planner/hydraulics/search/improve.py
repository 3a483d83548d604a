"""Improves a schedule in rounds. Each frees a part, plans that by the DP, and tries the best in EPANET."""

import math
import threading
import time
from collections.abc import Iterator
from itertools import islice

import numpy as np

from planner.hydraulics.search.bench import Bench, Run
from planner.hydraulics.search.dp import Style, cheapest_schedules
from planner.hydraulics.search.neighbourhoods import Kind, Neighbourhoods
from planner.hydraulics.search.params import PARAMS
from planner.hydraulics.search.relaxation import Guide, find_guide
from planner.hydraulics.search.table import RADIUS, SOLVES
from planner.hydraulics.search.tally import COST, END_TARGETS, LOOKAHEAD, MARGINS, RESERVES
from planner.solver.dp.network import Flags, Floats, Ints

LEVEL_TIERS = [RESERVES, END_TARGETS, LOOKAHEAD, MARGINS]
_SAME_BREACH = 0.002  # breaches that differ by less than this share tie, so that the next tier decides


class Walk:
    """A walk is what the threads share: the best run, and the present one, which may be a little worse."""

    def __init__(self, bench: Bench, run: Run) -> None:
        self.best = self.present = run
        self.rounds = self.best_round = self._rounds_astray = 0
        power_kw = sum(max(state.power_kw[0] for state in link.states) for link in bench.problem.pumps)
        day_cost = power_kw / 2 * float(np.abs(bench.limits.price).mean(axis=1) @ bench.hours)
        self.fines = (day_cost or 1.0) * np.array(PARAMS.fines)
        self._usual_solves = bench.plant.seconds.sum() / bench.plant.step_seconds + len(bench.plant.seconds)
        self.firmness = 1.0  # the share of their fines that breaches of levels pay
        self._lock = threading.Lock()

    @property
    def most_solves(self) -> int:
        """Return how many solves a trial may take. A full tank that opens and closes can cost thousands."""
        return int(2 * self.present.solves + 3 * self._usual_solves)

    @property
    def has_converged(self) -> bool:
        """Tell whether the rounds have long brought nothing."""
        return self.rounds > PARAMS.patience_rounds + 2 * self.best_round

    def end_round(self) -> None:
        """Count a round, and let the levels' fines fall while those are kept, or else rise.

        So the walk may cut corners. One that does not find its way back goes on from the best run.
        """
        self.rounds += 1
        factor = PARAMS.hardening if self.present.total[LEVEL_TIERS].any() else 1 / PARAMS.softening
        self.firmness = float(np.clip(self.firmness * factor, *PARAMS.firmness))
        is_astray = is_better(self.best, self.present, by_cost=False)
        self._rounds_astray = (self._rounds_astray + 1) * is_astray
        if self._rounds_astray > PARAMS.most_rounds_astray:
            self.present, self._rounds_astray, self.firmness = self.best, 0, min(self.firmness, 1.0)

    def consider(self, seed: Run) -> None:
        """Go on from a seed instead, if that looks better. Slight breaches count little: rounds mend them."""
        self.offer(seed)
        weights = np.array([1.0, *(PARAMS.seed_fines * self.fines)])
        if seed.is_whole and weights @ seed.total < weights @ self.present.total:
            self.present = seed

    def offer(self, run: Run) -> None:
        """Keep a run if it is the best so far."""
        with self._lock:
            if run.is_whole and is_better(run, self.best):
                self.best, self.best_round = run, self.rounds


def is_better(run: Run, other: Run, *, by_cost: bool = True) -> bool:
    """Tell whether a run breaks less than another in the first tier where they differ, or else is cheaper."""
    for ours, theirs in zip(run.total[COST + 1 :], other.total[COST + 1 :], strict=True):
        if not math.isclose(ours, theirs, rel_tol=_SAME_BREACH):
            return bool(ours < theirs)
    return by_cost and bool(run.total[COST] < other.total[COST] - 1e-6)


class Improver:
    """An improver makes the rounds of one thread."""

    def __init__(self, bench: Bench, walk: Walk, seed: int) -> None:
        self._bench, self._walk, self._random = bench, walk, np.random.default_rng(seed)
        self._width = PARAMS.first_width
        self._filling = 1.0  # the share of recent rounds' time that went into filling the table
        self._tried: dict[int, Floats] = {}  # each schedule's total, by its hash
        bench.table.reach[:] = PARAMS.radius, PARAMS.borrowed, PARAMS.error
        began, solves = time.thread_time(), bench.table.counts[SOLVES]
        bench.fit_table(walk.present)
        self._solve_seconds = (time.thread_time() - began) / max(1, bench.table.counts[SOLVES] - solves)
        self._neighbourhoods = Neighbourhoods(bench, walk.present, self._random)

    def round(self, share: float, seconds: float) -> None:
        """Make one round, when this share of a search of so many seconds is over."""
        bench, walk, random = self._bench, self._walk, self._random
        began, solves, run = time.thread_time(), int(bench.table.counts[SOLVES]), walk.present
        weights = np.array([1.0, *walk.fines])
        weights[LEVEL_TIERS] *= min(walk.firmness, 1.0)
        weights[COST + 1 :] *= max(walk.firmness, 1.0)
        is_stuck = walk.rounds > walk.best_round + PARAMS.strict_after_rounds
        if is_stuck and not walk.best.is_within_limits and random.random() < PARAMS.strict_share:
            run = walk.best
            weights[1:] *= 10.0 ** np.arange(len(walk.fines))[::-1]
        bench.fit_table(run)
        choices = self._neighbourhoods.draw(Kind(random.choice(len(Kind), p=PARAMS.kinds)), run, weights)
        if guide := find_guide(bench, run, choices, weights):
            hot, cold = PARAMS.temperature
            allowance = hot * (cold / hot) ** share * abs(run.total[COST]) * random.exponential()
            candidates = self._candidates(run, choices, weights, guide)
            if found := self._best_trial(run, candidates, weights, allowance, began):
                walk.present = self._merged(run, found, weights)
        walk.end_round()
        self._adapt(time.thread_time() - began, seconds, bench.table.counts[SOLVES] - solves)

    def _draw(self, bounds: tuple[float, float]) -> float:
        low, high = bounds
        return float(low * (high / low) ** self._random.random())

    def _candidates(
        self, run: Run, choices: list[Ints], weights: Floats, guide: Guide
    ) -> Iterator[tuple[float, Ints]]:
        """Run the DP in a style that is drawn at random. Yield schedules, each with its expected value."""
        bench, random = self._bench, self._random
        noise = self._draw(PARAMS.noise) * (random.random() < PARAMS.noise_share)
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
        on_lp = random.random() < PARAMS.lp_share
        style = Style(
            width=min(
                int(self._width * self._draw(PARAMS.width)), bench.most_labels // max(map(len, choices))
            ),
            crowding=self._draw(PARAMS.crowding),
            pull=self._draw(PARAMS.pull),
            start_price=self._draw(PARAMS.start_price),
            counts_starts=bool(random.random() < PARAMS.counting_share),
            holds=self._holds(run, choices),
            centre_m3=guide.volumes_m3 if on_lp else run.labels[1:, : bench.tanks].copy(),
            peaks_kw=paid_kw,
        )
        found = cheapest_schedules(bench, run, choices, surcharges, weights, guide, style)
        for value, states in islice(found, PARAMS.most_candidates):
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
        """Try candidates in EPANET, and return the best that is not worse than a run by over an allowance."""
        best, trials, until, dead_ends = None, 0, math.inf, list[Ints]()
        worst, size = float(weights @ run.total) + allowance, abs(run.total[COST])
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
        found = self._bench.run(states, weights, most, self._walk.most_solves)
        self._tried[hash(states.tobytes())] = found.total if found.is_whole else np.full(len(weights), np.inf)
        self._walk.offer(found)
        return found

    def _adapt(self, spent_seconds: float, seconds: float, solves: int) -> None:
        """Fit the width to the time that a round should take, and make the table finer once it is warm."""
        spent_seconds = max(spent_seconds, 1e-4)
        factor = np.clip(
            (seconds / PARAMS.rounds / spent_seconds) ** 0.3, 0.7, 1.3
        )  # gently, as rounds differ
        self._width = float(np.clip(self._width * factor, *PARAMS.width_limits))
        self._filling += 0.15 * (min(1.0, solves * self._solve_seconds / spent_seconds) - self._filling)
        reach = self._bench.table.reach
        if self._filling < PARAMS.warm_share and reach[RADIUS] > PARAMS.least_radius:
            reach *= PARAMS.shrinking
            self._filling = 2 * PARAMS.warm_share
