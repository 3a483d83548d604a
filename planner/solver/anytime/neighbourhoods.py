"""Better plans from a good one: a few coupled units are planned anew while the others keep their states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planner.solver.anytime import work
from planner.solver.anytime.branching import Tree, root_node
from planner.solver.anytime.first_plan import FirstPlan
from planner.solver.dp.box import licensed_box, tighten
from planner.solver.dp.lattice import Thinning
from planner.solver.dp.network import Floats, Ints, Network
from planner.solver.dp.prices import stakes
from planner.solver.dp.region import TooLargeError, open_region
from planner.solver.dp.subnetwork import around, couplings

_LEAST_GAIN = 1e-4
_BYTES_PER_NODE = 200


@dataclass
class Kind:
    """A way to search, with a size that follows its success."""

    name: str
    units: float
    width: int = 0  # nodes to keep in each layer of a lattice
    window: float = 1.0  # the share of the steps that may change
    gain: float = 1.0  # both fade, so that recent results count most
    work: float = 1.0
    tries: int = 0
    last_work: float = np.inf


class Trial(NamedTuple):
    kind: Kind
    units: Ints
    seed: int
    most_work: float
    most_bytes: float


class Result(NamedTuple):
    states: Ints | None  # of the trial's units
    exhausted: bool  # it had time to look everywhere
    work: float


class Neighbourhoods:
    def __init__(self, network: Network) -> None:
        self._network, self._rng = network, np.random.default_rng(0)
        self._coupled = couplings(network).astype(float)
        self._stake = np.sqrt(stakes(network)[1])
        self._tried = np.zeros(network.units)
        self.kinds = [
            Kind("wide", 3, width=600),
            Kind("near", 5, width=60),
            Kind("window", 6, width=120, window=0.4),
            Kind("redraft", network.units),
            Kind("priced", network.units, gain=1e9),
        ]

    def draw(self, most_work: float, most_bytes: float) -> Trial:
        rates = np.array([kind.gain / kind.work for kind in self.kinds]) + 1e-12
        chances = 0.3 / len(rates) + 0.7 * rates / rates.sum()
        kind = self.kinds[self._rng.choice(len(rates), p=chances)]
        count = int(kind.units + self._rng.random())
        if kind.name == "redraft":
            count = int(self._rng.integers(min(3, self._network.units), min(12, self._network.units) + 1))
        if kind.name == "priced":
            count = self._network.units
            kind.gain = min(kind.gain, 1.0)
        return Trial(kind, self._connected(count), int(self._rng.integers(1 << 31)), most_work, most_bytes)

    def learn(self, trial: Trial, result: Result, gain: float) -> None:
        kind = trial.kind
        kind.gain, kind.work = 0.9 * kind.gain * (kind.tries > 0) + gain, 0.9 * kind.work + result.work
        kind.tries += 1
        kind.last_work = result.work
        kind.units = min(max(kind.units * (1.08 if result.exhausted else 0.9), 1.5), self._network.units)

    def _connected(self, count: int) -> Ints:
        chosen = np.zeros(self._network.units, dtype=bool)
        chances = self._stake / (1 + self._tried - self._tried.min())
        for _ in range(min(count, len(chosen))):
            chosen[self._rng.choice(len(chosen), p=chances / chances.sum())] = True
            chances = (self._coupled @ chosen * self._stake + 1e-12) * ~chosen
        self._tried += chosen
        return np.flatnonzero(chosen)


def attempt(whole: Network, states: Ints, trial: Trial, prices: Floats | None) -> Result:
    network, own = around(whole, trial.units, states), states[:, trial.units]
    rng, cost = np.random.default_rng(trial.seed), float(network.unit_costs(own).sum())
    if trial.kind.name == "redraft":
        return _redraft(network, cost, trial, None)
    if trial.kind.name == "priced":
        return _redraft(whole, cost, trial, prices)
    changed = own[:, :, None] != np.arange(network.cost.shape[2])
    network.cost[changed & ~_windows(network.steps, trial.kind.window, rng)[:, None, None]] = np.inf
    most_nodes = int(trial.most_bytes / _BYTES_PER_NODE)
    try:
        region = open_region(network, most_nodes, thinning=near(changed, trial.kind.width, rng))
    except TooLargeError:
        return Result(None, False, work.building(most_nodes))
    tree = Tree(network, cost, _LEAST_GAIN, trial.most_bytes)
    tree.meter.add(0.5 + work.building(region.lattices.arcs if region else 0))
    left = tree.explore(root_node(region), trial.most_work) if region else []
    return Result(tree.states, not left, tree.meter.work)


def near(changed: np.ndarray, width: int, rng: np.random.Generator) -> Thinning:
    """Keep the totals that few changes to the plan lead to."""
    weights: Floats = changed * rng.uniform(1.0, 1.5, changed.shape)
    return Thinning(np.ascontiguousarray(weights.transpose(1, 0, 2)), width)


def _windows(steps: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """One or two stretches, since pumping that leaves one must go to another."""
    free = np.full(steps, share >= 1)
    count = int(rng.integers(1, 3))
    for first in rng.integers(steps, size=count):
        free[(first + np.arange(int(share * steps / count) + 1)) % steps] = True
    return free


def _redraft(network: Network, cost: float, trial: Trial, prices: Floats | None) -> Result:
    box, meter = licensed_box(network), work.Meter(network)
    if tighten(network, box):
        states = FirstPlan(
            network, box, trial.seed, 1.15 if prices is None else 1.4, prices, 0.5 + trial.seed % 41 / 100
        ).finish(meter, 6 * trial.most_work)
        if states is not None and network.unit_costs(states).sum() < cost - _LEAST_GAIN:
            return Result(states, True, meter.work)
    return Result(None, True, meter.work)
