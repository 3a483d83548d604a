"""How a model is understood and repaired. Each trap of the engine in reading has its right value here."""

import math
from pathlib import Path

import pytest

from planner.hydraulics.constant_power import portable
from planner.hydraulics.description import NO_PATTERN, ModelTimes
from planner.hydraulics.engine import RESET_FLOWS, Engine, Link, Node, Option
from planner.hydraulics.inp import hours
from planner.hydraulics.network import describe, read_model
from planner.model.errors import InputError
from planner.model.hydraulics import ModelFile
from tests.hydraulics.texts import BASE, PUMP, TANK, text

HILLFORD = Path(__file__).parents[2] / "config/hillford.inp"
VOLUME_CURVE = "[CURVES]\nV 0 0\nV 2 200\nV 10 8000"
STARTS_LATE = "[STATUS]\nPU CLOSED\n[CONTROLS]\nLINK PU OPEN AT TIME 2"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (path := tmp_path / "town.inp").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_model(path)

    return read


def run(model):
    """Return the level of T at the end, and the energy of PU, under the model's own controls."""
    with Engine(model) as engine:
        engine.call("openH")
        engine.call("initH", RESET_FLOWS)
        energy_kwh, seconds = 0, 1
        while seconds:
            engine.solve()
            power_kw = engine.number("getlinkvalue", engine.link_index("PU"), Link.ENERGY)
            energy_kwh += power_kw * (seconds := engine.step()) / 3600
        return engine.number("getnodevalue", engine.node_index("T"), Node.PRESSURE), energy_kwh


def has_doubt(network, words):
    return any(words in doubt for doubt in network.doubts)


def test_hillford_is_described_in_si_units_and_without_a_doubt():
    network = read_model(HILLFORD)
    assert network.tanks["Tower"].shape.volumes_m3 == pytest.approx((0, 6 * 36 * math.pi))
    assert network.tanks["Tower"].initial_m == 3.5
    assert {name: pump.starts_open for name, pump in network.pumps.items()} == {
        "Works1": True,
        "Works2": False,
        "Booster": True,
    }
    assert network.pumps["Booster"].typical(1) == pytest.approx((110.3, 27.6), abs=0.1)
    assert network.pumps["Booster"].typical(0.9) == pytest.approx((99.3, 20.1), abs=0.1)
    assert network.base_demands_m3h == pytest.approx({"Homes": 144, "Industry": 25.2, "Hospital": 10.8}, 1e-4)
    assert network.factor("Homes", 31 * 3600) == 1.7
    assert network.times == ModelTimes(
        duration_seconds=86400,
        step_seconds=900,
        pattern_step_seconds=3600,
        pattern_start_seconds=0,
        clock_start_seconds=0,
    )
    assert (network.valves["Bridge"].kind, network.ends["Bridge"]) == ("PRV", ("BridgeIn", "BridgeOut"))
    assert (network.junctions["Quay"], network.junctions["BridgeIn"]) == (True, False)
    assert (network.sources, network.has_prices, network.doubts) == (("Works",), False, ())
    assert network.model.text == HILLFORD.read_text()


def test_the_same_text_is_read_once_whatever_its_line_ends(read):
    assert read(text()) is read(text().replace("\n", "\r\n")) is read(text().replace("\n", "\r") + "\x1a")


def test_the_initial_level_is_the_models_and_a_run_ends_where_epanets_does(read):
    network = read(text())
    assert network.tanks["T"].initial_m == 2
    assert run(network.model)[0] == pytest.approx(4.599, abs=1e-3)


def test_us_units_become_metres_and_cubic_metres(read):
    network = read(text(VOLUME_CURVE, tank=f"{TANK} V").replace("LPS", "GPM"))
    assert (network.flow_units, network.has_us_units) == ("GPM", True)
    assert network.tanks["T"].shape.levels_m == pytest.approx((0, 0.6096, 3.048))
    assert network.tanks["T"].shape.volumes_m3 == pytest.approx((0, 5.663, 226.535), abs=1e-3)
    assert network.base_demands_m3h == pytest.approx({NO_PATTERN: 2.271}, abs=1e-3)


def test_a_stated_least_volume_counts_and_a_tank_may_overflow(read):
    tank = read(text(tank="T 40 2 1 3 20 500 * YES")).tanks["T"]
    assert tank.shape.volumes_m3 == pytest.approx((500, 500 + 200 * math.pi))
    assert tank.overflows


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_encoding_keeps_the_first_section_and_the_ids(read, encoding):
    content = "[OPTIONS]\nUnits LPS\n" + text().replace("Units LPS", "").replace("J1", "Château")
    network = read(content.encode(encoding))
    assert (network.flow_units, list(network.junctions)) == ("LPS", ["Château", "J2"])
    assert network.model.text == content


def test_an_id_in_quotes_may_hold_spaces(read):
    network = read(text().replace("J1 0 0", "J1 0 0 ;a b c d e f").replace("J1", '"Pump house outlet"'))
    assert network.ends["PU"] == ("R", "Pump house outlet")
    assert run(network.model)[0] == pytest.approx(4.599, abs=1e-3)
    assert describe(network.model).model == network.model


@pytest.mark.parametrize(("units", "power_kw"), [("LPS", 20), ("GPM", 20 * 0.7457)])
def test_a_constant_power_is_the_one_stated(read, units, power_kw):
    network = read(text(STARTS_LATE, tank="T 40 2 0 90 90 0", pump="PU R J1 POWER 15").replace("LPS", units))
    assert network.pumps["PU"].power_kw == pytest.approx(power_kw, rel=1e-3)
    assert run(network.model)[1] == pytest.approx(22 * power_kw, rel=1e-3)
    assert has_doubt(network, "town.inp:12: a constant power is taken as stated") == (units == "LPS")


def test_a_constant_power_is_exported_as_a_curve_that_needs_no_correction(read):
    model = read(text(STARTS_LATE, pump="PU R J1 POWER 15")).model
    exported = portable(model)
    assert exported.splitlines()[11].startswith("PU R J1 HEAD ~power-")
    assert run(ModelFile.of("out.inp", exported)) == pytest.approx((4.695, 440), rel=1e-3)


def test_only_a_constant_power_in_si_units_is_changed_for_export(read):
    for content in (text(), text(pump="PU R J1 POWER 1").replace("LPS", "GPM")):
        assert portable(read(content).model) == content


def test_an_exported_curve_stays_off_once_a_full_tank_has_stopped_the_constant_power(read):
    model = read(text(tank="T 40 2 0 2.5 40 0", pump="PU R J1 POWER 15")).model
    assert run(ModelFile.of("out.inp", portable(model))) == pytest.approx(run(model), rel=1e-3)


@pytest.mark.parametrize("diameter", [30, 0])
def test_a_volume_curve_gives_the_shape_even_with_a_diameter_of_zero(read, diameter):
    network = read(text(VOLUME_CURVE, tank=f"T 40 2 0 10 {diameter} 0 V"))
    assert network.tanks["T"].shape.volumes_m3 == (0, 200, 8000)
    assert run(network.model)[0] == pytest.approx(3.913, abs=1e-3)
    assert has_doubt(network, "town.inp:7: tank T has a diameter of 0") == (not diameter)


@pytest.mark.parametrize(
    ("keywords", "added", "speed", "starts_open"),
    [
        ("SPEED 0.9", "", 0.9, True),
        ("SPEED 0.9", STARTS_LATE, 0.9, False),
        ("", STARTS_LATE, 1, False),
        ("", "[STATUS]\nPU 0.95", 0.95, True),
        ("SPEED 0.9 PATTERN S", "[PATTERNS]\nS 0 0.92 1.1", 1.1, False),
        ("PATTERN S", "[PATTERNS]\nS 0", 1, False),
        ("", STARTS_LATE.replace("OPEN", "0.93"), 0.93, False),
        ("SPEED 0", "[RULES]\nRULE 1\nIF TANK T LEVEL BELOW 1\nTHEN PUMP PU SETTING IS 0.94", 0.94, False),
    ],
)
def test_a_pump_has_the_speed_that_the_model_gives_it(read, keywords, added, speed, starts_open):
    pump = read(text(added, pump=f"{PUMP} {keywords}")).pumps["PU"]
    assert (pump.speed, pump.starts_open) == (speed, starts_open)
    assert pump.flow_m3h > 50


def test_a_pump_that_cannot_deliver_is_typical_of_its_curve(read):
    network = read(text(tank="T 80 2 0 10 30 0"))
    assert network.pumps["PU"].typical(1) == pytest.approx((108, 17.66), abs=0.01)
    assert has_doubt(network, "finds a pump beyond its curve, first at 0:00")


@pytest.mark.parametrize(
    ("energy", "price", "pattern"),
    [
        ("Pump PU Price 0", 2, "G"),
        ("Pump PU Price 3", 3, "G"),
        ("Pump PU Pattern Own", 2, "Own"),
    ],
)
def test_a_pump_takes_the_global_price_and_pattern_where_it_has_none(read, energy, price, pattern):
    common = "[PATTERNS]\nG 1 2\nOwn -1\n[ENERGY]\nGlobal Price 2\nGlobal Pattern G\nDemand Charge 10"
    network = read(text(common, energy))
    assert (network.pumps["PU"].price, network.pumps["PU"].price_pattern) == (price, pattern)
    assert (network.has_prices, network.demand_charge, network.patterns["Own"]) == (True, 10, (-1,))


def test_the_pattern_named_1_applies_to_demands_without_one(read):
    network = read(text("[PATTERNS]\n1 2 1\n[OPTIONS]\nDemand Multiplier 1.5"))
    assert network.base_demands_m3h == pytest.approx({"1": 54}, 1e-4)
    assert has_doubt(
        network, "town.inp:3: EPANET gives the pattern named 1 to the demands that have none: J2"
    )


def test_the_demands_section_replaces_a_junctions_own_demand(read):
    network = read(text("[PATTERNS]\nA 1 2\nB 3\n[DEMANDS]\nJ2 5 A\nJ2 1\n[OPTIONS]\nPattern B"))
    assert network.base_demands_m3h == pytest.approx({"A": 18, "B": 3.6}, 1e-4)


def test_every_factor_on_a_long_line_of_a_pattern_counts(read):
    factors = [1 + hour / 10_000 for hour in range(168)]
    network = read(text("[PATTERNS]", f"1 {' '.join(map(str, factors[:-1]))}", f"1 {factors[-1]}"))
    assert network.patterns == {"1": tuple(factors)}
    assert has_doubt(network, "town.inp:20: all 168 factors of pattern 1 are used")


def test_the_times_are_those_that_the_engine_uses(read):
    times = "[TIMES]\nDuration 0\nReport Timestep 0:10\nPattern Start 0:30\nStart ClockTime 7 PM"
    network = read(text(times, "Hydraulic Timestep 30 min", "[PATTERNS]\nA 1 2"))
    assert network.times == ModelTimes(
        duration_seconds=0,
        step_seconds=600,
        pattern_step_seconds=3600,
        pattern_start_seconds=1800,
        clock_start_seconds=19 * 3600,
    )
    assert [network.factor("A", seconds) for seconds in (1799, 1800)] == [1, 2]
    assert has_doubt(network, "town.inp:24: the report step cuts the hydraulic step from 30 to 10 minutes")
    assert has_doubt(network, "its duration is 0")


@pytest.mark.parametrize("time", ["1.5", "1:30", "1:30:00", "90 min", "5400 SEC", "0.0625 days", "1:30 AM"])
def test_a_time_is_read_in_each_of_the_engines_forms(time):
    assert hours(*time.split()) == 1.5


def test_twelve_am_is_midnight_and_twelve_pm_is_noon():
    assert [hours("12", "am"), hours("12:30", "PM"), hours("7", "PM")] == [0, 12.5, 19]


def test_a_check_valve_cannot_be_switched_and_the_models_own_switching_is_known(read):
    rule = "RULE 1\nIF TANK T LEVEL BELOW 5\nTHEN PUMP PU STATUS IS OPEN\nELSE PIPE P3 STATUS IS OPEN"
    added = "[PIPES]\nP3 T J2 9 90 90 0 Closed\nP4 T J2 9 90 90 0 CV\n[PATTERNS]\nS 1"
    network = read(text(added, STARTS_LATE, "[RULES]", rule, pump=f"{PUMP} PATTERN S"))
    assert network.controlled == {"PU": ("controls", "pattern", "rules"), "P3": ("rules",)}
    assert network.check_valves == {"P4"}
    assert {name: pipe.starts_open for name, pipe in network.valves.items()} == {"P1": 1, "P2": 1, "P3": 0}


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (BASE, "town.inp:18: the file ends without [END]"),
        (text().replace("Units LPS", ""), "it states no Units, so flows are in GPM"),
        (text(tank="T 40 2 0 10 0 0"), "town.inp:7: tank T has a diameter of 0 and no volume curve"),
        (text("[PATTERNS]\n1 1 2 3 4 5"), "do not repeat by the day or the week: 1 (5 h)"),
        (text("[PUMPS]\nB R J1 HEAD C\n[ENERGY]\nPump PU Price 1"), "these run for nothing: B"),
        (text("[STATUS]\nPU CLOSED", tank="T 40 2 0 10 10 0"), "negative pressures, first at 4:21"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_is_doubtful_is_said(read, content, doubt):
    assert has_doubt(read(content), doubt)


# The bent curve of this valve sends the full steps of Newton's method to and fro.
OVERSHOOTING = """[JUNCTIONS]\nJ3 0 0\n[RESERVOIRS]\nLow 31\nHigh 50\n[VALVES]\nV J2 J3 300 GPV K
[PIPES]\nBig High Low 1000 900 120\nP3 J3 Low 1 900 120\n[CURVES]\nK 0 0\nK 10 4\nK 20 20\nK 40 24"""


def test_a_model_is_damped_only_if_that_makes_it_converge(read):
    hopeless = read(text("[OPTIONS]\nTrials 1"))
    assert has_doubt(hopeless, "EPANET does not converge, first at 0:00")
    assert "DAMPLIMIT" not in hopeless.model.text
    damped = read(text(OVERSHOOTING, tank="T 40 2 0 10 90 0"))
    assert has_doubt(damped, "DAMPLIMIT 0.1 is added")
    assert not has_doubt(damped, "EPANET does not converge")
    with Engine(damped.model) as engine:
        assert engine.number("getoption", Option.DAMPLIMIT) == 0.1
    assert describe(damped.model).model == damped.model


def test_a_repaired_text_keeps_its_line_numbers_and_needs_no_more_repair(read):
    content = text(VOLUME_CURVE, f"[PATTERNS]\n1{' 1' * 50}\n[OPTIONS]\nMap a.map", tank="T 40 2 0 10 0 0 V")
    model = read(content).model
    pairs = zip(content.splitlines()[:-1], model.text.splitlines(), strict=False)
    assert [number for number, (old, new) in enumerate(pairs, 1) if old != new] == [7, 24, 26]
    assert describe(model).model == model


def test_a_model_cannot_name_other_files(read, tmp_path):
    other = tmp_path / "other"
    lines = f'[OPTIONS]\nHydraulics Save {other}\n"hydr" USE {other}\nMap {other}\n[REPORT]\nFile {other}'
    long_comment = f"[OPTIONS]\n;{'-' * 1022} Hydraulics Use {other}"
    network = read(text(lines, long_comment))
    assert str(other) not in network.model.text
    assert sum("a model may not use other files" in doubt for doubt in network.doubts) == 4
    assert run(network.model)[0] == pytest.approx(4.599, abs=1e-3)


def test_the_engine_leaves_the_working_folder_untouched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = tmp_path.stat().st_mtime_ns
    run(ModelFile.of("town.inp", text()))
    assert (tmp_path.stat().st_mtime_ns, Path.cwd()) == (before, tmp_path)


REFUSED = {"BWN2_Alvisi.inp": "1467: syntax error", "OBCL-1.INP": "590: .* EPANET 1's syntax"}


def test_each_real_model_is_read_or_refused_at_its_line_and_only_richmond_is_damped(reference):
    damped = []
    for path in (reference / "epanet/models").iterdir():
        if path.name in REFUSED:
            with pytest.raises(InputError, match=f"^{path.name}:{REFUSED[path.name]}"):
                read_model(path)
            continue
        network = read_model(path)
        assert all(pump.flow_m3h > 0 and pump.power_kw > 0 for pump in network.pumps.values())
        damped += [path.name] * has_doubt(network, "DAMPLIMIT")
    assert damped == ["Richmond_standard.inp"]
