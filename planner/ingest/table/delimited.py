"""Reads delimited text, such as CSV, and finds its separator."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

from planner.ingest import limits
from planner.ingest.table.headers import table_from_rows
from planner.ingest.table.table import NUMBER, STAMP, Row, Table, kind_of

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "blanks"}
_WRAPPED = re.compile(r'"((?:[^"]|"")*+)"[;,\t]*')
# Blanks divide cells, but not a date from its time or a name from its unit.
_BLANKS = re.compile(r"(?<![ -]) ++(?![(\[]|[AaPp][Mm]\b|- )")
_DATE_THEN_CLOCK = re.compile(r"(\d[-/.]\d{1,2}[-/.]\d{2,4}) (?=\d{1,2}:\d\d)")
_MOST_LINES_IN_A_CELL = 3
_CHUNK_LINES = 100


def read_delimited(text: str, origin: str, encoding: str) -> Table:
    """Return the table in a text. `encoding` only goes into its description."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    limits.enforce(origin, text.count("\n"), limits.LINES, "lines")
    lines = text.split("\n")
    limits.enforce(origin, max(map(len, lines)), limits.LINE_CHARACTERS, "characters in a line")
    for _ in range(2):
        if any(_unwrapped(line) != line for line in _sample(lines)):
            lines = [_unwrapped(line) for line in lines]
    sample = _sample(lines)
    separator = _separator(sample)
    form = f"{encoding} text divided by {_SEPARATORS[separator]}"
    table = table_from_rows(_rows(lines, separator), origin, form)
    return replace(table, separator=separator, open_end=_open_end(lines, separator))


def _sample(lines: Sequence[str]) -> list[str]:
    """Return some lines from the start, the middle and the end."""
    middle = len(lines) // 2
    picked = [*lines[:60], *lines[max(middle, 60) : middle + 30], *lines[max(len(lines) - 30, 60) :]]
    return [line[:2000] for line in picked]


def _unwrapped(line: str) -> str:
    """Return a line without the quotes that a spreadsheet puts round it if it misses the separator."""
    found = _WRAPPED.fullmatch(line)
    return found[1].replace('""', '"') if found and re.search(r"[;,\t|]", found[1]) else line


def _separator(sample: Sequence[str]) -> str:
    """Return the separator that fits best. It is no blank if another mark divides every line."""
    lines = [line for line in sample if line.strip()]
    headed = lines and not lines[0].lstrip()[:1].isdigit()
    divided = headed and any(all(mark in line for line in lines) for mark in ";,|\t")
    marks = [mark for mark in _SEPARATORS if mark in "".join(lines) and not (divided and mark == " ")]
    return marks[0] if len(marks) == 1 else max(marks, key=lambda mark: _fit(sample, mark), default=";")


def _fit(sample: Sequence[str], separator: str) -> float:
    """Return a score for how much of the text becomes stamps and numbers with this separator."""
    rows = [cells for _, cells in _rows(sample, separator) if len(cells) > 1]
    clean = sum(len(cell) + 1 for cells in rows for cell in cells[:40] if kind_of(cell) in (NUMBER, STAMP))
    # Commas and blanks also occur inside cells, so they need a clear lead.
    return (clean + len(rows)) * {",": 0.9, " ": 0.4}.get(separator, 1)


def _rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """Yield the filled rows. A chunk is split at once, or line by line if quotes reach across lines."""
    done = 0
    while done < len(lines):
        chunk = lines[done : done + _CHUNK_LINES]
        rows = _split(chunk, separator)
        if len(rows) == len(chunk) and chunk[-1].count('"') % 2 == 0:
            yield from compress(enumerate(rows, done + 1), map(any, rows))
            done += len(chunk)
            continue
        end = done + len(chunk)
        while done < end:
            used = _lines_of_row(lines, done)
            cells = _split([" ".join(lines[done : done + used])], separator)
            if cells and any(cells[0]):
                yield done + 1, cells[0]
            done += used


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """Return the cells of each line, or nothing if the lines cannot be split."""
    if separator == " ":
        joined = (_DATE_THEN_CLOCK.sub("\\1\u00a0", line.strip()) for line in lines)
        return [_BLANKS.split(line) for line in joined]
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a stray quote swallowed more than a cell can hold
        return []


def _lines_of_row(lines: Sequence[str], first: int) -> int:
    """Return how many lines a row takes. A stray quote must spoil only its own line."""
    if lines[first].count('"') % 2:
        for extra, line in enumerate(lines[first + 1 : first + 1 + _MOST_LINES_IN_A_CELL], 2):
            if line.count('"') % 2:
                return extra
    return 1


def _open_end(lines: Sequence[str], separator: str) -> str:
    """Return how a text without a last line break ends, as `Table.open_end` holds it.

    Many finished files lack that break too, so the last row is compared with those before it.
    """
    rows = [cells for _, cells in _rows(lines[-20:], separator)]
    if not lines[-1].strip() or not rows or lines[-1].startswith("#"):
        return ""
    if len(rows) <= 2 and not any(kind_of(row[-1]) == NUMBER for row in rows[:-1]):
        return "short"  # there is nothing to compare it with
    last, others = rows[-1], rows[1:-1] or rows[:-1]
    if not last[0][:1].isdigit() and all(row[0][:1].isdigit() for row in others):
        return ""  # a footer
    if lines[-1].count('"') % 2 or len(last) < min(map(len, others)):
        return "cut"
    if lines[-1].endswith('"') or not any(kind_of(row[-1]) == NUMBER for row in others):
        return ""
    cell, numbers = last[-1].strip(), [row[-1].strip() for row in others if kind_of(row[-1]) == NUMBER]
    if cell[-1:] in ("", ".", ",", "-"):
        return "cut"
    decimals = sorted(map(_decimals, numbers))
    if 0 < decimals[-1] <= _decimals(cell):
        return ""
    shorter = _decimals(cell) < decimals[0] or len(cell) < min(map(len, numbers))
    return "short" if shorter else "unsure"


def _decimals(cell: str) -> int:
    """Return how many digits follow a number's last mark."""
    found = re.search(r"[.,](\d*)$", cell[-30:].strip())
    return len(found[1]) if found else 0
