"""How the kernels are compiled: cached, without the GIL, and on arrays that the caller owns."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from planner.solver.dp.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting can go. It would cost more than their inner loops.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


_CACHES: list[KernelCache | None] = []


def kernel(function: Function) -> Function:
    """A compiled function that Python calls."""
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        compiled._cache = KernelCache(function)
        _CACHES.append(compiled._cache)
    except RuntimeError:  # no folder is writable: compile at each start
        _CACHES.append(None)
    return cast(Function, compiled)


def all_cached() -> bool:
    return all(cache and cache.holds_any() for cache in _CACHES)


def inlined(function: Function) -> Function:
    """A part of a kernel."""
    return cast(Function, register_jitable(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def part(function: Function) -> Function:
    """A large part of a kernel. Left as a call, it compiles much sooner."""
    return cast(Function, register_jitable(no_cpython_wrapper=True, **_OPTIONS)(function))


def summing(function: Function) -> Function:
    """A part of a kernel whose sums may be reordered, so that they vectorise."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "fastmath": {"reassoc", "contract"}}
    return cast(Function, register_jitable(**options, **_OPTIONS)(function))
