"""A lower bound from prices on the limits that couple the units (a Lagrangian relaxation).

Once the limits are priced, each unit takes its own cheapest path. The sum is a true bound for any
prices, so the quality of the ascent decides only how tight it is.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.compiled import inlined
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, UNCAPPED, Floats, Network
from planner.solver.dp.paths import weigh_backward
from planner.solver.dp.table import arc_cost

# A well's share of the bound at an edge is linear in its total and its held flow.
PER_M3, PER_M3H, AHEAD = 0, 1, 2


class Limits(NamedTuple):
    """[step, limit]: reservoirs, then wells' licences, then rows, then (in the last step) starts.

    Prices have the same shape. A positive one is paid on `high`, a negative one on `low`.
    """

    low: Floats
    high: Floats
    size: Floats  # [limit]: about what one decision adds to it
    stake: float  # and the most that one decision costs


class Bound(NamedTuple):
    """The relaxation at one set of prices."""

    prices: Floats
    weights: Floats  # [unit, step, choice]: cost plus prices
    to_go: Floats  # [node]
    well_terms: Floats  # [edge, well, term]


@inlined
def offsets(network: Network) -> tuple[int, int, int]:
    """Where the licences, the rows and the starts begin among the limits."""
    licences = len(network.sign)
    rows = licences + len(network.well_steady_m3h)
    return licences, rows, rows + len(network.use)


def coupling_limits(network: Network) -> Limits:
    units = network.units
    starts = np.full((network.steps, units), np.inf)
    starts[-1] = np.where(network.starts_left < UNCAPPED, network.starts_left, np.inf)
    high = np.hstack((network.high_m3, network.total_high_m3[:, units:], network.cap, starts))
    low = np.full(high.shape, -np.inf)
    low[:, : len(network.sign) + network.wells] = np.hstack((network.low_m3, network.total_low_m3[:, units:]))
    step_m3, money = stakes(network)
    reservoirs_m3 = np.maximum((np.abs(network.sign[:, :units]) * step_m3).max(axis=1), 1.0)
    size = (
        reservoirs_m3,
        reservoirs_m3 @ network.sign[:, units:],
        network.use.max(axis=(1, 2)),
        np.ones(units),
    )
    return Limits(low - TOLERANCE, high + TOLERANCE, np.hstack(size), float(money.max()))


def no_limits(network: Network) -> Limits:
    """For a search that prices nothing."""
    count = len(network.sign) + network.wells + len(network.use) + network.units
    zeros = np.zeros((network.steps, count))
    return Limits(zeros, zeros, zeros[0], 0.0)


def stakes(network: Network) -> tuple[Floats, Floats]:
    """For each unit, the volume and the money that one step typically decides."""
    money = np.abs(np.where(np.isfinite(network.cost), network.cost, 0.0)).max(axis=2).mean(axis=0)
    money += network.start_cost
    return network.ticks.max(axis=(0, 2)) * M3_PER_TICK, np.maximum(money, 1e-3 * money.max() + 1e-6)


def empty_bound(network: Network, lattices: Lattices, prices: Floats) -> Bound:
    steps, units, states = network.cost.shape
    return Bound(
        prices.copy(),
        np.empty((units, steps, 2 * states)),
        np.empty(lattices.nodes),
        np.zeros((steps + 1, network.wells, 3)),
    )


@inlined
def paid(limits: Limits, prices: Floats, step: int, limit: int, usage: float) -> float:
    """The priced excess over a limit: at most zero while the limit is kept."""
    price = prices[step, limit]
    if price == 0:
        return 0.0
    amount: float = price * (usage - (limits.high[step, limit] if price > 0 else limits.low[step, limit]))
    return amount


@inlined
def evaluate(network: Network, lattices: Lattices, limits: Limits, bound: Bound) -> float:
    """Fill in the bound for its prices, and return its value."""
    value = 0.0
    for step in range(len(network.hours)):
        for limit in range(len(limits.size)):
            value += paid(limits, bound.prices, step, limit, 0.0)
    for unit in range(len(network.ruled)):
        _weigh(network, bound, unit)
        weigh_backward(lattices, unit, bound.weights, bound.to_go)
        value += bound.to_go[lattices.first_node[unit, 0]]
    for well in range(len(network.well_steady_m3h)):
        value += _weigh_well(network, bound, well)
    return value


@inlined
def ends_of(network: Network, flow: int) -> tuple[int, int]:
    """The reservoirs that a flow drains and fills, or -1."""
    source = target = -1
    for reservoir in range(len(network.sign)):
        if network.sign[reservoir, flow] < 0:
            source = reservoir
        elif network.sign[reservoir, flow] > 0:
            target = reservoir
    return source, target


@inlined
def _weigh(network: Network, bound: Bound, unit: int) -> None:
    steps, _, states = network.cost.shape
    _, rows, starts = offsets(network)
    source, target = ends_of(network, unit)
    prices, weights, per_m3 = bound.prices, bound.weights[unit], 0.0
    for step in range(steps - 1, -1, -1):
        per_m3 += (prices[step, target] if target >= 0 else 0.0) - (
            prices[step, source] if source >= 0 else 0.0
        )
        for choice in range(2 * states):
            water = per_m3 * M3_PER_TICK * network.ticks[step, unit, choice >> 1]
            weights[step, choice] = (
                arc_cost(network, step, unit, choice) + water + (choice & 1) * prices[-1, starts + unit]
            )
    for row in range(len(network.use)):
        if network.member[row, unit]:
            for step in range(steps):
                for choice in range(2 * states):
                    weights[step, choice] += prices[step, rows + row] * network.use[row, unit, choice >> 1]


@inlined
def _weigh_well(network: Network, bound: Bound, well: int) -> float:
    steps, flow = len(network.hours), len(network.ruled) + well
    reservoir, licence = ends_of(network, flow)[1], offsets(network)[0] + well
    terms = bound.well_terms[:, well]
    for step in range(steps - 1, -1, -1):
        per_m3 = terms[step + 1, PER_M3] + bound.prices[step, reservoir] + bound.prices[step, licence]
        per_m3h, ahead = terms[step + 1, PER_M3H] + per_m3 * network.hours[step], terms[step + 1, AHEAD]
        if network.may_switch[step, flow]:
            ahead += min(
                per_m3h * network.well_low_m3h[step, well], per_m3h * network.well_high_m3h[step, well]
            )
            per_m3h = 0.0
        terms[step, PER_M3], terms[step, PER_M3H], terms[step, AHEAD] = per_m3, per_m3h, ahead
    value: float = terms[0, AHEAD]
    return value
