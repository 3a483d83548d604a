"""The site file's forces are brought within what each link can do, and settled by their order in the file."""

from datetime import date

import pytest

from planner.model.state import PlantState, WellHistory
from planner.planning.solve import solve
from planner.planning.state.day_data import day_data
from planner.reports.check import Review
from tests.cycles import at, codes, town, usual_feeds

DAY = date(2026, 1, 15)
NO_RANGE = {"min_m3h": None, "max_m3h": None}
DISCRETE, FIXED = NO_RANGE | {"levels_m3h": [0, 100, 200]}, NO_RANGE | {"switch_at": None, "flow_m3h": 100}
ON_GRID = {"power_station": "Grid", "kwh_per_m3": 1}
VALVE = {"from": "Low", "to": "Hill", "min_m3h": 20, "max_m3h": 300}
STATES = [{"flow_m3h": flow, "power_kw": flow / 2} for flow in (0, 100, 160)]


def force(element, setting, until="02:00"):
    key = "state" if element in ("Lift", "Spare") else "flow_m3h"
    return {"element": element, "from": "2026-01-15 00:00", "until": f"2026-01-15 {until}", key: setting}


def problem_of(site, state=None):
    return day_data(site, usual_feeds(), DAY).problem(site, state or PlantState())


@pytest.mark.parametrize(
    ("changes", "name", "asked", "held"),
    [
        ({"wells": {"Bore": DISCRETE}}, "Bore", 130, 100),
        ({"wells": {"Bore": {"min_m3h": 80}}}, "Bore", 10, 80),
        ({"transfers": {"Valve": VALVE}}, "Valve", 5, 20),
    ],
)
def test_a_flow_that_a_link_lacks_is_held_at_the_nearest_with_a_warning(tmp_path, changes, name, asked, held):
    site = town(tmp_path, forced=[force(name, asked)], **changes)
    plan = solve(problem_of(site))
    words = f"{name} is forced to {asked} m3/h, a flow that it does not have, so it is held at {held} m3/h"
    assert [step.settings[name] for step in plan.steps[:2]] == [held, held]
    assert [each.message[: len(words)] for each in plan.warnings if each.code == "force_adjusted"] == [words]
    assert words in " ".join(Review(site, None, at("20 12:00")).text().split())


@pytest.mark.parametrize("solver", ["auto", "dp", "dp-lp", "milp"])
def test_a_force_throttles_a_fixed_well(tmp_path, solver):
    plan = solve(problem_of(town(tmp_path, wells={"Bore": FIXED}, forced=[force("Bore", 70)])), solver)
    assert [step.wells["Bore"] for step in plan.steps[:3]] == [70, 70, 100]
    assert (plan.status, plan.warnings) == ("optimal", ())
    stored_m3 = sum(tank.volume_m3 for tank in plan.steps[1].reservoirs.values())
    assert stored_m3 == pytest.approx(800 + 600 + 2 * (70 - 50))


def test_a_cause_gives_a_forced_flow_its_own_times(tmp_path):
    forced = [force("Bore", 70, until="10:00"), force("Bore", 10, until="08:00")]
    plan = solve(problem_of(town(tmp_path, wells={"Bore": FIXED}, forced=forced)), time_limit=0)
    assert "Bore is forced to 70 m3/h from 08:00 to 10:00" in plan.violations[-1].message


def test_a_stop_and_a_force_of_another_day_get_no_warning(tmp_path):
    other_day = force("Bore", 70) | {"from": "2026-01-14 00:00", "until": "2026-01-14 02:00"}
    problem = problem_of(town(tmp_path, wells={"Bore": DISCRETE}, forced=[force("Bore", 0), other_day]))
    assert (problem.wells[0].forced[0], problem.warnings) == (0, ())


@pytest.mark.parametrize("solver", ["auto", "dp-lp", "milp"])
@pytest.mark.parametrize(("earlier", "later"), [("Lift", "Spare"), ("Spare", "Lift")])
def test_the_later_entry_holds_and_the_earlier_resumes_after_it(tmp_path, earlier, later, solver):
    forced = [force(earlier, 1, until="04:00"), force(later, 1)]
    problem = problem_of(town(tmp_path, not_together=["Lift", "Spare"], forced=forced))
    plan = solve(problem, solver)
    assert [[step.settings[n] for step in plan.steps[:4]] for n in (earlier, later)] == [
        [0, 0, 1, 1],
        [1, 1, 0, 0],
    ]
    assert (plan.status, codes(plan)) == ("recovery", {"limits_conflict"})
    (broken,) = plan.violations
    assert (broken.element, broken.kind, broken.end) == (earlier, "forced", at("15 02:00"))
    assert broken.message.endswith(
        f"it gives way to the later force on {later}; {earlier} may not run with {later}"
    )
    strict = solve(problem, solver, strict=True)
    assert (strict.status, strict.steps, strict.violations) == ("infeasible", (), plan.violations)


@pytest.mark.parametrize(
    ("changes", "forced", "held"),
    [
        ({"pumps": {"Lift": {"states": STATES}}}, {"Lift": 2, "Spare": 1}, {"Lift": 1, "Spare": 1}),
        ({"wells": {"Bore": ON_GRID}}, {"Bore": 120, "Spare": 1}, {"Bore": 60, "Spare": 1}),
        ({"wells": {"Bore": ON_GRID}}, {"Spare": 1, "Bore": 120}, {"Bore": 120, "Spare": None}),
        ({"wells": {"Bore": ON_GRID | DISCRETE}}, {"Bore": 200}, {"Bore": 100}),
        ({"wells": {"Bore": ON_GRID | FIXED}}, {"Bore": 100, "Spare": 1}, {"Bore": 100, "Spare": None}),
        ({"wells": {"Bore": ON_GRID | FIXED}}, {"Bore": 60, "Spare": 1}, {"Bore": 60, "Spare": 1}),
        ({"wells": {"Bore": ON_GRID | FIXED | {"kwh_per_m3": 2}}}, {"Bore": 80}, {"Bore": 80}),
        ({"transfers": {"Valve": VALVE | ON_GRID}}, {"Valve": 300}, {"Valve": 150}),
        ({"transfers": {"Valve": VALVE | ON_GRID | {"min_m3h": 200}}}, {"Valve": 300}, {"Valve": 200}),
    ],
)
def test_every_kind_of_link_steps_down_to_a_cap_as_far_as_its_settings_allow(tmp_path, changes, forced, held):
    problem = problem_of(town(tmp_path, forced=[force(*item) for item in forced.items()], **changes))
    assert {link.name: link.forced_at(0) for link in problem.links if link.name in forced} == held


@pytest.mark.parametrize("name", ["Spare", "Valve"])
def test_a_well_makes_room_for_a_force_even_with_no_time_to_search(tmp_path, name):
    setting = 1 if name == "Spare" else 90
    changes = {"wells": {"Bore": ON_GRID}, "transfers": {"Valve": VALVE | ON_GRID}}
    plan = solve(problem_of(town(tmp_path, forced=[force(name, setting)], **changes)), time_limit=0)
    assert [step.settings[name] for step in plan.steps[:2]] == [setting, setting]
    assert plan.steps[0].wells["Bore"] == pytest.approx(40 if name == "Spare" else 60)
    assert not {"forced", "power_cap"} & {each.kind for each in plan.violations}


def test_strict_names_a_force_that_gives_way_also_on_a_day_that_gives_up_a_margin(tmp_path):
    changes = {"not_together": ["Lift", "Spare"], "reservoirs": {"Hill": {"margin_m3": 900}}}
    plan = solve(
        problem_of(town(tmp_path, forced=[force("Lift", 1), force("Spare", 1)], **changes)), strict=True
    )
    assert (plan.status, [each.kind for each in plan.violations]) == ("infeasible", ["forced"])
    assert "limits_conflict" in codes(plan)


def test_a_force_that_gives_way_and_then_lacks_water_has_a_violation_for_each_cause(tmp_path):
    huge = {"Spare": {"states": [STATES[0], {"flow_m3h": 5000, "power_kw": 90}]}}
    forced = [force("Spare", 1, until="04:00"), force("Lift", 1)]
    plan = solve(problem_of(town(tmp_path, not_together=["Lift", "Spare"], pumps=huge, forced=forced)))
    first, second = plan.violations
    assert (first.end, second.start, second.end) == (at("15 02:00"), at("15 02:00"), at("15 04:00"))
    assert "later force" in first.message and "Low has too little water for it" in second.message


def test_a_weak_well_leaves_the_power_that_it_does_not_draw(tmp_path):
    site = town(tmp_path, wells={"Bore": ON_GRID | FIXED}, forced=[force("Spare", 1)])
    assert problem_of(site, PlantState(wells={"Bore": WellHistory(share=0.5)})).pumps[1].forced_at(0) == 1


def test_a_force_gives_way_only_while_the_cap_is_low(tmp_path):
    stations = {"Grid": {"max_kw": {"default": 150, "01:00-02:00": 50}}}
    problem = problem_of(town(tmp_path, power_stations=stations, forced=[force("Spare", 1, until="03:00")]))
    assert problem.pumps[1].forced[:4] == (1, None, 1, None)
