"""Runs a job of the planning cycle, with the search that suits its site."""

import threading
import time

from planner.hydraulics import search
from planner.hydraulics.simulator import EpanetSimulator
from planner.planning.cycle.model_search import ModelSearch
from planner.planning.cycle.plan_search import Job, Result, Search
from planner.site.schema import Site
from planner.solver import Budget, prepare


def prepare_search(site: Site) -> None:
    """Load the search of a site's model, or else its solver, so that no time limit pays for that."""
    if site.hydraulics:
        search.prepare()
    else:
        prepare(site.solver.name)


def run_job(job: Job, stop: threading.Event | None = None) -> Result:
    """Make a job's plan, or raise InputError. Setting `stop` gives it up."""
    waited_seconds = time.monotonic() - job.made_at  # for the job before it to stop
    prepare_search(job.site)
    if job.site.hydraulics:  # the engine's process may have to be started too
        EpanetSimulator(job.inputs.data.problem(job.site, job.state)).open()
    seconds = max(job.seconds - waited_seconds, job.seconds / 2)
    budget = Budget(seconds, job.site.solver.memory_mb, stop or threading.Event())
    return (ModelSearch if job.site.hydraulics else Search)(job, budget).result()
