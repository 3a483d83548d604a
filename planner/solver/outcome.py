"""What a search may spend, and what it returns."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from planner.model.problem import Schedule
from planner.solver.corridor import Corridor

# A plan is optimal when no other can be cheaper by more than 0.005. The rest is room for rounding.
PROOF_GAP = 0.004
DEFAULT_MEMORY_MB = 1024


class Progress(NamedTuple):
    cost: float | None
    lower_bound: float | None
    seconds: float


@dataclass(frozen=True)
class Budget:
    seconds: float
    memory_mb: float = DEFAULT_MEMORY_MB
    stop: threading.Event = field(default_factory=threading.Event)
    on_progress: Callable[[Progress], None] | None = None
    started: float = field(default_factory=time.monotonic)
    threads: int = 2

    def report(self, cost: float, lower_bound: float) -> None:
        """Either may be infinite, while it is not known."""
        if self.on_progress:
            known_bound = min(lower_bound, cost) if math.isfinite(lower_bound) else None
            self.on_progress(Progress(cost if cost < math.inf else None, known_bound, self.elapsed_seconds))

    @property
    def elapsed_seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining_seconds(self) -> float:
        return 0.0 if self.stop.is_set() else max(0.0, self.seconds - self.elapsed_seconds)

    @property
    def spent(self) -> bool:
        return self.remaining_seconds <= 0


@dataclass(frozen=True)
class Outcome:
    """The best schedule within all limits, if one was found, and a true bound on any other."""

    solver_name: str
    schedule: Schedule | None = None
    cost: float = math.inf
    lower_bound: float = -math.inf  # math.inf proves that no schedule exists
    corridor: Corridor | None = field(default=None, compare=False)  # if the search worked it out

    @property
    def optimal(self) -> bool:
        return self.schedule is not None and self.cost - self.lower_bound <= PROOF_GAP + 1e-6

    @property
    def infeasible(self) -> bool:
        return self.schedule is None and self.lower_bound == math.inf

    def with_bound_of(self, earlier: "Outcome") -> "Outcome":
        """An earlier search of the same problem may have proven more."""
        return replace(self, lower_bound=min(max(earlier.lower_bound, self.lower_bound), self.cost))
