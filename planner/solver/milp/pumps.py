"""A station's columns and its run-time rules."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from planner.model.network import PerStep, Pump
from planner.solver.milp.program import Program, Terms, Tier, Values, constant, evaluate, minus, scaled


class Choice:
    """One of several options a step, as whole running totals of the steps spent in each but the first.

    Branching on a total, not on a step, treats all orders of the same decisions as one. Steps of
    another length have totals of their own.
    """

    def __init__(self, program: Program, options: int, hours: Sequence[float]) -> None:
        self.hours = hours
        self.totals: list[list[Terms]] = []  # by step, then option
        self.chosen: list[list[Terms]] = []
        self._latest: list[dict[float, list[Terms]]] = []
        latest: dict[float, list[Terms]] = {}
        counts: dict[float, int] = {}
        for length in hours:
            counts[length] = counts.get(length, 0) + 1
            totals = [program.column(0, counts[length], integer=True) for _ in range(options - 1)]
            before = latest.get(length, [[]] * (options - 1))
            chosen = [minus(now, then) for now, then in zip(totals, before, strict=True)]
            for terms in chosen:
                program.row(terms, 0, 1)
            if options > 2:
                program.row([term for terms in chosen for term in terms], high=1)
            latest = latest | {length: totals}
            self.totals.append(totals)
            self.chosen.append(chosen)
            self._latest.append(latest)

    def rate(self, step: int, values: Sequence[float]) -> Terms:
        """The value of the option that is chosen in this step."""
        terms = constant(values[0])
        for chosen, value in zip(self.chosen[step], values[1:], strict=True):
            terms += scaled(chosen, value - values[0])
        return terms

    def so_far(self, step: int, values: Sequence[float]) -> Terms:
        """The integral of `rate` up to the end of this step."""
        terms = constant(values[0] * sum(self.hours[: step + 1])) if values[0] else []
        for length, totals in self._latest[step].items():
            for total, value in zip(totals, values[1:], strict=True):
                terms += scaled(total, (value - values[0]) * length)
        return terms

    def decode(self, values: Values) -> tuple[int, ...]:
        return tuple(
            next((option for option, terms in enumerate(chosen, 1) if evaluate(terms, values) > 0.5), 0)
            for chosen in self.chosen
        )

    def encode(self, options: Sequence[int]) -> dict[int, float]:
        fixed = {}
        counts: dict[tuple[float, int], int] = {}
        for length, taken, totals in zip(self.hours, options, self.totals, strict=False):
            counts[length, taken] = counts.get((length, taken), 0) + 1
            for option, total in enumerate(totals, 1):
                fixed[total[0][0]] = float(counts.get((length, option), 0))
        return fixed


class PumpColumns:
    def __init__(self, program: Program, pump: Pump, hours: PerStep, planned_steps: int) -> None:
        self.pump = pump
        self._program = program
        self._minutes = list(accumulate((60 * length for length in hours), initial=0.0))
        self._flows = [state.flow_m3h for state in pump.states]
        self._powers = [state.power_kw for state in pump.states]
        self.choice = Choice(program, len(pump.states), hours)
        running = [0.0] + [1.0] * (len(pump.states) - 1)
        self.running = [self.choice.rate(step, running) for step in range(len(hours))]
        self.starts: Terms = []
        self._force()
        if pump.min_run_minutes or pump.min_rest_minutes or pump.start_cost or pump.max_starts is not None:
            self._finish_carried()
            self._count_starts(planned_steps)

    def delivered_m3(self, step: int) -> Terms:
        return self.choice.so_far(step, self._flows)

    def power_kw(self, step: int) -> Terms:
        return self.choice.rate(step, self._powers)

    def _force(self) -> None:
        for step, state in enumerate(self.pump.forced):
            if state == 0:
                self._program.row(self.running[step], high=0)
            elif state is not None:
                self._program.limit(Tier.FORCED, self.choice.chosen[step][state - 1], low=1)

    def _finish_carried(self) -> None:
        pump, running = self.pump, self.pump.history.state > 0
        left = (pump.min_run_minutes if running else pump.min_rest_minutes) - pump.history.held_minutes
        for step, terms in enumerate(self.running):
            forced = pump.forced[step] if pump.forced else None
            if self._minutes[step] >= left - 1e-6 or (forced is not None and (forced > 0) != running):
                return
            self._program.limit(Tier.RUN_TIMES, terms, float(running), float(running))

    def _count_starts(self, planned_steps: int) -> None:
        program, pump = self._program, self.pump
        before = [constant(float(pump.history.state > 0)), *self.running]
        starts = [program.column(0, 1) for _ in self.running]
        stops = [program.column(0, 1) for _ in self.running]
        for step, running in enumerate(self.running):
            program.row(minus(starts[step] + before[step], stops[step] + running), 0, 0)
            self._hold(starts, step, pump.min_run_minutes, running)
            self._hold(stops, step, pump.min_rest_minutes, minus(constant(1), running))
        self.starts = [term for terms in starts[:planned_steps] for term in terms]
        if pump.max_starts is not None:
            program.limit(
                Tier.RUN_TIMES, self.starts, high=max(0, pump.max_starts - pump.history.starts_used)
            )

    def _hold(self, changes: list[Terms], step: int, least_minutes: float, holding: Terms) -> None:
        """A change that is more recent than its minimum must still hold in this step."""
        first = int(np.searchsorted(self._minutes, self._minutes[step] - least_minutes + 1e-6, side="right"))
        recent = [term for terms in changes[min(first, step) : step + 1] for term in terms]
        self._program.limit(Tier.RUN_TIMES, minus(recent, holding), high=0)
