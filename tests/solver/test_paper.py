"""The results of Bene and Selek (2012), with the paper's misprints corrected."""

from itertools import pairwise

import numpy as np
import pytest

from planner import solve
from planner.solver import Corridor, find_corridor
from planner.solver.corridor import volume_limits
from planner.solver.dp.beam import beam_search
from planner.solver.dp.duals import coupling_limits, empty_lagrangian, zero_duals
from planner.solver.dp.forward import Guide
from planner.solver.dp.lattice import build_lattices
from planner.solver.dp.network import Domain
from planner.solver.dp.translate import Translation
from tests.networks import WELL_LEVELS, change, paper, town

TABLE_4 = {100: 5830, 1000: 5920, 1600: 6115, 1700: None}
TABLE_5 = {
    100: (5755, 5755, 5755, 5755, 5755, 5755, 5755),
    1000: (5920, 5810, 5810, 5810, 5810, 5810, 5810),
    1600: (6115, 6030, 5920, 5920, 5975, 5920, 5920),
    1700: (None, 6295, 6245, 6245, 6245, 6085, 6085),
}
TABLE_6 = {100: 5755, 1000: 5810, 1600: 5920, 1700: 6085}


def assert_proves(problem, solver, cost):
    plan = solve(problem, solver, strict=True)
    assert (plan.status, plan.cost) == (("optimal", pytest.approx(cost)) if cost else ("infeasible", None))
    if cost and solver != "auto":
        assert plan.solver_name == solver


@pytest.mark.parametrize("solver", ["dp", "milp", "auto"])
@pytest.mark.parametrize("minimum", TABLE_4)
def test_table_4_with_the_fixed_well(minimum, solver):
    assert_proves(paper(minimum), solver, TABLE_4[minimum])


@pytest.mark.parametrize("levels", WELL_LEVELS)
@pytest.mark.parametrize("minimum", TABLE_5)
def test_table_5_with_discrete_well_flows(minimum, levels):
    assert_proves(paper(minimum, levels), "dp", TABLE_5[minimum][list(WELL_LEVELS).index(levels)])


@pytest.mark.parametrize("solver", ["dp-lp", "milp", "auto"])
@pytest.mark.parametrize("minimum", TABLE_6)
def test_table_6_with_the_continuous_well(minimum, solver):
    assert_proves(paper(minimum, "free"), solver, TABLE_6[minimum])


def states_a_step(problem, volume_limits):
    """The paper's forward DP as it stands: no bound, no presolve, and every state kept."""
    network = Translation(problem, volume_limits).network
    domain = Domain(np.zeros((24, 2)), np.full((24, 2), np.inf))
    lattices = build_lattices(network, domain, 10**5)
    lagrangian = empty_lagrangian(network, lattices.nodes, zero_duals(network))
    lagrangian.weights[:], lagrangian.to_go[:] = 0, 0
    guide = Guide(network, lattices, domain, coupling_limits(network), lagrangian, 0.0)
    found, labels = beam_search(guide, np.inf, 400_000)
    assert found.lower_bound == np.inf
    return found.cost, labels.tolist()


def test_figure_3_the_corridor_cuts_the_states_and_keeps_the_optimum():
    problem = paper()
    unlimited = Corridor(np.full((3, 24), -np.inf), np.full((3, 24), np.inf))
    _, merged = states_a_step(problem, unlimited)
    plain_cost, plain = states_a_step(problem, volume_limits(problem))
    cost, narrowed = states_a_step(problem, find_corridor(problem))
    assert cost == plain_cost == 5830
    assert merged[-1] < 1e-17 * 9**24
    assert all(few <= many <= most for few, many, most in zip(narrowed, plain, merged, strict=True))
    assert narrowed[-1] == plain[-1]
    assert max(many / few for few, many in zip(narrowed, plain, strict=True)) > 5
    print(*zip(merged, plain, narrowed, strict=True), sep="\n")


def test_among_equally_cheap_plans_the_pump_switches_least(each_search):
    plan = solve(town(prices=(1,) * 12))
    states = [0] + [step.pumps["P"].state for step in plan.steps]
    assert (sum(states), sum(a != b for a, b in pairwise(states))) == (6, 2)


def test_a_well_that_need_not_change_holds_its_flow(each_search):
    problem = change(paper(100, "free"), "R0", min_m3=(0.0,) * 24, max_m3=(9000.0,) * 24, capacity_m3=9000.0)
    plan = solve(change(problem, "R0", end_min_m3=0.0, end_max_m3=9000.0))
    assert [step.wells["W0"] for step in plan.steps] == pytest.approx([330] * 24)
