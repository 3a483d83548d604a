"""The manual names everything that is public, and its example of a site file is valid."""

import json
import re
import shutil

import pytest

from planner.service.metrics import GAUGES, PREFIX, Counters
from tests.servers import ROOT, run_command

DOCS = ROOT / "docs"


def names_in(schema):
    """Return the keys that a JSON Schema declares, at any depth."""
    if not isinstance(schema, dict):
        return set()
    return set(schema.get("properties", ())).union(*map(names_in, schema.values()))


@pytest.mark.parametrize(
    ("schema", "pages"),
    [("site", ["site-file.md", "inputs.md", "readings.md", "../guides/install.md"]), ("plan", ["plan.md"])],
)
def test_the_manual_shows_every_key_of_a_schema(schema, pages):
    text = "".join((DOCS / "reference" / page).read_text() for page in pages)
    shown = set(re.findall(r"\w+", " ".join(re.findall(r"`+([^`]+)`+", text))))
    assert names_in(json.loads((ROOT / f"deploy/schemas/{schema}.schema.json").read_text())) <= shown


@pytest.mark.parametrize("with_model", [False, True])
def test_the_site_files_examples_make_one_valid_site_of_each_kind(tmp_path, with_model):
    run_command("init", tmp_path)  # for its demand and prices
    examples = re.findall(r"```yaml\n(.*?)```", (DOCS / "reference/site-file.md").read_text(), re.DOTALL)
    chosen = [example for example in examples if example.startswith("hydraulics:") == with_model]
    if with_model:
        shutil.copy(ROOT / "config/hillford.inp", tmp_path)
        chosen += [examples[0], "inputs: {demand: {csv: demand.csv, unit: m3/h}}"]
    (tmp_path / "site.yaml").write_text("".join(chosen))
    checked = run_command("check", tmp_path / "site.yaml")
    assert checked.returncode == 0, checked.stderr


def test_the_manual_lists_every_metric_and_no_other():
    counted = {
        family.name.removeprefix(f"{PREFIX}_") + "_total" * (family.type == "counter")
        for family in Counters("sopron").registry.collect()
    }
    first_cells = re.findall(r"^\| (`.*?) \|", (DOCS / "reference/metrics.md").read_text(), re.MULTILINE)
    listed = re.findall(r"`(\w+)", " ".join(first_cells))
    assert sorted(listed) == sorted({*GAUGES, *counted})
