"""The planning cycle against wells and pumps that do not do as they are told."""

import json
import random
from itertools import pairwise

import pytest

from planner.model.state import Override, PlantState, WellHistory
from planner.planning.cycle.in_force import with_step_fixed
from planner.planning.cycle.orders import order_at
from planner.planning.simulation.plant import SimulatedPlant
from planner.planning.solve import solve
from planner.planning.state.cycle_state import CycleState, DayData
from planner.planning.state.well_watch import after_reading
from planner.service.store.documents import dump_document, load_document
from planner.service.store.released import without_impossible_orders
from tests.cycles import HOUR, MINUTE, SECOND, ZONE, Desk, at, moments, stretches, town, usual_demand

NO_RANGE = dict.fromkeys(("min_m3h", "max_m3h"))
WELLS = {
    "continuous": {},
    "continuous at any step": {"switch_at": None},
    "discrete": {**NO_RANGE, "levels_m3h": [0, 100, 200]},
    "discrete at any step": {**NO_RANGE, "levels_m3h": [0, 100, 200], "switch_at": None},
    "fixed": {**NO_RANGE, "flow_m3h": 100, "switch_at": None},
}
NO_RUN_RULES = dict.fromkeys(("min_run_minutes", "min_rest_minutes", "max_starts"))


class Works:
    """The town's plant, which does with its orders what `well` and `pumps` say, and reports that."""

    def __init__(self, folder, start="15 09:00", low=800.0, hill=900.0, **changes):
        self.folder, self.changes = folder, changes
        self.site, self.now = town(folder, **changes), at(start)
        self.desk, self.volumes = Desk(self.site), {"Low": low, "Hill": hill}
        self.well, self.pumps = lambda order: order, lambda name, order: order
        self.told, self.issued = {}, []
        self.desk.start(self.now, low, hill)

    def order(self, name, moment=None):
        order = order_at(self.desk.cycle.orders()[name], moment or self.now)
        return order.flow_m3h if order.state is None else order.state

    def run(self, until, tick=MINUTE):
        """Return the revisions of today's plan that are issued meanwhile."""
        issued = []
        for moment in moments(self.now, at(until), tick):
            told = self.told[self.now] = {name: self.order(name) for name in self.site.links}
            states = {name: self.pumps(name, told[name]) for name in self.site.pumps}
            lifted = sum(self.site.pumps[name].states[state].flow_m3h for name, state in states.items())
            given = self.well(told["Bore"])
            self.volumes["Low"] += (given - lifted) * (tick / HOUR)
            self.volumes["Hill"] += (lifted - usual_demand(self.now.astimezone(ZONE))) * (tick / HOUR)
            self.now = moment
            self.desk.read(moment, **self.volumes)
            self.desk.feed(pump_states=states, well_flows={"Bore": given})
            issued += [held for held in self.desk.tick(moment) if held.plan.valid_from <= moment]
        return issued

    def orders_given(self, name):
        return {told[name] for told in self.told.values()}

    def restart(self, edit=lambda document: None, **changes):
        document = json.loads(dump_document(self.desk.cycle.state))
        edit(document["memory"])
        self.site = town(self.folder, **self.changes | changes)
        self.desk = Desk(self.site, self.desk.feeds, load_document(CycleState, json.dumps(document)))
        return self.desk.tick(self.now)

    @property
    def bore(self):
        return self.desk.cycle.state.estimate.state.wells["Bore"]

    @property
    def warning(self):
        return next((w.message for w in self.desk.current.plan.warnings if w.code == "well_off_order"), None)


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


def as_first_released(memory, reading_m3h, drawn_m3):
    memory["plant"]["state"]["wells"]["Bore"] = {"flow_m3h": reading_m3h, "drawn_m3": drawn_m3}


def test_a_reading_in_a_released_store_does_not_become_an_order(tmp_path):
    works = Works(tmp_path)
    assert works.restart(lambda memory: as_first_released(memory, 92, 850)) == []
    assert (works.bore.flow_m3h, works.bore.drawn_m3) == (100, 850)


def test_a_released_plan_whose_licence_a_wild_reading_has_spent_is_made_anew(tmp_path):
    def spent(memory):
        as_first_released(memory, 65535, 9000)
        memory["plant"]["state"]["volumes_m3"]["Low"] = 1500
        for step in memory["current"]["plan"]["steps"]:
            step["wells"]["Bore"] = 0

    works = Works(tmp_path, wells={"Bore": {"daily_max_m3": 3000}})
    (held,) = works.restart(spent)
    assert held.plan.within_limits and works.order("Bore") > 0
    assert (works.bore.drawn_m3, held.problem.reservoirs[0].initial_m3) == (9 * 125, 800)


@pytest.mark.parametrize(("stored_kw", "kept_kw"), [(130, 130), (19700, 0)])
def test_a_released_peak_is_kept_unless_no_link_can_have_drawn_it(tmp_path, stored_kw, kept_kw):
    def with_peak(memory):
        as_first_released(memory, 100, 900)
        memory["plant"]["state"]["peaks_kw"]["Grid"] = stored_kw

    works = Works(tmp_path, power_stations={"Grid": {"demand_charge": {"per_kw": 5}}})
    works.restart(with_peak)
    assert works.desk.cycle.state.estimate.state.peaks_kw["Grid"] == kept_kw


def test_a_released_plan_that_orders_a_wild_reading_is_made_anew(tmp_path):
    def wild(memory):
        as_first_released(memory, 65535, 900)
        for step in memory["current"]["plan"]["steps"][:12]:
            step["wells"]["Bore"] = 65535

    works = Works(tmp_path)
    (held,) = works.restart(wild)
    assert held.plan.within_limits and 0 < works.order("Bore") < 200


def test_a_released_problem_is_solved_again_without_its_wild_reading(tmp_path):
    problem = Works(tmp_path).desk.current.problem
    wild = problem.with_change(problem.wells[0], history=WellHistory(65535.0))
    assert without_impossible_orders(wild).wells[0].history.flow_m3h is None
    assert without_impossible_orders(problem) is problem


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
