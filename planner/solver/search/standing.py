"""The best plan for one piece of a network, and what is known about any better one."""

import math

from planner.solver.dp.network import Ints, Network


class Standing:
    """A plan is worth seeking only if it saves more than `gap`."""

    def __init__(self, network: Network, gap: float) -> None:
        self.network, self.gap = network, gap
        self.states: Ints | None = None
        self.cost = math.inf
        self._floor = float(network.cost.min(axis=2).sum())

    @property
    def cutoff(self) -> float:
        return self.cost - self.gap

    @property
    def lower_bound(self) -> float:
        """Infinite if there is no plan."""
        return min(self._floor, self.cost)

    @property
    def proven(self) -> bool:
        return self._floor >= self.cutoff

    def raise_floor(self, lower_bound: float) -> None:
        self._floor = max(self._floor, lower_bound)

    def offer(self, states: Ints | None) -> float:
        """Keep the states if they are the best so far. Returns what they save."""
        if states is None:
            return 0.0
        cost = float(self.network.unit_costs(states).sum())
        gain = self.cost - cost
        if gain < 1e-9:
            return 0.0
        self.states, self.cost = states, cost
        return gain
