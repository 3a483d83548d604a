"""Gathers the commands under one name, and turns their failures into exit statuses."""

import io
import os
import sys
import threading
from typing import Annotated

import typer

import planner
from planner.cli import backtest, check, history, init, plan, run
from planner.cli.options import Exit
from planner.model.errors import InputError


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pump-planner {planner.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find the cheapest daily pump plan for a drinking-water network.

    Exit status: 0, a plan within all limits; 2, bad input or usage; 3, no plan within all limits; 1, a bug.
    """


def build_app() -> typer.Typer:
    """Return the application, with its commands in the order of the help."""
    app = typer.Typer(
        callback=_root,
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for command in (init.init, check.check, plan.plan, run.run, run.demo, backtest.backtest):
        app.command()(command)
    app.add_typer(history.app, name="history")
    return app


def main() -> None:
    """Run the command that the arguments name, and end the process with its exit status."""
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
        # HiGHS runs on a thread. Without one, the solver need not be loaded to ask.
        if threading.active_count() > 1 and isinstance(leaving.code, int):
            _leave_highs_behind(leaving.code)
        raise


def _leave_highs_behind(status: int) -> None:
    """End the process at once if HiGHS still runs: it can be many seconds late in noticing a stop."""
    from planner.solver import is_highs_running

    if is_highs_running():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
