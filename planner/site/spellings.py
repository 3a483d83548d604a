"""Lists the other spellings of a key that ends in a unit: `min_m3` may also be `min_gal` or `min_ft`."""

from collections.abc import Collection, Iterator, Mapping
from functools import cache
from itertools import product
from typing import NamedTuple

from planner.model.units import AREAS, DURATIONS, FLOWS, LEVELS, POWERS, PRESSURES, VOLUMES, Unit

PERCENT = Unit("%", 0.01)
# The only keys of the schema that end in a length are pressures, in metres of water.
_KINDS = (VOLUMES, FLOWS, AREAS, POWERS, PRESSURES, DURATIONS)
SET_POINTS = ("on_below_m3", "off_above_m3")  # volumes of the reservoir that a link fills


class Spelling(NamedTuple):
    """A spelling is one way to write a key. Its unit's factor leads to the unit that the schema has."""

    key: str  # as the schema has it
    unit: Unit
    is_fullness: bool = False  # a level or a percentage, which only the reservoir can turn into a volume
    level_unit: Unit | None = None  # of the first number of each pair, in a curve


def spellings(keys: Collection[str]) -> Mapping[str, Spelling]:
    """Return every way to write those of a section's keys that have a unit, the schema's own too."""
    return _of_section(tuple(keys))


@cache
def _of_section(keys: tuple[str, ...]) -> dict[str, Spelling]:
    return {
        written: spelling
        for key in keys
        for written, spelling in _of_key(key, in_reservoir="initial_m3" in keys)
        if written == key or written not in keys
    }


def _of_key(key: str, *, in_reservoir: bool) -> Iterator[tuple[str, Spelling]]:
    """Yield every way to write one key, or none if it has no unit."""
    if key == "curve":
        yield key, Spelling(key, VOLUMES["m3"], level_unit=LEVELS["m"])
        for level, volume in product(LEVELS, VOLUMES):
            yield f"{key}_{level}_{volume}", Spelling(key, VOLUMES[volume], level_unit=LEVELS[level])
    stem, _, ending = key.rpartition("_")
    units = next((units for units in _KINDS if stem and ending in units), {})
    is_rate = stem.rpartition("_")[2] == "per"
    for other, unit in units.items():
        factor = unit.factor / units[ending].factor
        relative = Unit(f"per {unit.label}", 1 / factor) if is_rate else Unit(unit.label, factor)
        yield f"{stem}_{other}", Spelling(key, relative)
    if units is VOLUMES and (in_reservoir or key in SET_POINTS):
        for other, unit in {**LEVELS, "percent": PERCENT}.items():
            yield f"{stem}_{other}", Spelling(key, unit, is_fullness=True)
