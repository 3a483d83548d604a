"""The traps of the MQTT client, each against a real broker."""

import logging
from dataclasses import replace

import pytest

from planner.model.errors import InputError
from planner.service.demo.broker import start_broker
from planner.service.mqtt.endpoint import Endpoint, make_endpoint
from planner.service.mqtt.queues import Inbox, Message, Rate
from planner.site.settings import MqttSettings
from tests.servers import PASSWORDS, Certificates, wait_until
from tests.service.rig import TOPICS, retained
from tests.service.sessions import OWN, Client


@pytest.fixture
def connect(cleanup, caplog):
    caplog.set_level(logging.INFO, "planner")

    def start(broker, receive=None, endpoint=None, **settings):
        given = {"host": "127.0.0.1", "port": getattr(broker, "port", broker), "client_id": "planner"}
        given |= {"subscriptions": OWN}
        client = Client(endpoint or Endpoint(prefix=TOPICS, **given | settings), receive)
        cleanup.callback(client.session.stop)
        return client

    return start


@pytest.fixture
def endpoint_for(tmp_path):
    def make(broker, **keys):
        settings = MqttSettings.model_validate({"port": broker.port, **keys})
        return replace(make_endpoint(settings, "sopron", tmp_path / "store"), subscriptions=OWN)

    return make


def test_of_the_plans_made_offline_only_the_newest_is_sent(make_broker, connect):
    broker = make_broker(start=False)
    client = connect(broker)
    for payload in (b"old", b"new"):
        client.outbox.retain("plan/next", payload)
    assert "plan/next" in client.outbox.unacknowledged()
    broker.start()
    client.deliver("plan/next", b"new")
    assert retained(broker, "plan/next").payload == b"new"


def test_a_plan_in_flight_when_the_broker_dies_never_follows_a_newer_one(broker, connect):
    client = connect(broker, keepalive_seconds=2)
    client.deliver("plan/next", b"first")
    broker.pause()
    client.outbox.retain("plan/next", b"old")
    wait_until(lambda: not client.session.connected)
    assert "plan/next" in client.outbox.unacknowledged()
    assert client.errors("timeout") == 1
    client.outbox.retain("plan/next", b"new")
    broker.restart()
    client.deliver("plan/current", b"later")
    assert retained(broker, "plan/next").payload == b"new"


def test_subscriptions_return_after_a_reconnect_and_a_failing_callback_ends_nothing(broker, connect):
    got = []

    def receive(message):
        got.append(message.payload)
        raise RuntimeError("a bug")

    client = connect(broker, receive, subscriptions=(("site/tariff", 1),), read_back=False)
    client.deliver("plan/next", b"plan")
    broker.restart()
    retained(broker, "plan/next")
    for payload in (b"1", b"2"):
        broker.publish("site/tariff", payload)
    wait_until(lambda: got == [b"1", b"2"])
    assert broker.log.count(" as planner ") == 1


def test_a_denied_publish_is_reported_and_does_not_count(make_broker, connect, caplog):
    rules = f"user planner\ntopic write {TOPICS}/status\ntopic write {TOPICS}/plan/current\n"
    password = PASSWORDS["planner"].encode()
    client = connect(
        make_broker(acl=rules), username="planner", password=password, read_back=False, subscriptions=()
    )
    client.outbox.retain("plan/next", b"denied")
    client.deliver("plan/current", b"allowed, though nobody subscribes")
    assert "denied it (not authorized)" in client.outbox.unacknowledged()["plan/next"]
    assert client.errors("denied") >= 1
    assert f"Cannot publish {TOPICS}/plan/next" in caplog.text


@pytest.mark.parametrize(
    ("limit", "protocol"),
    [("max_packet_size", "5"), ("message_size_limit", "5"), ("max_packet_size", "3.1.1")],
)
def test_an_oversized_plan_is_reported_and_blocks_no_other(make_broker, connect, caplog, limit, protocol):
    broker = make_broker(config=f"{limit} 1000")
    client = connect(broker, protocol=protocol)
    client.outbox.retain("plan/current", b"x" * 5000)
    wait_until(lambda: client.errors("too_large"), what=lambda: caplog.text)
    client.deliver("plan/next", b"small")
    assert "too large: 5000 bytes" in client.outbox.unacknowledged()["plan/current"]
    client.deliver("plan/current", b"smaller")
    assert retained(broker, "plan/current").payload == b"smaller"


@pytest.mark.parametrize("limit", ["max_packet_size 1000", "message_size_limit 1000"])
def test_a_broker_restarted_with_a_higher_limit_gets_the_plans_at_once(
    make_broker, connect, monkeypatch, limit
):
    monkeypatch.setattr("planner.service.mqtt.exchange.TOO_LARGE_RETRY_SECONDS", 3600)
    monkeypatch.setattr("planner.service.mqtt.session.RETRY_SECONDS", [0.05])
    client = connect(broker := make_broker(config=limit))
    for slot in ("current", "next"):
        client.outbox.retain(f"plan/{slot}", b"x" * 5000)
    wait_until(lambda: all(map(client.outbox.unacknowledged().get, ("plan/current", "plan/next"))))
    client.deliver("setpoint/lift", b"small")
    broker.config_file.write_text(broker.config_file.read_text().replace(limit, ""))
    broker.restart()
    assert [len(retained(broker, f"plan/{slot}").payload) for slot in ("current", "next")] == [5000, 5000]


def test_it_speaks_mqtt_5_and_falls_back_for_an_older_broker(broker, connect, caplog, monkeypatch):
    pytest.importorskip("amqtt")
    connect(broker).deliver("plan/next", b"plan")
    assert "with MQTT 5" in caplog.text
    monkeypatch.setattr("planner.service.mqtt.versions.TRIAL_ANSWER_SECONDS", 0.3)
    connect(start_broker()).deliver("plan/next", b"plan")
    assert "with MQTT 3.1.1, which hides a denied publish" in caplog.text
    assert "Cannot connect" not in caplog.text


def test_two_stores_have_two_client_ids_and_one_keeps_its_own(tmp_path):
    ids = [make_endpoint(MqttSettings(), "sopron", tmp_path / name).client_id for name in "aab"]
    assert ids[0] == ids[1] != ids[2]
    assert len(ids[0]) <= 23


def test_beside_a_chosen_client_id_none_is_made_up_for_the_plans(tmp_path):
    def endpoint(**keys):
        return make_endpoint(MqttSettings(**keys), "sopron", tmp_path)

    assert endpoint().plan_client_id not in (None, endpoint().client_id)
    assert endpoint(prefix=f"clients/{endpoint().client_id}").plan_client_id is None
    assert endpoint(client_id="a").plan_client_id is None
    assert endpoint(client_id="a", plan_client_id="b").plan_client_id == "b"


def test_tls_with_a_client_certificate_works_under_the_example_acl(
    make_broker, connect, endpoint_for, monkeypatch
):
    broker = make_broker(client_certificates=True, acl=True)
    files = broker.certificates
    tls = {"ca_file": files.ca, "cert_file": files.client_cert, "key_file": files.client_key}
    monkeypatch.setenv("WORD", PASSWORDS["planner"])
    endpoint = endpoint_for(broker, tls=tls, username="planner", password_env="WORD")
    connect(broker, endpoint=endpoint).deliver("plan/next", b"x" * 200_000)
    assert len(retained(broker, "plan/next", user="controller").payload) == 200_000
    assert PASSWORDS["planner"] not in repr(endpoint)


def test_a_broker_signed_by_another_authority_is_refused(make_broker, connect, endpoint_for, tmp_path):
    broker = make_broker(tls=True)
    client = connect(
        broker, endpoint=endpoint_for(broker, tls={"ca_file": Certificates(tmp_path / "other").ca})
    )
    wait_until(
        lambda: "certificate is not trusted" in client.session.trouble,
        what=lambda: client.session.trouble,
    )
    assert not client.session.connected


def test_a_certificate_for_another_host_is_refused(make_broker, connect, endpoint_for):
    broker = make_broker(tls=True, start=False)
    files = Certificates(broker.folder / "tls", server_names="DNS:elsewhere.invalid")
    client = connect(broker.start(), endpoint=endpoint_for(broker, tls={"ca_file": files.ca}))
    wait_until(lambda: "mismatch" in client.session.trouble, what=lambda: client.session.trouble)
    assert not client.session.connected


def test_a_missing_client_certificate_is_reported(make_broker, connect, endpoint_for, caplog):
    broker = make_broker(client_certificates=True)
    client = connect(broker, endpoint=endpoint_for(broker, tls={"ca_file": broker.certificates.ca}))
    wait_until(lambda: "Cannot connect" in caplog.text)
    assert "mqtt.tls" in client.session.trouble


def test_a_wrong_password_is_reported_but_not_shown(make_broker, connect, caplog):
    connect(make_broker(acl=True), username="planner", password=b"wrong-s3cret")
    wait_until(lambda: "refused the connection: not authorized" in caplog.text)
    assert "s3cret" not in caplog.text


def test_the_password_comes_from_a_file_the_environment_or_a_credential(tmp_path, monkeypatch):
    def password(**keys):
        settings = MqttSettings.model_validate({"username": "planner", **keys})
        return make_endpoint(settings, "sopron", tmp_path).password

    assert password() is None
    monkeypatch.setenv("PUMP_PLANNER_MQTT_PASSWORD", "from the environment")
    assert password() == b"from the environment"
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (tmp_path / "mqtt-password").write_text("from systemd\n")
    assert password() == b"from systemd"
    (tmp_path / "word").write_bytes(b" from a file \r\n")
    assert password(password_file="word") == b" from a file "
    with pytest.raises(InputError, match=r"mqtt\.password_file: cannot read"):
        password(password_file=tmp_path / "missing")
    with pytest.raises(InputError, match=r"mqtt\.tls\.ca_file: cannot use .* PEM"):
        password(tls={"ca_file": "word"})


def test_past_the_rate_limit_the_newest_message_of_each_topic_is_kept():
    inbox = Inbox(Rate(messages_per_second=1e9, burst_messages=3, bytes_per_second=1e9, burst_bytes=1e6))
    for number in range(1000):
        inbox.put(Message("flooded", b"%d" % number))
    inbox.put(Message("quiet", b"rare"))
    messages, dropped = inbox.drain()
    assert [message.payload for message in messages] == [b"0", b"1", b"2", b"999", b"rare"]
    assert dropped == 996


def test_the_rate_limit_counts_bytes_too():
    inbox = Inbox(Rate(messages_per_second=1e9, burst_messages=1e9, bytes_per_second=0, burst_bytes=1000))
    for number in range(100):
        inbox.put(Message(f"topic/{number}", b"x" * 600))
    messages, dropped = inbox.drain()
    assert (len(messages), dropped) == (2, 96)
