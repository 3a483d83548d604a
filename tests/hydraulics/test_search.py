"""The search on an EPANET model, from outside: its proofs, and the rules that it keeps."""

import math
import random
from dataclasses import replace

import pytest
from pytest import approx

from planner import solve
from planner.hydraulics.search import find_schedule, prepare
from planner.model.elements import LaterCost
from planner.model.limits import LimitKind
from planner.model.state import PumpHistory
from planner.solver import Budget
from tests.hydraulics.searches import (
    PATIENCE_SECONDS,
    PRICES,
    SECOND_PUMP,
    chain_of_zones,
    least_cost,
    looking_ahead,
    replayed,
    search_down_to,
    town,
    until_cost,
    window,
)
from tests.one_tank import run, schedule_of

NEAR = 1.02  # a search of a long horizon must come so near to a schedule that is known
STATION = "pumps: {PU: {power_station: S}, PV: {power_station: S}}\npower_stations: {S: %s}"
AUTOMATIC = "pumps: {PV: {automatic: true}}"
LEVEL_CONTROLS = "LINK PV OPEN IF NODE T BELOW 1.9 | LINK PV CLOSED IF NODE T ABOVE 2.2"
LEVEL_RULES = (
    "RULE 1 | IF TANK T LEVEL BELOW 1.9 | THEN PUMP PV STATUS IS OPEN"
    " | RULE 2 | IF TANK T LEVEL ABOVE 2.2 | THEN PUMP PV STATUS IS CLOSED"
)
SPRING = {"reservoirs": "R2 60", "pipes": "V R2 T 2000 100 120"}  # gives 32 m3/h for nothing
SOME_NEGATIVE = [cents - 13.5 for cents in PRICES]


@pytest.fixture(autouse=True)
def prepared():
    """Otherwise loading or compiling the search would use up a test's budget."""
    prepare()


def with_first_pump(**changes):
    return lambda problem: problem.with_change(problem.pumps[0], **changes)


def switching_at_even_steps(problem):
    return with_first_pump(may_switch=tuple(step % 2 == 0 for step in range(problem.steps)))(problem)


def with_other_load(*hourly_kw):
    """Return a change that puts this load on the station, and repeats its last value."""

    def change(problem):
        other_kw = (*hourly_kw, *[hourly_kw[-1]] * problem.steps)[: problem.steps]
        return problem.with_change(problem.power_stations[0], other_kw=other_kw)

    return change


def expecting_a_peak(problem):
    [station] = problem.power_stations
    first, *others = station.charges
    return problem.with_change(station, charges=(replace(first, expected_kw=25.0), *others))


def turning_over(problem):
    """Ask for more than the cheapest plan turns over, of which a little has been made already."""
    [tank] = problem.reservoirs
    least_m3, earlier_m3 = 130.0 + 23 * problem.steps, (tank.initial_m3 - 30, tank.initial_m3)
    return problem.with_change(tank, min_turnover_m3=least_m3, earlier_m3=earlier_m3)


def with_later_cost(problem):
    """Let a m3 spare later days 0.05 up to 700 m3, where the cheap hours pump it for 0.02, and then cost."""
    lines = ((-0.05, 30.0), (0.01, -12.0))
    return problem.with_change(problem.reservoirs[0], later_cost=LaterCost(600.0, lines))


# Each has the site's keys, changes to the model and to the problem, and a good schedule for a whole day.
RULES = {
    "none": ("", {}, None, "010101000010100000000000 010101000010100000000000"),
    "starts": (
        "pumps: {PU: {max_starts: 1}, PV: {max_starts: 1}}",
        {},
        None,
        "111111000000000000000000 111100000000000000000000",
    ),
    "starts with history": (
        "pumps: {PU: {max_starts: 3}}",
        {},
        with_first_pump(history=PumpHistory(1, 60, 3)),
        "111100000000000000000000 110101000010100000000100",
    ),
    "run times": (
        "pumps: {PU: {min_run_minutes: 150}, PV: {min_run_minutes: 120}}",
        {},
        None,
        "000111000000000000000000 110111000011100000000001",
    ),
    "rest times": (
        "pumps: {PU: {min_rest_minutes: 180}, PV: {min_rest_minutes: 120}}",
        {},
        None,
        "110001000000100000000100 110001000000100000000100",
    ),
    "a run under way": (
        "pumps: {PU: {min_run_minutes: 180}}",
        {},
        with_first_pump(history=PumpHistory(1, 10, 1)),
        "111100000000000000000000 110101000010100000000100",
    ),
    "a rest under way": (
        "pumps: {PU: {min_rest_minutes: 120}}",
        {},
        with_first_pump(history=PumpHistory(0, 10, 0)),
        "000111000000100000000100 010101000010100000000000",
    ),
    "forces": (
        f"forced: [{window('PV', 2, 3, 'state: 1')}, {window('PU', 1, 2, 'state: 0')}]",
        {},
        None,
        "100101000010100000000000 011101000000100000000000",
    ),
    "outages": (
        f"outages: [{window('PU', 1, 4)}]",
        {},
        None,
        "100001000010100000000100 010101000010100000000000",
    ),
    "switching times": ("", {}, switching_at_even_steps, "111100000000000000000000 110101000010100000000100"),
    "not together": (
        "{not_together: [[PU, PV]], reservoirs: {T: {end_min_m: 2.2}}}",
        {},
        None,
        "110101000010100000000101 000000000000000000000000",
    ),
    "power caps": (
        STATION % "{max_kw: {default: 20, '01:00-02:00': 12}}",
        {},
        None,
        "100101000010100000000101 010000000000000000000000",
    ),
    "demand charges": (
        STATION % "{demand_charge: {per_kw: 3}}",
        {},
        None,
        "000000000000000000000000 111111100011110000000111",
    ),
    "several demand charges": (
        STATION % "{other_load: 5, demand_charges: [{per_kw: 1}, {per_kw: 3, hours: '01:00-02:00'}]}",
        {},
        expecting_a_peak,
        "100101000010100000000101 000010000000000000000000",
    ),
    "generation": (
        STATION % "{export_price: 0.01, demand_charge: {per_kw: 0.5}}",
        {},
        with_other_load(0, 0, -20, 0, 0, 0, 0, -5, -12, -20, -30, -30, -20, -12, -5, 0),
        "001000000111100000000000 000000001011011000000000",
    ),
    "other load under a cap": (
        STATION % "{max_kw: 30}",
        {},
        with_other_load(0, 35, 0, 18, 10),
        "100001000010100000000101 100110000000000000000000",
    ),
    "turnover": ("", {}, turning_over, "111111000000000000000000 110101000000000000000000"),
    "later costs": ("", {}, with_later_cost, "010101000010100000000101 110101000010100000000100"),
    "start costs": (
        "pumps: {PU: {start_cost: 4}, PV: {start_cost: 3}}",
        {},
        None,
        "111111000000000000000000 111100000000000000000000",
    ),
    "speeds": (
        "pumps: {PU: {speeds: [0.9, 1.1], max_starts: 2}}",
        {"pumps": "PU R J1 HEAD C"},
        None,
        "221212000000200000000000",
    ),
    "valves": (
        "valves: {V: {max_starts: 1}}",
        SPRING | {"pumps": "PU R J1 HEAD C"},
        None,
        "010101000000000000000000 111111111111111111111111",
    ),
    "margins": (
        "reservoirs: {T: {min_m: 1.5, margin_m: 0.4, max_m: 3.5, top_margin_m: 0.5}}",
        {},
        None,
        "0 111111000110110101001111",
    ),
    "look-ahead": (
        f"{{reservoirs: {{T: {{min_m: 1.9}}}}, outages: [{window('PU', 2, 23)}]}}",
        {},
        looking_ahead,
        "110000000000000000000001 110101000010100011110001",
    ),
    "pressures": (
        "hydraulics: {min_pressure_m: {J2: 31.9}}",
        {},
        None,
        "010101000010100000000000 110101000000100000000000",
    ),
    "full tanks allowed": (
        "",
        {"tanks": "T 40 2 0 2.5 15 0"},
        None,
        "000101000000110000000101 000100000010100000000100",
    ),
    "full tanks avoided": (
        "hydraulics: {full_tanks: avoid}",
        {"tanks": "T 40 2 0 2.5 15 0"},
        None,
        "000101000010100000000101 000100000000000000000101",
    ),
    "negative prices": (
        "",
        {"prices": SOME_NEGATIVE},
        None,
        "110111000010100000000101 110111000010100000000101",
    ),
    "level controls": (AUTOMATIC, {"controls": LEVEL_CONTROLS}, None, "010111000010100000000100"),
    "level rules": (AUTOMATIC, {"rules": LEVEL_RULES}, None, "010111000010100000000100"),
}


def under(rule, folder, hours=24):
    keys, sections, change, _ = RULES[rule]
    problem = town(folder, keys, hours=hours, **SECOND_PUMP | sections)
    return change(problem) if change else problem


def known_schedule(problem, rule):
    return schedule_of(
        problem, **dict(zip((p.name for p in problem.pumps), RULES[rule][3].split(), strict=True))
    )


@pytest.mark.parametrize("rule", RULES)
def test_on_a_short_horizon_the_search_proves_what_brute_force_finds(tmp_path, rule):
    problem = under(rule, tmp_path, hours=3)
    found = find_schedule(problem, Budget(PATIENCE_SECONDS))
    result = replayed(problem, found.schedule)
    assert found.optimal and not result.breaches
    assert [found.cost, found.lower_bound, result.objective] == approx([least_cost(problem)] * 3, abs=1e-4)


@pytest.mark.parametrize("rule", RULES)
def test_on_a_whole_day_the_search_keeps_each_rule_at_a_good_cost_and_claims_no_proof(tmp_path, rule):
    problem = under(rule, tmp_path)
    known = replayed(problem, known_schedule(problem, rule))
    most = known.objective + (NEAR - 1) * abs(known.cost)
    found = search_down_to(problem, most)
    result = replayed(problem, found.schedule)
    assert not known.breaches and not result.breaches
    assert most >= found.cost == approx(result.objective, abs=1e-4)
    assert found.lower_bound == -math.inf


@pytest.mark.parametrize("seed", [0, 2])
def test_past_the_size_of_a_proof_the_search_still_finds_what_brute_force_finds(tmp_path, seed):
    draw = random.Random(seed)
    keys = f"""
        pumps: {{PU: {{max_starts: 2, min_run_minutes: 180, min_rest_minutes: 180}}}}
        reservoirs: {{T: {{min_m: 0.5, max_m: 4, initial_m: {draw.uniform(1.5, 2.5):.2f}}}}}"""
    problem = town(tmp_path, keys, hours=13, prices=[draw.randint(-3, 30) for _ in range(24)])
    least = least_cost(problem)
    plan = solve(problem, time_limit=PATIENCE_SECONDS, **until_cost(least + 1e-4))
    assert (plan.status, plan.cost, plan.lower_bound) == ("feasible", approx(least, abs=1e-4), None)


def test_a_demand_charge_lowers_the_peak(tmp_path):
    def peak_kw(rule):
        problem = under(rule, tmp_path)
        most = NEAR * replayed(problem, known_schedule(problem, rule)).cost
        links = replayed(problem, search_down_to(problem, most).schedule).hydraulics.links
        return max(sum(pump.power_kw for pump in step) for step in zip(*links, strict=True))

    assert peak_kw("demand charges") < 11 < 25 < peak_kw("none")


@pytest.mark.parametrize("gain", ["export", "stored water"])
def test_a_plan_that_costs_nothing_is_no_proof_where_pumping_may_earn(tmp_path, gain):
    keys = "reservoirs: {T: {initial_m: 5, end_min_m: 0}}\n" + STATION % "{}"
    problem = town(tmp_path, keys, hours=8, **SECOND_PUMP)
    if gain == "export":
        problem = problem.with_change(problem.power_stations[0], other_kw=(-30.0,) * 8, export_price=-0.1)
    else:
        problem = problem.with_change(problem.reservoirs[0], later_cost=LaterCost(0.0, ((-0.1, 0.0),)))
    resting = schedule_of(problem, PU="0", PV="0")
    most = replayed(problem, resting).objective - 5
    assert search_down_to(problem, most, resting).cost <= most


def test_a_day_is_infeasible_only_once_every_schedule_has_been_run(tmp_path):
    short, long = (town(tmp_path, hours=hours, junctions="J2 10 50") for hours in (4, 24))
    assert least_cost(short) is None
    assert solve(short, time_limit=PATIENCE_SECONDS, strict=True).status == "infeasible"
    assert solve(long, time_limit=0.2, strict=True).status == "unknown"


def test_a_short_horizon_has_no_proof_without_the_time_for_it(tmp_path):
    assert solve(town(tmp_path, hours=10), time_limit=0).status in ("feasible", "recovery")


@pytest.mark.parametrize(
    ("keys", "change"),
    [
        ("reservoirs: {T: {min_m: 1, margin_m: 2}}", replace),
        (
            f"{{reservoirs: {{T: {{min_m: {{'04:00-06:00': 5.9}}}}}}, outages: [{window('PU', 4, 6)}]}}",
            looking_ahead,
        ),
    ],
    ids=["margins", "look-ahead"],
)
def test_what_lies_beyond_the_days_own_limits_cannot_make_it_infeasible(tmp_path, keys, change):
    plan = solve(change(town(tmp_path, keys, hours=6)), time_limit=PATIENCE_SECONDS, strict=True)
    assert (plan.status, plan.violations) == ("feasible", ())


def test_a_start_is_never_made_worse(tmp_path):
    problem = under("starts", tmp_path)
    start = known_schedule(problem, "starts")
    assert find_schedule(problem, Budget(0), start).cost <= replayed(problem, start).cost + 1e-4


# The model's own controls run both pumps all day, which breaks each of these.
HARD_RULES = {
    "starts": (f"{{pumps: {{PU: {{max_starts: 1}}}}, outages: [{window('PU', 4, 6)}]}}", replace),
    "run times": (f"{{pumps: {{PU: {{min_run_minutes: 180}}}}, outages: [{window('PU', 2, 6)}]}}", replace),
    "a rest under way": RULES["a rest under way"][::2],
    "not together": ("not_together: [[PU, PV]]", replace),
    "power caps": (STATION % "{max_kw: 20}", replace),
    "a force and a run time": (
        f"{{pumps: {{PU: {{min_run_minutes: 180}}}}, not_together: [[PU, PV]],"
        f" forced: [{window('PU', 2, 3, 'state: 1')}]}}",
        replace,
    ),
    "a run under way and not together": (
        "{pumps: {PU: {min_run_minutes: 180}}, not_together: [[PU, PV]]}",
        RULES["a run under way"][2],
    ),
}


@pytest.mark.parametrize("ending", ["no time", "a stop"])
@pytest.mark.parametrize("rule", HARD_RULES)
def test_a_search_that_ends_at_once_still_keeps_the_hard_rules(tmp_path, rule, ending):
    keys, change = HARD_RULES[rule]
    problem, budget = change(town(tmp_path, keys, **SECOND_PUMP)), Budget(0)
    assert any(breach.kind.priority.is_hard for breach in run(problem).breaches)
    if ending == "a stop":
        (budget := Budget(PATIENCE_SECONDS)).stop.set()
    plan = solve(problem, time_limit=budget.seconds, stop=budget.stop)
    assert len(plan.steps) == 24
    assert [each.message for each in plan.violations if LimitKind(each.kind).priority.is_hard] == []


def test_a_model_that_is_searched_zone_by_zone_gets_a_true_plan_that_saves_on_its_own_controls(tmp_path):
    problem = town(tmp_path, hours=5, **chain_of_zones(13))
    own = run(problem)
    assert len(problem.pumps) + len(problem.reservoirs) == 26 and not own.breaches
    found = search_down_to(problem, 0.7 * own.cost)
    result = replayed(problem, found.schedule)
    assert not result.breaches and not found.optimal
    assert 0.7 * own.cost >= found.cost == approx(result.cost, abs=1e-3)


def test_a_tank_that_holds_many_days_is_not_drawn_down_to_save_money(tmp_path):
    problem = town(tmp_path, tanks="T 40 2 0 6 100 0")
    assert search_down_to(problem, 0.5 * run(problem).cost).cost <= 0.5 * run(problem).cost


def test_a_margin_has_the_tolerance_of_any_limit_so_the_proof_is_true(tmp_path):
    problem = town(tmp_path, "reservoirs: {T: {end_min_m: 0}}", hours=2)
    tank, resting = problem.reservoirs[0], run(problem, PU="0")
    problem = problem.with_change(tank, margin_m3=resting.volumes_m3[0][-1] - tank.min_m3[0] + 0.01)
    found = find_schedule(problem, Budget(PATIENCE_SECONDS))
    assert found.optimal and found.cost == least_cost(problem) == 0


def test_a_search_may_have_all_the_memory(tmp_path):
    assert solve(town(tmp_path, hours=3), memory_limit_mb=math.inf).status == "optimal"


def test_a_history_of_a_speed_that_is_gone_counts_as_the_highest(tmp_path):
    problem = town(tmp_path, "pumps: {PU: {min_run_minutes: 120}}", hours=3)
    problem = problem.with_change(problem.pumps[0], history=PumpHistory(3, 10, 1))
    assert find_schedule(problem, Budget(0)).schedule.pump_states[0][:2] == (1, 1)
