"""A backtest as a picture: the two bills, the saving, and how low the reservoirs went."""

from itertools import accumulate
from pathlib import Path

from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planner.planning.simulation.backtest import Backtest
from planner.reports.backtest import FORECASTS, by_month, saving_percent
from planner.reports.plot import plot_style, save_figure

OURS, THEIRS, GAIN, LOSS = "#1f6fb2", "#8a939c", "#2e8b57", "#c0392b"
MOST_RESERVOIRS = 8
MOST_LABELLED_BARS = 14


def write_backtest_plot(result: Backtest, path: Path) -> None:
    with plot_style():
        figure = Figure(figsize=(10, 8.5), layout="constrained")
        bills, savings, levels = figure.subplots(3)
        figure.suptitle(
            f"{result.site.site}: {result.first} to {result.last}, with {FORECASTS[result.forecast]}"
        )
        _draw_bills(bills, result)
        _draw_savings(savings, result)
        _draw_levels(levels, result)
        save_figure(figure, path)


def _draw_bills(axes: Axes, result: Backtest) -> None:
    costs = {
        "level switches": [d.baseline.cost for d in result.days],
        "planned": [d.planned.cost for d in result.days],
    }
    for (label, daily), colour in zip(costs.items(), (THEIRS, OURS), strict=True):
        label = f"{label}: {sum(daily):,.0f}"
        axes.plot(_days(result), list(accumulate(daily)), color=colour, label=label, marker=_marker(result))
    axes.set_title(f"Cost so far, {result.site.currency}")
    _finish_calendar(axes, result)


def _draw_savings(axes: Axes, result: Backtest) -> None:
    months = by_month(result)
    periods = months if len(months) > 1 else {f"{day.date:%d}": [day] for day in result.days}
    bills = [
        (sum(d.planned.cost for d in days), sum(d.baseline.cost for d in days)) for days in periods.values()
    ]
    savings = [theirs - ours for ours, theirs in bills]
    bars = axes.bar(range(len(savings)), savings, color=[GAIN if saving >= 0 else LOSS for saving in savings])
    stride = 1 if len(months) == 1 else -(-len(savings) // MOST_LABELLED_BARS)
    axes.set_xticks(range(0, len(savings), stride), list(periods)[::stride])
    if len(savings) <= MOST_LABELLED_BARS:
        shares = [saving_percent(*bill) for bill in bills]
        axes.bar_label(bars, ["" if share is None else f"{share:.0f}%" for share in shares], fontsize=8)
    axes.margins(y=0.12)
    axes.set_title(f"Saving by {'month' if len(months) > 1 else 'day'}, {result.site.currency}")


def _draw_levels(axes: Axes, result: Backtest) -> None:
    """Of many reservoirs, those that went lowest."""
    reservoirs, lowest = result.site.reservoirs, result.planned.lowest_m3
    for name in sorted(reservoirs, key=lambda name: lowest[name] / reservoirs[name].capacity)[
        :MOST_RESERVOIRS
    ]:
        scale = 100 / reservoirs[name].capacity
        shares = [day.planned.lowest_m3[name] * scale for day in result.days]
        (line,) = axes.plot(_days(result), shares, linewidth=1, label=f" {name}", marker=_marker(result))
        axes.axhline((reservoirs[name].min_m3.default or 0) * scale, color=line.get_color(), ls=":", lw=1)
    if outside := [day.date for day in result.days if day.planned.steps_outside_limits]:
        marks = dates.date2num(outside)  # type: ignore[no-untyped-call]
        axes.plot(marks, [0] * len(outside), "x", color=LOSS, clip_on=False, label="a step outside limits")
    axes.set_ylim(bottom=0)
    axes.set_title("Each day's lowest level under the plans, % of capacity (dotted: the minimum)")
    _finish_calendar(axes, result)


def _days(result: Backtest) -> list[float]:
    return list(dates.date2num([day.date for day in result.days]))  # type: ignore[no-untyped-call]


def _marker(result: Backtest) -> str:
    return "." if len(result.days) <= 31 else ""


def _finish_calendar(axes: Axes, result: Backtest) -> None:
    days = _days(result)
    locator = dates.AutoDateLocator(minticks=2, maxticks=13)  # type: ignore[no-untyped-call]
    axes.set_xlim(days[0] - 1, days[-1] + 1)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.grid(axis="y", color="#e4e8ec")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
