"""Cost against time on EPANET models, beside simulated annealing that gets ten times the time.

The planner runs first and alone, as the command that a user would run. The peers then run one to a core.
Net6 has no peer: it is measured against its own controls. All cases but Hillford need
$PLANNER_REFERENCE_DATA. Memory is read from /proc, so it is known only on Linux.
"""

import argparse
import csv
import datetime
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from benchmarks.annealing import anneal
from benchmarks.hydraulics_report import Result, plot, report
from benchmarks.peers import Measurement, cores, isolated
from planner import load_problem
from planner.planning.simulators import simulator_for

OURS = "pump-planner"
DATE = datetime.date(2026, 1, 12)
PEER_FACTOR = 10
COMMAND = (sys.executable, "-m", "planner")
HILLFORD = Path(__file__).parents[1] / "config/hillford.yaml"
PRICES = "samples/entsoe_new_HU_2024_60min.csv"
# In shares of a tank's range: how far a seed moves all levels together, and then each; and where they stay.
COMMON_SHIFT, OWN_SHIFT, LEVEL_BOUNDS = 0.2, 0.05, (0.15, 0.85)
SAMPLE_SECONDS = 0.1


class Case(NamedTuple):
    folder: str
    seconds: float
    target: float | None = None
    published: str = ""
    price_day: str = ""  # for a model without prices


CASES = {
    "anytown": Case("anytown", 10, 3578.67, "3578.67"),
    "anytown-60": Case("anytown", 60, 3575.54, "3575.54, proven"),
    "van-zyl": Case("van-zyl", 10, 323.96, "344.43; 325.14"),
    "van-zyl-quarter-hour": Case("van-zyl-quarter-hour", 10, 320.43),
    "net3": Case("net3", 10, 183.93),
    "richmond-skeleton": Case("richmond-skeleton", 10, 10864.95),
    "richmond": Case("richmond", 30, 93.98),
    "c-town": Case("c-town", 30, 865.79),
    "hillford": Case("hillford", 10),
    # By the prices' deviation over their mean, these are the year's 45th flattest day, and its median one.
    "net6-flat": Case("net6", 300, price_day="15/01/2024"),
    "net6-median": Case("net6", 300, price_day="05/06/2024"),
}


class Day(NamedTuple):
    """A day is a site file, and what replaces its prices and its starting volumes."""

    site: Path
    tariff: Path | None = None
    volumes_m3: dict[str, float] | None = None
    price_day: str = ""

    def problem(self):
        return load_problem(self.site, DATE, tariff=self.tariff, levels=self.volumes_m3)


def main():
    parser = _parser()
    options = parser.parse_args()
    with_reference = "PLANNER_REFERENCE_DATA" in os.environ
    names = options.cases or (list(CASES) if with_reference else ["hillford"])
    if unknown := set(names) - set(CASES):
        parser.error(f"no case {min(unknown)}; there are {', '.join(CASES)}")
    if not with_reference and (names != ["hillford"] or options.vary):
        parser.error("set PLANNER_REFERENCE_DATA to the folder that holds epanet/ and samples/")
    if options.resume and not (options.json and options.json.exists()):
        parser.error("--resume needs the --json file of an earlier run")
    saved = _read(options.json) if options.resume else {}
    results, races = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        _plan(Day(HILLFORD), 0.1)  # compiles the search, if need be
        for name, seed in ((name, seed) for name in names for seed in options.vary or [None]):
            case, label = CASES[name], name if seed is None else f"{name}, seed {seed}"
            print(f"{label} ...", file=sys.stderr)
            day, seconds = _day(case, seed, Path(folder)), case.seconds * options.scale
            results[label] = result = _plan(day, seconds, options.plans and options.plans / f"{label}.json")
            if seed is None:
                result.target, result.published = case.target, case.published
            peer = saved[label].peer if label in saved else None
            if peer and peer.seconds >= PEER_FACTOR * seconds:
                result.peer, result.peer_is_saved = peer, True
            elif case.folder != "net6" and not options.no_peer:
                races[label] = day.problem(), PEER_FACTOR * seconds
            _write(options.json, saved | results)
    for label, peer in _run_peers(races, options.jobs):
        print(f"{label}: {peer.solver}", file=sys.stderr)
        results[label].peer = peer
        _write(options.json, saved | results)
    print(report(results))
    if options.plot:
        plot(results, options.plot)


def _parser():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: {', '.join(CASES)}")
    parser.add_argument("--scale", type=float, default=1, help="multiply all time limits, for a quick try")
    parser.add_argument(
        "--vary", type=int, nargs="+", metavar="SEED", help="draw a day of real prices and starting levels"
    )
    parser.add_argument("--no-peer", action="store_true", help="run only the planner")
    parser.add_argument("--jobs", type=int, default=min(2, len(cores())), help="peers at a time")
    parser.add_argument("--json", type=Path, help="write all measurements here, as they come")
    parser.add_argument(
        "--resume", action="store_true", help="keep the peers' measurements that --json holds"
    )
    parser.add_argument("--plans", type=Path, help="keep each plan in this folder, for a check by others")
    parser.add_argument("--plot", type=Path, help="draw cost against time to this file")
    return parser


def _reference():
    return Path(os.environ["PLANNER_REFERENCE_DATA"]).resolve()


def _day(case, seed, folder):
    """Return a case as it stands, or with the prices and levels of a seed. Files go into the folder."""
    if case.folder == "net6":
        site = folder / "net6/site.yaml"
        if not site.exists():
            model = _reference() / "epanet/models/Net6.inp"
            subprocess.run(
                [*COMMAND, "init", site.parent, "--model", model], check=True, stdout=subprocess.PIPE
            )
    else:
        site = HILLFORD if case.folder == "hillford" else _reference() / "epanet" / case.folder / "site.yaml"
    if seed is None and not case.price_day:
        return Day(site)
    draw, days, problem = random.Random(f"{case.folder} {seed}"), _real_prices(), Day(site).problem()
    price_day = case.price_day or draw.choice(list(days))
    rows = (f"{hour:02}:00,{price / 1000:.5f}\n" for hour, price in enumerate(days[price_day]))
    (tariff := folder / "tariff.csv").write_text(f"time,price [{problem.currency}/kWh]\n{''.join(rows)}")
    return Day(site, tariff, None if seed is None else _drawn_volumes_m3(problem, draw), price_day)


def _real_prices():
    """Return the prices per MWh of each day that has 24 hours."""
    days = defaultdict(list)
    with (_reference() / PRICES).open() as file:
        for row in csv.DictReader(file):
            days[row["MTU (CET/CEST)"].split()[0]].append(float(row["Day-ahead Price (EUR/MWh)"]))
    return {day: prices for day, prices in days.items() if len(prices) == 24}


def _drawn_volumes_m3(problem, draw):
    """Move the tanks mostly together, since those of one zone cannot end a day far apart."""
    common, (lowest, highest), volumes_m3 = draw.uniform(-COMMON_SHIFT, COMMON_SHIFT), LEVEL_BOUNDS, {}
    for tank in problem.reservoirs:
        low_m3, range_m3 = tank.min_m3[0], tank.max_m3[0] - tank.min_m3[0]
        share = (tank.initial_m3 - low_m3) / range_m3 + common + draw.uniform(-OWN_SHIFT, OWN_SHIFT)
        volumes_m3[tank.name] = low_m3 + range_m3 * min(max(share, lowest), highest)
    return volumes_m3


def _plan(day, seconds, path=None):
    """Run the command. Its log has a line for each better plan that `on_progress` is told of."""
    command = [*COMMAND, "plan", day.site, f"--date={DATE}", f"--time-limit={seconds}", "--json", "--verbose"]
    command += [f"--tariff={day.tariff}"] if day.tariff else []
    command += [f"--level={name}={volume_m3:.6f}" for name, volume_m3 in (day.volumes_m3 or {}).items()]
    printed, log, wall_seconds, peak_mb = _watch(command)
    if not printed:
        sys.exit(f"{day.site} gives no plan:\n{log}")
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(printed)
    plan = json.loads(printed)
    ours = Measurement(OURS, proven=plan["status"] == "optimal", seconds=plan["solver"]["seconds"])
    ours.peak_mb = peak_mb
    if not plan["violations"]:
        for at_seconds, cost in re.findall(r"([\d.]+) s +plan +(-?[\d.]+)", log):
            ours.found(float(at_seconds), float(cost))
        ours.cost = plan["cost"]
    own = simulator_for(day.problem()).baseline
    return Result(
        ours=ours,
        limit_seconds=seconds,
        wall_seconds=wall_seconds,
        price_day=day.price_day,
        cost=plan["cost"],
        baseline_cost=plan["baseline_cost"],
        broken=sorted({(each["kind"], each["element"]) for each in plan["violations"]}),
        baseline_broken=sorted({(str(each.kind), each.element) for each in own.breaches}),
    )


def _watch(command):
    """Return what a command prints, what it logs, its wall time, and the sum of its processes' peaks."""
    began, peaks_mb = time.perf_counter(), {}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while True:
            peaks_mb |= _peaks_mb(process.pid)
            with suppress(subprocess.TimeoutExpired):
                printed, log = process.communicate(timeout=SAMPLE_SECONDS)
                return printed, log, time.perf_counter() - began, sum(peaks_mb.values()) or None


def _peaks_mb(pid):
    """Return the peak memory of a process and of each of its descendants."""
    peaks_mb = {}
    with suppress(OSError):  # it may end meanwhile
        if peak := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
            peaks_mb[pid] = int(peak[1]) / 1024
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in children.read_text().split():
                peaks_mb |= _peaks_mb(child)
    return peaks_mb


def _run_peers(races, jobs):
    """Yield each label with its peer's measurement. The longest go first, so that no core ends up idle."""
    labels = sorted(races, key=lambda label: -races[label][1])
    with ThreadPoolExecutor(jobs) as pool:
        yield from pool.map(lambda label: (label, isolated(anneal, *races[label])), labels)


def _write(path, results):
    if path:
        path.write_text(json.dumps({label: asdict(each) for label, each in results.items()}, indent=1) + "\n")


def _read(path):
    return {label: Result.from_dict(fields) for label, fields in json.loads(path.read_text()).items()}


if __name__ == "__main__":
    main()
