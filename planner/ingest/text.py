"""Turns bytes into text, for the site file and for every input."""

import codecs
import math
from typing import NamedTuple

from charset_normalizer import from_bytes

from planner.model.errors import InputError

DEFAULT_CODE_PAGE = "cp1252"
# Latin-1 fits any bytes, so it stands for the code page, which may leave some undefined.
_CODE_PAGE = "latin_1"
_CANDIDATES = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", _CODE_PAGE]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "a gzip archive; unpack it",
    b"%PDF": "a PDF; export the table as CSV",
    b"PAR1": "a Parquet file; export the table as CSV",
}
_CONTROLS = bytes(range(ord("\t")))  # the other byte of a Latin, Greek or Cyrillic letter in UTF-16
_HEAD_CHARACTERS = 65536


class Decoded(NamedTuple):
    """A text, and the name of the encoding in which it was read."""

    text: str
    encoding: str


def decode(data: bytes, code_page: str | None = None) -> Decoded:
    """Return the text of bytes that are Unicode, or else in the code page, which is never guessed."""
    matches = from_bytes(data, steps=1, chunk_size=64, threshold=math.inf, cp_isolation=_CANDIDATES)
    fitting = (name for match in matches for name in match.could_be_from_charset)
    found = max(fitting, key=lambda name: _ascii_share(data.decode(name, "replace")))
    encoding = (code_page or DEFAULT_CODE_PAGE) if found == _CODE_PAGE else codecs.lookup(found).name
    return Decoded(data.decode(encoding, "replace"), encoding)


def decode_input(data: bytes, origin: str, code_page: str | None) -> Decoded:
    """Return the text of an input, less its marks and padding. Refuse what is no text, and say what it is."""
    for magic, what in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{origin}: this is {what}")
    text, encoding = decode(data, code_page)
    # Joined files have a byte order mark in the middle, and a spreadsheet may save one as three letters.
    text = text.rstrip("\0\x1a").replace("\ufeff", "").removeprefix("ï»¿")
    if "\0" in text[:_HEAD_CHARACTERS]:
        raise InputError(f"{origin}: this is binary data, not CSV, JSON or xlsx")
    return Decoded(text, encoding)


def _ascii_share(text: str) -> float:
    """Return how much of a text is plain ASCII. The library's own ranking is for prose, and errs on data."""
    return len(text.encode("ascii", "ignore").translate(None, _CONTROLS)) / max(len(text), 1)
