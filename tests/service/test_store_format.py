"""A store that the first release wrote, with every kind of element, rule and input, must open whole."""

import json
import sqlite3
from contextlib import closing
from dataclasses import is_dataclass
from inspect import Parameter, signature
from pathlib import Path
from typing import get_args, get_type_hints

import pytest

from planner.ingest.readings.reading import Reading
from planner.model.elements import Pump, Well
from planner.model.hydraulics import ModelFile
from planner.model.plan import Plan
from planner.model.problem import Problem
from planner.planning.state.cycle_state import CycleState
from planner.service.commands import Commands
from planner.service.intake.intake import Intake
from planner.service.metrics import Counters
from planner.service.store import documents
from planner.service.store.database import Database
from planner.service.store.documents import ADDED_KEYS, KEYS, dump_document, keys_of, load_document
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


@pytest.fixture
def first_keys_only(monkeypatch):
    """What is written under the first release's keys must equal what that release wrote."""
    monkeypatch.setattr(documents, "ADDED_KEYS", {})


def stored_classes(kind):
    """Yield each dataclass and named tuple that a value of this type can hold, at any depth."""
    parts = get_args(kind)
    if isinstance(kind, type) and (is_dataclass(kind) or hasattr(kind, "_fields")):
        yield kind
        parts = get_type_hints(kind).values()
    for part in parts:
        yield from stored_classes(part)


STORED_CLASSES = sorted(set(stored_classes(CycleState | Reading)), key=str)


@pytest.mark.parametrize("kind", STORED_CLASSES, ids=lambda kind: kind.__name__)
def test_every_field_of_a_stored_class_has_one_key(kind):
    name, where = kind.__name__, "in planner/service/store/documents.py"
    fields = list(signature(kind).parameters)
    if kind is Well:
        fields.remove("source")  # every link has the field, but a well's is always None
    if kind is ModelFile:
        fields.remove("text")  # it is kept once, apart from the documents
    assert kind in KEYS, f'{name} is stored. Add `{name}: _keys("{" ".join(fields)}"),` to KEYS {where}'
    keys = keys_of(kind)
    for key, attribute in keys.items():
        assert attribute in fields, (
            f'{name}.{attribute} is gone. If it was renamed, keep its key: `{key}="its_new_name"` {where}'
        )
    for field in fields:
        assert field in keys.values(), (
            f'{name}.{field} is not stored. Add `{name}: _keys("{field}"),` to ADDED_KEYS {where}'
        )
    assert len(keys) == len(fields), f"A field of {name} has two keys {where}"


def test_every_added_field_has_a_default_for_older_stores():
    for kind, keys in ADDED_KEYS.items():
        for attribute in keys.values():
            default = signature(kind).parameters[attribute].default
            assert default is not Parameter.empty, f"Give {kind.__name__}.{attribute} a default"


def test_an_added_field_is_stored_and_an_older_document_loads_its_default(records, monkeypatch):
    first = {key: attribute for key, attribute in KEYS[Pump].items() if attribute != "start_cost"}
    problem = load_document(Problem, records[1].problem)
    monkeypatch.setitem(KEYS, Pump, first)
    older = dump_document(problem)
    monkeypatch.setitem(ADDED_KEYS, Pump, ADDED_KEYS.get(Pump, {}) | {"cost_of_a_start": "start_cost"})
    assert (problem.pumps[0].start_cost, load_document(Problem, older).pumps[0].start_cost) == (0.5, 0)
    assert '"cost_of_a_start":0.5' in dump_document(problem)
    assert load_document(Problem, dump_document(problem)) == problem


@pytest.mark.usefixtures("first_keys_only")
def test_the_cycles_state_is_written_again_as_it_was_read(state):
    assert json.loads(dump_document(load_document(CycleState, state["memory"]))) == json.loads(
        state["memory"]
    )


def test_an_ordinary_plans_steps_gain_no_key_which_the_first_release_would_refuse(state):
    written, read = (
        json.loads(text)["memory"]["current"]["plan"]["steps"]
        for text in (dump_document(load_document(CycleState, state["memory"])), state["memory"])
    )
    assert written == read


@pytest.mark.usefixtures("first_keys_only")
def test_the_commands_are_written_again_as_they_were_read(state):
    assert json.loads(Commands(state["commands"]).dump()) == json.loads(state["commands"])


@pytest.mark.usefixtures("first_keys_only")
def test_every_input_is_written_again_as_it_was_read(site, state):
    intake = Intake(load_site(site.path), 14, Counters("sopron"))
    intake.restore(state)
    stored = {key: json.loads(state[key]) for key in state.keys() - {"memory", "commands", "trails"}}
    assert len(stored) == 7
    assert {held.key: json.loads(held.dump()) for held in intake.inputs} == stored, (
        "An input's stored keys have changed. Write the old ones in the `to_dict` that builds them"
    )


@pytest.mark.usefixtures("first_keys_only")
def test_every_past_plan_and_its_problem_are_written_again_as_they_were_read(records):
    for record in records.values():
        assert json.loads(dump_document(load_document(Problem, record.problem))) == json.loads(record.problem)
        for document in map(json.loads, (record.summary, record.plan)):
            assert Plan.from_dict(document).to_dict() == document


@pytest.mark.parametrize("broker_retains_the_inputs", [False, True])
def test_the_service_resumes_and_plans_again_only_for_a_corrected_price(
    site, records, broker, step, broker_retains_the_inputs
):
    if broker_retains_the_inputs:
        for topic, payload in json.loads((RICH / "retained.json").read_text()).items():
            broker.publish(topic, payload, retain=True)
    service = step(site, SOON_AFTER_ITS_LAST_WRITE)
    service.settle()
    service.settle()
    assert "afresh" not in service.text
    assert retained(broker, "plan/current").text == records[3].plan
    # The yard lacks one price tomorrow. The release drew a straight line there, but the price before holds.
    old, new = json.loads(records[4].plan), retained(broker, "plan/next").json()
    assert (new["revision"], service.service.snapshot.history[0][1]) == (5, "the prices have changed")
    prices = [
        [(name, load["price"]) for step in plan["steps"] for name, load in step["power_stations"].items()]
        for plan in (old, new)
    ]
    changed = [pair for pair in zip(*prices, strict=True) if pair[0] != pair[1]]
    assert changed == [(("yard", 0.125), ("yard", 0.1))]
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
