"""General solvers on the same problem: one core, zero gap, and only the solve is timed.

All get the same rows and columns. Call them through `isolated`: OR-Tools brings a HiGHS of its own,
which cannot share a process with highspy, and peak memory is that of a process.
"""

import math
import multiprocessing
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from planner.model.problem import Problem
from planner.solver.milp.highs import MilpTask, load
from planner.solver.milp.rules import formulate
from planner.solver.milp.states import Binaries, RunningTotals

MILP_PEERS = ("highs-plain", "highs-totals", "scip-plain", "scip-totals")
PEERS = (*MILP_PEERS, "cp-sat")


@dataclass
class Measurement:
    solver: str
    cost: float | None = None
    bound: float | None = None
    proven: bool = False  # optimal, or without a cost infeasible
    seconds: float = 0.0
    peak_mb: float | None = None
    curve: list[tuple[float, float]] = field(default_factory=list)  # seconds and cost of each better plan

    @property
    def first_plan_seconds(self) -> float | None:
        return self.curve[0][0] if self.curve else None

    def found(self, seconds: float, cost: float) -> None:
        if not self.curve or cost < self.curve[-1][1] - 1e-6:
            self.curve.append((seconds, cost))
        self.cost = self.curve[-1][1]


def isolated(function: Callable, *arguments: object):
    """The function's result from a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_mb() -> float | None:
    """Not from getrusage, whose figure starts at the size of the parent process."""
    status = Path("/proc/self/status")
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024 if status.exists() else None


def cores() -> list[int | None]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [None]


def run_peer(peer: str, problem: Problem, time_limit: float, core: int | None = None) -> Measurement:
    if core is not None:
        os.sched_setaffinity(0, {core})
    model = formulate(problem, state_form=Binaries if peer.endswith("plain") else RunningTotals)
    measurement = Measurement(peer)
    {"highs": _highs, "scip": _scip, "cp": _cp_sat}[peer.split("-")[0]](model, time_limit, measurement)
    if measurement.bound is not None and not abs(measurement.bound) < 1e19:
        measurement.bound = None
    measurement.peak_mb = peak_mb()
    return measurement


def _columns(model):
    lp = model.to_highs().getLp()
    return list(zip(lp.col_lower_, lp.col_upper_, model.integer.tolist(), strict=True))


def _rows(model):
    highs = model.to_highs()
    highs.ensureRowwise()
    lp = highs.getLp()
    entries = list(zip(lp.a_matrix_.index_, lp.a_matrix_.value_, strict=True))
    terms = [entries[first:last] for first, last in pairwise(lp.a_matrix_.start_)]
    return [row for row in zip(terms, lp.row_lower_, lp.row_upper_, strict=True) if row[0]]


def _highs(model, time_limit, measurement):
    highs = load(model, MilpTask(model.cost, gap=1e-6))
    highs.setOptionValue("time_limit", float(time_limit))
    highs.cbMipImprovingSolution.subscribe(
        lambda event: measurement.found(time.perf_counter() - began, event.data_out.objective_function_value)
    )
    began = time.perf_counter()
    highs.run()
    measurement.seconds = time.perf_counter() - began
    info = highs.getInfo()
    if info.primal_solution_status == 2:
        measurement.found(measurement.seconds, info.objective_function_value)
    measurement.bound = info.mip_dual_bound
    measurement.proven = highs.getModelStatus().name in ("kOptimal", "kInfeasible")


def _scip(model, time_limit, measurement):
    from pyscipopt import SCIP_EVENTTYPE, quicksum
    from pyscipopt import Model as Scip

    scip = Scip()
    scip.hideOutput()
    scip.setParams({"limits/time": time_limit, "limits/gap": 0.0, "limits/absgap": 1e-6})
    columns = [
        scip.addVar(vtype=("B" if high == 1 else "I") if integer else "C", lb=_finite(low), ub=_finite(high))
        for low, high, integer in _columns(model)
    ]
    for terms, low, high in _rows(model):
        total = quicksum(factor * columns[column] for column, factor in terms)
        scip.addCons(
            total <= high
            if low == -math.inf
            else total >= low
            if high == math.inf
            else low <= (total <= high)
        )
    scip.setObjective(quicksum(factor * columns[column] for column, factor in model.cost))
    scip.attachEventHandlerCallback(
        lambda *_: measurement.found(time.perf_counter() - began, scip.getSolObjVal(scip.getBestSol())),
        [SCIP_EVENTTYPE.BESTSOLFOUND],
    )
    began = time.perf_counter()
    scip.optimize()
    measurement.seconds = time.perf_counter() - began
    if scip.getNSols():
        measurement.found(measurement.seconds, scip.getObjVal())
    measurement.bound = scip.getDualbound()
    measurement.proven = scip.getStatus() in ("optimal", "infeasible", "gaplimit")


def _finite(value):
    return value if math.isfinite(value) else None


def _cp_sat(model, time_limit, measurement):
    """It knows only whole numbers: continuous flows go in hundredths, and its bound holds for that grid.

    Its strength is a portfolio of searches, so eight of them take turns on its one core.
    """
    from ortools.sat.python import cp_model

    class Recorder(cp_model.CpSolverSolutionCallback):
        def on_solution_callback(self):
            measurement.found(time.perf_counter() - began, self.objective_value)

    built, solver = _whole_numbers(cp_model, model), cp_model.CpSolver()
    solver.parameters.num_workers = 8
    solver.parameters.max_time_in_seconds = time_limit
    began = time.perf_counter()
    status = solver.solve(built, Recorder())
    measurement.seconds = time.perf_counter() - began
    if measurement.cost is not None:
        measurement.bound = solver.best_objective_bound
    measurement.proven = status in (cp_model.OPTIMAL, cp_model.INFEASIBLE)


def _whole_numbers(cp_model, model):
    built, row_scale = cp_model.CpModel(), 10**6
    bounds = _columns(model)
    # A free column is a sum of flows times hours, and so needs a finer grid than the flows.
    scales = [
        1 if integer or high == 1 else 10**4 if low == -math.inf else 100 for low, high, integer in bounds
    ]
    columns = [
        built.new_int_var(round(max(low, -1e6) * scale), round(min(high, 1e6) * scale), "")
        for (low, high, _), scale in zip(bounds, scales, strict=True)
    ]
    for terms, low, high in _rows(model):
        total = sum(round(factor * row_scale / scales[column]) * columns[column] for column, factor in terms)
        built.add_linear_constraint(
            total, round(max(low, -1e9) * row_scale), round(min(high, 1e9) * row_scale)
        )
    built.minimize(sum(factor / scales[column] * columns[column] for column, factor in model.cost))
    return built
