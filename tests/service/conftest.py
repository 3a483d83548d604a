import pytest

from tests.service.rig import SiteFolder, Stepped, afternoon_zone, local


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
