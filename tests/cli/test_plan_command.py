import csv
import json
import os
import pty
import re
import select
import signal
import subprocess
import sys

import pytest

from tests.servers import ROOT, SEARCH_LINE, free_port, run_command
from tests.site_files import SITE, edited, write_site

SOPRON = ROOT / "config" / "sopron.yaml"
DATE = ("--date", "2026-01-15")
BY_MQTT = edited({"csv: tariff.csv": "mqtt: site/prices"}, '  levels: {mqtt: "scada/{name}", unit: m3}\n')


def planned(*arguments, status=0, **more):
    done = run_command("plan", *arguments, "--json", **more)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def test_the_table_fits_the_terminal_and_the_files_are_written(tmp_path):
    files = ("--csv", tmp_path / "plan.csv", "--plot", tmp_path / "plan.svg")
    done = run_command("plan", SOPRON, *DATE, *files, env={"COLUMNS": "80"})
    assert done.returncode == 0, done.stderr
    assert "5830.00 EUR" in done.stdout
    assert max(map(len, done.stdout.splitlines())) <= 80
    assert "<svg" in (tmp_path / "plan.svg").read_text()
    with (tmp_path / "plan.csv").open(newline="") as file:
        steps = list(csv.DictReader(file))
    assert sum(float(s["price"]) * float(s["power_stations.E0.power_kw"]) for s in steps) == 5830


def test_the_hosts_zone_does_not_change_the_plan():
    east, west = (
        planned(SOPRON, "--date", "2026-10-25", env={"TZ": tz})
        for tz in ("Pacific/Kiritimati", "America/Adak")
    )
    assert (east["steps"], east["plan_id"]) == (west["steps"], west["plan_id"])
    assert (east["valid_from"], len(east["steps"])) == ("2026-10-25T00:00:00+02:00", 25)


def test_an_impossible_day_gives_a_recovery_plan_or_with_strict_none(tmp_path):
    site = write_site(tmp_path, edited({"max_kw: 60": "max_kw: 10"}))
    recovery, strict = planned(site, *DATE, status=3), planned(site, *DATE, "--strict", status=3)
    assert (recovery["status"], len(recovery["steps"]), recovery["lower_bound"]) == ("recovery", 24, None)
    assert "High" in {violation["element"] for violation in recovery["violations"]}
    assert (strict["status"], strict["steps"], strict["cost"]) == ("infeasible", [], None)


def test_options_win_over_the_site_file(tmp_path):
    site = write_site(tmp_path, SITE + "solver: {name: dp}\n")
    plan = planned(site, *DATE, "--solver", "milp", "--level", "Low=1100,5", "--level", "High = 500")
    first = plan["steps"][0]
    assert (plan["solver"]["name"], plan["inputs"]["levels"]) == ("milp", "measured")
    assert first["reservoirs"]["Low"]["volume_m3"] == 1100.5 + 40 - first["pumps"]["Lift"]["flow_m3h"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--date", "15/01/2026"], "write year-month-day"),
        (["--date", "9999-12-31"], "out of range"),
        (["--level", "R0"], "write NAME=M3"),
        (["--level", "R0=1", "--level", "R0=2"], "given twice"),
        (["--level", "R0=nan"], "not a finite number"),
        (["--time-limit", "0"], "is no time limit"),
        (["--solver", "magic"], "dp-lp"),
        (["--tariff", "absent.csv"], "absent.csv"),
        (["--plot", "plan.gif"], ".png"),
        (["--csv", "absent/plan.csv"], "cannot be written"),
    ],
)
def test_bad_usage_is_explained_on_standard_error(tmp_path, arguments, expected):
    done = run_command("plan", SOPRON, *arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert expected in done.stderr
    assert "Traceback" not in done.stderr


def test_inputs_by_mqtt_come_from_the_retained_messages(tmp_path, broker):
    broker.publish("site/prices", "time,price\n00:00,0.25\n12:00,0.25\n", retain=True)
    broker.publish("scada/High", "700", retain=True)
    plan = planned(write_site(tmp_path, f"{BY_MQTT}mqtt: {{host: {broker.host}, port: {broker.port}}}\n"))
    first = plan["steps"][0]
    assert first["price"] == 0.25
    assert first["reservoirs"]["High"]["volume_m3"] == 700 - 40 + first["pumps"]["Lift"]["flow_m3h"]
    assert {"level_age_unknown", "levels_assumed"} <= {warning["code"] for warning in plan["warnings"]}


def test_without_the_broker_prices_are_an_error_and_levels_a_warning(tmp_path):
    site = write_site(tmp_path, f"{BY_MQTT}mqtt: {{host: 127.0.0.1, port: {free_port()}}}\n")
    done = run_command("plan", site)
    assert (done.returncode, "give a file with --tariff" in done.stderr) == (2, True)
    plan = planned(site, "--tariff", tmp_path / "tariff.csv")
    assert (plan["inputs"]["levels"], plan["warnings"][0]["code"]) == ("assumed", "reading_unusable")


def hard_site(folder):
    """A chain of tanks with odd flows, whose optimum takes far longer to prove than the test waits."""
    tanks = "".join(f"  T{n}: {{max_m3: 3000, initial_m3: 900, end_min_m3: 900}}\n" for n in range(24))
    states = "[{{flow_m3h: 0, power_kw: 0}}, {{flow_m3h: {}, power_kw: {}}}, {{flow_m3h: {}, power_kw: {}}}]"
    pumps = "".join(
        f"  P{n}: {{from: T{n}, to: {f'T{n - 1}' if n else 'High'}, power_station: Grid, "
        f"states: {states.format(67.3 + 1.7 * n, 9.1 + n / 7, 131.9 + 2.3 * n, 19.3 + n / 3)}}}\n"
        for n in range(24)
    )
    changes = {"reservoirs:\n": "reservoirs:\n" + tanks, "pumps:\n": "pumps:\n" + pumps, "from: T23, ": ""}
    return write_site(
        folder,
        edited(changes | {"step_minutes: 60": "step_minutes: 15", "max_kw: 60": "max_kw: 500"}),
    )


def test_a_terminal_shows_progress_and_ctrl_c_prints_the_best_plan_so_far(tmp_path):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "planner", "plan", hard_site(tmp_path), "--json", "--time-limit", "120"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal) as process:
        try:
            os.close(terminal)
            shown = b""
            while b"best " not in shown:
                assert select.select([screen], [], [], 300)[0], shown
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            printed = process.communicate(timeout=120)[0]
        finally:
            process.kill()
            os.close(screen)
    assert (process.returncode, json.loads(printed)["status"]) == (130, "feasible")


def test_verbose_tells_a_pipe_what_the_search_did_and_leaves_the_json_alone(tmp_path):
    site = write_site(tmp_path)
    quiet, done = run_command("plan", site, "--json"), run_command("plan", site, "--json", "--verbose")
    assert quiet.stderr == ""
    plan = json.loads(done.stdout)
    assert plan["plan_id"] == json.loads(quiet.stdout)["plan_id"]
    last_figures = dict(re.findall(f"^{SEARCH_LINE}$", done.stderr, re.MULTILINE))
    assert float(last_figures["plan"]) == pytest.approx(plan["cost"], abs=0.01)
    assert float(last_figures["bound"]) == pytest.approx(plan["lower_bound"], abs=0.01)


def test_verbose_says_that_it_is_the_margins_that_no_plan_can_keep(tmp_path):
    for name in ("sopron.yaml", "sopron-demand.csv", "sopron-tariff.csv"):
        text = (ROOT / "config" / name).read_text()
        (tmp_path / name).write_text(text.replace("R1: {", "R1: {margin_m3: 600, "))
    done = run_command("plan", tmp_path / "sopron.yaml", "--verbose")
    assert done.returncode == 0
    assert re.search("(?s)with the margins as limits.*no plan exists.*recovery", done.stderr)


def test_on_a_terminal_verbose_lines_stand_apart_from_the_progress_line(tmp_path):
    screen, terminal = pty.openpty()
    options = ["--json", "--verbose", "--time-limit", "120"]
    command = [sys.executable, "-m", "planner", "plan", hard_site(tmp_path), *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal) as process:
        try:
            os.close(terminal)
            shown = ""
            while not re.search(f"(?s)Ctrl-C.*{SEARCH_LINE}.*Ctrl-C", shown):
                assert select.select([screen], [], [], 300)[0], shown
                shown += os.read(screen, 4096).decode()
        finally:
            process.kill()
            os.close(screen)
    # What stays of a row is what follows its last carriage return, by when the progress line is wiped.
    *rows, _unfinished = (row.split("\r") for row in shown.split("\r\n"))
    assert any(re.fullmatch(SEARCH_LINE, row[-1]) for row in rows)
    assert all("Ctrl-C" not in row[-1] and (len(row) == 1 or row[-2].isspace()) for row in rows)
