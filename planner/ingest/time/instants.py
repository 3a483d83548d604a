"""Wall-clock stamps to UTC, through each publisher's spelling of a clock change."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from planner.ingest.time.stamps import NONE, Stamps
from planner.ingest.time.zones import DAY, Seconds, distinct, to_utc

Mask = NDArray[np.bool_]


@dataclass(frozen=True, slots=True)
class Instants:
    utc: Seconds
    skipped: Mask  # in the hour that the clock leaves out
    unordered: Mask  # in the hour that it repeats, with nothing to tell which pass is meant

    @property
    def oddities(self) -> int:
        return len(self.utc) - len(distinct(self.utc[~self.skipped]))


def instants_of(stamps: Stamps, zone: tzinfo, *, ends: bool = False) -> Instants:
    """For `ends`, the hour before a change closes at 03:00 or at 02:00; the reading that fits is taken."""
    plain = _resolve(stamps, zone, 0)
    if not ends or not plain.oddities:
        return plain
    return min(plain, _resolve(stamps, zone, 1), key=lambda instants: instants.oddities)


def ends_of(starts: Stamps, start_utc: Seconds, ends: Stamps, zone: tzinfo) -> Seconds:
    """The stated end of each row in UTC; NONE where there is none, or it lies before the start."""
    stated = np.flatnonzero(ends.dated | ends.timed)
    result = np.full(len(start_utc), NONE)
    starts, ends, begun = starts.take(stated), ends.take(stated), start_utc[stated]
    wall = np.where(ends.dated, ends.wall, starts.day * DAY + ends.second)
    if not (starts.wall % DAY).any() and not (wall % DAY).any() and _last_day_counts(starts.wall, wall):
        wall = wall + DAY
    closed = _first_after(begun, wall, ends.offset, zone)
    overnight = np.flatnonzero(
        (closed == NONE) & (wall // DAY == starts.day) & (~ends.dated | (wall % DAY == 0))
    )
    wall[overnight] += DAY
    closed[overnight] = _first_after(begun[overnight], wall[overnight], ends.offset[overnight], zone)
    # "01:30 to 02:00" is half an hour, also where the clock goes back in between.
    on_clock = wall - starts.wall
    short = (ends.offset == NONE) & (on_clock > 0) & (on_clock <= 3600)
    closed = np.where(
        short, np.where(closed == NONE, begun + on_clock, np.minimum(closed, begun + on_clock)), closed
    )
    result[stated] = np.where(closed == NONE, NONE, begun + whole_length(closed - begun))
    return result


def whole_length(lengths: Seconds) -> Seconds:
    """An interval written as 00:00 to 00:59, or to 00:59:59, lasts an hour."""
    return lengths + np.where(lengths % 60 == 59, 1, np.where(lengths % 300 == 240, 60, 0))


def _last_day_counts(starts: Seconds, ends: Seconds) -> bool:
    """Whether "1 January to 31 January" is followed by 1 February."""
    return not np.isin(ends, starts[starts != ends]).any() and bool((ends - starts != DAY).any())


def _first_after(begun: Seconds, wall: Seconds, offset: Seconds, zone: tzinfo) -> Seconds:
    readings = [np.where(offset != NONE, wall - offset, utc) for utc in to_utc(zone, wall)]
    early, late = np.minimum(*readings), np.maximum(*readings)
    return np.where(early > begun, early, np.where(late > begun, late, NONE))


def _resolve(stamps: Stamps, zone: tzinfo, nudge: int) -> Instants:
    wall, naive = stamps.wall - nudge, stamps.offset == NONE
    unordered = np.zeros(len(wall), np.bool_)
    if not naive.any():
        return Instants(stamps.wall - stamps.offset, unordered, unordered)
    first, second = to_utc(zone, wall)
    utc = np.where(naive, first, wall - stamps.offset)
    repeated = np.flatnonzero(naive & (first < second))
    if len(repeated):
        later, doubtful = _second_passes(wall, repeated)
        told = stamps.repeat[repeated]
        marked = np.isin(wall[repeated], wall[repeated][told == 1])
        later = np.where(marked | (told != NONE), told == 1, later)
        utc[repeated[later]] = second[repeated[later]]
        unordered[repeated] = doubtful & ~marked
    return Instants(utc + nudge, naive & (first > second), unordered)


def _second_passes(wall: Seconds, repeated: Seconds) -> tuple[Mask, bool]:
    """The order of the rows tells the passes apart. Also says whether the rows have no order."""
    steps = np.sign(np.diff(wall))
    # Newest-first files may still list the hours of each day forwards, so look at the rows nearby.
    nearby = (
        steps[np.unique(np.clip(repeated[:, None] + np.arange(-3, 3), 0, len(steps) - 1))]
        if len(steps)
        else steps
    )
    backwards = nearby.sum() < 0
    later = np.zeros(len(repeated), np.bool_)
    by_day: dict[int, list[int]] = {}
    for place, day in enumerate((wall[repeated] // DAY).tolist()):
        by_day.setdefault(day, []).append(place)
    for places in by_day.values():
        ordered = places[::-1] if backwards else places
        later[ordered] = _after_turning_back(wall[repeated[ordered]].tolist())
    moves = np.count_nonzero(steps)
    return later, bool(moves > 4 and abs(int(steps.sum())) < 0.6 * moves)


def _after_turning_back(clock: list[int]) -> list[bool]:
    turns = [place for place in range(1, len(clock)) if clock[place] < clock[place - 1]]
    if len(turns) == 1:
        return [place >= turns[0] for place in range(len(clock))]
    seen: dict[int, int] = {}
    passes = []
    for moment in clock:
        seen[moment] = seen.get(moment, 0) + 1
        passes.append(seen[moment] % 2 == 0)
    return passes
