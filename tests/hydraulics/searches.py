"""A small model to search on, and ways to search it that end as soon as they have their answer."""

import itertools
import threading
from dataclasses import replace

import yaml

from planner.hydraulics.search import find_schedule
from planner.model.problem import Schedule
from planner.model.replay import link_breaches
from planner.planning.simulators import simulator_for
from planner.solver import Budget
from tests.one_tank import model, problem_of, write_hourly

PATIENCE_SECONDS = 30  # only a search that fails takes so long
# Cents. The cheap hours lie apart, so that rules on runs cost something.
PRICES = (9, 5, 14, 4, 13, 6, 17, 25, 28, 24, 8, 19, 7, 18, 21, 23, 30, 34, 32, 27, 22, 10, 16, 11)
# The town lowers the tank by 0.2 m an hour. PU alone raises it by 0.45 m, and PV alone by 0.15 m.
TANK = {"tanks": "T 40 2 0 6 15 0"}
SECOND_PUMP = {"pumps": "PV R J1 HEAD W", "curves": "W 15 48"}


def town(folder, keys="", *, prices=PRICES, hours=24, step_minutes=60, **sections):
    """Return the problem of the one-tank model, with more `keys` of the site and lines of the model."""
    write_hourly(folder / "tariff.csv", "price", [cents / 100 for cents in prices])
    site = {"horizon": {"hours": hours}, "inputs": {"tariff": {"csv": "tariff.csv", "unit": "EUR/kWh"}}}
    keys = yaml.safe_dump(site | (yaml.safe_load(keys) or {}))
    return problem_of(folder, model(**TANK | sections), keys, step_minutes=step_minutes)


def window(element, first_hour, last_hour, more=""):
    """Return an outage, or with `more` a force."""
    times = f'from: "2026-01-12 {first_hour:02}:00", until: "2026-01-12 {last_hour:02}:00"'
    return f"{{element: {element}, {times}, {more}}}"


def looking_ahead(problem):
    return replace(problem, lookahead_steps=problem.steps // 3)


def chain_of_zones(count):
    """Return the lines of a model in which each zone pumps on to the next, 40 m higher up.

    The first zone is the one-tank model's. Each pump lifts a day's water of the zones above it in 8 hours.
    """
    zones = range(1, count)
    lines = {
        "junctions": (f"A{z} {40 * z} 0 | B{z} {40 * z + 10} 2" for z in zones),
        "tanks": (f"T{z} {40 * z + 40} 2 0 6 15 0" for z in zones),
        "pipes": (f"U{z} A{z} T{z} 10 400 120 | D{z} T{z} B{z} 500 300 120" for z in zones),
        "pumps": (f"Q{z} T{z - 1 or ''} A{z} HEAD C{z}" for z in zones),
        "curves": (f"C{z} {6 * (count - z)} 40" for z in zones),
    }
    first = {
        "junctions": "J2 10 2",
        "tanks": "T 38 4 0 8 15 0",
        "pipes": "P1 J1 T 10 400 120",
        "pumps": "PU R J1 HEAD C0",
        "curves": f"C0 {6 * count} 42",
    }
    return {section: " | ".join((first[section], *rows)) for section, rows in lines.items()}


def replayed(problem, schedule):
    """Return a schedule's run, in which the margins count as limits."""
    return simulator_for(problem.with_margins()).run(schedule)


def least_cost(problem):
    """Return the least objective of a schedule within all limits and margins by brute force, or None."""
    rows = (_rows(link, problem.steps) for link in problem.pumps)
    schedules = (Schedule(states) for states in itertools.product(*rows))
    results = (replayed(problem, each) for each in schedules if not link_breaches(problem, each))
    return min((result.objective for result in results if not result.breaches), default=None)


def _rows(link, steps):
    """Yield a link's rows of states. Leaving out those with too many starts only saves time."""
    for row in itertools.product(range(len(link.states)), repeat=steps):
        if (
            link.max_starts is None
            or sum(not a and b > 0 for a, b in itertools.pairwise(row)) <= link.max_starts
        ):
            yield row


def until_cost(most):
    """Return the arguments of `solve` or `Budget` that end a search once a plan costs at most so much."""
    stop = threading.Event()

    def on_progress(progress):
        if progress.cost is not None and progress.cost <= most:
            stop.set()

    return {"stop": stop, "on_progress": on_progress}


def search_down_to(problem, most, start=None):
    return find_schedule(problem, Budget(PATIENCE_SECONDS, **until_cost(most)), start)
