"""An EPANET model of one pump and one tank, and ways to vary it and to run it."""

import datetime as dt

import yaml

from planner import load_problem
from planner.model.problem import Schedule
from planner.planning.simulators import simulator_for

MONDAY = dt.date(2026, 1, 12)
AREA_M2 = 706.858
DEMAND_M3H = 36.0
SMALL_TANK = "T 40 2 0 10 10 0"  # its 157 m3 last for 4.4 hours
SECOND_PUMP = {"pumps": "PV R J1 HEAD C"}
AUTOMATIC = "pumps: {PV: {automatic: true}}"
# A line replaces the one that begins with the same word, but for those of controls and rules.
_SECTIONS = {
    "junctions": ["J1 0 0", "J2 10 10"],
    "reservoirs": ["R 0"],
    "tanks": ["T 40 2 0 10 30 0"],
    "pipes": ["P1 J1 T 500 300 120", "P2 T J2 500 300 120"],
    "pumps": ["PU R J1 HEAD C"],
    "valves": [],
    "curves": ["C 30 45"],
    "patterns": [],
    "status": [],
    "controls": [],
    "rules": [],
    "energy": ["Global Efficiency 75", "Global Price 1"],
    "times": ["Duration 24:00", "Hydraulic Timestep 1:00", "Pattern Timestep 1:00"],
    "options": ["Units LPS"],
}
_REPLACED = ("junctions", "reservoirs", "tanks", "pipes", "pumps")


def model(**more):
    """Return the model's text. Each argument holds more lines of a section, parted by |."""
    assert more.keys() <= _SECTIONS.keys()
    rows = []
    for section, lines in _SECTIONS.items():
        added = [line.strip() for line in more[section].split("|")] if section in more else []
        names = {line.split()[0] for line in added} if section in _REPLACED else ()
        rows += [f"[{section.upper()}]", *(line for line in lines if line.split()[0] not in names), *added]
    return "\n".join([*rows, "[END]", ""])


def write_site(folder, text, keys="", start="00:00", step_minutes=60, timezone="UTC"):
    """Write a model and a site file with more `keys`, which are YAML. Return the site file's path."""
    site = yaml.safe_load(keys) or {}
    site["hydraulics"] = {"model": "town.inp", **site.get("hydraulics", {})}
    site["horizon"] = {"start": start, "hours": 24, "step_minutes": step_minutes, **site.get("horizon", {})}
    (folder / "town.inp").write_text(text, "utf-8")
    head = {"format": 1, "site": "town", "timezone": timezone, "currency": "EUR"}
    (path := folder / "site.yaml").write_text(yaml.safe_dump(head | site), "utf-8")
    return path


def write_hourly(path, column, values):
    """Write a daily profile."""
    path.write_text(f"hour,{column}\n" + "".join(f"{hour},{value}\n" for hour, value in enumerate(values)))


def problem_of(folder, text, keys="", day=MONDAY, **horizon):
    return load_problem(write_site(folder, text, keys, **horizon), day)


def schedule_of(problem, **states):
    """Return a schedule from a digit for each step. The last digit holds on, and other links are on."""
    rows = (states.get(link.name, "1") for link in problem.pumps)
    return Schedule.of(problem, ([int(d) for d in row.ljust(problem.steps, row[-1])] for row in rows))


def run(problem, **states):
    return simulator_for(problem).run(schedule_of(problem, **states))


def levels_m(result, tank="T"):
    return [step.levels_m[tank] for step in result.hydraulics.steps]


def flows_m3h(result, link=0):
    return [step.flow_m3h for step in result.hydraulics.links[link]]


def ran(result, pump="PV"):
    return "".join(str(step.automatic_pumps[pump].state) for step in result.hydraulics.steps)
