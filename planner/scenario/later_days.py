"""Builds the days after the planning day on which its plan bears.

Those of the look-ahead are built one by one. The rest of a billing period or a licence can be a year, so
there one day stands for all that are like it.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from statistics import fmean
from typing import Any

import numpy as np

from planner.ingest.series.feed import POWER, PRICE
from planner.ingest.series.series import Series
from planner.model.problem import LaterDay, LaterDays, Notice, Problem
from planner.model.state import Override, WellHistory
from planner.scenario.behind_meter import net_loads_kw
from planner.scenario.build import build_problem
from planner.scenario.forecast import SATURDAY, forecast
from planner.scenario.horizon import DAY, MINUTE, dates_between, day_edges, day_of, day_start, local_instant
from planner.scenario.hydraulics import FLAT_PRICE_PER_KWH
from planner.scenario.inputs import (
    DEMAND_KEY,
    TARIFF_KEY,
    SeriesInput,
    SiteSeries,
    series_inputs,
    station_key,
)
from planner.scenario.periods import charged_days
from planner.site.schema import MAX_LOOKAHEAD_HOURS, Site

# Each day up to so far ahead is looked at, since its own demand or other load may set the peak.
SEEN_ONE_BY_ONE = 35 * DAY
# A day stands alone if its demand, or a meter's highest other load, is so many times that of the middle one.
HARD_DAY_FACTOR = 1.02
HOUR = timedelta(hours=1)

Values = Mapping[str, Mapping[str, Sequence[float]]]  # for each step, by the input's key and the series' name


def problem_of(site: Site, edges: Sequence[datetime], values: Values, **more: Any) -> Problem:
    """Return the problem over some edges from the inputs' values. `more` is as for `build_problem`."""
    stations = [name for name, station in site.power_stations.items() if station.tariff]
    powers_kw = {key: rows[POWER] for key, rows in values.items() if key != DEMAND_KEY and POWER in rows}
    return build_problem(
        site,
        edges,
        values.get(DEMAND_KEY, {}),
        values[TARIFF_KEY][PRICE] if TARIFF_KEY in values else None,
        station_prices={name: values[station_key(name)][PRICE] for name in stations},
        others_kw=net_loads_kw(site, len(edges) - 1, powers_kw),
        **more,
    )


def periods_end(site: Site, day: date) -> date:
    """Return the day after the last billing period or period of a volume limit that holds a day."""
    ends = [charge.period_end(day) for _, charge in site.charges.values() if charge.per_kw]
    ends += [limit.period(day)[1] for well in site.wells.values() for limit in well.volume_limits]
    return max(ends, default=day + DAY)


def has_later_days(site: Site, day: date) -> bool:
    """Tell whether a day's plan bears on later days through a look-ahead, a peak or a volume limit."""
    return bool(site.horizon.lookahead_hours) or periods_end(site, day) > day + DAY


def later_days(
    site: Site,
    today: Problem,
    series: SiteSeries,
    overrides: Sequence[Override] = (),
    *,
    history_until: datetime | None = None,
    carries: bool = True,
    last_day: date | None = None,
) -> LaterDays | None:
    """Return the days on which the plan for `today` bears, or None if there are none.

    With `history_until`, demand is forecast from the rows before that moment. `carries` says that tomorrow
    starts where today ends. The look-ahead ends with `last_day` at the latest.
    """
    day = day_of(site, today.edges[0])
    if not has_later_days(site, day):
        return None
    first = day_of(site, today.edges[today.planned_steps] - MINUTE) + DAY
    days = _Days(site, today, series, overrides, history_until)
    count = max(
        math.ceil(site.horizon.lookahead_hours / 24), _days_to_see_limits(site, overrides, first) * carries
    )
    end = min(first + count * DAY, last_day + DAY if last_day else date.max)
    ahead = tuple(LaterDay(days.problem(later), later) for later in dates_between(first, end))
    notices = tuple(days.notices)
    beyond = tuple(days.standing_for(dates_between(max(first, end), periods_end(site, day))))
    week = [days.problem(day + count * DAY) for count in range(7)] if site.horizon.lookahead_hours else []
    return LaterDays(ahead, beyond, days.usual(first), tuple(week), notices)


def _days_to_see_limits(site: Site, overrides: Sequence[Override], first: date) -> int:
    """Count the days up to the end of the coming limits on charged meters: stored water may spare a peak."""
    charged, most = {station for station, _ in site.charges.values()}, MAX_LOOKAHEAD_HOURS // 24
    start, end = day_start(site, first), day_start(site, first + most * DAY)
    limits = [each for each in (*site.overrides, *overrides) if each.is_limit and each.element in charged]
    ends = [limit.end for limit in limits if limit.end and limit.touches(start, end)]
    return min(most, (day_of(site, max(ends) - MINUTE) - first).days + 1) if ends else 0


def _hard_days(burdens: Mapping[date, Sequence[float]]) -> list[date]:
    """Return the day with the most of each burden, if that is well above the median. One day is left over."""
    days, table = list(burdens), np.array(list(burdens.values()))
    median = np.median(table, axis=0)
    is_hard = table.max(axis=0) - median > (HARD_DAY_FACTOR - 1) * np.abs(median)
    return sorted({days[at] for at in table.argmax(axis=0)[is_hard]})[: len(days) - 1]


class _Days:
    """A _Days makes the problem of any later day, from the inputs where they reach and from the past."""

    def __init__(
        self,
        site: Site,
        today: Problem,
        series: SiteSeries,
        overrides: Sequence[Override],
        history_until: datetime | None,
    ) -> None:
        self._site = site.model_copy(update={"horizon": site.horizon.model_copy(update={"hours": 24})})
        self._overrides, self._today, self._day = overrides, today, day_of(site, today.edges[0])
        self._inputs, self._series, self._history_until = series_inputs(site), series, history_until
        self._usual: dict[tuple[object, ...], Sequence[float]] = {}  # by series, weekday and steps
        self._stood_in: dict[str, date] = {}  # the first day that each input lacks, by its label

    @property
    def notices(self) -> Iterator[Notice]:
        """Yield a note on the inputs that have not reached all days which were built so far."""
        if lacking := [f"{label} from {day}" for label, day in self._stood_in.items()]:
            yield Notice(
                "lookahead_stand_in", f"In the look-ahead, past weeks stand in for the {', '.join(lacking)}"
            )

    def standing_for(self, days: Sequence[date]) -> Iterator[LaterDay]:
        """Yield a few days that stand for these: of each kind any hard one, and the middle one of the rest.

        That is scaled to the mean demand of the rest, so that the days together need the right volume.
        None keeps a short dated limit, which must never be the reason for a peak.
        """
        for kind in self._kinds(days):
            seen = [day for day in kind if day - self._day <= SEEN_ONE_BY_ONE]
            burdens = {day: self._burdens(day) for day in seen or [kind[len(kind) // 2]]}
            hard = _hard_days(burdens)
            for day in hard:
                yield LaterDay(self.problem(day).without_short_limits(), day)
            demands_m3h = {day: burden[0] for day, burden in burdens.items() if day not in hard}
            middle, mean_m3h = (
                sorted(demands_m3h, key=demands_m3h.__getitem__)[len(demands_m3h) // 2],
                fmean(demands_m3h.values()),
            )
            problem = self.problem(middle).without_short_limits()
            factor = mean_m3h / demands_m3h[middle] if demands_m3h[middle] else 1.0
            demands = tuple(
                replace(d, flow_m3h=tuple(factor * flow for flow in d.flow_m3h)) for d in problem.demands
            )
            yield LaterDay(replace(problem, demands=demands), middle, len(kind) - len(hard))

    def usual(self, first: date) -> LaterDay | None:
        """Return the most common day of the billing period, which starts and ends at its end targets.

        It bears each demand charge divided by the days that are left, and so weighs a peak against them all.
        """
        charges = {charge.key: charge for _, charge in self._today.charges}
        ends = [
            charge.period_end
            for charge in charges.values()
            if charge.period_end and charge.period_end > first
        ]
        if not ends:
            return None

        def weight(kind: list[date]) -> tuple[float, int]:
            return sum(charges[key].per_kw for key in charges if self._is_charged(key, kind[0])), len(kind)

        kind = max(self._kinds(dates_between(first, min(*ends, first + SEEN_ONE_BY_ONE))), key=weight)
        day = sorted(kind, key=lambda day: self._burdens(day)[0])[len(kind) // 2]
        problem = self.problem(day, day_edges(self._site, day)).without_short_limits()
        stations = []
        for station in problem.power_stations:
            own = tuple(
                replace(
                    each,
                    peak_kw=charges[each.key].peak_kw,
                    per_kw=each.per_kw / charged_days(self._site, each.key, self._day),
                )
                for each in station.charges
                if each.period_end == charges[each.key].period_end
            )
            stations.append(replace(station, charges=own))
        reservoirs = tuple(replace(tank, initial_m3=tank.target_m3()) for tank in problem.reservoirs)
        return LaterDay(replace(problem, power_stations=tuple(stations), reservoirs=reservoirs), day)

    def problem(self, day: date, edges: Sequence[datetime] | None = None) -> Problem:
        """Return a day's problem, by default at coarse steps. Its wells begin at any flow."""
        edges = edges or self._edges(day)
        problem = problem_of(self._site, edges, self._values(day, edges), overrides=self._overrides)
        wells = tuple(
            replace(well, history=WellHistory(), volume_limits=(), left_m3=math.inf, due_m3=0.0)
            for well in problem.wells
        )
        return replace(problem, wells=wells, warnings=())

    def _kinds(self, days: Iterable[date]) -> list[list[date]]:
        """Group days that are alike in their season, their tariff, their periods and their outages."""
        site, today, kinds = self._site, self._today, defaultdict(list)
        ends = [charge.period_end for _, charge in today.charges if charge.period_end]
        ends += [limit.end for well in today.wells for limit in well.volume_limits]
        holidays = frozenset().union(*map(site.holidays, (None, *site.power_stations)))
        overrides = [each for each in (*site.overrides, *self._overrides) if not each.is_limit]
        for day in days:
            noon = day_start(site, day) + 12 * HOUR
            kind = (
                day.replace(day=1),
                day.weekday() >= SATURDAY or day in holidays,
                *(self._is_charged(key, day) for key in site.charges),
                *(day < end for end in ends),
                *(override.holds_at(noon) for override in overrides),
            )
            kinds[kind].append(day)
        return list(kinds.values())

    def _is_charged(self, key: str, day: date) -> bool:
        station, charge = self._site.charges[key]
        return charge.applies_on(day, self._site.holidays(station))

    def _burdens(self, day: date) -> list[float]:
        """Return what makes a day hard: its mean demand, and then each meter's highest other load."""
        values = self._values(day, edges := self._edges(day))
        powers_kw = {each.key: values[each.key][POWER] for each in self._inputs if each.is_power}
        others_kw = net_loads_kw(self._site, len(edges) - 1, powers_kw).values()
        return [sum(map(fmean, values.get(DEMAND_KEY, {}).values())), *map(max, others_kw)]

    def _edges(self, day: date) -> list[datetime]:
        """Return a day's edges at whole hours from its start, and wherever a well may switch."""
        site, edges = self._site, day_edges(self._site, day)
        clocks = {clock for well in site.wells.values() for clock in well.switch_at or ()}
        kept = {
            edges[-1],
            *(local_instant(site.zone, each, clock) for clock in clocks for each in (day, day + DAY)),
        }
        return [edge for edge in edges if not (edge - edges[0]) % HOUR or edge in kept]

    def _values(self, day: date, edges: Sequence[datetime]) -> Values:
        return {
            each.key: {name: self._column(each, name, day, edges) for name in each.labels}
            for each in self._inputs
        }

    def _column(self, given: SeriesInput, name: str, day: date, edges: Sequence[datetime]) -> Sequence[float]:
        """Return one series' values as they have come, with the usual ones of that weekday in the gaps."""
        series, label = self._series.series_of(given.key, name) or Series(), given.labels[name]
        until = self._history_until if given.key == DEMAND_KEY and series.span else None
        values = np.full(len(edges) - 1, np.nan)
        if not until and (series.profile or (series.span and series.span[1] > edges[0])):
            zone, is_price = self._site.timezone, given.kind == "tariff"
            values = np.array(series.sample(edges, label=label, timezone=zone, is_price=is_price).values)
        if np.isnan(values).any():
            if not until:
                self._stood_in.setdefault(label, day)
            if (key := (given.key, name, day.weekday(), len(edges), edges[-1] - edges[0])) not in self._usual:
                self._usual[key] = self._from_the_past(given, name, series, edges, until or edges[0])
            values = np.where(np.isnan(values), self._usual[key], values)
        return list(values.tolist())

    def _from_the_past(
        self, given: SeriesInput, name: str, series: Series, edges: Sequence[datetime], until: datetime
    ) -> Sequence[float]:
        """Return a forecast for some steps. Where the past says nothing, a mean stands in."""
        until = min(until, series.span[1]) if series.span else until
        values = np.array(
            forecast(series, edges, known_until=until, zone=self._site.zone, weeks=self._site.forecast.weeks)
        )
        if (known := values[~np.isnan(values)]).size:
            mean = float(known.mean())
        elif given.key == DEMAND_KEY:
            mean = sum(fmean(demand.flow_m3h) for demand in self._today.demands if demand.name == name)
        else:
            mean = 0.0 if given.is_power else FLAT_PRICE_PER_KWH
        return list(np.nan_to_num(values, nan=mean).tolist())
