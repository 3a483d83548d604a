"""Matches names and known words in the labels of an input, and quotes labels in messages.

Text that is not Unicode is read in one code page, which may be the wrong one: Győr, saved in Windows-1250,
then reads Gyõr. So a name or a word is also known by how it looks after that mistake: `spellings` lists the
looks of a name from the site file, and `as_known` finds those of the vocabulary.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache

from planner.ingest.text import DEFAULT_CODE_PAGE
from planner.ingest.vocabulary import ACCENTED, LETTER, MONTHS, WEEKDAYS, word_set

_COMPOUND_PART = re.compile(
    "utc|gmt|local|interval|period|delivery|valid|start|begin|ending|end|from|to|hour|time|date|stamp|zone|"
    "offset|zeit"
)
_LEAST_MONTH_LETTERS = 3
_SIGNS = "€₺₹円年月日⁻₂\u2009\u2010\u2013\u2014\u2019\u2212\u202f\ufeff"
_ALPHABETS = (range(0xA0, 0x180), range(0x400, 0x460))  # Latin with accents, and Cyrillic
_ENCODINGS = word_set("utf-8 cp1250 cp1251 cp1254 cp1257 iso8859-2 iso8859-15 cp850 cp852 mac-roman")
# A stretch between digits that holds more than ASCII. A column of any length has few different ones.
_BEYOND_ASCII = re.compile(r"(?<![^0-9\n])[\0-\t\v-/:-\x7f]*+[^\0-\x7f][^0-9\n]*")
_SPACE_AFTER_DIGIT = re.compile(r"(?<=[0-9])[ÿÊ]")  # a no-break space of DOS or of the Mac
# Where a name may stand in a label, the best first: alone, before a unit, as a word, as a part.
_NAME_PATTERNS = (
    r"^NAME$",
    r"^NAME ?[(\[][^()\[\]]*[)\]]$",
    r"(?<![^\W_])NAME(?![^\W_]|[.,]\d)",
    r"(?<!\d(?=\d))NAME(?!\d|[.,]\d)",
)
_LONGEST_QUOTE = 60
_MOST_LISTED = 20


def fold(text: str) -> str:
    """Return the text without case, accents and surplus blanks."""
    return _unaccented(as_known(text))


@lru_cache(maxsize=4096)
def words_of(header: str) -> frozenset[str]:
    """Return a header's folded words: hour and utc for `HourUTC`, `HOURUTC`, `hour_utc` and `Hour (UTC)`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", as_known(header))
    whole = re.findall(f"{LETTER}+", fold(spaced))
    parts = (found for word in whole if "".join(found := _COMPOUND_PART.findall(word)) == word)
    return frozenset(whole).union(*parts)


def month_number(name: str) -> int | None:
    """Return the month whose name begins so, in the first language that has one."""
    start = fold(name)
    for language in MONTHS if len(start) >= _LEAST_MONTH_LETTERS else ():
        for number, month in enumerate(language.split(), 1):
            if _unaccented(month).startswith(start):
                return number
    return None


def is_weekday(name: str) -> bool:
    """Tell whether a weekday's name begins with these two or more letters."""
    return len(name) >= 2 and any(_unaccented(day).startswith(fold(name)) for day in WEEKDAYS)


def find(name: str, labels: Sequence[str], *, part: bool = True) -> list[int]:
    """Return the places of the labels that match a name best. With `part`, it may be a part of a word.

    A match never splits a number, so D1 does not find D10.
    """
    if exact := [place for place, label in enumerate(labels) if label == name]:
        return exact
    for pattern, simplified in _searches(name, part):
        if found := [place for place, label in enumerate(labels) if pattern.search(simplified(label))]:
            return found
    return []


def is_same_name(name: str, label: str) -> bool:
    """Tell whether a label is the name, in any case or code page, or with its accents left out."""
    if name.isascii() or label.isascii():
        return fold(name) == fold(label)
    return _lowered(label) in spellings(name)


def outranks(rival: str, name: str, label: str) -> bool:
    """Tell whether a label that two names match is not the second one's.

    "North 2" is not North's. Between names that look alike, the closer spelling wins, and in a tie neither.
    """
    if rival == name or len(rival) < len(name) or not find(name, spellings(rival)):
        return False
    if len(rival) > len(name):
        return True
    text = _lowered(label)
    ours, theirs = (any(look in text for look in spellings(tag)) for tag in (name, rival))
    return _lowered(name) not in text and (theirs or not ours)


@lru_cache(maxsize=4096)
def spellings(name: str) -> tuple[str, ...]:
    """Return a name in lower case, and how it looks when saved in another code page."""
    cases = () if name.isascii() else (name, name.lower(), name.title(), name.upper())
    looks = (look for word in cases for look in _looks(word))
    return tuple(dict.fromkeys(map(_lowered, (name, *sorted(looks)))))


def as_known(text: str) -> str:
    """Return a text as it is to be matched: with each known word or letter in place of its wrong look."""
    if text.isascii():
        return text
    return _BEYOND_ASCII.sub(lambda found: _with_known_words(found[0]), _SPACE_AFTER_DIGIT.sub(" ", text))


def quoted(text: str) -> str:
    """Return input in quotes, made safe and short enough for a message."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[:_LONGEST_QUOTE])
    return f'"{shown}..."' if len(text) > _LONGEST_QUOTE else f'"{shown}"'


def listed(names: Sequence[str]) -> str:
    """Return the first names in quotes, and how many more there are."""
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + more


@lru_cache(maxsize=4096)
def _searches(name: str, part: bool) -> list[tuple[re.Pattern[str], Callable[[str], str]]]:
    """Return the patterns for a name, the best first, each with the form of a label that it applies to."""
    forms: dict[Callable[[str], str], str] = {}
    if not name.isascii():  # a wrong look keeps its accents, or Áîð and Âîð would be one name
        forms[_lowered] = "|".join(map(re.escape, spellings(name)))
    forms[fold] = re.escape(fold(name))
    return [
        (re.compile(pattern.replace("NAME", f"(?:{text})")), simplified)
        for pattern in (_NAME_PATTERNS if part else _NAME_PATTERNS[:-1])
        for simplified, text in forms.items()
    ]


@lru_cache(maxsize=4096)
def _unaccented(text: str) -> str:
    """Return a text without case, accents and surplus blanks."""
    if text.isascii():
        return " ".join(text.lower().split())
    letters = unicodedata.normalize("NFKD", text.casefold())
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())


def _lowered(text: str) -> str:
    """Return a text without case and surplus blanks, but with its accents."""
    return " ".join(unicodedata.normalize("NFC", text).lower().split())


def _looks(word: str, encodings: Iterable[str] = _ENCODINGS) -> Iterator[str]:
    """Yield how a word reads in the default code page, for each encoding that can save it."""
    for encoding in encodings:
        with suppress(UnicodeEncodeError):
            yield word.encode(encoding).decode(DEFAULT_CODE_PAGE, "replace")


@cache
def _known_by_look() -> dict[str, str]:
    """Return each known word by its wrong looks, the longest first."""
    dates = [name for name in (*" ".join(MONTHS).split(), *WEEKDAYS) if not name.isascii()]
    words = ACCENTED | {name[:end] for name in dates for end in range(_LEAST_MONTH_LETTERS, len(name) + 1)}
    words |= {case for word in words if word.isalpha() for case in (word.title(), word.upper())}
    known = {look: word for word in sorted(words) for look in _looks(word) if look not in words}
    # A letter saved as UTF-8 cannot be mistaken, unless the code page lacks one of its bytes.
    letters = [*_SIGNS, *(chr(code) for alphabet in _ALPHABETS for code in alphabet)]
    known |= {look: sign for sign in letters for look in _looks(sign, ["utf-8"]) if "\ufffd" not in look}
    known |= {"Â ": " ", "Â": " "}  # a no-break space, once blanks have been tidied
    return dict(sorted(known.items(), key=lambda entry: -len(entry[0])))


@lru_cache(maxsize=4096)
def _with_known_words(text: str) -> str:
    """Return a text with each wrong look replaced by the known word or letter."""
    for look, word in _known_by_look().items():
        if look in text:
            # Within a longer word, one wrong letter for another may well be the right one.
            doubtful = len(look) == len(word)
            opening = f"(?<!{LETTER})" if doubtful and (len(word) == 1 or word[0].isalnum()) else ""
            closing = f"(?!{LETTER})" if doubtful and (len(word) == 1 or word[-1].isalnum()) else ""
            text = re.sub(opening + re.escape(look) + closing, word, text)
    return text
