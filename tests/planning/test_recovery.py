import re
import threading
from dataclasses import replace
from functools import reduce
from itertools import product

import pytest

from planner.model.elements import Well
from planner.model.limits import LimitKind, Priority
from planner.model.problem import Schedule
from planner.model.replay import replay
from planner.model.state import PumpHistory, WellHistory
from planner.planning.baseline.level_control import level_control
from planner.planning.cycle.in_force import schedule_of
from planner.planning.solve import solve
from planner.recovery import scores
from planner.recovery.lexicographic import Recovery
from planner.recovery.local_search import improve
from planner.recovery.shortfall import judge
from planner.solver import Budget
from tests.bad_days import bad_day, chain
from tests.cycles import codes
from tests.networks import ALL_RULES, DP_RULES, change, paper, town


def broken(plan):
    return [(v.element, v.kind, round(v.amount, 3)) for v in plan.violations]


def states(plan, pump="P"):
    return [step.pumps[pump].state for step in plan.steps]


def well_town(**fields):
    """A well alone serves 50 m3/h from a reservoir with 200 m3 above its minimum. It holds 50 m3/h."""
    usual = {"may_switch": (False,) * 6, "history": WellHistory(50.0)}
    return replace(
        town(), pumps=(), wells=(Well(name="W", target="R", min_m3h=0, max_m3h=100, **usual | fields),)
    )


def test_the_papers_impossible_day_misses_one_end_target_by_little():
    plan = solve(paper(1700))
    assert (plan.status, plan.lower_bound, plan.cost) == ("recovery", None, 6260)
    assert (broken(plan), codes(plan)) == ([("R2", "end_below_min", 11)], {"limits_conflict"})


def test_a_start_far_below_the_minimum_is_mended_as_soon_as_it_can_be():
    plan = solve(change(paper(1000), "R0", initial_m3=300.0))
    assert [step.reservoirs["R0"].volume_m3 for step in plan.steps[:2]] == [630, 960]
    first, *others = plan.violations
    assert (first.kind, first.amount, first.end) == ("below_min", 370, plan.steps[1].end)
    assert "it starts at 300 m3" in first.message
    assert {violation.kind for violation in others} == {"end_below_min"}


def test_a_start_that_the_first_step_mends_is_a_warning():
    plan = solve(change(town(), "R", initial_m3=60.0, end_min_m3=0))
    assert (plan.status, codes(plan), states(plan)[0]) == ("optimal", {"start_outside_limits"}, 1)


def test_an_end_target_gives_way_before_a_wells_hold():
    assert broken(solve(well_town(history=WellHistory(30.0)))) == [("R", "end_below_min", 120)]


def test_a_wells_hold_gives_way_before_a_reserve_and_by_as_little_as_it_can():
    plan = solve(change(well_town(history=WellHistory(10.0)), "R", end_min_m3=0))
    assert broken(plan) == [("W", "well_hold", pytest.approx(40 / 6, abs=0.01))]


def test_a_reserve_gives_way_before_a_licence():
    plan = solve(change(well_town(may_switch=(True,) * 6, daily_max_m3=60), "R", end_min_m3=0))
    assert broken(plan) == [("R", "below_min", 40)]


def test_a_licence_gives_way_before_demand_goes_unserved():
    problem = change(well_town(may_switch=(True,) * 6, daily_max_m3=60), "R", initial_m3=200.0, end_min_m3=0)
    assert broken(solve(problem))[-1:] == [("W", "daily_max", 40)]


@pytest.mark.parametrize(
    ("element", "fields", "first_running", "unserved_m3"),
    [
        ("E", {"max_kw": (5.0,) * 4 + (10.0,) * 2}, 4, 80),
        ("P", {"forced": (0, 0, 0, None, None, None)}, 3, 30),
        ("P", {"min_rest_minutes": 240.0, "history": PumpHistory(0, 60.0)}, 3, 30),
        ("P", {"max_starts": 2, "history": PumpHistory(0, 60.0, 2)}, 6, 180),
    ],
)
def test_a_hard_rule_holds_and_the_plan_says_how_much_goes_unserved(
    element, fields, first_running, unserved_m3
):
    plan = solve(change(change(town(), "R", initial_m3=120.0), element, **fields))
    assert states(plan) == [0] * first_running + [1] * (6 - first_running)
    (lack,) = [violation for violation in plan.violations if violation.kind == "unserved"]
    assert (lack.amount, lack.start, lack.end) == (
        unserved_m3,
        plan.steps[2].start,
        plan.steps[first_running - 1].end,
    )


def test_a_spill_that_cannot_be_avoided_is_named_and_the_volume_stays_physical():
    plan = solve(change(town(forced=(1,) * 6), "R", initial_m3=900.0))
    assert broken(plan) == [("R", "spill", 200)]
    assert (plan.violations[0].start, plan.steps[-1].reservoirs["R"].volume_m3) == (plan.steps[2].start, 1000)


def test_among_plans_that_break_as_little_the_cheapest_is_taken():
    plan = solve(change(town(prices=(9, 9, 3, 2, 5, 1)), "R", initial_m3=0.0, end_min_m3=100))
    assert (broken(plan), states(plan), plan.cost) == ([("R", "below_min", 50)], [1, 1, 1, 1, 0, 0], 230)


@pytest.mark.parametrize("solver", ["auto", "dp", "milp"])
def test_strict_gives_no_steps_but_the_same_explanation(solver):
    plan, loose = solve(paper(1700), solver, strict=True), solve(paper(1700))
    assert (plan.status, plan.steps, plan.cost, plan.lower_bound) == ("infeasible", (), None, None)
    assert (broken(plan), plan.warnings) == (broken(loose), loose.warnings)


def test_strict_does_not_count_a_margin_as_a_limit():
    assert solve(change(town(), "R", margin_m3=800.0), strict=True).status == "optimal"


def test_with_no_time_at_all_there_is_still_a_plan_that_keeps_the_hard_rules():
    stop = threading.Event()
    stop.set()
    problem = change(chain(8, 48), "T3", end_max_m3=601.0)
    plan, strict = (solve(problem, "milp", stop=stop, strict=strict) for strict in (False, True))
    assert (plan.status, codes(plan), len(plan.steps)) == ("recovery", {"search_incomplete"}, 48)
    assert not replay(problem, schedule_of(problem, plan.steps)).hard_breaches
    assert (strict.status, strict.steps, strict.violations) == ("unknown", (), ())


@pytest.mark.parametrize("seed", range(60))
def test_no_schedule_breaks_less_or_as_little_for_less_money(seed):
    rules = [rule for rule in DP_RULES if rule != "lookahead"]
    problem = bad_day(seed, rules, wells=("none", "fixed"), steps=3)
    ours = schedule_of(problem, solve(problem).steps)
    rows = [
        product(*((s,) if s == 0 else range(len(p.states)) for s in p.forced or [None] * 3))
        for p in problem.pumps
    ]
    if len(problem.pumps) == 3:  # the third keeps its states, or this would take seconds
        rows[2] = [ours.pump_states[2]]
    everything = (judge(problem, Schedule(pumps, ours.well_flows_m3h)) for pumps in product(*rows))
    assert judge(problem, ours).beats(reduce(lambda best, new: new if new.beats(best) else best, everything))


@pytest.mark.parametrize("seed", range(80))
def test_any_bad_day_gets_a_physical_plan_that_owns_up_to_all_it_breaks(seed):
    problem = bad_day(seed, [rule for rule in ALL_RULES if rule != "lookahead"])
    plan = solve(problem)
    result = replay(problem, schedule_of(problem, plan.steps))
    assert {(v.element, v.kind) for v in plan.violations} == {breach[:2] for breach in result.breaches}
    assert (plan.status == "recovery") == bool(result.breaches) == ("limits_conflict" in codes(plan))
    without_cause = [violation.message for violation in plan.violations if ": " not in violation.message]
    assert without_cause == []
    for reservoir in problem.reservoirs:
        assert all(
            0 <= step.reservoirs[reservoir.name].volume_m3 <= reservoir.capacity_m3 for step in plan.steps
        )
    if {violation.kind for violation in plan.violations} & {
        kind for kind in LimitKind if kind.priority.is_hard
    }:
        assert replay(problem, level_control(problem)).hard_breaches


def test_on_a_large_network_one_empty_reservoir_breaks_nothing_else():
    plan = solve(change(chain(5, 24), "T4", initial_m3=0.0), time_limit=20)
    assert {violation[:2] for violation in broken(plan)} == {("T4", "below_min")}


def test_the_local_search_mends_a_schedule_with_every_pump_off():
    problem = chain(6, 24)
    idle = Schedule(((0,) * 24,) * 6)
    assert replay(problem, idle).breaches
    assert not replay(problem, improve(problem, idle, Budget(600))).breaches


def test_recovery_keeps_no_schedule_with_a_flow_between_a_wells_levels():
    problem = paper()
    problem = change(problem, problem.wells[0].name, min_m3h=0.0, levels_m3h=(0.0, 330.0))
    start = level_control(problem, idle=True)
    recovery = Recovery(problem, "auto", judge(problem, start), strict=False, cover=False)
    for flow_m3h, kept in ((200.0, start.well_flows_m3h[0][0]), (0.0, 0.0), (330.0, 330.0)):
        flows_m3h = ((flow_m3h,) * problem.steps,)
        recovery.update(replace(start, well_flows_m3h=flows_m3h), "a test", lambda *_: True)
        assert recovery.best.schedule.well_flows_m3h[0][0] == kept


def test_the_local_search_runs_a_pump_whose_force_must_break_in_another_state():
    problem = paper()
    for pump in problem.pumps:  # together they pass the power cap
        problem = change(problem, pump.name, forced=(2,) * problem.steps)
    schedule = improve(problem, level_control(problem), Budget(600))
    assert LimitKind.UNSERVED not in {breach.kind for breach in replay(problem, schedule).breaches}


@pytest.mark.parametrize("seed", range(40))
def test_the_local_search_measures_a_change_as_the_replay_does(seed):
    problem = bad_day(seed, ALL_RULES)
    schedule = level_control(problem)
    table = scores.Scores(problem, schedule)
    rows = table.states[[0, 0]]
    rows[1] = (rows[0] + 1) % len(problem.pumps[0].states)
    other = replace(schedule, pump_states=(tuple(rows[1].tolist()), *schedule.pump_states[1:]))
    (old, new), before, after = table.of({0: rows}), judge(problem, schedule), judge(problem, other)
    assert new[scores.COST] - old[scores.COST] == pytest.approx(
        after.replay.cost - before.replay.cost, abs=0.01
    )
    for name in ("SPILL", "RESERVES", "END_TARGETS", "MARGINS"):
        gain = after.shortfall[Priority[name]] - before.shortfall[Priority[name]]
        assert (new - old)[getattr(scores, name)] == pytest.approx(gain, abs=0.01)
    if not before.replay.hard_breaches:
        faults = [
            f
            for f in after.replay.hard_breaches
            if f.kind != "forced" and (f.kind != "dry_run" or f.step < problem.planned_steps)
        ]
        assert bool(new[scores.HARD]) == bool(faults) or problem.pumps[0].forced


def test_an_end_target_that_is_missed_anyway_gives_way_to_the_levels_after_midnight():
    """A run begun for the target would have to go on past midnight, and overfill the reservoir."""
    problem = replace(town(min_run_minutes=180.0, forced=(0, 0, 0, None, None, None)), lookahead_steps=2)
    problem = change(problem, "R", initial_m3=400.0, end_min_m3=350.0, max_m3=(1000.0,) * 5 + (320.0,))
    plan = solve(problem)
    assert (broken(plan), codes(plan)) == ([("R", "end_below_min", 150)], {"limits_conflict"})


def test_a_plan_has_the_id_that_the_first_release_gave_it_whatever_its_classes_are_called(monkeypatch):
    monkeypatch.setattr(Schedule, "__repr__", lambda _: "renamed")
    assert solve(town(), "milp").plan_id == "5eda51c95bfa5f5a"


def test_an_ordinary_day_never_enters_recovery(monkeypatch):
    monkeypatch.setattr("planner.planning.solve.recover", None)
    assert solve(change(town(), "R", margin_m3=10.0)).status == "optimal"


def test_each_phase_of_recovery_writes_a_line_in_the_log(caplog):
    caplog.set_level("DEBUG", "planner.solver")
    solve(change(town(demand=120), "R", margin_m3=10.0))
    assert re.findall("recovery, (.*?):", caplog.text) == [
        "keep the day alone",
        "lexicographic search",
        "solve within relaxed limits",
        "lower the cost",
    ]
    assert "end targets 120.00" in caplog.text


@pytest.mark.parametrize(
    ("problem", "methods"),
    [
        (change(town(), "R", initial_m3=0.0), ["level-switch control"] * 3),
        (change(town(), "R", margin_m3=500.0), ["HiGHS"] * 2),
        (change(paper(), paper().reservoirs[-1].name, initial_m3=0.0), ["local search", "the DP", "the DP"]),
    ],
)
def test_the_log_of_recovery_names_the_method_and_any_bound(caplog, problem, methods):
    caplog.set_level("DEBUG", "planner.solver")
    plan = solve(problem)
    lines = re.findall(r"recovery, .* by (.*?)(?:, bound (\S+) .*)?, shortfall", caplog.text)
    assert [method for method, _ in lines] == methods
    assert (lines[0][1], lines[-1][1]) == ("", f"{plan.cost:.2f}")
