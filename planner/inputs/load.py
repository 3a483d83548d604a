"""A site file and its input files become the Problem of one day."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from planner.inputs.build import build_problem
from planner.inputs.horizon import day_edges, tomorrow
from planner.inputs.load_state import Start, starting_state
from planner.inputs.series import Sample
from planner.inputs.series_doubts import demand_doubts, price_doubts
from planner.inputs.site.dates import parse_date
from planner.inputs.site.loader import FileName, load_site
from planner.inputs.site.schema import Site
from planner.inputs.site.sources import SeriesSource
from planner.inputs.tables.feed import PRICE, Feed, Wanted
from planner.inputs.tables.files import load_series
from planner.model.errors import InputError
from planner.model.problem import Notice, Problem, Provenance


def load_problem(
    path: FileName,
    date: dt.date | None = None,
    *,
    demand: FileName | None = None,
    tariff: FileName | None = None,
    levels: Mapping[str, float] | None = None,
) -> Problem:
    """Read a site file and its inputs for the horizon that starts on `date`, tomorrow by default.

    `demand` and `tariff` are files that replace those inputs. `levels` gives starting volumes in m3.
    Raises InputError for bad input.
    """
    return problem_for(load_site(path, demand=demand, tariff=tariff), date, levels or {})


@dataclass(frozen=True)
class SeriesInput:
    key: str  # its place in the site file
    source: SeriesSource
    wanted: Wanted
    labels: Mapping[str, str]  # what messages call each series


def series_inputs(site: Site) -> list[SeriesInput]:
    found = []
    if site.inputs.demand and site.demands:
        labels = {name: f"demand {name}" for name in site.demands}
        wanted = Wanted.demand(tuple(site.demands), site.timezone)
        found.append(SeriesInput("inputs.demand", site.inputs.demand, wanted, labels))
    tariffs = [("inputs.tariff", "tariff", site.inputs.tariff)]
    tariffs += [
        (_station_key(name), f"tariff of {name}", s.tariff) for name, s in site.power_stations.items()
    ]
    wanted = Wanted.tariff(site.currency, site.timezone)
    return found + [
        SeriesInput(key, source, wanted, {PRICE: label}) for key, label, source in tariffs if source
    ]


def _station_key(name: str) -> str:
    return f"power_stations.{name}.tariff"


def read_feed(site: Site, series: SeriesInput) -> Feed:
    if not series.source.csv:
        option = series.key.removeprefix("inputs.")
        remedy = f"give a file with --{option}" if option != series.key else "give it a csv"
        raise InputError(f"{site.path}: {series.key}: comes by MQTT, which only the service reads; {remedy}")
    return load_series(series.source, site.folder, series.wanted)


def problem_for(site: Site, day: dt.date | None, levels_m3: Mapping[str, float]) -> Problem:
    """The faults of all inputs are reported together."""
    now = dt.datetime.now(dt.UTC)
    edges = day_edges(site, tomorrow(site, now) if day is None else _plain_date(day))
    gathered, start = Gathered(site, edges), Start()
    for series in series_inputs(site):
        try:
            gathered.add(series, read_feed(site, series))
        except InputError as error:
            gathered.faults += error.messages
    try:
        start = starting_state(site, edges[0], now, levels_m3)
    except InputError as error:
        gathered.faults += error.messages
    return gathered.problem(start)


def _plain_date(day: dt.date) -> dt.date:
    try:
        return parse_date(day.date() if isinstance(day, dt.datetime) else day)
    except ValueError as error:
        raise InputError(f"date: {error}") from None


@dataclass
class Gathered:
    """The values of each input for the steps of one day."""

    site: Site
    edges: Sequence[dt.datetime]
    values: dict[str, dict[str, Sequence[float]]] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def add(self, series: SeriesInput, feed: Feed) -> None:
        self.notices += feed.notices
        for name, label in series.labels.items():
            sample = self._sample(series, feed, name)
            try:
                values = [float(value) for value in sample.require()]
            except InputError as error:
                self.faults += error.messages
                continue
            self.values.setdefault(series.key, {})[name] = values
            self.notices += (*sample.notices, *self._doubts(series, name, label, values))

    def _sample(self, series: SeriesInput, feed: Feed, name: str) -> Sample:
        return feed.series[name].sample(
            self.edges,
            label=series.labels[name],
            timezone=self.site.timezone,
            max_gap_minutes=series.source.max_gap_minutes,
        )

    def _doubts(
        self, series: SeriesInput, name: str, label: str, values: Sequence[float]
    ) -> Sequence[Notice]:
        if series.key != "inputs.demand":
            return price_doubts(values, label=label, currency=self.site.currency)
        return demand_doubts(
            values, label=label, supply_m3h=self.site.inflow_m3h(self.site.demands[name].source)
        )

    def problem(self, start: Start) -> Problem:
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))
        prices = {key: values[PRICE] for key, values in self.values.items() if key != "inputs.demand"}
        stations = [name for name, station in self.site.power_stations.items() if station.tariff]
        return build_problem(
            self.site,
            self.edges,
            self.values.get("inputs.demand", {}),
            prices.get("inputs.tariff"),
            station_prices={name: prices[_station_key(name)] for name in stations},
            state=start.state,
            overrides=start.outages,
            inputs=Provenance(levels="measured" if start.measured else "assumed"),
            warnings=dict.fromkeys((*self.notices, *start.notices)),
        )
