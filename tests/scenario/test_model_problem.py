import json
from datetime import UTC, date, datetime

import pytest

from planner import load_problem
from planner.hydraulics.simulator import EpanetSimulator
from planner.model.state import PlantState
from planner.scenario.build import build_problem
from planner.scenario.horizon import edges_between
from planner.site.loader import load_site
from tests.model_sites import MONDAY, NO_PRICES, model_problem, write_model_site
from tests.site_files import DAY_PRICE, NIGHT_PRICE

HOUR, DAY = 3600, 86_400
TARIFF = "inputs: {tariff: {csv: tariff.csv, unit: EUR/kWh}}\n"
DEMAND = "demands: {Town: {pattern: Day}}\ninputs: {demand: {csv: demand.csv, unit: %s}}\n"
SEVEN = {"Start ClockTime 0:00": "Start ClockTime 7:00"}


def hours_of(problem):
    return [seconds / HOUR for seconds in problem.hydraulics.model_seconds]


def prices_of(problem):
    return {drive.name: drive.price for drive in problem.hydraulics.drives}


def test_the_hydraulics_hold_the_sections_keys_or_the_models_own(tmp_path):
    plain = model_problem(tmp_path).hydraulics
    assert (plain.step_seconds, plain.default_pressure_m, plain.avoid_full_tanks) == (1800, 0, False)
    more = "  step_minutes: 2.5\n  full_tanks: Avoid\n  min_pressure_m: {default: 20, Main: -3}\n"
    given = model_problem(tmp_path, more + "valves: {Ring: {}}").hydraulics
    assert (given.step_seconds, given.default_pressure_m, given.avoid_full_tanks) == (150, 20, True)
    assert (given.min_pressure_m, given.valves) == ({"Main": -3}, ("Ring",))
    assert model_problem(tmp_path, "  min_pressure_m: 25").hydraulics.default_pressure_m == 25


def test_the_models_time_zero_is_its_start_clock_time_on_the_first_day(tmp_path):
    assert hours_of(model_problem(tmp_path, 'horizon: {start: "07:00"}', SEVEN)) == list(range(24))
    assert hours_of(model_problem(tmp_path, "", SEVEN)) == [*range(161, 168), *range(17)]
    assert hours_of(model_problem(tmp_path, "  first_day: Saturday"))[0] == 48


def test_a_clock_change_skips_or_repeats_an_hour_of_the_model(tmp_path):
    spring, autumn = (
        model_problem(tmp_path, "  first_day: sun", day=date(2026, *d)) for d in ((3, 29), (10, 25))
    )
    assert hours_of(spring) == [0, 1, *range(3, 24)]
    assert hours_of(autumn) == [0, 1, 2, *range(2, 24)]


def test_a_replan_from_any_second_goes_on_past_midnight(tmp_path):
    site = load_site(write_model_site(tmp_path))
    start, end = datetime(2026, 1, 12, 22, 17, 5, tzinfo=UTC), datetime(2026, 1, 13, 1, tzinfo=UTC)
    problem = build_problem(site, edges_between(site, start, end), {}, None)
    assert problem.hydraulics.model_seconds == (23 * HOUR + 17 * 60 + 5, DAY, DAY + HOUR)


def test_a_pattern_that_does_not_end_with_a_day_does_not_drift_off_the_clock(tmp_path):
    ragged = {"Day 0.5 1 1.5 1": "Day 0.5 1 1.5 1 0.5"}
    assert hours_of(model_problem(tmp_path, "", ragged, date(2026, 1, 14))) == list(range(24))


def test_each_pump_pays_the_mean_of_its_own_price_over_a_step(tmp_path):
    problem = model_problem(tmp_path, 'horizon: {start: "05:30"}')
    prices = prices_of(problem)
    assert (prices["Lift"][:2], prices["Spare"][:2]) == (pytest.approx((0.2, 0.3)), pytest.approx((0.4, 0.6)))
    assert 0.3 < problem.price[1] < 0.45  # Lift is the larger
    shifted = model_problem(tmp_path, "", {"[OPTIONS]": "Pattern Start 5:45\n[OPTIONS]"})
    assert prices_of(shifted)["Lift"][0] == pytest.approx(0.25)


def test_a_stations_price_overrules_the_sites_and_that_the_models(tmp_path):
    station = "pumps: {Spare: {power_station: Grid}}\npower_stations: {Grid: {contract: {price: 0.7}}}\n"

    def at_noon(more):
        return [row[12] for row in prices_of(model_problem(tmp_path, more)).values()]

    assert at_noon(TARIFF) == [DAY_PRICE, DAY_PRICE]
    assert at_noon("contract: {price: 0.5}") == [0.5, 0.5]
    assert at_noon(station) == pytest.approx([0.3, 0.7])
    assert at_noon(station + "contract: {price: 0.5}") == [0.5, 0.7]
    assert model_problem(tmp_path, TARIFF).price[0] == NIGHT_PRICE
    both = station.replace("{Spare", "{Lift: {power_station: Grid}, Spare")
    assert model_problem(tmp_path, both).price[0] == pytest.approx(0.7)


def test_without_any_price_a_flat_one_stands_in_with_a_warning(tmp_path):
    problem = model_problem(tmp_path, "", NO_PRICES)
    assert (set(problem.price), [notice.code for notice in problem.warnings]) == ({0.1}, ["tariff_stand_in"])
    assert model_problem(tmp_path, TARIFF, NO_PRICES).warnings == ()


@pytest.mark.parametrize(
    ("keys", "levels", "target_m3"),
    [
        ("", None, 300),
        ("initial_m: 4.5", None, 450),
        ("", {"Tower": 220}, 220),
        ("end_min_m: 2", {"Tower": 500}, 200),
        ("end_min_m3: 0", None, 0),
        ("end_min_ft: 0", None, 100),
        ("initial_m: 5.9", None, 590),
        ("initial_m: 6", None, 600),
        ("", {"Tower": 600.3}, 600),
        ("initial_m: 5, max_m: 5", None, 500),
        ("initial_m: 5.5, max_m: 5", None, 480),
        ("initial_m: 5.5, end_max_m: 3", None, 290),
        ('initial_m: 5.5, max_m: {"22:00-24:00": 5}', None, 480),
    ],
)
def test_the_end_target_is_the_starting_level_unless_a_limit_forbids_it(tmp_path, keys, levels, target_m3):
    [tank] = model_problem(tmp_path, f"reservoirs: {{Tower: {{{keys}}}}}", levels=levels).reservoirs
    assert tank.end_min_m3 == pytest.approx(target_m3)


@pytest.mark.parametrize("low", ["min_m: 0", "min_percent: 10", 'min_m3: {default: 0, "06:00-09:00": 20}'])
def test_a_margin_counts_from_the_tanks_lowest_level_if_the_limit_is_below_that(tmp_path, low):
    [tank] = model_problem(tmp_path, f"reservoirs: {{Tower: {{{low}, margin_m: 0.5}}}}").reservoirs
    assert [low_m3 + tank.margin_m3 for low_m3 in tank.min_m3] == pytest.approx([150] * 24)


def test_a_tank_without_a_reading_is_said_to_start_at_its_initial_level(tmp_path):
    problem = model_problem(tmp_path, "inputs: {levels: {mqtt: 'scada/{name}', unit: m}}")
    said = {notice.code: notice.message for notice in problem.warnings}["levels_assumed"]
    assert said == "Tower: no level is known; the site file's initial level, or else the model's, is used"


def test_a_measured_level_does_not_move_the_end_target(tmp_path):
    (tmp_path / "levels.csv").write_text("time,Tower\n2026-01-11 23:55,2.2\n")
    path = write_model_site(tmp_path, "inputs: {levels: {csv: levels.csv, unit: m}}")
    problem = load_problem(path, MONDAY)
    replan = build_problem(load_site(path), problem.edges[9:], {}, None, state=PlantState({"Tower": 510}))
    found = [
        volume
        for each in (problem, replan)
        for t in each.reservoirs
        for volume in (t.initial_m3, t.end_min_m3)
    ]
    assert found == pytest.approx([220, 300, 510, 300])


def test_a_table_of_limits_has_the_models_at_other_times(tmp_path):
    keys = 'min_m: {"05:00-07:00": 2.5}, max_percent: {"01:00-02:00": 50}, margin_m: 0.2'
    [tank] = model_problem(tmp_path, f"reservoirs: {{Tower: {{{keys}}}}}").reservoirs
    assert (*tank.min_m3[4:6], *tank.max_m3[:2], tank.margin_m3) == pytest.approx((100, 250, 600, 300, 20))


def test_the_demand_input_replaces_a_pattern_and_is_compared_with_the_models_own(tmp_path):
    problem = model_problem(tmp_path, DEMAND % "m3/h")
    assert (problem.hydraulics.demand_patterns, problem.warnings) == ({"Town": "Day"}, ())
    assert EpanetSimulator(problem).baseline.hydraulics.steps[0].demand_m3h == pytest.approx(40 + 18)
    [warning] = model_problem(tmp_path, DEMAND % "L/s").warnings
    assert "the mean is 144 m3/h, while 36 m3/h is the model's own" in warning.message


def test_a_demand_is_forecast_from_its_meter_without_an_impossible_reading(tmp_path):
    path = write_model_site(tmp_path, DEMAND % "m3/h" + "forecast: {demand: past}")
    rows = [f"2026-01-{day:02} {hour:02}:00,{30 + hour}\n" for day in range(1, 12) for hour in range(24)]
    rows[4 * 24 + 3] = "2026-01-05 03:00,70000\n"
    (tmp_path / "demand.csv").write_text("time,Town\n" + "".join(rows))
    assert load_problem(path, MONDAY).demands[0].flow_m3h[2:5] == pytest.approx((32, 33, 34))


@pytest.mark.parametrize(
    ("max_kw", "states"), [(22, [1, 1]), (15, [1, None]), (10, [None, 1]), (1, [None, None])]
)
def test_a_cap_cuts_only_a_force_that_cannot_fit(tmp_path, max_kw, states):
    more = (
        f"power_stations: {{Grid: {{max_kw: {max_kw}}}}}\n"
        "pumps: {Lift: {power_station: Grid}, Spare: {power_station: Grid}}\n"
        "forced: [{element: Spare, from: 2026-01-12, state: 1}, {element: Lift, from: 2026-01-12, state: 1}]"
    )
    problem = model_problem(tmp_path, more)
    assert sum(pump.power_kw(0, 1) for pump in problem.pumps) > max_kw
    assert [pump.forced_at(0) for pump in problem.pumps] == states


def test_a_valve_takes_outages_forces_and_groups(tmp_path):
    more = (
        "valves: {Ring: {min_run_minutes: 120}, Lane: {}}\nnot_together: [Ring, Spare]\n"
        'outages: [{element: Ring, from: "2026-01-12 01:00", until: "2026-01-12 02:00"}]\n'
        "forced: [{element: Lane, from: 2026-01-12, state: 1}]"
    )
    problem = model_problem(tmp_path, more)
    ring, lane = problem.pumps[2:]
    assert (ring.forced[:3], ring.min_run_minutes, lane.forced[0]) == ((None, 0, None), 120, 1)
    assert problem.not_together == (("Ring", "Spare"),)


@pytest.mark.parametrize("name", ["~@Pump-1", "10", "1.10", "010", "1e3", "NO", "Vízmű/1+#"])
def test_any_id_is_a_name_even_of_a_tank_and_a_pump_at_once(tmp_path, name):
    key = json.dumps(name) if "#" in name else name
    more = (
        f"reservoirs:\n  {key}: {{min_m: 2}}\npumps:\n  {key}: {{max_starts: 2}}\n"
        f"outages:\n  - element: {key}\n    from: 2026-01-12"
    )
    problem = model_problem(tmp_path, more, {"Tower": name, "Lift": name})
    tank, pump = problem.reservoirs[0], problem.pumps[0]
    assert (tank.name, pump.name, pump.max_starts, pump.forced[0]) == (name, name, 2, 0)
    assert tank.min_m3[0] == pytest.approx(200)
