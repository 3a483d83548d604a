"""Rows of clock times whose date stands elsewhere."""

import json
from datetime import UTC, datetime

import pytest

from planner.ingest.series.feed import Feed, Wanted
from planner.ingest.series.files import SeriesFiles, load_series
from planner.ingest.series.series import Series
from planner.ingest.sources import TariffSource
from planner.scenario.inputs import series_inputs
from planner.service.intake.inputs import HeldSeries
from tests.ingest.feeds import PER_KWH, ZONE, document, refusal, sample, table, tariff_feed, values
from tests.ingest.test_drop_folder import HEAD, drop, loaded
from tests.site_files import site_of

ROW = "{t:%R},{k}"
NEXT = "2026-01-16"


def codes(feed, day):
    return [notice.code for notice in sample(feed, day=day).notices]


@pytest.mark.parametrize(
    ("name", "head"),
    [
        ("2026-01-{}.csv", HEAD),
        ("prices_202601{}.csv", HEAD),
        ("export_2026_01_{}_v2.csv", HEAD),
        ("{}.01.2026.csv", HEAD),
        ("01-{}-2026.csv", HEAD),
        ("{}.csv", f"Day-ahead prices {{}}.01.2026\n{HEAD}"),
        ("{}.csv", f"Exported,2026-01-02 13:05\nDelivery date,2026-01-{{}}\n{HEAD}"),
        ("{}.csv", f"Export of the prices for {{}} January 2026\n{HEAD}"),
        ("{}.csv", f"Prices of January {{}}th 2026\n{HEAD}"),
        ("{}.csv", "time,Price {}/01/2026 (EUR/kWh)"),
    ],
)
def test_tomorrows_file_does_not_replace_todays(tmp_path, name, head):
    drop(tmp_path, name.format(15), table(head.format(15), ROW), age=60)
    drop(tmp_path, name.format(16), table(head.format(16), "{t:%R},2"), age=0)
    feed = loaded(tmp_path)
    assert values(feed) + values(feed, day=NEXT) == PER_KWH + [2] * 24


def test_an_overwritten_file_leaves_its_stated_day(tmp_path):
    files = SeriesFiles(TariffSource(csv="prices.csv"), tmp_path, Wanted.tariff("EUR", ZONE))
    drop(tmp_path, "prices.csv", table(f"15.01.2026\n{HEAD}", ROW), age=60)
    files.poll()
    drop(tmp_path, "prices.csv", table(f"16.01.2026\n{HEAD}", "{t:%R},2"), age=0)
    assert values(files.poll()) + values(files.poll(), day=NEXT) == PER_KWH + [2] * 24


def test_the_stated_day_outlives_a_restart_of_the_service(tmp_path):
    site, now = site_of(tmp_path), datetime(2026, 1, 15, 12, tzinfo=UTC)
    before, after = (HeldSeries(site, series_inputs(site)[-1], history_days=14) for _ in range(2))
    drop(tmp_path, "tariff.csv", table(f"15.01.2026\n{HEAD}", ROW), age=60)
    list(before.take(*before.reader.poll(now), now))
    drop(tmp_path, "tariff.csv", table(f"16.01.2026\n{HEAD}", "{t:%R},2"), age=0)
    after.restore(before.dump())
    list(after.take(*after.reader.poll(now), now))
    assert values(Feed(after.series)) + values(Feed(after.series), day=NEXT) == PER_KWH + [2] * 24


@pytest.mark.parametrize(
    "content",
    [
        table(f"Prices 15.01.2026\n{HEAD}", ROW),
        document("<'date':'2026-01-15','columns':['time','EUR/kWh'],'data':[ROWS]>", "['{t:%R}',{k}]"),
    ],
    ids=["title", "envelope"],
)
def test_on_another_day_it_is_a_profile_with_a_warning(content):
    feed = tariff_feed(content)
    assert values(feed) == list(sample(feed, day=NEXT).values) == PER_KWH
    assert codes(feed, NEXT) == ["profile_of_other_day"]
    series = feed.series["price"]
    assert Series.from_dict(json.loads(json.dumps(series.to_dict()))) == series


@pytest.mark.parametrize(
    "title",
    [
        "Exported on 2025-03-20",
        "Valid from 1 October 2025",
        "Tariff 01.10.2025 - 30.09.2026",
        "Meter 20251399",
    ],
)
def test_other_dates_leave_a_plain_profile(title):
    assert values(tariff_feed(table(f"{title}\n{HEAD}", ROW))) == PER_KWH


def test_an_ambiguous_date_is_flagged_until_its_order_is_set():
    content = table(f"Prices 03/04/2026\n{HEAD}", ROW)
    assert "date_order" in sample(tariff_feed(content), day="2026-04-03").notices[0].message
    assert values(tariff_feed(content, date_order="dmy"), day="2026-04-03") == PER_KWH


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
@pytest.mark.parametrize("row", [ROW, "{n},{k}"])
def test_the_stated_day_may_have_23_or_25_rows(day, hours, row):
    feed = tariff_feed(table(f"Prices {day}\nhour,Price (EUR/kWh)", row, day=day))
    assert values(feed, day=day) == (PER_KWH * 2)[:hours]


def test_24_rows_for_a_day_of_25_hours_follow_the_clock():
    feed = tariff_feed(table(f"Prices 2026-10-25\n{HEAD}", ROW))
    assert values(feed, day="2026-10-25") == PER_KWH[:3] + PER_KWH[2:]


def test_rows_in_utc_begin_on_the_eve(tmp_path):
    for day, value in ((15, "{k}"), (16, "2")):
        drop(tmp_path, f"2026-01-{day}.csv", table(HEAD, "{u:%R}," + value), age=20 - day)
    feed = load_series(TariffSource(csv="*", timezone="UTC"), tmp_path, Wanted.tariff("EUR", ZONE))
    assert values(feed) + values(feed, day=NEXT) == PER_KWH + [2] * 24


@pytest.mark.parametrize("stamp", ["{t:%d.%m. %R}", "{t:%d %b %R}", "{t:%b %d %R}"])
def test_the_hour_is_not_taken_for_a_missing_year(stamp):
    assert "no dates or times" in refusal(table(HEAD, stamp + ",{k}"))
