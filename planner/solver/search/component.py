"""Shares the work on one connected component between better plans and the bound."""

import math

from planner.solver.dp.network import Domain
from planner.solver.params import SearchParams
from planner.solver.search.branch_and_bound import BranchAndBound
from planner.solver.search.construction import ConstructionHeuristic
from planner.solver.search.incumbent import Incumbent
from planner.solver.search.neighbourhood_search import NeighbourhoodSearch
from planner.solver.search.scheduler import Task


class ComponentSearch:
    """A ComponentSearch decides which method gets a component's next task."""

    def __init__(self, incumbent: Incumbent, domain: Domain, params: SearchParams, max_bytes: float) -> None:
        self.work = 0.0  # that its tasks so far were expected to take
        self.construction = ConstructionHeuristic(incumbent, domain, params)
        self.neighbourhood_search = NeighbourhoodSearch(incumbent, params, max_bytes)
        self.branch_and_bound = BranchAndBound(incumbent, domain, params, max_bytes)
        self._incumbent, self._params = incumbent, params

    def turn(self) -> tuple[bool, float]:
        """Return its place in the queue. Those without a plan come first; the rest get work by their gaps."""
        if self._incumbent.states is None:
            return False, self.work
        return True, self.work / math.sqrt(self._incumbent.cost - self._incumbent.lower_bound)

    def gives_up(self, patience: float) -> bool:
        """Return whether it still has no plan after so much work, and enough attempts at one."""
        attempted = self.construction.failures >= self._params.construction.attempts_to_give_up
        return self._incumbent.states is None and self.work > patience and attempted

    def next_task(self) -> Task | None:
        """Return its next task, or None if it must wait for a result."""
        if task := self._choose():
            self.work += task.work
        return task

    def _choose(self) -> Task | None:
        """Return an attempt at a first plan, else a due stage of the root, else a subproblem or a slice."""
        has_plan, tree = self._incumbent.states is not None, self.branch_and_bound
        if not has_plan and not self.construction.is_running:
            return self.construction.next_task(tree.domain)
        if task := tree.root_task(self.work):
            return task
        if not has_plan:
            return tree.tree_task(alone=True)  # the next attempt at a plan must not queue behind several
        if self.neighbourhood_search.is_due(self.work):
            return self.neighbourhood_search.next_task() or tree.tree_task()
        return tree.tree_task() or self.neighbourhood_search.next_task()
