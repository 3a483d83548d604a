"""Columns that hold no stamps, but change what the stamps mean: a zone, AM and PM, the parts of a date."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planner.ingest import vocabulary as words
from planner.ingest.table.numbers import read_numbers
from planner.ingest.table.table import NUMBER, Table
from planner.ingest.time.shapes import ZONE_HOURS
from planner.ingest.time.stamps import NONE, Stamps, Times, days_from
from planner.ingest.time.zone_labels import zone_in_label
from planner.ingest.time.zones import DAY, Seconds, offset_at, to_utc, zone_named
from planner.ingest.vocabulary import fold, listed, month_number, quoted, words_of
from planner.model.errors import InputError

_MOST_COLUMNS = 60
_ZONE_HEADERS = ({"tz"}, {"tzid"}, {"time", "zone"}, {"zeit", "zone"}, {"utc", "offset"}, {"gmt", "offset"})
_PLAIN_ZONES = ZONE_HOURS.keys() - {"Z", "WEST", "WET", "EST", "IST"}  # these also name regions or flags


def zone_columns(table: Table) -> list[int]:
    return [
        column
        for column, header in enumerate(table.headers[:_MOST_COLUMNS])
        if (cells := set(table.sample(column)))
        and (cells <= _PLAIN_ZONES or any(said <= words_of(header) for said in _ZONE_HEADERS))
    ]


def zone_of_column(table: Table, column: int, configured: str | None, site_zone: str) -> str | Seconds:
    """The zone of all rows, or each row's offset."""
    cells = table.cells(column)
    labels = [label for label in dict.fromkeys(cells) if label][:10]
    if len(labels) > 1 and all(offsets := [_offset(label) for label in labels]):
        seconds = {
            label: offset_at(zone_named(name or ""), 0) for label, name in zip(labels, offsets, strict=True)
        }
        return np.array([seconds.get(cell, NONE) for cell in cells])
    if zone := _offset(labels[0]) or zone_in_label("/".join(labels), configured, site_zone) or configured:
        return zone
    if fold(labels[0]).startswith("local"):
        return site_zone
    raise InputError(f"{table.place(0)}: {quoted(labels[0])} is no known time zone; set timezone")


def _offset(label: str) -> str | None:
    name = {"Z": "UTC"}.get(label, f"+{label}" if label[:1].isdigit() else label)
    try:
        return name if zone_named(name).utcoffset(None) is not None else None
    except ValueError:
        return None


def with_halves(table: Table, stamps: Stamps) -> Stamps:
    """Applies a column of AM and PM."""
    for column in range(len(table.headers))[:_MOST_COLUMNS]:
        if (halves := {cell.lower() for cell in table.sample(column)}) and halves <= {"am", "pm"}:
            late = np.array([cell.lower() == "pm" for cell in table.cells(column)])
            seconds = stamps.second % (DAY // 2) + late * (DAY // 2)
            return replace(stamps, second=np.where(stamps.timed, seconds, NONE))
    return stamps


def date_from_parts(table: Table, titled: Sequence[Sequence[int]]) -> tuple[tuple[int, ...], Seconds] | None:
    """`titled` are the columns whose headers say year, month and day. Without a header they come first."""
    candidates = titled if table.has_header else [[n] for n in range(len(table.headers))[:3]]
    found = (next((n for n in columns if _holds_date_part(table, n)), None) for columns in candidates)
    columns = tuple(dict.fromkeys(column for column in found if column is not None))
    if len(columns) < 3:
        return None
    parts = (_part(table, column) for column in columns)
    days = days_from(*(np.where(abs(part) < 1e4, part, 0).astype(np.int64) for part in parts))
    return (columns, days) if table.has_header or (days != NONE).mean() > 0.9 else None


def _holds_date_part(table: Table, column: int) -> bool:
    return table.kind(column) == NUMBER or any(map(month_number, table.sample(column)[:1]))


def _part(table: Table, column: int) -> np.ndarray:
    if table.kind(column) == NUMBER:
        return read_numbers(table.texts[column]).values
    cells = table.cells(column)
    months = {cell: month_number(cell.rstrip(".")) or 0 for cell in list(dict.fromkeys(cells))[:100]}
    return np.array([months.get(cell, 0) for cell in cells])


def refuse_unread_dates(table: Table, columns: Sequence[int]) -> None:
    """Or one day's rows would pass for a profile of every day."""
    for column in columns:
        said, cells = words_of(table.headers[column]), table.sample(column)
        if said & words.BOOKKEEPING or not cells or not re.search(r"\d", cells[0]):
            continue
        if table.kind(column) == NUMBER:
            is_date = said & (words.DATE - {"data"}) or (said and said <= words.MONTH | words.DAY)
            is_date = is_date and len(set(cells)) <= len(cells) / 4
        else:
            is_date = said & (words.DATE | words.DAY)
        if is_date:
            raise InputError(
                f"{table.place(0)}: {quoted(cells[0])} in column {quoted(table.headers[column])} is not "
                "a date with year, month and day; write it like 2026-01-15, or remove it for a daily profile"
            )


def filled_down(days: Seconds, cells: Sequence[str]) -> Seconds:
    """Merged cells leave the date in each day's first row only."""
    known = days != NONE
    if len(np.unique(days[known])) < known.sum() or known.all():
        return days
    written = np.array([bool(cell) for cell in cells])
    return days[np.maximum.accumulate(np.where(written, np.arange(len(days)), 0))]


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
