"""Holds the MILP's variables, which the rules create and constrain, and turns them into schedules."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from planner.model.balance import Floats
from planner.model.elements import FlowLink, Link, Well
from planner.model.limits import LimitKind, Priority, weigh
from planner.model.problem import Problem, Schedule
from planner.model.replay import FLOW_TOLERANCE_M3H
from planner.solver.milp.states import StateColumns, constant
from planner.solver.program import Program, Terms, evaluate, minus, scaled, total

_SAME_FLOW_M3H = 1e-6
_FLOW_DIGITS = 9  # removes the simplex's noise, and stays far inside the replay's tolerance


class Model(Program):
    """A model is a problem as a program. Limits of a `soft` priority may give way, against a penalty.

    With none soft, its solutions are the schedules within all limits, margins ignored. Each variable is
    an expression (`Terms`), found by its element's name and then by step.
    """

    def __init__(
        self,
        problem: Problem,
        soft: Iterable[Priority],
        state_form: type[StateColumns],
        is_late: Callable[[], bool],
    ) -> None:
        super().__init__(is_late)
        self.column(1, 1)  # carries the constants
        self.problem, self.soft, self.state_form = problem, frozenset(soft), state_form
        self.cost: Terms = []
        self.penalties: dict[Priority, Terms] = defaultdict(list)
        self.states: dict[str, StateColumns] = {}  # of the pumps
        self.running: dict[str, list[Terms]] = {}  # 1 while a pump runs, or a transfer that is switched
        self.starts: dict[str, list[Terms]] = {}  # 1 where it starts; see the rule `starts_and_stops`
        self.flow_m3h: dict[str, list[Terms]] = defaultdict(list)  # of all links; for a well, its order
        self.volume_m3: dict[str, list[Terms]] = defaultdict(list)  # at the end of each step
        self.initial_m3 = {each.name: constant(each.initial_m3) for each in problem.reservoirs}
        self.unpumped_m3: dict[str, Terms] = {}  # the latest volume, without what the pumps have moved
        self.flow_choices: dict[str, list[tuple[int, float, int]]] = defaultdict(list)  # step, flow, binary

    def limit(
        self, kind: LimitKind, terms: Terms, low: float = -math.inf, high: float = math.inf, *, step: int = 0
    ) -> None:
        """Keep an expression between two bounds, unless a bad day makes this kind of limit give way.

        Give the `step` if the limit holds in one: it decides how much a breach weighs. Where the two bounds
        are two kinds of the same priority and measure, either kind stands for both.
        """
        self.soft_row(*weigh(self.problem, kind, step), terms, low, high)

    def soft_row(
        self, priority: Priority, weight: float, terms: Terms, low: float = -math.inf, high: float = math.inf
    ) -> None:
        """Add a row whose bounds give way if `priority` is soft, at a penalty of `weight` for each unit."""
        if priority not in self.soft:
            self.row(terms, low, high)
            return
        if low > -math.inf:
            self.row(terms + self.slack(priority, weight), low=low)
        if high < math.inf:
            self.row(minus(terms, self.slack(priority, weight)), high=high)

    def slack(self, priority: Priority, weight: float, most: float = math.inf) -> Terms:
        """Return an amount by which a limit gives way, which is nothing unless its priority is soft."""
        if priority not in self.soft:
            return []
        slack = self.column(0.0, most)
        self.penalties[priority] += scaled(slack, weight)
        return slack

    def given_m3h(self, link: Link, step: int) -> Terms:
        """Return the flow that a link gives. A well may not follow its order."""
        flow_m3h = self.flow_m3h[link.name][step]
        if not isinstance(link, FlowLink):
            return flow_m3h
        idle_m3h = link.flow_m3h(step, 0.0)
        return constant(idle_m3h) + scaled(flow_m3h, link.flow_m3h(step, 1.0) - idle_m3h)

    def power_kw(self, link: Link, step: int) -> Terms:
        """Return the power that a link draws."""
        if isinstance(link, FlowLink):
            return scaled(self.given_m3h(link, step), link.kwh_per_m3)
        states = self.states[link.name]
        return states.select(step, [state.power_kw[step] for state in states.pump.states])

    def load_kw(self, meter: str | None) -> list[Terms]:
        """Return the load in each step on one of `problem.meters`."""
        links = [link for link in self.problem.links if link.power_station == meter]
        return [total(self.power_kw(link, step) for link in links) for step in range(self.problem.steps)]

    def moved_m3(self, link: Link) -> Terms:
        """Return the volume that a link moves in the planned steps."""
        planned_hours = self.problem.step_hours[: self.problem.planned_steps]
        return total(scaled(self.given_m3h(link, step), hours) for step, hours in enumerate(planned_hours))

    def decode(self, values: Floats, *, fractional: bool = False) -> Schedule:
        """Return the schedule that a solution stands for. That of the LP relaxation is `fractional`."""
        values = self.within_bounds(values)
        if not fractional:
            values = np.where(self.integer, np.round(values), values)
        settings: list[Sequence[float]] = [states.decode(values) for states in self.states.values()]
        for link in (*self.problem.wells, *self.problem.transfers):
            flows = [
                round(evaluate(flow, values), _FLOW_DIGITS) + 0.0 for flow in self.flow_m3h[link.name]
            ]  # no -0.0
            if link.name in self.running and not fractional:  # HiGHS lets a little through a closed switch
                flows = [
                    flow * evaluate(runs, values)
                    for flow, runs in zip(flows, self.running[link.name], strict=True)
                ]
            settings.append(flows)
        return Schedule.of(self.problem, settings)

    def encode(self, schedule: Schedule) -> dict[int, float]:
        """Return the integer columns' values in a schedule. It may end early, or have only the pumps."""
        fixed: dict[int, float] = {}
        for columns, states in zip(self.states.values(), schedule.pump_states, strict=True):
            fixed |= columns.encode(states)
        for well, flows in zip(self.problem.wells, schedule.well_flows_m3h, strict=False):
            for step, flow, column in self.flow_choices[well.name]:
                if step < len(flows):
                    fixed[column] = float(abs(flows[step] - flow) < _SAME_FLOW_M3H)
        for transfer, flows in zip(self.problem.transfers, schedule.transfer_flows_m3h, strict=False):
            for flow, [(column, _)] in zip(flows, self.running.get(transfer.name, ()), strict=False):
                fixed[column] = float(flow > FLOW_TOLERANCE_M3H)
        return fixed


def most_m3h(link: Link, step: int) -> float:
    """Return a bound on a link's flow in a step. A forced or carried flow may exceed its range."""
    carried = link.history.flow_m3h if isinstance(link, Well) else None
    imposed = [link.flow_m3h(step, setting) for setting in {carried, *link.forced} if setting]
    return max([link.largest_flow_m3h(step), *imposed])
