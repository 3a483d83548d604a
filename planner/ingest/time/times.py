"""The stamps of a table's rows, and how those of several columns are joined."""

from dataclasses import dataclass, replace

import numpy as np

from planner.ingest.table.table import Table
from planner.ingest.time.stamps import NONE, Stamps
from planner.ingest.time.time_context import filled_down
from planner.ingest.time.zones import to_utc, zone_named
from planner.ingest.vocabulary import listed
from planner.model.errors import InputError


@dataclass(frozen=True, slots=True)
class Times:
    """The stamps of each row of a table, as written."""

    columns: tuple[int, ...]
    starts: Stamps
    ends: Stamps
    timezone: str  # of the stamps that have no offset
    marks_end: bool = False  # by the header's own words
    zone_stated: bool = False

    def take(self, rows: np.ndarray) -> "Times":
        return replace(self, starts=self.starts.take(rows), ends=self.ends.take(rows))

    @property
    def has_date(self) -> bool:
        return bool(self.starts.dated.any())

    @property
    def has_clock(self) -> bool:
        """A spreadsheet writes a plain date as its midnight."""
        seconds = self.starts.second[self.starts.timed]
        return bool(seconds.any() if self.has_date else len(seconds))


def paired(table: Table, found: list[Times]) -> Times:
    if len(found) == 2 and not table.has_header:
        found = [found[0], replace(found[1], marks_end=True)]
    starts = [times for times in found if not times.marks_end]
    ends = [times for times in found if times.marks_end]
    start = agreed(table, starts or ends)
    if not starts or not ends:
        return start
    end = next((end for end in ends if end.zone_stated == start.zone_stated), ends[0])
    if end.timezone != start.timezone and end.zone_stated:
        return start
    return replace(start, columns=tuple(dict.fromkeys(start.columns + end.columns)), ends=end.starts)


def agreed(table: Table, found: list[Times]) -> Times:
    """One of several columns of stamps, if they say the same. A stated zone outranks an assumed one."""
    best = max(found, key=lambda times: (times.zone_stated, times.starts.dated.sum()))
    for other in found:
        if other is not best and not _agree(best, other):
            names = listed([table.headers[times.columns[-1]] for times in found])
            raise InputError(f"{table.origin}: the stamps in {names} disagree; set time_column to one")
    return best


def _agree(best: Times, other: Times) -> bool:
    both = (best.starts.dated | best.starts.timed) & (other.starts.dated | other.starts.timed)
    ours, theirs = (_instants(times.take(both)) for times in (best, other))
    if best.zone_stated and not other.zone_stated:  # the same instants on some local clock
        shifts = np.unique(other.starts.wall[both] - ours)
        return len(shifts) <= 2 and bool(((shifts % 900 == 0) & (abs(shifts) <= 14 * 3600)).all())
    return bool((ours != theirs).sum() <= len(ours) // 20)  # they may differ in a repeated hour


def _instants(times: Times) -> np.ndarray:
    stamps = times.starts
    local = to_utc(zone_named(times.timezone), stamps.wall)[0] if times.has_date else stamps.wall
    return np.where(stamps.offset != NONE, stamps.wall - stamps.offset, local)


def days_of(table: Table, date: Times) -> np.ndarray:
    return filled_down(date.starts.day, table.cells(date.columns[-1]))


def on_date(table: Table, date: Times, clock: Times) -> Times:
    days = days_of(table, date)
    zoned = clock if clock.zone_stated else date
    starts = replace(clock.starts, day=np.where(clock.starts.timed, days, NONE))
    starts.second[days == NONE] = NONE
    return replace(
        clock,
        columns=date.columns + clock.columns,
        starts=starts,
        timezone=zoned.timezone,
        zone_stated=zoned.zone_stated,
    )


def completes(named: Times, other: Times) -> bool:
    if other.has_date and other.has_clock:
        return False
    return other.has_date != named.has_date or (other.marks_end and not named.marks_end)
