"""The planning cycle and the backtest, with EPANET as the plant."""

import json
from dataclasses import replace
from datetime import date

import pytest

from planner.hydraulics import search
from planner.ingest.readings.levels import LevelWatch
from planner.ingest.readings.reading import Reading
from planner.model.problem import Schedule
from planner.model.state import Override, PlantState
from planner.planning.cycle import run_job
from planner.planning.cycle.orders import order_at
from planner.planning.cycle.replan_policy import SECOND_LOOK
from planner.planning.cycle.start_schedule import Ordered, start_schedule
from planner.planning.simulation.backtest import backtest
from planner.planning.simulators import simulator_for
from planner.planning.state.day_data import day_data
from planner.planning.state.told import orders_in
from planner.reports.backtest import backtest_dict
from planner.scenario.starting_state import tank_of
from planner.site.hydraulics import typical_states
from planner.solver import Outcome
from tests.cycles import DAY, HOUR, MINUTE, SECOND, Desk, at, codes, moments, usual_feeds
from tests.cycles import town as plain_town
from tests.planning.model_town import ModelTown, forced, hillford
from tests.servers import run_command

STEADY = forced(Works1=1, Works2=0, Booster=1)
AUTOMATIC = {"automatic": True, "speeds": None, "max_starts": None}
# With these targets the model's own controls are a plan, which every search tries first.
EASY = {"Reservoir": {"end_min_m": 2}, "Tower": {"end_min_m": 2}}
UNTIL_PROVEN = {"time_limit_seconds": 60}  # for a day with so few schedules that all are run
FIRST = date(2026, 1, 14)


def causes(plans):
    return [held.cause for held in plans]


def run_jobs(town):
    """Run each job that is due, and return them."""
    jobs = []
    town.desk.read(town.plant.now, **town.plant.state.volumes_m3)
    while job := town.desk.job(town.plant.now):
        jobs.append(job)
        town.desk.cycle.finish(run_job(job), town.plant.now)
    return jobs


def searches(town):
    return [job.trigger.sentence for job in run_jobs(town)]


def found(state):
    """Stand for a search that has had no time to improve on one schedule."""
    return lambda problem, *_: Outcome("dp", Schedule.of(problem, [[state] * problem.steps] * 3))


def states(plan, name):
    return [step.pumps[name].state for step in plan.steps]


def test_a_plant_that_follows_gets_one_plan_a_day_and_each_starts_where_the_last_ends(tmp_path):
    keys = {"reservoirs": EASY, "replan": {"min_saving_percent": 100}}  # whatever a second look may save
    town = ModelTown(hillford(tmp_path, pumps={"Booster": AUTOMATIC}, **keys), "14 20:20")
    today, tomorrow = town.run(3 + 2 / 3, every=10 * MINUTE)
    assert causes([today, tomorrow]) == ["there was no plan for today", "the plan for 2026-01-15 is due"]
    assert (today.plan.valid_from, tomorrow.plan.within_limits) == (at("14 20:20"), True)
    starts_m3 = {tank.name: tank.initial_m3 for tank in tomorrow.problem.reservoirs}
    assert starts_m3 == pytest.approx(town.plant.state.volumes_m3, abs=2)
    assert tomorrow.problem.hydraulics.controlled == town.plant.state.controlled != {}
    town.restart()
    assert town.run(1) == []
    assert set(town.desk.cycle.orders()) == {"Works1", "Works2"}


def test_an_automatic_pump_is_taken_to_run_when_it_reports_that(tmp_path):
    town = ModelTown(hillford(tmp_path, pumps={"Booster": AUTOMATIC}, forced=STEADY[:2]), "14 06:00")
    town.reports = {"Booster": 0}
    town.tick()
    assert town.desk.current.plan.steps[0].hydraulics.automatic_pumps["Booster"].flow_m3h == 0
    town.reports = {"Booster": 1}
    town.tick()
    assert town.estimate.state.controlled == {"Booster": 1.0}


def test_a_level_switch_at_the_very_brim_stops_its_pump_in_the_estimate(tmp_path):
    def at_the_brim(model):
        return model.replace("Tower ABOVE 5.2", "Tower ABOVE 6")

    site = hillford(tmp_path, at_the_brim, pumps={"Booster": AUTOMATIC}, forced=STEADY[:2])
    town = ModelTown(site, "14 22:00")
    desk, now, speeds = town.desk, town.plant.now, []
    town.set_volumes(Tower=300)
    town.tick()
    for moment in moments(now, now + 2 * SECOND, SECOND):
        desk.read(moment, Tower=site.reservoirs["Tower"].capacity)
        desk.cycle.tick(moment, desk.feeds, may_plan=False)
        speeds.append(town.estimate.state.controlled["Booster"])
    assert speeds == [1, 0]


def test_a_search_starts_from_the_same_time_or_else_from_an_earlier_day(tmp_path):
    site = hillford(tmp_path, outages=[{"element": "Works1", "from": "2026-01-14 22:00"}])
    problem = day_data(site, usual_feeds(), FIRST).problem(site, PlantState())
    today = Ordered(at("14 20:00"), at("15 00:00"), {"Works1": 1, "Booster": 7})
    yesterday = Ordered(at("13 02:00"), at("14 00:00"), {"Works1": 0, "Booster": 1})
    rows = dict(zip(site.pumps, start_schedule(problem, [today, yesterday]).pump_states, strict=True))
    assert rows == {
        "Works1": (0,) * 20 + (1, 1, 0, 0),
        "Works2": (0,) * 24,
        "Booster": (0, 0) + (1,) * 18 + (2,) * 4,
    }
    assert start_schedule(problem, []) is start_schedule(problem, [today]) is None


def test_a_schedule_that_still_holds_stays_and_an_outage_replaces_it_in_mid_step(tmp_path):
    keys = {"reservoirs": EASY | {"Reservoir": {"end_min_m": 2.7}}, "replan": {"min_saving_percent": 100}}
    town = ModelTown(
        hillford(tmp_path, pumps={"Booster": AUTOMATIC}, solver=UNTIL_PROVEN, **keys), "14 21:00"
    )
    [first] = town.run(0.25)
    town.desk.cycle.request_replan("a test")
    [again] = town.tick()
    assert [step.settings for step in again.plan.steps] == [step.settings for step in first.plan.steps]
    assert (again.plan.valid_from, again.plan.within_limits) == (at("14 21:15"), True)
    town.desk.feed(outages=(Override("Works1", town.plant.now, at("15 00:00")),))
    [without] = town.tick()
    assert not any(states(without.plan, "Works1")) and any(states(without.plan, "Works2"))


def test_a_plan_that_an_outage_overtakes_is_run_again_in_the_engine(tmp_path):
    town = ModelTown(hillford(tmp_path, forced=STEADY), "14 20:00")
    town.desk.read(town.plant.now, **town.plant.state.volumes_m3)
    result = run_job(town.desk.job(town.plant.now))
    town.desk.feed(outages=(Override("Booster", town.plant.now, None),))
    [held] = town.desk.cycle.finish(result, town.plant.now, town.desk.feeds).issued
    assert "plan_amended" in codes(held.plan) and states(held.plan, "Booster") == [0] * 4
    levels_m = [step.hydraulics.levels_m["Tower"] for step in held.plan.steps]
    assert levels_m == sorted(levels_m, reverse=True) and levels_m[0] < 3.5


def test_today_fills_the_tower_for_an_outage_tomorrow(tmp_path):
    outage = {"element": "Booster", "from": "2026-01-15 00:00", "until": "2026-01-15 12:00"}
    afterwards = {"element": "Booster", "from": "2026-01-15 12:00", "state": 1}
    site = hillford(tmp_path, outages=[outage], forced=[*STEADY[:2], afterwards], solver=UNTIL_PROVEN)
    [held] = ModelTown(site, "14 21:00").tick()
    # The morning takes about 3.4 m, above a minimum of 1.5 m. The end target alone is 3.5 m.
    assert held.plan.steps[-1].hydraulics.levels_m["Tower"] > 4.8
    assert held.plan.within_limits and "next_day_at_risk" not in codes(held.plan)


def test_a_day_that_cannot_be_saved_gets_one_second_look_and_no_more(tmp_path):
    town = ModelTown(hillford(tmp_path, forced=forced(Booster=0)), "14 12:00")
    assert searches(town) == ["there was no plan for today", SECOND_LOOK.sentence]
    assert town.desk.current.plan.status == "recovery"


def test_a_first_plan_and_one_for_a_new_outage_get_a_longer_search_but_one_on_request_does_not(tmp_path):
    town = ModelTown(hillford(tmp_path, reservoirs=EASY, replan={"time_limit_seconds": 0.29}), "14 06:00")
    assert searches(town)[1:] == [SECOND_LOOK.sentence]
    town.desk.cycle.request_replan("a test")
    assert searches(town) == ["asked for by a test"]
    town.desk.feed(outages=(Override("Works2", at("14 20:00"), at("14 22:00")),))
    assert searches(town)[1:] == [SECOND_LOOK.sentence]


def test_a_re_plan_that_is_much_dearer_than_the_plan_before_gets_a_second_look(tmp_path, monkeypatch):
    town = ModelTown(hillford(tmp_path, reservoirs=EASY), "14 22:00")
    monkeypatch.setattr(search, "find_schedule", found(0))
    town.run(0.25)
    monkeypatch.setattr(search, "find_schedule", found(1))
    town.set_volumes(Reservoir=1000)
    first, second = run_jobs(town)
    assert ("Reservoir" in first.trigger.sentence, second.trigger) == (True, SECOND_LOOK)
    assert town.desk.current.plan.within_limits
    assert {state for step in second.earlier for state in step.settings.values()} == {0}


def test_a_first_plan_that_is_dearer_than_the_models_controls_is_no_start(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "find_schedule", found(1))
    town = ModelTown(hillford(tmp_path, reservoirs=EASY), "14 16:00")
    _, second = run_jobs(town)
    assert (second.trigger, second.earlier) == (SECOND_LOOK, ())


def test_a_drift_from_a_plan_that_was_made_the_day_before_gets_no_second_look(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "find_schedule", found(1))
    town = ModelTown(hillford(tmp_path, reservoirs=EASY, replan={"time_limit_seconds": 0.29}), "14 23:45")
    town.run(0.5)
    town.set_volumes(Reservoir=town.plant.state.volumes_m3["Reservoir"] - 200)
    [cause] = searches(town)
    assert "below the plan" in cause


def test_a_next_plan_that_breaks_a_limit_without_a_proof_gets_one_second_look(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "find_schedule", found(0))
    town = ModelTown(hillford(tmp_path, reservoirs=EASY), "14 23:40")
    plans = [held for held in town.tick() if held.plan.valid_from == at("15 00:00")]
    assert causes(plans) == ["the plan for 2026-01-15 is due", SECOND_LOOK.sentence]


def test_an_order_has_the_pumps_speed_and_the_flow_of_its_step(tmp_path):
    town = ModelTown(hillford(tmp_path, forced=STEADY), "14 07:00")
    [held] = town.tick()
    orders = {name: order_at(own, at("14 08:30")) for name, own in town.desk.cycle.orders().items()}
    assert {name: order.speed for name, order in orders.items()} == {"Works1": 1, "Works2": 0, "Booster": 0.9}
    assert orders["Booster"].flow_m3h == held.plan.steps[1].pumps["Booster"].flow_m3h > 0


def test_the_orders_keep_a_plan_whose_pumps_draw_less_than_is_typical(tmp_path):
    pumps = {name: {"power_station": "Works"} for name in ("Works1", "Works2")}
    site = hillford(
        tmp_path,
        pumps=pumps,
        power_stations={"Works": {"max_kw": 200}},
        forced=forced(Works1=1, Works2=1, Booster=1),
    )
    [held] = ModelTown(site, "14 22:00").tick()
    overrated = {
        name: site.pumps[name].model_copy(update={"states": typical_states([(100, 300)])}) for name in pumps
    }
    site = site.model_copy(update={"pumps": site.pumps | overrated, "forced": ()})
    vars(site).pop("links"), vars(site).pop("overrides")
    assert {name: told.setting for name, told in orders_in(site, held, 0, []).items()} == held.plan.steps[
        0
    ].settings


def test_a_reload_may_give_a_site_a_model_and_take_it_away(tmp_path):
    desk, now = Desk(plain_town(tmp_path)), at("14 21:00")
    desk.start(now)
    for site in hillford(tmp_path, forced=STEADY), plain_town(tmp_path):
        desk.cycle, now = desk.cycle.reloaded(site), now + 10 * MINUTE
        desk.read(now, **{name: tank.initial_m3 for name, tank in site.reservoirs.items()})
        assert set(desk.tick(now)[0].plan.steps[0].settings) == set(site.links)


def test_a_tank_that_sits_full_is_believed_until_its_pump_stops(tmp_path):
    town = ModelTown(hillford(tmp_path, forced=forced(Works1=1, Works2=0, Booster=2)), "14 05:00")
    town.set_volumes(Tower=(full_m3 := town.plant.site.reservoirs["Tower"].capacity))
    town.gauges = {"Tower": full_m3}
    assert len(town.run(6)) == 1
    town.desk.feed(outages=(Override("Booster", town.plant.now, None),))
    assert "level_frozen" in codes(town.run(3)[-1].plan)
    assert town.estimate.state.volumes_m3["Tower"] == pytest.approx(
        town.plant.state.volumes_m3["Tower"], abs=25
    )


def test_a_gauge_that_sticks_gives_way_to_the_engines_prediction(tmp_path):
    town = ModelTown(hillford(tmp_path, forced=STEADY))
    town.run(0.5)
    town.gauges = {"Tower": town.plant.state.volumes_m3["Tower"]}
    assert "level_frozen" in codes(town.run(2)[-1].plan)
    town.tick()
    assert town.estimate.state.volumes_m3["Tower"] == pytest.approx(
        town.plant.state.volumes_m3["Tower"], abs=1
    )


def test_the_levels_tell_a_stuck_report_from_a_pump_that_has_stopped(tmp_path):
    lying, stopped = (ModelTown(hillford(tmp_path, forced=STEADY)) for _ in range(2))
    lying.reports, stopped.broken = {"Booster": 0}, (Override("Booster", at("14 00:00"), None),)
    assert "reading_stuck" in codes(lying.run(1.5)[-1].plan)
    replans = stopped.run(1.5)[1:]
    assert replans and not any("reading_stuck" in codes(held.plan) for held in replans)


def test_a_level_may_stand_at_the_brim_for_days_but_may_not_jump(tmp_path):
    site = hillford(tmp_path)
    for volume_m3, is_believed in (site.reservoirs["Tower"].capacity, True), (400, False):
        watch = LevelWatch(tank_of(site, "Tower"), site.inputs.levels)
        for now in moments(at("14 00:00"), at("14 00:00") + DAY, HOUR):
            watch.observe(Reading("Tower", volume_m3, now), now)
        assert (watch.level(now).volume_m3 is not None) == is_believed
    assert "is a jump" in watch.observe(Reading("Tower", 200, now + MINUTE), now + MINUTE)


def test_a_backtest_pays_for_what_the_plant_draws_at_a_fine_step(tmp_path):
    site = hillford(tmp_path, pumps=dict.fromkeys(("Works1", "Booster"), AUTOMATIC), forced=forced(Works2=0))
    result = backtest(site, usual_feeds(), FIRST, FIRST + DAY)
    # The plans can change nothing, so both plants are one unbroken run of two days.
    problem = day_data(site, usual_feeds(), FIRST).problem(site, PlantState())
    fine = replace(problem, hydraulics=replace(problem.hydraulics, step_seconds=300))
    run = simulator_for(fine).baseline
    assert result.days[0].planned.cost == pytest.approx(run.cost, rel=1e-3)
    assert result.planned.cost == pytest.approx(result.baseline.cost, rel=1e-3)
    assert result.days[1].baseline.energy_kwh != pytest.approx(run.energy_kwh, rel=0.01)
    lowest_m3 = {
        tank.name: min(m3) for tank, m3 in zip(fine.reservoirs, run.hydraulics.courses_m3, strict=True)
    }
    assert result.days[0].planned.lowest_m3 == pytest.approx(lowest_m3, abs=0.1)


def test_a_backtest_counts_a_low_pressure_and_gives_no_saving_against_controls_that_never_pump(tmp_path):
    def idle(model):
        return model.replace("LINK", ";LINK").replace("[STATUS]", "[STATUS]\nWorks1 CLOSED\nBooster CLOSED")

    site = hillford(tmp_path, idle, hydraulics={"min_pressure_m": {"Hospital": 200}})
    report = backtest_dict(backtest(site, usual_feeds(), FIRST, FIRST))
    assert (report["steps_outside_limits"], report["saving"], report["baseline_energy_kwh"]) == (24, None, 0)


def test_a_backtest_gives_no_saving_if_a_tank_runs_empty_under_both(tmp_path):
    site = hillford(tmp_path, forced=forced(Works1=0, Works2=0, Booster=0))
    report = backtest_dict(backtest(site, usual_feeds(), FIRST, FIRST))
    assert (report["saving"], report["baseline_fault"]) == (None, "a tank runs empty under the plans")


def test_the_command_takes_a_time_limit(tmp_path):
    site = hillford(tmp_path, solver={"time_limit_seconds": 3600}, inputs={"levels": None})
    days = "--from", FIRST, "--to", FIRST
    report = json.loads(run_command("backtest", site.path, *days, "--time-limit", 0.3, "--json").stdout)
    assert (report["days"], report["steps_below_minimum"], repr(report["unserved_m3"])) == (1, 0, "0")
