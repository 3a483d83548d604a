"""Reads a site file and its inputs into the Problem of one day."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

from planner.ingest.series.doubts import USUAL_PERIOD, price_doubts, usual_flow_m3h
from planner.ingest.series.feed import POWER, Feed, read_series_payload
from planner.ingest.series.files import Span, load_series
from planner.ingest.series.series import Series
from planner.ingest.sources import Source
from planner.ingest.topics import matches, subscriptions
from planner.model.errors import InputError, collect_faults
from planner.model.problem import Notice, Problem, Provenance, recast
from planner.model.state import PlantState
from planner.scenario.behind_meter import sampled_kw
from planner.scenario.forecast import forecast, history_notices
from planner.scenario.horizon import day_edges, day_of, plan_time, tomorrow
from planner.scenario.inputs import (
    DEMAND_KEY,
    SeriesInput,
    SiteSeries,
    demand_notices,
    series_inputs,
)
from planner.scenario.later_days import has_later_days, later_days, problem_of
from planner.scenario.starting_state import Retained, StartingState, reading_inputs, starting_state
from planner.site.loader import FileName, load_site
from planner.site.schema import Site
from planner.site.times import parse_date

STALE_HISTORY = dt.timedelta(days=3)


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
    if not feeds and series.is_power:
        return Feed()  # it has a stand-in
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
    series: dict[str, Mapping[str, Series]] = field(default_factory=dict)  # by the input's key

    def needed(self, series: SeriesInput) -> Span | None:
        """Return the span of an input that is looked at, or None where a stand-in may use any of it."""
        if series.is_power or has_later_days(self.site, day_of(self.site, self.edges[0])):
            return None
        if series.key != DEMAND_KEY:
            return self.edges[0], self.edges[-1]
        return None if self.site.forecast.demand == "past" else (self.edges[0] - USUAL_PERIOD, self.edges[-1])

    def add(self, series: SeriesInput, feed: Feed) -> None:
        """Take the day's values from an input. A series that does not cover the day becomes a fault."""
        self.notices += feed.notices
        self.series[series.key] = feed.series
        if series.is_power:
            label = series.labels[POWER]
            values_kw, notices = sampled_kw(
                self.site, feed.series.get(POWER), series.source, label, self.edges
            )
            self.values[series.key] = {POWER: values_kw}
            self.notices += notices
            return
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

    @property
    def _history_until(self) -> dt.datetime:
        return min(
            self.now, plan_time(self.site, day_of(self.site, self.edges[0]), self.site.schedule.plan_at)
        )

    def _forecast(self, label: str, history: Series) -> Sequence[float]:
        """Return a forecast from what was known when the service would have planned this day."""
        site, until = self.site, self._history_until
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
        problem = problem_of(
            self.site,
            self.edges,
            self.values,
            state=PlantState(start.volumes_m3),
            overrides=start.outages,
            inputs=Provenance(
                levels="measured" if len(start.volumes_m3) == len(self.site.reservoirs) else "assumed",
                demand="stand_in" if any(n.code == "demand_stand_in" for n in self.notices) else "received",
            ),
            warnings=(*self.notices, *start.notices),
        )
        later = later_days(
            self.site,
            problem,
            SiteSeries.of(self.site, self.series),
            start.outages,
            history_until=self._history_until if self.site.forecast.demand == "past" else None,
            carries=self.site.inputs.levels is not None,
        )
        return recast(problem, later) if later else problem
