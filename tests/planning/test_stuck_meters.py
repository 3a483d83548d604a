"""What the levels reveal of a well's meter or a pump's feedback that has stuck, and of honest ones."""

import random

import pytest

from planner.planning.state import disputes
from tests.cycles import MINUTE, Desk, at, codes, moments, town
from tests.planning.works import Works

TICK = 5 * MINUTE


def doubted(works):
    return [w.message.split()[0] for w in works.desk.current.plan.warnings if w.code == "reading_stuck"]


def with_noise(works, size_m3):
    seeded = random.Random(1)
    works.gauge = lambda name, m3: seeded.gauss(m3, size_m3)


def forced(element, **setting):
    return {"element": element, "from": "2026-01-15 09:00", "until": "2026-01-15 15:00", **setting}


@pytest.mark.parametrize(
    ("order_m3h", "reading_m3h", "noise_m3", "until"),
    [(100, 0, 0, "09:45"), (0, 100, 0, "09:45"), (60, 150, 0, "09:45"), (100, 0, 4, "11:00")],
)
def test_a_stuck_meter_is_passed_over_and_the_drawn_volume_follows_the_order(
    tmp_path, order_m3h, reading_m3h, noise_m3, until
):
    works = Works(tmp_path, hill=1300.0, forced=[forced("Bore", flow_m3h=order_m3h)])
    works.meter, drawn_m3 = lambda _: reading_m3h, works.bore.drawn_m3
    with_noise(works, noise_m3)
    issued = works.run(f"15 {until}", TICK)
    assert issued[-1].cause.startswith(f"Bore keeps reporting {reading_m3h} m3/h, but the levels show")
    assert (doubted(works), works.warning, works.bore.follows) == (["Bore"], None, True)
    assert works.restart() + works.run("15 13:00", TICK) == []
    assert works.bore.drawn_m3 - drawn_m3 == pytest.approx(works.drawn_m3)


@pytest.fixture
def stuck_at_zero(tmp_path):
    works = Works(tmp_path, hill=1300.0)
    works.meter = lambda _: 0.0
    works.run("15 10:00", TICK)
    assert doubted(works) == ["Bore"]
    return works


def test_a_meter_is_believed_again_once_it_reads_otherwise(stuck_at_zero):
    stuck_at_zero.meter = lambda flow_m3h: flow_m3h
    (held,) = stuck_at_zero.run("15 10:05", TICK)
    assert (held.cause, doubted(stuck_at_zero)) == ("a reading is no longer stuck", [])


def test_a_well_that_really_stops_behind_its_stuck_meter_is_not_counted_on(stuck_at_zero):
    stuck_at_zero.well = lambda _: 0.0
    stuck_at_zero.run("15 10:55", TICK)
    assert (doubted(stuck_at_zero), stuck_at_zero.bore.stuck_m3h) == ([], 0)


@pytest.mark.parametrize("state", [0, 1])
def test_a_pumps_stuck_feedback_is_passed_over(tmp_path, state):
    works = Works(tmp_path, forced=[forced("Spare", state=1 - state)])
    works.feedback = lambda name, real: state if name == "Spare" else real
    works.run("15 09:50", TICK)
    assert doubted(works) == ["Spare"]
    assert works.desk.cycle.state.estimate.state.pumps["Spare"].state == 1 - state
    assert works.run("15 11:00", TICK) == []


def test_links_of_one_reservoir_that_stick_together_are_both_found(tmp_path):
    works = Works(tmp_path, forced=[forced("Spare", state=1)])
    works.meter, works.feedback = lambda _: 0.0, lambda name, real: 0 if name == "Spare" else real
    works.run("15 11:00", TICK)
    assert doubted(works) == ["Bore", "Spare"]


@pytest.mark.parametrize(("share", "demand_factor"), [(0, 0.85), (0.82, 0.85), (1.2, 1.15)])
def test_a_demand_that_is_off_its_forecast_discredits_no_honest_meter(tmp_path, share, demand_factor):
    works = Works(tmp_path, wells={"Bore": {"to": "Hill"}}, reservoirs={"Low": {"end_min_m3": 100}})
    works.well, works.demand_factor = lambda order: share * order, demand_factor
    issued = works.run("15 11:00", TICK)
    assert issued[0].plan.valid_from <= at("15 09:05")
    assert all(
        codes(held.plan) & {"well_off_order", "reading_stuck"} == {"well_off_order"} for held in issued
    )


def test_one_correction_of_a_gauge_does_not_revive_a_stopped_well(tmp_path):
    works = Works(tmp_path, hill=1300.0)
    works.well = lambda _: 0.0
    works.run("15 09:25", TICK)
    works.volumes["Low"] += 25
    assert not any("reading_stuck" in codes(held.plan) for held in works.run("15 11:00", TICK))


@pytest.mark.parametrize(("low_m3", "suspect"), [(800.0, "level_frozen"), (1490.0, "reading_stuck")])
def test_a_level_that_has_never_moved_proves_no_water_unless_it_is_full(tmp_path, low_m3, suspect):
    """The well gives just what the pump takes."""
    works = Works(tmp_path, low=low_m3, forced=[forced("Bore", flow_m3h=150), forced("Spare", state=1)])
    works.meter = lambda _: 0.0
    works.run("15 10:00", TICK)
    assert codes(works.desk.current.plan) & {"level_frozen", "reading_stuck"} == {suspect}


def test_a_doubt_ends_when_the_level_that_raised_it_proves_stuck(tmp_path):
    """The well has stopped, and the gauge has stuck at the top."""
    bore = forced("Bore", flow_m3h=150) | {"until": "2026-01-15 10:00"}
    later = forced("Bore", flow_m3h=50) | {"from": "2026-01-15 10:00"}
    works = Works(tmp_path, low=1490.0, forced=[bore, later, forced("Spare", state=1)])
    works.well, works.gauge = lambda _: 0.0, lambda name, m3: 1490.0 if name == "Low" else m3
    works.run("15 11:00", TICK)
    assert (doubted(works), works.bore.stuck_m3h) == ([], 0)
    assert "level_frozen" in codes(works.desk.current.plan)


def test_without_a_level_a_meter_at_zero_stays_believed(tmp_path):
    desk = Desk(town(tmp_path))
    desk.start(start := at("15 09:00"))
    desk.feed(levels={}, well_flows={"Bore": 0.0})
    for now in moments(start, at("15 12:00"), TICK):
        desk.job(now)
    assert desk.cycle.state.estimate.state.wells["Bore"].stuck_m3h == 0


@pytest.mark.parametrize(("lift_state", "peak_kw"), [(0, 10), (1, 40)])
def test_a_peak_load_that_only_a_stuck_state_has_shown_is_taken_back(tmp_path, lift_state, peak_kw):
    grid = {"demand_charge": {"per_kw": 5, "peak_kw": 10}}
    later = forced("Lift", state=lift_state) | {"from": "2026-01-15 09:15"}
    forces = [forced("Spare", state=0), forced("Lift", state=0) | {"until": later["from"]}, later]
    works = Works(tmp_path, hill=1100.0, power_stations={"Grid": grid}, forced=forces)
    works.feedback = lambda name, real: 1 if name == "Spare" else real
    works.run("15 09:25", TICK)
    works.restart()
    assert works.desk.cycle.state.estimate.state.peaks_kw["Grid"] >= 90
    works.run("15 10:30", TICK)
    assert doubted(works) == ["Spare"]
    assert works.desk.cycle.state.estimate.state.peaks_kw == {"Grid": peak_kw}


@pytest.mark.parametrize(("miss_m3", "is_blamed"), [(-6.0, False), (-9.0, True)])
def test_a_young_hearing_excuses_a_standstill_only_if_the_rival_explains_it(miss_m3, is_blamed):
    hearing = disputes.Hearing(at("15 09:00"), slack_m3=2.0, gaps_m3={"Bore": -10.0})
    assert hearing.blames_link("Bore", disputes.Testimony(0.0, miss_m3, resolution_m3=20.0)) == is_blamed
