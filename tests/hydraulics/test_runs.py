"""What a schedule does in EPANET: the engine's traps, and each limit."""

import csv
import json
import math
from dataclasses import replace

import pytest
from pytest import approx

from planner import load_problem
from planner.model.elements import LaterCost
from planner.model.errors import InputError
from planner.model.limits import LimitKind
from planner.planning.simulators import simulator_for
from tests.one_tank import (
    AREA_M2,
    AUTOMATIC,
    DEMAND_M3H,
    MONDAY,
    SECOND_PUMP,
    SMALL_TANK,
    flows_m3h,
    levels_m,
    model,
    problem_of,
    ran,
    run,
    schedule_of,
    write_hourly,
)

PRESSURE_DRIVEN = "Demand Model PDA | Minimum Pressure 0 | Required Pressure 10"


def broken(result, kind):
    return [breach for breach in result.breaches if breach.kind is kind]


@pytest.fixture
def make(tmp_path):
    return lambda *arguments, **horizon: problem_of(tmp_path, *arguments, **horizon)


def test_the_level_is_the_present_one_and_follows_the_flows(make):
    result = run(make(model()))
    assert levels_m(result)[-1] == approx(4.599, abs=1e-3)
    gain_m3 = sum(flows_m3h(result)) - 24 * DEMAND_M3H
    assert result.volumes_m3[0][-1] == approx(2 * AREA_M2 + gain_m3, rel=1e-4)
    assert result.hydraulics.steps[0].demand_m3h == approx(DEMAND_M3H, rel=1e-4)
    assert not result.breaches


def test_a_run_repeats_exactly_whatever_ran_before_it(make):
    problem = make(model())
    first, _, again = (run(problem, PU=states) for states in ("1101", "01", "1101"))
    assert (flows_m3h(again), levels_m(again)) == (flows_m3h(first), levels_m(first))


def test_a_volume_curve_gives_the_level(make):
    result = run(make(model(tanks="T 40 2 0 10 30 0 V", curves="V 0 0 | V 2 200 | V 10 8000")))
    assert levels_m(result)[-1] == approx(3.913, abs=1e-3)
    assert result.volumes_m3[0][-1] == approx(200 + 1.913 * 975, abs=1)


def test_a_constant_power_is_what_the_model_states(make):
    assert run(make(model(pumps="PU R J1 POWER 15")), PU="001").energy_kwh == approx(440, rel=1e-3)


@pytest.mark.parametrize(
    "change",
    [{"energy": "Demand Charge 10"}, {"times": "Duration 48:00"}, {"energy": "Pump PU Price 0"}],
    ids=["demand charge", "two days", "a pump's price of 0"],
)
def test_the_cost_of_energy_is_the_sum_of_power_times_price(make, change):
    result = run(make(model(**change)))
    assert result.cost_breakdown.energy == approx(result.energy_kwh) == approx(run(make(model())).energy_kwh)


def test_a_pump_starts_again_at_its_own_speed_whose_efficiency_counts(make):
    curve = {"curves": "E 10 40 | E 30 80 | E 50 60", "energy": "Pump PU Efficiency E"}
    problem = make(model(pumps="PU R J1 HEAD C SPEED 0.9", **curve))
    assert run(problem).energy_kwh == approx(307.70, abs=0.01)
    assert flows_m3h(run(problem, PU="11001"))[4] == approx(flows_m3h(run(problem))[0], rel=0.01)


def test_each_speed_is_a_state(make):
    slow, fast = flows_m3h(run(make(model(), "pumps: {PU: {speeds: [0.9, 1]}}"), PU="12"))[:2]
    assert slow == approx(flows_m3h(run(make(model(pumps="PU R J1 HEAD C SPEED 0.9"))))[0])
    assert fast == approx(flows_m3h(run(make(model())))[0], rel=0.01)


def test_a_pattern_changes_on_time_though_it_starts_off_its_grid(make):
    text = model(junctions="J2 10 10 D", patterns="D 1 0 0 0", times="Pattern Start 0:30")
    demands_m3h = [step.demand_m3h for step in run(make(text)).hydraulics.steps[:5]]
    assert demands_m3h == approx([18, 0, 0, 18, 18], rel=1e-4)


def test_patterns_begin_at_the_models_clock_time(make):
    text = model(junctions="J2 10 10 D", patterns="D 1 0 0 0", times="Start Clocktime 1 AM")
    assert [step.demand_m3h > 0 for step in run(make(text)).hydraulics.steps[:3]] == [False, True, False]


@pytest.mark.parametrize(
    ("times", "keys", "step_minutes", "seconds"),
    [
        ("Report Timestep 0:10", "", 60, 600),
        ("Report Timestep 0:10", "hydraulics: {step_minutes: 30}", 60, 1800),
        ("Report Timestep 1:00", "", 15, 900),
        ("Hydraulic Timestep 0:25", "", 60, 1500),
    ],
)
def test_the_hydraulic_step_is_the_chosen_one_within_a_plans_step(make, times, keys, step_minutes, seconds):
    found = run(make(model(times=times), keys, step_minutes=step_minutes)).hydraulics.seconds
    assert found[0] == seconds
    assert set(range(60 * step_minutes, 86_401, 60 * step_minutes)) <= set(found)


@pytest.mark.parametrize(
    "own",
    [
        {"pumps": "PU R J1 HEAD C PATTERN S", "patterns": "S 1"},
        {"rules": "RULE 1 | IF TANK T LEVEL BELOW 5 | THEN PUMP PU STATUS IS OPEN"},
        {"controls": "LINK PU OPEN AT TIME 0:30 | LINK PU OPEN IF NODE J2 BELOW 100"},
    ],
    ids=["pattern", "rule", "controls"],
)
def test_the_model_cannot_undo_a_schedule(make, own):
    assert run(make(model(**own)), PU="0").energy_kwh == 0


def test_a_rule_keeps_its_action_on_another_link(make):
    rule = "RULE 1 | IF SYSTEM TIME >= 2 | THEN PUMP PU STATUS IS CLOSED | AND PUMP PV STATUS IS CLOSED"
    result = run(make(model(**SECOND_PUMP, rules=rule), AUTOMATIC))
    assert ran(result) == "11" + "0" * 22
    assert min(flows_m3h(result)) > 100


def test_a_control_acts_at_its_second(make):
    text = model(**SECOND_PUMP, controls="LINK PV CLOSED AT TIME 1:05 | LINK PV OPEN AT TIME 4:20")
    assert {3899, 15_599} <= set(run(make(text, AUTOMATIC)).hydraulics.seconds)


@pytest.mark.parametrize(
    "own",
    [
        {"controls": "LINK PV CLOSED AT TIME 3 | LINK PV OPEN AT TIME 9 | LINK PV CLOSED AT TIME 20"},
        {
            "controls": "LINK PV CLOSED AT CLOCKTIME 3 AM | LINK PV OPEN AT CLOCKTIME 9 AM"
            " | LINK PV CLOSED AT CLOCKTIME 8 PM | LINK PV OPEN AT CLOCKTIME 12 AM"
        },
        {
            "rules": "RULE 1 | IF SYSTEM CLOCKTIME = 3 AM | OR SYSTEM TIME = 20"
            " | THEN PUMP PV STATUS IS CLOSED | RULE 2 | IF SYSTEM TIME = 9"
            " | OR SYSTEM CLOCKTIME = 12 AM | THEN PUMP PV STATUS IS OPEN"
        },
    ],
    ids=["timers", "clock", "rules"],
)
def test_a_run_from_any_hour_finds_links_as_their_times_have_left_them_and_repeats_them(make, own):
    day = "111000000111111111110000"
    for hour in (0, 5, 21):
        problem = make(model(**SECOND_PUMP, **own), AUTOMATIC, start=f"{hour:02}:00")
        assert ran(run(problem, PU="0")) == day[hour:] + day[:hour]


VALVE = {"junctions": "J2 0 10 | J3 0 0", "pipes": "P2 T J3 500 300 120 | P3 R2 J2 900 80 120"}
VALVE |= {"reservoirs": "R2 20"}


@pytest.mark.parametrize(
    ("valve", "own", "pressure_m"),
    [
        ("PRV 25", {}, 25),
        ("PRV 25", {"status": "V CLOSED", "controls": "LINK V OPEN AT TIME 5"}, 25),
        ("PRV 25", {"status": "V OPEN"}, 42),
        ("FCV 10", {}, 20),
        ("FCV 10", {"status": "V CLOSED", "controls": "LINK V OPEN AT TIME 5"}, 42),
    ],
)
def test_a_valve_opens_to_its_setting_unless_the_model_opens_it_fully(make, valve, own, pressure_m):
    result = run(make(model(**VALVE, valves=f"V J3 J2 300 {valve}", **own), "valves: {V: {}}"), V="01")
    assert flows_m3h(result, 1)[0] == 0
    assert result.hydraulics.steps[1].lowest_pressure_m == approx(pressure_m, abs=0.3)


def demand_problem(folder, text):
    write_hourly(folder / "demand.csv", "Town", [20 + hour for hour in range(24)])
    keys = "{demands: {Town: {pattern: D}}, inputs: {demand: {csv: demand.csv, unit: m3/h}}}"
    return problem_of(folder, text, keys)


def test_a_forecast_replaces_a_pattern_for_its_junctions_alone(tmp_path):
    text = model(
        junctions="J2 10 3 D | J1 0 1 D", reservoirs="R 1 D", patterns="D 2", options="Demand Multiplier 3"
    )
    result = run(demand_problem(tmp_path, text))
    assert [step.demand_m3h for step in result.hydraulics.steps] == approx(range(20, 44))
    fixed_head = run(demand_problem(tmp_path, text.replace("R 1 D", "R 2")))
    assert result.energy_kwh == approx(fixed_head.energy_kwh)


def test_a_forecast_is_refused_for_junctions_whose_base_demands_add_up_to_nothing(tmp_path):
    with pytest.raises(InputError, match="draw no water"):
        demand_problem(tmp_path, model(junctions="J2 10 3 D | J1 0 -3 D", patterns="D 1"))


def test_a_full_tank_stops_its_pump_which_breaks_a_limit_only_if_it_is_to_be_avoided(make):
    text = model(tanks="T 40 2 0 2.5 10 0")
    result = run(make(text))
    assert result.energy_kwh / run(make(model())).hydraulics.links[0][0].power_kw == approx(7.6, abs=0.05)
    assert not broken(result, LimitKind.TANK_FULL)
    assert broken(run(make(text, "hydraulics: {full_tanks: avoid}")), LimitKind.TANK_FULL)[0].step == 0


def test_a_tank_that_starts_full_swallows_no_water(make):
    assert flows_m3h(run(make(model(tanks="T 40.1 2.7 0 2.7 30 0"))))[0] < 0.001


def test_an_overflow_is_counted(make):
    result = run(make(model(tanks="T 40 2 0 2.5 10 0 * YES")))
    stored_m3 = result.volumes_m3[0][-1] * 0.2
    spilt_m3 = sum(flows_m3h(result)) - 24 * DEMAND_M3H - stored_m3
    assert result.hydraulics.spilt_m3["T"] == approx(spilt_m3, abs=0.1)


@pytest.mark.parametrize("options", ["Trials 200", PRESSURE_DRIVEN])
def test_an_empty_tank_breaks_a_limit_and_leaves_demand_unserved(make, options):
    result = run(make(model(tanks=SMALL_TANK, options=options)), PU="0")
    assert [breach.step for breach in broken(result, LimitKind.TANK_EMPTY)] == list(range(4, 24))
    assert broken(result, LimitKind.LOW_PRESSURE)[0][:3] == ("J2", LimitKind.LOW_PRESSURE, 4)
    assert not broken(result, LimitKind.BELOW_MIN)
    assert result.hydraulics.unserved_m3 == approx(24 * DEMAND_M3H - 157.08, abs=0.2)


def test_a_level_counts_inside_a_step(make):
    text = model(junctions="J2 10 10 D", patterns="D 6 0", times="Pattern Timestep 0:30")
    result = run(make(text, "reservoirs: {T: {min_m: 1.95, end_min_m: 1.95}}"))
    assert min(levels_m(result)) > 2
    assert [breach.step for breach in result.breaches][:2] == [0, 1]


def test_a_tank_that_starts_too_low_has_the_first_step_to_mend_it(make):
    keys = "{hydraulics: {step_minutes: 5}, reservoirs: {T: {min_m: %s}}}"
    assert not run(make(model(), keys % 2.1)).breaches
    assert [breach.step for breach in run(make(model(), keys % 2.3)).breaches] == [0, 1, 2]


def test_an_end_target_is_kept_to_half_a_millimetre(make):
    end_m = levels_m(run(make(model())))[-1]
    results = (run(make(model(), f"reservoirs: {{T: {{end_min_m: {end_m + m}}}}}")) for m in (4e-4, 6e-4))
    assert [len(result.breaches) for result in results] == [0, 1]


def test_of_many_low_junctions_the_worst_are_named(make):
    names = [f"K{number}" for number in range(40)]
    text = model(
        junctions=" | ".join(f"{name} {25 + at / 10} 0.01" for at, name in enumerate(names)),
        pipes=" | ".join(f"L{name} J2 {name} 10 100 120" for name in names),
    )
    result = run(make(text, "hydraulics: {min_pressure_m: {default: 25}}"))
    assert {breach.element for breach in result.breaches} == {"K37", "K38", "K39"}
    assert result.hydraulics.details["K39", LimitKind.LOW_PRESSURE, 0] == "40 junctions are too low at once"
    assert result.breaches[0].amount == approx(25 - (42 - 28.9), abs=0.1)


def test_a_negative_pressure_is_no_breach_where_its_limit_allows_it(make):
    text = model(junctions="J2 50 10")
    assert broken(run(make(text)), LimitKind.LOW_PRESSURE)
    assert not run(make(text, "hydraulics: {min_pressure_m: {J2: -9}}")).breaches


def test_a_warning_names_its_pump_or_valve_and_its_cause(make):
    result = run(make(model(pumps="PV R J1 HEAD W", curves="W 30 20")), PV="10")
    assert result.breaches == (("PV", LimitKind.ENGINE_WARNING, 0, 60, 0),)
    assert "cannot deliver the head" in result.hydraulics.details["PV", LimitKind.ENGINE_WARNING, 0]
    result = run(make(model(**VALVE, valves="V J3 J2 300 FCV 500")))
    assert "cannot deliver its flow" in result.hydraulics.details["V", LimitKind.ENGINE_WARNING, 0]


def test_a_run_that_does_not_balance_goes_on_and_says_so(make):
    problem = make(model())
    old = problem.hydraulics.model
    new = old.of(old.name, old.text.replace("Units LPS", "Units LPS\nTrials 1\nUnbalanced Stop"))
    result = run(replace(problem, hydraulics=replace(problem.hydraulics, model=new)))
    assert result.breaches[0][:3] == ("town.inp", LimitKind.UNSOLVED, 0)
    assert result.hydraulics.seconds[-1] == 86_400


def test_nothing_moves_in_a_step_that_cannot_be_solved_and_the_run_goes_on(tmp_path):
    problem = demand_problem(tmp_path, model(junctions="J2 10 3 D", patterns="D 1"))
    result = run(problem.with_change(problem.demands[0], flow_m3h=(20, math.nan) + (20,) * 22))
    assert result.breaches == (("town.inp", LimitKind.UNSOLVED, 1, 60, 0),)
    assert levels_m(result)[0] == levels_m(result)[1] < levels_m(result)[2]
    assert result.hydraulics.steps[1].lowest_pressure_m is None


def test_caps_and_demand_charges_go_by_the_peak_inside_a_step(make):
    text = model(
        **SECOND_PUMP, status="PV CLOSED", controls="LINK PV OPEN AT TIME 1:15 | LINK PV CLOSED AT TIME 1:30"
    )
    keys = """
        pumps: {PU: {power_station: S}, PV: {power_station: S, automatic: true}}
        power_stations: {S: {max_kw: 30, demand_charge: {per_kw: 2}}}"""
    result = run(make(text, keys))
    (breach,) = result.breaches
    assert breach[:3] == ("S", LimitKind.POWER_CAP, 1)
    assert result.station_kw[0][1] < 25
    assert result.cost_breakdown.demand_charge == approx(2 * (30 + breach.amount))


# PU draws 20 kW, and PV 10 kW more from 01:15 to 01:30.
STEADY_POWERS = {
    "pumps": "PU R J1 POWER 15 | PV R J1 POWER 7.5",
    "status": "PV CLOSED",
    "controls": "LINK PV OPEN AT TIME 1:15 | LINK PV CLOSED AT TIME 1:30",
}
METER = "pumps: {PU: {power_station: S}, PV: {power_station: S, automatic: true}}\npower_stations: {S: %s}"


def test_each_demand_charge_has_its_own_peak_of_the_metered_load(make):
    charges = (
        "[{per_kw: 2}, {per_kw: 3, hours: '02:00-04:00', peak_kw: 12}, {per_kw: 7, hours: '05:00-06:00'}]"
    )
    problem = make(model(**STEADY_POWERS), METER % f"{{other_load: 5, demand_charges: {charges}}}")
    [station] = problem.power_stations
    expecting = (replace(station.charges[0], expected_kw=50.0), *station.charges[1:])
    result = run(problem.with_change(station, charges=expecting), PU="1110")
    assert list(result.peaks_kw.values()) == approx([35, 25, 5], abs=0.05)
    assert result.cost_breakdown.demand_charge == approx(2 * (35 - 5) + 3 * (25 - 12), abs=0.2)
    assert result.later_cost == approx(2 * (50 - 35), abs=0.1)


def test_pumps_take_spare_generation_at_the_export_price_in_each_hydraulic_step(make):
    keys = METER % "{generation: 24, export_price: 0.25, max_kw: 4, demand_charge: {per_kw: 2}}"
    result = run(make(model(**STEADY_POWERS), keys), PU="110")
    # The mean load of the second hour is below the generation, but a quarter of it buys 6 kW.
    assert result.cost_breakdown.energy == approx(0.25 * (1.75 * 20 + 0.25 * 24) + 0.25 * 6, abs=0.02)
    assert result.cost_breakdown.demand_charge == approx(2 * 6, abs=0.1)
    assert broken(result, LimitKind.POWER_CAP) == [("S", LimitKind.POWER_CAP, 1, approx(2, abs=0.05), 4)]


def test_pumps_with_prices_of_their_own_share_the_generation_by_their_loads(make):
    text = model(pumps=STEADY_POWERS["pumps"], energy="Pump PV Price 4")
    result = run(make(text, METER % "{generation: 15}" + "\nhorizon: {hours: 1}"))
    assert result.cost == approx(10 * 1 + 5 * 4, abs=0.1)


def test_a_turnover_counts_the_days_earlier_volumes_but_not_the_look_ahead(make):
    problem = replace(make(model(), "horizon: {hours: 6}"), lookahead_steps=2)
    [tank] = problem.reservoirs

    def lacking_m3(*earlier_m3):
        result = run(problem.with_change(tank, min_turnover_m3=200.0, earlier_m3=earlier_m3), PU="0")
        return [breach.amount for breach in broken(result, LimitKind.TURNOVER)]

    assert lacking_m3() == approx([200 - 4 * DEMAND_M3H], abs=0.01)
    assert lacking_m3(tank.initial_m3, tank.initial_m3 + 57) == []


def test_later_days_pay_for_the_volume_at_the_end_of_the_planned_steps(make):
    problem = replace(make(model(), "horizon: {hours: 6}"), lookahead_steps=2)
    later = LaterCost(1000.0, ((-0.5, 500.0), (-0.1, 100.0)))
    result = run(problem.with_change(problem.reservoirs[0], later_cost=later), PU="0")
    assert (result.cost, result.objective) == (
        0,
        approx(100 - 0.1 * (2 * AREA_M2 - 4 * DEMAND_M3H), abs=0.01),
    )


@pytest.mark.parametrize(("back_lps", "circled_m3"), [(5, {"PU": 3 * 18}), (0.2, {})])
def test_water_circles_only_in_steps_in_which_its_pump_runs_and_a_trickle_is_left_out(
    make, back_lps, circled_m3
):
    back = {"junctions": "J3 0 0", "pipes": "P3 J3 R 10 300 120", "valves": f"V J2 J3 300 FCV {back_lps}"}
    assert run(make(model(**back)), PU="1110").hydraulics.circled_m3 == approx(circled_m3, abs=0.01)


def test_water_that_circles_through_two_pumps_in_series_counts_for_both_and_once_for_parallel_ones(make):
    text = model(
        junctions="J3 0 0 | J4 0 0",
        pipes="P3 J3 R 10 300 120",
        pumps="PU R J4 HEAD H | PV J4 J1 HEAD L | PW J4 J1 HEAD L",
        curves="H 30 22 | L 15 22",
        valves="V J2 J3 300 FCV 5",
    )
    circled_m3 = dict(run(make(text)).hydraulics.circled_m3)
    assert [circled_m3.pop("PU"), sum(circled_m3.values())] == approx([24 * 18] * 2, abs=0.1)


def test_the_links_own_rules_are_checked_and_their_starts_paid(make):
    result = run(make(model(), "pumps: {PU: {max_starts: 1, start_cost: 7}}"), PU="101")
    assert [breach[1:3] for breach in result.breaches] == [(LimitKind.MAX_STARTS, 2)]
    assert result.cost_breakdown.starts == 14


def test_the_reference_schedules_cost_what_the_judge_says(reference):
    own_costs = {"van-zyl": 410.92, "net3": 377.16, "richmond-skeleton": 13047.15, "c-town": 1105.34}
    for case, known in json.loads((reference / "epanet/references.json").read_text()).items():
        simulator = simulator_for(load_problem(reference / "epanet" / case / "site.yaml", MONDAY))
        result = simulator.run(schedule_of(simulator.problem, **known["runs"]))
        assert (result.cost, result.breaches) == (approx(known["cost"], abs=0.02), ())
        if case in own_costs:
            assert simulator.baseline.cost == approx(own_costs[case], abs=0.01)


def test_anytowns_published_schedules_cost_and_break_what_the_judge_says(reference):
    problem = load_problem(reference / "epanet/anytown/site.yaml", MONDAY)
    with (reference / "epanet/anytown/published-schedules.csv").open() as file:
        rows = list(csv.DictReader(file))
    results = [
        run(problem, **{link.name: row[f"pump_{link.name}"] for link in problem.pumps}) for row in rows
    ]
    holding = [round(result.cost, 2) for result in results if not result.breaches]
    assert holding == [3634.60, 3916.98, 3618.60, 3578.67, 3575.54]
    assert [bool(broken(result, LimitKind.TANK_EMPTY)) for result in results].count(True) == 6


def test_the_rounding_of_a_starting_volume_changes_no_bit_of_a_run(tmp_path):
    problem = problem_of(tmp_path, model(), "reservoirs: {T: {initial_m: 2.7}}")
    [tank] = problem.reservoirs
    nudged = problem.with_change(tank, initial_m3=tank.initial_m3 + 1e-8)
    assert levels_m(run(nudged)) == levels_m(run(problem))
