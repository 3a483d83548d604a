"""States what a re-plan owes to the plan in force: its running step, and no change for a trivial saving."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

from planner.model.balance import minutes_to_hold, starts_left
from planner.model.elements import Link, Pump, Well
from planner.model.plan import Plan, Status, Step
from planner.model.problem import Problem, Schedule
from planner.model.replay import TIME_TOLERANCE_MINUTES
from planner.model.state import Override, by_rank
from planner.planning.solve import plan_from_schedule
from planner.planning.state.cycle_state import HeldPlan
from planner.planning.state.told import orders_in
from planner.scenario.horizon import MINUTE
from planner.site.schema import Site
from planner.solver import is_proven

# Two flows in m3/h, or two volumes in m3, count as the same within this.
TOLERANCE = 1e-3
# These warnings tell of one schedule. The others hold for any that a search could have chosen.
_OF_THE_SCHEDULE = ("rebound_peak", "water_circled", "water_returned")


def with_step_fixed(
    problem: Problem, site: Site, held: HeldPlan, overrides: Iterable[Override], deviating: Collection[str]
) -> Problem:
    """Return the problem with what each link is told going on, as far as it can, until the step ends.

    The orders are cut to the room that the problem's caps and limits leave. A pump that does not follow
    them is left free wherever its own rules may stand against them.
    """
    index = held.step_at(problem.edges[0])
    running, held_links = held.plan.steps[index], {link.name: link for link in held.problem.links}
    starts = [edge for edge in problem.edges[:-1] if edge < running.end] or [problem.edges[0]]
    ranked = by_rank(each for each in overrides if each.touches(starts[0], running.end))
    told = orders_in(site, held, index, ranked, {s.name: s.other_at(0) for s in problem.power_stations})

    def fixed(link: Any) -> Any:
        if link.name not in held_links or type(held_links[link.name]) is not type(link):
            return link  # no link, or one that the site file has gained since
        was_forced, setting = held_links[link.name].forced_at(index) is not None, told[link.name].setting
        if not was_forced:
            setting = link.nearest_setting(setting)
        if isinstance(link, Well) and not was_forced:
            # Forcing a well would also free its next step, so it is made to hold its order instead.
            history = replace(link.history, flow_m3h=setting)
            return replace(link, may_switch=(False, *link.may_switch[1:]), history=history)
        forced = list(link.forced or (None,) * problem.steps)
        for step, start in enumerate(starts):
            is_free = link.name in deviating and not _may_follow(link, setting, start - starts[0])
            if forced[step] is None and not is_free:
                forced[step] = setting
        return replace(link, forced=tuple(forced))

    return problem.with_elements(fixed)


def _may_follow(link: Link, setting: float, after: timedelta) -> bool:
    """Tell whether a link's rules let it take an ordered setting, so long after its history."""
    if not isinstance(link, Pump) or (running := link.history.state > 0) == (setting > 0):
        return True
    left_minutes = minutes_to_hold(link, running, link.history.held_minutes + after / MINUTE)
    # The new run or rest must last its minimum too, which a forced state ahead may not allow.
    is_opposed = any(state is not None and (state > 0) == running for state in link.forced)
    return left_minutes <= TIME_TOLERANCE_MINUTES and not is_opposed and (running or starts_left(link) > 0)


def agrees_with(held: HeldPlan, steps: Iterable[Step]) -> bool:
    """Tell whether these steps give every link the setting that the held plan gives it."""
    for step in steps:
        held_settings = held.running_step(step.start).settings
        for name, setting in step.settings.items():
            if not math.isclose(setting, held_settings.get(name, math.nan), abs_tol=TOLERANCE):
                return False
    return True


def schedule_of(problem: Problem, steps: Sequence[Step]) -> Schedule:
    """Return the schedule that a plan's steps hold."""
    by_step = [step.settings for step in steps]
    return Schedule.of(problem, ([settings[link.name] for settings in by_step] for link in problem.links))


def kept_plan(problem: Problem, held: HeldPlan, best: Plan) -> Plan:
    """Return the held schedule as simulated on a new problem, with the bound that `best` has proved."""
    steps = [held.running_step(edge) for edge in problem.edges[:-1]]
    plan = plan_from_schedule(problem, schedule_of(problem, steps))
    plan = replace(plan, solver_name=best.solver_name, solver_seconds=best.solver_seconds)
    if not plan.within_limits or plan.cost is None or best.lower_bound is None:
        return plan
    bound = min(best.lower_bound + best.later_cost - plan.later_cost, plan.cost)
    status: Status = "optimal" if is_proven(plan.cost, bound) else "feasible"
    warnings = [each for each in best.warnings if each.code not in _OF_THE_SCHEDULE]
    warnings += [each for each in plan.warnings if each.code in _OF_THE_SCHEDULE]
    return replace(plan, lower_bound=bound, status=status, warnings=tuple(warnings))


def is_worth_keeping(problem: Problem, kept: Plan, best: Plan, min_saving_percent: float) -> bool:
    """Tell whether a kept schedule holds its limits and margins, and the best plan saves too little."""
    if not kept.within_limits or kept.cost is None or best.cost is None:
        return False
    # Negative prices can cancel positive ones, so the yardstick is the size of each step's bill.
    turnover = sum(
        abs(load.power_kw * load.price) * hours
        for step, hours in zip(kept.steps, problem.step_hours, strict=True)
        for load in step.power_stations.values()
    )
    running_cost = kept.cost - (kept.cost_breakdown.demand_charge if kept.cost_breakdown else 0.0)
    least_saving = max(turnover, abs(running_cost)) * min_saving_percent / 100
    saving = kept.cost + kept.later_cost - best.cost - best.later_cost
    saves_little = is_proven(saving, 0.0) or saving <= least_saving
    return saves_little and _keeps_margins(problem, kept, best)


def _keeps_margins(problem: Problem, kept: Plan, best: Plan) -> bool:
    """Tell whether a kept schedule leaves half of each margin, or as much of it as the best plan does."""
    for reservoir in problem.reservoirs:
        for index, steps in enumerate(zip(kept.steps, best.steps, strict=True)):
            volume, other = (step.reservoirs[reservoir.name].volume_m3 for step in steps)
            low = min(other, reservoir.min_m3[index] + reservoir.margin_m3 / 2)
            high = max(other, reservoir.max_m3[index] - reservoir.top_margin_m3 / 2)
            if not low - TOLERANCE <= volume <= high + TOLERANCE:
                return False
    return True
