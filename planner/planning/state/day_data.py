"""Finds each day's demand and prices: what was received, and a stand-in for what was not."""

import math
import zlib
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import partial
from itertools import chain
from typing import NamedTuple

from planner.ingest.series.doubts import price_doubts, usual_flow_m3h
from planner.ingest.series.series import Series
from planner.ingest.sources import SeriesSource
from planner.model.elements import PerStep
from planner.model.errors import InputError
from planner.model.problem import Notice, Provenance
from planner.planning.state.cycle_state import DayData
from planner.planning.state.feeds import Feeds
from planner.scenario.behind_meter import sampled_loads_kw
from planner.scenario.forecast import forecast, history_notices, like_day
from planner.scenario.horizon import DAY, day_edges, day_of, plan_time
from planner.scenario.hydraulics import FLAT_PRICE_PER_KWH
from planner.scenario.inputs import demand_notices
from planner.site.schema import Site

# A forecast from meter history that ends this long ago no longer follows the weather.
STALE_HISTORY = 3 * DAY
# Input that never stops changing is waited for no longer than this.
LONGEST_BURST = timedelta(seconds=30)
# With no price at all, not even an old one, they are more likely to be on their way than missing.
WAIT_FOR_FIRST_PRICES = timedelta(minutes=5)
# Today, tomorrow and the day after, each with and without flat prices.
CACHED_DAYS = 6

# The arguments of `day_data`: the day, `history_until` and `flat_prices`.
_Key = tuple[date, datetime | None, bool]


class InputMonitor:
    """The monitor keeps each day's data at hand, and knows when a burst of input is over."""

    def __init__(self, site: Site, settle_seconds: float) -> None:
        self.site = site
        self.feeds = Feeds()
        self.unmeasured: tuple[str, ...] = ()  # reservoirs without a believed reading
        self.settling_time = timedelta(seconds=settle_seconds)
        self._days: dict[_Key, DayData | InputError] = {}
        self._started: datetime | None = None
        self._burst: tuple[datetime, datetime] | None = None  # its first change and its latest

    def take_over_from(self, old: "InputMonitor") -> None:
        """Go on from the monitor before a reload, so that no wait begins anew."""
        self.feeds, self.unmeasured, self._burst = old.feeds, old.unmeasured, old._burst
        if self.site.inputs == old.site.inputs:
            self._started = old._started

    def update(self, feeds: Feeds, now: datetime) -> None:
        """Take in the latest feeds. A change that bears on a plan begins a burst, or prolongs it."""
        before, self.feeds, levels = self.feeds, feeds, feeds.levels
        names = self.site.reservoirs if self.site.inputs.levels or levels else ()
        unmeasured = tuple(name for name in names if name not in levels or levels[name].volume_m3 is None)
        changed = unmeasured != self.unmeasured
        self.unmeasured = unmeasured
        if not feeds.has_series_of(before):
            known, self._days = self._days, {}
            for key, data in known.items():
                changed |= _differs(data, self._day(key))
        if self._started is None:
            # Retained messages take a moment to arrive; files are there at once.
            changed = any(source and source.mqtt for _, source in self.site.inputs)
            self._started = now
        if changed:
            self._burst = (self._burst[0] if self._burst else now, now)
        if self._burst and not timedelta() <= now - self._burst[1] < self.settling_time:
            self._burst = None

    @property
    def settled(self) -> bool:
        """Tell whether the inputs have come to rest."""
        return self._burst is None

    @property
    def has_had_time(self) -> bool:
        """Tell whether what is missing is no longer just on its way."""
        return self._burst is None or self._burst[1] - self._burst[0] >= LONGEST_BURST

    def day(self, day: date, now: datetime, *, impatient: bool = False) -> DayData | InputError:
        """Return a day's data, or why there are none: the same object while the series stay the same.

        With `impatient`, a flat price stands in at once where no price has ever come.
        """
        waited = self._started is None or abs(now - self._started) >= WAIT_FOR_FIRST_PRICES
        data = self._day((day, self.history_until(day, now), impatient or waited))
        if isinstance(data, InputError) and self.site.forecast.demand == "past":
            # A meter's first day of history may have ended only after `plan_at`.
            return self._day((day, now.replace(minute=0, second=0), impatient or waited))
        return data

    def digest(self, day: date, now: datetime) -> str:
        """Return a text that changes with a day's demand and prices."""
        if isinstance(data := self.day(day, now, impatient=True), InputError):
            return ""
        rows = *data.demands_m3h.values(), data.prices or (), *data.station_prices.values()
        return f"{zlib.crc32(array('d', chain(*rows))):08x}"

    def _day(self, key: _Key) -> DayData | InputError:
        if key not in self._days:
            if len(self._days) >= CACHED_DAYS:
                del self._days[next(iter(self._days))]  # the oldest
            try:
                self._days[key] = day_data(self.site, self.feeds, *key)
            except InputError as error:
                self._days[key] = error.with_traceback(None)
        return self._days[key]

    def history_until(self, day: date, now: datetime) -> datetime | None:
        """Return the end of the history from which a day is forecast, or None if its demand is an input.

        That is the day's `plan_at`, or the last one so far. Else each meter reading would change the plan.
        """
        if self.site.forecast.demand != "past":
            return None
        day = min(day, day_of(self.site, now) + DAY)
        while (moment := plan_time(self.site, day, self.site.schedule.plan_at)) > now:
            day -= DAY
        return moment


def _differs(old: DayData | InputError, new: DayData | InputError) -> bool:
    if isinstance(old, InputError) and isinstance(new, InputError):
        return old.messages != new.messages
    return old != new


class Column(NamedTuple):
    """A column is one demand or one price for each step, with the warnings on it."""

    values: PerStep
    notices: tuple[Notice, ...] = ()
    stood_in: bool = False


def day_data(
    site: Site, feeds: Feeds, day: date, history_until: datetime | None = None, flat_prices: bool = False
) -> DayData:
    """Return a day's data. Raise InputError where a value is missing and nothing can stand in for it.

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
    others_kw, load_warnings = sampled_loads_kw(site, feeds.powers, sampler.edges)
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
        others_kw=others_kw,
        load_warnings=load_warnings,
    )


@dataclass
class _Sampler:
    """A sampler turns series into the columns of one day, and collects the faults of them all."""

    site: Site
    edges: tuple[datetime, ...]
    faults: list[str] = field(default_factory=list)

    def demand(self, name: str, series: Series | None, history_until: datetime | None) -> Column:
        """Return a demand as it was received, or as it is forecast from the rows before `history_until`."""
        label, series = f"demand {name}", series or Series()
        if history_until and series.span:
            column = self._forecast(label, series, history_until)
        else:
            column = self._received(label, "demand_stand_in", self.site.inputs.demand, series)
        usual = usual_flow_m3h(series, history_until or self.edges[0])
        doubts = demand_notices(self.site, name, column.values, usual)
        return column._replace(notices=column.notices + doubts)

    def prices(self, label: str, source: SeriesSource, series: Series | None, flat: bool) -> Column:
        """Return the prices as they were received. With `flat`, a flat price stands in if none was."""
        if flat and not series:
            message = f"{label}: no prices have come; a flat price stands in, so the cost is not a real one"
            return Column(self._constant(FLAT_PRICE_PER_KWH), (Notice("tariff_stand_in", message),), True)
        column = self._received(label, "tariff_stand_in", source, series or Series(), is_price=True)
        doubts = price_doubts(column.values, label=label, currency=self.site.currency)
        return column._replace(notices=column.notices + doubts)

    def _received(
        self, label: str, code: str, source: SeriesSource | None, series: Series, *, is_price: bool = False
    ) -> Column:
        """Return a series' values, with a like day in the gaps, and for a price its mean after that."""
        if not series or source is None:
            self.faults.append(f"{label}: no data has come")
            return Column(self._constant(math.nan))
        zone, max_gap = self.site.timezone, source.max_gap_minutes
        take = partial(
            series.sample, self.edges, label=label, timezone=zone, max_gap_minutes=max_gap, is_price=is_price
        )
        sample = take()
        if sample.missing:
            values = like_day(series, self.edges, self.site.zone)
            if is_price:  # a wrong price costs money, but a missing plan costs water
                values = _mean_for_gaps(values, sample.values)
            sample = take(stand_in=Series.from_steps(self.edges, values))
        self.faults += [f"{gap.message}; no other day can stand in" for gap in sample.missing]
        said = tuple(Notice(code, f"{gap.message}; a like day stands in") for gap in sample.stood_in)
        return Column(sample.values, sample.notices + said, bool(said))

    def _forecast(self, label: str, history: Series, until: datetime) -> Column:
        """Return a forecast from a meter's history. With too little of it, the daily profile stands in."""
        zone, weeks = self.site.zone, self.site.forecast.weeks
        values = forecast(history, self.edges, known_until=until, zone=zone, weeks=weeks)
        if any(map(math.isnan, values)):
            if history.profile:
                daily = Series(profile=history.profile)
                return self._received(label, "demand_stand_in", self.site.inputs.demand, daily)
            when = f"{until.astimezone(zone):%Y-%m-%d %H:%M}"
            self.faults.append(f"{label}: a forecast needs a whole day of meter history before {when}")
        notices = history_notices(history, label, known_until=until, weeks=weeks)
        if history.cut(until - STALE_HISTORY, until).span:
            return Column(values, notices)
        silent = f"{label}: the meter has been silent for over {STALE_HISTORY.days} days"
        return Column(values, (*notices, Notice("demand_stand_in", f"{silent}; older weeks stand in")), True)

    def _constant(self, value: float) -> PerStep:
        return (value,) * (len(self.edges) - 1)


def _mean_for_gaps(values: Sequence[float], others: Sequence[float]) -> PerStep:
    """Return the values, with the mean of all known values and others in place of each NaN."""
    known = [value for value in (*values, *others) if not math.isnan(value)]
    mean = sum(known) / len(known) if known else FLAT_PRICE_PER_KWH
    return tuple(mean if math.isnan(value) else value for value in values)
