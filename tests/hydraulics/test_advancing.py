"""How a model runs on from a state, under a schedule or under its own controls."""

from dataclasses import replace
from datetime import timedelta

import pytest
from pytest import approx

from planner.model.hydraulics import NETWORK
from planner.model.state import PlantState, PumpHistory
from planner.planning.simulators import simulator_for
from tests.one_tank import (
    AREA_M2,
    AUTOMATIC,
    DEMAND_M3H,
    SECOND_PUMP,
    flows_m3h,
    model,
    problem_of,
    ran,
    run,
)

SWITCHES = "LINK PU OPEN IF NODE T BELOW 1.8 | LINK PU CLOSED IF NODE T ABOVE 2.3"
SECOND = timedelta(seconds=1)


@pytest.fixture
def make(tmp_path):
    return lambda *arguments, **horizon: problem_of(tmp_path, *arguments, **horizon)


def advanced(problem, moments, settings, state=None):
    simulator, intervals = simulator_for(problem), []
    state, now = state or simulator.initial_state(), problem.edges[0]
    for moment in moments:
        intervals.append(simulator_for(problem).advance(state, now, moment, settings, {}))
        state, now = intervals[-1].state, moment
    return intervals


def test_advancing_step_by_step_carries_a_level_switch_and_agrees_with_one_run(make):
    problem = make(model(**SECOND_PUMP, controls=SWITCHES.replace("PU", "PV")), AUTOMATIC)
    whole, intervals = run(problem, PU="0"), advanced(problem, problem.edges[1:], {"PU": 0})
    assert "1000" in ran(whole)
    assert [each.state.volumes_m3["T"] for each in intervals] == approx(whole.volumes_m3[0], abs=0.05)
    assert sum(each.hydraulics.energy_cost for each in intervals) == approx(whole.cost, rel=1e-4)
    assert [each.state.controlled for each in intervals[1:4]] == [{"PV": 1}, {"PV": 0}, {"PV": 0}]


def test_a_problem_starts_with_the_automatic_links_as_they_were(make):
    problem = make(model(**SECOND_PUMP, controls=SWITCHES.replace("PU", "PV")), AUTOMATIC)
    stopped = replace(problem, hydraulics=replace(problem.hydraulics, controlled={"PV": 0.0}))
    assert (ran(run(problem, PU="0"))[:4], ran(run(stopped, PU="0"))[:4]) == ("1110", "0001")


def test_advancing_pays_for_generation_as_a_run_does_and_keeps_the_rest_of_the_state(make):
    keys = "{pumps: {PU: {power_station: S}}, power_stations: {S: {generation: 10, export_price: 0.25}}}"
    state = PlantState(draws_m3={"Bore": {}}, ranges_m3={"T": (1.0, 2.0)})
    (interval,) = advanced(problem := make(model(), keys), problem.edges[1:2], {"PU": 1}, state)
    assert interval.hydraulics.energy_cost == approx(interval.load_kw["S"] - 10 + 10 * 0.25)
    assert (interval.state.draws_m3, interval.state.ranges_m3) == (state.draws_m3, state.ranges_m3)


def test_fractions_of_a_second_add_up(make):
    problem = make(model())
    parts = advanced(problem, [problem.edges[0] + 0.4 * count * SECOND for count in range(1, 26)], {"PU": 1})
    (whole,) = advanced(problem, [problem.edges[0] + 10 * SECOND], {"PU": 1})
    assert parts[-1].state.volumes_m3 == approx(whole.state.volumes_m3, abs=1e-5)
    assert parts[-1].state.pumps == {"PU": PumpHistory(1, 10 / 60, 1)}
    assert parts[0].load_kw == approx(whole.load_kw, rel=1e-4)


def test_a_volume_may_be_unknown_or_outside_the_tank(make):
    problem = make(model(tanks="T 40 2 1 10 30 0"))

    def after(volumes_m3, state):
        return advanced(problem, problem.edges[1:2], {"PU": state}, PlantState(volumes_m3))[0]

    assert after({}, 1).state.volumes_m3 == {}
    below = after({"T": 100}, 1)  # the engine shuts an empty tank's outlet until its next step
    assert below.state.volumes_m3["T"] == approx(100 + 120, abs=1)
    assert below.lost_m3 == approx({NETWORK: -DEMAND_M3H}, abs=0.01)
    above = after({"T": 10 * AREA_M2 + 100}, 0)
    assert above.state.volumes_m3["T"] == approx(10 * AREA_M2, abs=0.01)
    assert above.lost_m3 == approx({"T": 100 - DEMAND_M3H}, abs=0.01)


def test_the_baseline_switches_inside_steps_and_can_be_advanced(make):
    problem = make(model(controls=SWITCHES), "pumps: {PU: {start_cost: 5}}")
    baseline, intervals = simulator_for(problem).baseline, advanced(problem, problem.edges[1:], {})
    assert max(baseline.hydraulics.courses_m3[0]) == approx(2.3 * AREA_M2, abs=0.05)
    assert baseline.starts == (intervals[-1].state.pumps["PU"].starts_used,) == (2,)
    assert baseline.cost - 10 == approx(sum(each.hydraulics.energy_cost for each in intervals), rel=1e-4)


@pytest.mark.parametrize("own", [{}, {"controls": "LINK PU CLOSED AT TIME 1 | LINK PU OPEN AT TIME 3"}])
def test_the_baseline_has_the_outages_and_resumes_after_them(make, own):
    keys = 'outages: [{element: PU, from: "2026-01-12 02:00", until: "2026-01-12 05:00"}]'
    flows = flows_m3h(simulator_for(make(model(**own), keys)).baseline)
    assert [flow > 0 for flow in flows[2:7]] == [False, False, False, True, True]


def test_the_baseline_finds_a_level_switch_as_its_pump_is(make):
    problem = make(model(controls=SWITCHES))
    resting = problem.with_change(problem.pumps[0], history=PumpHistory(0, 30))
    assert [flows_m3h(simulator_for(each).baseline)[0] > 0 for each in (problem, resting)] == [True, False]
