"""Finds where a table keeps the values of each element."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from planner.ingest import vocabulary as words
from planner.ingest.sources import Source
from planner.ingest.table.table import EMPTY, NUMBER, WORD, Table
from planner.ingest.time.zones import Seconds
from planner.ingest.units import flow_unit, foreign_unit, price_unit
from planner.ingest.vocabulary import find, is_same_name, listed, outranks, quoted, words_of
from planner.model.errors import InputError

_VALUE = frozenset({"value", "values", "val", "v", "wert", "valeur", "valor", "valore", "ertek", "wartosc"})
_QUANTITY = frozenset({"demand", "flow", "forecast", "consumption", "level", "volume", "state", "available"})
_MOST_TAGS = 20_000


@dataclass(frozen=True, slots=True)
class Pick:
    """One element's column; in a long table, also its rows and the tag that marks them."""

    column: int
    rows: Seconds | None = None
    tag: str = ""
    by_position: bool = False


@dataclass(frozen=True, slots=True)
class ValueFinder:
    table: Table
    source: Source
    time_columns: set[int]
    foreign: frozenset[str] = frozenset()  # words of other quantities, which lose among several matches

    def price(self, currency: str) -> Pick:
        if name := self.source.column or self.source.value_path or self.source.columns.get("price"):
            if not find(name, self.table.headers) and (
                long := self._long({"price": name}, named_column=False)
            ):
                return long["price"]
            fitting = self._affordable(find(name, self.table.headers), currency)
            fitting = [column for column in fitting if column not in self.time_columns]
            return Pick(fitting[0] if len(fitting) == 1 else self.table.column(name, "column"))
        columns = self._affordable(self._numeric(), currency)
        priced = [column for column in self._numeric() if _is_price(self.table.headers[column])]
        columns = self._affordable(priced, currency) or columns
        pick = Pick(self._only(columns, "the price"))
        if flow_unit(header := self.table.headers[pick.column]) and not _is_price(header):
            raise InputError(f"{self.table.origin}: column {quoted(header)} holds flows, not prices")
        return pick

    def elements(self, names: Sequence[str], *, alone: bool) -> dict[str, Pick]:
        """Those of `names` that are there. If `alone`, the only element takes a column of any name."""
        tags = {name: self.source.columns.get(name, name) for name in names}
        picks = self._wide(tags)
        if len(picks) < len(tags) and len(long := self._long(tags)) > len(picks):
            picks = long
        if picks:
            return picks
        if (
            alone
            and len(names) == 1
            and (names[0] not in self.source.columns or "{name}" in (self.source.mqtt or ""))
        ):
            return {names[0]: Pick(self._value_column(f"{names[0]}'s values"))}
        numeric = self._numeric()
        if not self.table.has_header and not self.source.columns and len(numeric) == len(names):
            return {name: Pick(column, by_position=True) for name, column in zip(names, numeric, strict=True)}
        return {}

    def absence(self, names: Sequence[str]) -> str:
        sought = listed([self.source.columns.get(name, name) for name in names])
        return (
            f"{self.table.origin}: no column or tag for {sought}; there are {listed(self.table.headers)}. "
            f'Say which is whose, as in columns: {{{names[0]}: "..."}}'
        )

    def _wide(self, tags: dict[str, str]) -> dict[str, Pick]:
        free = [column for column in range(len(self.table.headers)) if column not in self.time_columns]
        found = self._assign(tags, [self.table.headers[column] for column in free], free)
        return {name: Pick(free[place]) for name, place in found.items()}

    def _long(self, tags: dict[str, str], *, named_column: bool = True) -> dict[str, Pick]:
        best: tuple[dict[str, int], int, list[str]] = ({}, 0, [])
        for column in range(len(self.table.headers)):
            numbered = all(tag.isdigit() for tag in tags.values())
            if column in self.time_columns or not (numbered or self.table.kind(column) == WORD):
                continue
            labels = list(dict.fromkeys(self.table.cells(column)))[:_MOST_TAGS]
            if len(found := self._assign(tags, labels, None)) > len(best[0]):
                best = found, column, labels
        found, key, labels = best
        if not found:
            return {}
        finder = replace(self, time_columns=self.time_columns | {key})
        column = (
            finder._value_column("the values")
            if named_column
            else finder._only(finder._numeric(), "the price")
        )
        index = {label: place for place, label in enumerate(labels)}
        places = np.array([index.get(cell, -1) for cell in self.table.cells(key)])
        twins = {
            name: [
                n
                for n, label in enumerate(labels)
                if is_same_name(labels[place], label) and n not in set(found.values()) - {place}
            ]
            for name, place in found.items()
        }
        return {
            name: Pick(column, np.flatnonzero(np.isin(places, twins[name])), labels[found[name]])
            for name in found
        }

    def _assign(
        self, tags: dict[str, str], labels: Sequence[str], columns: Sequence[int] | None
    ) -> dict[str, int]:
        """The label of each element. "North" does not take the one that is plainly "North 2"."""
        found = {name: find(tag, labels, part=name in self.source.columns) for name, tag in tags.items()}
        assigned = {}
        for name, places in found.items():
            places = [
                place
                for place in places
                if not any(
                    place in found[other] and outranks(rival, tags[name], labels[place])
                    for other, rival in tags.items()
                )
            ]
            places = self._likeliest(tags[name], {place: labels[place] for place in places}, columns)
            if len(places) > 1:
                raise InputError(
                    f"{self.table.origin}: {quoted(tags[name])} fits several: "
                    f"{listed([labels[n] for n in places])}; name one in columns: {{{name}: ...}}"
                )
            if places:
                assigned[name] = places[0]
        return assigned

    def _likeliest(self, tag: str, labels: dict[int, str], columns: Sequence[int] | None) -> list[int]:
        """Of the labels that hold an element's tag, those that may be its wanted quantity."""
        more = {place: words_of(label) - words_of(tag) for place, label in labels.items()}
        places = [place for place in labels if not more[place] & words.OTHER_QUANTITY]
        if len(places) > 1 and columns is not None:
            places = [place for place in places if self._holds_values(columns[place])] or places
        places = [place for place in places if not more[place] & self.foreign] or places
        if not self.foreign:
            places = [n for n in places if flow_unit(labels[n]) or not foreign_unit(labels[n])] or places
        return places

    def _holds_values(self, column: int) -> bool:
        return self.table.kind(column) == NUMBER and not words_of(self.table.headers[column]) & words.QUALITY

    def _value_column(self, what: str) -> int:
        if name := self.source.column or self.source.value_path:
            return self.table.column(name, "column")
        headers = self.table.headers
        free = [column for column in range(len(headers)) if column not in self.time_columns]
        columns = [column for column in self._numeric() if not _is_price(headers[column])]
        columns = [column for column in columns if not words_of(headers[column]) & words.OTHER_QUANTITY]
        named = [
            n for n in columns or free if words_of(headers[n]) & (_VALUE | _QUANTITY) or flow_unit(headers[n])
        ]
        return self._only(named or columns, what)

    def _numeric(self) -> list[int]:
        """Columns of numbers, less those that only number the rows or grade them."""
        free = [column for column in range(len(self.table.headers)) if column not in self.time_columns]
        kinds = {column: self.table.kind(column) for column in free}
        columns = [column for column in free if kinds[column] == NUMBER]
        columns = [column for column in columns if not self._is_bookkeeping(column)] or columns
        # With no numbers anywhere, the likeliest column is read all the same, to say what is wrong with it.
        priced = [column for column in free if _is_price(self.table.headers[column])]
        if not any(column in priced for column in columns) and priced:
            columns += [column for column in priced if kinds[column] == EMPTY or len(priced) == 1]
        return columns or (free if len(free) == 1 else [])

    def _is_bookkeeping(self, column: int) -> bool:
        header = self.table.headers[column]
        said = words_of(header)
        if said and said <= words.ROW_NUMBER | words.QUALITY | words.YEAR | words.MONTH | words.DAY:
            return True
        cells = self.table.sample(column)[:10]
        counting = cells in ([str(n + first) for n in range(len(cells))] for first in (0, 1))
        return column == 0 and counting and len(cells) > 2

    def _affordable(self, columns: Sequence[int], currency: str) -> list[int]:
        """Those in the site's currency, or in none."""
        moneys = {column: price_unit(self.table.headers[column]).money for column in columns}
        return [column for column, money in moneys.items() if not money or money.fits(currency)] or list(
            columns
        )

    def _only(self, columns: Sequence[int], what: str) -> int:
        plain = [column for column in columns if words.fold(self.table.headers[column]) in _VALUE]
        if len(columns) == 1 or len(plain) == 1:
            return (plain or columns)[0]
        if not columns:
            raise InputError(
                f"{self.table.origin}: no column of numbers for {what} among {listed(self.table.headers)}"
            )
        names = listed([self.table.headers[column] for column in columns])
        raise InputError(
            f"{self.table.origin}: several columns could hold {what}: {names}; set column to one"
        )


def _is_price(header: str) -> bool:
    unit = price_unit(header)
    if words_of(header) & (words.UNIT | words.CURRENCY | {"area", "zone"}) and not unit.money:
        return bool({"unit", "price"} <= words_of(header) or {"unit", "rate"} <= words_of(header))
    worded = words_of(header) & words.PRICE and not flow_unit(header) and "flow" not in words_of(header)
    return bool(
        (unit.money and not flow_unit(header) and not (unit.kwh is None and foreign_unit(header))) or worded
    )
