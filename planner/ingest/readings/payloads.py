"""Reads readings from one message: a bare value, JSON of any shape, or a small table."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from planner.ingest import limits
from planner.ingest.names import is_same_name, listed, quoted, words_of
from planner.ingest.readings.dialects import plain
from planner.ingest.readings.fields import Fields, records_of
from planner.ingest.readings.labels import is_nameless, vocabulary_of
from planner.ingest.readings.owners import Owners
from planner.ingest.readings.reading import MOST_COMPLAINTS, Reading, Readings, interpret
from planner.ingest.readings.rows import ReadingTable
from planner.ingest.sources import ReadingSource
from planner.ingest.table.json_rows import looks_like_json, parse_json
from planner.ingest.table.numbers import parse_number
from planner.ingest.table.quality import Grade, Role, objection
from planner.ingest.table.reader import input_text, read_table
from planner.ingest.table.table import cell_text
from planner.ingest.time.stamps import AmbiguousDateError, read_stamps, stamps_from_numbers
from planner.ingest.time.timeline import instants_of
from planner.ingest.time.zones import moment_of, zone_in_label, zone_named
from planner.ingest.topics import elements_of, wild_levels
from planner.model.errors import InputError, collect_faults

_STAMPED_ROW = re.compile(r"(?:[^,;]*\d:\d\d[^,;]*|\d{10,19})[,;]")
_WRAPPER = re.compile(r"(?i)\.(?:value|val|v)$")  # the key before it may name the unit
_PAYLOAD_WORDS = frozenset({"decoded", "object", "reported", "values", "fields"})
_ISO = re.compile(r"20\d\d-\d\d-\d\d[T ]\d\d:\d\d")


def read_payload(
    payload: bytes,
    topic: str,
    source: ReadingSource,
    names: Sequence[str],
    timezone: str,
    retained: bool = False,
) -> Readings:
    """Return the readings in an MQTT message. What cannot be used is `refused`, and nothing is raised."""
    try:
        limits.enforce(topic, len(payload), limits.READING_PAYLOAD_BYTES, "bytes")
        found = read_message(payload, topic, source, names, timezone)
    except InputError as error:
        return Readings(refused=error.messages)
    if not retained:
        return found
    return replace(found, readings=tuple(replace(reading, retained=True) for reading in found.readings))


def read_message(
    data: bytes, origin: str, source: ReadingSource, names: Sequence[str], timezone: str
) -> Readings:
    """Return the readings in a message, whose `origin` is a topic or a path. Foreign tags are passed over."""
    text, named = input_text(data, origin, source).text.strip(), elements_of(source, names, origin)
    tags, vocabulary = set(map(source.tag, names)), vocabulary_of(source)
    levels = [level for level in wild_levels(source, origin) if level not in tags and is_nameless(level)]
    if any(vocabulary.is_other(words_of(level)) for level in levels):
        return Readings()  # plant/Tower/battery, under plant/{name}/#
    reader = MessageReader(Owners(origin, source, names, named), timezone, " ".join(levels))
    if looks_like_json(text):
        return reader.read(parse_json(text, origin))
    if "\n" in text or "\r" in text or _STAMPED_ROW.match(text[:100]):
        table = read_table(data, origin, source)
        found = ReadingTable(table, source, named or names, timezone, named_by_topic=bool(named))
        return found.between({}, None)
    return reader.read(text.strip('"'))


class MessageReader(NamedTuple):
    """A MessageReader finds the values of the wanted elements in one parsed message."""

    owners: Owners
    timezone: str
    topic_words: str = ""  # what a wildcard stands for, where that names a quantity

    @property
    def source(self) -> ReadingSource:
        return self.owners.source

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.owners.origin}: {message}")

    def read(self, document: Any) -> Readings:
        """Return a message's readings, oldest first."""
        readings: list[Reading] = []
        refused: list[str] = []
        for name, fields in self.owners.parts(self.records(document), refused):
            with collect_faults(refused):
                readings.append(self.reading(name, fields))
        self.check_times(readings)
        if all(reading.time for reading in readings):
            readings.sort(key=lambda reading: reading.time or 0)
        return Readings(tuple(readings), tuple(refused[:MOST_COMPLAINTS]))

    def check_times(self, readings: Sequence[Reading]) -> None:
        """Raise InputError if an element has different values, and no times to tell which is the latest."""
        untimed = {(reading.element, reading.value) for reading in readings if not reading.time}
        if len({element for element, _ in untimed}) < len(untimed):
            raise self._error("holds several values and no times; set value_path to one")

    def records(self, document: Any, path: str = "") -> list[Fields]:
        """Return the objects of a document that `where` keeps, with `path` before their keys."""
        return list(filter(self._is_kept, records_of(plain(document), vocabulary_of(self.source), path)))

    def _is_kept(self, record: Fields) -> bool:
        """Tell whether a record has the values that `where` asks for."""
        found = ((record.at(path), wanted) for path, wanted in self.source.where.items())
        return all(key is not None and is_same_name(wanted, record.text(key)) for key, wanted in found)

    def reading(self, name: str, fields: Fields) -> Reading:
        """Return the reading in a record, or raise InputError if it is bad or unclear."""
        source, origin, key = self.source, self.owners.origin, self._value_key(name, fields)
        self._check_quality(name, fields, key)
        raw = fields.values[key]
        # "mH2O" and "cmH2O" are depths of water.
        stated = re.sub("(?i)H[2₂]O$", "", fields.unit(key)) if fields.vocabulary.has_units else ""
        if stated and not isinstance(raw, bool) and not parse_number(cell_text(raw))[1]:
            raw = f"{cell_text(raw)} {stated}"
        general = fields.general(key)
        labels = (general, _WRAPPER.sub("", general), *fields.subjects().values(), self.topic_words)
        value, unit = interpret(raw, labels, source, name, origin)
        return Reading(name, value, self.time(fields, key), unit, origin)

    def time(self, fields: Fields, value_key: str | None = None) -> datetime | None:
        """Return the time of a record, or of one of its values."""
        path = self.source.time_path or self.source.time_column
        key = self._key(fields, path, "time_path") if path else fields.time_key(value_key)
        return None if key is None else self._moment(*fields.stamp(key))

    def _value_key(self, name: str, fields: Fields) -> str:
        """Return the one key that holds an element's value, or raise InputError."""
        if len(keys := fields.value_keys(path := self.owners.value_path(name))) == 1:
            return keys[0]
        problem = f"nothing at {quoted(path)}" if path else "cannot tell which field is the value"
        numbers = (key for key in fields.own if isinstance(fields.values[key], int | float))
        likeliest = sorted(numbers, key=lambda key: not words_of(key) & _PAYLOAD_WORDS)
        choices = dict.fromkeys(map(fields.short, (*keys[:3], *likeliest, *keys, *fields.own)))
        raise self._error(f"{problem}; set value_path to one of {listed(list(choices))}")

    def _check_quality(self, name: str, fields: Fields, value_key: str) -> None:
        """Raise InputError if a quality, a status or a flag beside a value says that it is bad."""
        if path := (self.source.quality_path or "").replace("{name}", self.source.tag(name)):
            key = self._key(fields, path, "quality_path")
            grades = [Grade(key, Role.QUALITY, fields.values[key])] if key != value_key else []
        else:
            grades = fields.grades(value_key)
        if found := objection(grades, self.source.good_quality, typed=True):
            raise self._error(found.cause)

    def _key(self, fields: Fields, path: str, setting: str) -> str:
        """Return the key at the path that a `setting` gives, or raise InputError."""
        if (key := fields.at(path)) is None:
            raise self._error(f"{setting}: nothing at {quoted(path)} in {listed(list(fields.values))}")
        return key

    def _moment(self, raw: object, label: str) -> datetime | None:
        """Return the instant that a stamp stands for. `label` may name its zone."""
        stated = zone_in_label(label, self.source.timezone, self.timezone)
        text, zone = cell_text(raw), zone_named(stated or self.source.timezone or self.timezone)
        if not text:
            return None
        if _ISO.match(text):  # the quick way for the commonest spelling
            with suppress(ValueError):
                moment = datetime.fromisoformat(text)
                return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)
        try:
            stamps = stamps_from_numbers(np.array([parse_number(text)[0]]))
            stamps = stamps or read_stamps(text, self.source.date_order, zone)[0]
        except AmbiguousDateError:
            raise self._error(f"{quoted(text)} may have the day or the month first; set date_order") from None
        if not (stamps.dated[0] and stamps.timed[0]):
            raise self._error(f"{quoted(text)} is not a date with a time")
        return moment_of(instants_of(stamps, zone).utc[0])
