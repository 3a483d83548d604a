"""Reads demand or prices, and merges them into what is held. Newer values replace older ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple, Self

from planner.ingest.series.feed import Feed, read_series_payload
from planner.ingest.series.files import SeriesFiles
from planner.ingest.series.series import Series, summarise
from planner.model.errors import InputError
from planner.model.problem import Notice
from planner.scenario.inputs import SeriesInput
from planner.service.intake.readers import Reader, collect_bug
from planner.service.intake.stored import digest, document_of
from planner.service.intake.zero_days import without_zero_days
from planner.service.mqtt.queues import Message
from planner.service.store.database import Packed

DAYS_AHEAD = 400
# Of files with more rows ahead than this, fewer days are held and stored. They give the others in time.
MANY_ROWS, FEWER_DAYS_AHEAD = 1_000_000, 14
REMEMBERED_MESSAGES = 1000
HELD_ROWS_PER_BYTE = 2  # so many are merged and stored in the time that a byte is parsed


@dataclass(frozen=True, slots=True)
class Holdings:
    """Holdings are the latest good series of an input, with the warnings from reading them."""

    series: Mapping[str, Series] = field(default_factory=dict)
    notices: Mapping[str, tuple[Notice, ...]] = field(default_factory=dict)
    seen: tuple[str, ...] = ()  # the digests of the latest messages
    updated: datetime | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the data as the store keeps it."""
        return {
            "series": {name: series.to_dict() for name, series in self.series.items()},
            "notices": {name: [[n.code, n.message] for n in held] for name, held in self.notices.items()},
            "seen": self.seen,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any], updated: datetime | None) -> Self:
        """Return the holdings that `to_dict` stored."""
        series = {name: Series.from_dict(data) for name, data in stored["series"].items()}
        notices = {name: tuple(Notice(*n) for n in held) for name, held in stored["notices"].items()}
        return cls(series, notices, tuple(stored["seen"]), updated)

    def of(self, names: Sequence[str]) -> Self:
        """Return only these elements' series. If one has none, the messages must be read again."""
        series = {name: series for name, series in self.series.items() if name in names}
        return replace(self, series=series, seen=self.seen if series.keys() >= set(names) else ())


class Update(NamedTuple):
    """An Update is what has come of some messages, or of a look at the files."""

    refused: Sequence[str]
    complaints: Sequence[str]  # about the latest data
    holdings: Holdings | None  # None: unchanged
    document: str  # of new holdings, for the store


class SeriesReader(Reader):
    """A SeriesReader gives an `Update` of its holdings. Their document bears the digest `settings`."""

    overhead_bytes = 1000

    def __init__(self, spec: SeriesInput, folder: Path, history_days: int, settings: str) -> None:
        super().__init__(spec.source, folder)
        self.held = Holdings()
        self._spec, self._history, self._settings = spec, timedelta(days=history_days), settings
        self._polled_feed: Feed | None = None
        self._polled_on: date | None = None
        self._complaints: Sequence[str] = ()
        self._zeros_in_files: Sequence[str] = ()  # the complaints about them
        self.forget_files()

    def forget_files(self) -> None:
        self._files = SeriesFiles(self._spec.source, self._folder, self._spec.wanted)

    def weight_bytes(self, messages: Sequence[Message] = ()) -> int:
        held_rows = sum(len(series.rows) for series in self.held.series.values())
        return super().weight_bytes(messages) + held_rows // HELD_ROWS_PER_BYTE

    def read(self, messages: Sequence[Message], now: datetime) -> list[Any]:
        before, refused, bugs = self.held, list[str](), list[Any]()
        for message in messages:
            with collect_bug(bugs, message.topic):
                refused += self._read(message, now)
        return [*bugs, self._update(before, refused)]

    def poll(self, now: datetime) -> list[Any]:
        """Merge the files' series if they or the date have changed. Only new faults count as refused."""
        before, polled = self.held, self._files.poll()
        changed = polled is not self._polled_feed
        if changed or self._polled_on != now.date():
            feed, self._zeros_in_files = self._without_zero_days(polled, now)
            # A file is often overwritten with tomorrow's rows while today's are still needed.
            # One with an undated profile, though, speaks for every day, so the older rows go.
            held = dict(before.series)
            for name, newer in feed.series.items():
                if name in held and newer.profile and not newer.profile.day and not feed.cut_off:
                    held[name] = Series(profile=held[name].profile)
            rows_ahead = sum(len(series.cut(now).rows) for series in feed.series.values())
            days_ahead = FEWER_DAYS_AHEAD if rows_ahead > MANY_ROWS else DAYS_AHEAD
            self._merge(feed, now, held, days_ahead, is_new=changed)
        self._polled_feed, self._polled_on = polled, now.date()
        known, self._complaints = self._complaints, [*self._files.errors, *self._zeros_in_files]
        return [self._update(before, [fault for fault in self._complaints if fault not in known])]

    def _update(self, before: Holdings, refused: Sequence[str]) -> Update:
        if (held := self.held) is before:
            return Update(refused, self._complaints, None, "")
        document = document_of(self._settings, held.updated, held.to_dict())
        return Update(refused, self._complaints, held, Packed.of(document))

    def _read(self, message: Message, now: datetime) -> Sequence[str]:
        """Merge a message's series into those that are held, and return what is wrong with it."""
        mark = digest(message.topic.encode() + b"\0" + message.payload)
        if message.retained and mark in self.held.seen:
            return ()  # the broker repeats it at each reconnect, and it must not undo what came since
        try:
            feed = read_series_payload(message.payload, message.topic, self._spec.source, self._spec.wanted)
        except InputError as error:
            self._complaints = error.messages
            return error.messages
        if mark not in self.held.seen:
            self.held = replace(self.held, seen=(*self.held.seen, mark)[-REMEMBERED_MESSAGES:])
        feed, zeros = self._without_zero_days(feed, now)
        self._merge(feed, now, self.held.series, DAYS_AHEAD, is_new=True)
        self._complaints = [*_flaws(feed), *zeros]
        return self._complaints

    def _without_zero_days(self, feed: Feed, now: datetime) -> tuple[Feed, list[str]]:
        """Return a feed without the days of zeros that would replace good values, and a complaint of each."""
        if self._spec.is_power:  # a plant that is shut, or panels under snow, give true zeros
            return feed, []
        series, causes = {}, []
        for name, newer in feed.series.items():
            held = self.held.series.get(name, Series())
            series[name], refused = without_zero_days(newer, held, now, self._spec.wanted.timezone)
            causes += [
                f"{self._spec.labels[name]}: every value {when} is zero, as a broken feed often sends, "
                "so the values from before stay; if it is true, send a tiny value such as 0.001"
                for when in refused
            ]
        notices = (*feed.notices, *(Notice("all_zero", cause) for cause in causes))
        return replace(feed, series=series, notices=notices), causes

    def _merge(
        self, feed: Feed, now: datetime, held: Mapping[str, Series], days_ahead: int, *, is_new: bool
    ) -> None:
        """Lay a feed over the `held` series, and keep the stretch of time that planning can need."""
        start, series, notices = now - self._history, dict(self.held.series), dict(self.held.notices)
        for name, newer in feed.series.items():
            below, above = held.get(name, Series()), newer.cut(start, now + timedelta(days=days_ahead))
            if feed.cut_off:  # a half-written file only fills gaps: what is held is known to be whole
                below, above = above, below
            series[name] = below.merged(above).cut(start, now + timedelta(days=DAYS_AHEAD))
            notices[name] = tuple(feed.notices)
        updated = now if is_new and any(feed.series.values()) else self.held.updated
        self.held = replace(self.held, series=series, notices=notices, updated=updated)


def _flaws(feed: Feed) -> Sequence[str]:
    """Return a complaint that names the first unsound row of a message and counts the others, if any."""
    parts = [part for series in feed.series.values() for part in (series, series.profile) if part]
    flaws = {flaw.message: flaw for part in parts for flaw in part.flaws}
    return [summarise(list(flaws.values()))] if flaws else []
