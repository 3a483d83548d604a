"""The latest of what the plant reports: levels, pump states, well flows and availability."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from planner.ingest.readings.files import ReadingFiles
from planner.ingest.readings.levels import Level, LevelWatch
from planner.ingest.readings.payloads import read_payload
from planner.ingest.readings.reading import CLOCK_SLACK, Reading, Readings, is_fresh
from planner.scenario.starting_state import tank_of
from planner.service.intake.held import HeldInput
from planner.service.mqtt.inbox import READING_RATE, Message
from planner.service.store.documents import from_stored, to_stored
from planner.site.schema import Site


class HeldReadings(HeldInput):
    """HeldReadings is an input that reports the present value of each of its elements."""

    # A reading is soon replaced. At QoS 1 a flood of them would queue at the broker ahead of the prices.
    qos = 0

    def __init__(self, site: Site, name: str) -> None:
        source = getattr(site.inputs, name)
        super().__init__(f"inputs.{name}", name, source, site.reported_by(name), READING_RATE)
        self._source, self._timezone = source, site.timezone
        self._files = ReadingFiles(source, site.folder, self.names, site.timezone) if source.csv else None

    def read(self, message: Message, now: datetime) -> Sequence[str]:
        topic, payload, retained = message
        batch = read_payload(payload, topic, self._source, self.names, self._timezone, retained)
        return self._take(batch, now)

    def poll(self, now: datetime) -> Sequence[str]:
        return self._take(self._files.poll(now + CLOCK_SLACK), now) if self._files else ()

    def _take(self, batch: Readings, now: datetime) -> Sequence[str]:
        refused = list(batch.refused)
        for reading in batch.readings:
            self.unsaved = True
            if cause := self._observe(reading, now):
                refused.append(cause)
            else:
                self.updated = now
        if refused or batch.readings:
            self.complaints = refused[-1:]
        return refused

    @abstractmethod
    def _observe(self, reading: Reading, now: datetime) -> str | None:
        """Take one reading, or return why it is refused."""


class HeldLevels(HeldReadings):
    """HeldLevels follows the level sensor of each reservoir."""

    def __init__(self, site: Site) -> None:
        super().__init__(site, "levels")
        self._watches = {name: LevelWatch(tank_of(site, name), self._source) for name in self.names}

    def levels(self, now: datetime) -> dict[str, Level]:
        """Return each reservoir's level, or why none is believed."""
        return {name: watch.level(now) for name, watch in self._watches.items()}

    def _observe(self, reading: Reading, now: datetime) -> str | None:
        return self._watches[reading.element].observe(reading, now)

    def _to_dict(self) -> dict[str, Any]:
        return {name: watch.to_dict() for name, watch in self._watches.items()}

    def _from_dict(self, stored: dict[str, Any]) -> None:
        for name in stored.keys() & self._watches.keys():
            self._watches[name].restore(stored[name])


class HeldFeedback(HeldReadings):
    """HeldFeedback has the newest reading of each link: its state, its flow, or whether it can run."""

    def __init__(self, site: Site, name: str) -> None:
        super().__init__(site, name)
        self._latest: dict[str, Reading] = {}
        self._state_counts = {pump: len(section.states) for pump, section in site.pumps.items()}

    def values(self, now: datetime) -> dict[str, float]:
        """Return the values that are still fresh, by element.

        An element that was reported out stays out until it is reported back, however long that takes.
        """
        lasting = self.name == "availability"
        latest = self._latest.items()
        return {name: last.value for name, last in latest if lasting or is_fresh(last, self._source, now)}

    def _observe(self, reading: Reading, now: datetime) -> str | None:
        if self.name == "pump_states" and reading.value >= self._state_counts[reading.element]:
            return f"{reading.origin}: {reading.element} has no state {reading.value:g}"
        if reading.time is None and not reading.retained:
            reading = replace(reading, time=now)
        if reading.time and reading.time > now + CLOCK_SLACK:
            return f"{reading.origin}: {reading.element} is stamped in the future; check the clocks"
        if not self._is_superseded(reading, now):
            self._latest[reading.element] = reading
        return None

    def _is_superseded(self, reading: Reading, now: datetime) -> bool:
        """Return whether the reading that is held is newer, or is the same and has a time."""
        held = self._latest.get(reading.element)
        if held is None or held.time is None or held.time > now + CLOCK_SLACK:
            return False
        return reading.time < held.time if reading.time else reading.value == held.value

    def _to_dict(self) -> dict[str, Any]:
        return {name: to_stored(reading) for name, reading in self._latest.items()}

    def _from_dict(self, stored: dict[str, Any]) -> None:
        self._latest = {name: from_stored(Reading, stored[name]) for name in stored if name in self.names}
