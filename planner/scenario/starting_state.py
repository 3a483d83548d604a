"""Finds the state from which a single plan starts: given volumes, else readings, else the site file's."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from planner.ingest.readings.feedback import FeedbackWatch
from planner.ingest.readings.levels import LevelWatch, Tank, may_lack_unit
from planner.ingest.readings.reading import Reading
from planner.ingest.sources import ReadingSource
from planner.ingest.topics import matches
from planner.ingest.units import LEVEL_UNITS, level_unit
from planner.model.errors import InputError
from planner.model.problem import Notice
from planner.model.state import Override
from planner.model.units import M3, Unit, tidy
from planner.site.elements import MAX_SHARE_OF_CAPACITY, check_volume
from planner.site.fields import suggest
from planner.site.hydraulics import ROUNDING_SHARE
from planner.site.schema import REPORTED, Site
from planner.site.shapes import shape_of

# The site file gives no peak demand. It is taken as this many times what can be brought in.
PEAK_DEMAND_FACTOR = 3.0
# A model's tank may fill or drain in this time, even without a pump. It is full from this share on.
QUICKEST_FILLING_HOURS, FULL_SHARE = 1.0, 0.98


@dataclass(frozen=True)
class Retained:
    """Retained holds the broker's retained messages by topic, and the reason to give where one lacks."""

    messages: Mapping[str, bytes] = field(default_factory=dict)
    lack: str = "no broker is read here"


@dataclass(frozen=True)
class StartingState:
    """A StartingState holds the volumes that are known, and the links that are reported out of service."""

    volumes_m3: Mapping[str, float] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    outages: tuple[Override, ...] = ()


class ReadingInput(NamedTuple):
    """A ReadingInput is an input of levels, states, flows or availability, with the elements it covers."""

    key: str  # its place in the site file
    source: ReadingSource
    names: tuple[str, ...]


def reading_inputs(site: Site) -> dict[str, ReadingInput]:
    """Return the site's inputs of readings, by their keys under `inputs`."""
    return {
        key: ReadingInput(f"inputs.{key}", source, site.reported_by(key))
        for key in REPORTED
        if isinstance(source := getattr(site.inputs, key), ReadingSource)
    }


def tank_of(site: Site, name: str) -> Tank:
    """Return what judging a reservoir's readings takes: its shape, and how fast its volume can change."""
    reservoir = site.reservoirs[name]
    inflow = site.inflow_m3h(name)
    outflow = sum(link.max_flow_m3h for link in site.links.values() if link.source == name)
    if any(name in demand.shares for demand in site.demands.values()):
        outflow += PEAK_DEMAND_FACTOR * inflow
    fastest_m3h, resting_m3 = max(inflow, outflow) or math.inf, math.inf
    if site.hydraulics:
        # Any pump or valve may feed or drain it, and other tanks do so by gravity.
        links_m3h = sum(link.max_flow_m3h for link in {**site.drives, **site.valves}.values())
        fastest_m3h = max(links_m3h, reservoir.capacity / QUICKEST_FILLING_HOURS)
        resting_m3 = FULL_SHARE * reservoir.capacity
    shape = reservoir.capacity, reservoir.area_m2, reservoir.curve or ()
    return Tank(name, *shape, fastest_m3h, site.display.volume, resting_m3)


def feedback_watches(site: Site, key: str) -> dict[str, FeedbackWatch]:
    """Return a watch for each link that an input reports on. `key` is the input's under `inputs`."""
    greatest: Mapping[str, float] = {
        "pump_states": {name: len(pump.states) - 1.0 for name, pump in {**site.drives, **site.pumps}.items()},
        "well_flows": {name: well.max_flow_m3h for name, well in site.wells.items()},
        "availability": dict.fromkeys(site.links, 1.0),
    }[key]
    source, flow = getattr(site.inputs, key), site.display.flow
    return {name: FeedbackWatch(name, source, most, flow) for name, most in greatest.items()}


def feedback_notices(site: Site, key: str, start: datetime, now: datetime) -> list[Notice]:
    """Return a warning for each link whose last reading before `start`, in an input's files, is refused."""
    reader = _Reader(site, start, now, Retained())
    reader.feedback(key)
    return reader.notices


def starting_state(
    site: Site, start: datetime, now: datetime, given_m3: Mapping[str, float], retained: Retained
) -> StartingState:
    """Return the state at `start`. Volumes in `given_m3` win over readings, and bad ones raise InputError."""
    if faults := list(_level_faults(site, given_m3)):
        raise InputError(*faults)
    reader = _Reader(site, start, now, retained)
    wanted = [name for name in site.reservoirs if name not in given_m3]
    volumes = reader.volumes_m3(wanted) | dict(given_m3)
    assumed = ", ".join(name for name in wanted if name not in volumes)
    if assumed and (volumes or site.inputs.levels):
        stand_in = "the site file's initial level, or else the model's," if site.hydraulics else "initial_m3"
        reader.notices.append(Notice("levels_assumed", f"{assumed}: no level is known; {stand_in} is used"))
    outages = reader.outages()
    return StartingState(volumes, tuple(reader.notices), outages)


def given_volume_m3(site: Site, name: str, amount: float, unit_name: str) -> float:
    """Return the volume for a number and a unit, which mean what they mean in a reading.

    Raises ValueError with the cause and the remedy. Without a unit, the number is in m3.
    """
    if not (reservoir := site.reservoirs.get(name)):
        return amount  # `starting_state` reports the name
    capacity_m3 = reservoir.capacity
    if not unit_name:
        shown, full = site.display.gauge(name, capacity_m3)
        if shown != M3 and amount <= shown.of(full) and may_lack_unit(amount, capacity_m3):
            example = f"{name}={amount:g}{shown.label}"
            raise ValueError(f"it may be {shown.label} or m3; add the unit, as in {example}")
        return amount
    if not (unit := level_unit(unit_name)):
        raise ValueError(f'unknown unit "{unit_name}"; use one of {LEVEL_UNITS}')
    volume_m3 = tidy(tank_of(site, name).volume_m3(amount, unit_name))
    if not _fits(site, name, volume_m3):
        ends = _range_m3(site, name)
        if unit.measure == "depth" and (shape := shape_of(name, reservoir.area_m2, reservoir.curve)):
            ends = shape.level_m(ends[0]), shape.level_m(ends[1])
        factor = unit.factor * (capacity_m3 if unit.measure == "share" else 1)
        raise ValueError(_out_of_range(name, Unit(unit.label, factor, decimals=2), *ends))
    return volume_m3


def _range_m3(site: Site, name: str) -> tuple[float, float]:
    """Return the least and the most that a reservoir holds. A model's tank never drains to its floor."""
    reservoir = site.reservoirs[name]
    return reservoir.curve[0][1] if site.hydraulics and reservoir.curve else 0.0, reservoir.capacity


def _fits(site: Site, name: str, volume_m3: float) -> bool:
    """Tell whether a plan can start from a volume. EPANET takes none outside a tank's range."""
    least_m3, most_m3 = _range_m3(site, name)
    if site.hydraulics:
        return least_m3 - ROUNDING_SHARE * most_m3 <= volume_m3 <= most_m3 * (1 + ROUNDING_SHARE)
    return least_m3 <= volume_m3 <= MAX_SHARE_OF_CAPACITY * most_m3


def _out_of_range(name: str, unit: Unit, least: float, most: float) -> str:
    return f"{name} holds from {unit.bound(least, up=True)} to {unit.bound(most, up=False)}; stay within that"


def _level_faults(site: Site, levels_m3: Mapping[str, float]) -> Iterator[str]:
    """Yield a message for each given volume that names no reservoir or cannot be."""
    for name, volume in levels_m3.items():
        if not (reservoir := site.reservoirs.get(name)):
            yield f'level: no reservoir "{name}"; {suggest(str(name), site.reservoirs)}'
        elif not (math.isfinite(volume) and volume >= 0):
            yield f"level of {name}: {volume:g} is not a volume; give 0 m3 or more"
        elif site.hydraulics and not _fits(site, name, volume):
            yield f"level of {name}: {_out_of_range(name, M3, *_range_m3(site, name))}"
        else:
            try:
                check_volume(volume, reservoir.capacity)
            except ValueError as error:
                yield f"level of {name}: {error}"


@dataclass
class _Reader:
    """A _Reader takes a plan's readings from files or retained messages, and collects the warnings."""

    site: Site
    start: datetime
    now: datetime
    retained: Retained
    notices: list[Notice] = field(default_factory=list)

    def volumes_m3(self, names: Sequence[str]) -> dict[str, float]:
        """Return the volume of each of these reservoirs that has a usable reading."""
        source = self.site.inputs.levels
        if not (source and names):
            return {}
        readings, moment = self._readings(reading_inputs(self.site)["levels"])
        watches = {name: LevelWatch(tank_of(self.site, name), source) for name in names}
        for reading in readings:
            if reading.element in watches:
                watches[reading.element].observe(reading, moment)
        levels = {name: watch.level(moment) for name, watch in watches.items()}
        if readings:
            self.notices += [notice for level in levels.values() for notice in level.notices]
        return {name: level.volume_m3 for name, level in levels.items() if level.volume_m3 is not None}

    def outages(self) -> tuple[Override, ...]:
        """Return an open-ended outage for each link whose last report is that it is out of service."""
        if not self.site.inputs.availability:
            return ()
        watches = self.feedback("availability")
        out = [name for name, watch in watches.items() if watch.latest and not watch.latest.value]
        self.notices += [Notice("unavailable", f"{name} is reported out of service") for name in out]
        return tuple(Override(name, self.start, None) for name in out)

    def feedback(self, key: str) -> dict[str, FeedbackWatch]:
        """Return each link's watch after the readings of an input, and warn of what is not believed."""
        readings, moment = self._readings(reading_inputs(self.site)[key])
        watches = feedback_watches(self.site, key)
        for reading in readings:
            watches[reading.element].observe(reading, moment)
        self.notices += [notice for watch in watches.values() for notice in watch.notices(moment)]
        return watches

    def _readings(self, wanted: ReadingInput) -> tuple[Sequence[Reading], datetime]:
        """Return an input's readings, oldest first, and the moment at which their age counts."""
        from planner.ingest.readings.files import load_readings  # a site without readings starts sooner

        site, source, names = self.site, wanted.source, wanted.names
        if source.mqtt:
            return self._retained_readings(wanted), self.now
        found = load_readings(source, site.folder, names, site.timezone, until=self.start)
        newest = max((reading.time for reading in found.readings if reading.time), default=self.now)
        moment = max(newest, min(self.start, self.now))
        if not found.readings:  # the file may hold only the present levels
            found, moment = load_readings(source, site.folder, names, site.timezone), self.now
        if found.refused and set(names) - {reading.element for reading in found.readings}:
            self.notices.append(Notice("reading_unusable", f"{wanted.key}: {found.refused[-1]}"))
        return found.readings, moment

    def _retained_readings(self, wanted: ReadingInput) -> Sequence[Reading]:
        """Return the readings in an input's retained messages, and warn of those that are unusable."""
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
