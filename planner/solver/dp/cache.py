"""numba's cache of compiled kernels, made safe against a full disk, a power cut and changed sources."""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


@functools.cache
def _sources(module: str) -> frozenset[bytes]:
    """numba notices a change to a kernel's own file, but not to the files that it takes parts from."""
    source = Path(__file__).with_name(f"{module}.py").read_bytes()
    imported = re.findall(rb"^from planner\.solver\.dp(?:\.| import )(\w+)", source, re.MULTILINE)
    return frozenset((source,)).union(*(_sources(name.decode()) for name in imported))


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Whatever goes wrong with its files costs a compilation, never a plan."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        module = function.__module__.rpartition(".")[2]
        digest = hashlib.sha256(b"".join(sorted(_sources(module)))).hexdigest()[:16]
        self._name = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"
        self._version = f"{self._name}.{digest}"
        self._cache_file = IndexDataCacheFile(self.cache_path, self._version, digest)

    def holds_any(self) -> bool:
        with contextlib.suppress(*_DAMAGE):
            return bool(self._cache_file._load_index())
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except _DAMAGE:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(*_DAMAGE):
            for path in Path(self.cache_path).glob(f"{self._name}.*.nb?"):
                if not path.name.startswith(self._version):
                    path.unlink()
            super().save_overload(signature, result)


# What unpickling a cut or garbled file can raise.
_DAMAGE = (
    OSError,
    EOFError,
    pickle.PickleError,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ImportError,
)
