"""`pump-planner plan`: one day's plan, as a table or as JSON."""

import atexit
import gc
import json
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from planner.cli.options import (
    DateOption,
    DemandOption,
    Exit,
    JsonOption,
    SiteArgument,
    Solver,
    SolverOption,
    TariffOption,
    TimeLimitOption,
    check_outputs,
    compile_with_notice,
    parse_number,
    write_text,
)
from planner.model.errors import InputError

if TYPE_CHECKING:
    from planner.model.plan import Plan
    from planner.model.problem import Problem
    from planner.site.schema import Site, SolverSection


def _parse_levels(given: list[str]) -> dict[str, float]:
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
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw it: .png, .svg or .pdf.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write its steps as CSV.")] = None,
) -> None:
    """Find and print the cheapest plan for one day."""
    # Sweeping the libraries' objects, as they load and again at exit, would take a fifth of the time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    from planner.site.loader import load_site

    check_outputs(plot, csv)
    site = load_site(site_file, demand=demand, tariff=tariff)
    problem = _problem(site, day, _parse_levels(level or []))
    found, interrupted = search(problem, solver_settings(site, solver, time_limit), strict)
    print_found(found, as_json)
    _write_files(found, plot, csv)
    if interrupted or not found.within_limits:
        raise typer.Exit(Exit.INTERRUPTED if interrupted else Exit.NO_PLAN)


def _problem(site: "Site", day: date | None, levels_m3: dict[str, float]) -> "Problem":
    from planner.scenario.load import problem_for, topics_needed
    from planner.scenario.starting_state import Retained

    if not (topics := topics_needed(site, levels_m3)):
        return problem_for(site, day, levels_m3, Retained())
    from planner.cli.retained import fetch_retained

    return problem_for(site, day, levels_m3, fetch_retained(site, topics))


def solver_settings(site: "Site", solver: Solver | None, time_limit: float | None) -> "SolverSection":
    chosen = {"name": solver and solver.value, "time_limit_seconds": time_limit}
    return site.solver.model_copy(update={key: value for key, value in chosen.items() if value})


def search(problem: "Problem", settings: "SolverSection", strict: bool) -> tuple["Plan", bool]:
    from planner.cli.search import WatchedSearch
    from planner.planning.solve import solve

    compile_with_notice(settings.name)
    watched = WatchedSearch(problem.currency, settings.time_limit_seconds)
    found = watched.run(
        lambda: solve(
            problem,
            solver=settings.name,
            time_limit=settings.time_limit_seconds,
            strict=strict,
            memory_limit_mb=settings.memory_mb,
            stop=watched.stop,
            on_progress=watched.report,
        )
    )
    return found, watched.stop.is_set()


def print_found(found: "Plan", as_json: bool) -> None:
    from planner.reports.table import print_plan

    if as_json:
        print(json.dumps(found.to_dict(), allow_nan=False), flush=True)
    else:
        print_plan(found)


def _write_files(found: "Plan", plot: Path | None, csv: Path | None) -> None:
    if csv:
        from planner.reports.csv import plan_csv

        write_text(csv, plan_csv(found))
    if plot:
        from planner.reports.plot import write_plot

        write_plot(found, plot)
