"""Rewrites what an engine would misread in a model, so that its text means the same to every EPANET."""

from collections.abc import Iterator

from planner.hydraulics.inp import FREE_TEXT, InputFile, is_number, join_words, number
from planner.hydraulics.reading.faults import LONGEST_LINE

_MOST_WORDS = 40  # the engine drops the rest of a line
_FACTORS_A_LINE = 12


def repair(file: InputFile) -> list[str]:
    """Repair a model, and return a sentence on each repair that bears on a run."""
    _shorten_lines(file)
    return [*_drop_files(file), *_widen_tanks(file), *_spread_patterns(file)]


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
