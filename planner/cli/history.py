"""`pump-planner history`: the plans that the service has stored."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from planner.cli.options import Exit, JsonOption, SiteArgument, SolverOption, TimeLimitOption
from planner.cli.plan import print_found, search, solver_settings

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
    from planner.site.loader import load_site

    site = load_site(path)
    return site.model_copy(update={"state_dir": state_dir.absolute()}) if state_dir else site


@app.command("list")
def list_(
    site_file: SiteArgument,
    limit: Annotated[int, typer.Option(min=1, max=10**9, help="The most plans to list.")] = 50,
    state_dir: StateDirOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the stored plans, newest first, each with its cause."""
    from planner.service.store.history import list_plans

    plans = list_plans(_site(site_file, state_dir), limit)
    if as_json:
        rows = [{k: v for k, v in plan.to_dict().items() if k != "steps"} | {"cause": c} for plan, c in plans]
        print(json.dumps(rows))
        return
    print(f"{'revision':>8}  {'made':<16}  {'valid from':<16}  {'status':<8}  {'cost':>14}  cause")
    for plan, cause in plans:
        print(_row(plan, cause))


def _row(plan: "Plan", cause: str) -> str:
    from zoneinfo import ZoneInfo

    from planner.service.logs import one_line

    zone = ZoneInfo(plan.timezone)
    times = "  ".join(
        f"{time.astimezone(zone):%Y-%m-%d %H:%M}" for time in (plan.created_at, plan.valid_from)
    )
    return f"{plan.revision:>8}  {times}  {plan.status:<8}  {_cost(plan):>14}  {one_line(cause)}"


def _cost(plan: "Plan") -> str:
    return f"{plan.cost or 0:.2f} {plan.currency}"


@app.command()
def show(
    site_file: SiteArgument,
    revision: PlanArgument,
    state_dir: StateDirOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a stored plan as it was published."""
    from planner.service.store.history import stored_plan

    print_found(stored_plan(_site(site_file, state_dir), revision)[0], as_json)


@app.command()
def solve(
    site_file: SiteArgument,
    revision: PlanArgument,
    solver: SolverOption = None,
    time_limit: TimeLimitOption = None,
    state_dir: StateDirOption = None,
    as_json: JsonOption = False,
) -> None:
    """Solve a stored plan again from its stored inputs. Nothing is stored or published."""
    from planner.service.store.history import stored_plan

    site = _site(site_file, state_dir)
    stored, problem = stored_plan(site, revision)
    found, interrupted = search(problem, solver_settings(site, solver, time_limit), strict=False)
    print_found(replace(found, revision=stored.revision), as_json)
    print(f"Stored: {stored.status}, {_cost(stored)}. Now: {found.status}, {_cost(found)}.", file=sys.stderr)
    if interrupted or not found.within_limits:
        raise typer.Exit(Exit.INTERRUPTED if interrupted else Exit.NO_PLAN)
