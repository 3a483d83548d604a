"""Tells what a key, a tag or a header says about a reading: which quantity it is, and whose."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import PurePath
from typing import NamedTuple

from planner.ingest import vocabulary as words
from planner.ingest.names import find, fold, outranks, words_of
from planner.ingest.readings.common_words import COMMON_WORDS
from planner.ingest.sources import AvailabilitySource, PumpStatesSource, ReadingSource, WellFlowsSource
from planner.ingest.vocabulary import word_set

VALUE = word_set("value val v pv reading wert")
TIME = (words.TIME - words.DAY - {"data", "dato"}) | {"at", "updated", "seen", "sourcetimestamp"}
FAULT = word_set(
    "fault faulted trip tripped failed failure outage unavailable disabled maintenance lockout storung"
)
# What a plant is asked to do, was before or is warned of. None of it is a reading, whatever else it says.
NO_READING = word_set(
    "desired previous setpoint setpoints sollwert sp target cmd command commands request alarm alarms "
    "threshold thresholds limit limits config settings forecast predicted planned"
)
LEVEL = word_set("level levels lvl volume depth deep height niveau nivel fullstand wasserstand pegel")
_FLOW = word_set("flow flows inflow outflow flowrate durchfluss debit caudal")
_STATE = word_set("state running run stage")
_AVAILABLE = word_set("available availability ready")
# These make any label another quantity, as in battery_level.
_QUALIFIERS = words.OTHER_QUANTITY | word_set(
    "rssi snr rsrp linkquality signal wifi seq min max high low hi lo hh ll hihi lolo power hours error "
    "counter total totalizer raw uptime distance ullage interrupt pin gpio bat batt oil fuel noise "
    "illuminance debug offset capacity mounting installation metadata set exti di trigger alert warning"
)
# These are other quantities only on their own: current_level is a level.
_OTHERS = word_set(
    "current amps speed frequency hz rpm energy kw kwh starts runtime mode auto manual remote door valve "
    "position humidity conductivity count cnt port version latitude longitude altitude get delta "
    "rebirth stopped ids"
)
_HARMLESS_BESIDE = {"raw": "water", "set": "data", "run": "can"}
_OTHER_PAIRS = ({"log", "level"}, {"digital", "level"}, {"tank", "height"}, {"sensor", "height"})
_TANKS, _LINKS = word_set("tank reservoir behalter hochbehalter"), word_set("pump well")
_OWN_KINDS = _TANKS | _LINKS  # what any element may be called
_OTHER_KINDS = word_set("basin tower cistern sump clearwell standpipe bore borehole booster")
# These say nothing of whose reading it is, or of which quantity.
NEUTRAL = (VALUE | _OWN_KINDS).union(
    word_set(
        "water liquid fill actual measured measurement measurements data daten payload body object decoded "
        "message messages msg values readings messwerte metrics fields telemetry properties attributes "
        "reported result results items records rows samples history log tags status sensor sensors device "
        "devices node gateway logger plc rtu scada modbus analog digital input inputs channel plant "
        "radar ultrasonic hydrostatic probe sonde pegelsonde transmitter meter messung dragino milesight "
        "process content output main mqtt station site "
        "double float int boolean m cm mm ft pct percent l s h lps"
    )
)
_KNOWN = NEUTRAL | LEVEL | _FLOW | _STATE | _AVAILABLE | FAULT | NO_READING | _QUALIFIERS | _OTHERS
_COMMON = _KNOWN.union(COMMON_WORDS, words.VALUE, words.UNIT, words.QUALITY, TIME)
_COMPOUND_PARTS = frozenset(word for word in _COMMON - _QUALIFIERS if len(word) > 2)
_LONGEST_COMPOUND = 40
_SHORTEST_STEM = 6  # that may take any letter as its ending: mesurée, vodojemu
_DETAILS = words.UNIT | word_set("time timestamp ts date quality qc valid stale")
_NUMBERED = re.compile(r"([^\W\d_]+)[ _-]?0*(\d{1,2})(?!\d)")
_CUBIC = re.compile(r"(?<![^\W_])m3")
# An instrument's code, a model or a serial number: LISA-101, AI3, ldds75, 70b3d57e.
_CODE = re.compile(r"[A-Z]+(?:\d|[ _-]\d{3})[^\W_]*|(?<![^\W_])(?:[a-z]{1,4}\d|\d[a-z])[a-z\d]+|\d{3,}")
# The code of a level or flow instrument on a plant's drawings (ISA 5.1): LT101, LISA-2, FIT_201.
_INSTRUMENT = re.compile(r"(?i)(?<![^\W_])[LF](?:[TE]|Q[IT]?|I[TRSCA]{0,3})[ _-]?\d{1,4}[A-Z]?(?![^\W_])")
_SHORT_NAME = re.compile("[A-Z][a-z]{2}(?![a-z])")
# An abbreviation without vowels, or a participle such as validated.
_NO_NAME = re.compile(r"[b-df-hj-np-tv-xz]+|\w+(?:at|er|is|iz|ifi|ag)ed")
_MISLEADING = re.compile(r"(?i)volume(?=[ _-]?flow)|(?<![^.])current(?=[ _-]?(?:value|reading))")
_FOLDER_MARK = re.compile("[./]")


class Vocabulary(NamedTuple):
    """A Vocabulary holds the words for the quantity that a source brings, and those for all others."""

    own: frozenset[str]
    foreign: frozenset[str]
    has_units: bool
    implied: frozenset[str] = VALUE  # what names the quantity where nothing has an `own` word

    @property
    def kinds(self) -> frozenset[str]:
        """Return the words for the kinds of element that have this quantity."""
        return _TANKS if "level" in self.own else _LINKS

    @property
    def others(self) -> frozenset[str]:
        """Return all words that may mark another quantity."""
        return self.foreign | _OTHERS

    def is_other(self, said: frozenset[str]) -> bool:
        """Tell whether a label with these words is of another quantity."""
        said = said.difference(word for word, partner in _HARMLESS_BESIDE.items() if partner in said)
        return bool(said & self.foreign or (said & _OTHERS and not said & self.own))

    def is_other_key(self, key: str) -> bool:
        """Tell whether a dotted key or a header is of another quantity."""
        last = words_of(key.rpartition(".")[2])
        return self.is_other(_quantity_words(key)) or any(pair <= last for pair in _OTHER_PAIRS)

    def rank(self, said: frozenset[str]) -> int:
        """Return how plainly some words name the quantity: 2, 1 or 0."""
        return 2 if said & self.own else 1 if said & self.implied else 0


def _vocabulary(own: frozenset[str], has_units: bool, faults: frozenset[str] = frozenset()) -> Vocabulary:
    quantities = LEVEL | _FLOW | _AVAILABLE | {"running"} | ({"run", "stage"} if faults else FAULT)
    qualifiers = _QUALIFIERS if has_units else _QUALIFIERS - {"di"}  # a digital input may well tell a state
    return Vocabulary(own, (qualifiers | NO_READING | quantities) - own, has_units, VALUE | faults)


_OF_LEVELS = _vocabulary(LEVEL, has_units=True)
_VOCABULARIES: dict[type, Vocabulary] = {
    WellFlowsSource: _vocabulary(_FLOW, has_units=True),
    PumpStatesSource: _vocabulary(_STATE, has_units=False),
    AvailabilitySource: _vocabulary(_AVAILABLE, has_units=False, faults=FAULT),
}


def vocabulary_of(source: ReadingSource) -> Vocabulary:
    """Return the vocabulary of levels, flows, states or availability, as the source brings them."""
    return _VOCABULARIES.get(type(source), _OF_LEVELS)


def _quantity_words(label: str) -> frozenset[str]:
    """Return a label's words. A volume flow is no volume, and a current value no current."""
    return words_of(_MISLEADING.sub("", label))


def is_nameless(label: str) -> bool:
    """Tell whether a label names at most a quantity, as "Battery Level" does, and no thing or place."""
    return bool(said := words_of(label)) and said <= _KNOWN and not re.search(r"(?<!m)\d", label)


def without_tag(tag: str, label: str) -> str:
    """Return a label less an element's tag, which may well be High or Trip Lane."""
    return re.sub(re.escape(tag), "", label, count=1, flags=re.IGNORECASE)


@lru_cache(maxsize=4096)
def words_beside(tag: str, label: str) -> frozenset[str]:
    """Return a label's words, less the tag's and those of named folders: PowerHouse.Tank1 is no power."""
    place = max(label.lower().find(tag.lower()), 0)
    *folders, rest = _FOLDER_MARK.split(label[:place])
    return _quantity_words(" ".join([*filter(is_nameless, folders), rest + label[place:]])) - words_of(tag)


def is_about(tag: str, label: str, vocabulary: Vocabulary, *, is_chosen: bool = False) -> bool:
    """Tell whether a label with an element's tag can be that element's reading.

    "Tower 2" is not Tower, unless the site file has chosen it by that part of its name.
    """
    said = words_beside(tag, label)
    is_detail = said & _DETAILS and not (said & vocabulary.own and said - vocabulary.own - _DETAILS)
    sibling = re.search(rf"{re.escape(tag)}[ _-]0?[2-9](?![^\W_])", label, re.IGNORECASE)
    return not (vocabulary.is_other(said) or is_detail or (sibling and not is_chosen))


def labels_of(
    tag: str, labels: Sequence[str], tags: tuple[str, ...], vocabulary: Vocabulary, *, part: bool
) -> list[str]:
    """Return the labels that best name an element's reading. `tags` are those of all elements.

    With `part`, the tag may be a part of a word.
    """
    found = [labels[n] for n in find(tag, labels, part=part)]
    found = [label for label in found if is_about(tag, label, vocabulary) and not _is_lost(tag, label, tags)]
    found = [label for label in found if not any(label.startswith(f"{other}.") for other in found[:50])]
    ranks = [vocabulary.rank(words_beside(tag, label)) for label in found]
    return [label for label, rank in zip(found, ranks, strict=True) if rank == max(ranks)]


@lru_cache(maxsize=4096)
def _is_lost(tag: str, label: str, tags: tuple[str, ...]) -> bool:
    """Tell whether another of the `tags` has a better claim to a label."""
    return any(outranks(rival, tag, label) and find(rival, [label]) for rival in tags)


@lru_cache(maxsize=4096)
def names_rival(tag: str, label: str, tags: tuple[str, ...]) -> bool:
    """Tell whether a label names another of the site's `tags`, or a look-alike such as Tank10 for Tank1."""
    if find(tag, [label], part=False):
        return False
    rivals = (rival for rival in tags if not is_nameless(rival) and not find(rival, [tag]))
    if any(find(rival, [label], part=False) for rival in rivals):
        return True
    ours, theirs = dict(_NUMBERED.findall(fold(tag))), dict(_NUMBERED.findall(_CUBIC.sub("", fold(label))))
    return any(word in ours and ours[word] != number for word, number in theirs.items())


def names_a_thing(tag: str, label: str, vocabulary: Vocabulary) -> bool:
    """Tell whether a label without an element's tag plainly names some other thing, such as Basin or Tank2.

    For a level, Tank 1 is no other thing: that is what a logger calls the only one. Well 1 is.
    """
    pairs = _NUMBERED.findall(fold(label))
    numbered = {word for word, number in pairs if number != "1" or word not in vocabulary.kinds}
    said = words_of(label) - words_of(tag)
    return bool(said & _OTHER_KINDS or (numbered & _OWN_KINDS and not _is_spelling_of(tag, label)))


@lru_cache(maxsize=4096)
def may_be_a_name(tag: str, label: str, *, is_id: bool = False) -> bool:
    """Tell whether a label has a word that is neither the tag's nor a common one, such as Hilltop.

    Codes and abbreviations are no names. Nor is a product's, in an id with a model or a serial number.
    What stands beside an instrument's code, though, is its place.
    """
    plain = _CODE.sub(" ", label)
    said = words_of(plain) - words_of(tag)
    is_of_plant = said & (_OWN_KINDS | LEVEL | _FLOW | _STATE | _AVAILABLE) or _INSTRUMENT.search(label)
    is_product = is_id and plain != label and not is_of_plant
    if is_product or _is_spelling_of(tag, label):
        return False
    short = set(map(fold, _SHORT_NAME.findall(plain)))
    spoken = (word for word in said if (len(word) > 3 or word in short) and not _NO_NAME.fullmatch(word))
    return any(len(word) > _LONGEST_COMPOUND or not _is_common(word) for word in spoken)


@lru_cache(maxsize=4096)
def _is_common(word: str) -> bool:
    """Tell whether a word is a common one, inflected or not, or made of such, as Behälterfüllstand is."""
    if word in _COMMON or word in ("s", "n", "en") or (len(word) > _SHORTEST_STEM and word[:-1] in _COMMON):
        return True
    rests = [word[cut:] for cut in range(len(word)) if word[:cut] in _COMPOUND_PARTS]
    return any(_is_common(rest) or (rest[0] in "sn" and _is_common(rest[1:])) for rest in rests)


def is_named_by_route(tag: str, source: ReadingSource) -> bool:
    """Tell whether a source's topic or the name of its file has an element's tag."""
    return bool(find(tag, [source.mqtt or PurePath(source.csv or "").name], part=False))


def _is_spelling_of(tag: str, label: str) -> bool:
    """Tell whether a label holds the tag with other marks in it, as tank-01 does for Tank 1."""
    ours, theirs = (re.sub(r"[\W_]+|(?<!\d)0+(?=\d)", "", fold(text)) for text in (tag, label))
    return bool(re.search(rf"{re.escape(ours)}(?!\d)", theirs))
