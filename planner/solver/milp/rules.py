"""States each rule of the problem as rows of the MILP. `RULES`, at the end, lists them.

To add a rule, write a function that calls `model.limit`, and list it. `model.row` is for what can never
give way, such as the definition of a variable.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable
from itertools import accumulate, product

from planner.model.elements import Link, PowerStation, Pump, Reservoir, Transfer, Well
from planner.model.limits import LimitKind, Priority, weigh
from planner.model.problem import Problem
from planner.solver.milp.costs import demand_charges, later_costs, own_generation, running_costs
from planner.solver.milp.model import Model, most_m3h
from planner.solver.milp.states import RunningTotals, StateColumns, constant
from planner.solver.params import MILP
from planner.solver.program import Terms, merged, minus, scaled, total

Rule = Callable[..., None]

_SAME_MINUTES = 1e-6


def formulate(
    problem: Problem,
    soft: Iterable[Priority] = (),
    state_form: type[StateColumns] = RunningTotals,
    is_late: Callable[[], bool] = lambda: False,
    *,
    open_start: bool = False,
) -> Model:
    """Return a problem as a MILP, in which the limits of the `soft` priorities may give way.

    With `open_start`, the initial volumes are variables. Raise OutOfTimeError as soon as `is_late` says so.
    """
    model = Model(problem, soft, state_form, is_late)
    if open_start:
        model.initial_m3 = {each.name: model.column(0, each.capacity_m3) for each in problem.reservoirs}
    for rule in RULES:
        rule(model)
    model.cost = merged(model.cost)
    return model


def one_state_a_step(model: Model, pump: Pump) -> None:
    """A pump takes one of its states in each step."""
    states = model.states[pump.name] = model.state_form(model, pump, model.problem.step_hours)
    model.running[pump.name] = [total(chosen) for chosen in states.chosen]
    model.flow_m3h[pump.name] = [states.flow_m3h(step) for step in range(model.problem.steps)]
    if len(pump.states) > 2:
        for running in model.running[pump.name]:
            model.row(running, high=1)


def forced_states(model: Model, pump: Pump) -> None:
    """A pump takes the state that is forced on it. An outage never gives way."""
    for step, state in enumerate(pump.forced):
        if state == 0:
            model.row(model.running[pump.name][step], high=0)
        elif state is not None:
            model.limit(LimitKind.FORCED, model.states[pump.name].chosen[step][state - 1], low=1)


def held_states(model: Model, pump: Pump) -> None:
    """A pump keeps its state wherever it may not switch."""
    chosen = model.states[pump.name].chosen
    for step, may_switch in enumerate(pump.may_switch[1:], 1):
        if not may_switch:
            for before, after in zip(chosen[step - 1], chosen[step], strict=True):
                model.limit(LimitKind.FORCED, minus(after, before), 0, 0)


def carried_run_or_rest(model: Model, pump: Pump) -> None:
    """The run or rest that is under way lasts its minimum, unless a forced state ends it first."""
    was_running = pump.history.state > 0
    kind = LimitKind.MIN_RUN if was_running else LimitKind.MIN_REST
    least_minutes = pump.min_run_minutes if was_running else pump.min_rest_minutes
    left_minutes = least_minutes - pump.history.held_minutes
    for step, running in enumerate(model.running[pump.name]):
        forced = pump.forced_at(step)
        if left_minutes <= _SAME_MINUTES or (forced is not None and (forced > 0) != was_running):
            return
        model.limit(kind, running, was_running, was_running)
        left_minutes -= 60 * model.problem.step_hours[step]


def starts_and_stops(model: Model, pump: Pump) -> None:
    """A pump runs for its minimum run after each start, and rests for its minimum rest after each stop.

    This also creates `model.starts`, but only for a pump that needs it: name any new reason below.
    """
    if not (pump.min_run_minutes or pump.min_rest_minutes or pump.start_cost or pump.max_starts is not None):
        return
    running = model.running[pump.name]
    before = [constant(pump.history.state > 0), *running]
    starts = model.starts[pump.name] = [model.column(0, 1) for _ in running]
    stops = [model.column(0, 1) for _ in running]
    minutes = list(accumulate((60 * hours for hours in model.problem.step_hours), initial=0.0))
    for step, runs in enumerate(running):
        model.row(minus(starts[step] + before[step], stops[step] + runs), 0, 0)
        for kind, changes, least_minutes, holds in (
            (LimitKind.MIN_RUN, starts, pump.min_run_minutes, runs),
            (LimitKind.MIN_REST, stops, pump.min_rest_minutes, minus(constant(1), runs)),
        ):
            first = min(step, bisect_right(minutes, minutes[step] - least_minutes + _SAME_MINUTES))
            model.limit(kind, minus(total(changes[first : step + 1]), holds), high=0)


def max_starts(model: Model, pump: Pump) -> None:
    """A pump starts no more often in the planning day than its cap allows."""
    if pump.max_starts is not None:
        starts = total(model.starts[pump.name][: model.problem.planned_steps])
        model.limit(LimitKind.MAX_STARTS, starts, high=max(0, pump.max_starts - pump.history.starts_used))


def well_flows(model: Model, well: Well) -> None:
    """A well is ordered its forced flows, and holds any other order until its next switching time."""
    carried_m3h = well.history.flow_m3h
    before = None if carried_m3h is None else constant(carried_m3h)
    for step in range(model.problem.steps):
        if (forced := well.forced_at(step)) is not None:
            flow, carried_m3h = constant(forced), None
        elif before is None or well.may_switch[step]:
            flow, carried_m3h = _new_flow(model, well, step, None), None
        elif LimitKind.WELL_HOLD.priority in model.soft and step < model.problem.planned_steps:
            flow = _new_flow(model, well, step, carried_m3h)
            model.limit(LimitKind.WELL_HOLD, minus(flow, before), 0, 0)
        else:
            flow = before
        model.flow_m3h[well.name].append(flow)
        before = flow if forced is None else None


def _new_flow(model: Model, well: Well, step: int, carried_m3h: float | None) -> Terms:
    """Return a flow that is in the well's range or one of its levels, or else is the carried flow."""

    def takes(flow_m3h: float) -> Terms:
        [(column, _)] = binary = model.binary()
        model.flow_choices[well.name].append((step, flow_m3h, column))
        return binary

    if not well.is_continuous:
        levels = well.levels_m3h or (well.min_m3h,)
        lowest, *others = sorted(level for level in {*levels, carried_m3h} if level is not None)
        chosen = [takes(level) for level in others]
        if len(chosen) > 1:
            model.row(total(chosen), high=1)
        return constant(lowest) + total(map(scaled, chosen, [level - lowest for level in others]))
    if carried_m3h is None or well.min_m3h <= carried_m3h <= well.max_m3h:
        return model.column(well.min_m3h, well.max_m3h)
    kept, free = takes(carried_m3h), model.column(0, well.max_m3h)
    model.row(free + scaled(kept, well.min_m3h), low=well.min_m3h)
    model.row(free + scaled(kept, well.max_m3h), high=well.max_m3h)
    return free + scaled(kept, carried_m3h)


def daily_licence(model: Model, well: Well) -> None:
    """A well draws between its daily minimum and maximum, counting what it has drawn already."""
    drawn_m3 = model.moved_m3(well) + constant(well.history.drawn_m3)
    model.limit(LimitKind.DAILY_MAX, drawn_m3, well.daily_min_m3 or -math.inf, well.daily_max_m3)


def volume_limits(model: Model, well: Well) -> None:
    """A well draws no more than its period's licence has left, and no less than its take-or-pay asks."""
    drawn_m3 = model.moved_m3(well) + constant(well.history.drawn_m3)
    model.limit(LimitKind.VOLUME_MAX, drawn_m3, high=well.left_m3)
    model.limit(LimitKind.VOLUME_MIN, drawn_m3, low=well.due_m3 or -math.inf)


def transfer_flows(model: Model, transfer: Transfer) -> None:
    """A transfer takes its forced flow, or any in its range. It may fall short if its source runs empty."""
    for step in range(model.problem.steps):
        forced = transfer.forced_at(step)
        low, high = (transfer.nearest_setting(0.0), transfer.max_m3h) if forced is None else (forced, forced)
        if low > 0 and Priority.FORCED in model.soft:
            flow = model.column(0, high)
            model.soft_row(Priority.FORCED, 1 / low, flow, low=low)
        else:
            flow = model.column(low, high)
        model.flow_m3h[transfer.name].append(flow)


def transfer_stops(model: Model, transfer: Transfer) -> None:
    """A transfer that may stop, or that excludes others, is either off or in its range."""
    if transfer.may_stop or any(transfer.name in group for group in model.problem.not_together):
        running = model.running[transfer.name] = [model.binary() for _ in range(model.problem.steps)]
        for step, (flow, runs) in enumerate(zip(model.flow_m3h[transfer.name], running, strict=True)):
            forced = transfer.forced_at(step)
            model.row(minus(flow, scaled(runs, forced or transfer.max_m3h)), high=0)
            if transfer.may_stop and forced is None:
                model.row(minus(flow, scaled(runs, transfer.min_m3h)), low=0)


def water_balance(model: Model, reservoir: Reservoir, step: int) -> None:
    """A volume is the one before, plus what flows in, less what flows out, is drawn or is spilt."""
    problem, name, hours = model.problem, reservoir.name, model.problem.step_hours[step]
    demand_m3h = sum(demand.flow_m3h[step] for demand in problem.demands if demand.source == name)
    demand_m3 = demand_m3h * hours
    unserved = model.slack(*weigh(problem, LimitKind.UNSERVED, step), demand_m3) if demand_m3 > 0 else []
    spill = model.slack(*weigh(problem, LimitKind.SPILL, step))
    unpumped = model.unpumped_m3.get(name, model.initial_m3[name])
    for link, sign in _links_at(name, (*problem.wells, *problem.transfers)):
        unpumped = unpumped + scaled(model.given_m3h(link, step), sign * hours)
    unpumped = merged(minus(unpumped + unserved, spill + constant(demand_m3)))
    if len(unpumped) > MILP.longest_sum:
        long_sum, unpumped = unpumped, model.column(-math.inf)
        model.row(minus(long_sum, unpumped), 0, 0)
    model.unpumped_m3[name] = unpumped
    volume = unpumped + total(
        scaled(model.states[pump.name].delivered_m3(step), sign)
        for pump, sign in _links_at(name, problem.pumps)
    )
    model.volume_m3[name].append(volume)
    if step >= problem.planned_steps:
        return
    # Only a full reservoir spills, and only an empty one fails its demand. Otherwise a solution could
    # shed water or demand early to keep a limit, which no plant does.
    if spill:
        full = model.binary()
        model.row(minus(spill, scaled(full, _most_spill_m3(problem, reservoir, step, demand_m3h))), high=0)
        model.row(minus(volume, scaled(full, reservoir.capacity_m3)), low=0)
    if unserved:
        empty = model.binary()
        model.row(minus(unserved, scaled(empty, demand_m3)), high=0)
        model.row(volume + scaled(empty, reservoir.capacity_m3), high=reservoir.capacity_m3)


def _links_at(reservoir: str, links: Iterable[Link]) -> list[tuple[Link, int]]:
    """Return the links that fill a reservoir, with 1, and those that drain it, with -1."""
    return [(k, sign) for k in links if (sign := (k.target == reservoir) - (k.source == reservoir))]


def _most_spill_m3(problem: Problem, reservoir: Reservoir, step: int, demand_m3h: float) -> float:
    """Return a bound on what can spill in a step."""
    inflow_m3h = sum(most_m3h(link, step) for link in problem.links if link.target == reservoir.name)
    excess_m3 = max(0.0, reservoir.initial_m3 - reservoir.capacity_m3) if step == 0 else 0.0
    return max(0.0, (inflow_m3h - demand_m3h) * problem.step_hours[step] + excess_m3)


def level_limits(model: Model, reservoir: Reservoir, step: int) -> None:
    """A volume stays between its minimum and maximum. Empty and full never give way."""
    volume, capacity = model.volume_m3[reservoir.name][step], reservoir.capacity_m3
    low, high = reservoir.min_m3[step], reservoir.max_m3[step]
    priority, weight = weigh(model.problem, LimitKind.BELOW_MIN, step)
    if priority in model.soft:
        model.row(volume, 0, capacity)
        low, high = low if low > 0 else -math.inf, high if high < capacity else math.inf
        model.soft_row(priority, weight, volume, low, high)
    else:
        model.row(volume, max(low, 0), min(high, capacity))


def end_targets(model: Model, reservoir: Reservoir, step: int) -> None:
    """A reservoir ends the planning day within its end limits."""
    if step == model.problem.planned_steps - 1:
        volume = model.volume_m3[reservoir.name][step]
        model.limit(LimitKind.END_BELOW_MIN, volume, reservoir.end_min_m3 or -math.inf, reservoir.end_max_m3)


def margins(model: Model, reservoir: Reservoir, step: int) -> None:
    """A volume keeps its margins as far as it can. They count only where they are soft."""
    if Priority.MARGINS in model.soft:
        low = reservoir.min_m3[step] + reservoir.margin_m3 if reservoir.margin_m3 else -math.inf
        high = reservoir.max_m3[step] - reservoir.top_margin_m3 if reservoir.top_margin_m3 else math.inf
        volume = model.volume_m3[reservoir.name][step]
        model.soft_row(Priority.MARGINS, model.problem.step_hours[step], volume, low, high)


def turnover(model: Model, reservoir: Reservoir) -> None:
    """A reservoir's highest volume of the day lies at least its turnover above its lowest."""
    known_m3 = (*reservoir.earlier_m3, reservoir.initial_m3)
    if reservoir.min_turnover_m3 <= max(known_m3) - min(known_m3):
        return
    planned = model.problem.planned_steps
    limits_m3 = (
        (0.0, reservoir.capacity_m3)
        if Priority.RESERVES in model.soft
        else reservoir.min_m3 + reservoir.max_m3
    )
    bottom_m3, top_m3 = min(*known_m3, *limits_m3), max(*known_m3, *limits_m3)
    swing: Terms = []
    for sign, so_far_m3 in ((1, max(known_m3)), (-1, min(known_m3))):
        # The extreme goes no further than the one volume that a binary picks.
        volumes = [constant(so_far_m3), *model.volume_m3[reservoir.name][:planned]]
        extreme, picks = model.column(bottom_m3, top_m3), [model.binary() for _ in volumes]
        model.row(total(picks), 1, 1)
        for volume, pick in zip(volumes, picks, strict=True):
            beyond = scaled(minus(extreme, volume), sign)
            model.row(beyond + scaled(pick, top_m3 - bottom_m3), high=top_m3 - bottom_m3)
        swing += scaled(extreme, sign)
    model.limit(LimitKind.TURNOVER, swing, low=reservoir.min_turnover_m3)


def one_link_at_a_time(model: Model, group: tuple[str, ...]) -> None:
    """At most one pump or transfer of a group runs in each step."""
    rows = [running for name, running in model.running.items() if name in group]
    for running in zip(*rows, strict=True):
        model.row(total(running), high=1)


def power_cap(model: Model, station: PowerStation) -> None:
    """The links on a power station draw no more than the other load leaves of its cap."""
    for step, (load, room_kw) in enumerate(zip(model.load_kw(station.name), station.room_kw, strict=True)):
        model.limit(LimitKind.POWER_CAP, load, high=room_kw, step=step)


def for_each(group: str, *rules: Rule) -> Rule:
    """Return a rule that applies `rules` to each member of one of the problem's groups in turn."""

    def apply(model: Model) -> None:
        for member, rule in product(getattr(model.problem, group), rules):
            rule(model, member)

    return apply


def in_each_step(*rules: Rule) -> Rule:
    """Return a rule for an element that applies `rules` to it step by step."""

    def apply(model: Model, element: object) -> None:
        for step, rule in product(range(model.problem.steps), rules):
            rule(model, element, step)

    return apply


# A rule may use the variables that those before it create. The order of rows and columns steers HiGHS,
# so a change of order may pick another of several equally cheap plans.
RULES = (
    for_each(
        "pumps",
        one_state_a_step,
        forced_states,
        held_states,
        carried_run_or_rest,
        starts_and_stops,
        max_starts,
    ),
    for_each("wells", well_flows, daily_licence, volume_limits),
    for_each("transfers", transfer_flows, transfer_stops),
    for_each("reservoirs", in_each_step(water_balance, level_limits, end_targets, margins)),
    for_each("reservoirs", turnover),
    for_each("not_together", one_link_at_a_time),
    for_each("power_stations", power_cap, demand_charges, own_generation),
    running_costs,
    later_costs,
)
