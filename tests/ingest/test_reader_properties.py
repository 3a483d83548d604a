"""Any supported dialect reads back the same, and any bytes give data or a clear error."""

import csv
import io
import json
from datetime import UTC, date, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from planner.ingest.readings.payloads import read_payload
from planner.ingest.sources import AvailabilitySource, LevelsSource, PumpStatesSource, WellFlowsSource
from planner.model.errors import InputError
from tests.ingest import test_demand_files, test_price_files, test_readings
from tests.ingest.feeds import ZONE, demand_feed, edges, sample, tariff_feed

many = settings(max_examples=settings().max_examples * 4)
# Each zone with the days on which its clock changes.
CHANGES = {
    "Europe/Budapest": ("2026-03-29", "2026-10-25"),
    "Europe/London": ("2026-03-29", "2026-10-25"),
    "America/New_York": ("2026-03-08", "2026-11-01"),
    "America/Santiago": ("2026-04-04", "2026-09-06"),
    "Australia/Adelaide": ("2026-04-05", "2026-10-04"),
    "Asia/Kathmandu": ("2026-12-31",),
    "UTC": ("2028-02-29",),
}
DATES = {
    "%Y-%m-%d": None,
    "%d.%m.%Y": None,
    "%Y.%m.%d.": None,
    "%d-%b-%y": None,
    "%d/%m/%Y": "dmy",
    "%m/%d/%y": "mdy",
}
STAMPS = {
    "local": lambda start, end, day, clock: {"time": f"{start:{day} {clock}}"},
    "two columns": lambda start, end, day, clock: {"date": f"{start:{day}}", "time": f"{start:{clock}}"},
    "both ends": lambda a, b, day, clock: {"from": f"{a:{day} {clock}}", "to": f"{b:{day} {clock}}"},
    "one cell": lambda start, end, day, clock: {"MTU": f"{start:{day} {clock}} - {end:{day} {clock}}"},
    "end": lambda start, end, day, clock: {"time": f"{end:{day} {clock}}"},
    "offset": lambda start, *_: {"time": start.isoformat()},
    "UTC": lambda start, end, day, clock: {"time (UTC)": f"{start.astimezone(UTC):{day} {clock}}"},
    "Unix": lambda start, *_: {"timestamp": str(round(start.timestamp() * 1000))},
}  # fmt: skip
UNITS = {"EUR/MWh": 1000, "€/kWh": 1, "ct/kWh": 100}


@st.composite
def stretches(draw):
    zone = draw(st.sampled_from(list(CHANGES)))
    day = draw(st.sampled_from(CHANGES[zone]) | st.dates(date(2001, 1, 1), date(2040, 1, 1)).map(str))
    first = date.fromisoformat(day) - timedelta(days=draw(st.integers(0, 1)))
    moments = edges(str(first), zone, draw(st.sampled_from([60, 30, 15])))
    moments += edges(str(first + timedelta(days=1)), zone, draw(st.sampled_from([60, 15])))[1:]
    return zone, [moment.astimezone(ZoneInfo(zone)) for moment in moments]


def as_text(draw, rows):
    separator, comma = draw(st.sampled_from(",;\t|")), draw(st.booleans())
    marks = str.maketrans(",.", ".,") if comma else {}
    number = draw(st.sampled_from([".2f", ",.2f"]))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(text := io.StringIO(), delimiter=separator, quoting=quoting)
    writer.writerows(draw(st.sampled_from([[], [["Day-ahead prices"], []], [["Exported", "2026-01-14"]]])))
    writer.writerow(map(draw(st.sampled_from([str, str.upper, str.lower])), rows[0]))
    writer.writerows(
        [*cells, format(price, number).translate(marks)] for *cells, price in map(dict.values, rows)
    )
    return text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


@many
@given(stretches(), st.randoms(use_true_random=True), st.data())
def test_a_series_in_any_dialect_and_zone_reads_back_the_same(stretch, random, data):
    (zone, moments), draw = stretch, data.draw
    stamp, day, unit = (draw(st.sampled_from(list(choices))) for choices in (STAMPS, DATES, UNITS))
    clock = draw(st.sampled_from(["%H:%M", "%H:%M:%S", "%I:%M %p"]))
    prices = [random.randint(-50_000, 400_000) / 100 for _ in moments[1:]]
    rows = [
        STAMPS[stamp](start, end, day, clock) | {f"Price ({unit})": price}
        for (start, end), price in zip(pairwise(moments), prices, strict=True)
    ]
    if stamp in ("offset", "UTC", "Unix"):
        random.shuffle(rows)
    rows = rows[:: draw(st.sampled_from([1, -1]))]
    content = json.dumps(rows) if draw(st.integers(0, 4)) == 4 else as_text(draw, rows)
    keys = {"timezone": zone, "date_order": DATES[day], "stamps": "end" if stamp == "end" else None}
    found = tariff_feed(content, **keys).series["price"].rows
    seconds = [moment.timestamp() for moment in moments]
    assert (found.starts.tolist(), found.ends.tolist()) == (seconds[:-1], seconds[1:])
    assert np.allclose(found.values * UNITS[unit], prices)


FILES = [
    *test_price_files.LAYOUTS.values(),
    *test_price_files.PUBLISHERS.values(),
    *test_demand_files.LAYOUTS.values(),
]
MESSAGES = [(json.dumps(payload), keys) for payload, keys in test_readings.SHAPES.values()]
SCRAPS = st.binary(max_size=4) | st.sampled_from(
    [
        b'"',
        b"\n",
        b",",
        b";",
        b":",
        b"-",
        b"9" * 25,
        b"1e999",
        b"[",
        b"{}",
        b"null",
        b"24:00",
        b"9999",
        b"\xc2\xb2",
    ]
)


@st.composite
def mangled(draw, originals):
    text, keys = draw(st.sampled_from(originals))
    content = text.encode()[: draw(st.sampled_from([None, 150, 400]))]
    for _ in range(draw(st.integers(1, 4))):
        place = draw(st.integers(0, len(content)))
        content = content[:place] + draw(SCRAPS) + content[place + draw(st.integers(0, 8)) :]
    return content, keys


KEYS = st.sampled_from(
    ["time", "t", "price", "value", "unit", "East", "Tank1", "id", "q", "0", "00:00", "", "a.b"]
)
LEAVES = st.none() | st.booleans() | st.floats() | st.integers() | KEYS | st.just("2026-01-15 00:00")
DOCUMENTS = st.recursive(
    LEAVES, lambda part: st.lists(part, max_size=3) | st.dictionaries(KEYS, part, max_size=4)
)
NOISE = (st.binary(max_size=200) | DOCUMENTS.map(json.dumps).map(str.encode)).map(
    lambda content: (content, {})
)


@many
@given(mangled(FILES) | NOISE, st.booleans())
def test_any_bytes_give_a_series_or_an_error_that_names_the_file(case, as_prices):
    content, keys = case
    shared = {key: value for key, value in keys.items() if key not in ("unit", "currency", "zone")}
    try:
        feed = (
            tariff_feed(content, unit="EUR/MWh", **shared)
            if as_prices
            else demand_feed(content, unit="L/s", **shared)
        )
    except InputError as error:
        assert all(message.startswith(("prices.csv", "demand.csv")) for message in error.messages)
        assert all(message.isprintable() for message in error.messages)
        return
    for name, series in feed.series.items():
        assert np.isfinite(series.rows.values).all()
        assert (series.rows.starts < series.rows.ends).all() and (
            series.rows.ends[:-1] <= series.rows.starts[1:]
        ).all()
        found = sample(feed, name)
        assert np.isfinite(found.values).all() or found.missing


@many
@given(
    mangled(MESSAGES + FILES) | NOISE,
    st.sampled_from([LevelsSource, PumpStatesSource, WellFlowsSource, AvailabilitySource]),
    st.sampled_from(["scada/{name}", "scada/East"]),
)
def test_any_payload_gives_readings_or_a_refusal_that_names_the_topic(case, kind, topic):
    found = read_payload(case[0], "scada/East", kind(mqtt=topic), ["East", "Tank1"], ZONE)
    assert all(cause.startswith("scada/East") for cause in found.refused)
    assert all(np.isfinite(reading.value) for reading in found.readings)
