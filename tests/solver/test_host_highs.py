"""A program may use HiGHS too, and neither side notices the other. A failure of HiGHS is never silent."""

import math
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest

from planner import solve
from planner.solver import Budget
from planner.solver.milp.highs import MilpResult, MilpTask, minimise
from planner.solver.milp.rules import formulate
from planner.solver.program import Program
from tests.networks import paper


def hosts_own_run(threads):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", threads)
    highs.addConstr(highs.addVariable(0, 1) >= 0.5)
    return highs.run().name


@pytest.mark.parametrize("solver", ["auto", "dp-lp", "milp"])
@pytest.mark.parametrize("before", [None, 1, 3])
def test_the_hosts_threads_option_and_the_planners_do_not_meet(solver, before):
    def host():
        assert before is None or hosts_own_run(before) == "kOk"
        plan = solve(paper(well="free"), solver)
        assert hosts_own_run(before or 2) == "kOk"
        return plan

    with ThreadPoolExecutor(1) as its_thread:
        plan = its_thread.submit(host).result()
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(5755))
    assert (plan.solver_name == "milp") == (solver == "milp")


def test_a_program_that_highs_refuses_proves_nothing_and_is_reported(caplog):
    program = Program()
    [(column, _)] = program.column(0, 1)
    program.row([(column, 1e30)], low=1)
    assert program.solve_lp().cost == -math.inf
    assert minimise(program, MilpTask([]), Budget(60)) == MilpResult()
    assert caplog.text.count("HiGHS failed to take a program") == 2


@pytest.mark.parametrize(("returned_m3h", "ordered_m3h"), [(500.0000006, 500), (-0.0000006, 0)])
def test_a_flow_that_highs_returns_just_past_its_range_is_ordered_within_it(returned_m3h, ordered_m3h):
    model = formulate(paper(well="free"))
    values = np.zeros(len(model.integer))
    [(column, _)] = model.flow_m3h["W0"][-1]
    values[column] = returned_m3h
    assert model.decode(values).well_flows_m3h[0][-1] == ordered_m3h
