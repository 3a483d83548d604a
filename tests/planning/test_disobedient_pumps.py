"""The planning cycle against pumps that are late, or are run by hand."""

from itertools import pairwise

import pytest

from planner.model.state import Override
from planner.planning.simulation.plant import SimulatedPlant
from tests.cycles import HOUR, MINUTE, SECOND, Desk, at, moments, stretches, town
from tests.planning.works import Works

NO_RUN_RULES = dict.fromkeys(("min_run_minutes", "min_rest_minutes", "max_starts"))


def by_hand(works, name, state, start, end):
    works.pumps = lambda pump, order: state if pump == name and at(start) <= works.now < at(end) else order


def test_a_pump_started_by_hand_stops_when_its_minimum_is_served(tmp_path):
    """Low is under its minimum, so no pump is wanted."""
    pumps = {"Lift": NO_RUN_RULES, "Spare": {"min_run_minutes": 30}}
    works = Works(tmp_path, low=20.0, hill=1300.0, pumps=pumps, wells={"Bore": {"initial_m3h": 80}})
    by_hand(works, "Spare", 1, "15 09:30:30", "15 09:50")
    works.run("15 09:30", 10 * MINUTE)
    works.run("15 10:05", 30 * SECOND)
    assert max(moment for moment, told in works.told.items() if told["Spare"]) == at("15 10:00")
    assert (works.order("Spare", at("15 10:30")), works.orders_given("Lift")) == (0, {0})


@pytest.mark.parametrize("minutes", [20, 30.5, 75])
def test_a_plan_ends_a_run_begun_by_hand_on_the_second_and_switches_no_other_pump_then(tmp_path, minutes):
    works = Works(tmp_path, pumps={"Lift": NO_RUN_RULES, "Spare": {"min_run_minutes": minutes}})
    works.run("15 09:30", 30 * MINUTE)
    by_hand(works, "Spare", 1, "15 09:30", "15 12:00")
    works.run("15 09:34")
    works.desk.cycle.request_replan("a test")
    (held,) = works.desk.tick(works.now)
    served = at("15 09:30") + minutes * MINUTE
    before, after = held.running_step(served - SECOND), held.running_step(served)
    assert (after.start, before.settings["Spare"], after.settings["Spare"]) == (served, 1, 0)
    assert before.settings | {"Spare": 0} == after.settings


def test_a_pump_stopped_by_hand_starts_again_when_its_rest_is_served(tmp_path):
    pumps = {"Lift": NO_RUN_RULES | {"min_rest_minutes": 20}, "Spare": None}
    works = Works(tmp_path, hill=210.0, pumps=pumps)
    works.run("15 09:45", 15 * MINUTE)
    by_hand(works, "Lift", 0, "15 09:45", "15 09:55")
    works.run("15 10:10")
    assert [works.told[at(f"15 10:0{minute}")]["Lift"] for minute in (4, 5)] == [0, 1]


def test_a_pump_run_by_hand_is_not_ordered_on_once_its_minimum_is_served(tmp_path):
    """To go on would spare it a start."""
    pumps = {"Lift": None, "Spare": {"start_cost": 500, "min_run_minutes": 1}}
    works = Works(tmp_path, "15 01:00", hill=1000.0, pumps=pumps, reservoirs={"Hill": {"end_min_m3": 200}})
    assert works.order("Spare") == 0
    by_hand(works, "Spare", 1, "15 01:00", "15 02:00")
    works.run("15 01:50", 2 * MINUTE)
    assert works.orders_given("Spare") == {0}


def test_a_pump_run_by_hand_across_a_steps_edge_has_started_once(tmp_path):
    desk = Desk(town(tmp_path))
    desk.start(at("15 09:00"))
    desk.job(at("15 09:59"))
    desk.feed(pump_states={"Spare": 1})
    for now in (at("15 09:59:58"), at("15 10:00:01")):
        desk.job(now)
    history = desk.cycle.state.estimate.state.pumps["Spare"]
    assert (history.starts_used, history.held_minutes) == (1, pytest.approx(61 / 60))


@pytest.mark.parametrize("replan_after", [10 * SECOND, 30 * MINUTE])
def test_a_pump_that_follows_twenty_seconds_late_owes_no_further_step(tmp_path, replan_after):
    works = Works(tmp_path)
    steps = works.desk.current.plan.steps
    start = next(b.start for a, b in pairwise(steps) if b.settings["Lift"] > a.settings["Lift"])
    works.desk.job(start)
    for now in sorted({start + 10 * SECOND, start + 20 * SECOND, start + 30 * SECOND, start + 30 * MINUTE}):
        works.desk.feed(pump_states={"Lift": int(now > start + 20 * SECOND)})
        if now - start == replan_after:
            works.desk.cycle.request_replan("a test")
        works.desk.tick(now)
    held = works.desk.current
    assert held.problem.pumps[0].history.held_minutes == pytest.approx(replan_after / MINUTE)
    assert works.desk.cycle.state.estimate.state.pumps["Lift"].held_minutes == pytest.approx(30)
    assert set(held.problem.edges[1:]) <= set(moments(start, start + 48 * HOUR))


def test_the_simulated_plant_follows_an_edge_inside_a_step(tmp_path):
    works = Works(tmp_path, pumps={"Spare": {"min_run_minutes": 40}})
    by_hand(works, "Spare", 1, "15 09:00", "15 10:00")
    works.run("15 09:20", 5 * MINUTE)
    runs = SimulatedPlant(works.site, works.now).run(at("15 10:00"), works.desk.current.plan)
    assert stretches(runs, "Spare") == [
        (True, works.now, at("15 09:40")),
        (False, at("15 09:40"), at("15 10:00")),
    ]


def test_a_rest_that_a_replan_begins_in_mid_step_ends_when_it_is_served_if_a_level_needs_that(tmp_path):
    pumps = {"Lift": NO_RUN_RULES | {"min_rest_minutes": 20}, "Spare": None}
    works = Works(tmp_path, "15 21:00", hill=20.0, pumps=pumps)
    works.run("15 21:50", 10 * MINUTE)
    works.desk.feed(outages=(Override("Lift", at("15 21:50"), at("15 22:00")),))
    works.desk.tick(works.now)
    works.run("15 22:15", 5 * MINUTE)
    assert [works.told[at(f"15 22:{minute}")]["Lift"] for minute in ("05", "10")] == [0, 1]


def test_a_pump_run_by_hand_beside_its_rival_breaks_no_rule_of_the_plan(tmp_path):
    pumps = {"Lift": NO_RUN_RULES, "Spare": {"min_run_minutes": 40}}
    works = Works(tmp_path, "15 03:00", hill=400.0, pumps=pumps, not_together=[["Lift", "Spare"]])
    assert works.order("Lift") == 1
    by_hand(works, "Spare", 1, "15 03:00", "15 04:00")
    works.run("15 03:20", 5 * MINUTE)
    assert (works.desk.current.plan.violations, works.order("Lift"), works.order("Spare")) == ((), 0, 1)


def test_a_pump_takes_no_other_state_for_the_last_seconds_of_its_minimum(tmp_path):
    states = [{"flow_m3h": flow, "power_kw": flow / 2} for flow in (0, 20, 150)]
    works = Works(tmp_path, pumps={"Spare": {"min_run_minutes": 30.5, "states": states}})
    works.run("15 09:30", 30 * MINUTE)
    by_hand(works, "Spare", 2, "15 09:30", "15 11:00")
    works.run("15 09:35")
    assert works.desk.current.problem.pumps[1].may_switch[:3] == (True, False, True)
    assert works.order("Spare", at("15 10:00:15")) == works.order("Spare") > 0
