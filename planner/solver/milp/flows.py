"""The columns of wells and transfers."""

from itertools import pairwise

from planner.model.elements import PerStep, Transfer, Well
from planner.model.limits import Priority
from planner.solver.milp.program import Program, Terms, Values, constant, evaluate, minus, scaled


class WellColumns:
    """One flow for each stretch between switching times, or for each step if the holds may give way."""

    def __init__(self, program: Program, well: Well, hours: PerStep, planned_steps: int) -> None:
        self.well = well
        self._program = program
        self._levels: list[tuple[int, float, int]] = []  # step, level and column of each binary
        self.flows: list[Terms] = []
        self._add_flows(len(hours), planned_steps)
        planned = zip(self.flows[:planned_steps], hours, strict=False)
        self.drawn_m3 = [term for flow, length in planned for term in scaled(flow, length)]
        drawn = self.drawn_m3 + constant(well.history.drawn_m3)
        program.limit(Priority.LICENCES, drawn, well.daily_min_m3 or float("-inf"), well.daily_max_m3)

    def encode(self, flows: PerStep) -> dict[int, float]:
        known = [entry for entry in self._levels if entry[0] < len(flows)]
        return {column: float(abs(flows[step] - level) < 1e-6) for step, level, column in known}

    def decode(self, values: Values) -> PerStep:
        return decode_flows(self.flows, values)

    def _add_flows(self, steps: int, planned_steps: int) -> None:
        well, carried = self.well, self.well.history.flow_m3h
        before = None if carried is None else constant(carried)
        for step, forced in enumerate(well.forced or [None] * steps):
            if forced is not None:
                flow, carried = constant(forced), None
            elif before is None or well.may_switch[step]:
                flow, carried = self._new_flow(step, None), None
            elif Priority.WELL_HOLDS in self._program.soft and step < planned_steps:
                flow = self._new_flow(step, carried)
                self._program.limit(Priority.WELL_HOLDS, minus(flow, before), 0, 0)
            else:
                flow = before
            self.flows.append(flow)
            before = flow if forced is None else None

    def _new_flow(self, step: int, carried: float | None) -> Terms:
        well = self.well
        if well.levels_m3h or well.min_m3h == well.max_m3h:
            levels = set(well.levels_m3h or (well.min_m3h,))
            return self._one_of(step, sorted(levels if carried is None else levels | {carried}))
        if carried is None or well.min_m3h <= carried <= well.max_m3h:
            return self._program.column(well.min_m3h, well.max_m3h)
        kept, free = self._binary(step, carried), self._program.column(0, well.max_m3h)
        self._program.row(free + scaled(kept, well.min_m3h), low=well.min_m3h)
        self._program.row(free + scaled(kept, well.max_m3h), high=well.max_m3h)
        return free + scaled(kept, carried)

    def _one_of(self, step: int, levels: list[float]) -> Terms:
        flow, chosen = constant(levels[0]), []
        for level in levels[1:]:
            binary = self._binary(step, level)
            flow += scaled(binary, level - levels[0])
            chosen += binary
        if len(chosen) > 1:
            self._program.row(chosen, high=1)
        return flow

    def _binary(self, step: int, level: float) -> Terms:
        binary = self._program.column(0, 1, integer=True)
        self._levels.append((step, level, binary[0][0]))
        return binary


def transfer_flows(program: Program, transfer: Transfer, steps: int) -> list[Terms]:
    flows = []
    for forced in transfer.forced or [None] * steps:
        low, high = (transfer.min_m3h, transfer.max_m3h) if forced is None else (forced, forced)
        if low > 0 and Priority.FORCED in program.soft:
            flows.append(program.column(0, high))
            program.limit(Priority.FORCED, flows[-1], low=low, weight=1 / low)
        else:
            flows.append(program.column(low, high))
    return flows


def unsteadiness(program: Program, flows: list[Terms]) -> Terms:
    """The sum of all changes of a flow, up or down."""
    total: Terms = []
    for before, after in pairwise(flows):
        if before != after:
            change = program.column()
            program.row(minus(change + before, after), low=0)
            program.row(minus(change + after, before), low=0)
            total += change
    return total


def decode_flows(flows: list[Terms], values: Values) -> PerStep:
    # Rounding removes the simplex's noise, and stays far inside the replay's tolerance.
    return tuple(round(evaluate(flow, values), 9) + 0.0 for flow in flows)
