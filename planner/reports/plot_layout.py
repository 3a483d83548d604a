"""Where the panels of a plan's plot go. The sheet grows with the network, so nothing has to shrink."""

import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planner.model.plan import Plan
from planner.reports.plot_panels import INK, MUTED, RED, Panels, legend_keys, shorten
from planner.reports.timeline import period

# In inches.
_LEFT, _RIGHT, _HEAD, _FOOT = 1.4, 0.4, 0.8, 0.2
_ABOVE, _BELOW, _BETWEEN = 0.28, 0.27, 0.65
_LANE, _TEXT_LINE = 0.23, 0.17
_LETTER_A_POINT = 0.0075  # the mean width of a letter, for each point of its size
_MOST_NOTES = 8


class Row(NamedTuple):
    height: float
    panels: Sequence[Callable[[Axes], None]]
    columns: int = 1

    @property
    def pitch(self) -> float:
        return _ABOVE + self.height + _BELOW


def draw_plan(plan: Plan) -> Figure:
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


def _rows(plan: Plan) -> list[Row]:
    panels, first = Panels(plan), plan.steps[0]
    rows = [Row(0.9, [panels.prices])]
    if first.pumps:
        rows.append(Row(_LANE * len(first.pumps) + 0.05, [panels.stations]))
    if lanes := len(first.wells) + len(first.transfers):
        rows.append(Row(1.5 * _LANE * lanes + 0.05, [panels.flows]))
    if first.power_stations:
        rows.append(Row(0.7, [panels.power]))
    if first.demands:
        rows.append(Row(0.7, [panels.demand]))
    reservoirs = [partial(panels.reservoir, name=name) for name in first.reservoirs]
    columns = 1 if len(reservoirs) <= 4 else 2 if len(reservoirs) <= 12 else 4
    return rows + [
        Row(1.05, reservoirs[i : i + columns], columns) for i in range(0, len(reservoirs), columns)
    ]


def _draw_row(figure: Figure, row: Row, top: float) -> None:
    width, height = figure.get_size_inches()
    pitch = (width - _LEFT - _RIGHT + _BETWEEN) / row.columns
    for column, draw in enumerate(row.panels):
        left, bottom = _LEFT + column * pitch, height - top - row.height
        draw(
            figure.add_axes((left / width, bottom / height, (pitch - _BETWEEN) / width, row.height / height))
        )


def _draw_heading(figure: Figure, plan: Plan) -> None:
    _write(figure, f"{shorten(plan.site, 32)}: {period(plan)}", 0.15, INK, size=13, weight="bold")
    summary, room = _summary(plan), figure.get_figwidth() - _LEFT - _RIGHT
    size = min(10, room / len(summary) / _LETTER_A_POINT)
    _write(figure, summary, 0.42, INK if plan.within_limits else RED, size=size)
    if plan.steps:
        anchor = (1 - _RIGHT / figure.get_figwidth(), 1 - 0.6 / figure.get_figheight())
        keys = legend_keys(plan)
        figure.legend(
            handles=keys, loc="upper right", bbox_to_anchor=anchor, ncols=len(keys), borderaxespad=0
        )


def _summary(plan: Plan) -> str:
    if plan.cost is None:
        proven = plan.status == "infeasible"
        return f"{plan.status}: " + (
            "no plan can keep every limit" if proven else "no plan was found in time"
        )
    parts = [f"{plan.status}: {plan.cost:,.2f} {plan.currency}"]
    if plan.status == "feasible" and plan.gap is not None and math.isfinite(plan.gap):
        parts.append(f"at most {plan.gap:,.2f} above the cheapest")
    if plan.baseline_cost is not None:
        parts.append(f"level-switch control {plan.baseline_cost:,.2f} {plan.currency}")
    if plan.energy_kwh is not None:
        parts.append(f"{plan.energy_kwh:,.0f} kWh")
    return "  ·  ".join([*parts, f"times in {plan.timezone}"])


def _notes(plan: Plan, letters: int) -> list[tuple[str, str]]:
    notes = []
    for messages, colour, kind in ((plan.violations, RED, "violations"), (plan.warnings, MUTED, "warnings")):
        notes += [(item.message, colour) for item in messages[:_MOST_NOTES]]
        if len(messages) > _MOST_NOTES:
            notes.append((f"and {len(messages) - _MOST_NOTES} more {kind}", colour))
    wrap = partial(textwrap.wrap, width=letters, initial_indent="• ", subsequent_indent="  ", max_lines=4)
    return [(line, colour) for note, colour in notes for line in wrap(note)]


def _write(figure: Figure, text: str, top: float, colour: str, size: float, weight: str = "normal") -> None:
    width, height = figure.get_size_inches()
    figure.text(_LEFT / width, 1 - top / height, text, va="top", color=colour, size=size, weight=weight)
