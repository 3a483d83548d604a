"""Headers that give half a unit: the site file wins, and a contradiction is told."""

# A file's lines are best read unbroken.
# ruff: noqa: E501

import pytest

from tests.ingest.feeds import (
    CENTS,
    EAST,
    KWH,
    M3H,
    MWH,
    PER_KWH,
    document,
    east,
    offers,
    prices,
    quarters,
    refusal,
    table,
    values,
)

AMBER = (
    "<'type':'ActualInterval','date':'{t:%F}','duration':60,'startTime':'{u:%FT%R}:01Z','endTime':'{ue:%FT%TZ}',"
    "'nemTime':'{eiso}','perKwh':{c},'renewables':4{h},'spotPerKwh':1.5,'channelType':'general','spikeStatus':'none','estimate':false>"
)
HALF_UNITS = {
    "Amber": (document("[ROWS]", AMBER), CENTS | {"column": "perKwh"}, []),
    "Amber by its end": (document("[ROWS]", AMBER), CENTS | {"column": "perKwh", "time_column": "nemTime"}, []),
    "energy alone": (table("time,Price per kWh", "{iso},{c}"), CENTS, []),
    "energy alone, plainly not in cents": (table("time,price_per_kwh", "{iso},{k}"), {}, []),
    "megawatt hours alone": (table("time,Price/MWh", "{iso},{p}"), {}, []),
    "energy beside a currency": (table("time,price,currency,unit", "{iso},{c},EUR,kWh"), CENTS, []),
    "energy under a whole title": (table("Prices in ct/kWh\ntime,per kWh", "{iso},{c}"), {}, []),
    "a currency alone": (table("time,SpotPriceEUR", "{iso},{c}"), CENTS, []),
    "cents alone": (table("time,price (cents)", "{iso},{c}"), CENTS, []),
    "other energy": (table("time,Price per MWh", "{iso},{k}"), KWH, ["unit_doubtful"]),
    "other money": (table("time,price (cents)", "{iso},{k}"), KWH, ["unit_doubtful"]),
    "other energy, which alone can be true": (table("time,Price per MWh", "{iso},{p}"), KWH, ["unit_doubtful"]),
    "less energy, which alone can be true": (table("time,Price per kWh", "{iso},{k}"), MWH, ["unit_doubtful"]),
    "other money, which alone can be true": (table("time,price (cents)", "{iso},{c}"), KWH, ["unit_doubtful"]),
    "energy alone, in a rare currency": (table("time,price per kWh", "{iso},{k}"), {"currency": "GEL"}, []),
    "another whole unit": (table("time,EUR_per_kWh", "{iso},{k}"), CENTS, []),
    "the same whole unit": (table("time,Price (€/MWh)", "{iso},{p}"), MWH, []),
}  # fmt: skip


@pytest.mark.parametrize("name", HALF_UNITS)
def test_the_site_file_wins_over_half_a_unit_and_a_contradiction_is_told(name):
    content, keys, warned = HALF_UNITS[name]
    assert prices(content, warned=warned, **keys) == pytest.approx(PER_KWH)


def test_prices_per_kwh_that_look_like_cents_are_refused_until_the_unit_is_set():
    content = table("time,perKwh", "{iso},{c}")
    assert prices(content, **offers(refusal(content))[0]) == pytest.approx(PER_KWH)


@pytest.mark.parametrize(
    ("header", "unit", "m3h", "warned"),
    [("m3", "m3/h", 1, True), ("L", "L/s", 3.6, True), ("m3", "m3", 4, False), ("m3", None, 4, False),
     ("m3", "L/s", 4, True), ("litres", "m3/h", 0.004, True), ("m3/interval", "m3/h", 4, False), ("L/s", "m3/h", 3.6, False), ("m3/h", "m3", 1, False)],
)  # fmt: skip
def test_a_volume_with_no_time_gives_way_to_a_rate_that_it_is_short_for(header, unit, m3h, warned):
    feed = east(quarters(f"time,East ({header})", "{t:%F %R},1"), unit=unit)
    assert values(feed, "East", ["unit_doubtful"] * warned) == pytest.approx([m3h] * 24)


def test_a_volume_agrees_with_the_rate_whose_time_the_rows_last():
    assert values(east(table("time,East (m3)", "{iso},{east}"), **M3H), "East") == EAST
