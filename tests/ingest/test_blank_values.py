"""Blank cells, columns and lists: a coarser value holds, or the column that has values is offered."""

# A file's lines are best read unbroken.
# ruff: noqa: E501

import json

import pytest

from planner.ingest.series.feed import PRICE
from tests.ingest.feeds import (
    DAY,
    EAST,
    KWH,
    M3H,
    MWH,
    PER_KWH,
    PER_MWH,
    document,
    east,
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


def thinned(head, row, blank, every=4):
    """Quarter hours, of which only every so many have their number."""
    head, *lines = quarters(head, row).splitlines()
    lines = [
        line.replace("VALUE", str(n // every + 1) if n % every == 0 else blank)
        for n, line in enumerate(lines)
    ]
    return "".join(f"{line}\n" for line in (head, *lines) if "OMIT" not in line)


@pytest.mark.parametrize("every", [2, 4])
@pytest.mark.parametrize(
    ("head", "row", "blank"),
    [("time,price", "{t:%F %R},VALUE", ""), ("time,price", "{t:%R},VALUE", "-"), ("from,to,price", "{t:%F %R},{e:%F %R},VALUE", "OMIT"),
     ("MTU (UTC),price", "{u:%d.%m.%Y %R} - {ue:%d.%m.%Y %R},VALUE", "n/e"), ("", '{{"t": "{u:%FT%TZ}", "price": VALUE}}', "null")],
)  # fmt: skip
def test_a_coarser_price_holds_through_the_rows_between(head, row, blank, every):
    assert prices(thinned(head, row, blank, every), minutes=15, **KWH) == [n // every + 1 for n in range(96)]


def test_hourly_prices_hold_up_to_the_day_on_which_quarter_hours_begin():
    content = thinned("time,price", "{t:%F %R},VALUE", "-") + quarters("", "{t:%F %R},{n}", "2026-01-16")
    assert is_counted(content, minutes=60)
    assert is_counted(content, "2026-01-16")


def test_an_hourly_volume_among_quarter_hours_is_spread_over_its_hour():
    assert values(east(thinned("time,East (m3)", "{t:%F %R},VALUE", "")), "East") == list(range(1, 25))


def test_a_single_blank_price_takes_the_one_before_with_a_warning():
    found = sample(tariff_feed(table("time,price", "{t:%F %R},{p}").replace(f"{PER_MWH[9]}", "-"), **MWH))
    assert (found.values[9], [notice.code for notice in found.notices]) == (PER_KWH[8], ["gap_filled"])


def test_prices_that_are_still_blank_are_not_held():
    content = table("time,price", "{t:%F %R},{p}") + table("", "{t:%F %R},-", day="2026-01-16")
    assert "the data runs from" in refusal(content, day="2026-01-16", **MWH)


@pytest.mark.parametrize(
    "content",
    [
        document("<'entries':[ROWS],'averages':[<'area':'SE3','price':77.7>]>", "<'start':'{iso}','perArea':<'SE3':{p}>>"),
        document("<'date':'2026-01-15','summary':[<'price':77.7>],'hours':[ROWS]>", "<'hour':{h},'amount':{p}>"),
        document("<'blocks':[<'start':'2026-01-15T08:00+01:00','averagePrice':9>],'rows':[ROWS]>", "<'start':'{iso}','total':{p}>"),
        table("time,price,spot", "{iso},,{p}"),
        table("time,price,SE3", "{iso},-,{p}"),
        table("time,price level,amount", "{iso},HIGH,{p}"),
    ],
)  # fmt: skip
def test_a_guessed_column_without_values_offers_the_one_that_has_them(content):
    (keys,) = offers(refusal(content, **MWH))
    assert prices(content, **MWH, **keys) == PER_KWH


def test_a_demand_that_is_named_only_in_a_summary_offers_the_column_of_the_rows():
    content = document("<'rows':[ROWS],'totals':[<'East':500>]>", "<'time':'{iso}','flow':{east}>")
    (keys,) = offers(refusal(content, east, **M3H))
    assert values(east(content, **M3H, **keys), "East") == EAST


def test_a_version_is_never_the_price():
    assert "no column of numbers" in refusal(json.dumps({"date": DAY, "version": 2, "entries": None}), **MWH)


def test_a_volume_is_not_offered_for_prices_that_are_still_empty():
    message = refusal(table("time,price,Volume (MWh)", "{iso},,{west}"), **MWH)
    assert (offers(message), "no values" in message) == ([], True)


@pytest.mark.parametrize(
    "empty",
    [
        {"object": "list", "data": [], "url": "/at/v1/marketdata"},
        {"total": 0, "limit": 100, "dataset": "DayAheadPrices", "records": []},
        {"count": 0, "next": None, "previous": None, "results": []},
        {"Prices": [], "intervalType": 4, "average": 0, "fromDate": "2026-01-14T23:00:00Z", "tillDate": "2026-01-15T22:59:59Z"},
        {"data": {"viewer": {"homes": [{"priceInfo": {"today": [], "tomorrow": []}}]}}},
        {"deliveryDateCET": DAY, "version": 1, "multiAreaEntries": [], "areaAverages": [{"areaCode": "SE3", "price": 0}]},
        [{"date": DAY, "areaId": 3, "prices": {}}],
        {"date": DAY, "revision": 3, "hours": []},
        {"unix_seconds": [], "price": [], "unit": "EUR/MWh"},
    ],
)  # fmt: skip
def test_prices_that_are_not_yet_published_are_told_as_no_rows(empty):
    assert "no rows" in refusal(json.dumps(empty), **MWH)


@pytest.mark.parametrize(
    "message",
    [{"time": f"{DAY}T00:00+01:00", "price": 50, "tags": []}, {"today": [{"time": f"{DAY}T00:00+01:00", "price": 50}], "tomorrow": []}],
)  # fmt: skip
def test_one_row_beside_an_empty_list_is_read(message):
    assert tariff_feed(json.dumps(message), **MWH).series[PRICE].rows.values.tolist() == [0.05]
