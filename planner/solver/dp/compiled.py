"""Compiles the kernels, and caches them on disk.

A kernel is a function that numba compiles. It runs without the GIL and allocates nothing: it works in arrays
that its caller owns. Kernels take their tuning values as arguments, so that changing one compiles nothing.
"""

import contextlib
import functools
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable

from planner.solver.dp.network import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

# Reference counting (`_nrt`) is off, since it would cost more than the kernels' inner loops.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_IMPORT = re.compile(r"^(?:from (\S+) )?import (\([^)]*\)|.*)", re.MULTILINE)

_caches: list["_KernelCache | None"] = []


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        compiled._cache = _KernelCache(function)
        _caches.append(compiled._cache)
    except RuntimeError:  # no folder is writable: compile at each start
        _caches.append(None)
    return cast(Function, compiled)


def subroutine(function: Function, **options: Any) -> Function:
    """Let kernels call a function. A large one compiles much sooner this way than `inlined`."""
    return cast(Function, register_jitable(no_cpython_wrapper=True, **_OPTIONS, **options)(function))


def inlined(function: Function) -> Function:
    """Compile a function into each kernel that calls it."""
    return subroutine(function, forceinline=True)


def vectorised(function: Function) -> Function:
    """Inline a function, and let the compiler reorder its sums so that they vectorise."""
    return subroutine(function, forceinline=True, fastmath={"reassoc", "contract"})


def all_cached() -> bool:
    """Return whether every kernel that has been imported is in the cache."""
    return all(cache and cache.holds_any() for cache in _caches)


@functools.cache
def _sources(module: str) -> frozenset[str]:
    """Return the text of a module, and of all in its project that it imports at the top, however far off."""
    source = Path(str(sys.modules[module].__file__)).read_text("utf-8")
    project, sources = module.partition(".")[0], {source}
    for package, names in _IMPORT.findall(source):
        for name in re.findall(r"[\w.]+", names):
            for imported in (package, name, f"{package}.{name}"):
                if imported.startswith(f"{project}.") and imported in sys.modules:
                    sources |= _sources(imported)
    return frozenset(sources)


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """A _KernelCache is numba's cache, made safe against changed sources, a full disk and a power cut.

    numba notices a change to a kernel's own file, but not to the files that it takes parts from, so these
    are hashed into the cache's name. A cut or garbled file can raise nearly any error as it is unpickled.
    Whatever goes wrong here costs a compilation, never a plan.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        digest = hashlib.sha256("".join(sorted(_sources(function.__module__))).encode()).hexdigest()[:16]
        module = function.__module__.rpartition(".")[2]
        self._name = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"
        self._version = f"{self._name}.{digest}"
        self._cache_file = IndexDataCacheFile(self.cache_path, self._version, digest)

    def holds_any(self) -> bool:
        """Return whether the kernel has been saved from the present sources."""
        with contextlib.suppress(Exception):
            return bool(self._cache_file._load_index())
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load a kernel without first setting up numba's compiler, which is slow and imports scipy.linalg."""
        with contextlib.suppress(Exception):
            return self._load_overload(signature, context)
        with contextlib.suppress(OSError):
            self.flush()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Save a kernel, and delete those that were compiled from other sources."""
        with contextlib.suppress(Exception):
            for path in Path(self.cache_path).glob(f"{self._name}.*.nb?"):
                if not path.name.startswith(self._version):
                    path.unlink()
            super().save_overload(signature, result)


@inlined
def kth_smallest(values: Floats, rank: int) -> float:
    """Return the value of this rank, by Hoare's selection. It reorders `values`; np.partition allocates."""
    first, last = 0, len(values) - 1
    while first < last:
        pivot, left, right = values[rank], first, last
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < rank:
            first = left
        if rank < left:
            last = right
    return float(values[rank])
