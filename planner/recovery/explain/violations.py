"""The replay's breaches, joined over time and put into sentences."""

from collections.abc import Iterable, Iterator

from planner.model.limits import Breach, Measure
from planner.model.plan import Violation
from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import VOLUME_TOLERANCE_M3, Replay
from planner.recovery.explain.causes import cause
from planner.recovery.explain.words import beginning, clock, listing, number, span

_SHOWN = 4
_GAUGE_NOISE = 0.001  # of the capacity


def violations(problem: Problem, schedule: Schedule, result: Replay) -> tuple[Violation, ...]:
    """What the plan breaks within the day: one for each element, kind and unbroken stretch of steps."""
    found = []
    for spell in _spells(breach for breach in result.breaches if breach.step < problem.planned_steps):
        first, why = spell[0], cause(problem, schedule, result, spell)
        start = 0 if first.kind.startswith("daily") else first.step
        found.append(
            Violation(
                *(first.element, first.kind.value, problem.edges[start], problem.edges[spell[-1].step + 1]),
                *(_amount(spell), first.kind.unit, _sentence(problem, spell) + (why and f": {why}")),
            )
        )
    return tuple(found)


def concessions(problem: Problem, result: Replay) -> Iterator[Notice]:
    """Warnings for what gave way without breaking a limit of the day."""
    if outside := list(_starts_outside(problem, result)):
        yield Notice("start_outside_limits", f"{_some(outside)}; the first step mends it")
    if used := list(_margins_used(problem, result)):
        yield Notice("margin_reduced", f"The safety margin cannot all be kept: {_some(used)}")
    if later := _spells(breach for breach in result.breaches if breach.step >= problem.planned_steps):
        sentences = [_sentence(problem, spell) for spell in later]
        yield Notice("next_day_at_risk", f"After this plan ends, a limit may break: {_some(sentences)}")


def _some(sentences: list[str]) -> str:
    more = [f"{len(sentences) - _SHOWN} more"] if len(sentences) > _SHOWN else []
    return "; ".join(sentences[:_SHOWN] + more)


def _starts_outside(problem: Problem, result: Replay) -> Iterator[str]:
    """Limits hold at a step's end, so a level that is back within them by then breaks none."""
    broken = {breach.element for breach in result.breaches if breach.step == 0}
    for reservoir in (reservoir for reservoir in problem.reservoirs if reservoir.name not in broken):
        volume, low, high = reservoir.initial_m3, min(reservoir.min_m3), max(reservoir.max_m3)
        if max(low - volume, volume - high) > _GAUGE_NOISE * reservoir.capacity_m3:
            side = (
                f"below its minimum of {number(low)}"
                if volume < low
                else f"above its maximum of {number(high)}"
            )
            yield f"{reservoir.name} starts at {number(volume)} m3, {side} m3"


def _margins_used(problem: Problem, result: Replay) -> Iterator[str]:
    planned = range(problem.planned_steps)
    for reservoir, volumes in zip(problem.reservoirs, result.volumes_m3, strict=True):
        for margin, limits, sign, word in (
            (reservoir.margin_m3, reservoir.min_m3, 1, "above its minimum"),
            (reservoir.top_margin_m3, reservoir.max_m3, -1, "below its maximum"),
        ):
            if not margin:
                continue
            room, step = min((sign * (volumes[step] - limits[step]), step) for step in planned)
            if room < margin - VOLUME_TOLERANCE_M3:
                kept = listing([number(max(0.0, room)), number(margin)], " of ")
                yield f"{reservoir.name} keeps {kept} m3 {word} at {clock(problem, step + 1)}"


def _spells(breaches: Iterable[Breach]) -> list[list[Breach]]:
    spells: list[list[Breach]] = []
    for breach in sorted(breaches):
        last = spells[-1][-1] if spells else None
        joins = (
            last and last[:2] == breach[:2] and last.step + 1 == breach.step and last.limit == breach.limit
        )
        if joins and breach.kind != "well_hold":
            spells[-1].append(breach)
        else:
            spells.append([breach])
    return sorted(spells, key=lambda spell: spell[0].step)


def _amount(spell: list[Breach]) -> float:
    amounts = [breach.amount for breach in spell]
    return float(sum(amounts) if spell[0].kind.measure is Measure.TOTAL else max(amounts))


def _sentence(problem: Problem, spell: list[Breach]) -> str:
    first, last, amount = spell[0], spell[-1], number(_amount(spell))
    lasting = f", by up to {amount} m3 until {clock(problem, last.step + 1)}"
    return first.kind.sentence.format(
        name=first.element,
        limit=number(first.limit),
        amount=amount,
        begin=beginning(problem, first.step),
        at=clock(problem, first.step + 1),
        span=span(problem, first.step, last.step),
        extent=lasting if len(spell) > 1 else f", by {amount} m3",
    )
