"""Draws a plan as rows of panels. The sheet grows with the network, so nothing has to shrink."""

import math
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from planner.model.plan import Plan
from planner.reports.timeline import Run, Timeline, continuous_flows, period

_INK, _MUTED, _RED = "#1c2733", "#5b6672", "#c62828"
_BLUE, _CORRIDOR, _DEAR, _WELL, _AMBER = "#0b5cad", "#a9cdee", "#ececec", "#9fd8cb", "#b8690b"
_MOST_LINES = 8
_MOST_NOTES = 8
_MOST_DOTS = 25

# In inches.
_LEFT, _RIGHT, _HEAD, _FOOT = 1.4, 0.4, 0.8, 0.2  # the sheet's margins
_ABOVE, _BELOW, _BETWEEN = 0.28, 0.27, 0.65  # the room round a panel
_LANE, _TEXT_LINE = 0.23, 0.17  # the heights of a pump's lane and of a note's line
_LETTER_A_POINT = 0.0075  # the mean width of a letter, for each point of its size
_RUN_LABEL_LETTER = 0.075


class _Row(NamedTuple):
    """A _Row holds the panels that stand side by side, each as the function that draws it."""

    height: float
    panels: Sequence[Callable[[Axes], None]]
    columns: int = 1

    @property
    def pitch(self) -> float:
        """Return the inches from the top of this row to the top of the next."""
        return _ABOVE + self.height + _BELOW


def draw_plan(plan: Plan) -> Figure:
    """Return the figure of a plan: a heading, the panels, and its violations and warnings."""
    rows = _rows(plan) if plan.steps else []
    width = 11.0 if all(row.columns <= 2 for row in rows) else 15.0
    notes = _notes(plan, letters=int(width * 13))
    notes_top = _HEAD + sum(row.pitch for row in rows) + 0.1
    figure = Figure(figsize=(width, notes_top + len(notes) * _TEXT_LINE + _FOOT))
    _draw_heading(figure, plan)
    top = _HEAD
    for row in rows:
        _draw_row(figure, row, top + _ABOVE)
        top += row.pitch
    for index, (line, colour) in enumerate(notes):
        _write(figure, line, notes_top + index * _TEXT_LINE, colour, size=8.5)
    return figure


def _rows(plan: Plan) -> list[_Row]:
    """Return the rows that the plan has something to show in."""
    panels, first = _Panels(plan), plan.steps[0]
    rows = [_Row(0.9, [panels.prices])]
    if first.pumps:
        rows.append(_Row(_LANE * len(first.pumps) + 0.05, [panels.stations]))
    if lanes := len(continuous_flows(plan)):
        rows.append(_Row(1.5 * _LANE * lanes + 0.05, [panels.flows]))
    if first.power_stations:
        rows.append(_Row(0.7, [panels.power]))
    if first.demands:
        rows.append(_Row(0.7, [panels.demand]))
    reservoirs = [partial(panels.reservoir, name=name) for name in first.reservoirs]
    columns = 1 if len(reservoirs) <= 4 else 2 if len(reservoirs) <= 12 else 4
    return rows + [
        _Row(1.05, reservoirs[i : i + columns], columns) for i in range(0, len(reservoirs), columns)
    ]


def _draw_row(figure: Figure, row: _Row, top: float) -> None:
    """Draw a row's panels side by side, `top` inches from the top."""
    width, height = figure.get_size_inches()
    pitch = (width - _LEFT - _RIGHT + _BETWEEN) / row.columns
    for column, draw in enumerate(row.panels):
        left, bottom = _LEFT + column * pitch, height - top - row.height
        box = (left / width, bottom / height, (pitch - _BETWEEN) / width, row.height / height)
        draw(figure.add_axes(box))


def _draw_heading(figure: Figure, plan: Plan) -> None:
    """Draw the title, the summary and the legend."""
    _write(figure, f"{_shorten(plan.site, 32)}: {period(plan)}", 0.15, _INK, size=13, weight="bold")
    summary, room = _summary(plan), figure.get_figwidth() - _LEFT - _RIGHT
    size = min(10, room / len(summary) / _LETTER_A_POINT)
    _write(figure, summary, 0.42, _INK if plan.within_limits else _RED, size=size)
    if plan.steps:
        anchor = (1 - _RIGHT / figure.get_figwidth(), 1 - 0.6 / figure.get_figheight())
        keys = _legend_keys(plan)
        figure.legend(
            handles=keys, loc="upper right", bbox_to_anchor=anchor, ncols=len(keys), borderaxespad=0
        )


def _summary(plan: Plan) -> str:
    """Return the line under the title: the status and the costs."""
    if plan.cost is None:
        cause = "no plan can keep every limit" if plan.status == "infeasible" else "no plan was found in time"
        return f"{plan.status}: {cause}"
    parts = [f"{plan.status}: {plan.cost:,.2f} {plan.currency}"]
    if plan.status == "feasible" and plan.gap is not None and math.isfinite(plan.gap):
        parts.append(f"at most {plan.gap:,.2f} above the cheapest")
    if plan.baseline_cost is not None:
        parts.append(f"level-switch control {plan.baseline_cost:,.2f} {plan.currency}")
    if plan.energy_kwh is not None:
        parts.append(f"{plan.energy_kwh:,.0f} kWh")
    return "  ·  ".join([*parts, f"times in {plan.timezone}"])


def _notes(plan: Plan, letters: int) -> list[tuple[str, str]]:
    """Return each line of the violations and warnings with its colour, wrapped to so many letters."""
    notes = []
    for messages, colour, kind in (
        (plan.violations, _RED, "violations"),
        (plan.warnings, _MUTED, "warnings"),
    ):
        notes += [(item.message, colour) for item in messages[:_MOST_NOTES]]
        if len(messages) > _MOST_NOTES:
            notes.append((f"and {len(messages) - _MOST_NOTES} more {kind}", colour))
    wrap = partial(textwrap.wrap, width=letters, initial_indent="• ", subsequent_indent="  ", max_lines=4)
    return [(line, colour) for note, colour in notes for line in wrap(note)]


def _write(figure: Figure, text: str, top: float, colour: str, size: float, weight: str = "normal") -> None:
    """Write a line of text at the left margin, `top` inches from the top."""
    width, height = figure.get_size_inches()
    figure.text(_LEFT / width, 1 - top / height, text, va="top", color=colour, size=size, weight=weight)


def _shorten(name: str, letters: int) -> str:
    """Return a name cut to so many letters. Both ends stay, since names often differ only at the end."""
    half = letters // 2
    return name if len(name) <= letters else f"{name[: half - 1]}…{name[-half:]}"


def _legend_keys(plan: Plan) -> list[Artist]:
    """Return the legend's entries, with one for violations only if the plan has any."""
    keys = [
        Line2D([], [], color=_BLUE, label="planned volume"),
        Patch(color=_CORRIDOR, alpha=0.6, label="corridor"),
        Patch(color=_DEAR, label="price above the mean"),
    ]
    return [*keys, Patch(color=_RED, alpha=0.3, label="violation")] if plan.violations else keys


class _Panels:
    """Each public method of _Panels draws one panel of a plan into the axes that it is given."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._steps, self._time = plan, plan.steps, Timeline(plan)

    def prices(self, axes: Axes) -> None:
        """Draw the site's price, and that of each power station which pays another."""
        changes = "".join(f" (dotted line: {change.label})" for change in self._time.clock_changes())
        self._frame(axes, f"Price, {self._plan.currency}/kWh{changes}")
        market = [step.price for step in self._steps]
        stations = self._by_station("price")
        own = {name: prices for name, prices in stations.items() if prices != market}
        self._draw_lines(axes, {"site's tariff": market} | own, _AMBER)

    def power(self, axes: Axes) -> None:
        """Draw each power station's load, or their total if there are many."""
        lines = self._by_station("power_kw")
        many = len(lines) > _MOST_LINES
        self._frame(axes, "Total power, kW" if many else "Power, kW", lines)
        if many:
            lines = {"total": np.sum([*lines.values()], axis=0).tolist()}
        self._draw_lines(axes, lines, _INK)

    def demand(self, axes: Axes) -> None:
        self._frame(axes, "Total demand, m³/h")
        self._draw_lines(axes, {"demand": [sum(step.demands.values()) for step in self._steps]}, _MUTED)

    def stations(self, axes: Axes) -> None:
        """Draw a lane for each pump, darker at higher states."""
        self._frame(axes, "Station states")
        names = list(self._steps[0].pumps)
        highest = max(2, *(pump.state for step in self._steps for pump in step.pumps.values()))
        for lane, name in enumerate(names):
            runs = self._running(step.pumps[name].state for step in self._steps)
            colours = [colormaps["Blues"](0.35 + 0.55 * run.value / highest) for run in runs]
            axes.broken_barh([self._span(run) for run in runs], (lane - 0.4, 0.8), facecolors=colours)
            self._label_runs(axes, runs, lane, "white")
        self._name_lanes(axes, names)

    def flows(self, axes: Axes) -> None:
        """Draw a lane for each well and transfer, scaled to its own greatest flow."""
        first = self._steps[0]
        kinds = [kind for kind, names in (("well", first.wells), ("transfer", first.transfers)) if names]
        self._frame(axes, f"{' and '.join(kinds).capitalize()} flows, m³/h")
        by_link = continuous_flows(self._plan)
        for lane, exact in enumerate(by_link.values()):
            flows = [round(flow, 3) for flow in exact]
            tops = lane + 0.45 - 0.85 * np.array(flows) / (max(flows) or 1)
            axes.stairs(tops, self._time.edges, baseline=lane + 0.45, fill=True, color=_WELL)
            # Neighbours that would get the same label share one.
            runs = self._running(float(_label(flow)) for flow in flows)
            self._label_runs(axes, runs, lane + 0.22, _INK)
        self._name_lanes(axes, list(by_link))

    def reservoir(self, axes: Axes, name: str) -> None:
        """Draw a reservoir's volume at the end of each step, inside its corridor."""
        self._frame(axes, f"{_shorten(name, int(_inches(axes) * 10))}, m³", [name])
        ends = np.array(self._time.edges[1:])
        volume, low, high = np.ma.masked_invalid([step.reservoirs[name] for step in self._steps]).T
        # Where no volume can keep every limit, the corridor's floor lies above its ceiling.
        axes.fill_between(ends, low, high, where=low <= high, color=_CORRIDOR, alpha=0.6, linewidth=0)
        for bound in (low, high):
            axes.plot(ends, np.ma.masked_where(low > high, bound), color=_BLUE, linewidth=0.4)
        dots = "." if len(ends) <= _MOST_DOTS and _inches(axes) > 4 else ""
        axes.plot(ends, volume, color=_BLUE, linewidth=1.6, marker=dots, clip_on=False)
        for start, end in self._violations(name):
            inside = (ends > start) & (ends <= end)
            axes.plot(ends[inside], volume[inside], "o", color=_RED, markersize=4, clip_on=False)
        axes.update_datalim([(0, 0)])

    def _frame(self, axes: Axes, title: str, elements: Collection[str] = ()) -> None:
        """Draw what all panels share: title, time axis, dear hours, and the violations of these elements."""
        broken = [span for name in elements for span in self._violations(name)]
        axes.set_title(title, color=_RED if broken else _INK)
        ticks = self._time.ticks(at_most=int(_inches(axes) * 1.45))
        axes.set_xticks([tick.hour for tick in ticks], [tick.label for tick in ticks])
        axes.set_xlim(0, self._time.hours)
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]))
        hour = self._time.hour
        for run in self._time.dear_runs():
            axes.axvspan(hour(run.start), hour(run.end), color=_DEAR, linewidth=0, zorder=0)
        for change in self._time.clock_changes():
            axes.axvline(change.hour, color=_MUTED, linewidth=0.8, linestyle=":")
        for start, end in broken:
            axes.axvspan(start, end, color=_RED, alpha=0.2, linewidth=0)

    def _draw_lines(self, axes: Axes, lines: Mapping[str, Sequence[float]], colour: str) -> None:
        """Draw lines of one value for each step, with a key if there are a few."""
        edges = self._time.edges
        # Past a handful, colours cannot be told apart and their key outgrows the panel.
        keyed = 1 < len(lines) <= _MOST_LINES
        drawn = [
            axes.stairs(values, edges, baseline=None, color=f"C{index}" if keyed else colour, linewidth=1.3)
            for index, values in enumerate(lines.values())
        ]
        axes.update_datalim([(0, 0)])
        axes.autoscale_view(scalex=False)
        if keyed:
            names = [_shorten(name, 14) for name in lines]
            tight = {"borderaxespad": 0, "columnspacing": 1, "handlelength": 1, "handletextpad": 0.4}
            axes.legend(drawn, names, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(names), **tight)

    def _name_lanes(self, axes: Axes, names: Sequence[str]) -> None:
        """Name the lanes from the top down, and mark the violations in each."""
        axes.set_yticks(range(len(names)), [_shorten(name, 18) for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)
        for lane, (name, label) in enumerate(zip(names, axes.get_yticklabels(), strict=True)):
            axes.axhline(lane + 0.5, color="#d5d9de", linewidth=0.4)
            if spans := [(start, end - start) for start, end in self._violations(name)]:
                axes.broken_barh(spans, (lane - 0.5, 1), facecolor=(_RED, 0.2), edgecolor=_RED)
                label.set_color(_RED)

    def _label_runs(self, axes: Axes, runs: Sequence[Run[float]], height: float, colour: str) -> None:
        """Write each run's value into it, where there is room."""
        for run in runs:
            start, hours = self._span(run)
            text = _label(run.value)
            if hours / self._time.hours * _inches(axes) > _RUN_LABEL_LETTER * len(text):
                axes.text(
                    start + hours / 2, height, text, ha="center", va="center_baseline", size=7.5, color=colour
                )

    def _running(self, values: Iterable[float]) -> list[Run[float]]:
        """Return the runs of steps with the same value, without those of zero."""
        return [run for run in self._time.runs(values) if run.value]

    def _by_station(self, field: str) -> dict[str, list[float]]:
        """Return one field of PowerStep in each step, for each power station."""
        names = self._steps[0].power_stations
        return {name: [getattr(step.power_stations[name], field) for step in self._steps] for name in names}

    def _span(self, run: Run[float]) -> tuple[float, float]:
        """Return a run's position and length in hours."""
        start = self._time.hour(run.start)
        return start, self._time.hour(run.end) - start

    def _violations(self, element: str) -> list[tuple[float, float]]:
        """Return the start and the end in hours of each violation of an element."""
        hour = self._time.hour
        return [(hour(v.start), hour(v.end)) for v in self._plan.violations if v.element == element]


def _label(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _inches(axes: Axes) -> float:
    """Return a panel's width."""
    return axes.bbox.width / axes.figure.dpi
