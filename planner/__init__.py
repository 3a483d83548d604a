"""Finds the cheapest daily pump plan for a drinking-water network.

The names below are the whole public API. They load on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from planner.model.errors import InputError
    from planner.model.plan import Plan
    from planner.model.problem import Problem
    from planner.planning.solve import solve
    from planner.scenario.load import load_problem

__all__ = ["InputError", "Plan", "Problem", "load_problem", "solve"]

_HOMES = {
    "InputError": "planner.model.errors",
    "Plan": "planner.model.plan",
    "Problem": "planner.model.problem",
    "load_problem": "planner.scenario.load",
    "solve": "planner.planning.solve",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("pump-planner")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
