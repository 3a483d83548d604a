"""Finds the day of a table whose rows have only clock times, in its header, its title or its name."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC
from itertools import islice
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from planner.ingest import vocabulary as words
from planner.ingest.names import as_known, quoted, words_of
from planner.ingest.series.series import Profile, Series, StatedDay
from planner.ingest.table.table import Table
from planner.ingest.time.stamps import NONE, read_stamps
from planner.ingest.time.timeline import Timeline
from planner.ingest.time.zones import DAY, to_utc, zone_named
from planner.ingest.vocabulary import word_set

_NAME = r"[^\W\d_]{3,12}"
_DATE = re.compile(
    rf"(?<!\d)(?:(?P<year>20\d\d)(?P<mark>[-_/. ]|\. |)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)"
    rf"|\d\d?(?P<divider>[-_/.]|\. )\d\d?(?P=divider)(?:20)?\d\d"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-_ ]?{_NAME}\.?[-_ ]?20\d\d|{_NAME}\.? \d\d?(?:st|nd|rd|th)?,? 20\d\d)(?!\d)"
)
_BOUND = words.START | words.END | word_set("since seit effective valid gultig stand")
_PRINTED = words.BOOKKEEPING | word_set("printed downloaded saved revised erstellt exportiert")
_FOR = word_set("for fur delivery")
_MOST_DATES = 100
_LEAST_ROWS_ROUND_THE_CLOCK = 20


class DayLabel(NamedTuple):
    """A DayLabel is the date that a table bears outside its rows, as written, and where it stands."""

    day: int | None  # since 1970; None where the day or the month may come first
    text: str
    place: str

    def has_clock_change(self, timezone: str) -> bool:
        """Tell whether the day has more or fewer than 24 hours."""
        if self.day is None:
            return False
        start, end = _day_from(self.day * DAY, timezone)
        return end - start != DAY

    def as_column(self, table: Table) -> Table:
        """Return the table with this date in a column of its own."""
        cells = "\n".join([str(np.datetime64(self.day or 0, "D"))] * len(table))
        return replace(table, headers=(*table.headers, f"date in {self.place}"), texts=(*table.texts, cells))

    def pinned(self, profile: Profile, timeline: Timeline, origin: str) -> Series:
        """Return the profile with dated rows for this day, which the next day's file cannot replace."""
        said = f"{origin} is dated {quoted(self.text)} by {self.place}"
        if self.day is None:
            doubt = f"{said}, where the day or the month may come first (set date_order)"
            return Series(profile=replace(profile, day=StatedDay(0, 0, doubt)))
        start, end = _day_from(self.day * DAY + _opening(timeline), profile.timezone)
        profile = replace(profile, day=StatedDay(start, end, said))
        return replace(profile.on_dates(start, end), profile=profile)


def day_label(table: Table, date_order: str | None) -> DayLabel | None:
    """Return the one date that a table bears, if any.

    Two dates, or one after "from" or "until", tell how long a profile holds, and not its day.
    """
    places = (
        ("its header", "\n".join(table.headers), _PRINTED),
        ("its title", table.title, _PRINTED),
        ("its name", PurePath(table.origin).name, frozenset[str]()),
    )
    for place, text, asides in places:
        found = islice(_dates(text, date_order), _MOST_DATES)
        dates = [(days, written, before) for days, written, before in found if not _is_led_by(before, asides)]
        named = {days: written for days, written, _ in dates}
        if len(named) == 1 and not _is_led_by(dates[0][2], _BOUND):
            ((days, written),) = named.items()
            return DayLabel(min(days) if len(days) == 1 else None, written, place)
    return None


def _is_led_by(before: str, meanings: frozenset[str]) -> bool:
    """Tell whether such a word leads up to a date: so in "Exported on", but not in "Export for"."""
    return bool(words_of(before) & meanings) and not words_of(" ".join(before.split()[-2:])) & _FOR


def _dates(text: str, date_order: str | None) -> Iterator[tuple[frozenset[int], str, str]]:
    """Yield each date's possible days, its spelling, and the text that leads up to it."""
    for line in as_known(text).split("\n"):
        done = 0
        for found in _DATE.finditer(line):
            if days := _days(found, date_order):
                yield days, found[0], line[done : found.start()]
                done = found.end()


def _days(found: re.Match[str], date_order: str | None) -> frozenset[int]:
    """Return the days that a date may mean: two, if its day or its month may come first."""
    cell = "-".join(found.group("year", "month", "day")) if found["year"] else found[0].replace("_", "-")
    for orders in ([date_order] if date_order else ["dmy"] if "." in cell else [], ["dmy", "mdy"]):
        if days := {int(read_stamps(cell, order, UTC)[0].day[0]) for order in orders} - {NONE}:
            return frozenset(days)
    return frozenset()


def _opening(timeline: Timeline) -> int:
    """Return when the rows begin, in seconds from the stated day's midnight.

    They may run from 06:00 to 05:00, or from 23:00 on the eve. Most of them lie on the stated day.
    """
    starts = timeline.starts
    wraps = len(starts) >= _LEAST_ROWS_ROUND_THE_CLOCK and (np.diff(starts) < 0).sum() == 1
    if not wraps or starts[-1] >= starts[0]:
        return 0
    return int(starts[0]) - (DAY if starts[0] > DAY // 2 else 0)


def _day_from(wall: int, timezone: str) -> tuple[int, int]:
    """Return the start and the end in UTC of the day that begins at this wall-clock time."""
    start, end = to_utc(zone_named(timezone), np.array([wall, wall + DAY]))[0].tolist()
    return start, end
