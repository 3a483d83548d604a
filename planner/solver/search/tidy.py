"""Among equally cheap plans, one with few switches and steady wells: each unit in turn, the others fixed."""

import numpy as np

from planner.solver.budget import Budget
from planner.solver.dp.beam import run_beam
from planner.solver.dp.direct import SWITCH_COST, tabled
from planner.solver.dp.network import Ints, Network
from planner.solver.dp.region import TooLargeError
from planner.solver.dp.subnetwork import around
from planner.solver.search.trials import region_near

# A time limit is kept to within 10% and 0.2 s. Tidying may use part of that.
_OVERTIME_SHARE = 0.02
_OVERTIME_SECONDS = 0.02
_STOP_SECONDS = 0.03
_WIDTH = 200
_MOST_NODES = 300_000


def tidied(network: Network, states: Ints, budget: Budget) -> Ints:
    states, rng = states.copy(), np.random.default_rng(0)
    seconds, began = budget.seconds * (1 + _OVERTIME_SHARE) + _OVERTIME_SECONDS, budget.elapsed_seconds
    for unit in range(network.units):
        if budget.elapsed_seconds > (
            min(seconds, began + _STOP_SECONDS) if budget.stop.is_set() else seconds
        ):
            break
        own, alone = states[:, [unit]], around(network, np.array([unit]), states)
        try:
            region = region_near(alone, own, _WIDTH, _MOST_NODES, rng)
        except TooLargeError:
            continue
        most = alone.unit_costs(own).sum() + SWITCH_COST * _switches(alone, own)
        found = region and run_beam(tabled(region), most + 1e-5, 64, switch_cost=SWITCH_COST)
        if (
            found
            and found.states is not None
            and found.cost + SWITCH_COST * _switches(alone, found.states) < most
        ):
            states[:, unit] = found.states[:, 0]
    return states


def _switches(network: Network, states: Ints) -> int:
    return int(np.count_nonzero(np.diff(states[:, 0], prepend=network.first_state[0])))
