import re
from datetime import date

from planner import load_problem, solve
from tests.servers import run_command


def test_what_init_writes_plans_as_it_is_and_with_every_optional_line(tmp_path):
    site = tmp_path / "new site" / "site.yaml"
    assert run_command("init", site.parent).returncode == 0
    plan = solve(load_problem(site, date(2030, 1, 15)))
    assert (plan.status, plan.warnings) == ("optimal", ())
    assert plan.cost < plan.baseline_cost
    site.write_text(re.sub(r"(?m)^( *)#: ", r"\1", site.read_text()))
    problem = load_problem(site, date(2030, 1, 15))
    assert (len(problem.wells), problem.pumps[1].forced.count(0)) == (2, 4)


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "demand.csv").write_text("mine")
    done = run_command("init", cwd=tmp_path)
    assert (done.returncode, "demand.csv: exists already" in done.stderr) == (2, True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("demand.csv", "mine")]
