"""Writes what `check` prints: the network and each input as they were understood."""

import os
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, time
from statistics import fmean

from planner.ingest.readings.files import load_readings
from planner.ingest.sources import Source
from planner.model.errors import InputError
from planner.model.units import Unit
from planner.reports.columns import terminal_width, wrap
from planner.scenario.contract import contract_prices
from planner.scenario.horizon import DAY, day_edges, local_stretches, tomorrow
from planner.scenario.inputs import SeriesInput, series_inputs
from planner.scenario.load import DayInputs, read_feed
from planner.scenario.periods import volume_limit, volume_notices
from planner.scenario.starting_state import (
    ReadingInput,
    Retained,
    feedback_notices,
    reading_inputs,
    starting_state,
)
from planner.site.document import read_text
from planner.site.fields import noun_of
from planner.site.schema import KINDS, Site

MAX_REFUSALS_SHOWN = 5
HANGING_INDENT = 6


class Review:
    """A Review says how a site file and each of its inputs were understood.

    Its `faults` make the site unusable. A day that is not covered is one only if it was asked for.
    """

    def __init__(self, site: Site, day: date | None, now: datetime) -> None:
        self._site, self._now, self._day_asked = site, now, day is not None
        self._day = day or tomorrow(site, now)
        self._edges = day_edges(site, self._day)
        self.faults: list[str] = []
        self._blocks = {
            site.site: [*self._overview(), *_elements(site), *_bill(site, self._day), *_advice(site)]
        }
        self._blocks[site.site] += [f"warning: {notice.message}" for notice in site.force_notices()]
        if site.network:
            from planner.reports.check_model import ModelReview  # an ordinary site starts sooner

            self._add_block("hydraulics.model", ModelReview(site, self._edges).lines())
        for series in series_inputs(site):
            self._add_input(series.key, series.source, self._series(series))
        for wanted in reading_inputs(site).values():
            self._add_input(wanted.key, wanted.source, self._readings(wanted))

    def text(self) -> str:
        """Return a block of lines for the network and one for each input, at the terminal's width."""
        width, folder = terminal_width(), f"{self._site.folder}{os.sep}"
        blocks = []
        for title, lines in self._blocks.items():
            block = [title]
            for line in lines:
                indent = len(line) - len(line.lstrip())
                block += wrap(f"  {line.replace(folder, '')}", width, indent + HANGING_INDENT)
            blocks.append("\n".join(block))
        return "\n\n".join(blocks)

    def _overview(self) -> Iterator[str]:
        """Yield the site file's encoding, the size of the network, the horizon and the contract's prices."""
        site, horizon = self._site, self._site.horizon
        counts = {noun_of(key): len(getattr(site, key)) for key in KINDS}
        if site.network:
            counts |= {"pump": len(site.drives), "valve": len(site.valves)}
        yield f"{site.path.name}: {read_text(site.path).encoding} text"
        yield "network: " + ", ".join(
            f"{n} {noun}" if n == 1 else f"{n} {noun}s" for noun, n in counts.items() if n
        )
        yield f"horizon: {horizon.hours} hours from {horizon.start:%H:%M} in {site.timezone}"
        yield f"steps: {len(self._edges) - 1} of {horizon.step_minutes} minutes on {self._day}"
        if site.contract:
            prices = contract_prices(site.contract, local_stretches(site.zone, self._edges))
            yield f"contract: {_spread(prices, _per_kwh(site))} on {self._day}"

    def _add_input(self, key: str, source: Source, account: Iterator[str]) -> None:
        """Add an input's block: its topic, or else the `account` of its files up to their first fault."""
        unit = f", in {source.unit}" if source.unit else ""
        self._add_block(key, [f"topic: {source.mqtt}{unit}; not read by check"] if source.mqtt else account)

    def _add_block(self, key: str, account: Iterable[str]) -> None:
        """Add a block with the lines of an account, up to its first fault."""
        lines = self._blocks[key] = []
        try:
            lines.extend(account)
        except InputError as error:
            self.faults += [message for message in error.messages if message not in self.faults]
            lines.append("unusable: see the error below")

    def _series(self, series: SeriesInput) -> Iterator[str]:
        """Yield how a series was read, and what it gives for the day."""
        feed = read_feed(self._site, series, Retained())
        yield from feed.description
        inputs = DayInputs(self._site, self._edges, self._now)
        inputs.add(series, feed)
        display = self._site.display
        unit = {"demand": display.flow, "tariff": _per_kwh(self._site)}.get(series.kind, display.power)
        for name, values in inputs.values.get(series.key, {}).items():
            yield f"{series.labels[name]} on {self._day}: {_spread(values, unit)}"
        yield from (f"warning: {notice.message}" for notice in dict.fromkeys(inputs.notices))
        yield from (f"not covered: {fault}" for fault in inputs.faults)
        if self._day_asked:
            self.faults += inputs.faults

    def _readings(self, wanted: ReadingInput) -> Iterator[str]:
        """Yield how a file of readings was read."""
        found = load_readings(wanted.source, self._site.folder, wanted.names, self._site.timezone)
        yield from found.description
        yield from (f"refused: {cause}" for cause in found.refused[:MAX_REFUSALS_SHOWN])
        if wanted.source is self._site.inputs.levels:
            yield from self._volumes()
        else:
            notices = feedback_notices(
                self._site, wanted.key.removeprefix("inputs."), self._edges[0], self._now
            )
            yield from (f"warning: {notice.message}" for notice in notices)

    def _volumes(self) -> Iterator[str]:
        """Yield the volumes from which the day's plan would start."""
        start = starting_state(self._site, self._edges[0], self._now, {}, Retained())
        for name, volume_m3 in start.volumes_m3.items():
            yield f"{name} starts at {self._site.display.content(name, volume_m3, '.1f')} on {self._day}"
        for notice in start.notices:
            if notice.code.startswith("level"):
                yield f"warning: {notice.message}"


def _elements(site: Site) -> Iterator[str]:
    """Yield each reservoir's limits, and what fills and draws from it. A model has its own block."""
    links = site.links
    takers = {name: [link.source] for name, link in links.items()} | {
        n: [*d.shares] for n, d in site.demands.items()
    }
    for name, tank in () if site.network else site.reservoirs.items():
        into = ", ".join(key for key, link in links.items() if link.target == name) or "nothing"
        out = ", ".join(key for key, sources in takers.items() if name in sources) or "nothing"
        low, high = min(tank.min_m3.values, default=0), max(tank.max_m3.values)
        unit, shown_low = site.display.gauge(name, low)
        least = unit.figure(shown_low, ".10g" if unit is site.display.volume else "")
        yield f"{name}: {least} to {site.display.content(name, high, '.10g')}; filled by {into}; feeds {out}"


def _bill(site: Site, day: date) -> Iterator[str]:
    """Yield each demand charge and volume limit with the period that holds a day, and each dated limit."""
    power, volume = site.display.power.text, site.display.volume.text
    for station, charge in site.charges.values():
        period = f"{charge.period_start(day)} to {charge.period_end(day) - DAY}"
        rate = f"{charge.per_kw:g} {site.currency} a kW {charge.when or 'at any time'}"
        yield f"{station}: {rate}; period {period}, with a peak of {power(charge.known_peak_kw(day))} so far"
    for limit in (each for each in site.overrides if each.is_limit):
        times = (
            f"{moment.astimezone(site.zone):%Y-%m-%d %H:%M}" for moment in (limit.start, limit.end) if moment
        )
        yield f"{limit.element}: at most {power(limit.max_kw or 0.0)} from {' to '.join(times)}"
    for name, well in site.wells.items():
        for section in well.volume_limits:
            held = volume_limit(section, day, {})
            bounds = {"at least": section.min_m3 or None, "at most": section.max_m3}
            limits = " and ".join(f"{words} {volume(m3)}" for words, m3 in bounds.items() if m3 is not None)
            used = f"{volume(round(held.used_m3))} counted before {day}"
            yield f"{name}: {limits} a {held.per}; period {held.start} to {held.end - DAY}, with {used}"
    yield from (f"note: {notice.message}" for notice in volume_notices(site, day, {}))
    for name, tank in site.reservoirs.items():
        if tank.min_turnover_percent:
            least_m3 = tank.min_turnover_percent / 100 * tank.capacity
            yield f"{name}: turns over at least {volume(round(least_m3))} a day"


def _advice(site: Site) -> Iterator[str]:
    """Yield a note on each thing that is valid but may not be meant."""
    open_ended = [name for name, tank in site.reservoirs.items() if "end_min_m3" not in tank.model_fields_set]
    if open_ended:
        yield f"note: {', '.join(open_ended)}: without end_min_m3, a plan may end the day at min_m3"
    if site.horizon.start != time(0) and (site.charges or any(w.volume_limits for w in site.wells.values())):
        yield f"note: billing periods and volume limits begin at {site.horizon.start:%H:%M}, as each day does"
    if site.horizon.hours != 24:
        yield "note: `run` and `backtest` need a horizon of 24 hours"


def _per_kwh(site: Site) -> Unit:
    return Unit(f"{site.currency}/kWh", 1.0)


def _spread(values: Sequence[float], unit: Unit) -> str:
    low, high, mean = (unit.figure(value, ".5g") for value in (min(values), max(values), fmean(values)))
    return f"{low} to {high} {unit.label}, mean {mean}"
