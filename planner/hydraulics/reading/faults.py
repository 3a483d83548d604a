"""Refuses a broken model, with the line and the cause of each fault."""

import math
import re
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from planner.hydraulics.engine import LONGEST_ID, Count, Engine, EngineError, Time
from planner.hydraulics.inp import FREE_TEXT, InputFile, Line, number, split_words
from planner.ingest.limits import enforce
from planner.model.errors import InputError
from planner.model.hydraulics import ModelFile

LONGEST_LINE = 1022  # in bytes; the engine takes the rest of a longer one for a line of its own
_NODES = ("[JUNCTIONS]", "[RESERVOIRS]", "[TANKS]")
_LINKS = ("[PIPES]", "[PUMPS]", "[VALVES]")
SIZE_LIMITS = {
    "nodes": (_NODES, 50_000),
    "links": (_LINKS, 60_000),
    "tanks": (("[TANKS]",), 100),
    "pumps": (("[PUMPS]",), 200),
    "patterns": (("[PATTERNS]",), 5_000),
    "curves": (("[CURVES]",), 5_000),
}
_LONGEST_WORD = 128  # in bytes; a far longer one overruns the buffer of the engine's messages
_MOST_SHOWN = 10
_LONGEST_QUOTE = 80
# The places of the numbers in a section's lines.
_NUMBERS = {
    "[JUNCTIONS]": slice(1, 3),
    "[RESERVOIRS]": slice(1, 2),
    "[TANKS]": slice(1, 7),
    "[PIPES]": slice(3, 7),
    "[VALVES]": slice(3, 4),
    "[DEMANDS]": slice(1, 2),
    "[EMITTERS]": slice(1, 2),
    "[PATTERNS]": slice(1, None),
    "[CURVES]": slice(1, 3),
}
_ERROR = re.compile(r"(?:Input )?Error (\d+): (.*)")
_SUMMARIES = (110, 200, 233)  # these errors only say that there were others
_DUPLICATE, _BAD_LEVELS = 215, 225
# These errors quote no line, but end in the ID of an element of this section.
_SECTION_OF_ERROR = {
    _BAD_LEVELS: "[TANKS]",
    226: "[PUMPS]",
    227: "[PUMPS]",
    230: "[CURVES]",
    231: "[CURVES]",
    232: "[PATTERNS]",
    234: "[JUNCTIONS]",
}


def check_size(file: InputFile) -> None:
    """Refuse a model that is too large, or a file that is none."""
    for what, (headings, most) in SIZE_LIMITS.items():
        enforce(file.name, len({line.words[0] for line in file.section(*headings)}), most, what)
    if file.section(*_NODES) and not file.section(*_LINKS):
        refuse(file, [(None, "the model has no pipes, pumps or valves")])
    if not file.section(*_NODES):
        raise InputError(
            f"{file.name}: this is no EPANET input file, since it has no [JUNCTIONS];"
            " in EPANET, write one with File > Export > Network"
        )


def check_words(file: InputFile) -> None:
    """Refuse what the engine would misread without a word, or crash on."""
    data = (line for line in file.lines if line.words and line.section not in FREE_TEXT)
    faults = ((line, _misread(file, line)) for line in data)
    refuse(file, ((line, cause) for line, cause in faults if cause))


def check_in_engine(file: InputFile) -> None:
    """Refuse a model that the engine refuses. It gives its reasons only in its report."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.txt")
        try:
            with Engine(ModelFile.of(file.name, file.text), report) as engine:
                engine.call("openH")
                # The rule step is a tenth of the hydraulic one by default, and the engine divides by it.
                if engine.integer("getcount", Count.RULES) and not engine.seconds(Time.RULESTEP):
                    cause = "with so short a step, rules need a Rule Timestep of at least a second"
                    refuse(file, [(file.setting("[TIMES]", "HYDR"), cause)])
        except EngineError as error:
            refuse(file, _reported(file, report.read_text("utf-8", "replace")))
            refuse(file, [(None, f"EPANET refuses the model: {error}")])


def refuse(file: InputFile, faults: Iterable[tuple[Line | None, str]]) -> None:
    """Raise an InputError with the first few faults, if there are any."""
    messages = []
    for line, cause in islice(faults, _MOST_SHOWN + 1):
        quote = " ".join(file.rows[line.number - 1].split()) if line else ""
        quote = f"{quote[:_LONGEST_QUOTE]}..." if len(quote) > _LONGEST_QUOTE else quote
        messages.append(f"{file.at(line)}: {cause}" + (f'; the line reads "{quote}"' if line else ""))
    if len(messages) > _MOST_SHOWN:
        messages[-1] = f"{file.name}: there are more faults"
    if messages and not file.end:
        messages.append(f"{file.at(file.lines[-1])}: the file ends without [END], so it may be cut short")
    if messages:
        raise InputError(*messages)


def _misread(file: InputFile, line: Line) -> str | None:
    row = file.rows[line.number - 1]
    if len(row.encode()) > LONGEST_LINE:
        return f"EPANET reads no more than {LONGEST_LINE} bytes of a line"
    if max(len(word.encode()) for word in line.words) > _LONGEST_WORD:
        return f"a word is longer than {_LONGEST_WORD} bytes"
    if line.says("["):
        return None
    if (
        line.section in (*_NODES, *_LINKS, "[PATTERNS]", "[CURVES]")
        and len(line.words[0].encode()) > LONGEST_ID
    ):
        return f"an ID holds {LONGEST_ID} bytes, and a letter outside ASCII takes two or more"
    if line.section == "[PUMPS]" and len(line.words) < 3:  # it would be dropped
        return "a pump needs an ID and two nodes"
    for word in line.words[_NUMBERS.get(line.section, slice(0))]:
        # The engine ends a number at a sign outside ASCII, so a typographic minus makes it 0.
        if not word.isascii() or not math.isfinite(number(word) or 0):
            return f"{word} is no number"
    return None


def _reported(file: InputFile, report: str) -> Iterator[tuple[Line | None, str]]:
    """Yield the errors in a report. Most are followed by their line, and come in the order of the file."""
    rows = [row.strip() for row in report.split("\n")]
    unread = iter(file.lines)
    for row, next_row in zip(rows, [*rows[1:], ""], strict=True):
        if not (found := _ERROR.match(row)) or (code := int(found[1])) in _SUMMARIES:
            continue
        cause = " ".join(found[2].removesuffix(":").split())
        if code in _SECTION_OF_ERROR:
            named = file.section(_SECTION_OF_ERROR[code])
            line = next((each for each in named if cause.endswith(f" {each.words[0]}")), None)
        elif row.endswith((":", "ignored.")):
            line = _quoted(file, unread, code, cause, split_words(next_row))
        else:
            line = None
        cause = cause.replace(" following line of", "").removesuffix(": section contents ignored.")
        yield line, f"{cause} (EPANET's error {code}){_remedy(code, line) if line else ''}"


def _quoted(file: InputFile, unread: Iterator[Line], code: int, cause: str, words: list[str]) -> Line | None:
    """Return the next line with these words that lies in the section or the rule that the cause names."""
    section = re.search(r" in (\[\w+\]) section$", cause)
    rule, is_in_rule = re.search(r" Rule (\S+)$", cause), False
    for line in unread:
        is_in_rule |= bool(rule and line.says("RULE") and line.words[1:2] == [rule[1]])
        if line.words != words or (section and line.section != section[1]):
            continue
        if code == _DUPLICATE and line is _first_with_id(file, line):
            continue
        if not rule or is_in_rule or not _opens_rule(file, rule[1], after=line):
            return line
    return None


def _first_with_id(file: InputFile, line: Line) -> Line:
    peers = file.section(*(_NODES if line.section in _NODES else _LINKS))
    return min((each for each in peers if each.words[0] == line.words[0]), key=lambda each: each.number)


def _opens_rule(file: InputFile, label: str, after: Line) -> bool:
    later = (line for line in file.section("[RULES]") if line.number > after.number)
    return any(line.says("RULE") and line.words[1:2] == [label] for line in later)


def _remedy(code: int, line: Line) -> str:
    """Return what to do about the faults whose cause is easily missed."""
    if code == _BAD_LEVELS:
        return "; the initial level must lie from the lowest to the highest, and those on its volume curve"
    if any(re.fullmatch(r"-?\d+,\d+", word) for word in line.words):
        return "; write a decimal point, not a comma"
    if line.section == "[ENERGY]" and line.says("PRICE", len(line.words) - 2) and line.words[-1][:1] == "-":
        return "; put negative prices into a price pattern, or into a tariff"
    if line.section == "[PUMPS]" and len(line.words) > 3 and number(line.words[3]) is not None:
        return "; this is EPANET 1's syntax: give the pump HEAD and a curve, or POWER"
    return ""
