"""Compile the kernels, or load them from the cache, before any time limit runs."""

import functools
from datetime import UTC, datetime, timedelta

from planner.model.elements import Pump, PumpState, Reservoir
from planner.model.problem import Problem
from planner.solver.dp.compiled import all_cached
from planner.solver.dp.direct import solve_directly
from planner.solver.dp.region import open_region
from planner.solver.dp.translate import Translation
from planner.solver.search.branching import Tree, root_node
from planner.solver.search.drafting import Drafting
from planner.solver.search.work import Meter


def is_compiled() -> bool:
    return bool(warm_up.cache_info().currsize) or all_cached()


@functools.cache
def warm_up() -> None:
    region = open_region(Translation(_tiny_problem()).network, 1000)
    assert region is not None
    solve_directly(region.network, region.box)
    Drafting(region.network, region.box, 0, 2.0).finish(Meter(region.network), 1)
    Tree(region.network, 9.0, 0.0, 1e6).explore(root_node(region), 0.0)


def _tiny_problem() -> Problem:
    start = datetime(2000, 1, 1, tzinfo=UTC)
    tank = Reservoir(name="R", initial_m3=0.0, capacity_m3=2.0, min_m3=(0.0, 1.0), max_m3=(2.0, 2.0))
    pump = Pump(
        name="P", target="R", states=(PumpState((0.0, 0.0), (0.0, 0.0)), PumpState((1.0, 1.0), (1.0, 1.0)))
    )
    edges = tuple(start + timedelta(hours=hour) for hour in range(3))
    return Problem(
        site="", timezone="UTC", currency="", edges=edges, price=(1.0, 2.0), reservoirs=(tank,), pumps=(pump,)
    )
