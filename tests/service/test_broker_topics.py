"""The whole service on other brokers: readiness, subscriptions, schedules and gzip."""

import gzip
import json
import shutil
from datetime import datetime, timedelta
from itertools import pairwise

import pytest
from jsonschema import Draft202012Validator

from planner.planning.cycle.orders import Order
from planner.service import payloads
from planner.service.intake.intake import Intake
from planner.service.metrics import UNCHECKED, Counters
from planner.service.mqtt.connection import fetch_retained
from planner.service.mqtt.endpoint import make_endpoint
from planner.service.mqtt.gateway import Gateway
from planner.site.loader import load_site
from tests.drawn_plans import drawn_plan
from tests.scripted_broker import AWS
from tests.servers import PASSWORDS, ROOT, http_get, wait_until
from tests.service.rig import FILES, LEVELS, NETWORK, TOPICS, ZONE, local, retained

SCHEMA = Draft202012Validator(json.loads((ROOT / "deploy/schemas/schedule.schema.json").read_text()))
CURRENT = f"{TOPICS}/plan/current"
AVAILABILITY = {"mqtt": "scada/{name}/available"}
MORNING = "2026-01-14T10:00"  # before the next plan is due


pytestmark = pytest.mark.usefixtures("short_waits")


@pytest.fixture
def listen(cleanup):
    """A gateway with its inputs, and no planning. It comes with the topics of the inputs that it got."""

    def start(folder, wake=lambda: None):
        site, counters, topics = load_site(folder.path), Counters("sopron"), set()
        intake = Intake(site, 1, counters)
        intake.offer = lambda message: topics.add(message.topic)
        gateway = Gateway(site, make_endpoint(site.mqtt, site.site, folder.store), intake, counters, wake)
        gateway.session.start()
        cleanup.callback(gateway.session.stop)
        wait_until(lambda: gateway.session.settled, 30)
        return gateway, topics

    return start


def pumps(*names):
    return dict.fromkeys(names, NETWORK["pumps"]["lift"])


def large_site(make_site, broker, pattern="scada/{name}/available"):
    """A site of 70 pumps, and the topics on which the broker retains their availability."""
    names = [f"P{number}" for number in range(70)]
    topics = {f"scada/{name}/available" for name in names}
    for topic in topics:
        broker.publish(topic, "true", retain=True)
    return make_site(broker, pumps=pumps(*names), inputs={"availability": {"mqtt": pattern}}), topics


def test_a_plan_that_is_acknowledged_and_dropped_fails_readiness_until_gzip_makes_it_fit(
    make_broker, make_site, step
):
    broker = make_broker(config="message_size_limit 2500")
    site = make_site(broker, mqtt={"protocol": "3.1.1", "schedules": True}, inputs={"levels": LEVELS})
    service = step(site, MORNING)
    service.until(lambda: "Cannot publish" in service.text)
    service.service.turn()
    status, text = http_get(site.port, "/readyz")
    assert status == 503
    assert all(words in text for words in ("limit on size", "mqtt.plan_encoding: gzip", "mqtt.schedules"))
    assert retained(broker, "schedule/lift").json()["plan_ids"] == [service.plan("current").plan_id]

    site.write(mqtt={"plan_encoding": "gzip"})
    service.service.reload()
    service.until(site.is_ready)
    assert gzip.decompress(retained(broker, "plan/current").payload).decode() == (
        http_get(site.port, "/plan/current")[1].strip()
    )


@pytest.mark.parametrize("refuses", [False, True])
def test_a_service_that_may_only_write_is_ready_and_says_that_nothing_is_checked(
    make_broker, scripted, make_site, step, monkeypatch, refuses
):
    monkeypatch.setenv("PUMP_PLANNER_MQTT_PASSWORD", PASSWORDS["planner"])
    denied, rules = [CURRENT, f"{TOPICS}/plan/+"], f"user planner\ntopic write {TOPICS}/#\n"
    broker = scripted(denied_filters=denied) if refuses else make_broker(acl=rules)
    service = step(site := make_site(broker, mqtt={"username": "planner"}), MORNING)
    service.until(lambda: site.is_ready() and UNCHECKED in service.lines)
    assert http_get(site.port, "/readyz") == (200, f"ok\n{UNCHECKED}\n")
    assert "cannot read back" in http_get(site.port, "/")[1]
    assert site.metric("mqtt_read_back", setting="default") == 0


def test_a_broker_that_retains_nothing_fails_readiness_unless_its_word_is_taken(scripted, make_site, step):
    site = make_site(scripted(max_retained_bytes=0))
    service = step(site, MORNING)
    service.until(lambda: "check that it retains messages" in http_get(site.port, "/readyz")[1])
    assert not site.is_ready()
    assert (site.metric("mqtt_unacknowledged"), site.metric("mqtt_read_back")) == (1, 1)

    site.write(mqtt={"read_back": False})
    service.service.reload()
    service.until(site.is_ready)
    assert "mqtt.read_back is off" in http_get(site.port, "/readyz")[1]
    assert site.metric("mqtt_read_back") == 0


@pytest.mark.parametrize(("held_as", "setting"), [(bytes, "gzip"), (gzip.compress, "json")])
def test_after_a_lost_store_revision_41_on_aws_is_followed_by_42(scripted, make_site, step, held_as, setting):
    broker = scripted(**AWS)
    broker.publish(CURRENT, held_as(b'{"site": "sopron", "revision": 41}'), retain=True)
    step(make_site(broker, mqtt={"plan_encoding": setting}), MORNING).settle()
    assert [json.loads(payloads.unpack(each))["revision"] for each in broker.on(CURRENT)] == [41, 42]


def test_on_aws_the_leftovers_of_a_removed_pump_and_of_a_switch_are_cleared(scripted, make_site, step):
    broker, switches = scripted(**AWS), {"setpoints": True, "schedules": True}
    site = make_site(broker, pumps=pumps("a", "Old (2)"), mqtt=switches, inputs={"levels": LEVELS})
    service = step(site, MORNING)
    service.settle()
    service.end()
    assert f"{TOPICS}/schedule/Old (2)" in broker.retained
    shutil.rmtree(site.store.parent)
    site.write(pumps=pumps("a"), mqtt={"schedules": False})
    left = {f"{TOPICS}/{topic}" for topic in ("status", "plan/current", "setpoint/a")}
    step(site, service.now).until(lambda: set(broker.retained) == left)


@pytest.mark.parametrize("pattern", ["scada/{name}/available", "scada/+/available"])
@pytest.mark.parametrize("rules", [AWS, {"max_subscriptions": 50}], ids=["aws", "azure"])
def test_a_large_site_keeps_within_50_subscriptions_and_gets_every_input(
    scripted, make_site, listen, rules, pattern
):
    site, topics = large_site(make_site, broker := scripted(**rules), pattern)
    gateway, got = listen(site)
    assert got == topics
    got.clear()
    for topic in topics:
        broker.publish(topic, "false")
    wait_until(lambda: got == topics, 30)
    wait_until(lambda: not topics & broker.clients[-1].filters.keys(), 30)
    assert broker.most_subscriptions <= 50
    assert (gateway.problems(), len(broker.connects)) == ([], 2)


@pytest.mark.parametrize("rules", [AWS, {"max_subscriptions": 50}], ids=["aws", "azure"])
def test_a_single_plan_reads_more_than_50_retained_topics(scripted, make_site, rules):
    site, topics = large_site(make_site, broker := scripted(**rules))
    broker.publish("site/tariff", "1", retain=True)
    assert set(fetch_retained(load_site(site.path), ["site/#", *topics]).messages) >= topics
    assert broker.most_subscriptions <= 50


def test_where_the_wildcard_is_refused_the_single_topics_are_taken_and_each_lack_is_shown(
    scripted, make_site, listen
):
    denied = ["scada/+/available", "scada/P7/available", f"{TOPICS}/schedule/+"]
    site, topics = large_site(make_site, scripted(denied_filters=denied))
    gateway, got = listen(site)
    assert got == topics - {"scada/P7/available"}
    assert wait_until(gateway.problems, 30) == [
        "The broker refused the subscription to scada/P7/available (not authorized; check its ACL)"
    ]


def test_only_a_refused_subscription_that_the_site_needs_is_logged(scripted, make_site, step):
    broker = scripted(denied_filters=[f"{TOPICS}/schedule/+", f"{TOPICS}/command"])
    service = step(make_site(broker, mqtt={"commands": True}), MORNING)
    service.settle()
    assert [line for line in service.lines if "broker refused" in line] == [
        f"The broker refused the subscription to {TOPICS}/command (not authorized; check its ACL)"
    ]


def test_a_broker_that_never_answers_an_unsubscribe_holds_nothing_up(
    scripted, make_site, listen, monkeypatch
):
    monkeypatch.setattr("planner.service.mqtt.connection.UNSUBSCRIBE_SECONDS", 0.1)
    site, _ = large_site(make_site, broker := scripted(**AWS, answers_unsubscribe=False))
    gateway, _ = listen(site)
    assert "does not answer a request to unsubscribe" in wait_until(gateway.problems, 30)[0]
    assert len(broker.connects) == 2


@pytest.mark.parametrize("topic", [f"{TOPICS}/command", "scada/lift/available"])
def test_a_command_or_a_trip_wakes_the_loop_and_a_level_does_not(scripted, make_site, listen, topic):
    broker, wakes = scripted(), []
    site = make_site(broker, mqtt={"commands": True}, inputs={"levels": LEVELS, "availability": AVAILABILITY})
    _, got = listen(site, lambda: wakes.append(1))
    broker.publish("scada/tower/level", "500")
    wait_until(lambda: got, 30)
    assert not wakes
    broker.publish(topic, "false")
    wait_until(lambda: wakes, 30)


def test_a_reload_connects_anew_for_an_input_from_the_broker_but_not_for_a_file(scripted, make_site, step):
    site = make_site(broker := scripted(), inputs={"levels": LEVELS})
    service = step(site, MORNING)
    for inputs, connects in (
        ({"demand": FILES["demand"] | {"unit": "L/s"}}, 2),
        ({"levels": LEVELS | {"unit": "%"}}, 4),
    ):
        service.settle()
        site.write(inputs=inputs)
        service.service.reload()
        service.settle()
        assert len(broker.connects) == connects


def test_a_schedule_gives_each_step_of_both_plans_and_goes_with_its_switch(broker, make_site, step):
    site = make_site(broker, mqtt={"schedules": True})
    service = step(site, "2026-10-24T15:00")
    service.settle()
    message, plans = retained(broker, "schedule/lift"), [service.plan("current"), service.plan("next")]
    SCHEMA.validate(schedule := message.json())
    assert schedule["plan_ids"] == [plan.plan_id for plan in plans]
    assert schedule["valid_until"] == "2026-10-26T00:00:00+01:00"
    changes = [(datetime.fromisoformat(change["at"]), change["state"]) for change in schedule["changes"]]
    for each in (each for plan in plans for each in plan.steps if each.end > service.now):
        assert max(change for change in changes if change[0] <= each.start)[1] == each.pumps["lift"].state
    assert all(one[1] != following[1] for one, following in pairwise(changes))

    watcher = broker.subscribe(message.topic)
    site.write(mqtt={"schedules": False})
    service.service.reload()
    service.settle()
    watcher.wait_for(message.topic, lambda each: not each.payload)


def orders(*rows):
    midnight, hour = local("2026-01-14T00:00"), timedelta(hours=1)
    return [
        Order(plan, "optimal", None, flow, midnight + start * hour, midnight + end * hour)
        for plan, flow, start, end in rows
    ]


@pytest.mark.parametrize(
    ("rows", "plan_ids", "changes"),
    [
        ([("a", 9, 0, 1), ("a", 5, 1, 2), ("a", 5, 2, 3), ("b", 5, 3, 6)], ["a", "b"], {1: 5}),
        ([("a", 5, 0, 3), ("b", 5, 4, 6)], ["a", "b"], {0: 5, 3: None, 4: 5}),
        ([("a", 5, 0, 4), ("a", 9, 4, 8), ("b", 7, 3, 6)], ["a", "b"], {0: 5, 3: 7}),
        ([("a", 5, 0, 1), ("b", 7, 4, 6)], ["b"], {4: 7}),
        ([(None, 0, 0, 6)], [], {0: 0}),
    ],
    ids=["merged", "gap", "overlap", "not begun", "declared only"],
)
def test_a_schedule_begins_with_the_state_in_force_and_hides_no_gap(rows, plan_ids, changes):
    schedule = json.loads(payloads.schedule_json("bore", orders(*rows), local("2026-01-14T02:30"), ZONE))
    SCHEMA.validate(schedule)
    assert {int(each["at"][11:13]): each["flow_m3h"] for each in schedule["changes"]} == changes
    assert (schedule["plan_ids"], schedule["valid_until"]) == (plan_ids, "2026-01-14T06:00:00+01:00")
    assert schedule["valid_from"] == schedule["changes"][0]["at"]
    assert payloads.schedule_json("bore", orders(*rows), local("2026-01-14T06:00"), ZONE) == ""


def test_a_packed_plan_holds_no_time_of_packing_and_is_read_back():
    packed = payloads.plan_payload(plan := drawn_plan(), "gzip")
    assert packed[4:8] == bytes(4)
    assert payloads.read_plan(packed) == payloads.read_plan(payloads.plan_payload(plan, "json"))


@pytest.mark.parametrize(
    "payload",
    [gzip.compress(bytes(1001)), gzip.compress(b"{}")[:-3], b"\x1f\x8b and nonsense"],
    ids=["long", "cut", "damaged"],
)
def test_gzip_that_is_too_much_cut_short_or_damaged_is_refused(monkeypatch, payload):
    monkeypatch.setattr(payloads, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="gzip data"):
        payloads.unpack(payload)


def test_after_a_start_an_outage_does_not_wait_for_the_retained_plans(scripted, make_site, step, monkeypatch):
    monkeypatch.setattr("planner.service.coordinator.GRACE_SECONDS", 0)
    monkeypatch.setattr("planner.service.mqtt.line.Line.is_settled", False)
    switches = {"setpoints": True, "commands": True}
    site = make_site(broker := scripted(), pumps=pumps("a", "b"), mqtt=switches, inputs={"levels": LEVELS})
    service = step(site, MORNING)
    service.until(lambda: any(f"{TOPICS}/command" in client.filters for client in broker.clients))
    outage = {"id": "1", "issued_at": service.now.isoformat(), "action": "outage", "element": "a"}
    broker.publish(f"{TOPICS}/command", json.dumps(outage))
    service.until(lambda: f"{TOPICS}/setpoint/a" in broker.retained)
    assert json.loads(broker.retained[f"{TOPICS}/setpoint/a"])["state"] == 0
    assert set(broker.retained) == {f"{TOPICS}/status", f"{TOPICS}/setpoint/a"}
