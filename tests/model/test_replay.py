"""Each schedule is worked out by hand: a pump of 100 m3/h and 10 kW, and a demand of 50 m3/h."""

import math
from dataclasses import astuple, replace

import pytest

from planner.model.elements import DemandCharge, Transfer, Well
from planner.model.problem import Schedule
from planner.model.replay import replay
from planner.model.state import PumpHistory, WellHistory
from tests.networks import change, edges, reservoir, town

GOOD = (1, 1, 0, 0, 1, 0)
OFF = (0,) * 6


def broken(problem, *pumps, wells=(), transfers=()):
    """Kind, step and amount of each breach."""
    breaches = replay(problem, Schedule(pumps, wells, transfers)).breaches
    return [(breach.kind, breach.step, round(breach.amount, 6)) for breach in breaches]


def with_well(**fields):
    usual = {"min_m3h": 10.0, "max_m3h": 60.0, "may_switch": (True, False, False) * 2}
    return replace(town(), wells=(Well(name="W", target="R", **usual | fields),))


def with_transfer(**fields):
    link = Transfer(name="T", source="Big", target="R", max_m3h=80.0, **fields)
    return replace(
        town(), reservoirs=(*town().reservoirs, reservoir("Big", 6, 0, 9000, 500)), transfers=(link,)
    )


def test_volumes_energy_and_cost_add_up():
    result = replay(town(start_cost=4.0), Schedule((GOOD,)))
    assert result.volumes_m3 == [[350, 400, 350, 300, 350, 300]]
    assert (result.energy_kwh, result.starts, result.breaches) == (30, (2,), ())
    assert astuple(result.cost_breakdown) == (30, 8, 0, 0)


def test_a_short_step_moves_and_costs_less():
    result = replay(replace(town(), edges=edges([15, 60, 60, 60, 60, 60])), Schedule((GOOD,)))
    assert (result.volumes_m3[0][0], result.cost) == (312.5, 22.5)


def test_look_ahead_steps_keep_limits_but_cost_nothing_and_count_no_start():
    problem = replace(town(max_starts=1), lookahead_steps=2)
    assert (replay(problem, Schedule((GOOD,))).cost, broken(problem, GOOD)) == (20, [])
    assert broken(change(problem, "R", min_m3=(100,) * 5 + (320,)), GOOD) == [("below_min", 5, 20)]


@pytest.mark.parametrize(
    ("element", "fields", "expected"),
    [
        ("R", {"min_m3": (100, 100, 100, 301, 100, 100)}, [("below_min", 3, 1)]),
        ("R", {"min_m3": (300.0004,) * 6}, []),
        ("R", {"max_m3": (390,) * 6}, [("above_max", 1, 10)]),
        ("R", {"end_min_m3": 325}, [("end_below_min", 5, 25)]),
        ("R", {"end_max_m3": 280}, [("end_above_max", 5, 20)]),
        ("R", {"margin_m3": 500}, []),
        ("E", {"max_kw": (10, 7, 0, 0, 10, 0)}, [("power_cap", 1, 3)]),
        ("P", {"max_starts": 1}, [("max_starts", 4, 1)]),
        ("P", {"max_starts": 2, "history": PumpHistory(0, math.inf, 1)}, [("max_starts", 4, 1)]),
        ("P", {"max_starts": 1, "history": PumpHistory(1)}, []),
        ("P", {"min_run_minutes": 90}, [("min_run", 5, 30)]),
        ("P", {"min_rest_minutes": 121}, [("min_rest", 4, 1)]),
        ("P", {"min_rest_minutes": 120}, []),
        ("P", {"min_rest_minutes": 120, "history": PumpHistory(0, 45)}, [("min_rest", 0, 75)]),
        ("P", {"forced": (0, None, 1, None, 1, None)}, [("forced", 0, 100), ("forced", 2, 100)]),
    ],
)
def test_each_limit_is_checked(element, fields, expected):
    assert broken(change(town(), element, **fields), GOOD) == expected


def test_an_outage_ends_a_carried_run_but_not_one_that_the_plan_began():
    problem = town(min_run_minutes=180.0, forced=(None, 0, None, None, None, None))
    states = (1, 0, 0, 1, 1, 1)
    assert broken(problem, states) == [("min_run", 1, 120)]
    assert broken(change(problem, "P", history=PumpHistory(1, 10)), states) == []


def test_an_empty_reservoir_leaves_demand_unserved_and_stays_at_zero():
    problem = change(town(), "R", initial_m3=230, min_m3=(0,) * 6, end_min_m3=0)
    assert replay(problem, Schedule((OFF,))).volumes_m3 == [[180, 130, 80, 30, 0, 0]]
    assert broken(problem, OFF) == [("unserved", 4, 20), ("unserved", 5, 50)]


def test_a_full_reservoir_spills_and_the_water_is_gone():
    problem = change(town(), "R", initial_m3=930)
    assert replay(problem, Schedule((GOOD,))).volumes_m3 == [[980, 1000, 950, 900, 950, 900]]
    assert broken(problem, GOOD) == [("spill", 1, 30)]


def test_a_pump_cannot_draw_water_that_is_not_there():
    problem = change(replace(with_transfer(), transfers=()), "P", source="Big")
    result = replay(change(problem, "Big", initial_m3=260), Schedule((GOOD,)))
    assert [fault[:4] for fault in result.hard_breaches] == [("Big", "dry_run", 4, 40)]


def test_stations_that_may_not_run_together_are_checked():
    pumps = (*town().pumps, replace(town().pumps[0], name="Q"))
    problem = replace(town(), pumps=pumps, not_together=(("P", "Q"),))
    assert broken(problem, GOOD, (0, 1, 1, 0, 0, 0)) == [("not_together", 1, 1)]


@pytest.mark.parametrize(
    ("fields", "flows", "expected"),
    [
        ({}, (20, 20, 20, 60, 60, 60), []),
        ({}, (20, 30, 30, 60, 60, 60), [("well_hold", 1, 10)]),
        ({"may_switch": (True,) * 6}, (20, 61, 20, 4, 20, 20), [("flow_range", 1, 1), ("flow_range", 3, 6)]),
        ({"may_switch": (True,) * 6, "levels_m3h": (10, 60)}, (10,) * 5 + (50,), [("flow_range", 5, 10)]),
        ({"may_switch": (False,) * 6, "history": WellHistory(70)}, (70,) * 6, []),
        ({"may_switch": (False,) * 6, "history": WellHistory(70)}, (60,) * 6, [("well_hold", 0, 10)]),
        ({"forced": (None, 0, None, None, None, None)}, (20, 0, 40, 60, 60, 60), []),
        ({"forced": (None, 0, None, None, None, None)}, (20,) * 6, [("forced", 1, 20)]),
        ({"daily_min_m3": 130}, (20,) * 6, [("daily_min", 5, 10)]),
        ({"daily_max_m3": 130, "history": WellHistory(None, 25)}, (20,) * 6, [("daily_max", 5, 15)]),
    ],
)
def test_each_rule_of_a_well_is_checked(fields, flows, expected):
    assert broken(with_well(**fields), GOOD, wells=(flows,)) == expected


def test_a_flow_that_is_not_a_number_does_not_pass():
    assert replay(with_well(), Schedule((GOOD,), ((math.nan,) * 6,))).hard_breaches


def test_a_transfer_moves_water_within_its_range():
    result = replay(with_transfer(), Schedule((OFF,), (), ((50,) * 6,)))
    assert (result.volumes_m3[0][-1], result.volumes_m3[1][-1], result.breaches) == (300, 200, ())
    flows = ((81, 50, 50, 50, 65, 4),)
    assert broken(with_transfer(min_m3h=5.0), OFF, transfers=flows) == [
        ("flow_range", 0, 1),
        ("flow_range", 5, 1),
    ]


def test_wells_pay_for_energy_and_water_and_count_towards_the_peak():
    problem = with_well(kwh_per_m3=0.5, water_cost_per_m3=0.1, power_station="E")
    problem = change(
        problem, "E", price=(2.0,) * 6, charges=(DemandCharge(key="E", per_kw=3.0, peak_kw=15.0),)
    )
    result = replay(problem, Schedule((GOOD,), ((20,) * 6,)))
    assert astuple(result.cost_breakdown) == pytest.approx((2 * (30 + 60), 0, 3 * (20 - 15), 12))


@pytest.mark.parametrize("pumps", [(), ((1, 0),), ((2,) * 6,), ((-1,) * 6,)])
def test_a_schedule_of_another_shape_is_refused(pumps):
    with pytest.raises(ValueError, match="the schedule"):
        replay(town(), Schedule(pumps))
