"""Bytes to text, whatever program saved them."""

import codecs
import contextlib
from collections.abc import Sequence

from planner.model.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "a gzip archive; unpack it",
    b"%PDF": "a PDF; export the table as CSV",
    b"PAR1": "a Parquet file; export the table as CSV",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1254", "cp1257", "iso8859-15", "cp850", "cp852", "mac-roman")
_TELLTALES = (
    "m³",
    "€/",
    "(€",
    "£/",
    "zł/",
    "kč/",
    "øre/",
    "öre/",
    "paź",
    "říj",
    "březn",
    "květ",
    "červ",
    "idő",
)
_SAMPLE_BYTES = 65536


def decode(
    data: bytes, origin: str, encoding: str | None = None, expected: Sequence[str] = ()
) -> tuple[str, str]:
    """The text and its encoding. Among legacy code pages, the one that spells `expected` names wins."""
    for magic, what in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{origin}: this is {what}")
    chosen = _unicode_encoding(data) or encoding or _code_page(data[:_SAMPLE_BYTES], expected)
    text = data.decode(chosen, "replace").rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text[:_SAMPLE_BYTES]:
        raise InputError(f"{origin}: this is binary data, not CSV, JSON or xlsx")
    return _mended(text), chosen


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for encoding, zeros, others in (
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ):
        if zeros.count(0) > len(zeros) / 2 and not others.count(0):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data[:_SAMPLE_BYTES])
        if data[:_SAMPLE_BYTES].isascii():
            data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(sample: bytes, expected: Sequence[str]) -> str:
    def fit(page: str) -> int:
        text = sample.decode(page, "replace").lower()
        return sum(word.lower() in text for word in (*expected, *expected, *_TELLTALES))

    return max(_CODE_PAGES, key=fit)


def _mended(text: str) -> str:
    """Undoes UTF-8 that a spreadsheet opened as Windows-1252 and saved again."""
    if any(garble in text[:_SAMPLE_BYTES] for garble in ("Â³", "Â£", "â\u201a¬", "Ã", "ï»¿")):
        with contextlib.suppress(UnicodeError):
            return text.encode("cp1252").decode("utf-8-sig")
    return text
