"""A small EPANET model with its site file, and ways to vary them."""

from datetime import date

from planner import load_problem
from tests.site_files import write_site

MONDAY = date(2026, 1, 12)
# Lift and Spare fill Tower, which holds 100 m3 for each metre.
MODEL = """\
[JUNCTIONS]
Intake 0 0
Main 0 0
Town 10 36 Day
Hill 20 18 Flat
[RESERVOIRS]
River 0
[TANKS]
Tower 40 3 1 6 11.283791671 0
[PIPES]
Suction River Intake 10 300 120
Rising Main Tower 500 300 120
Falling Tower Town 500 300 120
Lane Town Hill 500 200 120
Ring Town Hill 900 100 120
Return Hill Main 900 100 120 0 CV
[PUMPS]
Lift Intake Main HEAD Large
Spare Intake Main HEAD Small SPEED 0.95
[CURVES]
Large 100 45
Small 50 50
[PATTERNS]
Day 0.5 1 1.5 1
Flat 1
Peak 1 3 3 2
[CONTROLS]
LINK Lift OPEN IF NODE Tower BELOW 2.9
LINK Lift CLOSED IF NODE Tower ABOVE 4
[STATUS]
Spare CLOSED
[ENERGY]
Global Price 0.1
Global Pattern Peak
Pump Spare Price 0.2
[TIMES]
Duration 24:00
Hydraulic Timestep 0:30
Pattern Timestep 6:00
Start ClockTime 0:00
[OPTIONS]
Units CMH
[END]
"""
NO_PRICES = {"Global Price 0.1\nGlobal Pattern Peak\nPump Spare Price 0.2\n": ""}
HEAD = "site: hilltop\ntimezone: Europe/Budapest\nhydraulics:\n  model: town.inp\n"


def write_model(folder, changes=None):
    text = MODEL
    for old, new in (changes or {}).items():
        assert old in text, old
        text = text.replace(old, new)
    (folder / "town.inp").write_text(text, "utf-8")
    return folder / "town.inp"


def write_model_site(folder, more="", changes=None):
    """`more` goes on from line 5, within `hydraulics` if it is indented. `changes` are to the model."""
    write_model(folder, changes)
    return write_site(folder, HEAD + more)


def model_problem(folder, more="", changes=None, day=MONDAY, **options):
    return load_problem(write_model_site(folder, more, changes), day, **options)
