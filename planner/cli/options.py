"""Defines the arguments, options, outputs and exit statuses that several commands share."""

import atexit
import gc
import json
import re
from datetime import date
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from planner.model.errors import InputError, explain_os_error

if TYPE_CHECKING:
    from planner.reports.view import PlanView
    from planner.site.schema import Site

_OBJECTS_BETWEEN_SWEEPS = 50_000
_WITH_UNIT = re.compile(r"(.*?[\d.]) *((?![eE][-+]?\d)[a-zA-Z%].*)")  # 1e3 has none


class Exit(IntEnum):
    """An Exit is a status other than 0, for success, and 1, for a bug."""

    BAD_INPUT = 2
    NO_PLAN = 3
    INTERRUPTED = 130


def _parse_seconds(text: str) -> float:
    from planner.site.schema import MAX_TIME_LIMIT_SECONDS

    if not 0 < (seconds := parse_number(text)) <= MAX_TIME_LIMIT_SECONDS:
        raise typer.BadParameter(f'"{text}" is no time limit; give seconds, above 0 and up to a day')
    return seconds


def parse_number(text: str) -> float:
    """Read a number in any spelling that the site file takes."""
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
    """Read a date in any spelling that the site file takes."""
    from planner.site import times

    try:
        return times.parse_date(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def parse_levels(site: "Site", given: list[str]) -> dict[str, float]:
    """Return the volumes in m3 that --level gives, by reservoir."""
    from planner.scenario.starting_state import given_volume_m3

    levels: dict[str, float] = {}
    for text in given:
        name, _, level = map(str.strip, text.rpartition("="))
        if not name:
            raise InputError(f"--level {text}: write NAME=M3, such as R0=1500, or add a unit, as in R0=12ft")
        if name in levels:
            raise InputError(f"--level {text}: {name} is given twice; keep one")
        parts = _WITH_UNIT.fullmatch(level)
        number, unit = (parts[1], parts[2]) if parts else (level, "")
        try:
            levels[name] = given_volume_m3(site, name, parse_number(number), unit)
        except (typer.BadParameter, ValueError) as error:
            raise InputError(f"--level {text}: {error}") from None
    return levels


# Each of these types declares an argument or an option to typer.
SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
Date = Annotated[
    date | None,
    typer.Option(
        "--date",
        parser=parse_date,
        metavar="YYYY-MM-DD",
        help="The local date on which the horizon starts; tomorrow by default.",
    ),
]
Demand = Annotated[
    Path | None, typer.Option("--demand", metavar="FILE", help="Read the demand from this file.")
]
Tariff = Annotated[
    Path | None, typer.Option("--tariff", metavar="FILE", help="Read the prices from this file.")
]
Levels = Annotated[
    list[str] | None,
    typer.Option(
        "--level",
        metavar="NAME=LEVEL",
        help="How full a reservoir starts: m3, or with a unit, as in Tower=12ft or Tower=75%. Repeatable.",
    ),
]
Solver = Annotated[
    Literal["auto", "dp", "dp-lp", "milp"] | None,
    typer.Option("--solver", help="By default the site file's, else auto."),
]
TimeLimit = Annotated[
    float | None,
    typer.Option(
        "--time-limit", parser=_parse_seconds, metavar="SECONDS", help="By default the site file's, else 60."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw it: .png, .svg or .pdf.")]
Verbose = Annotated[
    bool, typer.Option("--verbose", help="Tell on standard error which method found each plan and bound.")
]


def sweep_seldom() -> None:
    """Spare a command that ends by itself most of the garbage collector's work.

    Sweeping the libraries' objects, as they load and again at exit, would take a fifth of its time.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_SWEEPS)
    atexit.register(gc.freeze)


def show_plan(view: "PlanView", as_json: bool) -> None:
    """Print a plan on standard output, as JSON or as a table."""
    from planner.reports.table import print_plan

    if as_json:
        print(json.dumps(view.plan.to_dict(), allow_nan=False), flush=True)
    else:
        print_plan(view)


def check_outputs(plot: Path | None, csv: Path | None) -> None:
    """Refuse files that could not be written, before a slip of the finger has cost a minute's search."""
    if plot:
        from planner.reports.plot import check_plot_path

        check_plot_path(plot)
    if csv and (csv.is_dir() or not csv.absolute().parent.is_dir()):
        raise InputError(f"{csv}: cannot be written; name a file in a folder that exists")


def write_text(path: Path, text: str) -> None:
    """Write a file in UTF-8, with its line ends as they are."""
    with explain_os_error(f"{path}: cannot be written"):
        path.write_text(text, encoding="utf-8", newline="")
