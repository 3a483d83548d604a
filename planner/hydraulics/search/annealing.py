"""Makes the rounds that anneal some links' schedules on the table.

A DP merges labels that are nearly alike, and so overlooks the schedule that just reaches a limit. Annealing
finds those, and is the quicker at mending a slight breach.
"""

import time
from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.changes import Chain, Change, Draws, Way, anneal
from planner.hydraulics.search.neighbourhoods import Neighbourhoods
from planner.hydraulics.search.params import PARAMS, drawn
from planner.hydraulics.search.tally import COST, TALLY_SIZE
from planner.hydraulics.search.trials import Trials
from planner.hydraulics.search.walk import Walk
from planner.hydraulics.search.workbench import Run, Workbench
from planner.solver.dp.network import Floats, Ints

_SLICE = 0.03  # of a round, after which the temperature and the fines are set anew
_PLACES = 50  # in a row of draws


class _Cooling(NamedTuple):
    """A cooling is how one round begins. Its temperature then falls, and its fines rise."""

    seconds: float
    stake: float  # the cost that the round's links can change
    hot: float
    soft_fine: float


class Annealer:
    """An annealer makes one thread's rounds of annealing."""

    def __init__(
        self,
        bench: Workbench,
        walk: Walk,
        trials: Trials,
        neighbourhoods: Neighbourhoods,
        random: np.random.Generator,
    ) -> None:
        self._bench, self._walk, self._trials = bench, walk, trials
        self._neighbourhoods, self._random = neighbourhoods, random
        self._tries = 10.0  # that fill a slice

    def round(self, seconds: float, kicks: int) -> None:
        """Anneal the present run, which came after `kicks`, for so much of the thread's time."""
        walk, random, run = self._walk, self._random, self._walk.present
        self._bench.fit_table(run)
        links = self._neighbourhoods.related(run, int(random.choice(PARAMS.annealed_links)))
        if not len(links):
            return
        stake = _turnover(run) * self._neighbourhoods.power_share(links) * self._bench.hours.max() ** 0.5
        cooling = _Cooling(seconds, stake, drawn(random, PARAMS.hot), drawn(random, PARAMS.soft_fine))
        draws, firm, began = self._draws(links), walk.weights_at(PARAMS.firm_fine), time.thread_time()
        self._cool(chain := self._chain(run), draws, cooling, 0.0, PARAMS.trials_after)
        best = self._trials.best_of(run, _finds(chain), firm, 0.0, began) or run
        # The table errs more the further a schedule has come, so the rest begins from a true run.
        began, start = time.thread_time(), self._confirmed(chain, cooling) or best
        self._cool(chain := self._chain(start), draws, cooling, PARAMS.trials_after, 1.0)
        best = min(best, start, key=lambda each: firm @ each.total)
        best = self._trials.best_of(best, _finds(chain), firm, 0.0, began) or best
        if best is not run:
            walk.move_to(self._trials.merged(run, best, firm), firm, kicks)

    def mend(self, near_miss: Run, seconds: float, kicks: int) -> None:
        """Look among a run's neighbours for one with its gain but not its breach. It came after `kicks`."""
        walk, began = self._walk, time.thread_time()
        links = self._neighbourhoods.related(near_miss, max(PARAMS.annealed_links))
        draws, chain = self._draws(links), self._chain(near_miss)._replace(stays=True)
        self._cool(chain, draws, _Cooling(seconds, 0.0, PARAMS.cold, PARAMS.firm_fine), 0.0, 1.0)
        run, firm = walk.present, chain.find_weights
        if best := self._trials.best_of(run, _finds(chain), firm, 0.0, began):
            walk.move_to(self._trials.merged(run, best, firm), firm, kicks)

    def _cool(self, chain: Chain, draws: Draws, cooling: _Cooling, share: float, last_share: float) -> None:
        """Anneal a new chain from one share of a cooling to another."""
        self._anneal(draws, chain, chain.find_weights, 0.0, 0)
        while share < last_share and not self._bench.halt[0]:
            temperature = cooling.stake * cooling.hot * (PARAMS.cold / cooling.hot) ** share
            seconds = self._anneal(draws, chain, self._weights(cooling, share), temperature, int(self._tries))
            self._tries = max(1.0, self._tries * min(2.0, _SLICE * cooling.seconds / seconds))
            share += seconds / cooling.seconds

    def _weights(self, cooling: _Cooling, share: float) -> Floats:
        return self._walk.weights_at(cooling.soft_fine * (PARAMS.firm_fine / cooling.soft_fine) ** share)

    def _confirmed(self, chain: Chain, cooling: _Cooling) -> Run | None:
        """Run the schedule that a chain has come to. Return it, unless the table was far wrong about it."""
        weights = self._weights(cooling, PARAMS.trials_after)
        most = float(weights @ chain.kept.totals[-1]) + 2 * chain.hopeless
        run = self._trials.run(chain.kept.states[1:].copy(), weights, most - chain.kept.totals[-1, COST])
        return run if run.is_whole and weights @ run.total <= most else None

    def _anneal(self, draws: Draws, chain: Chain, weights: Floats, temperature: float, tries: int) -> float:
        """Call the kernel, and return the seconds that it took."""
        bench, began = self._bench, time.thread_time()
        anneal(bench.plant, bench.table, bench.limits, draws, chain, weights, temperature, tries, bench.halt)
        return max(time.thread_time() - began, 1e-6)

    def _draws(self, links: Ints) -> Draws:
        """Return draws that change only these links: the large ones more often, and with their like."""
        sizes, affinity = self._neighbourhoods.sizes[links], self._neighbourhoods.affinity[:, links].copy()
        affinity[links, np.arange(len(links))] *= 1e-9  # a link is its own partner only if it has no other
        return Draws(
            links=_spread(links, sizes),
            partners=np.array([_spread(links, row) for row in affinity]),
            changes=_spread(np.arange(len(Change)), np.array(PARAMS.changes)),
            further_percent=PARAMS.further_percent,
            counts=self._neighbourhoods.counts,
            counter=self._random.integers(1 << 62, size=1),
        )

    def _chain(self, run: Run) -> Chain:
        states = np.vstack([self._bench.first_states, run.states])
        kept, tried = (
            Way(states.copy(), run.labels.copy(), np.zeros((len(states), TALLY_SIZE))) for _ in range(2)
        )
        return Chain(
            kept=kept,
            tried=tried,
            automatic=self._bench.automatic_settings(run),
            true_m3=run.labels[1:, : self._bench.tanks].copy(),
            errors_m3=np.full((len(run.states), self._bench.tanks), np.nan),
            stays=False,
            hopeless=PARAMS.hopeless * _turnover(run),
            finds=np.zeros((PARAMS.finds, *run.states.shape), np.int64),
            values=np.full(PARAMS.finds, np.inf),
            find_weights=self._walk.weights_at(PARAMS.firm_fine),
        )


def _turnover(run: Run) -> float:
    """Return a run's cost as a scale, in which negative prices cancel nothing out."""
    return float(np.abs(run.tallies[:, COST]).sum())


def _finds(chain: Chain) -> list[tuple[float, Ints]]:
    return [(chain.values[find], chain.finds[find]) for find in np.argsort(chain.values)]


def _spread(values: Ints, chances: Floats) -> Ints:
    """Return a row in which each value is about as frequent as its chance."""
    places = (np.arange(_PLACES) + 0.5) / _PLACES
    return np.asarray(values[np.searchsorted(np.cumsum(chances), places * chances.sum())])
