import pickle

import pytest

from planner.model.errors import InputError
from planner.site.loader import load_settings, load_site
from tests.model_sites import HEAD, write_model, write_model_site
from tests.site_files import SITE, edited, faults_of

AUTOMATIC = "pumps: {Lift: {automatic: true, power_station: Grid}}\npower_stations: {Grid: {}}\n"
DEMAND = "inputs: {demand: {csv: demand.csv, unit: m3/h}}\n"


def test_the_model_gives_every_tank_and_pump_that_the_file_leaves_out(tmp_path):
    site = load_site(write_model_site(tmp_path))
    tank = site.reservoirs["Tower"]
    volumes = tank.min_m3.default, tank.max_m3.default, tank.capacity, tank.initial_m3, tank.end_min_m3
    assert volumes == pytest.approx((100, 600, 600, 300, 300))
    assert {name: pump.speeds for name, pump in site.pumps.items()} == {"Lift": (1,), "Spare": (0.95,)}
    assert pickle.loads(pickle.dumps(site)) == site


def test_a_rounded_volume_counts_as_the_end_of_a_tanks_range(tmp_path):
    more = "reservoirs: {Tower: {max_mg: 0.1586, end_min_mg: 0.1586, initial_m3: 99.5}}"
    tower = load_site(write_model_site(tmp_path, more)).reservoirs["Tower"]
    assert (*tower.max_m3.values, tower.end_min_m3, tower.initial_m3) == pytest.approx((600, 600, 100))


def test_valves_are_switched_like_pumps_and_automatic_pumps_are_not(tmp_path):
    more = (
        "pumps: {Lift: {automatic: true}, Spare: {speeds: [0.9, 1]}}\nvalves: {Ring: , Lane: {max_starts: 2}}"
    )
    site = load_site(write_model_site(tmp_path, more))
    assert {name: len(link.states) for name, link in site.links.items()} == {"Spare": 3, "Ring": 2, "Lane": 2}
    assert {name: pump.speeds for name, pump in site.drives.items()} == {"Lift": (), "Spare": (0.9, 1)}
    assert site.reported_by("pump_states") == ("Spare", "Ring", "Lane", "Lift")
    assert site.reported_by("availability") == ("Spare", "Ring", "Lane")


@pytest.mark.parametrize(
    ("more", "fault"),
    [
        (
            "wells: {Bore: {to: Tower, flow_m3h: 5}}",
            "5: wells: not for a site with a model: a well is part of",
        ),
        ("solver: {name: milp}", '5: solver.name: "milp" needs fixed flows'),
        ("solver: {name: best}", "5: solver.name: "),
        ("transfers: {A: {max_m3h: 5}}", "5: transfers: not for a site with a model"),
        (
            "pumps:\n  Lift:\n    states: []",
            "7: pumps.Lift.states: not for a site with a model: EPANET gives",
        ),
        ("pumps: {Lift: {to: Tower}}", "pumps.Lift.to: not for a site with a model: the model says where"),
        ("reservoirs: {Tower: {area_ft2: 9}}", "reservoirs.Tower.area_ft2: not for a site with a model"),
        ("valves: {Ring: {power_station: Grid}}", "a valve draws no power"),
        ("valves: {Ring: {speeds: [1]}}", "valves.Ring.speeds: unknown key"),
        (
            "reservoirs:\n  Towr: {min_m: 2}",
            '6: reservoirs.Towr: no tank "Towr" in town.inp; did you mean "Tower"?',
        ),
        ("tanks: {Tower: {min_m: 2}}", "5: tanks: unknown key; list tanks under reservoirs"),
        ("reservoirs: {Tower: {min_level_ft: 5}}", 'did you mean "min_ft"?'),
        ("reservoirs: {River: {}}", '"River" is a source of fixed head in the model, not a tank'),
        ("pumps: {lift: {}}", 'no pump "lift" in town.inp; did you mean "Lift"?'),
        ("pumps: {Ring: {}}", '"Ring" is a valve or pipe in the model; move it under valves'),
        ("valves: {Lift: {}}", '"Lift" is a pump in the model; move it under pumps'),
        ("valves: {Return: {}}", '"Return" has a check valve'),
        (
            "  min_pressure_psi: {Hil: 30}",
            '5: hydraulics.min_pressure_psi.Hil: no junction "Hil" in town.inp; did',
        ),
        ("  min_pressure_m: {Tower: 30}", "a tank or a source takes no pressure"),
        ("  min_pressure_m: {Hill: high}", 'hydraulics.min_pressure_m.Hill: "high" is not a number'),
        ("  first_day: mon-fri", '"mon-fri" is not a weekday'),
        ("  step_minutes: 0.01", "0.01 is too small; use 0.1 or more"),
        ("reservoirs: {Tower: {max_m3: 700}}", "max_m3: 700 is more than the tank holds (600.00 m3)"),
        (
            "reservoirs: {Tower: {initial_m3: 3}}",
            "3 is less than the tank holds at its lowest level (100.00 m3)",
        ),
        ("reservoirs: {Tower: {min_m: 5, max_m: 4}}", "max_m: 4 m is below min_m (5 m)"),
        ("pumps: {Lift: {speeds: [80, 90]}}", "90 is no relative speed"),
        ("pumps: {Lift: {speeds: [1, 1]}}", "a speed is listed twice"),
        ("not_together: [[Lift, X]]", 'not_together[0][1]: no pump or transfer "X"; use one of Lift, Spare'),
        ("pumps: [Lift]", "pumps: expected keys with values, not a list"),
        ("pumps: {Lift: {automatic: true, max_starts: 3}}", "pumps.Lift.max_starts: Lift is automatic"),
        ("pumps: {Lift: {automatic: true}, Spare: {automatic: true}}", "every pump is automatic"),
        (
            AUTOMATIC + "outages: [{element: Lift, from: 2026-01-12}]",
            "7: outages[0].element: Lift is automatic",
        ),
        (
            AUTOMATIC + "outages: [{element: Grid, from: 2026-01-12}]",
            "7: outages[0].element: Lift is automatic",
        ),
        (AUTOMATIC + "not_together: [Lift, Spare]", "7: not_together[0]: Lift is automatic"),
        (
            "outages: [{element: Ring, from: 2026-01-12}]",
            "the plan does not switch Ring; list it under valves",
        ),
        ("forced: [{element: Lift, from: 2026-01-12, state: 2}]", "Lift has no state 2; use 0 to 1"),
        ("horizon: {hours: 48}\nvalves: {Ring: {max_starts: 1}}", "valves.Ring.max_starts counts one day"),
        ("power_stations: {Lift: {}}", '"Lift" is also a name under pumps'),
        (DEMAND + "demands: {Town: {pattern: Dya}}", 'no pattern "Dya" in town.inp; did you mean "Day"?'),
        (DEMAND + "demands: {Town: {pattern: Peak}}", '"Peak" draw no water; use one of Day, Flat'),
        (DEMAND + "demands: {A: {pattern: Day}, B: {pattern: Day}}", 'A has the pattern "Day" too'),
        (DEMAND, "inputs.demand: nothing would use it"),
        ("demands: {Town: {pattern: Day}}", "inputs.demand: missing"),
    ],
)
def test_a_key_that_does_not_fit_the_model_gets_one_fault_with_its_line(tmp_path, more, fault):
    write_model(tmp_path)
    [found] = faults_of(tmp_path, HEAD + more)
    assert fault in found


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (SITE + "valves: {V1: {}}", "28: valves: it is for a site with an EPANET model"),
        (
            edited({"    to: High\n": "    to: High\n    speeds: [1]\n"}),
            "17: pumps.Lift.speeds: unknown key here",
        ),
        (edited({"{from: High}": "{from: High, pattern: A}"}), "so add hydraulics.model or remove it"),
        (HEAD, "4: hydraulics.model: no file "),
        (
            "site: a\ntimezone: UTC\nhydraulics: town.inp",
            "3: hydraulics.model: missing; name the EPANET file",
        ),
    ],
)
def test_a_models_keys_need_a_model(tmp_path, content, fault):
    [found] = faults_of(tmp_path, content)
    assert fault in found


def test_the_settings_and_a_stored_model_do_without_the_models_file(tmp_path):
    path = write_model_site(tmp_path, "pumps: {Lift: {max_starts: 3}}\nstate_dir: kept")
    site = load_site(path)
    (tmp_path / "town.inp").unlink()
    assert str(load_settings(path).state_dir) == "kept"
    assert load_site(path, model=site.network.model).pumps == site.pumps
    with pytest.raises(InputError, match="no file"):
        load_site(path)
