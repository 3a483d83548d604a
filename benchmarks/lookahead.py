"""A year of Hungarian day-ahead prices, planned with and without a look-ahead.

    PLANNER_REFERENCE_DATA=FOLDER python -m benchmarks.lookahead

Each plan knows only the prices that were out when it was made. The site is the example with a free well:
as it is, and without its upper end limits, which leave little room to store water overnight.
"""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

import yaml

from benchmarks.backtest import run
from planner.solver import prepare


def year(reference, hours, with_end_max):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(reference / "cases/paper-free-100", folder, dirs_exist_ok=True)
        site = yaml.safe_load((Path(folder) / "site.yaml").read_text())
        site["horizon"]["lookahead_hours"] = hours
        for reservoir in () if with_end_max else site["reservoirs"].values():
            del reservoir["end_max_m3"]
        (path := Path(folder) / "year.yaml").write_text(yaml.safe_dump(site))
        prices = reference / "samples/entsoe_new_HU_2024_60min.csv"
        return run(
            path, "--tariff", prices, "--from", "2024-01-01", "--to", "2024-12-31", "--time-limit", "5"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=72, help="of the look-ahead")
    hours = parser.parse_args().hours
    if not (folder := os.environ.get("PLANNER_REFERENCE_DATA")):
        sys.exit("set PLANNER_REFERENCE_DATA to the folder that holds cases/ and samples/")
    prepare(wait=True)
    keys = "cost", "saving_percent", "steps_outside_limits", "days_off_end_target", "replans", "seconds"
    print(f"| upper end limits | look-ahead | {' | '.join(keys)} |\n| --- |" + " ---: |" * (len(keys) + 1))
    for with_end_max in (True, False):
        for ahead in (0, hours):
            report = year(Path(folder), ahead, with_end_max)
            figures = " | ".join(f"{round(report[key], 1):,}" for key in keys)
            print(f"| {'yes' if with_end_max else 'no'} | {ahead} h | {figures} |", flush=True)


if __name__ == "__main__":
    main()
