"""The search at the edges of what it may be given, where its arrays are at their smallest or fullest."""

import math

import pytest
from pytest import approx

from planner.hydraulics.search import find_schedule, prepare
from planner.model.limits import LimitKind
from planner.solver import Budget
from tests.hydraulics.searches import (
    PATIENCE_SECONDS,
    PRICES,
    SECOND_PUMP,
    least_cost,
    replayed,
    town,
    until_cost,
    window,
)
from tests.one_tank import schedule_of


@pytest.fixture(autouse=True)
def prepared():
    """Otherwise loading or compiling the search would use up a test's budget."""
    prepare()


@pytest.mark.parametrize(
    ("keys", "hours"),
    [("", 1), (f"forced: [{window('PU', 0, 4, 'state: 1')}]", 4)],
    ids=["one step", "every link forced"],
)
def test_with_next_to_no_choice_the_search_proves_what_brute_force_finds(tmp_path, keys, hours):
    problem = town(tmp_path, keys, hours=hours)
    found = find_schedule(problem, Budget(PATIENCE_SECONDS))
    assert found.optimal and found.cost == approx(least_cost(problem), abs=1e-4)


def test_where_power_is_free_any_plan_within_the_limits_is_optimal(tmp_path):
    problem = town(tmp_path, prices=[0] * 24, **SECOND_PUMP)
    found = find_schedule(problem, Budget(PATIENCE_SECONDS))
    assert (found.cost, found.lower_bound, replayed(problem, found.schedule).breaches) == (0, 0, ())


def test_free_power_proves_nothing_on_a_day_that_breaks_a_limit(tmp_path):
    problem = town(tmp_path, prices=[0] * 24, junctions="J2 10 150")
    found = find_schedule(problem, Budget(0.2))
    assert (found.cost, found.lower_bound) == (math.inf, -math.inf)
    assert LimitKind.TANK_EMPTY in {breach.kind for breach in replayed(problem, found.schedule).breaches}


# Each has the arguments of `town` and of `Budget`, and a fair schedule of PU that the search must match.
EDGES = {
    "only negative prices": ({"prices": [-cents for cents in PRICES]}, {}, "000000111101011111111000"),
    "a volume curve": (
        {"tanks": "T 40 2 0 6 15 0 VC", "curves": "VC 0 0 | VC 1 60 | VC 3 400 | VC 6 1100"},
        {},
        "111111000010100000000110",
    ),
    "the least memory": ({}, {"memory_mb": 1}, "111111000010100000000110"),
    "one thread": ({}, {"threads": 1}, "111111000010100000000110"),
}


@pytest.mark.parametrize("edge", EDGES)
def test_the_search_matches_a_fair_schedule_at_its_true_cost_and_claims_no_proof(tmp_path, edge):
    sections, resources, states = EDGES[edge]
    problem = town(tmp_path, **sections)
    fair = replayed(problem, schedule_of(problem, PU=states))
    found = find_schedule(problem, Budget(PATIENCE_SECONDS, **resources, **until_cost(fair.cost)))
    result = replayed(problem, found.schedule)
    assert not fair.breaches and not result.breaches
    assert fair.cost >= found.cost == approx(result.cost, abs=1e-4)
    assert found.lower_bound == -math.inf
