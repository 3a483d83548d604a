"""Publishers' own files, each with a value that is known to stand in it."""

from datetime import datetime

import numpy as np
import pytest

from planner.ingest.readings.files import load_readings
from planner.ingest.readings.levels import LevelWatch, Tank
from planner.ingest.series.feed import Wanted
from planner.ingest.series.files import load_series
from planner.ingest.sources import DemandSource, LevelsSource, TariffSource
from tests.ingest.feeds import ZONE, sample

LONDON = {"currency": "GBP", "zone": "Europe/London"}
AEMO = {"currency": "AUD", "unit": "AUD/MWh", "stamps": "end", "timezone": "Australia/Brisbane"}


def tariff(reference, name, currency="EUR", zone=ZONE, **keys):
    return load_series(TariffSource(csv=name, **keys), reference / "samples", Wanted.tariff(currency, zone))


def value_at(series, moment):
    return series.rows.at(np.array([round(datetime.fromisoformat(moment).timestamp())]))[0]


@pytest.mark.parametrize(
    ("name", "keys", "known"),
    [
        ("entsoe_new_HU_2024_60min.csv", {}, {"2024-10-27T00:00Z": 0.08223, "2024-10-27T01:00Z": 0.08043}),
        ("energidataservice_elspot_cut.csv", {"unit": "EUR/MWh"}, {"2022-04-30T22:00Z": 0.206}),
        ("aemo_VIC1_202510.csv", AEMO, {"2025-10-01T00:00+10:00": 1e-5, "2025-10-01T00:05+10:00": 0.00895}),
        (
            "octopus_agile_api_2025-11-30.json",
            LONDON | {"column": "inc_vat", "unit": "p/kWh"},
            {"2025-11-30T22:30Z": 0.144165},
        ),
        ("awattar_AT_2023-07-02_negative.json", {}, {"2023-07-02T14:00+02:00": -0.5}),
    ],
)
def test_a_known_price_is_found(reference, name, keys, known):
    feed = tariff(reference, name, **keys)
    assert {moment: value_at(feed.series["price"], moment) for moment in known} == pytest.approx(known)
    assert (feed.notices, feed.series["price"].flaws) == ((), ())


@pytest.mark.parametrize(
    ("name", "day", "rows"),
    [
        ("entsoe_new_HU_2025_15min_cut.csv", "2025-03-30", 92),
        ("entsoe_new_HU_2025_15min_cut.csv", "2025-10-26", 100),
        ("entsoe_old_PL_2022_60min.csv", "2022-03-27", 23),
        ("entsoe_old_PL_2022_60min.csv", "2022-10-30", 25),
    ],
)
def test_the_day_of_a_clock_change_is_whole(reference, name, day, rows):
    found = sample(tariff(reference, name), day=day, minutes=15 if rows > 25 else 60)
    assert (len(found.values), found.notices, found.missing) == (rows, (), ())


def test_two_publishers_agree_in_every_hour_of_a_year(reference):
    smard = tariff(reference, "smard_2024_hour.csv", column="Ungarn").series["price"].rows
    assert len(smard) == 8784
    assert smard == tariff(reference, "entsoe_new_HU_2024_60min.csv").series["price"].rows


@pytest.mark.parametrize(
    ("name", "keys", "day", "gap"),
    [
        ("octopus_agile_localtime_2022-23.csv", LONDON | {"column": "Import"}, "2023-10-29", "01:00+00:00"),
        ("awattar_AT_*.json", {}, "2024-10-27", "23:00+01:00"),
    ],
)
def test_a_missing_hour_is_noticed(reference, name, keys, day, gap):
    found = sample(tariff(reference, name, **keys), day=day, zone=keys.get("zone", ZONE))
    assert [f"from {day} {gap}" in notice.message for notice in found.notices] == [True]


def test_both_passes_of_the_repeated_hour_keep_their_demand(reference):
    source = DemandSource(csv="water_bwdf_inflow.csv", columns={"Town": "DMA E"})
    town = load_series(source, reference / "samples", Wanted.demand(["Town"], ZONE)).series["Town"]
    found = [value_at(town, f"2021-10-31T02:00+0{offset}:00") for offset in (2, 1)]
    assert found == pytest.approx([53.93 * 3.6, 50.99 * 3.6])


@pytest.mark.parametrize(
    ("name", "moment", "codes"),
    [
        ("Krupac", "2021-10-22T08:40+02:00", []),
        ("Krupac", "2021-10-22T08:50+02:00", ["level_rejected"]),
        ("Krupac", "2021-10-24T08:00+02:00", ["level_rejected"]),
        ("Krupac", "2021-10-24T12:00+02:00", []),
        ("Toplik_PS", "2021-10-27T12:00+02:00", ["level_frozen"]),
    ],
)
def test_real_dropouts_and_frozen_levels_are_not_believed(reference, name, moment, codes):
    source, now = LevelsSource(csv="water_scada_nis_*.csv", unit="m"), datetime.fromisoformat(moment)
    watch = LevelWatch(Tank(name, capacity_m3=3000, area_m2=500, max_flow_m3h=500), source)
    for reading in load_readings(source, reference / "samples", [name], "Europe/Belgrade", now).readings:
        watch.observe(reading, now)
    assert [notice.code for notice in watch.level(now).notices] == codes
