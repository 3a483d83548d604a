"""The commands under one name, and how their failures end the process."""

import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

import planner
from planner.cli.options import Exit
from planner.model.errors import InputError

COMMANDS = ("init", "check", "plan", "run", "demo", "backtest", "history")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pump-planner {planner.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """The cheapest daily pump plan for a drinking-water network.

    Exit status: 0, a plan within all limits; 2, bad input or usage; 3, no plan within all limits; 1, a bug.
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in COMMANDS:
        module = import_module(f"planner.cli.{name}")
        if group := getattr(module, "app", None):
            app.add_typer(group, name=name)
        else:
            app.command(name)(getattr(module, name))
    return app


def main() -> None:
    # The arrays here are small, and starting a pool of BLAS threads costs more than it saves.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name must not be fatal in a narrow locale
    try:
        build_app()(prog_name="pump-planner")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(Exit.BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(Exit.INTERRUPTED)
    except SystemExit as leaving:
        _leave_highs_behind(leaving.code)
        raise


def _leave_highs_behind(status: str | int | None) -> None:
    """Python would wait for it, and it can be many seconds late in noticing a stop."""
    highs = sys.modules.get("planner.solver.milp.highs")
    if highs and highs.is_running() and isinstance(status, int):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
