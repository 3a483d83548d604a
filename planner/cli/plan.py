"""`pump-planner plan`: one day's plan, as a table or as JSON."""

import atexit
import gc
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from planner.cli.options import (
    DateOption,
    DemandOption,
    JsonOption,
    PlotOption,
    SiteArgument,
    SolverOption,
    TariffOption,
    TimeLimitOption,
    VerboseOption,
    check_outputs,
    parse_number,
    show_plan,
    write_text,
)
from planner.model.errors import InputError

if TYPE_CHECKING:
    from planner.scenario.starting_state import Retained
    from planner.site.schema import Site

# Sweeping the libraries' objects, as they load and again at exit, would take a fifth of the command's time.
OBJECTS_BETWEEN_SWEEPS = 50_000


def plan(
    site_file: SiteArgument,
    day: DateOption = None,
    demand: DemandOption = None,
    tariff: TariffOption = None,
    level: Annotated[
        list[str] | None, typer.Option(metavar="NAME=M3", help="A reservoir's starting volume. Repeatable.")
    ] = None,
    solver: SolverOption = None,
    time_limit: TimeLimitOption = None,
    strict: Annotated[bool, typer.Option("--strict", help="Give no recovery plan.")] = False,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write its steps as CSV.")] = None,
    verbose: VerboseOption = False,
) -> None:
    """Find and print the cheapest plan for one day."""
    gc.set_threshold(OBJECTS_BETWEEN_SWEEPS)
    atexit.register(gc.freeze)
    from planner.cli.search import WatchedSearch
    from planner.scenario.load import problem_for, topics_needed
    from planner.site.loader import load_site

    check_outputs(plot, csv)
    site = load_site(site_file, demand=demand, tariff=tariff)
    levels_m3 = _parse_levels(level or [])
    problem = problem_for(site, day, levels_m3, _fetch_retained(site, topics_needed(site, levels_m3)))
    search = WatchedSearch(site, solver, time_limit, verbose)
    found = search.run(problem, strict)
    show_plan(found, as_json)
    if csv:
        from planner.reports.csv import plan_csv

        write_text(csv, plan_csv(found))
    if plot:
        from planner.reports.plot import write_plot

        write_plot(found, plot)
    raise typer.Exit(search.exit_status(found))


def _parse_levels(given: list[str]) -> dict[str, float]:
    """Return the volumes in m3 that --level gives, by reservoir."""
    levels: dict[str, float] = {}
    for text in given:
        name, equals, volume = map(str.strip, text.partition("="))
        if not (name and equals):
            raise InputError(f"--level {text}: write NAME=M3, such as R0=1500")
        if name in levels:
            raise InputError(f"--level {text}: {name} is given twice; keep one")
        try:
            levels[name] = parse_number(volume)
        except typer.BadParameter as error:
            raise InputError(f"--level {text}: {error.message}") from None
    return levels


def _fetch_retained(site: "Site", filters: Sequence[str]) -> "Retained":
    """Return what the broker retains for the inputs that come by MQTT, and why any may be missing."""
    from planner.scenario.starting_state import Retained

    if not filters:
        return Retained()
    from planner.service.mqtt.connection import read_retained
    from planner.service.mqtt.endpoint import make_endpoint

    try:
        endpoint = make_endpoint(site.mqtt, site.site, site.folder)
    except InputError as error:
        return Retained(lack=str(error))
    try:
        return Retained(read_retained(endpoint, filters), f"{endpoint} retains no message for it")
    except OSError as error:
        return Retained(lack=f"the broker {endpoint} cannot be used ({error.strerror or error})")
