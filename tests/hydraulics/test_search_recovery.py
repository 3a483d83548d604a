"""The search on an EPANET model, from outside: what gives way on a bad day."""

from dataclasses import replace

import pytest

from planner import solve
from planner.hydraulics.search import find_schedule, prepare
from planner.model.limits import LimitKind, Priority, weigh
from planner.solver import Budget
from tests.hydraulics.searches import (
    PATIENCE_SECONDS,
    chain_of_zones,
    looking_ahead,
    replayed,
    town,
    window,
)
from tests.one_tank import run


@pytest.fixture(autouse=True)
def prepared():
    """Otherwise loading or compiling the search would use up a test's budget."""
    prepare()


def given_up(problem, schedule):
    """Return the priorities of all that a schedule breaks."""
    breaches = run(problem, PU="".join(map(str, schedule.pump_states[0]))).breaches
    priorities = {weigh(problem, breach.kind, breach.step)[0] for breach in breaches}
    return priorities or ({Priority.MARGINS} if replayed(problem, schedule).breaches else set())


# In each, either of two limits can be kept, but not both.
CONFLICTS = {
    "a cap before pressure": (
        """
        pumps: {PU: {power_station: S}}
        power_stations: {S: {max_kw: 15}}
        hydraulics: {min_pressure_m: {J2: 31.5}}
        reservoirs: {T: {end_min_m: 0}}""",
        replace,
        Priority.UNSERVED,
    ),
    "starts before reserves": (
        "{pumps: {PU: {max_starts: 0}}, reservoirs: {T: {min_m: 1.5, end_min_m: 0}}}",
        replace,
        Priority.RESERVES,
    ),
    "pressure before reserves": (
        """
        hydraulics: {min_pressure_m: {J2: 31.9}}
        reservoirs: {T: {max_m: {default: 6, '03:00-04:00': 1.7}}}""",
        replace,
        Priority.RESERVES,
    ),
    "reserves before the end target": (
        "reservoirs: {T: {max_m: {default: 6, '03:00-04:00': 2}, end_min_m: 4}}",
        replace,
        Priority.END_TARGETS,
    ),
    "the end target before the look-ahead": (
        "reservoirs: {T: {min_m: {'05:00-06:00': 3.5}, end_min_m: 1, end_max_m: 2}}",
        looking_ahead,
        Priority.LOOKAHEAD,
    ),
    "the look-ahead before margins": (
        f"""
        reservoirs: {{T: {{min_m: {{'05:00-06:00': 2.8}}, max_m: 4, top_margin_m: 1}}}}
        outages: [{window("PU", 4, 6)}]""",
        looking_ahead,
        Priority.MARGINS,
    ),
    "the end target before margins": (
        "reservoirs: {T: {max_m: 4, top_margin_m: 1, end_min_m: 3.3}}",
        replace,
        Priority.MARGINS,
    ),
}


@pytest.mark.parametrize("step_minutes", [60, 15], ids=["by proof", "by search"])
@pytest.mark.parametrize("conflict", CONFLICTS)
def test_limits_give_way_in_the_order_of_their_priorities(tmp_path, conflict, step_minutes):
    keys, change, priority = CONFLICTS[conflict]
    problem, schedule = change(town(tmp_path, keys, hours=6, step_minutes=step_minutes)), None
    # A schedule that breaks a limit is no progress to stop at, so ever longer searches are tried.
    for seconds in (0.1, 0.3, 1, 3, PATIENCE_SECONDS):
        schedule = find_schedule(problem, Budget(seconds), schedule).schedule
        if given_up(problem, schedule) == {priority}:
            break
    assert given_up(problem, schedule) == {priority}


def broken_kinds(problem, seconds=0.5):
    return {violation.kind for violation in solve(problem, time_limit=seconds).violations}


def test_a_turnover_that_cannot_be_made_is_explained_and_gets_a_remedy(tmp_path):
    keys = (
        f"{{reservoirs: {{T: {{min_turnover_percent: 30, end_min_m: 0}}}}, outages: [{window('PU', 0, 5)}]}}"
    )
    plan = solve(town(tmp_path, keys, hours=5), time_limit=PATIENCE_SECONDS)
    [violation], [warning] = plan.violations, [w for w in plan.warnings if w.code == "limits_conflict"]
    # The town draws 180 m3 in five hours, and 30% of the tank are 318 m3.
    assert violation.kind == "turnover" and violation.amount == pytest.approx(138.1, abs=0.1)
    assert "it stays between 0.9814 m and 2 m; PU is out of service" in violation.message
    assert "return PU to service; or lower the turnover of T to 16.8%" in warning.message


@pytest.mark.parametrize(
    ("more", "words", "needed_kw"),
    [
        (f"power_stations: {{S: {{}}}}\nlimits: [{window('S', 0, 3, 'max_kw: 5')}]", "limited to 5 kW", 19),
        ("power_stations: {S: {max_kw: 30, other_load: 40}}", "30 kW; other load takes 40 kW", 59),
    ],
    ids=["a dated limit", "other load"],
)
def test_a_meter_that_leaves_a_pump_no_room_is_named_with_its_remedy(tmp_path, more, words, needed_kw):
    problem = town(tmp_path, "pumps: {PU: {power_station: S}}\n" + more, hours=3)
    plan = solve(problem, time_limit=PATIENCE_SECONDS)
    [violation] = plan.violations
    assert f"power station S ({words}) has no room for PU" in violation.message
    assert any(f"allow power station S {needed_kw} kW" in warning.message for warning in plan.warnings)


def test_no_tank_is_drained_to_stop_an_automatic_pump_that_is_over_its_cap(tmp_path):
    keys = (
        "pumps: {Q1: {automatic: true, power_station: S}}\npower_stations: {S: {max_kw: 0.5}}\n"
        "reservoirs: {T: {initial_m: 0.5, end_min_m: 0}}"
    )
    problem = town(tmp_path, keys, **chain_of_zones(2))
    assert LimitKind.TANK_EMPTY in {breach.kind for breach in run(problem, PU="0").breaches}
    assert broken_kinds(problem) == {"power_cap"}


def test_an_end_target_is_kept_even_if_the_engine_warns_of_the_only_pump(tmp_path):
    past_its_curve = {"pumps": "PU R J1 HEAD X", "curves": "X 5 60 | X 10 56"}
    assert broken_kinds(town(tmp_path, **past_its_curve)) == {"engine_warning"}


def test_a_pump_that_cannot_deliver_its_head_stays_off_though_its_own_controls_run_it(tmp_path):
    plan = solve(town(tmp_path, pumps="PV R J1 HEAD W", curves="W 15 20"), time_limit=0.5)
    assert plan.within_limits and not any(step.pumps["PV"].state for step in plan.steps)
