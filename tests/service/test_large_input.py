"""Large input is read in a child process, which delays nothing else and can fail without harm."""

import os
import signal
import sys
from datetime import timedelta
from operator import methodcaller
from pathlib import Path

import pytest

from planner.child import Child
from planner.model.errors import InputError
from planner.service.intake import aside
from planner.service.intake.channel import REST_SECONDS
from planner.service.mqtt.queues import Message
from tests.cycles import HOUR, MINUTE
from tests.servers import Process, http_get, wait_until
from tests.service.test_intake import NOON, Inputs

IN_FILE = {"tariff": {"csv": "large.csv"}}


def prices(price, rows=6000):
    return "time,EUR/kWh\n" + "".join(f"{(NOON + n * MINUTE).isoformat()},{price}\n" for n in range(rows))


def price(inputs):
    tariff = inputs.feeds().tariff
    return tariff and tariff.sample([NOON, NOON + HOUR], label="", timezone="UTC").values[0]


def turn_until(inputs, condition):
    def turn():
        inputs.now += timedelta(seconds=1)
        inputs.turn()
        return condition()

    wait_until(turn)


@pytest.fixture
def children(monkeypatch):
    """The processes that are started, each stopped until the test lets it go on."""
    started, start = [], Child.__init__

    def start_stopped(self, *arguments):
        start(self, *arguments)
        self._process.send_signal(signal.SIGSTOP)
        started.append(self)

    monkeypatch.setattr(Child, "__init__", start_stopped)
    monkeypatch.setattr(aside, "LARGE_BYTES", 2**13)
    yield started
    for each in started:
        each.end()


def go_on(children, count):
    wait_until(lambda: len(children) == count)
    children[-1]._process.send_signal(signal.SIGCONT)


def test_a_trip_counts_while_a_large_file_is_read_and_plans_wait_for_its_first_data(tmp_path, children):
    (tmp_path / "large.csv").write_text(prices(0.25))
    inputs = Inputs(tmp_path, inputs=IN_FILE)
    inputs.send("ready/Spare", "false")
    assert (inputs.out(), price(inputs), inputs.intake.loading) == (["Spare"], None, ["inputs.tariff"])
    go_on(children, 1)
    turn_until(inputs, lambda: not inputs.intake.loading)
    assert price(inputs) == 0.25

    inputs.reload(inputs=IN_FILE)
    assert (price(inputs), inputs.intake.loading) == (0.25, [])
    wait_until(lambda: not children[0].is_alive)
    inputs.intake.close()
    inputs.restart(inputs=IN_FILE)
    assert price(inputs) == 0.25
    inputs.intake.close()


def test_an_outage_is_planned_while_a_reloaded_input_hangs_and_readyz_names_that(
    broker, make_site, step, children, monkeypatch
):
    monkeypatch.setattr("planner.service.coordinator.GRACE_SECONDS", 0.1)
    site = make_site(broker)
    service = step(site)
    service.until(site.is_ready)
    (site.folder / "levels.csv").write_text("time,tower\n" + "2026-01-14 14:59,500\n" * 10_000)
    outage = {"element": "lift", "from": "2026-01-14 00:00"}
    site.write(inputs={"levels": {"csv": "levels.csv", "unit": "m3"}}, outages=[outage])
    revision = service.plan("current").revision
    service.service.reload()
    service.until(lambda: service.plan("current").revision > revision)
    assert service.plan("current").steps[-1].settings["lift"] == 0
    assert "inputs.levels is still being read" in http_get(site.port, "/readyz")[1]
    go_on(children, 1)
    service.until(site.is_ready)


def test_a_stored_plan_that_has_expired_does_not_cut_short_the_wait_for_data(
    broker, make_site, step, children, monkeypatch
):
    monkeypatch.setattr("planner.service.coordinator.GRACE_SECONDS", 0)
    site = make_site(broker)
    first = step(site)
    first.until(site.is_ready)
    first.end()
    (site.folder / "levels.csv").write_text("time,tower\n" + "2026-01-18 14:59,800\n" * 10_000)
    site.write(inputs={"levels": {"csv": "levels.csv", "unit": "m3"}})
    service = step(site)
    service.now += timedelta(days=4)
    service.settle()
    assert service.plan("current") is None
    go_on(children, 1)
    assert not service.until(lambda: service.plan("current")).warnings


def test_a_killed_reader_is_an_input_error_that_loses_no_data(tmp_path, children):
    (tmp_path / "large.csv").write_text(prices(0.25, rows=60))
    inputs = Inputs(tmp_path, inputs=IN_FILE)
    turn_until(inputs, lambda: price(inputs))
    assert children == []
    (tmp_path / "next.csv").write_text(prices(0.5))
    (tmp_path / "next.csv").replace(tmp_path / "large.csv")
    turn_until(inputs, lambda: children)
    children[0]._process.kill()
    turn_until(inputs, lambda: inputs.told("large.csv: the process that reads it was killed"))
    assert price(inputs) == 0.25
    inputs.send("ready/Lift", "true", after=timedelta(seconds=REST_SECONDS))
    go_on(children, 2)
    turn_until(inputs, lambda: price(inputs) == 0.5)
    assert inputs.intake.complaints() == []


def test_messages_keep_their_order_behind_a_large_one_even_across_a_reload(tmp_path, children):
    inputs = Inputs(tmp_path)
    inputs.send("tariff", prices(0.25))
    inputs.send("tariff", prices(0.5, rows=30))
    wait_until(lambda: children)
    inputs.reload()
    go_on(children, 2)
    turn_until(inputs, lambda: price(inputs))
    assert price(inputs) == pytest.approx(0.375)


def test_a_year_of_hourly_rows_needs_no_process(tmp_path, monkeypatch):
    monkeypatch.setattr(aside, "Child", None)
    (tmp_path / "large.csv").write_text(prices(0.25, rows=8760))
    inputs = Inputs(tmp_path, inputs=IN_FILE)
    turn_until(inputs, lambda: price(inputs) == 0.25)


def test_a_trip_is_not_lost_with_the_process_that_was_reading_it(tmp_path, children):
    inputs = Inputs(tmp_path)
    inputs.send("ready/Spare", "false" + " " * 20_000)
    wait_until(lambda: children)
    children[0]._process.kill()
    go_on(children, 2)
    turn_until(inputs, lambda: inputs.out() == ["Spare"])
    assert inputs.intake.complaints() == []


def test_a_trip_that_reaches_the_old_intake_during_a_reload_counts(tmp_path):
    inputs = Inputs(tmp_path)
    old = inputs.intake
    inputs.reload()
    old.offer(Message("ready/Spare", b"false"))
    inputs.turn()
    assert inputs.out() == ["Spare"]


def test_a_trip_just_before_a_stop_is_stored(broker, make_site, step):
    site = make_site(broker, inputs={"availability": {"mqtt": "ready/{name}"}})
    service = step(site)
    service.until(site.is_ready)
    service.service.coordinator._intake.offer(Message("ready/lift", b"false"))
    service.end()
    assert step(site).service.coordinator._intake.feeds(service.now, ()).availability == {"lift": 0}


def test_plans_wait_for_all_that_the_broker_retains_and_not_only_its_first_message(tmp_path, children):
    inputs = Inputs(tmp_path)
    inputs.intake.offer(Message("tariff", prices(0.5, rows=30).encode(), retained=True))
    while price(inputs) is None:
        inputs.intake.take_in(inputs.now, has_retained=False)
    inputs.send("tariff", prices(0.25), retained=True)
    assert inputs.intake.loading == ["inputs.tariff"]
    go_on(children, 1)
    turn_until(inputs, lambda: not inputs.intake.loading)
    assert price(inputs) == 0.25


def test_plans_wait_for_the_data_of_an_element_that_a_reload_adds(tmp_path, children):
    log = {"well_flows": {"mqtt": None, "csv": "flows.csv"}}
    (tmp_path / "flows.csv").write_text("time,Bore,New\n" + f"{NOON.isoformat()},50,60\n" * 6000)
    inputs = Inputs(tmp_path, inputs=log)
    inputs.turn()
    go_on(children, 1)
    turn_until(inputs, lambda: inputs.feeds().well_flows)
    inputs.reload(inputs=log, wells={"New": {"to": "Low", "max_m3h": 100}})
    assert inputs.intake.loading == ["inputs.well_flows"]
    go_on(children, 2)
    turn_until(inputs, lambda: inputs.feeds().well_flows == {"Bore": 50, "New": 60})


def test_a_flood_of_readings_ends_with_the_last(tmp_path, children):
    inputs = Inputs(tmp_path)
    for flow in range(1000):
        inputs.intake.offer(Message("flow/Bore", b"%g" % (flow / 10)))
    inputs.turn()
    go_on(children, 1)
    turn_until(inputs, lambda: not inputs.intake.loading)
    assert inputs.feeds().well_flows == {"Bore": 99.9}


def test_a_child_keeps_its_state_and_outlives_a_bug_but_not_a_hang():
    stack = Child([1, 2], "the stack")
    assert stack.call(methodcaller("pop"), 60) == 2
    with pytest.raises(RuntimeError, match="IndexError"):
        stack.call(methodcaller("pop", 5), 60)
    assert stack.call(list, 60) == [1]
    stack._process.send_signal(signal.SIGSTOP)
    with pytest.raises(InputError, match="had not finished"):
        stack.call(list, 0.01)


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="it looks at /proc")
def test_a_busy_child_of_a_script_without_a_main_guard_ends_when_that_is_killed(tmp_path):
    (tmp_path / "script.py").write_text(
        "import time\n"
        "from planner.child import Child\n"
        "child = Child(600, 'the sleeper')\n"
        "print(child.call(abs, 60), child._process.pid, 'started')\n"
        "child.call(time.sleep, 600)\n"
    )
    env = {"PYTHONPATH": os.pathsep.join(sys.path)}
    script = Process([sys.executable, tmp_path / "script.py"], tmp_path, env)
    script.wait_for("started")
    answer, pid, _ = script.stdout.split()
    script.kill()

    def has_ended():
        try:
            return ") Z " in Path(f"/proc/{pid}/stat").read_text()
        except OSError:
            return True

    assert answer == "600"
    wait_until(has_ended)
