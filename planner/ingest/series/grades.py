"""Applies a table's quality columns to a series."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.ingest.names import listed, quoted
from planner.ingest.sources import Source
from planner.ingest.table.quality import OPC_CLASSIC_GOOD, Role, grade_text, is_good, is_plainly_bad
from planner.ingest.table.quality_columns import Grading, grading_of
from planner.ingest.table.table import NUMBER, Table
from planner.ingest.table.value_columns import Pick
from planner.ingest.vocabulary import word_set

# These say how a value came about. A forecast is an estimate anyway, so they do not condemn it.
_ORIGINS = word_set(
    "actual measured metered raw billable validated verified approved final provisional preliminary forecast "
    "predicted estimated estimate calculated interpolated substituted manual normal"
)


class Verdicts(NamedTuple):
    """Verdicts say which rows their quality forbids, and what doubt it leaves about all the others."""

    causes: dict[int, str]  # by row
    doubt: str = ""


def verdicts_on(
    table: Table, source: Source, pick: Pick, taken: Collection[int], numbers: NDArray[np.float64]
) -> Verdicts:
    """Return the verdicts on one element's rows. `taken` are the columns of times and of wanted values."""
    grading = _with_status_as_quality(grading_of(table, source, pick.column, pick.tag, taken))
    if not grading.roles:
        unused = "good_quality is set, but no column of qualities is known; name it in quality_path"
        return Verdicts({}, unused if source.good_quality else "")
    rows = pick.rows[~np.isnan(numbers[pick.rows])].tolist()
    objections = {row: one for row, one in grading.objections(rows).items() if one.unknown not in _ORIGINS}
    causes = {row: objection.cause for row, objection in objections.items()}
    unknown = [row for row, objection in objections.items() if objection.unknown]
    if not unknown:
        return Verdicts(causes)
    cells = table.cells(next(n for n, role in grading.roles.items() if role is Role.QUALITY))
    texts = dict.fromkeys(map(grade_text, dict.fromkeys(cells[row] for row in rows)))
    seen = [text for text in texts if not is_plainly_bad(text)]
    # A dead source repeats one value, so one code beside changing values is most likely its word for good.
    if len(seen) == 1 and len(np.unique(numbers[unknown])) > max(min(len(unknown) // 2, 10), 2):
        doubt = f"every row has quality {listed(seen)}, which is taken for good"
        bad = {row: cause for row, cause in causes.items() if not objections[row].unknown}
        return Verdicts(bad, f"{doubt}; if it is, set good_quality: [{listed(seen)}]")
    advice = {quality: _advice(quality, seen) for quality in {objections[row].unknown for row in unknown}}
    return Verdicts(causes | {row: advice[objections[row].unknown] for row in unknown})


def _with_status_as_quality(grading: Grading) -> Grading:
    """Return a grading in which a status counts as the quality, if it grades its rows."""
    table = grading.table
    if Role.QUALITY in grading.roles.values():
        return grading
    for column, role in grading.roles.items():
        if role is Role.STATUS and _grades_rows(table, column):
            return grading._replace(roles=grading.roles | {column: Role.QUALITY})
    return grading


def _grades_rows(table: Table, column: int) -> bool:
    """Tell whether a status holds codes that differ, or mostly says "OK", so that all else is not."""
    if table.kind(column) == NUMBER:
        codes = set(map(grade_text, set(table.cells(column))))
        return sum(code.lstrip("-").isdigit() for code in codes) > 1
    cells = table.sample(column)
    is_flag = table.words(column) & {"flag", "flags"}  # its "true" says that something is flagged
    return not is_flag and 2 * sum(is_good(cell, None) for cell in cells) > len(cells)


def _advice(quality: str, seen: Sequence[str]) -> str:
    """Return the words for an unknown quality. `good_quality` must list all good ones, or it loses rows."""
    good_codes = [text for text in seen if text.isdigit() and is_good(text, None)]
    if good_codes and quality.isdigit() and int(quality) < int(OPC_CLASSIC_GOOD):
        return f"its quality is bad: {quality}, where good rows have {good_codes[0]}"
    good = [text for text in seen if not text or is_good(text, None) or text in _ORIGINS]
    if len(good) + 1 >= len(seen):
        remedy = f"if that is good, set good_quality: [{listed([*good, quality])}]"
    else:
        remedy = f"set good_quality to all that are good among {listed(seen)}"
    return f"its quality is {quoted(quality)}; {remedy}"
