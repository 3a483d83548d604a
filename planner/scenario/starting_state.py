"""The state from which a single plan starts: given volumes, else readings, else the site file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from planner.ingest.readings.levels import LevelWatch, Tank
from planner.ingest.readings.reading import Reading, is_fresh
from planner.ingest.sources import ReadingSource
from planner.ingest.topics import matches
from planner.model.errors import InputError
from planner.model.problem import Notice
from planner.model.state import Override
from planner.site.elements import check_volume
from planner.site.fields import suggest
from planner.site.schema import Site

# The site file gives no peak demand. It is taken as this many times what can be brought in.
PEAK_DEMAND_FACTOR = 3.0


@dataclass(frozen=True)
class Retained:
    """What the broker retains, by topic, and the reason to give for an input that is not there."""

    messages: Mapping[str, bytes] = field(default_factory=dict)
    lack: str = "no broker is read here"


@dataclass(frozen=True)
class Start:
    volumes_m3: Mapping[str, float] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    outages: tuple[Override, ...] = ()


class ReadingInput(NamedTuple):
    key: str
    source: ReadingSource
    names: tuple[str, ...]


def reading_inputs(site: Site) -> dict[str, ReadingInput]:
    reported = {
        "levels": (*site.reservoirs,),
        "pump_states": (*site.pumps,),
        "well_flows": (*site.wells,),
        "availability": (*site.pumps, *site.wells, *site.transfers),
    }
    sources = {key: source for key in reported if (source := getattr(site.inputs, key))}
    return {key: ReadingInput(f"inputs.{key}", source, reported[key]) for key, source in sources.items()}


def tank_of(site: Site, name: str) -> Tank:
    reservoir = site.reservoirs[name]
    served = any(demand.source == name for demand in site.demands.values())
    pumped = [max(state.flow_m3h for state in p.states) for p in site.pumps.values() if p.source == name]
    moved = [transfer.max_m3h for transfer in site.transfers.values() if transfer.source == name]
    inflow = site.inflow_m3h(name)
    outflow = sum(pumped) + sum(moved) + (PEAK_DEMAND_FACTOR * inflow if served else 0.0)
    return Tank(
        name, reservoir.capacity, reservoir.area_m2, reservoir.curve or (), max(inflow, outflow) or math.inf
    )


def starting_state(
    site: Site, start: datetime, now: datetime, given_m3: Mapping[str, float], retained: Retained
) -> Start:
    if faults := list(_level_faults(site, given_m3)):
        raise InputError(*faults)
    reader = _Reader(site, start, now, retained)
    wanted = [name for name in site.reservoirs if name not in given_m3]
    volumes = reader.volumes_m3(wanted) | dict(given_m3)
    if (volumes or site.inputs.levels) and (assumed := [name for name in wanted if name not in volumes]):
        reader.notices.append(
            Notice("levels_assumed", f"{', '.join(assumed)}: no level is known; initial_m3 is used")
        )
    outages = reader.outages()
    return Start(volumes, tuple(reader.notices), outages)


def _level_faults(site: Site, levels_m3: Mapping[str, float]) -> Iterator[str]:
    for name, volume in levels_m3.items():
        if not (reservoir := site.reservoirs.get(name)):
            yield f'level: no reservoir "{name}"; {suggest(str(name), site.reservoirs)}'
        elif not (math.isfinite(volume) and volume >= 0):
            yield f"level of {name}: {volume:g} is not a volume; give 0 m3 or more"
        else:
            try:
                check_volume(volume, reservoir.capacity)
            except ValueError as error:
                yield f"level of {name}: {error}"


@dataclass
class _Reader:
    site: Site
    start: datetime
    now: datetime
    retained: Retained
    notices: list[Notice] = field(default_factory=list)

    def volumes_m3(self, names: Sequence[str]) -> dict[str, float]:
        source = self.site.inputs.levels
        if not (source and names):
            return {}
        readings, moment = self._readings(reading_inputs(self.site)["levels"])
        watches = {name: LevelWatch(tank_of(self.site, name), source) for name in names}
        for reading in readings:
            if reading.element in watches:
                watches[reading.element].observe(reading, moment)
        levels = {name: watch.level(moment) for name, watch in watches.items()}
        self.notices += [notice for level in levels.values() for notice in level.notices if readings]
        return {name: level.volume_m3 for name, level in levels.items() if level.volume_m3 is not None}

    def outages(self) -> tuple[Override, ...]:
        if not (wanted := reading_inputs(self.site).get("availability")):
            return ()
        readings, moment = self._readings(wanted)
        last = {reading.element: reading for reading in readings}
        out = [
            name for name, seen in last.items() if not seen.value and is_fresh(seen, wanted.source, moment)
        ]
        self.notices += [Notice("unavailable", f"{name} is reported out of service") for name in out]
        return tuple(Override(name, self.start, None) for name in out)

    def _readings(self, wanted: ReadingInput) -> tuple[Sequence[Reading], datetime]:
        """Oldest first, with the moment at which their age counts."""
        from planner.ingest.readings.files import load_readings  # a site without readings starts sooner

        site, (_, source, names) = self.site, wanted
        if source.mqtt:
            return self._retained_readings(wanted), self.now
        readings = load_readings(source, site.folder, names, site.timezone, until=self.start).readings
        if not readings:  # the file may hold only the present levels
            return load_readings(source, site.folder, names, site.timezone).readings, self.now
        newest = max((reading.time for reading in readings if reading.time), default=self.now)
        return readings, max(newest, min(self.start, self.now))

    def _retained_readings(self, wanted: ReadingInput) -> Sequence[Reading]:
        from planner.ingest.readings.payloads import read_payload

        key, source, names = wanted
        found = [
            read_payload(payload, topic, source, names, self.site.timezone, retained=True)
            for topic, payload in self.retained.messages.items()
            if matches(source, names, topic)
        ]
        causes = [cause for part in found for cause in part.refused] if found else [self.retained.lack]
        self.notices += [Notice("reading_unusable", f"{key}: {cause}") for cause in causes]
        return [reading for part in found for reading in part.readings]
