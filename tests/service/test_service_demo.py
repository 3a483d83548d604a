import re
import sys

import pytest

from planner.model.errors import InputError
from planner.service.demo.broker import start_broker
from tests.servers import http_get


def test_the_demo_shows_a_plan_then_a_drift_and_a_new_plan(start_command, tmp_path):
    pytest.importorskip("amqtt")
    demo = start_command("demo", cwd=tmp_path)
    demo.wait_for("pump-planner/sopron/plan/current: revision 1, optimal", timeout=600)
    port = re.search(r"http://127\.0\.0\.1:(\d+)/metrics", demo.stdout)[1]
    assert 'pump_planner_mqtt_connected{site="sopron"} 1.0' in http_get(port, "/metrics")[1]
    demo.wait_until(lambda: re.search(r"more than was forecast(.|\n)*revision 2, .*\(R\d", demo.stdout))
    assert demo.stop() == 0
    assert "Traceback" not in demo.stderr


def test_without_its_extra_the_demo_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "amqtt.broker", None)
    with pytest.raises(InputError, match=r"pip install .*\[demo\]"):
        start_broker()
