"""Months of plans against the optimum with hindsight, and against a bill that is worked out apart."""

import csv
import json
from datetime import date, datetime

import pytest

from benchmarks.hindsight import CASES, EXAMPLE, FIRST, LAST, optimum, whole_month, write_site
from planner import load_problem, solve
from planner.planning.simulation.backtest import backtest
from planner.planning.state.feeds import read_feeds
from planner.site.loader import load_site
from tests.servers import run_command


@pytest.mark.parametrize(
    "case",
    [
        "a peak, or bought water",
        "the same with a pump five times too large",
        "one hot day that needs a higher peak",
        "a monthly licence beside a small dear source",
        "a large tank and cheap weekends",
    ],
)
def test_a_months_backtest_is_within_2_percent_of_the_optimum_with_hindsight(tmp_path, case):
    site = load_site(write_site(tmp_path, *CASES[case]))
    feeds = read_feeds(site)
    account, least = (
        backtest(site, feeds, FIRST, LAST).planned,
        optimum(whole_month(site, feeds), 60).lower_bound,
    )
    assert least - 0.01 <= account.cost <= 1.02 * least
    assert (account.steps_outside_limits, account.days_off_end_target) == (0, 0)
    assert case != "a peak, or bought water" or account.cost == pytest.approx(3744)


def test_bill_4_is_proven_at_its_reference_cost(reference):
    plan = solve(load_problem(reference / "cases/bill-4/site.yaml", date(2026, 1, 31)))
    assert (plan.status, round(plan.cost, 2), plan.later_cost) == ("optimal", 911.12, 0)


SOLAR_KW = [
    float(row[1])
    for row in list(csv.reader(EXAMPLE.with_name("cedar-flats-solar.csv").read_text().splitlines()))[1:]
]


def cedar_flats_bill(pumping_kw):
    """The tariff of config/cedar-flats.yaml for a summer month, with no code of the planner."""
    energy, peaks_kw = 0.0, {19.2: 0.0, 19.17: 0.0, 4.1: 0.0}
    for start, load_kw in pumping_kw.items():
        metered_kw = load_kw + 25 - SOLAR_KW[start.hour]
        is_working_day = start.weekday() < 5 and start.date() != date(2026, 7, 3)
        price, charges = 0.12, [19.2]
        if is_working_day and 16 <= start.hour < 21:
            price, charges = 0.21, [19.2, 19.17]
        elif is_working_day and 14 <= start.hour < 23:
            price, charges = 0.16, [19.2, 4.1]
        energy += metered_kw * (price if metered_kw > 0 else 0.04)
        peaks_kw |= {rate: max(peaks_kw[rate], metered_kw) for rate in charges}
    return energy + sum(rate * kw for rate, kw in peaks_kw.items())


def test_the_us_examples_bill_agrees_to_the_cent_with_one_from_its_loads(tmp_path):
    days = "--from", "2026-07-01", "--to", "2026-07-31"
    report = json.loads(
        run_command("backtest", EXAMPLE, *days, "--json", "--loads", tmp_path / "loads.csv").stdout
    )
    rows = csv.DictReader((tmp_path / "loads.csv").read_text().splitlines())
    loads_kw = {
        datetime.fromisoformat(row["start"]): float(row["power_stations.Works.power_kw"]) for row in rows
    }
    assert len(loads_kw) == 31 * 24
    added = cedar_flats_bill(loads_kw) - cedar_flats_bill(dict.fromkeys(loads_kw, 0.0))
    assert report["cost"] == pytest.approx(added, abs=0.005)
    assert report["steps_outside_limits"] == 0 < report["demand_charge"] < report["baseline_demand_charge"]


def test_check_says_how_the_charges_were_read():
    shown = " ".join(run_command("check", EXAMPLE, "--date", "2026-07-09").stdout.split())
    assert "Works: 19.17 USD a kW 16:00-21:00 mon-fri jun-sep; period 2026-07-01 to 2026-07-31" in shown
