"""Joins the replay's breaches over time, and puts them into sentences."""

from collections.abc import Iterable, Iterator

from planner.hydraulics.checks import is_cut_off
from planner.model.elements import Pump
from planner.model.limits import DAY_KINDS, Breach, LimitKind, Measure
from planner.model.plan import Violation
from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import VOLUME_TOLERANCE_M3, Replay
from planner.recovery.explain.causes import cause
from planner.recovery.explain.model_causes import model_cause
from planner.recovery.explain.words import beginning, clock, excess, quantity, span

_CUT_OFF = "{name} has no supply {span}"
_SHOWN = 4  # sentences in one warning
_GAUGE_NOISE = 0.001  # of the capacity
# Finding a cause takes a pass over all steps, after the time limit. So only so many violations get one.
_MOST_CAUSES, _MOST_CAUSE_STEPS = 200, 200_000


def violations(problem: Problem, schedule: Schedule, result: Replay) -> tuple[Violation, ...]:
    """Return what the plan breaks within the day, for each element, kind and unbroken stretch of steps."""
    found: list[Violation] = []
    most_causes = min(_MOST_CAUSES, _MOST_CAUSE_STEPS // problem.steps)
    explain = model_cause if result.hydraulics else cause
    displaced = list(_displaced_forces(problem, schedule))
    named = {(breach.element, breach.kind, breach.step) for breach in displaced}
    others = [b for b in result.breaches if (b.element, b.kind, b.step) not in named]
    # A force that has given way makes spells of its own, since their cause is another.
    spells = [
        s for part in (others, displaced) for s in _spells(b for b in part if b.step < problem.planned_steps)
    ]
    for spell in sorted(spells, key=lambda spell: spell[0].step):
        first, why = spell[0], explain(problem, schedule, result, spell) if len(found) < most_causes else ""
        start = problem.edges[0 if first.kind in DAY_KINDS else first.step]
        end, message = problem.edges[spell[-1].step + 1], _sentence(problem, spell) + (why and f": {why}")
        kind = first.kind
        found.append(Violation(first.element, kind.value, start, end, _amount(spell), kind.unit, message))
    return tuple(found)


def concessions(problem: Problem, result: Replay) -> Iterator[Notice]:
    """Yield warnings for what gave way without breaking a limit of the day."""
    if outside := list(_starts_outside(problem, result)):
        yield Notice("start_outside_limits", f"{_some(outside)}; the first step mends it")
    if used := list(_margins_used(problem, result)):
        yield Notice("margin_reduced", f"The safety margin cannot all be kept: {_some(used)}")
    if later := _spells(breach for breach in result.breaches if breach.step >= problem.planned_steps):
        clauses = [_sentence(problem, spell) for spell in later]
        yield Notice("next_day_at_risk", f"After this plan ends, a limit may break: {_some(clauses)}")


def sentences(problem: Problem, breaches: Iterable[Breach]) -> str:
    """Word the first few spells of some breaches, the gravest first."""
    spells = sorted(_spells(breaches), key=lambda spell: spell[0].kind.priority)
    return _some([_sentence(problem, spell) for spell in spells])


def _displaced_forces(problem: Problem, schedule: Schedule) -> Iterator[Breach]:
    """Yield a breach for each step in which a force has given way before the search, and is not kept."""
    for link, settings in zip(problem.links, schedule.settings, strict=True):
        for step, force in enumerate(link.displaced):
            if force and settings[step] != force.setting:
                given, wanted = settings[step], force.setting
                if isinstance(link, Pump):
                    given, wanted = link.flow_m3h(step, given), link.flow_m3h(step, wanted)
                yield Breach(link.name, LimitKind.FORCED, step, abs(wanted - given), wanted)


def _some(clauses: list[str]) -> str:
    more = [f"{len(clauses) - _SHOWN} more"] if len(clauses) > _SHOWN else []
    return "; ".join(clauses[:_SHOWN] + more)


def _starts_outside(problem: Problem, result: Replay) -> Iterator[str]:
    """Yield the levels that start outside their limits, but are back by the first step's end."""
    broken = {breach.element for breach in result.breaches if breach.step == 0}
    for reservoir in (reservoir for reservoir in problem.reservoirs if reservoir.name not in broken):
        volume, low, high = reservoir.initial_m3, min(reservoir.min_m3), max(reservoir.max_m3)
        if max(low - volume, volume - high) > _GAUGE_NOISE * reservoir.capacity_m3:
            side, limit = ("below its minimum", low) if volume < low else ("above its maximum", high)
            start, bound = (problem.display.content(reservoir.name, m3) for m3 in (volume, limit))
            yield f"{reservoir.name} starts at {start}, {side} of {bound}"


def _margins_used(problem: Problem, result: Replay) -> Iterator[str]:
    """Yield where each margin that is not kept whole is at its smallest."""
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
                kept, whole = (
                    problem.display.difference(reservoir.name, limits[step], limits[step] + sign * m3)
                    for m3 in (max(0.0, room), margin)
                )
                share = f"{kept.split()[0]} of {whole}"  # with the unit only once
                yield f"{reservoir.name} keeps {share} {word} at {clock(problem, step + 1)}"


def _spells(breaches: Iterable[Breach]) -> list[list[Breach]]:
    """Group the breaches into spells: the same limit, broken in consecutive steps."""
    spells: list[list[Breach]] = []
    for breach in sorted(breaches):
        if spells and _continues(spells[-1][-1], breach):
            spells[-1].append(breach)
        else:
            spells.append([breach])
    return sorted(spells, key=lambda spell: spell[0].step)


def _continues(last: Breach, breach: Breach) -> bool:
    """Tell whether a breach belongs to the spell of the one before it."""
    return (
        breach == last._replace(step=last.step + 1, amount=breach.amount)
        and breach.kind is not LimitKind.WELL_HOLD  # each change of flow stands alone
        and is_cut_off(breach) == is_cut_off(last)
    )


def _amount(spell: list[Breach]) -> float:
    amounts = [breach.amount for breach in spell]
    return float(sum(amounts) if spell[0].kind.measure is Measure.TOTAL else max(amounts))


def _sentence(problem: Problem, spell: list[Breach]) -> str:
    """Fill in the sentence of the spell's kind of limit."""
    first, last, amount = spell[0], spell[-1], excess(problem, spell[0], _amount(spell))
    lasting = f", by up to {amount} until {clock(problem, last.step + 1)}"
    return (_CUT_OFF if is_cut_off(first) else first.kind.sentence).format(
        name=first.element,
        limit=quantity(problem, first.kind, first.element, first.limit),
        amount=amount,
        begin=beginning(problem, first.step),
        at=clock(problem, first.step + 1),
        span=span(problem, first.step, last.step),
        extent=lasting if len(spell) > 1 else f", by {amount}",
    )
