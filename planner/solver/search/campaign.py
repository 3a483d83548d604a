"""The search of one piece of a network: how its work is shared between better plans and the proof."""

from functools import partial

import numpy as np

from planner.solver.dp.box import Box
from planner.solver.dp.network import Ints
from planner.solver.dp.subnetwork import couplings
from planner.solver.search import work
from planner.solver.search.crew import Task
from planner.solver.search.first_plan import FirstPlan
from planner.solver.search.neighbourhoods import Neighbourhoods
from planner.solver.search.proof import Proof
from planner.solver.search.standing import Standing
from planner.solver.search.trials import Result, Trial, attempt

_TRIAL_WORK_A_STEP = 0.8
_MOST_SHARE, _LEAST_SHARE = 0.8, 0.15  # of the work, for trials


class Campaign:
    def __init__(self, standing: Standing, box: Box, most_bytes: float) -> None:
        self.standing = standing
        self.work = 0.0
        self._network, self._most_bytes = standing.network, most_bytes
        self.proof = Proof(standing, box, most_bytes)
        self._neighbourhoods = Neighbourhoods(self._network)
        self._coupled = couplings(self._network)
        self.failed_drafts, self._drafting = 0, False
        self._first_plan = FirstPlan(self._network)
        self._trial_work = self._stale_work = 0.0

    def next_task(self) -> Task | None:
        task = self._choose()
        self.work += task.work if task else 0.0
        return task

    def _choose(self) -> Task | None:
        states = self.standing.states
        if states is None and not self._drafting:
            return self._draft_task()
        if task := self.proof.opening_task(self.work):
            return task
        if states is None:
            return self.proof.branch_task(alone=True)  # the draft must not queue behind it
        if self._trial_work < self._trial_share() * self.work:
            return self._trial_task(states)
        return self.proof.branch_task() or self._trial_task(states)

    def _trial_share(self) -> float:
        """Trials get most of the work while they pay, and a larger network is given longer."""
        patience = 0.05 * self._network.steps * self._network.units**2
        return max(_LEAST_SHARE, _MOST_SHARE * patience / (patience + self._stale_work))

    def _draft_task(self) -> Task:
        self._drafting, box = True, self.proof.box

        def commit(states: Ints | None) -> None:
            self._drafting = False
            self.failed_drafts += states is None
            self.standing.offer(states)

        expected = (3 if self.failed_drafts else 15) * work.responding(self._network, self._network.units)
        return Task(expected, lambda: partial(commit, self._first_plan.attempt(box)))

    def _trial_task(self, states: Ints) -> Task:
        most_work = _TRIAL_WORK_A_STEP * self._network.steps * min(10, 1 + self._stale_work / 1000)
        trial, expected = self._neighbourhoods.draw(most_work, 0.1 * self._most_bytes)
        self._trial_work += expected
        self._stale_work += expected

        def commit(result: Result) -> None:
            gain = 0.0 if result.states is None else self._adopt(states, trial, result.states)
            self._neighbourhoods.learn(trial, result, gain)
            self._stale_work *= not gain

        return Task(expected, lambda: partial(commit, attempt(self._network, states, trial)))

    def _adopt(self, start: Ints, trial: Trial, found: Ints) -> float:
        """Join a trial's gain with those made since it began, unless they touch."""
        best = self.standing.states
        assert best is not None
        moved = trial.units[(found != start[:, trial.units]).any(axis=0)]
        meanwhile = (best != start).any(axis=0)
        states = (start if self._coupled[np.ix_(moved, meanwhile)].any() else best).copy()
        states[:, moved] = found[:, np.isin(trial.units, moved)]
        return self.standing.offer(states)
