"""Draws a plan as rows of panels. The sheet grows with the network, so nothing has to shrink."""

import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from planner.reports.plan_panels import (
    BLUE,
    CORRIDOR,
    DEAR,
    INK,
    KIND_COLOURS,
    LIMIT_STYLE,
    MUTED,
    RED,
    TARGET_STYLE,
    Panels,
    shorten,
)
from planner.reports.timeline import period
from planner.reports.view import PlanView, baseline_name

_MOST_NOTES = 8
_MOST_LANES = 24

# In inches.
_LEFT, _RIGHT, _HEAD, _FOOT = 1.4, 0.4, 0.8, 0.2  # the sheet's margins
_ABOVE, _BELOW, _BETWEEN = 0.28, 0.27, 0.65  # the room round a panel
_LANE, _TEXT_LINE = 0.23, 0.17  # the heights of a pump's lane and of a note's line
_LETTER_A_POINT = 0.0075  # the mean width of a letter, for each point of its size


class _Row(NamedTuple):
    """A _Row holds the panels that stand side by side, each as the function that draws it."""

    height: float
    panels: Sequence[Callable[[Axes], None]]
    columns: int = 1

    @property
    def pitch(self) -> float:
        """Return the inches from the top of this row to the top of the next."""
        return _ABOVE + self.height + _BELOW


def draw_plan(view: PlanView) -> Figure:
    """Return the figure of a plan: a heading, the panels, and its violations and warnings."""
    plan = view.plan
    rows = _rows(view) if plan.steps else []
    width = 11.0 if all(row.columns <= 2 for row in rows) else 15.0
    notes = _notes(view, letters=int(width * 13))
    notes_top = _HEAD + sum(row.pitch for row in rows) + 0.1
    figure = Figure(figsize=(width, notes_top + len(notes) * _TEXT_LINE + _FOOT))
    _draw_heading(figure, view)
    top = _HEAD
    for row in rows:
        _draw_row(figure, row, top + _ABOVE)
        top += row.pitch
    for index, (line, colour) in enumerate(notes):
        _write(figure, line, notes_top + index * _TEXT_LINE, colour, size=8.5)
    return figure


def _rows(view: PlanView) -> list[_Row]:
    """Return the rows that the plan has something to show in."""
    panels = Panels(view)
    rows = [_Row(0.9, [panels.prices])]
    if links := view.switched:
        # A model's many lanes are parted evenly, so that the times stay in sight.
        each = math.ceil(len(links) / (math.ceil(len(links) / _MOST_LANES) if view.on_model else 1))
        for part in (links[first : first + each] for first in range(0, len(links), each)):
            rows.append(_Row(_LANE * len(part) + 0.05, [partial(panels.switched, links=part)]))
    if lanes := len(view.continuous):
        rows.append(_Row(1.5 * _LANE * lanes + 0.05, [panels.flows]))
    if view.stations or (view.on_model and links):
        rows.append(_Row(0.7, [panels.power]))
    if view.on_model or view.plan.steps[0].demands:
        rows.append(_Row(0.7, [panels.demand]))
    if view.pressure:
        rows.append(_Row(1.05, [partial(panels.pressure, pressure=view.pressure)]))
    reservoirs = [partial(panels.reservoir, reservoir=reservoir) for reservoir in view.reservoirs]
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


def _draw_heading(figure: Figure, view: PlanView) -> None:
    """Draw the title, the summary and the legend."""
    plan = view.plan
    _write(figure, f"{shorten(plan.site, 32)}: {period(plan)}", 0.15, INK, size=13, weight="bold")
    summary, room = _summary(view), figure.get_figwidth() - _LEFT - _RIGHT
    size = min(10, room / len(summary) / _LETTER_A_POINT)
    _write(figure, summary, 0.42, INK if plan.within_limits else RED, size=size)
    if plan.steps:
        anchor = (1 - _RIGHT / figure.get_figwidth(), 1 - 0.6 / figure.get_figheight())
        keys = _legend_keys(view)
        figure.legend(
            handles=keys, loc="upper right", bbox_to_anchor=anchor, ncols=len(keys), borderaxespad=0
        )


def _summary(view: PlanView) -> str:
    """Return the line under the title: the status and the costs."""
    plan = view.plan
    if plan.cost is None:
        cause = "no plan can keep every limit" if plan.status == "infeasible" else "no plan was found in time"
        return f"{plan.status}: {cause}"
    parts = [f"{plan.status}: {plan.cost:,.2f} {plan.currency}"]
    if plan.status == "feasible" and plan.gap is not None and math.isfinite(plan.gap):
        parts.append(f"at most {plan.gap:,.2f} above the cheapest")
    if plan.baseline_cost is not None:
        parts.append(f"{baseline_name(view.on_model)} {plan.baseline_cost:,.2f} {plan.currency}")
    if plan.energy_kwh is not None:
        parts.append(f"{plan.energy_kwh:,.0f} kWh")
    return "  ·  ".join([*parts, f"times in {plan.timezone}"])


def _notes(view: PlanView, letters: int) -> list[tuple[str, str]]:
    """Return each line of the violations, warnings and notes with its colour, wrapped to so many letters."""
    notes = []
    for messages, colour, kind in (
        (view.gravest_first, RED, "violations"),
        (view.plan.warnings, MUTED, "warnings"),
        (view.plan.notes, MUTED, "notes"),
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


def _legend_keys(view: PlanView) -> list[Artist]:
    """Return the legend's entries for what the plot has."""
    keys: list[Artist] = [Line2D([], [], color=BLUE, label=f"planned {view.content_name}")]
    if view.on_model:
        keys.append(Line2D([], [], label="limit", **LIMIT_STYLE))
    else:
        keys.append(Patch(color=CORRIDOR, alpha=0.6, label="corridor"))
    if any(reservoir.end_limits for reservoir in view.reservoirs):
        keys.append(Line2D([], [], label="end target", **TARGET_STYLE))
    kinds = {link.kind for link in view.switched}
    for kind, label in (("valve", "open valve"), ("automatic", "automatic pump")):
        if kind in kinds:
            keys.append(Patch(color=KIND_COLOURS[kind], label=label))
    keys.append(Patch(color=DEAR, label="price above the mean"))
    return [*keys, Patch(color=RED, alpha=0.3, label="violation")] if view.plan.violations else keys
