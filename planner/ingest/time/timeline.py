"""The interval that each row covers."""

from dataclasses import dataclass, replace

import numpy as np

from planner.ingest.time.instants import Mask, ends_of, instants_of, whole_length
from planner.ingest.time.stamps import NONE, Stamps, Times
from planner.ingest.time.zone_labels import offset_name
from planner.ingest.time.zones import DAY, Seconds, distinct, to_utc, zone_named

_HOUR = 3600
_STEADY_RUN = 3


@dataclass(frozen=True, slots=True)
class Timeline:
    """Seconds since 1970, or since midnight in a profile. A row that wraps past midnight appears twice."""

    rows: Seconds
    starts: Seconds
    ends: Seconds
    timezone: str
    stamped_at_end: bool
    skipped: Seconds  # rows at a time that the clock leaves out
    unordered: Mask


def dated_timeline(times: Times, stamps_key: str | None) -> Timeline:
    rows = np.flatnonzero(times.starts.dated)
    times, zone = times.take(rows), zone_named(times.timezone)
    at_end = _stamped_at_end(times, stamps_key)
    if at_end:
        times = replace(times, starts=replace(times.starts, second=_closing_seconds(times.starts)))
    instants = instants_of(times.starts, zone, ends=at_end)
    whole_days = not times.has_clock and (times.starts.offset == NONE).all()
    # Where the clock skips midnight, the day still begins.
    real = ~instants.skipped | whole_days
    times, utc = times.take(real), _on_the_minute(instants.utc[real])
    if at_end:
        starts, ends = utc - _lengths(-utc), utc
    else:
        stated = ends_of(times.starts, utc, times.ends, zone)
        starts, ends = utc, np.where(stated == NONE, utc + _lengths(utc), stated)
        if whole_days and (stated == NONE).all() and (len(utc) > 1 or not times.starts.timed.any()):
            ends = to_utc(zone, times.starts.wall + _whole_days(times.starts.day) * DAY)[0]
    return Timeline(rows[real], starts, ends, times.timezone, at_end, rows[~real], instants.unordered[real])


def profile_timeline(times: Times, stamps_key: str | None) -> Timeline:
    rows = np.flatnonzero(times.starts.timed & ~times.starts.dated)
    times = times.take(rows)
    at_end = _stamped_at_end(times, stamps_key)
    clock = _on_the_minute(_closing_seconds(times.starts) if at_end else times.starts.second)
    if not at_end and (clock == 0).any():  # a closing 24:00 row only repeats midnight
        times, rows, clock = times.take(clock < DAY), rows[clock < DAY], clock[clock < DAY]
    lengths = _profile_lengths((-clock if at_end else clock) % DAY)
    stated = whole_length((times.ends.second - clock - 1) % DAY + 1)
    lengths = np.where(times.ends.timed, np.minimum(stated, DAY), lengths)
    starts = (clock - lengths if at_end else clock) % DAY
    wraps = starts + lengths > DAY
    offsets = np.unique(times.starts.offset)
    return Timeline(
        rows=np.append(rows, rows[wraps]),
        starts=np.append(starts, np.zeros(wraps.sum(), np.int64)),
        ends=np.append(np.minimum(starts + lengths, DAY), (starts + lengths - DAY)[wraps]),
        timezone=offset_name(int(offsets[0])) if len(offsets) == 1 and offsets[0] != NONE else times.timezone,
        stamped_at_end=at_end,
        skipped=rows[:0],
        unordered=np.zeros(len(rows) + wraps.sum(), np.bool_),
    )


def with_rows(timeline: Timeline, rows: Seconds) -> Timeline:
    """Renumbers the rows of a timeline that was made from a part of a table."""
    return replace(timeline, rows=rows[timeline.rows], skipped=rows[timeline.skipped])


def closing_midnights(stamps: Stamps) -> Mask:
    """Rows of 00:00 that follow their own date's last hours, and so stand for 24:00."""
    closing = np.append(False, (np.diff(stamps.day) == 0) & (stamps.second[:-1] >= 20 * _HOUR))
    closing &= stamps.second == 0
    in_order = closing.any() and (np.diff(stamps.wall + closing * DAY) >= 0).mean() > 0.95
    return closing if in_order else np.zeros(len(closing), np.bool_)


def _closing_seconds(stamps: Stamps) -> Seconds:
    """The end of an hour may be written as 00:59, and that of a day as 00:00 of the same date."""
    seconds = np.where(closing_midnights(stamps), DAY, stamps.second)
    return seconds + 60 if (seconds % 300 == 240).all() else seconds


def _stamped_at_end(times: Times, stamps_key: str | None) -> bool:
    if (times.ends.dated | times.ends.timed).any():
        return False
    if stamps_key or times.marks_end:
        return (stamps_key or "end") == "end"
    seconds = times.starts.second
    # Days that run from 01:00 to 24:00. If the data opens with a 24:00, that is just a way to write midnight.
    return bool(
        (seconds == DAY).any() and not (seconds == 0).any() and seconds[times.starts.wall.argmin()] != DAY
    )


def _on_the_minute(seconds: Seconds) -> Seconds:
    """Loggers and spreadsheets miss the full minute by a second or two."""
    rounded = (seconds + 30) // 60 * 60
    return (
        rounded
        if (abs(rounded - seconds) <= 5).all() and len(distinct(rounded)) == len(distinct(seconds))
        else seconds
    )


def _whole_days(days: Seconds) -> Seconds:
    """Daily rows last a day, and rows on the first of each month a month."""
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    if len(np.unique(days)) > 1 and (months.astype("datetime64[D]").astype(np.int64) == days).all():
        return np.asarray((months + 1).astype("datetime64[D]").astype(np.int64) - days)
    return np.ones(len(days), np.int64)


def _lengths(stamps: Seconds) -> Seconds:
    """How long each row lasts: until the next stamp, but no longer than the resolution around it."""
    points, place = np.unique(stamps, return_inverse=True)
    if len(points) < 2:
        return np.full(len(stamps), _HOUR)
    steps = np.diff(points)
    steady = _steady(steps)
    if steady.sum() < len(steps) / 2:  # no fixed resolution: a few rows, or a logger that writes on change
        typical = int(np.sort(steps)[(len(steps) - 1) // 2])
        on_grid = not (steps % typical).any()
        longest = min(typical, DAY) if on_grid else max(min(2 * typical, DAY), _HOUR)
        return np.append(np.where(steps <= longest, steps, min(typical, DAY)), min(typical, DAY))[place]
    index = np.arange(len(steps))
    before = steps[np.maximum.accumulate(np.where(steady, index, steady.argmax()))]
    after = steps[np.minimum.accumulate(np.where(steady, index, index[steady][-1])[::-1])[::-1]]
    # A step a little over the resolution is jitter, or a clock change under rows of several hours.
    fits = (steps < 1.5 * before) | (steps == after)
    return np.append(np.where(fits, steps, before), before[-1])[place]


def _steady(steps: Seconds) -> Mask:
    """The steps that show a resolution: the commonest, and any other up to an hour that recurs in a run."""
    sizes, counts = np.unique(steps, return_counts=True)
    run = np.cumsum(np.append(0, steps[1:] != steps[:-1]))
    recurring = (np.bincount(run)[run] >= _STEADY_RUN) & (steps <= _HOUR)
    return np.asarray(recurring | ((steps == sizes[counts.argmax()]) & (steps <= DAY)))


def _profile_lengths(clock: Seconds) -> Seconds:
    """Evenly spaced rows last a step each. A few uneven ones list changes: each holds until the next."""
    points, place = np.unique(clock, return_inverse=True)
    steps = np.diff(points)
    if len(points) == 1:
        return np.full(len(clock), DAY if points[0] == 0 else _HOUR)
    steady = _steady(steps)
    longest = _HOUR if len(points) < 5 else 3 * _HOUR
    fine = np.median(steps) <= longest and steady.sum() >= len(steps) * 2 / 3
    until_next = np.diff(points, append=points[0] + DAY)[place]
    return np.minimum(_lengths(clock), until_next) if fine else until_next
