"""Defines `pump-planner history`, which lists, shows and solves again the service's stored plans."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from planner.cli import options

if TYPE_CHECKING:
    from planner.model.plan import Plan
    from planner.site.schema import Site

app = typer.Typer(
    help="List, show or solve again the plans that the service has stored.", no_args_is_help=True
)

PlanArgument = Annotated[str, typer.Argument(metavar="REVISION", help="A plan's revision, or its plan_id.")]
StateDirOption = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help="The store's folder, if not that of the site file.")
]


def _site(path: Path, state_dir: Path | None) -> "Site":
    """Load the site file, with --state-dir in place of its own. Its model may have changed or gone."""
    from planner.site.loader import load_settings

    site = load_settings(path)
    return site.model_copy(update={"state_dir": state_dir.absolute()}) if state_dir else site


@app.command("list")
def list_(
    site_file: options.SiteFile,
    limit: Annotated[int, typer.Option(min=1, max=10**9, help="The most plans to list.")] = 50,
    state_dir: StateDirOption = None,
    as_json: options.Json = False,
) -> None:
    """List the stored plans, newest first, each with its cause."""
    from planner.service.logs import one_line
    from planner.service.store.history import list_plans

    plans = list_plans(_site(site_file, state_dir), limit)
    if as_json:
        rows = [plan.to_dict() | {"cause": cause} for plan, cause in plans]
        for row in rows:
            del row["steps"]
        print(json.dumps(rows))
        return
    print(f"{'revision':>8}  {'made':<16}  {'valid from':<16}  {'status':<8}  {'cost':>14}  cause")
    for plan, cause in plans:
        zone = ZoneInfo(plan.timezone)
        made, start = plan.created_at.astimezone(zone), plan.valid_from.astimezone(zone)
        times = f"{made:%Y-%m-%d %H:%M}  {start:%Y-%m-%d %H:%M}"
        print(f"{plan.revision:>8}  {times}  {plan.status:<8}  {_cost(plan):>14}  {one_line(cause)}")


def _cost(plan: "Plan") -> str:
    return f"{plan.cost or 0:.2f} {plan.currency}"


@app.command()
def show(
    site_file: options.SiteFile,
    revision: PlanArgument,
    state_dir: StateDirOption = None,
    as_json: options.Json = False,
) -> None:
    """Print a stored plan as it was published."""
    from planner.reports.view import PlanView
    from planner.service.store.history import stored_plan

    site = _site(site_file, state_dir)
    options.show_plan(PlanView(*stored_plan(site, revision), site.display), as_json)


@app.command()
def solve(
    site_file: options.SiteFile,
    revision: PlanArgument,
    solver: options.Solver = None,
    time_limit: options.TimeLimit = None,
    state_dir: StateDirOption = None,
    as_json: options.Json = False,
    verbose: options.Verbose = False,
) -> None:
    """Solve a stored plan again from its stored inputs. Nothing is stored or published."""
    from planner.cli.search import WatchedSearch
    from planner.reports.view import PlanView
    from planner.service.store.history import stored_plan

    site = _site(site_file, state_dir)
    stored, problem = stored_plan(site, revision)
    search = WatchedSearch(site, solver, time_limit, verbose)
    found = search.run(problem)
    options.show_plan(PlanView(replace(found, revision=stored.revision), problem, site.display), as_json)
    print(f"Stored: {stored.status}, {_cost(stored)}. Now: {found.status}, {_cost(found)}.", file=sys.stderr)
    raise typer.Exit(search.exit_status(found))
