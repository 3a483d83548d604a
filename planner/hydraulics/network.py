"""Reads an EPANET model from its file, and describes it."""

from functools import lru_cache
from pathlib import Path

from planner.hydraulics import process
from planner.hydraulics.description import Network
from planner.hydraulics.survey import survey
from planner.ingest.text import decode
from planner.model.errors import explain_os_error
from planner.model.hydraulics import ModelFile


def read_model(path: Path) -> Network:
    """Return the description of the model in a file, or raise an InputError with the line and the cause."""
    with explain_os_error(f"{path}: cannot read the model"):
        data = path.read_bytes()
    return describe(ModelFile.of(path.name, decode(data).text.removeprefix("\ufeff")))


@lru_cache(maxsize=4)
def describe(model: ModelFile) -> Network:
    """Return the description of a model that has been read already."""
    return process.call(model, survey, model, {})
