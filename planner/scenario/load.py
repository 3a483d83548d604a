"""Reads a site file and its inputs into the Problem of one day."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from statistics import fmean

from planner.ingest.series.doubts import USUAL_PERIOD, demand_doubts, price_doubts, usual_flow_m3h
from planner.ingest.series.feed import PRICE, Feed, Wanted, read_series_payload
from planner.ingest.series.files import Span, load_series
from planner.ingest.series.series import Series
from planner.ingest.series.spikes import Outlet
from planner.ingest.sources import SeriesSource, Source
from planner.ingest.topics import matches, subscriptions
from planner.model.errors import InputError, collect_faults
from planner.model.problem import Notice, Problem, Provenance
from planner.model.state import PlantState
from planner.scenario.build import build_problem
from planner.scenario.forecast import forecast, history_notices
from planner.scenario.horizon import day_edges, day_of, plan_time, tomorrow
from planner.scenario.hydraulics import model_demands_m3h
from planner.scenario.starting_state import Retained, StartingState, reading_inputs, starting_state
from planner.site.loader import FileName, load_site
from planner.site.schema import Site
from planner.site.times import parse_date

DEMAND_KEY = "inputs.demand"
TARIFF_KEY = "inputs.tariff"
STALE_HISTORY = dt.timedelta(days=3)
ROOM_ABOVE_PEAK = 3.0  # a model's network is taken to supply so many times its own peak demand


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
    return problem_for(load_site(path, demand=demand, tariff=tariff), date, levels or {}, Retained())


@dataclass(frozen=True)
class SeriesInput:
    """A SeriesInput is an input of values over time: the demand, or one tariff."""

    key: str  # its place in the site file
    source: SeriesSource
    wanted: Wanted
    labels: Mapping[str, str]  # what messages call each series


def series_inputs(site: Site) -> list[SeriesInput]:
    """Return the demand input, the site's tariff and each power station's own, where they are given."""
    found = []
    if site.inputs.demand and site.demands:
        labels = {name: f"demand {name}" for name in site.demands}
        wanted = Wanted.demand(
            tuple(site.demands), site.timezone, {name: _outlet(site, name) for name in labels}
        )
        found.append(SeriesInput(DEMAND_KEY, site.inputs.demand, wanted, labels))
    tariffs = [(TARIFF_KEY, "tariff", site.inputs.tariff)]
    for name, station in site.power_stations.items():
        tariffs.append((station_key(name), f"tariff of {name}", station.tariff))
    wanted = Wanted.tariff(site.currency, site.timezone)
    found += [SeriesInput(key, source, wanted, {PRICE: label}) for key, label, source in tariffs if source]
    return found


def _outlet(site: Site, demand: str) -> Outlet:
    """Return what a demand's reservoir can give. One that nothing fills lives on its water alone."""
    reservoir = site.demands[demand].source
    supply_m3h = site.inflow_m3h(reservoir)
    if site.network:  # any pump and any tank may serve it, and so may a source by gravity
        supply_m3h = max(supply_m3h, ROOM_ABOVE_PEAK * max(model_demands_m3h(site, demand)))
    tanks = site.reservoirs if site.network else [reservoir]
    most_m3h = supply_m3h + sum(site.reservoirs[name].capacity for name in tanks)
    return Outlet(supply_m3h or most_m3h, most_m3h, site.display.flow)


def demand_notices(
    site: Site, name: str, flows_m3h: Sequence[float], usual_m3h: float | None
) -> tuple[Notice, ...]:
    """Return a warning for a demand that is far from the usual one, or from its supply or the model's own."""
    doubts = partial(demand_doubts, flows_m3h, label=f"demand {name}", flow=site.display.flow)
    if not site.network:
        return doubts(supply_m3h=site.inflow_m3h(site.demands[name].source), usual_m3h=usual_m3h)
    by_model = doubts(supply_m3h=0.0, usual_m3h=fmean(model_demands_m3h(site, name)), usual="the model's own")
    return doubts(supply_m3h=0.0, usual_m3h=usual_m3h) or by_model


def station_key(name: str) -> str:
    """Return the place of a power station's own tariff in the site file."""
    return f"power_stations.{name}.tariff"


def topics_needed(site: Site, levels_m3: Mapping[str, float]) -> list[str]:
    """Return the MQTT topic filters whose retained messages `problem_for` would use."""
    sources: list[tuple[Source, tuple[str, ...]]] = [(s.source, tuple(s.labels)) for s in series_inputs(site)]
    readings = reading_inputs(site)
    used = ("availability",) if site.reservoirs.keys() <= levels_m3.keys() else ("availability", "levels")
    sources += [(readings[key].source, readings[key].names) for key in used if key in readings]
    return sorted({topic for source, names in sources for topic in subscriptions(source, names)})


def read_feed(site: Site, series: SeriesInput, retained: Retained, needed: Span | None = None) -> Feed:
    """Read an input from its files, or from retained messages. Files may be read only where `needed`."""
    if series.source.csv:
        return load_series(series.source, site.folder, series.wanted, needed)
    feeds = [
        read_series_payload(payload, topic, series.source, series.wanted)
        for topic, payload in retained.messages.items()
        if matches(series.source, tuple(series.labels), topic)
    ]
    if not feeds:
        option = series.key.removeprefix("inputs.")
        remedy = f"give a file with --{option}" if option != series.key else "give it a csv"
        raise InputError(f"{site.path}: {series.key}: comes by MQTT, but {retained.lack}; {remedy}")
    return reduce(Feed.merged, feeds)


def problem_for(
    site: Site, day: dt.date | None, levels_m3: Mapping[str, float], retained: Retained
) -> Problem:
    """Return the Problem of a day, tomorrow by default, or raise InputError with the faults of all inputs."""
    now = dt.datetime.now(dt.UTC)
    edges = day_edges(site, tomorrow(site, now) if day is None else _plain_date(day))
    inputs, start = DayInputs(site, edges, now), StartingState()
    for series in series_inputs(site):
        with collect_faults(inputs.faults):
            inputs.add(series, read_feed(site, series, retained, inputs.needed(series)))
    with collect_faults(inputs.faults):
        start = starting_state(site, edges[0], now, levels_m3, retained)
    given_m3 = {name: volume_m3 for name, volume_m3 in start.volumes_m3.items() if name in levels_m3}
    return replace(inputs, site=site.starting_at(given_m3)).problem(start)


def _plain_date(day: dt.date) -> dt.date:
    try:
        return parse_date(day.date() if isinstance(day, dt.datetime) else day)
    except ValueError as error:
        raise InputError(f"date: {error}") from None


@dataclass
class DayInputs:
    """DayInputs collects each input's values for the steps of one day, with its warnings and faults."""

    site: Site
    edges: Sequence[dt.datetime]
    now: dt.datetime
    values: dict[str, dict[str, Sequence[float]]] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def needed(self, series: SeriesInput) -> Span | None:
        """Return the span of an input that `add` looks at, or None where a forecast may use all of it."""
        if series.key != DEMAND_KEY:
            return self.edges[0], self.edges[-1]
        return None if self.site.forecast.demand == "past" else (self.edges[0] - USUAL_PERIOD, self.edges[-1])

    def add(self, series: SeriesInput, feed: Feed) -> None:
        """Take the day's values from an input. A series that does not cover the day becomes a fault."""
        self.notices += feed.notices
        for name, label in series.labels.items():
            data = feed.series.get(name, Series())
            with collect_faults(self.faults):
                values = self._sampled(series, label, data)
                self.values.setdefault(series.key, {})[name] = values
                self.notices += self._doubts(series, name, values, data)

    def _sampled(self, series: SeriesInput, label: str, data: Series) -> Sequence[float]:
        """Return a series' value in each step, which is a forecast if the series is meter history."""
        if series.key == DEMAND_KEY and self.site.forecast.demand == "past" and data.span:
            return self._forecast(label, data)
        zone, max_gap, is_price = self.site.timezone, series.source.max_gap_minutes, series.key != DEMAND_KEY
        sample = data.sample(
            self.edges, label=label, timezone=zone, max_gap_minutes=max_gap, is_price=is_price
        )
        self.notices += sample.notices
        return sample.require()

    def _forecast(self, label: str, history: Series) -> Sequence[float]:
        """Return a forecast from what was known when the service would have planned this day."""
        site = self.site
        until = min(self.now, plan_time(site, day_of(site, self.edges[0]), site.schedule.plan_at))
        values = forecast(history, self.edges, known_until=until, zone=site.zone, weeks=site.forecast.weeks)
        when = f"{until.astimezone(site.zone):%Y-%m-%d %H:%M}"
        notices = history_notices(history, label, known_until=until, weeks=site.forecast.weeks)
        if any(map(math.isnan, values)):
            lack = f"{label}: a forecast needs a whole day of meter history before {when}"
            raise InputError(lack, *(notice.message for notice in notices))
        self.notices += notices
        if not history.cut(until - STALE_HISTORY, until).span:
            silence = f"the meter history ends over {STALE_HISTORY.days} days before {when}"
            self.notices.append(Notice("demand_stand_in", f"{label}: {silence}; older weeks stand in"))
        return values

    def _doubts(
        self, series: SeriesInput, name: str, values: Sequence[float], data: Series
    ) -> Sequence[Notice]:
        """Return a warning for each way in which the values look implausible."""
        label = series.labels[name]
        if series.key != DEMAND_KEY:
            return price_doubts(values, label=label, currency=self.site.currency)
        return demand_notices(self.site, name, values, usual_flow_m3h(data, self.edges[0]))

    def problem(self, start: StartingState) -> Problem:
        """Return the day's Problem, or raise InputError with the faults that were collected."""
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))
        prices = {key: values[PRICE] for key, values in self.values.items() if key != DEMAND_KEY}
        stations = [name for name, station in self.site.power_stations.items() if station.tariff]
        return build_problem(
            self.site,
            self.edges,
            self.values.get(DEMAND_KEY, {}),
            prices.get(TARIFF_KEY),
            station_prices={name: prices[station_key(name)] for name in stations},
            state=PlantState(start.volumes_m3),
            overrides=start.outages,
            inputs=Provenance(
                levels="measured" if len(start.volumes_m3) == len(self.site.reservoirs) else "assumed",
                demand="stand_in" if any(n.code == "demand_stand_in" for n in self.notices) else "received",
            ),
            warnings=(*self.notices, *start.notices),
        )
