from datetime import UTC, date, datetime, time, timedelta
from itertools import pairwise

import pytest

from planner.scenario.horizon import DAY, day_edges, day_of, edges_between, plan_time, tomorrow
from tests.site_files import site_of


def site_in(folder, zone="Europe/Budapest", start="00:00", hours=24, step=60):
    horizon = f'start: "{start}", hours: {hours}, step_minutes: {step}'
    changes = {'start: "00:00", hours: 24, step_minutes: 60': horizon, '"08:00", "14:00"': ""}
    return site_of(folder, changes | {"Europe/Budapest": zone})


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("settings", "day", "first", "steps"),
    [
        ({}, "2024-01-17", "2024-01-16 23:00", 24),
        ({}, "2024-03-31", "2024-03-30 23:00", 23),
        ({}, "2024-10-27", "2024-10-26 22:00", 25),
        ({"step": 15}, "2024-10-27", "2024-10-26 22:00", 100),
        ({"step": 12}, "2024-03-31", "2024-03-30 23:00", 115),
        ({"start": "06:30"}, "2024-03-30", "2024-03-30 05:30", 23),
        ({"start": "02:30"}, "2024-03-31", "2024-03-31 01:30", 23),
        ({"hours": 48}, "2024-10-26", "2024-10-25 22:00", 49),
        ({"hours": 6}, "2024-03-31", "2024-03-30 23:00", 6),
        ({"zone": "Asia/Kathmandu"}, "2024-01-17", "2024-01-16 18:15", 24),
        ({"zone": "America/Havana"}, "2024-03-10", "2024-03-10 05:00", 23),
        ({"zone": "Australia/Lord_Howe", "step": 30}, "2024-10-06", "2024-10-05 13:30", 47),
    ],
)
def test_a_day_has_the_steps_of_its_local_clock(tmp_path, settings, day, first, steps):
    edges = day_edges(site_in(tmp_path, **settings), date.fromisoformat(day))
    assert (edges[0], len(edges) - 1) == (utc(first), steps)
    assert {end - start for start, end in pairwise(edges)} == {timedelta(minutes=settings.get("step", 60))}


def test_a_clock_change_of_half_an_hour_shortens_one_step(tmp_path):
    edges = day_edges(site_in(tmp_path, "Australia/Lord_Howe"), date(2024, 10, 6))
    assert [(b - a).seconds // 60 for a, b in pairwise(edges)] == [60, 60, 30, *[60] * 21]


@pytest.mark.parametrize("zone", ["Europe/Budapest", "America/Santiago", "Australia/Lord_Howe"])
@pytest.mark.parametrize("start", ["00:00", "02:30", "23:00"])
def test_the_days_of_a_year_join_without_gap_or_overlap(tmp_path, zone, start):
    site = site_in(tmp_path, zone, start)
    days = [date(2024, 1, 1) + count * DAY for count in range(366)]
    horizons = [day_edges(site, day) for day in days]
    assert all(earlier[-1] == later[0] for earlier, later in pairwise(horizons))
    assert [day_of(site, edges[0]) for edges in horizons] == days
    assert [day_of(site, edges[-1] - timedelta(seconds=1)) for edges in horizons] == days


def test_a_start_within_a_step_shortens_it(tmp_path):
    edges = edges_between(
        site_in(tmp_path, "Asia/Kolkata"), utc("2024-01-17 10:07:30"), utc("2024-01-17 11:30")
    )
    assert edges == (utc("2024-01-17 10:07:30"), utc("2024-01-17 10:30"), utc("2024-01-17 11:30"))


@pytest.mark.parametrize(
    ("start", "plan_at", "expected"),
    [("00:00", 14, "2024-01-16 13:00"), ("06:00", 5, "2024-01-17 04:00"), ("06:00", 6, "2024-01-16 05:00")],
)
def test_the_plan_is_made_strictly_before_the_horizon(tmp_path, start, plan_at, expected):
    assert plan_time(site_in(tmp_path, start=start), date(2024, 1, 17), time(plan_at)) == utc(expected)


def test_tomorrow_follows_the_local_date(tmp_path):
    assert tomorrow(site_in(tmp_path), utc("2024-01-16 23:30")) == date(2024, 1, 18)
