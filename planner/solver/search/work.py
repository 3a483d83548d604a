"""Estimates each kernel's work. It is counted, not timed, so that a search takes the same course each run.

The unit is about a millisecond of one core. The factors in these formulas were fitted to timings; a poor fit
costs some balance between the methods and the threads, and nothing else.
"""

from planner.solver.dp.cost_to_go import transitions
from planner.solver.dp.network import Floats, Network
from planner.solver.dp.presolve import SearchSpace

SUBPROBLEM = 0.5  # to cut one out of its network


class HaltedError(Exception):
    """This error says that the search ended while a task ran, so its kernels' results mean nothing."""


class Meter:
    """A Meter adds up the work of one task."""

    def __init__(self, network: Network) -> None:
        self.work = 0.0
        self._halt = network.halt

    def add(self, work: float) -> None:
        """Count a kernel's work, before its result is used. Raises HaltedError."""
        if self._halt[0]:
            raise HaltedError
        self.work += work


def lattices(arcs: int) -> float:
    """Return the work of building lattices."""
    return 0.2 + 9e-5 * arcs


def root_lattices(network: Network, max_nodes: int) -> float:
    """Return the work of building a whole component's lattices, whose size is not known yet."""
    return min(1e-4 * max_nodes, 4e-5 * network.units * network.steps**3)


def pruning(arcs: int) -> float:
    """Return the work of pruning lattices."""
    return 0.1 + 1.6e-5 * arcs


def column_generation(arcs: int, rows: int, rounds: int) -> float:
    """Return the work of so many rounds of column generation."""
    return 0.1 + rounds * (0.015 + 2.7e-6 * arcs + 1.8e-5 * rows**2)


def node(arcs: int, rows: int) -> float:
    """Return the typical work of bounding one node."""
    return pruning(arcs) + column_generation(arcs, rows, rounds=15)


def slice_overrun(network: Network, arcs: int, rows: int) -> float:
    """Return by how much a slice overruns: it ends only between visits, each of about three such bounds."""
    return 3 * node(arcs, rows or 4 * network.units)


def without_totals(network: Network, duals: Floats, rounds: int) -> float:
    """Return the work of column generation on lattices without totals, of about 1,000 arcs a unit."""
    return column_generation(1000 * network.units, network.units + int((duals != 0).sum()), rounds)


def beam(network: Network, labels: int) -> float:
    """Return the work of a beam search in which so many labels live, summed over the steps."""
    return 0.15 + labels * network.units * (2e-4 + 7e-6 * (network.units + network.wells))


def exact_dp(space: SearchSpace) -> float:
    """Return the work of the exact DP."""
    return 1 + 1.2e-6 * transitions(space)


def lp_relaxation(network: Network) -> float:
    """Return the work of the LP relaxation."""
    size = network.steps * network.units
    return 1 + 0.05 * size + 1.4e-5 * size**2


def responses(network: Network, flows: int) -> float:
    """Return the work of a round of the penalty heuristic in which so many flows respond."""
    locks = 1 + (network.run_lock[0] + network.rest_lock[0] + network.ruled).mean()
    return 0.08 + flows * 1.2e-3 * network.steps * min(float(locks), 12.0)


def attempt(network: Network, *, first: bool) -> float:
    """Return the work of an attempt at a first plan. In later ones, few flows are left to respond."""
    return (15 if first else 3) * responses(network, network.units)
