"""The walk through adding a rule works as it is written."""

import json
import re
import shutil
import subprocess
import sys
from itertools import pairwise

import pytest

from tests.servers import ROOT


def side_of(lines, signs):
    return "".join(line[1:] for line in lines if line[0] in signs)


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    """A copy of the project, with the page's steps applied."""
    folder = tmp_path_factory.mktemp("rule")
    for name in ("planner", "config"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    page = (ROOT / "docs/internals/adding-a-rule.md").read_text()
    for name, change in re.findall(r"```diff\n--- (\S+)\n(.*?)```", page, re.DOTALL):
        lines, source = change.splitlines(keepends=True), (folder / name).read_text()
        assert source.count(side_of(lines, " -")) == 1, f"the step for {name} no longer fits"
        (folder / name).write_text(source.replace(side_of(lines, " -"), side_of(lines, " +")))
    return folder


def plan(copy, most_m3h, solver):
    site = (ROOT / "config/sopron.yaml").read_text().replace("R2: {", f"R2: {{max_drop_m3h: {most_m3h}, ")
    (copy / "config/trial.yaml").write_text(site)
    command = [sys.executable, "-m", "planner", "plan", "config/trial.yaml", "--json", "--solver", solver]
    return subprocess.run(command, cwd=copy, capture_output=True, text=True, check=False)


def test_a_plan_keeps_the_new_rule(copy):
    found = json.loads(plan(copy, 140, "milp").stdout)
    volumes = [1800, *(step["reservoirs"]["R2"]["volume_m3"] for step in found["steps"])]
    assert found["status"] == "optimal"
    assert max(before - after for before, after in pairwise(volumes)) <= 140


def test_recovery_explains_the_new_rule(copy):
    found = json.loads(plan(copy, 20, "milp").stdout)
    assert {violation["kind"] for violation in found["violations"]} == {"max_drop"}
    assert "let R2 fall by 133 m3/h" in found["warnings"][0]["message"]
