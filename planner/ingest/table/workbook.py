"""The sheets of an xlsx workbook as tables."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Any

from planner.ingest import limits
from planner.ingest.table.delimited import read_delimited
from planner.ingest.table.headers import table_from_rows
from planner.ingest.table.table import NUMBER, STAMP, Row, Table, cell_text
from planner.ingest.vocabulary import find, listed, quoted
from planner.model.errors import InputError

# openpyxl has no error class of its own for a damaged workbook.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)
_EXCEL_ZERO = datetime.fromisoformat("1899-12-31")


def read_workbook(data: bytes, origin: str, sheet: str | None) -> Table:
    import openpyxl  # slow to import, and seldom needed

    try:
        _check_archive(data, origin)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            return _chosen_table(book.worksheets, origin, sheet)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{origin}: not a readable xlsx workbook; is it complete? ({quoted(str(error))})"
        ) from None


def _check_archive(data: bytes, origin: str) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        limits.enforce(origin, sum(part.file_size for part in parts), limits.UNPACKED_BYTES, "bytes unpacked")
        if not any(part.filename.startswith("xl/") for part in parts):
            raise InputError(
                f"{origin}: this archive is no xlsx workbook; unpack it, or save it as xlsx or CSV"
            )


def _chosen_table(sheets: list[Any], origin: str, name: str | None) -> Table:
    titles = [sheet.title for sheet in sheets]
    if name:
        if len(found := find(name, titles)) != 1:
            raise InputError(f"{origin}: sheet: {quoted(name)} must name one of {listed(titles)}")
        return _table(sheets[found[0]], origin)
    if len(sheets) == 1:
        return _table(sheets[0], origin)
    tables = {sheet.title: _data_or_none(sheet, origin) for sheet in sheets if sheet.sheet_state == "visible"}
    filled = {title: table for title, table in tables.items() if table}
    if len(filled) != 1:
        raise InputError(f"{origin}: {len(filled)} sheets hold data; set sheet to one of {listed(titles)}")
    return next(iter(filled.values()))


def _data_or_none(sheet: Any, origin: str) -> Table | None:
    try:
        table = _table(sheet, origin)
    except InputError:
        return None
    kinds = [table.kind(column) for column in range(len(table.headers))]
    return table if NUMBER in kinds and kinds.count(NUMBER) + kinds.count(STAMP) > 1 else None


def _table(sheet: Any, origin: str) -> Table:
    form = f"xlsx, sheet {quoted(sheet.title)}"
    rows = _rows(sheet, origin)
    head = [row for _, row in zip(range(50), rows, strict=False)]
    if head and all(len(cells) == 1 for _, cells in head):  # CSV text pasted into the first column
        text = "".join(f"{cells[0]}\n" for part in (head, rows) for _, cells in part)
        return replace(read_delimited(text, origin, ""), form=form)
    return table_from_rows((row for part in (head, rows) for row in part), origin, form)


def _rows(sheet: Any, origin: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # the stated size is often wrong, and every row would be padded to it
    cells = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        limits.enforce(origin, line, limits.LINES, "rows")
        limits.enforce(origin, cells, limits.CELLS, "cells")
        last = next((n for n in range(len(values), 0, -1) if values[n - 1] is not None), 0)
        if last:
            yield line, [_text(value) for value in values[:last]]


def _text(value: object) -> str:
    """Times are stored as fractions of a day, so 01:00 may come back as 00:59:59.997."""
    if isinstance(value, datetime) and value.year > 1900:
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, datetime):
        value = value - _EXCEL_ZERO
    if isinstance(value, time):
        value = datetime.combine(_EXCEL_ZERO, value) - _EXCEL_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return cell_text(value)
