import csv
import json
import math
import os
import pty
import subprocess
from contextlib import suppress
from dataclasses import replace
from datetime import date

import pytest

from planner.model.errors import InputError
from planner.model.state import Override
from planner.planning.cycle import Cycle
from planner.planning.simulation.backtest import backtest
from planner.planning.simulation.plant import ClosedLoop, SimulatedPlant
from planner.planning.solve import solve
from planner.planning.state.feeds import read_feeds
from planner.reports.backtest import backtest_dict, backtest_text, saving_percent
from planner.site.loader import load_site
from tests.cycles import (
    HOUR,
    ZONE,
    Desk,
    at,
    moments,
    real_days,
    series,
    town,
    usual_demand,
    usual_feeds,
    usual_price,
)
from tests.servers import COMMAND, ROOT


def january(day):
    return date(2026, 1, day)


def with_demand(demand):
    return replace(usual_feeds(), demand={"Homes": series(demand)})


def test_with_perfect_foresight_each_day_costs_what_its_plan_said(tmp_path):
    extras = {"pumps": {"Lift": {"start_cost": 2}}, "wells": {"Bore": {"water_cost_per_m3": 0.01}}}
    site = town(tmp_path, power_stations={"Grid": {"demand_charge": {"per_kw": 3}}}, **extras)
    desk = Desk(site)
    plans = [held.plan for held in desk.start(at("12 00:00")) + desk.tick(at("12 14:00"))]
    result = backtest(site, usual_feeds(), january(12), january(13))
    assert [day.planned.cost for day in result.days] == pytest.approx([plan.cost for plan in plans])
    assert result.planned.energy_kwh == pytest.approx(sum(plan.energy_kwh for plan in plans))
    assert (result.planned.steps_outside_limits, sum(day.replans for day in result.days)) == (0, 0)


def test_one_day_has_the_baseline_cost_of_its_plan(tmp_path):
    (held,) = Desk(site := town(tmp_path)).start(at("12 00:00"))
    result = backtest(site, usual_feeds(), january(12), january(12))
    assert result.baseline.cost == pytest.approx(solve(held.problem.without_lookahead()).baseline_cost)


def test_at_a_flat_price_stored_water_is_no_saving(tmp_path):
    site = town(tmp_path, pumps={"Spare": None})
    result = backtest(site, replace(usual_feeds(), tariff=series(lambda _: 0.2)), january(12), january(14))
    assert result.baseline.cost == pytest.approx(result.planned.cost)


def test_changing_future_demand_cannot_change_an_earlier_decision(tmp_path):
    site, turn = town(tmp_path, forecast={"demand": "past"}), at("21 15:00")

    def decisions(factor):
        def demand(local):
            return usual_demand(local) * (1 + local.day % 3 / 20) * (factor if local >= turn else 1)

        plant = SimulatedPlant(site, at("20 00:00"), real_days(site, demand))
        _, issued = ClosedLoop(Cycle(site), plant, with_demand(demand)).play(
            moments(plant.now, turn + 6 * HOUR)
        )
        days = backtest(site, with_demand(demand), january(19), january(21), "past").days
        return [(held.plan.steps, held.cause) for held in issued if held.plan.created_at <= turn], days

    (plans, days), (other_plans, other_days) = decisions(1), decisions(1.4)
    assert len(plans) >= 3 and plans == other_plans
    assert days[:2] == other_days[:2]
    assert days[2].planned != other_days[2].planned


def test_days_with_missing_data_are_counted_and_named(tmp_path):
    feeds = with_demand(lambda local: math.nan if local.day == 13 else usual_demand(local))
    feeds = replace(feeds, tariff=series(lambda local: math.nan if local.day == 15 else usual_price(local)))
    result = backtest(town(tmp_path), feeds, january(12), january(17))
    report = backtest_dict(result)
    assert (report["days"], report["days_skipped"], report["steps_outside_limits"]) == (5, 1, 0)
    assert [gap["date"] for gap in report["gaps"] + report["skipped"]] == ["2026-01-13", "2026-01-15"]
    assert report["cost"] == pytest.approx(sum(day["cost"] for day in report["by_day"]))
    assert "stand-in (1): 2026-01-13" in backtest_text(result)
    assert "Skipped 2026-01-15: tariff: no value" in backtest_text(result)


def test_a_day_without_any_past_is_skipped_in_forecast_mode(tmp_path):
    result = backtest(town(tmp_path), usual_feeds(), january(1), january(3), "past")
    assert list(result.skipped) == [january(1)]
    assert "meter history" in result.skipped[january(1)]


def test_dates_outside_the_data_are_an_error(tmp_path):
    with pytest.raises(InputError, match="the data runs from 2026-01-01"):
        backtest(town(tmp_path), usual_feeds(), date(2025, 1, 1), date(2025, 1, 2))


def test_demand_that_cannot_be_met_is_reported(tmp_path):
    feeds = with_demand(lambda local: 4000 if (local.day, local.hour) == (12, 12) else usual_demand(local))
    result = backtest(town(tmp_path), feeds, january(12), january(12))
    assert (result.days[0].status, result.planned.lowest_m3["Hill"]) == ("recovery", 0)
    assert result.planned.steps_below_minimum >= 1 and result.planned.unserved_m3 >= 4000 - 1400 - 350


def test_a_share_of_a_bill_of_nothing_is_not_given():
    assert [saving_percent(75, 100), saving_percent(-5, 0), saving_percent(-9, -3)] == [25, None, None]


def test_the_simulated_plant_stops_a_pump_in_an_outage_whatever_the_plan_says(tmp_path):
    (held,) = Desk(site := town(tmp_path)).start(at("12 00:00"))
    plant = SimulatedPlant(site, at("12 00:00"))
    plant.demand_factor = 1.2
    plant.run(at("12 05:30"), held.plan, [Override("Grid", at("12 00:00"), None)])
    assert plant.state.volumes_m3 == pytest.approx({"Low": 800 + 550, "Hill": 600 - 5.5 * 60})


def run_command(folder, *arguments):
    town(folder)
    hours = [at("01 00:00").astimezone(ZONE).replace(hour=hour) for hour in range(24)]
    for name, column, value in (("demand", "Homes", usual_demand), ("tariff", "price", usual_price)):
        rows = [f"time,{column}", *(f"{hour:%H:%M},{value(hour)}" for hour in hours)]
        (folder / f"{name}.csv").write_text("\n".join(rows) + "\n")
    command = [*COMMAND, "backtest", "site.yaml", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def test_the_command_gives_json_csv_and_a_plot(tmp_path):
    files = "--csv", "days.csv", "--plot", "days.svg"
    done = run_command(tmp_path, "--from", "2026-01-31", "--to", "2026-02-01", "--json", *files)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert (report["days"], report["forecast"], report["currency"]) == (2, "perfect", "EUR")
    assert [month["month"] for month in report["by_month"]] == ["2026-01", "2026-02"]
    assert 0 < report["cost"] < report["baseline_cost"]
    rows = list(csv.DictReader((tmp_path / "days.csv").read_text().splitlines()))
    assert [float(row["cost"]) for row in rows] == [day["cost"] for day in report["by_day"]]
    assert "Saving by month" in (tmp_path / "days.svg").read_text()


def test_the_command_refuses_dates_in_the_wrong_order(tmp_path):
    done = run_command(tmp_path, "--from", "2026-02-01", "--to", "2026-01-01")
    assert (done.returncode, done.stdout) == (2, "")
    assert "is before --from" in done.stderr


def test_a_year_of_real_prices_keeps_every_limit_of_the_papers_network(reference):
    prices = reference / "samples/entsoe_new_HU_2024_60min.csv"
    site = load_site(reference / "cases/paper-free-100/site.yaml", tariff=prices)
    result = backtest(site, read_feeds(site), date(2024, 1, 1), date(2024, 12, 31))
    assert [day.status for day in result.days] == ["optimal"] * 366
    assert (result.planned.steps_outside_limits, result.planned.days_off_end_target) == (0, 0)


def test_the_wells_last_flow_never_ruins_the_next_day_in_a_month():
    site = load_site(ROOT / "config/sopron-free-well.yaml")
    result = backtest(site, read_feeds(site), january(1), january(31))
    assert [day.status for day in result.days] == ["optimal"] * 31
    assert (result.planned.steps_outside_limits, result.planned.days_off_end_target) == (0, 0)


def test_real_demand_on_a_forecast_stays_above_every_minimum(reference):
    site = load_site(reference / "cases/real-files/site.yaml")
    margins = {name: tank.model_copy(update={"margin_m3": 100}) for name, tank in site.reservoirs.items()}
    site = site.model_copy(update={"reservoirs": margins})
    report = backtest_dict(backtest(site, read_feeds(site), date(2022, 6, 20), date(2022, 7, 10), "past"))
    assert (report["days"], report["steps_below_minimum"], report["forecast"]) == (21, 0, "past")
    assert "2022-07-05" in [gap["date"] for gap in report["gaps"]]


def test_a_terminal_gets_a_progress_bar_and_the_table_says_which_forecast_was_used():
    screen, terminal = pty.openpty()
    dates = "--from", "2026-01-01", "--to", "2026-01-03"
    command = [*COMMAND, "backtest", ROOT / "config/sopron-free-well.yaml", *dates, "--forecast", "past"]
    env, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=env) as process:
        os.close(terminal)
        with os.fdopen(screen, "rb", buffering=0) as reader, suppress(OSError):  # how a terminal ends
            while chunk := reader.read(4096):
                shown += chunk
        assert b"with demand forecast from the past only" in process.communicate()[0]
    assert b"3/3" in shown
