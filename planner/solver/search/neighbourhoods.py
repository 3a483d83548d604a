"""Which units to plan anew, and how. Each way is tried as often as it has lately paid."""

from dataclasses import dataclass

import numpy as np

from planner.solver.dp.network import Ints, Network
from planner.solver.dp.prices import stakes
from planner.solver.dp.subnetwork import couplings
from planner.solver.search.trials import FINE_STEPS, Result, Trial, Way

_FADING = 0.9
_EVEN_SHARE = 0.4  # of the work, spread over all ways whatever they gain


@dataclass
class _Record:
    way: Way
    units: float  # follows what a trial can search in its time
    gain: float = 0.0
    work: float = 0.0
    spent: float = 0.0  # work, over the share that it was due


class Neighbourhoods:
    def __init__(self, network: Network) -> None:
        self._network, self._rng = network, np.random.default_rng(0)
        self._coupled = couplings(network).astype(float)
        self._stake = np.sqrt(stakes(network)[1])
        self._tried = np.zeros(network.units)
        self._expected: dict[Way, float] = {}
        records = [
            _Record(Way(width=0, redraft=True), network.units),
            _Record(Way(width=120, window=0.4), 6),
            _Record(Way(width=600), 3),
            _Record(Way(width=60), 5),
            _Record(Way(width=60, redraft=True), 5),
        ]
        if network.steps > 1.25 * FINE_STEPS:
            records.insert(0, _Record(Way(width=2000, coarse=True), 3))
        self._records = {record.way: record for record in records}

    def draw(self, most_work: float, most_bytes: float) -> tuple[Trial, float]:
        """A trial, and the work that it is likely to take."""
        record = min(self._records.values(), key=lambda record: record.spent)
        rates = {way: other.gain / (other.work + 1) + 1e-12 for way, other in self._records.items()}
        share = _EVEN_SHARE / len(rates) + (1 - _EVEN_SHARE) * rates[record.way] / sum(rates.values())
        expected = self._expected.get(record.way, most_work)
        count = int(record.units + self._rng.random())
        if not record.way.width and record.spent:
            count = int(self._rng.integers(3, max(4, int(1.5 * record.units))))
        record.spent += expected / share
        seed = int(self._rng.integers(1 << 31))
        return Trial(record.way, self._connected(count), seed, most_work, most_bytes), expected

    def learn(self, trial: Trial, result: Result, gain: float) -> None:
        record = self._records[trial.way]
        record.gain, record.work = _FADING * record.gain + gain, _FADING * record.work + result.work
        record.units = min(max(record.units * (1.08 if result.exhausted else 0.9), 2), self._network.units)
        self._expected[trial.way] = (self._expected.get(trial.way, result.work) + result.work) / 2

    def _connected(self, count: int) -> Ints:
        chosen = np.zeros(self._network.units, dtype=bool)
        chances = self._stake / (1 + self._tried - self._tried.min())
        for _ in range(min(count, len(chosen))):
            chosen[self._rng.choice(len(chosen), p=chances / chances.sum())] = True
            chances = (self._coupled @ chosen * self._stake + 1e-12) * ~chosen
        self._tried += chosen
        return np.flatnonzero(chosen)
