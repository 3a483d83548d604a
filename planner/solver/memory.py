"""The last guard on memory. Each search sizes its own data to stay well clear of it."""

import os
from pathlib import Path

from planner.solver.outcome import Budget

_LEAST_ROOM_MB = 64


class MemoryGuard:
    """The limit is on the whole process. One that is already near it still gets a little room."""

    def __init__(self, budget: Budget) -> None:
        self._most_mb = max(0.92 * budget.memory_mb, _resident_mb() + _LEAST_ROOM_MB)

    @property
    def tripped(self) -> bool:
        return _resident_mb() > self._most_mb


def _resident_mb() -> float:
    """The process's memory now, or nothing where the system does not tell."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
    except OSError:
        return 0.0
