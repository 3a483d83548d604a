"""The arguments, options and exit statuses that several commands share."""

import sys
from datetime import date
from enum import IntEnum, StrEnum
from pathlib import Path
from typing import Annotated

import typer

from planner.model.errors import InputError


class Exit(IntEnum):
    BAD_INPUT = 2
    NO_PLAN = 3
    INTERRUPTED = 130


class Solver(StrEnum):
    AUTO = "auto"
    DP = "dp"
    DP_LP = "dp-lp"
    MILP = "milp"


def _parse_seconds(text: str) -> float:
    from planner.site.schema import MAX_TIME_LIMIT_SECONDS

    if not 0 < (seconds := parse_number(text)) <= MAX_TIME_LIMIT_SECONDS:
        raise typer.BadParameter(f'"{text}" is no time limit; give seconds, above 0 and up to a day')
    return seconds


def parse_number(text: str) -> float:
    from planner.site import fields

    try:
        plain = fields.parse_number(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    try:
        return float(plain)
    except ValueError:
        raise typer.BadParameter(f'"{text}" is not a number; write digits only, such as 12.5') from None


def parse_date(text: str) -> date:
    from planner.site import times

    try:
        return times.parse_date(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
DateOption = Annotated[
    date | None,
    typer.Option(
        "--date",
        parser=parse_date,
        metavar="YYYY-MM-DD",
        help="The local date on which the horizon starts; tomorrow by default.",
    ),
]
DemandOption = Annotated[
    Path | None, typer.Option("--demand", metavar="FILE", help="Read the demand from this file.")
]
TariffOption = Annotated[
    Path | None, typer.Option("--tariff", metavar="FILE", help="Read the prices from this file.")
]
SolverOption = Annotated[
    Solver | None, typer.Option("--solver", help="By default the site file's, else auto.")
]
TimeLimitOption = Annotated[
    float | None,
    typer.Option(
        "--time-limit", parser=_parse_seconds, metavar="SECONDS", help="By default the site file's, else 60."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def compile_with_notice(solver: str) -> None:
    from planner.solver import is_compiled, prepare

    if solver != "milp" and not is_compiled():
        print("Compiling the solver. This is done once, and may take a minute.", file=sys.stderr, flush=True)
    prepare(solver)


def check_outputs(plot: Path | None, csv: Path | None) -> None:
    """Before the search, so that a slip of the finger does not cost a minute."""
    if plot:
        from planner.reports.plot import check_plot_path

        check_plot_path(plot)
    if csv and (csv.is_dir() or not csv.absolute().parent.is_dir()):
        raise InputError(f"{csv}: cannot be written; name a file in a folder that exists")


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    try:
        path.write_text(text, encoding=encoding, newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
