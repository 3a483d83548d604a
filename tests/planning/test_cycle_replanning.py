from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

from planner.ingest.readings.levels import Level
from planner.model.state import Override, PlantState
from planner.planning.cycle import Cycle, run_job
from planner.planning.simulation.plant import ClosedLoop, SimulatedPlant
from tests.cycles import (
    HOUR,
    MINUTE,
    SECOND,
    ZONE,
    Desk,
    at,
    codes,
    moments,
    orders,
    real_days,
    series,
    stretches,
    town,
    usual_demand,
    usual_feeds,
    usual_price,
)


@pytest.fixture
def desk(tmp_path):
    desk = Desk(town(tmp_path))
    desk.start(at("15 00:00"))
    return desk


def while_lift(desk, running):
    """Twenty minutes into the first stretch after 01:00 in which the pump runs, or rests."""
    steps = desk.current.plan.steps[1:13]
    return next(step.start for step in steps if bool(step.pumps["Lift"].state) == running) + 20 * MINUTE


def test_a_drift_past_the_set_amount_plans_the_rest_of_the_day_again(tmp_path):
    desk = Desk(town(tmp_path, replan={"drift_m3": 40}, reservoirs={"Low": {"max_m3": 9000}}))
    desk.start(at("15 00:00"))
    desk.read_off_plan(at("15 09:10"), Low=39)
    assert desk.tick(at("15 09:10")) == []
    assert desk.cycle.status(at("15 09:10")).drift_m3["Low"] == pytest.approx(39)
    desk.read_off_plan(at("15 09:20"), Low=41)
    (held,) = desk.tick(at("15 09:20"))
    assert (held.cause, held.plan.valid_from) == ("Low is 41 m3 above the plan", at("15 09:20"))
    assert desk.cycle.status(at("15 09:20")).drift_m3["Low"] == pytest.approx(0)


def test_a_step_that_has_begun_does_not_change_for_a_saving(desk):
    now, old = while_lift(desk, running=True), desk.current.plan
    desk.feed(tariff=series(lambda local: 9.0 if local < now else 0.1))
    (held,) = desk.tick(now)
    assert orders(held.plan)[0] == orders(old, now)[0]
    assert held.plan.steps[0].start == now


def test_a_step_that_has_begun_is_not_taken_for_an_outage(tmp_path):
    desk = Desk(town(tmp_path))
    desk.start(at("15 23:00"), hill=900)
    assert not any(run.state for run in desk.current.plan.steps[0].pumps.values())
    desk.read(at("15 23:30"), Low=900, Hill=480)
    plan = desk.tick(at("15 23:30"))[0].plan
    assert [(v.element, v.kind, v.amount) for v in plan.violations] == [("Hill", "end_below_min", 45)]
    assert "service" not in plan.violations[0].message
    assert "without a change to the step that has already begun" in plan.warnings[-1].message


def test_a_step_that_begins_during_the_search_does_not_change_either(desk):
    resting = next(step for step in desk.current.plan.steps[8:] if not step.pumps["Spare"].state)
    desk.feed(tariff=series(lambda local: -9.0 if local == resting.start else usual_price(local)))
    result = run_job(desk.job(resting.start - 2 * SECOND))
    assert result.held.plan.steps[1].pumps["Spare"].state == 1
    assert desk.cycle.finish(result, resting.start + 2 * SECOND).issued == ()
    assert desk.tick(resting.start + 3 * SECOND)[0].plan.steps[0].pumps["Spare"].state == 0


def test_an_outage_takes_effect_at_once_and_a_restore_brings_the_pump_back(desk):
    now = while_lift(desk, running=True)
    desk.feed(outages=(Override("Lift", now, None),))
    (held,) = desk.tick(now)
    assert held.cause.startswith("Lift is out of service")
    assert held.plan.steps[0].end - held.plan.steps[0].start == 40 * MINUTE
    assert {step.pumps["Lift"].state for step in held.plan.steps} == {0}
    desk.feed(outages=())
    (held,) = desk.tick(now + HOUR)
    assert held.cause == "Lift is back in service"
    assert any(step.pumps["Lift"].state for step in held.plan.steps)


def test_an_outage_that_runs_out_causes_no_plan(desk):
    desk.feed(outages=(Override("Lift", at("15 09:00"), at("15 11:00")),))
    assert len(desk.tick(at("15 08:00"))) == 1
    desk.feed(outages=())
    assert desk.tick(at("15 11:00")) == []


def test_a_pump_that_comes_back_in_mid_step_starts_at_once_if_the_town_is_short(tmp_path):
    desk = Desk(town(tmp_path, pumps={"Spare": None}))
    desk.feed(outages=(Override("Lift", at("15 08:00"), at("15 11:15")),))
    desk.start(at("15 08:00"), hill=500)
    assert not desk.current.plan.steps[3].pumps["Lift"].state
    assert desk.tick(at("15 11:14")) == []
    (held,) = desk.tick(at("15 11:15"))
    assert (held.plan.steps[0].start, held.plan.steps[0].pumps["Lift"].state) == (at("15 11:15"), 1)
    assert desk.tick(at("15 11:16")) == []


def test_an_outage_does_not_wait_for_tomorrows_search(desk):
    tomorrow = desk.job(at("15 14:00"))
    desk.feed(availability={"Lift": 0.0})
    urgent = desk.job(at("15 14:00:05"))
    assert urgent.trigger.urgent and urgent.day < tomorrow.day
    assert desk.cycle.finish(run_job(tomorrow), at("15 14:00:06")).issued == ()


def test_a_well_that_comes_back_need_not_wait_for_its_switching_time(desk):
    desk.feed(outages=(Override("Bore", at("15 06:00"), None),))
    desk.tick(at("15 06:00"))
    desk.feed(outages=())
    flows = [step.wells["Bore"] for step in desk.tick(at("15 10:30"))[0].plan.steps]
    assert flows[0] == 0 < flows[1]


def test_a_limit_about_to_break_changes_the_running_step(desk):
    now = while_lift(desk, running=False)
    desk.read(now, Low=800, Hill=210)
    (held,) = desk.tick(now)
    assert "Hill would pass its minimum of 200 m3" in held.cause
    assert any(run.state for run in held.plan.steps[0].pumps.values())
    assert held.plan.within_limits


def test_a_plan_that_still_holds_is_not_replaced_at_the_interval(tmp_path):
    desk = Desk(town(tmp_path, replan={"every_minutes": 60}))
    desk.start(at("15 00:00"))
    assert desk.job(at("15 00:59")) is None
    done = desk.cycle.finish(run_job(desk.job(at("15 01:00"))), at("15 01:00"))
    assert not done.plans_changed and "kept revision 1" in done.events[0]
    assert desk.job(at("15 01:59")) is None


@pytest.mark.parametrize(("min_saving_percent", "kept"), [(5, True), (0, False)])
def test_a_trivial_saving_changes_the_numbers_but_not_the_schedule(tmp_path, min_saving_percent, kept):
    desk = Desk(town(tmp_path, replan={"min_saving_percent": min_saving_percent}))
    (old,) = desk.start(at("15 00:00"))
    desk.feed(
        tariff=series(lambda local: usual_price(local) - 1.2 * local.hour / 1000 * (7 <= local.hour < 21))
    )
    (new,) = desk.tick(at("15 01:00"))
    assert (orders(new.plan) == orders(old.plan, at("15 01:00"))) == kept
    assert new.plan.status == ("feasible" if kept else "optimal")
    assert new.plan.lower_bound <= new.plan.cost + 1e-6


def test_a_command_always_gives_a_new_current_plan_which_renews_the_next(desk):
    desk.tick(at("15 14:00"))
    desk.cycle.request_replan("command 7")
    current, following = desk.tick(at("15 15:30"))
    assert (current.cause, following.cause) == ("asked for by command 7", "it follows on from revision 3")
    assert current.plan.plan_id != following.plan.plan_id


def test_a_noisy_gauge_cannot_cause_a_storm_of_plans(desk):
    issued = []
    for count, now in enumerate(moments(at("15 09:00"), at("15 09:20"), 10 * SECOND)):
        volumes_m3 = {"Low": 700 + 200 * (count % 2), "Hill": 900}
        desk.feed(levels={name: Level(volume, now, exact=True) for name, volume in volumes_m3.items()})
        issued += desk.tick(now)
    assert len(issued) == 6


def test_a_replan_carries_what_the_plan_has_done(desk):
    done = desk.current.plan.steps[:10]
    desk.cycle.request_replan("a test")
    problem = desk.tick(at("15 10:00"))[0].problem
    history, runs = problem.pumps[0].history, stretches(done, "Lift")
    assert history.starts_used == sum(on for on, *_ in runs) > 0
    assert history.held_minutes == (at("15 10:00") - runs[-1][1]) / MINUTE
    assert problem.wells[0].history.drawn_m3 == pytest.approx(sum(step.wells["Bore"] for step in done))


def test_feedback_wins_over_the_plan(desk):
    desk.tick(at("15 09:00"))
    order_m3h = desk.current.running_step(at("15 09:00")).wells["Bore"]
    desk.feed(pump_states={"Spare": 1}, well_flows={"Bore": 42.0})
    held = next(held for now in moments(at("15 09:00"), at("15 09:30"), MINUTE) for held in desk.tick(now))
    spare, bore = held.problem.pumps[1].history, held.problem.wells[0].history
    assert (spare.state, spare.starts_used, bore.flow_m3h) == (1, 1, order_m3h)
    assert spare.held_minutes == (held.plan.valid_from - at("15 09:00")) / MINUTE


def test_the_billing_peak_is_carried_until_a_new_period_begins(tmp_path):
    charge = {"demand_charge": {"per_kw": 5, "billing_day": 17}}
    desk = Desk(town(tmp_path, power_stations={"Grid": charge}))
    issued = desk.start(at("15 00:00")) + desk.tick(at("15 14:00")) + desk.tick(at("16 14:00"))
    assert [held.problem.power_stations[0].charges[0].peak_kw for held in issued] == [0, 40, 0]


def test_a_start_late_in_the_day_assumes_that_the_licence_was_drawn_evenly(tmp_path):
    desk = Desk(town(tmp_path, wells={"Bore": {"daily_min_m3": 2000, "daily_max_m3": 3000}}))
    held = desk.start(at("15 18:00"), hill=900)[0]
    assert (held.problem.wells[0].history.drawn_m3, held.plan.within_limits) == (1800, True)


def test_the_plan_looks_past_midnight_until_the_last_well_flow_ends(desk):
    assert (desk.current.problem.lookahead_steps, len(desk.current.plan.steps)) == (6, 24)


def test_today_stores_water_for_a_tomorrow_that_could_not_manage_without(tmp_path):
    desk = Desk(town(tmp_path))
    desk.feed(outages=(Override("Grid", at("16 00:00"), at("16 12:00")),))
    desk.start(at("15 00:00"))
    assert desk.current.problem.lookahead_steps == 24
    assert desk.current.plan.steps[-1].reservoirs["Hill"].volume_m3 >= 200 + 6 * 50 + 6 * 120
    assert desk.tick(at("15 14:00"))[0].plan.within_limits


def test_today_is_planned_again_when_tomorrows_demand_proves_too_high_for_its_start(tmp_path):
    desk = Desk(town(tmp_path))
    desk.feed(demand={"Homes": series(usual_demand, end="16 00:00")})
    desk.start(at("15 00:00"))
    desk.feed(demand={"Homes": series(lambda t: 1000 if (t.day, t.hour) == (16, 0) else usual_demand(t))})
    statuses = [held.plan.status for held in desk.tick(at("15 14:00"))]
    assert statuses == ["recovery", "optimal", "optimal"]


def test_a_tomorrow_that_nothing_can_save_is_a_warning_today(tmp_path):
    desk = Desk(town(tmp_path))
    desk.feed(outages=(Override("Grid", at("16 07:00"), None),))
    (held,) = desk.start(at("15 00:00"))
    assert held.plan.within_limits and "next_day_at_risk" in codes(held.plan)


@pytest.mark.parametrize("margin_m3", [0, 60])
def test_a_week_with_high_demand_and_an_outage_keeps_every_rule_and_minimum(tmp_path, margin_m3):
    def demand(local):
        return usual_demand(local) * (1.15 if local.day in (13, 14) else 1)

    site = town(tmp_path, reservoirs={"Low": {"margin_m3": margin_m3}, "Hill": {"margin_m3": margin_m3}})
    plant = SimulatedPlant(site, at("12 00:00"), real_days(site, demand))
    week = ClosedLoop(Cycle(site, settle_seconds=0), plant, usual_feeds())
    runs, issued = week.play(moments(plant.now, at("16 00:00"), 10 * MINUTE))
    while not (plant.settings["Lift"] and plant.now.minute):
        runs += week.play([plant.now + 10 * MINUTE])[0]
    outage = Override("Lift", plant.now, plant.now + 4 * HOUR)
    week.feeds = replace(week.feeds, outages=(outage,))
    runs += week.play(moments(plant.now, at("19 00:00"), 10 * MINUTE))[0]

    assert any(held.plan.valid_from.astimezone(ZONE).hour for held in issued)
    assert min(run.state.volumes_m3["Hill"] for run in runs) >= 200 - 1e-3
    assert min(run.state.volumes_m3["Low"] for run in runs) >= 100 - 1e-3
    lift = stretches(runs, "Lift")
    assert all(end - start >= 2 * HOUR or end == outage.start for _, start, end in lift[1:-1])
    assert max(Counter(start.astimezone(ZONE).day for on, start, _ in lift if on).values()) <= 4
    flows = [(run.start.astimezone(ZONE), run.settings["Bore"]) for run in runs]
    switches = {f"{when:%H:%M}" for (_, a), (when, b) in pairwise(flows) if abs(a - b) > 1e-6}
    assert switches <= {"06:00", "21:00"}


def test_a_plant_that_follows_the_plan_causes_no_search(tmp_path):
    site = town(tmp_path)
    plant, desk = SimulatedPlant(site, at("15 00:00")), Desk(site)
    desk.start(plant.now)
    for now in moments(plant.now, at("15 13:00")):
        plant.run(now, desk.current.plan)
        desk.read(now, **plant.state.volumes_m3)
        pump_states = {name: plant.settings[name] for name in site.pumps}
        desk.feed(pump_states=pump_states, well_flows={"Bore": plant.settings["Bore"]})
        assert desk.job(now) is None


def test_a_day_that_falls_short_leaves_its_water_where_tomorrow_needs_it(tmp_path):
    """Lifting less would miss the end targets by as much, and cost less."""
    site = town(tmp_path, reservoirs={"Low": {"end_min_m3": 1400}, "Hill": {"end_min_m3": 1300}})
    desk = Desk(site)
    desk.feed(outages=(Override("Grid", at("16 00:00"), at("16 09:00")),))
    today = desk.start(at("15 20:00"), low=800, hill=600)[0].plan
    assert {violation.kind for violation in today.violations} == {"end_below_min"}
    assert today.steps[-1].reservoirs["Hill"].volume_m3 >= 200 + 6 * 50 + 3 * 120


def test_a_network_short_of_water_keeps_it_where_a_failed_pump_cannot_cut_it_off(tmp_path):
    """The well gives no more than the town draws, so the end targets are missed wherever the water is."""
    well = {"flow_m3h": 95, **dict.fromkeys(("min_m3h", "max_m3h", "initial_m3h", "switch_at"))}
    levels = {"Low": {"end_min_m3": 1200}, "Hill": {"end_min_m3": 900}}
    site = town(tmp_path, wells={"Bore": well}, pumps={"Spare": None}, reservoirs=levels)
    plant = SimulatedPlant(site, at("15 00:00"))
    plant.state = PlantState({"Low": 600.0, "Hill": 600.0})
    day = ClosedLoop(Cycle(site, settle_seconds=0), plant, usual_feeds())
    runs = day.play(moments(plant.now, at("15 21:00")))[0]
    assert min(run.state.volumes_m3["Hill"] for run in runs) >= 200 + 3 * 120
    day.feeds = replace(day.feeds, outages=(Override("Lift", plant.now, plant.now + 3 * HOUR),))
    runs += day.play(moments(plant.now, at("16 00:00")))[0]
    assert min(run.state.volumes_m3["Hill"] for run in runs) >= 200 - 1e-3


def test_an_end_target_is_missed_rather_than_met_by_a_run_that_empties_the_source_after_midnight(tmp_path):
    """Lift would have to run until 02:00, and take Low from 200 m3 to nothing."""
    well = {"flow_m3h": 100, **dict.fromkeys(("min_m3h", "max_m3h", "initial_m3h", "switch_at"))}
    pumps = {"Spare": None, "Lift": {"min_run_minutes": 180}}
    desk = Desk(town(tmp_path, wells={"Bore": well}, pumps=pumps, reservoirs={"Low": {"end_min_m3": 100}}))
    today, tomorrow = (held.plan for held in desk.start(at("15 23:00"), low=300, hill=530))
    assert [(v.element, v.kind, v.amount) for v in today.violations] == [("Hill", "end_below_min", 20)]
    assert "the end targets give way" in today.warnings[-1].message
    assert min(step.reservoirs["Low"].volume_m3 for step in tomorrow.steps) >= 100
