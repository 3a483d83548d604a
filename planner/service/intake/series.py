"""Demand or prices, merged by interval from all that has arrived."""

import logging
from collections import deque
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Any

from planner.ingest.series.feed import Feed, read_series_payload
from planner.ingest.series.files import SeriesFiles
from planner.ingest.series.series import Series
from planner.model.errors import InputError
from planner.model.problem import Notice
from planner.scenario.load import SeriesInput
from planner.service.intake.held import HeldInput, digest
from planner.service.mqtt.inbox import TABLE_RATE, Message
from planner.site.schema import Site

log = logging.getLogger(__name__)

DAYS_AHEAD = 400
REMEMBERED_MESSAGES = 1000


class HeldSeries(HeldInput):
    """A HeldSeries is the demand or one tariff. Newer values replace older ones for the same time."""

    qos = 1

    def __init__(self, site: Site, spec: SeriesInput, history_days: int) -> None:
        name = "demand" if spec.key == "inputs.demand" else "tariff"
        super().__init__(spec.key, name, spec.source, list(spec.labels), TABLE_RATE)
        self.series: dict[str, Series] = {}
        self._notices: dict[str, tuple[Notice, ...]] = {}
        self._spec, self._history = spec, timedelta(days=history_days)
        self._site_settings = (site.timezone, site.currency)
        self._seen: deque[str] = deque(maxlen=REMEMBERED_MESSAGES)  # the digests of messages
        self._files = SeriesFiles(spec.source, site.folder, spec.wanted) if spec.source.csv else None
        self._polled_feed: Feed | None = None
        self._polled_on: date | None = None

    @property
    def notices(self) -> tuple[Notice, ...]:
        """Return the warnings from reading the latest data, each once."""
        return tuple(dict.fromkeys(notice for name in self.names for notice in self._notices.get(name, ())))

    def read(self, message: Message, now: datetime) -> Sequence[str]:
        mark = digest(message.topic.encode() + b"\0" + message.payload)
        if message.retained and mark in self._seen:
            return ()  # the broker repeats it at each reconnect, and it must not undo what came since
        try:
            feed = read_series_payload(message.payload, message.topic, self._spec.source, self._spec.wanted)
        except InputError as error:
            self.complaints = error.messages
            return error.messages
        if mark not in self._seen:
            self._seen.append(mark)
        self._merge(feed, now, self.series)
        self.updated, self.complaints = now, _flaws(feed)
        log.debug("Read %s from %s", self.key, message.topic)
        return self.complaints

    def poll(self, now: datetime) -> Sequence[str]:
        if self._files is None:
            return ()
        feed = self._files.poll()
        changed = feed is not self._polled_feed
        if changed or self._polled_on != now.date():
            # A file is often overwritten with tomorrow's rows while today's are still needed.
            # One with an undated profile, though, speaks for every day, so the older rows go.
            held = dict(self.series)
            for name, newer in feed.series.items():
                if name in held and _is_undated(newer) and not feed.cut_off:
                    held[name] = Series(profile=held[name].profile)
            self._merge(feed, now, held)
        if changed and any(feed.series.values()):
            self.updated = now
        self._polled_feed, self._polled_on = feed, now.date()
        known, self.complaints = self.complaints, self._files.errors
        return [fault for fault in self.complaints if fault not in known]

    def _merge(self, feed: Feed, now: datetime, held: Mapping[str, Series]) -> None:
        """Lay a feed over the `held` series, and keep the stretch of time that planning can need."""
        window = now - self._history, now + timedelta(days=DAYS_AHEAD)
        for name, newer in feed.series.items():
            below, above = held.get(name, Series()), newer.cut(*window)
            if feed.cut_off:  # a half-written file only fills gaps: what is held is known to be whole
                below, above = above, below
            merged = below.merged(above).cut(*window)
            if merged != self.series.get(name):  # the cycle skips a series that is still the same object
                self.series[name] = merged
            self._notices[name] = tuple(feed.notices)
        self.unsaved = True

    def _to_dict(self) -> dict[str, Any]:
        return {
            "series": {name: series.to_dict() for name, series in self.series.items()},
            "notices": {name: [[n.code, n.message] for n in held] for name, held in self._notices.items()},
            "seen": list(self._seen),
        }

    def _from_dict(self, stored: dict[str, Any]) -> None:
        self.series = {n: Series.from_dict(data) for n, data in stored["series"].items() if n in self.names}
        self._notices = {name: tuple(Notice(*n) for n in held) for name, held in stored["notices"].items()}
        if self.series.keys() >= set(self.names):
            self._seen.extend(stored["seen"])


def _is_undated(series: Series) -> bool:
    return series.profile is not None and series.profile.day is None


def _flaws(feed: Feed) -> Sequence[str]:
    """Return a complaint that names the first unsound row of a message and counts the others, if any."""
    parts = [part for series in feed.series.values() for part in (series, series.profile) if part]
    found = list(dict.fromkeys(flaw.message for part in parts for flaw in part.flaws))
    return [f"{found[0]} (and {len(found) - 1} more rows)"] if len(found) > 1 else found
