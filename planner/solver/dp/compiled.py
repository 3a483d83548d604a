"""How the kernels are compiled: cached, without the GIL, and on arrays that the caller owns."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting can go. It would cost more than their inner loops.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """A compiled function that Python calls."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable: compile at each start
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A part of a kernel."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def summing(function: Function) -> Function:
    """A part of a kernel whose sums may be reordered, so that they vectorise."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "fastmath": {"reassoc", "contract"}}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))
