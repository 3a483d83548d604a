"""Runs HiGHS on a programme, within a budget."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from planner.solver.budget import PROOF_GAP, Budget, MemoryGuard
from planner.solver.milp.program import Program, Terms, Values, merged

_THREAD = "highs"
_POLL_SECONDS = 0.02
_GRACE_SECONDS = 0.05


@dataclass(frozen=True)
class Task:
    """Minimise `objective` over a programme, with some sums capped and some columns fixed."""

    objective: Terms
    caps: Sequence[tuple[Terms, float]] = ()
    fixed: Mapping[int, float] = field(default_factory=dict)
    start: Values | None = None
    relaxed: bool = False  # drop integrality
    gap: float = PROOF_GAP / 2
    relative_gap: float = 0.0
    max_nodes: int | None = None


class Result(NamedTuple):
    values: Values | None
    bound: float  # math.inf proves that there is no solution


class Run:
    """HiGHS on a thread of its own, since it can be seconds late in noticing a limit or a stop.

    A run that does not end on time is left to end by itself, and its best solution so far is used.
    """

    def __init__(self, program: Program, task: Task, budget: Budget) -> None:
        self.best = Result(None, -math.inf)
        self._program, self._task, self._budget = program, task, budget
        self._cancelled = False
        self._error: Exception | None = None

    def finish(self, on_poll: Callable[[], None] | None = None) -> Result:
        if self._budget.spent:
            return self.best
        memory = MemoryGuard(self._budget)
        thread = threading.Thread(target=self._run, name=_THREAD)
        thread.start()
        try:
            thread.join(min(_POLL_SECONDS, self._budget.remaining_seconds))
            while thread.is_alive() and not self._budget.spent and not memory.tripped:
                if on_poll:
                    on_poll()
                thread.join(min(_POLL_SECONDS, self._budget.remaining_seconds))
        finally:
            self._cancelled = True
        thread.join(_GRACE_SECONDS)
        if self._error:
            raise self._error
        return self.best

    def _run(self) -> None:
        try:
            self._solve(presolve=True)
        except Exception as error:  # noqa: BLE001  A thread's boundary: `finish` raises it again.
            self._error = error

    def _solve(self, *, presolve: bool) -> None:
        highs = load(self._program, self._task)
        highs.setOptionValue("time_limit", min(self._budget.remaining_seconds, 1e9))
        highs.setOptionValue("presolve", "choose" if presolve else "off")
        highs.cbMipInterrupt.subscribe(self._on_progress)
        highs.cbMipImprovingSolution.subscribe(self._on_solution)
        highs.run()
        status = highs.getModelStatus().name
        if status in ("kSolveError", "kPresolveError", "kPostsolveError") and presolve:
            self._solve(presolve=False)
        else:
            self._collect(highs, status)

    def _collect(self, highs: Any, status: str) -> None:
        info, (values, bound) = highs.getInfo(), self.best
        if info.primal_solution_status == 2:  # feasible
            values = np.array(highs.getSolution().col_value)
        if status in ("kInfeasible", "kUnboundedOrInfeasible"):
            values, bound = None, math.inf
        elif self._task.relaxed or not any(self._program.integer):
            bound = info.objective_function_value if status == "kOptimal" else -math.inf
        elif status in ("kOptimal", "kTimeLimit", "kInterrupt", "kSolutionLimit"):
            bound = max(bound, info.mip_dual_bound) if math.isfinite(info.mip_dual_bound) else bound
        self.best = Result(values, bound)

    def _on_progress(self, event: Any) -> None:
        if self.best.bound < (bound := event.data_out.mip_dual_bound) < math.inf:
            self.best = Result(self.best.values, bound)
        if self._cancelled:
            event.interrupt()

    def _on_solution(self, event: Any) -> None:
        self.best = Result(np.array(event.data_out.mip_solution), self.best.bound)


def is_running() -> bool:
    """Whether a run that was left to end by itself is still at it."""
    return any(thread.name == _THREAD for thread in threading.enumerate())


def minimise(program: Program, task: Task, budget: Budget) -> Result:
    return Run(program, task, budget).finish()


def new_highs() -> Any:
    import highspy

    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    return highs


def load(program: Program, task: Task) -> Any:
    import highspy

    highs = new_highs()
    options = {"mip_rel_gap": task.relative_gap, "mip_abs_gap": task.gap}
    if task.max_nodes is not None:
        options["mip_max_nodes"] = task.max_nodes
    for name, value in options.items():
        highs.setOptionValue(name, value)
    _pass_model(highs, program, task)
    for terms, most in task.caps:
        columns, factors = _arrays(merged(terms))
        highs.addRow(-math.inf, most, len(columns), columns, factors)
    if task.start is not None:
        start = highspy.HighsSolution()
        start.col_value = task.start.tolist()
        highs.setSolution(start)
    return highs


def _pass_model(highs: Any, program: Program, task: Task) -> None:
    low, high, cost = np.array(program.low, float), np.array(program.high, float), np.zeros(len(program.low))
    low[list(task.fixed)] = high[list(task.fixed)] = list(task.fixed.values())
    np.add.at(cost, *_arrays(task.objective))
    columns, factors = _arrays(program.entries)
    integer = np.array(program.integer, np.int32) * (not task.relaxed)
    row_wise, minimum = 2, 1
    highs.passModel(
        *(len(low), len(program.row_low), len(columns), row_wise, minimum, 0.0, cost, low, high),
        *(np.array(program.row_low, float), np.array(program.row_high, float)),
        *(np.array(program.row_start, np.int32), columns, factors, integer),
    )


def _arrays(terms: Terms) -> tuple[Any, Values]:
    return np.array([column for column, _ in terms], np.int32), np.array([value for _, value in terms], float)
