import re
from datetime import UTC, date, datetime

import pytest
import yaml

from planner import load_problem
from planner.cli.init import init
from planner.hydraulics.simulator import EpanetSimulator
from planner.model.errors import InputError
from planner.model.limits import LimitKind
from planner.reports.check import Review
from planner.site.loader import load_site
from tests.model_sites import MONDAY, NO_PRICES, write_model, write_model_site
from tests.servers import run_command

ANY_DAY = date(2031, 7, 17)
BYPASS = {
    "[PUMPS]": "Bypass Intake Main 10 100 120 0 Closed\n[PUMPS]",
    "[STATUS]": "LINK Bypass CLOSED IF NODE Tower BELOW 2.9\nLINK Ring OPEN AT TIME 3\n[STATUS]",
}


@pytest.fixture
def started(tmp_path, capsys):
    """Runs `init` on a changed model, and gives the site file's data and what was printed."""

    def start(changes=None):
        init(tmp_path / "new", write_model(tmp_path, changes))
        printed = " ".join(capsys.readouterr().out.split())
        return yaml.safe_load((tmp_path / "new/site.yaml").read_text("utf-8")), printed

    return start


def broken_by_own_controls(site, day=ANY_DAY):
    return {breach.kind for breach in EpanetSimulator(load_problem(site, day)).baseline.breaches}


def reviewed(site):
    return " ".join(Review(load_site(site), MONDAY, datetime.now(UTC)).text().split())


def test_init_copies_a_model_and_gives_one_without_prices_a_tariff_for_any_date(tmp_path):
    model = write_model(tmp_path, NO_PRICES)
    done = run_command("init", "my site", "--model", model, cwd=tmp_path)
    assert (done.returncode, "tariff.csv is a sample" in done.stdout) == (0, True)
    assert (tmp_path / "my site/town.inp").read_bytes() == model.read_bytes()
    problem = load_problem(tmp_path / "my site/site.yaml", ANY_DAY)
    assert (problem.warnings, min(problem.price), max(problem.price)) == ((), 0.078, 0.186)


def test_the_site_follows_the_models_clock_units_and_prices(started, tmp_path):
    site, _ = started({"Units CMH": "Units GPM", "ClockTime 0:00": "ClockTime 7 AM", "11.283791671": "60"})
    assert (site["horizon"]["start"], site["hydraulics"]["step_minutes"]) == ("07:00", 15)
    assert site["display"] == {"volume": "MG", "flow": "gpm", "level": "ft"}
    assert "min_pressure_psi" in site["hydraulics"]
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == ["site.yaml", "town.inp"]


def test_a_pressure_that_the_own_controls_break_gets_a_limit_that_they_keep(started, tmp_path):
    site, printed = started({"Hill 20 18": "Hill 47 18"})
    assert site["hydraulics"]["min_pressure_m"] == {"default": 15, "Hill": -7}
    assert "own controls the pressure falls below 15 m at 1 junction, and is negative at 1" in printed
    assert broken_by_own_controls(tmp_path / "new/site.yaml") <= {LimitKind.END_BELOW_MIN}


def test_a_tank_that_starts_empty_starts_half_full(started):
    site, printed = started({"Tower 40 3 1": "Tower 40 1 1"})
    assert (site["reservoirs"], "starts tank Tower empty" in printed) == ({"Tower": {"initial_m": 3.5}}, True)


def test_a_tank_that_starts_full_gets_a_lower_end_target_and_check_warns_without_one(started, tmp_path):
    full = {"Tower 40 3 1": "Tower 40 6 1", "ABOVE 4": "ABOVE 7", "BELOW 2.9": "BELOW 6.5"}
    site, printed = started(full)
    assert site["reservoirs"] == {"Tower": {"end_min_m": 5.75}}
    assert "They give up 5% of all tanks' range" in printed
    assert "must end the day full" not in reviewed(tmp_path / "new/site.yaml")
    assert "tank Tower must end the day full" in reviewed(write_model_site(tmp_path, "", full))


def test_a_tank_that_no_pump_can_fill_gets_an_end_target_that_it_reaches(started, tmp_path):
    cistern = {
        "[PIPES]": "Cistern 60 5 0 6 11.283791671 0\n[PIPES]\nDrain Cistern Farm 10 100 120",
        "[RESERVOIRS]": "Farm 30 5 Flat\n[RESERVOIRS]",
    }
    site, _ = started(cistern)
    assert site["reservoirs"] == {"Tower": {}, "Cistern": {"end_min_m": pytest.approx(3.5, abs=0.011)}}


def test_many_tanks_that_start_nearly_full_get_end_targets_that_the_own_controls_reach(started, tmp_path):
    more = "".join(f"T{n} 40 5.8 1 6 8 0\n" for n in (1, 2)) + "[PIPES]\n"
    more += "".join(f"P{n} T{n} Town 900 150 120\n" for n in (1, 2))
    site, _ = started({"Tower 40 3": "Tower 40 5.8", "[PIPES]\n": more})
    assert [list(keys) for keys in site["reservoirs"].values()] == [["end_min_m"]] * 3
    assert broken_by_own_controls(tmp_path / "new/site.yaml") == set()


def test_controls_that_leave_a_tank_empty_do_not_set_the_limits(started):
    site, printed = started({"LINK Lift OPEN IF NODE Tower BELOW 2.9": "LINK Lift CLOSED AT TIME 0"})
    assert (site["hydraulics"]["min_pressure_m"], site["reservoirs"]) == ({"default": 15}, {"Tower": {}})
    assert "the limits come from a run with all pumps on" in printed


def test_a_demand_that_no_pumping_can_meet_is_said_first_and_lowers_no_end_target(started):
    site, printed = started({"Town 10 36": "Town 10 360"})
    said = printed.partition("town.inp ")[2]
    assert said.startswith("Expect only recovery plans") and "tank Tower ran empty" in said
    assert site["reservoirs"] == {"Tower": {}}


def test_a_small_tank_gets_short_steps(started):
    site, _ = started({"11.283791671": "4"})
    assert (site["horizon"]["step_minutes"], site["hydraulics"]["step_minutes"]) == (15, 10)


def test_a_distant_pipe_that_switches_with_a_pump_is_scheduled(started):
    controls = "LINK Ring CLOSED IF NODE Tower BELOW 2.9\nLINK Ring OPEN IF NODE Tower ABOVE 4\n[STATUS]"
    assert started({"[STATUS]": controls})[0]["valves"] == {"Ring": {}}


def test_a_bypass_is_scheduled_and_every_optional_line_is_valid(started, tmp_path):
    assert started(BYPASS)[0]["valves"] == {"Bypass": {}}
    path = tmp_path / "new/site.yaml"
    path.write_text(re.sub(r"(?m)^( *)#: ", r"\1", path.read_text()))
    assert list(load_site(path).valves) == ["Bypass", "Ring"]


@pytest.mark.parametrize("name", ["NO", "1e3", "#1:'x'", "Víz\u00a0mű\u2028", "\u201cq\u201d", "$site", "<<"])
def test_any_id_is_written_as_itself(started, tmp_path, name):
    site, _ = started({"Tower": name, "Lift": name, "Hill 20": "Hill 47", "Hill": name + "2"})
    assert (list(site["reservoirs"]), list(site["pumps"])) == ([name], [name, "Spare"])
    assert load_site(tmp_path / "new/site.yaml").hydraulics.min_pressure_m[name + "2"] == -7


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Falling Tower Town": "Falling Tower Twon"}, "town.inp:13: undefined node Twon"),
        ({"[TANKS]\nTower 40 3 1 6 11.283791671 0": "Tower 43", "[CONTROLS]": "[TITLE]"}, "has no tank"),
        ({"[PUMPS]": "[TITLE]", "[CONTROLS]": "[TITLE]", "[STATUS]": "[TITLE]", **NO_PRICES}, "has no pump"),
    ],
)
def test_a_model_that_cannot_be_planned_leaves_nothing_behind(started, tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        started(changes)
    assert not (tmp_path / "new").exists()


def test_a_model_in_the_folder_is_used_in_place_and_no_other_is_overwritten(tmp_path):
    model = write_model(tmp_path)
    init(tmp_path, model)
    (tmp_path / "other").mkdir()
    (tmp_path / "other/town.inp").write_text("mine")
    with pytest.raises(InputError, match=r"town\.inp: exists already"):
        init(tmp_path / "other", model)
    assert [path.read_text() for path in (tmp_path / "other").iterdir()] == ["mine"]


@pytest.mark.parametrize("command", [init, load_site])
def test_a_model_in_the_place_of_a_folder_or_a_site_file_is_told_of_the_option(tmp_path, command):
    with pytest.raises(InputError, match=r"town\.inp: this is a model; .*init FOLDER --model"):
        command(write_model(tmp_path))


def test_check_says_how_the_model_was_understood(tmp_path):
    more = (
        "  step_minutes: 10\n  min_pressure_m: {Hill: 30}\nreservoirs: {Tower: {min_m: 2}}\n"
        "pumps: {Lift: {speeds: [0.9, 1]}}\ndemands: {Town: {pattern: Day}}\n"
        "inputs: {demand: {csv: demand.csv, unit: m3/h}}"
    )
    text = reviewed(write_model_site(tmp_path, more, BYPASS))
    expected = (
        "town.inp: 4 junctions, 1 source, 1 tank, 2 pumps; in CMH and metres",
        "time zero is Monday at 00:00 in Europe/Budapest",
        "hydraulic step: 10 min (its own is 30 min)",
        "tank Tower (1 to 6 m, 600 m3 when full): kept from 2 m to 6 m; starts at 3 m, end target 3 m",
        "pump Lift, scheduled at speeds 0.9, 1",
        "the plan replaces: those of Lift those that stay: those of Ring, Bypass",
        "demand Town replaces pattern Day, which has a mean of 36 m3/h over 24 h",
        "its prices: 0.1 to 0.6 per kWh, taken as EUR for all pumps",
        "warning: under its own controls, the pressure was too low at junction Hill",
        "note: the model never runs pump Spare",
        "note: Bypass keeps its controls beside pump Lift",
    )
    assert [words for words in expected if words not in text] == []


def test_check_says_that_demand_is_pressure_driven(tmp_path):
    site = write_model_site(tmp_path, "", {"Units CMH": "Units CMH\nDemand Model PDA"})
    assert "in CMH and metres; demand is pressure-driven" in reviewed(site)


def test_check_names_what_is_doubtful_in_the_prices_and_the_automatic_pumps(tmp_path):
    changes = {"Global Pattern Peak": "Demand Charge 5", "Price 0.1": "Price 12", "Price 0.2": "Price 12"}
    text = reviewed(write_model_site(tmp_path, "pumps: {Spare: {automatic: true}}", changes))
    expected = (
        "12 EUR/kWh, which is very high",
        "the same all day",
        "demand charge is not used",
        "ever switches the automatic pump Spare",
    )
    assert [words for words in expected if words not in text] == []
