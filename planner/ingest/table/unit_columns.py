"""The unit of each row, and its factor to m3/h or currency per kWh."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from planner.ingest import vocabulary as words
from planner.ingest.table.table import WORD, Table
from planner.ingest.units import FLOW_UNITS, PRICE_UNITS, flow_unit, foreign_unit, price_unit
from planner.ingest.vocabulary import quoted, words_of
from planner.model.errors import InputError

_MOST_SPELLINGS = 50
_ENERGIES = {1.0: "kWh", 1000.0: "MWh"}
_FIGURE_WITH_UNIT = re.compile(
    r"(?:^|[ :=])(?!1000 |20\d\d )\d[\d,.]*(?<!\.20\d\d) ?[^\d\s(\[/,.-][^\s/]{0,4}/[^\W\d]"
)


@dataclass(frozen=True, slots=True)
class Scale:
    factor: float = float("nan")
    per_interval: bool = False
    label: str = ""
    problem: str = ""


@dataclass(frozen=True, slots=True)
class Scales:
    kinds: list[Scale]
    of_row: NDArray[np.int64]


@dataclass(frozen=True, slots=True)
class UnitLabels:
    """All that may name a column's unit."""

    header: str
    title: str
    configured: str | None

    @property
    def _title_lines(self) -> list[str]:
        """Less those like "Total: 1200 m3/d", whose unit is that of their own figure."""
        return [line for line in self.title.split("\n") if not _FIGURE_WITH_UNIT.search(line)]

    def flow(self, in_row: str) -> Scale:
        """The row's own unit wins, then the header's, then the title's, then the site file's."""
        if in_row and not flow_unit(in_row):
            return Scale(problem=f"{quoted(in_row)} is not a unit of flow")
        if not in_row and not flow_unit(self.header) and (foreign := foreign_unit(self.header)):
            return Scale(
                problem=f"column {quoted(self.header)} is in {foreign}, which is not a known unit of flow"
            )
        titles = [line for line in self._title_lines if (unit := flow_unit(line)) and not unit.per_interval]
        if len({flow_unit(line) for line in titles}) > 1:
            titles = []
        labels = (("row", in_row), ("header", self.header), *(("title", line) for line in titles))
        for place, label in (*labels, ("site file", self.configured or "")):
            if unit := flow_unit(label):
                return Scale(unit.factor, unit.per_interval, f"{unit.label} (from the {place})")
        return Scale(problem=f"column {quoted(self.header)} names no unit; set unit to one of {FLOW_UNITS}")

    def price(self, in_row: str, currency: str) -> Scale:
        stated = price_unit(in_row)
        if in_row and not (stated.money or stated.kwh or in_row.upper() == currency):
            return Scale(problem=f"{quoted(in_row)} is not a unit of price")
        if (foreign := foreign_unit(self.header)) and "/" in foreign and not price_unit(self.header).kwh:
            return Scale(problem=f"column {quoted(self.header)} is in {foreign}, not per kWh or MWh")
        units = [(place, label, price_unit(label)) for place, label in self._price_labels(in_row)]
        moneys = [(place, unit) for place, _, unit in units if unit.money]
        for _, label, unit in units:
            if (
                unit.money
                and not unit.money.fits(currency)
                and (label != self.configured or len(moneys) == 1)
            ):
                return Scale(
                    problem=f"{quoted(label)} is not in the site's currency, {currency}; nothing is converted"
                )
        place, kwh = next(((place, unit.kwh) for place, _, unit in units if unit.kwh), ("", None))
        if kwh is None:
            return Scale(
                problem=f"column {quoted(self.header)} names no full unit; set unit to {PRICE_UNITS}"
            )
        # A bare "EUR" in a currency column does not undo a header's "ct/kWh".
        telling = [
            unit for at, unit in moneys if unit.kwh or at != "row" or not re.fullmatch("[A-Za-z]{3}", in_row)
        ]
        share = next((unit.money.share for unit in telling if unit.money), 1.0)
        money = f"hundredths of {currency}" if share < 1 else currency
        label = f"{money}/{_ENERGIES.get(kwh, f'{kwh:g} kWh')} (from the {place})"
        return Scale(share / kwh, label=label)

    def _price_labels(self, in_row: str) -> Iterator[tuple[str, str]]:
        """In order of rank, down to the first that is complete."""
        titles = [line for line in self._title_lines if (unit := price_unit(line)).money and unit.kwh]
        titles = titles if len({price_unit(line) for line in titles}) == 1 else []
        yield "row", in_row
        yield "header", self.header
        units = [price_unit(in_row), price_unit(self.header)]
        if not any(unit.kwh for unit in units):
            yield ("title", titles[0]) if titles else ("site file", self.configured or "")


def scales_of(
    table: Table, rows: NDArray[np.int64], in_cells: Mapping[int, str], scale: Callable[[str], Scale]
) -> Scales:
    """The scale of each of `rows`, from the text beside its number and from columns of units."""
    columns = unit_columns(table)
    if not columns and not in_cells:
        scales = Scales([scale("")], np.zeros(len(rows), np.int64))
    else:
        cells = [table.cells(column) for column in columns]
        labels = [
            " ".join(filter(None, (*(c[row] for c in cells), in_cells.get(row)))) for row in rows.tolist()
        ]
        index = {label: min(n, _MOST_SPELLINGS) for n, label in enumerate(dict.fromkeys(labels))}
        kinds = [scale(label) for label in list(index)[:_MOST_SPELLINGS]]
        scales = Scales(
            [*kinds, Scale(problem="its unit is unknown")], np.array([index[label] for label in labels])
        )
    if all(kind.problem for kind in scales.kinds):
        raise InputError(f"{table.origin}: {scales.kinds[0].problem}")
    return scales


def unit_columns(table: Table) -> list[int]:
    said = [words_of(header) for header in table.headers]
    named = [column for column, header in enumerate(said) if header & (words.UNIT | words.CURRENCY)]
    named = [column for column in named if not said[column] & words.OTHER_QUANTITY]
    columns = [n for n in named if table.kind(n) == WORD or set(table.sample(n)) == {"m3"}]
    return columns[:3] or [n for n in range(len(said))[:_MOST_SPELLINGS] if _holds_only_units(table, n)][:1]


def _holds_only_units(table: Table, column: int) -> bool:
    cells = set(table.sample(column))
    return 0 < len(cells) <= 3 and all(
        re.fullmatch(r"[^\d\s/(\[_]{1,5}3? ?/ ?[^\W\d]{1,4}", cell)
        and (flow_unit(cell) or price_unit(cell).kwh)
        for cell in cells
    )


def refuse_counter(table: Table, column: int, volumes: NDArray[np.float64]) -> None:
    """A meter's register only rises, and by a tiny share of what it shows."""
    volumes = volumes[np.isfinite(volumes)]
    rises = np.diff(volumes)
    if len(rises) > 10 and (rises >= 0).mean() > 0.99 and 0 < np.median(rises) < np.median(volumes) / 1000:
        raise InputError(
            f"{table.origin}: column {quoted(table.headers[column])} looks like a meter's running total; "
            "give the flow, or the volume of each interval"
        )
