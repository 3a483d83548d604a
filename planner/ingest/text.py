"""Turns bytes into text, for the site file and for every input."""

import json
import math
from typing import NamedTuple

from charset_normalizer import from_bytes

DEFAULT_CODE_PAGE = "cp1252"


class Decoded(NamedTuple):
    """A Decoded holds a text, and the name of the encoding in which it was read."""

    text: str
    encoding: str


def decode(data: bytes, code_page: str | None = None) -> Decoded:
    """Return the text of bytes that are Unicode, or else in the code page, which is never guessed.

    The library is offered only the forms of Unicode that the first and the last bytes show. Its ranking is
    made for prose: given more choice, it misreads some short tables, and so does chardet.
    """
    first, last = (json.detect_encoding(end).removesuffix("-sig") for end in (data, data[-4:]))
    match = from_bytes(data, cp_isolation=[first, last], threshold=math.inf).best()
    otherwise = first if "16" in first else code_page or DEFAULT_CODE_PAGE  # UTF-16 may be half-written
    encoding = match.encoding.replace("_", "-") if match else otherwise
    return Decoded(data.decode(encoding, "replace"), encoding)
