"""Columns of text, split into as many tables as the terminal's width demands."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len, chop_cells

GAP = "  "
WIDEST_HEADING = 12


class Column(NamedTuple):
    name: str
    unit: str
    cells: Sequence[str]

    @property
    def heading(self) -> list[str]:
        """A long name is folded and never cut, since names often differ only at the end."""
        words = self.name.split() if cell_len(self.name) > WIDEST_HEADING else [self.name]
        return [*(part for word in words for part in chop_cells(word, WIDEST_HEADING)), self.unit]

    @property
    def width(self) -> int:
        return max(map(cell_len, [*self.heading, *self.cells]))


def grid(index: Column, groups: Sequence[Sequence[Column]], width: int) -> list[list[str]]:
    """The lines of each table. All groups share one table if they fit; each table repeats `index`."""
    room = width - index.width
    together = [column for group in groups for column in group]
    if sum(len(GAP) + column.width for column in together) <= room:
        groups = [together]
    return [_lines(index, page) for group in groups for page in _pages(group, room)]


def _pages(columns: Sequence[Column], room: int) -> Iterator[list[Column]]:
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
    depth = max(len(column.heading) for column in (index, *columns))
    padded = [_padded(index, depth, left=True), *(_padded(column, depth, left=False) for column in columns)]
    return [GAP.join(row).rstrip() for row in zip(*padded, strict=True)]


def _padded(column: Column, depth: int, *, left: bool) -> list[str]:
    width, heading = column.width, column.heading
    cells = [*[""] * (depth - len(heading)), *heading, "-" * width, *column.cells]
    fills = (" " * (width - cell_len(cell)) for cell in cells)
    return [cell + fill if left else fill + cell for cell, fill in zip(cells, fills, strict=True)]
