"""Turns level readings into volumes, and decides which to believe. The caller brings the clock."""

import math
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from planner.ingest.readings.feedback import FLOW_SLACK
from planner.ingest.readings.reading import CLOCK_SLACK, Reading
from planner.ingest.sources import LevelsSource
from planner.ingest.time.zones import HOUR
from planner.ingest.units import level_unit
from planner.model.errors import InputError
from planner.model.problem import Notice
from planner.model.units import M3, Unit

# As shares of the capacity.
_LOWEST, _HIGHEST = -0.02, 1.1
_NOISE = 0.1

# A noisy sensor may change by this many times its mean change, taken over about so many readings.
_SCATTER_REACH, _SCATTER_READINGS = 8, 20
_CONFIRMING_READINGS, _CONFIRMING_SECONDS = 3, 600
_LEAST_FROZEN_READINGS = 6


@dataclass(frozen=True, slots=True)
class Tank:
    """A Tank holds what is needed to turn a reservoir's level into a volume, and to judge it."""

    name: str
    capacity_m3: float
    area_m2: float | None = None
    curve: tuple[tuple[float, float], ...] = ()  # metres and m3, rising
    max_flow_m3h: float = math.inf  # the fastest that it can fill or drain
    volume: Unit = M3  # for messages
    resting_m3: float = math.inf  # from here up it may stand for days, since it shuts its inlet when full

    def volume_m3(self, value: float, unit_name: str) -> float:
        """Return the volume that a level in this unit stands for."""
        unit = level_unit(unit_name)
        if unit is None:
            raise InputError(f'{self.name}: unknown unit of level "{unit_name}"')
        if unit.measure != "depth":
            return value * unit.factor * (self.capacity_m3 if unit.measure == "share" else 1)
        if len(self.curve) > 1:
            return self._on_curve(value * unit.factor)
        if self.area_m2 is None:
            raise InputError(f"{self.name}: a level in {unit.label} needs the reservoir's area_m2 or curve")
        return value * unit.factor * self.area_m2

    def _on_curve(self, metres: float) -> float:
        """Return the volume at a depth. Past its ends the curve goes on straight, to expose a wild value."""
        after = int(np.searchsorted([point[0] for point in self.curve], metres).clip(1, len(self.curve) - 1))
        (low_m, low_m3), (high_m, high_m3) = self.curve[after - 1 : after + 1]
        return low_m3 + (metres - low_m) * (high_m3 - low_m3) / (high_m - low_m)


@dataclass(frozen=True, slots=True)
class Level:
    """A Level is a reservoir's believed volume and its time, or the reason why there is none."""

    volume_m3: float | None  # None: nothing believable, so the prediction must stand in
    time: datetime | None
    notices: tuple[Notice, ...] = ()
    exact: bool = False  # it comes from a simulated plant, and no gauge can have spoilt it


@dataclass(frozen=True, slots=True)
class _Run:
    """A _Run is a series of readings that agree. Its times are seconds since 1970."""

    volume_m3: float
    first: float
    last: float
    count: int = 1


class LevelWatch:
    """A LevelWatch follows one reservoir's sensor, and rejects stale, frozen and impossible levels."""

    def __init__(self, tank: Tank, source: LevelsSource) -> None:
        self._tank, self._source = tank, source
        self._believed: _Run | None = None
        self._doubted: _Run | None = None  # since a jump
        self._rejection: str | None = None  # of the latest reading
        self._seen = -math.inf  # the time of the last reading that was believed
        self._scatter_m3 = 0.0  # the mean change between two readings that the flows do not explain
        self._age_unknown = False

    def observe(self, reading: Reading, now: datetime) -> str | None:
        """Take a reading in. Return why it is not believed, if it is not."""
        if reading.time and reading.time > now + CLOCK_SLACK:
            ahead = (reading.time - now).total_seconds() / 60
            cause = f"is stamped {ahead:.0f} minutes ahead; check the clock and timezone"
            return self._reject(reading, cause)
        moment = min(reading.time or now, now).timestamp()
        if moment < self._seen <= now.timestamp():
            return None  # overtaken by a newer one
        try:
            volume = self._volume_m3(reading)
        except InputError as error:
            return self._reject(reading, f"cannot be used: {error}")
        undated = reading.retained and reading.time is None
        if undated and self._believed and volume == self._believed.volume_m3 and not self._rejection:
            return None  # the broker repeats what is already known, which makes it no younger
        if doubt := self._impossibility(reading, volume) or self._jump(volume, moment):
            return self._reject(reading, doubt)
        self._believe(max(volume, 0.0), moment)
        self._age_unknown = undated
        return None

    def level(self, now: datetime) -> Level:
        """Return the level to plan from now."""
        name, believed = self._tank.name, self._believed
        if self._rejection:
            return _unknown("level_rejected", self._rejection)
        if believed is None:
            return _unknown("level_missing", f"{name}: no usable level has been received")
        age, limit = (now.timestamp() - believed.last) / 60, self._source.limit("max_age_minutes", name)
        if limit is not None and age > limit:
            cause = f"the last level is {age:.0f} minutes old; the limit is {limit:g}"
            return _unknown("level_stale", f"{name}: {cause}")
        still, limit = (believed.last - believed.first) / 60, self._source.limit("frozen_after_minutes", name)
        is_frozen = limit is not None and still >= limit and believed.count >= _LEAST_FROZEN_READINGS
        if is_frozen and believed.volume_m3 < self._tank.resting_m3:
            cause = f"the level has not changed at all for {still / 60:.1f} hours"
            return _unknown("level_frozen", f"{name}: {cause}")
        message = f"{name}: the level is a retained message without a timestamp, so its age is unknown"
        notices = (Notice("level_age_unknown", message),) if self._age_unknown else ()
        return Level(believed.volume_m3, datetime.fromtimestamp(believed.last, UTC), notices)

    def to_dict(self) -> dict[str, Any]:
        """Return the watch's state as the store keeps it."""
        return {
            "believed": self._believed and asdict(self._believed),
            "doubted": self._doubted and asdict(self._doubted),
            "rejection": self._rejection,
            "age_unknown": self._age_unknown,
            "seen": self._seen if math.isfinite(self._seen) else None,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        """Take on a state that `to_dict` gave."""
        self._believed = stored["believed"] and _Run(**stored["believed"])
        if self._believed and self._believed.volume_m3 > _HIGHEST * self._tank.capacity_m3:
            self._believed = None  # the site file has made the reservoir smaller
        self._doubted = stored["doubted"] and _Run(**stored["doubted"])
        self._rejection, self._age_unknown = stored["rejection"], stored["age_unknown"]
        self._seen = -math.inf if stored["seen"] is None else stored["seen"]

    def _volume_m3(self, reading: Reading) -> float:
        """Return a reading's volume. Without a unit it is in m3, unless that is implausible."""
        unit = reading.unit or self._source.units.get(self._tank.name) or self._source.unit
        if unit is None and may_lack_unit(reading.value, self._tank.capacity_m3):
            raise InputError("it may be metres, percent or m3; set unit")
        return self._tank.volume_m3(reading.value, unit or "m3")

    def _impossibility(self, reading: Reading, volume: float) -> str | None:
        """Return why a volume cannot be true, if it cannot."""
        capacity = self._tank.capacity_m3
        if reading.value == 0:
            return "is exactly zero, as when a sensor drops out or lies dry"
        if not _LOWEST * capacity <= volume <= _HIGHEST * capacity:
            meant, most = self._tank.volume.text(volume, ".6g"), self._tank.volume.text(capacity, "g")
            return f"means {meant}, outside the reservoir's 0 to {most}; check the unit"
        return None

    def _jump(self, volume: float, moment: float) -> str | None:
        """Return the complaint about a volume that changed too fast, if it did.

        A new level that holds is believed after all: the earlier one may have been the wrong one.
        """
        believed, doubted = self._believed, self._doubted
        if believed is None or self._age_unknown or self._reachable(believed, volume, moment):
            return None
        if doubted and self._reachable(doubted, volume, moment):
            doubted = _Run(volume, doubted.first, moment, doubted.count + 1)
        else:
            doubted = _Run(volume, moment, moment)
        self._doubted = doubted
        if doubted.count >= _CONFIRMING_READINGS and doubted.last - doubted.first >= _CONFIRMING_SECONDS:
            return None
        minutes = (moment - believed.last) / 60
        before, after = (
            self._tank.volume.figure(believed.volume_m3, ".0f"),
            self._tank.volume.text(volume, ".0f"),
        )
        return f"is a jump from {before} to {after} in {minutes:.0f} minutes"

    def _reachable(self, run: _Run, volume: float, moment: float) -> bool:
        """Tell whether the flows and the sensor's noise explain the change since a run."""
        noise_m3 = max(_NOISE * self._tank.capacity_m3, _SCATTER_REACH * self._scatter_m3)
        return self._beyond_flows_m3(run, volume, moment) <= noise_m3

    def _beyond_flows_m3(self, run: _Run, volume: float, moment: float) -> float:
        """Return the part of the change since a run that no flow can have made."""
        flow = self._source.limit("max_change_m3h", self._tank.name) or FLOW_SLACK * self._tank.max_flow_m3h
        return max(0.0, abs(volume - run.volume_m3) - flow * max(moment - run.last, 1) / HOUR)

    def _believe(self, volume: float, moment: float) -> None:
        """Accept a volume, and count how long it has stayed the same."""
        run = self._believed
        if run and run.volume_m3 == volume:
            self._believed = replace(run, last=moment, count=run.count + (moment > run.last))
        else:
            if run and self._reachable(run, volume, moment):
                excess_m3 = self._beyond_flows_m3(run, volume, moment)
                self._scatter_m3 += (excess_m3 - self._scatter_m3) / _SCATTER_READINGS
            self._believed = _Run(volume, moment, moment)
        self._seen, self._doubted, self._rejection = moment, None, None

    def _reject(self, reading: Reading, cause: str) -> str:
        """Note and return why a reading is not believed."""
        place = f"{reading.origin}: " if reading.origin else ""
        self._rejection = f"{place}the level {reading.value:g} of {self._tank.name} {cause}"
        return self._rejection


def may_lack_unit(value: float, capacity_m3: float) -> bool:
    """Tell whether a bare number is so small that it is as likely a depth or a percentage as a volume."""
    return 0 < value <= 100 < capacity_m3 / 2


def _unknown(code: str, message: str) -> Level:
    return Level(None, None, (Notice(code, message),))
