"""Decides which parts of a JSON message are whose. A part is taken only for the element that it names."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from planner.ingest.names import find, fold, listed, quoted, words_of
from planner.ingest.readings.fields import Fields
from planner.ingest.readings.labels import (
    NEUTRAL,
    NO_READING,
    is_about,
    is_named_by_route,
    is_nameless,
    labels_of,
    may_be_a_name,
    names_a_thing,
    names_rival,
    vocabulary_of,
    words_beside,
)
from planner.ingest.sources import ReadingSource
from planner.ingest.topics import has_wildcard
from planner.model.errors import InputError, collect_faults


@dataclass(frozen=True)
class Owners:
    """Owners are the elements of an input, for whose readings one message is searched."""

    origin: str
    source: ReadingSource
    names: Sequence[str]
    named_by_topic: Sequence[str]

    def parts(self, records: Sequence[Fields], refused: list[str]) -> list[tuple[str, Fields]]:
        """Return each element with its parts: those with its tag, or else those with none.

        What is unclear about one element goes to `refused`, and does not spoil the others.
        """
        ids, keys = defaultdict(list), defaultdict(list)
        for record in records:
            for text in record.labels():
                ids[text].append(record)
            for text, branch in record.branches().items():
                keys[text].append((record, branch))
        parts: list[tuple[str, Fields]] = []
        tagged = False
        for name in self.named_by_topic or self.names:
            before = len(refused)
            with collect_faults(refused):
                if (label := self._label(name, list(ids))) is not None:
                    found = [replace(record, label=label) for record in ids[label]]
                elif (label := self._label(name, list(keys))) is not None:
                    found = [replace(record.under(branch), label=label) for record, branch in keys[label]]
                else:
                    continue
                tagged = True
                found = [record for record in found if self.named_by_topic or not self._other(name, record)]
                parts += ((name, record) for record in self._one_series(name, found))
            tagged |= len(refused) > before
        return parts if tagged else list(self._untagged(records))

    def value_path(self, name: str) -> str:
        """Return where the site file says that an element's value is, if it does."""
        return (self.source.value_path or self.source.column or "").replace("{name}", self.source.tag(name))

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.origin}: {message}")

    def _label(self, name: str, labels: Sequence[str]) -> str | None:
        """Return the label that names an element's wanted quantity, if one does."""
        source, tag = self.source, self.source.tag(name)
        found = labels_of(tag, labels, self._tags, vocabulary_of(source), part=name in source.columns)
        if len(found) > 1 and self.named_by_topic:
            return None  # a tag in `columns` would change the topic, so the path or `where` must choose
        if len(found) > 1:
            raise self._error(f"{quoted(tag)} fits several tags: {listed(found)}; name one in columns")
        return found[0] if found else None

    @cached_property
    def _tags(self) -> tuple[str, ...]:
        return tuple(map(self.source.tag, self.names))

    def _untagged(self, records: Sequence[Fields]) -> Iterator[tuple[str, Fields]]:
        """Yield the parts of a message that bears no element's tag, if it is clear whose they are."""
        source = self.source
        if not self.named_by_topic:
            others = [record for record in records if self._is_identified(record)]
            if any(record.listed or source.columns for record in others):
                return  # a gateway's message about other things
            if len(self.names) != 1 or (has_wildcard(source) and "{name}" not in (source.mqtt or "")):
                if source.columns and any(self._other(self.names[0], record) for record in records):
                    return
                remedy = "put {name} in the topic, or set columns" if source.mqtt else "set columns"
                raise self._error(f"names none of {listed(self._tags)}; {remedy}")
        if not records:
            raise self._error("holds no value")
        for name in self.named_by_topic or self.names:
            for record in self._one_series(name, records):
                if not (other := self._other(name, record)):
                    yield name, record
                elif self.named_by_topic:
                    raise self._error(f"the topic names {quoted(name)}, but the message {quoted(other)}")
                elif name not in source.columns:
                    remedy = f"if they are the same, set columns: {{{name}: {quoted(other)}}}"
                    raise self._error(f"names {quoted(other)}, not {quoted(name)}; {remedy}")

    def _is_identified(self, record: Fields) -> bool:
        """Tell whether a record has an id that names some thing, and that `where` did not ask for."""
        return bool(record.identity) and not is_nameless(record.identity) and not self._asked(record.identity)

    def _asked(self, text: str) -> bool:
        return fold(text) in map(fold, self.source.where.values())

    def _other(self, name: str, record: Fields) -> str | None:
        """Return the id or the key by which a record is of something else than this element, if any."""
        if record.chosen:
            return None
        tag, path = self.source.tag(name), self.value_path(name)
        ids = [text for text in record.ids().values() if not self._asked(text)]
        keys = record.value_keys(path)
        steps = record.general(keys[0]).split(".") if len(keys) == 1 else []
        steps = [step for step in steps if step and not find(step, [path], part=False)]
        if is_own_id := record.label in ids:  # it outranks the ids of the things around the element
            ids = []
        if rival := next((text for text in ids + steps if names_rival(tag, text, self._tags)), None):
            return rival
        if self.named_by_topic or is_own_id:
            return None
        for text in ids + steps:
            sibling = find(tag, [text], part=False) and not is_about(tag, text, record.vocabulary)
            if sibling or names_a_thing(tag, text, record.vocabulary):
                return text
        if record.label:
            return None
        names = [text for text in record.names() if text in ids and may_be_a_name(tag, text, is_id=True)]
        if not is_named_by_route(tag, self.source):
            names += [step for step in steps if may_be_a_name(tag, step)]
        # Where the element has a tag, a key that is another tag is not its own.
        if name in self.source.columns:
            names += [step for step in steps if not is_nameless(step)]
        return names[0] if names else None

    def _one_series(self, name: str, records: Sequence[Fields]) -> Sequence[Fields]:
        """Return those of an element's records that hold the wanted quantity, or raise if several may."""
        path, rank = self.value_path(name), vocabulary_of(self.source).rank
        found, lacking = [], []
        for record in records:
            # The objects around and beside a value bear its tag too.
            keys = [key for key in record.value_keys(path) if record.values[key] != record.label]
            if self._is_other_quantity(name, record, keys):
                continue
            if keys:
                found.append((rank(words_of(" ".join((*keys, *record.subjects().values())))), record, keys))
            else:
                lacking.append(record)
        if not found:
            return lacking[:1] if len(lacking) == len(records) else []  # to say why it has no value
        plainest = max(said for said, _, _ in found)
        best = [(record, keys) for said, record, keys in found if said == plainest]
        series = {_series(record, keys): record for record, keys in best}
        if len(series) == 1 and len(best) > 1:  # two kinds of value at one moment are two series too
            stamps = {record.values.get(record.time_key() or "") for record, _ in best}
            kinds = {tuple(record.subjects().values()): record for record, _ in best}
            series = kinds if len(stamps) < len(best) else series
        if len(series) > 1:
            raise self._error(self._choice(name, list(series.values())))
        return [record for record, _ in best]

    def _is_other_quantity(self, name: str, record: Fields, keys: Sequence[str]) -> bool:
        """Tell whether a record's id or type says that its value is, say, a temperature or an alarm."""
        tag, vocabulary = self.source.tag(name), record.vocabulary
        named = any(words_of(key) & vocabulary.own for key in keys)
        for text in record.subjects().values():
            if self._asked(text) or not (record.listed or is_nameless(text) or find(tag, [text])):
                continue
            said = words_beside(tag, text)
            if said & NO_READING if named and said - NEUTRAL else vocabulary.is_other(said):
                return True
        return False

    def _choice(self, name: str, rivals: Sequence[Fields]) -> str:
        """Return the complaint about records that may each be an element's, with the setting that chooses."""
        marks = [{r.short(key): text for key, text in (r.ids() | r.subjects()).items()} for r in rivals]
        for key in marks[0]:
            if len(texts := list(dict.fromkeys(mark.get(key, "") for mark in marks))) > 1:
                return f"holds several tags: {listed(texts)}; choose one with where: {{{quoted(key)}: ...}}"
        paths = [r.general(key) for r in rivals for key in r.value_keys(self.value_path(name))]
        return f"holds several values; set value_path to one of {listed(paths)}"


def _series(record: Fields, keys: Sequence[str]) -> tuple[str, ...]:
    """Return what the records of one series share: their values' keys, and their tag or their ids."""
    has_own_tag = record.label and record.label in record.identity
    return (*map(record.general, keys), *([record.label] if has_own_tag else record.ids().values()))
