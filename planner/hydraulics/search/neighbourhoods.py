"""Chooses the part of a schedule that the DP plans anew, as the combinations that each step may take."""

import math
from enum import IntEnum
from itertools import product

import numpy as np

from planner.hydraulics.search.params import PARAMS
from planner.hydraulics.search.relaxation import find_guide
from planner.hydraulics.search.workbench import Run, Workbench
from planner.solver.dp.network import Flags, Floats, Ints

_SAMPLED_STEPS = 3
_EVEN_SHARE = 0.4  # of the draws, in which a link's power plays no part
_VALVE_SHARE = 0.25  # of the mean power, which is added to each link's so that valves are drawn too
_LEAST_AFFINITY = 0.002  # so that any two links are now and then planned together


class Kind(IntEnum):
    """These are the kinds of neighbourhood."""

    GROUP = 0  # a few links, in every step
    SWITCHES = 1  # many links, each only near its switches
    PRICED = 2  # many links, each where an LP finds that switching it may pay


class Neighbourhoods:
    """The neighbourhoods of a problem free links together that are measured to act on the same tanks."""

    def __init__(self, bench: Workbench, run: Run, random: np.random.Generator) -> None:
        self._bench, self._random = bench, random
        self.counts = np.array([len(link.states) for link in bench.problem.pumps], np.int64)
        self._power_kw = np.array([link.states[-1].power_kw[0] + 1e-3 for link in bench.problem.pumps])
        self.sizes = np.sqrt(
            self._power_kw + _VALVE_SHARE * self._power_kw.mean()
        )  # by which links are drawn
        self._may_vary = bench.limits.forced < 0  # [step, link]
        self._effects_m3h = self._measure_effects(run)  # [link, tank]
        sizes_m3h = np.linalg.norm(self._effects_m3h, axis=1, keepdims=True)
        shares = self._effects_m3h / np.maximum(sizes_m3h, 1e-9)
        self.affinity = (shares @ shares.T) ** 2 + _LEAST_AFFINITY

    def draw(self, kind: Kind, run: Run, weights: Floats, most: int) -> list[Ints]:
        """Return the choices of each step, at most so many, of which the run's own is the first."""
        links = self.related(run, int(self._random.choice(PARAMS.links)))
        # The links with the highest positive scores are freed in each step.
        if kind is Kind.GROUP:
            scores = np.tile(np.arange(len(links), 0.0, -1), (len(run.states), 1))
        elif kind is Kind.SWITCHES:
            reach = max(1, round(self._random.random() / self._bench.hours.max()))
            is_near = _near_switches(run.states[:, links], reach)
            scores = is_near * (1 - self._random.random(is_near.shape))
            scores[:, : self._random.integers(2)] = 2.0  # half of the time, the first link is free all day
        else:
            scores = self._priced(run, links, weights)
        choices = []
        for row, step_scores in zip(run.states, scores * self._may_vary[:, links], strict=True):
            wanted = links[np.argsort(-step_scores)[: np.count_nonzero(step_scores)]]
            fitting = np.searchsorted(np.cumprod(self.counts[wanted].astype(float)), most, "right")
            choices.append(self._combinations(row, wanted[: fitting or 1]))
        return choices

    def related(self, run: Run, count: int) -> Ints:
        """Draw some links, each of which is likely to bear on those before it."""
        is_free, links = self._may_vary.any(axis=0), list[int]()
        weights = self._suspicion(run) * is_free
        while len(links) < count and weights.any():
            links.append(int(self._random.choice(len(weights), p=weights / weights.sum())))
            weights = self.affinity[links].max(axis=0) * self.sizes * is_free
            weights[links] = 0.0
        return np.array(links, np.int64)

    def power_share(self, links: Ints) -> float:
        """Return the share of all power that these links have."""
        return float(self._power_kw[links].sum() / self._power_kw.sum())

    def _switched(self, run: Run, links: Ints) -> list[Ints]:
        """Return for each step the run's states, and then those with each of these links in another state."""
        switched = []
        for row, may_vary in zip(run.states, self._may_vary[:, links], strict=True):
            switched.append(rows := np.tile(row, (len(links) + 1, 1)))
            shifts = self._random.integers(1, self.counts[links]) * may_vary
            rows[np.arange(1, len(rows)), links] = (row[links] + shifts) % self.counts[links]
        return switched

    def _priced(self, run: Run, links: Ints, weights: Floats) -> Floats:
        """Rank the links in each step by what switching each gains, in an LP where all of them may switch."""
        if (guide := find_guide(self._bench, run, self._switched(run, links), weights, add_up=True)) is None:
            return np.zeros((len(run.states), len(links)))
        gains = np.array(guide.gains)[:, 1:]
        scales = PARAMS.gain_noise * guide.swing_cost * self._bench.hours[:, None]
        noise = scales * self._random.normal(size=gains.shape)
        return np.asarray(np.argsort(np.argsort(gains + noise, axis=1), axis=1) + 1.0)

    def _suspicion(self, run: Run) -> Floats:
        """Return how likely each link is to be drawn first: by its power, and by its part in a breach."""
        limits, volumes_m3 = self._bench.limits, run.labels[1:, : self._bench.tanks]
        low_m3 = np.maximum(np.maximum(limits.end_low_m3, limits.safe_low_m3), limits.empty_m3)
        broken = ((volumes_m3 < low_m3) | (volumes_m3 > limits.end_high_m3)).any(axis=0)
        broken |= volumes_m3[limits.planned_steps - 1] < limits.end_min_m3
        day_m3 = run.labels[: limits.planned_steps + 1, limits.turning]
        broken[limits.turning] |= np.ptp(day_m3, axis=0) < limits.turnover_m3
        blame = (self._effects_m3h / np.maximum(self._effects_m3h.max(axis=0), 1e-9))[:, broken].sum(axis=1)
        blame += run.troubles[:, self._bench.table.layout.links].any(axis=0) / 2
        by_power, by_blame = self._power_kw / self._power_kw.sum(), blame / max(blame.sum(), 1e-9)
        return np.asarray(_EVEN_SHARE / len(blame) + (1 - _EVEN_SHARE) * by_power + by_blame)

    def _combinations(self, row: Ints, links: Ints) -> Ints:
        """Return a row of states with each combination on some of its links, its own first."""
        counts = self.counts[links]
        choices = np.tile(row, (math.prod(counts), 1))
        choices[:, links] = (row[links] + np.array(list(product(*map(range, counts))), np.int64)) % counts
        return choices

    def _measure_effects(self, run: Run) -> Floats:
        """Return by how much switching each link changes each tank's inflow, at a few steps of a run."""
        bench, links = self._bench, len(self.counts)
        effects_m3h, labels = np.zeros((links, bench.tanks)), bench.open_labels(run)
        for step in np.linspace(0, len(run.states), _SAMPLED_STEPS, endpoint=False).astype(int):
            states = np.tile(run.states[step], (links + 1, 1))
            np.fill_diagonal(states[:-1], np.where(run.states[step], 0, self.counts - 1))
            periods = np.full(links + 1, bench.plant.first_period[step])
            solutions = bench.solutions(periods, states, np.tile(labels[step], (links + 1, 1)))
            inflows_m3h = solutions[:, : bench.tanks]
            effects_m3h += np.abs(inflows_m3h[:-1] - inflows_m3h[-1]) / _SAMPLED_STEPS
        return effects_m3h


def _near_switches(states: Ints, reach: int) -> Flags:
    """Tell for each step and link whether a switch, or an end of the horizon, is within so many steps."""
    switches = np.vstack([np.ones_like(states[:1]), states[1:] != states[:-1], np.ones_like(states[:1])])
    so_far = np.vstack([np.zeros_like(states[:1]), np.cumsum(switches, axis=0)])
    steps = np.arange(len(states))
    return np.asarray(
        so_far[np.minimum(steps + reach + 1, len(switches))] > so_far[np.maximum(steps - reach + 1, 0)]
    )
