"""Input past a stated limit is refused, and the message names the limit."""

import io
import zipfile

import pytest

from planner.ingest import limits
from planner.ingest.readings.payloads import read_payload
from planner.ingest.series.feed import Wanted, read_series_payload
from planner.ingest.series.files import load_series
from planner.ingest.sources import LevelsSource, TariffSource
from planner.model.errors import InputError
from tests.ingest.feeds import ZONE, refusal, tariff_feed

WANTED = Wanted.tariff("EUR", ZONE)


@pytest.mark.parametrize(
    ("piece", "times", "what"),
    [
        ("\n", limits.LINES + 1, "lines"),
        ("1", limits.LINE_CHARACTERS + 1, "characters in a line"),
        ("1,", limits.COLUMNS + 1, "columns"),
        ("[", limits.NESTING + 1, "levels of nesting"),
        ('{"a":', 100_000, "levels of nesting"),
    ],
)
def test_text_past_a_limit_is_refused(piece, times, what):
    message = refusal(piece * times)
    assert message.startswith("prices.csv: over the limit of") and message.endswith(what)


def test_brackets_within_a_text_are_no_nesting():
    note = '\\"' + "[" * 100 + "\\\\"
    assert tariff_feed(f'[{{"note": "{note}", "time": "00:00", "price": 1.234}}]', unit="EUR/kWh").series


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 67,108,864 bytes"):
        load_series(TariffSource(csv="huge.csv"), tmp_path, WANTED)


def test_a_workbook_that_unpacks_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10_000)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 10_001)
    assert "bytes unpacked" in refusal(packed.getvalue())


def test_a_payload_past_its_limit_is_refused():
    with pytest.raises(InputError, match="prices: over the limit"):
        read_series_payload(
            b" " * (limits.SERIES_PAYLOAD_BYTES + 1), "prices", TariffSource(mqtt="prices"), WANTED
        )
    found = read_payload(
        b" " * (limits.READING_PAYLOAD_BYTES + 1), "level", LevelsSource(mqtt="level"), ["R0"], ZONE
    )
    assert "level: over the limit" in found.refused[0]
