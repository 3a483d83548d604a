"""Work, counted instead of timed, so that a search takes the same course on every run.

The unit is about a millisecond of one core. The factors were fitted to timings; a poor fit costs
some balance between the threads, and nothing else.
"""

from planner.solver.dp.network import Network


class HaltedError(Exception):
    """The search was ended while a task ran, so what its kernels returned means nothing."""


class Meter:
    def __init__(self, network: Network) -> None:
        self.work = 0.0
        self._halt = network.halt

    def add(self, work: float) -> float:
        """Call it after each kernel, before the result is used."""
        if self._halt[0]:
            raise HaltedError
        self.work += work
        return work


def building(arcs: int) -> float:
    return 0.2 + 9e-5 * arcs


def pruning(arcs: int) -> float:
    return 0.1 + 1.6e-5 * arcs


def pricing(arcs: int, rows: int, rounds: int) -> float:
    return 0.1 + rounds * (0.015 + 2.7e-6 * arcs + 1.8e-5 * rows**2)


def beaming(network: Network, labels: int) -> float:
    return 0.15 + labels * network.units * (2e-4 + 7e-6 * (network.units + network.wells))


def tabling(moves: float) -> float:
    return 1 + 1.2e-6 * moves


def relaxing(network: Network) -> float:
    size = network.steps * network.units
    return 1 + 0.05 * size + 1.4e-5 * size**2


def responding(network: Network, turns: int) -> float:
    locks = 1 + (network.run_lock[0] + network.rest_lock[0] + network.ruled).mean()
    return 0.08 + turns * 1.2e-3 * network.steps * min(float(locks), 12.0)
