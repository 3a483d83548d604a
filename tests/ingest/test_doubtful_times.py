"""Times that invite a wrong guess: each gives the right values, or a refusal whose advice gives them."""

# A file's lines are best read unbroken.
# ruff: noqa: E501

import json

import pytest

from planner.ingest.series.feed import PRICE
from planner.ingest.series.series import Series
from tests.ingest.feeds import (
    AUTUMN,
    CENTS,
    DAY,
    JULY,
    KWH,
    MWH,
    PER_KWH,
    SPRING,
    ZONE,
    edges,
    is_counted,
    offers,
    prices,
    quarters,
    refusal,
    sample,
    table,
    tariff_feed,
    values,
)


@pytest.mark.parametrize("day", [DAY, JULY, SPRING, AUTUMN])
@pytest.mark.parametrize(
    ("head", "row", "minutes", "keys"),
    [
        ("dtime,period,dtime_utc,period_utc", "{e:%F %T},{t:%R} - {e:%R},{ue:%F %T},{u:%R} - {ue:%R}", 60, {}),
        ("dtime,period,dtime_utc,period_utc", "{e:%F %T},{t:%R} - {e:%R},{ue:%F %T},{u:%R} - {ue:%R}", 15, {"time_column": "dtime_utc"}),
        ("time,period", "{ue:%FT%TZ},{t:%R}-{e:%R}", 15, {}),
        ("time,period", "{e:%F %R},{t:%R}-{e:%R}", 30, {}),
        ("time,from,to", "{e:%F %R%z},{t:%R},{e:%R}", 15, {}),
        ("SETTLEMENTDATE,start,end", "{e:%F %R%z},{u:%FT%TZ},{ue:%FT%TZ}", 30, {}),
        ("time,period", "{t:%F %R},{t:%R}-{e:%R}", 60, {}),
        ("time,period_utc", "{t:%F %R},{u:%R}-{ue:%R}", 60, {}),
        ("time,period", "{u:%FT%TZ},{u:%R}-{ue:%R}", 60, {}),
        ("time,period", "{t:%F %R},{n}", 30, {}),
    ],
)  # fmt: skip
def test_the_period_beside_a_stamp_tells_which_edge_it_marks(day, head, row, minutes, keys):
    assert is_counted(quarters(f"{head},price", row + ",{n}", day, minutes), day, minutes, **keys)


@pytest.mark.parametrize(
    ("head", "row", "minutes"),
    [("period", "{e:%F %R},{n}", 30), ("HE", "{e:%F %R%z},{he}", 60), ("period", "{ue:%FT%TZ},{h:02}-{he:02}", 60),
     ("from", "{e:%F %R},{t:%R}", 15), ("interval_start", "{e:%F %R},{t:%F %R}", 15)],
)  # fmt: skip
def test_a_period_that_leaves_the_edge_open_is_refused_until_it_is_settled(head, row, minutes):
    content = quarters(f"time,{head},price", row + ",{n}", minutes=minutes)
    assert is_counted(content, minutes=minutes, **offers(refusal(content, **KWH))[0])


@pytest.mark.parametrize("day", [DAY, SPRING, AUTUMN])
@pytest.mark.parametrize(
    ("head", "row", "minutes"),
    [
        ("DeliveryDate,DeliveryHour,DeliveryInterval,DSTFlag", "{t:%m/%d/%Y},{he},{q},{again}", 15),
        ("Delivery Date,Hour Ending,Interval", "{t:%F},{he:02}:00,{q}", 15),
        ("Date,Hour,Interval", "{t:%F},{nth},{q}", 5),
        ("Datum,Viertelstunde,Stunde", "{t:%d.%m.%Y},{q0},{h}", 15),
        ("date,hours,quarter", "{t:%F},{h:02}-{he:02},Q{q}", 15),
        ("time,half", "{t:%F %H}:00{t:%z},{q}", 30),
        ("Fecha,Periodo", "{t:%F},H{nth}Q{q}", 15),
        ("date,hour,minute", "{t:%F},{he},{t:%M}", 15),
    ],
)
def test_hours_and_their_parts_in_two_columns_are_one_time(day, head, row, minutes):
    assert is_counted(quarters(f"{head},price", row + ",{n}", day, minutes), day, minutes)


def test_a_total_does_not_hide_the_parts_of_the_hours():
    assert is_counted(quarters("date,hour,interval,price", "{t:%F},{he},{q},{n}") + "Total,1200,240,4656\n")


def test_a_band_beside_the_hour_is_no_part_of_it():
    content = table("date,hour,period,price", "{t:%F},{t:%R},1,{p}").replace("09:00,1", "09:00,2")
    assert prices(content, **MWH) == PER_KWH


def test_a_where_that_keeps_one_quarter_of_each_hour_is_told():
    content = quarters("date,hour,interval,price", "{t:%F},{he},{q},{n}")
    assert "remove it" in tariff_feed(content, where={"interval": "1"}, **KWH).notices[0].message


def test_no_where_is_offered_on_a_part_of_the_time():
    message = refusal(quarters("date,hour,negyed,price", "{t:%F},{he},{q},{n}"), **KWH)
    assert (offers(message), '"Interval"' in message) == ([], True)
    assert is_counted(quarters("date,hour,Interval,price", "{t:%F},{he},{q},{n}"))


def test_the_where_that_is_offered_keeps_every_interval():
    content = table("time,descriptor,channel,price", "{iso},low,general,{p}\n{iso},high,feedIn,1")
    content = content.replace("low,general,6", "high,general,6").replace(
        "T05:00:00+01:00,high", "T05:00:00+01:00,low"
    )
    assert prices(content, **MWH, **offers(refusal(content, **MWH))[0]) == PER_KWH


def test_a_where_that_loses_intervals_says_so():
    content = table("time,Sequence,price", "{iso},1,{p}") + f"{DAY}T05:00:00+01:00,2,7\n"
    assert '"2"} (which has only 1 of the 24 intervals)' in refusal(content, **MWH)


@pytest.mark.parametrize("date", ["{t:%d-%m-%Y}", "{t:%d-%m-%y}", "{t:%m-%d-%Y}", "{t:%-d-%-m-%Y}"])
@pytest.mark.parametrize("clock", [",{t:%R}", ",{n}", " {t:%R},x"])
def test_dashed_dates_of_many_months_are_dates(date, clock):
    days = [f"2026-{month:02}-15" for month in (1, 2, 4, 11)]
    content = "date,hour,price\n" + "".join(table("", date + clock + ",{p}", day=day) for day in days)
    assert [prices(content, day, **MWH) for day in days] == [PER_KWH] * 4


@pytest.mark.parametrize(
    "content",
    [
        '{"results": [{"value": 25, "valid_from": "2025-10-01T00:00:00Z", "valid_to": null}]}',
        "valid from,valid to,price\n2025-07-01,2025-09-30,20\n2025-10-01,,25\n",
        "from,to,price\n2025-10-01,,25\n",
        "from,to,price\n2025-07-01,2025-10-01,20\n2025-10-01,9999-12-31,25\n",
        "Gültig ab;Gültig bis;Preis\n01.07.2025;;20\n01.10.2025;;25\n01.01.2032;;30\n",
        "effective date,expiry,price\n2025-07-01,-,20\n2025-10-01,open,25\n",
    ],
)
@pytest.mark.parametrize("day", [DAY, "2031-07-04"])
def test_a_rate_without_an_end_holds_until_the_next_or_until_further_notice(content, day):
    assert prices(content, day, **CENTS) == [0.25] * 24


def test_a_blank_end_among_hourly_prices_is_only_an_hour():
    content = table("start,end,price", "{iso},{eiso},{p}").replace("2026-01-16T00:00:00+01:00", "")
    assert tariff_feed(content, **MWH).series[PRICE].span[1] == edges()[-1]


def with_skipped_hour(header):
    spring = "".join(f"{SPRING} {hour:02}:00,50\n" for hour in range(24))
    return f"{header},price\n{spring}" + table("", "{t:%F %R},{p}", day=JULY)


@pytest.mark.parametrize(("header", "keys"), [("time (CET/CEST)", {}), ("time (Europe/Berlin)", {}), ("local time", {}), ("time", {"timezone": ZONE})])  # fmt: skip
def test_a_skipped_hour_in_a_certain_zone_warns_only_its_own_day(header, keys):
    feed = tariff_feed(with_skipped_hour(header), **MWH, **keys)
    assert values(feed, day=JULY) == PER_KWH
    (notice,) = sample(feed, day=SPRING).notices
    assert (notice.code, offers(notice.message)) == ("clock_doubtful", [])
    assert Series.from_dict(json.loads(json.dumps(feed.series[PRICE].to_dict()))) == feed.series[PRICE]


@pytest.mark.parametrize("header", ["time", "time (CET)"])
def test_a_skipped_hour_in_an_assumed_zone_puts_summer_in_doubt_until_timezone_is_set(header):
    (notice,) = tariff_feed(with_skipped_hour(header), **MWH).notices
    assert prices(with_skipped_hour(header), JULY, **MWH, **offers(notice.message)[0]) == PER_KWH
