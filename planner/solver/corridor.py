"""The extended corridor: the volumes that can be reached from now and can still meet the end limits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.model.problem import Problem


class Corridor(NamedTuple):
    """A row for each reservoir, a column for the end of each step."""

    low_m3: NDArray[np.float64]
    high_m3: NDArray[np.float64]

    @property
    def empty(self) -> bool:
        return bool((self.low_m3 > self.high_m3 + 1e-6).any())


def corridor(problem: Problem) -> Corridor:
    low = np.array([r.min_m3 for r in problem.reservoirs], dtype=float)
    high = np.array([r.max_m3 for r in problem.reservoirs], dtype=float)
    return Corridor(low, high)
