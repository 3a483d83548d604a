"""Finds the unit of each row of a table, and its factor to m3/h or to currency per kWh."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.ingest import vocabulary as words
from planner.ingest.names import quoted
from planner.ingest.table.table import WORD, Table
from planner.ingest.time.zones import Seconds
from planner.ingest.units import FLOW_UNITS, PRICE_UNITS, flow_unit, foreign_unit, price_unit

_MOST_SPELLINGS = 50
_ENERGIES = {1.0: "kWh", 1000.0: "MWh"}
_FIGURE_WITH_UNIT = re.compile(
    r"(?:^|[ :=])(?!1000 |20\d\d )\d[\d,.]*(?<!\.20\d\d) ?[^\d\s(\[/,.-][^\s/]{0,4}/[^\W\d]"
)


class Scale(NamedTuple):
    """A Scale converts a row's number, or says why it cannot."""

    factor: float = np.nan
    per_interval: bool = False
    label: str = ""
    problem: str = ""


class Scales(NamedTuple):
    """Scales are the different scales in a column, and which of them each row has."""

    kinds: list[Scale]
    of_row: NDArray[np.int64]


def flow_scale(in_row: str, header: str, title: str, configured: str) -> Scale:
    """Return the scale of a flow, by the first unit in the row, the header, the title or the site file."""
    if in_row and not flow_unit(in_row):
        return Scale(problem=f"{quoted(in_row)} is not a unit of flow")
    if not in_row and not flow_unit(header) and (foreign := foreign_unit(header)):
        return Scale(problem=f"column {quoted(header)} is in {foreign}, which is not a known unit of flow")
    in_title = _title_line(title, lambda line: (unit := flow_unit(line)) and not unit.per_interval and unit)
    for place, label in {"row": in_row, "header": header, "title": in_title, "site file": configured}.items():
        if unit := flow_unit(label):
            return Scale(unit.factor, unit.per_interval, f"{unit.label} (from the {place})")
    return Scale(problem=f"column {quoted(header)} names no unit; set unit to one of {FLOW_UNITS}")


def price_scale(in_row: str, header: str, title: str, configured: str, currency: str) -> Scale:
    """Return the scale of a price. Its money and its energy may be named in different places."""
    stated, headed = price_unit(in_row), price_unit(header)
    if in_row and not (stated.money or stated.kwh or in_row.upper() == currency):
        return Scale(problem=f"{quoted(in_row)} is not a unit of price")
    if (foreign := foreign_unit(header)) and "/" in foreign and not headed.kwh:
        return Scale(problem=f"column {quoted(header)} is in {foreign}, not per kWh or MWh")
    labels = {"row": in_row, "header": header}  # in order of rank
    if not (stated.kwh or headed.kwh):
        in_title = _title_line(title, lambda line: (unit := price_unit(line)).money and unit.kwh and unit)
        labels |= {"title": in_title} if in_title else {"site file": configured}
    moneys = {place: money for place, label in labels.items() if (money := price_unit(label).money)}
    for place, money in moneys.items():
        if not money.fits(currency) and (labels[place] != configured or len(moneys) == 1):
            cause = f"{quoted(labels[place])} is not in the site's currency, {currency}"
            return Scale(problem=f"{cause}; nothing is converted")
    if re.fullmatch("[A-Za-z]{3}", in_row) and not stated.kwh:
        moneys.pop("row", None)  # a bare "EUR" in a currency column does not undo a header's "ct/kWh"
    share = next((money.share for money in moneys.values()), 1.0)
    for place, label in labels.items():
        if kwh := price_unit(label).kwh:
            name = f"hundredths of {currency}" if share < 1 else currency
            return Scale(share / kwh, label=f"{name}/{_ENERGIES.get(kwh, f'{kwh:g} kWh')} (from the {place})")
    return Scale(problem=f"column {quoted(header)} names no full unit; set unit to {PRICE_UNITS}")


def _title_line(title: str, unit_of: Callable[[str], object]) -> str:
    """Return the title's first line with a unit, if all agree. "Total: 1200 m3/d" speaks only for itself."""
    lines = [line for line in title.split("\n") if not _FIGURE_WITH_UNIT.search(line) and unit_of(line)]
    return lines[0] if len(set(map(unit_of, lines))) == 1 else ""


def scales_of(
    table: Table, rows: Seconds, in_cells: Mapping[int, str], scale: Callable[[str], Scale]
) -> Scales:
    """Return the scale of each of `rows`, from the text beside its number and from columns of units."""
    columns = [table.cells(column) for column in unit_columns(table)]
    kinds, of_row = [scale("")], np.zeros(len(rows), np.int64)
    if columns or in_cells:
        parts = ((*(cells[row] for cells in columns), in_cells.get(row)) for row in rows.tolist())
        labels = [" ".join(filter(None, part)) for part in parts]
        index = {label: min(n, _MOST_SPELLINGS) for n, label in enumerate(dict.fromkeys(labels))}
        kinds = [*map(scale, list(index)[:_MOST_SPELLINGS]), Scale(problem="its unit is unknown")]
        of_row = np.array([index[label] for label in labels])
    if all(kind.problem for kind in kinds):
        raise table.error(kinds[0].problem)
    return Scales(kinds, of_row)


def unit_columns(table: Table) -> list[int]:
    """Return the columns that name each row's unit or currency, by their headers or else by their cells."""
    named = [
        n for n in table.titled(words.UNIT | words.CURRENCY) if not table.words(n) & words.OTHER_QUANTITY
    ]
    columns = [n for n in named if table.kind(n) == WORD or set(table.sample(n)) == {"m3"}]
    return columns[:3] or [n for n in table.columns[:_MOST_SPELLINGS] if _holds_only_units(table, n)][:1]


def _holds_only_units(table: Table, column: int) -> bool:
    """Tell whether a column's cells are a few units such as m3/h or ct/kWh, and nothing else."""
    cells = set(table.sample(column))
    return 0 < len(cells) <= 3 and all(
        re.fullmatch(r"[^\d\s/(\[_]{1,5}3? ?/ ?[^\W\d]{1,4}", cell)
        and (flow_unit(cell) or price_unit(cell).kwh)
        for cell in cells
    )


def refuse_counter(table: Table, column: int, volumes: NDArray[np.float64]) -> None:
    """Refuse a meter's register, which only rises, and by a tiny share of what it shows."""
    volumes = volumes[np.isfinite(volumes)]
    rises = np.diff(volumes)
    if len(rises) > 10 and (rises >= 0).mean() > 0.99 and 0 < np.median(rises) < np.median(volumes) / 1000:
        raise table.error(
            f"column {table.name(column)} looks like a meter's running total; "
            "give the flow, or the volume of each interval"
        )
