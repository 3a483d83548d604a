"""The rival draws on its cheapest sources and keeps the utility's habits, and the days' savings add up."""

import random
from dataclasses import replace
from datetime import date, timedelta

import pytest
from pytest import approx

from planner import load_problem
from planner.model.elements import Demand, DemandCharge, Habit, Pump, Transfer, VolumeLimit, Well
from planner.model.limits import LimitKind
from planner.model.problem import Schedule
from planner.model.replay import replay
from planner.planning.baseline.cost import baseline_cost
from planner.planning.baseline.level_control import level_control, rival_control
from planner.planning.baseline.water_values import water_values
from planner.planning.simulation.backtest import backtest
from planner.planning.simulators import simulator_for
from planner.planning.solve import solve
from planner.planning.state.feeds import read_feeds
from planner.site.loader import load_site
from tests.bill_rules import with_bill_rules
from tests.model_sites import HEAD, model_problem, write_model
from tests.networks import ALL_RULES, change, paper, random_problem, reservoir, states, town
from tests.site_files import edited, faults_of, site_of, write_site

NIGHT = (True,) * 6 + (False,) * 16 + (True,) * 2


def well(name, cost, target="R", **more):
    fields = {"max_m3h": 100.0, "may_switch": (True,) * 24} | more
    return Well(name=name, target=target, water_cost_per_m3=cost, **fields)


def site(*wells, pump=False, price=0.2, **more):
    """A day on which 1,200 m3 are drawn from R, whose set points are 300 and 570 m3."""
    problem = town(prices=(price,) * 24)
    return replace(problem, **{"wells": wells, "pumps": problem.pumps if pump else ()} | more)


def with_zone(problem, *transfers):
    """A second reservoir, Z, from which 480 m3 are drawn."""
    return replace(
        problem,
        reservoirs=(*problem.reservoirs, reservoir("Z", 24, 100, 1000, 300, 300)),
        demands=(*problem.demands, Demand(name="Zone", source="Z", flow_m3h=(20.0,) * 24)),
        transfers=transfers,
    )


def licensed(problem, name, **volumes_m3):
    """The well has a volume limit, of whose period ten days are left."""
    today = (problem.edges[0] + timedelta(hours=12)).date()
    limit = VolumeLimit(per="month", start=today, end=today + timedelta(10), used_m3=0.0, **volumes_m3)
    return change(problem, name, volume_limits=(limit,), left_m3=limit.max_m3)


def flows(problem):
    rows = zip(problem.links, rival_control(problem).settings, strict=True)
    return {link.name: list(link.flows_m3h(row)) for link, row in rows}


def drawn(problem):
    return {name: sum(row) for name, row in flows(problem).items()}


def levels(problem, index=0):
    return replay(problem, rival_control(problem)).volumes_m3[index]


@pytest.mark.parametrize("price", [0.2, 0.0, -0.2])
def test_the_source_that_takes_less_energy_goes_first_at_any_price(price):
    problem = site(well("Deep", 0, kwh_per_m3=0.9), well("Shallow", 0, kwh_per_m3=0.3), price=price)
    assert drawn(problem)["Deep"] == 0


def test_a_pump_goes_before_bought_water_and_before_a_worse_pump():
    problem = site(well("Bought", 0.3), pump=True)
    worse = Pump(name="Worse", target="R", states=states(24, (100, 20)))
    assert drawn(replace(problem, pumps=(worse, *problem.pumps))) == {"Worse": 0, "P": 1400, "Bought": 0}


@pytest.mark.parametrize(
    "problem",
    [
        site(well("Dear", 0.9), well("Own", 0.1, max_m3h=30.0)),
        site(well("Dear", 0.9), well("Own", 0.1, daily_max_m3=720.0)),
        licensed(site(well("Dear", 0.9), well("Own", 0.1)), "Own", max_m3=7200.0),
        change(site(well("Dear", 0.9), pump=True), "P", states=states(24, (30, 3))),
    ],
)
def test_a_dear_source_gives_only_what_the_cheap_one_cannot_and_sets_the_value_of_water(problem):
    assert [m3 for name, m3 in drawn(problem).items() if name != "Dear"] == [approx(720)]
    assert min(levels(problem)) >= 300 and water_values(problem) == {"R": approx(0.9)}


@pytest.mark.parametrize("may_switch", [(True,) * 24, (True,) + (False,) * 23])
def test_a_dear_source_steps_in_when_the_level_would_fall_low(may_switch):
    out = well("Own", 0.1, forced=(0.0,) * 8 + (None,) * 16)
    problem = site(well("Dear", 0.9, may_switch=may_switch), out)
    assert min(levels(problem)) == approx(190) and drawn(problem)["Dear"] > 0


def test_a_dear_well_serves_the_zone_that_no_other_reaches_and_no_more():
    problem = with_zone(site(well("Own", 0.1), well("Dear", 0.9, "Z")))
    assert min(levels(problem, 1)) >= 300 and water_values(problem) == approx({"R": 0.1, "Z": 0.9})
    joined = replace(problem, transfers=(Transfer(name="T", source="R", target="Z", max_m3h=50.0),))
    assert drawn(joined)["Dear"] == 0 and water_values(joined) == approx({"R": 0.1, "Z": 0.1})


def test_a_scarce_well_is_kept_for_the_zone_that_has_no_other():
    valve = Transfer(name="T", source="R", target="Z", max_m3h=50.0)
    problem = with_zone(site(well("Own", 0.1, max_m3h=60.0), well("Dear", 0.9, "Z")), valve)
    assert drawn(problem)["Own"] == approx(1440) and water_values(problem) == approx({"R": 0.9, "Z": 0.9})
    assert min(levels(problem)) >= 100


def test_sources_that_cost_the_same_share_the_demand():
    for problem in (paper(well="free"), site(well("A", 0.1), well("B", 0.1))):
        assert rival_control(problem) == level_control(problem)


@pytest.mark.parametrize("initial_m3", [200.0, 300.0, 900.0])
@pytest.mark.parametrize("own_m3", [600.0, 2400.0])
def test_neither_topping_up_nor_draining_saves_anything_at_a_flat_price(initial_m3, own_m3):
    problem = site(well("Dear", 0.9), well("Own", 0, kwh_per_m3=0.4, daily_max_m3=own_m3))
    plan = solve(change(problem, "R", initial_m3=initial_m3))
    assert plan.baseline_cost == approx(plan.cost)


def test_an_exhausted_or_unused_source_sets_no_value():
    problem = site(well("Dear", 0.9), well("Own", 0.1))
    assert water_values(licensed(problem, "Own", max_m3=0.0)) == {"R": approx(0.9)}
    assert water_values(replace(problem, habits=(Habit(name="Own", never=True),))) == {"R": approx(0.9)}


def test_a_take_or_pay_is_drawn_at_its_pace():
    problem = licensed(site(well("Dear", 0.9), well("Own", 0.1)), "Dear", min_m3=4800.0)
    assert flows(problem)["Dear"] == approx([20] * 24)


def test_the_only_source_outruns_its_pace_rather_than_let_the_level_fall_but_keeps_its_licence():
    assert min(levels(licensed(site(well("Own", 0.1)), "Own", max_m3=5000.0))) == approx(190)
    assert drawn(licensed(site(well("Own", 0.1)), "Own", max_m3=500.0))["Own"] == approx(500)


def test_a_drive_is_off_or_in_range_and_a_rival_pump_gives_way_to_it():
    drive = Transfer(name="T", source="R", target="Z", min_m3h=150.0, max_m3h=200.0, may_stop=True)
    problem = change(with_zone(site(pump=True), drive), "R", initial_m3=900.0)
    problem = replace(change(problem, "P", states=states(24, (60, 6))), not_together=(("P", "T"),))
    result = replay(problem, level_control(problem))
    assert not result.hard_breaches and min(result.volumes_m3[1]) >= 100


def random_habits(problem, seed):
    rng = random.Random(seed)
    timer = tuple(rng.random() < 0.5 for _ in range(problem.steps))
    kinds = ({"never": True}, {"timer": timer}, {"on_below_m3": 80.0}, {"off_above_m3": 90.0, "timer": timer})
    # A habit may stop what no plan could.
    free = [link for link in problem.links if not getattr(link, "min_m3h", 0) and rng.random() < 0.5]
    return tuple(
        Habit(name=link.name, **rng.choice(kinds)) for link in free if isinstance(link, Pump | Transfer)
    )


def test_level_control_keeps_every_hard_rule_that_idling_keeps():
    def broken(problem, schedule):
        breaches = replay(problem, schedule).breaches
        return {b.kind for b in breaches if b.kind.priority.is_hard or b.kind is LimitKind.FLOW_RANGE}

    for seed in range(200):
        problem = with_bill_rules(random_problem(seed, ALL_RULES), seed)
        # A run is cut short where its water or its power gives out.
        excused = broken(problem, level_control(problem, idle=True)) | {LimitKind.MIN_RUN}
        with_habits = replace(problem, habits=random_habits(problem, seed))
        assert level_control(with_habits) == level_control(problem)
        for schedule in (level_control(problem), rival_control(problem), rival_control(with_habits)):
            assert broken(problem, schedule) <= excused, seed


def fed_by(kind, **habit):
    """R is filled by L alone, at up to 100 m3/h."""
    problem = site(habits=(Habit(name="L", **habit),))
    if kind == "pump":
        return replace(problem, pumps=(Pump(name="L", target="R", states=states(24, (100, 10))),))
    if kind == "well":
        return replace(problem, wells=(well("L", 0.02),))
    valve = Transfer(name="L", source="Lake", target="R", max_m3h=100.0)
    return replace(
        problem, reservoirs=(*problem.reservoirs, reservoir("Lake", 24, 0, 9000, 9000)), transfers=(valve,)
    )


@pytest.mark.parametrize("kind", ["pump", "well", "transfer"])
class TestHabits:
    @pytest.mark.parametrize(
        ("habit", "low", "high"),
        [
            ({"on_below_m3": 200.0, "off_above_m3": 450.0}, 200, 450),
            ({"on_below_m3": 230.0}, 250, 500),
            ({"off_above_m3": 500.0}, 250, 500),
        ],
    )
    def test_the_level_swings_between_the_set_points(self, kind, habit, low, high):
        volumes = levels(fed_by(kind, **habit))
        assert (min(volumes), max(volumes)) == approx((low, high))

    def test_a_timer_fills_the_tank_in_its_hours(self, kind):
        problem = change(fed_by(kind, timer=NIGHT), "R", initial_m3=750.0)
        assert max(levels(problem)) == approx(1000) and not any(flows(problem)["L"][6:22])

    def test_a_low_level_overrules_the_timer(self, kind):
        assert min(levels(fed_by(kind, timer=NIGHT))) == approx(100)

    def test_only_a_force_runs_what_is_never_run(self, kind):
        forced = (None,) * 3 + (1 if kind == "pump" else 100.0,) + (None,) * 20
        assert drawn(change(fed_by(kind, never=True), "L", forced=forced)) == {"L": 100}

    def test_the_demand_that_a_habit_leaves_unserved_is_no_saving_and_no_loss(self, kind):
        plan = solve(fed_by(kind, never=True))
        assert plan.baseline_cost == approx(plan.cost)


def test_water_that_only_an_unused_source_could_give_is_charged_at_its_price():
    problem = site(
        well("Dear", 0.9), well("Own", 0.1, max_m3h=30.0), habits=(Habit(name="Dear", never=True),)
    )
    plan = solve(problem)
    assert plan.baseline_cost == approx(plan.cost)


def test_set_points_may_be_levels_or_percentages_wherever_they_stand(tmp_path):
    habit = "baseline: {Lift: {on_below_m: 2, off_above_percent: 75}}\nreservoirs:"
    found = site_of(tmp_path, {"reservoirs:": habit, "min_m3: 50.5": "area_m2: 100"}).baseline["Lift"]
    assert (found.on_below_m3, found.off_above_m3) == (200, 600)


@pytest.mark.parametrize(
    ("habit", "words"),
    [
        ("Lift: {off_above_m3: 900}", "900 m3 is more than the reservoir that it fills can hold; use 800"),
        ("Lift: {on_below_ft: 3}", "a level needs the reservoir's shape"),
        ("Lift: {on_below_percent: 80, off_above_m3: 100}", "swap the two set points"),
        ("Lifter: {on_below_percent: 80}", "Lift"),
    ],
)
def test_an_impossible_set_point_is_refused(tmp_path, habit, words):
    (fault,) = faults_of(tmp_path, edited(more=f"baseline: {{{habit}}}\n"))
    assert words in fault


def test_on_a_model_habits_hold_links_off_and_set_points_are_refused(tmp_path):
    problem = model_problem(tmp_path, 'baseline: {Spare: never, Lift: {hours: "00:00-12:00"}}\n')
    settings = simulator_for(problem).baseline_settings()
    assert (settings[0], settings[-1]) == ({"Spare": 0}, {"Spare": 0, "Lift": 0})
    write_model(tmp_path)
    (fault,) = faults_of(tmp_path, HEAD + "baseline: {Lift: {on_below_m: 2}}\n")
    assert "on_below_m:" in fault and "as a control in town.inp" in fault


def test_on_a_model_the_rival_has_its_own_peak_and_no_stored_water(tmp_path):
    more = "pumps: {Lift: {power_station: M}}\npower_stations: {M: {demand_charge: {per_kw: 10}}}\n"
    problem = model_problem(tmp_path, more).without_lookahead()
    own, (_, charge) = simulator_for(problem).baseline, problem.charges[0]
    raised = change(problem, "M", charges=(replace(charge, peak_kw=500.0),))
    assert simulator_for(raised).baseline.peaks_kw == own.peaks_kw
    full = change(problem, "Tower", initial_m3=550.0, water_value=0.1)
    assert simulator_for(full).from_end_targets.baseline.volumes_m3[0] == approx(own.volumes_m3[0], abs=1)


def saving(problem, pump_states):
    run = replay(problem, Schedule((tuple(pump_states),)))
    return baseline_cost(simulator_for(problem), run) - run.cost


@pytest.mark.parametrize(
    ("fields", "saved"),
    [
        ({}, 0),
        ({"peak_kw": 40.0}, -30),  # plans have raised it, and the rival has not
        ({"peak_kw": 40.0, "given_kw": 40.0}, 0),
        ({"expected_kw": 15.0}, -5),
        ({"peak_kw": 40.0, "applies": (False,) * 24}, 0),
    ],
)
def test_a_day_bears_its_share_of_the_difference_between_the_peaks(fields, saved):
    charge = DemandCharge(key="E", per_kw=30.0, period_days=30, **fields)
    assert saving(change(site(pump=True), "E", charges=(charge,)), [1, 0] * 12) == approx(saved)


def test_days_that_store_water_for_each_other_save_together_what_the_rival_pays_more():
    def day(price, initial_m3):
        problem = site(pump=True, price=price, habits=(Habit(name="P", on_below_m3=250, off_above_m3=300),))
        return change(problem, "R", initial_m3=initial_m3, water_value=0.02)

    saved = saving(day(0.1, 300.0), [1, 1, 1, 0] * 6) + saving(day(0.3, 900.0), [0] * 12 + [1, 0] * 6)
    assert saved == approx(120 * (0.1 + 0.3) - (180 * 0.1 + 60 * 0.3))


MONTH = """\
site: month
timezone: America/Los_Angeles
reservoirs:
  Tank: {min_m3: 200, max_m3: 1200, initial_m3: 600, end_min_m3: 600}
pumps:
  P:
    to: Tank
    power_station: M
    states: [{flow_m3h: 0, power_kw: 0}, {flow_m3h: 60, power_kw: 16}, {flow_m3h: 120, power_kw: 31}]
demands: {Town: {from: Tank}}
power_stations: {M: {demand_charge: {per_kw: 19.2, peak_kw: 16}}}
contract: {price: 0.15}
inputs: {demand: {csv: demand.csv, unit: m3/h}}
"""


def test_the_savings_of_a_months_plans_add_up_to_that_of_its_backtest(tmp_path):
    path, days = write_site(tmp_path, MONTH), [date(2026, 7, day) for day in range(1, 32)]
    plans = [solve(load_problem(path, day)) for day in days]
    month = backtest(loaded := load_site(path), read_feeds(loaded), days[0], days[-1])
    saved = month.baseline.cost - month.planned.cost
    assert saved > 200 and sum(plan.baseline_cost - plan.cost for plan in plans) == approx(saved)
