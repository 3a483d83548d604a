"""Holds the best plan for one component of a network, and what is known about any better one."""

import math
from collections.abc import Callable

from planner.solver.dp.network import Ints, Network

_LEAST_GAIN = 1e-9


class Incumbent:
    """An Incumbent holds the best plan and the lower bound.

    Another plan is worth seeking only if it saves more than `gap`. `report` is told each method that gains.
    """

    def __init__(self, network: Network, gap: float, report: Callable[[str], None]) -> None:
        self.network, self.gap, self.report = network, gap, report
        self.states: Ints | None = None
        self.cost = math.inf
        self._bound = float(network.cost.min(axis=2).sum())

    @property
    def cutoff(self) -> float:
        """Return the cost that a plan must stay below to be worth seeking."""
        return self.cost - self.gap

    @property
    def lower_bound(self) -> float:
        """Return the least that any plan can cost. It is infinite if there is none."""
        return min(self._bound, self.cost)

    @property
    def proven(self) -> bool:
        """Return whether the plan is optimal, or there is none."""
        return self._bound >= self.cutoff

    def update(self, method: str, states: Ints | None = None, lower_bound: float = -math.inf) -> float:
        """Keep a plan if it is the cheapest so far, and a bound if it is the highest. Return the saving."""
        saving = 0.0
        if states is not None and self.cost - (cost := self.network.plan_cost(states)) >= _LEAST_GAIN:
            saving = self.cost - cost
            self.states, self.cost = states, cost
        if saving or lower_bound > self._bound:
            self._bound = max(self._bound, lower_bound)
            self.report(method)
        return saving
