"""How a series was understood, in words for `check`."""

from collections.abc import Iterator, Sequence

import numpy as np

from planner.ingest.series.intervals import Intervals
from planner.ingest.series.series import Flaw, Series
from planner.ingest.time.zones import DAY, spell, zone_named

_MOST_NAMED = 3


def describe(series: Series, timezone: str) -> Iterator[str]:
    zone = zone_named(timezone)
    if rows := len(series.rows):
        start, end = int(series.rows.starts[0]), int(series.rows.ends[-1])
        span = f"{spell(start, zone)} to {spell(end, zone)}"
        yield f"covers {span}: {rows:,} values of {_resolutions(series.rows)}"
        yield _gaps([f"{spell(a, zone)} to {spell(b, zone)}" for a, b in series.rows.gaps(start, end)])
    yield from _flaws(series.flaws)
    if profile := series.profile:
        values = f"{len(profile.rows)} values of {_resolutions(profile.rows)}"
        yield f"a daily profile by the clock of {profile.timezone}: {values}"
        yield _gaps([f"{_clock(start)} to {_clock(end)}" for start, end in profile.rows.gaps(0, DAY)])
        yield from _flaws(profile.flaws)
        if profile.day:
            yield f"{profile.day.message}; a plan for another day carries a warning"


def _resolutions(rows: Intervals) -> str:
    lengths, counts = np.unique(rows.ends - rows.starts, return_counts=True)
    common = np.sort(lengths[np.argsort(-counts)[:_MOST_NAMED]])
    more = " and other" if len(lengths) > _MOST_NAMED else ""
    return ", ".join(f"{length / 60:g}" for length in common) + f"{more} minutes"


def _gaps(gaps: Sequence[str]) -> str:
    more = f"; and {len(gaps) - _MOST_NAMED} more" if len(gaps) > _MOST_NAMED else ""
    return f"gaps: {'; '.join(gaps[:_MOST_NAMED])}{more}" if gaps else "no gaps"


def _flaws(flaws: Sequence[Flaw]) -> Iterator[str]:
    yield from (f"unsound: {flaw.message}" for flaw in flaws[:_MOST_NAMED])
    if len(flaws) > _MOST_NAMED:
        yield f"unsound: {len(flaws) - _MOST_NAMED} more"


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}"
