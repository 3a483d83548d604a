"""Writes plans and backtests as CSV that is safe to open in a spreadsheet."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from planner.ingest.table.json_rows import flatten
from planner.model.plan import Plan

_NOT_TEXT = re.compile(
    r"\s*[-=+@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]"  # a formula
    r"|[\s.(]*\d[\d\s.,:/)%e+-]*$|(true|false)$",  # a number, a date or a truth value
    re.IGNORECASE,
)


def text_cell(text: str) -> str:
    """Return the text, marked if a spreadsheet would run it as a formula or take it for a value."""
    return f"'{text}" if _NOT_TEXT.match(text) else text


def plan_csv(plan: Plan) -> str:
    """Return a row for each step. A user's name appears only inside a header such as `pumps.P0.state`."""
    return csv_text(plan.to_dict()["steps"]) if plan.steps else "start,end,price\r\n"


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
