"""Defines the stored form of every object that the store keeps.

`KEYS` is the format. It names each stored key apart from the attribute that holds its value, so an
attribute may be renamed, but a key never. A new field gets one line in `ADDED_KEYS`. Any other change
needs a new format number and a conversion. The history keeps a plan as it was published, in the public
form of `Plan.to_dict`. A document names an EPANET model by its digest, and the store keeps the text apart.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date, time
from functools import cache
from operator import methodcaller
from types import UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin, get_type_hints

from pydantic import TypeAdapter

from planner.ingest.readings.reading import Reading
from planner.model.elements import (
    Demand,
    DemandCharge,
    Displaced,
    Habit,
    LaterCost,
    Link,
    PowerStation,
    Pump,
    PumpState,
    Reservoir,
    Transfer,
    VolumeLimit,
    Well,
)
from planner.model.hydraulics import Hydraulics, ModelFile, PumpDrive, Tank
from planner.model.plan import (
    CostBreakdown,
    HydraulicStep,
    Plan,
    PowerStep,
    PumpStep,
    ReservoirStep,
    Step,
    Violation,
)
from planner.model.problem import Notice, Problem, Provenance
from planner.model.state import Departure, Override, PlantState, PumpHistory, WellHistory
from planner.model.units import Display, Unit
from planner.planning.state.cycle_state import (
    Course,
    CycleState,
    DayData,
    HeldPlan,
    PlanInputs,
    Rival,
    StateEstimate,
)
from planner.planning.state.disputes import Dispute, Hearing
from planner.planning.state.gauge import Gauge
from planner.planning.state.standstill import Mark
from planner.service.store.released import holds_readings, without_readings

DOCUMENT_FORMAT = 1
Stored = TypeVar("Stored")
_TITLES: dict[type, str] = {CycleState: "memory", Problem: "problem"}  # the key of a document's content
write_time = methodcaller("isoformat")  # for the `default` of json.dumps
_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)
_types_of = cache(get_type_hints)


def _keys(named_alike: str, **attribute_by_key: str) -> dict[str, str]:
    """Return each stored key's attribute: first the keys that are named as theirs, then `key="attribute"`."""
    return {key: key for key in named_alike.split()} | attribute_by_key


KEYS: dict[type, dict[str, str]] = {
    Problem: _keys(
        "site timezone currency edges price reservoirs pumps wells transfers demands power_stations"
        " not_together lookahead_steps inputs warnings"
    ),
    Hydraulics: _keys(
        "model model_seconds step_seconds tanks drives valves demand_patterns default_pressure_m"
        " min_pressure_m avoid_full_tanks controlled"
    ),
    ModelFile: _keys("name digest"),
    Display: _keys("volume flow level pressure power tanks"),
    Unit: _keys("label factor decimals"),
    Tank: _keys("name levels_m volumes_m3"),
    PumpDrive: _keys("name speeds price power_station"),
    HydraulicStep: _keys("levels_m valves automatic_pumps demand_m3h lowest_pressure_m lowest_pressure_at"),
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
    Displaced: _keys("setting by"),
    Demand: _keys("name source flow_m3h"),
    PowerStation: _keys("name max_kw price"),
    DemandCharge: _keys(
        "key per_kw applies peak_kw expected_kw usual_kw given_kw period_end period_days when"
    ),
    VolumeLimit: _keys("per start end used_m3 days_after min_m3 max_m3"),
    LaterCost: _keys("aim_m3 lines"),
    Habit: _keys("name never on_below_m3 off_above_m3 timer"),
    Notice: _keys("code message"),
    Provenance: _keys("levels demand tariff"),
    PlantState: _keys("volumes_m3 pumps wells peaks_kw"),
    PumpHistory: _keys("state held_minutes starts_used"),
    WellHistory: _keys("flow_m3h drawn_m3"),
    Departure: _keys("minutes ordered_m3h given_m3h"),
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
    Rival: _keys("state counted"),
    Course: _keys("seconds volumes_m3"),
    PlanInputs: _keys("data outages unmeasured", network="network_digest", follows="follows_revision"),
    DayData: _keys(
        "edges demands_m3h prices station_prices demand_warnings tariff_warnings", inputs="provenance"
    ),
    StateEstimate: _keys("at state read_at"),
    Gauge: _keys(
        "reading_m3 since readings offset_m3 credit_m3 demand_m3 stuck misses_m3 bias_m3 error_m3 jitter_m3"
        " least_change_m3 standstills"
    ),
    Mark: _keys("at reading_m3 flows_m3 demand_m3"),
    Dispute: _keys("reading doubted owed_m3 hearings"),
    Hearing: _keys("since votes rise_m3 has_moved miss_m3 slack_m3 gaps_m3"),
    Reading: _keys("element value time unit origin retained"),
}
# The fields that came after the first release. Each needs a default, which it takes when an older store is
# opened. A class has one line, and one for `Link` serves all three kinds.
ADDED_KEYS: dict[type, dict[str, str]] = {
    # As in: Pump: _keys("first_new_field second_new_field"),
    Problem: _keys("hydraulics display habits notes"),
    Reservoir: _keys("min_turnover_m3 earlier_m3 later_cost water_value"),
    Transfer: _keys("may_stop"),
    Demand: _keys("share"),
    PowerStation: _keys("charges other_kw export_price limited"),
    Plan: _keys("later_cost notes"),
    PowerStep: _keys("metered_kw"),
    DayData: _keys("others_kw load_warnings"),
    PlanInputs: _keys("ahead_digest"),
    Step: _keys("hydraulics"),
    PlantState: _keys("controlled draws_m3 ranges_m3"),
    HeldPlan: _keys("course rivals"),
    StateEstimate: _keys("gauges disputes"),
    Gauge: _keys("flows_m3 trail suspect_m3"),
    Dispute: _keys("peaks_kw"),
    Override: _keys("forced max_kw"),
    Link: _keys("displaced"),
    Pump: _keys("may_switch"),
    Well: _keys("stuck_m3h volume_limits left_m3 due_m3 later_cost held_cost"),
    WellHistory: _keys("share stuck_m3h departure unread_minutes noise"),
}


def dump_document(value: CycleState | Problem) -> str:
    """Return the document that keeps the cycle's state or a problem."""
    document = {"format": DOCUMENT_FORMAT, _TITLES[type(value)]: to_stored(value)}
    return json.dumps(document, separators=(",", ":"), default=write_time)


def load_document(kind: type[Stored], text: str) -> Stored:
    """Read the cycle's state or a problem. Raise ValueError if it is damaged, or is from a newer version."""
    data, title = json.loads(text), _TITLES[kind]
    if not isinstance(data, dict) or title not in data:
        raise ValueError(f"the stored text holds no {title}")
    if (found := data.get("format")) != DOCUMENT_FORMAT:
        raise ValueError(f"the stored {title} has format {found}; this version reads {DOCUMENT_FORMAT}")
    value: Any = from_stored(kind, data[title])
    if isinstance(value, CycleState) and holds_readings(data[title]):
        value = without_readings(value)
    return cast(Stored, value)


def load_cycle_state(document: str, text_of: Callable[[str], str]) -> CycleState:
    """Read the cycle's state, with the text of each plan's model."""
    state = load_document(CycleState, document)
    current, coming = (
        held and replace(held, problem=with_model_text(held.problem, text_of))
        for held in (state.current, state.next)
    )
    return replace(state, current=current, next=coming)


def with_model_text(problem: Problem, text_of: Callable[[str], str]) -> Problem:
    """Return a stored problem with the text of its model, which `text_of` finds by its digest."""
    if (hydraulics := problem.hydraulics) is None:
        return problem
    model = replace(hydraulics.model, text=text_of(hydraulics.model.digest))
    return replace(problem, hydraulics=replace(hydraulics, model=model))


def to_stored(value: Any) -> Any:
    """Return a value with each object in it turned into a dict, under the stored keys. Times stay."""
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)  # JSON has no infinity
    if value is None or isinstance(value, str | int | date | time):
        return value
    if isinstance(value, Mapping):
        return {str(key): to_stored(item) for key, item in value.items()}  # a key may be a date
    if type(value) in (tuple, list):
        return [to_stored(item) for item in value]
    data = {key: getattr(value, attribute) for key, attribute in keys_of(type(value)).items()}
    if isinstance(value, PumpState):
        data |= {key: data[key][0] for key in KEYS[PumpState] if len(set(data[key])) == 1}
    if isinstance(value, PowerStation):  # the first release has one charge, in two keys of the station's own
        first = value.charges[0] if value.charges else DemandCharge(key="", per_kw=0.0)
        data |= {"demand_charge_per_kw": first.per_kw, "peak_kw": first.peak_kw}
    if isinstance(value, tuple):  # the first release refuses a key that it does not know in a named tuple
        data = {key: item for key, item in data.items() if item is not None or key in KEYS[type(value)]}
    return to_stored(data)


def from_stored(kind: type[Stored], data: Any) -> Stored:
    """Return the object that stored data describes. pydantic raises a ValueError for any damage."""
    value: Stored = _adapter(kind).validate_python(_by_attribute(kind, data, steps=0))
    return value


def keys_of(kind: type) -> dict[str, str]:
    """Return the attribute of a stored class for each of its keys."""
    keys = dict(KEYS[kind])
    for base, added in ADDED_KEYS.items():
        if issubclass(kind, base):
            keys |= added
    return keys


def _by_attribute(kind: Any, data: Any, steps: int) -> Any:
    """Return the stored data of a type with its keys replaced by the attributes' names, at every depth."""
    parts = get_args(kind)
    if get_origin(kind) in (UnionType, Union):  # a type or None
        return _by_attribute(parts[0], data, steps)
    if parts and isinstance(data, list):
        return [_by_attribute(parts[0], item, steps) for item in data]
    if parts and isinstance(data, dict):
        return {name: _by_attribute(parts[-1], item, steps) for name, item in data.items()}
    if kind not in KEYS or not isinstance(data, dict):
        return data
    if kind is Problem:
        steps = len(data["price"])
    if kind is PumpState:
        data = data | {key: [data[key]] * steps for key in KEYS[kind] if not isinstance(data[key], list)}
    attributes = {
        attribute: _by_attribute(_types_of(kind)[attribute], data[key], steps)
        for key, attribute in keys_of(kind).items()
        if key in data
    }
    if kind is PowerStation and "charges" not in data and (per_kw := data.get("demand_charge_per_kw")):
        attributes["charges"] = [{"key": data.get("name"), "per_kw": per_kw, "peak_kw": data.get("peak_kw")}]
    return attributes
