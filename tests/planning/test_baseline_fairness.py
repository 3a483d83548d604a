"""Level-switch control is a rival that a utility would recognise as its own."""

from dataclasses import replace

import pytest

from planner.model.elements import PumpState
from planner.model.replay import replay
from planner.planning.baseline.cost import baseline_cost, storage_allowance
from planner.planning.baseline.level_control import level_control, rival_control
from planner.planning.simulators import simulator_for
from planner.planning.solve import solve
from tests.bad_days import chain
from tests.networks import ALL_RULES, change, paper, random_problem, states, town


def at_flat_price(problem):
    flat = (0.2,) * problem.steps
    return replace(
        problem, price=flat, power_stations=tuple(replace(s, price=flat) for s in problem.power_stations)
    )


def with_rules(problem):
    rules = {"min_run_minutes": 180.0, "min_rest_minutes": 120.0, "max_starts": 3}
    return replace(problem, pumps=tuple(replace(pump, **rules) for pump in problem.pumps))


@pytest.mark.parametrize(
    "problem", [paper(), paper(1000), paper(well="free"), with_rules(paper()), chain(6, 48)]
)
def test_it_keeps_power_caps_run_times_and_every_minimum(problem):
    result = replay(problem, level_control(problem))
    assert not result.hard_breaches
    assert not [breach for breach in result.breaches if breach.kind in ("below_min", "unserved")]


def test_it_keeps_a_power_cap_by_time_of_day_and_an_outage():
    problem = change(paper(), "E0", max_kw=(300.0,) * 17 + (110.0,) * 3 + (300.0,) * 4)
    problem = change(problem, "P1", forced=(None,) * 6 + (0,) * 4 + (None,) * 14)
    assert not replay(problem, level_control(problem)).hard_breaches


def test_it_does_not_look_at_prices():
    assert level_control(paper()) == level_control(at_flat_price(paper()))


def test_it_runs_between_two_set_points_and_does_not_hunt():
    problem = town(prices=(1,) * 48)
    result = replay(problem, level_control(problem))
    assert 3 <= result.starts[0] <= 6
    assert min(result.volumes_m3[0]) >= 250 and max(result.volumes_m3[0]) <= 600


def test_it_prefers_the_most_efficient_state():
    problem = town(prices=(1,) * 24, states=states(24, (60, 30), (100, 10), (200, 60)))
    assert set(level_control(problem).pump_states[0]) == {0, 2}


def with_later_change(first, later):
    """The town's pump has one (flow, power) in each state in the first step, and another after it."""
    rows = [zip(one, *[other] * 23, strict=True) for one, other in zip(first, later, strict=True)]
    return town(prices=(1,) * 24, states=(*states(24), *(PumpState(*row) for row in rows)))


def test_it_goes_by_each_steps_own_flow():
    problem = with_later_change([(1000, 10)], [(60, 10)])
    result = replay(problem, level_control(problem))
    assert min(result.volumes_m3[0][1:]) >= 250 and not result.hard_breaches


def test_it_goes_by_each_steps_own_power():
    problem = with_later_change([(100, 10), (110, 20)], [(100, 30), (110, 20)])
    assert set(level_control(problem).pump_states[0][1:]) == {0, 2}
    capped = change(with_later_change([(100, 10)], [(100, 30)]), "E", max_kw=(20.0,) * 24)
    assert not replay(capped, level_control(capped)).hard_breaches


def test_stored_water_is_valued_at_the_whole_days_efficiency():
    problem = with_later_change([(100, 34)], [(100, 10)])
    assert storage_allowance(problem, {"R": 100}, {"R": 0}) == pytest.approx(11)


@pytest.mark.parametrize("initial_m3", [150.0, 300.0, 900.0])
def test_at_a_flat_price_with_one_state_nothing_is_saved_wherever_the_day_ends(initial_m3):
    plan = solve(at_flat_price(change(town(prices=(1,) * 24), "R", initial_m3=initial_m3)))
    assert plan.baseline_cost == pytest.approx(plan.cost)


def test_stored_water_is_valued_through_every_lift_on_its_way():
    plan = solve(at_flat_price(chain(3, 12)))
    assert plan.baseline_cost == pytest.approx(plan.cost)


def test_a_plan_that_leaves_demand_unserved_saves_nothing_by_it():
    problem = at_flat_price(change(town(prices=(1,) * 24), "R", end_min_m3=0))
    idle = replay(problem, level_control(problem, idle=True))
    assert baseline_cost(simulator_for(problem), idle) == pytest.approx(0, abs=1e-6) == idle.cost


@pytest.mark.parametrize("seed", range(30))
def test_level_control_saves_nothing_against_itself(seed):
    problem = random_problem(seed, [rule for rule in ALL_RULES if rule != "lookahead"])
    for station in problem.power_stations:  # no plan has raised a peak
        charges = tuple(replace(charge, given_kw=charge.peak_kw) for charge in station.charges)
        problem = change(problem, station.name, charges=charges)
    own = replay(problem, rival_control(problem))
    assert baseline_cost(simulator_for(problem), own) == pytest.approx(own.cost)
