"""What the metrics, the dashboard and the schema make of a plan that EPANET has run."""

import json
import re
import subprocess
from datetime import date, timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from planner.model.problem import Schedule
from planner.planning.cycle import Status
from planner.planning.solve import plan_from_schedule
from planner.scenario.load import load_problem
from planner.service.metrics import PREFIX, Counters, render_metrics
from planner.service.snapshot import Snapshot
from planner.site.loader import load_site
from tests.deploy.test_dashboard import DASHBOARD
from tests.deploy.test_schemas import PLAN_SCHEMA, as_an_editor_reads, closed, faults
from tests.servers import ROOT, program

pytestmark = pytest.mark.xdist_group("model site")

HILLFORD = ROOT / "config/hillford.yaml"


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    """Hillford at 02:30, with an automatic booster and a valve that is shut in the day's last hour."""
    keys = as_an_editor_reads(HILLFORD)
    keys["hydraulics"]["model"] = str(HILLFORD.with_suffix(".inp"))
    keys["inputs"]["tariff"]["csv"] = str(HILLFORD.with_name("hillford-tariff.csv"))
    keys |= {"pumps": {"Booster": {"automatic": True}}, "valves": {"Bridge": {}}, "display": {"level": "ft"}}
    path = tmp_path_factory.mktemp("hillford") / "site.yaml"
    path.write_text(json.dumps(keys))
    problem = load_problem(path, date(2026, 1, 12))
    states = {"Works1": (1,) * 24, "Works2": (0,) * 24, "Bridge": (1,) * 23 + (0,)}
    plan = plan_from_schedule(problem, Schedule(tuple(states[link.name] for link in problem.pumps)))
    return Snapshot(
        site=load_site(path),
        now=plan.valid_from + timedelta(hours=2.5),
        plans={"current": plan, "next": None},
        solved={plan.plan_id: problem},
        status=Status(next_due=False),
        **{name: {} for name in ("measured", "trails", "input_ages_seconds", "figures")},
        **{name: [] for name in ("history", "unready", "problems")},
    )


@pytest.fixture(scope="module")
def samples(snapshot):
    families = text_string_to_metric_families(render_metrics(snapshot, Counters("hillford")).decode())
    return [sample for family in families for sample in family.samples]


def values(samples, name, by, **labels):
    wanted = (s for s in samples if s.name == f"{PREFIX}_{name}" and labels.items() <= s.labels.items())
    return {sample.labels[by]: sample.value for sample in wanted}


def test_the_plan_fits_its_schema(snapshot):
    plan = snapshot.plans["current"].to_dict()
    assert "low_pressure" in {violation["kind"] for violation in plan["violations"]}
    assert faults(closed(PLAN_SCHEMA), plan) == []


def test_the_metrics_give_levels_and_pressures_in_metres_whatever_is_displayed(snapshot, samples):
    network = snapshot.plans["current"].steps[2].hydraulics
    assert values(samples, "plan_step_level_meters", "reservoir", start="02:00") == network.levels_m
    assert values(samples, "plan_step_lowest_pressure_meters", "start")["02:00"] == network.lowest_pressure_m
    assert values(samples, "planned_lowest_pressure_meters", "site") == {
        "hillford": network.lowest_pressure_m
    }
    assert values(samples, "planned_flow_m3h", "element", kind="network") == {
        "total demand": network.demand_m3h
    }


def test_promtool_finds_no_fault_with_the_metrics(snapshot):
    body = render_metrics(snapshot, Counters("hillford"))
    done = subprocess.run(
        [program("promtool"), "check", "metrics"], input=body, capture_output=True, check=False
    )
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_valve_is_no_pump_and_an_automatic_pump_has_power_but_no_state(snapshot, samples):
    assert values(samples, "planned_pump_state", "pump") == {"Works1": 1, "Works2": 0}
    assert values(samples, "planned_valve_state", "valve") == {"Bridge": 1}
    assert values(samples, "plan_step_valve_state", "valve", start="23:00") == {"Bridge": 0}
    assert set(values(samples, "planned_flow_m3h", "element", kind="pump")) == {"Works1", "Works2", "Booster"}
    plan = snapshot.plans["current"]
    assert any(step.hydraulics.automatic_pumps["Booster"].power_kw for step in plan.steps)
    assert sum(values(samples, "plan_step_power_kw", "step").values()) == pytest.approx(plan.energy_kwh)


def test_each_panel_of_the_dashboards_folded_row_has_its_series(samples):
    [panels] = [row["panels"] for row in DASHBOARD["panels"] if "EPANET" in row["title"]]
    assert len({panel["id"] for panel in (*panels, *DASHBOARD["panels"])}) == 3 + len(DASHBOARD["panels"])
    for panel in panels:
        query = panel["targets"][0]["expr"]
        label, name = re.match(rf'max by \(slot, (\w+)\) .*{PREFIX}_(\w+){{site="\$site"', query).groups()
        assert panel["transformations"][-1]["options"]["columnField"] == label
        assert values(samples, name, label, plan="current", step="000", start="00:00")
