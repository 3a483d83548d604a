"""Runs the search of one problem on threads of the search's process. The front door polls it."""

import gc
import math
import threading
import time
from datetime import UTC, datetime, timedelta
from itertools import product

import numpy as np

from planner.child import hand_back_memory
from planner.hydraulics.search.bill import fixed_cost
from planner.hydraulics.search.improve import Improver
from planner.hydraulics.search.params import PARAMS
from planner.hydraulics.search.tally import COST, LOOKAHEAD, RULES, SUPPLY, Limits
from planner.hydraulics.search.walk import Walk
from planner.hydraulics.search.workbench import Run, Workbench
from planner.model.elements import Pump, PumpState, Reservoir
from planner.model.hydraulics import NETWORK, Hydraulics, ModelFile, PumpDrive, Tank
from planner.model.problem import Problem, Schedule
from planner.solver import PROOF_GAP, Outcome

_TINY_MODEL = """
[JUNCTIONS]
J 0 1
[RESERVOIRS]
R 0
[TANKS]
T 10 2 0 4 11.28 0
[PIPES]
L J T 100 200 100
[PUMPS]
P R J HEAD C
[CURVES]
C 10 20
[OPTIONS]
Units CMH
"""


def warm_up() -> None:
    """Load or compile the kernels, by a round of each kind on a tiny network."""
    model = ModelFile.of("", _TINY_MODEL)
    start, flat = datetime(2000, 1, 1, tzinfo=UTC), (1.0,)
    drive = PumpDrive(name="P", speeds=flat, price=flat)
    tank = Tank("T", (0.0, 4.0), (0.0, 400.0))
    problem = Problem(
        site="",
        timezone="UTC",
        currency="",
        edges=(start, start + timedelta(hours=1)),
        price=flat,
        reservoirs=(Reservoir(name="T", initial_m3=200.0, capacity_m3=400.0, min_m3=flat, max_m3=(400.0,)),),
        pumps=(Pump(name="P", target=NETWORK, states=(PumpState(flat, flat),) * 2),),
        hydraulics=Hydraulics(
            model=model, model_seconds=(0,), step_seconds=3600, tanks=(tank,), drives=(drive,)
        ),
    )
    bench = Workbench(problem, np.zeros(1, bool), 0.0)
    improver = Improver(bench, Walk(bench, bench.run(np.zeros((1, 1), np.int64))), 0)
    for _ in range(2):
        improver.round(0.0, 1.0)


def _may_earn(limits: Limits) -> bool:
    """Tell whether a tally's cost may be negative: by a price, by export that is spared, or by later days."""
    pays_to_export = (limits.spare_kw * limits.export_price < 0).any()
    return bool((limits.price < 0).any() or pays_to_export or limits.later_lines.any())


class Job:
    """A job begins to search as soon as it is made."""

    def __init__(
        self, problem: Problem, seeds: list[Schedule], seconds: float, memory_mb: float, threads: int
    ) -> None:
        self._problem, self._began, self._seconds = problem, time.monotonic(), seconds
        each_mb = (memory_mb - PARAMS.overhead_mb) / threads / 2
        self._bytes_each = float(np.clip(each_mb, *PARAMS.each_mb)) * 2**20
        self._halt = np.zeros(1, bool)
        self._walk: Walk | None = None
        self._lower_bound = -math.inf  # on a tally's cost
        self._fixed_cost = fixed_cost(problem)
        self._error: Exception | None = None
        self._has_walk = threading.Event()
        self._threads = [
            threading.Thread(target=self._guarded, args=(number, seeds), daemon=True)
            for number in range(threads)
        ]
        for thread in self._threads:
            thread.start()

    def halt(self) -> None:
        """Make the threads end after the solves that they are in."""
        self._halt[0] = True

    def has_ended(self, wait_seconds: float) -> bool:
        """Wait so long for the threads to end, and tell whether they have."""
        until = time.monotonic() + wait_seconds
        for thread in self._threads:
            thread.join(max(0.0, until - time.monotonic()))
        return not any(thread.is_alive() for thread in self._threads)

    def outcome(self) -> Outcome:
        """Return the best so far, which has no schedule until the seeds have been run."""
        if self._error:
            raise self._error
        if self._walk is None:
            return Outcome("dp")
        best = self._walk.best
        schedule = Schedule.of(self._problem, best.states.T.tolist())
        cost = float(best.total[COST]) if best.is_within_limits else math.inf
        return Outcome("dp", schedule, cost + self._fixed_cost, self._lower_bound + self._fixed_cost)

    def _guarded(self, number: int, seeds: list[Schedule]) -> None:
        try:
            self._search(number, seeds)
        except Exception as error:  # noqa: BLE001  A thread's boundary: the next report raises it.
            self._error = error
        finally:
            self._halt[0] = True
            self._has_walk.set()
            gc.collect()  # the process is kept, but not its engines and tables
            hand_back_memory()

    def _search(self, number: int, seeds: list[Schedule]) -> None:
        """Make rounds until a halt. Thread 0 also tries the seeds and a proof, and tells when to give up."""
        bench = Workbench(self._problem, self._halt, self._bytes_each)
        if number == 0:
            run_seconds = self._try_seeds(bench, seeds)
            if self._try_all(bench, run_seconds):
                return
        self._has_walk.wait()
        if (walk := self._walk) is None:
            return
        improver = Improver(bench, walk, number)
        while not (self._halt[0] or self._is_free(bench, walk.best) or (number == 0 and walk.has_converged)):
            share = (time.monotonic() - self._began) / max(self._seconds, 1e-3)
            improver.round(min(1.0, share), self._seconds)

    def _try_seeds(self, bench: Workbench, seeds: list[Schedule]) -> float:
        """Begin the walk from the best seed, and return how long a run takes."""
        began = time.monotonic()
        first, *others = (np.array(seed.pump_states, np.int64).T.copy() for seed in seeds)
        walk = Walk(bench, bench.run(first))
        run_seconds = time.monotonic() - began
        for states in others:
            if walk.best.total[[RULES, SUPPLY]].any() or time.monotonic() - self._began < self._seconds:
                walk.consider(bench.run(states, most_solves=walk.most_solves))
        self._walk = walk
        self._has_walk.set()
        return run_seconds

    def _try_all(self, bench: Workbench, run_seconds: float) -> bool:
        """Run every schedule if there are few, which is a proof. Tell whether that was done."""
        assert self._walk
        forced, walk = bench.limits.forced, self._walk
        free = np.nonzero(forced < 0)
        counts = [len(self._problem.pumps[link].states) for link in free[1]]
        if math.prod(counts) > min(PARAMS.most_enumerated, max(1.0, self._seconds / 2 / run_seconds)):
            return False
        least_cost, keeps_the_day = math.inf, False
        for chosen in product(*map(range, counts)):
            states = forced.copy()
            states[free] = chosen
            if not (run := bench.run(states)).is_whole:
                return True
            walk.offer(run)
            keeps_the_day |= not run.total[COST + 1 : LOOKAHEAD].any()
            least_cost = min(least_cost, run.total[COST] if run.is_within_limits else math.inf)
        self._lower_bound = float(least_cost) if least_cost < math.inf or not keeps_the_day else -math.inf
        return True

    def _is_free(self, bench: Workbench, best: Run) -> bool:
        """Tell whether a plan adds nothing to the bill where none can earn money, which is a proof too."""
        if best.is_within_limits and best.total[COST] <= PROOF_GAP and not _may_earn(bench.limits):
            self._lower_bound = 0.0
        return self._lower_bound > -math.inf
