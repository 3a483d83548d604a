"""Defines what the planning cycle is told, and reads it from files for a backtest."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from planner.ingest.readings.levels import Level
from planner.ingest.series.series import Series
from planner.model.errors import InputError, collect_faults
from planner.model.problem import Notice
from planner.model.state import Override
from planner.scenario.inputs import SiteSeries, series_inputs
from planner.scenario.load import read_feed
from planner.scenario.starting_state import Retained
from planner.site.schema import Site


@dataclass(frozen=True, slots=True, kw_only=True)
class Feeds(SiteSeries):
    """The feeds are the latest of every input.

    A series that has not changed should stay the same object: it is then not looked at again.
    """

    notices: Mapping[str, tuple[Notice, ...]] = field(default_factory=dict)  # from reading each input
    levels: Mapping[str, Level] = field(default_factory=dict)
    pump_states: Mapping[str, float] = field(default_factory=dict)
    well_flows: Mapping[str, float] = field(default_factory=dict)
    availability: Mapping[str, float] = field(default_factory=dict)
    outages: tuple[Override, ...] = ()

    def overrides(self, site: Site, since: datetime) -> tuple[Override, ...]:
        """Return all that is declared: in the site file, by command, and by the elements' own reports.

        An element that reports itself unavailable is out from `since` on.
        """
        reported = [Override(name, since, None) for name, usable in self.availability.items() if not usable]
        return (*site.overrides, *self.outages, *reported)

    def has_series_of(self, other: "Feeds") -> bool:
        """Tell whether the other feeds hold the very same series."""
        pairs = (
            (self.demand, other.demand),
            (self.station_tariffs, other.station_tariffs),
            (self.powers, other.powers),
        )
        return self.tariff is other.tariff and all(_same_objects(*pair) for pair in pairs)


def read_feeds(site: Site) -> Feeds:
    """Read the site's files of demand, prices and power. The faults of all are reported together."""
    read, faults = {}, list[str]()
    no_broker = Retained(lack="a backtest needs the history as a file")
    for series in series_inputs(site):
        with collect_faults(faults):
            read[series.key] = read_feed(site, series, no_broker)
    if faults:
        raise InputError(*faults)
    notices = {key: feed.notices for key, feed in read.items()}
    return Feeds.of(site, {key: feed.series for key, feed in read.items()}, notices=notices)


def _same_objects(ours: Mapping[str, Series], theirs: Mapping[str, Series]) -> bool:
    return len(ours) == len(theirs) and all(series is theirs.get(name) for name, series in ours.items())
