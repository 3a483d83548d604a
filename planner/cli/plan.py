"""Defines `pump-planner plan`, which prints one day's plan as a table or as JSON."""

from pathlib import Path
from typing import Annotated

import typer

from planner.cli import options


def plan(
    site_file: options.SiteFile,
    day: options.Date = None,
    demand: options.Demand = None,
    tariff: options.Tariff = None,
    level: options.Levels = None,
    solver: options.Solver = None,
    time_limit: options.TimeLimit = None,
    strict: Annotated[bool, typer.Option("--strict", help="Give no recovery plan.")] = False,
    as_json: options.Json = False,
    plot: options.Plot = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write its steps as CSV.")] = None,
    verbose: options.Verbose = False,
) -> None:
    """Find and print the cheapest plan for one day."""
    options.sweep_seldom()
    from planner.cli.search import WatchedSearch
    from planner.reports.view import PlanView
    from planner.scenario.load import problem_for, topics_needed
    from planner.scenario.starting_state import Retained
    from planner.site.loader import load_site

    options.check_outputs(plot, csv)
    site = load_site(site_file, demand=demand, tariff=tariff)
    levels_m3 = options.parse_levels(site, level or [])
    retained = Retained()
    if topics := topics_needed(site, levels_m3):
        from planner.service.mqtt.connection import fetch_retained

        retained = fetch_retained(site, topics)
    problem = problem_for(site, day, levels_m3, retained)
    search = WatchedSearch(site, solver, time_limit, verbose)
    found = search.run(problem, strict)
    view = PlanView(found, problem)
    options.show_plan(view, as_json)
    if csv:
        from planner.reports.csv import plan_csv

        options.write_text(csv, plan_csv(view))
    if plot:
        from planner.reports.plot import write_plot

        write_plot(view, plot)
    raise typer.Exit(search.exit_status(found))
