"""Writes plans and backtests as CSV that is safe to open in a spreadsheet."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from planner.ingest.table.json_rows import flatten
from planner.model.plan import DECIMALS
from planner.model.units import Display
from planner.reports.view import PlanView

_NOT_TEXT = re.compile(
    r"\s*[-=+@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]"  # a formula
    r"|[\s.(]*\d[\d\s.,:/)%e+-]*$|(true|false)$",  # a number, a date or a truth value
    re.IGNORECASE,
)


def text_cell(text: str) -> str:
    """Return the text, marked if a spreadsheet would run it as a formula or take it for a value."""
    return f"'{text}" if _NOT_TEXT.match(text) else text


def plan_csv(view: PlanView) -> str:
    """Return a row for each step, in the JSON's units. Names stand in headers such as `pumps.P0.state`."""
    if not view.plan.steps:
        return "start,end,price\r\n"
    rows = view.plan.to_dict()["steps"]
    if view.on_model:
        _add_model(rows, PlanView(view.plan, view.problem, Display()))
    return csv_text(rows)


def _add_model(rows: Sequence[dict[str, Any]], view: PlanView) -> None:
    """Add to the steps what the JSON leaves to the model and the site file: limits, speeds and prices."""
    for step, row in enumerate(rows):
        for pump in view.switched:
            if pump.speeds:
                row["pumps"][pump.name]["speed"] = (0.0, *pump.speeds)[pump.states[step]]
        for name, prices in view.pump_prices.items():
            row["pumps"][name]["price"] = round(prices[step], 2 * DECIMALS)
        for tank in view.reservoirs:
            limits_m = {"min_m": tank.lows[step], "max_m": tank.highs[step]}
            row["reservoirs"][tank.name] |= {key: round(m, DECIMALS) for key, m in limits_m.items()}
        if (pressure := view.pressure) and pressure.junctions[step]:
            row["network"]["lowest_pressure_at"] = text_cell(pressure.junctions[step])
            row["network"]["min_pressure_m"] = round(pressure.limits[step], DECIMALS)


def csv_text(rows: Sequence[Mapping[str, Any]], sort_by: str | None = None) -> str:
    """Return records as CSV, with a column for each nested key and an empty cell for what one lacks."""
    import pandas as pd

    # `json_normalize` would move the nested keys to the end.
    # As objects, whole numbers stay whole beside an empty cell.
    table = pd.DataFrame(map(flatten, rows), dtype=object)
    if sort_by:
        table = table.sort_values(sort_by)
    text = table.to_csv(index=False, lineterminator="\r\n")
    return text if text.isascii() else f"\ufeff{text}"  # without the mark, Excel garbles accents
