"""Finds time zones by name or in a header, and turns wall-clock times into UTC in bulk."""

import re
from bisect import bisect_left
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from planner.ingest.names import as_known, words_of

HOUR = 3600
DAY = 24 * HOUR
MOST_OFFSET = 14 * HOUR  # from UTC, of any zone
Seconds = NDArray[np.int64]
Mask = NDArray[np.bool_]
ZONE_HOURS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0.0),
    **dict.fromkeys(("CET", "MEZ", "BST", "WEST"), 1.0),
    **dict.fromkeys(("CEST", "MESZ", "EET", "SAST"), 2.0),
    **{"EEST": 3, "MSK": 3, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11},
    **{"NZST": 12, "NZDT": 13, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7},
    **{"PST": -8, "IST": 5.5},
}

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d{1,2})(?::?([0-5]\d))?", re.IGNORECASE)
# Publishers write "CET" for the clock of central Europe all year round.
_CLOCKS = {
    "Europe/Brussels": ("cet", "cest"),
    "Europe/Berlin": ("mez", "mesz"),
    "Europe/Athens": ("eet", "eest"),
    "Europe/Lisbon": ("wet", "west"),
}
_SUMMER_CLOCKS = {
    "Europe/London": {"bst"},
    "Australia/Sydney": {"aedt"},
    "Pacific/Auckland": {"nzdt"},
    "America/New_York": {"edt", "ept"},
    "America/Chicago": {"cdt", "cpt"},
    "America/Denver": {"mdt"},
    "America/Los_Angeles": {"pdt", "ppt"},
}
_ABOUT_TIME = re.compile(r"(?i)time ?zone|times? (?:are|in|is)\b|zeitzone|fuseau|zona horaria|időzóna")
_SET_APART = re.compile(r"(?:^|[(\[]|\bin )(?:UTC|GMT|CES?T|MES?Z|EES?T)\b")


@lru_cache(maxsize=64)
def zone_named(name: str) -> tzinfo:
    """Return an IANA zone, or a fixed offset such as `UTC+10`. Raise ValueError for anything else."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if (found := _OFFSET.fullmatch(name)) and int(found[2]) <= 14:
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'no time zone "{name}"; use a name like Europe/Budapest, or UTC+10') from None


def is_midnight(moment: int, timezone: str) -> bool:
    """Tell whether a day begins at this moment on the zone's clock."""
    return (moment + offset_at(zone_named(timezone), moment)) % DAY == 0


def offset_at(zone: tzinfo, moment: int) -> int:
    """Return a zone's offset from UTC at a moment, both in seconds."""
    return _offset_of(datetime.fromtimestamp(moment, zone))


def abbreviated_offset(name: str, zone: tzinfo) -> int:
    """Return the offset of an abbreviation. CST and IST name several, so the zone's own use comes first."""
    for month in (1, 7):
        if (moment := datetime(2025, month, 15, tzinfo=zone)).tzname() == name:
            return _offset_of(moment)
    return round(ZONE_HOURS[name] * HOUR)


def offset_spans(zone: tzinfo, start: int, end: int) -> list[tuple[int, int, int]]:
    """Return the stretches of [start, end) with one UTC offset each, as (start, end, offset)."""
    spans = []
    begun, offset = start, offset_at(zone, start)
    for probe in range(start, end, DAY):
        low, high = probe, min(probe + DAY, end)
        if offset_at(zone, high) == offset:
            continue
        change = low + bisect_left(range(low, high), True, key=lambda at: offset_at(zone, at) != offset)
        spans.append((begun, change, offset))
        begun, offset = change, offset_at(zone, change)
    return [*spans, (begun, end, offset)] if begun < end else spans


def to_utc(zone: tzinfo, wall: Seconds) -> tuple[Seconds, Seconds]:
    """Return each wall-clock time in UTC, read with the offset before and after a clock change.

    The two are equal on ordinary days. The first is the smaller in the hour that the clock repeats, and the
    larger in the hour that it skips.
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
    """Return the different values, sorted. np.unique takes thirty times as long on nearly sorted stamps."""
    ordered = np.sort(seconds, kind="stable")
    return np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))


def seconds_of(moments: Iterable[datetime]) -> Seconds:
    """Return moments in whole seconds since 1970."""
    return np.array([round(moment.timestamp()) for moment in moments], np.int64)


def moment_of(seconds: int | np.int64) -> datetime:
    """Return the moment in UTC that lies so many seconds after 1970."""
    return datetime.fromtimestamp(int(seconds), UTC)


def clock_text(minutes: int) -> str:
    """Return minutes as hours and minutes, such as "14:00"."""
    return f"{minutes // 60:02}:{minutes % 60:02}"


def spell(moment: float, zone: tzinfo) -> str:
    """Return a moment as messages show it: 2026-01-15 06:00+01:00."""
    return datetime.fromtimestamp(moment, zone).isoformat(" ", "minutes")


@lru_cache(maxsize=8192)  # starts and ends ask about the same days
def _wall_offset(zone: tzinfo, wall: int, fold: int) -> int:
    """Return the offset at a wall-clock time: before a clock change for fold 0, and after it for 1."""
    return _offset_of(datetime.fromtimestamp(wall, UTC).replace(tzinfo=zone, fold=fold))


def _offset_of(moment: datetime) -> int:
    offset = moment.utcoffset()
    return int(offset.total_seconds()) if offset else 0


def zone_in_title(title: str, configured: str | None, site_zone: str) -> str | None:
    """Return the zone that a table's title states, if any.

    A line with a time of day tells when the file was made, and not the zone of its rows.
    """
    for line in as_known(title).split("\n"):
        telling = _ABOUT_TIME.search(line) or (
            _SET_APART.search(line) and not re.search(r"(?<![-+\d])\d+:\d\d", line)
        )
        if telling and (zone := zone_in_label(line, configured, site_zone)):
            return zone
    return None


@lru_cache(maxsize=256)
def zone_in_label(label: str, configured: str | None, site_zone: str) -> str | None:
    """Return the zone that a header or a key states, if any. `configured` is the `timezone` key."""
    said = words_of(label)
    if not re.search(r"(?:^|[(\[/])(?:WES?T|IST)(?:$|[)\]/])", label):
        said -= {"west", "wet", "ist"}  # also plain words
    for zone, (winter, summer) in _CLOCKS.items():
        if summer in said:
            return zone
        if winter in said:  # it may also mean winter time all year, which `timezone` can say
            return configured or zone
    for zone, names in _SUMMER_CLOCKS.items():
        if names & said:
            return zone
    for written in re.findall(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+|(?i:UTC|GMT) ?[-+]\d{1,2}(?::?\d\d)?", label):
        with suppress(ValueError):
            zone_named(written)
            return str(written)
    if "utc" in said:
        return "UTC"
    if name := next((name for name in ZONE_HOURS if len(name) > 2 and name.lower() in said), None):
        return configured or offset_name(abbreviated_offset(name, zone_named(site_zone)))
    return None


def offset_name(offset: int) -> str:
    """Return the name of a fixed offset in seconds, as `zone_named` takes it."""
    return f"UTC{'-' if offset < 0 else '+'}{clock_text(abs(offset) // 60)}" if offset else "UTC"
