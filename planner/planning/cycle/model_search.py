"""Makes one plan of the cycle on an EPANET model.

That search improves on a schedule for as long as it may, and seldom proves anything. So each search here
is told when to end, and a limit counts as lost once no schedule is found that keeps it.
"""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime

import numpy as np

from planner.hydraulics import search
from planner.hydraulics.simulator import FINE_STEP_SECONDS
from planner.model.limits import Priority
from planner.model.plan import Plan, Step
from planner.model.problem import Notice, Problem, Schedule
from planner.model.state import PlantState
from planner.planning.cycle.in_force import schedule_of
from planner.planning.cycle.plan_search import (
    AT_RISK,
    FAR_SHARE,
    NEAR_SHARE,
    Choice,
    Job,
    Result,
    Search,
    warns_of_tomorrow,
    without_end_limits,
)
from planner.planning.cycle.start_schedule import ordered_by_plan, ordered_by_schedule, start_schedule
from planner.planning.simulators import simulator_for
from planner.planning.state.cycle_state import Course
from planner.planning.state.gauge import HOUR
from planner.solver import Budget, PlanWatch, Progress

# Each search gets a share of the job's time that is left.
WARY_NEAR_SHARE = 0.3  # today's, if one with all of tomorrow is likely to follow
CHECK_SHARE = 0.3  # the check of tomorrow's, which ends at its first schedule
# An urgent search ends after this long if it has a plan within limits. A thorough one follows.
URGENT_SECONDS = 2.0
# A step that has begun changes only if that lessens a shortfall by this share.
LEAST_GAIN_SHARE = 0.05
# A re-plan that costs this share more than the rest of the plan before it may only be the search's first try.
DEAR_SHARE = 0.25
COURSE_DECIMALS = 4
NONE_FOUND = Notice(
    AT_RISK.code, "No schedule was found that keeps the next day's limits from where this one ends"
)


class ModelSearch(Search):
    """A model search starts from earlier plans, and shares the time among today and the check of tomorrow."""

    def __init__(self, job: Job, budget: Budget) -> None:
        super().__init__(job, budget)
        self._earlier = job.earlier  # the best that is known for each time comes first
        self._was_hurried = False

    def result(self) -> Result:
        result = super().result()
        if held := result.held:
            held = replace(held, course=_course(held.problem, held.plan))
            return replace(result, held=held, is_dear=held.plan.within_limits and self._is_dear(held.plan))
        return result

    def kept(self, choice: Choice) -> Plan | None:
        kept = super().kept(choice)
        if kept and choice.ruins_tomorrow and not warns_of_tomorrow(kept):
            return replace(kept, warnings=(*kept.warnings, NONE_FOUND))
        return kept

    def first_plan_in_overtime(self, choice: Choice) -> Plan | None:
        """Return no plan: the search has tried for all its time, and a second look can follow."""
        return None

    def _is_cut_short(self, choice: Choice) -> bool:
        """Tell whether a second search is worth its time. A missed end target alone is no reason."""
        job, plan = self.job, choice.plan
        if self._was_hurried or self._falls_short(plan) or warns_of_tomorrow(plan):
            return True
        if plan.status == "optimal":
            return False
        if job.in_force is None or self._is_dear(plan):
            return True
        # After a mere drift, the search has started from a schedule that was made for these inputs.
        ours, theirs = ((i.data, i.outages, i.network_digest) for i in (job.inputs, job.in_force.inputs))
        return ours != theirs and self.site.solver.time_limit_seconds > self.site.replan.time_limit_seconds

    def _is_dear(self, plan: Plan) -> bool:
        """Tell whether a plan costs much more than the rest of the plan in force, or else saves nothing."""
        if (held := self.job.in_force) is None:
            return plan.cost is not None and plan.baseline_cost is not None and plan.cost > plan.baseline_cost
        ours, theirs = (_bill(each.steps, plan.valid_from) for each in (plan, held.plan))
        return ours - theirs > DEAR_SHARE * abs(theirs)

    def _falls_short(self, plan: Plan) -> bool:
        return not plan.within_limits and any(self._shortfall(plan)[: Priority.END_TARGETS])

    def _is_worth_a_switch(self, free: Plan, fixed: Plan) -> bool:
        pairs = zip(self._shortfall(free)[: Priority.END_TARGETS], self._shortfall(fixed), strict=False)
        clear = (ours < theirs for ours, theirs in pairs if abs(ours - theirs) > LEAST_GAIN_SHARE * theirs)
        return next(clear, False)

    def _start(self, problem: Problem) -> Schedule | None:
        return start_schedule(problem, self._earlier)

    def _plan_day(self, *, fix_step: bool, recovery_share: float = 1.0) -> Choice:
        """Plan the day, and again with all of tomorrow if no schedule is found for that.

        A day that falls short is not searched again: its own limits come first.
        """
        budget = self._part(self._near_share())
        if recovery_share < 1:
            budget = PlanWatch(budget, recovery_share * budget.seconds).budget()
        elif self.job.trigger.urgent:
            budget = self._ending_soon(budget)
        near, plan = self._improved(self._bound_steps(), budget, fix_step=fix_step)
        if self._tomorrow is None or self._falls_short(plan) or not self._ruins_tomorrow(plan):
            return Choice(near, plan)
        but_its_end = len(self._tomorrow.edges) - 2  # as in the check, its end targets do not count
        far, careful = self._improved(but_its_end, self._part(FAR_SHARE), fix_step=fix_step)
        today = slice(Priority.LOOKAHEAD)
        if self._shortfall(careful)[today] <= self._shortfall(plan)[today]:
            return Choice(far, replace(careful, solver_seconds=plan.solver_seconds + careful.solver_seconds))
        warnings = plan.warnings if warns_of_tomorrow(plan) else (*plan.warnings, NONE_FOUND)
        return Choice(near, replace(plan, warnings=warnings), ruins_tomorrow=True)

    def _improved(self, lookahead_steps: int, budget: Budget, *, fix_step: bool) -> tuple[Problem, Plan]:
        """Search with so many steps of tomorrow, and let any later search start from the result."""
        problem, plan = self._solve(lookahead_steps, budget, budget, fix_step=fix_step, strict=False)
        self._earlier = (*ordered_by_plan(plan.steps), *self._earlier)
        return problem, plan

    def _ending_soon(self, budget: Budget) -> Budget:
        """Return a budget that ends after `URGENT_SECONDS`, or at the first plan within limits after that."""
        costs: list[float] = []

        def note(progress: Progress) -> None:
            costs.extend(() if progress.cost is None else (progress.cost,))

        def is_enough() -> bool:
            self._was_hurried |= bool(costs) and URGENT_SECONDS <= budget.elapsed_seconds < budget.seconds
            return self._was_hurried

        return replace(budget, on_progress=note).until(is_enough)

    def _ruins_tomorrow(self, plan: Plan) -> bool:
        """Tell whether no schedule is found that keeps tomorrow's limits from where a plan ends."""
        if self._tomorrow is None or self._budget.stop.is_set():
            return False
        problem = _bare(self._day_after(plan))
        if self._needs_no_search(problem):
            return False
        budget = self._budget.share(CHECK_SHARE).until_first_plan()
        found = search.find_schedule(problem, budget, self._start(problem)).schedule
        assert found
        self._earlier = (*ordered_by_schedule(problem, found), *self._earlier)
        return bool(simulator_for(problem).run(found).breaches)

    def _near_share(self) -> float:
        """Return today's share of the time. It is small if an outage or a force may well ruin tomorrow."""
        if self._tomorrow is None:
            return FAR_SHARE
        targets = PlantState({name: tank.end_min_m3 for name, tank in self.site.reservoirs.items()})
        problem = _bare(self._tomorrow.problem(self.site, targets, self._outages))
        is_usual = not any(link.forced for link in problem.links) or self._needs_no_search(problem)
        return NEAR_SHARE if is_usual else WARY_NEAR_SHARE

    def _needs_no_search(self, problem: Problem) -> bool:
        """Tell whether an earlier schedule keeps a problem's limits, or the model's own controls do."""
        simulator, start = simulator_for(problem), self._start(problem)
        return bool(start and not simulator.run(start).breaches) or not simulator.baseline.breaches


def _bill(steps: Iterable[Step], since: datetime) -> float:
    """Return what the energy of some steps costs from a moment on."""
    hours = ((step, (step.end - max(step.start, since)) / HOUR) for step in steps)
    return sum(max(0, h) * s.price * pump.power_kw for s, h in hours for pump in s.all_pumps.values())


def _bare(tomorrow: Problem) -> Problem:
    """Return tomorrow without its margins and end limits, for which only its own search has the time."""
    tanks = tuple(replace(tank, margin_m3=0.0, top_margin_m3=0.0) for tank in tomorrow.reservoirs)
    return without_end_limits(replace(tomorrow, reservoirs=tanks))


def _course(problem: Problem, plan: Plan) -> Course:
    """Return the volumes of a plan's run at each edge, and at each fine step between."""
    day = problem.without_lookahead()
    run = simulator_for(day).run(schedule_of(day, plan.steps)).hydraulics
    assert run
    edges = [round((edge - day.edges[0]).total_seconds()) for edge in day.edges]
    seconds = sorted({*edges, *range(edges[-1], 0, -FINE_STEP_SECONDS)})
    volumes_m3 = {
        tank.name: np.interp(seconds, (0, *run.seconds), (tank.initial_m3, *course_m3)).round(COURSE_DECIMALS)
        for tank, course_m3 in zip(day.reservoirs, run.courses_m3, strict=True)
    }
    return Course(tuple(seconds), {name: tuple(row.tolist()) for name, row in volumes_m3.items()})
