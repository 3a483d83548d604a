"""Outages and forces count by what they come to, and no new plan contradicts them."""

import pytest

from planner.model.state import Override
from planner.planning.cycle import run_job
from planner.planning.state.cycle_state import CycleState
from planner.service.store.documents import dump_document, load_document
from tests.cycles import MINUTE, SECOND, Desk, at, codes, town

STATES = [{"flow_m3h": flow, "power_kw": power} for flow, power in ((0, 0), (20, 50), (40, 100))]
TWO_SPEEDS = {"pumps": {"Spare": {"states": STATES}}}
NOW = at("15 09:10")


def started(folder, now=NOW, **changes):
    desk = Desk(town(folder, **TWO_SPEEDS, **changes))
    desk.start(now)
    return desk


def force(state, start=NOW, end=None):
    return Override("Spare", start, end, state, forced=True)


def declare(desk, override, now=NOW):
    desk.feed(outages=(*desk.feeds.outages, override))
    return desk.tick(now)


def states(held, pump="Spare"):
    return [step.pumps[pump].state for step in held.plan.steps]


@pytest.mark.parametrize("forced", [(1, 2, 1), (0, 1, 0)])
def test_the_latest_force_wins_today_and_tomorrow(tmp_path, forced):
    desk = started(tmp_path, at("15 20:00"))
    for count, state in enumerate(forced):
        now = at("15 20:10") + count * MINUTE
        today, tomorrow = declare(desk, force(state, now), now)
        assert today.cause == f"Spare is forced to state {state} from 2026-01-15 20:1{count}"
        assert {*states(today), *states(tomorrow)} == {state}


def test_a_command_that_repeats_the_site_files_force_outranks_an_earlier_command(tmp_path):
    desk = started(tmp_path, forced=[{"element": "Spare", "from": "2026-01-15 09:10", "state": 1}])
    assert set(states(declare(desk, force(2))[0])) == {2}
    assert set(states(declare(desk, desk.cycle.site.overrides[0])[0])) == {1}


def test_what_an_outage_hides_causes_no_plan_until_the_outage_ends(tmp_path):
    desk = started(tmp_path)
    declare(desk, Override("Grid", NOW, None))
    assert declare(desk, force(1)) + declare(desk, Override("Lift", NOW, None)) == []
    desk.feed(outages=desk.feeds.outages[1:])
    (held,) = desk.tick(NOW + MINUTE)
    assert (set(states(held)), set(states(held, "Lift"))) == ({1}, {0})


@pytest.mark.parametrize(("beneath", "state"), [((force(1),), 1), ((), 0)])
def test_a_force_that_ends_in_mid_step_gives_way_at_once(tmp_path, beneath, state):
    desk = started(tmp_path)
    desk.feed(outages=(*beneath, force(2, end=at("15 09:30"))))
    assert states(desk.tick(NOW)[0])[0] == 2
    assert desk.tick(at("15 09:29:59")) == []
    (held,) = desk.tick(at("15 09:30"))
    assert states(held)[0] == state
    assert desk.tick(at("15 09:31")) == []


def test_a_restore_between_two_seconds_frees_the_running_step(tmp_path):
    desk, now = started(tmp_path), at("15 09:20") + SECOND / 2
    declare(desk, force(2))
    desk.feed(outages=(force(2, end=now),))
    (held,) = desk.tick(now)
    assert (held.cause, states(held)[0]) == ("Spare is no longer forced", 0)


def test_a_force_that_comes_with_the_result_is_in_the_plan_with_its_water_and_cost(tmp_path):
    desk = started(tmp_path)
    desk.cycle.request_replan("a test")
    result = run_job(desk.job(NOW))
    desk.feed(outages=(force(1, at("15 12:00"), at("15 14:00")),))
    (held,) = desk.cycle.finish(result, NOW, desk.feeds).issued
    searched = result.held.plan
    assert states(held) == [0, 0, 0, 1, 1] + [0] * 10
    hill = [plan.steps[4].reservoirs["Hill"].volume_m3 for plan in (searched, held.plan)]
    assert hill[1] - hill[0] == pytest.approx(40)
    assert held.plan.cost - searched.cost == pytest.approx(50 * (0.312 + 0.313))


@pytest.mark.parametrize("element", ["Spare", "Grid"])
def test_an_outage_rules_the_whole_of_an_amended_step_in_which_a_force_follows_it(tmp_path, element):
    desk = started(tmp_path)
    desk.cycle.request_replan("a test")
    result = run_job(desk.job(NOW))
    desk.feed(outages=(Override(element, NOW, at("15 12:40")), force(1, NOW, at("15 14:00"))))
    (held,) = desk.cycle.finish(result, NOW, desk.feeds).issued
    assert states(held) == [0, 0, 0, 0, 1] + [0] * 10


def test_a_broken_force_that_is_repeated_moves_no_water_in_the_estimate(tmp_path):
    desk, later = started(tmp_path, power_stations={"Grid": {"max_kw": 45}}), NOW + 30 * MINUTE
    declare(desk, force(1))
    desk.feed(outages=(force(1, end=NOW + MINUTE), force(1, NOW + MINUTE)))
    desk.job(later)
    assert desk.cycle.status(later).drift_m3 == pytest.approx({"Low": 0, "Hill": 0}, abs=1e-6)


@pytest.mark.parametrize(
    "conflict", [{"not_together": ["Lift", "Spare"]}, {"power_stations": {"Grid": {"max_kw": 60}}}]
)
def test_the_estimate_stops_a_pump_that_a_force_has_stopped_before_the_plan_follows(tmp_path, conflict):
    now = at("15 02:10")
    desk = started(tmp_path, now, **conflict)
    assert states(desk.current, "Lift")[0] == 1
    desk.feed(outages=(force(1, now),))
    desk.job(now + 30 * MINUTE)
    assert desk.cycle.status(now + 30 * MINUTE).drift_m3 == pytest.approx({"Low": 90, "Hill": -90})


def test_an_amended_plan_is_made_again_after_a_restart_even_if_its_cause_is_gone(tmp_path):
    desk = started(tmp_path)
    desk.cycle.request_replan("a test")
    result = run_job(desk.job(NOW))
    desk.feed(availability={"Lift": 0})
    desk.cycle.finish(result, NOW, desk.feeds)
    again = Desk(desk.cycle.site, desk.feeds, load_document(CycleState, dump_document(desk.cycle.state)))
    again.feed(availability={})
    (held,) = again.tick(NOW + SECOND)
    assert any(states(held, "Lift")) and "plan_amended" not in codes(held.plan)


def test_a_declaration_that_the_plan_keeps_anyway_leaves_it_as_it_is(tmp_path):
    desk = started(tmp_path)
    desk.cycle.request_replan("a test")
    result = run_job(desk.job(NOW))
    desk.feed(availability={"Spare": 0})
    (held,) = desk.cycle.finish(result, NOW, desk.feeds).issued
    assert (held.plan.steps, held.plan.status) == (result.held.plan.steps, result.held.plan.status)


def test_a_result_from_before_a_reload_is_fitted_to_the_new_network(tmp_path):
    desk = started(tmp_path)
    desk.cycle.request_replan("a test")
    result = run_job(desk.job(NOW))
    wells = {"Bore": {"max_m3h": 60, "initial_m3h": 60}, "New": {"to": "Low", "flow_m3h": 5}}
    site = town(tmp_path, pumps={"Spare": None}, wells=wells, demands={"Mill": {"from": "Low"}})
    (held,) = desk.cycle.reloaded(site).finish(result, NOW).issued
    first = held.plan.steps[0]
    assert (set(first.pumps), first.wells) == ({"Lift"}, {"Bore": 60, "New": 5})


def test_the_next_plan_is_amended_if_its_day_begins_before_it_is_renewed(tmp_path):
    desk = started(tmp_path, at("15 23:50"))
    assert any(states(desk.next, "Lift"))
    desk.feed(availability={"Lift": 0})
    promoted, planned = desk.tick(at("16 00:00"))
    assert (promoted.plan.revision, set(states(promoted, "Lift"))) == (3, {0})
    assert "plan_amended" in codes(promoted.plan) - codes(planned.plan)
