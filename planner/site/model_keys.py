"""Fits a site file's data to its model: refuses what the model lacks, and adds the model's values."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError

from planner.hydraulics.description import ModelTank, Network
from planner.site.document import Fault, KeyPath
from planner.site.faults import keys_of
from planner.site.fields import suggest
from planner.site.hydraulics import (
    ROUNDING_SHARE,
    ModelPumpSection,
    PatternSection,
    TankSection,
    ValveSection,
    is_from_model,
)
from planner.site.model_site import ModelSite
from planner.site.schema import KINDS
from planner.site.times import TimedLimit

Data = dict[str, Any]

_SECTIONS: dict[str, type[BaseModel]] = {
    "reservoirs": TankSection,
    "pumps": ModelPumpSection,
    "valves": ValveSection,
    "demands": PatternSection,
}
# Why a key of an ordinary site has no place beside a model.
_GIVEN_BY_MODEL = {
    "wells": "a well is part of the model, as a reservoir with a pump or as a negative demand",
    "transfers": "a transfer is part of the model; list a pipe or a valve under valves to schedule it",
    "states": "EPANET gives the flows and powers; a pump takes speeds for several states",
    **dict.fromkeys(("from", "to"), "the model says where the water goes"),
    **dict.fromkeys(("area_m2", "curve", "capacity_m3"), "the model gives the tank's shape"),
    "power_station": "a valve draws no power",
}


def unplannable(network: Network) -> Iterator[str]:
    """Yield each reason why no plan can be made for a model, as a sentence that lacks the model's name."""
    if not network.pumps:
        yield (
            "has no pump, so there is nothing to schedule; if a negative demand or a reservoir stands for a "
            "pumped supply, model it as a reservoir with a pump"
        )
    elif not network.tanks:
        yield (
            "has no tank, so no pumping can move to cheaper hours; to EPANET a reservoir, or a tank with a "
            "diameter of 0, is an endless source"
        )
    sizes = ("tanks", len(network.tanks), "reservoirs"), ("pumps", len(network.pumps), "pumps")
    for noun, count, key in sizes:
        if count > KINDS[key]:
            yield f"has {count} {noun}, and a site has at most {KINDS[key]}; split the network"


def fitted(written: Data, network: Network) -> tuple[Data, list[Fault]]:
    """Return the data with every tank and pump of the model, and the faults of what had to be left out."""
    faults: list[Fault] = []
    data = _without_model_keys(written, ModelSite, (), faults)
    for key, section in _SECTIONS.items():
        if not isinstance(elements := data.get(key, {}), dict):
            continue  # validation says so
        unknown = dict(_unknown_ids(key, elements, network))
        faults += [Fault((key, name), message) for name, message in unknown.items()]
        given = {
            name: _without_model_keys(keys, section, (key, name), faults)
            for name, keys in elements.items()
            if name not in unknown
        }
        taking_part = {"reservoirs": network.tanks, "pumps": network.pumps}.get(key, ())
        data[key] = {name: {} for name in taking_part} | given
    for name, tank in network.tanks.items() if isinstance(data["reservoirs"], dict) else ():
        if isinstance(keys := data["reservoirs"][name], dict):
            data["reservoirs"][name] = _tank_keys(keys, tank, faults)
    return data, faults


def _without_model_keys(written: Any, section: type[BaseModel], path: KeyPath, faults: list[Fault]) -> Any:
    """Return a section's data without the keys that the model settles, and add a fault for each."""
    if not isinstance(written, dict):
        return written
    fields = keys_of(section)
    refused = [key for key in written if key in fields and is_from_model(fields[key])]
    for key in refused:
        cause = _GIVEN_BY_MODEL.get(key, "the model settles it")
        faults.append(Fault((*path, key), f"not for a site with a model: {cause}. Remove the key"))
    return {key: value for key, value in written.items() if key not in refused}


def _unknown_ids(key: str, names: Collection[str], network: Network) -> Iterator[tuple[str, str]]:
    """Yield each name in a section that is no ID of that kind in the model, with the cause and a remedy."""
    kinds = {
        "reservoirs": ("tank", network.tanks),
        "pumps": ("pump", network.pumps),
        "valves": ("valve or pipe", network.valves),
    }
    if key not in kinds:
        return
    noun, known = kinds[key]
    for name in (name for name in names if name not in known):
        if key == "reservoirs" and name in network.sources:
            yield name, f'"{name}" is a source of fixed head in the model, not a tank; remove it'
        elif key == "valves" and name in network.check_valves:
            yield name, f'"{name}" has a check valve, and EPANET cannot switch such a pipe; remove it'
        elif key != "reservoirs" and (name in network.pumps or name in network.valves):
            kind, section = ("a pump", "pumps") if name in network.pumps else ("a valve or pipe", "valves")
            yield name, f'"{name}" is {kind} in the model; move it under {section}'
        else:
            remedy = suggest(name, known) if known else "remove it"
            yield name, f'no {noun} "{name}" in {network.model.name}; {remedy}'


def _tank_keys(written: Data, tank: ModelTank, faults: list[Fault]) -> Data:
    """Return a tank's keys with the model's values in place of absent or impossible ones."""
    shape, keys = tank.shape, dict(written)
    lowest_m3, full_m3 = shape.volumes_m3[0], shape.volumes_m3[-1]
    for key in ("min_m3", "max_m3", "initial_m3", "end_min_m3"):
        if message := _outside(key, _volumes_m3(keys.get(key)), lowest_m3, full_m3):
            faults.append(Fault(("reservoirs", shape.name, key), message))
            del keys[key]
    defaults = {"min_m3": lowest_m3, "max_m3": full_m3, "initial_m3": shape.volume_m3(tank.initial_m)}
    for key in ("min_m3", "max_m3"):
        if isinstance(keys.get(key), dict):  # a table by time
            keys[key] = {"default": defaults[key]} | keys[key]
    settled = {"ends_as_it_starts": "end_min_m3" not in keys, "capacity_m3": full_m3 * (1 + ROUNDING_SHARE)}
    return defaults | keys | settled


def _outside(key: str, volumes_m3: Collection[float], lowest_m3: float, full_m3: float) -> str | None:
    """Return the fault of volumes that a tank cannot have. A lower limit below its range does no harm."""
    least, most = min(volumes_m3, default=full_m3), max(volumes_m3, default=full_m3)
    if most > full_m3 * (1 + ROUNDING_SHARE):
        return f"{most:.10g} is more than the tank holds ({full_m3:.2f} m3); lower it"
    if least < lowest_m3 - ROUNDING_SHARE * full_m3 and key in ("max_m3", "initial_m3"):
        return f"{least:.10g} is less than the tank holds at its lowest level ({lowest_m3:.2f} m3); raise it"
    return None


def _volumes_m3(value: Any) -> tuple[float, ...]:
    """Return the values in a number or a table by time, or none if it is absent or faulty."""
    with suppress(ValidationError, ValueError):
        return TypeAdapter(TimedLimit).validate_python(value).values if value is not None else ()
    return ()
