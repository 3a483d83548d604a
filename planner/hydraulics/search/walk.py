"""Holds what the search's threads share: the best run so far, and the one that they are working on."""

import math
import threading

import numpy as np

from planner.hydraulics.search.arrays import pumped_m3
from planner.hydraulics.search.params import PARAMS
from planner.hydraulics.search.tally import COST, END_TARGETS, LOOKAHEAD, MARGINS, RESERVES, RULES, TALLY_SIZE
from planner.hydraulics.search.workbench import Run, Workbench
from planner.solver.dp.network import Floats

_LEVEL_TIERS = [RESERVES, END_TARGETS, LOOKAHEAD, MARGINS]
# For each place in a tally: breaches that differ by less than this share tie, so that the next tier decides.
_TIES = (0.0, 0.0, 0.005, 0.02, 0.02, 0.2, 0.02, 0.02)
_LEAST_GAIN = 2e-4  # of the cost. A smaller one is kept, but does not count as progress


class Walk:
    """A walk goes from run to run. The present one may cost more than the best, or break a little more."""

    def __init__(self, bench: Workbench, run: Run) -> None:
        self.best = self.present = run
        self._leaders = [run]  # those with the least breach in each tier, against which ties are measured
        self.rounds = self.kicks = self.best_round = self._gain_round = self._rounds_astray = 0
        power_kw = sum(link.states[-1].power_kw[0] for link in bench.problem.pumps)
        day_cost = power_kw / 2 * np.abs(bench.limits.price).mean(axis=1) @ bench.hours  # half of them on
        self._fines = np.array([1.0, *(float(day_cost or 1.0) * np.array(PARAMS.fines))])
        self._firmness = 1.0  # a factor on the fines
        # At this firmness, a m3 that lacks at the end is fined what it typically costs to pump one.
        self._even_firmness = bench.limits.unit_m3 / pumped_m3(bench.problem) / PARAMS.fines[END_TARGETS - 1]
        self._least_firmness = self._even_firmness * PARAMS.least_fine[1]
        # With many links, the walk is still on its way down when the time is up.
        self._firm_share = PARAMS.firm_share * (len(bench.problem.pumps) <= PARAMS.few_links)
        self._patience = max(1.0, len(bench.problem.pumps) / PARAMS.few_links)  # each link needs its turn
        self._usual_solves = bench.plant.seconds.sum() / bench.plant.step_seconds + len(bench.plant.seconds)
        self._lock = threading.Lock()

    @property
    def most_solves(self) -> int:
        """Return how many solves a trial may take. A full tank that opens and closes can cost thousands."""
        return int(2 * self.present.solves + 3 * self._usual_solves)

    @property
    def is_stuck(self) -> bool:
        """Tell whether the best run has stood for some rounds."""
        return self.rounds > self.best_round + PARAMS.stuck_after_rounds * self._patience

    @property
    def has_converged(self) -> bool:
        """Tell whether the rounds have long brought nothing."""
        return self.rounds > PARAMS.patience_rounds + 2 * self.best_round

    def next_round(self, chance: float | None) -> tuple[Run, Floats, bool]:
        """Return the run that a round is to improve, the weights of a tally, and whether the walk follows.

        By `chance`, some stand aside to improve the best run at full fines. Where limits must give way,
        those either keep strictly to the tiers' order, or look to the cost.
        """
        weights = self._fines.copy()
        if chance is not None and self.best.is_within_limits and chance < self._firm_share:
            return self.best, weights, False
        if chance is not None and not self.best.is_within_limits and self.is_stuck:
            if chance < PARAMS.strict_share:
                weights[COST + 1 :] *= 10.0 ** np.arange(len(weights) - 1, 0, -1)
                return self.best, weights, False
            if chance > 1 - PARAMS.lax_share:
                weights[RULES + 1 :] *= PARAMS.lax_fines
                return self.best, weights, False
        weights[_LEVEL_TIERS] *= min(self._firmness, 1.0)
        weights[COST + 1 :] *= max(self._firmness, 1.0)
        return self.present, weights, True

    def weights_at(self, fine: float) -> Floats:
        """Return the weights at which a lacking m3 is fined so many times what it costs to pump one."""
        weights = self._fines.copy()
        weights[_LEVEL_TIERS] *= min(1.0, self._even_firmness * fine)
        return weights

    def consider(self, seed: Run) -> None:
        """Go on from a seed instead, if that looks better. Slight breaches count little: rounds mend them."""
        self.offer(seed)
        weights = np.append(1.0, PARAMS.seed_fines * self._fines[COST + 1 :])
        weights[_LEVEL_TIERS] = self._fines[_LEVEL_TIERS] * max(self._least_firmness, PARAMS.seed_fines)
        if seed.is_whole and weights @ seed.total < weights @ self.present.total:
            self.present = seed

    def offer(self, run: Run) -> None:
        """Keep a run if it is the best so far: tier by tier near the least breach, and then the cheapest."""
        if not run.is_whole:
            return
        with self._lock:
            rivals, leaders, best = [*self._leaders, run], [], self.best
            for tier in (*range(COST + 1, TALLY_SIZE), COST):
                leaders.append(leader := min(rivals, key=lambda rival: rival.total[tier]))
                rivals = [each for each in rivals if _is_tie(each, leader, tier)]
            self._leaders, self.best = leaders[::-1], leader
            gain = best.total[COST] - leader.total[COST]
            if _compare_breaches(leader, best) < 0 or gain > _LEAST_GAIN * abs(best.total[COST]):
                self.best_round = self._gain_round = self.rounds

    def move_to(self, run: Run, weights: Floats, kicks: int) -> None:
        """Make a run the present one. Only the best may undo a kick that came after so many."""
        if self.kicks > kicks and run is not self.best:
            return
        if weights @ (self.present.total - run.total) > _LEAST_GAIN * abs(run.total[COST]):
            self._gain_round = max(self._gain_round, self.rounds - PARAMS.kick_after_rounds // 2)
        self.present = run

    def kick_to(self, run: Run) -> None:
        """Make a run the present one, whatever other rounds are under way."""
        self.present, self.kicks = run, self.kicks + 1

    def needs_kick(self, least_fine: float) -> bool:
        """Tell whether the walk has stopped gaining. If so, it returns to the best run, to be kicked out.

        Until the next kick, a lacking m3 is then fined no less than so many times its cost.
        """
        with self._lock:
            if has_stopped := self.rounds > self._gain_round + PARAMS.kick_after_rounds * self._patience:
                self.present, self._gain_round = self.best, self.rounds
                self._least_firmness = self._even_firmness * least_fine
                self._firmness = self._least_firmness if self.best.is_within_limits else self._firmness
        return has_stopped

    def end_round(self) -> None:
        """Count a round, and let the levels' fines fall while those are kept, or else rise.

        So the walk may cut corners. One that does not find its way back goes on from the best run.
        """
        with self._lock:
            self.rounds += 1
            factor = PARAMS.hardening if self.present.total[_LEVEL_TIERS].any() else 1 / PARAMS.softening
            self._firmness = min(max(self._firmness * factor, self._least_firmness), PARAMS.most_firmness)
            self._rounds_astray = (self._rounds_astray + 1) * (_compare_breaches(self.best, self.present) < 0)
            if self._rounds_astray > PARAMS.most_rounds_astray * self._patience:
                self.present, self._rounds_astray, self._firmness = self.best, 0, min(self._firmness, 1.0)


def _compare_breaches(run: Run, other: Run) -> int:
    """Return -1 if a run breaks less than another in the first tier where they differ, 1 if more, or 0."""
    for tier in range(COST + 1, TALLY_SIZE):
        if not _is_tie(run, other, tier):
            return -1 if run.total[tier] < other.total[tier] else 1
    return 0


def _is_tie(run: Run, other: Run, tier: int) -> bool:
    return math.isclose(run.total[tier], other.total[tier], rel_tol=_TIES[tier])
