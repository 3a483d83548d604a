"""The fields of a JSON reading, under any key names and nesting."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from planner.inputs.site.sources import AvailabilitySource, PumpStatesSource, ReadingSource, WellFlowsSource
from planner.inputs.tables import words
from planner.inputs.tables.documents import flatten
from planner.inputs.tables.numbers import parse_number
from planner.inputs.tables.stamp_shapes import shape_of
from planner.inputs.tables.table import cell_text
from planner.inputs.tables.words import words_of

_VALUE = frozenset({"value", "val", "v", "pv", "reading", "wert"})
_LEVEL = frozenset({"level", "lvl", "volume", "depth", "height", "niveau", "nivel", "fullstand", "pegel"})
_FLOW = frozenset({"flow", "flowrate", "durchfluss", "debit", "caudal"})
_STATE = frozenset({"state", "running", "run", "stage"})
_AVAILABLE = frozenset({"available", "availability", "ready"})
_OTHER = frozenset(
    {"temp", "temperature", "pressure", "battery", "voltage", "rssi", "snr", "linkquality", "seq", "alarm"}
    | {
        "setpoint",
        "sp",
        "limit",
        "min",
        "max",
        "high",
        "low",
        "chlorine",
        "ph",
        "turbidity",
        "power",
        "hours",
    }
)
_ID = frozenset(
    {"id", "name", "tag", "tagname", "key", "sensor", "reservoir", "tank", "pump", "well", "element"}
)
_TIME = (words.TIME - words.DAY) | {"at", "updated", "seen", "sourcetimestamp"}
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

    @property
    def identity(self) -> str:
        return " ".join(cell_text(self.values[key]) for key in self.own if _last_words(key) & _ID)

    @property
    def has_id(self) -> bool:
        return bool(self.identity)

    def labels(self) -> list[str]:
        """Texts that may name an element. Those of the objects around count where there is no own id."""
        keys = self.own if self.has_id else self.values
        named = (key for key in keys if isinstance(self.values[key], str) or _last_words(key) & _ID)
        return list(dict.fromkeys(cell_text(self.values[key]) for key in named))

    def branches(self) -> list[str]:
        """Each key and each object above one, as a path that may name an element."""
        return [key[: dot.start()] for key in self.own for dot in re.finditer(r"\.|$", key)]

    def under(self, branch: str) -> "Fields | None":
        """Only that branch, with the times and qualities of the objects that hold it."""
        own = tuple(key for key in self.own if key == branch or key.startswith(f"{branch}."))
        around = [key for key in self.values if key not in own and branch.startswith(_parent(key))]
        around.sort(key=lambda key: -len(_parent(key)))
        return (
            replace(self, values={key: self.values[key] for key in (*own, *around)}, own=own) if own else None
        )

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
        details = _TIME | _ID | words.QUALITY | words.UNIT
        keys = [
            key for key in self.own if not _last_words(key) & details or _last_words(key) & vocabulary.own
        ]
        if (
            len(self.own) == 1
            and not self.listed
            and not words_of(self.own[0]) & (vocabulary.foreign | _TIME)
        ):
            return list(self.own)
        keys = [key for key in keys if not words_of(key) & vocabulary.foreign]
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
        return min(
            (key for key in keys if key in timed), key=lambda key: "server" in key.lower(), default=None
        )

    def quality_key(self, good: object) -> str | None:
        said = words.QUALITY | ({"status"} if good is not None else set())
        keys = (key for key in self.values if _last_words(key) & said or {"status", "code"} <= words_of(key))
        return next((key for key in keys if not words_of(key) & {"link", "signal", "water"}), None)

    def unit(self) -> str:
        return next(
            (cell_text(value) for key, value in self.values.items() if _last_words(key) & words.UNIT), ""
        )


def records_of(node: Any, path: str = "", around: Mapping[str, Any] | None = None) -> Iterator[Fields]:
    """Each object of a document, those in lists too."""
    if isinstance(node, list):
        for place, item in enumerate(node):
            yield from records_of(item, f"{path}{place}.", around or {})
        return
    flat = flatten(node, path) if isinstance(node, dict) else {path.rstrip("."): node}
    plain = {key: value for key, value in flat.items() if not isinstance(value, list)}
    values = plain | {key: value for key, value in (around or {}).items() if key not in plain}
    if plain:
        yield Fields(values, tuple(plain), listed=around is not None)
    inherited = dict(list(values.items())[:_MOST_INHERITED])
    for key, value in flat.items():
        if isinstance(value, list):
            yield from records_of(value, f"{key}.", inherited)


def _last_words(key: str) -> frozenset[str]:
    return words_of(key.rpartition(".")[2])


def _parent(key: str) -> str:
    return key[: key.rfind(".") + 1]
