"""The report of a backtest on an EPANET model."""

import csv
import io
from dataclasses import replace
from datetime import date
from xml.etree import ElementTree

import pytest

from planner.planning.simulation.backtest import Backtest, Day
from planner.planning.simulation.ledger import Account
from planner.reports.backtest import backtest_csv, backtest_dict, backtest_text
from planner.reports.backtest_plot import write_backtest_plot
from planner.site.loader import load_site
from tests.servers import ROOT

DAY = date(2026, 1, 12)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """One made-up day of Hillford, shown in US units. Under the plans both tanks fall to 3.048 m."""
    folder = tmp_path_factory.mktemp("hillford")
    for path in ROOT.glob("config/hillford*"):
        more = b"\ndisplay: {volume: MG, level: ft}\n" if path.suffix == ".yaml" else b""
        (folder / path.name).write_bytes(path.read_bytes() + more)
    site = load_site(folder / "hillford.yaml")

    def account(cost, level_m, unserved_m3, pressure_m, junction):
        counts = dict.fromkeys(
            ("starts", "steps_outside_limits", "steps_below_minimum", "days_off_end_target"), 0
        )
        return Account(
            **counts,
            cost=cost,
            demand_charge=0.0,
            energy_kwh=1000.0,
            unserved_m3=unserved_m3,
            spilt_m3=0.0,
            lowest_m3={tank.name: tank.volume_m3(level_m) for tank in site.display.tanks},
            lowest_pressure_m=pressure_m,
            lowest_pressure_at=junction,
        )

    accounts = account(80.0, 3.048, 0.0, 36.0, "Hospital"), account(100.0, 1.524, 100.0, 30.0, "=1+1")
    return Backtest(site, DAY, DAY, "perfect", (Day(DAY, *accounts, "feasible", 0, ()),), {}, 0.0)


def lines(result):
    return {" ".join(line.split()) for line in backtest_text(result).splitlines()}


def plotted(result, folder):
    write_backtest_plot(result, folder / "backtest.svg")
    return {element.text for element in ElementTree.parse(folder / "backtest.svg").findall(".//{*}text")}


def test_the_text_has_levels_and_the_lowest_pressure_in_the_displays_units(result):
    assert {
        "planned model's controls",
        "total 1 80.00 100.00 20.00 20.0 0",
        "unserved demand, MG 0.000 0.026",
        "lowest in Tower, ft 10.00 5.00",
        "lowest pressure, psi 51.2 42.6",
        "at junction Hospital =1+1",
        "its limit, psi 49.8 28.4",
    } <= lines(result)


def test_json_and_csv_keep_their_units_and_a_junction_stays_text(result):
    figures = backtest_dict(result)
    assert (figures["lowest_pressure_m"], figures["baseline_lowest_pressure_at"]) == (36.0, "=1+1")
    [row] = csv.DictReader(io.StringIO(backtest_csv(result)))
    assert (row["baseline_unserved_m3"], row["baseline_lowest_pressure_at"]) == ("100.0", "'=1+1")


def test_no_saving_is_claimed_against_controls_that_do_not_do_the_work(result, tmp_path):
    unfair = replace(result, baseline_fault="they never run a pump")
    figures = backtest_dict(unfair)
    assert {(part["saving"], part["saving_percent"]) for part in (figures, *figures["by_day"])} == {
        (None, None)
    }
    assert figures["baseline_fault"] == "they never run a pump"
    note = "No saving is counted against the model's own controls: they never run a pump."
    assert {"total 1 80.00 100.00 - - 0", note} <= lines(unfair)
    texts = plotted(unfair, tmp_path)
    assert {"Each day's lowest pressure, psi", "planned: least at Hospital"} <= texts
    assert "Saving by day, GBP" not in texts
