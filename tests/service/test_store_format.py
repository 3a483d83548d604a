"""A store that the first release wrote, with every kind of element, rule and input, must open whole."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from planner.model.plan import Plan
from planner.service.commands import Commands
from planner.service.intake.intake import Intake
from planner.service.metrics import Counters
from planner.service.store.database import Database
from planner.service.store.documents import dump_memory, dump_problem, load_memory, load_problem_json
from planner.site.loader import load_site
from tests.servers import run_command
from tests.service.rig import retained

RICH = Path(__file__).with_name("store-format-1-rich")
SOON_AFTER_ITS_LAST_WRITE = "2026-01-14T20:32"
REVISIONS = (1, 2, 3, 4)


@pytest.fixture
def site(broker, make_site):
    site = make_site(broker, **json.loads((RICH / "keys.json").read_text()))
    site.store.parent.mkdir()
    with closing(sqlite3.connect(site.store)) as database:
        database.executescript((RICH / "store.sql").read_text())
    return site


@pytest.fixture
def state(site):
    with closing(Database(site.store)) as database:
        return database.state()


@pytest.fixture
def records(site):
    with closing(Database(site.store)) as database:
        return {revision: database.record(revision) for revision in REVISIONS}


def test_the_cycles_state_is_written_again_as_it_was_read(state):
    assert json.loads(dump_memory(load_memory(state["memory"]))) == json.loads(state["memory"])


def test_the_commands_are_written_again_as_they_were_read(state):
    assert json.loads(Commands(state["commands"]).dump()) == json.loads(state["commands"])


def test_every_input_is_written_again_as_it_was_read(site, state):
    intake = Intake(load_site(site.path), 14, Counters("sopron"))
    intake.restore(state)
    stored = {key: json.loads(state[key]) for key in state.keys() - {"memory", "commands", "trails"}}
    assert len(stored) == 7
    assert {held.key: json.loads(held.dump()) for held in intake.inputs} == stored


def test_every_past_plan_and_its_problem_are_written_again_as_they_were_read(records):
    for record in records.values():
        assert json.loads(dump_problem(load_problem_json(record.problem))) == json.loads(record.problem)
        for document in map(json.loads, (record.summary, record.plan)):
            assert Plan.from_dict(document).to_dict() == document


@pytest.mark.parametrize("broker_retains_the_inputs", [False, True])
def test_the_service_resumes_without_planning_again(site, records, broker, step, broker_retains_the_inputs):
    if broker_retains_the_inputs:
        for topic, payload in json.loads((RICH / "retained.json").read_text()).items():
            broker.publish(topic, payload, retain=True)
    service = step(site, SOON_AFTER_ITS_LAST_WRITE)
    service.settle()
    service.settle()
    assert "afresh" not in service.text
    assert "Revision" not in service.text
    assert retained(broker, "plan/current").text == records[3].plan
    assert retained(broker, "plan/next").text == records[4].plan
    assert (site.metric("outages"), site.metric("store_damaged_files")) == (4, 0)
    assert site.metric("level_measured_m3", reservoir="tower") == 462
    assert [volume_m3 for _, volume_m3 in service.service.snapshot.trails["tower"]] == [450, 462]


def test_its_history_is_listed_shown_and_solved_again(site, records):
    listed = json.loads(run_command("history", "list", site.path, "--json").stdout)
    assert [(row["revision"], row["cause"]) for row in listed] == [
        (n, records[n].cause) for n in (4, 3, 2, 1)
    ]
    shown = json.loads(run_command("history", "show", site.path, 3, "--json").stdout)
    assert shown == json.loads(records[3].plan)
    assert shown["violations"] and shown["warnings"]
    again = run_command("history", "solve", site.path, 3, "--json")
    solved = json.loads(again.stdout)
    assert (again.returncode, solved["status"]) == (3, "recovery")
    assert solved["cost"] == pytest.approx(shown["cost"], abs=0.01)
