import re

import pytest
import yaml

from tests.servers import ROOT, promtool, wait_until

FOLDER = ROOT / "deploy/prometheus"
RULES = yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"][0]["rules"]
CASES = yaml.safe_load((FOLDER / "alerts_test.yml").read_text())["tests"]


def test_promtool_accepts_the_configuration_and_passes_the_rule_tests():
    for args in (("check", "config", "prometheus.yml"), ("test", "rules", "alerts_test.yml")):
        done = promtool(*args, cwd=FOLDER)
        assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_is_tested_both_firing_and_quiet():
    tested = {
        (check["alertname"], bool(check["exp_alerts"])) for case in CASES for check in case["alert_rule_test"]
    }
    assert tested == {(rule["alert"], firing) for rule in RULES for firing in (True, False)}


def test_each_alert_points_to_its_own_runbook_entry():
    entries = re.findall(r"^## (PumpPlanner\w+)$", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)
    pointers = {rule["alert"]: rule["annotations"]["runbook"] for rule in RULES}
    assert pointers == {entry: f"docs/runbook.md#{entry.lower()}" for entry in entries}


@pytest.mark.xdist_group("stack")
def test_the_service_exposes_every_series_that_the_rules_and_their_tests_name(stack):
    texts = [rule["expr"] for rule in RULES] + [s["series"] for case in CASES for s in case["input_series"]]
    for selector in {found for text in texts for found in re.findall(r"pump_planner_\w+(?:{.*?})?", text)}:
        query = re.sub(r', instance="[^"]*"', "", selector)
        assert wait_until(lambda query=query: stack.prometheus.query(query), what=f"a series for {query}")


@pytest.mark.xdist_group("stack")
def test_a_healthy_service_raises_no_alert(stack):
    def raised():
        return [rule["alert"] for rule in RULES if stack.prometheus.query(rule["expr"])]

    assert wait_until(lambda: not raised(), what=lambda: f"an end to {raised()}")
