"""The topics and the HTTP port as the days go by."""

import json
import shutil
import socket
import threading
import time
import urllib.error
import urllib.request
from datetime import UTC, datetime, timedelta

import pytest

from planner.model.errors import InputError
from planner.service import worker
from planner.service.http import MAX_CLIENTS
from planner.service.lifecycle import FromNowTrigger
from planner.service.mqtt import retained_guard
from planner.site.loader import load_site
from tests.servers import http_get
from tests.service.rig import FILES, LEVELS, NETWORK, TOPICS, local, retained


@pytest.mark.parametrize(
    ("eve", "day", "steps"), [("2026-03-28", "2026-03-29", 23), ("2026-10-24", "2026-10-25", 25)]
)
def test_across_a_clock_change_each_plan_is_made_once_and_promoted(broker, make_site, step, eve, day, steps):
    watcher = broker.subscribe(f"{TOPICS}/#")
    service = step(make_site(broker, schedule={"plan_at": "02:30"}), f"{eve}T23:00")
    service.settle()
    coming = retained(broker, "plan/next")
    assert len(coming.json()["steps"]) == steps

    service.now = local(f"{day}T00:00")
    service.settle()
    assert retained(broker, "plan/current").payload == coming.payload
    watcher.wait_for(f"{TOPICS}/plan/next", lambda message: not message.payload)
    beat = watcher.wait_for(
        f"{TOPICS}/heartbeat", lambda message: message.json()["time"].startswith(day)
    ).json()
    assert (beat["current_plan_id"], beat["next_plan_id"]) == (coming.json()["plan_id"], None)

    for _ in range(4):
        service.now += timedelta(hours=1)
        service.settle()
    assert service.plan("next").revision == 3


def test_setpoints_of_removed_elements_are_cleared_by_a_reload_and_by_a_restart(broker, make_site, step):
    pumps = lambda *names: dict.fromkeys(names, NETWORK["pumps"]["lift"])  # noqa: E731
    site = make_site(broker, pumps=pumps("a", "b", "c"), mqtt={"setpoints": True}, inputs={"levels": LEVELS})
    watcher, service = broker.subscribe(f"{TOPICS}/setpoint/+"), step(site)
    service.settle()
    site.write(pumps=pumps("a", "b"))
    service.service.reload()
    service.settle()
    watcher.wait_for(f"{TOPICS}/setpoint/c", lambda message: not message.payload)
    service.end()
    site.write(pumps=pumps("a"))
    step(site, service.now).settle()
    watcher.wait_for(f"{TOPICS}/setpoint/b", lambda message: not message.payload)
    assert all(message.payload for message in watcher.on(f"{TOPICS}/setpoint/a"))


def test_a_store_restored_from_a_backup_never_overwrites_a_newer_plan(broker, make_site, step, tmp_path):
    site = make_site(broker)
    watcher, service = broker.subscribe(f"{TOPICS}/plan/current"), step(site, "2026-01-14T10:00")
    service.settle()
    shutil.copytree(site.store.parent, tmp_path / "backup")
    (site.folder / "tariff.csv").write_text("time,price\n00:00,1\n12:00,2\n")
    service.until(lambda: service.plan("current").revision == 2)
    service.settle()
    service.end()
    shutil.copytree(tmp_path / "backup", site.store.parent, dirs_exist_ok=True)
    step(site, service.now).settle()
    watcher.wait_for(f"{TOPICS}/plan/current", lambda message: message.json()["revision"] == 3)
    assert [message.json()["revision"] for message in watcher.messages] == [1, 2, 3]


def test_after_a_lost_store_what_the_broker_holds_stays_until_it_runs_out_or_is_replaced(
    broker, make_site, step
):
    inputs = {"demand": {"mqtt": "site/demand", "unit": "m3/h"}, "levels": LEVELS}
    site = make_site(broker, mqtt={"setpoints": True}, inputs=inputs)
    service, demand = step(site), (site.folder / "demand.csv").read_text()
    service.settle()
    service.receive(broker, "site/demand", demand, "demand")
    service.until(lambda: service.plan("next"))
    service.settle()
    service.end()
    shutil.rmtree(site.store.parent)

    watcher, service = broker.subscribe(f"{TOPICS}/#"), step(site, service.now)
    service.settle()
    service.now += timedelta(hours=1)
    service.settle()
    watcher.wait_for(f"{TOPICS}/setpoint/lift", lambda message: not message.payload)
    assert all(message.payload for message in watcher.on(f"{TOPICS}/plan/+"))
    service.receive(broker, "site/demand", demand, "demand")
    service.until(lambda: service.plan("next"))
    service.settle()
    assert retained(broker, "plan/next").json()["revision"] == 4


def test_a_restart_catches_up_on_what_fell_due_meanwhile(broker, make_site, step):
    service = step(site := make_site(broker), "2026-01-14T15:00")
    service.settle()
    coming = retained(broker, "plan/next").payload
    service.end()
    step(site, "2026-01-15T16:00").settle()
    assert retained(broker, "plan/current").payload == coming
    following = retained(broker, "plan/next").json()
    assert (following["revision"], following["valid_from"]) == (3, "2026-01-16T00:00:00+01:00")


def test_a_plan_that_another_client_clears_or_sets_back_returns_but_a_later_one_stays(
    broker, make_site, step, monkeypatch
):
    service = step(site := make_site(broker))
    service.settle()
    own = {slot: retained(broker, f"plan/{slot}") for slot in ("current", "next")}
    watcher = broker.subscribe(f"{TOPICS}/plan/+")
    monkeypatch.setattr(retained_guard, "PATIENCE_SECONDS", 0.5)
    for slot, payload in (("current", b""), ("next", own["current"].payload)):
        broker.publish(f"{TOPICS}/plan/{slot}", payload, retain=True)
    service.until(lambda: len(watcher.messages) >= 6 and site.is_ready(), tick=False)
    assert all(retained(broker, f"plan/{slot}").payload == own[slot].payload for slot in own)

    broker.publish(f"{TOPICS}/plan/next", own["next"].json() | {"revision": 9}, retain=True)
    service.until(lambda: "Another planner publishes plan/next" in service.text, tick=False)
    service.settle()
    assert retained(broker, "plan/next").json()["revision"] == 9
    assert site.metric("mqtt_publish_errors_total", reason="overwritten") >= 3


def test_a_late_will_does_not_leave_a_running_service_offline(broker, make_site, step, monkeypatch):
    monkeypatch.setattr(retained_guard, "PATIENCE_SECONDS", 0.1)
    service = step(make_site(broker))
    service.settle()
    watcher = broker.subscribe(f"{TOPICS}/status")
    broker.publish(f"{TOPICS}/status", "offline", retain=True)
    service.until(lambda: [message.text for message in watcher.messages][-2:] == ["offline", "online"])


@pytest.mark.parametrize("name", ["a/b", "+", "#", "..", 'x",site="y', "<b>", "two\nlines"])
def test_a_name_that_could_alter_a_topic_a_label_or_a_path_is_refused(tmp_path, name):
    for keys in ({"site": name}, {"pumps": {name: NETWORK["pumps"]["lift"]}}):
        (tmp_path / "site.yaml").write_text(json.dumps(NETWORK | {"inputs": FILES} | keys))
        with pytest.raises(InputError, match="name"):
            load_site(tmp_path / "site.yaml")


def test_http_is_read_only_on_loopback_and_idle_clients_do_not_shut_out_a_scrape(
    broker, make_site, step, cleanup
):
    site = make_site(broker)
    service = step(site, "2026-01-14T10:00")
    assert http_get(site.port, "/readyz")[1].startswith("no plan is in force")
    service.settle()
    assert service.service.web.socket.getsockname()[0] == "127.0.0.1"
    for _ in range(MAX_CLIENTS + 5):
        cleanup.enter_context(socket.create_connection(("127.0.0.1", site.port)))
    paths = ("/", "/metrics?x=1", "/readyz", "/plan/current", "/plan/next", "/site.yaml")
    assert [http_get(site.port, path)[0] for path in paths] == [200, 200, 200, 200, 404, 404]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match="405") as refusal:
        opener.open(service.service.web.url, data=b"")
    refusal.value.close()


def test_readiness_names_the_input_that_keeps_a_first_plan_from_being_made(broker, make_site, step):
    site = make_site(broker)
    (site.folder / "tariff.csv").unlink()
    service = step(site, "2026-01-14T10:00")
    service.until(lambda: service.service.snapshot.status.waiting)
    status, reasons = http_get(site.port, "/readyz")
    assert (status, reasons.splitlines()[:2]) == (503, ["no plan is in force", "tariff: no data has come"])


def test_a_solver_that_hangs_stops_the_watchdog_and_fails_the_health_check(
    broker, make_site, step, monkeypatch
):
    release = threading.Event()
    monkeypatch.setattr(worker, "run_job", lambda *_: release.wait())
    monkeypatch.setattr(worker, "ALLOWANCE_SECONDS", 0)
    site = make_site(broker, solver={"name": "milp", "time_limit_seconds": 0.01})
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0pump-planner-test-{site.port}")
        manager.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@pump-planner-test-{site.port}")
        monkeypatch.setenv("WATCHDOG_USEC", "1000")

        def pings():
            heard = []
            with pytest.raises(BlockingIOError):
                while True:
                    heard.append(manager.recv(4096))
            return heard.count(b"WATCHDOG=1")

        service = step(site)
        service.until(pings)
        service.until(lambda: pings() >= 0 and http_get(site.port, "/healthz")[0] == 503)
        time.sleep(0.01)
        service.service.turn()
        assert pings() == 0
    service.service.coordinator.worker.cancel()
    release.set()


def test_a_solver_that_fails_is_counted_and_tried_again(broker, make_site, step):
    transfer = {"valve": {"from": "tower", "to": "basin", "max_m3h": 10}}
    reservoirs = NETWORK["reservoirs"] | {"basin": {"max_m3": 100, "initial_m3": 0}}
    site = make_site(broker, reservoirs=reservoirs, transfers=transfer, solver={"name": "dp"})
    service = step(site, "2026-01-14T10:00")
    service.until(lambda: site.metric("runs_total", outcome="failed") >= 2)
    assert "Planning failed" in service.text
    assert "Planning failed" in http_get(site.port, "/")[1]
    assert site.metric("plan_overdue", plan="current") == 1


def test_after_a_clock_jump_the_scheduler_does_not_walk_through_the_ticks_it_missed():
    now = datetime(2026, 1, 1, tzinfo=UTC)
    trigger = FromNowTrigger(seconds=1, timezone=UTC)
    assert trigger.get_next_fire_time(now - timedelta(days=400), now) == now + timedelta(seconds=1)
