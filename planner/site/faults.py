"""Words a site file's faults for the user: each with its line, its key, the cause and a remedy."""

import re
from collections.abc import Iterator
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from planner.model.errors import InputError
from planner.site.document import Document, Fault, KeyPath
from planner.site.fields import suggest
from planner.site.hydraulics import is_from_model
from planner.site.key_units import meant_key, unit_hint
from planner.site.model_site import ModelSite
from planner.site.schema import Site

MAX_FAULTS_SHOWN = 200
MAX_MESSAGE_LENGTH = 400
MAX_VALUE_LENGTH = 40
NEEDS_MODEL = "it is for a site with an EPANET model, so add hydraulics.model or remove it"
BLANK = "no value; give one, or remove the key"

_EPANET_SECTIONS = {"tanks": "reservoirs", "pipes": "valves"}  # where a user of EPANET looks first
_MAPPING = 'expected keys with values, not {value}; write "key: value" lines, indented under this one'
_LIST = "expected a list, not {value}; write it as [a, b], or each item on a line after a dash"
_NUMBER = "{value} is not a number; write digits only, such as 12.5, with no unit"
_WHOLE = "{value} is not a whole number; write digits only, such as 3"
_SWITCH = "{value} is neither true nor false; write one of them"
_TEXT = "expected text, not {value}; put it in quotes"
_MESSAGES = {
    **dict.fromkeys(("model_type", "dict_type", "model_attributes_type"), _MAPPING),
    **dict.fromkeys(("tuple_type", "list_type", "frozen_set_type"), _LIST),
    **dict.fromkeys(("float_parsing", "float_type"), _NUMBER),
    **dict.fromkeys(("int_parsing", "int_type", "int_from_float", "int_parsing_size"), _WHOLE),
    **dict.fromkeys(("bool_parsing", "bool_type"), _SWITCH),
    **dict.fromkeys(("string_type", "path_type"), _TEXT),
    "finite_number": "{value} is not a finite number; write one such as 12.5, or leave an optional key out",
    "greater_than": "{value} is too small; use a value above {gt}",
    "greater_than_equal": "{value} is too small; use {ge} or more",
    "less_than": "{value} is too large; use a value below {lt}",
    "less_than_equal": "{value} is too large; use {le} or less",
    "too_short": "too few items; give at least {min_length}",
    "too_long": "too many items; give at most {max_length}",
}


def keys_of(model: type[BaseModel]) -> dict[str, FieldInfo]:
    """Return a section's fields by their keys in the file."""
    return {field.alias or name: field for name, field in model.model_fields.items()}


def inner_type(annotation: Any) -> Any:
    """Return a type without its `Annotated` and `| None`."""
    while get_origin(annotation) in (Annotated, Union, UnionType):
        annotation = get_args(annotation)[0]
    return annotation


def is_section(annotation: Any) -> bool:
    """Return whether a type is a section, which has keys of its own."""
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _keys_at(root: type[Site], path: KeyPath) -> dict[str, FieldInfo]:
    """Return the keys that the section at this path may have, or none if no section is there."""
    kind: Any = root
    for part in path:
        if is_section(kind):
            field = keys_of(kind).get(str(part))
            kind = inner_type(field.annotation) if field else None
        elif arguments := get_args(kind):
            kind = inner_type(arguments[-1] if get_origin(kind) is dict else arguments[0])
    fields = keys_of(kind) if is_section(kind) else {}
    return {key: field for key, field in fields.items() if not is_from_model(field)}


def validation_faults(error: ValidationError, data: Any, root: type[Site]) -> Iterator[Fault]:
    """Yield pydantic's errors on the file's `data` as faults in the user's words."""
    details = error.errors(include_url=False)
    meant = {_meant(root, detail["loc"]) for detail in details if detail["type"] == "extra_forbidden"}
    above_faults = {detail["loc"][:depth] for detail in details for depth in range(len(detail["loc"]))}
    for detail in details:
        path = detail["loc"]
        match detail["type"]:
            case "missing":
                if path not in meant:  # a misspelt key is one fault, not an unknown key and a missing one
                    yield _missing(root, path)
            case "extra_forbidden":
                yield Fault(path, _unknown(root, path))
            case "too_short" if path in above_faults:
                pass  # pydantic does not count faulty items
            case _ if not _is_other_member(detail, details):
                yield Fault(_written_part(path, data), _message(detail))


def _is_other_member(detail: ErrorDetails, details: list[ErrorDetails]) -> bool:
    """Return whether an error comes from the member of a union that has not the value's shape.

    A union fails once for each member, and only the member of the value's own shape is of interest.
    """
    *parent, member = detail["loc"] or ("",)
    wrong_shape = detail["type"] == ("float_type" if isinstance(detail["input"], dict) else "dict_type")
    return (
        wrong_shape
        and "[" in str(member)
        and any(other is not detail and other["loc"][: len(parent)] == tuple(parent) for other in details)
    )


def _meant(root: type[Site], path: KeyPath) -> KeyPath:
    """Return the path of the key that an unknown key is most likely a misspelling of."""
    key, keys = str(path[-1]).partition(":")[0], _keys_at(root, path[:-1])
    return (*path[:-1], meant_key(key, keys) or "")


def _missing(root: type[Site], path: KeyPath) -> Fault:
    """Return the fault for a missing key, with what the key means."""
    if isinstance(path[-1], int):
        return Fault(path[:-1], "too few items; write a pair such as [2.5, 800]")
    field = _keys_at(root, path[:-1]).get(path[-1])
    if not (field and field.description):
        return Fault(path, "missing; add it")
    meaning = field.description.rstrip(".")
    return Fault(path, f"missing; add it: {_lower_first(meaning)}")


def _unknown(root: type[Site], path: KeyPath) -> str:
    """Return the message for an unknown key, with the likeliest remedy."""
    key, keys = str(path[-1]), _keys_at(root, path[:-1])
    if ":" in key:
        return "unknown key; put a space after the colon"
    if key.lower() == "password":
        return "a password does not belong in the site file; use password_file or password_env"
    if root is ModelSite and len(path) == 1 and key in _EPANET_SECTIONS:
        return f"unknown key; list {key} under {_EPANET_SECTIONS[key]}"
    if key in _keys_at(ModelSite, path[:-1]):
        return f"unknown key here; {NEEDS_MODEL}"
    if key not in keys and len(path) > 1 and key in _keys_at(root, path[:-2]) | keys_of(Site):
        return "unknown key here; it belongs further out, so indent it less"
    return f"unknown key; {unit_hint(key, keys) or suggest(key, keys)}"


def _written_part(path: KeyPath, data: Any) -> KeyPath:
    """Return a path without the parts that validation added, such as a union's member."""
    written = []
    for part in path:
        if isinstance(data, list):
            data = dict(enumerate(data))
        if isinstance(data, dict) and part in data:
            data = data[part]
            written.append(part)
    return tuple(written)


def _message(detail: ErrorDetails) -> str:
    """Return one of pydantic's errors as a cause and a remedy."""
    context = detail.get("ctx", {})
    if detail["type"] == "value_error":
        return str(context["error"])
    if detail["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"]) or [context["expected"]]
        return f"{_shown(detail['input'])} is not allowed; {suggest(str(detail['input']), choices)}"
    if template := _MESSAGES.get(detail["type"]):
        bounds = {key: f"{bound:.10g}" for key, bound in context.items() if isinstance(bound, int | float)}
        return template.format(value=_shown(detail["input"]), **bounds)
    return _lower_first(detail["msg"])


def _lower_first(text: str) -> str:
    return text[:1].lower() + text[1:]


def _shown(value: Any) -> str:
    """Return a value as a message quotes it."""
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "keys with values"
    if isinstance(value, str):
        return f'"{value[:MAX_VALUE_LENGTH]}..."' if len(value) > MAX_VALUE_LENGTH else f'"{value}"'
    return "an empty value" if value is None else str(value).lower()


def refusal(path: Path, document: Document, faults: list[Fault]) -> InputError:
    """Return the error that lists the faults in the order of their lines."""
    unknown = {fault.path for fault in faults if fault.message.startswith("unknown key")}
    blank = {fault.path for fault in faults if fault.message == BLANK} - unknown
    # An empty value is told as that alone, unless its key is unknown.
    placed = [
        (fault.line or document.line_of(fault.path), fault)
        for fault in dict.fromkeys(faults)
        if (fault.message == BLANK) == (fault.path in blank)
    ]
    placed.sort(key=lambda pair: pair[0])
    messages = [f"{path}:{line}: {_describe(fault)}" for line, fault in placed[:MAX_FAULTS_SHOWN]]
    if len(placed) > MAX_FAULTS_SHOWN:
        messages.append(f"{path}: and {len(placed) - MAX_FAULTS_SHOWN} more faults")
    return InputError(*messages)


def _describe(fault: Fault) -> str:
    """Return a fault as one printable line that begins with its key."""
    parts = [f"[{part}]" if isinstance(part, int) else f".{_without_secret(part)}" for part in fault.path]
    text = f"{''.join(parts).removeprefix('.')}: {fault.message}"
    if len(text) > MAX_MESSAGE_LENGTH:
        half = MAX_MESSAGE_LENGTH // 2
        text = f"{text[:half]} ... {text[len(' ... ') - half :]}"
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _without_secret(key: str) -> str:
    """Return a key without the password that a missing colon or space has made part of it."""
    return "password" if key.lower().startswith(("password:", "password ", "password=")) else key
