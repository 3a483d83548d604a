"""Defines `pump-planner plan`, which prints one day's plan as a table or as JSON."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from planner.cli import options
from planner.model.errors import InputError

if TYPE_CHECKING:
    from planner.model.plan import Plan
    from planner.model.problem import Problem
    from planner.site.schema import Site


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
    inp: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the EPANET model, with the plan as its controls."),
    ] = None,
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
    if inp:
        _check_inp(inp, site_file, site)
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
    if inp:
        _write_inp(inp, problem, found)
    raise typer.Exit(search.exit_status(found))


def _check_inp(path: Path, site_file: Path, site: "Site") -> None:
    """Refuse a file for --inp that could not be written, or must not."""
    if not site.hydraulics:
        raise InputError(f"--inp: {site_file} has no EPANET model; name one under hydraulics.model")
    options.check_outputs(None, path)
    for source, what in (
        (site_file.parent / site.hydraulics.model, "the site's model"),
        (site_file, "the site file"),
    ):
        if path.exists() and path.samefile(source):
            raise InputError(f"--inp: {path} is {what} itself; name another file")


def _write_inp(path: Path, problem: "Problem", found: "Plan") -> None:
    from planner.hydraulics.export import export_plan

    if not found.steps:
        print(f"{path} is not written, since there is no plan.", file=sys.stderr)
        return
    text, difference = export_plan(problem, found)
    options.write_text(path, text)
    if difference:
        print(f"Warning: {path} does not quite reproduce the plan: {difference}.", file=sys.stderr)
