"""The real service on a site with an EPANET model."""

import json
import re
import signal
import sqlite3
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from planner.hydraulics import process
from planner.model.hydraulics import ModelFile
from planner.planning.state import engine_watch
from planner.service import worker
from planner.service.metrics import Counters
from planner.service.store.database import Database, Record
from planner.service.store.store import Store
from planner.site.settings import StoreSettings
from tests.planning.model_town import forced, hillford_keys
from tests.servers import http_get, run_command
from tests.service.rig import TOPICS, retained

EVENING = "2026-01-14T20:10"
TOWER, BOOSTER = "T+1/#", "~@B/1+%"
AUTOMATIC = {"automatic": True, "max_starts": None}


def with_odd_ids(model):
    return re.sub(r"\bTower\b", TOWER, re.sub(r"\bBooster\b", BOOSTER, model))


@pytest.fixture
def model_site(make_site, broker):
    def make(edit=lambda model: model, mqtt=None, **changes):
        site = make_site(broker)
        keys = hillford_keys(site.folder, edit, **{"forced": forced(Works1=1, Works2=0, Booster=1)} | changes)
        keys["inputs"]["levels"] = {"mqtt": "scada/{name}/level", "unit": "m"}
        site.keys = keys | {key: site.keys[key] for key in ("site", "mqtt", "metrics")}
        site.write(mqtt={"setpoints": True, "schedules": True, "commands": True})
        return site

    return make


def models(path):
    with closing(sqlite3.connect(path)) as database:
        return [digest for (digest,) in database.execute("SELECT digest FROM models")]


def command(service, broker, **keys):
    answers = broker.subscribe(f"{TOPICS}/command/result")
    broker.publish(
        f"{TOPICS}/command", json.dumps({"id": str(keys), "issued_at": service.now.isoformat(), **keys})
    )
    return service.until(lambda: answers.on(f"{TOPICS}/command/result"))[0].json()


def test_any_id_has_its_topics_and_each_link_its_kind_of_order(model_site, broker, step):
    site = model_site(
        with_odd_ids,
        reservoirs={"Tower": None},
        pumps={"Booster": None, BOOSTER: {"speeds": [0.9, 1]}, "Works2": AUTOMATIC},
        valves={"Low3": {}},
        forced=forced(Works1=1, Low3=1, **{BOOSTER: 1}),
    )
    service = step(site, EVENING)
    service.settle()
    service.receive(broker, "scada/T%2B1%2F%23/level", "4.0", "levels")
    service.settle()
    assert site.metric("level_measured_m3", reservoir=TOWER) == pytest.approx(452.4, abs=0.1)
    booster, valve = (retained(broker, f"setpoint/{name}").json() for name in ("~@B%2F1%2B%25", "Low3"))
    assert (booster["state"], booster["speed"], valve["state"], "speed" in valve) == (1, 0.9, 1, False)
    schedule = retained(broker, "schedule/~@B%2F1%2B%25").json()
    assert (schedule["element"], [change["speed"] for change in schedule["changes"]]) == (BOOSTER, [0.9])
    assert "Works2 is automatic" in command(service, broker, action="outage", element="Works2")["message"]
    assert command(service, broker, action="outage", element="Low3")["accepted"]
    service.settle()
    assert retained(broker, "setpoint/Low3").json()["state"] == 0
    assert retained(broker, "plan/current").json()["steps"][0]["valves"]["Low3"] == {
        "state": 0,
        "flow_m3h": 0,
    }


def test_a_reload_takes_a_changed_model_and_a_restart_survives_its_loss(model_site, broker, step):
    site = model_site()
    model, service = site.folder / "hillford.inp", step(site, EVENING)
    service.settle()
    first, text = service.plan("current"), model.read_text()

    def reload(outcome, count):
        service.service.reload()
        service.until(lambda: site.metric("reloads_total", outcome=outcome) == count)
        service.settle()

    reload("ok", 1)
    model.write_text(text.replace("Main2        MillRoad", "Main2        Nowhere"))
    reload("failed", 1)
    assert service.plan("current") is first
    model.write_text(text.replace("Large        70  66", "Large        70  70"))
    reload("ok", 2)
    second = service.plan("current")
    assert second.revision == first.revision + 1 and second.energy_kwh != pytest.approx(
        first.energy_kwh, rel=0.01
    )
    service.end()
    with closing(Database(site.store)) as database:
        assert "Hospital" not in database.state()["memory"].replace('"Hospital"', "")
    assert len(models(site.store)) == 2

    model.unlink()
    again = step(site, service.now)
    again.settle()
    assert again.plan("current") == second and site.is_ready()
    assert "copy of hillford.inp stands in" in http_get(site.port, "/")[1].replace("&#x27;", "'")
    solved = json.loads(run_command("history", "solve", site.path, first.revision, "--json").stdout)
    assert solved["cost"] == pytest.approx(first.cost)


@pytest.mark.parametrize("fault", ["crashes", "hangs"])
def test_the_service_keeps_its_orders_while_the_engine_fails_and_then_recovers(
    model_site, broker, step, monkeypatch, fault
):
    site = model_site()
    service = step(site, EVENING)
    service.settle()
    for name in ("SLOW_SECONDS", "PAUSE_SECONDS"):
        monkeypatch.setattr(engine_watch, name, 0.05)
    monkeypatch.setattr(service.service.coordinator._engine, "_patience_seconds", 0.5)
    plan, call = service.plan("current"), process.call
    with monkeypatch.context() as patch:
        number = signal.SIGSEGV if fault == "crashes" else signal.SIGSTOP
        patch.setattr(
            process, "call", lambda model, *_, **__: call(model, signal.raise_signal, number, seconds=1)
        )
        service.until(lambda: "EPANET has failed" in service.text)
        assert (
            "EPANET has failed" in http_get(site.port, "/")[1] and http_get(site.port, "/healthz")[0] == 200
        )
        assert site.metric("engine_healthy") == 0
        service.now += timedelta(hours=1)
        service.settle()
        assert service.plan("current") is plan
        assert retained(broker, "setpoint/Booster").json()["valid_from"] == "2026-01-14T21:00:00+01:00"
    service.until(lambda: "EPANET works again" in service.text)
    assert site.metric("engine_healthy") == 1


def test_a_long_compilation_is_named_and_does_not_count_as_a_stuck_solver(model_site, step, monkeypatch):
    site, is_compiled = model_site(), threading.Event()
    monkeypatch.setattr(worker, "prepare_search", lambda site: is_compiled.wait(30))
    for name in ("LOADING_ALLOWANCE_SECONDS", "USUAL_LOADING_SECONDS"):
        monkeypatch.setattr(worker, name, 0)
    service = step(site, EVENING)
    service.until(lambda: "it is compiled" in http_get(site.port, "/readyz")[1])
    assert "it is compiled" in http_get(site.port, "/")[1] and http_get(site.port, "/healthz")[0] == 200
    is_compiled.set()
    service.settle()
    assert site.is_ready() and "it is compiled" not in http_get(site.port, "/")[1]


def test_a_model_goes_with_its_last_plan_unless_the_state_names_it(tmp_path, cleanup):
    store = Store(path := tmp_path / "town.sqlite3", StoreSettings(retention_days=2), Counters("town"))
    cleanup.callback(store.close)
    old, held, new = (ModelFile.of("town.inp", text) for text in ("old", "held", "new"))
    store.keep_models([held])
    for day, model in enumerate((old, held, new, new, new, new), 1):
        store.add(Record(day, datetime(2026, 1, day, tzinfo=UTC), "a test", "{}", "{}", "{}", model))
        store.flush()
        assert (old.digest in models(path)) == (day < 4)
    assert {store.model_text(digest) for digest in models(path)} == {"held", "new"}
