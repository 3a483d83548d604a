"""Decides which of a link's reports to believe: its state, its flow, or whether it can run.

The caller brings the clock.
"""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from planner.ingest.readings.flicker import Flicker, Patience
from planner.ingest.readings.reading import CLOCK_SLACK, Reading, is_fresh
from planner.ingest.sources import AvailabilitySource, PumpStatesSource, ReadingSource, WellFlowsSource
from planner.model.errors import InputError
from planner.model.problem import Notice
from planner.model.units import M3H, Unit

FLOW_SLACK = 1.5  # real pumps beat their rated flow at low head
# A meter at rest may be off by this share of the well's greatest flow, or by so many m3/h.
_ZERO_OFFSET, _LEAST_ZERO_OFFSET_M3H = 0.02, 1.0
# The last good report bridges a glitch. It must not last so long that it counts as a deviation from the plan.
_BRIDGE = timedelta(minutes=1)
# No pump starts, stops and starts again at this pace.
_PUMP_PATIENCE = Patience(changes=3, calm_seconds=120)


class _Refusal(NamedTuple):
    since: datetime  # the first of the reports that were refused in a row
    cause: str  # of the latest


class FeedbackWatch:
    """A FeedbackWatch follows what one input reports of one link, and keeps the newest that can be true.

    `greatest` is the pump's highest state, the well's greatest flow in m3/h, or 1 for availability.
    """

    def __init__(self, name: str, source: ReadingSource, greatest: float, flow: Unit = M3H) -> None:
        self._name, self._source, self._greatest = name, source, greatest
        self._flow = flow  # for messages
        self.latest: Reading | None = None
        self._refusal: _Refusal | None = None
        self._running: Flicker | None = None  # only a pump's state has one

    def observe(self, reading: Reading, now: datetime) -> str | None:
        """Take a reading in. Return why it is not believed, if it is not."""
        is_ahead = reading.time is not None and reading.time > now + CLOCK_SLACK
        # A wrong clock is no reason to count on a link that has tripped.
        is_trip = isinstance(self._source, AvailabilitySource) and not reading.value
        if (reading.time is None and not reading.retained) or (is_ahead and is_trip):
            reading = replace(reading, time=now)
        try:
            if is_ahead and not is_trip:
                raise InputError(f"{self._name} is stamped in the future; check the clocks")
            reading = replace(reading, value=self._plausible(reading.value))
        except InputError as error:
            cause = f"{reading.origin}: {error}" if reading.origin else str(error)
            if not self._is_superseded(reading, now):
                since = self._refusal.since if self._refusal else self.arrival(reading, now)
                self._refusal = _Refusal(since, cause)
            return cause
        if self._is_superseded(reading, now):
            return None
        self.latest, self._refusal = reading, None
        return self._flicker(reading, now) if isinstance(self._source, PumpStatesSource) else None

    def restore(self, reading: Reading) -> None:
        """Take on a stored reading, unless it cannot be true of the link as it is now."""
        try:
            self.latest = replace(reading, value=self._plausible(reading.value))
        except InputError:
            self.latest = None

    def believed(self, now: datetime) -> Reading | None:
        """Return the reading to plan from now. Without one, the plan stands in."""
        if (self._refusal and abs(now - self._refusal.since) >= _BRIDGE) or self._is_unsteady(now):
            return None
        return self.latest if self.latest and is_fresh(self.latest, self._source, now) else None

    def notices(self, now: datetime) -> tuple[Notice, ...]:
        """Return a warning if what the link reports is not believed."""
        if self._refusal:
            return (Notice("reading_rejected", f"{self._refusal.cause}. The reading is not believed"),)
        return (Notice("reading_unsteady", self._flickering),) if self._is_unsteady(now) else ()

    @property
    def is_refusing(self) -> bool:
        """Tell whether the link's newest report was implausible."""
        return self._refusal is not None

    def arrival(self, reading: Reading, now: datetime) -> datetime:
        """Return when a reading came. A file hands over its rows at once, so there the stamp counts."""
        return min(reading.time or now, now) if self._source.csv else now

    def _plausible(self, value: float) -> float:
        """Return a value without a meter's zero offset, or raise InputError if it cannot be true."""
        name, greatest = self._name, self._greatest
        if not isinstance(self._source, WellFlowsSource):
            if 0 <= value <= greatest and float(value).is_integer():
                return value
            raise InputError(f"{name} has no state {value:g}; its states are 0 to {greatest:g}")
        offset = max(_ZERO_OFFSET * greatest, _LEAST_ZERO_OFFSET_M3H)
        if -offset <= value <= max(FLOW_SLACK * greatest, offset):
            return max(0.0, value)
        cause = (
            f"{name} cannot give {self._flow.text(value, 'g')}, only 0 to {self._flow.figure(greatest, 'g')}"
        )
        raise InputError(f"{cause}; check the meter and the unit")

    def _is_superseded(self, reading: Reading, now: datetime) -> bool:
        """Return whether the reading that is held is newer, or is the same and has a time."""
        held = self.latest
        if held is None or held.time is None or held.time > now + CLOCK_SLACK:
            return False
        return reading.time < held.time if reading.time else reading.value == held.value

    def _flicker(self, reading: Reading, now: datetime) -> str | None:
        """Note whether a pump runs, and return the complaint if it keeps starting and stopping."""
        running, moment = bool(reading.value), self.arrival(reading, now)
        self._running = self._running or Flicker(running)
        self._running.note(running, moment.timestamp(), _PUMP_PATIENCE)
        return self._flickering if self._is_unsteady(moment) else None

    def _is_unsteady(self, now: datetime) -> bool:
        return self._running is not None and self._running.is_unsteady(now.timestamp(), _PUMP_PATIENCE)

    @property
    def _flickering(self) -> str:
        return f"{self._name} keeps flipping between on and off, so its state is not believed until it holds"
