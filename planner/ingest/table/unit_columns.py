"""Finds the unit of each row of a table, and its factor to m3/h, kW or currency per kWh."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.ingest import vocabulary as words
from planner.ingest.names import quoted
from planner.ingest.table.table import WORD, Table
from planner.ingest.time.zones import HOUR, Seconds
from planner.ingest.units import (
    FLOW_UNITS,
    POWER_UNITS,
    PRICE_UNITS,
    Money,
    PriceUnit,
    RateUnit,
    flow_unit,
    foreign_unit,
    power_unit,
    price_unit,
    unlike_power,
)

_MOST_SPELLINGS = 50
_SITE = "site file"
_PERIODS_AN_HOUR = (3600, 60, 12, 6, 4, 2, 1, 1 / 24)  # of the rates that a bare volume may be short for
_CURRENCY_CODE = re.compile("(?i)(?:[km]wh )?(?![km]wh)[a-z]{3}(?: [km]wh)?")
_ENERGIES = {1.0: "kWh", 1000.0: "MWh"}
_FIGURE_WITH_UNIT = re.compile(
    r"(?:^|[ :=])(?!1000 |20\d\d )\d[\d,.]*(?<!\.20\d\d) ?[^\d\s(\[/,.-][^\s/]{0,4}/[^\W\d]"
)
_FIGURE_OF_POWER = re.compile(r"(?i)\d ?(?:k|kilo|m|mega)?w")  # a plant's size, or a total


class Scale(NamedTuple):
    """A Scale converts a row's number, or says why it cannot."""

    factor: float = np.nan
    per_interval: bool = False
    label: str = ""
    problem: str = ""
    conflict: str = ""  # how the data and the site file contradict each other, and which is followed
    agrees_at_seconds: float = 0.0  # the length of rows for which there is no conflict after all
    names_no_money: bool = False  # a price per kWh that may be in cents
    rival: "Scale | None" = None  # of prices by half a unit in the data, where the site file contradicts it


class Scales(NamedTuple):
    """Scales are the different scales in a column, and which of them each row has."""

    kinds: list[Scale]
    of_row: NDArray[np.int64]


def flow_scale(in_row: str, header: str, title: str, configured: str) -> Scale:
    """Return the scale of a flow, by the first unit in the row, the header, the title or the site file.

    A volume with no time gives way to the site file if it may be short for that rate, as m3 is for m3/h.
    It may also be each row's own volume, so that is a conflict unless the rows last just that long.
    """
    if in_row and not flow_unit(in_row):
        return Scale(problem=f"{quoted(in_row)} is not a unit of flow")
    if not in_row and not flow_unit(header) and (foreign := foreign_unit(header)):
        return Scale(problem=f"column {quoted(header)} is in {foreign}, which is not a known unit of flow")
    in_title = _title_line(title, lambda line: (unit := flow_unit(line)) and not unit.per_interval and unit)
    labels = {"row": in_row, "header": header, "title": in_title, _SITE: configured}
    return _rate_scale(labels, flow_unit, FLOW_UNITS, _PERIODS_AN_HOUR)


def power_scale(in_row: str, header: str, title: str, configured: str) -> Scale:
    """Return the scale of a power, by the first unit in the row, the header, the title or the site file.

    An energy is each row's own. If the site file names a power, that is a conflict unless the rows are hours.
    """
    if in_row and not power_unit(in_row):
        return Scale(problem=f"{quoted(in_row)} is not a unit of real power, such as kW")
    if not in_row and (foreign := unlike_power(header)):
        return Scale(problem=f"column {quoted(header)} is in {foreign}, which is not real power in kW")
    in_title = _title_line(title, lambda line: not _FIGURE_OF_POWER.search(line) and power_unit(line))
    labels = {"row": in_row, "header": header, "title": in_title, _SITE: configured}
    scale, own = _rate_scale(labels, power_unit, POWER_UNITS, ()), power_unit(configured)
    alike_in_hours = own and not own.per_interval and own.factor == scale.factor
    return scale._replace(agrees_at_seconds=HOUR) if alike_in_hours else scale


def _rate_scale(
    labels: Mapping[str, str], unit_of: Callable[[str], RateUnit | None], choices: str, rates: Sequence[float]
) -> Scale:
    """Return the scale by the first of `labels` that names a unit.

    A bare amount gives way to the site file's rate if that is one of `rates` times as much an hour.
    """
    units = {place: unit for place, label in labels.items() if (unit := unit_of(label))}
    if not units:
        return Scale(problem=f"column {quoted(labels['header'])} names no unit; set unit to one of {choices}")
    first = next(iter(units))
    place, conflict, seconds = first, "", 0.0
    if units[first].is_half and (own := units.get(_SITE)):
        count = own.factor / units[first].factor
        if any(math.isclose(count, each) for each in ((1,) if own.per_interval else rates)):
            place, seconds = _SITE, HOUR / count
        if not (place == _SITE and own.per_interval):
            conflict = _conflict(first, labels[first], labels[_SITE], place)
    unit = units[place]
    label = f"{unit.label} (from the {place})"
    return Scale(unit.factor, unit.per_interval, label, conflict=conflict, agrees_at_seconds=seconds)


def price_scale(in_row: str, header: str, title: str, configured: str, currency: str) -> Scale:
    """Return the scale of a price, by the first whole unit in the row and header, the title or the site file.

    Half a unit, which is money without energy or the reverse, gives way to any of those.
    """
    stated, headed = price_unit(in_row), price_unit(header)
    if in_row and not (stated.money or stated.kwh or in_row.upper() == currency):
        return Scale(problem=f"{quoted(in_row)} is not a unit of price")
    if (foreign := foreign_unit(header)) and "/" in foreign and not headed.kwh:
        return Scale(problem=f"column {quoted(header)} is in {foreign}, not per kWh or MWh")
    first = "row" if stated.kwh or (stated.money and not headed.kwh) else "header"
    labels = {"row": in_row, "header": header, _SITE: configured}
    labels["title"] = _title_line(title, lambda line: (unit := price_unit(line)).money and unit.kwh and unit)
    units = {name: price_unit(label) for name, label in labels.items()}
    # A bare "EUR" in a column of currencies does not say whether the prices are in cents.
    only_currency = bool(_CURRENCY_CODE.fullmatch(in_row)) and not (stated.money and stated.money.share < 1)
    data = PriceUnit(
        headed.money if only_currency else stated.money or headed.money, stated.kwh or headed.kwh
    )
    place = first
    if not all(data):
        if labels["title"] and not _contradicts(data, units["title"]):
            first = place = "title"
            data = units["title"]
        elif configured and not (only_currency and data.kwh not in (None, units[_SITE].kwh)):
            place = _SITE
    moneys = {name: money for name in ("row", "header", place) if (money := units[name].money)}
    for name, money in moneys.items():
        if not money.fits(currency) and (name != _SITE or len(moneys) == 1):
            cause = f"{quoted(labels[name])} is not in the site's currency, {currency}"
            return Scale(problem=f"{cause}; nothing is converted")
    own = units[_SITE]
    used = PriceUnit(own.money or data.money, own.kwh) if place == _SITE else data
    if not used.kwh:
        return Scale(problem=f"column {quoted(header)} names no full unit; set unit to {PRICE_UNITS}")
    scale = _price_scale(used.money, used.kwh, currency, place)
    if place != _SITE or not _contradicts(data, own):
        return scale
    rival = _price_scale(data.money, data.kwh or used.kwh, currency, first)
    rival = rival._replace(conflict=_conflict(first, labels[first], configured, first))
    return scale._replace(conflict=_conflict(first, labels[first], configured, _SITE), rival=rival)


def _price_scale(money: Money | None, kwh: float, currency: str, place: str) -> Scale:
    """Return the scale of a price for so many kWh, whose unit was found in `place`."""
    share = money.share if money else 1.0
    name = f"hundredths of {currency}" if share < 1 else currency
    label = f"{name}/{_ENERGIES.get(kwh, f'{kwh:g} kWh')} (from the {place})"
    return Scale(share / kwh, label=label, names_no_money=not money and kwh == 1)


def _contradicts(data: PriceUnit, other: PriceUnit) -> bool:
    """Tell whether what the data names cannot be a part of the other unit. A lone "EUR" may be of cents."""
    if data.kwh and other.kwh and data.kwh != other.kwh:
        return True
    if not (data.money and other.money):
        return False
    return data.money.share != other.money.share and (bool(data.kwh) or data.money.share < 1)


def _conflict(place: str, label: str, configured: str, winner: str) -> str:
    """Return the words for a unit in the data that is not the site file's."""
    said = f"the {place} says {quoted(label)}, but the site file unit: {configured}"
    return f"{said}; the {winner}'s unit is used, so correct the one that is wrong"


def _title_line(title: str, unit_of: Callable[[str], object]) -> str:
    """Return the title's first line with a unit, if all agree. "Total: 1200 m3/d" speaks only for itself."""
    lines = [line for line in title.split("\n") if not _FIGURE_WITH_UNIT.search(line) and unit_of(line)]
    return lines[0] if len(set(map(unit_of, lines))) == 1 else ""


def scales_of(
    table: Table,
    rows: Seconds,
    in_cells: Mapping[int, str],
    scale: Callable[[str], Scale],
    is_bare_unit: Callable[[str], bool],
) -> Scales:
    """Return the scale of each of `rows`, from the text beside its number and from columns of units."""
    columns = [table.cells(column) for column in unit_columns(table) or _of_bare_units(table, is_bare_unit)]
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


def _of_bare_units(table: Table, is_bare_unit: Callable[[str], bool]) -> list[int]:
    """Return the first column whose cells are all units without a slash, such as kWh, if there is one."""
    samples = {n: table.sample(n) for n in table.columns[:_MOST_SPELLINGS]}
    return [n for n, cells in samples.items() if cells and all(map(is_bare_unit, cells))][:1]


def _holds_only_units(table: Table, column: int) -> bool:
    """Tell whether a column's cells are a few units such as m3/h or ct/kWh, and nothing else."""
    cells = set(table.sample(column))
    return 0 < len(cells) <= 3 and all(
        re.fullmatch(r"[^\d\s/(\[_]{1,5}3? ?/ ?[^\W\d]{1,4}", cell)
        and (flow_unit(cell) or price_unit(cell).kwh)
        for cell in cells
    )
