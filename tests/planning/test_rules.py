"""Each rule, written in a site file, changes the plan that `auto` finds.

The town needs 1200 m3 a day: twelve hours of its pump. The even hours are the cheap ones, so without a
rule the pump starts twelve times, for 12 x 10 kWh x 0.1 = 12.
"""

from datetime import date
from itertools import groupby

import pytest
import yaml

from planner import load_problem, solve
from planner.model.errors import UnsupportedError
from tests.cycles import codes, merged

SITE = """
site: town
timezone: Europe/Berlin
reservoirs:
  Tank: {min_m3: 100, max_m3: 2000, initial_m3: 500, end_min_m3: 500}
pumps:
  Lift: {to: Tank, power_station: Grid, states: [{flow_m3h: 0, power_kw: 0}, {flow_m3h: 100, power_kw: 10}]}
demands:
  Homes: {from: Tank}
power_stations:
  Grid: {max_kw: 100}
inputs:
  demand: {csv: demand.csv, unit: m3/h}
  tariff: {csv: tariff.csv, unit: EUR/kWh}
"""
EVEN = list(range(0, 24, 2))
SPARE = yaml.safe_load(SITE)["pumps"]["Lift"]
WELL = {"to": "Tank", "max_m3h": 50, "switch_at": ["00:00"]}
LAKE = {"Lake": {"max_m3": 1000, "initial_m3": 330}}
VALVE = {"from": "Lake", "to": "Tank", "max_m3h": 40}


def window(start, end, element="Lift", **more):
    return {"element": element, "from": f"2026-01-15 {start}", "until": f"2026-01-15 {end}", **more}


def lift(**rules):
    return {"pumps": {"Lift": rules}}


def tank(**limits):
    return {"reservoirs": {"Tank": limits}}


def grid(**terms):
    return {"power_stations": {"Grid": terms}}


def bore(**terms):
    return {"wells": {"Bore": WELL | terms}}


def hours(plan, pump="Lift"):
    return [hour for hour, step in enumerate(plan.steps) if step.pumps[pump].state]


def lengths(plan, running):
    """Of the runs or rests that begin and end within the day."""
    groups = [(on, len(list(run))) for on, run in groupby(step.pumps["Lift"].state for step in plan.steps)]
    return [length for on, length in groups[1:-1] if on == running]


def volumes(plan):
    return [step.reservoirs["Tank"].volume_m3 for step in plan.steps]


def drawn(plan):
    return round(sum(step.wells["Bore"] for step in plan.steps), 3)


def peak(plan):
    return max(step.power_stations["Grid"].power_kw for step in plan.steps)


def moved(plan):
    return round(sum(step.transfers["Valve"] for step in plan.steps), 3)


SPARES = {"pumps": {"Spare": SPARE}, "power_stations": {"Grid": {"contract": {"price": 0.3}}}}
SPARES["power_stations"]["Grid"]["contract"]["rates"] = [{"price": 0.1, "hours": "00:00-06:00"}]

# The site without the rule, the rule, the cost with it, and what holds with it only.
RULES = {
    "min_run": ({}, lift(min_run_minutes=180), 20, lambda p: min(lengths(p, 1)) >= 3),
    "min_rest": ({}, lift(min_rest_minutes=120), 20, lambda p: min(lengths(p, 0)) >= 2),
    "max_starts": ({}, lift(max_starts=1), 24, lambda p: hours(p)[-1] - hours(p)[0] == 11),
    "start_cost": ({}, lift(start_cost=5), 29, lambda p: p.cost_breakdown.starts == 5),
    "morning_refill": (
        {},
        tank(min_m3={"default": 100, "05:00-06:00": 700}),
        16,
        lambda p: volumes(p)[5] >= 700,
    ),
    "ceiling": ({}, tank(max_m3={"default": 2000, "03:00-04:00": 400}), 14, lambda p: volumes(p)[3] <= 400),
    "power_by_time": (
        {},
        grid(max_kw={"default": 100, "17:00-21:00": 5}),
        16,
        lambda p: not {18, 20} & {*hours(p)},
    ),
    "outage": ({}, {"outages": [window("04:00", "07:30")]}, 16, lambda p: not {4, 5, 6, 7} & {*hours(p)}),
    "station_outage": ({}, {"outages": [window("04:00", "05:00", "Grid")]}, 14, lambda p: 4 not in hours(p)),
    "forced": ({}, {"forced": [window("03:00", "04:00", state=1)]}, 14, lambda p: 3 in hours(p)),
    "daily_max": (bore(), bore(daily_max_m3=600), 6, lambda p: drawn(p) == 600),
    "daily_min": (bore(water_cost_per_m3=1), bore(daily_min_m3=300), 309, lambda p: drawn(p) == 300),
    "station_tariff": (
        {},
        grid(tariff={"csv": "own.csv", "unit": "EUR/kWh"}),
        24,
        lambda p: hours(p)[0] == 1,
    ),
    "well_energy": (bore(), bore(kwh_per_m3=0.1), 12, lambda p: drawn(p) == 0),
    "well_water": (bore(), bore(water_cost_per_m3=0.02), 12, lambda p: drawn(p) == 0),
    # The day is the last of its billing period.
    "demand_charge": (
        SPARES,
        grid(demand_charge={"per_kw": 2, "peak_kw": 4, "billing_day": 16}),
        36,
        lambda p: peak(p) == 10,
    ),
    "not_together": (SPARES, {"not_together": [["Lift", "Spare"]]}, 24, lambda p: peak(p) == 10),
    "valve": ({"reservoirs": LAKE}, {"transfers": {"Valve": VALVE}}, 9, lambda p: len(hours(p)) == 9),
    "variable_speed": (
        {"reservoirs": LAKE, "transfers": {"Valve": VALVE}},
        {"transfers": {"Valve": {"kwh_per_m3": 0.2}}},
        12,
        lambda p: moved(p) == 0,
    ),
    "margin": (tank(end_min_m3=0), tank(margin_m3=200), 10, lambda p: min(volumes(p)) >= 300),
    "top_margin": (
        grid(**SPARES["power_stations"]["Grid"]),
        tank(top_margin_m3=1300),
        26,
        lambda p: max(volumes(p)) <= 700,
    ),
}


@pytest.fixture
def plan(tmp_path):
    for name, column, values in (
        ("demand", "Homes", [50] * 24),
        ("tariff", "price", [0.1, 0.3] * 12),
        ("own", "price", [0.5, 0.2] * 12),
    ):
        rows = "".join(f"{hour:02}:00,{value}\n" for hour, value in enumerate(values))
        (tmp_path / f"{name}.csv").write_text(f"time,{column}\n{rows}")

    def planned(*changes, solver="auto"):
        site = yaml.safe_load(SITE)
        for more in changes:
            merged(site, more)
        (tmp_path / "site.yaml").write_text(yaml.safe_dump(site))
        return solve(load_problem(tmp_path / "site.yaml", date(2026, 1, 15)), solver)

    return planned


def test_without_a_rule_the_pump_takes_every_cheap_hour(plan):
    assert (hours(plan()), plan().cost) == (EVEN, pytest.approx(12))


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_changes_the_plan(plan, rule):
    base, change, cost, holds = RULES[rule]
    ruled = plan(base, change)
    assert (ruled.status, ruled.cost) == ("optimal", pytest.approx(cost, abs=0.005))
    assert holds(ruled)
    assert not holds(plan(base))


@pytest.mark.parametrize("solver", ["dp", "dp-lp", "milp"])
@pytest.mark.parametrize("rule", RULES)
def test_a_named_solver_holds_a_rule_or_says_that_it_cannot(plan, rule, solver):
    base, change, cost, holds = RULES[rule]
    try:
        ruled = plan(base, change, solver=solver)
    except UnsupportedError as error:
        assert solver != "milp" and "cannot hold" in str(error) and "use" in str(error)
        assert {"wells", "transfers"} & {*base, *change} or rule == "demand_charge"
    else:
        assert ruled.cost == pytest.approx(cost, abs=0.005) and holds(ruled)


def test_the_dp_names_the_continuous_well_that_it_cannot_hold(plan):
    with pytest.raises(UnsupportedError, match="Bore"):
        plan(bore(), solver="dp")


def test_a_peak_that_is_already_paid_for_is_used(plan):
    ruled = plan(SPARES, grid(demand_charge={"per_kw": 2, "peak_kw": 20}))
    assert (peak(ruled), ruled.cost) == (20, pytest.approx(12))


def test_a_margin_is_given_up_before_a_limit_and_by_as_little_as_can_be(plan):
    ruled = plan(tank(margin_m3=550))
    assert (ruled.status, codes(ruled), ruled.violations) == ("optimal", {"margin_reduced"}, ())
    assert volumes(ruled)[:3] == [550, 600, 650] and min(volumes(ruled)[3:]) >= 650


@pytest.mark.parametrize(("case", "cost"), [("rules-sopron", 6135), ("sopron-full", 6802.65)])
def test_the_reference_cases_with_rules_reach_their_optima(reference, case, cost):
    found = solve(load_problem(reference / "cases" / case / "site.yaml", date(2026, 1, 15)), time_limit=300)
    assert (found.status, found.cost) == ("optimal", pytest.approx(cost, abs=0.006))
