"""Writes a pump's choice of one state a step as columns, in either of two forms."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

from planner.model.balance import Floats
from planner.model.elements import PerStep, Pump
from planner.solver.program import Program, Terms, evaluate, minus, scaled, total

ONE = 0  # the MILP's first column is fixed at 1, and so carries the constants


def constant(value: float) -> Terms:
    """Return a number as an expression."""
    return [(ONE, value)] if value else []


class StateColumns(ABC):
    """These columns choose a pump's state in each step. State 0 is whatever the others leave."""

    def __init__(self, program: Program, pump: Pump, hours: PerStep) -> None:
        self._program, self.pump, self._hours = program, pump, hours
        self.chosen = self._add_columns(len(pump.states) - 1)  # by step, then state from 1 up: 0 or 1

    @abstractmethod
    def _add_columns(self, running_states: int) -> list[list[Terms]]:
        """Add the columns, and return by step and running state the expression that is 1 if it is chosen."""

    @abstractmethod
    def delivered_m3(self, step: int) -> Terms:
        """Return the volume that is delivered up to the end of this step."""

    @abstractmethod
    def encode(self, states: Sequence[int]) -> dict[int, float]:
        """Return the columns' values for these states, which may end early."""

    def decode(self, values: Floats) -> list[int]:
        """Return the state that a solution chooses in each step."""
        return [
            next((state for state, terms in enumerate(chosen, 1) if evaluate(terms, values) > 0.5), 0)
            for chosen in self.chosen
        ]

    def select(self, step: int, values: Sequence[float]) -> Terms:
        """Return the value of the state that is chosen in this step, given one for each state."""
        terms = constant(values[0])
        for chosen, value in zip(self.chosen[step], values[1:], strict=True):
            terms += scaled(chosen, value - values[0])
        return terms

    def flow_m3h(self, step: int) -> Terms:
        """Return the flow in this step."""
        return self.select(step, [state.flow_m3h[step] for state in self.pump.states])


class RunningTotals(StateColumns):
    """This form counts the steps spent in each state so far. Steps of another length or flow count apart.

    Branching on a count, not on a step, treats all orders of the same decisions as one.
    """

    def _add_columns(self, running_states: int) -> list[list[Terms]]:
        """Add a count for each step and state. A kind of step is told by what each state delivers in it."""
        self._kinds = [
            tuple(state.flow_m3h[step] * hours for state in self.pump.states)
            for step, hours in enumerate(self._hours)
        ]
        self._counts: list[dict[PerStep, list[Terms]]] = []  # by step, then kind of step, then state
        latest: dict[PerStep, list[Terms]] = {}
        seen: Counter[PerStep] = Counter()
        chosen = []
        for kind in self._kinds:
            seen[kind] += 1
            counts = [self._program.column(0, seen[kind], integer=True) for _ in range(running_states)]
            chosen.append(list(map(minus, counts, latest.get(kind, [[]] * running_states))))
            for terms in chosen[-1]:
                self._program.row(terms, 0, 1)
            latest = latest | {kind: counts}
            self._counts.append(latest)
        return chosen

    def delivered_m3(self, step: int) -> Terms:
        return total(total(map(scaled, counts, kind[1:])) for kind, counts in self._counts[step].items())

    def encode(self, states: Sequence[int]) -> dict[int, float]:
        fixed = {}
        seen: Counter[tuple[PerStep, int]] = Counter()
        for kind, taken, counts in zip(self._kinds, states, self._counts, strict=False):
            seen[kind, taken] += 1
            for state, [(column, _)] in enumerate(counts[kind], 1):
                fixed[column] = float(seen[kind, state])
        return fixed


class Binaries(StateColumns):
    """This is the plain form: a binary for each step and state. It proves slower, but its LP is quicker."""

    def _add_columns(self, running_states: int) -> list[list[Terms]]:
        self._delivered_m3: list[Terms] = [[]]  # by edge; each column is added when it is first asked for
        return [[self._program.binary() for _ in range(running_states)] for _ in self._hours]

    def delivered_m3(self, step: int) -> Terms:
        delivered = self._delivered_m3
        for later in range(len(delivered) - 1, step + 1):
            delivered.append(self._program.column(-math.inf))
            added = scaled(self.flow_m3h(later), self._hours[later])
            self._program.row(minus(delivered[-2] + added, delivered[-1]), 0, 0)
        return delivered[step + 1]

    def encode(self, states: Sequence[int]) -> dict[int, float]:
        return {
            column: float(state == taken)
            for taken, chosen in zip(states, self.chosen, strict=False)
            for state, [(column, _)] in enumerate(chosen, 1)
        }
