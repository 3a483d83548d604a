"""`pump-planner plan`: one day's plan, as a table or as JSON."""

import json
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from planner.cli.options import (
    DateOption,
    DemandOption,
    Exit,
    JsonOption,
    SiteArgument,
    TariffOption,
    compile_with_notice,
    write_text,
)
from planner.model.errors import InputError

if TYPE_CHECKING:
    from planner.inputs.site.schema import SolverSection
    from planner.model.plan import Plan
    from planner.model.problem import Problem


class Solver(StrEnum):
    AUTO = "auto"
    DP = "dp"
    DP_LP = "dp-lp"
    MILP = "milp"


def _parse_seconds(text: str) -> float:
    from planner.inputs.site.schema import MAX_TIME_LIMIT_SECONDS

    if not 0 < (seconds := _number(text)) <= MAX_TIME_LIMIT_SECONDS:
        raise typer.BadParameter(f'"{text}" is no time limit; give seconds, above 0 and up to a day')
    return seconds


def _number(text: str) -> float:
    from planner.inputs.site.fields import parse_number

    try:
        plain = parse_number(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    try:
        return float(plain)
    except ValueError:
        raise typer.BadParameter(f'"{text}" is not a number; write digits only, such as 12.5') from None


def _parse_levels(given: list[str]) -> dict[str, float]:
    levels: dict[str, float] = {}
    for text in given:
        name, equals, volume = map(str.strip, text.partition("="))
        if not (name and equals):
            raise InputError(f"--level {text}: write NAME=M3, such as R0=1500")
        if name in levels:
            raise InputError(f"--level {text}: {name} is given twice; keep one")
        try:
            levels[name] = _number(volume)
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
    solver: Annotated[Solver | None, typer.Option(help="By default the site file's, else auto.")] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(parser=_parse_seconds, metavar="SECONDS", help="By default the site file's, else 60."),
    ] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Give no recovery plan.")] = False,
    as_json: JsonOption = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw it: .png, .svg or .pdf.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write its steps as CSV.")] = None,
) -> None:
    """Find and print the cheapest plan for one day."""
    from planner.inputs.load import problem_for
    from planner.inputs.site.loader import load_site

    _check_outputs(plot, csv)
    site = load_site(site_file, demand=demand, tariff=tariff)
    problem = problem_for(site, day, _parse_levels(level or []))
    chosen = {"name": solver and solver.value, "time_limit_seconds": time_limit}
    settings = site.solver.model_copy(update={key: value for key, value in chosen.items() if value})
    found, interrupted = _search(problem, settings, strict)
    _print(found, as_json)
    _write_files(found, plot, csv)
    if interrupted or not found.within_limits:
        raise typer.Exit(Exit.INTERRUPTED if interrupted else Exit.NO_PLAN)


def _check_outputs(plot: Path | None, csv: Path | None) -> None:
    """Before the search, so that a slip of the finger does not cost a minute."""
    if plot:
        from planner.reports.plot import check_plot_path

        check_plot_path(plot)
    if csv and (csv.is_dir() or not csv.absolute().parent.is_dir()):
        raise InputError(f"{csv}: cannot be written; name a file in a folder that exists")


def _search(problem: "Problem", settings: "SolverSection", strict: bool) -> tuple["Plan", bool]:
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
            memory_mb=settings.memory_mb,
            stop=watched.stop,
            on_progress=watched.report,
        )
    )
    return found, watched.stop.is_set()


def _print(found: "Plan", as_json: bool) -> None:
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
