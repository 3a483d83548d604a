"""Readings from one message: a bare value, JSON of any shape, or a small table."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from planner.ingest import limits
from planner.ingest.readings.fields import Fields, records_of, vocabulary_of
from planner.ingest.readings.reading import Reading, Readings, check_quality, interpret
from planner.ingest.readings.rows import ReadingTable
from planner.ingest.sources import ReadingSource
from planner.ingest.table.json_rows import looks_like_json, parse_json
from planner.ingest.table.numbers import parse_number
from planner.ingest.table.table import cell_text
from planner.ingest.text import decode_input
from planner.ingest.time.instants import instants_of
from planner.ingest.time.stamps import AmbiguousDateError, read_stamps, stamps_from_numbers
from planner.ingest.time.zone_labels import zone_in_label
from planner.ingest.time.zones import zone_named
from planner.ingest.topics import elements_of
from planner.ingest.vocabulary import find, fold, is_same_name, listed, outranks, quoted, words_of
from planner.model.errors import InputError

_MOST_COMPLAINTS = 10
_ISO = re.compile(r"20\d\d-\d\d-\d\d[T ]\d\d:\d\d")


def read_payload(
    payload: bytes,
    topic: str,
    source: ReadingSource,
    names: Sequence[str],
    timezone: str,
    retained: bool = False,
) -> Readings:
    """Never raises: what cannot be used is `refused`. Tags of other things are passed over."""
    try:
        limits.enforce(topic, len(payload), limits.READING_PAYLOAD_BYTES, "bytes")
        found = read_message(payload, topic, source, names, timezone, elements_of(source, names, topic))
    except InputError as error:
        return Readings(refused=error.messages)
    return (
        replace(found, readings=tuple(replace(r, retained=True) for r in found.readings))
        if retained
        else found
    )


def read_message(
    data: bytes,
    origin: str,
    source: ReadingSource,
    names: Sequence[str],
    timezone: str,
    named: Sequence[str] = (),
) -> Readings:
    """`named` are the elements that the topic names."""
    text = decode_input(data, origin, source.encoding).text.strip()
    if "{name}" not in (source.mqtt or "") and {"+", "#"} & set((source.mqtt or "").split("/")) and not named:
        lone: Sequence[str] = ()  # a wildcard also brings the messages of other things
    else:
        lone = named or (names if len(names) == 1 else ())
    reader = _MessageReader(origin, source, tuple(named or names), timezone, tuple(lone), bool(named))
    if looks_like_json(text):
        return reader.read(parse_json(text, origin))
    if "\n" in text or "\r" in text or re.match(r"(?:[^,;]*\d:\d\d[^,;]*|\d{10,19})[,;]", text[:100]):
        return ReadingTable.of(data, origin, source, named or names, timezone).between(None, None)
    return reader.read(text.strip('"'))


@dataclass(frozen=True, slots=True)
class _MessageReader:
    origin: str
    source: ReadingSource
    names: tuple[str, ...]
    timezone: str
    lone: tuple[str, ...]  # whose a value without a tag is
    named_by_topic: bool

    def read(self, document: Any) -> Readings:
        readings: list[Reading] = []
        refused: list[str] = []
        records = [record for record in records_of(document) if self._is_kept(record)]
        claims = list(self._tagged(records)) or list(self._untagged(records))
        for name, fields in claims:
            try:
                readings.append(self._reading(name, fields))
            except InputError as error:
                refused += error.messages
        untimed = {(reading.element, reading.value) for reading in readings if not reading.time}
        if len(dict(untimed)) < len(untimed):
            raise InputError(f"{self.origin}: holds several values and no times; set value_path to one")
        if all(reading.time for reading in readings):
            readings.sort(key=lambda reading: reading.time or 0)
        return Readings(tuple(readings), tuple(refused[:_MOST_COMPLAINTS]))

    def _is_kept(self, record: Fields) -> bool:
        found = ((record.at(path), wanted) for path, wanted in self.source.where.items())
        return all(
            key is not None and is_same_name(wanted, cell_text(record.values[key])) for key, wanted in found
        )

    def _tagged(self, records: Sequence[Fields]) -> Iterator[tuple[str, Fields]]:
        """Values that carry an element's tag, as an id beside them or as their key."""
        ids: dict[str, list[Fields]] = {}
        for record in records:
            for label in record.labels():
                ids.setdefault(label, []).append(record)
        keys: dict[str, list[tuple[Fields, str]]] = {}
        for record in records:
            for label, branch in record.branches().items():
                keys.setdefault(label, []).append((record, branch))
        for name in self.names:
            if (tag := self._label_of(name, list(ids))) is not None:
                holding = [record for record in ids[tag] if self._holds_value(record, tag)]
                yield from ((name, record) for record in holding or ids[tag])
            elif (tag := self._label_of(name, list(keys))) is not None:
                yield from ((name, part) for record, branch in keys[tag] if (part := record.under(branch)))

    def _holds_value(self, record: Fields, label: str) -> bool:
        """The objects around and beside a value bear its tag too."""
        keys = record.value_keys(self.source.value_path, vocabulary_of(self.source))
        return any(record.values[key] != label for key in keys)

    def _label_of(self, name: str, labels: Sequence[str]) -> str | None:
        tag, vocabulary = self.source.columns.get(name, name), vocabulary_of(self.source)
        rivals = [self.source.columns.get(other, other) for other in self.names]
        found = [labels[n] for n in find(tag, labels, part=name in self.source.columns)]
        found = [label for label in found if not _words_beside(tag, label) & vocabulary.foreign]
        found = [
            label
            for label in found
            if not any(outranks(rival, tag, label) and find(rival, [label]) for rival in rivals)
        ]
        found = [label for label in found if not any(label.startswith(f"{other}.") for other in found[:50])]
        if len(found) > 1:
            found = [label for label in found if words_of(label) & vocabulary.own] or found
        if len(found) > 1:
            raise InputError(
                f"{self.origin}: {quoted(tag)} fits several tags: {listed(found)}; name one in columns"
            )
        return found[0] if found else None

    def _untagged(self, records: Sequence[Fields]) -> Iterator[tuple[str, Fields]]:
        chosen = {fold(value) for value in self.source.where.values()}
        others = [r for r in records if r.has_id and fold(r.identity) not in chosen]
        if not self.named_by_topic and any(r.listed or self.source.columns for r in others):
            return  # a gateway's message about other things
        if not self.lone:
            tags = listed([self.source.columns.get(name, name) for name in self.names])
            raise InputError(
                f"{self.origin}: names none of {tags}; put {{name}} in the topic, or set columns"
            )
        vocabulary = vocabulary_of(self.source)
        holding = [record for record in records if record.value_keys(self.source.value_path, vocabulary)]
        if len({record.identity for record in holding}) > 1:
            holding = [record for record in holding if words_of(record.identity) & vocabulary.own]
            if len({record.identity for record in holding}) != 1:
                raise InputError(
                    f"{self.origin}: holds several tags; name one in columns, or choose with where"
                )
        elif holding and holding[0].listed and words_of(holding[0].identity) & vocabulary.foreign:
            return
        if not records:
            raise InputError(f"{self.origin}: holds no value")
        yield from ((name, record) for name in self.lone for record in holding or records[:1])

    def _reading(self, name: str, fields: Fields) -> Reading:
        source, key = self.source, self._value_key(name, fields)
        self._check_quality(fields, key)
        raw, vocabulary = fields.values[key], vocabulary_of(source)
        stated = re.sub("(?i)H[2₂]O$", "", fields.unit(vocabulary)) if vocabulary.has_units else ""
        if stated and not isinstance(raw, bool) and not parse_number(cell_text(raw))[1]:
            raw = f"{cell_text(raw)} {stated}"
        value, unit = interpret(raw, key, source, self.origin)
        stamp = self._key(fields, source.time_path or source.time_column, "time_path", fields.time_key())
        moment = None if stamp is None else self._moment(*fields.stamp(stamp))
        return Reading(name, value, moment, unit, self.origin)

    def _value_key(self, name: str, fields: Fields) -> str:
        source = self.source
        path = (source.value_path or source.column or "").replace("{name}", source.columns.get(name, name))
        keys = fields.value_keys(path, vocabulary_of(source))
        if len(keys) == 1:
            return keys[0]
        problem = (
            f"nothing at {quoted(path)}" if path and not keys else "cannot tell which field is the value"
        )
        raise InputError(f"{self.origin}: {problem}; set value_path to one of {listed(list(fields.values))}")

    def _check_quality(self, fields: Fields, value_key: str) -> None:
        source, good = self.source, self.source.good_quality
        measured = vocabulary_of(source).has_units
        key = self._key(
            fields, source.quality_path, "quality_path", fields.quality_key(good, measured=measured)
        )
        if key is not None and key != value_key:
            check_quality(fields.values[key], source, self.origin)
        if good is None and measured and (flag := fields.raised_flag()):
            raise InputError(f"{self.origin}: its quality is bad: {quoted(flag)} is true")

    def _key(self, fields: Fields, path: str | None, setting: str, guess: str | None) -> str | None:
        if path is None:
            return guess
        if (key := fields.at(path)) is None:
            raise InputError(
                f"{self.origin}: {setting}: nothing at {quoted(path)} in {listed(list(fields.values))}"
            )
        return key

    def _moment(self, raw: object, label: str) -> datetime | None:
        stated = zone_in_label(label, self.source.timezone, self.timezone)
        text, zone = cell_text(raw), zone_named(stated or self.source.timezone or self.timezone)
        if not text:
            return None
        if (moment := _iso(text)) is not None:
            return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)
        try:
            stamps = stamps_from_numbers(np.array([parse_number(text)[0]]))
            stamps = stamps or read_stamps(text, self.source.date_order, zone)[0]
        except AmbiguousDateError:
            raise InputError(
                f"{self.origin}: {quoted(text)} may have the day or the month first; set date_order"
            ) from None
        if not (stamps.dated[0] and stamps.timed[0]):
            raise InputError(f"{self.origin}: {quoted(text)} is not a date with a time")
        return datetime.fromtimestamp(int(instants_of(stamps, zone).utc[0]), UTC)


def _words_beside(tag: str, label: str) -> frozenset[str]:
    """Without those of the folders above the tag: PowerHouse.Tank1.Level is no power."""
    place = max(label.lower().find(tag.lower()), 0)
    return words_of(label[max(label.rfind(mark, 0, place) for mark in "./") + 1 :]) - words_of(tag)


def _iso(text: str) -> datetime | None:
    """The quick way for the commonest spelling."""
    try:
        return datetime.fromisoformat(text) if _ISO.match(text) else None
    except ValueError:
        return None
