import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from planner.model.errors import InputError
from planner.site.loader import load_site
from tests.site_files import SITE, edited, faults_of, site_of, write_site

OFF = "{flow_m3h: 0, power_kw: 0}"
TARIFF = "  tariff: {csv: tariff.csv, unit: EUR/kWh}\n"


def test_all_faults_come_at_once_in_the_order_of_their_lines(tmp_path):
    changes = {
        "Europe/Budapest": "Budapest",
        "max_m3: 2000": "max_m3: lots",
        "    initial_m3: 400\n": "    inital_m3: 400\n",
        "to: High": "to: Hihg",
        "37.5": "-1",
        '"14:00"': '"14:20"',
        "Town: {": "Lift: {",
    }
    assert faults_of(tmp_path, edited(changes, "site: again\n")) == [
        '3: timezone: no time zone "Budapest"; did you mean "Europe/Budapest"?',
        '7: reservoirs.Low.max_m3: "lots" is not a number; write digits only, such as 12.5, with no unit',
        '11: reservoirs.High.inital_m3: unknown key; did you mean "initial_m3"?',
        '16: pumps.Lift.to: no reservoir "Hihg"; did you mean "High"?',
        "18: pumps.Lift.states[1].power_kw: -1 is too small; use 0 or more",
        "20: wells.Bore.switch_at[1]: 14:20 is not the start of a 60-minute step; use 14:00 or 15:00",
        '22: demands.Lift: "Lift" is also a name under pumps; rename one of them',
        "28: site: repeats the key on line 2; keep only one",
    ]


def test_a_faulty_key_of_an_input_hides_no_other_fault(tmp_path):
    inputs = (
        "  tariff: {csv: a.csv, mqtt: a/b, unit: USD/kWh, stamps: middle}\n"
        "  levels: {mqtt: a/c, unit: m3, units: {Low: m}, max_age_minutes: -1}\n"
    )
    assert {fault.split(": ")[1] for fault in faults_of(tmp_path, edited({TARIFF: inputs}))} == {
        "reservoirs.Low",
        "inputs.tariff.mqtt",
        "inputs.tariff.unit",
        "inputs.tariff.stamps",
        "inputs.levels.max_age_minutes",
    }


def test_a_fault_between_sections_shows_beside_a_fault_of_shape(tmp_path):
    more = "forced: [{element: Lift, from: 2026-01-15, state: 2}]\nmqtt: {setpoints: true}\n"
    faults = faults_of(tmp_path, edited({"max_m3: 2000": "max_m3: []"}, more))
    assert [fault.split(": ")[1] for fault in faults] == [
        "reservoirs.Low.max_m3",
        "forced[0].state",
        "mqtt.setpoints",
    ]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("format: 1", "format: 2", "1: format: this version reads format 1"),
        ("site: hilltop\n", "", "1: site: missing; add it"),
        ("hilltop", "a/b", "2: site: a name cannot hold '/'"),
        ("hilltop", '"a+#"', "2: site: a name cannot hold '+'"),
        ("hilltop", "..", "2: site: a name begins with"),
        ("Town:", '"<b>":', "22: demands.<b>: a name cannot hold '<'"),
        ("Town:", '"a\\e[2J":', "22: demands.a\\x1b[2J: a name cannot hold"),
        ("Town:", "x" * 65 + ":", "a name has 1 to 64 characters"),
        ("Europe/Budapest", "../../x", "3: timezone: no time zone"),
        ("Europe/Budapest", "Europe", "3: timezone: no time zone"),
        ("currency: EUR", "currency: €", "4: currency: "),
        ("currency: EUR", "currency: HUF", "27: inputs.tariff.unit: the site's currency is HUF"),
        ("step_minutes: 60", "step_minutes: 45", "5: horizon.step_minutes: 45 does not divide an hour"),
        ("hours: 24", "hours: 0", "5: horizon.hours: 0 is too small; use 1 or more"),
        ("hours: 24", "hours: 1.5", "5: horizon.hours: 1.5 is not a whole number"),
        ('"00:00"', '"25:00"', '5: horizon.start: "25:00" is not a time of day'),
        ("min_m3: 50.5", "min_m3: 900", "10: reservoirs.High.max_m3: 800 is below min_m3 (900)"),
        ("min_m3: 50.5", 'min_m3: {"06:00-07:00": 900}', "is below min_m3 (900) at 06:00"),
        ("min_m3: 50.5", "min_m3: {6-7: 90}", "9: reservoirs.High.min_m3.6-7: "),
        ("min_m3: 50.5", "min_m3:", "9: reservoirs.High.min_m3: no value"),
        ("min_m3: 50.5", "min_m3: true", "9: reservoirs.High.min_m3: true is not a number"),
        ("min_m3: 50.5", "min_m3: .nan", "9: reservoirs.High.min_m3: "),
        ("min_m3: 50.5", "min_m3: NaN", "not a finite number"),
        ("max_m3: 800", "max_m3: inf", "not a finite number"),
        ("max_m3: 800", "max_m3: 1e30", "is too large"),
        ("max_m3: 800", "max_m3: 1,800", '"1,800" is ambiguous; write 1800 or 1.800'),
        ("max_m3: 2000", "max_m3: 2,000", '"2,000" is ambiguous'),
        ("max_m3: 800", 'max_m3: {"06:00-07:00": 700}', 'add "default"'),
        ("max_m3: 2000", "max_m3:2000", "put a space after the colon"),
        ("initial_m3: 400", "initial_m3: 4000", "11: reservoirs.High.initial_m3: 4000 m3 is more than"),
        ("end_min_m3: 400", "end_min_m3: 900", "12: reservoirs.High.end_min_m3: 900 is above max_m3"),
        ("end_min_m3: 900", "end_min_m3: 900, end_max_m3: 800", "800 is below end_min_m3 (900)"),
        ("end_min_m3: 900", "capacity_m3: 1500", "1500 is below max_m3 (2000)"),
        ("end_min_m3: 900", "curve: [[0, 0], [2, 900], [1, 950]]", "does not rise after 2 m"),
        ("end_min_m3: 900", "curve: [[0, 0], [2]]", "reservoirs.Low.curve[1]: too few items"),
        ("end_min_m3: 900", "area_m2: 5, curve: [[0, 0], [2, 9]]", "keep one"),
        ("to: High", "to: Low", '16: pumps.Lift.to: "Low" is also where the water comes from'),
        ("    to: High\n", "", "14: pumps.Lift.to: missing"),
        ("power_station: Grid", "power_station: grid", 'no power station "grid"; did you mean "Grid"?'),
        (OFF + ", ", "", "18: pumps.Lift.states: state 0 must be off"),
        (OFF + ", ", (OFF + ", ") * 16, "17 states are too many"),
        ("max_m3h: 90", "max_m3h: 90, levels_m3h: [0, 40]", "levels_m3h and max_m3h exclude each other"),
        ("max_m3h: 90, ", "", "the well has no flow"),
        ("max_m3h: 90", "flow_m3h: 40", "20: wells.Bore.switch_at: a fixed well has one flow"),
        ("max_m3h: 90", "max_m3h: 30", "the well cannot give 40 m3/h"),
        ("max_m3h: 90", "levels_m3h: [0, 50]", "40 is not in levels_m3h"),
        ("max_m3h: 90", "levels_m3h: [0, 40, 60,5]", "is a comma here a decimal mark?"),
        ("  Town: {from: High}", "  Town: High", "22: demands.Town: expected keys with values"),
        ("demands:", "demand:", '21: demand: unknown key; did you mean "demands"?'),
        ("reservoirs:", "reservoir:", '6: reservoir: unknown key; did you mean "reservoirs"?'),
        ("  tariff:", "  tarif:", '27: inputs.tarif: unknown key; did you mean "tariff"?'),
        (TARIFF, "", "25: inputs.tariff: missing"),
        ("unit: m3/h", "columns: {Twon: x}", 'inputs.demand.columns.Twon: no "Twon" under demands; did you'),
        ("{from: High}", "{from: High", "22: not valid YAML"),
        ("site: hilltop", 'site: "hilltop', "not valid YAML"),
        ("csv: demand.csv", "csv: *.csv", "in quotes"),
        ("csv: demand.csv", "mqtt: a/{name}/b", "in quotes"),
        ("csv: demand.csv", 'csv: "C:\\data\\x.csv"', "single quotes"),
        ("hilltop", "!!python/name:os.getcwd hilltop", "has no meaning here"),
    ],
)
def test_a_fault_is_told_once_with_its_place(tmp_path, old, new, expected):
    (fault,) = faults_of(tmp_path, edited({old: new}))
    assert expected in fault


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ("solver: {name: mlip}", '"mlip" is not allowed; did you mean "milp"?'),
        ("not_together: [[Lift, Lift]]", "two or more pumps"),
        ("not_together: [[Lift, Bore]]", 'not_together[0][1]: no pump or transfer "Bore"'),
        ("outages: [{element: Town, from: 2026-01-15}]", 'no pump, well, transfer or power station "Town"'),
        ("outages: [{element: Lift, from: 01/02/2026}]", "is not a date and time"),
        ("outages: [{element: Lift, from: 2026-01-15, until: 2026-01-13}]", "ends before it begins"),
        ("forced: [{element: Lift, from: 2026-01-15, flow_m3h: 5}]", "give only state"),
        ("forced: [{element: Bore, from: 2026-01-15, state: 1}]", "give only flow_m3h"),
        ("forced: [{element: Bore, from: 2026-01-15, flow_m3h: 91}]", "use at most 90"),
        ("transfers: {V: {from: High, to: Low, min_m3h: 9, max_m3h: 5}}", "5 is below min_m3h (9)"),
        ("contract: {price: 1, rates: [{price: 2, days: mo}]}", "contract.rates[0].days: "),
        ("contract: {price: 1, unit: GBP/kWh}", "contract.unit: the site's currency is EUR"),
        ("  schedule: {plan_at: 14:00}", "indent it less"),
        ("  levels: {csv: a.csv, max_age_minutes: soon}", 'max_age_minutes: "soon" is not a number'),
        ("  levels: {csv: a.csv, max_age_minutes: {Low: -1}}", "max_age_minutes.Low: -1 is too small"),
        ("---\nsite: other", "a second document"),
    ],
)
def test_a_faulty_extra_section_is_told_once(tmp_path, more, expected):
    (fault,) = faults_of(tmp_path, SITE + more)
    assert expected in fault


def test_a_section_that_is_first_empty_and_then_repeated_is_a_fault(tmp_path):
    faults = faults_of(tmp_path, SITE + "transfers:\ntransfers:\n  Valve:\n")
    assert "29: transfers: repeats the key on line 28; keep only one" in faults


def test_levels_in_metres_need_a_way_to_become_volumes(tmp_path):
    text = edited({"end_min_m3: 900": "area_m2: 400"}, "  levels: {csv: levels.csv, unit: m}\n")
    assert faults_of(tmp_path, text) == [
        "8: reservoirs.High: its level comes as a depth; add area_m2 or curve"
    ]


@pytest.mark.parametrize("line", ["{password: hunter2}", "{password:hunter2}", '{password: "hunter2}'])
def test_a_password_is_never_echoed(tmp_path, line):
    assert "hunter2" not in "".join(faults_of(tmp_path, f"{SITE}mqtt: {line}\n"))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "the file is empty"),
        ("time,price\n00:00,1\n", 'holds no "key: value" lines'),
        (b"PK\3\4\0\0\1", "not a text file"),
        ("# " + "x" * 2_000_000, "larger than 2 MB"),
        ("a: " + "[" * 50_000, "nested more than 20 deep"),
        ("- " * 500_000 + "x", "nested more than 20 deep"),
        ("a: &a [*a]", "no anchor &a is complete"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)),
            "more than 100000 values",
        ),
        ("reservoirs:\n" + "".join(f"  R{n}: {{}}\n" for n in range(129)), "129 are too many"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_what_is_no_site_file_is_refused_in_one_line(tmp_path, content, expected):
    (fault,) = faults_of(tmp_path, content)
    assert expected in fault


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        load_site(tmp_path / "absent.yaml")
    with pytest.raises(InputError, match="this is a folder"):
        load_site(tmp_path)


def large_site(states, step_minutes):
    listed = ", ".join(f"{{flow_m3h: {n}, power_kw: {n}}}" for n in range(states))
    tanks = "".join(f"  R{n}: {{max_m3: 9, initial_m3: 1}}\n" for n in range(126))
    pumps = "".join(f"  P{n}: {{to: R0, states: [{listed}]}}\n" for n in range(255))
    steps = {"step_minutes: 60": f"step_minutes: {step_minutes}"}
    return {"reservoirs:\n": "reservoirs:\n" + tanks, "pumps:\n": "pumps:\n" + pumps} | steps


def test_a_site_too_large_to_search_is_refused(tmp_path):
    (fault,) = faults_of(tmp_path, edited(large_site(3, 15)))
    assert "horizon: 96 steps of 896 states and elements make more than 75,000 to plan" in fault


def test_a_well_may_have_as_many_levels_as_in_the_paper(tmp_path):
    site = site_of(tmp_path, {"max_m3h: 90": f"levels_m3h: {list(range(0, 501, 10))}"})
    assert len(site.wells["Bore"].levels_m3h) == 51


def test_a_site_of_the_largest_size_loads(tmp_path):
    site = site_of(tmp_path, large_site(11, 60))
    assert (len(site.reservoirs), len(site.pumps)) == (128, 256)


_PIECES = [
    "[",
    "]",
    "{",
    "}",
    ": ",
    ",",
    "\n",
    "  ",
    "- ",
    "null",
    "~",
    "&a ",
    "*a",
    "<<: ",
    '"',
    "0",
    "-",
    "\t",
]


@given(
    st.lists(st.tuples(st.integers(0, len(SITE)), st.integers(0, 30), st.sampled_from(_PIECES)), max_size=4)
)
def test_a_mangled_file_gives_a_site_or_an_input_error(tmp_path_factory, cuts):
    text = SITE
    for at, length, piece in cuts:
        text = text[:at] + piece + text[at + length :]
    with contextlib.suppress(InputError):
        assert load_site(write_site(tmp_path_factory.mktemp("site"), text)).reservoirs
