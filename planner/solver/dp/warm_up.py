"""Compile the kernels, or load them from the cache, before any time limit runs."""

import contextlib
import functools
import hashlib
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numba

from planner.model.network import Pump, PumpState, Reservoir
from planner.model.problem import Problem
from planner.solver.dp import forward
from planner.solver.dp.branching import Tree
from planner.solver.dp.direct import tabled, widening_runs
from planner.solver.dp.region import open_region
from planner.solver.dp.translate import Translation


def is_compiled() -> bool:
    stamp = _stamp_file()
    return bool(warm_up.cache_info().currsize) or (stamp is not None and stamp.exists())


@functools.cache
def warm_up() -> None:
    stamp = _stamp_file()
    if stamp is not None and not stamp.exists():
        _discard_stale_kernels(stamp.parent)
    region = open_region(Translation(_tiny_problem()).network, 1000)
    assert region is not None
    next(widening_runs(tabled(region)))
    Tree(region).visit()
    if stamp is not None:
        with contextlib.suppress(OSError):
            stamp.touch()


def _stamp_file() -> Path | None:
    kernel: Any = forward.search
    if not kernel.stats.cache_path:
        return None
    digest = hashlib.sha256(f"{numba.__version__}".encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        source = path.read_bytes()
        if b".dp.compiled " in source or path.name in ("network.py", "compiled.py"):
            digest.update(source + str(path.stat().st_mtime).encode())
    return Path(kernel.stats.cache_path) / f"kernels-{digest.hexdigest()[:16]}.stamp"


def _discard_stale_kernels(folder: Path) -> None:
    """numba notices a change to a kernel's own file, but not to the files that it takes parts from."""
    for path in (*folder.glob("*.nbi"), *folder.glob("kernels-*.stamp")):
        with contextlib.suppress(OSError):
            path.unlink()


def _tiny_problem() -> Problem:
    start = datetime(2000, 1, 1, tzinfo=UTC)
    tank = Reservoir(name="R", initial_m3=0.0, capacity_m3=2.0, min_m3=(0.0, 1.0), max_m3=(2.0, 2.0))
    pump = Pump(name="P", target="R", states=(PumpState(0.0, 0.0), PumpState(1.0, 1.0)))
    edges = tuple(start + timedelta(hours=hour) for hour in range(3))
    return Problem(
        site="", timezone="UTC", currency="", edges=edges, price=(1.0, 2.0), reservoirs=(tank,), pumps=(pump,)
    )
