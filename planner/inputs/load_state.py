"""The state from which a single plan starts: given volumes, else readings, else the site file."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime

from planner.inputs.site.elements import check_volume
from planner.inputs.site.fields import suggest
from planner.inputs.site.schema import Site
from planner.model.errors import InputError
from planner.model.problem import Notice
from planner.model.state import Override, PlantState


@dataclass(frozen=True)
class Start:
    state: PlantState = field(default_factory=PlantState)
    measured: bool = False
    notices: tuple[Notice, ...] = ()
    outages: tuple[Override, ...] = ()


def starting_state(site: Site, start: datetime, now: datetime, levels_m3: Mapping[str, float]) -> Start:
    if faults := list(_level_faults(site, levels_m3)):
        raise InputError(*faults)
    return Start(PlantState(dict(levels_m3)), bool(levels_m3))


def _level_faults(site: Site, levels_m3: Mapping[str, float]) -> Iterator[str]:
    for name, volume in levels_m3.items():
        if not (reservoir := site.reservoirs.get(name)):
            yield f'level: no reservoir "{name}"; {suggest(str(name), site.reservoirs)}'
        elif not (math.isfinite(volume) and volume >= 0):
            yield f"level of {name}: {volume:g} is not a volume; give 0 m3 or more"
        else:
            try:
                check_volume(volume, reservoir.capacity_m3, reservoir.max_m3)
            except ValueError as error:
                yield f"level of {name}: {error}"
