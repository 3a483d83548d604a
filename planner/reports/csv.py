"""A plan's steps as CSV."""

import csv
import io
import re
from typing import Any

from planner.model.plan import Plan

_NOT_TEXT = re.compile(
    r"\s*[-=+@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]|[\s.(]*\d[\d\s.,:/)%e+-]*$|(true|false)$", re.I
)


def text_cell(text: str) -> str:
    """Marks text that a spreadsheet would run as a formula, or take for a number or a date."""
    return f"'{text}" if _NOT_TEXT.match(text) else text


def plan_csv(plan: Plan) -> str:
    """A row for each step. A user's name appears only inside a header such as `pumps.P0.state`."""
    rows = [_flat(step) for step in plan.to_dict()["steps"]]
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(rows[0] if rows else ("start", "end", "price"))
    writer.writerows(row.values() for row in rows)
    text = out.getvalue()
    return text if text.isascii() else f"\ufeff{text}"  # without the mark, Excel garbles accents


def _flat(data: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    cells: dict[str, Any] = {}
    for key, value in data.items():
        cells |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return cells
