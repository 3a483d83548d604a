"""Two ways to write the choice of one state a step. State 0 is whatever the others leave."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

from planner.model.elements import Pump
from planner.solver.milp.program import Program, Terms, Values, constant, evaluate, minus, scaled

Volumes = tuple[float, ...]  # what each state delivers in a step


class Choice(ABC):
    def __init__(self, program: Program, pump: Pump, hours: Sequence[float]) -> None:
        self.hours, states = hours, len(pump.states)
        self.flows_m3h = list(zip(*(state.flow_m3h for state in pump.states), strict=True))  # by step
        self.chosen = self._add_columns(program, states - 1)  # by step, then running state: 0 or 1
        if states > 2:
            for chosen in self.chosen:
                program.row([term for terms in chosen for term in terms], high=1)

    @abstractmethod
    def _add_columns(self, program: Program, running_states: int) -> list[list[Terms]]: ...

    @abstractmethod
    def delivered_m3(self, step: int) -> Terms:
        """Return the volume that is delivered up to the end of this step."""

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
    """Whole counts of the steps spent in each state so far; steps of another length or flow count apart.

    Branching on a count, not on a step, treats all orders of the same decisions as one.
    """

    def _add_columns(self, program: Program, running_states: int) -> list[list[Terms]]:
        self._totals: list[dict[Volumes, list[Terms]]] = []  # by step, then kind of step, then state
        latest: dict[Volumes, list[Terms]] = {}
        counts: Counter[Volumes] = Counter()
        chosen = []
        self._kinds = [
            tuple(flow * hours for flow in flows)
            for flows, hours in zip(self.flows_m3h, self.hours, strict=True)
        ]
        for kind in self._kinds:
            counts[kind] += 1
            totals = [program.column(0, counts[kind], integer=True) for _ in range(running_states)]
            chosen.append(list(map(minus, totals, latest.get(kind, [[]] * running_states))))
            for terms in chosen[-1]:
                program.row(terms, 0, 1)
            latest = latest | {kind: totals}
            self._totals.append(latest)
        return chosen

    def delivered_m3(self, step: int) -> Terms:
        return [
            term
            for kind, totals in self._totals[step].items()
            for total, value in zip(totals, kind[1:], strict=True)
            for term in scaled(total, value)
        ]

    def encode(self, states: Sequence[int]) -> dict[int, float]:
        fixed = {}
        counts: Counter[tuple[Volumes, int]] = Counter()
        for kind, taken, totals in zip(self._kinds, states, self._totals, strict=False):
            counts[kind, taken] += 1
            for state, total in enumerate(totals[kind], 1):
                fixed[total[0][0]] = float(counts[kind, state])
        return fixed


class Binaries(Choice):
    """The plain form: a binary for each step and state. Slower to prove, at times quicker to a plan."""

    def _add_columns(self, program: Program, running_states: int) -> list[list[Terms]]:
        self._program = program
        self._integrals: list[Terms] = [[]]
        return [[program.column(0, 1, integer=True) for _ in range(running_states)] for _ in self.hours]

    def delivered_m3(self, step: int) -> Terms:
        integrals = self._integrals
        for later in range(len(integrals) - 1, step + 1):
            integrals.append(self._program.column(-math.inf))
            added = scaled(self.rate(later, self.flows_m3h[later]), self.hours[later])
            self._program.row(minus(integrals[-2] + added, integrals[-1]), 0, 0)
        return integrals[step + 1]

    def encode(self, states: Sequence[int]) -> dict[int, float]:
        return {
            terms[0][0]: float(state == taken)
            for taken, chosen in zip(states, self.chosen, strict=False)
            for state, terms in enumerate(chosen, 1)
        }
