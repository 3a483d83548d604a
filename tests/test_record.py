"""Today's behaviour against the record. `python -m tests.record` compares the rest of it."""

import pytest

from tests.record.parts import differences, observe, recorded

# Which of several equally cheap plans is found may differ between processors.
PORTABLE = ("status", "cost", "solver")


@pytest.mark.parametrize("part", ["baselines", "samples"])
def test_what_needs_no_search_is_as_recorded(part, request):
    if part == "samples":
        request.getfixturevalue("reference")
    assert list(differences(recorded(part), observe(part), part)) == []


def test_the_seeded_networks_cost_what_was_recorded():
    old, new = (
        {name: [plan[key] for key in PORTABLE] for name, plan in plans.items()}
        for plans in (recorded("seeded_plans"), observe("seeded_plans"))
    )
    assert list(differences(old, new, "seeded_plans")) == []
