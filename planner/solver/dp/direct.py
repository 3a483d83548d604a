"""The paper's DP for a few units, guided by the exact cost to go."""

from collections.abc import Iterator

import numpy as np

from planner.solver.dp.beam import Guide, Run, run_beam
from planner.solver.dp.prices import coupling_limits, empty_bound
from planner.solver.dp.region import Region
from planner.solver.dp.table import build_table

# Tie-breaks add up to less than this.
ROUNDING = 2e-5
SWITCH_COST = 1e-8
_WIDTHS = (32, 256, 2048)


def tabled(region: Region) -> Guide:
    table, limits = build_table(*region), coupling_limits(region.network)
    unpriced = empty_bound(region.network, region.lattices, np.zeros(limits.low.shape))
    return Guide(*region, limits, unpriced, float(table.to_go[0]), table)


def widening_runs(guide: Guide, switch_cost: float = 0.0) -> Iterator[Run]:
    """Ever wider searches, each for a plan as good as the best so far, until none can have been missed."""
    cost = np.inf
    for width in _WIDTHS:
        run = run_beam(guide, cost + ROUNDING, width, whole=True, switch_cost=switch_cost)
        yield run
        cost = min(cost, run.cost)
        if run.dropped >= cost - ROUNDING:
            return
