"""A damaged or unwritable cache costs a compilation, and nothing else."""

import os
import subprocess
import sys

import pytest

# One small kernel, so that each compilation is short.
PROGRAM = """
import numpy as np
from planner.solver.dp.compiled import all_cached, kernel, kth_smallest
compiled = kernel(kth_smallest)
print(all_cached(), compiled(np.array([3.0, 1.0, 2.0]), 1))
"""


def run(folder, first=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-B", "-c", first + PROGRAM]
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
    assert run(tmp_path, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))")[1] == "2.0"
