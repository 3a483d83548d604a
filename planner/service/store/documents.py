"""Defines the stored form of the cycle's state and of a problem.

KEYS is the format: it names each stored key, apart from the attribute that holds its value. So an
attribute may be renamed here, but a key never. A key that is added needs a default, so that older
documents still open. Any other change needs a new format number and a conversion.
"""

import json
import math
from collections.abc import Mapping
from datetime import datetime
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from pydantic import TypeAdapter

from planner.model.elements import Demand, PowerStation, Pump, PumpState, Reservoir, Transfer, Well
from planner.model.plan import CostBreakdown, Plan, PowerStep, PumpStep, ReservoirStep, Step, Violation
from planner.model.problem import Notice, Problem, Provenance
from planner.model.state import Override, PlantState, PumpHistory, WellHistory
from planner.planning.state.cycle_state import CycleState, DayData, HeldPlan, PlanInputs, StateEstimate

DOCUMENT_FORMAT = 1


def _keys(named_alike: str, **attribute_by_key: str) -> dict[str, str]:
    return {key: key for key in named_alike.split()} | attribute_by_key


KEYS: dict[type, dict[str, str]] = {
    Problem: _keys(
        "site timezone currency edges price reservoirs pumps wells transfers demands power_stations"
        " not_together lookahead_steps inputs warnings"
    ),
    Reservoir: _keys(
        "name initial_m3 capacity_m3 min_m3 max_m3 end_min_m3 end_max_m3 margin_m3 top_margin_m3"
    ),
    Pump: _keys(
        "name source target states power_station max_starts min_run_minutes min_rest_minutes start_cost"
        " forced history"
    ),
    PumpState: _keys("flow_m3h power_kw"),  # each is one number, unless it differs by step
    Well: _keys(
        "name target min_m3h max_m3h levels_m3h may_switch daily_min_m3 daily_max_m3 kwh_per_m3"
        " water_cost_per_m3 power_station history",
        forced_m3h="forced",
    ),
    Transfer: _keys("name source target min_m3h max_m3h kwh_per_m3 power_station", forced_m3h="forced"),
    Demand: _keys("name source flow_m3h"),
    PowerStation: _keys("name max_kw price demand_charge_per_kw peak_kw"),
    Notice: _keys("code message"),
    Provenance: _keys("levels demand tariff"),
    PlantState: _keys("volumes_m3 pumps wells peaks_kw"),
    PumpHistory: _keys("state held_minutes starts_used"),
    WellHistory: _keys("flow_m3h drawn_m3"),
    Override: _keys("element start end state flow_m3h"),
    Plan: _keys(
        "site timezone currency plan_id revision created_at valid_from valid_until status cost lower_bound"
        " baseline_cost cost_breakdown energy_kwh inputs solver_name solver_seconds warnings violations steps"
    ),
    CostBreakdown: _keys("energy starts demand_charge water"),
    Violation: _keys("element kind start end amount unit message"),
    Step: _keys("start end price demands pumps wells transfers power_stations reservoirs"),
    PumpStep: _keys("state flow_m3h power_kw"),
    PowerStep: _keys("power_kw price"),
    ReservoirStep: _keys("volume_m3 corridor_min_m3 corridor_max_m3"),
    CycleState: _keys("revision current next", plant="estimate"),
    HeldPlan: _keys("plan problem cause", basis="inputs"),
    PlanInputs: _keys("data outages unmeasured", network="network_digest", follows="follows_revision"),
    DayData: _keys(
        "edges demands_m3h prices station_prices demand_warnings tariff_warnings", inputs="provenance"
    ),
    StateEstimate: _keys("at state read_at"),
}


def dump_memory(state: CycleState) -> str:
    """Return the document that keeps the cycle's state."""
    return _dump("memory", state)


def load_memory(text: str) -> CycleState:
    """Read the cycle's state. Raise ValueError if the text is damaged, or is from a newer version."""
    state: CycleState = _load("memory", CycleState, text)
    return state


def dump_problem(problem: Problem) -> str:
    """Return the document that keeps a problem."""
    return _dump("problem", problem)


def load_problem_json(text: str) -> Problem:
    """Read a problem. Raise ValueError if the text is damaged, or is from a newer version."""
    problem: Problem = _load("problem", Problem, text)
    return problem


def _dump(key: str, value: object) -> str:
    return json.dumps(
        {"format": DOCUMENT_FORMAT, key: _stored(value)}, separators=(",", ":"), allow_nan=False
    )


def _load(key: str, kind: type, text: str) -> Any:
    data = json.loads(text)
    if not isinstance(data, dict) or key not in data:
        raise ValueError(f"the stored text holds no {key}")
    if data.get("format") != DOCUMENT_FORMAT:
        raise ValueError(
            f"the stored {key} has format {data.get('format')}; this version reads {DOCUMENT_FORMAT}"
        )
    return _adapter(kind).validate_python(_by_attribute(kind, data[key], steps=0))


_adapter = cache(TypeAdapter)
_types_of = cache(get_type_hints)


def _stored(value: Any) -> Any:
    """Return a value as plain JSON data, under the stored keys."""
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)  # JSON has no infinity
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, Mapping):
        return {key: _stored(item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return [_stored(item) for item in value]
    data = {key: getattr(value, attribute) for key, attribute in KEYS[type(value)].items()}
    if isinstance(value, PumpState):
        data = {key: row[0] if len(set(row)) == 1 else row for key, row in data.items()}
    return _stored(data)


def _by_attribute(kind: Any, data: Any, steps: int) -> Any:
    """Return the stored data of a type under its attributes' names. pydantic then finds any damage."""
    if get_origin(kind) is UnionType:
        return _by_attribute(get_args(kind)[0], data, steps)
    if get_origin(kind) is tuple and isinstance(data, list):
        return [_by_attribute(get_args(kind)[0], item, steps) for item in data]
    if get_origin(kind) is Mapping and isinstance(data, dict):
        return {key: _by_attribute(get_args(kind)[1], item, steps) for key, item in data.items()}
    if kind not in KEYS or not isinstance(data, dict):
        return data
    if kind is Problem:
        steps = len(data["price"])
    if kind is PumpState:
        data = {key: row if isinstance(row, list) else [row] * steps for key, row in data.items()}
    return {
        attribute: _by_attribute(_types_of(kind)[attribute], data[key], steps)
        for key, attribute in KEYS[kind].items()
        if key in data
    }
