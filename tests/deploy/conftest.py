import tempfile
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.live_site import send_levels, wait_for_plans, write_live_site
from tests.servers import COMMAND, PASSWORDS, Mosquitto, Process, Prometheus


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    """The service behind the example ACL, and a Prometheus that scrapes it. For tests that only look."""
    folder = tmp_path_factory.mktemp("stack")
    with ExitStack() as cleanup:
        broker = Mosquitto(folder / "broker", acl=True)
        cleanup.callback(broker.close)
        send_levels(broker.start())
        site, port = write_live_site(folder, broker)
        prometheus = Prometheus(folder / "prometheus", [port])
        cleanup.callback(prometheus.close)
        password = {"PUMP_PLANNER_MQTT_PASSWORD": PASSWORDS["planner"]}
        service = Process([*COMMAND, "run", site], folder / "service", password)
        cleanup.callback(service.kill)
        wait_for_plans(service, port)
        yield SimpleNamespace(broker=broker, port=port, prometheus=prometheus)


@pytest.fixture
def short_folder():
    """The path of a Unix socket may have only about a hundred characters."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
