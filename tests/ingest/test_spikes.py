"""Tests that a device's code for "no value" is never used, and that a real spike is, with a warning."""

from datetime import date, timedelta

import pytest

from planner.ingest.series.feed import read_series_payload
from planner.model.errors import InputError
from planner.planning.state.day_data import day_data
from planner.planning.state.feeds import read_feeds
from planner.scenario.inputs import series_inputs
from planner.scenario.load import load_problem
from planner.site.loader import load_site
from tests.ingest.feeds import DAY, PER_MWH, ZONE, sample, tariff_feed

TOWN = [100.5 + hour * 5 % 24 for hour in range(24)]
DATE = date.fromisoformat(DAY)
SITE = """
site: town
timezone: {zone}
reservoirs:
  Tower: {{min_m3: 0, max_m3: {capacity}, initial_m3: 1000}}
wells:
  Bore: {{to: Tower, max_m3h: {supply}}}
demands:
  Town: {{from: Tower}}
contract: {{price: 0.1}}
forecast: {{demand: {forecast}}}
inputs:
  demand: {{csv: demand.csv, unit: {unit}}}
"""


def rows(numbers, changes=(), days_ago=0):
    day, cells = DATE - timedelta(days=days_ago), dict(enumerate(numbers)) | dict(changes)
    return "".join(f"{day} {hour:02}:00,{cell}\n" for hour, cell in cells.items())


@pytest.fixture
def site_with(tmp_path):
    def write(content, header="Town", scale=1, forecast="input", unit="m3/h"):
        (tmp_path / "demand.csv").write_text(f"time,{header}\n{content}")
        sizes = {"capacity": 2000 * scale, "supply": 300 * scale}
        (tmp_path / "site.yaml").write_text(SITE.format(zone=ZONE, forecast=forecast, unit=unit, **sizes))
        return tmp_path / "site.yaml"

    return write


def planned(path):
    problem = load_problem(path, DATE)
    return list(problem.demands[0].flow_m3h), [notice.code for notice in problem.warnings]


@pytest.mark.parametrize("hours", [[0], [10], range(6, 22), range(24)])
@pytest.mark.parametrize("code", [9999, -9999, 99999.9, 65535, 32767, 6553.5, 4294967295, 1e30, 54321])
def test_a_sentinel_or_an_impossible_spike_stops_the_plan_and_is_named(site_with, code, hours):
    path = site_with(rows(TOWN, dict.fromkeys(hours, code)))
    if code == 54321 and len(hours) > 12:  # it is the usual value, so the unit is doubted
        assert "implausible_size" in planned(path)[1]
        return
    with pytest.raises(InputError, match=f'demand.csv:{hours[0] + 2}: "{str(code).replace("+", ".")}"'):
        planned(path)


@pytest.mark.parametrize(("code", "keys"), [(999, {}), (9999, {"unit": "L/min"}), (9999, {"scale": 100})])
def test_a_sentinel_is_known_as_written_even_if_the_site_could_give_it(site_with, code, keys):
    with pytest.raises(InputError, match="code for a missing value"):
        planned(site_with(rows(TOWN, {10: code}), **keys))


def test_9999_among_like_values_is_used_without_a_word(site_with):
    city = [flow * 80 for flow in TOWN]
    assert planned(site_with(rows(city, {10: 9999}), scale=80)) == ([*city[:10], 9999, *city[11:]], [])


@pytest.mark.parametrize("changes", [{10: 640}, {10: 1500, 11: 1480.5}, dict.fromkeys(range(10, 14), 1300)])
def test_a_fire_or_a_burst_is_used_with_a_warning(site_with, changes):
    flows, codes = planned(site_with(rows(TOWN, changes)))
    assert (flows, codes[0]) == (list((dict(enumerate(TOWN)) | changes).values()), "spike")


def test_a_spike_on_another_day_is_no_warning(site_with):
    assert planned(site_with(rows(TOWN, {3: 9999, 9: 900}, 1) + rows(TOWN))) == (TOWN, [])


def test_a_forecast_does_without_a_sentinel_in_the_history_and_says_so(site_with):
    history = "".join(rows(TOWN, {10: 9999} if ago == 7 else {}, ago) for ago in range(9, 1, -1))
    assert planned(site_with(history, forecast="past")) == (TOWN, ["row_ignored"])


def test_the_like_day_passes_over_a_sentinel(site_with):
    site = load_site(site_with(rows(TOWN, (), 2) + rows(TOWN, {10: 65535}, 1)))
    assert list(day_data(site, read_feeds(site), DATE).demands_m3h["Town"]) == TOWN


def test_a_message_of_one_row_is_judged_by_the_site_unless_it_is_a_sentinel(site_with):
    def read(code, scale):
        (demand,) = series_inputs(load_site(site_with("", scale=scale)))
        payload = f'{{"time": "{DAY}T10:00", "Town": {code}}}'.encode()
        return read_series_payload(payload, "meter", demand.source, demand.wanted).series["Town"]

    assert read(54321, 300).rows.values.tolist() == [54321]
    for code, scale in ((54321, 1), (999.9, 1), (9999, 300), (65535, 300)):
        with pytest.raises(InputError, match=str(code)):
            read(code, scale)


@pytest.mark.parametrize("unit", ["m3", "m3/h"])
@pytest.mark.parametrize("changes", [{}, {10: 9999}, {10: 0}, {5: -9999, 10: 4294967295}])
@pytest.mark.parametrize("start", [5000, 8_412_000])
def test_a_counter_is_known_despite_its_sentinels(site_with, start, changes, unit):
    totals = [start + sum(TOWN[:hour]) for hour in range(24)]
    with pytest.raises(InputError, match="running total"):
        planned(site_with(rows(totals, changes), "Town (m3)", unit=unit))


@pytest.mark.parametrize(
    ("price", "used", "codes"),
    [(-9999, False, []), (99999, False, []), (65535, False, []), (1e30, False, []), (9999, True, ["spike"]),
     (-999, True, ["spike"]), (2_000_000, True, ["spike"]), (17500, True, []), (-500, True, [])],
)  # fmt: skip
def test_a_price_is_left_out_only_if_it_is_a_sentinel_that_no_market_allows(price, used, codes):
    found = sample(tariff_feed("time,EUR/MWh\n" + rows(PER_MWH, {10: price})))
    assert (found.values[10] == price / 1000, bool(found.missing)) == (used, not used)
    assert [notice.code for notice in found.notices] == codes
