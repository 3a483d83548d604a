"""Bytes to a table: the content tells the format, never the file's name."""

import re
from collections.abc import Mapping

from planner.ingest import limits
from planner.ingest.sources import Source
from planner.ingest.table.delimited import read_delimited
from planner.ingest.table.json_rows import looks_like_json, read_document
from planner.ingest.table.table import Table
from planner.ingest.table.workbook import read_workbook
from planner.ingest.text import decode_input
from planner.ingest.vocabulary import find, is_same_name, listed, quoted
from planner.model.errors import InputError

_ASIDE = re.compile(r"(?m)^(?://|#|```).*")  # comments and fences around JSON


def read_table(data: bytes, origin: str, source: Source) -> Table:
    """Return the rows that `where` keeps."""
    limits.enforce(origin, len(data), limits.FILE_BYTES, "bytes")
    if data.startswith(b"PK\x03\x04"):
        return _filtered(read_workbook(data, origin, source.sheet), source.where)
    text, encoding = decode_input(data, origin, source.encoding)
    if text[:1000].lstrip()[:5].lower() in ("<?xml", "<html", "<!doc"):
        raise InputError(f"{origin}: this is XML or a web page, not CSV, JSON or xlsx")
    bare = _ASIDE.sub("", text) if _ASIDE.match(text) else text
    table = (
        read_document(bare, origin, encoding)
        if looks_like_json(bare)
        else read_delimited(text, origin, encoding)
    )
    return _filtered(table, source.where)


def _filtered(table: Table, where: Mapping[str, str]) -> Table:
    for name, wanted in where.items():
        cells = table.cells(table.column(name, "where"))
        values = list(dict.fromkeys(cells))
        kept = {value for value in values if is_same_name(wanted, value)}
        if not kept and len(found := find(wanted, values, part=False)) == 1:
            kept = {values[found[0]]}
        if not kept:
            raise InputError(
                f"{table.origin}: where: no row has {name} {quoted(wanted)}; there are {listed(values)}"
            )
        table = table.take([row for row, cell in enumerate(cells) if cell in kept])
    return table
