"""What the cycle carries through billing periods and volume limits, and what it knows of later days."""

from dataclasses import replace
from datetime import date

import pytest

from planner.ingest.series.series import Series
from planner.model.state import Override, PlantState
from planner.planning.cycle import run_job
from planner.planning.simulation.backtest import backtest
from planner.planning.simulation.plant import ClosedLoop, SimulatedPlant
from planner.planning.state.carry import at_day_start, by_charge
from planner.planning.state.cycle_state import CycleState
from planner.planning.state.disputes import Dispute
from planner.planning.state.engine_watch import EngineWatch
from planner.planning.state.estimator import StateEstimator
from planner.service.store.documents import dump_document, load_document
from tests.cycles import (
    HOUR,
    MINUTE,
    Desk,
    at,
    codes,
    moments,
    orders,
    real_days,
    series,
    town,
    usual_demand,
    usual_feeds,
    usual_price,
)

SIMPLE = {"pumps": {"Lift": {"min_run_minutes": 0, "min_rest_minutes": 0, "max_starts": None}, "Spare": None}}
AHEAD = {**SIMPLE, "horizon": {"lookahead_hours": 48}}


def licensed(folder, **limit):
    bore = {"switch_at": None, "volume_limits": [{"per": "week", "max_m3": 14000, **limit}]}
    wells = {"Bore": bore, "Import": {"to": "Low", "max_m3h": 60, "water_cost_per_m3": 0.5}}
    return lambda **more: town(folder, **SIMPLE, wells=wells, **more)


def used_m3(held):
    return held.problem.wells[0].volume_limits[0].used_m3


def drawn_m3(held):
    return sum(step.wells["Bore"] for step in held.plan.steps)


@pytest.mark.parametrize("inputs", [{}, {"levels": None}], ids=["with levels", "without"])
def test_draws_and_peaks_are_carried_through_a_restart_and_end_with_their_periods(tmp_path, inputs):
    evening = {"per_kw": 0.01, "hours": "00:00-06:00", "billing_day": 19}
    site = licensed(tmp_path, used_m3=8000, used_until="2026-01-15")(
        inputs=inputs, power_stations={"Grid": {"demand_charges": [evening]}}
    )
    desk = Desk(site)
    held = desk.tick(at("16 00:00")) + desk.tick(at("16 14:00"))
    desk = Desk(site, state=load_document(CycleState, dump_document(desk.cycle.state)))
    held += desk.tick(at("17 14:00")) + desk.tick(at("18 14:00"))
    first, second, third, _ = map(drawn_m3, held)
    assert list(map(used_m3, held)) == pytest.approx([8000, 8000 + first, 8000 + first + second, 0])
    assert first + second + third == pytest.approx(6000)
    assert [each.problem.charges[0][1].peak_kw for each in held] == [0, 40, 40, 0]


def test_a_newer_meter_reading_in_the_site_file_replaces_the_record(tmp_path):
    desk = Desk(licensed(tmp_path)())
    desk.start(at("12 00:00"))
    for moment in ("12 14:00", "13 14:00", "14 01:00"):
        desk.tick(at(moment))
    yesterday_m3 = desk.cycle.state.estimate.state.draws_m3["Bore"][date(2026, 1, 13)]
    desk.cycle = desk.cycle.reloaded(licensed(tmp_path, used_m3=2500, used_until="2026-01-12")())
    desk.tick(at("14 01:01"))
    assert used_m3(desk.current) == pytest.approx(2500 + yesterday_m3)


def test_a_licence_holds_although_the_town_draws_more_than_was_forecast(tmp_path):
    site = licensed(tmp_path)()
    plant = SimulatedPlant(site, at("12 00:00"), real_days(site, lambda local: 1.06 * usual_demand(local)))
    loop = ClosedLoop(Desk(site).cycle, plant, usual_feeds())
    intervals, _ = loop.play(moments(at("12 00:00"), at("19 00:00"), 6 * HOUR))
    assert (
        13700
        < sum(each.settings["Bore"] * ((each.end - each.start) / HOUR) for each in intervals)
        <= 14000.01
    )
    assert not any(each.lost_m3 for each in intervals)


def test_a_re_plan_counts_the_turnover_of_the_day_so_far(tmp_path):
    desk = Desk(town(tmp_path, **SIMPLE, reservoirs={"Hill": {"min_turnover_percent": 50}}))
    desk.start(at("12 00:00"))
    desk.tick(at("12 22:00"))
    desk.cycle.request_replan("test")
    desk.tick(at("12 22:01"))
    low_m3, high_m3 = desk.current.problem.reservoirs[1].earlier_m3
    assert desk.current.plan.within_limits and high_m3 - low_m3 >= 700 - 1e-3
    assert desk.next.problem.reservoirs[1].earlier_m3 == ()


def test_new_prices_for_tomorrow_make_today_store_water_and_cause_one_search(tmp_path):
    known = replace(usual_feeds(), tariff=series(usual_price, end="13 00:00"))
    desk = Desk(town(tmp_path, **AHEAD, schedule={"plan_at": "23:00"}), known)
    (first,) = desk.start(at("12 00:00"))
    assert "tariff from 2026-01-13" in first.plan.notes[-1].message
    desk.feed(tariff=series(lambda local: 0.9 if local.day == 13 else usual_price(local), end="14 00:00"))
    (second,) = desk.tick(at("12 13:00"))
    before_m3, after_m3 = (held.plan.steps[-1].reservoirs["Hill"].volume_m3 for held in (first, second))
    assert after_m3 >= before_m3 + 200
    desk.feed(tariff=series(lambda local: 0.91 if local.day == 13 else usual_price(local), end="14 00:00"))
    assert not desk.tick(at("12 14:00")) and not desk.job(at("12 15:00"))


def test_a_backtest_plans_with_no_price_before_it_is_out(tmp_path):
    def costs(later_price):
        feeds = replace(
            usual_feeds(), tariff=series(lambda local: later_price if local.day >= 14 else usual_price(local))
        )
        result = backtest(town(tmp_path, **AHEAD), feeds, date(2026, 1, 12), date(2026, 1, 14))
        return [round(day.planned.cost, 2) for day in result.days]

    dear, cheap = costs(0.9), costs(0.01)
    assert dear[0] == cheap[0] and dear[1] > cheap[1]


def test_water_is_stored_today_so_that_tomorrows_limit_sets_no_new_peak(tmp_path):
    lift = SIMPLE["pumps"]["Lift"]
    large = {"Low": {"max_m3": 4000}, "Hill": {"max_m3": 4000}}
    site = town(
        tmp_path,
        reservoirs=large,
        pumps={"Lift": lift},
        power_stations={"Grid": {"demand_charge": {"per_kw": 20}}},
    )
    limit = Override("Grid", at("13 06:00"), at("13 20:00"), max_kw=0.0)
    desk = Desk(site, replace(usual_feeds(), outages=(limit,)))
    held = desk.start(at("12 00:00")) + desk.tick(at("12 14:00"))
    assert all(each.plan.within_limits for each in held)
    assert max(step.power_stations["Grid"].power_kw for each in held for step in each.plan.steps) == 40


def test_a_limit_ends_a_run_before_its_minimum(tmp_path):
    desk = Desk(town(tmp_path))
    (held,) = desk.start(at("12 00:00"))
    now = next(step.start for step in held.plan.steps if step.pumps["Lift"].state) + 10 * MINUTE
    desk.feed(outages=(Override("Grid", now, now + HOUR, max_kw=10.0),))
    desk.tick(now)
    assert (desk.current.plan.within_limits, desk.current.plan.steps[0].pumps["Lift"].state) == (True, 0)


def test_a_meter_that_reports_every_minute_causes_few_searches_and_no_revision(tmp_path):
    site = town(
        tmp_path,
        power_stations={"Grid": {"other_load": {"mqtt": "load", "unit": "kW"}}},
        replan={"min_gap_minutes": 60},
    )
    desk, searches = Desk(site), 0
    desk.read(at("12 00:00"), Low=800, Hill=600)
    for minute in range(60):
        load = Series.from_steps([at("11 00:00"), at("14 00:00")], [5 + minute / 100])
        desk.feed(powers={"power_stations.Grid.other_load": load})
        if job := desk.job(now := at("12 00:00") + minute * MINUTE):
            searches += 1
            desk.cycle.finish(run_job(job), now)
    assert searches <= 5 and desk.current.plan.revision == 1
    desk.read(now, Low=800, Hill=120)
    assert desk.job(now + MINUTE).trigger.owed  # those searches have not used up the plant's allowance


def charged(folder, per_kw=20, **more):
    """The town with a dear peak, which Lift alone keeps at 40 kW."""
    keys = {"pumps": {"Lift": SIMPLE["pumps"]["Lift"]}, "wells": {"Bore": {"switch_at": None}}}
    return town(folder, **keys, power_stations={"Grid": {"demand_charge": {"per_kw": per_kw}}}, **more)


def peak_kw(held):
    return max(step.power_stations["Grid"].power_kw for step in held.plan.steps)


@pytest.mark.parametrize(("hill_m3", "is_spared"), [(300, True), (40, False)])
def test_a_re_plan_buys_a_peak_to_keep_a_minimum_but_not_to_meet_an_end_target(tmp_path, hill_m3, is_spared):
    desk = Desk(charged(tmp_path))
    desk.start(at("12 00:00"))
    desk.read(now := at("12 23:00"), Low=1000, Hill=hill_m3)
    desk.tick(now)
    assert (peak_kw(desk.current) == 40, "peak_spared" in codes(desk.current.plan)) == (is_spared, is_spared)
    if is_spared:
        assert "would set a new peak, and tomorrow can make up" in desk.current.plan.violations[0].message
        assert desk.next.plan.within_limits and peak_kw(desk.next) == 40


def test_a_force_that_is_withdrawn_before_it_runs_leaves_no_peak_to_expect(tmp_path):
    desk = Desk(charged(tmp_path))
    desk.start(at("12 00:00"))
    forces = tuple(Override(name, at("12 18:00"), at("12 19:00"), 1) for name in ("Lift", "Spare"))
    for minute, outages, planned_kw in ((10, forces, 130), (20, (), 40)):
        desk.feed(outages=outages)
        desk.tick(at("12 00:00") + minute * MINUTE)
        assert peak_kw(desk.current) == planned_kw
    assert desk.current.problem.charges[0][1].expected_kw == pytest.approx(40)


def test_a_peak_that_is_set_by_hand_after_tomorrow_is_planned_lasts_past_midnight(tmp_path):
    desk = Desk(charged(tmp_path))
    desk.start(at("12 00:00"))
    desk.tick(at("12 23:50"))
    for moment, state in (("12 23:51", 1), ("12 23:52", 0), ("13 00:05", 0)):
        desk.feed(pump_states={"Lift": state, "Spare": state})
        desk.tick(at(moment))
    assert desk.cycle.state.estimate.state.peaks_kw == {"Grid": 130}


def test_a_charge_keeps_its_own_peak_when_the_list_is_edited(tmp_path):
    annual, monthly = {"per_kw": 5, "billing_months": "jan", "peak_kw": 130}, {"per_kw": 20}
    desk = Desk(town(tmp_path, **SIMPLE, power_stations={"Grid": {"demand_charges": [annual, monthly]}}))
    desk.start(at("12 00:00"))
    desk.cycle = desk.cycle.reloaded(
        town(tmp_path, **SIMPLE, power_stations={"Grid": {"demand_charges": [monthly]}})
    )
    desk.tick(at("12 00:01"))
    assert desk.current.problem.charges[0][1].peak_kw <= 40


def test_a_first_start_late_in_the_day_is_not_held_to_a_whole_days_turnover(tmp_path):
    desk = Desk(town(tmp_path, **SIMPLE, reservoirs={"Hill": {"min_turnover_percent": 30}}))
    desk.start(at("12 23:00"))
    assert desk.current.plan.within_limits


def test_a_short_look_ahead_sees_the_whole_next_day(tmp_path):
    keys = {**SIMPLE, "wells": {"Bore": {"kwh_per_m3": 0.3}}}
    short, whole = (
        Desk(town(tmp_path, **keys, horizon={"lookahead_hours": hours})).start(at("12 00:00"))
        for hours in (6, 24)
    )
    assert orders(short[0].plan) == orders(whole[0].plan)


def test_the_days_savings_add_up_to_the_backtests_under_a_licence_and_a_charge(tmp_path):
    site = licensed(tmp_path)(
        power_stations={"Grid": {"demand_charge": {"per_kw": 20, "billing_day": 19}}},
        baseline={"Lift": {"hours": "07:00-21:00"}},
    )
    loop = ClosedLoop(Desk(site).cycle, SimulatedPlant(site, at("12 00:00")), usual_feeds())
    plans = [held.plan for held in loop.play(moments(at("12 00:00"), at("18 12:00")))[1]]
    result = backtest(site, usual_feeds(), date(2026, 1, 12), date(2026, 1, 18))
    assert len(plans) == 7
    assert sum(plan.baseline_cost - plan.cost for plan in plans) == pytest.approx(
        result.baseline.cost - result.planned.cost, abs=0.01
    )


def test_a_later_re_plan_does_not_buy_the_peak_that_an_earlier_one_has_spared(tmp_path):
    desk = Desk(charged(tmp_path))
    desk.start(at("12 00:00"))
    desk.read(at("12 23:00"), Low=1000, Hill=300)
    desk.tick(at("12 23:00"))
    desk.cycle.request_replan("test")
    desk.tick(at("12 23:05"))
    desk.feed(outages=(Override("Bore", at("12 23:20"), at("12 23:50")),))
    desk.tick(at("12 23:20"))
    assert (peak_kw(desk.current), "peak_spared" in codes(desk.current.plan)) == (40, True)


def test_no_end_target_is_missed_to_spare_a_cheap_peak(tmp_path):
    desk = Desk(charged(tmp_path, per_kw=0.01))
    desk.start(at("12 00:00"))
    desk.read(at("12 23:00"), Low=1000, Hill=300)
    desk.tick(at("12 23:00"))
    assert desk.current.plan.within_limits


@pytest.mark.parametrize(
    ("before", "after", "kept_kw"),
    [
        ({"demand_charge": {"billing_day": 5}}, {"demand_charges": [{"per_kw": 20, "billing_day": 5}]}, 40),
        ({"demand_charge": {"peak_kw": 400}}, {"demand_charge": {"per_kw": 20, "peak_kw": 45}}, 45),
        ({"demand_charge": {"peak_kw": 40}}, {"demand_charge": {"per_kw": 20}}, 40),
    ],
    ids=["a charge that moves into the list", "a mistyped peak", "a deleted peak"],
)
def test_a_reload_keeps_a_real_peak_and_corrects_a_given_one(tmp_path, before, after, kept_kw):
    before["demand_charge"]["per_kw"] = 20
    desk = Desk(town(tmp_path, **SIMPLE, power_stations={"Grid": before}))
    desk.start(at("12 00:00"))
    desk.tick(at("12 13:00"))
    desk.cycle = desk.cycle.reloaded(town(tmp_path, **SIMPLE, power_stations={"Grid": after}))
    desk.tick(at("12 13:01"))
    assert desk.current.problem.charges[0][1].peak_kw == kept_kw


def test_a_peak_under_a_stations_bare_name_goes_to_its_charge(tmp_path):
    site = town(tmp_path, power_stations={"Grid": {"demand_charge": {"per_kw": 1, "billing_day": 5}}})
    assert [by_charge(site, {"Grid": 70})[key] for key in site.charges] == [70]


def test_a_disputed_peak_does_not_count_as_paid(tmp_path):
    desk = Desk(site := charged(tmp_path))
    desk.start(at("12 00:00"))
    desk.tick(at("12 14:00"))
    estimate = desk.cycle.state.estimate
    doubtful = replace(
        estimate,
        state=replace(estimate.state, peaks_kw={"Grid": 130}),
        disputes={"Spare": Dispute(1, peaks_kw={"Grid": 40})},
    )
    assert StateEstimator(site, doubtful, EngineWatch()).starting_state(desk.feeds).peaks_kw == {"Grid": 40}


def test_a_peak_under_a_stations_bare_name_ends_with_its_period(tmp_path):
    site = town(tmp_path, power_stations={"Grid": {"demand_charge": {"per_kw": 1, "billing_day": 13}}})
    state = at_day_start(site, PlantState(peaks_kw={"Grid": 130}), at("13 12:00").date())
    assert set(state.peaks_kw.values()) == {0}


@pytest.mark.parametrize("how", ["a restart", "a reload during a search"])
def test_a_mistyped_peak_is_corrected(tmp_path, how):
    def site(peak_kw):
        charge = {"per_kw": 20, "peak_kw": peak_kw}
        return town(tmp_path, **SIMPLE, power_stations={"Grid": {"demand_charge": charge}})

    desk = Desk(site(400))
    desk.start(at("12 00:00"))
    desk.tick(at("12 10:00"))
    if how == "a restart":
        desk = Desk(site(45), desk.feeds, desk.cycle.state)
    else:
        desk.cycle.request_replan("test")
        job = desk.job(at("12 10:01"))
        desk.cycle = desk.cycle.reloaded(site(45))
        desk.cycle.finish(run_job(job), at("12 10:01"))
    desk.tick(at("12 10:02"))
    assert desk.cycle.state.estimate.state.peaks_kw == {"Grid": 45}


def test_a_peak_is_not_spared_at_the_cost_of_tomorrows_minimum(tmp_path):
    desk = Desk(charged(tmp_path))
    desk.start(at("12 00:00"))
    spans = (at("12 21:00"), at("12 22:00")), (at("13 00:00"), at("13 06:00"))
    desk.feed(outages=tuple(Override(name, *span, 0) for span in spans for name in ("Lift", "Spare")))
    desk.read(at("12 21:00"), Low=1400, Hill=250)
    desk.tick(at("12 21:00"))
    assert desk.next.plan.within_limits


def test_a_peak_is_not_spared_at_the_cost_of_a_margin(tmp_path):
    desk = Desk(charged(tmp_path, reservoirs={"Hill": {"margin_m3": 200}}))
    desk.start(at("12 00:00"))
    desk.read(at("12 21:00"), Low=1400, Hill=150)
    desk.tick(at("12 21:00"))
    assert desk.current.plan.steps[0].reservoirs["Hill"].volume_m3 == pytest.approx(380)


def test_clearing_the_last_periods_given_peak_keeps_this_periods_real_one(tmp_path):
    def site(peak_kw):
        charge = {"per_kw": 20, "peak_kw": peak_kw, "billing_day": 13}
        return town(tmp_path, **SIMPLE, power_stations={"Grid": {"demand_charge": charge}})

    desk = Desk(site(400))
    desk.start(at("12 00:00"))
    for moment in ("12 15:00", "13 00:00", "13 15:00", "14 00:00", "14 10:00"):
        desk.tick(at(moment))
    assert list(desk.cycle.reloaded(site(0)).state.estimate.state.peaks_kw.values()) == [40]
