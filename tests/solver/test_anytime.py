"""The search for larger networks: true bounds, clean stops, and the same plan after every proof."""

import math
import subprocess
import sys
import threading
from dataclasses import replace
from functools import cache
from itertools import count

import pytest

from benchmarks.generator import network, with_milp_rules
from planner import solve
from planner.model.elements import DemandCharge, Transfer
from planner.model.replay import replay
from planner.solver import Budget, find_schedule
from planner.solver.portfolio import solve_beside_highs
from planner.solver.relax_and_fix import RelaxAndFix
from tests.networks import change, paper

SMALL = [(seed, 5, 12) for seed in range(8)]


@cache
def with_optimum(*size):
    problem = network(*size)
    milp = find_schedule(problem, "milp", Budget(300))
    assert milp.optimal
    return problem, milp.cost


class StopAfter(threading.Event):
    """A stop request that comes at the n-th time of asking, wherever the search then is."""

    def __init__(self, polls):
        super().__init__()
        self._polls, self._asked = polls, count()

    def is_set(self):
        return next(self._asked) >= self._polls


def assert_valid(problem, outcome):
    result = replay(problem, outcome.schedule)
    assert not result.breaches
    assert result.cost == pytest.approx(outcome.cost, abs=1e-4)


@pytest.mark.parametrize("size", SMALL, ids=str)
def test_no_bound_exceeds_the_optimum_and_the_proof_ends_on_it(size):
    (problem, optimum), reports = with_optimum(*size), []
    outcome = find_schedule(problem, "dp-lp", Budget(300, on_progress=reports.append))
    assert outcome.optimal and outcome.cost == pytest.approx(optimum, abs=0.005)
    assert_valid(problem, outcome)
    bounds = [report.lower_bound for report in reports]
    costs = [report.cost for report in reports if report.cost is not None]
    assert bounds == sorted(bounds) and bounds[-1] <= optimum + 1e-4
    assert costs == sorted(costs, reverse=True)


@pytest.mark.parametrize("size", SMALL[:4], ids=str)
def test_a_search_cut_off_at_any_moment_gives_a_valid_plan_or_none(size):
    (problem, optimum), found = with_optimum(*size), set()
    for polls in (0, 1, 2, 3, 5, 8, 12, 20, 40, 80, 10**9):
        outcome = find_schedule(problem, "auto", Budget(300, stop=StopAfter(polls)))
        assert outcome.lower_bound <= optimum + 1e-4
        found.add(outcome.schedule is not None)
        if outcome.schedule is not None:
            assert_valid(problem, outcome)
            assert not outcome.optimal or outcome.cost == pytest.approx(optimum, abs=0.005)
    assert found == {False, True}


def test_a_proof_gives_the_same_plan_each_time_and_on_one_thread():
    """With one price all day, a great many plans tie."""
    problem = network(3, 7, 12)
    flat = {"price": (0.1,) * problem.steps}
    problem = replace(
        problem, power_stations=tuple(replace(s, **flat) for s in problem.power_stations), **flat
    )
    outcomes = [find_schedule(problem, "auto", Budget(300, threads=threads)) for threads in (2, 2, 1, 3)]
    assert all(outcome.optimal for outcome in outcomes)
    assert len({outcome.schedule for outcome in outcomes}) == 1


# In the last three, a large pump with one state meets a narrow end window, and the penalties deadlock.
@pytest.mark.parametrize(
    "size", [(1, 32, 24), (1, 16, 96), (55, 32, 24), (64, 32, 24), (86, 32, 24)], ids=str
)
def test_a_large_network_gets_a_plan_within_all_limits(size):
    problem = network(*size)
    outcome = find_schedule(problem, "dp-lp", Budget(300).until_first_plan())
    assert_valid(problem, outcome)
    assert -math.inf < outcome.lower_bound <= outcome.cost


def test_with_almost_no_memory_the_bound_stays_true():
    for size in SMALL[:3]:
        problem, optimum = with_optimum(*size)
        outcome = find_schedule(problem, "dp-lp", Budget(300, memory_mb=2, stop=StopAfter(150)))
        assert_valid(problem, outcome)
        assert outcome.lower_bound <= optimum + 1e-4


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_process_stays_under_its_memory_limit(request):
    program = (
        "from benchmarks.generator import network; from benchmarks.peers import peak_mb;"
        "from planner import solve;"
        "print(solve(network(1, 3, 96), time_limit=3, memory_limit_mb=350).within_limits, peak_mb())"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], cwd=request.config.rootpath, capture_output=True, check=True
    )
    within_limits, megabytes = run.stdout.split()
    assert within_limits == b"True" and float(megabytes) < 350


@pytest.mark.parametrize("solver", ["dp-lp", "milp"])
def test_a_start_is_never_lost_and_a_bad_one_is_ignored(solver):
    problem, _ = with_optimum(*SMALL[0])
    best = find_schedule(problem, "dp-lp", Budget(300))
    assert find_schedule(problem, solver, Budget(0), best.schedule).cost == pytest.approx(best.cost)
    idle = replace(best.schedule, pump_states=((0,) * problem.steps,) * len(problem.pumps))
    assert find_schedule(problem, solver, Budget(0), idle).schedule is None


def test_a_reservoir_that_no_station_reaches_keeps_its_limits():
    problem = paper()
    lonely = replace(problem.reservoirs[0], name="R9", end_min_m3=1750.0)
    extra = replace(problem.reservoirs[0], name="R8")
    feeder = replace(problem.pumps[0], name="P8", source=None, target="R8", power_station=None)
    problem = replace(
        problem, reservoirs=(*problem.reservoirs, lonely, extra), pumps=(*problem.pumps, feeder)
    )
    assert solve(problem, "dp", strict=True).status == "infeasible"
    assert solve(change(problem, "R9", end_min_m3=1700.0), "dp").cost == 5830


def test_the_dp_finds_plans_for_what_only_the_milp_can_hold():
    problem, optimum = with_optimum(*SMALL[1])
    valve = Transfer(name="T", source="R1", target="R2", max_m3h=5.0, kwh_per_m3=0.1, power_station="E0")
    problem = change(
        replace(problem, transfers=(valve,)), "E0", charges=(DemandCharge(key="E0", per_kw=0.05),)
    )
    problem = change(problem, "W0", kwh_per_m3=0.01)
    milp = find_schedule(problem, "milp", Budget(300))
    outcomes = list(RelaxAndFix(problem, Budget(300)).run())
    best = min(outcomes, key=lambda outcome: outcome.cost)
    assert_valid(problem, best)
    assert -math.inf < max(outcome.lower_bound for outcome in outcomes) <= milp.cost
    assert milp.cost - 0.005 <= best.cost <= milp.cost + 0.05 * optimum


def test_beside_highs_the_cheaper_plan_and_the_higher_bound_win():
    problem, stop = network(6, 16, 24), threading.Event()
    proven = find_schedule(problem, "dp-lp", Budget(300))

    def side(_):
        yield proven
        stop.set()

    outcome = solve_beside_highs(problem, Budget(300, stop=stop), side)
    assert outcome.optimal and outcome == proven


def test_the_first_plan_with_transfers_leaves_them_shut():
    problem = with_milp_rules(network(4, 16, 24))
    first = next(RelaxAndFix(problem, Budget(300)).run())
    assert_valid(problem, first)
    assert {flow for row in first.schedule.transfer_flows_m3h for flow in row} == {0}
