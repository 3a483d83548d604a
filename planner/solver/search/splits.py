"""Where to split a node: at a unit's total in one step, chosen by what such splits have gained before."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.blend import Paths
from planner.solver.dp.box import Box
from planner.solver.dp.network import TOLERANCE, Floats, Network
from planner.solver.dp.prices import stakes

_LEAST_WIDTH_M3 = 1e-4
_LEAST_SPREAD_M3 = 1e-3


class Split(NamedTuple):
    step: int
    unit: int
    total_m3: float
    spread_m3: float  # how far the blended paths lie from their mean there

    def halves(self, box: Box) -> tuple[Box, Box]:
        below, above = box.copy(), box.copy()
        below.high_m3[self.step, self.unit] = self.total_m3 - TOLERANCE
        above.low_m3[self.step, self.unit] = self.total_m3 + TOLERANCE
        return below, above


class Gains:
    """Pseudo-costs. `sums` is [below | above | trials, step, unit]: the bound's rise per m3 of spread."""

    def __init__(self, network: Network, sums: Floats | None = None) -> None:
        self.sums = np.zeros((3, network.steps, network.units)) if sums is None else sums.copy()
        self._network = network
        step_m3, stake = stakes(network)
        self._least_worth = 0.01 * stake / np.maximum(step_m3, 1e-3)

    def learn(self, split: Split, below: float, above: float) -> None:
        if split.spread_m3 > _LEAST_SPREAD_M3:
            self.sums[:, split.step, split.unit] += below / split.spread_m3, above / split.spread_m3, 1

    def candidates(self, box: Box, paths: Paths, prices: Floats, untried: int) -> list[Split]:
        """The best known places, then the likeliest new ones. Empty once every total is settled."""
        network, units = self._network, self._network.units
        shares = (paths.flow[:, None] == np.arange(units)) * paths.share[:, None]
        mean = paths.totals_m3.T @ shares
        width = (box.high_m3 - box.low_m3)[:, :units]
        spread = np.abs(paths.totals_m3.T - mean[:, np.minimum(paths.flow, units - 1)]) @ shares
        spread = np.where(width > _LEAST_WIDTH_M3, np.minimum(spread, width), 0.0)
        worth = np.abs(prices[:, : len(network.sign)]) @ np.abs(network.sign[:, :units]) + self._least_worth
        trials, blended = self.sums[2], spread > _LEAST_SPREAD_M3
        rates = self.sums[:2] / np.maximum(trials, 1) + 1e-5
        places = _best(spread * np.sqrt(rates[0] * rates[1]) * blended * (trials > 0), 1 + (untried > 2))
        places += _best(spread * worth * blended * (trials == 0), untried or int(not places))
        splits = []
        for place in places or _best(width * (width > _LEAST_WIDTH_M3), 1):
            at = divmod(place, units)
            total_m3 = min(max(mean[at] + 1e-5, box.low_m3[at] + 3e-5), box.high_m3[at] - 3e-5)
            splits.append(Split(*at, total_m3, spread[at]))
        return splits


def _best(scores: Floats, count: int) -> list[int]:
    return [place for place in np.argsort(-scores, axis=None)[:count].tolist() if scores.flat[place] > 0]
