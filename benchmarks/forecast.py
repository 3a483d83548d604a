"""The demand forecast's error on measured inflows, beside "the same hour last week".

    PLANNER_REFERENCE_DATA=FOLDER python -m benchmarks.forecast

Each day is forecast at 14:00 the day before, as the service does it. Both methods are scored on the
same hours: those that were measured, and a week earlier too.
"""

import os
import sys
from datetime import date, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from planner.ingest.series.feed import Wanted
from planner.ingest.series.files import load_series
from planner.ingest.sources import DemandSource
from planner.scenario.forecast import forecast
from planner.scenario.horizon import DAY, local_instant
from planner.site.settings import ForecastSettings

ZONE = ZoneInfo("Europe/Rome")
DISTRICTS = tuple(f"DMA {letter}" for letter in "ABCDEFGHIJ")
FIRST, LAST = date(2022, 1, 1), date(2022, 7, 24)
HOUR = timedelta(hours=1)


def measured(series, moments):
    return series.rows.at(np.array([round(moment.timestamp()) for moment in moments]))


def one_day(series, day):
    """What came, the forecast, and the same hour last week, for the hours that have all three."""
    start, end = (local_instant(ZONE, day + count * DAY, time(0)) for count in (0, 1))
    edges = [start + count * HOUR for count in range((end - start) // HOUR + 1)]
    known_until = local_instant(ZONE, day - DAY, time(14))
    ours = forecast(series, edges, known_until=known_until, zone=ZONE, weeks=ForecastSettings().weeks)
    last_week = measured(series, [edge.astimezone(ZONE) - 7 * DAY for edge in edges[:-1]])
    rows = np.array([measured(series, edges[:-1]), ours, last_week])
    return rows[:, ~np.isnan(rows).any(axis=0)]


def errors_percent(rows):
    return 100 * np.abs(rows[1:] - rows[0]).mean(axis=1) / rows[0].mean()


def main():
    if not (folder := os.environ.get("PLANNER_REFERENCE_DATA")):
        sys.exit("set PLANNER_REFERENCE_DATA to the folder that holds samples/water_bwdf_inflow.csv")
    source = DemandSource(csv="samples/water_bwdf_inflow.csv", columns={name: name for name in DISTRICTS})
    feed = load_series(source, Path(folder), Wanted.demand(DISTRICTS, ZONE.key))
    print(f"Mean absolute error in % of mean demand, {FIRST} to {LAST}\n")
    print("| district | hourly: forecast | last week | daily volume: forecast | last week |")
    print("| --- | ---: | ---: | ---: | ---: |")
    table = {}
    for name in DISTRICTS:
        days = [one_day(feed.series[name], FIRST + count * DAY) for count in range((LAST - FIRST).days + 1)]
        volumes = np.array([day.sum(axis=1) for day in days if day.shape[1] >= 23]).T
        table[name] = [*errors_percent(np.hstack(days)), *errors_percent(volumes)]
    for name, row in (table | {"mean": np.mean(list(table.values()), axis=0)}).items():
        print(f"| {name} | " + " | ".join(f"{error:.1f}" for error in row) + " |")


if __name__ == "__main__":
    main()
