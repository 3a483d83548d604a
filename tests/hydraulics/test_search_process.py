"""A search whose process dies or hangs keeps its best schedule, and leaves no process behind."""

import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest
from pytest import approx

from planner import solve
from planner.hydraulics import search
from tests.hydraulics.searches import PATIENCE_SECONDS, SECOND_PUMP, town
from tests.servers import wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds the process in /proc")


def searching_process():
    """Return the child of this process that has numba loaded, or of several the one with most threads."""
    threads = {}
    for children in Path("/proc/self/task").glob("*/children"):
        with suppress(OSError):  # a thread may end meanwhile
            for folder in (Path("/proc", pid) for pid in children.read_text().split()):
                if (
                    "planner.child" in (folder / "cmdline").read_text()
                    and "llvmlite" in (folder / "maps").read_text()
                ):
                    threads[int(folder.name)] = len(list((folder / "task").iterdir()))
    return max(threads, key=threads.get)


@pytest.mark.parametrize(
    ("blow", "goes_on"),
    [(signal.SIGKILL, False), (signal.SIGSTOP, False), (signal.SIGKILL, True)],
    ids=["killed at its end", "hung at its end", "killed with time left"],
)
def test_the_best_schedule_outlives_the_process(tmp_path, monkeypatch, caplog, blow, goes_on):
    stop, costs, struck = threading.Event(), [], []

    def on_progress(progress):
        costs.append(progress.cost)
        if not struck:
            struck.append(searching_process())
            os.kill(struck[0], blow)
            if blow == signal.SIGSTOP:
                monkeypatch.setattr(search, "_ANSWER_SECONDS", 0.3)
        if not goes_on or costs[-1] < costs[0]:
            stop.set()

    # With a week to plan, the first schedule that is reported is far from the best.
    problem = town(tmp_path, hours=168 if goes_on else 24, **SECOND_PUMP)
    plan = solve(problem, time_limit=PATIENCE_SECONDS, stop=stop, on_progress=on_progress)
    assert (plan.status, plan.cost) == ("feasible", approx(costs[-1], abs=1e-4))
    assert costs == sorted(costs, reverse=True)
    assert (costs[-1] < costs[0]) == goes_on
    assert "town.inp: the search's process" in caplog.text
    wait_until(lambda: not Path(f"/proc/{struck[0]}").exists(), what="the process to be gone")
