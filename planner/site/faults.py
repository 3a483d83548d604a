"""pydantic's errors in the user's words, each with a remedy."""

import re
from collections.abc import Iterator
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from planner.site.document import Fault, KeyPath
from planner.site.fields import nearest, suggest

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
    return {field.alias or name: field for name, field in model.model_fields.items()}


def inner_type(annotation: Any) -> Any:
    """Without `Annotated` and `| None`."""
    while get_origin(annotation) in (Annotated, Union, UnionType):
        annotation = get_args(annotation)[0]
    return annotation


def is_section(annotation: Any) -> bool:
    return (
        get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel)
    )


def _keys_at(model: type[BaseModel], path: KeyPath) -> dict[str, FieldInfo]:
    kind: Any = model
    for part in path:
        if is_section(kind):
            field = keys_of(kind).get(str(part))
            kind = inner_type(field and field.annotation)
        elif arguments := get_args(kind):
            kind = inner_type(arguments[-1] if get_origin(kind) is dict else arguments[0])
    return keys_of(kind) if is_section(kind) else {}


def translate(error: ValidationError, model: type[BaseModel], data: Any) -> Iterator[Fault]:
    details = error.errors(include_url=False)
    meant = {_meant(detail["loc"], model) for detail in details if detail["type"] == "extra_forbidden"}
    above_faults = {detail["loc"][:depth] for detail in details for depth in range(len(detail["loc"]))}
    for detail in details:
        path = detail["loc"]
        if detail["type"] == "missing" and path not in meant:
            yield _missing(path, model)
        elif detail["type"] == "extra_forbidden":
            yield Fault(path, _unknown(path, model))
        elif detail["type"] == "too_short" and path in above_faults:
            continue  # faulty items are not counted
        elif detail["type"] != "missing" and not _is_other_member(detail, details):
            yield Fault(_written_part(path, data), _message(detail))


def _is_other_member(detail: ErrorDetails, details: list[ErrorDetails]) -> bool:
    """A union fails once for each member. Only the member of the value's own shape is of interest."""
    *parent, member = detail["loc"] or ("",)
    wrong_shape = detail["type"] == ("float_type" if isinstance(detail["input"], dict) else "dict_type")
    return (
        wrong_shape
        and "[" in str(member)
        and any(other is not detail and other["loc"][: len(parent)] == tuple(parent) for other in details)
    )


def _meant(path: KeyPath, model: type[BaseModel]) -> KeyPath:
    """A misspelt key is one fault, not an unknown key and a missing one."""
    return (*path[:-1], nearest(str(path[-1]).partition(":")[0], _keys_at(model, path[:-1])) or "")


def _missing(path: KeyPath, model: type[BaseModel]) -> Fault:
    if isinstance(path[-1], int):
        return Fault(path[:-1], "too few items; write a pair such as [2.5, 800]")
    field = _keys_at(model, path[:-1]).get(path[-1])
    meaning = field.description if field and field.description else ""
    return Fault(path, "missing; add it" + (meaning and f": {meaning[0].lower()}{meaning[1:].rstrip('.')}"))


def _unknown(path: KeyPath, model: type[BaseModel]) -> str:
    key, keys = str(path[-1]), _keys_at(model, path[:-1])
    if ":" in key:
        return "unknown key; put a space after the colon"
    if key.lower() == "password":
        return "a password does not belong in the site file; use password_file or password_env"
    if key not in keys and len(path) > 1 and key in _keys_at(model, path[:-2]) | keys_of(model):
        return "unknown key here; it belongs further out, so indent it less"
    return f"unknown key; {suggest(key, keys)}"


def _written_part(path: KeyPath, data: Any) -> KeyPath:
    """Without the parts that validation added, such as a union's member or a limit's default."""
    written = []
    for part in path:
        if part in (range(len(data)) if isinstance(data, list) else data if isinstance(data, dict) else ()):
            data = data[part]
            written.append(part)
    return tuple(written)


def _message(detail: ErrorDetails) -> str:
    context = detail.get("ctx", {})
    if detail["type"] == "value_error":
        return str(context["error"])
    if detail["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"]) or [context["expected"]]
        return f"{_shown(detail['input'])} is not allowed; {suggest(str(detail['input']), choices)}"
    if template := _MESSAGES.get(detail["type"]):
        bounds = {key: f"{bound:.10g}" for key, bound in context.items() if isinstance(bound, int | float)}
        return template.format(value=_shown(detail["input"]), **bounds)
    return detail["msg"][:1].lower() + detail["msg"][1:]


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "keys with values"
    if isinstance(value, str):
        return f'"{value[:40]}..."' if len(value) > 40 else f'"{value}"'
    return "an empty value" if value is None else str(value).lower()
