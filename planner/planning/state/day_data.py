"""A day's demand and prices: what was received, and a stand-in for what was not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import NamedTuple

from planner.ingest.series.doubts import demand_doubts, price_doubts, usual_flow_m3h
from planner.ingest.series.series import Sample, Series
from planner.ingest.sources import SeriesSource
from planner.model.elements import PerStep
from planner.model.errors import InputError
from planner.model.problem import Notice, Provenance
from planner.planning.state.cycle_state import DayData
from planner.planning.state.feeds import Feeds
from planner.scenario.forecast import forecast, like_day
from planner.scenario.horizon import DAY, day_edges
from planner.site.schema import Site

# Any positive price gives the plan of least energy.
FLAT_PRICE_PER_KWH = 0.1
# A forecast from meter history that ends this long ago no longer follows the weather.
STALE_HISTORY = 3 * DAY


class Column(NamedTuple):
    values: PerStep
    notices: tuple[Notice, ...] = ()
    stood_in: bool = False


def day_data(
    site: Site, feeds: Feeds, day: date, *, history_until: datetime | None = None, flat_prices: bool = False
) -> DayData:
    """Raises InputError where a value is missing and nothing can stand in for it.

    With `history_until`, demand is forecast from the rows before that moment.
    """
    sampler = _Sampler(site, day_edges(site, day))
    demands = {name: sampler.demand(name, feeds.demand.get(name), history_until) for name in site.demands}
    market = site.inputs.tariff and sampler.prices("tariff", site.inputs.tariff, feeds.tariff, flat_prices)
    stations = {
        name: sampler.prices(f"tariff of {name}", own.tariff, feeds.station_tariffs.get(name), flat_prices)
        for name, own in site.power_stations.items()
        if own.tariff
    }
    if sampler.faults:
        raise InputError(*dict.fromkeys(sampler.faults))
    prices = [*([market] if market else []), *stations.values()]
    return DayData(
        edges=sampler.edges,
        demands_m3h={name: column.values for name, column in demands.items()},
        prices=market.values if market else None,
        station_prices={name: column.values for name, column in stations.items()},
        provenance=Provenance(
            demand="stand_in" if any(column.stood_in for column in demands.values()) else "received",
            tariff="stand_in" if any(column.stood_in for column in prices) else "received",
        ),
        demand_warnings=tuple(notice for column in demands.values() for notice in column.notices),
        tariff_warnings=tuple(notice for column in prices for notice in column.notices),
    )


@dataclass
class _Sampler:
    site: Site
    edges: tuple[datetime, ...]
    faults: list[str] = field(default_factory=list)

    def demand(self, name: str, series: Series | None, history_until: datetime | None) -> Column:
        label, series = f"demand {name}", series or Series()
        if history_until and series.span:
            column = self._forecast(label, series, history_until)
        else:
            column = self._received(label, "demand_stand_in", self.site.inputs.demand, series)
        supply = self.site.inflow_m3h(self.site.demands[name].source)
        usual = usual_flow_m3h(series, history_until or self.edges[0])
        doubts = demand_doubts(column.values, label=label, supply_m3h=supply, usual_m3h=usual)
        return column._replace(notices=column.notices + doubts)

    def prices(self, label: str, source: SeriesSource, series: Series | None, flat: bool) -> Column:
        if flat and not series:
            message = f"{label}: no prices have come; a flat price stands in, so the cost is not a real one"
            return Column(self._constant(FLAT_PRICE_PER_KWH), (Notice("tariff_stand_in", message),), True)
        column = self._received(label, "tariff_stand_in", source, series or Series(), any_hour=True)
        doubts = price_doubts(column.values, label=label, currency=self.site.currency)
        return column._replace(notices=column.notices + doubts)

    def _received(
        self, label: str, code: str, source: SeriesSource | None, series: Series, *, any_hour: bool = False
    ) -> Column:
        if not series or source is None:
            self.faults.append(f"{label}: no data has come")
            return Column(self._constant(math.nan))
        sample = self._sample(label, source, series, None)
        if sample.missing:
            values = like_day(series, self.edges, self.site.zone)
            if any_hour:  # a wrong price costs money, but a missing plan costs water
                values = _mean_for_gaps(values, sample.values)
            sample = self._sample(label, source, series, Series.from_steps(self.edges, values))
        self.faults += [f"{gap.message}; no other day can stand in" for gap in sample.missing]
        said = tuple(Notice(code, f"{gap.message}; a like day stands in") for gap in sample.stood_in)
        return Column(sample.values, sample.notices + said, bool(said))

    def _sample(self, label: str, source: SeriesSource, series: Series, stand_in: Series | None) -> Sample:
        return series.sample(
            self.edges,
            label=label,
            timezone=self.site.timezone,
            max_gap_minutes=source.max_gap_minutes,
            stand_in=stand_in,
        )

    def _forecast(self, label: str, history: Series, until: datetime) -> Column:
        zone, weeks = self.site.zone, self.site.forecast.weeks
        values = forecast(history, self.edges, known_until=until, zone=zone, weeks=weeks)
        if any(map(math.isnan, values)):
            if history.profile:
                daily = Series(profile=history.profile)
                return self._received(label, "demand_stand_in", self.site.inputs.demand, daily)
            when = f"{until.astimezone(zone):%Y-%m-%d %H:%M}"
            self.faults.append(f"{label}: a forecast needs a whole day of meter history before {when}")
        if history.cut(until - STALE_HISTORY, until).span:
            return Column(values)
        message = (
            f"{label}: the meter has been silent for over {STALE_HISTORY.days} days; older weeks stand in"
        )
        return Column(values, (Notice("demand_stand_in", message),), True)

    def _constant(self, value: float) -> PerStep:
        return (value,) * (len(self.edges) - 1)


def _mean_for_gaps(values: Sequence[float], others: Sequence[float]) -> PerStep:
    known = [value for value in (*values, *others) if not math.isnan(value)]
    mean = sum(known) / len(known) if known else FLAT_PRICE_PER_KWH
    return tuple(mean if math.isnan(value) else value for value in values)
