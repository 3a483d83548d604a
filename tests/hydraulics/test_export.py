"""`plan --inp` writes a model that reproduces the plan alone."""

import datetime as dt
import json
from dataclasses import replace

import pytest
from pytest import approx
from typer.testing import CliRunner

from planner import load_problem
from planner.cli.app import build_app
from planner.hydraulics import process
from planner.hydraulics.engine import Engine, Link, Node, Time
from planner.hydraulics.export import export_plan
from planner.model.hydraulics import ModelFile
from planner.planning.solve import plan_from_schedule
from tests.one_tank import (
    AUTOMATIC,
    MONDAY,
    SECOND_PUMP,
    model,
    problem_of,
    run,
    schedule_of,
    write_hourly,
    write_site,
)

RUNS = "110011100011110000111011"
CLOCK_CHANGE = {"day": dt.date(2026, 10, 25), "timezone": "Europe/Berlin"}
PRV = {"junctions": "J2 0 10 | J3 0 0", "pipes": "P2 T J3 500 300 120 | P3 R2 J2 900 80 120"}
PRV |= {"reservoirs": "R2 20", "valves": "V J3 J2 300 PRV 25"}


def plain_run(written, pumps):
    """Return the level of T by time, and the cost at the file's own prices."""
    levels_m, cost = {}, 0.0
    with Engine(written) as engine:
        engine.call("openH")
        engine.call("initH", 0)
        while True:
            engine.solve()
            now, tank, rate = engine.seconds(Time.HTIME), engine.node_index("T"), 0.0
            head_m, floor_m = (engine.number("getnodevalue", tank, of) for of in (Node.HEAD, Node.ELEVATION))
            levels_m[now] = head_m - floor_m
            for pump in map(engine.link_index, pumps):
                pattern = int(engine.number("getlinkvalue", pump, Link.PUMP_EPAT))
                period = now // engine.seconds(Time.PATTERNSTEP) % engine.integer("getpatternlen", pattern)
                price = engine.number("getpatternvalue", pattern, period + 1)
                rate += price * engine.number("getlinkvalue", pump, Link.ENERGY)
            if not (seconds := engine.step()):
                return levels_m, cost
            cost += rate * seconds / 3600


def reproduced(problem, **states):
    """Export a plan, check the file's plain run against it, and return the text."""
    plan = plan_from_schedule(problem, schedule_of(problem, **{"PU": RUNS} | states))
    text, difference = export_plan(problem, plan)
    written = ModelFile.of("out.inp", text)
    levels_m, cost = process.call(written, plain_run, written, [d.name for d in problem.hydraulics.drives])
    ends = {
        (step.end - plan.valid_from).total_seconds(): step.hydraulics.levels_m["T"] for step in plan.steps
    }
    assert {seconds: levels_m[seconds] for seconds in ends} == approx(ends, abs=1e-3)
    assert (max(levels_m), cost, difference) == (max(ends), approx(plan.cost, rel=5e-4), "")
    return text


CASES = {
    "start level and speeds": (
        model(),
        "{reservoirs: {T: {initial_m: 3.123456}}, pumps: {PU: {speeds: [0.93]}}}",
    ),
    "US units": (
        model(options="Units GPM", tanks="T 30 12 0 30 20 0", **PRV).replace("PRV 25", "PRV 8"),
        "{reservoirs: {T: {initial_m: 3}}, valves: {V: {}}}",
    ),
    "a switched PRV": (model(**PRV, status="V CLOSED"), "valves: {V: {}}"),
    "a full start": (model(tanks="T 40.1 2 0 2.7 30 0"), "reservoirs: {T: {initial_m: 2.7}}"),
    "constant power": (model(pumps="PU R J1 POWER 15"), ""),
    "constant power and a full tank": (
        model(pumps="PU R J1 POWER 0.3", tanks="T 40 2 0 2.5 20 0", options="Units GPM"),
        "",
    ),
    "SI constant power and a full tank": (model(pumps="PU R J1 POWER 15", tanks="T 40 2 0 3 15 0"), ""),
    "SI constant power, a full tank and a little demand": (
        model(pumps="PU R J1 POWER 15", tanks="T 40 2 0 3 15 0", junctions="J1 0 2"),
        "",
    ),
    "patterns off the grid": (
        model(
            junctions="J2 10 10 D", patterns="D 1 2 0.5", times="Pattern Start 0:30 | Start Clocktime 2 AM"
        ),
        "hydraulics: {step_minutes: 10}",
    ),
    "the model's own prices": (
        model(**SECOND_PUMP, patterns="E 1 -2 3", energy="Pump PV Price 0.3 | Pump PV Pattern E"),
        "",
    ),
    "a pump's pattern": (
        model(pumps="PU R J1 HEAD C PATTERN S | PV R J1 HEAD C PATTERN S", patterns="S 1 0"),
        AUTOMATIC,
    ),
    "IDs with spaces": (
        model(pumps='"P é" R J1 HEAD C | "P 2" R J1 HEAD C', controls='LINK "P 2" CLOSED AT TIME 9'),
        "pumps: {P 2: {automatic: true}}",
    ),
    "timers": (
        model(**SECOND_PUMP, controls="LINK PV CLOSED AT TIME 4:20 | LINK PU OPEN IF NODE T BELOW 9"),
        AUTOMATIC,
    ),
    "clock and level controls": (
        model(**SECOND_PUMP, controls="LINK PV OPEN AT CLOCKTIME 1 PM | LINK PV CLOSED IF NODE T ABOVE 2.4"),
        AUTOMATIC,
    ),
    "rules": (
        model(
            **SECOND_PUMP,
            rules="RULE 1 | IF SYSTEM TIME >= 9 | OR SYSTEM TIME = 2"
            " | THEN PUMP PU STATUS IS OPEN | AND PUMP PV STATUS IS CLOSED"
            " | RULE 2 | IF SYSTEM TIME >= 4:20 | THEN PUMP PU STATUS IS CLOSED | ELSE PUMP PV STATUS IS OPEN"
            " | PRIORITY 2 | RULE 3 | IF TANK T LEVEL BELOW 9 | THEN PUMP PU STATUS IS OPEN",
        ),
        AUTOMATIC,
    ),
    "a rule in a week's model": (
        model(
            **SECOND_PUMP,
            times="Duration 168",
            rules="RULE 1 | IF SYSTEM TIME > 20 | THEN PUMP PV STATUS IS CLOSED",
        ),
        AUTOMATIC,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_written_model_reproduces_a_plan_that_starts_in_the_morning(tmp_path, case):
    reproduced(problem_of(tmp_path, *CASES[case], start="06:00"), V="0011")


def test_forecasts_and_negative_prices_go_in_but_a_source_keeps_its_pattern(tmp_path):
    write_hourly(tmp_path / "demand.csv", "Town", range(20, 44))
    write_hourly(tmp_path / "tariff.csv", "price", [0.000123456 * (hour - 5) for hour in range(24)])
    keys = """
        demands: {Town: {pattern: D}}
        inputs: {demand: {csv: demand.csv, unit: m3/h}, tariff: {csv: tariff.csv, unit: EUR/kWh}}"""
    text = model(junctions="J2 10 10 D", reservoirs="R 2 D", patterns="D 1 3")
    reproduced(problem_of(tmp_path, text, keys, step_minutes=20), PU="0101101" * 10)


def test_the_day_of_a_clock_change_keeps_its_length_and_its_patterns(tmp_path):
    text = model(junctions="J2 10 10 D", patterns="D 1 2 3 0")
    problem = problem_of(tmp_path, text, **CLOCK_CHANGE)
    assert "DURATION 25:00" in reproduced(problem)


def test_the_reference_plans_are_reproduced(reference):
    for case, known in json.loads((reference / "epanet/references.json").read_text()).items():
        if case in ("van-zyl", "net3", "c-town"):
            problem = load_problem(reference / "epanet" / case / "site.yaml", MONDAY)
            plan = plan_from_schedule(problem, schedule_of(problem, **known["runs"]))
            assert export_plan(problem, plan)[1] == ""


@pytest.mark.parametrize("day", [dt.date(2026, 3, 28), dt.date(2026, 10, 24)], ids=["23 h", "25 h"])
@pytest.mark.parametrize(
    "premise", [">= 9 AM", "< 5:30 AM", "ABOVE 0:30", "<= 11:30 PM", "= 7", "<> 7", ">= 12 AM"]
)
def test_a_rule_by_the_clock_follows_a_clock_change(tmp_path, day, premise):
    rule = (
        f"RULE 1 | IF SYSTEM CLOCKTIME {premise} | OR SYSTEM CLOCKTIME > 11:45 PM"
        " | THEN PUMP PV STATUS IS CLOSED | ELSE PUMP PV STATUS IS OPEN"
    )
    when = CLOCK_CHANGE | {"day": day, "start": "22:00"}
    reproduced(problem_of(tmp_path, model(**SECOND_PUMP, rules=rule), AUTOMATIC, **when), PU="1101110")


def test_rules_are_checked_in_each_hydraulic_step_that_is_shorter_than_their_own(tmp_path):
    rule = "RULE 1 | IF TANK T LEVEL BELOW 2.5 | THEN PUMP PV STATUS IS OPEN | ELSE PUMP PV STATUS IS CLOSED"
    text = model(**SECOND_PUMP, tanks="T 40 2 0 10 10 0", rules=rule)
    reproduced(problem_of(tmp_path, text, f"{AUTOMATIC}\nhydraulics: {{step_minutes: 5}}"), PU="0")


def test_the_written_model_runs_on_where_the_flows_do_not_balance(tmp_path):
    problem = problem_of(tmp_path, model(pumps="PU R T HEAD C | PV R J1 HEAD C", tanks="T 40 2 0 3 12 0"))
    assert "unsolved" in [breach.kind for breach in run(problem, PU="110", PV="0").breaches]
    reproduced(problem, PU="110", PV="0")


def test_a_file_that_strays_from_its_plan_is_told_of_with_a_step_that_mends_it(tmp_path):
    uneven = model(tanks="T 40 2 0 10 10 0", times="Pattern Start 0:05")
    problem = problem_of(tmp_path, uneven)
    difference = export_plan(problem, plan_from_schedule(problem, schedule_of(problem, PU=RUNS)))[1]
    assert difference.startswith("the level of T is up to")
    assert difference.endswith("set hydraulics.step_minutes to 5")
    reproduced(problem_of(tmp_path, uneven, "hydraulics: {step_minutes: 5}"))


def test_a_cost_that_the_file_does_not_reproduce_is_told_of(tmp_path):
    problem = problem_of(tmp_path, model())
    plan = plan_from_schedule(problem, schedule_of(problem))
    cheaper = replace(plan, cost_breakdown=replace(plan.cost_breakdown, energy=0.99 * plan.cost))
    assert export_plan(problem, cheaper)[1].startswith(f"its energy costs {plan.cost:.2f} EUR, not ")


def test_the_command_writes_the_file_but_never_over_the_model(tmp_path):
    forced = 'forced: [{element: PU, from: "2026-01-12 00:00", until: "2026-01-14 00:00", state: 1}]'
    site = write_site(tmp_path, model(), forced)

    def plan(site, name):
        return CliRunner().invoke(
            build_app(), ["plan", str(site), "--date", "2026-01-12", "--inp", str(tmp_path / name)]
        )

    assert plan(site, "out.inp").exit_code == 0
    assert "LINK PU 1 AT TIME 0:00" in (tmp_path / "out.inp").read_text()
    (tmp_path / "link.inp").symlink_to(tmp_path / "town.inp")
    assert "is the site's model itself" in str(plan(site, "link.inp").exception)
    assert (tmp_path / "town.inp").read_text() == model()
    assert "has no EPANET model" in str(plan("config/sopron.yaml", "out.inp").exception)


def test_generation_which_the_file_cannot_hold_is_not_taken_for_a_difference(tmp_path):
    keys = "{pumps: {PU: {power_station: S}}, power_stations: {S: {generation: 10}}}"
    problem = problem_of(tmp_path, model(), keys)
    assert export_plan(problem, plan_from_schedule(problem, schedule_of(problem, PU=RUNS)))[1] == ""
