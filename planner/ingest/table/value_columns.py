"""Finds where a table keeps the values of each element."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from planner.ingest import vocabulary as words
from planner.ingest.names import find, fold, is_same_name, listed, outranks, quoted, words_of
from planner.ingest.sources import Source
from planner.ingest.table.quality_columns import grade_role
from planner.ingest.table.table import EMPTY, NUMBER, WORD, Table
from planner.ingest.time.zones import Mask, Seconds
from planner.ingest.units import flow_unit, foreign_unit, power_unit, price_unit, unlike_power
from planner.ingest.vocabulary import word_set
from planner.model.errors import InputError

_QUANTITY = words.VALUE | word_set("demand flow forecast consumption level volume state available")
_NO_VALUES = words.ROW_NUMBER | words.YEAR | words.MONTH | words.DAY
_OF_ENVELOPE = word_set("version revision resolution duration in minutes")
_MOST_TAGS = 20_000
_MOST_OFFERED = 20
_SIDE_LIST_RATIO = 5  # a day of hours beside a few blocks


class Pick(NamedTuple):
    """A Pick is one element's column; in a long table, also its rows and the tag that marks them."""

    column: int
    rows: Seconds  # all of them, unless there is a tag
    tag: str = ""
    by_position: bool = False  # nothing but the order of the columns told whose it is

    def describe(self, table: Table) -> str:
        """Return where the values are, for `check`."""
        return f"column {table.name(self.column)}" + (f", rows of {quoted(self.tag)}" if self.tag else "")


@dataclass(frozen=True, slots=True)
class ValueFinder:
    """A ValueFinder finds each element's values in a table.

    A wide table has a column for each element. A long one has a column of tags, and one of values.
    """

    table: Table
    source: Source
    free: list[int]  # the columns that do not tell time
    foreign: frozenset[str] = frozenset()  # words of other quantities, which lose among several matches
    stamped: Mask | None = None  # the rows that have a time

    def price(self, currency: str) -> Pick:
        """Return where the prices are. Of several columns, one in the site's currency wins."""
        table = self.table
        if name := self.source.column or self.source.value_path or self.source.columns.get("price"):
            named = find(name, table.headers)
            if not named and (long := self._long({"price": name}, unnamed="the price")):
                return long["price"]
            fitting = [n for n in self._in_currency(named, currency) if n in self.free]
            return self._whole(fitting[0] if len(fitting) == 1 else table.column(name, "column"))
        priced = [n for n in self._numeric() if _is_price(table.headers[n])]
        column = self._only(self._in_currency(priced or self._numeric(), currency), "the price")
        if flow_unit(table.headers[column]) and column not in priced:
            raise table.error(f"column {table.name(column)} holds flows, not prices")
        return self._whole(column)

    def power(self) -> Pick:
        """Return where the power is. Of several columns, the only one with a unit of power wins."""
        table = self.table
        if name := self.source.column or self.source.value_path or self.source.columns.get("power"):
            named = find(name, table.headers)
            if not named and (long := self._long({"power": name}, unnamed="the power")):
                pick = long["power"]
            else:
                fitting = [n for n in named if power_unit(table.headers[n])]
                pick = self._whole(fitting[0] if len(fitting) == 1 else table.column(name, "column"))
        else:
            numeric = self._numeric()
            possible = [n for n in numeric if not _instead_of_power(table.headers[n])]
            # A column in kW that is empty must not leave its place to one of something else.
            in_unit = [n for n in self.free if _names_power(table.headers[n]) and table.kind(n) != WORD]
            in_unit = [n for n in in_unit if n in numeric] or in_unit
            pick = self._whole(self._only(in_unit or possible or numeric[:1], "the power"))
        for label in (pick.tag, table.headers[pick.column]):
            if other := _instead_of_power(label):
                raise table.error(f"column {quoted(label)} holds {other}, not real power in kW")
        return pick

    def elements(self, names: Sequence[str]) -> dict[str, Pick]:
        """Return where the values of those `names` are that the table has. A lone one takes any column."""
        source, tags = self.source, {name: self.source.tag(name) for name in names}
        found = self._assign(tags, [self.table.headers[column] for column in self.free], self.free)
        picks = {name: self._whole(self.free[place]) for name, place in found.items()}
        if len(picks) < len(tags) and len(long := self._long(tags)) > len(picks):
            return long
        if picks:
            return picks
        if len(names) == 1 and (names[0] not in source.columns or "{name}" in (source.mqtt or "")):
            return {names[0]: self._whole(self._value_column(f"{names[0]}'s values"))}
        numeric = self._numeric()
        if self.table.has_header or source.columns or len(numeric) != len(names):
            return {}
        return {name: self._whole(n, by_position=True) for name, n in zip(names, numeric, strict=True)}

    def absence(self, names: Sequence[str]) -> InputError:
        """Return the error for elements that the table lacks."""
        sought = listed([self.source.tag(name) for name in names])
        return self.table.error(
            f"no column or tag for {sought}; there are {listed(self.table.headers)}. "
            f'Say which is whose, as in columns: {{{names[0]}: "..."}}'
        )

    def other_columns(self, name: str, taken: Collection[int], *, is_single: bool) -> str:
        """Return the advice for an element whose column has no numbers: the columns that have, if any."""
        table, source = self.table, self.source
        if source.column or source.value_path or name in source.columns:
            return ""
        others = [
            quoted(table.headers[n])
            for n in self._numeric()
            if n not in taken and table.kind(n) == NUMBER and not foreign_unit(table.headers[n])
        ]
        settings = (
            f"column: {one}" if is_single else f"columns: {{{quoted(name)}: {one}}}" for one in others
        )
        choices = " or ".join(islice(settings, _MOST_OFFERED))
        return f"; if the values are in another column, set {choices}" if others else ""

    def _whole(self, column: int, *, by_position: bool = False) -> Pick:
        return Pick(column, np.arange(len(self.table)), by_position=by_position)

    def _long(self, tags: dict[str, str], *, unnamed: str = "") -> dict[str, Pick]:
        """Return each element's rows in a long table, by the column that holds the most of their tags.

        Where `column` names the tag and not the column of values, `unnamed` says what the values are.
        """
        best: dict[str, int] = {}
        for n in self.free:
            if self.table.kind(n) == WORD or all(tag.isdigit() for tag in tags.values()):
                cells = list(dict.fromkeys(self.table.cells(n)))[:_MOST_TAGS]
                if len(found := self._assign(tags, cells, None)) > len(best):
                    best, key, labels = found, n, cells
        if not best:
            return {}
        rest = replace(self, free=[n for n in self.free if n != key])
        column = rest._only(rest._numeric(), unnamed) if unnamed else rest._value_column("the values")
        index = {label: place for place, label in enumerate(labels)}
        places = np.array([index.get(cell, -1) for cell in self.table.cells(key)])
        picks = {}
        for name, place in best.items():
            others = set(best.values()) - {place}
            alike = [
                n for label, n in index.items() if is_same_name(labels[place], label) and n not in others
            ]
            picks[name] = Pick(column, np.flatnonzero(np.isin(places, alike)), labels[place])
        return picks

    def _assign(
        self, tags: dict[str, str], labels: Sequence[str], columns: Sequence[int] | None
    ) -> dict[str, int]:
        """Return the place of each element's label. "North" does not take the one that is plainly "North 2".

        `columns` are those of the labels, if the labels are headers.
        """
        found = {name: find(tag, labels, part=name in self.source.columns) for name, tag in tags.items()}
        assigned = {}
        for name, tag in tags.items():
            own = {
                n: labels[n]
                for n in found[name]
                if not any(n in found[other] and outranks(tags[other], tag, labels[n]) for other in tags)
            }
            if len(places := self._likeliest(tag, own, columns)) > 1:
                fitting = listed([labels[n] for n in places])
                raise self.table.error(
                    f"{quoted(tag)} fits several: {fitting}; name one in columns: {{{name}: ...}}"
                )
            if places:
                assigned[name] = places[0]
        return assigned

    def _likeliest(self, tag: str, labels: dict[int, str], columns: Sequence[int] | None) -> list[int]:
        """Return those places of labels with an element's tag that may hold the wanted quantity."""
        more = {place: words_of(label) - words_of(tag) for place, label in labels.items()}
        places = [place for place in labels if not more[place] & words.OTHER_QUANTITY]
        if len(places) > 1 and columns is not None:
            places = [place for place in places if self._holds_values(columns[place])] or places
        places = [place for place in places if not more[place] & self.foreign] or places
        if not self.foreign:
            places = [n for n in places if flow_unit(labels[n]) or not foreign_unit(labels[n])] or places
        return places

    def _holds_values(self, column: int) -> bool:
        return self.table.kind(column) == NUMBER and not grade_role(self.table, column)

    def _value_column(self, what: str) -> int:
        """Return the one column of values, where no header names an element. `what` is for the message."""
        table = self.table
        if name := self.source.column or self.source.value_path:
            return table.column(name, "column")
        columns = [
            n
            for n in self._numeric()
            if not (_is_price(table.headers[n]) or table.words(n) & words.OTHER_QUANTITY)
        ]
        named = [n for n in columns or self.free if table.words(n) & _QUANTITY or flow_unit(table.headers[n])]
        return self._only(named or columns, what)

    def _numeric(self) -> list[int]:
        """Return the columns of numbers, less those that only number the rows or grade them."""
        table, free = self.table, self.free
        columns = [n for n in free if table.kind(n) == NUMBER]
        columns = [n for n in columns if not (table.words(n) and table.words(n) <= _OF_ENVELOPE)]
        columns = [n for n in columns if not self._is_bookkeeping(n)] or columns
        # With no numbers anywhere, the likeliest column is read all the same, to say what is wrong with it.
        priced = [n for n in free if _is_price(table.headers[n])]
        if not set(priced) & set(columns):
            columns += [n for n in priced if table.kind(n) == EMPTY or len(priced) == 1]
        return columns or (free if len(free) == 1 else [])

    def _is_bookkeeping(self, column: int) -> bool:
        """Tell whether a column only numbers, grades or dates the rows."""
        said = self.table.words(column)
        if (said and said <= _NO_VALUES) or grade_role(self.table, column):
            return True
        cells = self.table.sample(column)[:10]
        counting = cells in ([str(n + first) for n in range(len(cells))] for first in (0, 1))
        return column == 0 and counting and len(cells) > 2

    def _in_currency(self, columns: list[int], currency: str) -> list[int]:
        """Return the columns that are in this currency or name none; failing that, all of them."""
        moneys = {n: price_unit(self.table.headers[n]).money for n in columns}
        return [n for n, money in moneys.items() if not money or money.fits(currency)] or columns

    def _only(self, columns: Sequence[int], what: str) -> int:
        """Return the only candidate, or the only one that is called just "value", or raise InputError."""
        table = self.table
        self._refuse_side_list(columns, what)
        plain = [n for n in columns if fold(table.headers[n]) in words.VALUE]
        if len(columns) == 1 or len(plain) == 1:
            return (plain or columns)[0]
        if not columns:
            raise table.error(f"no column of numbers for {what} among {listed(table.headers)}")
        raise table.error(f"several columns could hold {what}: {table.name(*columns)}; set column to one")

    def _refuse_side_list(self, guessed: Sequence[int], what: str) -> None:
        """Refuse guessed columns that have next to no values with a time, and offer those that have.

        JSON often has a summary called "price" beside the list of prices, which are called something else.
        """
        table = self.table
        if self.stamped is None or not guessed:
            return
        ours = np.logical_or.reduce([table.filled(n) for n in guessed]) & self.stamped
        elsewhere = self.stamped & ~ours
        if elsewhere.sum() < _SIDE_LIST_RATIO * max(ours.sum(), 1):
            return
        others = {n: table.filled(n) for n in self._numeric() if n not in guessed}
        fuller = [
            n
            for n, filled in others.items()
            if (filled & elsewhere).sum() > elsewhere.sum() / 2
            and not (filled & ours).any()
            and not foreign_unit(table.headers[n])
        ]
        if fuller:
            cause = f"{table.name(*guessed)} has {'few' if ours.any() else 'no'} values with a time"
            choices = " or ".join(f"column: {quoted(table.headers[n])}" for n in fuller[:_MOST_OFFERED])
            raise table.error(f"{cause}; if another column holds {what}, set {choices}")


def _names_power(header: str) -> bool:
    """Tell whether a header has a unit of power or energy, and is no price for that energy."""
    return bool(power_unit(header)) and not _instead_of_power(header)


def _instead_of_power(header: str) -> str:
    """Return what a header names if that is plainly no power: prices, flows, or values in another unit."""
    if unit := power_unit(header):
        # "Tariff 1 kWh" is an energy, and "CT1 kW" a current transformer's power.
        has_money = price_unit(re.sub(r"CT ?\d", "", header)).money
        is_price = has_money or words_of(header) & words.PRICE - {"tariff", "tarif", "tarifa", "rate"}
        return "prices" if unit.per_interval and is_price else ""
    if flow_unit(header):
        return "flows"
    if _is_price(header):
        return "prices"
    return f"values in {foreign}" if (foreign := unlike_power(header)) else ""


def _is_price(header: str) -> bool:
    """Tell whether a header names a price, by its money or its words, and not just a price's unit or area."""
    unit, said = price_unit(header), words_of(header)
    if said & (words.UNIT | words.CURRENCY | {"area", "zone"}) and not unit.money:
        return "unit" in said and bool(said & {"price", "rate"})
    has_money = unit.money and (unit.kwh is not None or not foreign_unit(header))
    return bool(has_money or (said & words.PRICE and "flow" not in said)) and not flow_unit(header)
