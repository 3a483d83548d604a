"""Lists a site's inputs of values over time, and holds the series that they have brought."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean
from typing import Any, Self

from planner.ingest.series.doubts import demand_doubts
from planner.ingest.series.feed import POWER, PRICE, Wanted
from planner.ingest.series.series import Series
from planner.ingest.series.spikes import Outlet
from planner.ingest.sources import PowerSource, SeriesSource
from planner.model.problem import Notice
from planner.scenario.hydraulics import model_demands_m3h
from planner.site.schema import Site

DEMAND_KEY = "inputs.demand"
TARIFF_KEY = "inputs.tariff"
ROOM_ABOVE_PEAK = 3.0  # a model's network is taken to supply so many times its own peak demand


@dataclass(frozen=True)
class SeriesInput:
    """A SeriesInput is an input of values over time: the demand, a tariff, an other load or a generation."""

    key: str  # its place in the site file
    kind: str  # "demand", "tariff", "other_load" or "generation"
    source: SeriesSource
    wanted: Wanted
    labels: Mapping[str, str]  # what messages call each series

    @property
    def is_power(self) -> bool:
        """Tell whether it is an other load or a generation."""
        return isinstance(self.source, PowerSource)


def series_inputs(site: Site) -> list[SeriesInput]:
    """Return the demand input, the site's tariff and each power station's inputs, where they are given."""
    found = []
    if site.inputs.demand and site.demands:
        labels = {name: f"demand {name}" for name in site.demands}
        wanted = Wanted.demand(
            tuple(site.demands), site.timezone, {name: _outlet(site, name) for name in labels}
        )
        found.append(SeriesInput(DEMAND_KEY, "demand", site.inputs.demand, wanted, labels))
    tariffs = [(TARIFF_KEY, "tariff", site.inputs.tariff)]
    for name, station in site.power_stations.items():
        tariffs.append((station_key(name), f"tariff of {name}", station.tariff))
    wanted = Wanted.tariff(site.currency, site.timezone)
    found += [
        SeriesInput(key, "tariff", source, wanted, {PRICE: label}) for key, label, source in tariffs if source
    ]
    for name, station in site.power_stations.items():
        for kind, power in station.behind_meter.items():
            if isinstance(power, PowerSource):
                labels = {POWER: f"{kind.replace('_', ' ')} of {name}"}
                found.append(
                    SeriesInput(station_key(name, kind), kind, power, Wanted.power(site.timezone), labels)
                )
    return found


def station_key(name: str, kind: str = "tariff") -> str:
    """Return the place of one of a power station's own inputs in the site file."""
    return f"power_stations.{name}.{kind}"


def _outlet(site: Site, demand: str) -> Outlet:
    """Return what a demand's reservoirs can give. One that nothing fills lives on its water alone."""
    tanks = site.demands[demand].shares
    supply_m3h = sum(map(site.inflow_m3h, tanks))
    if site.network:  # any pump and any tank may serve it, and so may a source by gravity
        supply_m3h = max(supply_m3h, ROOM_ABOVE_PEAK * max(model_demands_m3h(site, demand)))
    most_m3h = supply_m3h + sum(
        site.reservoirs[name].capacity for name in (site.reservoirs if site.network else tanks)
    )
    return Outlet(supply_m3h or most_m3h, most_m3h, site.display.flow)


def demand_notices(
    site: Site, name: str, flows_m3h: Sequence[float], usual_m3h: float | None
) -> tuple[Notice, ...]:
    """Return a warning for a demand that is far from the usual one, or from its supply or the model's own."""
    doubts = partial(demand_doubts, flows_m3h, label=f"demand {name}", flow=site.display.flow)
    if not site.network:
        return doubts(supply_m3h=sum(map(site.inflow_m3h, site.demands[name].shares)), usual_m3h=usual_m3h)
    by_model = doubts(supply_m3h=0.0, usual_m3h=fmean(model_demands_m3h(site, name)), usual="the model's own")
    return doubts(supply_m3h=0.0, usual_m3h=usual_m3h) or by_model


@dataclass(frozen=True, slots=True, kw_only=True)
class SiteSeries:
    """These are the series that a site's inputs have brought. One that has not come is left out."""

    demand: Mapping[str, Series] = field(default_factory=dict)
    tariff: Series | None = None
    station_tariffs: Mapping[str, Series] = field(default_factory=dict)
    powers: Mapping[str, Series] = field(default_factory=dict)  # by the input's key

    def series_of(self, key: str, name: str) -> Series | None:
        """Return one series of the input with this key."""
        if key == DEMAND_KEY:
            return self.demand.get(name)
        tariffs = {station_key(station): series for station, series in self.station_tariffs.items()}
        return {TARIFF_KEY: self.tariff, **tariffs, **self.powers}.get(key)

    @classmethod
    def of(cls, site: Site, by_key: Mapping[str, Mapping[str, Series]], **more: Any) -> Self:
        """Sort the series of each input, given by its key."""
        prices = {
            key: series[PRICE] for key, series in by_key.items() if key != DEMAND_KEY and PRICE in series
        }
        return cls(
            demand=dict(by_key.get(DEMAND_KEY, {})),
            tariff=prices.get(TARIFF_KEY),
            station_tariffs={
                n: prices[station_key(n)] for n in site.power_stations if station_key(n) in prices
            },
            powers={
                key: series[POWER] for key, series in by_key.items() if key != DEMAND_KEY and POWER in series
            },
            **more,
        )
