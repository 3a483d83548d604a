"""Better plans from a good one: a few coupled units are planned anew while the others keep their states."""

from typing import NamedTuple

import numpy as np

from planner.solver.bounds.lp_relaxation import relax
from planner.solver.dp.box import licensed_box, tighten
from planner.solver.dp.direct import solve_tabled, table_bytes, table_moves
from planner.solver.dp.lattice import Thinning
from planner.solver.dp.network import Flags, Ints, Network
from planner.solver.dp.region import Region, TooLargeError, open_region
from planner.solver.dp.subnetwork import around, coarse
from planner.solver.search import work
from planner.solver.search.branching import Tree
from planner.solver.search.drafting import Drafting

_LEAST_GAIN = 1e-4
_BYTES_PER_NODE = 200
_DRAFT_ROUNDS = 80
FINE_STEPS = 96  # with many more, a coarser grid is searched too


class Way(NamedTuple):
    width: int  # of the lattices round the plan that the exact search gets; 0 for no such search
    window: float = 1.0  # the share of the steps that may change
    redraft: bool = False  # begin from a new first plan, which may lie in another valley
    coarse: bool = False


class Trial(NamedTuple):
    way: Way
    units: Ints
    seed: int
    most_work: float
    most_bytes: float


class Result(NamedTuple):
    states: Ints | None  # of the trial's units, if cheaper
    exhausted: bool  # it had time to look everywhere
    work: float


def attempt(whole: Network, states: Ints, trial: Trial) -> Result:
    network, own = around(whole, trial.units, states), states[:, trial.units]
    rng = np.random.default_rng(trial.seed)
    if trial.way.coarse:
        network = coarse(network, FINE_STEPS >> int(rng.integers(3)))
    tree = Tree(network, float(network.unit_costs(own).sum()), _LEAST_GAIN, trial.most_bytes)
    tree.meter.add(0.5)
    centre = _redraft(network, trial, tree.meter, rng) if trial.way.redraft else own
    if centre is not None and (cost := float(network.unit_costs(centre).sum())) < tree.cutoff:
        tree.cost, tree.states = cost, centre
    if centre is None or not trial.way.width:
        return Result(tree.states, True, tree.meter.work)
    held = ~_windows(network.steps, trial.way.window, rng)
    network.cost[_changes(network, centre) & held[:, None, None]] = np.inf
    most_nodes = int(trial.most_bytes / _BYTES_PER_NODE)
    try:
        region = region_near(network, centre, trial.way.width, most_nodes, rng)
    except TooLargeError:
        return Result(tree.states, False, tree.meter.work + work.building(most_nodes))
    tree.meter.add(work.building(region.lattices.arcs if region else 0))
    exhausted = region is None or tree.glance(region, trial.most_work + tree.meter.work / 2)
    if region and not exhausted and _table_fits(region, trial):
        found = solve_tabled(region)
        tree.meter.add(work.tabling(table_moves(region)))
        return Result(found.states if found.cost < tree.cutoff else tree.states, True, tree.meter.work)
    return Result(tree.states, exhausted, tree.meter.work)


def _table_fits(region: Region, trial: Trial) -> bool:
    return work.tabling(table_moves(region)) < trial.most_work and table_bytes(region) < trial.most_bytes


def region_near(
    network: Network, states: Ints, width: int, most_nodes: int, rng: np.random.Generator
) -> Region | None:
    """Only the totals that few changes to the plan lead to. A path among them may change much more."""
    weights = _changes(network, states) * rng.uniform(1.0, 1.5, network.cost.shape)
    heaviest = np.full((network.units, network.steps), np.inf)
    thinning = Thinning(weights.transpose(1, 0, 2).repeat(2, axis=2), heaviest, width)
    return open_region(network, most_nodes, thinning=thinning)


def _changes(network: Network, states: Ints) -> Flags:
    changed: Flags = states[:, :, None] != np.arange(network.cost.shape[2])
    return changed


def _windows(steps: int, share: float, rng: np.random.Generator) -> Flags:
    """One or two stretches, since pumping that leaves one must go to another."""
    free = np.full(steps, share >= 1)
    count = int(rng.integers(1, 3))
    for first in rng.integers(steps, size=count):
        free[(first + np.arange(int(share * steps / count) + 1)) % steps] = True
    return free


def _redraft(network: Network, trial: Trial, meter: work.Meter, rng: np.random.Generator) -> Ints | None:
    box = licensed_box(network)
    if not tighten(network, box):
        return None
    prices = relax(network).prices
    meter.add(work.relaxing(network))
    draft = Drafting(
        coarse(network, FINE_STEPS), box, trial.seed, rng.uniform(1.25, 1.5), prices, rng.uniform(0.5, 0.9)
    )
    return draft.finish(meter, _DRAFT_ROUNDS)
