"""Lays out the status page's charts. Both axes run from 0 to 100, and the browser stretches them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

from planner.model.plan import Violation
from planner.reports.timeline import Timeline
from planner.reports.view import (
    LinkSeries,
    PlanView,
    PressureSeries,
    ReservoirSeries,
    abridged,
    shown_content,
)

Readings = Sequence[tuple[datetime, float]]

_USED_HEIGHT = 94
_MOST_TICKS = 8
_MOST_HINTED = 5  # junctions
_PALEST = 0.2  # opacity
_SLIVER = 8  # the height that shows a model's pump as on, or its valve as open, though nothing flows


class Bar(NamedTuple):
    """A Bar is a rectangle, with the text that shows when the pointer rests on it."""

    x: float
    width: float
    y: float = 0
    height: float = 100
    hint: str = ""
    opacity: float = 1


class _Height(NamedTuple):
    """A _Height says how to draw one step's value as a bar."""

    value: float
    note: str = ""  # what its hint says first
    opacity: float = 1
    least: float = 0  # of the lane's 100


@dataclass(frozen=True, kw_only=True)
class Lane:
    """A Lane is the strip of a chart that shows a price, a link, the demand, the pressure or a reservoir."""

    name: str
    kind: str
    scale: str
    tag: str = ""  # says what it is, where a name alone does not
    bars: Sequence[Bar] = ()
    paths: Mapping[str, str] = field(default_factory=dict)  # by CSS class
    violations: Sequence[Bar] = ()


class Scale:
    """A Scale turns values into heights. It takes in all the values, with a little room above."""

    def __init__(self, values: Iterable[float]) -> None:
        finite = [*filter(math.isfinite, values)]
        self.low, self.high = min(finite), max(finite)

    def y(self, value: float) -> float:
        """Return a value's distance from the top."""
        share = (min(max(value, self.low), self.high) - self.low) / (self.high - self.low or 1)
        return round(100 - _USED_HEIGHT * share, 2)

    def text(self, unit: str) -> str:
        """Return the range in words."""
        return f"{_short(self.low)} to {_short(self.high)} {unit}"


def planned_course(view: PlanView, reservoir: ReservoirSeries) -> Readings:
    """Return a reservoir's planned level or volume over time, from the plan's start where that is known."""
    start = [] if reservoir.start is None else [(view.plan.valid_from, reservoir.start)]
    return [*start, *zip((step.end for step in view.plan.steps), reservoir.values, strict=True)]


class Chart:
    """A Chart holds what page.html needs to draw one plan. `levels` has the measured volumes in m3."""

    def __init__(self, view: PlanView, levels: Mapping[str, Readings], now: datetime) -> None:
        self.view, self._levels, self._time = view, levels, Timeline(view.plan)
        self.now = self._x(now) if self._time.start <= now <= self._time.end else None
        ticks = self._time.ticks(_MOST_TICKS)
        self.ticks = [(round(100 * hour / self._time.hours, 3), label) for hour, label in ticks]
        self.clock_changes = [change.label for change in self._time.clock_changes()]
        self.dear = [self._band(run.start, run.end) for run in self._time.dear_runs(view.prices)]

    def lanes(self) -> Iterator[Lane]:
        """Yield the lanes from the top down."""
        view = self.view
        yield self._price_lane()
        yield from map(self._link_lane, (*view.switched, *view.continuous))
        if view.on_model:
            flows = [_Height(flow) for flow in view.demand.values]
            yield self._bar_lane("Total demand", "demand", view.demand.unit.symbol, flows)
        if view.pressure:
            yield self._pressure_lane(view.pressure)
        yield from map(self._reservoir_lane, view.reservoirs)

    def _price_lane(self) -> Lane:
        """Return the price's lane. Where a model's pumps pay several, it has their mean and hints at each."""
        view, tag = self.view, ""
        heights = [_Height(price) for price in view.prices]
        if view.on_model and len(view.tariffs) > 1:
            tag = "mean of the pumps"
            for step, price in enumerate(view.prices):
                paid = (f"{each.name or 'site'} {_short(each.prices[step])}; " for each in view.tariffs)
                heights[step] = _Height(price, f"{''.join(paid)}mean ")
        return self._bar_lane("Price", "price", f"{view.plan.currency}/kWh", heights, tag)

    def _link_lane(self, link: LinkSeries) -> Lane:
        """Return a lane with a link's flow, which is paler at a lower speed."""
        flows = link.values if link.states else [round(flow, 3 + link.unit.decimals) for flow in link.values]
        heights = [_Height(flow) for flow in flows]
        for step, state in enumerate(link.states):
            opacity = round(_PALEST + (1 - _PALEST) * link.shade(state), 2)
            note, is_on = f"{self.view.setting(link, state)}, ", self.view.on_model and state > 0
            heights[step] = _Height(flows[step], note, opacity, _SLIVER if is_on else 0)
        tag = "pump, paler when slower" if link.speeds else link.kind if self.view.on_model else ""
        lane = self._bar_lane(link.name, link.kind, link.unit.symbol, heights, tag)
        return replace(lane, violations=self._bands(link.violations))

    def _bar_lane(self, name: str, kind: str, unit: str, heights: Sequence[_Height], tag: str = "") -> Lane:
        """Return a lane of bars, given one for each step."""
        scale = Scale([0.0, *(height.value for height in heights)])
        bars = []
        for start, end, (value, note, opacity, least) in self._time.runs(heights):
            top, bottom = sorted((scale.y(value), scale.y(0)))
            top = min(top, bottom - least)
            band = self._band(start, end, self._hint(start, end, f"{note}{_short(value)} {unit}"))
            bars.append(band._replace(y=top, height=round(bottom - top, 2), opacity=opacity))
        return Lane(name=name, kind=kind, tag=tag, scale=scale.text(unit), bars=[b for b in bars if b.height])

    def _pressure_lane(self, pressure: PressureSeries) -> Lane:
        """Return a lane with each step's lowest pressure and its limit. The hints name the junction."""
        unit, scale = pressure.unit.symbol, Scale([*pressure.values, *pressure.limits])
        figures = zip(pressure.values, pressure.junctions, pressure.limits, strict=True)
        texts = [
            at and f"{_short(value)} {unit} at {at}, limit {_short(limit)}" for value, at, limit in figures
        ]
        lows = [f"too low at {abridged(names, _MOST_HINTED)}" if names else "" for names in pressure.too_low]
        lines = {"limit": self._stairs(pressure.limits), "planned": self._stairs(pressure.values)}
        return Lane(
            name="Lowest pressure",
            kind="pressure",
            scale=scale.text(unit),
            bars=self._hinted_bands(texts),
            paths={role: self._path(line, scale) for role, line in lines.items()},
            violations=self._hinted_bands(lows),
        )

    def _hinted_bands(self, hints: Iterable[str]) -> list[Bar]:
        """Return a bar of full height for each run of steps with the same hint, unless that is empty."""
        return [
            self._band(run.start, run.end, self._hint(*run)) for run in self._time.runs(hints) if run.value
        ]

    def _reservoir_lane(self, reservoir: ReservoirSeries) -> Lane:
        """Return a lane with a reservoir's planned and measured course, in its corridor or its limits."""
        view, time, name = self.view, self._time, reservoir.name
        planned = planned_course(view, reservoir)
        readings = [(at, m3) for at, m3 in self._levels.get(name, ()) if time.start <= at <= time.end]
        measured = [(at, shown_content(view.display, name, m3)) for at, m3 in readings]
        if view.on_model:
            outline = [*self._stairs(reservoir.lows), *self._stairs(reservoir.highs)[::-1]]
        else:
            ends = [step.end for step in time.steps]
            floor = zip(ends, reservoir.lows, strict=True)
            # Where no volume can keep every limit, the corridor closes.
            ceiling = [*zip(ends, map(max, reservoir.lows, reservoir.highs), strict=True)]
            start = planned[: -len(ends)]  # the starting volume, where it is known
            outline = [*start, *floor, *ceiling[::-1]]
        lines = {"corridor": outline, "planned": planned, "measured": measured}
        values = [value for line in lines.values() for _, value in line]
        # A tank's floor may lie far below its limits.
        scale = Scale(values if view.on_model else [0.0, *values])
        return Lane(
            name=name,
            kind="reservoir",
            tag="tank" if view.on_model else "",
            scale=scale.text(reservoir.unit.symbol),
            paths={role: self._path(line, scale) for role, line in lines.items() if line},
            violations=self._bands(reservoir.violations),
        )

    def _stairs(self, values: Sequence[float]) -> Readings:
        """Return the line of a value that holds through each step."""
        runs = (run for run in self._time.runs(values) if not math.isnan(run.value))
        return [(moment, run.value) for run in runs for moment in (run.start, run.end)]

    def _path(self, line: Readings, scale: Scale) -> str:
        """Return a line as the data of an SVG path."""
        points = [f"{self._x(moment)},{scale.y(value)}" for moment, value in line]
        return f"M{points[0]} L{' '.join(points)}"  # the first point twice, so that a lone one shows as a dot

    def _bands(self, violations: Iterable[Violation]) -> list[Bar]:
        return [self._band(violation.start, violation.end, violation.message) for violation in violations]

    def _band(self, start: datetime, end: datetime, hint: str = "") -> Bar:
        """Return a bar of full height."""
        return Bar(self._x(start), round(self._x(end) - self._x(start), 3), hint=hint)

    def _x(self, moment: datetime) -> float:
        return round(100 * self._time.hour(moment) / self._time.hours, 3)

    def _hint(self, start: datetime, end: datetime, text: str) -> str:
        return f"{start.astimezone(self._time.zone):%H:%M} to {end.astimezone(self._time.zone):%H:%M}: {text}"


def _short(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:z.3g}"
