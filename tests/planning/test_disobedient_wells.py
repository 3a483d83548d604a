"""The planning cycle against wells that do not do as they are told."""

import random
from itertools import pairwise

import pytest

from planner.model.state import Override, PlantState, WellHistory
from planner.planning.cycle.in_force import with_step_fixed
from planner.planning.solve import solve
from planner.planning.state.cycle_state import DayData
from planner.planning.state.well_watch import after_reading
from planner.service.store.documents import dump_document, load_document
from tests.cycles import MINUTE, Desk, at, moments, town
from tests.planning.works import Works

NO_RANGE = dict.fromkeys(("min_m3h", "max_m3h"))
WELLS = {
    "continuous": {},
    "continuous at any step": {"switch_at": None},
    "discrete": {**NO_RANGE, "levels_m3h": [0, 100, 200]},
    "discrete at any step": {**NO_RANGE, "levels_m3h": [0, 100, 200], "switch_at": None},
    "fixed": {**NO_RANGE, "flow_m3h": 100, "switch_at": None},
}


def weak(order):
    return 0.92 * order


@pytest.mark.parametrize("share", [0.92, 1.1])
@pytest.mark.parametrize("kind", ["continuous", "discrete", "fixed"])
def test_a_weak_or_strong_well_keeps_its_order_and_one_revision_allows_for_it(tmp_path, kind, share):
    works = Works(tmp_path, wells={"Bore": WELLS[kind]}, reservoirs={"Low": {"margin_m3": 60}})
    works.well = lambda order: share * order
    drawn_m3 = works.bore.drawn_m3
    (held,) = works.run("15 11:00", 2 * MINUTE)
    assert works.orders_given("Bore") == {100} == {step.wells["Bore"] for step in held.plan.steps[:10]}
    assert held.cause == f"Bore gives {share:.0%} of its order"
    gives = f"Bore gives {100 * share:.0f} m3/h at an order of 100 m3/h ({share:.0%})"
    assert works.warning == f"{gives}; the plan allows for that"
    assert held.planned_m3(works.now) == pytest.approx(works.volumes)
    assert works.bore.drawn_m3 - drawn_m3 == pytest.approx(200 * share)
    assert held.plan.solver_name.startswith("dp")


@pytest.mark.parametrize("kind", WELLS)
def test_a_weak_well_is_allowed_for_through_its_switches_and_across_midnight(tmp_path, kind):
    works = Works(tmp_path, "15 20:00", wells={"Bore": WELLS[kind]}, reservoirs={"Low": {"margin_m3": 60}})
    works.well = weak
    issued = works.run("16 07:00", 15 * MINUTE)
    assert len(issued) == 1
    assert works.desk.current.plan.valid_from == at("16 00:00")
    assert works.desk.current.planned_m3(works.now) == pytest.approx(works.volumes)
    assert "(92%)" in works.warning
    assert all(
        order == works.site.wells["Bore"].nearest_setting(order) for order in works.orders_given("Bore")
    )


def test_the_licence_and_the_cost_follow_what_a_weak_well_gives(tmp_path):
    well = {**WELLS["fixed"], "water_cost_per_m3": 1, "daily_min_m3": 2350}
    works = Works(tmp_path, "15 00:00", wells={"Bore": well})
    works.well = weak
    held = works.run("15 00:15", 15 * MINUTE)[0]
    assert held.plan.cost_breakdown.water == pytest.approx(92 * 23.75)
    (violation,) = held.plan.violations
    assert (violation.kind, violation.amount) == ("daily_min", pytest.approx(2350 - 24 * 92))
    assert "Bore gives 92 m3/h at an order of 100 m3/h" in violation.message
    assert any("get Bore to follow its order" in warning.message for warning in held.plan.warnings)


def test_a_restart_and_solving_again_keep_the_order_and_the_shortfall(tmp_path):
    works = Works(tmp_path)
    works.well = weak
    (held,) = works.run("15 09:15", 5 * MINUTE)
    assert works.restart() + works.run("15 09:45", 5 * MINUTE) == []
    assert (works.bore.flow_m3h, works.bore.share) == (100, 0.92)
    again = solve(load_document(type(held.problem), dump_document(held.problem)))
    assert (again.steps[0].wells["Bore"], again.warnings) == (100, held.plan.warnings)


def test_a_well_that_recovers_or_is_long_unread_is_taken_to_follow_again(tmp_path):
    works = Works(tmp_path)
    works.well = weak
    works.run("15 09:15", 5 * MINUTE)
    works.well = lambda order: order
    works.run("15 09:30", 5 * MINUTE)
    assert (works.bore.share, works.warning) == (1, None)
    works.well = weak
    works.run("15 09:45", 5 * MINUTE)
    works.desk.feed(well_flows={})
    for now, share in (("15 10:00", 0.92), ("15 11:00", 0.92), ("15 12:00", 1)):
        works.desk.job(at(now))
        assert works.bore.share == share


@pytest.mark.parametrize("kind", ["continuous at any step", "discrete", "fixed"])
def test_a_stopped_well_keeps_its_order_and_no_water_is_expected_from_it(tmp_path, kind):
    lone_day = {"inputs": {"levels": None}, "reservoirs": {"Low": {"end_min_m3": 1200}}}
    works = Works(tmp_path, "15 22:00", wells={"Bore": WELLS[kind]}, **lone_day)
    order, works.well = works.order("Bore"), lambda order: 0.0
    works.run("15 22:06", 3 * MINUTE)
    plan = works.desk.current.plan
    assert {step.wells["Bore"] for step in plan.steps} == {order}
    assert works.warning.startswith("Bore gives 0 m3/h at an order of")
    assert plan.status == "recovery"
    assert any("Bore gives 0 m3/h" in violation.message for violation in plan.violations)


def test_a_well_that_reads_nothing_while_its_reservoir_is_full_is_not_held_on(tmp_path):
    works = Works(tmp_path, low=1490.0, hill=600.0)
    works.desk.feed(well_flows={"Bore": 0.0})
    for now in moments(works.now, at("15 09:10"), 5 * MINUTE):
        works.desk.read(now, Low=1490, Hill=600)
        works.desk.job(now)
    assert works.bore.follows


def test_a_well_run_by_hand_keeps_its_order_of_nothing_and_is_counted_on_until_it_may_switch(tmp_path):
    works = Works(tmp_path, "15 15:00", low=900.0, hill=1000.0, wells={"Bore": {"initial_m3h": 0}})
    works.well = lambda order: 150.0
    (held,) = works.run("15 16:00", 5 * MINUTE)
    assert works.orders_given("Bore") == {0}
    assert works.warning == "Bore gives 150 m3/h at an order of 0 m3/h; the plan allows for that until 21:00"
    assert held.planned_m3(works.now) == pytest.approx(works.volumes)
    assert works.desk.next.problem.wells[0].history.follows
    works.well = lambda order: order
    works.run("15 16:10", 5 * MINUTE)
    assert (works.orders_given("Bore"), works.warning) == ({0}, None)


@pytest.mark.parametrize("order_m3h", [0, 200])
def test_a_well_that_is_two_minutes_late_is_not_short(tmp_path, order_m3h):
    window = {"element": "Bore", "from": "2026-01-15 10:00", "until": "2026-01-15 11:00"}
    margins = {"Low": {"margin_m3": 60, "top_margin_m3": 60}}
    works = Works(tmp_path, "15 09:55", forced=[window | {"flow_m3h": order_m3h}], reservoirs=margins)
    works.well = lambda order: works.told.get(works.now - 2 * MINUTE, {"Bore": 100})["Bore"]
    assert works.run("15 11:10") == []
    assert {100, order_m3h} <= works.orders_given("Bore") and works.bore.follows


@pytest.mark.parametrize(("share", "revisions"), [(1.0, 0), (0.987, 0), (0.9, 1)])
def test_a_noisy_meter_adds_no_revision(tmp_path, share, revisions):
    works = Works(tmp_path, wells={"Bore": WELLS["discrete"]}, reservoirs={"Low": {"margin_m3": 60}})
    rng = random.Random(1)
    works.well = lambda order: order * rng.gauss(share, 0.04)
    assert len(works.run("15 13:00")) == revisions
    assert (works.orders_given("Bore"), works.bore.share) == ({100}, pytest.approx(share, abs=0.03))


@pytest.mark.parametrize("initial_m3h", [100, None])
def test_on_a_first_start_the_order_is_the_initial_one_or_else_free(tmp_path, initial_m3h):
    desk = Desk(town(tmp_path, wells={"Bore": {"initial_m3h": initial_m3h}}))
    desk.feed(well_flows={"Bore": 42.0})
    history = desk.start(at("15 12:00"))[0].problem.wells[0].history
    assert (history.flow_m3h, history.drawn_m3) == (initial_m3h, 12 * 42)


def test_after_an_outage_the_order_is_chosen_anew_and_the_standstill_is_no_fault(tmp_path):
    works = Works(tmp_path, wells={"Bore": {"initial_m3h": 10}})
    works.desk.feed(outages=(Override("Bore", at("15 09:00"), at("15 10:00")),))
    works.run("15 10:30", 5 * MINUTE)
    assert works.order("Bore") > 10 and works.bore.follows
    assert works.bore.flow_m3h == works.order("Bore")


def test_the_estimate_follows_a_declaration_before_its_plan_has_come(tmp_path):
    desk = Desk(town(tmp_path))
    desk.start(at("15 09:00"))
    desk.feed(outages=(Override("Bore", at("15 09:10"), at("15 09:40")),))
    desk.job(at("15 09:50"))
    assert desk.cycle.status(at("15 09:50")).drift_m3["Low"] == pytest.approx(-50)


@pytest.mark.parametrize(
    ("well", "order_m3h"),
    [
        ({"max_m3h": 80, "initial_m3h": None}, 80),
        ({"min_m3h": 110, "initial_m3h": None}, 110),
        ({**NO_RANGE, "levels_m3h": [0, 90, 200], "initial_m3h": None}, 90),
        ({**NO_RANGE, "flow_m3h": 95, "initial_m3h": None, "switch_at": None}, 95),
    ],
)
def test_after_a_reload_a_plan_orders_only_what_the_well_can_give(tmp_path, well, order_m3h):
    works = Works(tmp_path, "15 15:00")
    works.run("15 15:10", 10 * MINUTE)
    today, tomorrow = (held.plan for held in works.restart(wells={"Bore": well}))
    orders = [step.wells["Bore"] for step in (*today.steps, *tomorrow.steps)]
    assert orders[:6] == [order_m3h] * 6
    assert orders == pytest.approx(list(map(works.site.wells["Bore"].nearest_setting, orders)))


def test_after_a_reload_the_running_step_keeps_within_a_transfers_range_and_a_pumps_states(tmp_path):
    states = [{"flow_m3h": flow, "power_kw": flow / 10} for flow in (0, 30, 60)]
    pumps = {"Lift": None, "Spare": {"states": states}}
    valve = {"from": "Low", "to": "Hill", "min_m3h": 70, "max_m3h": 70}
    desk = Desk(town(tmp_path, pumps=pumps, transfers={"Valve": valve}))
    desk.feed(outages=(Override("Spare", at("15 09:00"), at("15 09:05"), state=2),))
    assert desk.start(at("15 09:00"), hill=1200)[0].plan.steps[0].settings == {
        "Spare": 2,
        "Bore": 100,
        "Valve": 70,
    }
    pumps["Spare"]["states"].pop()
    site = town(tmp_path, pumps=pumps, transfers={"Valve": valve | {"min_m3h": 0, "max_m3h": 60}})
    rest_of_step = DayData.blank(site, (at("15 09:10"), at("15 10:00"))).problem(site, PlantState())
    problem = with_step_fixed(rest_of_step, site, desk.current, (), ())
    assert (problem.pumps[0].forced[0], problem.transfers[0].forced[0]) == (1, 60)


@pytest.mark.parametrize(("percent", "minutes"), [(2, 15), (3, 0.1), (5, 5)])
def test_a_noisy_flow_meter_seldom_feigns_a_weak_well_and_hides_none(tmp_path, percent, minutes):
    well, seeded = Works(tmp_path).desk.current.problem.wells[0], random.Random(1)
    histories = [WellHistory()]
    for flow_m3h in [100] * 1000 + [92] * round(90 / minutes):
        histories.append(after_reading(histories[-1], well, 100, seeded.gauss(flow_m3h, percent), minutes))
    assert sum(before.share != after.share for before, after in pairwise(histories[:1001])) <= 2
    assert histories[-1].share == pytest.approx(0.92, abs=0.03)
    assert after_reading(histories[-1], well, 100, 0, 5).stuck_m3h == 0


@pytest.mark.parametrize("percent", [3, 4, 5])
def test_a_noisy_meter_that_is_read_each_quarter_hour_feigns_hardly_a_departure_a_day(tmp_path, percent):
    well, seeded, days = Works(tmp_path).desk.current.problem.wells[0], random.Random(1), 10
    histories = [WellHistory()]
    for reading_m3h in [seeded.gauss(100, percent) for _ in range(96 * days)]:
        for _ in range(3):  # the cycle sees each reading more than once
            histories.append(after_reading(histories[-1], well, 100, reading_m3h, 5))
    assert sum(before.share != after.share for before, after in pairwise(histories)) <= 1.5 * days
    assert after_reading(histories[-1], well, 100, 0, 5).stuck_m3h == 0
