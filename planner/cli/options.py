"""The arguments, options and exit statuses that several commands share."""

import sys
from datetime import date
from enum import IntEnum
from pathlib import Path
from typing import Annotated

import typer

from planner.model.errors import InputError


class Exit(IntEnum):
    BAD_INPUT = 2
    NO_PLAN = 3
    INTERRUPTED = 130


def parse_date(text: str) -> date:
    from planner.inputs.site import dates

    try:
        return dates.parse_date(text)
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
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def compile_with_notice(solver: str) -> None:
    from planner.solver import choice

    if solver != "milp" and not choice.is_compiled():
        print("Compiling the solver. This is done once, and may take a minute.", file=sys.stderr, flush=True)
    choice.prepare(solver)


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    try:
        path.write_text(text, encoding=encoding, newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
