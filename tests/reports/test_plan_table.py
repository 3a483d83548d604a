import csv
import io
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from rich.cells import cell_len

from planner.model.plan import CostBreakdown, Plan, PowerStep, PumpStep, ReservoirStep, Step, Violation
from planner.model.problem import Notice
from planner.reports.csv import csv_text, plan_csv, text_cell
from planner.reports.table import plan_text
from planner.reports.view import PlanView
from tests.servers import ROOT, run

WINTER = datetime(2026, 1, 14, 23, tzinfo=UTC)
HOUR = timedelta(hours=1)


def made_up(tanks=("Tower",), steps=24, length=HOUR, start=WINTER):
    def step(n):
        pump = PumpStep(2, 420.0, 110.0) if 2 <= n < 5 else PumpStep(0, 0.0, 0.0)
        volumes = {name: ReservoirStep(1000.0 + n, 0.0, 2000.0) for name in tanks}
        power = {"Grid": PowerStep(pump.power_kw, 0.125)}
        edges = start + n * length, start + (n + 1) * length
        return Step(*edges, 0.125, {"Town": 35.0}, {"Lift": pump}, {"Bore": 33.5}, {}, power, volumes)

    return Plan(
        site="hilltop",
        timezone="Europe/Budapest",
        currency="EUR",
        plan_id="a",
        created_at=start,
        valid_from=start,
        valid_until=start + steps * length,
        status="optimal",
        cost=75.0,
        lower_bound=75.0,
        baseline_cost=100.0,
        energy_kwh=330.0,
        solver_name="dp",
        solver_seconds=0.01,
        steps=tuple(map(step, range(steps))),
    )


def rows(text, first):
    return [line.split() for line in text.splitlines() if line.startswith(first)]


def test_a_row_shows_what_runs_and_where_the_water_is():
    text = plan_text(PlanView(made_up()), 80)
    assert rows(text, "02:00") == [["02:00", "0.1250", "2:420", "33.5", "110", "35", "1002"]]
    assert "Lift  runs 02:00-05:00" in text
    assert "25.00 EUR (25.0%) against 100.00" in text


def test_a_large_plan_fits_80_columns_and_loses_no_reservoir():
    names = [f"Upper service reservoir 水塔 {n:02}x" for n in range(32)]
    text = plan_text(PlanView(made_up(names, 96, HOUR / 4)), 80)
    assert max(map(cell_len, text.splitlines())) <= 80
    assert all(f"{n:02}x" in text for n in range(32))
    assert sum(row.count("1095") for row in rows(text, "23:45")) == 32


def test_the_repeated_hour_is_told_apart():
    text = plan_text(PlanView(made_up(steps=25, start=datetime(2026, 10, 24, 22, tzinfo=UTC))), 80)
    assert [row[1] for row in rows(text, "02:00")] == ["CEST", "CET"]


def test_a_recovery_plan_marks_and_explains_what_it_breaks():
    broken = Violation("Tower", "below_min", WINTER + HOUR, WINTER + 3 * HOUR, 40, "m3", "Tower runs low")
    plan = replace(made_up(), status="recovery", violations=(broken,), warnings=(Notice("odd", "Beware"),))
    text = plan_text(PlanView(plan), 80)
    assert [word for word in text.split() if word[:-1].isdigit() and word.endswith("!")] == ["1001!", "1002!"]
    assert all(
        words in text for words in ("NOT within all limits", "Tower runs low [below_min]", "Beware [odd]")
    )


def test_an_unproven_plan_shows_its_gap_and_the_parts_of_its_cost():
    plan = replace(made_up(), status="feasible", lower_bound=70.0, cost_breakdown=CostBreakdown(60.0, 15.0))
    assert "at most 5.00 EUR" in plan_text(PlanView(plan), 80)
    assert "(energy 60.00, starts 15.00)" in plan_text(PlanView(plan), 80)


@pytest.mark.parametrize(("cost", "baseline"), [(-40.0, -10.0), (-30.0, 0.0)])
def test_a_saving_has_no_percentage_at_costs_of_zero_or_less(cost, baseline):
    assert "30.00 EUR against" in plan_text(
        PlanView(replace(made_up(), cost=cost, baseline_cost=baseline)), 80
    )


def test_a_plan_without_steps_gives_only_its_verdict():
    plan = replace(made_up(), status="infeasible", steps=(), cost=None)
    assert "no plan can keep all limits" in plan_text(PlanView(plan), 80)
    assert plan_csv(PlanView(plan)) == "start,end,price\r\n"


def test_the_csv_has_a_row_a_step_and_names_only_inside_headers():
    text = plan_csv(PlanView(made_up(["=1+1", "Víz"])))
    table = list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))
    assert text.startswith("\ufeff")
    assert (len(table), table[2]["start"]) == (24, "2026-01-15T02:00:00+01:00")
    assert (table[2]["pumps.Lift.state"], table[2]["reservoirs.=1+1.volume_m3"]) == ("2", "1002.0")


def test_a_row_that_lacks_keys_leaves_whole_numbers_whole_and_columns_in_place():
    records = [{"day": 2, "lowest": {"a": 1e-07}, "starts": 3, "share": None}, {"day": 1}]
    assert csv_text(records, sort_by="day") == "day,lowest.a,starts,share\r\n1,,,\r\n2,1e-07,3,\r\n"


@pytest.mark.parametrize("options", [[], ["--json"]])
def test_an_ordinary_plan_is_printed_without_loading_pandas(options):
    done = run(
        sys.executable, "-X", "importtime", "-m", "planner", "plan", ROOT / "config/sopron.yaml", *options
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "planner.model.plan" in loaded
    assert not loaded & {"pandas", "matplotlib"}


@pytest.mark.parametrize("text", ["=1+1", " @SUM(A1)", "-x", "+x", "\tx", "007", "1e3", "1-2", "TRUE"])
def test_text_that_a_spreadsheet_would_change_is_marked(text):
    assert text_cell(text) == f"'{text}"


@pytest.mark.parametrize("text", ["Tower", "E", "1st zone", ""])
def test_plain_text_stays_unmarked(text):
    assert text_cell(text) == text
