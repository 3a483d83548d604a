"""Times of day written as plain numbers: hours from 0 or from 1, settlement periods, fractions of a day."""

import math
import re
from collections.abc import Sequence
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from planner.ingest import vocabulary as words
from planner.ingest.table.headers import HOUR_LABEL
from planner.ingest.table.numbers import parse_number, read_numbers
from planner.ingest.table.table import Table
from planner.ingest.time.stamps import NONE, Stamps
from planner.ingest.time.zones import DAY, Seconds, to_utc
from planner.ingest.vocabulary import quoted, words_of
from planner.model.errors import InputError

_HOUR = 3600
_PERIODS = np.array([3600, 1800, 900, 600, 300])


def clock_from_numbers(
    table: Table, column: int, minutes: Sequence[int], days: Seconds, zone: tzinfo, stamps_key: str | None
) -> tuple[Stamps, Stamps]:
    """The starts, and the ends where the numbers count periods."""
    cells = table.cells(column)
    labels = {cell: _label(cell) for cell in set(cells)}
    numbers = np.array([labels[cell][0] for cell in cells])
    if (days != NONE).any():
        numbers[days == NONE] = np.nan
    starts, ends = Stamps.blank(len(cells)), Stamps.blank(len(cells))
    # One wild cell must not change how all the others are read.
    known = (numbers >= 0) & (numbers <= (240_000 if (numbers > 2400).mean() > 0.5 else 2400))
    if not known.any():
        raise InputError(f"{table.place(0)}: {quoted(cells[0])} is not a time")
    starts.repeat[:] = [labels[cell][1] for cell in cells]
    starts.day[known] = days[known]
    seconds = _plain_clock(numbers[known], table.headers[column])
    if minutes:
        seconds = numbers[known] * _HOUR + read_numbers(table.texts[minutes[0]]).values[known] * 60
    if seconds is None:
        counter = _Counter(table, column, numbers[known].astype(np.int64), days[known], zone)
        counter.fill(starts, ends, np.flatnonzero(known), stamps_key)
    else:
        starts.second[known] = np.where((seconds >= 0) & (seconds <= DAY), np.round(seconds), NONE)
    starts.day[~starts.timed] = NONE
    return starts, ends


def _label(cell: str) -> tuple[float, int]:
    if (found := HOUR_LABEL.fullmatch(cell[:30])) and not re.match("(?i)tot|sum", cell):
        return float(found[1]), NONE if not found[2] else int(found[2] not in "Aa")
    value, unit = parse_number(cell.replace(",", "."))
    return math.nan if unit else value, NONE


def _plain_clock(numbers: NDArray[np.float64], header: str) -> NDArray[np.float64] | None:
    """Seconds since midnight, unless the numbers count hours or periods."""
    if (numbers != np.floor(numbers)).any():
        if numbers.max() <= 1:
            return np.round(numbers * 1440) * 60
        hundredths = np.round(numbers % 1 * 100)
        if np.isin(hundredths, (0, 15, 30, 45)).all():  # 7.30
            return np.asarray(np.floor(numbers) * _HOUR + hundredths * 60)
        return np.round(numbers * 60) * 60
    if numbers.max() <= 300 or words_of(header) & words.PERIOD:
        return None
    if numbers.max() > 2400:
        minutes, seconds = numbers // 100 % 100, numbers % 100
        packed = (minutes < 60).all() and (seconds < 60).all()  # 073000
        return numbers // 10_000 * _HOUR + minutes * 60 + seconds if packed else numbers
    if (numbers % 100 < 60).all():  # 0730
        return numbers // 100 * _HOUR + numbers % 100 * 60
    return numbers * 60


class _Counter:
    """Whole numbers that count the hours or the periods of each day."""

    def __init__(self, table: Table, column: int, counts: Seconds, days: Seconds, zone: tzinfo) -> None:
        self.where = f"{table.origin}: column {quoted(table.headers[column])}"
        self.said = words_of(table.headers[column])
        self.counts = counts
        dates, self.day_of = np.unique(days, return_inverse=True)
        self.highest = np.zeros(len(dates), np.int64)
        np.maximum.at(self.highest, self.day_of, counts)
        self.midnights = np.zeros(len(dates), np.int64)
        self.lengths = np.full(len(dates), DAY)
        if dates[0] != NONE:
            self.midnights = to_utc(zone, dates * DAY)[0]
            self.lengths = to_utc(zone, (dates + 1) * DAY)[0] - self.midnights
        self.offsets = dates * DAY - self.midnights

    def fill(self, starts: Stamps, ends: Stamps, rows: Seconds, stamps_key: str | None) -> None:
        first = self._first_number(stamps_key)
        periods = self._periods(first)
        period = periods[self.day_of]
        seconds = (self.counts - first) * period
        # At a clock change some publishers count on through 23 or 25 hours, and others keep to the clock.
        covered = (self.highest - first + 1) * periods
        counted_on = np.where(
            self.lengths > DAY, covered > DAY, (self.lengths < DAY) & (covered <= self.lengths)
        )
        elapsed = counted_on[self.day_of]
        if first == 0 and periods.min() == _HOUR and not elapsed.any():
            starts.second[rows] = np.where(seconds <= DAY, seconds, NONE)  # plain clock hours
            return
        sound = seconds < np.maximum(self.lengths, DAY)[self.day_of]
        starts.second[rows[sound]], ends.second[rows[sound]] = seconds[sound], (seconds + period)[sound]
        ends.day[:] = starts.day
        starts.offset[rows[elapsed]] = ends.offset[rows[elapsed]] = self.offsets[self.day_of][elapsed]

    def _first_number(self, stamps_key: str | None) -> int:
        if self.counts.min() == 0:
            return 0
        whole_day = (self.highest * _HOUR >= np.minimum(self.lengths, DAY)).any()
        if whole_day or stamps_key == "end" or self.said & (words.END | words.PERIOD):
            return 1
        if stamps_key == "start" or self.said & words.START:
            return 0
        raise InputError(
            f"{self.where} has neither hour 0 nor hour 24, so hour 1 may start or end at 01:00; "
            "set stamps: start or stamps: end"
        )

    def _periods(self, first: int) -> Seconds:
        """Each day's period. Markets move to shorter ones, so a day that stops early keeps the last."""
        if not self.said & words.PERIOD and np.median(self.highest) <= 25:
            return np.full(len(self.highest), _HOUR)
        counts = (self.highest - first + 1)[:, None]
        whole = (counts * _PERIODS == self.lengths[:, None]) | (counts * _PERIODS == DAY)
        if "settlement" in self.said and counts.max() <= 50:
            return np.full(len(counts), 1800)
        if not whole.any():
            raise InputError(
                f"{self.where} counts to {self.highest.max()}, which is not a whole day of hours, half hours "
                "or quarter hours, so the length of a period is unknown; give clock times"
            )
        periods = np.where(
            whole.any(axis=1), _PERIODS[whole.argmax(axis=1)], _PERIODS[whole[whole.any(axis=1)][0]][0]
        )
        return np.minimum.accumulate(periods)
