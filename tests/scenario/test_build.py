import math
from datetime import date, timedelta

import pytest

from planner.model.state import Override, PlantState, PumpHistory, WellHistory
from planner.scenario.build import build_problem
from planner.scenario.horizon import day_edges, edges_between
from tests.site_files import SITE, faults_of, site_of

THURSDAY, SATURDAY, AUTUMN, SPRING = (
    date(2026, 1, 15),
    date(2026, 1, 17),
    date(2026, 10, 25),
    date(2026, 3, 29),
)
HOUR = timedelta(hours=1)
NO_MARKET = {"  tariff: {csv: tariff.csv, unit: EUR/kWh}\n": ""}


def built(site, day=THURSDAY, edges=None, **more):
    edges = edges or day_edges(site, day)
    steps = len(edges) - 1
    return build_problem(site, edges, {"Town": [40] * steps}, site.inputs.tariff and [0.1] * steps, **more)


def where(values, wanted):
    return [step for step, value in enumerate(values) if value == wanted]


def test_a_step_that_a_window_touches_takes_the_stricter_limit(tmp_path):
    table = '{default: 60, "22:30-01:00": 10, "09:30-12:00": 90}'
    caps = built(site_of(tmp_path, {"max_kw: 60": f"max_kw: {table}"})).power_stations[0].max_kw
    assert (where(caps, 10), where(caps, 90)) == ([0, 22, 23], [10, 11])


def test_the_stricter_minimum_is_the_higher_one(tmp_path):
    site = site_of(tmp_path, {"min_m3: 50.5": 'min_m3: {"05:30-07:00": 300, "06:00-08:00": 200}'})
    assert built(site).reservoirs[1].min_m3[4:9] == (0, 300, 300, 200, 0)


@pytest.mark.parametrize(("day", "capped", "switches"), [(AUTUMN, [2, 3], [2, 15]), (SPRING, [], [2, 13])])
def test_windows_and_switches_follow_the_clock_when_it_changes(tmp_path, day, capped, switches):
    site = site_of(tmp_path, {"max_kw: 60": 'max_kw: {"02:00-03:00": 5}', "08:00": "02:00"})
    problem = built(site, day)
    assert where(problem.power_stations[0].max_kw, 5) == capped
    assert where(problem.wells[0].may_switch, True) == switches


def test_a_well_without_switching_times_may_switch_at_every_step(tmp_path):
    assert all(built(site_of(tmp_path, {', switch_at: ["08:00", "14:00"]': ""})).wells[0].may_switch)


def test_an_outage_holds_for_every_step_it_touches_and_beats_a_forced_state(tmp_path):
    more = (
        "outages: [{element: Lift, from: 2026-01-15 8:30, until: 2026-01-15T09:00Z}]\n"
        "forced: [{element: Lift, from: 2026-01-15 07:00, until: 2026-01-15 11:00, state: 1},\n"
        "         {element: Bore, from: 2026-01-14, until: 2026-01-15, flow_m3h: 25}]\n"
    )
    site = site_of(tmp_path, more=more)
    assert built(site).pumps[0].forced[6:12] == (None, 1, 0, 0, 1, None)
    assert built(site).wells[0].forced == (25,) * 24
    assert built(site, SATURDAY).pumps[0].forced == built(site, SATURDAY).wells[0].forced == ()


def test_an_outage_of_a_power_station_stops_what_it_feeds(tmp_path):
    site = site_of(tmp_path)
    problem = built(site, overrides=[Override("Grid", day_edges(site, THURSDAY)[22], None)])
    assert (where(problem.pumps[0].forced, 0), problem.wells[0].forced) == ([22, 23], ())


def test_a_replan_starts_from_the_carried_state_and_looks_into_the_next_day(tmp_path):
    site = site_of(tmp_path)
    day = day_edges(site, THURSDAY)
    state = PlantState({"Low": 20}, {"Lift": PumpHistory(1, 30, 2)}, {"Bore": WellHistory(77, 500)})
    problem = built(site, edges=edges_between(site, day[14] + HOUR / 4, day[-1] + 24 * HOUR), state=state)
    low, high = problem.reservoirs
    assert (problem.step_hours[0], problem.planned_steps, problem.lookahead_steps) == (0.75, 10, 24)
    assert (low.initial_m3, high.initial_m3) == (20, 400)
    assert (problem.pumps[0].history, problem.wells[0].history) == (state.pumps["Lift"], state.wells["Bore"])
    assert where(problem.wells[0].may_switch, True) == [18, 24]
    assert where(low.min_m3, 900) == [33]


def test_a_short_horizon_draws_only_what_the_rest_of_the_day_cannot(tmp_path):
    site = site_of(tmp_path, {"hours: 24": "hours: 12", "max_m3h: 90": "max_m3h: 90, daily_min_m3: 1200"})
    assert built(site).wells[0].daily_min_m3 == 1200 - 12 * 90


def test_every_rule_reaches_the_problem(tmp_path):
    changes = {
        "end_min_m3: 900": "capacity_m3: 2100, margin_m3: 30, top_margin_m3: 20",
        "    from: Low\n": "    from: Low\n    max_starts: 3\n    min_run_minutes: 90\n"
        "    min_rest_minutes: 45\n    start_cost: 2\n",
        "pumps:\n": "pumps:\n  Aux: {to: Low, "
        "states: [{flow_m3h: 0, power_kw: 0}, {flow_m3h: 5, power_kw: 1}]}\n",
        "max_m3h: 90": "levels_m3h: [90, 0, 40], daily_max_m3: 900, kwh_per_m3: 0.4, water_cost_per_m3: 0.05",
    }
    more = (
        "transfers: {Valve: {from: High, to: Low, max_m3h: 30, kwh_per_m3: 0.1}}\nnot_together: [Lift, Aux]\n"
    )
    problem = built(site_of(tmp_path, changes, more))
    tank, lift, bore, valve = problem.reservoirs[0], problem.pumps[1], problem.wells[0], problem.transfers[0]
    assert (tank.capacity_m3, tank.margin_m3, tank.top_margin_m3, tank.end_max_m3) == (2100, 30, 20, math.inf)
    assert (lift.max_starts, lift.min_run_minutes, lift.min_rest_minutes, lift.start_cost) == (3, 90, 45, 2)
    assert (bore.levels_m3h, bore.min_m3h, bore.max_m3h, bore.daily_max_m3) == ((0, 40, 90), 0, 90, 900)
    assert (bore.kwh_per_m3, bore.water_cost_per_m3) == (0.4, 0.05)
    assert (valve.source, valve.target, valve.max_m3h, valve.kwh_per_m3) == ("High", "Low", 30, 0.1)
    assert (problem.pumps[0].source, problem.not_together) == (None, (("Lift", "Aux"),))


CONTRACT = """\
contract:
  unit: ct/kWh
  price: 10
  holidays: [2026-01-01]
  rates:
    - {price: 40, hours: 17:00-19:00, days: mon-fri, months: nov-mar}
    - {price: 20, hours: ["07:30-12:00", "13:00-22:00"], days: [weekdays]}
"""


@pytest.mark.parametrize(
    ("day", "expected"),
    [
        (THURSDAY, [0.1, 0.15, 0.1, 0.4]),
        (date(2026, 7, 15), [0.1, 0.15, 0.1, 0.2]),
        (SATURDAY, [0.1] * 4),
        (date(2026, 1, 1), [0.1] * 4),
    ],
)
def test_a_contract_gives_rates_by_hour_weekday_and_month(tmp_path, day, expected):
    prices = built(site_of(tmp_path, NO_MARKET, CONTRACT), day).price
    assert [prices[hour] for hour in (6, 7, 12, 17)] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("station", "price"),
    [
        ("max_kw: 60", 0.12),
        ("contract: {price: 0.5}", 0.5),
        ("contract: {price: 0.5, market_factor: 2}", 0.7),
        ("tariff: {csv: own.csv}", 3),
        ("tariff: {csv: own.csv}, contract: {price: 500, unit: EUR/MWh}", 3.5),
    ],
)
def test_a_power_station_pays_its_own_prices_or_else_the_sites(tmp_path, station, price):
    site = site_of(tmp_path, {"max_kw: 60": station}, "contract: {price: 0.02}\n")
    problem = built(site, station_prices={"Grid": [3] * 24})
    assert (problem.price[0], problem.power_stations[0].price[0]) == pytest.approx((0.12, price))


@pytest.mark.parametrize(
    ("billing", "day", "peak"),
    [
        ("billing_day: 16", THURSDAY, 30),
        ("billing_day: 16", SATURDAY, 0),
        ("billing_months: oct", date(2026, 9, 30), 30),
        ("billing_months: oct", date(2026, 10, 1), 0),
    ],
)
def test_a_known_peak_counts_only_in_its_billing_period(tmp_path, billing, day, peak):
    charge = f"demand_charge: {{per_kw: 9, peak_kw: 30, peak_date: 2026-01-02, {billing}}}"
    station = built(site_of(tmp_path, {"max_kw: 60": charge}), day).power_stations[0]
    assert [(each.per_kw, each.peak_kw) for each in station.charges] == [(9, peak)]


def test_a_daily_rule_is_not_stretched_over_two_days(tmp_path):
    text = SITE.replace("hours: 24", "hours: 48").replace("max_m3h: 90", "max_m3h: 90, daily_max_m3: 900")
    assert "wells.Bore.daily_max_m3 counts one day" in faults_of(tmp_path, text)[0]
