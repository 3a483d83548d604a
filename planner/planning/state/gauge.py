"""Weighs a level gauge's readings against the volumes that the flows predict.

The comparison shows how noisy a gauge is, how coarse its steps are, and whether it is stuck.
"""

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from planner.planning.state.disputes import FLOW_ERROR
from planner.planning.state.standstill import (
    CERTAIN,
    LAST_FEW,
    LIKELY,
    MARK_SPACING,
    MOST_MARKS,
    Mark,
    Standstill,
    Trail,
    has_moved,
    standstills,
    trimmed,
)

HOUR = timedelta(hours=1)

# The noise is estimated from the misses of so many readings.
NOISE_READINGS = 96
# For white noise, the mean size of a reversal is this many standard deviations.
REVERSAL_PER_SIGMA = 0.53
# A prediction is taken to stray by this share of the capacity in an hour, as a random walk.
STRAY_PER_HOUR = 0.012
# Noise is taken to reach this many standard deviations.
NOISE_REACH = 4.5
# Readings that lie to one side by so many standard deviations of their mean are no noise.
BURST_REACH = 3.5

# A gauge has steps once so many of its changes have ended a run of equal readings.
STEPS_SEEN = 3
# As shares of the capacity: the step of a gauge that is not known yet, and the greatest that any has.
ASSUMED_STEP, COARSEST_STEP = 0.03, 0.125
# No gauge is trusted to show less than this share of the capacity.
FINEST_RESOLUTION = 0.01

# A gauge is stuck if the level should have moved by two of its steps, and this share of the capacity.
LEAST_STUCK_MOVE = 0.03
# On top come the movement that its noise can hide, in standard deviations, and an error of the forecast,
# which excuses up to this share of the capacity.
HIDDEN_MOVE, LARGEST_EXCUSE = 3.0, 0.06
LEAST_STUCK_MARKS, LEAST_STUCK_TIME = 3, timedelta(minutes=20)


class Blur(NamedTuple):
    """A Blur is the drift that a gauge alone can feign."""

    noise_m3: float = 0.0  # by its noise, and by rounding to the nearest step
    standstill_m3: float = 0.0  # if it has stuck, which is not yet clear


@dataclass(frozen=True, slots=True)
class Gauge:
    """A Gauge is what is known of one reservoir's level sensor.

    A reading that only repeats the last one may lie between two steps of a coarse gauge. So it moves the
    estimate on credit: the estimate less `credit_m3` is the prediction from when the reading last changed.
    """

    reading_m3: float  # the last one
    since: datetime  # when it first gave that value, or when it stuck
    readings: int = 1  # of that value
    offset_m3: float = 0.0  # by how much that value lay above the estimate that it gave
    credit_m3: float = 0.0
    misses_m3: tuple[float, ...] = ()  # by how much each recent change was greater than predicted
    bias_m3: float = 0.0  # the recent mean of readings less predictions
    error_m3: float = math.inf  # the estimate's standard deviation
    jitter_m3: float = math.inf  # the part of that which the gauge's noise causes
    least_change_m3: float = math.inf
    standstills: int = 0  # runs of equal readings that a change has ended
    flows_m3: float = 0.0  # this and the next are the running totals of the marks
    demand_m3: float = 0.0
    trail: Trail = ()
    suspect_m3: float = 0.0  # by how much the level should have moved in a standstill that is likely
    stuck: bool = False

    @classmethod
    def first(cls, reading_m3: float, now: datetime) -> "Gauge":
        """Make a gauge of which only one reading is known."""
        return cls(reading_m3, now, trail=(Mark(now, reading_m3, 0.0, 0.0),))

    @property
    def noise_m3(self) -> float:
        """Return the standard deviation of the gauge's noise."""
        return _noise_m3(self.misses_m3)

    def blur(self, capacity_m3: float) -> Blur:
        """Return how far the gauge alone can have moved the estimate."""
        noise_m3 = NOISE_REACH * min(self.jitter_m3, self.noise_m3) + self._step_m3(capacity_m3) / 2
        return Blur(noise_m3, max(abs(self.credit_m3), self.suspect_m3))

    def resolution_m3(self, capacity_m3: float) -> float:
        """Return the least volume that two readings show beyond doubt."""
        return FINEST_RESOLUTION * capacity_m3 + NOISE_REACH * self.noise_m3 + 2 * self._step_m3(capacity_m3)

    def after_change(
        self, reading_m3: float, surprise_m3: float, capacity_m3: float, now: datetime
    ) -> "Gauge":
        """Return the gauge after a new value, which lay `surprise_m3` above the prediction.

        The estimate is the reading less the result's `offset_m3`. This is a Kalman filter, whose gain is
        1 for a gauge without noise.
        """
        misses_m3 = (*self.misses_m3, surprise_m3 - self.offset_m3)[-NOISE_READINGS:]
        gain, bias, error, jitter = 1.0, 0.0, math.inf, math.inf
        if noise := _noise_m3(misses_m3):
            stray = (STRAY_PER_HOUR * capacity_m3) ** 2 * (abs(now - self.since) / HOUR)
            variance = min(self.error_m3, noise) ** 2 + stray
            # Readings that keep to one side of the prediction show a burst, which must not be smoothed away.
            weight = min(1.0, 2 * variance / (variance + noise**2))
            bias = self.bias_m3 + weight * (surprise_m3 - self.bias_m3)
            variance += max(0.0, bias**2 - (BURST_REACH * noise) ** 2 * weight / (2 - weight))
            gain = variance / (variance + noise**2)
            error = math.sqrt(gain) * noise
            jitter = math.hypot((1 - gain) * min(self.jitter_m3, noise), gain * noise)
        return replace(
            self,
            reading_m3=reading_m3,
            since=now,
            readings=1,
            offset_m3=(1 - gain) * surprise_m3,
            credit_m3=0.0,
            misses_m3=misses_m3,
            bias_m3=(1 - gain) * bias,
            error_m3=error,
            jitter_m3=jitter,
            least_change_m3=min(self.least_change_m3, abs(reading_m3 - self.reading_m3) or math.inf),
            standstills=self.standstills + (self.readings > 1),
        )

    def marked(
        self, capacity_m3: float, full_m3: float, now: datetime, *, may_stick: bool
    ) -> tuple["Gauge", float | None]:
        """Return the gauge with its last reading on the trail and, if that shows it stuck, the true volume.

        A level that stands at `full_m3` or above is not expected to rise.
        """
        if not self._is_mark_due(now):
            return self, None
        trail = (*self.trail, Mark(now, self.reading_m3, self.flows_m3, self.demand_m3))
        found, suspect_m3, is_proven = list(standstills(trail)), 0.0, False
        for still in found:
            first = trail[-still.marks]
            move_m3 = self.flows_m3 - first.flows_m3
            may_spill = move_m3 > 0 and still.level_m3 + still.noise_m3 >= full_m3
            if still.is_plain and still.evidence >= LIKELY and not may_spill:
                suspect_m3 = max(suspect_m3, abs(move_m3))
                is_proven = is_proven or self._is_proof(still, first, capacity_m3, now)
        if not (is_proven and may_stick):
            trail = trimmed(trail, found[-1].marks if found else 0)
            return replace(self, trail=trail, suspect_m3=suspect_m3), None
        # It may have stuck before the part that proves it, if the level has turned since.
        still = max(found, key=lambda each: (each.evidence, each.marks))
        trail = trail[-still.marks :]
        stuck = replace(self, since=trail[0].at, credit_m3=0.0, trail=trail, suspect_m3=0.0, stuck=True)
        return stuck, _followed_m3(trail, still.level_m3, capacity_m3)

    def still_stuck(self, reading_m3: float, capacity_m3: float, now: datetime) -> "Gauge | None":
        """Return a stuck gauge after another reading, or None if that shows the level to move again."""
        if has_moved([mark.reading_m3 for mark in self.trail] or [self.reading_m3], reading_m3, capacity_m3):
            return None
        if not self._is_mark_due(now):
            return self
        # The early marks stay, so that a level that creeps away does not take its yardstick along.
        trail = (*self.trail, Mark(now, reading_m3, self.flows_m3, self.demand_m3))
        return replace(self, trail=trail[:-LAST_FEW][:MOST_MARKS] + trail[-LAST_FEW:])

    def unsuspected(self) -> "Gauge":
        """Return the gauge without anything that has spoken for its being stuck."""
        return replace(self, credit_m3=0.0, trail=(), suspect_m3=0.0, stuck=False)

    def _is_mark_due(self, now: datetime) -> bool:
        return not self.trail or abs(now - self.trail[-1].at) >= MARK_SPACING

    def _is_proof(self, still: Standstill, first: Mark, capacity_m3: float, now: datetime) -> bool:
        """Tell whether the level should clearly have moved in a standstill, since its first mark."""
        step = max(self._step_m3(capacity_m3), min(self.least_change_m3, ASSUMED_STEP * capacity_m3))
        excuse = min(FLOW_ERROR * (self.demand_m3 - first.demand_m3), LARGEST_EXCUSE * capacity_m3)
        least_m3 = max(LEAST_STUCK_MOVE * capacity_m3, 2 * step) + HIDDEN_MOVE * still.noise_m3 + excuse
        is_long = still.marks >= LEAST_STUCK_MARKS and now - first.at >= LEAST_STUCK_TIME
        return is_long and still.evidence >= CERTAIN and abs(self.flows_m3 - first.flows_m3) > least_m3

    def _step_m3(self, capacity_m3: float) -> float:
        """Return the size of the gauge's steps, or 0 if it is not known to have any."""
        has_steps = self.standstills >= STEPS_SEEN and self.least_change_m3 <= COARSEST_STEP * capacity_m3
        return self.least_change_m3 if has_steps else 0.0


def _followed_m3(trail: Trail, volume_m3: float, capacity_m3: float) -> float:
    """Return what the flows along a trail have made of a volume."""
    for before, after in pairwise(trail):
        volume_m3 = min(max(volume_m3 + after.flows_m3 - before.flows_m3, 0.0), capacity_m3)
    return volume_m3


def _noise_m3(misses_m3: tuple[float, ...]) -> float:
    """Return the standard deviation of the noise in a gauge's misses.

    Noise takes each miss back with the next reading, and a burst, a leak or a correction does not.
    The greatest reversal is left out, so that one spike is no noise.
    """
    if len(misses_m3) < 3:
        return 0.0
    reversals = [min(abs(a), abs(b)) for a, b in pairwise(misses_m3) if a * b < 0]
    return (sum(reversals) - max(reversals, default=0.0)) / (len(misses_m3) - 2) / REVERSAL_PER_SIGMA
