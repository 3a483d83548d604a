"""Defines how the service holds each kind of input: demand and prices, levels, and the links' feedback."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import groupby
from operator import attrgetter
from typing import Any

from planner.ingest.readings.levels import Level, LevelWatch
from planner.ingest.readings.reading import Reading, Readings
from planner.ingest.series.series import Series
from planner.ingest.sources import Source
from planner.ingest.topics import subscriptions
from planner.model.problem import Notice
from planner.scenario.inputs import SeriesInput
from planner.scenario.starting_state import feedback_watches, tank_of
from planner.service.intake.readers import Reader, ReadingsReader
from planner.service.intake.series_reader import Holdings, SeriesReader, Update
from planner.service.intake.stored import digest, document_of
from planner.service.intake.trips import Trips
from planner.service.mqtt.queues import READING_RATE, TABLE_RATE, Rate
from planner.service.store.documents import from_stored, to_stored
from planner.site.schema import Site

# These keys of an input say where data comes from or how it is judged. Others change what it means.
_NEUTRAL_KEYS = {"mqtt", "max_gap_minutes", "max_age_minutes", "frozen_after_minutes", "max_change_m3h"}
_ELEMENT = attrgetter("element")


class HeldInput(ABC):
    """A HeldInput is the latest good data of one input, from its messages or its files.

    `key` is its place in the site file and in the store, `name` its label in the metrics, and `names` are
    the elements that it reports on. The `site_settings` also decide the meaning of its data.
    """

    qos: int  # of its subscriptions
    rate: Rate
    reader: Reader

    def __init__(
        self, key: str, name: str, source: Source, names: Sequence[str], site_settings: Sequence[str] = ()
    ) -> None:
        self.key, self.name, self.source, self.names = key, name, source, tuple(names)
        self.updated: datetime | None = None  # when good data last came
        self.unsaved = False
        self.complaints: Sequence[str] = ()  # about the latest data
        self.topic_filters = subscriptions(source, self.names)
        keys = source.model_dump(mode="json", exclude_defaults=True, exclude=_NEUTRAL_KEYS)
        self._settings = digest(json.dumps([keys, site_settings], sort_keys=True).encode())

    def restore(self, document: str) -> bool:
        """Take up a document, and return True, unless it was read under other settings, such as a unit."""
        stored = json.loads(document)
        if stored["settings"] != self._settings:
            return False
        self.updated = stored["updated"] and datetime.fromisoformat(stored["updated"])
        self._from_dict(stored["data"])
        return True

    def take_over_from(self, old: "HeldInput") -> bool:
        """Take up what this input held before a reload, as `restore` does."""
        return self.restore(old.dump())

    @abstractmethod
    def dump(self) -> str:
        """Return the document that the store keeps."""

    @abstractmethod
    def take(self, part: Any, now: datetime) -> Iterator[Sequence[str]]:
        """Take in a part that the reader gave, in short steps. Each yields the causes of what it refused."""

    @abstractmethod
    def _from_dict(self, stored: dict[str, Any]) -> None: ...


class HeldSeries(HeldInput):
    """A HeldSeries is the demand, one tariff, or a power station's other load or generation."""

    qos, rate = 1, TABLE_RATE
    reader: SeriesReader

    def __init__(self, site: Site, spec: SeriesInput, history_days: int) -> None:
        super().__init__(spec.key, spec.kind, spec.source, list(spec.labels), (site.timezone, site.currency))
        self.reader = SeriesReader(spec, site.folder, history_days, self._settings)
        self._held = self.reader.held
        self._document = ""  # as the reader wrote it, since a large one takes seconds

    @property
    def series(self) -> Mapping[str, Series]:
        return self._held.series

    @property
    def notices(self) -> tuple[Notice, ...]:
        """Return the warnings from reading the latest data, each once."""
        return tuple(dict.fromkeys(n for name in self.names for n in self._held.notices.get(name, ())))

    def dump(self) -> str:
        return self._document or document_of(self._settings, self.updated, self._held.to_dict())

    def take_over_from(self, old: HeldInput) -> bool:
        if not isinstance(old, HeldSeries) or old._settings != self._settings:
            return False
        self._hold(old._held.of(self.names), old._document)
        self.unsaved = old.unsaved
        return True

    def take(self, part: Update, now: datetime) -> Iterator[Sequence[str]]:
        self.complaints = part.complaints
        if part.holdings:
            self._hold(part.holdings, part.document)
            self.unsaved = True
        yield part.refused

    def _hold(self, new: Holdings, document: str = "") -> None:
        """Hold new series, but keep each that is unchanged: the cycle skips what is still the same object."""
        same = {name: old for name, old in self.series.items() if old == new.series.get(name)}
        self._held = self.reader.held = replace(new, series={**new.series, **same})
        self.updated, self._document = new.updated, document

    def _from_dict(self, stored: dict[str, Any]) -> None:
        self._hold(Holdings.from_dict(stored, self.updated).of(self.names))


class HeldReadings(HeldInput):
    """HeldReadings is an input that reports the present value of each of its elements."""

    # A reading is soon replaced. At QoS 1 a flood of them would queue at the broker ahead of the prices.
    qos, rate = 0, READING_RATE

    def __init__(self, site: Site, name: str) -> None:
        self._source = getattr(site.inputs, name)
        super().__init__(f"inputs.{name}", name, self._source, site.reported_by(name))
        self.reader = ReadingsReader(self._source, site.folder, self.names, site.timezone)

    def dump(self) -> str:
        return document_of(self._settings, self.updated, self._to_dict())

    def take(self, part: Readings, now: datetime) -> Iterator[Sequence[str]]:
        """Observe all of an element's readings in one step, so that no past one is ever seen as its last."""
        if part.readings or part.refused:
            self.complaints = part.refused[-1:]
        if part.refused:
            yield part.refused
        for _, readings in groupby(sorted(part.readings, key=_ELEMENT), _ELEMENT):
            causes = [self._observe(reading, now) for reading in readings]
            refused = list(filter(None, causes))
            self.unsaved, self.complaints = True, refused[-1:] or self.complaints
            if not all(causes):
                self.updated = now
            yield refused

    @abstractmethod
    def _observe(self, reading: Reading, now: datetime) -> str | None:
        """Take one reading, or return why it is refused."""

    @abstractmethod
    def _to_dict(self) -> dict[str, Any]: ...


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
    """HeldFeedback has the newest plausible reading of each link: its state, or its flow."""

    def __init__(self, site: Site, name: str) -> None:
        super().__init__(site, name)
        self._watches = feedback_watches(site, name)

    def values(self, now: datetime) -> dict[str, float]:
        """Return the values that are believed, by element."""
        believed = {name: watch.believed(now) for name, watch in self._watches.items()}
        return {name: reading.value for name, reading in believed.items() if reading}

    def notices(self, now: datetime) -> tuple[Notice, ...]:
        """Return a warning for each link whose reports are not believed."""
        return tuple(notice for watch in self._watches.values() for notice in watch.notices(now))

    def _observe(self, reading: Reading, now: datetime) -> str | None:
        return self._watches[reading.element].observe(reading, now)

    def _to_dict(self) -> dict[str, Any]:
        watches = self._watches.items()
        return {name: to_stored(w.latest) for name, w in watches if w.latest and not w.is_refusing}

    def _from_dict(self, stored: dict[str, Any]) -> None:
        for name in stored.keys() & self._watches.keys():
            self._watches[name].restore(from_stored(Reading, stored[name]))


class HeldAvailability(HeldFeedback):
    """HeldAvailability passes on to the trips whether each link can run. They outlast the input."""

    def __init__(self, site: Site, trips: Trips) -> None:
        super().__init__(site, "availability")
        self._trips = trips

    def hand_over_trips(self, document: str) -> None:
        """Give the trips those that a document of this input holds, under whatever settings it was read."""
        stored = json.loads(document)
        for reading in (from_stored(Reading, each) for each in stored["data"].values()):
            if not reading.value:
                self._trips.recall(reading, same_settings=stored["settings"] == self._settings)

    def _observe(self, reading: Reading, now: datetime) -> str | None:
        watch = self._watches[reading.element]
        cause = watch.observe(reading, now)
        if not cause and watch.latest and watch.latest.value == reading.value:
            self._trips.report(watch.latest if reading.time else reading, watch.arrival(reading, now))
        return cause
