"""Tests that keys, --level and readings agree on what a level or a percentage means."""

import math
from datetime import date

import pytest

from planner import load_problem
from planner.cli.options import parse_levels
from planner.model.errors import InputError
from planner.site.loader import load_site
from tests.site_files import site_of

# Round holds 40 m3 at its lowest level, and not the 78.5 m3 of a cylinder. Cone has a curve.
MODEL = """\
[JUNCTIONS]
J 0 5
[RESERVOIRS]
Source 0
[TANKS]
Round 30 3 1 5 10 40
Cone 30 3 1 4 10 0 Shape
[PIPES]
A J Round 100 200 130
B J Cone 100 200 130
[PUMPS]
P Source J HEAD Head
[CURVES]
Head 20 35
Shape 0 0
Shape 2 200
Shape 4 1000
[OPTIONS]
Units LPS
[END]
"""
AREA_M2 = 25 * math.pi
FULL_M3 = 40 + 4 * AREA_M2
DAY = date(2026, 1, 12)
AREA = {"    min_m3: 50.5": "    area_m2: 100"}


def model_site(folder, more="", hydraulics=""):
    (folder / "town.inp").write_text(MODEL)
    path = folder / "site.yaml"
    head = "site: town\ntimezone: UTC\ncontract: {price: 0.1}\n"
    path.write_text(f"{head}hydraulics: {{model: town.inp, {hydraulics}}}\n{more}")
    return path


@pytest.mark.parametrize(
    ("level", "volume_m3"),
    [
        ("500", 500),
        ("5e2", 500),
        ("500 m3", 500),
        ("500m³", 500),
        ("2,5m", 250),
        ("10ft", 304.8),
        ("75 %", 600),
        ("0.5ML", 500),
        ("0.1MG", 378.5411784),
        ("100 000 gal", 378.5411784),
    ],
)
def test_a_given_level_takes_a_unit(tmp_path, level, volume_m3):
    assert parse_levels(site_of(tmp_path, AREA), [f"High={level}"]) == {"High": volume_m3}


@pytest.mark.parametrize(
    ("level", "fault"),
    [
        ("Low=3ft", "needs the reservoir's area_m2 or curve"),
        ("High=40ft", "High holds from 0 ft to 26.24 ft"),
        ("High=-1%", "High holds from 0 % to 100 %"),
        ("High=3yd", 'unknown unit "yd"'),
        ("High=12", "it may be ft or m3; add the unit, as in High=12ft"),
    ],
)
def test_a_given_level_that_cannot_be_is_refused_in_its_own_unit(tmp_path, level, fault):
    with pytest.raises(InputError, match=f"--level {level}: .*{fault}"):
        parse_levels(site_of(tmp_path, AREA, "display: {level: ft}\n"), [level])


@pytest.mark.parametrize(
    ("amount", "unit", "ending", "volumes_m3"),
    [
        (3, "m", "m", [40 + 2 * AREA_M2, 600]),
        (10, "ft", "ft", [40 + 2.048 * AREA_M2, 619.2]),
        (50, "%", "percent", [FULL_M3 / 2, 500]),
    ],
)
def test_a_models_tanks_have_epanets_volumes_however_they_are_given(
    tmp_path, amount, unit, ending, volumes_m3
):
    (tmp_path / "levels.csv").write_text(f"time,Round,Cone\n2026-01-11 23:55,{amount},{amount}\n")
    read = load_problem(model_site(tmp_path, f"inputs: {{levels: {{csv: levels.csv, unit: '{unit}'}}}}"), DAY)
    keys = f"{{initial_{ending}: {amount}}}"
    site = load_site(model_site(tmp_path, f"reservoirs: {{Round: {keys}, Cone: {keys}}}"))
    given = parse_levels(site, [f"{name}={amount}{unit}" for name in site.reservoirs])
    assert read.inputs.levels == "measured"
    assert [tank.initial_m3 for tank in read.reservoirs] == pytest.approx(volumes_m3)
    assert [tank.initial_m3 for tank in site.reservoirs.values()] == pytest.approx(volumes_m3)
    assert list(given.values()) == pytest.approx(volumes_m3)


def test_a_reading_just_outside_a_models_range_counts_as_its_end(tmp_path):
    (tmp_path / "levels.csv").write_text("time,Round,Cone\n2026-01-11 23:55,5.1,0.9\n")
    read = load_problem(model_site(tmp_path, "inputs: {levels: {csv: levels.csv, unit: m}}"), DAY)
    assert [tank.initial_m3 for tank in read.reservoirs] == pytest.approx([FULL_M3, 100])


def test_a_given_level_outside_a_models_range_is_refused(tmp_path):
    path = model_site(tmp_path)
    with pytest.raises(InputError, match="Round holds from 1 m to 5 m"):
        parse_levels(load_site(path), ["Round=5.1m"])
    with pytest.raises(InputError, match="Cone holds from 100 m3 to 1000 m3"):
        load_problem(path, DAY, levels={"Cone": 50})


def test_pressures_take_epanets_psi_and_margins_the_models_shape(tmp_path):
    path = model_site(
        tmp_path, "reservoirs: {Cone: {margin_m: 1.5}}", "min_pressure_psi: {default: -1, J: 43.33}"
    )
    site = load_site(path)
    assert site.hydraulics.min_pressure_m == pytest.approx({"default": -0.703439, "J": 30.48})
    assert site.reservoirs["Cone"].margin_m3 == pytest.approx(300)
