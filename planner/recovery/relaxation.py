"""Relaxes a problem's limits, so that the ordinary solver can search it, and finds how far they must move."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from planner.hydraulics import search as hydraulic_search
from planner.hydraulics.simulator import EpanetSimulator
from planner.model.elements import Demand, Element, Link, Reservoir
from planner.model.limits import LOSS_KINDS, VOLUME_KINDS, Breach, LimitKind, Measure, Side
from planner.model.problem import Problem, Schedule
from planner.model.replay import Replay
from planner.solver import Budget, Outcome, find_schedule

_ROOM = 1e-6  # keeps a limit that was set from a schedule's own figure from cutting that schedule off


def relaxed(problem: Problem, result: Replay, first_steps: int | None = None) -> Problem:
    """Return the problem with each limit that may give way moved just far enough to admit a replay.

    With `first_steps`, the limits of later steps stay as they are.
    """
    steps = first_steps or problem.steps
    pairs = zip(problem.reservoirs, result.volumes_m3, strict=True)
    reservoirs = tuple(_around(problem, reservoir, volumes[:steps]) for reservoir, volumes in pairs)
    breaches = [b for b in result.breaches_before(steps) if not b.kind.priority.is_hard]
    others = [b for b in breaches if b.kind not in VOLUME_KINDS and b.kind not in LOSS_KINDS]
    moved = replace(problem, reservoirs=reservoirs).with_elements(lambda element: _excused(element, others))
    return replace(moved, demands=(*problem.demands, *_losses(problem, breaches)))


def _excused(element: Element, breaches: Sequence[Breach]) -> Element:
    """Return the element with each limit that it breaks moved to admit that."""
    for breach in breaches:
        kind = breach.kind
        if breach.element == element.name and hasattr(element, kind.field):
            value = max(0.0, admitting([breach]) + (-_ROOM if kind.side is Side.LOW else _ROOM))
            element = with_limit(element, kind, True if kind is LimitKind.WELL_HOLD else value, breach.step)
    return element


def _losses(problem: Problem, breaches: Sequence[Breach]) -> list[Demand]:
    """Return spilt water as one more demand, and unserved demand as a negative one."""
    rows: dict[str, list[float]] = {}
    for name, kind, step, amount, _ in breaches:
        if kind in LOSS_KINDS:
            row = rows.setdefault(name, [0.0] * problem.steps)
            row[step] = (amount if kind is LimitKind.SPILL else -amount) / problem.step_hours[step]
    return [Demand(name=f"{name} loss", source=name, flow_m3h=tuple(row)) for name, row in rows.items()]


def _around(problem: Problem, reservoir: Reservoir, volumes: Sequence[float]) -> Reservoir:
    """Return the reservoir with limits that admit these volumes, which may end early."""

    def lower(limit: float, volume: float) -> float:
        return limit if volume >= limit else max(0.0, volume - _ROOM)

    def higher(limit: float, volume: float) -> float:
        return limit if volume <= limit else min(reservoir.capacity_m3, volume + _ROOM)

    return replace(
        reservoir,
        min_m3=(*map(lower, reservoir.min_m3, volumes), *reservoir.min_m3[len(volumes) :]),
        max_m3=(*map(higher, reservoir.max_m3, volumes), *reservoir.max_m3[len(volumes) :]),
        end_min_m3=lower(reservoir.end_min_m3, volumes[problem.planned_steps - 1]),
        end_max_m3=higher(reservoir.end_max_m3, volumes[problem.planned_steps - 1]),
    )


def relaxed_by_a_step(problem: Problem, result: Replay) -> Problem:
    """Return the `relaxed` problem with room for a pump's step: at the end, and where a level gives way."""
    kept, reservoirs = relaxed(problem, result), []
    for old, new, volumes in zip(problem.reservoirs, kept.reservoirs, result.volumes_m3, strict=True):
        pumps = [pump for pump in problem.pumps if old.name in (pump.source, pump.target)]
        room = max(problem.step_hours) * max((max(s.flow_m3h) for p in pumps for s in p.states), default=0.0)
        lower = [max(0.0, volume - room) for volume in volumes]
        higher = [min(old.capacity_m3, volume + room) for volume in volumes]
        reservoirs.append(
            replace(
                new,
                min_m3=new.min_m3 if new.min_m3 == old.min_m3 else tuple(map(min, new.min_m3, lower)),
                max_m3=new.max_m3 if new.max_m3 == old.max_m3 else tuple(map(max, new.max_m3, higher)),
                end_min_m3=min(new.end_min_m3, lower[problem.planned_steps - 1]),
                end_max_m3=max(new.end_max_m3, higher[problem.planned_steps - 1]),
            )
        )
    return replace(kept, reservoirs=tuple(reservoirs))


def with_wells_making_room(problem: Problem, schedule: Schedule) -> Problem:
    """Return the problem with the wells forced to a schedule's flows, cut to the power that forces leave.

    Level switches give wells the first call on power. On this problem they keep the forces instead.
    """
    orders = [list(row) for row in schedule.well_flows_m3h]
    rooms_kw = {name: meter.room_kw for name, meter in problem.meters.items()}
    for step in range(problem.steps):
        left_kw = {name: row[step] for name, row in rooms_kw.items()}
        for link in problem.links:
            left_kw[link.power_station] -= link.power_kw(step, _least_setting(link, step))
        for well, row in zip(problem.wells, orders, strict=True):
            least_m3h = _least_setting(well, step)
            more_kw = well.power_kw(step, row[step]) - well.power_kw(step, least_m3h)
            if more_kw > (room_kw := max(left_kw[well.power_station], 0.0)):
                most_m3h = least_m3h + (row[step] - least_m3h) * room_kw / more_kw
                row[step] = max((level for level in well.levels_m3h if level <= most_m3h), default=most_m3h)
            left_kw[well.power_station] -= well.power_kw(step, row[step]) - well.power_kw(step, least_m3h)
    wells = tuple(replace(well, forced=tuple(row)) for well, row in zip(problem.wells, orders, strict=True))
    return replace(problem, wells=wells)


def _least_setting(link: Link, step: int) -> float:
    return link.nearest_setting(0) if (forced := link.forced_at(step)) is None else forced


def with_limit(element: Element, kind: LimitKind, value: float, step: int | None = None) -> Element:
    """Return the element with a limit loosened to `value`. A limit by step moves in `step`, or in all."""
    looser, old = min if kind.side is Side.LOW else max, getattr(element, kind.field)
    new: Any
    if isinstance(old, tuple):
        new = tuple(looser(limit, value) if step in (None, at) else limit for at, limit in enumerate(old))
    else:
        new = looser(old, value)
    return replace(element, **{kind.field: new})


def admitting(breaches: Sequence[Breach]) -> float:
    """Return the value to which one limit must move, so as to admit these breaches of it."""
    kind = breaches[0].kind
    if kind.measure is Measure.TOTAL:
        breaches = [breaches[0]._replace(amount=sum(breach.amount for breach in breaches))]
    if kind.side is Side.LOW:
        return min(breach.limit - breach.amount for breach in breaches)
    return max(breach.limit + breach.amount for breach in breaches)


def first_plan(problem: Problem, solver: str, budget: Budget) -> Outcome:
    """Search until the solver finds any schedule within all limits, however dear."""
    if problem.hydraulics:
        found = hydraulic_search.find_schedule(problem, budget.until_first_plan())
        assert found.schedule  # it may break limits
        result = EpanetSimulator(problem).run(found.schedule)
        if result.breaches:
            return Outcome(found.solver_name, lower_bound=found.lower_bound)
        return replace(found, cost=result.objective)
    return find_schedule(problem, solver, budget.until_first_plan())


def bisection(
    fails: float, works: float, search: Callable[[float], Outcome], budget: Budget, halvings: int = 0
) -> Iterator[tuple[float, Outcome]]:
    """Yield values ever nearer to `fails` for which `search` finds a schedule, each with its outcome.

    Without a number of `halvings`, it tries whole numbers until none is left between the two.
    """
    for _ in range(halvings) or count():
        middle = (fails + works) / 2 if halvings else (fails + works) // 2
        if budget.spent or middle in (fails, works):
            return
        if (found := search(middle)).schedule:
            works = middle
            yield middle, found
        else:
            fails = middle
