"""The panels of a plan's plot."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from planner.model.plan import Plan, Step
from planner.reports.timeline import Run, Timeline

INK, MUTED, RED = "#1c2733", "#5b6672", "#c62828"
_BLUE, _CORRIDOR, _DEAR, _WELL, _AMBER = "#0b5cad", "#a9cdee", "#ececec", "#9fd8cb", "#b8690b"
_MOST_LINES = 8
_LETTER_INCHES = 0.075


def shorten(name: str, letters: int) -> str:
    """Keep both ends: names often differ only in a closing number."""
    half = letters // 2
    return name if len(name) <= letters else f"{name[: half - 1]}…{name[-half:]}"


def legend_keys(plan: Plan) -> list[Artist]:
    keys = [
        Line2D([], [], color=_BLUE, label="planned volume"),
        Patch(color=_CORRIDOR, alpha=0.6, label="corridor"),
        Patch(color=_DEAR, label="price above the mean"),
    ]
    return [*keys, Patch(color=RED, alpha=0.3, label="violation")] if plan.violations else keys


class Panels:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._steps, self._time = plan, plan.steps, Timeline(plan)

    def prices(self, axes: Axes) -> None:
        changes = "".join(f" (dotted line: {change.label})" for change in self._time.clock_changes())
        self._frame(axes, f"Price, {self._plan.currency}/kWh{changes}")
        market = [step.price for step in self._steps]
        stations = self._by_station("price")
        own = {name: prices for name, prices in stations.items() if prices != market}
        self._draw_lines(axes, {"site's tariff": market} | own, _AMBER)

    def power(self, axes: Axes) -> None:
        lines = self._by_station("power_kw")
        many = len(lines) > _MOST_LINES
        self._frame(axes, "Total power, kW" if many else "Power, kW", lines)
        self._draw_lines(axes, {"total": np.sum([*lines.values()], axis=0).tolist()} if many else lines, INK)

    def demand(self, axes: Axes) -> None:
        self._frame(axes, "Total demand, m³/h")
        self._draw_lines(axes, {"demand": [sum(step.demands.values()) for step in self._steps]}, MUTED)

    def stations(self, axes: Axes) -> None:
        self._frame(axes, "Station states")
        names = list(self._steps[0].pumps)
        highest = max(2, *(pump.state for step in self._steps for pump in step.pumps.values()))
        for lane, name in enumerate(names):
            runs = self._running(_state, name)
            colours = [colormaps["Blues"](0.35 + 0.55 * run.value / highest) for run in runs]
            axes.broken_barh([self._span(run) for run in runs], (lane - 0.4, 0.8), facecolors=colours)
            self._label_runs(axes, runs, lane, "white")
        self._name_lanes(axes, names)

    def flows(self, axes: Axes) -> None:
        first = self._steps[0]
        kinds = " and ".join(
            kind for kind, some in (("well", first.wells), ("transfer", first.transfers)) if some
        )
        self._frame(axes, f"{kinds.capitalize()} flows, m³/h")
        names = [*first.wells, *first.transfers]
        for lane, name in enumerate(names):
            flows = np.array([_flow(name, step) for step in self._steps])
            tops = lane + 0.45 - 0.85 * flows / (flows.max() or 1)
            axes.stairs(tops, self._time.edges, baseline=lane + 0.45, fill=True, color=_WELL)
            self._label_runs(axes, self._running(_shown_flow, name), lane + 0.22, INK)
        self._name_lanes(axes, names)

    def reservoir(self, axes: Axes, name: str) -> None:
        self._frame(axes, f"{shorten(name, int(_inches(axes) * 10))}, m³", [name])
        ends = np.array(self._time.edges[1:])
        volume, low, high = np.ma.masked_invalid([step.reservoirs[name] for step in self._steps]).T
        # Where no volume can keep every limit, the corridor's floor lies above its ceiling.
        axes.fill_between(ends, low, high, where=low <= high, color=_CORRIDOR, alpha=0.6, linewidth=0)
        for bound in (low, high):
            axes.plot(ends, np.ma.masked_where(low > high, bound), color=_BLUE, linewidth=0.4)
        dots = "." if len(ends) <= 25 and _inches(axes) > 4 else ""
        axes.plot(ends, volume, color=_BLUE, linewidth=1.6, marker=dots, clip_on=False)
        for start, end in self._violations(name):
            inside = (ends > start) & (ends <= end)
            axes.plot(ends[inside], volume[inside], "o", color=RED, markersize=4, clip_on=False)
        axes.update_datalim([(0, 0)])

    def _frame(self, axes: Axes, title: str, elements: Collection[str] = ()) -> None:
        broken = [span for name in elements for span in self._violations(name)]
        axes.set_title(title, color=RED if broken else INK)
        ticks = self._time.ticks(at_most=int(_inches(axes) * 1.45))
        axes.set_xticks([tick.hour for tick in ticks], [tick.label for tick in ticks])
        axes.set_xlim(0, self._time.hours)
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]))
        for run in self._time.dear_runs():
            axes.axvspan(
                self._time.hour(run.start), self._time.hour(run.end), color=_DEAR, linewidth=0, zorder=0
            )
        for change in self._time.clock_changes():
            axes.axvline(change.hour, color=MUTED, linewidth=0.8, linestyle=":")
        for start, end in broken:
            axes.axvspan(start, end, color=RED, alpha=0.2, linewidth=0)

    def _draw_lines(self, axes: Axes, lines: Mapping[str, Sequence[float]], colour: str) -> None:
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
            names = [shorten(name, 14) for name in lines]
            tight = {"borderaxespad": 0, "columnspacing": 1, "handlelength": 1, "handletextpad": 0.4}
            axes.legend(drawn, names, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(names), **tight)

    def _name_lanes(self, axes: Axes, names: Sequence[str]) -> None:
        axes.set_yticks(range(len(names)), [shorten(name, 18) for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)
        for lane, (name, label) in enumerate(zip(names, axes.get_yticklabels(), strict=True)):
            axes.axhline(lane + 0.5, color="#d5d9de", linewidth=0.4)
            if spans := [(start, end - start) for start, end in self._violations(name)]:
                axes.broken_barh(spans, (lane - 0.5, 1), facecolor=(RED, 0.2), edgecolor=RED)
                label.set_color(RED)

    def _label_runs(self, axes: Axes, runs: Sequence[Run[float]], height: float, colour: str) -> None:
        for run in runs:
            start, hours = self._span(run)
            text = f"{run.value:.0f}" if run.value >= 100 else f"{run.value:.3g}"
            if hours / self._time.hours * _inches(axes) > _LETTER_INCHES * len(text):
                axes.text(
                    start + hours / 2, height, text, ha="center", va="center_baseline", size=7.5, color=colour
                )

    def _running(self, value_of: Callable[[str, Step], float], name: str) -> list[Run[float]]:
        return [run for run in self._time.runs(partial(value_of, name)) if run.value]

    def _by_station(self, field: str) -> dict[str, list[float]]:
        names = self._steps[0].power_stations
        return {name: [getattr(step.power_stations[name], field) for step in self._steps] for name in names}

    def _span(self, run: Run[float]) -> tuple[float, float]:
        start = self._time.hour(run.start)
        return start, self._time.hour(run.end) - start

    def _violations(self, element: str) -> list[tuple[float, float]]:
        hour = self._time.hour
        return [(hour(v.start), hour(v.end)) for v in self._plan.violations if v.element == element]


def _state(name: str, step: Step) -> float:
    return step.pumps[name].state


def _flow(name: str, step: Step) -> float:
    return round(step.wells[name] if name in step.wells else step.transfers[name], 3)


def _shown_flow(name: str, step: Step) -> float:
    """Neighbours that would get the same label share one."""
    return round(flow) if (flow := _flow(name, step)) >= 100 else float(f"{flow:.3g}")


def _inches(axes: Axes) -> float:
    return axes.bbox.width / axes.figure.dpi
