"""Other people's networks, with optima that general solvers have proven."""

import datetime

import pytest

from planner import load_problem, solve

OPTIMA = {
    **{"rules-sopron": 6135, "quarter-hour-sopron": 696.91, "sopron-full": 6802.65},
    **{"sopron-full-spot": 939.68, "tree-4": 485.70, "tree-6": 935.95, "tree-8": 1360.83},
}


@pytest.mark.parametrize("case", OPTIMA)
def test_the_known_optimum_is_found_and_proven(reference, case):
    plan = solve(
        load_problem(reference / "cases" / case / "site.yaml", datetime.date(2026, 1, 15)), time_limit=300
    )
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(OPTIMA[case], abs=0.0051))
