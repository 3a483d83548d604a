"""Draws the panels of a plan's plot, each into the axes that it is given."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from planner.model.plan import Violation
from planner.reports.timeline import Run, Timeline, Value
from planner.reports.view import LinkSeries, PlanView, PressureSeries, ReservoirSeries, abridged

INK, MUTED, RED = "#1c2733", "#5b6672", "#c62828"
BLUE, CORRIDOR, DEAR, WELL, AMBER = "#0b5cad", "#a9cdee", "#ececec", "#9fd8cb", "#b8690b"
KIND_COLOURS = {"valve": "#2c8c79", "automatic": "#7d8894"}
LIMIT_STYLE: dict[str, Any] = {"color": RED, "linewidth": 0.9, "linestyle": (0, (4, 2))}
TARGET_STYLE: dict[str, Any] = {"color": INK, "marker": "<", "markersize": 5, "linestyle": ""}
_MOST_LINES = 8
_MOST_DOTS = 25
_RUN_LABEL_LETTER = 0.075  # inches


def shorten(name: str, letters: int) -> str:
    """Return a name cut to so many letters. Both ends stay, since names often differ only at the end."""
    half = letters // 2
    return name if len(name) <= letters else f"{name[: half - 1]}…{name[-half:]}"


class Panels:
    """Each public method of Panels draws one panel of a plan into the axes that it is given."""

    def __init__(self, view: PlanView) -> None:
        self._view, self._time = view, Timeline(view.plan)

    def prices(self, axes: Axes) -> None:
        """Draw the site's price, and that of each power station or pump which pays another."""
        changes = "".join(f" (dotted line: {change.label})" for change in self._time.clock_changes())
        self._frame(axes, f"Price, {self._view.plan.currency}/kWh{changes}")
        self._draw_lines(axes, [(t.name or "site's tariff", t.prices) for t in self._view.tariffs], AMBER)

    def power(self, axes: Axes) -> None:
        """Draw each power station's load, or their total if there are many, or else that of all pumps."""
        stations = self._view.stations or [self._view.pumping_power]
        lines = [(station.name, station.values) for station in (*stations, *self._view.metered)]
        many = len(lines) > _MOST_LINES
        title = f"{'Total power' if many else 'Power'}, {stations[0].unit.symbol}"
        self._frame(axes, title, [span for each in stations for span in self._spans(each.violations)])
        if many:
            lines = [("total", np.sum([station.values for station in stations], axis=0).tolist())]
        self._draw_lines(axes, lines, INK)

    def demand(self, axes: Axes) -> None:
        """Draw the total demand."""
        demand = self._view.demand
        self._frame(axes, f"Total demand, {demand.unit.symbol}")
        self._draw_lines(axes, [(demand.name, demand.values)], MUTED)

    def pressure(self, axes: Axes, pressure: PressureSeries) -> None:
        """Draw the lowest pressure of each step and its limit, and name its junction where there is room."""
        title = f"Lowest pressure, {pressure.unit.symbol} (down to {pressure.lowest_text})"
        # Hundreds of junctions may be too low at once, so their violations share their bands.
        self._frame(axes, title, self._spans(self._running(map(bool, pressure.too_low))))
        axes.stairs(pressure.limits, self._time.edges, baseline=None, **LIMIT_STYLE)
        axes.stairs(pressure.values, self._time.edges, baseline=None, color=BLUE, linewidth=1.3)
        low, high = (
            np.nanmin([pressure.values, pressure.limits]),
            np.nanmax([pressure.values, pressure.limits]),
        )
        span = max(high - low, 1.0)
        axes.set_ylim(low - 0.1 * span, low + 1.4 * span)  # the top holds the names
        # A junction with a high limit may be too low without being the lowest.
        names = zip(pressure.junctions, pressure.too_low, strict=True)
        runs = self._time.runs(f"{abridged(bad, 1)} too low" if bad else lowest for lowest, bad in names)
        for run in runs[1:]:
            axes.axvline(self._time.hour(run.start), 0.82, 1, color=MUTED, linewidth=0.5)
        self._label_runs(axes, runs, low + 1.26 * span, INK, str)

    def switched(self, axes: Axes, links: Sequence[LinkSeries]) -> None:
        """Draw a lane for each pump and valve. A pump's is darker at a higher state or speed."""
        on_model = self._view.on_model
        title = "Pumps and valves" if any(link.kind == "valve" for link in links) else "Pumps"
        title += " (a number is a speed)" if any(link.speeds for link in links) else ""
        self._frame(axes, title if on_model else "Station states")
        highest = max(2, *(state for link in links for state in link.states))
        for lane, link in enumerate(links):
            runs = self._running(link.states)
            depths = [link.shade(run.value) if on_model else run.value / highest for run in runs]
            shades = [colormaps["Blues"](0.35 + 0.55 * depth) for depth in depths]
            spans = [self._span(run) for run in runs]
            axes.broken_barh(spans, (lane - 0.4, 0.8), facecolors=KIND_COLOURS.get(link.kind, shades))
            self._label_runs(axes, runs, lane, "white", link.speed if on_model else _label)
        self._name_lanes(axes, links)

    def flows(self, axes: Axes) -> None:
        """Draw a lane for each well and transfer, scaled to its own greatest flow."""
        links = self._view.continuous
        kinds = dict.fromkeys(link.kind for link in links)
        self._frame(axes, f"{' and '.join(kinds).capitalize()} flows, {links[0].unit.symbol}")
        for lane, link in enumerate(links):
            flows = [round(flow, 3 + link.unit.decimals) for flow in link.values]
            tops = lane + 0.45 - 0.85 * np.array(flows) / (max(flows) or 1)
            axes.stairs(tops, self._time.edges, baseline=lane + 0.45, fill=True, color=WELL)
            # Neighbours that would get the same label share one.
            runs = self._running(float(_label(flow)) for flow in flows)
            self._label_runs(axes, runs, lane + 0.22, INK, _label)
        self._name_lanes(axes, links)

    def reservoir(self, axes: Axes, reservoir: ReservoirSeries) -> None:
        """Draw a reservoir at the end of each step, in its corridor, or a model's tank between its limits."""
        title = f"{shorten(reservoir.name, int(_inches(axes) * 10))}, {reservoir.unit.symbol}"
        kind = "Level of " if self._view.on_model else ""  # where an ID may be a bare number
        self._frame(axes, kind + title, self._spans(reservoir.violations))
        hours, values = np.array(self._time.edges[1:]), np.ma.masked_invalid(reservoir.values)
        dots = "." if len(hours) <= _MOST_DOTS and _inches(axes) > 4 else ""
        if self._view.on_model:
            self._draw_limits(axes, reservoir)
            hours, values = np.array(self._time.edges), np.ma.array([reservoir.start, *reservoir.values])
        else:
            self._draw_corridor(axes, reservoir)
        axes.plot(hours, values, color=BLUE, linewidth=1.6, marker=dots, clip_on=False)
        for start, end in self._spans(reservoir.violations):
            inside = (hours > start) & (hours <= end)
            axes.plot(hours[inside], values[inside], "o", color=RED, markersize=4, clip_on=False)

    def _draw_corridor(self, axes: Axes, reservoir: ReservoirSeries) -> None:
        ends = self._time.edges[1:]
        low, high = np.ma.masked_invalid([reservoir.lows, reservoir.highs])
        # Where no volume can keep every limit, the corridor's floor lies above its ceiling.
        axes.fill_between(ends, low, high, where=low <= high, color=CORRIDOR, alpha=0.6, linewidth=0)
        for bound in (low, high):
            axes.plot(ends, np.ma.masked_where(low > high, bound), color=BLUE, linewidth=0.4)
        axes.update_datalim([(0, 0)])

    def _draw_limits(self, axes: Axes, tank: ReservoirSeries) -> None:
        """Draw a tank's limits and end target. Its floor may lie far below them, so zero is left out."""
        for limit in (tank.lows, tank.highs):
            axes.stairs(limit, self._time.edges, baseline=None, **LIMIT_STYLE)
        for level in tank.end_limits:
            axes.plot(self._time.hours, level, clip_on=False, zorder=3, **TARGET_STYLE)

    def _frame(self, axes: Axes, title: str, broken: Sequence[tuple[float, float]] = ()) -> None:
        """Draw what all panels share: title, times, dear hours, and the spans of broken limits."""
        axes.set_title(title, color=RED if broken else INK)
        ticks = self._time.ticks(at_most=int(_inches(axes) * 1.45))
        axes.set_xticks([tick.hour for tick in ticks], [tick.label for tick in ticks])
        axes.set_xlim(0, self._time.hours)
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]))
        hour = self._time.hour
        for run in self._time.dear_runs(self._view.prices):
            axes.axvspan(hour(run.start), hour(run.end), color=DEAR, linewidth=0, zorder=0)
        for change in self._time.clock_changes():
            axes.axvline(change.hour, color=MUTED, linewidth=0.8, linestyle=":")
        for start, end in broken:
            axes.axvspan(start, end, color=RED, alpha=0.2, linewidth=0)

    def _draw_lines(self, axes: Axes, lines: Sequence[tuple[str, Sequence[float]]], colour: str) -> None:
        """Draw lines of one value for each step, with a key if there are a few."""
        edges = self._time.edges
        # Past a handful, colours cannot be told apart and their key outgrows the panel.
        keyed = 1 < len(lines) <= _MOST_LINES
        drawn = [
            axes.stairs(values, edges, baseline=None, color=f"C{index}" if keyed else colour, linewidth=1.3)
            for index, (_, values) in enumerate(lines)
        ]
        axes.update_datalim([(0, 0)])
        axes.autoscale_view(scalex=False)
        if keyed:
            names = [shorten(name, 14) for name, _ in lines]
            tight = {"borderaxespad": 0, "columnspacing": 1, "handlelength": 1, "handletextpad": 0.4}
            axes.legend(drawn, names, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(names), **tight)

    def _name_lanes(self, axes: Axes, links: Sequence[LinkSeries]) -> None:
        """Name the lanes from the top down, and mark the violations in each."""
        names = [
            f"{shorten(link.name, 12)} (auto)" if link.kind == "automatic" else shorten(link.name, 18)
            for link in links
        ]
        axes.set_yticks(range(len(links)), names)
        axes.set_ylim(len(links) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)
        for lane, (link, label) in enumerate(zip(links, axes.get_yticklabels(), strict=True)):
            axes.axhline(lane + 0.5, color="#d5d9de", linewidth=0.4)
            if spans := [(start, end - start) for start, end in self._spans(link.violations)]:
                axes.broken_barh(spans, (lane - 0.5, 1), facecolor=(RED, 0.2), edgecolor=RED)
                label.set_color(RED)

    def _label_runs(
        self,
        axes: Axes,
        runs: Sequence[Run[Value]],
        height: float,
        colour: str,
        label: Callable[[Value], str],
    ) -> None:
        """Write each run's label into it, where there is room."""
        for run in runs:
            start, hours = self._span(run)
            text = label(run.value)
            if text and hours / self._time.hours * _inches(axes) > _RUN_LABEL_LETTER * len(text):
                axes.text(
                    start + hours / 2, height, text, ha="center", va="center_baseline", size=7.5, color=colour
                )

    def _running(self, values: Iterable[Value]) -> list[Run[Value]]:
        """Return the runs of steps with the same value, without those of zero."""
        return [run for run in self._time.runs(values) if run.value]

    def _span(self, run: Run[Value]) -> tuple[float, float]:
        """Return a run's position and length in hours."""
        start = self._time.hour(run.start)
        return start, self._time.hour(run.end) - start

    def _spans(self, stretches: Iterable[Violation | Run[Any]]) -> list[tuple[float, float]]:
        """Return the start and the end in hours of each violation or run."""
        return [(self._time.hour(each.start), self._time.hour(each.end)) for each in stretches]


def _label(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _inches(axes: Axes) -> float:
    """Return a panel's width."""
    return axes.bbox.width / axes.figure.dpi
