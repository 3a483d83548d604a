"""Files that come, change and break."""

import os

import pytest

from planner.ingest.series.feed import Wanted
from planner.ingest.series.files import SeriesFiles, load_series
from planner.ingest.sources import DemandSource, TariffSource
from planner.model.errors import InputError
from tests.ingest.feeds import EAST, PER_KWH, WEST, ZONE, document, edges, sample, table, values

HEAD = "time,Price (EUR/kWh)"
GOOD = table(HEAD, "{t:%F %R},{k}")
WANTED = Wanted.tariff("EUR", ZONE)


def drop(folder, name, content, age):
    (folder / name).write_text(content)
    os.utime(folder / name, (1.7e9 - age, 1.7e9 - age))


def loaded(folder):
    return load_series(TariffSource(csv="*"), folder, WANTED)


def test_the_newest_file_wins_for_each_interval(tmp_path):
    drop(tmp_path, "z.csv", GOOD, age=60)
    drop(tmp_path, "a.csv", f"{HEAD}\n2026-01-15 05:00,9\n2026-01-15 06:00,8\n", age=0)
    assert values(loaded(tmp_path)) == [*PER_KWH[:5], 9, 8, *PER_KWH[7:]]


def test_each_demand_may_come_in_a_file_of_its_own(tmp_path):
    drop(tmp_path, "east.csv", table("time,East", "{iso},{east}"), age=0)
    drop(tmp_path, "west.csv", table("time,West", "{iso},{west}"), age=0)
    feed = load_series(
        DemandSource(csv="*.csv", unit="m3/h"), tmp_path, Wanted.demand(["East", "West"], ZONE)
    )
    assert values(feed, "East") + values(feed, "West") == EAST + WEST


@pytest.mark.parametrize("name", ["a.csv.tmp", "a.csv.part", "~$a.xlsx", ".a.csv"])
def test_a_temporary_file_is_passed_over(tmp_path, name):
    drop(tmp_path, "good.csv", GOOD, age=60)
    drop(tmp_path, name, table(HEAD, "{iso},9"), age=0)
    assert values(loaded(tmp_path)) == PER_KWH


@pytest.mark.parametrize("name", ["old.csv", "new.csv"])
@pytest.mark.parametrize(
    "content",
    [table(HEAD, "{t:%F %R},{k:.5f}"), table(HEAD, "{t:%R},{k:.5f}"), table(HEAD, "{iso},1{n:02}5"),
     document("[ROWS]", "<'time':'{iso}','Price (EUR/kWh)':{k}>")],
    ids=["dated", "profile", "whole numbers", "JSON"],
)  # fmt: skip
def test_a_file_cut_at_any_byte_changes_no_good_value(tmp_path, content, name):
    drop(tmp_path, "old.csv", content, age=60)
    files = SeriesFiles(TariffSource(csv="*.csv"), tmp_path, WANTED)
    good = values(files.poll())
    for size in [*range(90), *range(len(content) - 60, len(content))]:
        drop(tmp_path, name, content[:size], age=0)
        assert list(sample(files.poll()).values) == good, content[:size]


def test_a_whole_file_needs_no_last_line_break(tmp_path):
    drop(tmp_path, "old.csv", table(HEAD, "{iso},0.5").strip()[:-2], age=60)
    assert values(loaded(tmp_path)) == [0.5] * 23 + [0]
    drop(tmp_path, "new.csv", GOOD.strip(), age=0)
    assert values(loaded(tmp_path)) == PER_KWH


def test_a_broken_file_is_named_and_the_others_are_used(tmp_path):
    drop(tmp_path, "good.csv", GOOD, age=60)
    drop(tmp_path, "bad.csv", "<html>502</html>", age=0)
    feed = loaded(tmp_path)
    assert list(sample(feed).values) == PER_KWH
    assert [(notice.code, "bad.csv" in notice.message) for notice in feed.notices] == [("file_ignored", True)]


def test_an_unsound_row_leaves_the_older_value_and_says_so(tmp_path):
    drop(tmp_path, "old.csv", GOOD, age=60)
    drop(tmp_path, "new.csv", table(HEAD, "{iso},2").replace(",2\n", ",inf\n", 1), age=0)
    found = sample(loaded(tmp_path))
    assert found.values[:2] == (PER_KWH[0], 2)
    assert "new.csv:2" in found.notices[0].message


def test_an_overwritten_file_leaves_its_earlier_days(tmp_path):
    drop(tmp_path, "prices.csv", GOOD, age=60)
    files = SeriesFiles(TariffSource(csv="prices.csv"), tmp_path, WANTED)
    assert files.poll() is files.poll()
    drop(tmp_path, "prices.csv", table(HEAD, "{iso},2", day="2026-01-16"), age=0)
    assert values(files.poll()) + values(files.poll(), day="2026-01-16") == PER_KWH + [2] * 24


def test_an_empty_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="no file matches"):
        loaded(tmp_path)


def test_older_files_stay_unread_once_the_needed_time_is_covered(tmp_path):
    drop(tmp_path, "a.csv", "<html>502</html>", age=90)
    drop(tmp_path, "b.csv", GOOD, age=60)
    drop(tmp_path, "c.csv", f"{HEAD}\n2026-01-15 05:00,9\n2026-01-15 06:00,8\n", age=30)
    drop(tmp_path, "d.csv", table(HEAD, "{iso},2", day="2026-01-16"), age=0)
    feed = load_series(TariffSource(csv="*"), tmp_path, WANTED, (edges()[0], edges()[-1]))
    assert values(feed) == [*PER_KWH[:5], 9, 8, *PER_KWH[7:]]
    assert [notice.code for notice in loaded(tmp_path).notices] == ["file_ignored"]
