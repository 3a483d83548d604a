"""The paper's DP for a few units, guided by the exact cost to go."""

import math
from typing import NamedTuple

import numpy as np

from planner.solver.dp.beam import Guide, run_beam
from planner.solver.dp.box import Box
from planner.solver.dp.lattice import build_lattices
from planner.solver.dp.network import Ints, Network
from planner.solver.dp.prices import empty_bound, no_limits
from planner.solver.dp.region import Region, pruned
from planner.solver.dp.table import build_table, layer_sizes, table_cells

SWITCH_COST = 1e-8
_ROUNDING = 2e-5  # tie-breaks add up to less than this
_WIDTHS = (16, 128, 512)
# Past these, pricing the limits is quicker than tabling every combination.
_MOST_UNITS = 4
_MOST_NODES = 30_000
_MOST_MOVES = 1e7
_FEW_CELLS = 20_000  # tabled sooner than their dead ends are removed


class Found(NamedTuple):
    states: Ints | None = None
    cost: float = math.inf
    lower_bound: float = -math.inf


def solve_directly(network: Network, box: Box) -> Found:
    """Takes milliseconds, and finds nothing if the network is too large for that."""
    if network.units > _MOST_UNITS:
        return Found()
    lattices = build_lattices(network, box, _MOST_NODES)
    if lattices is None:
        return Found()
    region: Region | None = Region(network, lattices, box)
    if not (layer_sizes(lattices).all() and table_cells(lattices) < _FEW_CELLS):
        region = pruned(network, lattices, box.copy())
    if region is None:
        return Found(lower_bound=math.inf)
    return solve_tabled(region) if table_moves(region) < _MOST_MOVES else Found()


def table_bytes(region: Region) -> float:
    return 8 * table_cells(region.lattices)


def table_moves(region: Region) -> float:
    return table_cells(region.lattices) * 3.0**region.network.units


def tabled(region: Region) -> Guide:
    table, limits = build_table(*region), no_limits(region.network)
    unpriced = empty_bound(region.network, region.lattices, limits.low)
    return Guide(*region, limits, unpriced, float(table.to_go[0]), table)


def solve_tabled(region: Region) -> Found:
    """Ever wider searches, each for a plan as good as the best so far, until none can have been missed."""
    guide = tabled(region)
    if guide.lower_bound == np.inf:
        return Found(lower_bound=math.inf)
    # As a rule the table is exact, and only the ties for the optimum need be followed.
    run = run_beam(guide, guide.lower_bound + _ROUNDING, _WIDTHS[0], whole=True, switch_cost=SWITCH_COST)
    if run.states is not None:
        return Found(run.states, run.cost, run.cost)
    states, cost = None, np.inf
    for width in _WIDTHS:
        run = run_beam(guide, cost + _ROUNDING, width, whole=True, switch_cost=SWITCH_COST)
        if run.states is not None:
            states, cost = run.states, run.cost
        if run.dropped >= cost - _ROUNDING:
            return Found(states, cost, cost)
    return Found(states, cost, run.dropped - _ROUNDING)
