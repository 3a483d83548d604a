"""Turns YAML as people type it into plain data that remembers its lines.

Only PyYAML's parser is used. Its constructor would read 14:00 as 840 and NO as false, take the last of two
equal keys, and expand aliases without bound. Its composer (`yaml.compose`) refuses an anchor that is defined
again, and builds the whole tree before any limit can be checked: in PyYAML 6.0.2 deep nesting crashes the
process.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from planner.ingest.text import Decoded, decode
from planner.model.errors import InputError

MAX_BYTES = 2_000_000
MAX_DEPTH = 20
MAX_VALUES = 100_000  # with every alias written out

KeyPath = tuple[str | int, ...]

_Parser = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
# A quoted value: in straight quotes, in typographic double ones (group 1) or single ones (group 2).
_QUOTED = re.compile(
    r"""(?<![^\s:\[{,])(?:"[^"\n]*"|'[^'\n]*'"""
    r"""|[\u201c\u201d\u201e\u00ab]([^"\n]*?)[\u201c\u201d\u00bb]"""
    r"""|[\u2018\u2019\u201a]([^'\n]*?)[\u2018\u2019])"""
)


class Fault(NamedTuple):
    """A Fault says what is wrong at one key of the file."""

    path: KeyPath
    message: str
    line: int | None = None  # where the path alone does not tell


@dataclass
class Document:
    """A Document holds a file's data, the line of each key, and the faults found while reading it."""

    data: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    blanks: list[KeyPath] = field(default_factory=list)  # keys with nothing after them
    faults: list[Fault] = field(default_factory=list)

    def line_of(self, path: KeyPath) -> int:
        """Return the line of a key, or of the nearest key above it that was written."""
        while path and path not in self.lines:
            path = path[:-1]
        return self.lines.get(path, 1)


def read_document(path: Path) -> Document:
    """Read a YAML file, or raise InputError if it cannot be parsed.

    A tab is as wide as the editor showed it, so the first width at which the file parses is taken.
    """
    typed = read_text(path).text
    tab_widths = (None, 4, 6, 8) if "\t" in typed else (None,)
    first, *others = dict.fromkeys(_tidy(typed, width) for width in tab_widths)
    try:
        return _parsed(first, path)
    except InputError:
        for text in others:
            with suppress(InputError):
                return _parsed(text, path)
        raise


def _parsed(text: str, path: Path) -> Document:
    """Return the document in a text, or raise InputError with the line at which it cannot be read."""
    try:
        return _Builder(yaml.parse(text, Loader=_Parser), path).build()
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{path}:{_syntax_message(error, text)}") from None
    except yaml.YAMLError:
        raise InputError(f"{path}:1: this is not a text file; give the site's YAML file") from None


def read_text(path: Path) -> Decoded:
    """Return a site file's text and its encoding, or raise InputError."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        remedy = "`pump-planner init` writes a site file to start from"
        raise InputError(f"{path}: no such file; {remedy}") from None
    except IsADirectoryError:
        remedy = f"name the site file, as in {path / 'site.yaml'}"
        raise InputError(f"{path}: this is a folder; {remedy}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: larger than {MAX_BYTES // 10**6} MB, the limit for a site file")
    return decode(raw)


def _tidy(text: str, tab_width: int | None) -> str:
    """Undo what editors and word processors do, and keep every line in its place.

    Without a `tab_width`, a tab is as wide as the file's least indentation.
    """
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a\0")
    text = re.sub("[\u00a0\u2007\u2009\u202f]", " ", re.sub("[\u200b\ufeff]", "", text))  # odd spaces
    indent = min((len(spaces) for spaces in re.findall(r"(?m)^( +)[^\s#]", text)), default=2)
    width = tab_width or max(indent, 2)
    text = re.sub(r"(?m)^[ \t]+(?:-\t)?", lambda match: match[0].expandtabs(width), text)
    text = re.sub(r"(?m)^```\w*$", "", text)  # copied from a page with its fence
    return _QUOTED.sub(_straighten, text)


def _straighten(match: re.Match[str]) -> str:
    """Return a quoted text with straight quotes in place of typographic ones."""
    if match[1] is not None:
        return f'"{match[1]}"'
    return match[0] if match[2] is None else f"'{match[2]}'"


def _syntax_message(error: yaml.MarkedYAMLError, text: str) -> str:
    """Return the line, cause and remedy of a syntax error. What is unclosed is told where it opens."""
    lines = text.split("\n")
    context, problem = error.context or "", error.problem or "unreadable"
    unclosed = any(words in context for words in ("flow", "quoted", "simple key"))
    mark = (error.context_mark if unclosed else None) or error.problem_mark
    number = min(mark.line if mark else 0, len(lines) - 1)
    remedy = _syntax_remedy(f"{context} {problem}", lines[number])
    return f"{number + 1}: not valid YAML ({problem}); {remedy}"


def _syntax_remedy(problem: str, line: str) -> str:
    """Return the likeliest remedy, given the parser's words and the faulty line."""
    if "nesting" in problem:
        return f"no key needs to be nested more than {MAX_DEPTH} deep"
    if "escape" in problem or "hexdecimal" in problem:
        return "write a path with / or put it in single quotes"
    if "alias" in problem or re.search(r"\{name\}|:\s+[*%@`]", line):
        return "put a value that holds * { } % or @ in quotes"
    if "quoted" in problem:
        return "close the quote that opens on this line"
    if "flow" in problem:
        return "close the bracket that opens on this line, and put commas between its items"
    return 'check the indentation here and on the line above, and write each key as "key: value"'


def _scalar(event: yaml.ScalarEvent) -> Any:
    """Return a scalar's value. Only what reads back the same is a number, so the names 01 and 1.10 stay."""
    text = event.value
    if event.style or (event.tag or "").endswith(":str"):
        return text
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text):
        return int(text)
    if re.fullmatch(r"-?[0-9]+\.[0-9]+", text) and repr(float(text)) == text:
        return float(text)
    return text


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _joined_by_comma(left: Any, right: Any) -> bool:
    """Return whether two items are digits with a bare comma between, as 12,5 is inside brackets."""
    return (
        all(isinstance(event, yaml.ScalarEvent) and not event.style for event in (left, right))
        and bool(re.fullmatch(r"-?[\d.,]+", left.value) and re.fullmatch(r"\d[\d.]*", right.value))
        and (left.end_mark.line, left.end_mark.column + 1) == (right.start_mark.line, right.start_mark.column)
    )


class _Builder:
    """A _Builder makes a Document from the parser's events, and stops at the limits on depth and size."""

    def __init__(self, events: Iterator[Any], file: Path) -> None:
        self._events, self._file = events, file
        self._document = Document()
        self._anchors: dict[str, tuple[Any, int]] = {}  # each one's value, and how many values that holds
        self._values = 0

    def build(self) -> Document:
        """Return the Document, and refuse a file that holds a second one."""
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (value := self._node(event, ())) is not None:
                if self._document.data is not None:
                    raise self._error(event, "a second document; remove the --- above it")
                self._document.data = value
        return self._document

    def _node(self, event: Any, path: KeyPath) -> Any:
        """Return the value that begins with this event, and consume the rest of its events."""
        if len(path) > MAX_DEPTH:
            raise self._error(event, f"nested more than {MAX_DEPTH} deep; no key needs that")
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|bool|null|map|seq)", event.tag):
            self._fault(path, f"the tag {event.tag} has no meaning here; remove it", event)
        before = self._values
        self._count(1, event)
        if isinstance(event, yaml.ScalarEvent):
            value = _scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._list(path)
        else:
            value = self._mapping(path)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - before)
        return value

    def _alias(self, event: Any) -> Any:
        """Return an anchor's value, counted as if it were written out."""
        if event.anchor not in self._anchors:
            message = f"no anchor &{event.anchor} is complete above; put a value that begins with * in quotes"
            raise self._error(event, message)
        value, size = self._anchors[event.anchor]
        self._count(size, event)
        return value

    def _count(self, values: int, event: Any) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            message = f"more than {MAX_VALUES} values once aliases are written out; no site needs that many"
            raise self._error(event, message)

    def _error(self, event: Any, message: str) -> InputError:
        """Return the error for a file that cannot be read past this event."""
        return InputError(f"{self._file}:{_line(event)}: {message}")

    def _fault(self, path: KeyPath, message: str, event: Any) -> None:
        self._document.faults.append(Fault(path, message, _line(event)))

    def _list(self, path: KeyPath) -> list[Any]:
        """Return the items up to the list's end, and note a comma that may be a decimal mark."""
        items: list[Any] = []
        joined, previous = [], None
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            self._document.lines[*path, len(items)] = _line(event)
            items.append(self._node(event, (*path, len(items))))
            joined.append(_joined_by_comma(previous, event))
            previous = event
        if any(joined) and not all(joined[1:]):  # [0,40,80] is a list, but [0, 40, 60,5] is in doubt
            message = "is a comma here a decimal mark? Write 12.5, and a space after each comma"
            self._fault(path, message, event)
        return items

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        """Return the keys up to the mapping's end, and note their lines, repeats and empty values."""
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        last_key, last = "", None
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be plain text; put it in quotes")
            key, start = event.value, next(self._events)
            blank = isinstance(start, yaml.ScalarEvent) and not start.value and not start.style
            if blank and last_key in own and _joined_by_comma(last, event):
                # YAML reads {a: 12,5} as the key a, and a key 5 with no value.
                own[last_key], last = f"{own[last_key]},{key}", event
                continue
            value = self._node(start, (*path, key))
            if key == "<<":
                merged = self._merge(value, path, event) | merged
            elif key in own:
                first = self._document.lines[*path, key]
                self._fault((*path, key), f"repeats the key on line {first}; keep only one", event)
            else:
                own[key] = value
                self._document.lines[*path, key] = _line(event)
                if blank:
                    self._document.blanks.append((*path, key))
            last_key, last = key, start
        return merged | own

    def _merge(self, value: Any, path: KeyPath, event: Any) -> dict[str, Any]:
        """Return the keys that `<<` brings in. Of several mappings, the first wins."""
        parts = value if isinstance(value, list) else [value]
        if not all(isinstance(part, dict) for part in parts):
            self._fault((*path, "<<"), "only a mapping can be merged; point the alias at one", event)
            return {}
        return {key: item for part in reversed(parts) for key, item in part.items()}
