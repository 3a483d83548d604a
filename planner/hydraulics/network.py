"""Reads an EPANET model from its file, and describes it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from planner.hydraulics import process
from planner.hydraulics.description import Network
from planner.hydraulics.inp import InputFile, Line, number
from planner.hydraulics.reading import faults
from planner.hydraulics.reading.doubts import doubts
from planner.hydraulics.reading.repairs import repair
from planner.hydraulics.reading.survey import survey
from planner.hydraulics.reading.trial import try_out
from planner.ingest.limits import MEGABYTE, enforce
from planner.ingest.text import decode
from planner.model.errors import InputError, explain_os_error
from planner.model.hydraulics import ModelFile

MODEL_BYTES = 16 * MEGABYTE
MODEL_LINES = 500_000
READING_SECONDS = 60.0
_LINE_END = re.compile(r"\r*\n|\r")


def read_model(path: Path) -> Network:
    """Return the description of the model in a file, or raise an InputError with the line and the cause."""
    with explain_os_error(f"{path}: cannot read the model"):
        enforce(str(path), path.stat().st_size, MODEL_BYTES, "bytes")
        if not path.is_file():  # a pipe or a device might never end
            raise InputError(f"{path}: cannot read the model: it is not a file")
        text = decode(path.read_bytes()).text
    # A byte-order mark would hide a heading. Old editors end a file with Ctrl-Z, or fill it up with zeros.
    text = _LINE_END.sub("\n", text).replace("\ufeff", "").rstrip("\0\x1a")
    enforce(str(path), text.count("\n"), MODEL_LINES, "lines")
    if "\0" in text:
        raise InputError(f"{path}: this is no text; in EPANET, write the model with File > Export > Network")
    return describe(ModelFile.of(path.name, text))


@lru_cache(maxsize=4)
def describe(written: ModelFile) -> Network:
    """Return the description of a model's text. One that is repaired already stays as it is."""
    return process.call(written, _examine, written, seconds=READING_SECONDS)


def _examine(written: ModelFile) -> Network:
    """Check, repair and survey a model as it was written. This runs in the engine's process."""
    file = InputFile(written.name, written.text)
    faults.check_size(file)
    repairs = repair(file)
    faults.check_words(file)
    faults.check_in_engine(file)
    network = survey(ModelFile.of(file.name, file.text), _stated_speeds(file))
    faults.refuse(file, _shapeless_tanks(file, network))
    return try_out(file, replace(network, doubts=(*repairs, *doubts(file, network))))


def _stated_speeds(file: InputFile) -> dict[str, float]:
    places = ((line, line.pump_keyword("SPEE")) for line in file.section("[PUMPS]"))
    return {line.words[0]: number(line.words[place + 1]) or 0 for line, place in places if place}


def _shapeless_tanks(file: InputFile, network: Network) -> Iterator[tuple[Line, str]]:
    """Yield the tanks whose level cannot be told from their volume."""
    for line in file.section("[RESERVOIRS]", "[TANKS]"):
        tank = network.tanks.get(line.words[0])
        if tank and not all(low < high for low, high in pairwise(tank.shape.volumes_m3)):
            yield line, f"the volume of tank {line.words[0]} must rise from its lowest level to its highest"
