"""The real service on a site with other load, generation, demand charges and volume limits."""

import re

import pytest

from planner.service.metrics import GAUGES, PREFIX
from tests.deploy.test_dashboard import DASHBOARD
from tests.deploy.test_schemas import PLAN_SCHEMA, closed, faults
from tests.service.rig import LEVELS, NETWORK, profile, retained
from tests.service.test_service_on_a_model import command, model_site  # noqa: F401 - a fixture

NOW = "2026-01-14T02:20"
LIFT = {"lift": NETWORK["pumps"]["lift"] | {"power_station": "works"}}
METER = {
    "max_kw": 40,
    "other_load": {"mqtt": "site/load", "unit": "kW"},
    "generation": {"csv": "solar.csv", "unit": "kW"},
}


@pytest.fixture
def metered_site(make_site, broker):
    def make(meter=METER, **keys):
        mqtt = {"commands": True, "setpoints": True}
        site = make_site(
            broker, pumps=LIFT, power_stations={"works": meter}, mqtt=mqtt, inputs={"levels": LEVELS}, **keys
        )
        (site.folder / "solar.csv").write_text(profile("power", [2] * 24))
        return site

    return make


def test_other_load_and_generation_are_read_counted_and_kept_over_a_restart(metered_site, broker, step):
    site = metered_site()
    service = step(site, NOW)
    service.settle()
    assert site.metric("plan_warnings", plan="current", code="load_stand_in") == 1
    service.receive(broker, "site/load", "nonsense", "other_load")
    assert site.metric("input_errors_total", input="other_load") == 1

    service.receive(broker, "site/load", profile("power", [35] * 4 + [5] * 20), "other_load")
    service.settle()
    assert "the other load or the generation has changed" in service.text
    assert retained(broker, "setpoint/lift").json()["state"] == 0
    assert site.metric("planned_metered_kw", power_station="works") == 33
    assert site.metric("input_age_seconds", input="other_load") < site.metric(
        "input_age_seconds", input="generation"
    )
    assert faults(closed(PLAN_SCHEMA), retained(broker, "plan/current").json()) == []

    service.end()
    service = step(site, service.now)
    service.settle()
    assert "33 kW" in command(service, broker, action="limit", element="works", max_kw=20)["message"]
    assert site.metric("power_cap_kw", power_station="works") == 20


def test_each_demand_charge_and_volume_limit_has_series_of_its_own(metered_site, step):
    charges = [{"per_kw": 1, "peak_kw": 4}, {"per_kw": 2, "peak_kw": 30}]
    charges.append({"per_kw": 3, "peak_kw": 6, "hours": "16:00-21:00"})
    known = {"per": "month", "used_m3": 1000, "used_until": "2026-01-13"}
    well = {
        "to": "tower",
        "flow_m3h": 6,
        "volume_limits": [known | {"max_m3": 9000}, known | {"min_m3": 2000}],
    }
    site = metered_site({"other_load": 5, "demand_charges": charges}, wells={"bore": well})
    step(site, NOW).settle()
    assert site.metric("demand_charge_peak_kw", power_station="works", when="always (2)") == 30
    assert site.metric("demand_charge_expected_peak_kw", when="always") == 15
    for name in ("demand_charge_peak_kw", "demand_charge_expected_peak_kw"):
        assert site.metric(name, when="16:00-21:00") == 6
    assert site.metric("volume_used_m3", well="bore", per="month") == pytest.approx(1014, abs=0.1)
    assert [site.metric("volume_max_m3", per=per) for per in ("month", "month (2)")] == [9000, None]
    assert (site.metric("volume_min_m3", per="month (2)"), site.metric("power_cap_kw")) == (2000, None)


def test_the_dashboards_row_of_limits_draws_gauges_that_exist():
    [row] = [row for row in DASHBOARD["panels"] if "peaks" in row["title"]]
    queries = " ".join(target["expr"] for panel in row["panels"] for target in panel["targets"])
    assert set() < set(re.findall(rf"{PREFIX}_(\w+)", queries)) <= set(GAUGES)


def test_a_limit_holds_on_a_site_with_a_model(model_site, broker, step):  # noqa: F811
    pumps = {name: {"power_station": "Works"} for name in ("Works1", "Works2")}
    pumps["Works2"] |= {"automatic": True, "max_starts": None}
    always = [{"element": name, "from": "2026-01-01 00:00", "state": 1} for name in ("Works1", "Booster")]
    site = model_site(pumps=pumps, power_stations={"Works": {}}, forced=always)
    service = step(site, "2026-01-14T22:10")
    service.settle()
    assert retained(broker, "setpoint/Works1").json()["state"] == 1
    assert command(service, broker, action="limit", element="Works", max_kw=1)["accepted"]
    service.settle()
    assert retained(broker, "setpoint/Works1").json()["state"] == 0
    assert {each.pumps["Works1"].state for each in service.plan("current").steps} == {0}
    assert "Works is limited to 1 kW" in service.text
