"""Backtests of a month, each beside the optimum of the whole month that one MILP finds with hindsight.

    python -m benchmarks.hindsight [CASE...]

The peer knows all days at once, and keeps the same limits and the same end targets on each day. Exits with 1
if a backtest leaves its limits, or if that of a small case lies over 2% above the peer's lower bound. The US
example has no such target, since the peer proves no optimum for it.
"""

import argparse
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from datetime import date
from itertools import product
from pathlib import Path

import yaml

from planner.model.state import PlantState
from planner.planning.simulation.backtest import backtest
from planner.planning.state.day_data import day_data
from planner.planning.state.feeds import read_feeds
from planner.scenario.build import build_problem
from planner.scenario.horizon import DAY, dates_between
from planner.site.loader import load_site
from planner.solver import Budget, Outcome, prepare
from planner.solver.milp.highs import MilpTask, minimise
from planner.solver.milp.rules import formulate
from planner.solver.milp.states import Binaries, constant
from planner.solver.program import evaluate, minus, scaled

FIRST, LAST = date(2026, 7, 1), date(2026, 7, 31)
MOST_EXCESS = 0.02
EXAMPLE = Path(__file__).parents[1] / "config/cedar-flats.yaml"
# The town's demand in each hour, in m3/h. It has a mean of 100.
DAILY_M3H = (
    50,
    45,
    45,
    45,
    55,
    85,
    140,
    160,
    140,
    115,
    100,
    100,
    95,
    95,
    95,
    100,
    115,
    140,
    160,
    150,
    130,
    100,
    80,
    60,
)
TANK = {"min_m3": 500, "max_m3": 3000, "initial_m3": 1500, "end_min_m3": 1500}
NIGHT_RATE = {"price": 0.2, "rates": [{"price": 0.08, "hours": "22:00-06:00"}]}
CHEAP_WEEKENDS = {"price": 0.2, "rates": [{"price": 0.07, "days": "sat-sun"}]}
LARGE_TANK = {"Tank": {"min_m3": 2000, "max_m3": 20000, "initial_m3": 4000, "end_min_m3": 4000}}
WHOLESALE = {"Wholesale": {"to": "Tank", "max_m3h": 200, "water_cost_per_m3": 0.3}}


def pump(*states):
    rows = [{"flow_m3h": flow, "power_kw": power} for flow, power in ((0, 0), *states)]
    return {"P": {"to": "Tank", "power_station": "M", "states": rows}}


def charged(per_kw, **more):
    return {"M": {"demand_charge": {"per_kw": per_kw}, **more}}


def licence(**bore):
    """A cheap well with 58,000 m3 for a month that needs 74,400, and a dear one that gives 960 a day."""
    own = {"to": "Tank", "kwh_per_m3": 0.4, "volume_limits": [{"per": "month", "max_m3": 58000}], **bore}
    return {"Bore": own, "Import": {"to": "Tank", "max_m3h": 40, "water_cost_per_m3": 0.6}}


# Each case has the keys that differ from `write_site`'s, and its demand by the day of the month and the hour.
CASES = {
    "a peak, or bought water": (
        {"pumps": pump((150, 40)), "wells": WHOLESALE, "power_stations": charged(19.2)},
        lambda day, hour: 100,
    ),
    "the same with a pump five times too large": (
        {"pumps": pump((150, 40)), "wells": WHOLESALE, "power_stations": charged(19.2)},
        lambda day, hour: 30,
    ),
    "the same with a peak that never pays": (
        {"pumps": pump((150, 40)), "wells": WHOLESALE, "power_stations": charged(200)},
        lambda day, hour: 30,
    ),
    "a higher peak for cheap nights": (
        {"pumps": pump((150, 40), (300, 84)), "contract": NIGHT_RATE, "power_stations": charged(12)},
        lambda day, hour: DAILY_M3H[hour],
    ),
    "one hot day that needs a higher peak": (
        {"pumps": pump((150, 40), (300, 84)), "contract": NIGHT_RATE, "power_stations": charged(40)},
        lambda day, hour: DAILY_M3H[hour] * (2.2 if day == 24 else 1),
    ),
    "a monthly licence beside a small dear source": (
        {"wells": licence(max_m3h=200), "contract": NIGHT_RATE},
        lambda day, hour: DAILY_M3H[hour],
    ),
    "the same with an on-off well and a hot week": (
        {"wells": licence(levels_m3h=[0, 200]), "contract": NIGHT_RATE},
        lambda day, hour: DAILY_M3H[hour] * (1.3 if day > 24 else 1),
    ),
    "the same with an on-off well, cheap weekends and a look-ahead": (
        {
            "wells": licence(levels_m3h=[0, 200]),
            "contract": CHEAP_WEEKENDS,
            "horizon": {"lookahead_hours": 72},
        },
        lambda day, hour: DAILY_M3H[hour],
    ),
    "a monthly take-or-pay": (
        {
            "wells": {
                "Bore": {"to": "Tank", "max_m3h": 150, "kwh_per_m3": 0.4},
                "Import": WHOLESALE["Wholesale"]
                | {"max_m3h": 40, "volume_limits": [{"per": "month", "min_m3": 15000}]},
            },
            "contract": NIGHT_RATE,
        },
        lambda day, hour: DAILY_M3H[hour],
    ),
    "a large tank and cheap weekends": (
        {
            "horizon": {"lookahead_hours": 144},
            "reservoirs": LARGE_TANK,
            "pumps": pump((400, 110)),
            "contract": CHEAP_WEEKENDS,
        },
        lambda day, hour: DAILY_M3H[hour],
    ),
    "the same with a demand charge": (
        {
            "horizon": {"lookahead_hours": 144},
            "reservoirs": LARGE_TANK,
            "pumps": pump((200, 52), (400, 110)),
            "contract": CHEAP_WEEKENDS,
            "power_stations": charged(10),
        },
        lambda day, hour: DAILY_M3H[hour],
    ),
}
# The hours of look-ahead with which the US example is run.
EXAMPLES = {"the US example": 0, "the US example with a look-ahead": 72}


def write_example(folder, lookahead_hours):
    shutil.copytree(EXAMPLE.parent, folder, dirs_exist_ok=True)
    site = yaml.safe_load(EXAMPLE.read_text()) | {"horizon": {"lookahead_hours": lookahead_hours}}
    (path := folder / EXAMPLE.name).write_text(yaml.safe_dump(site))
    return path


def write_site(folder, keys, demand_m3h):
    rows = (
        f"2026-07-{day:02} {hour:02}:00,{demand_m3h(day, hour):g}"
        for day in range(1, 32)
        for hour in range(24)
    )
    (folder / "demand.csv").write_text("\n".join(["time,Town (m3/h)", *rows, ""]))
    site = {
        "site": "month",
        "timezone": "America/Los_Angeles",
        "currency": "USD",
        "reservoirs": {"Tank": TANK},
        "demands": {"Town": {"from": "Tank"}},
        "power_stations": {"M": {}},
        "contract": {"price": 0.15},
        "inputs": {"demand": {"csv": "demand.csv"}},
        "solver": {"time_limit_seconds": 10},
    }
    (path := folder / "site.yaml").write_text(yaml.safe_dump(site | keys))
    return path


def whole_month(site, feeds):
    """Return the month as one problem, with each day's end targets as limits, and each volume limit whole."""
    days = [day_data(site, feeds, day) for day in dates_between(FIRST, LAST + DAY)]
    edges = [days[0].edges[0], *(edge for day in days for edge in day.edges[1:])]

    def joined(field):
        return {
            name: [x for day in days for x in getattr(day, field)[name]] for name in getattr(days[0], field)
        }

    # Built as a look-ahead, the later days get their end targets.
    problem = build_problem(
        site, edges, joined("demands_m3h"), None, others_kw=joined("others_kw"), state=PlantState()
    )
    for well in problem.wells:
        for limit in well.volume_limits:
            problem = problem.with_change(well, left_m3=limit.max_m3, due_m3=limit.min_m3)
    for tank in problem.reservoirs:
        first_day = tuple(max(low, tank.end_min_m3 * (step == 23)) for step, low in enumerate(tank.min_m3))
        problem = problem.with_change(tank, min_m3=first_day)
    return replace(problem, lookahead_steps=0)


def compare(path, peer_seconds=60):
    """Return a site's backtest of the month, the peer's outcome, and the seconds that the backtest took."""
    site = load_site(path)
    feeds, began = read_feeds(site), time.perf_counter()
    result = backtest(site, feeds, FIRST, LAST)
    seconds = time.perf_counter() - began
    return result, optimum(whole_month(site, feeds), peer_seconds), seconds


def optimum(month, seconds):
    """Return the month's least cost that HiGHS finds, and its bound.

    A binary for each charge and pump state tells whether that state is ever used. This changes no optimum,
    but HiGHS then proves it far sooner.
    """
    model = formulate(
        month.with_elements(lambda e: replace(e, charges=()) if hasattr(e, "charges") else e),
        state_form=Binaries,
    )
    for meter, charge in month.charges:
        steps, loads = list(filter(charge.applies_in, range(month.steps))), model.load_kw(meter.name)
        peak = model.column(idle_kw := meter.idle_peak_kw(charge, month.steps))
        model.cost += scaled(peak + constant(-idle_kw), charge.per_kw)
        for step in steps:
            model.row(minus(loads[step], peak), high=-meter.other_at(step))
        for states in (each for each in model.states.values() if each.pump.power_station == meter.name):
            for (number, state), other_kw in product(
                enumerate(states.pump.states[1:]), set(map(meter.other_at, steps))
            ):
                used = model.binary()
                model.row(minus(peak, scaled(used, state.power_kw[0] + other_kw)), low=0)
                for step in (step for step in steps if meter.other_at(step) == other_kw):
                    model.row(minus(states.chosen[step][number], used), high=0)
    values, bound = minimise(model, MilpTask(model.cost, relative_gap=1e-3), Budget(seconds))
    return Outcome("milp", None, evaluate(model.cost, values), bound)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="a part of the name of each case to run; by default all")
    parser.add_argument("--peer-seconds", type=float, default=60)
    arguments, is_sound = parser.parse_args(), True
    prepare(wait=True)
    print("| case | backtest | hindsight | its bound | above hindsight | above the bound | seconds |")
    print("| --- |" + " ---: |" * 6)
    for name in (*CASES, *EXAMPLES):
        if arguments.cases and not any(part in name for part in arguments.cases):
            continue
        with tempfile.TemporaryDirectory() as folder:
            if name in CASES:
                path = write_site(Path(folder), *CASES[name])
            else:
                path = write_example(Path(folder), EXAMPLES[name])
            result, peer, seconds = compare(path, arguments.peer_seconds)
        account = result.planned
        excess, most_excess = account.cost / peer.cost - 1, account.cost / peer.lower_bound - 1
        is_sound &= (name in EXAMPLES or most_excess <= MOST_EXCESS) and not (
            account.steps_outside_limits or account.days_off_end_target
        )
        costs = " | ".join(f"{cost:,.2f}" for cost in (account.cost, peer.cost, peer.lower_bound))
        print(f"| {name} | {costs} | {excess:z.2%} | {most_excess:z.2%} | {seconds:.1f} |", flush=True)
    sys.exit(0 if is_sound else 1)


if __name__ == "__main__":
    main()
