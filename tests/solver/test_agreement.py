"""The solvers against each other and against brute force, on seeded tiny networks."""

import math
import os
from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np
import pytest

from planner.model.elements import Reservoir, Well
from planner.model.errors import UnsupportedError
from planner.model.replay import CHECKS, replay
from planner.solver import Budget, find_corridor, find_schedule
from tests.bill_rules import BILL_RULES, with_bill_rules
from tests.brute_force import cheapest, combinations
from tests.networks import ALL_RULES, DP_RULES, change, random_problem, town, with_varying_pumps

SEEDS = range(2000 if os.environ.get("HYPOTHESIS_PROFILE") == "thorough" else 100)
DISCRETE = ("none", "fixed", "discrete")


@cache
def solved(seed, rules, wells):
    drawn = (random_problem(1000 * seed + draw, rules, wells) for draw in range(1000))
    problem = next(problem for problem in drawn if combinations(problem) <= 300)
    return problem, cheapest(problem)


def assert_finds(problem, solver, optimum, seed):
    outcome = find_schedule(problem, solver, Budget(60))
    if optimum is None:
        assert outcome.infeasible, seed
        return
    assert outcome.optimal, seed
    result = replay(problem, outcome.schedule)
    assert not result.breaches, seed
    assert result.objective == pytest.approx(outcome.cost, abs=1e-4), seed
    assert outcome.lower_bound - 1e-4 <= optimum <= outcome.cost + 1e-4, seed


@pytest.mark.parametrize("rules", [(), DP_RULES], ids=["plain", "ruled"])
@pytest.mark.parametrize(("solver", "wells"), [("dp", DISCRETE), ("dp-lp", ("continuous",))])
def test_the_dp_finds_what_brute_force_finds(solver, wells, rules, each_search):
    optima = [solved(seed, rules, wells)[1] for seed in SEEDS]
    assert None in optima and min(filter(None, optima)) < 0
    for seed in SEEDS:
        problem, optimum = solved(seed, rules, wells)
        assert_finds(problem, solver, optimum, seed)


@pytest.mark.parametrize("solver", ["milp", "auto"])
@pytest.mark.parametrize("rules", [(), DP_RULES, ALL_RULES], ids=["plain", "ruled", "all rules"])
def test_the_milp_and_auto_find_what_brute_force_finds(solver, rules):
    for seed in SEEDS[::2]:
        for wells in (DISCRETE, ("continuous",)):
            problem, optimum = solved(seed, rules, wells)
            assert_finds(problem, solver, optimum, seed)


@pytest.mark.parametrize("rule", [*BILL_RULES, "mixed"])
def test_auto_finds_what_brute_force_finds_under_the_rules_of_the_bill(rule):
    changed = 0
    for seed in SEEDS:
        draws, rules = range(1000 * seed, 1000 * seed + 1000), None if rule == "mixed" else [rule]
        drawn = (random_problem(draw, (*ALL_RULES, "well_costs"), steps=3) for draw in draws)
        pairs = (
            (plain, with_bill_rules(plain, draw, rules)) for plain, draw in zip(drawn, draws, strict=True)
        )
        plain, problem = next((a, b) for a, b in pairs if a != b and combinations(b) <= 64)
        assert_finds(problem, "auto", optimum := cheapest(problem), seed)
        changed += optimum is not None and abs(optimum - find_schedule(plain, "milp", Budget(60)).cost) > 0.01
    assert changed >= 3  # so the rule has bound


@pytest.mark.parametrize("rules", [(), DP_RULES], ids=["plain", "ruled"])
def test_the_dp_agrees_with_the_milp_on_days_too_long_for_brute_force(rules, each_search):
    for seed in SEEDS[::4]:
        problem = random_problem(seed, rules, steps=12)
        milp = find_schedule(problem, "milp", Budget(60))
        assert milp.optimal or milp.infeasible
        dp = find_schedule(problem, "dp-lp", Budget(60))
        assert (dp.optimal, dp.infeasible) == (milp.optimal, milp.infeasible), seed
        assert dp.cost == pytest.approx(milp.cost, abs=0.005), seed
        assert dp.lower_bound <= milp.cost + 1e-4, seed


@pytest.mark.parametrize("solver", ["dp-lp", "milp"])
def test_pumps_whose_flow_and_power_differ_by_step_are_planned_exactly(solver):
    for seed in SEEDS:
        problem = with_varying_pumps(solved(seed, DP_RULES, DISCRETE)[0], seed)
        assert_finds(problem, solver, cheapest(problem), seed)


def test_a_rule_that_the_dp_does_not_know_goes_to_the_milp(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class WithNewRule(Reservoir):
        max_drop_m3: float = 0.0

    monkeypatch.setitem(CHECKS, WithNewRule, CHECKS[Reservoir])
    (tank,) = town().reservoirs
    unused = WithNewRule(**{field.name: getattr(tank, field.name) for field in fields(tank)})
    problem = replace(town(), reservoirs=(unused,))
    assert find_schedule(problem, "auto", Budget(60)).solver_name == "dp"
    problem = change(problem, "R", max_drop_m3=1.0)
    assert find_schedule(problem, "auto", Budget(60)).solver_name == "milp"
    with pytest.raises(UnsupportedError, match="the max drop m3 of R"):
        find_schedule(problem, "dp", Budget(60))


def test_the_corridor_never_cuts_off_a_feasible_plan():
    """The MILP knows no corridor, and its plans for two price lists lie on different limits."""
    checked = 0
    for seed in SEEDS:
        problem = random_problem(seed, ALL_RULES, steps=6)
        low, high = find_corridor(problem)
        for variant in (problem, with_opposite_prices(problem)):
            if schedule := find_schedule(variant, "milp", Budget(60)).schedule:
                volumes = np.array(replay(problem, schedule).volumes_m3)
                assert (low - 1e-4 <= volumes).all() and (volumes <= high + 1e-4).all(), seed
                checked += 1
    assert checked > len(SEEDS)


def with_opposite_prices(problem):
    def opposite(priced):
        return replace(priced, price=tuple(-price for price in priced.price))

    return replace(opposite(problem), power_stations=tuple(map(opposite, problem.power_stations)))


@pytest.mark.parametrize(
    ("rule", "named"), [("transfers", "T0"), ("demand_charge", "E0"), ("well_costs", "W0")]
)
def test_the_dp_names_a_rule_that_it_cannot_hold(rule, named):
    problems = (random_problem(seed, (rule,), ("continuous",)) for seed in SEEDS)
    problem = next(problem for problem in problems if len(problem.reservoirs) > 1)
    with pytest.raises(UnsupportedError, match=named):
        find_schedule(problem, "dp-lp", Budget(math.inf))


@pytest.mark.parametrize("solver", ["dp-lp", "auto"])
def test_wells_in_one_reservoir_are_not_credited_with_each_others_switching_times(solver):
    """As one well they could give 50 m3/h and then 150, and spare the pump. But each must hold its flow."""
    held = Well(name="A", target="R", min_m3h=0.0, max_m3h=140.0, may_switch=(False,) * 6)
    small = replace(held, name="B", max_m3h=10.0, may_switch=(True,) * 6)
    problem = change(
        replace(town(prices=(1,) * 6), wells=(held, small)), "D", flow_m3h=(50.0,) * 3 + (150.0,) * 3
    )
    problem = change(problem, "R", min_m3=(300.0,) * 6, max_m3=(350.0,) * 6)
    assert cheapest(problem) == 30
    assert_finds(problem, solver, 30, solver)
