"""The session against the rules of the brokers that utilities use, and against slow lines."""

import ssl
import time
from dataclasses import replace

import pytest
from paho.mqtt.client import MQTTv311
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from planner.service.mqtt import hang_ups, versions
from planner.service.mqtt.connection import Answer, Connection
from planner.service.mqtt.endpoint import Endpoint, make_endpoint
from planner.service.mqtt.queues import Message, Outbox
from planner.service.mqtt.receipts import Receipts, Trust
from planner.site.settings import MqttSettings
from tests.scripted_broker import NO_QOS_1, NO_RETAIN, QUOTA_EXCEEDED, RECEIVE_ONE
from tests.servers import HOST, PASSWORDS, program, run, wait_until
from tests.service.rig import TOPICS
from tests.service.sessions import OWN

CURRENT, LIFT = f"{TOPICS}/plan/current", f"{TOPICS}/setpoint/lift"
PLAN = b"x" * 5000
PLANNER = {"username": "planner", "password": PASSWORDS["planner"].encode()}
both_versions = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


def acl(*lines):
    return "user planner\n" + "".join(f"topic {access} {TOPICS}/{topic}\n" for access, topic in lines)


def test_under_3_1_1_a_plan_or_setpoint_that_the_acl_drops_does_not_count(make_broker, connect):
    rules = acl(("read", "#"), ("write", "status"), ("write", "plan/next"))
    client = connect(make_broker(acl=rules), protocol="3.1.1", **PLANNER)
    client.outbox.retain("setpoint/lift", b"on")
    assert "acknowledged it but does not send it back" in client.failure("plan/current", PLAN)
    assert "ACL lets the service write and read the topic" in client.failure("setpoint/lift", b"on")
    client.deliver("plan/next", PLAN)


@both_versions
def test_a_service_that_may_only_write_takes_the_brokers_word_until_it_reads_something(
    scripted, connect, protocol
):
    client = connect(broker := scripted(dropped=["#"]), protocol=protocol, plan_client_id="plans")
    for topic, payload in (("plan/current", PLAN), ("setpoint/lift", b"on"), ("plan/current", b"newer")):
        client.deliver(topic, payload)
    assert (client.session.is_unchecked, client.errors("refused")) == (True, 0)
    broker.publish(f"{TOPICS}/status", "online")
    wait_until(lambda: client.outbox.unacknowledged().get("plan/current"), 30)
    assert not client.session.is_unchecked


@both_versions
def test_a_service_that_may_read_only_the_status_is_told_of_the_way_out(make_broker, connect, protocol):
    broker = make_broker(acl=acl(("write", "#"), ("read", "status")))
    client = connect(broker, protocol=protocol, plan_client_id="plans", **PLANNER)
    assert client.failure("plan/current", PLAN).endswith("set mqtt.read_back: false")
    client.session.endpoint = replace(client.session.endpoint, read_back=False)
    for topic, payload in (("plan/current", PLAN), ("setpoint/lift", b"on")):
        client.deliver(topic, payload)


@both_versions
@pytest.mark.parametrize(
    ("rules", "read_back", "words"),
    [
        ({"max_retained_bytes": 0}, None, "check that it retains messages"),
        ({"dropped": [CURRENT]}, None, "lets the service write and read"),
        ({"dropped": ["#"]}, True, "lets the service write and read"),
        ({"denied_filters": [CURRENT]}, True, "refuses the subscription"),
    ],
    ids=["retains nothing", "drops plans", "drops all", "unreadable"],
)
def test_a_plan_that_the_broker_does_not_show_does_not_count(
    scripted, connect, protocol, rules, read_back, words
):
    client = connect(scripted(**rules), protocol=protocol, read_back=read_back)
    assert words in client.failure("plan/current", PLAN)


@pytest.mark.parametrize("bytes_per_second", [1e9, 4500], ids=["fast", "slow"])
def test_a_plan_that_is_passed_on_but_not_retained_does_not_count(scripted, connect, bytes_per_second):
    client = connect(scripted(max_retained_bytes=4000, bytes_per_second=bytes_per_second))
    client.deliver("plan/current", b"older")
    assert "mqtt.plan_encoding: gzip" in client.failure("plan/current", PLAN)
    client.deliver("plan/current", b"smaller")


@both_versions
@pytest.mark.parametrize("rules", [{}, {"renews": False}, {"answers_unsubscribe": False}], ids=str)
def test_each_plan_crosses_the_line_once_each_way(scripted, connect, protocol, rules):
    client = connect(broker := scripted(**rules), protocol=protocol)
    wait_until(lambda: client.session.settled, 30)
    for payload in (PLAN, b"newer"):
        client.deliver("plan/current", payload)
    assert broker.on(CURRENT) == [PLAN, b"newer"]
    assert [each[1:] for each in client.messages if each.topic == CURRENT] == [(PLAN, True), (b"newer", True)]


@pytest.mark.parametrize(
    ("config", "properties"),
    [("retain_available false", None), ("max_qos 0", None), (None, NO_RETAIN), (None, NO_QOS_1)],
)
def test_a_broker_without_retain_or_qos_1_is_named_as_unfit(
    make_broker, scripted, connect, config, properties
):
    session = connect(make_broker(config=config) if config else scripted(properties=properties)).session
    wait_until(lambda: "needs retained messages and QoS 1" in session.trouble, 30, lambda: session.trouble)
    assert (session.is_unfit, session.connected) == (True, False)


@pytest.mark.parametrize(("protocol", "most_connects"), [("5", 2), ("3.1.1", 5)])
def test_a_broker_that_hangs_up_on_a_denied_plan_still_gets_the_setpoints(
    scripted, connect, caplog, protocol, most_connects
):
    client = connect(broker := scripted(denied=[CURRENT]), protocol=protocol)
    assert "ACL" in client.failure("plan/current", PLAN)
    for number in range(5):
        client.outbox.retain("plan/current", PLAN + b"%d" % number)
        client.outbox.announce("heartbeat", b"{}")
        client.deliver("setpoint/lift", b"%d" % number)
    client.deliver("plan/next", PLAN)
    assert (broker.retained[LIFT], broker.retained[f"{TOPICS}/status"]) == (b"4", b"online")
    assert len(broker.connects) <= most_connects
    assert "too large" not in caplog.text
    assert client.errors("too_large") == 0


@both_versions
@pytest.mark.parametrize("denied", ["status", "heartbeat", "setpoint/a", "schedule/+"])
def test_no_other_denied_topic_makes_a_loop_of_reconnects(scripted, connect, protocol, denied):
    client = connect(broker := scripted(denied=[f"{TOPICS}/{denied}"]), protocol=protocol)
    topics = ["setpoint/a", *(f"schedule/{number}" for number in range(30)), "setpoint/lift", "plan/current"]
    for topic in topics:
        client.outbox.retain(topic, b"1")

    def is_calm():
        client.outbox.announce("heartbeat", b"{}")
        return client.session.settled and all(client.outbox.unacknowledged().values())

    wait_until(is_calm, 30, client.outbox.unacknowledged)
    assert broker.retained[LIFT] == broker.retained[CURRENT] == b"1"
    assert len(broker.connects) <= 8


def test_a_barred_topic_is_tried_again_and_the_others_follow_it(scripted, connect, monkeypatch):
    monkeypatch.setattr(hang_ups, "FIRST_PAUSE_SECONDS", 0.3)
    monkeypatch.setattr("planner.service.mqtt.exchange.DENIED_RETRY_SECONDS", 0.3)
    client = connect(broker := scripted(denied=[f"{TOPICS}/plan/+"]))
    for topic in ("plan/current", "plan/next"):
        assert "denied it (not authorized)" in client.failure(topic, PLAN)
    broker.denied = ()
    for topic in ("plan/current", "plan/next"):
        client.deliver(topic, PLAN)


@both_versions
@pytest.mark.parametrize("hangs_up", [False, True])
def test_a_refused_subscription_is_reported_and_blocks_no_other(scripted, connect, protocol, hangs_up):
    broker = scripted(denied_filters=["site/demand"], hangs_up_on_filters=hangs_up)
    broker.publish("site/tariff", "1", retain=True)
    client = connect(broker, protocol=protocol, subscriptions=(("site/demand", 1), ("site/tariff", 1)))
    wait_until(lambda: client.session.refused_subscriptions, 30)
    assert list(client.session.refused_subscriptions) == ["site/demand"]
    assert client.messages[-1] == ("site/tariff", b"1", True)
    assert len(broker.connects) <= 4


@pytest.mark.parametrize(
    ("code", "words"),
    [(QUOTA_EXCEEDED, "(quota exceeded); check its quotas"), (144, "(topic name invalid); see its log")],
)
def test_a_failed_acknowledgement_names_its_own_reason(scripted, connect, code, words):
    client = connect(scripted(reasons={LIFT: code}))
    assert client.failure("setpoint/lift", b"on") == f"the broker refused it {words}"
    assert (client.errors("refused"), client.errors("denied")) == (1, 0)


def test_offline_waits_for_room_under_the_receive_maximum(scripted, connect):
    client = connect(broker := scripted(properties=RECEIVE_ONE, acknowledge_seconds=0.1))
    client.deliver("setpoint/lift", b"on")
    client.outbox.retain("setpoint/lift", b"off")
    client.session.stop()
    assert broker.published[-2:] == [(LIFT, b"off"), (f"{TOPICS}/status", b"offline")]
    assert broker.most_unanswered == 1


def test_a_broker_that_is_slow_to_accept_still_gets_mqtt_5(scripted, connect, monkeypatch):
    monkeypatch.setattr(versions, "TRIAL_ANSWER_SECONDS", 0.2)
    connect(broker := scripted(connect_seconds=0.4)).deliver("setpoint/lift", b"on")
    assert [version for _, version in broker.connects] == [5, 4, 5]


def test_a_fallback_to_3_1_1_lasts_only_as_long_as_its_connection(scripted, connect, monkeypatch):
    monkeypatch.setattr(versions, "TRIAL_ANSWER_SECONDS", 0.3)
    client = connect(broker := scripted(knows_5=False))
    wait_until(lambda: client.session.settled, 30)
    assert broker.connects[-1] == ("planner", 4)
    broker.knows_5 = True
    broker.clients[0].leave()
    wait_until(lambda: broker.clients and broker.clients[0].is_5, 30)


@pytest.mark.parametrize(("is_strict", "connects"), [(False, 1), (True, 2)])
def test_a_plan_that_takes_longer_than_the_keep_alive_gets_through(scripted, connect, is_strict, connects):
    broker = scripted(bytes_per_second=10_000, counts_whole_packets=is_strict)
    client = connect(broker, keepalive_seconds=1)
    client.deliver("plan/current", b"x" * 17_000)
    assert len(broker.retained[CURRENT]) == 17_000
    assert len(broker.connects) == connects


def test_retained_plans_that_come_slowly_are_waited_for_and_end_no_connection(scripted, connect):
    broker = scripted(sent_bytes_per_second=10_000)
    for slot in ("current", "next"):
        broker.publish(f"{TOPICS}/plan/{slot}", b"x" * 9000, retain=True)
    client = connect(broker, keepalive_seconds=1)
    wait_until(lambda: client.session.settled, 30)
    assert [len(message.payload) for message in client.messages[:2]] == [9000, 9000]
    assert len(broker.connects) == 1


def test_an_idle_connection_lasts_on_pings_and_ends_when_they_go_unanswered(broker, connect):
    client = connect(broker, keepalive_seconds=1)
    client.deliver("setpoint/lift", b"on")
    time.sleep(1.7)
    broker.pause()
    wait_until(lambda: "does not answer" in client.session.trouble, 30)
    assert broker.log.count(" as planner ") == 1


@both_versions
def test_setpoints_behind_a_slow_plan_keep_their_order_and_their_connection(scripted, connect, protocol):
    client = connect(broker := scripted(bytes_per_second=10_000), protocol=protocol)
    client.deliver("setpoint/lift", b"on")
    client.outbox.retain("plan/current", PLAN)
    wait_until(lambda: broker.bulk_begun, 30)
    client.outbox.retain("setpoint/lift", b"half")
    wait_until(lambda: client.outbox.held("setpoint/lift").sent, 30)
    client.deliver("setpoint/lift", b"off")
    assert broker.on(LIFT) == [b"on", b"half", b"off"]
    assert (broker.retained[CURRENT], len(broker.connects)) == (PLAN, 1)


def test_the_late_echo_of_an_equal_setpoint_does_not_keep_the_newest_from_being_sent():
    outbox, endpoint = Outbox(), Endpoint(host=HOST, port=0, prefix=TOPICS, client_id="a", subscriptions=OWN)
    receipts = Receipts(Connection(endpoint, MQTTv311, print), outbox, Trust())
    for payload in (b"off", b"on"):
        outbox.retain("setpoint/lift", payload)
        outbox.take(message := outbox.held("setpoint/lift"))
        receipts.note_answer(Answer(message, ReasonCode(PacketTypes.PUBACK), "success", 0))
    outbox.retain("setpoint/lift", b"off")
    receipts.note_message(Message(LIFT, b"off"))
    assert [message.payload for message in outbox.due()] == [b"off"]


def test_a_large_site_keeps_to_100_publishes_a_second(scripted, connect):
    client = connect(broker := scripted(publishes_per_second=100))
    for number in range(120):
        client.outbox.retain(f"setpoint/{number}", b"on")
    client.deliver("plan/current", PLAN)
    assert (len(broker.retained), len(broker.connects)) == (122, 1)


def test_what_waits_goes_out_with_the_orders_first(scripted, connect):
    client = connect(broker := scripted(connect_seconds=0.2))
    for topic in ("plan/current", "plan/next", "schedule/lift", "setpoint/lift"):
        client.outbox.retain(topic, PLAN if "plan" in topic else b"1")
    client.deliver("plan/next", PLAN)
    order = [topic.removeprefix(f"{TOPICS}/") for topic, _ in broker.published]
    assert order == ["status", "setpoint/lift", "schedule/lift", "plan/current", "plan/next"]


def test_an_authority_made_as_mosquitto_says_is_trusted_under_pythons_strict_default(
    make_broker, connect, monkeypatch, tmp_path
):
    def strict_context(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # as from Python 3.13
        return context

    broker = make_broker(tls=True, start=False)
    files, key = broker.certificates, ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes")
    recipe = [
        ("req", "-new", "-x509", *key, "-subj", "/CN=ca", "-keyout", "ca.key", "-out", files.ca),
        ("req", "-new", *key, "-subj", "/CN=localhost", "-keyout", files.server_key, "-out", "csr"),
        ("x509", "-req", "-in", "csr", "-CA", files.ca, "-CAkey", "ca.key", "-CAcreateserial"),
    ]
    recipe[-1] += ("-out", files.server_cert)
    for words in recipe:
        assert run(program("openssl"), *words, cwd=tmp_path).returncode == 0
    monkeypatch.setattr(ssl, "create_default_context", strict_context)

    def client_for(host):
        settings = {"host": host, "port": broker.port, "client_id": host, "tls": {"ca_file": files.ca}}
        endpoint = make_endpoint(MqttSettings.model_validate(settings), "sopron", tmp_path)
        return connect(broker, replace(endpoint, subscriptions=OWN))

    broker.start()
    client_for("localhost").deliver("plan/current", PLAN)
    misnamed = client_for("127.0.0.1").session
    wait_until(lambda: "mismatch" in misnamed.trouble, 30, lambda: misnamed.trouble)
