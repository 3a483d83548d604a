"""Words the hint for an unknown key whose unit is misspelt, or is not among those that are converted."""

import re
from collections.abc import Collection

from planner.site.fields import nearest
from planner.site.spellings import spellings

# The endings of keys by the unit that they name. The first ending of each is the one that real keys have.
_SPELLINGS = {
    "m3": "m3 cbm kl",
    "m3/h": "m3h m3ph m3hr m3_h m3_hr m3_per_h m3_per_hour cmh",
    "L": "l litres liters",
    "ML": "ml megalitres megaliters",
    "gal": "gal gals gallons",
    "MG": "mg mgal",
    "ft3": "ft3 cf",
    "m3/d": "m3d m3_d m3_day m3_per_day",
    "L/s": "ls lps l_s l_per_s",
    "ML/d": "mld ml_d",
    "m": "m meters metres",
    "ft": "ft feet",
    "m2": "m2 sqm",
    "ft2": "ft2 sqft",
    "hp": "hp bhp",
    "kW": "kw",
    "money per kW": "per_kw",
    "money per m3": "per_m3",
    "kWh per m3": "kwh_per_m3",
    "seconds": "seconds second secs sec s",
    "minutes": "minutes minute mins min",
    "hours": "hours hour hrs hr h",
    "days": "days day d",
    "weeks": "weeks",
    "months": "months",
    "percent": "percent percentage pct pc %",
    "megabytes": "megabytes mb mib",
}
_OTHER_UNITS = (
    "cm mm in inches hl kgal af lpm l_min lph l_h gpm gph gpd mgd cfs m3s m3_s m3_min "
    "ha acres w mw ps kva mva kwh mwh wh bar psi kpa ms millis years kb gb bytes fraction "
    "ratio per_mw per_kva per_hp per_l per_ml per_mg per_gal per_kgal per_ft3 per_af per_kwh per_mwh "
    "mwh_per_m3 wh_per_m3 kw_per_m3 kwh_per_l kwh_per_ml kwh_per_mg kwh_per_gal kwh_per_kgal ct cents pence"
)
_UNITS = {ending: ending.replace("_", " ") for ending in _OTHER_UNITS.split()}
_UNITS |= {ending: unit for unit, endings in _SPELLINGS.items() for ending in endings.split()}


def meant_key(key: str, keys: Collection[str]) -> str | None:
    """Return the key that is most likely meant: a namesake in any unit, or else the nearest in spelling."""
    stem, unit = _split(key)
    stems = {other: _split(other)[0] for other in keys if unit and _split(other)[1]}
    namesakes = [other for other in stems if stems[other] in (stem, stem.removesuffix("_level"))]
    choices = {other: other for other in keys} | _in_unit(unit, keys)
    return nearest(key, namesakes) or next(iter(namesakes), None) or choices.get(nearest(key, choices) or "")


def unit_hint(key: str, keys: Collection[str]) -> str | None:
    """Return the remedy for a key that may be in another unit than the one meant, which renaming hides."""
    if not (meant := meant_key(key, keys)):
        return None
    hint, given, wanted = f'did you mean "{meant}"?', _split(key)[1], _split(meant)[1]
    if given == wanted:
        return None
    if spelt := next((other for other, own in _in_unit(given, keys).items() if own == meant), None):
        return f'did you mean "{spelt}"?'
    if not wanted:
        return f"{hint} Look up its unit, and convert the value if need be"
    if not given or meant.startswith(f"{key}_"):  # "end_min" names no minutes
        return f"{hint} That is in {wanted}; convert the value if it is not"
    return f"{hint} That is in {wanted}, so convert the value"


def _in_unit(unit: str, keys: Collection[str]) -> dict[str, str]:
    """Return the schema's key for each spelling in this unit. A curve's name two units, and are left out."""
    known = spellings(keys).items()
    return {other: own.key for other, own in known if not own.level_unit and _split(other)[1] == unit}


def _split(key: str) -> tuple[str, str]:
    """Return a key's stem, and the unit that its ending names, if any."""
    spaced = (
        re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", key)
        .replace("³", "3")
        .replace("²", "2")
        .replace("^", "")
        .lower()
    )
    parts = re.findall(r"[^\W_]+|%", spaced)
    for start in range(len(parts)):
        if (ending := "_".join(parts[start:])) in _UNITS:
            return "_".join(parts[:start]), _UNITS[ending]
    return "_".join(parts), ""
