"""The JSON form of the cycle's memory and of a problem.

The fields are those of the data classes. A field that is added needs a default, so that older text
still opens; any other change needs a new format number and a conversion here.
"""

import json
from datetime import datetime
from functools import cache
from typing import Any

from pydantic import TypeAdapter

from planner.model.problem import Problem
from planner.planning.state.cycle_state import CycleState

SAVED_FORMAT = 1


def dump_memory(memory: CycleState) -> str:
    return _dump("memory", memory)


def load_memory(text: str) -> CycleState:
    memory: CycleState = _load("memory", text)
    return memory


def dump_problem(problem: Problem) -> str:
    return _dump("problem", problem)


def load_problem_json(text: str) -> Problem:
    problem: Problem = _load("problem", text)
    return problem


def _dump(key: str, value: CycleState | Problem) -> str:
    return json.dumps({"format": SAVED_FORMAT, key: _plain(value)}, separators=(",", ":"), allow_nan=False)


def _load(key: str, text: str) -> Any:
    """Raises ValueError for text that is damaged, or was written by a newer version."""
    data = json.loads(text)
    if not isinstance(data, dict) or key not in data:
        raise ValueError(f"the stored text holds no {key}")
    if data.get("format") != SAVED_FORMAT:
        raise ValueError(
            f"the stored {key} has format {data.get('format')}; this version reads {SAVED_FORMAT}"
        )
    return _adapter(key).validate_python(data[key])


@cache
def _adapter(key: str) -> TypeAdapter[Any]:
    return TypeAdapter(CycleState if key == "memory" else Problem)


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if abs(value) < float("inf") else str(value)  # JSON has no infinity
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, datetime):
        return value.isoformat()
    if names := getattr(value, "_fields", None) or getattr(value, "__dataclass_fields__", None):
        return {name: _plain(getattr(value, name)) for name in names}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return {key: _plain(item) for key, item in value.items()}
