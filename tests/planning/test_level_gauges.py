"""What the planning cycle makes of level gauges that are noisy, coarse, stuck or unsteady."""

import random

import pytest

from planner.ingest.readings.levels import Level
from planner.model.problem import Notice
from tests.cycles import MINUTE, SECOND, Desk, at, codes, moments, town
from tests.planning.gauged_town import GaugedTown

PERCENT_M3 = 14


def tight_town(folder, margin_m3=0, **changes):
    """Its cheapest plans touch the minimum of both reservoirs."""
    limits = {"Low": 200, "Hill": 300}
    tanks = {name: {"min_m3": m3, "end_min_m3": m3, "margin_m3": margin_m3} for name, m3 in limits.items()}
    bore = {"switch_at": None, "kwh_per_m3": 0.3, "power_station": "Grid"}
    return town(folder, reservoirs=tanks, wells={"Bore": bore}, **changes)


def noisy(percent, kind="gauss"):
    seeded, size = random.Random(1), percent * PERCENT_M3
    return lambda _, m3: m3 + (seeded.gauss(0, size) if kind == "gauss" else seeded.uniform(-size, size))


def stick(rig):
    stuck_m3 = rig.plant.state.volumes_m3["Hill"]
    rig.gauge = lambda name, m3: stuck_m3 if name == "Hill" else m3


def estimated_m3(rig):
    return rig.desk.cycle.state.estimate.state.volumes_m3["Hill"]


def causes(revisions):
    return [held.cause for held in revisions]


@pytest.mark.parametrize(
    ("percent", "kind", "margin_m3"),
    [(0.3, "gauss", 0), (2, "gauss", 0), (3, "uniform", 60)],
)
def test_noise_alone_makes_next_to_no_revisions(tmp_path, percent, kind, margin_m3):
    rig = GaugedTown(tight_town(tmp_path, margin_m3), noisy(percent, kind))
    assert len(rig.run(48)) <= 6
    for name, least_m3 in (("Low", 200), ("Hill", 300)):
        assert min(volumes[name] for volumes in rig.volumes_m3) >= least_m3 - 2 * percent * PERCENT_M3


def test_noise_that_is_read_every_few_seconds_is_learnt_in_minutes_and_kept_over_a_restart(tmp_path):
    rig = GaugedTown(tight_town(tmp_path), noisy(2))
    assert len(rig.run(0.1, 5 * SECOND)) <= 4
    rig.restart()
    assert rig.run(0.5, 5 * SECOND) == []


@pytest.mark.parametrize(("every", "minutes"), [(MINUTE, 40), (15 * MINUTE, 60)])
def test_a_burst_is_caught_through_the_noise(tmp_path, every, minutes):
    rig = GaugedTown(tight_town(tmp_path), noisy(2), "14 05:00")
    rig.run(4, every)
    rig.plant.demand_factor = 2.5  # 70 m3, the limit of drift, in 23 minutes
    assert "Hill" in rig.run(minutes / 60, every)[0].cause


def test_a_clean_gauge_is_taken_at_its_word(tmp_path):
    rig = GaugedTown(tight_town(tmp_path), start="14 05:00")
    rig.run(3)
    rig.burst("Hill", 120)
    measured_m3 = rig.plant.state.volumes_m3["Hill"]
    assert len(rig.run(0.25)) == 1
    assert estimated_m3(rig) == pytest.approx(measured_m3)


@pytest.mark.parametrize("step_m3", [14, 70])
def test_a_coarse_gauge_is_neither_doubted_nor_planned_after(tmp_path, step_m3):
    rig = GaugedTown(tight_town(tmp_path), lambda _, m3: round(m3 / step_m3) * step_m3)
    revisions = rig.run(24, 5 * MINUTE)
    assert len(revisions) <= 3 and not any("level_frozen" in codes(held.plan) for held in revisions)


def test_a_gauge_with_ten_steps_is_believed_once_they_are_known(tmp_path):
    rig = GaugedTown(town(tmp_path), lambda _, m3: round(m3 / 140) * 140)
    rig.run(8)
    assert not any("level_frozen" in codes(held.plan) for held in rig.run(14))


def test_a_dead_band_does_not_excuse_a_level_that_heads_below_its_minimum(tmp_path):
    rig, shown_m3 = GaugedTown(town(tmp_path)), {}

    def with_dead_band(name, m3):
        if abs(m3 - shown_m3.setdefault(name, m3)) >= 70:
            shown_m3[name] = m3
        return shown_m3[name]

    rig.gauge = with_dead_band
    for hours, demand_factor in ((2, 1.0), (8, 1.2), (12, 1.0)):
        rig.plant.demand_factor = demand_factor
        rig.run(hours, 5 * MINUTE)
    assert min(volumes["Hill"] for volumes in rig.volumes_m3) >= 200


@pytest.fixture
def stuck(tmp_path):
    """Hill's sensor has stood for two hours while the pump filled it."""
    rig = GaugedTown(town(tmp_path))
    rig.run(3)
    stick(rig)
    rig.run(2, 5 * MINUTE)
    return rig


def test_a_stuck_level_is_doubted_and_the_prediction_from_when_it_stuck_stands_in(stuck):
    assert causes(stuck.revisions[1:]) == ["the level of Hill is no longer believed"]
    plan = stuck.desk.current.plan
    assert (plan.inputs.levels, "level_frozen" in codes(plan)) == ("predicted", True)
    assert stuck.desk.cycle.levels["Hill"].volume_m3 is None
    assert (stuck.run(8), stuck.spilt_m3) == ([], 0)
    assert estimated_m3(stuck) == pytest.approx(stuck.volumes_m3[-2]["Hill"])


@pytest.mark.parametrize("digit_m3", [0.1, 3.5])
def test_a_stuck_level_is_doubted_though_its_last_digit_jitters(tmp_path, digit_m3):
    rig, seeded = GaugedTown(town(tmp_path)), random.Random(1)
    rig.run(3)
    stuck_m3 = rig.plant.state.volumes_m3["Hill"]
    rig.gauge = lambda name, m3: stuck_m3 + digit_m3 * seeded.randint(-1, 1) if name == "Hill" else m3
    assert causes(rig.run(6, 2 * MINUTE))[-1] == "the level of Hill is no longer believed"
    assert (rig.desk.cycle.levels["Hill"].volume_m3, rig.spilt_m3) == (None, 0)


@pytest.mark.parametrize(("percent", "hours"), [(0.01, 1), (0.3, 1.5), (2, 3)])
def test_a_stuck_level_is_doubted_through_analogue_noise_until_it_moves(tmp_path, percent, hours):
    noise = noisy(percent)
    rig = GaugedTown(town(tmp_path), noise)
    rig.run(3)
    stuck_m3 = rig.plant.state.volumes_m3["Hill"]
    rig.gauge = lambda name, m3: noise(name, stuck_m3 if name == "Hill" else m3)
    *earlier, last = causes(rig.run(hours, 5 * MINUTE))
    assert last == "the level of Hill is no longer believed" and len(earlier) <= 1
    rig.restart()
    rig.run(3, 5 * MINUTE)
    assert (rig.desk.cycle.levels["Hill"].volume_m3, rig.spilt_m3) == (None, 0)
    assert estimated_m3(rig) == pytest.approx(rig.volumes_m3[-2]["Hill"], abs=3 * percent * PERCENT_M3)
    rig.gauge = noise
    assert causes(rig.run(hours / 2, 5 * MINUTE))[0] == "the level of Hill is measured now"


@pytest.mark.parametrize("percent", [0.01, 2])
def test_a_noisy_level_may_stand_at_its_overflow_or_while_nothing_flows(tmp_path, percent):
    desk, noise = Desk(town(tmp_path, reservoirs={"Hill": {"capacity_m3": 1700}})), noisy(percent)
    desk.feed(pump_states={"Lift": 1, "Spare": 0}, well_flows={"Bore": 200})
    desk.start(start := at("14 00:00"), hill=1400)
    for now in moments(start, at("14 06:00"), 5 * MINUTE):
        desk.read(now, Low=noise("Low", 800), Hill=noise("Hill", 1400))
        desk.job(now)
        assert None not in [level.volume_m3 for level in desk.cycle.levels.values()]


@pytest.mark.parametrize("percent", [0, 0.1])
def test_the_prediction_runs_from_when_a_level_stuck_though_it_has_turned_since(tmp_path, percent):
    desk, noise, true_m3 = Desk(town(tmp_path)), noisy(percent), 600.0
    desk.feed(pump_states={"Lift": 1, "Spare": 0})
    desk.start(start := at("14 12:00"))
    for now in moments(start, at("14 14:00"), 5 * MINUTE):
        is_lifting = now <= at("14 12:30")
        true_m3 += (200 * is_lifting - 120) / 12
        desk.feed(pump_states={"Lift": int(is_lifting), "Spare": 0})
        desk.read(now, Hill=noise("Hill", 600))
        desk.job(now)
    assert desk.cycle.levels["Hill"].volume_m3 is None
    assert desk.cycle.state.estimate.state.volumes_m3["Hill"] == pytest.approx(true_m3, abs=8)


def test_a_noisy_level_that_rises_at_a_third_of_the_predicted_pace_is_believed(tmp_path):
    desk, noise = Desk(town(tmp_path)), noisy(0.5)
    desk.feed(pump_states={"Lift": 1, "Spare": 0})
    desk.start(start := at("14 08:00"))
    for count, now in enumerate(moments(start, at("14 14:00"), 5 * MINUTE), 1):
        desk.read(now, Hill=noise("Hill", 600 + count * 80 / 12 / 3))
        desk.job(now)
        assert desk.cycle.levels["Hill"].volume_m3 is not None


def test_a_level_that_creeps_is_believed_whatever_the_plan_says(tmp_path):
    desk = Desk(town(tmp_path))
    desk.start(start := at("14 12:00"))
    for count, now in enumerate(moments(start, at("14 15:00"), 5 * MINUTE)):
        desk.read(now, Low=800 + count / 10, Hill=600 - count / 10)
        desk.job(now)
        assert desk.cycle.levels["Hill"].volume_m3 == 600 - count / 10


def test_the_doubt_outlasts_a_restart_and_ends_when_the_level_moves(stuck):
    stuck.restart()
    assert (stuck.run(1), stuck.desk.cycle.levels["Hill"].volume_m3) == ([], None)
    stuck.gauge = lambda _, m3: m3
    assert causes(stuck.run(1)) == ["the level of Hill is measured now"]


def test_no_level_is_stuck_once_the_site_file_says_so(stuck, tmp_path):
    stuck.restart(town(tmp_path, inputs={"levels": {"frozen_after_minutes": "off"}}))
    stuck.run(3)
    assert stuck.desk.current.plan.inputs.levels == "measured"
    assert estimated_m3(stuck) == stuck.gauge("Hill", 0)


def doubted(desk, start, end, **volumes_m3):
    for now in moments(at(start), at(end), MINUTE):
        desk.read(now, **volumes_m3)
        desk.job(now)
    return [name for name, level in desk.cycle.levels.items() if level.volume_m3 is None]


def test_a_constant_level_is_believed_for_the_first_minutes(tmp_path):
    desk = Desk(town(tmp_path))
    desk.start(at("14 12:00"))
    assert doubted(desk, "14 12:00", "14 12:19", Low=800, Hill=600) == []
    assert "Hill" in doubted(desk, "14 12:19", "14 14:00", Low=800, Hill=600)


def test_a_level_may_stand_still_while_the_links_report_that_nothing_flows(tmp_path):
    desk = Desk(town(tmp_path))
    desk.feed(pump_states={"Lift": 0, "Spare": 0}, well_flows={"Bore": 0})
    desk.start(at("14 00:00"))
    assert doubted(desk, "14 00:00", "14 03:00", Low=800) == []


def test_a_full_reservoir_may_stand_at_its_overflow(tmp_path):
    desk = Desk(town(tmp_path, reservoirs={"Hill": {"capacity_m3": 1700}}))
    desk.feed(pump_states={"Lift": 1, "Spare": 0})
    desk.start(at("14 00:00"), hill=1420)
    assert doubted(desk, "14 00:00", "14 03:00", Hill=1420) == []


@pytest.mark.parametrize(("min_m3", "dry_m3", "percent"), [(200, 80, 0), (200, 15, 0.2), (0, 15, 0)])
def test_a_reservoir_that_a_burst_keeps_dry_is_not_taken_to_fill(tmp_path, min_m3, dry_m3, percent):
    desk, noise = Desk(town(tmp_path, reservoirs={"Hill": {"min_m3": min_m3}})), noisy(percent)
    desk.feed(pump_states={"Lift": 1, "Spare": 1})
    desk.start(start := at("14 00:00"))
    for now in moments(start, at("14 02:00"), 5 * MINUTE):
        desk.read(now, Hill=noise("Hill", dry_m3))
        desk.job(now)
    assert desk.cycle.levels["Hill"].volume_m3 == pytest.approx(dry_m3, abs=10)
    assert desk.cycle.state.estimate.gauges["Hill"].blur(1400).standstill_m3 == 0


@pytest.mark.parametrize("time", [at("14 12:00"), None])
def test_a_sensor_that_is_silent_until_it_changes_is_not_stuck(tmp_path, time):
    desk = Desk(town(tmp_path))
    desk.feed(levels={"Low": Level(800, time), "Hill": Level(600, time)})
    for now in moments(at("14 11:45"), at("14 16:00"), 15 * MINUTE):
        desk.tick(now)
    assert (desk.current.plan.revision, desk.cycle.levels["Hill"].volume_m3) == (1, 600)


@pytest.mark.parametrize("every", [SECOND, 15 * MINUTE])
def test_a_level_that_comes_and_goes_makes_no_stream_of_revisions(tmp_path, every):
    desk, issued = Desk(town(tmp_path)), []
    lost = Level(None, None, (Notice("level_rejected", "Hill is exactly zero"),))
    desk.start(start := at("14 00:00"))
    for count, now in enumerate(moments(start, start + 40 * every, every)):
        desk.read_off_plan(now)
        if count % 2:
            desk.feed(levels=desk.feeds.levels | {"Hill": lost})
        issued += desk.tick(now)
    assert len(issued) <= 4
    desk.tick(now + 61 * MINUTE)
    assert desk.current.plan.inputs.levels == "predicted"
