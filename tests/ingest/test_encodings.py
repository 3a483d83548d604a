"""Names, units and months keep their meaning in any encoding, though no code page is ever guessed."""

import pytest

from planner.ingest.readings.payloads import read_payload
from planner.ingest.sources import LevelsSource
from tests.ingest.feeds import EAST, PER_KWH, WEST, ZONE, demand_feed, prices, table, tariff_feed, values

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
TWICE = "UTF-8 that was opened as Windows-1252 and saved again"


def saved(text, encoding):
    return text.encode().decode("cp1252").encode() if encoding == TWICE else text.encode(encoding)


@pytest.mark.parametrize(
    ("east", "west", "unit", "encoding"),
    [
        *(("Győr", "Fertőd", "m³/h", encoding) for encoding in (*UNICODE, TWICE)),
        *(("Łódź", "Plzeň", "m3/h", encoding) for encoding in ("cp1250", "iso8859-2", "cp852")),
        *(("Süd", "Château", "m³/h", encoding) for encoding in ("cp1252", "cp850")),
        *(("Лида", "Нида", "м3/ч", encoding) for encoding in ("cp1251", "utf-16-le", "utf-16-be")),
        ("Süd", "Château", "m3/h", "mac-roman"),
    ],
)
def test_names_and_units_are_found_in_any_encoding(east, west, unit, encoding):
    text = table(f"{west} ({unit});{east} ({unit});time", "{west};{east};{t:%R}")
    feed = demand_feed(saved(text, encoding), [east, west])
    assert (values(feed, east), values(feed, west)) == (EAST, WEST)


@pytest.mark.parametrize(
    ("header", "currency", "encoding"),
    [
        *(("Preis (€/MWh)", "EUR", encoding) for encoding in ("cp1251", "iso8859-15", "mac-roman", TWICE)),
        *(("price (£/MWh)", "GBP", encoding) for encoding in ("cp850", "mac-roman", TWICE)),
        *(("Ár (Ft/MWh)", "HUF", encoding) for encoding in ("cp1250", "cp852")),
        ("cena (zł/MWh)", "PLN", "cp1250"),
    ],
)
def test_currencies_are_found_in_any_encoding(header, currency, encoding):
    assert prices(saved(table(f"time;{header}", "{t:%R};{p_}"), encoding), currency=currency) == PER_KWH


def test_a_month_is_found_in_another_code_page():
    text = table("čas;cena (Kč/MWh)", "15. října 2026 {t:%R};{p_}", day="2026-10-15")
    assert prices(text.encode("cp1250"), day="2026-10-15", currency="CZK") == PER_KWH


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1250", TWICE])
def test_a_message_is_read_in_any_encoding(encoding):
    payload = saved('{"Győr": 2.5, "Fertőd": 3}', encoding)
    found = read_payload(payload, "levels", LevelsSource(mqtt="levels"), ["Győr", "Fertőd"], ZONE)
    assert [(reading.element, reading.value) for reading in found.readings] == [("Győr", 2.5), ("Fertőd", 3)]


@pytest.mark.parametrize(
    ("encoding", "key", "said"),
    [("cp1250", None, "cp1252"), ("cp1250", "cp1250", "cp1250"), ("utf-8", "cp1250", "utf-8")],
)
def test_the_encoding_key_applies_only_to_text_that_is_not_unicode(encoding, key, said):
    feed = tariff_feed(table("idő;Ár (EUR/MWh)", "{t:%R};{p_}").encode(encoding), encoding=key)
    assert feed.description[0].startswith(f"prices.csv: {said} text")


def test_utf_16_that_stops_within_a_character_is_still_read():
    text = table("time;price (€/MWh)", "{t:%R};{p_}")
    assert prices(text.encode("utf-16") + b"\n") == PER_KWH
