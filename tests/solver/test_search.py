"""The DP's search: its components, its limit on work, and what it tells the log."""

import logging
import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.ablation import SWITCHES, without
from benchmarks.generator import network
from planner.solver import Budget
from planner.solver.dp import subnetwork
from planner.solver.dp.translate import Translation
from planner.solver.search.solve import solve_dp
from tests.networks import paper
from tests.record.parts import after_work


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.DEBUG, "planner.solver")
    return caplog


def methods(log, figure):
    return re.findall(rf"{figure} .* by (.*)", log.text)


def test_the_log_credits_a_small_site_to_the_exact_dp(log):
    solve_dp(paper(), Budget(60))
    assert methods(log, "plan") == methods(log, "bound") == ["exact DP"]


def test_the_log_names_the_method_behind_each_plan_and_bound(log):
    after_work(network(2, 8, 24), 1000)
    first, *later = methods(log, "plan")
    assert first == "construction heuristic"
    assert all(re.fullmatch(r"beam search|large neighbourhood search \(.+\)|tidying", each) for each in later)
    bounds = list(dict.fromkeys(methods(log, "bound")))
    assert bounds == ["presolve", "LP relaxation", "column generation", "branch and bound"]
    assert re.search(
        r"components 1, searched 1, subproblems [1-9]\d*, nodes [1-9]\d*, work 1\d\d\d", log.text
    )


def test_the_log_credits_a_given_schedule_to_no_method(log):
    problem = network(2, 8, 24)
    start = after_work(problem, 30)
    log.clear()
    assert solve_dp(problem, Budget(60, work_limit=0), start.schedule).cost <= start.cost
    assert methods(log, "plan")[0] == "the given schedule"


def test_a_limit_on_work_gives_the_same_outcome_on_any_number_of_threads():
    problem = network(2, 8, 24)
    one, three = (solve_dp(problem, Budget(600, work_limit=200, threads=count)) for count in (1, 3))
    assert one == three
    assert not one.optimal


@pytest.mark.parametrize("method", SWITCHES)
def test_the_bound_is_true_without_any_one_method(method):
    problem, budget = network(2, 5, 12), Budget(600, work_limit=300)
    full = solve_dp(problem, replace(budget, work_limit=np.inf))
    outcome = solve_dp(problem, budget, params=without(method))
    assert outcome.lower_bound - 1e-6 <= full.cost <= outcome.cost + 0.005


def test_scipy_finds_the_same_components_as_the_powers_of_the_matrix(monkeypatch):
    whole = Translation(network(5, 16, 24)).network
    every_other = np.arange(0, whole.units, 2)
    split = subnetwork.with_others_fixed(whole, every_other, np.zeros((whole.steps, whole.units), int))
    by_powers = [units.tolist() for units, _ in subnetwork.components(split)]
    monkeypatch.setattr(subnetwork, "SCIPY_FROM_UNITS", 0)
    assert [units.tolist() for units, _ in subnetwork.components(split)] == by_powers
    assert 1 < len(by_powers) < len(every_other)


def test_the_repair_ends_a_deadlock_that_the_penalties_leave(log):
    problem, budget = network(49, 6, 24), Budget(600, work_limit=100)
    assert solve_dp(problem, budget, params=without("repair")).schedule is None
    solve_dp(problem, budget)
    assert methods(log, "plan")[0] == "repair"
