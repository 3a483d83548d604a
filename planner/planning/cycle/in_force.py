"""What a re-plan owes to the plan in force: its running step, and no change for a trivial saving."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TypeVar

from planner.model.elements import Pump, Transfer, Well
from planner.model.plan import Plan, Status, Step
from planner.model.problem import Problem, Schedule
from planner.planning.solve import plan_from_schedule
from planner.planning.state.carry import forced_wells
from planner.planning.state.cycle_state import HeldPlan
from planner.solver import PROOF_GAP, is_proven

Order = TypeVar("Order", bound=float)


def frozen(problem: Problem, held: HeldPlan, deviating: Collection[str]) -> Problem:
    """The first step goes on as it began. What does not follow the plan anyway is left as it is."""
    index = held.step_at(problem.edges[0])
    step, released = held.plan.steps[index], forced_wells(held.problem, index)
    return replace(
        problem,
        pumps=tuple(
            p if p.name in deviating else _frozen_pump(p, step, problem.steps) for p in problem.pumps
        ),
        wells=tuple(_frozen_well(w, step, w.name in deviating, w.name in released) for w in problem.wells),
        transfers=tuple(_frozen_transfer(link, step, problem.steps) for link in problem.transfers),
    )


def same_orders(one: Step, other: Step) -> bool:
    def close(flows: dict[str, float], others: dict[str, float]) -> bool:
        return all(math.isclose(flow, others.get(name, -1), abs_tol=1e-3) for name, flow in flows.items())

    return one.pumps == other.pumps and close(
        {**one.wells, **one.transfers}, {**other.wells, **other.transfers}
    )


def schedule_of(problem: Problem, steps: Sequence[Step]) -> Schedule:
    return Schedule(
        tuple(tuple(step.pumps[pump.name].state for step in steps) for pump in problem.pumps),
        tuple(tuple(step.wells[well.name] for step in steps) for well in problem.wells),
        tuple(tuple(step.transfers[link.name] for step in steps) for link in problem.transfers),
    )


def kept_plan(problem: Problem, held: HeldPlan, best: Plan) -> Plan:
    """The held schedule under a new problem, with the bound that the search for `best` has proved."""
    steps = [held.plan.steps[held.step_at(edge)] for edge in problem.edges[:-1]]
    plan = plan_from_schedule(problem, schedule_of(problem, steps))
    plan = replace(plan, solver_name=best.solver_name, solver_seconds=best.solver_seconds)
    if not plan.within_limits or plan.cost is None or best.lower_bound is None:
        return plan
    bound = min(best.lower_bound, plan.cost)
    status: Status = "optimal" if is_proven(plan.cost, bound) else "feasible"
    return replace(plan, lower_bound=bound, status=status, warnings=best.warnings)


def is_worth_keeping(problem: Problem, kept: Plan, best: Plan, min_saving_percent: float) -> bool:
    if (
        not kept.within_limits
        or kept.cost is None
        or best.cost is None
        or not _keeps_margins(problem, kept, best)
    ):
        return False
    # Negative prices can cancel positive ones, so the yardstick is the size of each step's bill.
    turnover = sum(
        abs(load.power_kw * load.price) * hours
        for step, hours in zip(kept.steps, problem.step_hours, strict=True)
        for load in step.power_stations.values()
    )
    return kept.cost - best.cost <= max(PROOF_GAP, max(turnover, abs(kept.cost)) * min_saving_percent / 100)


def _keeps_margins(problem: Problem, kept: Plan, best: Plan) -> bool:
    """Half of each margin, or as much of it as the new plan would."""
    for reservoir in problem.reservoirs:
        for index, steps in enumerate(zip(kept.steps, best.steps, strict=True)):
            volume, other = (step.reservoirs[reservoir.name].volume_m3 for step in steps)
            low = min(other, reservoir.min_m3[index] + reservoir.margin_m3 / 2)
            high = max(other, reservoir.max_m3[index] - reservoir.top_margin_m3 / 2)
            if not low - 1e-3 <= volume <= high + 1e-3:
                return False
    return True


def _frozen_pump(pump: Pump, step: Step, steps: int) -> Pump:
    if pump.name not in step.pumps or step.pumps[pump.name].state >= len(pump.states):
        return pump
    return replace(pump, forced=_first_forced(pump.forced, step.pumps[pump.name].state, steps))


def _frozen_transfer(transfer: Transfer, step: Step, steps: int) -> Transfer:
    if transfer.name not in step.transfers:
        return transfer
    return replace(transfer, forced=_first_forced(transfer.forced, step.transfers[transfer.name], steps))


def _frozen_well(well: Well, step: Step, deviating: bool, released: bool) -> Well:
    """Forcing a well would also free its next step, so an ordinary one is held instead."""
    if well.name not in step.wells:
        return well
    flow = well.history.flow_m3h if deviating and well.history.flow_m3h is not None else step.wells[well.name]
    if released:
        return replace(well, forced=_first_forced(well.forced, flow, len(well.may_switch)))
    return replace(
        well, may_switch=(False, *well.may_switch[1:]), history=replace(well.history, flow_m3h=flow)
    )


def _first_forced(forced: tuple[Order | None, ...], order: Order, steps: int) -> tuple[Order | None, ...]:
    """An outage wins."""
    forced = forced or (None,) * steps
    return (order if forced[0] is None else forced[0], *forced[1:])
