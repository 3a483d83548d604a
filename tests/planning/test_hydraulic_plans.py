"""The path from a problem with an EPANET model to its plan: figures, baseline, warnings and explanations."""

from dataclasses import replace

import pytest
from pytest import approx

from planner import solve
from planner.model.errors import InputError
from planner.model.limits import Breach, LimitKind, Priority
from planner.model.plan import Plan
from planner.planning.baseline.comparison import Work, comparison_fault
from planner.planning.baseline.water_values import traced_values
from planner.planning.simulators import simulator_for
from planner.planning.solve import plan_from_schedule
from planner.recovery.relaxation import first_plan, relaxed
from planner.recovery.shortfall import judge
from planner.solver import Budget
from tests.one_tank import AREA_M2, SMALL_TANK, flows_m3h, model, problem_of, run, schedule_of

ALL_DAY = 'from: "2026-01-12 00:00", until: "2026-01-14 00:00"'
# A booster lifts water from the tank into a second one.
BOOSTED = {
    "junctions": "J3 30 0 | J4 40 2",
    "tanks": "U 80 2 0 10 10 0",
    "pipes": "P3 J3 U 100 300 120 | P4 U J4 100 300 120",
    "pumps": "PB T J3 HEAD B",
    "curves": "B 5 42",
}


@pytest.fixture
def make(tmp_path):
    return lambda *arguments, **horizon: problem_of(tmp_path, *arguments, **horizon)


def given(problem, **states):
    return plan_from_schedule(problem, schedule_of(problem, **states))


def warning(plan, code):
    return next((notice.message for notice in plan.warnings if notice.code == code), None)


def message(plan, kind):
    return next(violation.message for violation in plan.violations if violation.kind == kind)


def test_a_plan_holds_the_figures_of_its_run_and_its_limits_as_the_corridor(make):
    problem = replace(make(model(), "reservoirs: {T: {min_m: 1}}"), lookahead_steps=6)
    plan, result = given(problem, PU="01"), run(problem, PU="01")
    assert (plan.status, plan.lower_bound, len(plan.steps)) == ("feasible", None, 18)
    assert [step.pumps["PU"].flow_m3h for step in plan.steps] == flows_m3h(result)[:18]
    assert plan.cost == approx(sum(step.pumps["PU"].power_kw for step in plan.steps))
    tank = plan.steps[0].reservoirs["T"]
    assert tank == approx((2 * AREA_M2 - 36, AREA_M2, 10 * AREA_M2), abs=0.01)
    assert Plan.from_dict(plan.to_dict()).steps[0].hydraulics.lowest_pressure_at == "J2"


def test_stored_water_is_valued_at_what_the_pumps_on_its_way_have_spent(make):
    problem = make(model(**BOOSTED))
    result = run(problem)
    first, second = (
        sum(s.power_kw for s in row) / sum(s.flow_m3h for s in row) for row in result.hydraulics.links
    )
    by_name = dict(zip((link.name for link in problem.pumps), (first, second), strict=True))
    assert traced_values(problem, [result]) == approx({"T": by_name["PU"], "U": first + second})


def test_at_a_flat_price_pumping_less_is_no_saving(make):
    plan = given(make(model()), PU="1" * 12 + "0")
    assert plan.baseline_cost == approx(plan.cost, rel=0.02)


@pytest.mark.parametrize(
    ("own", "reason"),
    [
        ({"status": "PU CLOSED"}, "they never run a pump"),
        (
            {"tanks": SMALL_TANK, "controls": "LINK PU CLOSED AT TIME 1"},
            "m3 of demand unserved, and the plan 0 m3",
        ),
    ],
)
def test_controls_that_fail_give_no_saving(make, own, reason):
    plan = given(make(model(**own)))
    assert plan.baseline_cost is None
    assert reason in warning(plan, "no_baseline")


def test_a_plan_that_empties_a_tank_saves_nothing_even_if_the_controls_do_so_too(make):
    plan = given(make(model(tanks=SMALL_TANK, controls="LINK PU CLOSED AT TIME 1")), PU="10")
    assert plan.baseline_cost is None
    assert warning(plan, "no_baseline").endswith("a tank runs empty under the plan")


@pytest.mark.parametrize(
    ("planned_minutes", "own_minutes", "whose"), [(14, 14, ""), (15, 0, "the plan"), (15, 15, "them")]
)
def test_a_day_that_is_unsolved_for_over_1_percent_gives_no_saving(make, planned_minutes, own_minutes, whose):
    def work(minutes):
        breaches = [Breach("town.inp", LimitKind.UNSOLVED, step, minutes / 2, 0) for step in (3, 4)]
        return Work.of(breaches, hours=24, energy_kwh=1, demand_m3=1, unserved_m3=0)

    fault = comparison_fault(make(model()), work(planned_minutes), work(own_minutes))
    assert fault == (whose and f"EPANET cannot solve the network under {whose}")


def test_a_tank_that_runs_empty_only_in_the_look_ahead_leaves_the_saving(make):
    problem = replace(make(model(tanks=SMALL_TANK)), lookahead_steps=12)
    assert given(problem, PU="1" * 12 + "0").baseline_cost is not None


def test_a_plan_that_lives_off_the_coarse_step_gets_a_warning(make):
    text, keys = model(tanks=SMALL_TANK), "{hydraulics: {step_minutes: %s}, reservoirs: {T: {end_min_m: %s}}}"
    runs = "0" * 2 + "1" * 6 + "0" * 4 + "1" * 3 + "0" * 6 + "1" * 3
    end_m = given(make(text), PU=runs).steps[-1].hydraulics.levels_m["T"]
    plan = given(make(text, keys % (60, end_m)), PU=runs)
    assert plan.within_limits
    assert warning(plan, "fine_step").startswith(
        "With EPANET at a step of 5 min instead of 60, this plan breaks a limit: T ends 0."
    )
    assert warning(plan, "fine_step").endswith("set hydraulics.step_minutes to 5")
    assert not given(make(text, keys % (5, end_m)), PU=runs).within_limits
    assert warning(given(make(text, keys % (60, end_m - 0.5)), PU=runs), "fine_step") is None


def test_the_warning_names_the_plans_step_where_that_is_shorter_than_the_models(make):
    def planned(keys):
        return given(make(model(tanks=SMALL_TANK), keys, step_minutes=30), PU="1" * 14 + "0")

    end_m = planned("").steps[-1].hydraulics.levels_m["T"]
    assert "5 min instead of 30" in warning(
        planned(f"reservoirs: {{T: {{end_min_m: {end_m}}}}}"), "fine_step"
    )


def test_at_the_fine_step_only_an_end_target_may_be_missed_by_millimetres(make):
    runs, text = "1" * 7 + "0", model(tanks="T 40 2 0 10 12 0")
    end_m = given(make(text), PU=runs).steps[-1].hydraulics.levels_m["T"]
    fine_m = given(make(text, "hydraulics: {step_minutes: 5}"), PU=runs).steps[-1].hydraulics.levels_m["T"]
    assert end_m - fine_m > 0.012

    def warned(keys):
        plan = given(make(text, f"reservoirs: {{T: {{{keys}}}}}"), PU=runs)
        assert plan.within_limits
        return warning(plan, "fine_step")

    assert warned(f"end_min_m: {fine_m + 0.008}") is None
    assert "T ends 0.012 m short" in warned(f"end_min_m: {fine_m + 0.012}")
    assert "T falls below" in warned(f"end_min_m: 1, min_m: {fine_m + 0.002}")


def test_water_that_is_spilt_or_withheld_gets_a_warning(make):
    assert warning(given(make(model(tanks="T 40 2 0 2.5 10 0 * YES"))), "tank_overflows").startswith(
        "T spills 1"
    )
    plan = given(make(model(options="Demand Model PDA | Required Pressure 60")))
    assert plan.within_limits
    assert "set hydraulics.min_pressure_m" in warning(plan, "demand_not_met")


def test_margins_and_the_look_ahead_have_their_warnings(make):
    keys = "reservoirs: {T: {min_m: 1, end_min_m: 1, margin_m: 0.5}}"
    plan = given(replace(make(model(), keys), lookahead_steps=6), PU="0")
    assert plan.within_limits
    assert "T keeps 0.08" in warning(plan, "margin_reduced")
    assert "T falls below 1 m at 20:00" in warning(plan, "next_day_at_risk")


CAPPED = "{pumps: {PU: {power_station: S}}, power_stations: {S: {max_kw: 15}}}"


@pytest.mark.parametrize(
    ("text", "keys", "states", "kind", "words"),
    [
        (
            model(tanks=SMALL_TANK),
            f"outages: [{{element: PU, {ALL_DAY}}}]",
            {"PU": "0"},
            "tank_empty",
            "T runs empty from 04:00 to 24:00: PU is out of service from 00:00 on",
        ),
        (
            model(),
            CAPPED,
            {"PU": "0"},
            "end_below_min",
            "power station S (15 kW) has no room for PU, which draws about",
        ),
        (
            model(pumps="PV R J1 HEAD C", junctions="J2 10 40"),
            CAPPED.replace("15", "25").replace("PU: {", "PV: {power_station: S}, PU: {"),
            {"PU": "0"},
            "end_below_min",
            " kW, beside PV",
        ),
        (
            model(),
            "reservoirs: {T: {min_m: 2.3}}",
            {},
            "below_min",
            ": it starts at 2 m; PU at full flow cannot fill it sooner",
        ),
        (
            model(junctions="J2 10 40"),
            "",
            {},
            "end_below_min",
            ": more water is drawn than PU at full flow can bring",
        ),
        (
            model(),
            "pumps: {PU: {max_starts: 1}}",
            {"PU": "10"},
            "end_below_min",
            ": PU has no start left of its 1",
        ),
        (
            model(),
            "hydraulics: {min_pressure_m: {J2: 33}}",
            {},
            "low_pressure",
            "pressure of 33 m from 00:00 to 10:00: "
            "PU at full flow cannot raise it enough, at a total demand of 36 m3/h",
        ),
        (
            model(**BOOSTED | {"tanks": f"{SMALL_TANK} | U 80 2 0 10 10 0"}),
            f"outages: [{{element: PU, {ALL_DAY}}}]",
            {"PU": "0", "PB": "0"},
            "end_below_min",
            "PU is out of service",
        ),
        (
            model(tanks=SMALL_TANK),
            f"{{hydraulics: {{full_tanks: avoid}}, forced: [{{element: PU, {ALL_DAY}, state: 1}}]}}",
            {},
            "tank_full",
            ": PU is forced to run from 00:00 on",
        ),
        (
            model(pumps="PV R J1 HEAD C"),
            CAPPED.replace("PU: {", "PV: {automatic: true, "),
            {"PU": "0"},
            "power_cap",
            ": the model's own controls run PV",
        ),
        (
            model(),
            "reservoirs: {T: {min_m: 1.98, end_min_m: 0}}",
            {"PU": "01"},
            "below_min",
            " m: no choice of pump states was found",
        ),
        (model(), "reservoirs: {T: {initial_m: 0}}", {}, "low_pressure", ": no water is left in T"),
        (
            model(),
            'outages: [{element: PU, from: "2026-01-12 01:00", until: "2026-01-12 23:00"}]',
            {"PU": "1" + "0" * 22 + "1"},
            "end_below_min",
            "from 01:00 to 23:00; PU at full flow cannot make up for it",
        ),
    ],
    ids=[
        "outage",
        "cap",
        "shared",
        "start",
        "demand",
        "starts",
        "pressure",
        "upstream",
        "forced",
        "automatic",
        "good start",
        "empty tank",
        "short outage",
    ],
)
def test_a_violation_has_its_true_cause(make, text, keys, states, kind, words):
    plan = given(make(text, keys), **states)
    assert plan.status == "recovery"
    assert all(words in violation.message for violation in plan.violations if violation.kind == kind)
    assert message(plan, kind)


def test_the_time_without_supply_is_told_apart_from_that_of_a_low_pressure(make):
    plan = given(make(model(tanks=SMALL_TANK), "hydraulics: {min_pressure_m: {J2: 31}}"), PU="0")
    low, dry = (v.message for v in plan.violations if v.kind == "low_pressure")
    assert low.startswith("J2 is up to 0.")
    assert "from 03:00 to 04:00" in low
    assert dry == "J2 has no supply from 04:00 to 24:00: no water is left in T"


def test_a_junction_behind_a_shut_valve_does_not_blame_the_pumps_upstream(make):
    outages = ", ".join(f"{{element: {link}, {ALL_DAY}}}" for link in ("P2", "PU"))
    plan = given(make(model(), f"{{valves: {{P2: {{}}}}, outages: [{outages}]}}"), PU="0", P2="0")
    assert message(plan, "low_pressure").endswith("to 24:00: P2 is out of service from 00:00 on")


def test_an_outage_all_day_is_a_proof_and_its_end_is_the_remedy(make):
    problem = make(model(), f"outages: [{{element: PU, {ALL_DAY}}}]")
    plan = solve(problem, time_limit=10)
    assert warning(plan, "limits_conflict") == (
        "No plan keeps every limit. To mend it, return PU to service; "
        "or lower the end target of T to 0.7766 m"
    )
    strict = solve(problem, time_limit=0.2, strict=True)
    assert (strict.status, strict.steps, len(strict.violations)) == ("infeasible", (), 1)


def test_a_forced_pump_over_its_cap_has_a_higher_cap_as_its_remedy(make):
    keys = f"{CAPPED[:-1]}, forced: [{{element: PU, {ALL_DAY}, state: 1}}]}}"
    plan = solve(make(model(), keys), time_limit=10)
    assert "To mend it, allow power station S " in warning(plan, "limits_conflict")


def test_only_a_proof_makes_a_plan_optimal_or_its_day_infeasible(make):
    forced = make(model(), f"forced: [{{element: PU, {ALL_DAY}, state: 1}}]")
    assert solve(forced, time_limit=1).status == "optimal"
    assert solve(make(model()), time_limit=0.3).status == "feasible"
    plan = solve(make(model(junctions="J2 10 100")), time_limit=0.3, strict=True)
    assert (plan.status, [notice.code for notice in plan.warnings]) == ("unknown", ["search_incomplete"])


def test_a_pressure_that_cannot_be_kept_has_a_lower_limit_as_its_remedy(make):
    plan = solve(make(model(), "hydraulics: {min_pressure_m: {J2: 33}}"), time_limit=0.3)
    assert (plan.status, plan.lower_bound) == ("recovery", None)
    assert any("lower the minimum pressure at J2 to 31 m" in notice.message for notice in plan.warnings)


@pytest.mark.parametrize("solver", ["milp", "dp-lp"])
def test_a_solver_of_fixed_flows_is_refused(make, solver):
    with pytest.raises(InputError, match=f'"{solver}" needs fixed flows'):
        solve(make(model()), solver)


def test_a_warning_of_a_pump_weighs_less_than_a_drained_tank(make):
    problem = make(model(pumps="PV R J1 HEAD W", curves="W 30 20"))
    warned, drained = (judge(problem, schedule_of(problem, PU=u, PV=v)) for u, v in (("1", "10"), ("0", "0")))
    assert [breach.kind for breach in warned.replay.breaches] == ["engine_warning"]
    assert warned.beats(drained)


def test_the_helpers_of_recovery_go_by_the_engine(make):
    problem = make(model(tanks=SMALL_TANK))
    dry, short = (judge(problem, schedule_of(problem, PU=runs)) for runs in ("0", "1" * 7 + "0"))
    assert dry.shortfall[Priority.UNSERVED] > 0 == short.shortfall[Priority.UNSERVED]
    assert short.beats(dry)
    assert short.replay.breaches
    assert not simulator_for(relaxed(problem, short.replay)).run(short.schedule).breaches
    assert not simulator_for(problem).run(first_plan(problem, "auto", Budget(5)).schedule).breaches
    assert first_plan(make(model(junctions="J2 10 40")), "auto", Budget(0.1)).schedule is None
