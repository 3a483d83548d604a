"""Finds the value, the time, the quality and the unit of a JSON reading, under any key names and nesting."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from planner.ingest import vocabulary as words
from planner.ingest.names import words_of
from planner.ingest.readings.labels import NEUTRAL, TIME, VALUE, Vocabulary, is_nameless
from planner.ingest.table.json_rows import flatten
from planner.ingest.table.numbers import parse_number
from planner.ingest.table.quality import GRADE_WORDS, Grade, Role, role_of
from planner.ingest.table.table import cell_text
from planner.ingest.time.shapes import shape_of
from planner.ingest.units import flow_unit, level_unit
from planner.ingest.vocabulary import word_set

_ID = word_set("id name tag tagname key")
_KINDS = word_set("sensor reservoir tank pump well element device")  # an id only as a whole key: not Tank1
_OF_THE_SENDER = word_set("client api msg event model manufacturer vendor sender user host firmware")
_QUANTITY_KEYS = word_set("type measurement metric parameter variable quantity field property topic class")
# Keys whose text names something else than the sender: never the element, or at most its surroundings.
_RELATIONS = word_set(
    "gateway feeds to from upstream downstream parent near correlation deduplication message transaction"
)
_SURROUNDINGS = word_set("site application tenant profile plant location group area zone network cluster")
_WRAPPERS = word_set("value code symbol body type int long double float string")  # as in quality.value
_DETAIL_WORDS = (
    TIME | words.UNIT | GRADE_WORDS | _WRAPPERS | word_set("meta metadata header last eng properties")
)
_NUMBER = re.compile(r"\d+")
_LIST_INDEX = re.compile(r"(?<![^.])(?:0|[1-9]\d{0,6})(?:\.|$)")
_UNIX_SECONDS = (1.5e9, 2.5e9)
_OPC_UA_UNCERTAIN = 0x4000_0000  # the lowest status code that is not good
_STATUSES = (Role.STATUS, Role.PLANT_STATUS)
_MOST_INHERITED = 20


@dataclass(frozen=True, slots=True)
class Fields:
    """Fields are one object's plain values by dotted path: its own, then those of the objects around it."""

    values: Mapping[str, Any]
    own: tuple[str, ...]
    vocabulary: Vocabulary
    listed: bool = False
    path: str = ""  # to this object; its own keys begin so
    chosen: str = ""  # the key that names the element
    label: str = ""  # the id or the key by which the element was found

    @property
    def identity(self) -> str:
        """Return the object's own ids, if it has any."""
        return " ".join(self.text(key) for key in self.own if is_id(key))

    def ids(self) -> dict[str, str]:
        """Return the ids of the object and of those around it, by key."""
        return {key: self.text(key) for key in self.values if is_id(key)}

    def names(self) -> list[str]:
        """Return those ids in which any plain word is a thing's name, and not that of a maker or a client."""
        return [text for key, text in self.ids().items() if not _last_words(key) & _OF_THE_SENDER]

    def text(self, key: str) -> str:
        return cell_text(self.values[key])

    def labels(self) -> list[str]:
        """Return the texts that may name an element. Outer ones count unless the object names a thing."""
        keys = self.own if self.identity and not is_nameless(self.identity) else self.values
        named = (key for key in keys if isinstance(self.values[key], str) or is_id(key))
        return list(dict.fromkeys(self.text(key) for key in named if not _last_words(key) & _RELATIONS))

    def subjects(self) -> dict[str, str]:
        """Return the object's own texts that may say which quantity it holds, by key."""
        keys = (key for key in self.own if isinstance(self.values[key], str))
        return {key: self.text(key) for key in keys if is_id(key) or describes_quantity(key)}

    def branches(self) -> dict[str, str]:
        """Return each key and each object above one, by a name that is the same in each row of a list."""
        paths = dict.fromkeys(key[: dot.start()] for key in self.own for dot in re.finditer(r"\.|$", key))
        return {self.general(path): path for path in paths}

    def general(self, key: str) -> str:
        """Return a key without the numbers of the list items that lead to this object."""
        start = len(self.path)
        return (_unnumbered(key[:start]) + key[start:]).rstrip(".") if start else key

    def short(self, key: str) -> str:
        """Return a key as `value_path` or `where` finds it in each row, and for each element."""
        start = max(len(self.path), len(self.chosen) + 1 if self.chosen and key != self.chosen else 0)
        return (key[start:] if key in self.own else "") or _unnumbered(key).rstrip(".")

    def under(self, branch: str) -> "Fields":
        """Return only that branch, with the times, units and qualities outside it that can be its own."""
        own = tuple(key for key in self.own if key == branch or key.startswith(f"{branch}."))
        shared = _tokens(branch) | _DETAIL_WORDS | self.vocabulary.own
        numbers = _NUMBER.findall(self.general(branch).rpartition(".")[2])
        # What stands in another element's object is not this one's, and nor is a key like Tank2_quality.
        around = [key for key in self.values if "." not in key or _is_within(_parent(key), shared)]
        around = [key for key in around if _NUMBER.findall(key, key.rfind(".") + 1) in ([], numbers)]
        around.sort(key=lambda key: -len(_parent(key)))
        values = {key: self.values[key] for key in (*own, *around)}
        return replace(self, values=values, own=own, chosen=branch)

    def at(self, path: str) -> str | None:
        """Return the key for a path like `data.level`, `$.values[0].v`, or just its end. The nearest wins."""
        dotted = re.sub(r"\[(\d+)\]", r".\1", re.sub(r"\[\*?\]", "", path)).replace("/", ".")
        wanted = dotted.lstrip("$.").lower()
        # A key is also known without the numbers of its list items.
        spelt = {key: key.lower().replace("/", ".") for key in self.values}
        forms = {key: (form, _unnumbered(form).rstrip(".")) for key, form in spelt.items()}
        exact = [key for key in forms if wanted in forms[key] or key == path]
        ending = [key for key in forms if any(form.endswith(f".{wanted}") for form in forms[key])]
        return min(exact + ending, key=lambda key: self._distance(key, key in exact), default=None)

    def _distance(self, key: str, exact: bool) -> tuple[bool, bool, bool, int]:
        return key not in self.own, not exact, self._is_other(key), key.count(".")

    def value_keys(self, path: str | None) -> list[str]:
        """Return the keys that may hold the value: exactly one, if it is clear."""
        if self.own == ("",):
            return [""]
        if path:
            return [key] if (key := self.at(path)) in self.own and key is not None else []
        vocabulary, first = self.vocabulary, self.own[0]
        if speed := self._lone_speed():
            return speed
        if len(self.own) == 1 and (first == self.chosen or self.chosen or not self.listed):
            return [] if self._is_other(first) or self._said(first) & TIME else [first]
        stamp = self.time_key()
        keys = [key for key in self.own if _last_words(key) & vocabulary.own or not self._is_detail(key)]
        keys = [key for key in keys if key != stamp and not (self._is_other(key) or _is_type(key))]
        numeric = [key for key in keys if math.isfinite(parse_number(self.text(key))[0])]
        if named := [key for key in keys if _meaning(key) & vocabulary.own]:
            if all(self._said(key) - NEUTRAL - vocabulary.own for key in named):
                # Some level or other is no likelier than a number in the right unit.
                named += [key for key in numeric if key not in named and self._has_unit(key)]
            return _outermost(named)
        named = [key for key in keys if _last_words(key) & vocabulary.implied]
        return _outermost(named) or numeric or (keys if len(keys) == 1 else [])

    def _lone_speed(self) -> list[str]:
        """Return the key `speed`, if it is all that a pump reports. Its states are then its speeds."""
        vocabulary = self.vocabulary
        speeds = [key for key in self.own if "state" in vocabulary.own and _last_words(key) == {"speed"}]
        if not speeds or not all(key in speeds or self._is_detail(key) for key in self.own):
            return []
        return [key for key in speeds if not words_of(key.removeprefix(self.chosen)) & vocabulary.foreign]

    def time_key(self, value_key: str | None = None) -> str | None:
        """Return the key of a value's timestamp, if any. The source's own outranks a server's."""
        keys = [key for key in self.values if _last_words(key) & TIME or shape_of(self.text(key))]
        keys = [key for key in keys if not _last_words(key) & {"up", "run", "zone"}]
        keys = [key for key in keys if not _tokens(key) & {"nanos", "picoseconds"}]
        # A short number under "t" is a temperature.
        keys = [key for key in keys if _last_words(key) != {"t"} or re.search(":|.{10}", self.text(key))]
        keys = keys or [key for key in self.values if key and self._is_bare_time(key)]
        keys = keys if value_key is None else self._speaking_of(value_key, keys)
        keys = [key for key in keys if _is_stamp(self.values[key])] or keys
        return min(keys, key=lambda key: bool(_tokens(key) & {"server", "changed"}), default=None)

    def grades(self, value_key: str) -> list[Grade]:
        """Return the qualities, statuses and flags that speak of a value."""
        roles = {key: role for key in self.values if key != value_key and (role := self._role(key))}
        # A flag or a status counts unless its name says that it is another's: modem_error, pump.status.
        known = _tokens(value_key) | _DETAIL_WORDS | (NEUTRAL - {"pump"}) | self.vocabulary.own
        names = {key: _parent(key) if role in _STATUSES else key for key, role in roles.items()}
        keys = [key for key in roles if roles[key] is Role.QUALITY or words_of(names[key]) <= known]
        return [Grade(key, roles[key], self.values[key]) for key in self._speaking_of(value_key, keys)]

    def stamp(self, key: str) -> tuple[object, str]:
        """Return the stamp at `key`, completed by a date or a time beside it, and what may name its zone."""
        zones = (value for name, value in self.values.items() if _last_words(name) & {"tz", "timezone"})
        label, text = f"{self.general(key)} {cell_text(next(zones, ''))}", self.text(key)
        if _stamp_part(text):
            parts = {_stamp_part(cell): cell for cell in (*map(cell_text, self.values.values()), text)}
            if {"date", "clock"} <= parts.keys():
                return f"{parts['date']} {parts['clock']}", label
        return self.values[key], label

    def unit(self, value_key: str) -> str:
        """Return the unit that the object states for a value, if any."""
        keys = [key for key in self.values if _meaning(key) & words.UNIT or _last_words(key) == {"u"}]
        keys = [key for key in keys if not _is_type(key)]
        texts = map(self.text, self._speaking_of(value_key, keys))
        return next((text for text in texts if text and not text.isdigit()), "")

    def _speaking_of(self, value_key: str, keys: list[str]) -> list[str]:
        """Return those keys of details that are no other value's, the closest to this one first."""
        if not keys:
            return []
        ours, vocabulary = _tokens(value_key), self.vocabulary
        shared = ours | _DETAIL_WORDS | VALUE | vocabulary.own
        subjects = {key: _tokens(key) - shared for key in keys}
        others = (key for key in self.values if key not in subjects) if any(subjects.values()) else ()
        rivals = {_tokens(key) - shared for key in others if not self._is_detail(key)}
        keys = [
            key
            for key, subject in subjects.items()
            if not subject or not (subject in rivals or vocabulary.is_other(subject))
        ]
        return sorted(keys, key=lambda key: -len(_tokens(key) & (ours - _WRAPPERS)))

    def _role(self, key: str) -> Role | None:
        """Return a key's role as a grade. That of an object is its value's, as in quality.value."""
        if _is_type(key):
            return None
        name = ".".join(key.split(".")[-2:]) if _last_words(key) <= _WRAPPERS else key.rpartition(".")[2]
        if name.lower().endswith(self.chosen.rpartition(".")[2].lower() or "\0") and "." in key:
            name = key.rsplit(".", 2)[-2]  # {"quality": {"Tower": "bad"}}
        role, code = role_of(name, measured=self.vocabulary.has_units), self.values[key]
        is_opc_ua = name.lower() == "status" and isinstance(code, int) and code >= _OPC_UA_UNCERTAIN
        return Role.QUALITY if is_opc_ua else role

    def _said(self, key: str) -> frozenset[str]:
        """Return the words of a key's last part, less the element's own name."""
        return _last_words(key.removeprefix(self.chosen))

    def _has_unit(self, key: str) -> bool:
        name = key.rpartition(".")[2]
        return bool(level_unit(name, header=True) or flow_unit(name) or _last_words(key) & VALUE)

    def _is_other(self, key: str) -> bool:
        """Tell whether a key names another quantity. An element's own name may be High or Rain Lane."""
        return self.vocabulary.is_other_key(key.removeprefix(self.chosen))

    def _is_detail(self, key: str) -> bool:
        """Tell whether a key holds a time, a unit, an id or a quality, and so no value."""
        is_quality = self._role(key) is Role.QUALITY
        named = _last_words(key) & TIME or _meaning(key) & words.UNIT
        return bool(named) or is_id(key) or is_quality or _is_type(key)

    def _is_bare_time(self, key: str) -> bool:
        """Tell whether a key that does not say so holds a Unix time."""
        named = words_of(key) & (self.vocabulary.foreign | self.vocabulary.own | VALUE) or is_id(key)
        return not named and _is_unix_time(self.values[key])


def records_of(
    node: Any, vocabulary: Vocabulary, path: str = "", around: Mapping[str, Any] | None = None
) -> Iterator[Fields]:
    """Yield the fields of each object in a document, those in lists too."""
    if isinstance(node, list) and len(node) == 2 and _is_stamp(node[0]) and not _is_stamp(node[1]):
        node = {"time": node[0], "value": node[1]}
    if isinstance(node, list):
        for place, item in enumerate(node):
            yield from records_of(item, vocabulary, f"{path}{place}.", around or {})
        return
    flat = flatten(node, path) if isinstance(node, dict) else {path.rstrip("."): node}
    plain = {key: value for key, value in flat.items() if not isinstance(value, list)}
    values = plain | {key: value for key, value in (around or {}).items() if key not in plain}
    if plain:
        yield Fields(values, tuple(plain), vocabulary, listed=around is not None, path=path)
    inherited = dict(list(values.items())[:_MOST_INHERITED])
    for key, value in flat.items():
        if isinstance(value, list):
            yield from records_of(value, vocabulary, f"{key}.", inherited)


@lru_cache(maxsize=4096)
def is_id(key: str) -> bool:
    """Tell whether a key or a header holds the name or the number of the thing that a reading is of."""
    said = _last_words(key)
    named = said & _ID or key.rpartition(".")[2].lower() in _KINDS
    return bool(named) and not said & (_RELATIONS | _SURROUNDINGS)


def describes_quantity(key: str) -> bool:
    """Tell whether a key or a header holds the name of the quantity that was measured."""
    return bool(_last_words(key) & _QUANTITY_KEYS)


def _is_type(key: str) -> bool:
    return "type" in _last_words(key)


def _outermost(keys: list[str]) -> list[str]:
    """Return the keys, less those among a metric's properties, if it has a value of its own."""
    return [key for key in keys if not re.search(r"(?i)(?:^|\.)(?:properties|metadata)\.", key)] or keys


def _is_within(path: str, shared: frozenset[str]) -> bool:
    """Tell whether a path has only the `shared` words and numbers."""
    return _tokens(path) <= shared


def _stamp_part(text: str) -> str:
    """Return "date" or "clock" for a text that is only that half of a stamp."""
    layout = (shape := shape_of(text)) and shape.single
    return "" if not layout or layout.has_date == layout.has_clock else "date" if layout.has_date else "clock"


def _is_stamp(value: object) -> bool:
    return _is_unix_time(value) or (isinstance(value, str) and bool(shape_of(value)))


def _is_unix_time(value: object) -> bool:
    """Tell whether a value is a Unix time in any common unit. No level, flow or state is that large."""
    if not isinstance(value, int | float):
        return False
    return any(_UNIX_SECONDS[0] * scale < value < _UNIX_SECONDS[1] * scale for scale in (1, 1e3, 1e6, 1e9))


def _unnumbered(path: str) -> str:
    return _LIST_INDEX.sub("", path)


@lru_cache(maxsize=4096)
def _tokens(key: str) -> frozenset[str]:
    """Return a key's words and numbers, so that Tank1 is not Tank2."""
    general = _unnumbered(key)
    return words_of(general) | frozenset(_NUMBER.findall(general))


@lru_cache(maxsize=4096)
def _meaning(key: str) -> frozenset[str]:
    """Return the words of a key's last part, and of the one before if the last only wraps it."""
    parent, _, last = key.rpartition(".")
    said = words_of(last)
    return said | _meaning(parent) if parent and said and said <= _WRAPPERS else said


def _last_words(key: str) -> frozenset[str]:
    return words_of(key.rpartition(".")[2])


def _parent(key: str) -> str:
    return key[: key.rfind(".") + 1]
