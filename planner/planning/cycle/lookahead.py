"""Plans one day so that it does not ruin the next."""

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

from planner.model.elements import PerStep
from planner.model.limits import Priority
from planner.model.plan import Plan
from planner.model.problem import Notice, Problem, Provenance
from planner.model.state import Override, PlantState
from planner.planning.cycle.in_force import schedule_of
from planner.planning.solve import best_plan
from planner.planning.state.carry import after_running, at_day_start, forced_wells, initial_state
from planner.planning.state.cycle_state import DayData
from planner.planning.state.trend import guarded
from planner.recovery.shortfall import judge
from planner.scenario.build import build_problem
from planner.scenario.horizon import day_of
from planner.site.schema import Site
from planner.solver import Budget, find_schedule, prepare

CHECK_SHARE, LONGEST_CHECK_SECONDS = 0.2, 2.0
AT_RISK = Notice("next_day_at_risk", "The next day cannot keep all its limits from where this one ends")


class Answer(NamedTuple):
    problem: Problem
    plan: Plan
    ruins_tomorrow: bool = False


@dataclass(frozen=True, kw_only=True)
class Search:
    """The rest of `today` from `start`. Without `tomorrow` nothing is carried over, or looked at."""

    site: Site
    start: datetime
    state: PlantState
    today: DayData
    tomorrow: DayData | None
    outages: tuple[Override, ...]
    inputs: Provenance
    warnings: tuple[Notice, ...]
    gains_m3h: Mapping[str, float]
    seconds: float
    stop: threading.Event
    hurried: bool = False  # a recovery plan is then not held up for tomorrow's sake

    @property
    def first_step(self) -> int:
        return self.today.step_at(self.start)

    def answer(self, freeze: Callable[[Problem], Problem] | None = None) -> Answer:
        """Looks only as far as today's decisions bind, unless tomorrow then proves impossible."""
        restrict, frozen = freeze or (lambda problem: problem), freeze is not None
        near = restrict(self.problem(self._bound_steps()))
        plan = self._solve(near, strict=False, frozen=frozen)
        if (
            self.tomorrow is None
            or (self.hurried and not plan.within_limits)
            or not self.ruins_tomorrow(plan)
        ):
            return Answer(near, plan)
        far = restrict(self.problem(len(self.tomorrow.edges) - 1))
        careful = self._solve(far, strict=plan.within_limits, frozen=frozen)
        if careful.within_limits or (careful.steps and self._falls_short_better(careful, plan)):
            careful = replace(careful, solver_seconds=plan.solver_seconds + careful.solver_seconds)
            return Answer(far, careful, _warns_of_tomorrow(careful))
        warnings = plan.warnings if _warns_of_tomorrow(plan) else (*plan.warnings, AT_RISK)
        return Answer(near, replace(plan, warnings=warnings), ruins_tomorrow=True)

    def problem(self, lookahead_steps: int) -> Problem:
        today, after, first = self.today, self.tomorrow or self.today, self.first_step

        def joined(ours: PerStep, theirs: PerStep) -> PerStep:
            return ours[first:] + theirs[:lookahead_steps]

        problem = build_problem(
            self.site,
            (self.start, *today.edges[first + 1 :], *after.edges[1 : lookahead_steps + 1]),
            {name: joined(flows, after.demands_m3h[name]) for name, flows in today.demands_m3h.items()},
            today.prices and joined(today.prices, after.prices or ()),
            station_prices={n: joined(p, after.station_prices[n]) for n, p in today.station_prices.items()},
            state=self.state,
            overrides=self.outages,
            inputs=self.inputs,
            warnings=self.warnings,
            lookahead_steps=lookahead_steps,
        )
        reservoirs = tuple(guarded(r, self.gains_m3h.get(r.name, 0.0)) for r in problem.reservoirs)
        return replace(problem, reservoirs=reservoirs)

    def ruins_tomorrow(self, plan: Plan) -> bool:
        """Only a proof counts. After a day that falls short, tomorrow's end targets may as well."""
        if self.tomorrow is None:
            return False
        problem = _without_costs(self.tomorrow.problem(self.site, self._end_state(plan), self.outages))
        if not plan.within_limits:
            free = tuple(replace(r, end_min_m3=0.0, end_max_m3=math.inf) for r in problem.reservoirs)
            problem = replace(problem, reservoirs=free)
        seconds = min(self.seconds * CHECK_SHARE, LONGEST_CHECK_SECONDS)
        budget = Budget(seconds, self.site.solver.memory_mb, self.stop)
        return find_schedule(problem, self.site.solver.name, budget).infeasible

    def _falls_short_better(self, plan: Plan, other: Plan) -> bool:
        """It saves tomorrow, and gives up nothing for that but end targets."""
        today = self.problem(0)
        ours, theirs = (
            [
                round(amount, 2)
                for amount in judge(today, schedule_of(today, p.steps)).shortfall[: Priority.END_TARGETS]
            ]
            for p in (plan, other)
        )
        return ours <= theirs and not self.ruins_tomorrow(plan)

    def _solve(self, problem: Problem, *, strict: bool, frozen: bool) -> Plan:
        prepare(self.site.solver.name)
        return best_plan(
            problem,
            self.site.solver.name,
            Budget(self.seconds, self.site.solver.memory_mb, self.stop),
            strict=strict,
            cover=self.tomorrow is not None,
            unfrozen=self.problem(problem.lookahead_steps) if frozen else None,
        )

    def _bound_steps(self) -> int:
        """Tomorrow's steps in which today's last well flows, runs and rests still hold."""
        if self.tomorrow is None:
            return 0
        problem = self.tomorrow.problem(self.site, PlantState(), self.outages)
        holds = [(*well.may_switch, True).index(True) for well in problem.wells]
        minutes = [max(pump.min_run_minutes, pump.min_rest_minutes) for pump in problem.pumps]
        runs = [math.ceil(hold / self.site.horizon.step_minutes) - 1 for hold in minutes]
        return min(max([0, *holds, *runs]), problem.steps)

    def _end_state(self, plan: Plan) -> PlantState:
        problem = self.problem(0)
        state = initial_state(problem)
        for index, step in enumerate(plan.steps):
            state = after_running(self.site, state, step, step.end - step.start, forced_wells(problem, index))
        return at_day_start(self.site, state, day_of(self.site, plan.valid_until))


def _warns_of_tomorrow(plan: Plan) -> bool:
    return any(warning.code == AT_RISK.code for warning in plan.warnings)


def _without_costs(problem: Problem) -> Problem:
    """Then the first schedule that is found ends the search."""
    free = (0.0,) * problem.steps
    return replace(
        problem,
        price=free,
        pumps=tuple(replace(pump, start_cost=0.0) for pump in problem.pumps),
        wells=tuple(replace(well, water_cost_per_m3=0.0) for well in problem.wells),
        power_stations=tuple(
            replace(s, price=free, demand_charge_per_kw=0.0) for s in problem.power_stations
        ),
    )
