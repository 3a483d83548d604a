"""A month on C-Town in closed loop, on real prices, with the demand off its forecast.

    PLANNER_REFERENCE_DATA=FOLDER python -m benchmarks.closed_loop

EPANET is the plant, at a step of 5 minutes, and reports its levels every quarter of an hour. Its model is
the planner's, and its gauges are exact. The forecast is the model's own patterns. Each is really 5% too high
or too low for a whole day, by a seeded coin, and has noise of 5% in each hour on top. The peer is the model's
own controls on the same demand and prices, with no limit on their starts.

The plans keep a margin above each minimum, and are made again when a level drifts. Exits with 1 if a tank
falls below its minimum at any hydraulic step, or a day is skipped.
"""

import argparse
import os
import random
import sys
import tempfile
import time
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import yaml

from planner.hydraulics.network import read_model
from planner.ingest.series.series import Series
from planner.planning.cycle import prepare_search
from planner.planning.simulation.backtest import backtest
from planner.planning.state.feeds import read_feeds
from planner.reports.backtest import saving_percent
from planner.scenario.horizon import day_start
from planner.scenario.hydraulics import pattern_means
from planner.site.loader import load_site

PRICES = "samples/entsoe_new_HU_2024_60min.csv"  # Hungary's day-ahead market
BIAS, NOISE = 0.05, 0.05
# So late, tomorrow's plan is made about once, and not anew after each of the afternoon's re-plans.
PLAN_AT = "23:30"


def c_town(reference, folder, options):
    """Return the reference case with margins, a demand for each pattern, and the real prices."""
    case = reference / "epanet/c-town"
    keys = yaml.safe_load((case / "site.yaml").read_text())
    model = (case / keys["hydraulics"]["model"]).resolve()
    patterns = [name for name in read_model(model).base_demands_m3h if name]
    # Only the site's loading needs this file: the planner and the plant are each given their own demand.
    (folder / "demand.csv").write_text(f"time,{','.join(patterns)}\n00:00{',1' * len(patterns)}\n")
    keys["hydraulics"]["model"] = str(model)
    for tank in keys["reservoirs"].values():
        tank["margin_m"] = options.margin
    keys["demands"] = {name: {"pattern": name} for name in patterns}
    keys["inputs"] = {
        "demand": {"csv": "demand.csv", "unit": "m3/h"},
        "tariff": {"csv": str(reference / PRICES)},
    }
    keys["solver"] = {"time_limit_seconds": options.time_limit}
    keys["replan"] = {"time_limit_seconds": options.replan_limit, "drift_percent": options.drift}
    keys["schedule"] = {"plan_at": PLAN_AT}
    (folder / "site.yaml").write_text(yaml.safe_dump(keys))
    return load_site(folder / "site.yaml")


def demands(site, first, days, seed):
    """Return the forecast and the real demand of each pattern, with a day more to look ahead into."""
    hours, chance = 24 * (days + 2), random.Random(seed)
    edges = [day_start(site, first) + timedelta(hours=hour) for hour in range(hours + 1)]
    forecast, real = {}, {}
    for name, pattern in site.demand_patterns.items():
        flows_m3h = [
            site.network.base_demands_m3h[pattern] * mean for mean in pattern_means(site, pattern, edges)
        ]
        biases = [chance.choice((-BIAS, BIAS)) for _ in range(hours // 24)]
        errors = [biases[hour // 24] + chance.gauss(0, NOISE) for hour in range(hours)]
        forecast[name] = Series.from_steps(edges, flows_m3h)
        real[name] = Series.from_steps(edges, [f * (1 + e) for f, e in zip(flows_m3h, errors, strict=True)])
    return forecast, real


def show(result, options, seconds):
    """Print the lowest levels and the accounts, and return whether every tank has kept its minimum."""
    site, planned, baseline, is_sound = result.site, result.planned, result.baseline, True
    print("| tank | minimum, m | lowest under the plans | under the model's controls |")
    print("| --- | ---: | ---: | ---: |")
    for name, tank in sorted(site.reservoirs.items()):
        volumes_m3 = tank.min_m3.default, planned.lowest_m3[name], baseline.lowest_m3[name]
        levels_m = [site.network.tanks[name].shape.level_m(volume) for volume in volumes_m3]
        is_sound &= levels_m[1] >= levels_m[0]
        print(f"| {name} | " + " | ".join(f"{level:.2f}" for level in levels_m) + " |")
    print("\n| | plans | the model's controls |\n| --- | ---: | ---: |")
    for key in (
        "cost",
        "energy_kwh",
        "starts",
        "steps_outside_limits",
        "days_off_end_target",
        "lowest_pressure_m",
    ):
        print(f"| {key} | " + " | ".join(f"{getattr(each, key):,.1f}" for each in (planned, baseline)) + " |")
    replans = sum(day.replans for day in result.days)
    saving = saving_percent(planned.cost, baseline.cost)
    print(
        f"\nPlans from {result.first}: {len(result.days)} daily, and {replans} re-plans, in {seconds:.0f} s."
    )
    print(f"Saving: {saving:.1f}%, with {result.storage_allowance:+.2f} {site.currency} for stored water.")
    if result.baseline_fault:
        print(f"The model's controls cannot be compared with the plans: {result.baseline_fault}.")
    print(f"Margin: {options.margin:g} m. Re-plans: at half of that, or a drift of {options.drift:g}%.")
    print(f"Time limits: {options.time_limit:g} s for a day, and {options.replan_limit:g} s for a re-plan.")
    for day, reason in result.skipped.items():
        print(f"Skipped {day}: {reason}")
    return is_sound and not result.skipped


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--from", dest="first", type=date.fromisoformat, default=date(2024, 4, 1))
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--margin", type=float, default=0.75, help="margin_m of each tank")
    parser.add_argument("--drift", type=float, default=10, help="replan.drift_percent")
    parser.add_argument("--time-limit", type=float, default=12, help="solver.time_limit_seconds")
    parser.add_argument("--replan-limit", type=float, default=2.5, help="replan.time_limit_seconds")
    options = parser.parse_args()
    if not (reference := os.environ.get("PLANNER_REFERENCE_DATA")):
        sys.exit("set PLANNER_REFERENCE_DATA to the folder that holds epanet/ and samples/")
    with tempfile.TemporaryDirectory() as folder:
        site = c_town(Path(reference).resolve(), Path(folder), options)
        feeds = read_feeds(site)
    forecast, real = demands(site, options.first, options.days, options.seed)
    prepare_search(site)  # compilation is done once, and is not timed
    began, last = time.perf_counter(), options.first + timedelta(days=options.days - 1)
    expected = replace(feeds, demand=forecast)

    def note(day):
        print(f"{day} is over after {time.perf_counter() - began:.0f} s", file=sys.stderr)

    result = backtest(site, replace(feeds, demand=real), options.first, last, on_day=note, expected=expected)
    sys.exit(0 if show(result, options, time.perf_counter() - began) else 1)


if __name__ == "__main__":
    main()
