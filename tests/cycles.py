"""A small town, its inputs, and a way to drive the planning cycle by hand."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import groupby
from zoneinfo import ZoneInfo

import yaml

from planner.ingest.readings.levels import Level
from planner.ingest.series.series import Series
from planner.planning.cycle import Cycle, run_job
from planner.planning.state.day_data import day_data
from planner.planning.state.feeds import Feeds
from planner.site.loader import load_site

ZONE = ZoneInfo("Europe/Berlin")
SECOND, MINUTE, HOUR, DAY = (timedelta(seconds=seconds) for seconds in (1, 60, 3600, 86400))
TOWN = """
site: town
timezone: Europe/Berlin
reservoirs:
  Low: {min_m3: 100, max_m3: 1500, initial_m3: 800, end_min_m3: 600}
  Hill: {min_m3: 200, max_m3: 1400, initial_m3: 600, end_min_m3: 500}
pumps:
  Lift:
    {from: Low, to: Hill, power_station: Grid, min_run_minutes: 120, min_rest_minutes: 120, max_starts: 4,
     states: [{flow_m3h: 0, power_kw: 0}, {flow_m3h: 200, power_kw: 40}]}
  Spare:
    {from: Low, to: Hill, power_station: Grid,
     states: [{flow_m3h: 0, power_kw: 0}, {flow_m3h: 150, power_kw: 90}]}
wells:
  Bore: {to: Low, min_m3h: 0, max_m3h: 200, initial_m3h: 100, switch_at: ["06:00", "21:00"]}
demands:
  Homes: {from: Hill}
power_stations:
  Grid: {max_kw: 150}
inputs:
  demand: {csv: demand.csv, unit: m3/h}
  tariff: {csv: tariff.csv, unit: EUR/kWh}
  levels: {csv: levels.csv, unit: m3}
"""


def merged(base, changes):
    """A None removes the key."""
    for key, value in changes.items():
        if value is None:
            base.pop(key, None)
        elif isinstance(value, dict):
            base[key] = merged(base[key] if isinstance(base.get(key), dict) else {}, value)
        else:
            base[key] = value
    return base


def town(folder, **changes):
    path = folder / "site.yaml"
    path.write_text(yaml.safe_dump(merged(yaml.safe_load(TOWN), changes), sort_keys=False))
    return load_site(path)


def at(text):
    """A local time; January 2026 unless the year and month are given."""
    full = text if text.count("-") == 2 else f"2026-01-{text}"
    return datetime.fromisoformat(full).replace(tzinfo=ZONE).astimezone(UTC)


def moments(start, end, step=HOUR):
    return [start + count * step for count in range(1, (end - start) // step + 1)]


def usual_demand(local):
    return 120.0 if 6 <= local.hour < 22 else 50.0


def usual_price(local):
    return (0.3 if 7 <= local.hour < 21 else 0.1) + local.hour / 1000


def series(value, start="01 00:00", end="31 00:00", step=HOUR):
    edges = [at(start), *moments(at(start), at(end), step)]
    return Series.from_steps(edges, [value(edge.astimezone(ZONE)) for edge in edges[:-1]])


def usual_feeds(start="01 00:00", end="31 00:00"):
    return Feeds(demand={"Homes": series(usual_demand, start, end)}, tariff=series(usual_price, start, end))


def orders(plan, start=None):
    steps = [step for step in plan.steps if start is None or step.end > start]
    return [(step.end, {name: run.state for name, run in step.pumps.items()}, step.wells) for step in steps]


def real_days(site, demand):
    """The days that a simulated plant meets, with this demand by local time."""
    feeds = replace(usual_feeds(), demand={"Homes": series(demand)})
    return lambda day: day_data(site, feeds, day)


def stretches(steps, pump):
    """Whether the pump was on, from when and until when."""
    groups = [(on, list(run)) for on, run in groupby(steps, lambda step: bool(step.settings[pump]))]
    return [(on, run[0].start, run[-1].end) for on, run in groups]


def codes(plan):
    return {warning.code for warning in plan.warnings}


class Desk:
    """Does what the service does, with every solve over in an instant."""

    def __init__(self, site, feeds=None, state=None, settle_seconds=0):
        self.cycle = Cycle(site, state, settle_seconds)
        self.feeds = feeds or usual_feeds()

    @property
    def current(self):
        return self.cycle.state.current

    @property
    def next(self):
        return self.cycle.state.next

    def feed(self, **changes):
        self.feeds = replace(self.feeds, **changes)

    def read(self, now, **volumes_m3):
        self.feed(levels={name: Level(volume, now, ()) for name, volume in volumes_m3.items()})

    def read_off_plan(self, now, **drift_m3):
        planned = self.current.planned_m3(now)
        self.read(now, **{name: volume + drift_m3.get(name, 0) for name, volume in planned.items()})

    def start(self, now, low=800, hill=600):
        self.read(now, Low=low, Hill=hill)
        return self.tick(now)

    def job(self, now):
        return self.cycle.tick(now, self.feeds).job

    def tick(self, now):
        """The revisions that are issued until nothing more is due."""
        issued = []
        for _ in range(10):
            tick = self.cycle.tick(now, self.feeds)
            issued += tick.issued
            if not tick.job:
                return issued
            issued += self.cycle.finish(run_job(tick.job), now).issued
        raise AssertionError(f"the cycle does not come to rest: {[held.cause for held in issued]}")
