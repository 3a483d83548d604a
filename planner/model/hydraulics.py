"""Defines what a problem holds besides its elements, on a site with an EPANET model.

There, each tank is a `Reservoir`, and each pump or valve that the plan switches is a `Pump`. Their limits
and rules mean what they mean on any site. But the flows and powers of their states are only typical ones:
the true ones depend on levels and demands, and come from EPANET.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from planner.model.elements import ByStep, PerStep

# The target of every link and the source of every demand. Where the water goes is for EPANET to say.
NETWORK = ""
DAY_SECONDS = 86_400
WEEK_SECONDS = 7 * DAY_SECONDS
LEVEL_TOLERANCE_M = 5e-4
# A tank is empty, or full, when it is so near the model's lowest or highest level.
EMPTY_WITHIN_M, FULL_WITHIN_M = 5e-4, 1e-4


@dataclass(frozen=True, slots=True)
class ModelFile:
    """A model file holds the text of an EPANET input file, in a form that the engine reads rightly."""

    name: str  # for messages
    digest: str  # of the text
    text: str = field(default="", repr=False, compare=False)

    @classmethod
    def of(cls, name: str, text: str) -> Self:
        """Return the model file with this text."""
        return cls(name, hashlib.sha256(text.encode()).hexdigest(), text)


@dataclass(frozen=True, slots=True)
class Tank:
    """A tank is the shape of a reservoir, as rising points from its lowest level to its highest.

    Levels count from the tank's floor, and volumes include what lies below the lowest level, as in EPANET.
    """

    name: str
    levels_m: tuple[float, ...]
    volumes_m3: tuple[float, ...]

    def level_m(self, volume_m3: float) -> float:
        """Return the level at a volume, or the nearest level that the tank can have."""
        return float(np.interp(volume_m3, self.volumes_m3, self.levels_m))

    def volume_m3(self, level_m: float) -> float:
        """Return the volume at a level, or the nearest volume that the tank can have."""
        return float(np.interp(level_m, self.levels_m, self.volumes_m3))


@dataclass(frozen=True, slots=True, kw_only=True)
class PumpDrive:
    """A drive tells at which speeds a pump of the model runs, and what its power costs."""

    name: str
    speeds: tuple[float, ...]  # of states 1 and up; empty if it is left to the model's own controls
    price: PerStep  # per kWh: its power station's, the site's, or else the model's own for this pump
    power_station: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Hydraulics:
    """The hydraulics are a site's model, with the limits and the clock under which it is run."""

    model: ModelFile
    # The model's own time at which each step begins: seconds since its Start ClockTime on `first_day`.
    model_seconds: ByStep[int]
    step_seconds: int  # the longest hydraulic step
    tanks: tuple[Tank, ...]  # in the order of `Problem.reservoirs`
    drives: tuple[PumpDrive, ...]  # one for each pump of the model
    valves: tuple[str, ...] = ()  # those of `Problem.pumps` that are valves or pipes; state 1 is open
    # For each of `Problem.demands`, the pattern of the junctions that share its flow.
    demand_patterns: Mapping[str, str] = field(default_factory=dict)
    default_pressure_m: float = 0.0  # the least at each junction with demand that is not named below
    min_pressure_m: Mapping[str, float] = field(default_factory=dict)
    avoid_full_tanks: bool = False
    controlled: Mapping[str, float] = field(default_factory=dict)  # at the start, as in `PlantState`
