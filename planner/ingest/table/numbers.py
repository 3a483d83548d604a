"""Reads a column of numbers, with either decimal mark, thousands marks, signs and units."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.ingest.names import as_known, fold
from planner.ingest.vocabulary import MISSING

_LONGEST_NUMBER = 60
_SAMPLE_CHARACTERS = 200_000
_SWAP_MARKS = str.maketrans(",._", ".,?")
_PLAIN = str.maketrans("\u2212\u2013\u2010\u00a0\u202f\u2009\u2019`\u00b4", "---   '''")
_UNIT = r"(?:[^\W\d_]|[%€£$¢¥₹₺])(?:[^\W\d_]|[3³%€£$¢¥₹₺/^ ]|\.(?!\d))*?"
_CELL = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>[^\W\d_]{{0,2}}[€£$¥₹₺]|[A-Za-z]{{2,3}}\.? )? ?"
    r"(?P<late_sign>-)?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9.])?)(?P<power>[eE][-+]?[0-9]{1,3})?(?P<last_sign>-)?"
    rf" ?(?P<after>{_UNIT})?(?(open)\))"
)
_GROUPED = re.compile(r"(?:[1-9]\d{0,2}([,' ])(?:\d{3}\1|\d{2},)*\d{3}|\d*)(?:\.\d*)?")
_OTHER_DECIMAL = re.compile(r"0?,\d+|\d+,(?:\d{1,2}|\d{4,})")


class AmbiguousNumberError(ValueError):
    """An AmbiguousNumberError gives the row of a number whose mark may stand for decimals or thousands."""


class Numbers(NamedTuple):
    """Numbers are the values of a column, and the units written in its cells."""

    values: NDArray[np.float64]  # NaN for an empty cell, infinity for one that is no finite number
    units: dict[int, str]  # what stands beside the number, by row


def read_numbers(text: str, decimal: str = ".") -> Numbers:
    """Return the numbers of a text that has one cell a line."""
    cells = (text.translate(_SWAP_MARKS) if decimal == "," else text.replace("_", "?")).split("\n")
    try:
        return Numbers(np.array([float(cell or "nan") for cell in cells]), {})
    except ValueError:
        known = {cell: parse_number(cell) for cell in set(cells)}
    units = {row: known[cell][1] for row, cell in enumerate(cells) if known[cell][1]}
    return Numbers(np.array([known[cell][0] for cell in cells]), units)


def parse_number(cell: str) -> tuple[float, str]:
    """Return the value and the unit of a cell whose decimal mark is a point, unless it plainly is not."""
    try:
        return float(cell.replace("_", "?")), ""
    except ValueError:
        return _decorated(cell) if len(cell) <= _LONGEST_NUMBER else (math.inf, "")


def decimal_mark(text: str, neighbours: str, separator: str) -> str:
    """Return the mark that a column's cells prove, or else its neighbours, or else the separator."""
    sample = _sample(text)
    usual = "," if separator == ";" else "."
    for evidence in (sample, neighbours):
        points, commas = (_count_proofs(evidence, mark) for mark in ".,")
        if points != commas:
            mark = "." if points > commas else ","
            # One stray cell must not turn a column of 1.234 into thousands.
            if mark == usual or abs(points - commas) > 1 or len(_doubt(usual).findall(sample)) < 2:
                return mark
            raise _ambiguous(text, usual)
    unusual = "." if usual == "," else ","
    if _doubt(unusual).search(text):
        raise _ambiguous(text, unusual)
    if separator != "," and _doubt(usual).search(text) and re.search(r"(?m)^ *\d{3} *$", text):
        raise _ambiguous(text, usual)
    return usual


@lru_cache(maxsize=4096)
def _decorated(cell: str) -> tuple[float, str]:
    """Return the value and the unit of a cell that is more than a plain number, such as (1,234.5 €)."""
    text = unicodedata.normalize("NFKC", as_known(cell).translate(_PLAIN))
    text = text.strip().lstrip("='\"").rstrip("'\"").strip()
    if fold(text).replace(",", ".") in MISSING:
        return math.nan, ""
    if not (found := _CELL.fullmatch(text)):
        return math.inf, ""
    digits = found["digits"]
    if _GROUPED.fullmatch(digits):
        digits = re.sub("[,' ]", "", digits)
    elif _OTHER_DECIMAL.fullmatch(digits):
        digits = digits.replace(",", ".")
    else:
        return math.inf, ""
    negative = found["open"] or "-" in (found["sign"], found["late_sign"], found["last_sign"])
    value = float(digits + (found["power"] or ""))
    return -value if negative else value, f"{found['before'] or ''}{found['after'] or ''}".strip(" ,")


def _sample(text: str) -> str:
    """Return the first and the last lines of a long column."""
    if len(text) <= 2 * _SAMPLE_CHARACTERS:
        return text
    head, tail = text[:_SAMPLE_CHARACTERS], text[-_SAMPLE_CHARACTERS:]
    return head.rpartition("\n")[0] + "\n" + tail.partition("\n")[2]


def _ambiguous(text: str, mark: str) -> AmbiguousNumberError:
    """Return the error for the first number in which the mark may mean either."""
    found = _doubt(mark).search(text)
    return AmbiguousNumberError(text.count("\n", 0, found.start() if found else 0))


def _count_proofs(text: str, mark: str) -> int:
    """Return in how many numbers `mark` can only be the decimal one."""
    own, other = re.escape(mark), re.escape("." if mark == "," else ",")
    if mark not in text and not re.search(rf"{other}\d{{3}}{other}", text):
        return 0  # much quicker than the full search
    proof = (
        rf"(?<![\d.,])(?:(?:0|\d{{4,20}}|\d{{1,3}}(?:[{other}' \u00a0\u202f]\d{{3}}){{1,5}}){own}\d{{1,30}}"
        rf"|\d{{1,3}}{own}(?:\d{{1,2}}|\d{{4,30}}|\d{{3}}[eE])|\d{{1,3}}(?:{other}\d{{3}}){{2,5}})(?![\d.,])"
    )
    return len(re.findall(proof, text))


@lru_cache(maxsize=2)
def _doubt(mark: str) -> re.Pattern[str]:
    """Return the pattern of numbers in which `mark` may stand for decimals or for thousands."""
    return re.compile(rf"(?<![\d.,])[1-9]\d{{0,2}}{re.escape(mark)}\d{{3}}(?![\d.,])")
