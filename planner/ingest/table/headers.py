"""Finds the title, the header and the body among rows of cells."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, zip_longest

from planner.ingest import limits
from planner.ingest import vocabulary as words
from planner.ingest.names import fold, words_of
from planner.ingest.table.table import EMPTY, LONGEST_CELL, NUMBER, STAMP, WORD, Row, Table, kind_of, table_of
from planner.ingest.time.shapes import shape_of
from planner.ingest.units import flow_unit, level_unit, price_unit
from planner.model.errors import InputError

_HEAD_ROWS = 200
_JUDGED_COLUMNS = 60
_LEAST_TIMES_ACROSS = 6
_COUNTED = words.HOUR | words.PERIOD
# The first cells of a historian's rows above its data.
_TAG_ROWS = ("tagname", "tag name", "point", "sensor", "channel")
_NOTE_ROWS = ("description", "descriptor", "beschreibung")
HOUR_LABEL = re.compile(r"(?:[^\W\d]{1,8}[ ._]?){0,2}?(\d{1,3}) ?([ABab*])?(?:\.0+)?")


def table_from_rows(rows: Iterable[Row], origin: str, form: str) -> Table:
    """Return the table in these rows. Their first few tell where its title and its header are."""
    stream = iter(rows)
    head = [(line, [cell.strip() for cell in cells]) for line, cells in islice(stream, _HEAD_ROWS)]
    head = [(line, cells) for line, cells in head if any(cells)]
    if not head:
        raise InputError(f"{origin}: it is empty")
    limits.enforce(origin, max(len(cells) for _, cells in head), limits.COLUMNS, "columns")
    if across := _times_across(head):
        return _unpivoted(head, stream, *across, origin, form)
    top, body = _header_span(head)
    names = _names([cells for _, cells in head[top:body]])
    width = len(names) or Counter(len(cells) for _, cells in head[body:]).most_common(1)[0][0]
    if body < len(head) and all(len(cells) == width + 1 and cells[-1] for _, cells in head[body:]):
        names = _with_unnamed_first(names, head[body][1])
    table = table_of(origin, form, names or [""] * width, _title(head[:top]), chain(head[body:], stream))
    return replace(table, has_header=bool(names))


def _header_span(head: Sequence[Row]) -> tuple[int, int]:
    """Return the header's first row and the body's first row, which are equal if there is no header.

    The header is the last wordy row above the first data, with any row of units below it.
    """
    kinds = [[kind_of(cell) for cell in cells[:_JUDGED_COLUMNS]] for _, cells in head]
    usual = _usual_kinds(kinds)
    key = next((usual.index(kind) for kind in (STAMP, NUMBER) if kind in usual), None)
    if key is None:
        return 0, 1
    is_data = [row[key : key + 1] == [usual[key]] for row in kinds]
    wordy = [not data and _is_wordy(row, usual) for row, data in zip(kinds, is_data, strict=True)]
    first = is_data.index(True)
    # Title rows such as "Exported;2026-01-15" may look like data, so a full header below them counts more.
    for row in range(min(len(head) - 1, first + 8)):
        if wordy[row] and is_data[row + 1] and not _has_values(kinds[first:row], usual, key):
            first = row + 1
    last = next((row for row in reversed(range(first)) if wordy[row]), None)
    if last is None:
        named = first > 0 and len(head[first - 1][1]) >= len(usual) > 1 and all(head[first - 1][1][1:])
        numbered = named and not re.search(r"\d", head[first - 1][1][0])
        return (first - 1, first) if numbered else (first, first)
    top = last
    while top > 0 and last - top < 2 and wordy[top - 1] and _needs_row_above(head[top][1], head[top - 1][1]):
        top -= 1
    return top, last + 1


def _usual_kinds(kinds: Sequence[Sequence[str]]) -> list[str]:
    """Return the kind of cell that each column of the body holds."""
    rows = [row for row in kinds if NUMBER in row or STAMP in row]
    rows = rows[len(rows) // 3 :]
    return [
        max((STAMP, NUMBER, WORD), key=column.count)
        if len(rows) - column.count(EMPTY) > len(rows) // 50
        else EMPTY
        for column in zip_longest(*rows, fillvalue=EMPTY)
    ]


def _is_wordy(kinds: Sequence[str], usual: Sequence[str]) -> bool:
    """Tell whether a row has words where the body has data, in more than a title's first cell."""
    typed = [kind for kind, body in zip(kinds, usual, strict=False) if body in (NUMBER, STAMP)]
    beyond_title = kinds[1:] if len(usual) > 1 else kinds
    return WORD in beyond_title and WORD in typed and NUMBER not in typed and STAMP not in typed


def _has_values(kinds: Sequence[Sequence[str]], usual: Sequence[str], key: int) -> bool:
    """Tell whether any of these rows is data: it has the body's kinds, in its key and another column."""
    return any(
        row[key : key + 1] == [usual[key]]
        and sum(a == b != WORD for a, b in zip(row, usual, strict=False)) > 1
        for row in kinds
    )


def _needs_row_above(cells: Sequence[str], above: Sequence[str]) -> bool:
    """Tell whether a row of the header is incomplete without the one above it.

    So is a row of units, one that leaves columns unnamed, and "flow, flow" under names.
    """
    names = [cell for cell in cells if cell]
    if len(set(names)) < len(names) and any(above[1:]) and not above[0]:
        return True  # merged cells name groups of columns
    if sum(map(bool, above)) < max(len(cells) - 1, 2) and sum(map(bool, above)) < len(names):
        return False
    if len(above) == len(cells) and (fold(above[0]).rstrip(":") in _TAG_ROWS or fold(cells[0]) in _NOTE_ROWS):
        return True
    return not cells[0] or len(set(names)) < len(names) or all(map(_is_unit, names[1:] or names))


def _is_unit(cell: str) -> bool:
    """Tell whether a cell holds only a unit, a zone or the format of a date."""
    bare = cell.strip("()[] ").removeprefix("in ")
    if len(bare) > 16 or (" " in bare.replace(" / ", "/").replace(" per ", "/")):
        return False
    flow, price = flow_unit(bare), price_unit(bare)
    if flow and not re.search(r"[_(\[]", bare):
        return True
    is_price = price.money and bare.lower().startswith(price.money.label)
    return bool(is_price or level_unit(bare) or re.fullmatch(r"(?i)[hmsdy:./-]+|[km]wh?|utc|local", bare))


def _names(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return each column's name, joined from the header's rows, with a unit below it in brackets."""
    names = []
    for first, *below in zip_longest(*_unmerged(rows), fillvalue=""):
        parts = [f"({cell.strip('()[]')})" if _is_unit(cell) else cell for cell in below]
        names.append(" ".join(" ".join([first, *parts]).lstrip("#").split())[:LONGEST_CELL])
    return names


def _unmerged(rows: Sequence[Sequence[str]]) -> Sequence[Sequence[str]]:
    """Return the header's rows with each merged cell repeated over all the columns that it spans."""
    if len(rows) < 2:
        return rows
    top, counts = [*rows[0], *[""] * (len(rows[1]) - len(rows[0]))], Counter(rows[1])
    for n, below in enumerate(rows[1]):
        if n and below and counts[below] > 1 and not top[n]:
            top[n] = top[n - 1]
    return [top, *rows[1:]]


def _with_unnamed_first(names: list[str], cells: Sequence[str]) -> list[str]:
    """Return the names with an empty one before them, if the rows are numbered as R does it.

    An unquoted decimal comma, which also gives each row a cell too many, must not pass for that.
    """
    return ["", *names] if len(cells) > 2 and cells[0].isdigit() and kind_of(cells[1]) == STAMP else names


def _title(rows: Sequence[Row]) -> str:
    return "\n".join(" ".join(filter(None, cells))[:LONGEST_CELL] for _, cells in rows)


def _times_across(head: Sequence[Row]) -> tuple[int, list[int]] | None:
    """Return the row and the columns of a header that runs through hours or days, if any."""
    for row, (_, cells) in enumerate(head[:-1][:30]):
        below = head[row + 1][1]
        stamps = [n for n, cell in enumerate(cells) if n and shape_of(cell)]
        stamps = [n for n in stamps if n >= len(below) or kind_of(below[n]) in (NUMBER, EMPTY)]
        by_hour = words_of(cells[0][:LONGEST_CELL]) & (_COUNTED | {"time"}) and len(below) == len(cells)
        if len(stamps) >= _LEAST_TIMES_ACROSS or (stamps and by_hour and kind_of(below[0]) != WORD):
            return row, stamps
        labels = {
            n: int(hour[1]) for n, cell in enumerate(cells) if (hour := HOUR_LABEL.fullmatch(cell[:30]))
        }
        if len(labels) >= 23 and _counts_hours(list(labels.values()), cells, head[row + 1 :]):
            return row, list(labels)
    return None


def _counts_hours(labels: list[int], cells: Sequence[str], body: Sequence[Row]) -> bool:
    """Tell whether numbered headers are hours. Clock times in the body show that D1 to D24 are not."""
    shape = shape_of(body[min(1, len(body) - 1)][1][0])
    layout = shape and (shape.single or (shape.interval and shape.interval[0]))
    timed = layout and layout.has_clock and len({row[0].split()[-1] for _, row in body if row[0]}) > 1
    named = all(cell.isdigit() or words_of(cell) & (_COUNTED | {"q", "p", "v"}) for cell in cells[-20:-5])
    steady = labels[0] <= 1 and sorted(set(labels)) == list(range(labels[0], max(labels) + 1))
    return steady and named and not timed and not shape_of(cells[0])


def _unpivoted(
    head: Sequence[Row], rest: Iterator[Row], top: int, across: list[int], origin: str, form: str
) -> Table:
    """Return a table whose times run across row `top` as one with a row for each time."""
    names, fixed = head[top][1], across[0]  # the columns before the times are kept in every row

    def rows() -> Iterator[Row]:
        for line, cells in chain(head[top + 1 :], rest):
            padded = [*cells, *[""] * (len(names) - len(cells))]
            kept, surplus = padded[:fixed], padded[len(names) :][:1]
            yield from ((line, [*kept, names[n], padded[n], *surplus]) for n in across if padded[n].strip())

    label = "time" if shape_of(names[fixed]) else "hour" if len(across) <= 26 else "period"
    headers = [*(name[:LONGEST_CELL] for name in names[:fixed]), label, "value"]
    title = _title([*head[:top], (0, names[:fixed])])
    return table_of(origin, f"{form}, with time running across", headers, title, rows())
