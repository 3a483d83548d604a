"""Rewrites what an engine would misread in a model, so that its text means the same to every EPANET."""

import hashlib
import math
from collections.abc import Iterator

import numpy as np

from planner.hydraulics.inp import InputFile, Line, is_number, join_words, number
from planner.hydraulics.reading.faults import FREE_TEXT, LONGEST_LINE

_MOST_WORDS = 40  # the engine drops the rest of a line
_FACTORS_A_LINE = 12
# EPANET's own factors, so that a curve gives the very flow of a constant power.
_PER_CFS = {"LPS": 28.317, "SI": 28.317, "LPM": 1699.0, "MLD": 2.4466, "CMH": 101.94, "CMD": 2446.6}
_PER_CFS |= {"CMS": 0.028317}
_CFS_TIMES_M_PER_KW = 8.814 * 0.3048 / 0.7457
# With 4% from point to point, the power between them is off by less than 0.04%.
_HEADS_M = np.geomspace(1000, 1, 177)


def repair(file: InputFile) -> list[str]:
    """Repair a model, and return a sentence on each repair that bears on a run."""
    _shorten_lines(file)
    return [*_drop_files(file), *_widen_tanks(file), *_curve_constant_powers(file), *_spread_patterns(file)]


def _shorten_lines(file: InputFile) -> None:
    """Drop a comment or a title that is so long that the engine would take its end for data."""
    free = {line.number for line in file.section(*FREE_TEXT)}
    for index, row in enumerate(file.rows):
        if len(row.encode()) > LONGEST_LINE:
            file.rows[index] = "" if index + 1 in free else row.partition(";")[0].rstrip()


def _drop_files(file: InputFile) -> Iterator[str]:
    """Take out the lines that would have the engine read or write another file."""
    for heading, keyword in (("[OPTIONS]", "HYDR"), ("[OPTIONS]", "MAP"), ("[REPORT]", "FILE")):
        for line in file.section(heading):
            if line.says(keyword):
                yield f"{file.at(line)}: {line.words[0]} is ignored, since a model may not use other files"
                file.rewrite(line, [], "A line that named another file is left out.")


def _widen_tanks(file: InputFile) -> Iterator[str]:
    """Give a diameter to each tank that has only a volume curve. The curve alone gives its volumes."""
    diameter, curve = 5, 7
    for line in file.section("[TANKS]"):
        words = line.words
        if len(words) <= diameter or number(words[diameter]) != 0:
            continue
        place = f"{file.at(line)}: tank {words[0]} has a diameter of 0"
        if len(words) > curve and words[curve][:1] not in ("", "*"):
            file.rewrite(line, [*words[:diameter], "1", *words[diameter + 1 :]], "The diameter was 0.")
            yield f"{place}, which EPANET takes for an endless source; its volume curve is used instead"
        else:
            yield f"{place} and no volume curve, so it is an endless source"


def _curve_constant_powers(file: InputFile) -> Iterator[str]:
    """Give each pump of constant power in SI units the same head curve: 2.3.5 makes it 34% too strong."""
    units = file.setting("[OPTIONS]", "UNIT")
    per_cfs = next((factor for name, factor in _PER_CFS.items() if units and units.says(name, 1)), None)
    for line in file.section("[PUMPS]") if per_cfs else ():
        place = keyword_place(line, "POWER")
        power_kw = number(line.words[place + 1]) if place else None
        if not (per_cfs and place and power_kw and 0 < power_kw < math.inf) or keyword_place(line, "HEAD"):
            continue
        curve = "~power-" + hashlib.sha256(line.words[0].encode()).hexdigest()[:8]  # an ID may be too long
        words = [*line.words[:place], "HEAD", curve, *line.words[place + 2 :]]
        file.rewrite(line, words, f"The curve stands for POWER {power_kw:g}.")
        product = power_kw * _CFS_TIMES_M_PER_KW * per_cfs
        file.add("[CURVES]", *(f"{curve} {product / head_m:.7g} {head_m:.7g}" for head_m in _HEADS_M))
        yield (
            f"{file.at(line)}: pump {words[0]} gets the head curve of its constant {power_kw:g} kW,"
            " which EPANET 2.3.5 would make 34% too strong"
        )


def _spread_patterns(file: InputFile) -> Iterator[str]:
    """Write each pattern that has too many factors on a line anew, on shorter lines."""
    lines = file.section("[PATTERNS]")
    for name in dict.fromkeys(line.words[0] for line in lines if len(line.words) > _MOST_WORDS):
        own = [line for line in lines if line.words[:1] == [name]]
        factors = [word for line in own for word in line.words[1:]]
        if not all(map(is_number, factors)):
            continue  # it is refused at its own line
        starts = range(0, len(factors), _FACTORS_A_LINE)
        file.add("[PATTERNS]", *(join_words([name, *factors[n : n + _FACTORS_A_LINE]]) for n in starts))
        for line in own:
            file.rewrite(line, [], f"Pattern {name} is at the end of the file.")
        yield (
            f"{file.at(own[0])}: all {len(factors)} factors of pattern {name} are used,"
            f" though EPANET alone reads only {_MOST_WORDS - 1} of a line"
        )


def keyword_place(pump: Line, keyword: str) -> int | None:
    """Return the place in a pump's line of a keyword that is followed by a value."""
    places = range(3, len(pump.words) - 1, 2)
    return next((place for place in reversed(places) if pump.says(keyword, place)), None)
