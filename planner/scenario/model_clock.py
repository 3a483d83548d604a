"""Ties a model's own time, and so its patterns, to the site's local clock."""

import math
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

from planner.hydraulics.description import Network
from planner.model.elements import PerStep
from planner.model.hydraulics import DAY_SECONDS, WEEK_SECONDS
from planner.site.schema import Site

WEEK_DAYS = 7


def model_seconds(site: Site, moment: datetime) -> int:
    """Return the model's own time at a moment. It goes by the local clock, and begins anew each week.

    So it depends on the moment alone, and any two plans agree on it.
    """
    assert site.hydraulics and site.network
    local = moment.astimezone(site.zone)
    clock = round(local.hour * 3600 + local.minute * 60 + local.second + local.microsecond / 1e6)
    days = local.weekday() - site.hydraulics.first_day
    in_week = (days * DAY_SECONDS + clock - site.network.times.clock_start_seconds) % WEEK_SECONDS
    return in_week % (DAY_SECONDS * cycle_days(site.network))


def ragged_patterns(network: Network) -> list[str]:
    """Return the patterns that do not end with a day, such as one of 25 hours."""
    lengths = network.pattern_seconds.items()
    return [name for name, seconds in lengths if seconds % DAY_SECONDS and DAY_SECONDS % seconds]


def cycle_days(network: Network) -> int:
    """Return after how many days the model's time begins anew, which is a week at most.

    A ragged pattern would drift off the clock, so a model that has one is not run past its own duration.
    """
    if not ragged_patterns(network):
        return WEEK_DAYS
    duration_days = math.ceil(network.times.duration_seconds / DAY_SECONDS)
    return min(max(1, duration_days, max(network.pattern_seconds.values()) // DAY_SECONDS), WEEK_DAYS)


def distinct_days(network: Network) -> int:
    """Count the days of a week that the model's patterns tell apart."""
    longest_seconds = max(network.pattern_seconds.values(), default=1)
    return min(math.ceil(longest_seconds / DAY_SECONDS), cycle_days(network))


def pattern_means(site: Site, pattern: str, edges: Sequence[datetime]) -> PerStep:
    """Return the mean factor of one of the model's patterns in each step."""
    assert site.network
    return tuple(
        _mean_factor(site.network, pattern, model_seconds(site, start), round((end - start).total_seconds()))
        for start, end in pairwise(edges)
    )


def _mean_factor(network: Network, pattern: str, start: int, seconds: int) -> float:
    """Return a pattern's mean over so many seconds from a time of the model."""
    period = network.times.pattern_step_seconds
    first_change = start + period - (start + network.times.pattern_start_seconds) % period
    cuts = [start, *range(first_change, start + seconds, period)]
    if len(cuts) == 1:
        return network.factor(pattern, start)
    spans = pairwise([*cuts, start + seconds])
    return sum(network.factor(pattern, begin) * (end - begin) for begin, end in spans) / seconds
