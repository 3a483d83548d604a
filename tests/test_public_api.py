import inspect
import sys

import pytest

import planner
from tests.servers import run, run_command


def test_the_package_exports_exactly_its_public_names():
    assert planner.__all__ == ["InputError", "Plan", "Problem", "load_problem", "solve"]
    assert [getattr(planner, name).__name__ for name in planner.__all__] == planner.__all__
    with pytest.raises(AttributeError):
        planner.load_site  # noqa: B018


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("load_problem", {"date": None, "demand": None, "tariff": None, "levels": None}),
        ("solve", {"solver": "auto", "time_limit": 60, "strict": False, "memory_limit_mb": 1024}),
    ],
)
def test_the_public_functions_keep_their_parameters(name, parameters):
    found = list(inspect.signature(getattr(planner, name)).parameters.values())[1 : 1 + len(parameters)]
    assert [(parameter.name, parameter.default) for parameter in found] == list(parameters.items())


def test_the_command_knows_its_version():
    assert run_command("--version").stdout == f"pump-planner {planner.__version__}\n"


def test_the_commands_are_listed_without_loading_anything_slow():
    code = "import sys; from planner.cli.app import build_app; build_app(); print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", code).stdout.split())
    assert "planner.cli.plan" in loaded
    assert not loaded & {"numpy", "numba", "pydantic", "matplotlib", "highspy", "paho"}
