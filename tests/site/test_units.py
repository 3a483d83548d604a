"""Tests keys in other units than the schema's, and their faults."""

import json
import math

import pytest
import yaml
from jsonschema import Draft202012Validator

from deploy.schemas.write_site_schema import SCHEMA_FILE
from planner.site.loader import load_site
from tests.site_files import SITE, edited, faults_of, site_of, write_site

GALLON_M3, GPM_M3H = 0.003785411784, 0.22712470704
CONE = "curve: [[0, 0], [2, 200], [4, 1000]]"


def with_tank(keys):
    return edited({"reservoirs:\n": f"reservoirs:\n  T: {{{keys}}}\n"})


def tank(folder, keys):
    return load_site(write_site(folder, with_tank(keys))).reservoirs["T"]


@pytest.mark.parametrize(
    ("keys", "initial_m3"),
    [
        ("initial_ml: 0.5", 500),
        ("initial_mg: 0.1", 1e5 * GALLON_M3),
        ("initial_gal: '100 000'", 1e5 * GALLON_M3),
        ("initial_ml: '0,5'", 500),
        ("initial_percent: 25", 250),
        ("initial_percent: 25, capacity_ml: 2", 500),
        ("initial_m: 2.5, area_m2: 100", 250),
        ("initial_ft: 10, area_ft2: 1000", 283.16846592),
        (f"initial_m: 3, {CONE}", 600),
        (f"initial_ft: 13.13, {CONE}", 1000),
        ("initial_ft: 15, curve_ft_gal: [[0, 0], [10, 50000], [20, 250000]]", 150_000 * GALLON_M3),
    ],
)
def test_a_volume_is_given_in_any_unit_or_as_a_level(tmp_path, keys, initial_m3):
    assert tank(tmp_path, f"{keys}, max_m3: 1000").initial_m3 == pytest.approx(initial_m3, rel=1e-10)


def test_the_same_site_in_other_units_is_the_same_site(tmp_path):
    changes = {"max_m3: 2000": "max_ml: 2", "min_m3: 50.5": "min_l: 50500", "max_kw: 60": "max_mw: 0.06"}
    changes |= {"max_m3h: 90": "max_ls: 25", "step_minutes: 60": "step_hours: 1"}
    assert site_of(tmp_path, changes) == site_of(tmp_path)


def test_units_hold_at_every_depth(tmp_path):
    changes = {
        "flow_m3h: 120, power_kw: 37.5": "flow_gpm: 500, power_hp: 50",
        "max_m3h: 90, initial_m3h: 40": "levels_mgd: [0, 0.5], initial_mgd: 0.5",
        "max_kw: 60": 'max_hp: {"17:00-20:00": 100}, demand_charge: {per_kw: 9, peak_mw: 0.02}',
    }
    site = site_of(tmp_path, changes, "forced: [{element: Bore, from: 2026-01-15, flow_ls: 10}]\n")
    state, grid = site.pumps["Lift"].states[1], site.power_stations["Grid"]
    assert (state.flow_m3h, state.power_kw) == pytest.approx((500 * GPM_M3H, 37.285), rel=1e-6)
    assert site.wells["Bore"].levels_m3h == pytest.approx((0, 78.8627455))
    assert (*grid.max_kw.values, grid.demand_charge.peak_kw) == pytest.approx((74.57, 20), rel=1e-6)
    assert site.forced[0].flow_m3h == 36


def test_a_rate_is_divided_by_its_unit(tmp_path):
    changes = {"to: Low,": "to: Low, kwh_per_ml: 300, water_cost_per_kgal: 1,"}
    site = site_of(tmp_path, changes | {"max_kw: 60": "demand_charge: {per_mw: 9000}"})
    well, charge = site.wells["Bore"], site.power_stations["Grid"].demand_charge
    assert (well.kwh_per_m3, well.water_cost_per_m3, charge.per_kw) == pytest.approx((0.3, 0.264172052, 9))


def test_names_and_keys_that_only_look_like_a_spelling_stay(tmp_path):
    more = "  levels: {csv: l.csv, max_change_ls: {min_ft: 10}, max_age_hours: off}\n"
    more += "replan: {drift_percent: 7}\n"
    site = site_of(tmp_path, {"Low": "min_ft"}, more)
    assert (site.inputs.levels.max_change_m3h, site.inputs.levels.max_age_minutes) == ({"min_ft": 36}, None)
    assert (site.replan.drift_percent, site.replan.drift_m3) == (7, None)


def test_limits_that_share_an_anchor_each_take_their_own_shape(tmp_path):
    tanks = "  A: &a {area_m2: 10, max_m: {default: 5}, initial_m: 1}\n  B: {<<: *a, area_m2: 20}\n"
    site = site_of(tmp_path, {"reservoirs:\n": f"reservoirs:\n{tanks}"})
    assert [site.reservoirs[name].capacity for name in "AB"] == [50, 100]


def test_a_margin_is_a_depth_from_its_limit(tmp_path):
    limits = f"{CONE}, initial_m: 2, max_m: 2.25, top_margin_m: 0.5, margin_m: 0.5"
    steady = tank(tmp_path, f"{limits}, min_m: 1")
    assert (steady.margin_m3, steady.top_margin_m3) == (50, 125)
    assert tank(tmp_path, f'{limits}, min_m: {{default: 1, "05:00-07:00": 2}}').margin_m3 == 200


def test_a_full_reservoir_is_not_above_its_capacity_by_rounding(tmp_path):
    full = tank(tmp_path, f"capacity_m3: {100 * math.pi}, max_percent: 100, initial_percent: 100")
    assert full.max_m3.values == (full.capacity,)


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ("max_m3: 9, max_ml: 1", "max_ml: repeats max_m3 in another unit"),
        ("max_ft: 9", "max_ft: a level needs the reservoir's shape; add area_m2"),
        (f"max_ft: 14, {CONE}", "max_ft: 14 ft is above the highest level of T; use 13.12 ft or less"),
        ("max_percent: 90, min_percent: 5", "max_percent: a percentage needs the reservoir's capacity"),
        ("max_m3: 9, min_percent: 120", "min_percent: 120 is no percentage of the capacity"),
        ("max_ft: 9, area_ft2: -4", "area_ft2: -4 ft2 is too small; use a value above 0"),
        ("max_gal: lots", 'max_gal: "lots" is not a number'),
        ("max_mg: 1, end_min_gal: -5", "end_min_gal: -5 gal is too small; use 0 or more"),
        ("max_m3: 500, end_min_mg: 0.2", "end_min_mg: 0.2 MG is above max_m3 (500 m3); lower it"),
        (
            'area_m2: 70, max_ft: 30, min_ft: {"06:00-09:00": 32}',
            "max_ft: 30 ft is below min_ft (32 ft) at 06:00; raise it, or lower min_ft",
        ),
        ("max_ft: 1, curve_ft_gal: [[0, 0], [9, 50], [8, 60]]", "curve_ft_gal: it does not rise after 9 ft;"),
    ],
)
def test_a_fault_has_the_line_the_key_and_the_value_as_written(tmp_path, keys, fault):
    (found,) = faults_of(tmp_path, with_tank(f"initial_m3: 1, {keys}"))
    assert found.startswith(f"7: reservoirs.T.{fault}")


def test_a_fault_quotes_another_section_as_written(tmp_path):
    changes = {"max_m3h: 90": "max_gpm: 500, daily_max_mg: 1", "hours: 24": "hours: 48"}
    forced = "forced:\n  - element: Bore\n    from: 2026-01-15\n    flow_mgd: 1\n"
    horizon, flow = faults_of(tmp_path, edited(changes, forced))
    assert "wells.Bore.daily_max_mg counts one day" in horizon
    line = SITE.count("\n") + 4
    assert flow == f"{line}: forced[0].flow_mgd: more than Bore can give; use at most 500 gpm"


def test_an_editor_takes_the_other_spellings_of_a_required_key():
    validator = Draft202012Validator(json.loads(SCHEMA_FILE.read_text()))
    sites = [with_tank(keys) for keys in ("area_ft2: 9, max_ft: 3, initial_percent: 50", "max_ft: 3")]
    sites += [with_tank("max_ft: full, initial_ft: 1"), edited({"max_m3h": "max_ft"})]
    assert [validator.is_valid(yaml.safe_load(site)) for site in sites] == [True, False, False, False]
