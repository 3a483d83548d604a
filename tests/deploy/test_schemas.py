import json
import re

import pytest
import yaml
from jsonschema import Draft202012Validator

from deploy.schemas.write_site_schema import SCHEMA_FILE, site_schema
from planner.model.limits import LimitKind
from tests.drawn_plans import drawn_plan, with_violations
from tests.servers import ROOT, run_command

PLAN_SCHEMA = json.loads(SCHEMA_FILE.with_name("plan.schema.json").read_text())
SITE_SCHEMA = json.loads(SCHEMA_FILE.read_text())
SOPRON = ROOT / "config/sopron.yaml"


def faults(schema, document):
    return [f"{e.json_path}: {e.message[:200]}" for e in Draft202012Validator(schema).iter_errors(document)]


def closed(schema):
    """The schema lets later versions add fields. Closed, it shows each field that it does not describe."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    return inner | {"additionalProperties": False} if "required" in schema else inner


def as_an_editor_reads(path):
    return json.loads(json.dumps(yaml.safe_load(path.read_text()), default=str))


@pytest.mark.parametrize("schema", [PLAN_SCHEMA, SITE_SCHEMA], ids=["plan", "site"])
def test_the_schemas_are_sound_and_refuse_an_empty_document(schema):
    Draft202012Validator.check_schema(schema)
    assert faults(schema, {})


def test_the_plan_schema_and_the_manual_list_the_same_codes_and_every_kind_of_violation():
    manual = (ROOT / "docs/reference/plan.md").read_text()

    def listed(heading):
        section = manual.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
        return set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))))

    codes = PLAN_SCHEMA["properties"]["warnings"]["items"]["properties"]["code"]["examples"]
    kinds = PLAN_SCHEMA["$defs"]["violation"]["properties"]["kind"]["examples"]
    assert set(codes) == listed("Warnings")
    assert set(kinds) == listed("Violations") == set(LimitKind)


def test_the_site_schema_is_the_models_own():
    assert json.loads(site_schema()) == SITE_SCHEMA, "the model has changed: run `make schemas`"


def test_the_projects_site_files_fit_the_schema():
    paths = [
        *ROOT.glob("config/*.yaml"),
        ROOT / "deploy/site/site.yaml",
        ROOT / "planner/cli/templates/site.yaml",
    ]
    assert {path: faults(SITE_SCHEMA, as_an_editor_reads(path)) for path in paths} == {
        path: [] for path in paths
    }


def test_the_reference_site_files_fit_the_schema(reference_sites):
    found = {path: faults(SITE_SCHEMA, as_an_editor_reads(path)) for path in reference_sites}
    assert found
    assert not any(found.values()), found


@pytest.mark.parametrize(
    "change",
    [
        {"resevoirs": {}},
        {"reservoirs": {"R0": {"min_m3": -1, "max_m3": 10, "initial_m3": 5}}},
        {"reservoirs": {"R0": {"min_m3": 1, "max_m3": "full", "initial_m3": 5}}},
        {"mqtt": {"port": 70000}},
        {"horizon": {"hours": 169}},
        {"horizon": {"hours": 0}},
        {"valves": {"V": {}}},
    ],
)
def test_the_site_schema_refuses_a_wrong_key_or_value(change):
    assert faults(SITE_SCHEMA, as_an_editor_reads(SOPRON) | change)


@pytest.mark.parametrize(
    ("change", "fits"),
    [
        ({}, True),
        (
            {"reservoirs": {"T/1": {"min_ft": 2}}, "pumps": {"~@P": {"speeds": [1]}}, "valves": {"V": {}}},
            True,
        ),
        ({"demands": {"North": {"pattern": "1"}}}, True),
        ({"hydraulics": {}}, False),
        ({"wells": {}}, False),
        ({"pumps": {"P": {"to": "T"}}}, False),
        ({"reservoirs": {"T": {"area_m2": 5}}}, False),
    ],
)
def test_the_site_schema_knows_the_keys_of_a_site_with_a_model(change, fits):
    site = {"site": "a", "timezone": "UTC", "hydraulics": {"model": "a.inp", "min_pressure_psi": {"J": -5}}}
    assert (not faults(SITE_SCHEMA, site | change)) == fits


@pytest.mark.parametrize(
    ("status", "lowest_m3", "flags"),
    [("optimal", 100, ()), ("recovery", 1700, ()), ("infeasible", 1700, ("--strict",))],
)
def test_what_the_command_prints_fits_the_plan_schema(tmp_path, status, lowest_m3, flags):
    site = as_an_editor_reads(SOPRON)
    site["reservoirs"]["R0"]["min_m3"] = lowest_m3
    for source in site["inputs"].values():
        source["csv"] = str(SOPRON.parent / source["csv"])
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(site))
    plan = json.loads(
        run_command("plan", tmp_path / "site.yaml", "--date", "2026-01-15", "--json", *flags).stdout
    )
    assert plan["status"] == status
    assert faults(closed(PLAN_SCHEMA), plan) == []


@pytest.mark.xdist_group("stack")
@pytest.mark.parametrize("which", ["current", "next"])
def test_what_a_subscriber_receives_fits_the_plan_schema(stack, which):
    topic = f"pump-planner/sopron/plan/{which}"
    plan = stack.broker.subscribe(topic, user="controller").wait_for(topic).json()
    assert faults(closed(PLAN_SCHEMA), plan) == []


@pytest.mark.parametrize(
    "change",
    [
        {"status": "optimal"},
        {"steps": []},
        {"cost": None},
        {"lower_bound": 1},
        {"valid_until": "2026-01-16T00:00:00"},
    ],
)
def test_the_plan_schema_refuses_a_plan_that_contradicts_itself(change):
    plan = with_violations(drawn_plan(), "R0").to_dict()
    assert faults(PLAN_SCHEMA, plan) == []
    assert faults(PLAN_SCHEMA, plan | change)
