"""Two ways to write the choice of one state a step. State 0 is whatever the others leave."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

from planner.solver.milp.program import Program, Terms, Values, constant, evaluate, minus, scaled


class Choice(ABC):
    def __init__(self, program: Program, states: int, hours: Sequence[float]) -> None:
        self.hours = hours
        self.chosen = self._add_columns(program, states - 1)  # by step, then running state: 0 or 1
        if states > 2:
            for chosen in self.chosen:
                program.row([term for terms in chosen for term in terms], high=1)

    @abstractmethod
    def _add_columns(self, program: Program, running_states: int) -> list[list[Terms]]: ...

    @abstractmethod
    def so_far(self, step: int, values: Sequence[float]) -> Terms:
        """The integral of `rate` up to the end of this step. A state's value is 0 when it is off."""

    @abstractmethod
    def encode(self, states: Sequence[int]) -> dict[int, float]:
        """The columns' values for these states, which may end early."""

    def rate(self, step: int, values: Sequence[float]) -> Terms:
        """The value of the state that is chosen in this step."""
        terms = constant(values[0])
        for chosen, value in zip(self.chosen[step], values[1:], strict=True):
            terms += scaled(chosen, value - values[0])
        return terms

    def decode(self, values: Values) -> tuple[int, ...]:
        return tuple(
            next((state for state, terms in enumerate(chosen, 1) if evaluate(terms, values) > 0.5), 0)
            for chosen in self.chosen
        )


class RunningTotals(Choice):
    """Whole counts of the steps spent in each state so far; steps of another length count apart.

    Branching on a count, not on a step, treats all orders of the same decisions as one.
    """

    def _add_columns(self, program: Program, running_states: int) -> list[list[Terms]]:
        self._totals: list[dict[float, list[Terms]]] = []  # by step, then step length, then state
        latest: dict[float, list[Terms]] = {}
        counts: Counter[float] = Counter()
        chosen = []
        for length in self.hours:
            counts[length] += 1
            totals = [program.column(0, counts[length], integer=True) for _ in range(running_states)]
            chosen.append(list(map(minus, totals, latest.get(length, [[]] * running_states))))
            for terms in chosen[-1]:
                program.row(terms, 0, 1)
            latest = latest | {length: totals}
            self._totals.append(latest)
        return chosen

    def so_far(self, step: int, values: Sequence[float]) -> Terms:
        return [
            term
            for length, totals in self._totals[step].items()
            for total, value in zip(totals, values[1:], strict=True)
            for term in scaled(total, value * length)
        ]

    def encode(self, states: Sequence[int]) -> dict[int, float]:
        fixed = {}
        counts: Counter[tuple[float, int]] = Counter()
        for length, taken, totals in zip(self.hours, states, self._totals, strict=False):
            counts[length, taken] += 1
            for state, total in enumerate(totals[length], 1):
                fixed[total[0][0]] = float(counts[length, state])
        return fixed


class Binaries(Choice):
    """The plain form: a binary for each step and state. Slower to prove, at times quicker to a plan."""

    def _add_columns(self, program: Program, running_states: int) -> list[list[Terms]]:
        self._program = program
        self._integrals: dict[tuple[float, ...], list[Terms]] = {}
        return [[program.column(0, 1, integer=True) for _ in range(running_states)] for _ in self.hours]

    def so_far(self, step: int, values: Sequence[float]) -> Terms:
        integrals = self._integrals.setdefault(tuple(values), [[]])
        for later in range(len(integrals) - 1, step + 1):
            integrals.append(self._program.column(-math.inf))
            added = scaled(self.rate(later, values), self.hours[later])
            self._program.row(minus(integrals[-2] + added, integrals[-1]), 0, 0)
        return integrals[step + 1]

    def encode(self, states: Sequence[int]) -> dict[int, float]:
        return {
            terms[0][0]: float(state == taken)
            for taken, chosen in zip(states, self.chosen, strict=False)
            for state, terms in enumerate(chosen, 1)
        }
