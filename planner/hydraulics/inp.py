"""Holds the text of an EPANET input file as lines and words, cut just as the engine cuts them."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass

# The engine looks only at the start of a heading's word.
_HEADING = re.compile(r"\[[A-Z]*\]?")
_WORD = re.compile(r'"([^"]*)"?|([^ \t]+)')
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_HOURS_IN = {"SEC": (1, 3600), "MIN": (1, 60), "DAY": (24, 1)}  # as fractions, to round as the engine does
END = "[END]"
FREE_TEXT = ("", "[TITLE]", "[LABELS]", "[BACKDROP]")  # sections that have no bearing on a run


@dataclass(slots=True)
class Line:
    """A line holds the words before a row's comment. Its number counts from 1."""

    number: int
    section: str  # the heading above it in capitals, such as "[PUMPS]"; "" before the first
    words: list[str]

    def says(self, keyword: str, place: int = 0) -> bool:
        """Return whether a word begins with the keyword, which is all that the engine asks."""
        return place < len(self.words) and self.words[place].lstrip(" ").upper().startswith(keyword)

    def pump_keyword(self, keyword: str) -> int | None:
        """Return the place in a pump's line of a keyword that is followed by its value."""
        places = range(3, len(self.words) - 1, 2)
        return next((place for place in reversed(places) if self.says(keyword, place)), None)


class InputFile:
    """An input file can be changed, and each of its lines keeps its number. The engine stops at [END]."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.rows = text.removesuffix("\n").split("\n")  # the text of each line
        self.lines: list[Line] = []  # with the headings
        self.end: Line | None = None
        self._sections = defaultdict[str, list[Line]](list)
        self._added: list[str] = []
        section = ""
        for number, row in enumerate(self.rows, 1):
            if not (words := split_words(row)):
                continue
            heading = _HEADING.match(words[0].upper())
            section = heading[0] if heading else section
            self.lines.append(line := Line(number, section, words))
            if section == END:
                self.end = line
                break
            if not heading:
                self._sections[section].append(line)

    def section(self, *headings: str) -> list[Line]:
        """Return the lines under these headings."""
        return [line for heading in headings for line in self._sections[heading] if line.words]

    def setting(self, heading: str, keyword: str) -> Line | None:
        """Return the last line of a section that begins with a keyword, which is the one that counts."""
        return next((line for line in reversed(self.section(heading)) if line.says(keyword)), None)

    def at(self, line: Line | None) -> str:
        """Return the place of a line, for a message."""
        return f"{self.name}:{line.number}" if line else self.name

    def rewrite(self, line: Line, words: list[str], why: str) -> None:
        """Give a line other words, or none, and a comment that says why."""
        line.words = words
        self.rows[line.number - 1] = f"{join_words(words)} ;{why}".lstrip()

    def add(self, heading: str, *rows: str) -> None:
        """Add a section after all others, where its settings win."""
        self._added += [heading, *rows, ""]

    @property
    def text(self) -> str:
        end = self.end.number - 1 if self.end else len(self.rows)
        rows = self.rows.copy()
        for line in self.lines:
            if line.section not in FREE_TEXT:
                rows[line.number - 1] = _padded(rows[line.number - 1])
        return "\n".join((*rows[:end], *map(_padded, self._added), *rows[end:], ""))


def _padded(row: str) -> str:
    """Return a row with blanks after its data. After quoted spaces, the engine reads past its end."""
    spaced = [word for word in split_words(row) if " " in word or "\t" in word] if '"' in row else []
    if not spaced:
        return row
    data, _, comment = row.partition(";")
    return f"{data.rstrip()} ;{' ' * sum(len(word.encode()) + 2 for word in spaced)}{comment.lstrip() or ';'}"


def split_words(row: str) -> list[str]:
    """Return the words before a row's comment. Quotes hold a word with spaces together."""
    return [quoted or plain for quoted, plain in _WORD.findall(row.partition(";")[0])]


def join_words(words: list[str]) -> str:
    """Return the row that holds these words."""
    return " ".join(f'"{word}"' if re.search(r"[ \t]|^$", word) else word for word in words)


def is_number(word: str) -> bool:
    """Return whether a word is a plain decimal number."""
    return _NUMBER.fullmatch(word) is not None and math.isfinite(float(word))


def number(word: str) -> float | None:
    """Return the number that a word spells, if it does."""
    try:
        return float(word)
    except ValueError:
        return None


def hours(time: str, unit: str = "") -> float:
    """Return the hours of a time that the engine has accepted, such as 1.5, 1:30, 90 MIN or 1:30 AM."""
    amount = sum((number(part) or 0) / 60**place for place, part in enumerate(filter(None, time.split(":"))))
    if (unit := unit.upper()).startswith(("AM", "PM")):
        return amount % 12 + 12 * unit.startswith("PM")
    numerator, denominator = _HOURS_IN.get(unit[:3], (1, 1))
    return amount * numerator / denominator
