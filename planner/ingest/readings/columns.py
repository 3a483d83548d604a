"""Decides which columns and rows of a table are whose. They are taken only for the element that they name."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planner.ingest.names import find, listed, quoted, words_of
from planner.ingest.readings.fields import describes_quantity, is_id
from planner.ingest.readings.labels import (
    is_about,
    is_named_by_route,
    is_nameless,
    may_be_a_name,
    names_a_thing,
    names_rival,
    vocabulary_of,
)
from planner.ingest.sources import ReadingSource
from planner.ingest.table.quality_columns import grade_role
from planner.ingest.table.table import NUMBER, WORD, Table
from planner.ingest.table.value_columns import Pick, ValueFinder
from planner.ingest.time.stamps import Times


@dataclass(frozen=True, slots=True)
class ColumnOwners:
    """ColumnOwners are the elements of an input, for whose readings one table is searched."""

    table: Table
    source: ReadingSource
    times: Times | None
    free: Sequence[int]  # the columns that do not tell time
    named_by_topic: bool

    def picks(self, names: Sequence[str]) -> dict[str, Pick]:
        """Return where the readings of those `names` are that the table has, or raise InputError."""
        source, vocabulary = self.source, vocabulary_of(self.source)
        free = [column for column in self.free if self._may_hold(column, names)]
        finder = ValueFinder(self.table, source, free, vocabulary.others)
        lacks_values = len(free) < len(self.free) and all(self.table.kind(n) != NUMBER for n in free)
        hopeless = not free or (lacks_values and vocabulary.has_units)
        picks = {}
        for name, pick in {} if hopeless else finder.elements(names).items():
            if not pick.tag or is_about(source.tag(name), pick.tag, vocabulary):
                own = pick._replace(rows=self._rows_of_quantity(pick))
                self._check_whose(name, own)
                picks[name] = own
        if not (picks := {name: pick for name, pick in picks.items() if len(pick.rows)}):
            raise finder.absence(names)
        return picks

    def _may_hold(self, column: int, names: Sequence[str]) -> bool:
        """Tell whether a column may hold readings or their tags, since it names no other quantity."""
        source, header, vocabulary = self.source, self.table.headers[column], vocabulary_of(self.source)
        if (chosen := source.column or source.value_path) and find(chosen, [header]):
            return True
        if tags := [source.tag(n) for n in names if find(source.tag(n), [header], part=n in source.columns)]:
            return any(is_about(tag, header, vocabulary, is_chosen=self._is_unique(tag)) for tag in tags)
        holds_tags = is_id(header) or (self.table.kind(column) == WORD and vocabulary.has_units)
        return holds_tags or not vocabulary.is_other_key(header)

    def _is_unique(self, tag: str) -> bool:
        """Tell whether a tag is one from `columns` that only one header has."""
        return (
            tag in self.source.columns.values() and sum(bool(find(tag, [h])) for h in self.table.headers) == 1
        )

    def _label_columns(self, pick: Pick) -> dict[int, list[str]]:
        """Return the cells in a pick's rows of each column that may say what a row is of."""
        table = self.table
        chosen = {table.column(name, "where") for name in self.source.where}
        columns = [n for n in self.free if n != pick.column and n not in chosen and not grade_role(table, n)]
        texts = {n: table.cells(n) for n in columns if table.kind(n) == WORD or is_id(table.headers[n])}
        cells = {n: [column[row] for row in pick.rows.tolist()] for n, column in texts.items()}
        return {n: labels for n, labels in cells.items() if all(labels) and pick.tag not in labels}

    def _rows_of_quantity(self, pick: Pick) -> np.ndarray:
        """Return a pick's rows, less those that a column such as `parameter` gives to another quantity."""
        vocabulary, kept = vocabulary_of(self.source), np.ones(len(pick.rows), np.bool_)
        if self.table.words(pick.column) & vocabulary.own or not (pick.tag or self._is_anyones(pick)):
            return pick.rows
        for column, labels in self._label_columns(pick).items():
            said = {label: words_of(label) for label in set(labels) if is_nameless(label)}
            own = {label for label, some in said.items() if some & vocabulary.own}
            header = self.table.headers[column]
            if own or describes_quantity(header) or is_id(header):
                others = {label for label, some in said.items() if vocabulary.is_other(some)}
                wanted = own - others or set(labels) - others
                kept &= np.array([label in wanted for label in labels], np.bool_)
        return np.asarray(pick.rows[kept])

    def _is_anyones(self, pick: Pick) -> bool:
        return is_nameless(self.table.headers[pick.column]) or not self.table.has_header

    def _check_whose(self, name: str, pick: Pick) -> None:
        """Raise InputError if a pick mixes several things, or names another thing than its element."""
        table, source = self.table, self.source
        tag, header = source.tag(name), table.headers[pick.column]
        if not pick.tag and find(tag, [header], part=name in source.columns):
            return
        lone = not pick.tag and not self.named_by_topic
        is_guessed = lone and not (source.column or source.value_path)
        is_unknown = table.has_header and may_be_a_name(tag, header) and not is_named_by_route(tag, source)
        if is_guessed and (is_unknown or self._is_another(tag, header, is_name=False)):
            remedy = f"if they are the same, set columns: {{{name}: {quoted(header)}}}"
            raise table.error(f"column {quoted(header)} does not name {quoted(name)}; {remedy}")
        for column, cells in self._label_columns(pick).items():
            labels, names = list(dict.fromkeys(cells)), is_id(table.headers[column])
            mixed = 1 < len(labels) < len(cells) and names and lone
            foreign = lone and any(self._is_another(tag, label, is_name=names) for label in labels[:100])
            if foreign or mixed or self._share_stamps(pick, cells):
                key = f"columns: {{{name}: ...}}" if lone else f"where: {{{table.name(column)}: ...}}"
                cause = f"column {table.name(column)} has {listed(labels)}"
                raise table.error(f"{cause}; say which is {quoted(name)} with {key}")

    def _share_stamps(self, pick: Pick, labels: Sequence[str]) -> bool:
        """Tell whether rows with different labels usually have the same stamp, as those of two things do."""
        stamps = self.times.starts.wall[pick.rows].tolist() if self.times else []
        return len(set(zip(stamps, labels, strict=False))) >= 1.5 * len(set(stamps)) > 0

    def _is_another(self, tag: str, label: str, *, is_name: bool) -> bool:
        """Tell whether a label names some other thing. In an id, which `is_name`, an unknown word does."""
        is_unknown = is_name and may_be_a_name(tag, label, is_id=True)
        return (
            is_unknown or names_rival(tag, label, ()) or names_a_thing(tag, label, vocabulary_of(self.source))
        )
