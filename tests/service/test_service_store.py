import errno
import json
import os
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random

import pytest

from planner.model.errors import InputError
from planner.service.metrics import Counters
from planner.service.store.database import Database, Record, store_path
from planner.service.store.store import Store
from planner.site.settings import StoreSettings
from tests.servers import run_command
from tests.service.rig import retained

START = datetime(2026, 1, 1, tzinfo=UTC)
FORMAT_1 = Path(__file__).with_name("store-format-1")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state/sopron.sqlite3"


@pytest.fixture
def open_store(path, cleanup):
    def start(**settings):
        store = Store(path, StoreSettings(**settings), Counters("sopron"))
        cleanup.callback(store.close)
        store.load(lambda state, _: [json.loads(document) for document in state.values()], 10)
        return store

    return start


def add(store, revision, day=0, plan="{}"):
    store.add(Record(revision, START + timedelta(days=day), "a test", str(revision), plan, "{}"))
    store.flush()


def revisions(path):
    with closing(Database(path)) as database:
        return [int(summary) for summary, _ in reversed(database.summaries(-1))]


def test_plans_past_their_retention_go(open_store, path):
    store = open_store(retention_days=3)
    for day in range(10):
        add(store, day + 1, day)
    assert revisions(path) == [7, 8, 9, 10]


def test_a_clock_that_is_years_ahead_does_not_empty_the_history(open_store, path):
    store = open_store()
    for revision in range(1, 31):
        add(store, revision)
    add(store, 31, day=5000)
    assert revisions(path) == list(range(11, 32))


def test_the_store_stops_growing_at_its_size_limit(open_store, path):
    store = open_store(max_megabytes=1)
    for revision in range(1, 31):
        add(store, revision, plan=Random(revision).randbytes(100_000).hex())
    assert store.size_bytes < 1_300_000
    assert revisions(path)[-1] == 30


@pytest.mark.parametrize("damage", ["truncated", "scribbled", "foreign", "unreadable row"])
def test_a_damaged_store_is_set_aside_unchanged(open_store, path, damage):
    store = open_store()
    store.put("memory", "not JSON" if damage == "unreadable row" else "{}")
    add(store, 7, plan=Random(0).randbytes(50_000).hex())
    store.close()
    sound = path.read_bytes()
    if damage == "foreign":
        path.unlink()
        with closing(sqlite3.connect(path)) as other:
            other.execute("CREATE TABLE recipes (name)")
    elif damage != "unreadable row":
        path.write_bytes(
            sound[:6000] if damage == "truncated" else sound[:4096] + b"\xff" * 8192 + sound[12288:]
        )
    damaged = path.read_bytes()

    store = open_store()
    assert [aside.read_bytes() for aside in store.damaged_files] == [damaged]
    assert (store.last_revision, store.state) == (7, {})
    add(store, 8)
    assert (revisions(path), store.trouble) == ([8], None)


def test_damage_while_it_runs_loses_nothing_that_is_still_needed(open_store, path):
    store = open_store()
    store.put("commands", "[1]")
    add(store, 1)
    path.write_bytes(b"\xff" * path.stat().st_size)
    add(store, 2)
    store.close()
    assert (open_store().state, revisions(path)) == ({"commands": "[1]"}, [2])


def test_a_state_folder_that_is_deleted_is_made_and_locked_again(open_store, path):
    add(store := open_store(), 1)
    shutil.rmtree(path.parent)
    add(store, 2)
    add(store, 3)
    assert revisions(path) == [2, 3]
    with pytest.raises(InputError, match="another instance"):
        open_store()


def test_a_disk_that_has_turned_read_only_does_not_stop_a_start(open_store, monkeypatch):
    def read_only(path, flags, *mode, real=os.open):
        if flags & os.O_RDWR:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        return real(path, flags, *mode)

    add(store := open_store(), 1)
    store.close()
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", read_only)
        store = open_store()
        with pytest.raises(InputError, match="another instance"):
            open_store()
    add(store, 2)
    assert int(store.path.with_suffix(".lock").read_text()) == 2


def test_a_store_of_a_later_format_is_refused_and_left_alone(open_store, path):
    open_store().close()
    with closing(sqlite3.connect(path)) as later:
        later.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    with pytest.raises(InputError, match="has format 99"):
        open_store()
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("managed", "given", "folder"),
    [
        (None, None, "/etc/site/state"),
        (None, "data", "/etc/site/data"),
        ("/var/lib/a", None, "/var/lib/a"),
        ("/var/lib/a:/var/lib/b", "data", "/var/lib/a/data"),
        ("/var/lib/a", "/srv/data", "/srv/data"),
    ],
)
def test_the_store_lies_where_systemd_or_the_site_file_says(monkeypatch, managed, given, folder):
    monkeypatch.setenv("STATE_DIRECTORY", managed or "")
    assert store_path("x", Path("/etc/site/site.yaml"), given and Path(given)) == Path(folder, "x.sqlite3")


@pytest.fixture
def old_site(broker, make_site):
    """A store written by the first release. It is never made again: every release must open it."""
    site = make_site(broker, **json.loads((FORMAT_1 / "keys.json").read_text()))
    site.store.parent.mkdir()
    with closing(sqlite3.connect(site.store)) as database:
        database.executescript((FORMAT_1 / "store.sql").read_text())
    return site


def test_the_service_resumes_from_a_store_of_format_1(old_site, broker, step):
    service = step(old_site, "2026-01-14T15:01")
    service.settle()
    assert service.plan("next").inputs.tariff == "received"
    assert retained(broker, "plan/next").json()["revision"] == 2
    assert (old_site.metric("level_measured_m3"), old_site.metric("outages")) == (450, 1)
    assert old_site.metric("store_damaged_files") == 0
    assert service.service.coordinator.store.state.keys() >= {"inputs.tariff", "inputs.pump_states"}


def test_a_site_file_that_the_cycle_refuses_is_not_taken_for_a_damaged_store(old_site):
    before = old_site.store.read_bytes()
    old_site.write(horizon={"hours": 48})
    done = run_command("run", old_site.path)
    assert (done.returncode, old_site.store.read_bytes()) == (2, before)
    assert "horizon.hours" in done.stderr


def test_a_past_plan_is_listed_shown_and_solved_again(old_site):
    listed = json.loads(run_command("history", "list", old_site.path, "--json").stdout)
    assert [(row["revision"], bool(row["cause"])) for row in listed] == [(2, True), (1, True)]
    shown = json.loads(run_command("history", "show", old_site.path, listed[0]["plan_id"], "--json").stdout)
    (old_site.folder / "demand.csv").unlink()
    again = run_command("history", "solve", old_site.path, 2, "--json")
    assert (again.returncode, json.loads(again.stdout)["cost"]) == (0, shown["cost"])
    missing = run_command("history", "show", old_site.path, 3)
    assert (missing.returncode, missing.stdout) == (2, "")
    assert "holds no plan 3" in missing.stderr
