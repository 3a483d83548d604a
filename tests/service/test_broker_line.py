"""The plans' own connection: what it lets past a plan, and the brokers that allow only one."""

import socket
import time
from contextlib import closing

import pytest

from planner.service.mqtt import connection
from tests.servers import PASSWORDS, wait_until
from tests.service.rig import TOPICS, retained
from tests.service.sessions import OWN
from tests.slow_line import SlowLine

CURRENT, STATUS, COMMAND = (f"{TOPICS}/{topic}" for topic in ("plan/current", "status", "command"))
SPLIT = {"plan_client_id": "plans"}
PLAN = b"x" * 5000
both_versions = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


def names(broker):
    return [client.name for client in broker.clients]


@both_versions
def test_a_command_and_its_order_overtake_a_plan_that_is_sent_or_read_back(
    broker, connect, cleanup, protocol
):
    line = cleanup.enter_context(closing(SlowLine(broker, bytes_per_second=200_000, queue_bytes=2000)))
    watcher = broker.subscribe(f"{TOPICS}/#")
    client = connect(line, protocol=protocol, subscriptions=(*OWN, (COMMAND, 1)), **SPLIT)
    wait_until(lambda: client.session.settled, 30)
    client.outbox.retain("plan/current", b"x" * 200_000)
    client.outbox.announce("heartbeat", b"{}")
    wait_until(lambda: line.up.carried_bytes > 5000, 30)
    client.deliver("setpoint/lift", b"off")
    wait_until(lambda: line.down.carried_bytes > 5000, 30)
    watcher.publish(COMMAND, "{}")
    wait_until(lambda: not client.outbox.unacknowledged(), 30)
    sent = [each.topic.removeprefix(f"{TOPICS}/") for each in watcher.messages if each.topic != COMMAND]
    assert sent == ["status", "setpoint/lift", "plan/current", "heartbeat"]
    assert [each.topic for each in client.messages[-2:]] == [COMMAND, CURRENT]


def test_an_order_does_not_wait_behind_all_the_schedules(scripted, connect):
    client = connect(broker := scripted(bytes_per_second=20_000), **SPLIT)
    wait_until(lambda: client.session.settled, 30)
    for number in range(10):
        client.outbox.retain(f"schedule/{number}", b"x" * 1900)
    wait_until(lambda: broker.on(f"{TOPICS}/schedule/+"), 30)
    client.deliver("setpoint/lift", b"off")
    wait_until(lambda: not client.outbox.unacknowledged(), 30)
    assert broker.published[-1][0] == f"{TOPICS}/schedule/9"


@both_versions
@pytest.mark.parametrize("rules", [{"max_clients": 1}, {"denied_clients": ["plans"]}], ids=str)
def test_where_a_second_connection_is_refused_one_serves(scripted, connect, caplog, protocol, rules):
    client = connect(broker := scripted(**rules), protocol=protocol, **SPLIT)
    client.deliver("plan/current", PLAN)
    assert (names(broker), broker.on(STATUS)) == (["planner"], [b"online"])
    assert "A second connection failed" in caplog.text
    assert not client.session.holds_back  # or each reload would end the connection
    assert "WARNING" not in caplog.text


@both_versions
def test_a_broker_with_one_session_for_each_user_never_shows_the_service_offline(
    make_broker, connect, caplog, protocol
):
    broker = make_broker(acl=True, config="use_username_as_clientid true")
    watcher = broker.subscribe(STATUS, user="controller")
    login = {"username": "planner", "password": PASSWORDS["planner"].encode()}
    connect(broker, protocol=protocol, **login, **SPLIT).deliver("plan/current", PLAN)
    assert retained(broker, "plan/current", user="operator").payload == PLAN
    assert {each.payload for each in watcher.messages} == {b"online"}
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("denied", [["planner"], ["planner", "plans"]], ids=str)
def test_where_one_connection_fares_no_better_that_is_logged_and_two_are_tried_again(
    scripted, connect, caplog, denied
):
    connect(broker := scripted(denied_clients=denied), **SPLIT)
    wait_until(lambda: [name for name, _ in broker.connects].count("plans") > 2, 30)
    assert caplog.text.count("Cannot connect") == 1


def test_where_two_connections_have_lasted_a_short_one_does_not_end_that(scripted, connect, monkeypatch):
    monkeypatch.setattr("planner.service.mqtt.session.STABLE_SECONDS", 0)
    client = connect(broker := scripted(), **SPLIT)
    wait_until(lambda: client.session.settled, 30)
    monkeypatch.setattr("planner.service.mqtt.session.STABLE_SECONDS", 3600)
    for payload in (b"1", b"2"):
        broker.clients[0].leave()
        client.deliver("plan/current", payload)
    assert names(broker) == ["plans", "planner"]


def test_an_older_broker_gets_two_connections_too(scripted, connect, monkeypatch):
    monkeypatch.setattr("planner.service.mqtt.versions.TRIAL_ANSWER_SECONDS", 0.1)
    connect(broker := scripted(knows_5=False), **SPLIT).deliver("plan/current", PLAN)
    assert names(broker) == ["plans", "planner"]


@both_versions
def test_a_hang_up_on_a_plan_is_found_with_two_connections_as_with_one(
    scripted, connect, monkeypatch, protocol
):
    monkeypatch.setattr("planner.service.mqtt.session.STABLE_SECONDS", 0)
    client = connect(broker := scripted(denied=[CURRENT]), protocol=protocol, **SPLIT)
    wait_until(lambda: client.session.settled, 30)
    assert "ACL" in client.failure("plan/current", PLAN)
    client.deliver("setpoint/lift", b"off")
    client.deliver("plan/next", PLAN)
    assert broker.retained[STATUS] == b"online"


def test_a_plan_left_in_a_closed_connection_never_follows_a_newer_one(scripted, connect, monkeypatch):
    monkeypatch.setattr(connection, "SLOWEST_BYTES_PER_SECOND", 1e9)
    client = connect(broker := scripted(bytes_per_second=10_000), keepalive_seconds=1, **SPLIT)
    wait_until(lambda: client.session.settled, 30)
    client.outbox.retain("plan/current", PLAN)
    wait_until(lambda: broker.bulk_begun, 30)
    client.outbox.retain("plan/current", b"newer")
    broker.denied_clients = ["plans"]
    broker.clients[-1].channel.shutdown(socket.SHUT_RDWR)
    client.deliver("plan/current", b"newer")
    time.sleep(0.5)
    assert broker.retained[CURRENT] == b"newer"


def test_a_stop_sends_the_last_plan_and_then_says_offline(scripted, connect):
    client = connect(broker := scripted(), **SPLIT)
    wait_until(lambda: client.session.settled, 30)
    client.outbox.retain("plan/current", PLAN)
    client.session.stop()
    assert broker.published == [(STATUS, b"online"), (CURRENT, PLAN), (STATUS, b"offline")]


def test_the_next_plan_is_cleared_only_once_the_broker_has_the_current_one(scripted, connect):
    client = connect(broker := scripted(dropped=[CURRENT]), **SPLIT)
    client.deliver("plan/next", PLAN)
    client.outbox.retain("plan/current", PLAN)
    client.outbox.retain("plan/next", b"")
    client.failure("plan/current", PLAN)
    assert broker.retained[f"{TOPICS}/plan/next"] == PLAN
    broker.dropped = ()
    client.outbox.end_postponements()
    client.deliver("plan/next", b"")
    assert broker.published[-2:] == [(CURRENT, PLAN), (f"{TOPICS}/plan/next", b"")]
