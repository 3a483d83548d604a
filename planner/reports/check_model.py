"""Writes what `check` says of an EPANET model: how it was understood, and what is doubtful in it."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime

from planner.hydraulics.description import MOST_LISTED, listed
from planner.hydraulics.simulator import EpanetSimulator
from planner.ingest.series.doubts import price_doubts
from planner.ingest.time.zones import clock_text
from planner.model.hydraulics import DAY_SECONDS, LEVEL_TOLERANCE_M, WEEK_SECONDS
from planner.model.problem import Problem
from planner.model.units import number
from planner.reports.model_words import (
    breach_clauses,
    demand_accounts,
    model_summary,
    named,
    price_account,
    pump_account,
    switched_by,
    tank_range,
)
from planner.scenario.build import build_problem
from planner.scenario.first_limits import HYDRAULIC_MINUTES, is_full, pumps_beside
from planner.scenario.hydraulics import model_prices, price_notices
from planner.scenario.model_clock import WEEK_DAYS, cycle_days, distinct_days, pattern_means
from planner.site.hydraulics import DEFAULT
from planner.site.schema import Site
from planner.site.times import WEEKDAYS


class ModelReview:
    """A ModelReview words a site's model for the day that has these step edges."""

    def __init__(self, site: Site, edges: Sequence[datetime]) -> None:
        assert site.network and site.hydraulics
        self._site, self._network, self._keys, self._edges = site, site.network, site.hydraulics, edges
        self._display, self._prices = site.display, model_prices(site, edges)
        self._step_seconds = self._keys.step_seconds(self._network)

    def lines(self) -> Iterator[str]:
        """Yield how the model was understood, and then the doubts."""
        yield f"{self._network.model.name}: {model_summary(self._network)}"
        yield from self._times()
        yield from self._tanks()
        yield from self._links()
        yield from self._demands()
        yield from self._limits_and_prices()
        yield from self._own_run()
        yield from (f"warning: {doubt}" for doubt in self._doubts())
        yield from (f"note: {note}" for note in self._notes())

    def _times(self) -> Iterator[str]:
        times, weekday = self._network.times, WEEKDAYS[self._keys.first_day].title()
        clock = clock_text(times.clock_start_seconds % DAY_SECONDS // 60)
        into = (
            f", {_span(times.pattern_start_seconds)} into its patterns" if times.pattern_start_seconds else ""
        )
        days = cycle_days(self._network)
        again = {1: "each day", WEEK_DAYS: "each week"}.get(days, f"after {days} days, and each week")
        yield f"clock: time zero is {weekday} at {clock} in {self._site.timezone}{into}; it repeats {again}"
        own = f"its own is {_span(times.step_seconds)}" if self._keys.step_minutes else "its own"
        patterns = _span(times.pattern_step_seconds)
        yield f"hydraulic step: {_span(self._step_seconds)} ({own}); pattern step: {patterns}"

    def _tanks(self) -> Iterator[str]:
        for name, section in self._site.reservoirs.items():
            tank, shown = self._network.tanks[name], self._display
            volumes_m3 = min(section.min_m3.values), max(section.max_m3.values), section.initial_m3
            low, high, start, end = (shown.content(name, m3) for m3 in (*volumes_m3, section.end_min_m3))
            shape = f"{tank_range(tank, shown.level)}, {shown.volume.text(section.capacity)} when full"
            yield f"tank {name} ({shape}): kept from {low} to {high}; starts at {start}, end target {end}"

    def _links(self) -> Iterator[str]:
        site, network = self._site, self._network
        for name, pump in site.drives.items():
            role = "automatic" if pump.automatic else "scheduled"
            if pump.speeds not in ((), (network.pumps[name].speed,)):
                role += f" at speeds {', '.join(f'{speed:g}' for speed in pump.speeds)}"
            yield f"pump {name}, {role}: {pump_account(network, name, self._display)}"
        for name in site.valves:
            yield f"{network.valves[name].kind} {name}, scheduled: {switched_by(network, name)}"
        replaced = [name for name in network.controlled if name in site.pumps]
        staying = [name for name in network.controlled if name not in site.pumps]
        yield f"controls, rules and patterns that the plan replaces: {_those_of(replaced)}"
        yield f"those that stay: {_those_of(staying)}"

    def _demands(self) -> Iterator[str]:
        accounts = demand_accounts(self._network, self._display.flow)
        by_input = {pattern: name for name, pattern in self._site.demand_patterns.items()}
        own = [pattern for pattern in accounts if pattern not in by_input]
        for pattern, name in by_input.items():
            yield f"demand {name} replaces pattern {pattern}, which has {accounts[pattern]}"
        yield from (f"demand with pattern {pattern}: {accounts[pattern]}" for pattern in own[:MOST_LISTED])
        if len(own) > MOST_LISTED:
            yield f"demand with {len(own) - MOST_LISTED} smaller patterns too"
        if constant_m3h := self._network.base_demands_m3h.get(""):
            yield f"demand with no pattern: {self._display.flow.text(constant_m3h)}"

    def _limits_and_prices(self) -> Iterator[str]:
        unit, named_m = self._display.pressure, dict(self._keys.min_pressure_m)
        default = f"{unit.text(named_m.pop(DEFAULT, 0.0))} wherever there is demand"
        others = listed([f"{unit.text(least_m)} at {name}" for name, least_m in named_m.items()])
        yield f"least pressure: {'; '.join(filter(None, (default, others)))}"
        yield f"full tanks: {'avoided' if self._keys.full_tanks == 'avoid' else 'allowed'}"
        if self._network.has_prices:
            payers = "all pumps" if len(self._prices) == len(self._site.drives) else listed(self._prices)
            use = (
                f"taken as {self._site.currency} for {payers}"
                if payers
                else "not used; the site file's apply"
            )
            yield f"its prices: {price_account(self._network)}, {use}"

    def _own_run(self) -> Iterator[str]:
        """Yield what the model does by itself on the day, with its own demands."""
        replay = EpanetSimulator(self._problem()).baseline
        assert replay.hydraulics
        found = f"it uses {replay.energy_kwh:.0f} kWh"
        lows = [(step.lowest_pressure_m or 0.0, step.lowest_pressure_at) for step in replay.hydraulics.steps]
        if lows := [low for low in lows if low[1]]:
            lowest_m, junction = min(lows)
            found += f", and its lowest pressure is {self._display.pressure.text(lowest_m)}, at {junction}"
        yield f"under its own controls: {found}"
        for clause in breach_clauses(replay.breaches):
            yield f"warning: under its own controls, {clause}"

    def _problem(self) -> Problem:
        """Return the day's problem with the model's own demands, and without any input."""
        site, zeros = self._site, (0.0,) * (len(self._edges) - 1)
        demands_m3h = {
            name: [
                self._network.base_demands_m3h[pattern] * f for f in pattern_means(site, pattern, self._edges)
            ]
            for name, pattern in site.demand_patterns.items()
        }
        return build_problem(
            site, self._edges, demands_m3h, None, station_prices=dict.fromkeys(site.power_stations, zeros)
        )

    def _doubts(self) -> Iterator[str]:
        """Yield what may make a plan wrong."""
        site, network = self._site, self._network
        yield from network.doubts
        yield from (notice.message for notice in price_notices(site, self._prices))
        if network.has_prices and self._prices:
            pumps = {name: network.pumps[name] for name in self._prices}
            prices = [price for name, row in self._prices.items() if pumps[name].price for price in row]
            doubts = price_doubts(prices, label="the model's prices", currency=site.currency)
            yield from (notice.message for notice in doubts)
            if all(len(set(row)) == 1 for row in self._prices.values()):
                yield "the model's prices are the same all day, so no hour is cheaper; add inputs.tariff"
        if network.demand_charge:
            yield "the model's demand charge is not used; give a power station a demand_charge"
        if idle := [n for n, pump in site.drives.items() if pump.automatic and n not in network.controlled]:
            yield f"nothing in the model ever switches the automatic {named('pump', idle)}"
        if full := [name for name in site.reservoirs if self._must_end_full(name)]:
            key = f"end_min_{self._display.level.label}"
            yield f"{named('tank', full)} must end the day full, which few plans can; set a lower {key}"
        if long := [name for name, seconds in network.pattern_seconds.items() if seconds > WEEK_SECONDS]:
            yield f"only the first week of {named('pattern', long)} is used"

    def _notes(self) -> Iterator[str]:
        """Yield each thing that is valid but may not be meant."""
        site, network = self._site, self._network
        standby = [n for n, p in network.pumps.items() if not (p.starts_open or n in network.controlled)]
        if standby := [name for name in standby if name in site.pumps]:
            yield f"the model never runs {named('pump', standby)}, but a plan may; an outage stops that"
        for name in (name for name in network.controlled if name not in site.links):
            if pumps := [pump for pump in pumps_beside(network, name) if pump in site.pumps]:
                yield f"{name} keeps its controls beside pump {pumps[0]}; list a bypass under valves"
        if bare := [name for name in site.reservoirs if self._lacks_reserve(name)]:
            key = f"min_{self._display.level.label}"
            yield f"a plan may nearly empty {named('tank', bare)}; {key} sets a reserve"
        spilling = [name for name, tank in network.tanks.items() if tank.overflows]
        if spilling and self._keys.full_tanks == "allow":
            yield f"{named('tank', spilling)} can spill; full_tanks: avoid prevents that"
        if self._step_seconds > 60 * HYDRAULIC_MINUTES[0]:
            yield f"the hydraulic step is coarse; try hydraulics.step_minutes: {HYDRAULIC_MINUTES[0]}"
        if distinct_days(network) > 1 and "first_day" not in self._keys.model_fields_set:
            yield "its patterns differ from day to day; hydraulics.first_day says on which weekday they begin"

    def _must_end_full(self, name: str) -> bool:
        tank = self._network.tanks[name]
        return is_full(tank, tank.shape.level_m(self._site.reservoirs[name].end_min_m3))

    def _lacks_reserve(self, name: str) -> bool:
        section, shape = self._site.reservoirs[name], self._network.tanks[name].shape
        least_m = shape.level_m(min(section.min_m3.values) + section.margin_m3)
        return least_m <= shape.levels_m[0] + LEVEL_TOLERANCE_M


def _those_of(links: Collection[str]) -> str:
    return f"those of {listed(links)}" if links else "none"


def _span(seconds: int) -> str:
    return f"{number(seconds / 60)} min"
