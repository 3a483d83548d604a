"""The same problem with its limits moved."""

from dataclasses import replace

from planner.model.elements import Demand, Reservoir, Well
from planner.model.limits import Breach
from planner.model.problem import Problem
from planner.model.replay import Replay

_ROOM_M3 = 1e-6  # keeps a limit that was set from a schedule's own volume from cutting that schedule off


def has_margins(problem: Problem) -> bool:
    return any(reservoir.margin_m3 or reservoir.top_margin_m3 for reservoir in problem.reservoirs)


def with_margins(problem: Problem) -> Problem:
    """Margins folded into the limits, which may then cross."""
    if not has_margins(problem):
        return problem
    reservoirs = tuple(
        replace(
            reservoir,
            min_m3=tuple(low + reservoir.margin_m3 for low in reservoir.min_m3),
            max_m3=tuple(high - reservoir.top_margin_m3 for high in reservoir.max_m3),
            margin_m3=0.0,
            top_margin_m3=0.0,
        )
        for reservoir in problem.reservoirs
    )
    return replace(problem, reservoirs=reservoirs)


def limits_cross(problem: Problem) -> bool:
    return any(low > high for r in problem.reservoirs for low, high in zip(r.min_m3, r.max_m3, strict=True))


def widened(problem: Problem, result: Replay) -> Problem:
    """Each limit that may give way moved just far enough to admit the replayed schedule."""
    last = problem.planned_steps - 1
    pairs = zip(problem.reservoirs, result.volumes_m3, strict=True)
    return replace(
        problem,
        reservoirs=tuple(_around(reservoir, list(volumes), last) for reservoir, volumes in pairs),
        wells=tuple(_excused(well, result.breaches) for well in problem.wells),
        demands=(*problem.demands, *_losses(problem, result.breaches)),
    )


def _around(reservoir: Reservoir, volumes: list[float], last: int) -> Reservoir:
    def lower(limit: float, volume: float) -> float:
        return limit if volume >= limit else max(0.0, volume - _ROOM_M3)

    def higher(limit: float, volume: float) -> float:
        return limit if volume <= limit else min(reservoir.capacity_m3, volume + _ROOM_M3)

    return replace(
        reservoir,
        min_m3=tuple(map(lower, reservoir.min_m3, volumes)),
        max_m3=tuple(map(higher, reservoir.max_m3, volumes)),
        end_min_m3=lower(reservoir.end_min_m3, volumes[last]),
        end_max_m3=higher(reservoir.end_max_m3, volumes[last]),
    )


def eased(problem: Problem, result: Replay) -> Problem:
    """As `widened`, with room for whole pump steps: at the end, and wherever a level limit gives way."""
    kept, reservoirs = widened(problem, result), []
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


def _excused(well: Well, breaches: tuple[Breach, ...]) -> Well:
    for breach in (breach for breach in breaches if breach.element == well.name):
        if breach.kind == "daily_min":
            well = replace(well, daily_min_m3=max(0.0, breach.limit - breach.amount - _ROOM_M3))
        elif breach.kind == "daily_max":
            well = replace(well, daily_max_m3=breach.limit + breach.amount + _ROOM_M3)
        elif breach.kind == "well_hold":
            switches = tuple(may or step == breach.step for step, may in enumerate(well.may_switch))
            well = replace(well, may_switch=switches)
    return well


def _losses(problem: Problem, breaches: tuple[Breach, ...]) -> list[Demand]:
    """Spilt water as one more demand, and unserved demand as a negative one."""
    flows: dict[str, list[float]] = {}
    hours = problem.step_hours
    for element, kind, step, amount, _ in breaches:
        if kind in ("spill", "unserved"):
            row = flows.setdefault(element, [0.0] * problem.steps)
            row[step] = (amount if kind == "spill" else -amount) / hours[step]
    return [Demand(name=f"{name} loss", source=name, flow_m3h=tuple(row)) for name, row in flows.items()]
