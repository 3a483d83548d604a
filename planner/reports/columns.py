"""Lays out text in columns, for a terminal of any width."""

import shutil
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len, chop_cells

GAP = "  "
WIDEST_HEADING = 12
LEAST_WIDTH = 40


class Column(NamedTuple):
    """A Column holds the heading and the cells of one quantity, as text."""

    name: str
    unit: str
    cells: Sequence[str]
    kind: str = ""  # stands above the name, where a name alone does not tell what it is
    footer: Sequence[str] = ()

    @property
    def heading(self) -> list[str]:
        """Return the heading's lines. A long name is folded, not cut: names often differ at the end."""
        words = self.name.split() if cell_len(self.name) > WIDEST_HEADING else [self.name]
        name = [part for word in words for part in chop_cells(word, WIDEST_HEADING)]
        return [*filter(None, [self.kind]), *name, self.unit]

    @property
    def width(self) -> int:
        """Return the width in terminal cells, of which a Chinese letter takes two."""
        return max(map(cell_len, [*self.heading, *self.cells, *self.footer]))


def terminal_width() -> int:
    """Return the width to which printed text is wrapped."""
    return max(shutil.get_terminal_size((100, 24)).columns, LEAST_WIDTH)


def wrap(text: str, width: int, indent: int = 0) -> list[str]:
    """Return a text's lines, each but the first indented. A long word such as a path stays whole."""
    return textwrap.wrap(
        text, width, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )


def labelled(entries: Sequence[tuple[str, str]], width: int) -> list[str]:
    """Return lines with the labels in a column, and beside each its text, wrapped."""
    indent = min(max((len(label + GAP) for label, _ in entries), default=0), width // 3)
    return [
        line for label, text in entries for line in wrap((label + GAP).ljust(indent) + text, width, indent)
    ]


def tables(index: Column, groups: Sequence[Sequence[Column]], width: int) -> list[list[str]]:
    """Return the lines of as many tables as the width demands, each beginning with the `index` column.

    All groups share one table if they fit.
    """
    room = width - index.width
    together = [column for group in groups for column in group]
    if sum(len(GAP) + column.width for column in together) <= room:
        groups = [together]
    return [_lines(index, page) for group in groups for page in _pages(group, room)]


def _pages(columns: Sequence[Column], room: int) -> Iterator[list[Column]]:
    """Split the columns into lists that fit the room."""
    page: list[Column] = []
    used = 0
    for column in columns:
        if page and used + len(GAP) + column.width > room:
            yield page
            page, used = [], 0
        page.append(column)
        used += len(GAP) + column.width
    yield page


def _lines(index: Column, columns: Sequence[Column]) -> list[str]:
    """Return the lines of one table."""
    depth = max(len(column.heading) for column in (index, *columns))
    foot = max(len(column.footer) for column in columns)
    padded = [_padded(column, depth, foot, left=column is index) for column in (index, *columns)]
    return [GAP.join(row).rstrip() for row in zip(*padded, strict=True)]


def _padded(column: Column, depth: int, foot: int, *, left: bool) -> list[str]:
    """Return a column's lines at one width, with `depth` lines of heading and `foot` lines of footer."""
    width, heading = column.width, column.heading
    cells = [""] * (depth - len(heading)) + [*heading, "-" * width, *column.cells]
    if foot:
        cells += ["-" * width, *(column.footer or [""] * foot)]
    fills = (" " * (width - cell_len(cell)) for cell in cells)
    return [cell + fill if left else fill + cell for cell, fill in zip(cells, fills, strict=True)]
