import pytest

from planner.solver import prepare
from planner.solver.dp import direct
from planner.solver.search import proof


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
