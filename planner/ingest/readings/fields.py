"""The fields of a JSON reading, under any key names and nesting."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from planner.ingest import vocabulary as words
from planner.ingest.readings.reading import is_plainly_bad
from planner.ingest.sources import AvailabilitySource, PumpStatesSource, ReadingSource, WellFlowsSource
from planner.ingest.table.json_rows import flatten
from planner.ingest.table.numbers import parse_number
from planner.ingest.table.table import cell_text
from planner.ingest.time.shapes import shape_of
from planner.ingest.vocabulary import words_of

_VALUE = frozenset({"value", "val", "v", "pv", "reading", "wert"})
_LEVEL = frozenset({"level", "lvl", "volume", "depth", "height", "niveau", "nivel", "fullstand", "pegel"})
_FLOW = frozenset({"flow", "inflow", "outflow", "flowrate", "durchfluss", "debit", "caudal"})
_STATE = frozenset({"state", "running", "run", "stage"})
_AVAILABLE = frozenset({"available", "availability", "ready"})
_OTHER = words.OTHER_QUANTITY | words.word_set(
    "rssi snr linkquality signal seq sp limit min max high low power hours error counter total raw uptime "
    "distance ullage"
)
_ID = words.word_set("id name tag tagname key")
_KINDS = words.word_set("sensor reservoir tank pump well element")  # an id only as a whole key: not Tank1
_TIME = (words.TIME - words.DAY - {"data", "dato"}) | {"at", "updated", "seen", "sourcetimestamp"}
_GRADES = words.word_set("status valid good")
_FAULT_FLAGS = words.word_set("stale error fault bad invalid")
_UNIX_SECONDS = (1.5e9, 2.5e9)
_MOST_INHERITED = 20


@dataclass(frozen=True, slots=True)
class Vocabulary:
    own: frozenset[str]  # words for the quantity that is wanted
    has_units: bool

    @property
    def foreign(self) -> frozenset[str]:
        """Words that mark a tag or a key as something else."""
        return (_OTHER | _LEVEL | _FLOW | _AVAILABLE | {"running"}) - self.own


def vocabulary_of(source: ReadingSource) -> Vocabulary:
    if isinstance(source, PumpStatesSource):
        return Vocabulary(_STATE, has_units=False)
    if isinstance(source, AvailabilitySource):
        return Vocabulary(_AVAILABLE, has_units=False)
    return Vocabulary(_FLOW if isinstance(source, WellFlowsSource) else _LEVEL, has_units=True)


@dataclass(frozen=True, slots=True)
class Fields:
    """One object's plain values by dotted path: its own first, then those of the objects around it."""

    values: Mapping[str, Any]
    own: tuple[str, ...]
    listed: bool = False
    path_length: int = 0  # of the path to this object, with which its own keys begin
    chosen: str = ""  # the key that names the element

    @property
    def identity(self) -> str:
        return " ".join(cell_text(self.values[key]) for key in self.own if _is_id(key))

    @property
    def has_id(self) -> bool:
        return bool(self.identity)

    def labels(self) -> list[str]:
        """Texts that may name an element. Those of the objects around count where there is no own id."""
        keys = self.own if self.has_id else self.values
        named = (key for key in keys if isinstance(self.values[key], str) or _is_id(key))
        return list(dict.fromkeys(cell_text(self.values[key]) for key in named))

    def branches(self) -> dict[str, str]:
        """Each key and each object above one, by a name that is the same in every row of a list."""
        paths = (key[: dot.start()] for key in self.own for dot in re.finditer(r"\.|$", key))
        return {path[self.path_length :] or path: path for path in paths if len(path) >= self.path_length}

    def under(self, branch: str) -> "Fields | None":
        """Only that branch, with the times and qualities of the objects that hold it."""
        own = tuple(key for key in self.own if key == branch or key.startswith(f"{branch}."))
        around = [key for key in self.values if key not in own and branch.startswith(_parent(key))]
        around.sort(key=lambda key: -len(_parent(key)))
        around = [key for key in around if not _is_anothers(key, branch)]
        values = {key: self.values[key] for key in (*own, *around)}
        return replace(self, values=values, own=own, chosen=branch) if own else None

    def at(self, path: str) -> str | None:
        """The key for a path like `data.level`, `$.values[0].v`, or just its end."""
        wanted = (
            re.sub(r"\[(\d+)\]", r".\1", re.sub(r"\[\*?\]", "", path)).replace("/", ".").lstrip("$.").lower()
        )
        spellings = {
            key: (key.lower(), re.sub(r"(?:^|\.)\d+(?=\.|$)", "", key.lower())) for key in self.values
        }
        exact = (key for key, spelt in spellings.items() if wanted in spelt or key == path)
        ending = (key for key, spelt in spellings.items() if any(s.endswith(f".{wanted}") for s in spelt))
        return next(exact, next(ending, None))

    def value_keys(self, path: str | None, vocabulary: Vocabulary) -> list[str]:
        """The candidates for the value; exactly one, if it is clear."""
        if self.own == ("",):
            return [""]
        if path:
            return [key] if (key := self.at(path)) in self.own and key is not None else []
        if len(self.own) == 1 and self.chosen:
            return list(self.own)
        if (
            len(self.own) == 1
            and not self.listed
            and not words_of(self.own[0]) & (vocabulary.foreign | _TIME)
        ):
            return list(self.own)
        stamp = self.time_key()
        keys = [key for key in self.own if _last_words(key) & vocabulary.own or not _is_detail(key)]
        keys = [key for key in keys if key != stamp and not _inner_words(key, self) & vocabulary.foreign]
        numeric = [key for key in keys if math.isfinite(parse_number(cell_text(self.values[key]))[0])]
        named = ([key for key in keys if _last_words(key) & said] for said in (vocabulary.own, _VALUE))
        return next(filter(None, named), numeric or (keys if len(keys) == 1 else []))

    def time_key(self) -> str | None:
        keys = [
            key for key in self.values if _last_words(key) & _TIME or shape_of(cell_text(self.values[key]))
        ]
        keys = [key for key in keys if not _last_words(key) & {"up", "run", "zone"}]
        timed = [key for key in keys if ":" in cell_text(self.values[key]) or _last_words(key) != {"t"}]
        timed += [key for key in keys if len(cell_text(self.values[key])) >= 10]
        keys = [key for key in keys if key in timed and not words_of(key) & {"nanos", "picoseconds"}]
        keys = keys or [key for key, value in self.values.items() if key and _is_unix_time(key, value)]
        keys = [key for key in keys if _is_stamp(self.values[key])] or keys
        return min(keys, key=lambda key: bool(words_of(key) & {"server", "changed"}), default=None)

    def quality_key(self, good: object, *, measured: bool) -> str | None:
        """A status of "fault" spoils a measured value, but is itself the news about a pump."""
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
        """A key like "stale" or "error" that says the value is not to be used."""
        raised = (key for key, value in self.values.items() if value is True)
        said = ((key, _last_words(key) - {"is", "has", "sensor"}) for key in raised)
        return next((key for key, names in said if names and names <= _FAULT_FLAGS), None)

    def stamp(self, key: str) -> tuple[object, str]:
        """The stamp at `key`, completed by a date or a clock time beside it, and what may name its zone."""
        zones = (value for name, value in self.values.items() if _last_words(name) & {"tz", "timezone"})
        label, text = f"{key} {cell_text(next(zones, ''))}", cell_text(self.values[key])
        if _stamp_part(text):
            parts = {_stamp_part(cell): cell for cell in (*map(cell_text, self.values.values()), text)}
            if {"date", "clock"} <= parts.keys():
                return f"{parts['date']} {parts['clock']}", label
        return self.values[key], label

    def unit(self, vocabulary: Vocabulary) -> str:
        keys = (key for key in self.values if _last_words(key) & words.UNIT or _last_words(key) == {"u"})
        own = (key for key in keys if not _inner_words(key, self) & vocabulary.foreign)
        return next((text for key in own if not (text := cell_text(self.values[key])).isdigit()), "")


def records_of(node: Any, path: str = "", around: Mapping[str, Any] | None = None) -> Iterator[Fields]:
    """Each object of a document, those in lists too."""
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
    """Also the value inside an object that is named so."""
    said = (
        words_of(".".join(key.split(".")[-2:])) if _last_words(key) & {"value", "code"} else _last_words(key)
    )
    return bool(said & words.QUALITY) or {"status", "code"} <= said


def _is_detail(key: str) -> bool:
    return bool(_last_words(key) & (_TIME | words.UNIT)) or _is_id(key) or _is_quality(key)


def _is_anothers(key: str, branch: str) -> bool:
    """Whether a key beside `branch` is one like Tank2_quality, while `branch` is Tank1."""
    name, own = key.rpartition(".")[2], branch.rpartition(".")[2]
    return bool(re.search(r"\d", name)) and re.findall(r"\d+", name) != re.findall(r"\d+", own)


def _stamp_part(text: str) -> str:
    """Whether it is only a date, or only a clock time."""
    layout = (shape := shape_of(text)) and shape.single
    return "" if not layout or layout.has_date == layout.has_clock else "date" if layout.has_date else "clock"


def _is_stamp(value: object) -> bool:
    return _is_unix_time("", value) or (isinstance(value, str) and bool(shape_of(value)))


def _is_unix_time(key: str, value: object) -> bool:
    """No level, flow or state is that large."""
    if not isinstance(value, int | float) or _is_id(key) or words_of(key) & (_OTHER | _VALUE | _LEVEL):
        return False
    return any(_UNIX_SECONDS[0] * scale < value < _UNIX_SECONDS[1] * scale for scale in (1, 1e3, 1e6, 1e9))


def _inner_words(key: str, fields: Fields) -> frozenset[str]:
    """Without those of a chosen element's own name, which may be High or Rain Lane."""
    return words_of(key.removeprefix(fields.chosen))


def _last_words(key: str) -> frozenset[str]:
    return words_of(key.rpartition(".")[2])


def _parent(key: str) -> str:
    return key[: key.rfind(".") + 1]
