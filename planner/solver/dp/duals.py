"""Holds the limits that couple the units, and the duals that stand in for them in a Lagrangian relaxation.

The forward DP reads these. The package `bounds` works them out.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.compiled import inlined
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, UNCAPPED, Floats, Network

# A continuous well's share of the bound at an edge is linear in its total and its held flow.
PER_M3, PER_M3H, AHEAD = 0, 1, 2


class CouplingLimits(NamedTuple):
    """CouplingLimits hold the least and the most that the flows together may take of what they share.

    The limits lie in this order: reservoirs, wells' licences, rows, and each unit's cap on starts.
    Duals have the shape of `low` and `high`. A positive dual belongs to `high`, and a negative one to `low`.
    """

    low: Floats  # [step, limit]; starts are limited in the last step only
    high: Floats
    size: Floats  # [limit]: about what one decision adds to it
    step_cost: float  # about the most that one decision costs


class Lagrangian(NamedTuple):
    """A Lagrangian holds the relaxation at one set of duals."""

    duals: Floats  # [step, limit]
    weights: Floats  # [unit, step, choice]: an arc's cost, plus what the duals charge for it
    to_go: Floats  # [node]: the weight of the lightest path from it
    well_terms: Floats  # [edge, well, PER_M3 | PER_M3H | AHEAD]


@inlined
def offsets(network: Network) -> tuple[int, int, int]:
    """Return where the licences, the rows and the starts begin among the limits."""
    licences = len(network.sign)
    rows = licences + len(network.well_steady_m3h)
    return licences, rows, rows + len(network.use)


@inlined
def dual_term(limits: CouplingLimits, lagrangian: Lagrangian, step: int, limit: int, used: float) -> float:
    """Return a limit's dual times the excess over that limit, which is at most zero while it is kept."""
    dual = lagrangian.duals[step, limit]
    if dual == 0:
        return 0.0
    return float(dual * (used - (limits.high[step, limit] if dual > 0 else limits.low[step, limit])))


def coupling_limits(network: Network) -> CouplingLimits:
    """Gather the network's coupling limits."""
    units = network.units
    starts = np.full((network.steps, units), np.inf)
    starts[-1] = np.where(network.starts_left < UNCAPPED, network.starts_left, np.inf)
    high = np.hstack((network.high_m3, network.total_high_m3[:, units:], network.cap, starts))
    low = np.full(high.shape, -np.inf)
    low[:, : len(network.sign) + network.wells] = np.hstack((network.low_m3, network.total_low_m3[:, units:]))
    reservoirs_m3 = np.maximum((np.abs(network.sign[:, :units]) * network.step_m3()).max(axis=1), 1.0)
    licences_m3 = reservoirs_m3 @ network.sign[:, units:]
    size = np.hstack((reservoirs_m3, licences_m3, network.use.max(axis=(1, 2)), np.ones(units)))
    return CouplingLimits(low - TOLERANCE, high + TOLERANCE, size, float(network.step_cost().max()))


def charges(network: Network, duals: Floats) -> Floats:
    """Return what the duals of reservoirs and rows add to each cost[step, unit, state]."""
    licences, rows, starts = offsets(network)
    per_m3 = np.cumsum((duals[:, :licences] @ network.sign[:, : network.units])[::-1], axis=0)[::-1]
    for_rows = np.tensordot(duals[:, rows:starts], network.use, 1)
    return per_m3[:, :, None] * network.ticks * M3_PER_TICK + for_rows


def zero_duals(network: Network) -> Floats:
    """Return duals that charge for nothing."""
    return np.zeros((network.steps, offsets(network)[2] + network.units))


def empty_lagrangian(network: Network, nodes: int, duals: Floats) -> Lagrangian:
    """Allocate a Lagrangian, with a copy of these duals."""
    steps, units, states = network.cost.shape
    weights, well_terms = np.empty((units, steps, 2 * states)), np.zeros((steps + 1, network.wells, 3))
    return Lagrangian(duals.copy(), weights, np.empty(nodes), well_terms)
