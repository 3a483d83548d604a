"""Tidies a plan: of equally cheap ones, it prefers one with few switches and steady wells."""

import numpy as np

from planner.solver.budget import Budget
from planner.solver.dp.beam import SWITCH_COST, beam_search, exact_guide
from planner.solver.dp.network import Ints, Network
from planner.solver.dp.presolve import TooLargeError
from planner.solver.dp.subnetwork import with_others_fixed
from planner.solver.params import TidyParams
from planner.solver.search.incumbent import Incumbent
from planner.solver.search.tree_search import space_near

_WELL_TIE_BREAKS = 1e-5  # the beam adds up to this much for unsteady wells


def tidy(incumbent: Incumbent, budget: Budget, params: TidyParams) -> None:
    """Give each unit of the incumbent in turn its tidiest path that costs no more."""
    assert incumbent.states is not None
    network = incumbent.network._replace(halt=np.zeros(1, dtype=bool))
    states, rng = incumbent.states.copy(), np.random.default_rng(0)
    limit_seconds = budget.seconds * (1 + params.overtime_share) + params.overtime_seconds
    stop_seconds = min(limit_seconds, budget.elapsed_seconds + params.stop_seconds)
    for unit in range(network.units):
        if budget.elapsed_seconds > (stop_seconds if budget.stop.is_set() else limit_seconds):
            break
        path, alone = states[:, [unit]], with_others_fixed(network, np.array([unit]), states)
        try:
            space = space_near(alone, path, params.lattice_width, params.max_nodes, rng)
        except TooLargeError:
            continue
        if space:
            to_beat = _cost_with_switches(alone, path)
            found, _ = beam_search(exact_guide(space), to_beat + _WELL_TIE_BREAKS, params.beam_width)
            if found.states is not None and _cost_with_switches(alone, found.states) < to_beat:
                states[:, [unit]] = found.states
    budget.note(
        f"tidying: {_switches(network, states)} of {_switches(network, incumbent.states)} switches left"
    )
    incumbent.update("tidying", states)
    incumbent.states, incumbent.cost = states, network.plan_cost(states)  # even if it saves nothing


def _cost_with_switches(network: Network, states: Ints) -> float:
    return network.plan_cost(states) + SWITCH_COST * _switches(network, states)


def _switches(network: Network, states: Ints) -> int:
    return int(np.count_nonzero(np.diff(states, axis=0, prepend=[network.first_state])))
