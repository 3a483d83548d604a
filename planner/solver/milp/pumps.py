"""A station's columns and its run-time rules."""

from bisect import bisect_right
from itertools import accumulate

from planner.model.elements import Pump
from planner.model.limits import Priority
from planner.solver.milp.choices import Choice
from planner.solver.milp.program import Program, Terms, constant, minus


class PumpColumns:
    def __init__(self, program: Program, pump: Pump, choice: Choice, planned_steps: int) -> None:
        self.pump, self.choice, hours = pump, choice, choice.hours
        self._program = program
        self._minutes = list(accumulate((60 * length for length in hours), initial=0.0))
        self._powers = list(zip(*(state.power_kw for state in pump.states), strict=True))
        running = [0.0] + [1.0] * (len(pump.states) - 1)
        self.running = [self.choice.rate(step, running) for step in range(len(hours))]
        self.starts: Terms = []
        self._force()
        if pump.min_run_minutes or pump.min_rest_minutes or pump.start_cost or pump.max_starts is not None:
            self._finish_carried()
            self._count_starts(planned_steps)

    def delivered_m3(self, step: int) -> Terms:
        return self.choice.delivered_m3(step)

    def power_kw(self, step: int) -> Terms:
        return self.choice.rate(step, self._powers[step])

    def _force(self) -> None:
        for step, state in enumerate(self.pump.forced):
            if state == 0:
                self._program.row(self.running[step], high=0)
            elif state is not None:
                self._program.limit(Priority.FORCED, self.choice.chosen[step][state - 1], low=1)

    def _finish_carried(self) -> None:
        pump, running = self.pump, self.pump.history.state > 0
        left = (pump.min_run_minutes if running else pump.min_rest_minutes) - pump.history.held_minutes
        for step, terms in enumerate(self.running):
            forced = pump.forced[step] if pump.forced else None
            if self._minutes[step] >= left - 1e-6 or (forced is not None and (forced > 0) != running):
                return
            self._program.limit(Priority.RUN_TIMES, terms, float(running), float(running))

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
                Priority.RUN_TIMES, self.starts, high=max(0, pump.max_starts - pump.history.starts_used)
            )

    def _hold(self, changes: list[Terms], step: int, least_minutes: float, holding: Terms) -> None:
        """A change that is more recent than its minimum must still hold in this step."""
        first = bisect_right(self._minutes, self._minutes[step] - least_minutes + 1e-6)
        recent = [term for terms in changes[min(first, step) : step + 1] for term in terms]
        self._program.limit(Priority.RUN_TIMES, minus(recent, holding), high=0)
