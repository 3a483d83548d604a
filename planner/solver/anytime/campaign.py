"""The search of one piece of a network: what to do next, and what is known so far."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from planner.solver.anytime import work
from planner.solver.anytime.branching import Check, Node, Tree, root_node
from planner.solver.anytime.crew import Commit, Task
from planner.solver.anytime.first_plan import FirstPlan
from planner.solver.anytime.frontier import Frontier
from planner.solver.anytime.neighbourhoods import Neighbourhoods, Trial, attempt
from planner.solver.anytime.splits import Gains
from planner.solver.dp.box import Box
from planner.solver.dp.network import Floats, Ints, Network
from planner.solver.dp.region import TooLargeError, open_region
from planner.solver.dp.relaxation import Relaxation, relax
from planner.solver.dp.subnetwork import couplings

_SLICE_WORK = 25.0
_TRIAL_WORK_A_STEP = 0.8
_BYTES_PER_NODE = 260  # of the root's lattices, with all the copies that one visit makes
_COPIES = 5
_ALONE = 50  # a node whose lattices would not fit so many times is visited by one thread at a time
_MOST_SHARE, _LEAST_SHARE = 0.8, 0.15  # of the work, for neighbourhoods


class Campaign:
    def __init__(
        self, network: Network, box: Box, gap: float, most_bytes: float, check: Check | None
    ) -> None:
        self.states: Ints | None = None
        self.cost = math.inf
        self.work = 0.0
        self._network, self._box, self._gap, self._check = network, box, gap, check
        self._most_bytes = most_bytes
        self._floor = float(network.cost.min(axis=2).sum())
        self._frontier: Frontier | None = None
        self._prices: Floats | None = None  # the best known for the whole piece
        self._gains = Gains(network)
        self._neighbourhoods = Neighbourhoods(network)
        self._coupled = couplings(network)
        self._opening = [self._draft_task, self._root_task]
        self._drafts = self._drafting = self._slices = 0
        self._trial_work = self._stale_work = 0.0

    @property
    def lower_bound(self) -> float:
        """Infinite if there is no plan."""
        searched = min(self._frontier.lower_bound, self.cost - self._gap) if self._frontier else -math.inf
        return min(max(self._floor, searched), self.cost)

    @property
    def done(self) -> bool:
        return self.lower_bound >= self.cost - self._gap

    def raise_floor(self, lower_bound: float) -> None:
        self._floor = max(self._floor, lower_bound)

    def offer(self, states: Ints | None) -> float:
        """Keep the states if they are the best so far. Returns what they save."""
        if states is None:
            return 0.0
        cost = float(self._network.unit_costs(states).sum())
        gain = self.cost - cost
        if gain < 1e-9 or (self._check and not self._check(states)):
            return 0.0
        self.states, self.cost, self._stale_work = states, cost, 0.0
        return gain

    def next_task(self) -> Task | None:
        if self._opening:
            task: Task | None = self._opening.pop(0)()
        elif self.states is None:
            task = self._draft_task() if not self._drafting else self._branch_task()
        elif self._trial_work < self._trial_share() * self.work:
            task = self._trial_task(self.states)
        else:
            task = self._branch_task() or self._trial_task(self.states)
        self.work += task.work if task else 0.0
        return task

    def _trial_share(self) -> float:
        """Neighbourhoods get most of the work while they pay, and a larger network is given longer."""
        patience = 0.05 * self._network.steps * self._network.units**2
        return max(_LEAST_SHARE, _MOST_SHARE * patience / (patience + self._stale_work))

    def _draft_task(self) -> Task:
        network, seed = self._network, self._drafts
        self._drafts, self._drafting = seed + 1, self._drafting + 1
        round_work = work.responding(network, network.units)

        def run() -> Commit:
            rise = (2.0 if round_work > 5 else 1.5, 1.5, 1.2)[seed % 3]
            states = FirstPlan(network, self._box, seed, rise).finish(work.Meter(network))
            return partial(commit, states)

        def commit(states: Ints | None) -> None:
            self._drafting -= 1
            self.offer(states)

        return Task((15 if seed == 0 else 60) * round_work, run)

    def _root_task(self) -> Task:
        """The LP gives a first bound and prices. The lattices follow, if there is room for them."""
        network = self._network

        def run() -> Commit:
            relaxation = relax(network, self._box)
            work.Meter(network).add(0)
            return partial(commit, relaxation)

        def commit(relaxation: Relaxation) -> None:
            self.raise_floor(relaxation.lower_bound)
            self._prices = relaxation.prices
            self._opening.append(self._lattice_task)

        return Task(work.relaxing(network), run)

    def _lattice_task(self) -> Task:
        network, most_nodes = self._network, int(self._most_bytes / _BYTES_PER_NODE)

        def run() -> Commit:
            try:
                region = open_region(network, most_nodes, self._box.copy())
            except TooLargeError:
                return lambda: None
            work.Meter(network).add(0)
            if region is None:
                return partial(self.raise_floor, math.inf)
            return partial(
                commit, root_node(region._replace(lattices=region.lattices.trimmed()), self._prices)
            )

        def commit(root: Node) -> None:
            spare_bytes = self._most_bytes - _COPIES * root.lattices.size_bytes
            self._frontier = Frontier(root, max(0.3 * spare_bytes, 0.05 * self._most_bytes))

        return Task(min(500.0, 4e-5 * network.units * network.steps**3), run)

    def _branch_task(self) -> Task | None:
        frontier, network, cost = self._frontier, self._network, self.cost
        if frontier is None or (node := frontier.peek(cost - self._gap)) is None:
            return None
        if frontier.lent and _ALONE * node.lattices.size_bytes > self._most_bytes:
            return None
        frontier.lend()
        before = self._gains.sums.copy()
        self._slices += 1
        tree = Tree(network, cost, self._gap, 0.2 * self._most_bytes, Gains(network, before), self._check)
        tree.wide_runs = self._slices
        most_work = min(_SLICE_WORK, self._slices)  # short at first, to find work for the second thread

        def run() -> Commit:
            left = tree.explore(node, most_work)
            trimmed = {id(child.lattices): child.lattices for child in left}  # siblings may share theirs
            trimmed = {key: lattices.trimmed() for key, lattices in trimmed.items()}
            return partial(commit, [replace(child, lattices=trimmed[id(child.lattices)]) for child in left])

        def commit(left: list[Node]) -> None:
            self.offer(tree.states)
            if left and left[0].depth <= 1:
                self._prices = left[0].prices
            self._gains.sums += tree.gains.sums - before
            frontier.settle(node, left, self.cost - self._gap)

        rows = len(node.paths.flow) or 4 * network.units
        visit = work.pruning(node.lattices.arcs) + work.pricing(node.lattices.arcs, rows, 15)
        return Task(most_work + 3 * visit, run)

    def _trial_task(self, states: Ints) -> Task:
        most_work = _TRIAL_WORK_A_STEP * self._network.steps * min(10, 1 + self._stale_work / 1000)
        trial, prices = self._neighbourhoods.draw(most_work, 0.1 * self._most_bytes), self._prices
        expected = min(trial.kind.last_work, 3 * most_work)
        self._trial_work += expected
        self._stale_work += expected

        def run() -> Commit:
            result = attempt(self._network, states, trial, prices)
            return lambda: self._neighbourhoods.learn(
                trial, result, self._adopt(states, trial, result.states)
            )

        return Task(expected, run)

    def _adopt(self, start: Ints, trial: Trial, found: Ints | None) -> float:
        """Join a trial's gain with those made since it began, unless they touch."""
        if found is None or self.states is None:
            return 0.0
        moved = trial.units[(found != start[:, trial.units]).any(axis=0)]
        meanwhile = (self.states != start).any(axis=0)
        states = (start if self._coupled[np.ix_(moved, meanwhile)].any() else self.states).copy()
        states[:, moved] = found[:, np.isin(trial.units, moved)]
        return self.offer(states)
