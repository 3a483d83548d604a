"""Builds a Problem from a Site, step edges and the day's numbers. It reads no clock and no file."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from operator import lt
from types import MappingProxyType
from typing import Any

from planner.model.elements import (
    Demand,
    Displaced,
    Habit,
    PerStep,
    PowerStation,
    Pump,
    PumpState,
    Reservoir,
    Transfer,
    Well,
)
from planner.model.problem import Notice, Problem, Provenance
from planner.model.state import Override, PlantState, PumpHistory, WellHistory, by_rank
from planner.scenario.contract import contract_prices
from planner.scenario.forces import Ruling, caps_by_step, displacing, rooms_kw, rulings, steps_touched
from planner.scenario.horizon import (
    DAY,
    MINUTE,
    Stretch,
    day_edges,
    day_of,
    day_start,
    horizon_end,
    limit_by_step,
    local_instant,
    local_stretches,
)
from planner.scenario.hydraulics import hydraulics_of, mean_price, model_prices, price_notices
from planner.scenario.periods import applying, demand_charges, volume_limit, volume_notices
from planner.site.elements import LinkSection, PumpSection, ReservoirSection, TransferSection, WellSection
from planner.site.habits import HabitSection
from planner.site.power import ContractSection, PowerStationSection
from planner.site.schema import Site

Values = Mapping[str, Sequence[float]]


def build_problem(
    site: Site,
    edges: Sequence[datetime],
    demands_m3h: Values,
    market_prices: Sequence[float] | None,
    *,
    station_prices: Values = MappingProxyType({}),
    others_kw: Values = MappingProxyType({}),
    state: PlantState | None = None,
    overrides: Iterable[Override] = (),
    inputs: Provenance | None = None,
    warnings: Iterable[Notice] = (),
    lookahead_steps: int | None = None,
) -> Problem:
    """Return the Problem over these step edges, from each step's demands and market prices.

    Contracts are added to the market prices here, and the site file's own outages to `overrides`.
    `others_kw` has the other load less the generation, for each power station with either. By default,
    steps past the end of the day in which the edges begin are look-ahead steps.
    """
    edges = tuple(edges)
    day = day_of(site, edges[0])
    if lookahead_steps is None:
        lookahead_steps = len(edges) - bisect_right(edges, horizon_end(site, day))
    stretches = local_stretches(site.zone, edges)
    state = state or PlantState()
    build = _Builder(site, day, edges, stretches, state, (*site.overrides, *overrides), others_kw)
    by_model = model_prices(site, edges)
    price = build.price(site.contract, market_prices)
    own = {name: build.own_price(name, market_prices, station_prices) for name in site.power_stations}
    pump_prices = {
        name: by_model.get(name) or own.get(pump.power_station or "") or price
        for name, pump in site.drives.items()
    }
    if pump_prices and not site.has_prices:
        price = mean_price(site, pump_prices)
    notices = (*warnings, *site.force_notices((edges[0], edges[-1])), *price_notices(site, by_model))
    notices += tuple(volume_notices(site, day, state.draws_m3))
    return Problem(
        site=site.site,
        timezone=site.timezone,
        currency=site.currency,
        edges=edges,
        price=price,
        reservoirs=tuple(build.reservoir(*item) for item in site.reservoirs.items()),
        pumps=tuple(build.pump(*item) for item in site.pumps.items()),
        wells=tuple(build.well(*item) for item in site.wells.items()),
        transfers=tuple(build.transfer(*item) for item in site.transfers.items()),
        demands=tuple(
            Demand(name=name, source=source, flow_m3h=build.per_step(demands_m3h[name], share), share=share)
            for name, demand in site.demands.items()
            for source, share in demand.shares.items()
        ),
        power_stations=tuple(
            build.power_station(name, station, own[name] or price)
            for name, station in site.power_stations.items()
        ),
        not_together=site.not_together,
        lookahead_steps=lookahead_steps,
        inputs=inputs or Provenance(),
        display=site.display,
        warnings=tuple(dict.fromkeys(notices)),
        hydraulics=hydraulics_of(site, edges, pump_prices, state.controlled),
        habits=tuple(build.habit(*item) for item in site.baseline.items()),
    )


@dataclass(frozen=True)
class _Builder:
    """A _Builder turns each section of the site into the model's element, with one value for each step."""

    site: Site
    day: date
    edges: tuple[datetime, ...]
    stretches: tuple[tuple[Stretch, ...], ...]
    state: PlantState
    overrides: tuple[Override, ...]
    others_kw: Values

    @property
    def steps(self) -> int:
        return len(self.edges) - 1

    def per_step(self, values: Sequence[float], share: float = 1.0) -> PerStep:
        """Return a share of each value, and refuse any other number of them than there are steps."""
        if len(values) != self.steps:
            raise ValueError(f"{len(values)} values for {self.steps} steps")
        return tuple(share * float(value) for value in values)

    def reservoir(self, name: str, section: ReservoirSection) -> Reservoir:
        """Return a reservoir with its limits in each step, and its measured or else initial volume."""
        low = limit_by_step(section.min_m3, self.stretches, max, 0.0)
        high = limit_by_step(section.max_m3, self.stretches, min, math.inf)
        end_max = math.inf if section.end_max_m3 is None else section.end_max_m3
        for step in self._later_day_ends():
            low[step], high[step] = max(low[step], section.end_min_m3), min(high[step], end_max)
        initial_m3 = float(self.state.volumes_m3.get(name, section.initial_m3))
        if self.site.hydraulics and section.curve:  # a gauge may read past the range that EPANET starts from
            initial_m3 = min(max(initial_m3, section.curve[0][1]), section.capacity)
        return Reservoir(
            name=name,
            initial_m3=initial_m3,
            capacity_m3=section.capacity,
            min_m3=tuple(low),
            max_m3=tuple(high),
            end_min_m3=section.end_min_m3,
            end_max_m3=end_max,
            margin_m3=section.margin_m3,
            top_margin_m3=section.top_margin_m3,
            min_turnover_m3=section.min_turnover_percent / 100 * section.capacity,
            earlier_m3=self.state.ranges_m3.get(name, ()) if section.min_turnover_percent else (),
        )

    def _later_day_ends(self) -> Iterable[int]:
        """Yield each look-ahead step that ends a day, since the end limits hold there too."""
        day = self.day + DAY
        while (end := horizon_end(self.site, day)) <= self.edges[-1]:
            yield bisect_left(self.edges, end) - 1
            day += DAY

    def pump(self, name: str, section: PumpSection) -> Pump:
        """Return a pump with its states in each step, and its recent history."""
        states = [PumpState((s.flow_m3h,) * self.steps, (s.power_kw,) * self.steps) for s in section.states]
        return Pump(
            **self._link_fields(name, section),
            states=tuple(states),
            max_starts=section.max_starts,
            min_run_minutes=section.min_run_minutes,
            min_rest_minutes=section.min_rest_minutes,
            start_cost=section.start_cost,
            history=self._released(name, section),
        )

    def _released(self, name: str, section: PumpSection) -> PumpHistory:
        """Return a pump's history, in which its run is long enough by the time that a limit must end it."""
        history, station = self.state.pumps.get(name, PumpHistory()), section.power_station
        limits = [each for each in self.overrides if each.is_limit and each.element == station]
        if not (history.state and station and limits):
            return history
        running = [n for n, past in self.state.pumps.items() if past.state and n in self.site.pumps]
        pumps = [self.site.pumps[n] for n in running if self.site.pumps[n].power_station == station]
        least_kw = sum(min(state.power_kw for state in pump.states[1:]) for pump in pumps)
        for step in sorted({step for limit in limits for step in steps_touched(self.edges, limit)}):
            other_kw = self.others_kw[station][step] if station in self.others_kw else 0.0
            if least_kw + other_kw > self._caps_kw[step][station]:
                minutes = section.min_run_minutes - (self.edges[step] - self.edges[0]) / MINUTE
                return replace(history, held_minutes=max(history.held_minutes, minutes))
        return history

    def well(self, name: str, section: WellSection) -> Well:
        """Return a well with its range of flow, its switching steps and its daily limits."""
        low, high = section.range_m3h
        # A horizon short of a day need draw only what the rest of the day cannot.
        rest = day_start(self.site, self.day + DAY) - horizon_end(self.site, self.day)
        later_m3 = high * max(0.0, rest / timedelta(hours=1))
        history = self.state.wells.get(name, WellHistory(section.initial_m3h))
        if history.flow_m3h is not None:  # the site file may have changed since that order
            history = replace(history, flow_m3h=section.nearest_setting(history.flow_m3h))
        draws_m3 = self.state.draws_m3.get(name, {})
        limits = tuple(volume_limit(limit, self.day, draws_m3) for limit in section.volume_limits)
        ending = [limit for limit in limits if not limit.days_after]
        well = Well(
            **self._link_fields(name, section),
            min_m3h=low,
            max_m3h=high,
            levels_m3h=tuple(sorted(set(section.levels_m3h or ()))),
            may_switch=self._may_switch(section),
            daily_min_m3=max(0.0, section.daily_min_m3 - later_m3),
            daily_max_m3=math.inf if section.daily_max_m3 is None else section.daily_max_m3,
            kwh_per_m3=section.kwh_per_m3,
            water_cost_per_m3=section.water_cost_per_m3,
            history=history,
            volume_limits=limits,
            left_m3=max(0.0, min((limit.max_m3 - limit.used_m3 for limit in limits), default=math.inf)),
            due_m3=max([0.0, *(limit.min_m3 - limit.used_m3 - later_m3 for limit in ending)]),
        )
        return well if history.stuck_m3h is None else self._stuck(well)

    def _stuck(self, well: Well) -> Well:
        """Return a well that gives its stuck flow, and so keeps its order, for as long as that is assumed.

        A stopped well stays so, but water from one that is run by hand is counted on only until its next
        switching time. Neither is assumed past the start or the end of an outage or a force.
        """
        stuck_m3h, forced = well.history.stuck_m3h, well.forced_at(0)
        ends = [well.forced_at(step) != forced for step in range(self.steps)]
        if stuck_m3h:
            on_grid = day_edges(self.site, self.day)
            ends = [
                ended or (may_switch and (step > 0 or self.edges[0] in on_grid))
                for step, (ended, may_switch) in enumerate(zip(ends, well.may_switch, strict=True))
            ]
        has_order = forced is not None or well.history.flow_m3h is not None
        steps = [*ends, True].index(True) if has_order else 0
        return replace(
            well,
            stuck_m3h=(stuck_m3h,) * steps + (None,) * (self.steps - steps),
            may_switch=(False,) * steps + well.may_switch[steps:],
        )

    def _may_switch(self, section: WellSection) -> tuple[bool, ...]:
        """Return, for each step, whether it begins at one of the well's switching times."""
        if section.switch_at is None:
            return (True,) * self.steps
        first, last = self.stretches[0][0].day, self.stretches[-1][-1].day
        days = [first + count * DAY for count in range((last - first).days + 1)]
        times = {local_instant(self.site.zone, day, clock) for day in days for clock in section.switch_at}
        return tuple(edge in times for edge in self.edges[:-1])

    def transfer(self, name: str, section: TransferSection) -> Transfer:
        """Return a transfer with its range of flow."""
        return Transfer(
            **self._link_fields(name, section),
            min_m3h=section.min_m3h,
            max_m3h=section.max_m3h,
            kwh_per_m3=section.kwh_per_m3,
            may_stop=section.may_stop and section.min_m3h > 0,
        )

    def habit(self, name: str, section: HabitSection) -> Habit:
        """Return how a link runs without the planner."""
        return Habit(
            name=name,
            never=section.never,
            on_below_m3=section.on_below_m3,
            off_above_m3=section.off_above_m3,
            timer=applying(section, self.site.holidays(), self.stretches),
        )

    def _link_fields(self, name: str, section: LinkSection) -> dict[str, Any]:
        """Return the fields that every kind of link has."""
        forced: list[float | None] = [None] * self.steps
        displaced: list[Displaced | None] = [None] * self.steps
        for step, ruled in self._rulings.items():
            if ruling := ruled.get(name):
                forced[step] = ruling.forced
                if ruling.granted != ruling.asked:
                    displaced[step] = Displaced(ruling.asked, displacing(self.site, ruled, name))
        return {
            "name": name,
            "source": section.source,
            "target": section.target,
            "power_station": section.power_station,
            "forced": tuple(forced) if forced.count(None) < self.steps else (),
            "displaced": tuple(displaced) if any(displaced) else (),
        }

    @cached_property
    def _rulings(self) -> dict[int, dict[str, Ruling]]:
        """Return the rulings of each step that has any. A window counts in each step that it touches."""
        touching = defaultdict[int, list[Override]](list)
        for window in by_rank(each for each in self.overrides if not each.is_limit):
            for step in steps_touched(self.edges, window):
                touching[step].append(window)
        caps_kw = [
            rooms_kw(caps, {name: row[step] for name, row in self.others_kw.items()})
            for step, caps in enumerate(self._caps_kw if touching else ())
        ]
        shares = {name: history.share for name, history in self.state.wells.items()}
        ruled: dict[int, dict[str, Ruling]] = {}
        for step, ranked in sorted(touching.items()):
            is_as_before = ranked == touching.get(step - 1) and caps_kw[step] == caps_kw[step - 1]
            ruled[step] = (
                ruled[step - 1] if is_as_before else rulings(self.site, ranked, caps_kw[step], shares)
            )
        return ruled

    def price(
        self, contract: ContractSection | None, market: Sequence[float] | None, share: float = 1.0
    ) -> PerStep:
        """Return the contract's rates plus its market_factor, or else `share`, of the market price."""
        prices = (0.0,) * self.steps if market is None else self.per_step(market)
        if contract is None:
            return prices
        share = share if contract.market_factor is None else contract.market_factor
        rates = contract_prices(contract, self.stretches)
        return tuple(rate + share * price for rate, price in zip(rates, prices, strict=True))

    def own_price(self, name: str, market: Sequence[float] | None, station_prices: Values) -> PerStep | None:
        """Return a power station's own price in each step, or None if it pays the site's."""
        station = self.site.power_stations[name]
        if station.tariff:
            return self.price(station.contract, station_prices[name])
        return self.price(station.contract, market, share=0.0) if station.contract else None

    def power_station(self, name: str, section: PowerStationSection, price: PerStep) -> PowerStation:
        """Return a power station with its cap and its other load in each step, and its demand charges."""
        max_kw = tuple(caps.get(name, math.inf) for caps in self._caps_kw)
        limited = tuple(map(lt, max_kw, limit_by_step(section.max_kw, self.stretches, min, math.inf)))
        return PowerStation(
            name=name,
            max_kw=max_kw,
            price=price,
            charges=tuple(demand_charges(self.site, name, self.day, self.stretches, self.state.peaks_kw)),
            other_kw=self.per_step(self.others_kw[name]) if name in self.others_kw else (),
            export_price=section.export_price,
            limited=limited if any(limited) else (),
        )

    @cached_property
    def _caps_kw(self) -> list[dict[str, float]]:
        return caps_by_step(self.site, self.edges, self.overrides)
