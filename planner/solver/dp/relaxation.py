"""The LP in which a unit may blend its states. It gives first prices, and a course to steer by."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.box import Box
from planner.solver.dp.linear import Programme
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Floats, Ints, Network


class Relaxation(NamedTuple):
    totals_m3: Floats  # [step, flow]
    prices: Floats  # shaped as the Limits


def relax(network: Network, box: Box, seconds: float, margin_m3: Floats | None = None) -> Relaxation | None:
    """`margin_m3[reservoir]` is room to leave inside the limits where it can be had."""
    programme = Programme()
    allowed = np.isfinite(network.cost)
    shares = programme.columns(0.0, allowed, np.where(allowed, network.cost, 0.0))
    programme.add(programme.rows(np.ones(shares.shape[:2]), 1.0)[:, :, None], shares, 1.0)
    totals = _totals(programme, network, box, shares)
    reservoirs = _reservoirs(programme, network, totals, margin_m3)
    licences = programme.rows(
        network.total_low_m3[:, network.units :], network.total_high_m3[:, network.units :]
    )
    programme.add(licences, totals[:, network.units :], 1.0)
    rows = programme.rows(-np.inf, network.cap)
    row, unit = np.nonzero(network.member)
    programme.add(rows[:, row, None], shares[:, unit], network.use[row, unit])
    solution = programme.solve(seconds)
    if solution is None:
        return None
    prices = -solution.duals[np.hstack((reservoirs, licences, rows))]
    prices[np.abs(prices) < 1e-9] = 0.0
    return Relaxation(solution.values[totals], np.hstack((prices, np.zeros(shares.shape[:2]))))


def _totals(programme: Programme, network: Network, box: Box, shares: Ints) -> Ints:
    units = network.units
    low_m3, high_m3 = box.low_m3 - TOLERANCE, box.high_m3 + TOLERANCE
    low_m3[:, units:], high_m3[:, units:] = -np.inf, np.inf  # only the priced limits hold a well
    totals = programme.columns(low_m3, high_m3)
    balances = programme.rows(np.zeros(totals.shape), 0.0)
    programme.add(balances, totals, -1.0)
    programme.add(balances[1:], totals[:-1], 1.0)
    programme.add(balances[:, :units, None], shares, network.ticks * M3_PER_TICK)
    flows = programme.columns(network.well_low_m3h, network.well_high_m3h)
    programme.add(balances[:, units:], flows, network.hours[:, None])
    step, well = np.nonzero(~network.may_switch[:-1, units:])
    programme.add(
        programme.rows(np.zeros(len(step)), 0.0), [flows[step, well], flows[step - 1, well]], [[1.0], [-1.0]]
    )
    return totals


def _reservoirs(programme: Programme, network: Network, totals: Ints, margin_m3: Floats | None) -> Ints:
    reservoir, flow = np.nonzero(network.sign)
    room_m3 = np.zeros(network.low_m3.shape)
    if margin_m3 is not None:
        room_m3 = np.clip((network.high_m3 - network.low_m3) / 2, 0.0, margin_m3)
    rows = programme.rows(network.low_m3 + room_m3, network.high_m3 - room_m3)
    programme.add(rows[:, reservoir], totals[:, flow], network.sign[reservoir, flow])
    if margin_m3 is not None:
        stake = np.abs(network.cost[np.isfinite(network.cost)]).max() + 1.0
        for share, dearness in ((0.5, 2.0), (0.5, 10.0)):
            for side in (1.0, -1.0):
                given_up = programme.columns(
                    0.0, share * room_m3, dearness * stake / np.maximum(margin_m3, 1e-3)
                )
                programme.add(rows, given_up, side)
    return rows
