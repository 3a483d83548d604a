"""Compares outages and forces by what they come to for each link, however they were declared."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import groupby, islice, takewhile
from operator import eq
from typing import NamedTuple

from planner.model.state import Override, by_rank, edges_of
from planner.planning.state.declared import lasts_past
from planner.scenario.forces import rulings
from planner.site.schema import Site


class OverrideChange(NamedTuple):
    """An override change is a moment from which a link is held otherwise than it was to be."""

    start: datetime
    before: Override | None  # None: the link is free
    after: Override | None


def override_changes(
    site: Site, old: Sequence[Override], new: Sequence[Override], start: datetime
) -> list[OverrideChange]:
    """Return where two lists of overrides, each in the order of declaration, differ from a moment on."""
    changes: list[OverrideChange] = []
    if old != new:
        for before, after in zip(_by_link(site, old), _by_link(site, new), strict=True):
            if before != after:
                changes += _changes_of_link(before, after, start)
        changes += islice(_changes_of_rank(site, old, new, start), 1)
    return sorted(changes, key=lambda change: change.start)


def ended_in_step(
    site: Site, overrides: Sequence[Override], began: datetime, ends: datetime, now: datetime
) -> Iterator[OverrideChange]:
    """Yield a change for each link whose override rules a step, but has ended inside it by `now`."""
    if not any(each.end and began < each.end <= now for each in overrides):
        return
    touching = [each for each in overrides if each.touches(began, ends)]
    for ranked in filter(None, _by_link(site, touching)):
        planned, after = ranked[-1], _ruling(ranked, now)
        if planned.end and planned.end <= now and _setting(planned) != _setting(after):
            yield OverrideChange(now, planned, after)
    if change := _change_of_rank(site, touching, [each for each in touching if lasts_past(each, now)], now):
        yield change


def _by_link(site: Site, overrides: Iterable[Override]) -> Iterator[list[Override]]:
    """Yield, for each link, its own overrides and its power station's by rank."""
    ranked = by_rank(overrides)
    for name, link in site.links.items():
        yield [each for each in ranked if each.element in (name, link.power_station)]


def _changes_of_link(old: list[Override], new: list[Override], start: datetime) -> Iterator[OverrideChange]:
    """Yield the first moment of each stretch in which one link's ranked overrides give different settings."""
    moments = _moments((*old, *new), start)
    for (before, after), stretch in groupby(moments, lambda at: (_ruling(old, at), _ruling(new, at))):
        if _setting(before) != _setting(after):
            yield OverrideChange(next(stretch), before, after)


def _changes_of_rank(
    site: Site, old: Sequence[Override], new: Sequence[Override], start: datetime
) -> Iterator[OverrideChange]:
    """Yield a change for each moment from which forces that may conflict rank otherwise."""
    shared = sum(takewhile(bool, map(eq, old, new)))  # these come first in both, and so keep their rank
    moved = [each for each in (*old[shared:], *new[shared:]) if not each.is_outage]
    for moment in _moments((*old, *new), start):
        if any(each.holds_at(moment) for each in moved):
            before, after = ([each for each in declared if each.holds_at(moment)] for declared in (old, new))
            if change := _change_of_rank(site, before, after, moment):
                yield change


def _change_of_rank(
    site: Site, old: Sequence[Override], new: Sequence[Override], moment: datetime
) -> OverrideChange | None:
    """Return a change if the same links are forced to run, but in another order, and not all may fit.

    That is so when a force that has given way is declared anew.
    """
    lowest_kw = {name: station.lowest_kw for name, station in site.power_stations.items()}
    before, after = (rulings(site, by_rank(overrides), lowest_kw, shares={}) for overrides in (old, new))
    running = {name for name in before.keys() & after.keys() if before[name].asked and after[name].asked}
    were, are = ([name for name in ruled if name in running] for ruled in (before, after))
    if were == are or all(each.granted == each.asked for each in (*before.values(), *after.values())):
        return None
    return OverrideChange(moment, before[are[-1]].override, after[are[-1]].override)


def _moments(overrides: Iterable[Override], start: datetime) -> list[datetime]:
    """Return `start`, and each later moment at which an override begins or ends."""
    return sorted({start, *(edge for edge in edges_of(overrides) if edge > start)})


def _ruling(ranked: Sequence[Override], moment: datetime) -> Override | None:
    return next((each for each in reversed(ranked) if each.holds_at(moment)), None)


def _setting(override: Override | None) -> tuple[int, float] | None:
    return (override.state, override.flow_m3h) if override else None
