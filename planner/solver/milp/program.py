"""A sparse mixed-integer programme in which chosen limits may give way at a price."""

import math
from collections import defaultdict
from collections.abc import Iterable
from copy import copy

import numpy as np
from numpy.typing import NDArray

from planner.model.limits import Priority

Terms = list[tuple[int, float]]  # a sum of coefficient times column
Values = NDArray[np.float64]
ONE = 0  # the column that is fixed at 1, and so carries the constants


def constant(value: float) -> Terms:
    return [(ONE, value)] if value else []


def scaled(terms: Terms, factor: float) -> Terms:
    return [(column, value * factor) for column, value in terms] if factor else []


def minus(left: Terms, right: Terms) -> Terms:
    return left + [(column, -value) for column, value in right]


def merged(terms: Terms) -> Terms:
    sums: dict[int, float] = {}
    for column, value in terms:
        sums[column] = sums.get(column, 0.0) + value
    return [(column, value) for column, value in sums.items() if abs(value) > 1e-11]


def evaluate(terms: Terms, values: Values) -> float:
    return float(sum(values[column] * value for column, value in terms))


class Program:
    def __init__(self, soft: Iterable[Priority] = ()) -> None:
        self.soft = frozenset(soft)
        self.penalties: dict[Priority, Terms] = defaultdict(list)
        self.low, self.high, self.integer = [1.0], [1.0], [False]
        self.row_low: list[float] = []
        self.row_high: list[float] = []
        self.row_start = [0]
        self.entries: Terms = []

    def copy(self) -> "Program":
        twin = Program()
        vars(twin).update({name: copy(value) for name, value in vars(self).items()})
        return twin

    def column(self, low: float = 0.0, high: float = math.inf, *, integer: bool = False) -> Terms:
        self.low.append(low)
        self.high.append(high)
        self.integer.append(integer)
        return [(len(self.low) - 1, 1.0)]

    def row(self, terms: Terms, low: float = -math.inf, high: float = math.inf) -> None:
        if low == -math.inf and high == math.inf:
            return
        self.entries += merged(terms)
        self.row_start.append(len(self.entries))
        self.row_low.append(low)
        self.row_high.append(high)

    def slack(self, tier: Priority, weight: float = 1.0, most: float = math.inf) -> Terms:
        """An amount by which a limit gives way: nothing, unless its tier is soft."""
        if tier not in self.soft:
            return []
        slack = self.column(0.0, most)
        self.penalties[tier] += scaled(slack, weight)
        return slack

    def limit(
        self,
        tier: Priority,
        terms: Terms,
        low: float = -math.inf,
        high: float = math.inf,
        weight: float = 1.0,
    ) -> None:
        if tier not in self.soft:
            self.row(terms, low, high)
            return
        if low > -math.inf:
            self.row(terms + self.slack(tier, weight), low=low)
        if high < math.inf:
            self.row(minus(terms, self.slack(tier, weight)), high=high)
