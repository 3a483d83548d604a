"""Tries in EPANET the schedules that look best on the table. Only such a run can become the best."""

import math
import time
from collections.abc import Iterable

import numpy as np

from planner.hydraulics.search.params import PARAMS
from planner.hydraulics.search.tally import COST, ENGINE
from planner.hydraulics.search.walk import Walk
from planner.hydraulics.search.workbench import Run, Workbench
from planner.solver.dp.network import Floats, Ints


class Trials:
    """The trials of one thread offer each run to the walk, and remember what has been tried."""

    def __init__(self, bench: Workbench, walk: Walk) -> None:
        self._bench, self._walk = bench, walk
        self._totals: dict[int, Floats] = {}  # of each schedule, by its hash
        self.near_miss: Run | None = None  # it looked like a gain, and is cheaper, but breaks a little more

    def best_of(
        self,
        run: Run,
        candidates: Iterable[tuple[float, Ints]],
        weights: Floats,
        allowance: float,
        began: float,
    ) -> Run | None:
        """Try candidates, and return the best, unless it is worse than a run by a share of its cost.

        Each has its expected value. The trials may take a share of the thread's time since `began`.
        """
        best, trials, until, dead_ends = None, 0, math.inf, list[Ints]()
        size = abs(run.total[COST])
        worst = float(weights @ run.total) + allowance * size
        for value, states in candidates:
            now = time.thread_time()
            until = min(until, now + PARAMS.trial_share * (now - began))
            if self._bench.halt[0] or (trials >= PARAMS.least_trials and now > until):
                break
            known = self._totals.get(hash(states.tobytes()))
            if value > worst + PARAMS.doubt * size or (known is not None and weights @ known >= worst):
                continue
            if (states == run.states).all() or any((states[: len(end)] == end).all() for end in dead_ends):
                continue
            # No change of one part halves the cost, so breaches beyond that rule a trial out.
            found, trials = self.run(states, weights, worst - run.total[COST] + size / 2), trials + 1
            if not found.is_whole:
                dead_ends.append(states[: len(found.tallies) + (found.solves >= self._walk.most_solves)])
            elif weights @ found.total < worst:
                best, worst = found, float(weights @ found.total)
            elif trials == 1 and max(value, found.total[COST]) < weights @ run.total:
                self.near_miss = found if (found.total - run.total)[COST + 1 :].sum() < PARAMS.near else None
        return best

    def merged(self, run: Run, found: Run, weights: Floats) -> Run:
        """Return what a round has made of a run, with what another thread has gained meanwhile if it fits."""
        other = self._walk.present
        if weights @ other.total >= weights @ run.total:
            return found
        both = self.run(np.where(found.states != run.states, found.states, other.states), weights, math.inf)
        return min(found, other, both if both.is_whole else found, key=lambda each: weights @ each.total)

    def run(self, states: Ints, weights: Floats, most: float) -> Run:
        """Run a schedule. If the engine warns of pumps, also run it with those off. Return the better."""
        mendable = np.where(np.arange(len(weights)) == ENGINE, 0.0, weights)
        found = self._bench.run(states, mendable, most, self._walk.most_solves)
        total = found.total if found.is_whole else np.full(len(weights), np.inf)
        self._totals[hash(states.tobytes())] = total
        self._walk.offer(found)
        if found.is_whole and (stopped := found.warned & (self._bench.limits.forced < 0)).any():
            mended = self._bench.run(states * ~stopped, mendable, most, self._walk.most_solves)
            self._walk.offer(mended)
            if mended.is_whole and weights @ mended.total < weights @ found.total:
                return mended
        return found
