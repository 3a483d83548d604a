"""Finds out whether a level stands still, but for its noise, while the flows say that it moves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import fmean, linear_regression
from typing import NamedTuple

# Marks are so far apart that a sensor's own filter does not make its noise look like movement.
MARK_SPACING = timedelta(minutes=4)
# A trail keeps this many marks before a standstill shows, and is thinned beyond the second number.
FEWEST_MARKS, MOST_MARKS = 16, 64
# Readings may spread more than their neighbours do by so many standard errors: the first in a standstill that
# is plain, the second in one that is possible.
PLAIN_SPREAD, POSSIBLE_SPREAD = 1.0, 4.0
# In a plain standstill, a straight line through the readings slopes by at most so many standard errors.
PLAIN_SLOPE = 1.5
# Twice the log of the odds against the flows from which a standstill is likely, and certain. Three readings
# are certain only if they all but agree; the more there are, the more they may scatter.
LIKELY, CERTAIN = 8.0, 24.0
# A stuck level moves again once its last reading, the mean of its last few or a line through all has moved by
# this share of the capacity and so many standard errors.
LEAST_MOVE, MOVE_REACH, LAST_FEW = 0.01, 5.0, 4


@dataclass(frozen=True, slots=True)
class Mark:
    """A mark is a past reading. Its other volumes are running totals, so only their differences count."""

    at: datetime
    reading_m3: float
    flows_m3: float  # by which the level should have risen
    demand_m3: float  # forecast to be drawn from the reservoir


Trail = tuple[Mark, ...]  # the oldest mark comes first


class Standstill(NamedTuple):
    """A standstill is the end of a trail, in which the readings only scatter round one level."""

    marks: int
    level_m3: float
    noise_m3: float  # the standard deviation
    evidence: float  # against the flows, on the scale of LIKELY and CERTAIN
    is_plain: bool


def standstills(trail: Trail) -> Iterator[Standstill]:
    """Yield each end of a trail that may be without movement, the shortest first.

    Noise differs as much between neighbours as between any two readings. A level that moves, however
    slowly, differs less between neighbours.
    """
    last = later = trail[-1]
    total = moment = squares = missed_total = missed_squares = change_squares = digit_m3 = 0.0
    for count, mark in enumerate(reversed(trail[:-1]), 2):
        offset, change = mark.reading_m3 - last.reading_m3, abs(mark.reading_m3 - later.reading_m3)
        missed, later = offset - (mark.flows_m3 - last.flows_m3), mark
        total, squares = total + offset, squares + offset**2
        moment += count * offset
        missed_total, missed_squares = missed_total + missed, missed_squares + missed**2
        change_squares += change**2
        digit_m3 = min(digit_m3 or change, change or digit_m3)
        # The sums of squares that are left if the level stands, and if it follows the flows.
        standing, following = squares - total**2 / count, missed_squares - missed_total**2 / count
        noise = max(change_squares, (count - 1) * digit_m3**2) / 2  # a last digit may flip only seldom
        spread = (standing / noise - 1) * math.sqrt(count) if noise else 0.0
        if spread <= POSSIBLE_SPREAD:
            odds = following / standing if standing > 0 else math.inf
            evidence = (count - 1) * math.log(odds) if following > standing else 0.0
            level_m3, noise_m3 = last.reading_m3 + total / count, math.sqrt(max(standing, 0.0) / (count - 1))
            sloping = 12 * (moment - total * (count + 1) / 2) ** 2 / (count**3 - count)  # a line's squares
            is_plain = spread <= PLAIN_SPREAD and sloping * (count - 1) <= PLAIN_SLOPE**2 * noise
            yield Standstill(count, level_m3, noise_m3, evidence, is_plain)


def trimmed(trail: Trail, still_marks: int) -> Trail:
    """Return as much of a trail as a standstill of so many marks needs. A long one keeps both its ends."""
    trail = trail[-(still_marks + FEWEST_MARKS) :]
    return trail if len(trail) <= MOST_MARKS else trail[:-FEWEST_MARKS:2] + trail[-FEWEST_MARKS:]


def has_moved(earlier_m3: Sequence[float], reading_m3: float, capacity_m3: float) -> bool:
    """Tell whether a reading has left the level at which the earlier ones stood."""
    readings = [*earlier_m3, reading_m3]
    squares = [(b - a) ** 2 / 2 for a, b in pairwise(earlier_m3)]
    level_m3, noise_m3 = fmean(earlier_m3), math.sqrt(fmean(squares or [0.0]))
    # Each move comes with its variance, in that of one reading.
    moves = [(fmean(readings[-count:]) - level_m3, 1 / count) for count in (1, LAST_FEW)]
    slope_m3 = linear_regression(range(len(readings)), readings).slope
    moves.append((slope_m3 * len(earlier_m3), 12 / len(readings)))
    least_m3 = LEAST_MOVE * capacity_m3
    return any(abs(move) > least_m3 + MOVE_REACH * noise_m3 * math.sqrt(share) for move, share in moves)
