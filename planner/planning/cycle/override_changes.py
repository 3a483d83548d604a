"""Compares outages, forces and limits by what they come to for each element, however they were declared."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import groupby, islice, takewhile
from operator import eq
from typing import NamedTuple

from planner.model.elements import PerStep
from planner.model.state import Override, by_rank, edges_of
from planner.planning.state.declared import lasts_past
from planner.scenario.forces import Ruling, limit_kw, rooms_kw, rulings, strictest_limit
from planner.site.schema import Site

Others = Mapping[str, PerStep]  # the day's other load less its generation, by power station


class OverrideChange(NamedTuple):
    """An override change is a moment from which a link or a meter is held otherwise than it was to be."""

    start: datetime
    before: Override | None  # None: the element is free
    after: Override | None


def override_changes(
    site: Site, old: Sequence[Override], new: Sequence[Override], start: datetime, others_kw: Others
) -> list[OverrideChange]:
    """Return where two lists of overrides, each in the order of declaration, differ from a moment on."""
    changes: list[OverrideChange] = []
    if old != new:
        for before, after in zip(_by_link(site, old), _by_link(site, new), strict=True):
            if before != after:
                changes += _changes_of_link(before, after, start)
        changes += islice(_changes_of_rank(site, old, new, start, others_kw), 1)
        changes += _changes_of_limits(site, old, new, start, others_kw)
    return sorted(changes, key=lambda change: change.start)


def ended_in_step(
    site: Site,
    overrides: Sequence[Override],
    began: datetime,
    ends: datetime,
    now: datetime,
    others_kw: Others,
) -> Iterator[OverrideChange]:
    """Yield a change for each element whose override rules a step, but has ended inside it by `now`."""
    if not any(each.end and began < each.end <= now for each in overrides):
        return
    touching = [each for each in overrides if each.touches(began, ends)]
    for ranked in filter(None, _by_link(site, touching)):
        planned, after = ranked[-1], _ruling(ranked, now)
        if planned.end and planned.end <= now and _setting(planned) != _setting(after):
            yield OverrideChange(now, planned, after)
    lasting = [each for each in touching if lasts_past(each, now)]
    if change := _change_of_rank(site, touching, lasting, now, others_kw):
        yield change
    for name in site.power_stations:
        kept, left = (strictest_limit(declared, name) for declared in (touching, lasting))
        if limit_kw(kept) < limit_kw(left):
            yield OverrideChange(now, kept, left)
            yield from _freed_forces(site, touching, lasting, now, others_kw)


def _by_link(site: Site, overrides: Iterable[Override]) -> Iterator[list[Override]]:
    """Yield, for each link, its own outages and forces and its power station's by rank."""
    ranked = by_rank(each for each in overrides if not each.is_limit)
    for name, link in site.links.items():
        yield [each for each in ranked if each.element in (name, link.power_station)]


def _changes_of_link(old: list[Override], new: list[Override], start: datetime) -> Iterator[OverrideChange]:
    """Yield the first moment of each stretch in which one link's ranked overrides give different settings."""
    moments = _moments((*old, *new), start)
    for (before, after), stretch in groupby(moments, lambda at: (_ruling(old, at), _ruling(new, at))):
        if _setting(before) != _setting(after):
            yield OverrideChange(next(stretch), before, after)


def _changes_of_limits(
    site: Site, old: Sequence[Override], new: Sequence[Override], start: datetime, others_kw: Others
) -> Iterator[OverrideChange]:
    """Yield the first moment of each stretch in which a power station's strictest limits differ."""
    for name in site.power_stations:
        limits = [[each for each in side if each.is_limit and each.element == name] for side in (old, new)]
        last = None
        for moment in _moments((*limits[0], *limits[1]), start) if limits[0] != limits[1] else ():
            before, after = (strictest_limit(_holding(side, moment), name) for side in limits)
            if (before, after) != last and limit_kw(before) != limit_kw(after):
                yield OverrideChange(moment, before, after)
                yield from _freed_forces(
                    site, _holding(old, moment), _holding(new, moment), moment, others_kw
                )
            last = before, after


def _freed_forces(
    site: Site, old: Sequence[Override], new: Sequence[Override], moment: datetime, others_kw: Others
) -> Iterator[OverrideChange]:
    """Yield a change for each force that a limit may have cut, and that has more room from a moment on."""
    before, after = (_tightest_rulings(site, overrides, others_kw) for overrides in (old, new))
    for name, ruling in after.items():
        was = before.get(name)
        if was and was.override == ruling.override and was.granted != was.asked:
            station = site.links[name].power_station or ""
            if limit_kw(strictest_limit(old, station)) < limit_kw(strictest_limit(new, station)):
                yield OverrideChange(moment, was.override, ruling.override)


def _changes_of_rank(
    site: Site, old: Sequence[Override], new: Sequence[Override], start: datetime, others_kw: Others
) -> Iterator[OverrideChange]:
    """Yield a change for each moment from which forces that may conflict rank otherwise."""
    shared = sum(takewhile(bool, map(eq, old, new)))  # these come first in both, and so keep their rank
    moved = [each for each in (*old[shared:], *new[shared:]) if not (each.is_outage or each.is_limit)]
    for moment in _moments((*old, *new), start):
        if any(each.holds_at(moment) for each in moved):
            before, after = _holding(old, moment), _holding(new, moment)
            if change := _change_of_rank(site, before, after, moment, others_kw):
                yield change


def _change_of_rank(
    site: Site, old: Sequence[Override], new: Sequence[Override], moment: datetime, others_kw: Others
) -> OverrideChange | None:
    """Return a change if the same links are forced to run, but in another order, and not all may fit.

    That is so when a force that has given way is declared anew.
    """
    before, after = (_tightest_rulings(site, overrides, others_kw) for overrides in (old, new))
    running = {name for name in before.keys() & after.keys() if before[name].asked and after[name].asked}
    were, are = ([name for name in ruled if name in running] for ruled in (before, after))
    if were == are or all(each.granted == each.asked for each in (*before.values(), *after.values())):
        return None
    return OverrideChange(moment, before[are[-1]].override, after[are[-1]].override)


def _tightest_rulings(site: Site, overrides: Sequence[Override], others_kw: Others) -> dict[str, Ruling]:
    """Return the rulings in the least room that the day's caps, these limits and the other load may leave."""
    caps_kw = {
        name: min(station.lowest_kw, limit_kw(strictest_limit(overrides, name)))
        for name, station in site.power_stations.items()
    }
    highest_kw = {name: max(row) for name, row in others_kw.items()}
    return rulings(site, by_rank(overrides), rooms_kw(caps_kw, highest_kw), shares={})


def _holding(overrides: Iterable[Override], moment: datetime) -> list[Override]:
    return [each for each in overrides if each.holds_at(moment)]


def _moments(overrides: Iterable[Override], start: datetime) -> list[datetime]:
    """Return `start`, and each later moment at which an override begins or ends."""
    return sorted({start, *(edge for edge in edges_of(overrides) if edge > start)})


def _ruling(ranked: Sequence[Override], moment: datetime) -> Override | None:
    return next((each for each in reversed(ranked) if each.holds_at(moment)), None)


def _setting(override: Override | None) -> tuple[int, float] | None:
    return (override.state, override.flow_m3h) if override else None
