"""Finds the value, the time, the quality and the unit of a JSON reading, under any key names and nesting."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from planner.ingest import vocabulary as words
from planner.ingest.names import words_of
from planner.ingest.readings.reading import is_plainly_bad
from planner.ingest.sources import AvailabilitySource, PumpStatesSource, ReadingSource, WellFlowsSource
from planner.ingest.table.json_rows import flatten
from planner.ingest.table.numbers import parse_number
from planner.ingest.table.table import cell_text
from planner.ingest.time.shapes import shape_of
from planner.ingest.vocabulary import word_set

_VALUE = word_set("value val v pv reading wert")
_LEVEL = word_set("level lvl volume depth height niveau nivel fullstand pegel")
_FLOW = word_set("flow inflow outflow flowrate durchfluss debit caudal")
_STATE = word_set("state running run stage")
_AVAILABLE = word_set("available availability ready")
_OTHER = words.OTHER_QUANTITY | word_set(
    "rssi snr linkquality signal seq sp limit min max high low power hours error counter total raw uptime "
    "distance ullage"
)
_ID = word_set("id name tag tagname key")
_KINDS = word_set("sensor reservoir tank pump well element")  # an id only as a whole key: not Tank1
_TIME = (words.TIME - words.DAY - {"data", "dato"}) | {"at", "updated", "seen", "sourcetimestamp"}
_GRADES = word_set("status valid good")
_FAULT_FLAGS = word_set("stale error fault bad invalid")
_UNIX_SECONDS = (1.5e9, 2.5e9)
_MOST_INHERITED = 20


class Vocabulary(NamedTuple):
    """A Vocabulary holds the words for the quantity that a source brings."""

    own: frozenset[str]  # words for the quantity that is wanted
    has_units: bool

    @property
    def foreign(self) -> frozenset[str]:
        """Return the words that mark a tag or a key as another quantity."""
        return (_OTHER | _LEVEL | _FLOW | _AVAILABLE | {"running"}) - self.own


def vocabulary_of(source: ReadingSource) -> Vocabulary:
    """Return the vocabulary of levels, flows, states or availability, as the source brings them."""
    if isinstance(source, PumpStatesSource):
        return Vocabulary(_STATE, has_units=False)
    if isinstance(source, AvailabilitySource):
        return Vocabulary(_AVAILABLE, has_units=False)
    return Vocabulary(_FLOW if isinstance(source, WellFlowsSource) else _LEVEL, has_units=True)


@dataclass(frozen=True, slots=True)
class Fields:
    """Fields are one object's plain values by dotted path: its own, then those of the objects around it."""

    values: Mapping[str, Any]
    own: tuple[str, ...]
    listed: bool = False
    path_length: int = 0  # of the path to this object, with which its own keys begin
    chosen: str = ""  # the key that names the element

    @property
    def identity(self) -> str:
        """Return the object's own ids, if it has any."""
        return " ".join(self.text(key) for key in self.own if _is_id(key))

    def text(self, key: str) -> str:
        return cell_text(self.values[key])

    def labels(self) -> list[str]:
        """Return the texts that may name an element. Those of outer objects count if there is no own id."""
        keys = self.own if self.identity else self.values
        named = (key for key in keys if isinstance(self.values[key], str) or _is_id(key))
        return list(dict.fromkeys(self.text(key) for key in named))

    def branches(self) -> dict[str, str]:
        """Return each key and each object above one, by a name that is the same in each row of a list."""
        paths = (key[: dot.start()] for key in self.own for dot in re.finditer(r"\.|$", key))
        return {path[self.path_length :] or path: path for path in paths if len(path) >= self.path_length}

    def under(self, branch: str) -> "Fields | None":
        """Return only that branch, with the times and qualities of the objects that hold it."""
        own = tuple(key for key in self.own if key == branch or key.startswith(f"{branch}."))
        around = [key for key in self.values if key not in own and branch.startswith(_parent(key))]
        around.sort(key=lambda key: -len(_parent(key)))
        around = [key for key in around if not _belongs_to_another(key, branch)]
        values = {key: self.values[key] for key in (*own, *around)}
        return replace(self, values=values, own=own, chosen=branch) if own else None

    def at(self, path: str) -> str | None:
        """Return the key for a path like `data.level`, `$.values[0].v`, or just its end."""
        dotted = re.sub(r"\[(\d+)\]", r".\1", re.sub(r"\[\*?\]", "", path)).replace("/", ".")
        wanted = dotted.lstrip("$.").lower()
        # A key is also known without the numbers of its list items.
        forms = {key: (key.lower(), re.sub(r"(?:^|\.)\d+(?=\.|$)", "", key.lower())) for key in self.values}
        exact = (key for key in forms if wanted in forms[key] or key == path)
        ending = (key for key in forms if any(form.endswith(f".{wanted}") for form in forms[key]))
        return next(exact, next(ending, None))

    def value_keys(self, path: str | None, vocabulary: Vocabulary) -> list[str]:
        """Return the keys that may hold the value: exactly one, if it is clear."""
        if self.own == ("",):
            return [""]
        if path:
            return [key] if (key := self.at(path)) in self.own and key is not None else []
        plausible = not self.listed and not words_of(self.own[0]) & (vocabulary.foreign | _TIME)
        if len(self.own) == 1 and (self.chosen or plausible):
            return list(self.own)
        stamp = self.time_key()
        keys = [key for key in self.own if _last_words(key) & vocabulary.own or not _is_detail(key)]
        keys = [key for key in keys if key != stamp and not self._is_foreign(key, vocabulary)]
        numeric = [key for key in keys if math.isfinite(parse_number(self.text(key))[0])]
        named = ([key for key in keys if _last_words(key) & said] for said in (vocabulary.own, _VALUE))
        return next(filter(None, named), numeric or (keys if len(keys) == 1 else []))

    def time_key(self) -> str | None:
        """Return the key of the timestamp, if any. The source's own outranks a server's."""
        keys = [key for key in self.values if _last_words(key) & _TIME or shape_of(self.text(key))]
        keys = [key for key in keys if not _last_words(key) & {"up", "run", "zone"}]
        keys = [key for key in keys if not words_of(key) & {"nanos", "picoseconds"}]
        # A short number under "t" is a temperature.
        keys = [key for key in keys if _last_words(key) != {"t"} or re.search(":|.{10}", self.text(key))]
        keys = keys or [key for key, value in self.values.items() if key and _is_unix_time(key, value)]
        keys = [key for key in keys if _is_stamp(self.values[key])] or keys
        return min(keys, key=lambda key: bool(words_of(key) & {"server", "changed"}), default=None)

    def quality_key(self, good: object, measured: bool) -> str | None:
        """Return the key of the quality, if any. `good` is the site file's `good_quality`.

        A status of "fault" spoils a measured value, but is itself the news about a pump.
        """
        keys = [key for key in self.values if _is_quality(key)]
        keys += [
            key
            for key, value in self.values.items()
            if _last_words(key) & _GRADES
            and (good is not None or (measured and is_plainly_bad(value)))
            and not words_of(key) & {"pump", "valve", "door", "battery"}
        ]
        return next((key for key in keys if not words_of(key) & {"link", "signal", "water", "type"}), None)

    def raised_flag(self) -> str | None:
        """Return a key like "stale" or "error" that says the value is not to be used."""
        raised = (key for key, value in self.values.items() if value is True)
        said = ((key, _last_words(key) - {"is", "has", "sensor"}) for key in raised)
        return next((key for key, names in said if names and names <= _FAULT_FLAGS), None)

    def stamp(self, key: str) -> tuple[object, str]:
        """Return the stamp at `key`, completed by a date or a time beside it, and what may name its zone."""
        zones = (value for name, value in self.values.items() if _last_words(name) & {"tz", "timezone"})
        label, text = f"{key} {cell_text(next(zones, ''))}", self.text(key)
        if _stamp_part(text):
            parts = {_stamp_part(cell): cell for cell in (*map(cell_text, self.values.values()), text)}
            if {"date", "clock"} <= parts.keys():
                return f"{parts['date']} {parts['clock']}", label
        return self.values[key], label

    def unit(self, vocabulary: Vocabulary) -> str:
        """Return the unit that the object states for its value, if any."""
        keys = (key for key in self.values if _last_words(key) & words.UNIT or _last_words(key) == {"u"})
        texts = (self.text(key) for key in keys if not self._is_foreign(key, vocabulary))
        return next((text for text in texts if not text.isdigit()), "")

    def _is_foreign(self, key: str, vocabulary: Vocabulary) -> bool:
        """Tell whether a key names another quantity. An element's own name may be High or Rain Lane."""
        return bool(words_of(key.removeprefix(self.chosen)) & vocabulary.foreign)


def records_of(node: Any, path: str = "", around: Mapping[str, Any] | None = None) -> Iterator[Fields]:
    """Yield the fields of each object in a document, those in lists too."""
    if isinstance(node, list) and len(node) == 2 and _is_stamp(node[0]) and not _is_stamp(node[1]):
        node = {"time": node[0], "value": node[1]}
    if isinstance(node, list):
        for place, item in enumerate(node):
            yield from records_of(item, f"{path}{place}.", around or {})
        return
    flat = flatten(node, path) if isinstance(node, dict) else {path.rstrip("."): node}
    plain = {key: value for key, value in flat.items() if not isinstance(value, list)}
    values = plain | {key: value for key, value in (around or {}).items() if key not in plain}
    if plain:
        yield Fields(values, tuple(plain), listed=around is not None, path_length=len(path))
    inherited = dict(list(values.items())[:_MOST_INHERITED])
    for key, value in flat.items():
        if isinstance(value, list):
            yield from records_of(value, f"{key}.", inherited)


def _is_id(key: str) -> bool:
    return bool(_last_words(key) & _ID) or key.rpartition(".")[2].lower() in _KINDS


def _is_quality(key: str) -> bool:
    """Tell whether a key names a quality, or the value inside an object that is named so."""
    said = _last_words(key)
    if said & {"value", "code"}:
        said = words_of(".".join(key.split(".")[-2:]))
    return bool(said & words.QUALITY) or {"status", "code"} <= said


def _is_detail(key: str) -> bool:
    """Tell whether a key holds a time, a unit, an id or a quality, and so no value."""
    return bool(_last_words(key) & (_TIME | words.UNIT)) or _is_id(key) or _is_quality(key)


def _belongs_to_another(key: str, branch: str) -> bool:
    """Tell whether a key beside `branch` is one like Tank2_quality, while `branch` is Tank1."""
    name, own = key.rpartition(".")[2], branch.rpartition(".")[2]
    return bool(re.search(r"\d", name)) and re.findall(r"\d+", name) != re.findall(r"\d+", own)


def _stamp_part(text: str) -> str:
    """Return "date" or "clock" for a text that is only that half of a stamp."""
    layout = (shape := shape_of(text)) and shape.single
    return "" if not layout or layout.has_date == layout.has_clock else "date" if layout.has_date else "clock"


def _is_stamp(value: object) -> bool:
    return _is_unix_time("", value) or (isinstance(value, str) and bool(shape_of(value)))


def _is_unix_time(key: str, value: object) -> bool:
    """Tell whether a value is a Unix time in any common unit. No level, flow or state is that large."""
    if not isinstance(value, int | float) or _is_id(key) or words_of(key) & (_OTHER | _VALUE | _LEVEL):
        return False
    return any(_UNIX_SECONDS[0] * scale < value < _UNIX_SECONDS[1] * scale for scale in (1, 1e3, 1e6, 1e9))


def _last_words(key: str) -> frozenset[str]:
    return words_of(key.rpartition(".")[2])


def _parent(key: str) -> str:
    return key[: key.rfind(".") + 1]
