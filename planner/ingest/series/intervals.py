"""Defines Intervals with values, and how to cut them, overlay them, find gaps and take means."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from planner.ingest.time.zones import distinct


@dataclass(frozen=True, slots=True, eq=False)
class Intervals:
    """Intervals are sorted, disjoint spans of whole seconds with a value each."""

    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    values: NDArray[np.float64]

    @classmethod
    def of(cls, starts: ArrayLike = (), ends: ArrayLike = (), values: ArrayLike = ()) -> Self:
        """Return intervals that hold read-only copies of these arrays."""
        arrays = np.array(starts, np.int64), np.array(ends, np.int64), np.array(values, np.float64)
        for array in arrays:
            array.flags.writeable = False
        return cls(*arrays)

    def __len__(self) -> int:
        return len(self.starts)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Intervals)
            and np.array_equal(self.starts, other.starts)
            and np.array_equal(self.ends, other.ends)
            and np.array_equal(self.values, other.values)
        )

    def cut(self, start: int, end: int) -> "Intervals":
        """Return the parts that lie between `start` and `end`."""
        if end <= start:
            return NO_INTERVALS
        rows = slice(np.searchsorted(self.ends, start, "right"), np.searchsorted(self.starts, end, "left"))
        return Intervals.of(
            np.maximum(self.starts[rows], start), np.minimum(self.ends[rows], end), self.values[rows]
        )

    def overlaid(self, top: "Intervals") -> "Intervals":
        """Return the intervals of `top`, and these wherever `top` has none."""
        if not len(self) or not len(top):
            return top if len(top) else self
        edges = distinct(np.concatenate([self.starts, self.ends, top.starts, top.ends]))
        above, below = top.at(edges[:-1]), self.at(edges[:-1])
        values = np.where(np.isnan(above), below, above)
        known = ~np.isnan(values)
        return Intervals.of(edges[:-1][known], edges[1:][known], values[known])

    def at(self, moments: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the value at each moment; NaN where there is none."""
        if not len(self):
            return np.full(len(moments), np.nan)
        rows = np.searchsorted(self.starts, moments, "right") - 1
        return np.where((rows >= 0) & (moments < self.ends[rows]), self.values[rows], np.nan)

    def gaps(self, start: int, end: int) -> list[tuple[int, int]]:
        """Return the stretches between `start` and `end` that no interval covers."""
        inside = self.cut(start, end)
        opens, closes = np.append(start, inside.ends), np.append(inside.starts, end)
        real = opens < closes
        return list(zip(opens[real].tolist(), closes[real].tolist(), strict=True))

    def means(self, edges: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the time-weighted mean between each two edges; NaN where any part is uncovered."""
        inside = self.cut(int(edges[0]), int(edges[-1]))
        points = distinct(np.concatenate([edges, inside.starts, inside.ends]))
        firsts = np.searchsorted(points, edges[:-1])
        values = inside.at(points[:-1])
        means = np.add.reduceat(values * np.diff(points), firsts) / np.diff(edges)
        # A step of one value gets it exactly, with no rounding from the weights.
        lowest, highest = np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)
        return np.where(lowest == highest, lowest, means)

    def joined(self) -> "Intervals":
        """Return the same values, with equal neighbours as one interval."""
        if not len(self):
            return self
        breaks = (self.starts[1:] != self.ends[:-1]) | (self.values[1:] != self.values[:-1])
        firsts, lasts = np.append(True, breaks), np.append(breaks, True)
        return Intervals.of(self.starts[firsts], self.ends[lasts], self.values[firsts])


NO_INTERVALS = Intervals.of()
