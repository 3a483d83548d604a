"""Draws a backtest: the two bills, the saving, and how low the reservoirs and pressures went."""

import math
from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planner.planning.simulation.backtest import Backtest
from planner.reports.backtest import baseline_label, day_table, pressure_limit_m, saving_percent, title
from planner.reports.plot import plot_style, save_figure

PLANNED, BASELINE, GAIN, LOSS = "#1f6fb2", "#8a939c", "#2e8b57", "#c0392b"
MOST_RESERVOIRS = 8
MOST_LABELLED_BARS = 14
MOST_MARKED_DAYS = 31


def write_backtest_plot(result: Backtest, path: Path) -> None:
    """Write a backtest's plot in the format that the path's suffix names."""
    with plot_style():
        panels = [_draw_bills, *([] if result.baseline_fault else [_draw_savings]), _draw_levels]
        if result.planned.lowest_pressure_m is not None:
            panels.append(_draw_pressures)
        figure = Figure(figsize=(10, 1 + 2.5 * len(panels)), layout="constrained")
        figure.suptitle(title(result))
        for draw, axes in zip(panels, figure.subplots(len(panels)), strict=True):
            draw(axes, result)
        save_figure(figure, path)


def _draw_bills(axes: Axes, result: Backtest) -> None:
    """Draw how the two bills grow from day to day."""
    table = day_table(result)
    bills = (baseline_label(result), "baseline_cost", BASELINE), ("planned", "cost", PLANNED)
    for label, key, colour in bills:
        label = f"{label}: {table[key].sum():,.0f}"
        axes.plot(_days(result), table[key].cumsum(), color=colour, label=label, marker=_marker(result))
    doubt = " (no saving is counted, since the two do not do the same work)" if result.baseline_fault else ""
    axes.set_title(f"Cost so far, {result.site.currency}{doubt}")
    _finish_calendar(axes, result)


def _draw_savings(axes: Axes, result: Backtest) -> None:
    """Draw a bar for each month's saving, or for each day's within a single month."""
    table = day_table(result)
    period = "month" if table["month"].nunique() > 1 else "day"
    bills = table.groupby(period)[["cost", "baseline_cost"]].sum()
    savings = bills["baseline_cost"] - bills["cost"]
    bars = axes.bar(range(len(bills)), savings, color=[GAIN if saving >= 0 else LOSS for saving in savings])
    stride = math.ceil(len(bills) / MOST_LABELLED_BARS) if period == "month" else 1
    axes.set_xticks(range(0, len(bills), stride), bills.index[::stride])
    if len(bills) <= MOST_LABELLED_BARS:
        shares = map(saving_percent, bills["cost"], bills["baseline_cost"])
        axes.bar_label(bars, ["" if share is None else f"{share:.0f}%" for share in shares], fontsize=8)
    axes.margins(y=0.12)
    axes.set_title(f"Saving by {period}, {result.site.currency}")


def _draw_levels(axes: Axes, result: Backtest) -> None:
    """Draw each day's lowest level, for the reservoirs that went lowest."""
    site, lowest = result.site, result.planned.lowest_m3

    def percent(name: str, volume_m3: float) -> float:
        """Return how full a reservoir is. A model's tank counts from its lowest level, not from its floor."""
        if site.hydraulics and (tank := site.display.tank(name)):
            return 100 * float(
                np.interp(tank.level_m(volume_m3), [tank.levels_m[0], tank.levels_m[-1]], [0, 1])
            )
        return volume_m3 * (100 / site.reservoirs[name].capacity)

    for name in sorted(site.reservoirs, key=lambda name: percent(name, lowest[name]))[:MOST_RESERVOIRS]:
        shares = [percent(name, day.planned.lowest_m3[name]) for day in result.days]
        (line,) = axes.plot(_days(result), shares, linewidth=1, label=f" {name}", marker=_marker(result))
        least = percent(name, site.reservoirs[name].min_m3.default or 0)
        axes.axhline(least, color=line.get_color(), ls=":", lw=1)
    if outside := [day.date for day in result.days if day.planned.steps_outside_limits]:
        marks = dates.date2num(outside)  # type: ignore[no-untyped-call]
        axes.plot(marks, [0] * len(outside), "x", color=LOSS, clip_on=False, label="a step outside limits")
    axes.set_ylim(bottom=0)
    whole = "the tank's range" if site.hydraulics else "capacity"
    axes.set_title(f"Each day's lowest level under the plans, % of {whole} (dotted: the minimum)")
    _finish_calendar(axes, result)


def _draw_pressures(axes: Axes, result: Backtest) -> None:
    """Draw each day's lowest pressure, under the baseline and under the plans."""
    unit = result.site.display.pressure
    for label, key, colour in (
        (baseline_label(result), "baseline", BASELINE),
        ("planned", "planned", PLANNED),
    ):
        pressures_m = np.array([getattr(day, key).lowest_pressure_m for day in result.days], dtype=float)
        label = f"{label}: least at {getattr(result, key).lowest_pressure_at}"
        axes.plot(_days(result), pressures_m / unit.factor, color=colour, label=label, marker=_marker(result))
    limits = [unit.of(pressure_limit_m(result, day.planned)) for day in result.days]
    axes.plot(_days(result), limits, color=LOSS, ls=":", lw=1, marker="_", label="limit, under the plans")
    axes.set_title(f"Each day's lowest pressure, {unit.symbol}")
    _finish_calendar(axes, result)


def _days(result: Backtest) -> list[float]:
    """Return the planned days as positions on matplotlib's date axis."""
    return list(dates.date2num([day.date for day in result.days]))  # type: ignore[no-untyped-call]


def _marker(result: Backtest) -> str:
    return "." if len(result.days) <= MOST_MARKED_DAYS else ""


def _finish_calendar(axes: Axes, result: Backtest) -> None:
    """Give a panel its date axis, grid and legend."""
    days = _days(result)
    locator = dates.AutoDateLocator(minticks=2, maxticks=13)  # type: ignore[no-untyped-call]
    axes.set_xlim(days[0] - 1, days[-1] + 1)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.grid(axis="y", color="#e4e8ec")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
