"""Lays out the status page's charts. Both axes run from 0 to 100, and the browser stretches them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from planner.model.plan import Plan
from planner.reports.timeline import Timeline, continuous_flows

Readings = Sequence[tuple[datetime, float]]

_USED_HEIGHT = 94
_MOST_TICKS = 8


class Bar(NamedTuple):
    """A Bar is a rectangle, with the text that shows when the pointer rests on it."""

    x: float
    width: float
    y: float = 0
    height: float = 100
    hint: str = ""


@dataclass(frozen=True, kw_only=True)
class Lane:
    """A Lane is the strip of a chart that shows the price, one link or one reservoir."""

    name: str
    kind: str
    scale: str
    bars: Sequence[Bar] = ()
    paths: Mapping[str, str] = field(default_factory=dict)  # by CSS class
    violations: Sequence[Bar] = ()


class Scale:
    """A Scale turns values into heights. It takes in zero and all the values, with a little room above."""

    def __init__(self, values: Iterable[float]) -> None:
        finite = [0.0, *filter(math.isfinite, values)]
        self.low, self.high = min(finite), max(finite)

    def y(self, value: float) -> float:
        """Return a value's distance from the top."""
        share = (min(max(value, self.low), self.high) - self.low) / (self.high - self.low or 1)
        return round(100 - _USED_HEIGHT * share, 2)


def planned_volumes(plan: Plan, starts_m3: Mapping[str, Mapping[str, float]]) -> dict[str, Readings]:
    """Return each reservoir's planned volume over time, from the plan's start where that is known."""
    starts = {name: [(plan.valid_from, m3)] for name, m3 in starts_m3.get(plan.plan_id, {}).items()}
    return {
        name: [*starts.get(name, ()), *((step.end, step.reservoirs[name].volume_m3) for step in plan.steps)]
        for name in plan.steps[0].reservoirs
    }


class Chart:
    """A Chart holds what page.html needs to draw one plan."""

    def __init__(
        self,
        plan: Plan,
        starts_m3: Mapping[str, Mapping[str, float]],
        levels: Mapping[str, Readings],
        now: datetime,
    ) -> None:
        self._planned = planned_volumes(plan, starts_m3)
        self._plan, self._levels, self._time = plan, levels, Timeline(plan)
        self.now = self._x(now) if self._time.start <= now <= self._time.end else None
        ticks = self._time.ticks(_MOST_TICKS)
        self.ticks = [(round(100 * hour / self._time.hours, 3), label) for hour, label in ticks]
        self.clock_changes = [change.label for change in self._time.clock_changes()]
        self.dear = [self._band(run.start, run.end) for run in self._time.dear_runs()]

    def lanes(self) -> Iterator[Lane]:
        """Yield the lanes from the top down."""
        steps, first = self._plan.steps, self._plan.steps[0]
        yield self._bar_lane("Price", "price", f"{self._plan.currency}/kWh", [(s.price, "") for s in steps])
        for name in first.pumps:
            pumps = [step.pumps[name] for step in steps]
            yield self._bar_lane(name, "pump", "m³/h", [(p.flow_m3h, f"state {p.state}, ") for p in pumps])
        for name, flows in continuous_flows(self._plan).items():
            kind = "well" if name in first.wells else "transfer"
            yield self._bar_lane(name, kind, "m³/h", [(round(flow, 3), "") for flow in flows])
        yield from map(self._reservoir_lane, first.reservoirs)

    def _bar_lane(self, name: str, kind: str, unit: str, values: Sequence[tuple[float, str]]) -> Lane:
        """Return a lane of bars. `values` has each step's height, and what its hint says first."""
        runs = self._time.runs(values)
        scale = Scale(value for value, _ in values)
        bars = []
        for start, end, (value, prefix) in runs:
            top, bottom = sorted((scale.y(value), scale.y(0)))
            hint = f"{self._clock(start)} to {self._clock(end)}: {prefix}{_short(value)} {unit}"
            bars.append(self._band(start, end, hint)._replace(y=top, height=round(bottom - top, 2)))
        return Lane(
            name=name,
            kind=kind,
            scale=f"{_short(scale.low)} to {_short(scale.high)} {unit}",
            bars=[bar for bar in bars if bar.height],
            violations=[] if kind == "price" else self._violations(name),
        )

    def _reservoir_lane(self, name: str) -> Lane:
        """Return a lane with a reservoir's corridor, and its planned and measured volumes."""
        points = [(step.end, step.reservoirs[name]) for step in self._plan.steps]
        planned = self._planned[name]
        floor = [(end, point.corridor_min_m3) for end, point in points]
        # Where no volume can keep every limit, the corridor closes.
        ceiling = [(end, max(point.corridor_min_m3, point.corridor_max_m3)) for end, point in points]
        measured = [
            (at, m3) for at, m3 in self._levels.get(name, ()) if self._time.start <= at <= self._time.end
        ]
        start = planned[: -len(points)]  # the starting volume, where it is known
        lines = {
            "corridor": [*start, *floor, *ceiling[::-1]],
            "planned": planned,
            "measured": measured,
        }
        scale = Scale(volume for line in lines.values() for _, volume in line)
        return Lane(
            name=name,
            kind="reservoir",
            scale=f"{_short(scale.low)} to {_short(scale.high)} m³",
            paths={role: self._path(line, scale) for role, line in lines.items() if line},
            violations=self._violations(name),
        )

    def _path(self, line: Readings, scale: Scale) -> str:
        """Return a line as the data of an SVG path."""
        points = [f"{self._x(moment)},{scale.y(volume)}" for moment, volume in line]
        return f"M{points[0]} L{' '.join(points)}"  # the first point twice, so that a lone one shows as a dot

    def _violations(self, name: str) -> list[Bar]:
        return [self._band(v.start, v.end, v.message) for v in self._plan.violations if v.element == name]

    def _band(self, start: datetime, end: datetime, hint: str = "") -> Bar:
        """Return a bar of full height."""
        return Bar(self._x(start), round(self._x(end) - self._x(start), 3), hint=hint)

    def _x(self, moment: datetime) -> float:
        return round(100 * self._time.hour(moment) / self._time.hours, 3)

    def _clock(self, moment: datetime) -> str:
        return f"{moment.astimezone(self._time.zone):%H:%M}"


def _short(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:z.3g}"
