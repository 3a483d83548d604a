"""A stale, damaged or unwritable cache costs a compilation, and nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import planner.solver.params
from planner.solver.dp import compiled

# One small kernel, so that each compilation is short.
PROGRAM = """
import numpy as np
from planner.solver.dp.compiled import all_cached, kernel, kth_smallest
compiled = kernel(kth_smallest)
print(all_cached(), compiled(np.array([3.0, 1.0, 2.0]), 1))
"""


def run(folder, program=PROGRAM):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-B", "-c", program]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.split()


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cut_file_is_replaced(tmp_path, suffix):
    assert run(tmp_path) == ["False", "2.0"]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    size = path.stat().st_size
    os.truncate(path, size // 2)
    assert run(tmp_path)[1] == "2.0"
    assert path.stat().st_size > size // 2
    assert run(tmp_path) == ["True", "2.0"]


def test_a_full_disk_does_not_stop_the_kernel(tmp_path):
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))"
    assert run(tmp_path, full_disk + PROGRAM)[1] == "2.0"


def test_a_change_to_a_file_that_a_kernel_takes_a_part_from_compiles_it_anew(tmp_path):
    """numba alone would see only the kernel's own file. The part lies two imports and two packages away."""
    imports = "from planner.solver.dp.compiled import inlined, kernel\n"
    sources = {
        "far/value.py": "VALUE = 1",
        "near/part.py": "from shop.far import value\n@inlined\ndef part(): return value.VALUE",
        "top.py": "from shop.near.part import (\n    part,\n)\n@kernel\ndef whole(): return part()",
    }
    for name, source in sources.items():
        (path := tmp_path / "shop" / name).parent.mkdir(parents=True, exist_ok=True)
        path.with_name("__init__.py").touch()
        path.write_text(imports + source)
    program = (
        f"import sys; sys.path.append({str(tmp_path)!r}); from shop.top import whole\n"
        "from planner.solver.dp.compiled import all_cached; print(all_cached(), whole())"
    )
    assert run(tmp_path, program) == ["False", "1"]
    assert run(tmp_path, program) == ["True", "1"]
    (tmp_path / "shop/far/value.py").write_text("VALUE = 2")
    assert run(tmp_path, program) == ["False", "2"]


def test_no_kernel_depends_on_the_tuning_values():
    params = Path(planner.solver.params.__file__).read_text("utf-8")
    assert not any(params in compiled._sources(cache._py_func.__module__) for cache in compiled._caches)


def test_a_small_site_is_solved_from_the_cache_without_the_slow_parts_of_scipy():
    program = (
        "import sys; from planner import solve; from tests.networks import paper; solve(paper())\n"
        "print(*{'scipy.linalg', 'scipy.sparse'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == []
