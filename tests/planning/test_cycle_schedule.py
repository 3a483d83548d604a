import json
import threading
from dataclasses import replace
from datetime import time

import pytest

from planner.model.errors import InputError
from planner.model.problem import Problem
from planner.model.state import PumpHistory
from planner.planning.cycle import Cycle, run_job
from planner.planning.solve import solve
from planner.planning.state.cycle_state import CycleState
from planner.service.store.documents import dump_document, load_document
from tests.cycles import DAY, HOUR, MINUTE, SECOND, ZONE, Desk, at, moments, series, town, usual_feeds

NO_LEVELS = {"inputs": {"levels": None}}


@pytest.fixture
def desk(tmp_path):
    return Desk(town(tmp_path))


def test_the_next_plan_is_made_at_plan_at_and_not_before(desk):
    (today,) = desk.start(at("15 10:20"))
    assert (today.plan.valid_from, today.plan.valid_until) == (at("15 10:20"), at("16 00:00"))
    assert desk.tick(at("15 13:59:59")) == []
    assert not desk.cycle.status(at("15 13:59:59")).next_due
    (tomorrow,) = desk.tick(at("15 14:00"))
    assert (tomorrow.plan.valid_from, tomorrow.plan.revision) == (at("16 00:00"), 2)
    assert desk.tick(at("15 14:00:01")) == []


def test_a_late_start_catches_up_on_both_plans(desk):
    assert [held.plan.valid_from for held in desk.start(at("15 19:00"))] == [at("15 19:00"), at("16 00:00")]


def test_at_midnight_the_next_plan_becomes_the_current_one(desk):
    _, tomorrow = desk.start(at("15 19:00"))
    tick = desk.cycle.tick(at("16 00:00"), desk.feeds)
    assert tick.plans_changed and tick.save and not tick.job
    assert (desk.current, desk.next) == (tomorrow, None)


def test_tomorrow_starts_from_the_readings_carried_forward_by_the_plan_in_force(desk):
    desk.start(at("15 10:00"))
    desk.read_off_plan(at("15 13:50"), Hill=1.25)
    (tomorrow,) = desk.tick(at("15 14:00"))
    last, (low, hill) = desk.current.plan.steps[-1], tomorrow.problem.reservoirs
    assert low.initial_m3 == pytest.approx(last.reservoirs["Low"].volume_m3)
    assert hill.initial_m3 == pytest.approx(last.reservoirs["Hill"].volume_m3 + 1.25)
    assert tomorrow.problem.wells[0].history.flow_m3h == last.wells["Bore"]
    assert tomorrow.problem.pumps[0].history.state == last.pumps["Lift"].state
    assert tomorrow.problem.pumps[0].history.starts_used == 0
    assert tomorrow.plan.inputs.levels == "measured"


def test_without_a_levels_input_each_whole_day_starts_from_the_initial_values(tmp_path):
    today, tomorrow = Desk(town(tmp_path, **NO_LEVELS)).tick(at("15 19:00"))
    assert today.plan.valid_from == at("15 00:00")
    assert today.plan.cost == pytest.approx(tomorrow.plan.cost)
    for held in (today, tomorrow):
        assert [reservoir.initial_m3 for reservoir in held.problem.reservoirs] == [800, 600]
        assert (held.plan.inputs.levels, held.problem.lookahead_steps) == ("assumed", 0)


@pytest.mark.parametrize("plan_at", ["00:00", "00:30", "02:30", "14:00"])
@pytest.mark.parametrize(("eve", "hours"), [("2026-03-28", 23), ("2026-10-24", 25)])
def test_a_clock_change_neither_skips_nor_doubles_a_plan(tmp_path, plan_at, eve, hours):
    site = town(tmp_path, schedule={"plan_at": plan_at}, **NO_LEVELS)
    desk, start = Desk(site, usual_feeds(f"{eve[:8]}20 00:00", f"{eve[:8]}31 23:00")), at(f"{eve} 15:00")
    issued = [held for now in moments(start, start + 2 * DAY, 30 * MINUTE) for held in desk.tick(now)]
    assert [len(held.plan.steps) for held in issued] == [24, hours, 24, 24]
    assert all(held.plan.created_at < held.plan.valid_from for held in issued[1:])


def test_a_day_that_starts_in_the_morning_is_planned_the_afternoon_before(tmp_path):
    desk = Desk(town(tmp_path, horizon={"start": "06:00"}, **NO_LEVELS))
    assert [held.plan.valid_from for held in desk.tick(at("15 03:00"))] == [at("14 06:00"), at("15 06:00")]
    assert desk.tick(at("15 13:00")) == []
    assert desk.current.plan.valid_from.astimezone(ZONE).time() == time(6)


def test_a_clock_that_jumps_ahead_by_days_gets_fresh_plans(desk):
    desk.start(at("15 19:00"))
    (today,) = desk.start(at("20 09:00"))
    assert (today.plan.valid_from, today.plan.revision, desk.next) == (at("20 09:00"), 3, None)


def test_a_clock_that_jumps_back_over_midnight_gets_a_plan_for_its_time(desk):
    desk.start(at("15 19:00"))
    desk.tick(at("16 00:10"))
    desk.start(at("15 23:10"))
    assert (desk.current.plan.valid_from, desk.next.plan.valid_from) == (at("15 23:10"), at("16 00:00"))
    assert (desk.current.plan.revision, desk.next.plan.revision) == (3, 4)


def test_a_clock_that_is_set_back_by_seconds_changes_nothing(desk):
    desk.start(at("15 19:00"))
    desk.tick(at("16 00:00:01"))
    held = desk.current
    assert desk.tick(at("15 23:59:58")) == []
    assert (desk.current, desk.next) == (held, None)


def test_a_long_solve_does_not_hold_up_midnight(desk):
    desk.start(at("15 23:58"))
    promised = desk.next
    desk.feed(tariff=series(lambda local: 0.2 if local.day == 16 else 0.1 + local.hour / 1000))
    slow = desk.job(at("15 23:59:50"))
    assert desk.job(at("15 23:59:55")) is None
    assert desk.cycle.tick(at("16 00:00"), desk.feeds).plans_changed
    assert desk.current is promised
    assert desk.cycle.finish(run_job(slow), at("16 00:00:20")).issued == ()


def test_a_plan_that_midnight_overtook_is_promoted_with_a_newer_revision(desk):
    desk.start(at("15 23:58"))
    desk.cycle.request_replan("a test")
    desk.cycle.finish(run_job(desk.job(at("15 23:59:58"))), at("15 23:59:59"))
    assert desk.tick(at("16 00:00"))[0].plan.revision == 4


def test_a_stopped_job_gives_no_plan_and_comes_up_again(desk):
    stop = threading.Event()
    stop.set()
    assert desk.cycle.finish(run_job(desk.job(at("15 09:00")), stop), at("15 09:00")).issued == ()
    assert len(desk.tick(at("15 09:00:01"))) == 1


def test_a_failing_job_is_tried_less_and_less_often(desk):
    tries = []
    for now in moments(at("15 09:00"), at("15 09:01"), SECOND):
        if job := desk.job(now):
            tries.append(now.second)
            desk.cycle.fail(job, now)
    assert tries == [1, 6, 16, 36]


def test_after_a_restart_the_same_plans_go_on(desk):
    desk.start(at("15 19:00"))
    memory = load_document(CycleState, dump_document(desk.cycle.state))
    assert memory == desk.cycle.state
    again = Desk(desk.cycle.site, replace(usual_feeds(), levels=desk.feeds.levels), memory)
    assert again.tick(at("15 19:05")) == []
    assert [held.plan.revision for held in again.tick(at("16 14:00"))] == [3]


def test_a_stored_problem_solves_to_the_same_cost(desk):
    (held,) = desk.start(at("15 10:20"))
    assert solve(load_document(Problem, dump_document(held.problem))).cost == pytest.approx(held.plan.cost)


@pytest.mark.parametrize(
    "text", ["", "[]", '{"format": 2, "memory": {}}', '{"format": 1, "memory": {"next": 1}}']
)
def test_damaged_or_newer_memory_is_refused(text):
    with pytest.raises(ValueError):
        load_document(CycleState, text)


def test_the_memory_is_strict_json_and_does_not_grow(desk):
    desk.start(at("10 15:00"))
    sizes = []
    for now in moments(at("10 15:00"), at("16 15:00"), 12 * HOUR):
        desk.tick(now)
        sizes.append(len(text := dump_document(desk.cycle.state)))
        json.loads(text, parse_constant=pytest.fail)
    assert max(sizes[6:]) < 1.2 * max(sizes[:6])


def test_a_reload_plans_again_only_if_the_network_changed(desk, tmp_path):
    desk.start(at("15 10:00"))
    assert Desk(town(tmp_path, mqtt={"port": 1}), desk.feeds, desk.cycle.state).tick(at("15 10:10")) == []
    smaller = town(tmp_path, pumps={"Spare": None}, wells={"New": {"to": "Low", "flow_m3h": 5}})
    (held,) = Desk(smaller, desk.feeds, desk.cycle.state).tick(at("15 10:10"))
    assert (held.cause, set(held.plan.steps[0].pumps)) == ("the site file has changed", {"Lift"})


CHARGED = {"power_stations": {"Grid": {"demand_charge": {"per_kw": 1}}}}


def pump_states(*pairs):
    return [{"flow_m3h": flow, "power_kw": power} for flow, power in ((0, 0), *pairs)]


def state_after_a_reload(folder, changes, **feedback):
    """The state from which the re-plan starts, ten minutes after the last turn under the old site file."""
    old = Desk(town(folder, **CHARGED))
    old.start(at("15 10:00"))
    new = Desk(town(folder, **CHARGED, **changes), old.feeds, old.cycle.state)
    new.feed(**feedback)
    job = new.job(at("15 10:10"))
    assert run_job(job).held.plan.steps
    return replace(job.state, peaks_kw=new.cycle.state.estimate.state.peaks_kw)  # disputed ones too


def test_a_pump_may_become_a_well_of_the_same_name(tmp_path):
    changes = {"pumps": {"Spare": None}, "wells": {"Spare": {"to": "Hill", "max_m3h": 50}}}
    state = state_after_a_reload(tmp_path, changes, well_flows={"Spare": 30.0})
    assert (state.wells["Spare"].flow_m3h, state.wells["Spare"].drawn_m3) == (None, pytest.approx(5))


def test_a_well_may_become_a_pump_of_the_same_name(tmp_path):
    changes = {"wells": {"Bore": None}, "pumps": {"Bore": {"to": "Low", "states": pump_states((150, 20))}}}
    assert "Bore" not in state_after_a_reload(tmp_path, changes).pumps


def test_a_new_pump_that_reports_running_has_just_started(tmp_path):
    new = {"from": "Low", "to": "Hill", "power_station": "Grid", "states": pump_states((100, 50))}
    reported = {"New": 1.0, "Lift": 0.0, "Spare": 0.0}
    state = state_after_a_reload(tmp_path, {"pumps": {"New": new}}, pump_states=reported)
    assert (state.pumps["New"], state.peaks_kw) == (PumpHistory(1, 10.0, 1), {"Grid": 50})


def test_a_new_state_that_is_reported_counts_with_its_own_flow_and_power(tmp_path):
    changes = {"pumps": {"Lift": {"states": pump_states((200, 40), (300, 80))}}}
    state = state_after_a_reload(tmp_path, changes, pump_states={"Lift": 2.0, "Spare": 0.0})
    assert (state.pumps["Lift"].state, state.peaks_kw) == (2, {"Grid": 80})
    assert state.volumes_m3["Hill"] == pytest.approx(600 + (300 - 120) / 6)


def test_a_new_well_without_feedback_starts_at_its_initial_flow(tmp_path):
    new = {"to": "Low", "max_m3h": 50, "initial_m3h": 20, "switch_at": ["21:00"]}
    assert state_after_a_reload(tmp_path, {"wells": {"New": new}}).wells["New"].flow_m3h == 20


def test_a_lowered_capacity_bounds_the_estimate_at_once(tmp_path):
    changes = {"reservoirs": {"Hill": {"max_m3": 605}}}
    assert state_after_a_reload(tmp_path, changes, pump_states={"Lift": 1.0}).volumes_m3["Hill"] == 605


def test_the_cycle_plans_whole_days_only(tmp_path):
    with pytest.raises(InputError, match=r"horizon\.hours: 12"):
        Cycle(town(tmp_path, horizon={"hours": 12}))
