"""The cycle, the baseline and the backtest learn what a schedule does from one simulator."""

import random
import subprocess
import sys
from dataclasses import replace
from datetime import date
from itertools import pairwise

import pytest

from planner.model.elements import Demand
from planner.model.replay import replay
from planner.model.state import PlantState
from planner.planning import simulators
from planner.planning.cycle import run_job
from planner.planning.simulation.backtest import backtest
from planner.planning.simulators import VolumeBalance, simulator_for
from planner.planning.solve import solve
from planner.planning.state.carry import carry_forward
from planner.planning.state.feeds import Feeds
from tests.cycles import HOUR, MINUTE, Desk, at, town, usual_feeds
from tests.networks import ALL_RULES, random_problem, random_schedule, with_varying_pumps
from tests.servers import ROOT

LEAK_M3H = 10.0


class Leaky(VolumeBalance):
    """Hill loses water that no problem knows of."""

    def __init__(self, problem):
        leak = Demand(name="leak", source="Hill", flow_m3h=(LEAK_M3H,) * problem.steps)
        super().__init__(problem)
        self._physics = VolumeBalance(replace(problem, demands=(*problem.demands, leak)))

    def run(self, schedule):
        return self._physics.run(schedule)

    def advance(self, state, start, end, settings, demands_m3h):
        return self._physics.advance(state, start, end, settings, {**demands_m3h, "leak": LEAK_M3H})

    def baseline_settings(self):
        return self._physics.baseline_settings()


@pytest.fixture
def spring_a_leak(monkeypatch):
    return lambda: monkeypatch.setattr(simulators, "VolumeBalance", Leaky)


@pytest.fixture
def desk(tmp_path):
    desk = Desk(town(tmp_path))
    desk.start(at("15 00:00"))
    return desk


def test_a_leak_shows_in_the_levels_that_the_cycle_estimates_between_readings(desk, spring_a_leak):
    desk.job(at("15 01:00"))
    assert desk.cycle.status(at("15 01:00")).drift_m3 == pytest.approx({"Low": 0, "Hill": 0})
    spring_a_leak()
    desk.job(at("15 02:30"))
    assert desk.cycle.status(at("15 02:30")).drift_m3 == pytest.approx({"Low": 0, "Hill": -1.5 * LEAK_M3H})


@pytest.mark.parametrize("leaks", [False, True])
def test_a_leak_fails_the_check_of_the_plan_in_force(desk, spring_a_leak, leaks):
    if leaks:
        spring_a_leak()
    desk.cycle.request_replan("a test")
    assert run_job(desk.job(at("15 00:00"))).schedule_kept is not leaks


def test_a_leak_costs_the_baseline_more(desk, spring_a_leak):
    tight = solve(desk.current.problem)
    spring_a_leak()
    assert solve(desk.current.problem).baseline_cost > tight.baseline_cost + 1


def test_a_leak_shows_in_both_accounts_of_a_backtest(tmp_path, spring_a_leak):
    def run():
        return backtest(town(tmp_path), usual_feeds(), date(2026, 1, 12), date(2026, 1, 14))

    tight = run()
    spring_a_leak()
    leaky = run()
    assert leaky.planned.energy_kwh > tight.planned.energy_kwh
    assert leaky.baseline.energy_kwh > tight.baseline.energy_kwh
    assert sum(day.replans for day in leaky.days) > sum(day.replans for day in tight.days) == 0


@pytest.mark.parametrize("seed", range(60))
def test_advancing_by_half_steps_agrees_with_the_replay(seed):
    problem = with_varying_pumps(random_problem(seed, ALL_RULES, steps=8), seed).without_lookahead()
    schedule, simulator = random_schedule(random.Random(-seed), problem), simulator_for(problem)
    expected, state = replay(problem, schedule), simulator.initial_state()
    for step, (start, end) in enumerate(pairwise(problem.edges)):
        settings = {link.name: row[step] for link, row in zip(problem.links, schedule.settings, strict=True)}
        demands = {demand.name: demand.flow_m3h[step] for demand in problem.demands}
        for span in pairwise((start, start + (end - start) / 2, end)):
            interval = simulator.advance(state, *span, settings, demands)
            state = interval.state
        assert list(state.volumes_m3.values()) == pytest.approx([row[step] for row in expected.volumes_m3])
        loads_kw = [interval.load_kw[station.name] for station in problem.power_stations]
        assert loads_kw == pytest.approx([row[step] for row in expected.station_kw])
    starts = [state.pumps[pump.name].starts_used - pump.history.starts_used for pump in problem.pumps]
    assert tuple(starts) == expected.starts


def test_a_reported_pump_moves_the_estimate_by_its_flow_in_that_step(desk):
    problem = with_varying_pumps(desk.current.problem, 1)
    held, flows = replace(desk.current, problem=problem), problem.pumps[0].states[1].flow_m3h
    step = next(step for step, flow in enumerate(flows) if flow not in (flows[0], 200))
    feedback = Feeds(pump_states={"Lift": 1, "Spare": 0}, well_flows={"Bore": 0})
    start, state = problem.edges[step], simulator_for(problem).initial_state()
    after = carry_forward(desk.cycle.site, state, start, start + HOUR, [held], feedback)
    assert after.volumes_m3["Low"] == pytest.approx(800 - flows[step])


def test_a_gauge_that_reads_above_the_brim_is_not_taken_for_a_spill(desk):
    state = PlantState({"Low": 1550.0})
    feedback = Feeds(pump_states={"Lift": 0, "Spare": 0}, well_flows={"Bore": 60})
    start = at("15 00:00")
    after = carry_forward(desk.cycle.site, state, start, start + MINUTE, [desk.current], feedback)
    assert after.volumes_m3 == {"Low": 1550}


def test_the_cycle_does_not_load_pandas(tmp_path):
    script = f"""
import pathlib, sys
from tests.cycles import Desk, at, town
assert Desk(town(pathlib.Path({str(tmp_path)!r}))).start(at("15 14:00"))
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
