"""Time zones by name, and wall-clock times turned into UTC in bulk."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

DAY = 86400
Seconds = NDArray[np.int64]

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d{1,2})(?::?([0-5]\d))?", re.IGNORECASE)


@lru_cache(maxsize=64)
def zone_named(name: str) -> tzinfo:
    """An IANA zone, or a fixed offset such as `UTC+10`. Raises ValueError for anything else."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if (found := _OFFSET.fullmatch(name)) and int(found[2]) <= 14:
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'no time zone "{name}"; use a name like Europe/Budapest, or UTC+10') from None


def offset_at(zone: tzinfo, moment: int) -> int:
    offset = datetime.fromtimestamp(moment, zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def offset_spans(zone: tzinfo, start: int, end: int) -> list[tuple[int, int, int]]:
    """The stretches of [start, end) with one UTC offset each, as (start, end, offset)."""
    spans = []
    begun, offset = start, offset_at(zone, start)
    for probe in range(start, end, DAY):
        low, high = probe, min(probe + DAY, end)
        if offset_at(zone, high) == offset:
            continue
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if offset_at(zone, middle) == offset else (low, middle)
        spans.append((begun, high, offset))
        begun, offset = high, offset_at(zone, high)
    return [*spans, (begun, end, offset)] if begun < end else spans


def to_utc(zone: tzinfo, wall: Seconds) -> tuple[Seconds, Seconds]:
    """Each wall time read with the offset before and after a clock change.

    The two are equal on ordinary days. The first is the smaller in the hour that the clock
    repeats, and the larger in the hour that it skips.
    """
    days, day_of = np.unique(wall // DAY, return_inverse=True)
    at_start, at_end = (
        np.array([_wall_offset(zone, day * DAY + second, fold) for day in days.tolist()], dtype=np.int64)
        for second, fold in ((0, 0), (DAY - 1, 1))
    )
    first = wall - at_start[day_of]
    second = first.copy()
    for row in np.flatnonzero((at_start != at_end)[day_of]).tolist():
        first[row] = wall[row] - _wall_offset(zone, int(wall[row]), 0)
        second[row] = wall[row] - _wall_offset(zone, int(wall[row]), 1)
    return first, second


def distinct(seconds: Seconds) -> Seconds:
    """Sorted. np.unique hashes, which takes thirty times as long on stamps that are nearly in order."""
    ordered = np.sort(seconds, kind="stable")
    return np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))


def spell(moment: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(moment, zone).isoformat(" ", "minutes")


def _wall_offset(zone: tzinfo, wall: int, fold: int) -> int:
    offset = datetime.fromtimestamp(wall, UTC).replace(tzinfo=zone, fold=fold).utcoffset()
    return int(offset.total_seconds()) if offset else 0
