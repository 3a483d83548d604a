import math

import pytest

from planner.ingest.series.series import Series
from planner.scenario.forecast import forecast, like_day
from tests.cycles import DAY, MINUTE, ZONE, at, moments, series


def edges(start, end=None):
    return [at(start), *moments(at(start), at(end) if end else at(start) + DAY)]


def weekly(local):
    return 100 + 10 * local.weekday() + local.hour


def predict(history, day="30 00:00", end=None, until="29 14:00"):
    return forecast(history, edges(day, end), known_until=at(until), zone=ZONE, weeks=6)


FRIDAY = [140 + hour for hour in range(24)]


def test_a_weekly_pattern_is_forecast_exactly():
    assert predict(series(weekly)) == pytest.approx(FRIDAY)


def test_a_burst_main_and_a_gap_in_the_history_do_not_show():
    def spoilt(local):
        return math.nan if local.day == 16 else weekly(local) * (9 if local.day == 23 else 1)

    assert predict(series(spoilt)) == pytest.approx(FRIDAY)


def test_a_recent_rise_is_mostly_carried_into_tomorrow():
    history = series(lambda local: weekly(local) * (1.2 if local.day >= 27 else 1))
    assert predict(history) == pytest.approx([1.16 * flow for flow in FRIDAY])


def test_nothing_after_the_cut_off_is_looked_at():
    changed = series(lambda local: weekly(local) + 500 * (local >= at("02 14:00")))
    assert predict(changed, "03 00:00", until="02 14:00") == predict(
        series(weekly), "03 00:00", until="02 14:00"
    )


def test_one_day_of_history_is_enough_and_none_is_not():
    assert predict(series(weekly, "28 00:00", "29 00:00")) == pytest.approx([flow - 20 for flow in FRIDAY])
    assert all(map(math.isnan, predict(Series())))


def test_finer_history_is_averaged():
    assert predict(series(lambda local: local.minute, step=15 * MINUTE)) == pytest.approx([22.5] * 24)


def test_demand_follows_the_local_clock_across_its_change():
    history = series(lambda local: local.hour, "2026-03-01 00:00", "2026-03-29 00:00")
    values = predict(history, "2026-03-29 00:00", "2026-03-30 00:00", until="2026-03-28 14:00")
    assert values == pytest.approx([0, 1, *range(3, 24)])


@pytest.mark.parametrize(
    ("known_until", "day", "model"), [("15", "15", 14), ("19", "19", 16), ("17", "17", 11), ("03", "30", 2)]
)
def test_a_like_day_is_the_latest_of_the_same_kind(known_until, day, model):
    known = series(lambda local: local.day + local.hour / 100, end=f"{known_until} 00:00")
    assert like_day(known, edges(f"{day} 00:00"), ZONE) == pytest.approx([model + h / 100 for h in range(24)])


def test_a_day_of_zeros_is_no_like_day():
    known = series(lambda local: local.day * (local.day != 14), end="15 00:00")
    assert set(like_day(known, edges("15 00:00"), ZONE)) == {13}


def test_a_later_day_stands_in_where_there_is_no_earlier_one():
    assert set(like_day(series(lambda local: local.day, "16 00:00"), edges("15 00:00"), ZONE)) == {16}
