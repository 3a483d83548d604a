import pytest

from planner.solver.choice import prepare
from planner.solver.dp import direct


@pytest.fixture(autouse=True, scope="session")
def compiled():
    prepare()


@pytest.fixture(params=["tabled", "priced"])
def either_search(request, monkeypatch):
    """Tiny networks would never reach the search that larger ones get."""
    if request.param == "priced":
        monkeypatch.setattr(direct, "_MOST_UNITS", 0)
