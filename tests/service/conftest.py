import logging
from contextlib import closing

import pytest

from planner.service.mqtt.endpoint import Endpoint
from tests.scripted_broker import ScriptedBroker
from tests.service.rig import TOPICS, SiteFolder, Stepped, afternoon_zone, local
from tests.service.sessions import OWN, Client


@pytest.fixture(autouse=True)
def _without_systemd(monkeypatch):
    for name in ("STATE_DIRECTORY", "CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET", "PUMP_PLANNER_MQTT_PASSWORD"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def make_site(tmp_path):
    return lambda broker, **keys: SiteFolder(tmp_path / "site", broker, **keys)


@pytest.fixture
def live_site(make_site):
    """For the real command on the real clock: both plans are due."""
    return lambda broker, **keys: make_site(broker, timezone=afternoon_zone(), **keys)


@pytest.fixture
def step(cleanup):
    def start(site, at="2026-01-14T15:00"):
        service = Stepped(site, local(at) if isinstance(at, str) else at)
        cleanup.callback(service.end)
        return service

    return start


@pytest.fixture
def scripted(cleanup):
    return lambda **rules: cleanup.enter_context(closing(ScriptedBroker(**rules)))


@pytest.fixture
def connect(cleanup, caplog, short_waits):
    caplog.set_level(logging.INFO, "planner")

    def start(broker, endpoint=None, **settings):
        given = {"host": broker.host, "port": broker.port, "client_id": "planner", "subscriptions": OWN}
        client = Client(endpoint or Endpoint(prefix=TOPICS, **given | settings))
        cleanup.callback(client.session.stop)
        return client

    return start


@pytest.fixture
def short_waits(monkeypatch):
    """Shorten the pauses of the MQTT client, which are meant for a real line."""
    for name, value in {
        "connection.POLL_SECONDS": 0.01,
        "receipts.RECEIPT_SECONDS": 0.3,
        "receipts.SECOND_TRY_SECONDS": 0.01,
        "session.RETRY_SECONDS": [0.02],
        "subscriptions.LOOK_UP_SECONDS": 0.05,
        "subscriptions.REQUESTS_PER_SECOND": 1000,
    }.items():
        monkeypatch.setattr(f"planner.service.mqtt.{name}", value)
