"""Defines `pump-planner backtest`, which compares plans with level switches over past days."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Annotated, Literal

import typer

from planner.cli import options
from planner.model.errors import InputError

MAX_DAYS = 20 * 366


def backtest(
    site_file: options.SiteFile,
    first: Annotated[
        date, typer.Option("--from", parser=options.parse_date, metavar="DATE", help="The first day.")
    ],
    last: Annotated[
        date, typer.Option("--to", parser=options.parse_date, metavar="DATE", help="The last day.")
    ],
    demand: options.Demand = None,
    tariff: options.Tariff = None,
    forecast: Annotated[
        Literal["perfect", "past"],
        typer.Option(help="Plan with the demand that came, or with a forecast from the past."),
    ] = "perfect",
    time_limit: options.TimeLimit = None,
    as_json: options.Json = False,
    plot: options.Plot = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write its days as CSV.")] = None,
    loads: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the planned plant's loads as CSV.")
    ] = None,
) -> None:
    """Plan past days against a simulated plant, and compare with level switches or a model's controls."""
    options.sweep_seldom()
    from planner.cli.search import prepare_model_with_notice, prepare_with_notice
    from planner.planning.cycle import prepare_search
    from planner.planning.simulation.backtest import backtest as run_backtest
    from planner.planning.state.feeds import read_feeds
    from planner.reports.backtest import backtest_csv, backtest_dict, backtest_text, loads_csv
    from planner.site.loader import load_site

    days = _count_days(first, last)
    options.check_outputs(plot, csv)
    options.check_outputs(None, loads)
    site = load_site(site_file, demand=demand, tariff=tariff)
    if time_limit:
        site = site.model_copy(
            update={"solver": site.solver.model_copy(update={"time_limit_seconds": time_limit})}
        )
    feeds = read_feeds(site)
    for notices in feeds.notices.values():
        for notice in notices:
            print(f"warning: {notice.message}", file=sys.stderr)
    if site.hydraulics:
        prepare_model_with_notice(lambda: prepare_search(site))
    else:
        prepare_with_notice(site.solver.name)
    with _progress_bar(days) as advance:
        result = run_backtest(site, feeds, first, last, forecast, advance)
    text = json.dumps(backtest_dict(result), allow_nan=False) if as_json else backtest_text(result)
    print(text, flush=True)
    if csv:
        options.write_text(csv, backtest_csv(result))
    if loads:
        options.write_text(loads, loads_csv(result))
    if plot:
        from planner.reports.backtest_plot import write_backtest_plot

        write_backtest_plot(result, plot)


def _count_days(first: date, last: date) -> int:
    if last < first:
        raise InputError(f"--to {last} is before --from {first}; swap them")
    if (days := (last - first).days + 1) > MAX_DAYS:
        raise InputError(f"{first} to {last} is {days} days; a backtest takes up to {MAX_DAYS}")
    return days


@contextmanager
def _progress_bar(days: int) -> Iterator[Callable[[date], None]]:
    """Show a bar on a terminal, and yield the function to call after each day."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("planning", total=days)
        yield lambda day: bar.update(task, advance=1, description=day.isoformat())
