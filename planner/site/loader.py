"""A site file becomes a Site, or all its faults at once."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from pydantic import TypeAdapter, ValidationError

from planner.ingest.sources import Inputs
from planner.model.errors import InputError
from planner.site.document import Document, Fault, read_document
from planner.site.faults import inner_type, is_section, keys_of, translate
from planner.site.fields import Surroundings
from planner.site.relations import relation_faults, size_faults
from planner.site.schema import KINDS, HorizonSection, Site

MAX_FAULTS_SHOWN = 200
MAX_MESSAGE_LENGTH = 400
_BLANK = "no value; give one, or remove the key"

FileName = str | PathLike[str]


def load_site(path: FileName, *, demand: FileName | None = None, tariff: FileName | None = None) -> Site:
    """`demand` and `tariff` replace the file or topic of those inputs, and keep their other settings."""
    path = Path(path)
    document = read_document(path)
    if not isinstance(document.data, dict):
        cause = "the file is empty" if document.data is None else 'the file holds no "key: value" lines'
        raise InputError(f"{path}:1: {cause}; `pump-planner init` writes a site file to start from")
    faults = [*document.faults, *_settle_blanks(document)]
    _use_file(document.data, "demand", demand)
    _use_file(document.data, "tariff", tariff)
    if oversize := list(size_faults(document.data)):
        raise _refusal(path, document, faults + oversize)
    site, more = _validate(document.data, _surroundings(path, document.data))
    if faults := [*faults, *more, *relation_faults(site, document.data)]:
        raise _refusal(path, document, faults)
    site._path = path.absolute()
    return site


def _use_file(data: dict[str, Any], name: str, file: FileName | None) -> None:
    if file is None or not isinstance(inputs := data.setdefault("inputs", {}), dict):
        return
    if isinstance(source := inputs.get(name) or {}, dict):
        inputs[name] = source | {"csv": str(Path(file).absolute()), "mqtt": None}


def _settle_blanks(document: Document) -> Iterator[Fault]:
    """An empty section is absent. Any other empty value may be a limit that someone forgot."""
    keys = keys_of(Site)
    for path in document.blanks:
        if len(path) == 1 and path[0] in keys:
            document.data.pop(path[0], None)
        elif len(path) == 2 and path[0] in KINDS and isinstance(document.data[path[0]], dict):
            document.data[path[0]][path[1]] = {}
        else:
            yield Fault(path, _BLANK)


def _surroundings(path: Path, data: dict[str, Any]) -> Surroundings:
    names = {key: list(data.get(key, ())) for key in KINDS if isinstance(data.get(key, {}), dict)}
    if any(key not in keys_of(Site) for key in data):  # a misspelt section would fail every reference to it
        names = {key: found for key, found in names.items() if key in data}
    around = Surroundings(folder=path.absolute().parent, names=names)
    with suppress(ValidationError):
        horizon = HorizonSection.model_validate(data.get("horizon", {}))
        around = replace(around, start=horizon.start, step_minutes=horizon.step_minutes)
    return around


def _validate(data: dict[str, Any], around: Surroundings) -> tuple[Site, list[Fault]]:
    try:
        return Site.model_validate(data, context=around), []
    except ValidationError as error:
        return _draft(data, around), list(translate(error, Site, data))


def _draft(data: dict[str, Any], around: Surroundings) -> Site:
    """A Site of those parts that are sound, so that their relations can be checked all the same."""
    parts: dict[str, Any] = {"reservoirs": {}, "timezone": "UTC"}
    for key, field in keys_of(Site).items():
        value, arguments = data.get(key), get_args(field.annotation)
        if key in KINDS and isinstance(value, dict):
            found = {name: _sound(arguments[1], item, around) for name, item in value.items()}
            parts[key] = {name: element for name, element in found.items() if element}
        elif get_origin(field.annotation) is tuple and is_section(arguments[0]) and isinstance(value, list):
            parts[key] = tuple(_sound(arguments[0], item, around) for item in value)
        elif key == "inputs" and isinstance(value, dict):
            parts[key] = Inputs.model_construct(**_sound_inputs(value, around))
        elif key in data and (
            part := _sound(Annotated[field.annotation, None, *field.metadata], value, around)
        ):
            parts[key] = part
    return Site.model_construct(**parts)


def _sound_inputs(inputs: dict[str, Any], around: Surroundings) -> dict[str, Any]:
    """A fault in one key of an input must not hide what its unit conflicts with."""
    sources = {}
    for name, field in keys_of(Inputs).items():
        if isinstance(written := inputs.get(name), dict):
            model, route = inner_type(field.annotation), {"csv": "-", "mqtt": None}
            sound = {
                key: value for key, value in written.items() if _sound(model, {key: value} | route, around)
            }
            sources[name] = _sound(model, sound | route, around)
    return sources


def _sound(annotation: Any, value: Any, around: Surroundings) -> Any:
    with suppress(ValidationError):
        if is_section(annotation):
            return annotation.model_validate(value, context=around)
        return TypeAdapter(annotation).validate_python(value, context=around)
    return None


def _refusal(path: Path, document: Document, faults: list[Fault]) -> InputError:
    unknown = {fault.path for fault in faults if fault.message.startswith("unknown key")}
    blank = {fault.path for fault in faults if fault.message == _BLANK} - unknown
    placed = [
        (fault.line or document.line_of(fault.path), fault)
        for fault in dict.fromkeys(faults)
        if (fault.message == _BLANK) == (fault.path in blank)
    ]
    placed.sort(key=lambda pair: pair[0])
    messages = [f"{path}:{line}: {_describe(fault)}" for line, fault in placed[:MAX_FAULTS_SHOWN]]
    if len(placed) > MAX_FAULTS_SHOWN:
        messages.append(f"{path}: and {len(placed) - MAX_FAULTS_SHOWN} more faults")
    return InputError(*messages)


def _describe(fault: Fault) -> str:
    """One printable line. A key with a colon in it holds its value too, which may be a secret."""
    parts = [f"[{part}]" if isinstance(part, int) else f".{_without_secret(part)}" for part in fault.path]
    text = f"{''.join(parts).removeprefix('.')}: {fault.message}"
    text = text if len(text) <= MAX_MESSAGE_LENGTH else f"{text[:200]} ... {text[-195:]}"
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _without_secret(key: str) -> str:
    return "password" if key.lower().startswith(("password:", "password ", "password=")) else key
