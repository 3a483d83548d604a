"""Tests that messages come in the units that a site displays, and that nothing else changes."""

import re
from datetime import date

import pytest

from planner import load_problem, solve
from planner.model.units import FLOWS, LEVELS, VOLUMES
from planner.solver.portfolio import rule_beyond_dp
from tests.site_files import edited, faults_of, site_of, write_site

US = "display: {volume: MG, flow: gpm, level: ft, power: hp}\n"
# Lift may not run, so High loses 0.4 m an hour from its 4 m.
BAD_DAY = {"    min_m3: 50.5": "    area_m2: 100\n    min_ft: 10", "max_kw: 60": "max_hp: 40"}


def planned(folder, changes, more=""):
    return solve(load_problem(write_site(folder, edited(changes, more)), date(2026, 1, 12)))


@pytest.mark.parametrize(
    ("unit", "value", "text"),
    [
        (FLOWS["gpm"], 113.56235352, "500 gpm"),
        (FLOWS["m3h"], 113.56235352, "113.6 m3/h"),
        (VOLUMES["gal"], 5000, "1320860 gal"),
        (VOLUMES["mg"], 0.01, "0.0000026 MG"),
        (LEVELS["m"], 0.00062, "0.00062 m"),
        (LEVELS["ft"], 0, "0 ft"),
    ],
)
def test_a_quantity_keeps_enough_digits_to_show(unit, value, text):
    assert unit.text(value) == text


def test_a_bound_is_rounded_to_its_safe_side():
    feet = LEVELS["ft"]
    assert [feet.bound(6, up=False), feet.bound(6, up=True)] == ["19.68 ft", "19.69 ft"]
    assert feet.bound(12 * 0.3048, up=False) == feet.bound(12 * 0.3048, up=True) == "12 ft"


def test_a_bad_day_is_told_in_the_displayed_units_and_planned_the_same(tmp_path):
    shown, plain = planned(tmp_path, BAD_DAY, US), planned(tmp_path, BAD_DAY)
    text = "\n".join(note.message for note in (*shown.violations, *shown.warnings))
    assert "High falls below 10 ft at 03:00, by up to 10 ft" in text
    assert "0.1479 MG of demand go unserved" in text
    assert "power station Grid (40 hp)" in text
    assert "allow power station Grid 50.96 hp" in text
    assert not re.search("m3|kW", text)
    assert "High falls below 304.8 m3 at 03:00" in plain.violations[0].message
    assert (shown.plan_id, shown.steps) == (plain.plan_id, plain.steps)
    assert [(v.amount, v.unit) for v in shown.violations] == [(v.amount, v.unit) for v in plain.violations]


@pytest.mark.parametrize("display", ["", US])
def test_the_display_keeps_no_site_from_the_dp(tmp_path, display):
    problem = load_problem(write_site(tmp_path, edited(more=display)), date(2026, 1, 12))
    assert rule_beyond_dp(problem) is None


def test_a_remedy_in_feet_works_as_it_is_worded(tmp_path):
    changes = {"    min_m3: 50.5": "    area_m2: 100\n    min_ft: 20"}
    (conflict,) = (w.message for w in planned(tmp_path, changes, US).warnings if w.code == "limits_conflict")
    feet = re.search(r"lower the minimum of High to ([\d.]+) ft", conflict)[1]
    assert planned(tmp_path, changes | {"min_ft: 20": f"min_ft: {feet}"}, US).within_limits


def test_a_level_past_the_end_of_a_curve_is_shown_as_a_gauge_would_read_it(tmp_path):
    site = site_of(tmp_path, {"    min_m3: 50.5": "    curve: [[1, 100], [4, 700]]"}, "display: {level: m}\n")
    assert [site.display.content("High", m3) for m3 in (0, 400, 800)] == ["0.5 m", "2.5 m", "4.5 m"]
    assert site.display.content("Low", 400) == "400 m3"


def test_an_unknown_unit_is_told_the_choices(tmp_path):
    (fault,) = faults_of(tmp_path, edited(more="display: {flow: MG}\n"))
    assert 'display.flow: unknown unit "MG"; use one of m3/h, m3/d, L/s' in fault
