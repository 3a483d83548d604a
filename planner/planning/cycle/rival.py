"""Carries the baseline's plant from day to day, so that the days' savings add up to the period's.

Where peaks, volume limits or stored water tie the days together, a baseline that began each day from the
planner's state would inherit all that earlier plans have done.
"""

from dataclasses import replace
from itertools import pairwise

from planner.model.problem import Problem
from planner.model.state import PlantState
from planner.planning.baseline.cost import gains_m3, storage_allowance
from planner.planning.cycle.in_force import schedule_of
from planner.planning.simulators import simulator_for
from planner.planning.state.carry import at_day_start
from planner.planning.state.cycle_state import HeldPlan, Rival
from planner.scenario.horizon import DAY, day_of
from planner.scenario.periods import charged_days
from planner.site.schema import Site


def with_rival(site: Site, held: HeldPlan, state: PlantState, before: HeldPlan | None) -> HeldPlan:
    """Return a plan with its rival and, if it is for a whole day, with that rival's cost as its baseline.

    The rival goes on from that of the plan `before`, of this day or the last, or else from `state`.
    """
    plan, data = held.plan, held.inputs.data
    is_same_day = before is not None and before.plan.valid_until == plan.valid_until
    if plan.valid_from != data.edges[0] or plan.baseline_cost is None or plan.cost_breakdown is None:
        return replace(held, rivals=before.rivals) if before and is_same_day else held
    start = before.rivals[not is_same_day] if before and before.rivals else Rival(state, {})
    day, ours = day_of(site, plan.valid_from), held.problem.without_lookahead()
    planned = simulator_for(ours).run(schedule_of(ours, plan.steps))
    theirs = data.problem(site, start.state, held.inputs.outages)
    baseline = simulator_for(theirs).baseline

    # What the peaks differ by, and has not been counted yet, is spread over the days that are left.
    cost, counted = (
        baseline.cost - baseline.cost_breakdown.demand_charge + planned.cost_breakdown.demand_charge,
        {},
    )
    for _, charge in ours.charges:
        key, days_left = charge.key, charged_days(site, charge.key, day)
        whole = charge.per_kw * (baseline.peaks_kw[key] - max(planned.peaks_kw[key], charge.expected_kw))
        # After a gap or a reload the count is lost, so the past days' share stands in.
        is_lost = key in start.state.peaks_kw and key not in start.counted
        so_far = start.counted.get(key, is_lost * whole * (1 - days_left / charge.period_days))
        share = (whole - so_far) / days_left * any(charge.applies or (True,))
        cost += share
        if charge.period_end != day + DAY:
            counted[key] = so_far + share
    cost += storage_allowance(ours, gains_m3(ours, planned), gains_m3(theirs, baseline), (planned, baseline))
    end = at_day_start(site, replace(_end_state(theirs), draws_m3=start.state.draws_m3), day + DAY)
    return replace(held, plan=replace(plan, baseline_cost=cost), rivals=(start, Rival(end, counted)))


def _end_state(problem: Problem) -> PlantState:
    """Return the state in which the baseline ends a day."""
    simulator = simulator_for(problem)
    state = simulator.initial_state()
    for step, (times, settings) in enumerate(
        zip(pairwise(problem.edges), simulator.baseline_settings(), strict=True)
    ):
        demands_m3h = {demand.name: demand.flow_m3h[step] / demand.share for demand in problem.demands}
        state = simulator.advance(state, *times, settings, demands_m3h).state
    return state
