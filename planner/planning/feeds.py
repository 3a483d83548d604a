"""What the planning cycle is told: the latest of every input."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from planner.inputs.series import Series
from planner.model.problem import Notice
from planner.model.state import Override

if TYPE_CHECKING:
    from planner.inputs.readings.levels import Level


@dataclass(frozen=True, slots=True, kw_only=True)
class Feeds:
    """A series that has not changed should stay the same object: it is then not looked at again."""

    demand: Mapping[str, Series] = field(default_factory=dict)
    tariff: Series | None = None
    station_tariffs: Mapping[str, Series] = field(default_factory=dict)
    notices: Mapping[str, tuple[Notice, ...]] = field(default_factory=dict)  # from reading each input
    levels: Mapping[str, "Level"] = field(default_factory=dict)
    pump_states: Mapping[str, float] = field(default_factory=dict)
    well_flows: Mapping[str, float] = field(default_factory=dict)
    availability: Mapping[str, float] = field(default_factory=dict)
    outages: tuple[Override, ...] = ()

    def has_series_of(self, other: "Feeds") -> bool:
        return (
            self.tariff is other.tariff
            and _same_objects(self.demand, other.demand)
            and _same_objects(self.station_tariffs, other.station_tariffs)
        )


def _same_objects(ours: Mapping[str, Series], theirs: Mapping[str, Series]) -> bool:
    return len(ours) == len(theirs) and all(series is theirs.get(name) for name, series in ours.items())
