"""Turns planning days and their steps from the site's local clock into instants in UTC."""

import math
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from planner.site.schema import Site
from planner.site.times import MINUTES_A_DAY, Limit, minute_of

DAY = timedelta(days=1)
MINUTE = timedelta(minutes=1)


class Stretch(NamedTuple):
    """A Stretch is a part of a step within one local date, in minutes of the local clock."""

    day: date
    first: int
    end: int


@lru_cache(maxsize=256)
def local_instant(zone: ZoneInfo, day: date, clock: time) -> datetime:
    """Return a local date and time in UTC.

    A time that the clock skips moves on by the skip. One that it repeats counts the first time.
    """
    return datetime.combine(day, clock, zone).astimezone(UTC)


def day_start(site: Site, day: date) -> datetime:
    """Return the instant at which a planning day begins."""
    return local_instant(site.zone, day, site.horizon.start)


def horizon_end(site: Site, day: date) -> datetime:
    """Return the instant at which a day's horizon ends.

    Each 24 hours of the horizon are one local day, whatever its length. The rest are hours that pass.
    """
    days, hours = divmod(site.horizon.hours, 24)
    return day_start(site, day + days * DAY) + timedelta(hours=hours)


def day_edges(site: Site, day: date) -> tuple[datetime, ...]:
    """Return the instants that bound the steps of a day's horizon, one more than it has steps."""
    return edges_between(site, day_start(site, day), horizon_end(site, day))


def day_of(site: Site, moment: datetime) -> date:
    """Return the date on which the planning day that holds this moment began."""
    day = moment.astimezone(site.zone).date() + DAY
    while day_start(site, day) > moment:
        day -= DAY
    return day


def dates_between(first: date, end: date) -> list[date]:
    """Return the dates from the first to the one before the end."""
    return [first + count * DAY for count in range((end - first).days)]


def tomorrow(site: Site, now: datetime) -> date:
    """Return the next date on the site's clock."""
    return now.astimezone(site.zone).date() + DAY


def plan_time(site: Site, day: date, plan_at: time) -> datetime:
    """Return the last time that the clock shows `plan_at` strictly before the day's horizon starts."""
    start = day_start(site, day)
    while (moment := local_instant(site.zone, day, plan_at)) >= start:
        day -= DAY
    return moment


def edges_between(site: Site, start: datetime, end: datetime) -> tuple[datetime, ...]:
    """Return `start`, each point of the step grid after it, and `end`.

    The grid follows the local clock, so a clock change of half an hour shortens one step.
    """
    zone, origin = site.zone, minute_of(site.horizon.start)
    step = site.horizon.step_minutes * MINUTE
    edges, end = [start.astimezone(UTC)], end.astimezone(UTC)
    while edges[-1] < end:
        local = edges[-1].astimezone(zone)
        past = timedelta(minutes=local.minute - origin, seconds=local.second, microseconds=local.microsecond)
        edges.append(min(end, edges[-1] + step - past % step))
    return tuple(edges)


@lru_cache(maxsize=8)
def local_stretches(zone: ZoneInfo, edges: Sequence[datetime]) -> tuple[tuple[Stretch, ...], ...]:
    """Return, for each step, the minutes of the local clock that it touches."""
    return tuple(
        _stretches(zone, start.replace(second=0, microsecond=0), end) for start, end in pairwise(edges)
    )


def limit_by_step(
    limit: Limit, stretches: Sequence[Sequence[Stretch]], stricter: Callable[..., float], unlimited: float
) -> list[float]:
    """Return the strictest value of a limit in each step. `stricter` is `min` or `max`."""
    if not limit.windows:
        return [unlimited if limit.default is None else limit.default] * len(stretches)
    by_step = [[v for _, first, end in step for v in limit.between(first, end)] for step in stretches]
    return [stricter(values, default=unlimited) for values in by_step]


def _stretches(zone: ZoneInfo, start: datetime, end: datetime) -> tuple[Stretch, ...]:
    """Return a span as stretches, halving it until no part holds a midnight or a clock change."""
    minutes = math.ceil((end - start) / MINUTE)
    local = start.astimezone(zone)
    first = minute_of(local.time())
    unbroken = (start + (minutes - 1) * MINUTE).astimezone(zone).utcoffset() == local.utcoffset()
    if minutes <= 1 or (unbroken and first + minutes <= MINUTES_A_DAY):
        return (Stretch(local.date(), first, first + minutes),)
    middle = start + minutes // 2 * MINUTE
    return _stretches(zone, start, middle) + _stretches(zone, middle, end)
