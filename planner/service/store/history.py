"""Reads past plans from a site's store, also while the service runs."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from planner.model.errors import InputError
from planner.model.hydraulics import ModelFile
from planner.model.plan import Plan
from planner.model.problem import Problem
from planner.service.payloads import read_plan
from planner.service.store.database import DamagedError, Database, store_path
from planner.service.store.documents import load_document, with_model_text
from planner.service.store.released import without_impossible_orders
from planner.site.schema import Site


def list_plans(site: Site, limit: int) -> list[tuple[Plan, str]]:
    """Return the newest plans, newest first and without their steps, each with its cause."""
    with _reading(site) as database:
        return [(read_plan(summary), cause) for summary, cause in database.summaries(limit)]


def stored_plan(site: Site, wanted: str) -> tuple[Plan, Problem]:
    """Return a past plan and the problem that it answers. `wanted` is its revision or its plan_id."""
    with _reading(site) as database:
        record = database.record(int(wanted) if wanted.isdecimal() else _revision_of(wanted, database))
        if record:
            problem = with_model_text(load_document(Problem, record.problem), database.model_text)
            return read_plan(record.plan), without_impossible_orders(problem)
    raise InputError(f"the store holds no plan {wanted}; `pump-planner history list` shows those it has")


def last_model(site: Site) -> ModelFile | None:
    """Return the EPANET model of the newest plan, or None if it had none, or there is no sound store."""
    with suppress(InputError), _reading(site) as database:
        record = database.record(database.last_revision())
        problem = record and with_model_text(load_document(Problem, record.problem), database.model_text)
        return problem.hydraulics.model if problem and problem.hydraulics else None
    return None


def _revision_of(plan_id: str, database: Database) -> int:
    summaries = (json.loads(summary) for summary, _ in database.summaries())
    return next((summary["revision"] for summary in summaries if summary["plan_id"] == plan_id), 0)


@contextmanager
def _reading(site: Site) -> Iterator[Database]:
    """Open the site's store, and turn every failure to read it into an InputError."""
    path = store_path(site.site, site.path, site.state_dir)
    try:
        path.stat()
        with closing(Database(path)) as database:
            yield database
    except FileNotFoundError:
        remedy = "the service makes it; under systemd, give its folder with --state-dir"
        raise InputError(f"{path}: there is no store; {remedy}") from None
    except InputError:
        raise
    except (OSError, sqlite3.Error, DamagedError, ValueError, KeyError) as error:
        raise InputError(f"{path}: cannot read the store: {getattr(error, 'strerror', error)}") from None
