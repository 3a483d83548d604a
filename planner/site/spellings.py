"""Lists the other spellings of a key that ends in a unit: `min_m3` may also be `min_gal` or `min_ft`."""

from collections.abc import Collection
from functools import cache
from typing import NamedTuple

from planner.model.units import AREAS, DURATIONS, FLOWS, LEVELS, POWERS, PRESSURES, VOLUMES, Unit, Units

PERCENT = Unit("%", 0.01)
# The only keys that end in a length are pressures, in metres of water.
_KINDS = (VOLUMES, FLOWS, AREAS, POWERS, PRESSURES, DURATIONS)
# A volume may also be given by how full it makes a reservoir.
FULLNESS: Units = {**LEVELS, "percent": PERCENT}


class Spelling(NamedTuple):
    """A spelling is one way to write a key, with a unit of its own."""

    key: str  # as the schema has it
    unit: Unit
    factor: float | None  # to the schema's unit; None for a level or a percentage, which needs a reservoir


def spellings(keys: Collection[str]) -> dict[str, Spelling]:
    """Return every way to write those of a section's keys that end in a unit, the schema's own too."""
    return {
        written: spelling
        for key in keys
        for written, spelling in _spellings(key).items()
        if written == key or written not in keys  # drift_percent is a key by itself
    }


@cache
def _spellings(key: str) -> dict[str, Spelling]:
    """Return every way to write one key, or none if it does not end in a unit."""
    stem, _, ending = key.rpartition("_")
    units = next((units for units in _KINDS if ending in units), None)
    if not (stem and units):
        return {}
    is_rate = stem.rpartition("_")[2] == "per"
    found = {}
    for other, unit in units.items():
        own_factor = units[ending].factor
        factor = own_factor / unit.factor if is_rate else unit.factor / own_factor
        found[f"{stem}_{other}"] = Spelling(
            key, Unit(f"per {unit.label}", 1 / unit.factor) if is_rate else unit, factor
        )
    if units is VOLUMES and not is_rate:
        found |= {f"{stem}_{other}": Spelling(key, unit, None) for other, unit in FULLNESS.items()}
    return found
