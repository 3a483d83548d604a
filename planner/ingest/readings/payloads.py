"""Reads readings from one message: a bare value, JSON of any shape, or a small table."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from planner.ingest import limits
from planner.ingest.names import find, fold, is_same_name, listed, outranks, quoted, words_of
from planner.ingest.readings.fields import Fields, Vocabulary, records_of, vocabulary_of
from planner.ingest.readings.reading import MOST_COMPLAINTS, Reading, Readings, check_quality, interpret
from planner.ingest.readings.rows import ReadingTable
from planner.ingest.sources import ReadingSource
from planner.ingest.table.json_rows import looks_like_json, parse_json
from planner.ingest.table.numbers import parse_number
from planner.ingest.table.reader import input_text
from planner.ingest.table.table import cell_text
from planner.ingest.time.stamps import AmbiguousDateError, read_stamps, stamps_from_numbers
from planner.ingest.time.timeline import instants_of
from planner.ingest.time.zones import moment_of, zone_in_label, zone_named
from planner.ingest.topics import elements_of, has_wildcard
from planner.model.errors import InputError, collect_faults

_STAMPED_ROW = re.compile(r"(?:[^,;]*\d:\d\d[^,;]*|\d{10,19})[,;]")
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
    reader = _MessageReader(origin, source, vocabulary_of(source), named or names, timezone, bool(named))
    if looks_like_json(text):
        return reader.read(parse_json(text, origin))
    if "\n" in text or "\r" in text or _STAMPED_ROW.match(text[:100]):
        return ReadingTable(data, origin, source, named or names, timezone).between({}, None)
    return reader.read(text.strip('"'))


class _MessageReader(NamedTuple):
    """A _MessageReader finds the values of the wanted elements in one parsed message."""

    origin: str
    source: ReadingSource
    vocabulary: Vocabulary
    names: Sequence[str]
    timezone: str
    named_by_topic: bool

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.origin}: {message}")

    def read(self, document: Any) -> Readings:
        """Return a message's readings: those with an element's tag, or else those with none."""
        readings: list[Reading] = []
        refused: list[str] = []
        records = [record for record in records_of(document) if self._is_kept(record)]
        for name, fields in list(self._tagged(records)) or self._untagged(records):
            with collect_faults(refused):
                readings.append(self._reading(name, fields))
        # An element that has two different values makes the dict smaller than the set.
        untimed = {(reading.element, reading.value) for reading in readings if not reading.time}
        if len(dict(untimed)) < len(untimed):
            raise self._error("holds several values and no times; set value_path to one")
        if all(reading.time for reading in readings):
            readings.sort(key=lambda reading: reading.time or 0)
        return Readings(tuple(readings), tuple(refused[:MOST_COMPLAINTS]))

    def _is_kept(self, record: Fields) -> bool:
        """Tell whether a record has the values that `where` asks for."""
        found = ((record.at(path), wanted) for path, wanted in self.source.where.items())
        return all(key is not None and is_same_name(wanted, record.text(key)) for key, wanted in found)

    def _tagged(self, records: Sequence[Fields]) -> Iterator[tuple[str, Fields]]:
        """Yield each element with the values that carry its tag, as an id beside them or as their key."""
        ids, keys = defaultdict(list), defaultdict(list)
        for record in records:
            for label in record.labels():
                ids[label].append(record)
            for label, branch in record.branches().items():
                keys[label].append((record, branch))
        for name in self.names:
            if (tag := self._label_of(name, list(ids))) is not None:
                # The objects around and beside a value bear its tag too.
                holding = [r for r in ids[tag] if any(r.values[key] != tag for key in self._value_keys(r))]
                yield from ((name, record) for record in holding or ids[tag])
            elif (tag := self._label_of(name, list(keys))) is not None:
                yield from ((name, part) for record, branch in keys[tag] if (part := record.under(branch)))

    def _value_keys(self, record: Fields) -> list[str]:
        return record.value_keys(self.source.value_path, self.vocabulary)

    def _label_of(self, name: str, labels: Sequence[str]) -> str | None:
        """Return the label that names an element's wanted quantity, if one does."""
        tag, rivals = self.source.tag(name), list(map(self.source.tag, self.names))
        found = [
            label
            for label in (labels[n] for n in find(tag, labels, part=name in self.source.columns))
            if not _words_beside(tag, label) & self.vocabulary.foreign
            and not any(outranks(rival, tag, label) and find(rival, [label]) for rival in rivals)
        ]
        found = [label for label in found if not any(label.startswith(f"{other}.") for other in found[:50])]
        found = [label for label in found if words_of(label) & self.vocabulary.own] or found
        if len(found) > 1:
            raise self._error(f"{quoted(tag)} fits several tags: {listed(found)}; name one in columns")
        return found[0] if found else None

    def _untagged(self, records: Sequence[Fields]) -> Iterator[tuple[str, Fields]]:
        """Yield the values of a message that bears no element's tag, if it is clear whose they are."""
        source, vocabulary = self.source, self.vocabulary
        if not self.named_by_topic:
            chosen = set(map(fold, source.where.values()))
            others = [record for record in records if record.identity and fold(record.identity) not in chosen]
            if any(record.listed or source.columns for record in others):
                return  # a gateway's message about other things
            if len(self.names) != 1 or (has_wildcard(source) and "{name}" not in (source.mqtt or "")):
                tags = listed(list(map(source.tag, self.names)))
                raise self._error(f"names none of {tags}; put {{name}} in the topic, or set columns")
        holding = list(filter(self._value_keys, records))
        if len({record.identity for record in holding}) > 1:
            holding = [record for record in holding if words_of(record.identity) & vocabulary.own]
            if len({record.identity for record in holding}) != 1:
                raise self._error("holds several tags; name one in columns, or choose with where")
        elif holding and holding[0].listed and words_of(holding[0].identity) & vocabulary.foreign:
            return
        if not records:
            raise self._error("holds no value")
        yield from ((name, record) for name in self.names for record in holding or records[:1])

    def _reading(self, name: str, fields: Fields) -> Reading:
        """Return the reading in a record, or raise InputError if it is bad or unclear."""
        source, key = self.source, self._value_key(name, fields)
        self._check_quality(fields, key)
        raw, vocabulary = fields.values[key], self.vocabulary
        # "mH2O" and "cmH2O" are depths of water.
        stated = re.sub("(?i)H[2₂]O$", "", fields.unit(vocabulary)) if vocabulary.has_units else ""
        if stated and not isinstance(raw, bool) and not parse_number(cell_text(raw))[1]:
            raw = f"{cell_text(raw)} {stated}"
        value, unit = interpret(raw, key, source, self.origin)
        stamp = self._key(fields, source.time_path or source.time_column, "time_path", fields.time_key())
        moment = None if stamp is None else self._moment(*fields.stamp(stamp))
        return Reading(name, value, moment, unit, self.origin)

    def _value_key(self, name: str, fields: Fields) -> str:
        """Return the one key that holds an element's value, or raise InputError."""
        path = (self.source.value_path or self.source.column or "").replace("{name}", self.source.tag(name))
        if len(keys := fields.value_keys(path, self.vocabulary)) == 1:
            return keys[0]
        problem = f"nothing at {quoted(path)}" if path else "cannot tell which field is the value"
        raise self._error(f"{problem}; set value_path to one of {listed(list(fields.values))}")

    def _check_quality(self, fields: Fields, value_key: str) -> None:
        """Raise InputError if a quality or a flag beside a value says that it is bad."""
        good, measured = self.source.good_quality, self.vocabulary.has_units
        key = self._key(fields, self.source.quality_path, "quality_path", fields.quality_key(good, measured))
        if key is not None and key != value_key:
            check_quality(fields.values[key], self.source, self.origin)
        if good is None and measured and (flag := fields.raised_flag()):
            raise self._error(f"its quality is bad: {quoted(flag)} is true")

    def _key(self, fields: Fields, path: str | None, setting: str, guess: str | None) -> str | None:
        """Return the key at the path that a `setting` gives, or the `guess` if it gives none."""
        if path is None:
            return guess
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


def _words_beside(tag: str, label: str) -> frozenset[str]:
    """Return a label's words, less the tag's and its folders': PowerHouse.Tank1.Level is no power."""
    place = max(label.lower().find(tag.lower()), 0)
    return words_of(label[max(label.rfind(mark, 0, place) for mark in "./") + 1 :]) - words_of(tag)
