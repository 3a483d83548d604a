"""Write site.schema.json from the model that validates site files."""

import json
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

from planner.site.model_site import ModelSite
from planner.site.schema import Site
from planner.site.spellings import spellings

SCHEMA_FILE = Path(__file__).with_name("site.schema.json")
# pydantic leaves a bound under its own name where the type has a validator. It is the field's tighter one.
BOUNDS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}


def with_standard_bounds(part: dict[str, object]) -> dict[str, object]:
    """Return a part of a schema with its bounds under the names that editors know."""
    bounds = {standard: part[own] for own, standard in BOUNDS.items() if own in part}
    return {key: value for key, value in part.items() if key not in BOUNDS} | bounds


def with_other_units(section: dict[str, Any], hidden: Collection[str]) -> dict[str, Any]:
    """Return a section's schema with the other spellings of its keys. Of a required key, any one will do."""
    others = defaultdict(list)
    for written, spelling in spellings([*section.get("properties", ()), *hidden]).items():
        if written != spelling.key and spelling.key not in hidden:
            others[spelling.key].append(written)
    patterns = {key: f"^({'|'.join(keys)})$" for key, keys in others.items()}
    if patterns:
        section["patternProperties"] = {
            pattern: in_any_unit(section["properties"][key]) | {"description": f"{key}, in another unit."}
            for key, pattern in patterns.items()
        }
    for key in [key for key in section.get("required", ()) if key in others]:
        section["required"].remove(key)
        none_given = {"propertyNames": {"not": {"enum": [key, *others[key]]}}}
        section.setdefault("allOf", []).append({"description": f"{key} is required.", "not": none_given})
    return section


def in_any_unit(part: Any) -> Any:
    """Return a key's schema without what holds only in its own unit. A bound of zero holds in all."""
    if isinstance(part, list):
        return [in_any_unit(item) for item in part]
    if not isinstance(part, dict):
        return "number" if part == "integer" else part
    dropped = {"title", "default", *(bound for bound in BOUNDS.values() if part.get(bound))}
    return {key: in_any_unit(value) for key, value in part.items() if key not in dropped}


def either_kind(plain: dict[str, Any], with_model: dict[str, Any]) -> dict[str, Any]:
    """Return the schema of a site file with a model or without. The keys that differ go by `hydraulics`."""
    keys = plain["properties"]
    differing = [key for key in keys if keys[key] != with_model["properties"].get(key)]
    model_keys = {key: with_model["properties"].get(key, False) for key in differing}
    plain_keys = {key: keys[key] for key in differing} | {"valves": False}
    return plain | {
        "properties": keys | {key: {"description": keys[key]["description"]} for key in differing},
        "required": [key for key in plain["required"] if key in with_model["required"]],
        "if": {"required": ["hydraulics"]},
        "then": {"properties": model_keys},
        "else": {"properties": plain_keys, "required": plain["required"]},
    }


def site_schema() -> str:
    heading = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "pump-planner site file"}
    kinds = [Site.model_json_schema(), ModelSite.model_json_schema()]
    plain, with_model = json.loads(json.dumps(kinds), object_hook=with_standard_bounds)
    parts = plain.pop("$defs") | with_model.pop("$defs")
    del parts["TankSection"]["required"]  # the model gives them
    schema = either_kind(plain, with_model)
    hidden = {"TankSection": ["capacity_m3"]}  # a section with a capacity takes levels too
    schema["$defs"] = {name: with_other_units(part, hidden.get(name, ())) for name, part in parts.items()}
    return json.dumps(heading | schema | heading, indent=2) + "\n"


if __name__ == "__main__":
    SCHEMA_FILE.write_text(site_schema())
