"""Solves the LP relaxation of the DP's network, which gives a first lower bound and the first duals."""

import math
from typing import NamedTuple

import numpy as np

from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Floats, Ints, Network
from planner.solver.program import Program

_ZERO_DUAL = 1e-9
_ROUNDING, _ROUNDING_SHARE = 1e-4, 1e-7  # taken off the LP's cost, so that the bound is true


class Relaxation(NamedTuple):
    """A relaxation holds what the LP has shown."""

    lower_bound: float  # inf if not even the LP keeps the limits, and -inf if it was halted
    duals: Floats | None = None  # shaped as the CouplingLimits


def relax(network: Network) -> Relaxation:
    """Solve the LP in which a unit may share a step among its states, and has no run-time rules."""
    program = Program()
    allowed = np.isfinite(network.cost)
    shares = program.columns(0.0, allowed, np.where(allowed, network.cost, 0.0))
    program.add(program.rows(np.ones(shares.shape[:2]), 1.0)[:, :, None], shares, 1.0)
    totals = _totals(program, network, shares)
    # The limits that couple the units: reservoirs, the wells' licences, and the caps of each step.
    reservoir, flow = np.nonzero(network.sign)
    reservoirs = program.rows(network.low_m3 - TOLERANCE, network.high_m3 + TOLERANCE)
    program.add(reservoirs[:, reservoir], totals[:, flow], network.sign[reservoir, flow])
    wells = slice(network.units, None)
    licences = program.rows(network.total_low_m3[:, wells], network.total_high_m3[:, wells])
    program.add(licences, totals[:, wells], 1.0)
    caps = program.rows(-np.inf, network.cap + TOLERANCE)
    row, unit = np.nonzero(network.member)
    program.add(caps[:, row, None], shares[:, unit], network.use[row, unit])
    solution = program.solve_lp(network.halt)
    if not math.isfinite(solution.cost):
        return Relaxation(solution.cost)
    duals = -solution.duals[np.hstack((reservoirs, licences, caps))]
    duals[np.abs(duals) < _ZERO_DUAL] = 0.0
    lower_bound = solution.cost - _ROUNDING - _ROUNDING_SHARE * abs(solution.cost)
    return Relaxation(lower_bound, np.hstack((duals, np.zeros(shares.shape[:2]))))


def _totals(program: Program, network: Network, shares: Ints) -> Ints:
    """Add and return a column for the volume that each unit and well has moved by the end of each step."""
    units = network.units
    low_m3, high_m3 = network.total_low_m3 - TOLERANCE, network.total_high_m3 + TOLERANCE
    low_m3[:, units:], high_m3[:, units:] = -np.inf, np.inf  # only the coupling limits hold a well
    totals = program.columns(low_m3, high_m3)
    balances = program.rows(np.zeros(totals.shape), 0.0)
    program.add(balances, totals, -1.0)
    program.add(balances[1:], totals[:-1], 1.0)
    program.add(balances[:, :units, None], shares, network.ticks * M3_PER_TICK)
    flows = program.columns(network.well_low_m3h, network.well_high_m3h)
    program.add(balances[:, units:], flows, network.hours[:, None])
    # A well holds its flow where it may not switch.
    step, well = np.nonzero(~network.may_switch[:-1, units:])
    held = program.rows(np.zeros(len(step)), 0.0)
    program.add(held, [flows[step, well], flows[step - 1, well]], [[1.0], [-1.0]])
    return totals
