"""Reads a site file into a Site, or reports all its faults at once."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import TypeAdapter, ValidationError

from planner.hydraulics.description import Network
from planner.ingest.sources import Inputs
from planner.model.errors import InputError
from planner.model.hydraulics import ModelFile
from planner.site.conversion import convert_units
from planner.site.document import Document, Fault, read_document
from planner.site.faults import BLANK, inner_type, is_section, keys_of, refusal, validation_faults
from planner.site.fields import FileContext
from planner.site.model_keys import fitted, unplannable
from planner.site.model_site import ModelSite
from planner.site.relations import relation_faults, size_faults
from planner.site.schema import KINDS, HorizonSection, Site

FileName = str | PathLike[str]

_BY_NAME = (*KINDS, "valves")  # the sections that list elements by name
_NETWORK_KEYS = (*_BY_NAME, "not_together", "outages", "forced", "limits", "baseline", "inputs")


def load_site(
    path: FileName,
    *,
    demand: FileName | None = None,
    tariff: FileName | None = None,
    model: ModelFile | None = None,
) -> Site:
    """Return the Site that a file describes, or raise InputError with every fault in it.

    `demand` and `tariff` replace the file or topic of those inputs, and keep their other settings. `model`
    stands in for the file that `hydraulics.model` names.
    """
    path = Path(path)
    document = _read(path)
    _use_file(document.data, "demand", demand)
    _use_file(document.data, "tariff", tariff)
    if oversize := list(size_faults(document.data)):
        raise refusal(path, document, document.faults + oversize)
    network = _read_network(path, document, model) if "hydraulics" in document.data else None
    root = ModelSite if network else Site
    shapes = {name: tank.shape for name, tank in network.tanks.items()} if network else {}
    conversion = convert_units(document.data, root, shapes)
    data, found = fitted(conversion.data, network) if network else (conversion.data, [])
    site, invalid = _validated(root, data, _file_context(path, data, network))
    if network and isinstance(site, ModelSite):
        site = site.resolved(network)
    if faults := document.faults + conversion.as_written([*found, *invalid, *relation_faults(site, data)]):
        raise refusal(path, document, faults)
    site._path = path.absolute()
    return site


def load_settings(path: FileName) -> Site:
    """Return a Site that tells where its store is, and how it is shown, even if its model cannot be read.

    A site with a model comes without its elements and inputs. Any other comes whole.
    """
    path = Path(path)
    document = _read(path)
    if "hydraulics" not in document.data:
        return load_site(path)
    settings = {key: value for key, value in document.data.items() if key not in _NETWORK_KEYS}
    conversion = convert_units(settings, ModelSite, {})
    site, invalid = _validated(ModelSite, conversion.data, _file_context(path, conversion.data, None))
    if faults := document.faults + conversion.as_written(invalid):
        raise refusal(path, document, faults)
    site._path = path.absolute()
    return site


def _read(path: Path) -> Document:
    """Return a site file's document with its empty values settled, or raise InputError if it has no keys."""
    if path.suffix.lower() == ".inp":
        raise InputError(f"{path}: this is a model; `pump-planner init FOLDER --model` writes its site file")
    document = read_document(path)
    if not isinstance(document.data, dict):
        cause = "the file is empty" if document.data is None else 'the file holds no "key: value" lines'
        raise InputError(f"{path}:1: {cause}; `pump-planner init` writes a site file to start from")
    document.faults += _settle_blanks(document)
    return document


def _read_network(path: Path, document: Document, model: ModelFile | None) -> Network:
    """Return the description of the site's model. Without it, no other key can be judged."""
    from planner.hydraulics.network import describe, read_model  # an ordinary site starts sooner

    section = document.data["hydraulics"]
    name = section.get("model") if isinstance(section, dict) else None
    place = "hydraulics", "model"
    if not (name and isinstance(name, str)):
        faults = [Fault(place, "missing; name the EPANET file, as in hydraulics: {model: town.inp}")]
    elif not (model or os.path.isfile(path.parent / name)):  # noqa: PTH113 - never raises
        faults = [Fault(place, f"no file {path.parent / name}; give its path from the site file's folder")]
    else:
        network = describe(model) if model else read_model(path.parent / name)
        faults = [Fault(place, f"{name} {cause}") for cause in unplannable(network)]
    if faults:
        raise refusal(path, document, document.faults + faults)
    return network


def _validated(root: type[Site], data: dict[str, Any], context: FileContext) -> tuple[Site, list[Fault]]:
    """Return the Site and no faults, or else a draft of it and the faults of its sections."""
    try:
        return root.model_validate(data, context=context), []
    except ValidationError as error:
        return _draft(root, data, context), list(validation_faults(error, data, root))


def _use_file(data: dict[str, Any], name: str, file: FileName | None) -> None:
    """Make the input `name` read from this file, if one is given."""
    if file is None or not isinstance(inputs := data.setdefault("inputs", {}), dict):
        return
    if isinstance(source := inputs.get(name) or {}, dict):
        inputs[name] = source | {"csv": str(Path(file).absolute()), "mqtt": None}


def _settle_blanks(document: Document) -> Iterator[Fault]:
    """Drop empty sections, give empty elements no keys, and yield a fault for any other empty value.

    Such a value may be a limit that someone forgot.
    """
    for path in document.blanks:
        if len(path) == 1 and path[0] in keys_of(Site):
            document.data.pop(path[0], None)
        elif len(path) == 2 and path[0] in _BY_NAME and isinstance(document.data.get(path[0]), dict):
            document.data[path[0]][path[1]] = {}
        else:
            yield Fault(path, BLANK)


def _file_context(path: Path, data: dict[str, Any], network: Network | None) -> FileContext:
    """Return what validators need to know of the whole file, taken from its unvalidated data."""
    names = {key: list(data.get(key, ())) for key in KINDS if isinstance(data.get(key, {}), dict)}
    if any(key not in keys_of(Site) for key in data):  # a misspelt section would fail every reference to it
        names = {key: found for key, found in names.items() if key in data}
    if "pumps" in names and isinstance(data.get("valves"), dict):  # an outage or a group may name one
        names["pumps"] += data["valves"]
    context = FileContext(
        folder=path.absolute().parent, names=names, valves=network.valves if network else ()
    )
    with suppress(ValidationError):
        horizon = HorizonSection.model_validate(data.get("horizon", {}))
        context = replace(context, start=horizon.start, step_minutes=horizon.step_minutes)
    return context


def _draft(root: type[Site], data: dict[str, Any], context: FileContext) -> Site:
    """Return a Site of only the valid parts, so that their relations can be checked all the same.

    A faulty item of a list stays as None, so that the others keep their places.
    """
    parts: dict[str, Any] = {"reservoirs": {}, "timezone": "UTC", "hydraulics": None}
    for key, field in keys_of(root).items():
        value, arguments = data.get(key), get_args(field.annotation)
        if key in _BY_NAME and isinstance(value, dict):
            found = {name: _valid(arguments[1], item, context) for name, item in value.items()}
            parts[key] = {name: element for name, element in found.items() if element}
        elif get_origin(field.annotation) is tuple and is_section(arguments[0]) and isinstance(value, list):
            parts[key] = tuple(_valid(arguments[0], item, context) for item in value)
        elif key == "inputs" and isinstance(value, dict):
            parts[key] = Inputs.model_construct(**_valid_inputs(value, context))
        elif key in data and (part := _valid(field.rebuild_annotation(), value, context)):
            parts[key] = part
    return root.model_construct(**parts)


def _valid_inputs(inputs: dict[str, Any], context: FileContext) -> dict[str, Any]:
    """Return each input with only its valid keys, so that a faulty key hides no conflict of its unit."""
    route = {"csv": "-", "mqtt": None}  # each input needs one to be valid
    sources = {}
    for name, field in keys_of(Inputs).items():
        if isinstance(written := inputs.get(name), dict):
            model = inner_type(field.annotation)
            valid = {
                key: value for key, value in written.items() if _valid(model, {key: value} | route, context)
            }
            sources[name] = _valid(model, valid | route, context)
    return sources


def _valid(annotation: Any, value: Any, context: FileContext) -> Any:
    """Return the value validated as this type, or None if it is faulty."""
    with suppress(ValidationError):
        if is_section(annotation):
            return annotation.model_validate(value, context=context)
        return TypeAdapter(annotation).validate_python(value, context=context)
    return None
