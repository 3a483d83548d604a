"""Lists single changes to a problem that might let a plan keep every limit."""

import math
from collections.abc import Iterator
from dataclasses import MISSING, fields, replace
from typing import NamedTuple

from planner.model.elements import Element
from planner.model.limits import LimitKind, Side
from planner.model.problem import Problem
from planner.recovery.explain.words import listing
from planner.recovery.relaxation import with_limit


class Release(NamedTuple):
    """A release drops a rule whole."""

    problem: Problem  # without the rule
    words: str


class Move(NamedTuple):
    """A move shifts one limit of one element, by as much as turns out to be needed."""

    problem: Problem  # without the limit
    element: Element
    kind: LimitKind


def trials(problem: Problem, troubled: set[str]) -> Iterator[Release | Move]:
    """Yield the changes to the plant first, since they mend the cause, and those near the trouble first."""
    pumps = sorted(problem.pumps, key=lambda pump: not troubled & {pump.name, pump.source, pump.target})
    wells = sorted(problem.wells, key=lambda well: not troubled & {well.name, well.target})
    links = (*pumps, *wells, *problem.transfers)
    for link in links:
        if forced := set(link.forced) - {None}:
            words = "return {} to service" if forced == {0} else "release {} from its forced state"
            yield Release(problem.with_change(link, forced=()), words.format(link.name))
    for well in wells:
        if not well.history.follows:
            history = replace(well.history, share=1.0, stuck_m3h=None)
            changed = problem.with_change(well, history=history, stuck_m3h=())
            yield Release(changed, f"get {well.name} to follow its order")
    for name in dict.fromkeys(link.power_station for link in links):
        yield from _moves(problem, problem.meters[name])
    for pump in pumps:
        yield from _moves(problem, pump)
        if pump.min_run_minutes or pump.min_rest_minutes:
            changed = problem.with_change(pump, min_run_minutes=0.0, min_rest_minutes=0.0)
            yield Release(changed, f"waive the minimum run and rest of {pump.name}")
    for group in problem.not_together:
        others = tuple(other for other in problem.not_together if other != group)
        yield Release(replace(problem, not_together=others), f"let {listing(group)} run together")
    for well in wells:
        if well.min_m3h < well.max_m3h and not all(well.may_switch):
            changed = problem.with_change(well, may_switch=(True,) * problem.steps)
            yield Release(changed, f"let {well.name} change its flow at any step")
        yield from _moves(problem, well)
    for transfer in problem.transfers:
        if transfer.may_stop:
            changed = problem.with_change(transfer, min_m3h=0.0, may_stop=False)
            yield Release(changed, f"let {transfer.name} run below its least flow")
        elif transfer.min_m3h:
            yield Release(problem.with_change(transfer, may_stop=True), f"let {transfer.name} stop")
        yield from _moves(problem, transfer)
    for reservoir in sorted(problem.reservoirs, key=lambda reservoir: reservoir.name not in troubled):
        yield from _moves(problem, reservoir)


def _moves(problem: Problem, element: Element) -> Iterator[Move]:
    """Yield a move for each limit that the element has. A field at its default sets no limit."""
    defaults = {each.name: each.default for each in fields(element)}
    for kind in sorted(LimitKind, key=lambda kind: -kind.priority):  # what gives way first comes first
        if kind.field in defaults and kind.remedy and kind.side is not Side.EITHER:
            if (no_limit := defaults[kind.field]) is MISSING:
                loosest = with_limit(element, kind, 0.0 if kind.side is Side.LOW else math.inf)
                no_limit = getattr(loosest, kind.field)
            if getattr(element, kind.field) != no_limit:
                yield Move(problem.with_change(element, **{kind.field: no_limit}), element, kind)
