import pytest

from planner.solver.anytime import proof
from planner.solver.choice import prepare
from planner.solver.dp import direct


@pytest.fixture(autouse=True, scope="session")
def compiled():
    prepare()


@pytest.fixture(params=["tabled", "priced", "thinned"])
def each_search(request, monkeypatch):
    """Tiny networks would never reach the searches that larger ones get."""
    if request.param != "tabled":
        monkeypatch.setattr(direct, "_MOST_UNITS", 0)
    if request.param == "thinned":
        monkeypatch.setattr(proof, "_FIRST_NODES", 1)
