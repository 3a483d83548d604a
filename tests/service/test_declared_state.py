"""What the control room has declared reaches the plant at once, and is never lost or outranked unremarked."""

import sqlite3

import pytest

from planner.model.state import PlantState
from planner.planning.state.carry import carry_forward
from planner.service.store.database import Database
from tests.cycles import HOUR, MINUTE, SECOND, at, codes
from tests.service.control_room import ControlRoom

NIGHT = at("14 02:20")
OFF, HALF, FULL = ({"flow_m3h": flow, "power_kw": flow / 5} for flow in (0, 120, 200))
TWO_SPEEDS = {"Lift": {"states": [OFF, HALF, FULL]}}
DISCRETE = {"Bore": {"min_m3h": None, "max_m3h": None, "levels_m3h": [0, 100, 200]}}
FIXED = {"Bore": {"min_m3h": None, "max_m3h": None, "switch_at": None, "flow_m3h": 100}}
CONFLICTS = [{"not_together": ["Lift", "Spare"]}, {"power_stations": {"Grid": {"max_kw": 100}}}]


@pytest.fixture
def open_room(tmp_path, cleanup):
    def open_(now=NIGHT, **changes):
        room = ControlRoom(tmp_path, now, **changes)
        cleanup.callback(lambda: room.service.store.close())
        room.wait(15 * SECOND)
        return room

    return open_


def planned(room, name):
    room.wait(15 * SECOND)
    return {step.settings[name] for step in room.plan.steps}


def renamed(room, old, new, **changes):
    section = room.site.pumps[old].model_dump(mode="json", by_alias=True, exclude_defaults=True)
    return room.edited(pumps={old: None, new: section | changes})


@pytest.mark.parametrize("states", [(1, 2, 1), (0, 1), (2, 0, 2, 0)])
def test_the_latest_force_wins(open_room, states):
    room = open_room(pumps=TWO_SPEEDS)
    for state in states:
        assert room.command("force", "Lift", state=state, until=NIGHT + 2 * HOUR)["accepted"]
        assert room.setting("Lift") == state
        room.wait(15 * SECOND)
        assert [step.pumps["Lift"].state for step in room.plan.steps[:2]] == [state, state]


def test_the_later_of_the_site_files_forces_wins_over_a_forced_stop(open_room):
    window = {"element": "Spare", "from": "2026-01-14 00:00"}
    room = open_room(forced=[window | {"state": 0}, window | {"state": 1, "until": "2026-01-14 04:00"}])
    assert [step.pumps["Spare"].state for step in room.plan.steps[:3]] == [1, 1, 0]


def test_an_outage_changes_its_own_order_before_the_search_ends(open_room):
    room = open_room()
    room.command("force", "Spare", state=1)
    room.wait(15 * SECOND)
    room.slowness, before = 100, room.plan
    room.command("outage", "Grid", **{"from": room.now + 3 * SECOND})
    assert room.setting("Spare") == 1
    room.wait(3 * SECOND)
    assert (room.setting("Spare"), room.setting("Lift"), room.plan) == (0, 0, before)


def test_a_trip_gives_an_order_even_without_a_plan(tmp_path, cleanup):
    room = ControlRoom(tmp_path, NIGHT)
    cleanup.callback(room.service.store.close)
    room.slowness = 100
    room.send("scada/Lift/ok", "false")
    room.turn()
    assert (room.plan, room.order("Spare")) == (None, None)
    assert (room.order("Lift").plan_id, room.setting("Lift")) == (None, 0)


def test_a_force_never_starts_a_pump_beside_one_that_excludes_it(open_room):
    room = open_room(not_together=["Lift", "Spare"])
    room.command("force", "Lift", state=1)
    room.wait(15 * SECOND)
    room.slowness = 100
    room.command("force", "Spare", state=1)
    assert (room.setting("Lift"), room.setting("Spare")) == (0, 1)


@pytest.mark.parametrize(("max_kw", "lift", "spare"), [(130, 2, 1), (120, 1, 1), (100, 0, 1), (60, 2, 0)])
def test_a_force_never_overloads_a_power_station_while_the_plan_is_made(open_room, max_kw, lift, spare):
    room = open_room(pumps=TWO_SPEEDS, power_stations={"Grid": {"max_kw": max_kw}})
    room.command("force", "Lift", state=2)
    room.wait(15 * SECOND)
    room.slowness = 100
    room.command("force", "Spare", state=1)
    assert (room.setting("Lift"), room.setting("Spare")) == (lift, spare)


def running(room):
    """The pumps that are told to run, which must be those that the plan has running."""
    step = next(step for step in room.plan.steps if step.end > room.now)
    assert {name: room.setting(name) for name in step.settings} == step.settings
    return [name for name, run in step.pumps.items() if run.state]


@pytest.mark.parametrize("conflict", CONFLICTS)
@pytest.mark.parametrize(("earlier", "later"), [("Lift", "Spare"), ("Spare", "Lift")])
def test_of_two_forces_that_conflict_the_later_holds_and_then_the_earlier(
    open_room, conflict, earlier, later
):
    room = open_room(**conflict)
    room.command("force", earlier, state=1, until=at("14 04:00"))
    room.wait(15 * SECOND)
    answer = room.command("force", later, state=1, until=at("14 02:30"))
    assert answer["message"].endswith(f"; the earlier force on {earlier} gives way, to state 0")
    room.wait(15 * SECOND)
    assert running(room) == [later]
    (broken,) = [each for each in room.plan.violations if each.kind == "forced"]
    assert broken.element == earlier and f"it gives way to the later force on {later}" in broken.message
    room.restart(killed=True)
    assert running(room) == [later]
    room.wait(at("14 02:30") - room.now)
    assert (room.setting(earlier), room.setting(later)) == (1, 0)
    room.wait(15 * SECOND)
    assert running(room) == [earlier]


@pytest.mark.parametrize("conflict", CONFLICTS)
def test_a_force_that_has_given_way_holds_for_as_long_as_it_is_sent_again(open_room, conflict):
    room = open_room(**conflict)
    for name, until in (("Lift", "04:00"), ("Spare", "04:00"), ("Lift", "02:25")):
        room.command("force", name, state=1, until=at(f"14 {until}"))
        room.wait(15 * SECOND)
        assert running(room) == [name]
    room.wait(at("14 02:25") - room.now)
    room.wait(15 * SECOND)
    assert running(room) == ["Spare"]


@pytest.mark.parametrize("conflict", CONFLICTS)
def test_a_force_in_a_steps_last_minute_stops_the_pump_that_the_plan_has_running(open_room, conflict):
    room = open_room(at("14 01:59"), **conflict)
    assert running(room) == ["Lift"]
    room.command("force", "Spare", state=1, until=at("14 03:00"))
    room.wait(15 * SECOND)
    assert running(room) == ["Spare"]


def test_forces_that_do_not_conflict_cause_no_plan_when_they_are_sent_again(open_room):
    room = open_room()
    for name in ("Lift", "Spare"):
        room.command("force", name, state=1, until=at("14 03:00"))
    room.wait(15 * SECOND)
    before = room.plan
    assert "gives way" not in room.command("force", "Lift", state=1, until=at("14 03:00"))["message"]
    room.wait(15 * SECOND)
    assert room.plan is before


def test_a_well_that_is_forced_past_its_power_cap_is_held_within_it(open_room):
    room = open_room(wells={"Bore": {"power_station": "Grid", "kwh_per_m3": 1}})
    answer = room.command("force", "Bore", flow_m3h=200, until=at("14 03:00"))
    assert answer["message"].endswith("; the cap of Grid holds it at 150 m3/h")
    assert (room.setting("Bore"), room.setting("Lift")) == (150, 0)
    room.wait(15 * SECOND)
    assert (room.setting("Bore"), running(room)) == (150, [])
    assert "power_cap" not in {each.kind for each in room.plan.violations}


def test_a_force_keeps_the_power_cap_even_without_a_plan(tmp_path, cleanup):
    room = ControlRoom(tmp_path, NIGHT, **CONFLICTS[1])
    cleanup.callback(room.service.store.close)
    room.slowness = 100
    for name in ("Spare", "Lift"):
        room.command("force", name, state=1)
    assert (room.plan, room.setting("Spare"), room.setting("Lift")) == (None, 0, 1)
    assert room.order("Lift").valid_until == at("15 00:00")


def test_a_force_throttles_a_fixed_well_through_a_restart_and_a_reload(open_room):
    room = open_room(wells=FIXED)
    assert room.command("force", "Bore", flow_m3h=70, until=at("14 04:00"))["accepted"]
    assert room.setting("Bore") == 70
    room.restart(killed=True)
    room.slowness = 1.0
    room.reload(room.edited(wells={"Bore": FIXED["Bore"] | {"flow_m3h": 120, "initial_m3h": None}}))
    assert [order.flow_m3h for order in room.wire.orders["Bore"][:3]] == [70, 70, 120]
    room.wait(MINUTE)
    assert [step.wells["Bore"] for step in room.plan.steps[:3]] == [70, 70, 120]
    assert not {"force_adjusted", "command_not_applied"} & codes(room.plan)


def test_a_fixed_well_is_throttled_in_each_whole_step_that_the_force_touches(open_room):
    window = {"element": "Bore", "from": "2026-01-14 03:30", "until": "2026-01-14 05:00", "flow_m3h": 70}
    room = open_room(wells=FIXED, forced=[window])
    assert [order.flow_m3h for order in room.wire.orders["Bore"][:4]] == [100, 70, 70, 100]
    held = room.service._cycle.state.current
    before, after = (
        carry_forward(room.site, PlantState(held.planned_m3(NIGHT)), NIGHT, at(end), [held]).wells["Bore"]
        for end in ("14 03:00", "14 06:00")
    )
    assert after.drawn_m3 - before.drawn_m3 == pytest.approx(70 + 70 + 100)


def test_a_force_that_the_plan_breaks_for_a_power_cap_is_not_ordered(open_room):
    room = open_room(power_stations={"Grid": {"max_kw": 60}})
    room.command("force", "Spare", state=1, until=NIGHT + HOUR)
    assert planned(room, "Spare") == {0}
    assert ("Spare", "forced") in {(each.element, each.kind) for each in room.plan.violations}
    assert room.setting("Spare") == 0


def test_a_force_that_the_plan_breaks_for_an_empty_source_stays_broken_when_it_is_repeated(open_room):
    room = open_room(pumps={"Spare": {"states": [OFF, {"flow_m3h": 5000, "power_kw": 90}]}})
    room.command("force", "Spare", state=1)
    assert planned(room, "Spare") == {0}
    before = room.plan
    room.command("force", "Spare", state=1)
    assert room.setting("Spare") == 0
    room.wait(15 * SECOND)
    assert (room.setting("Spare"), room.plan) == (0, before)


def test_a_reload_brings_the_orders_within_the_new_limits_at_once(open_room):
    room = open_room()
    room.slowness = 100
    room.reload(room.edited(wells={"Bore": {"max_m3h": 80, "initial_m3h": 80}}))
    assert room.setting("Bore") == 80
    room.reload(room.edited(wells={"Bore": None}, pumps={"Bore": {"to": "Low", "states": [OFF, FULL]}}))
    assert room.order("Bore") is None


@pytest.mark.parametrize(("max_kw", "lift"), [(30, 1), (20, 0)])
def test_a_reload_that_lowers_a_power_cap_steps_the_pumps_down_at_once(open_room, max_kw, lift):
    room = open_room(pumps=TWO_SPEEDS)
    assert room.setting("Lift") == 2
    room.slowness = 100
    room.reload(room.edited(pumps=TWO_SPEEDS, power_stations={"Grid": {"max_kw": max_kw}}))
    assert room.setting("Lift") == lift


@pytest.mark.parametrize(
    ("wells", "flow_m3h", "advice"),
    [
        (DISCRETE, 98.7, "one of 0, 100, 200"),
        ({"Bore": {"min_m3h": 50}}, 20, "0 or from 50 to 200"),
        (FIXED, 101, "from 0 to 100"),
    ],
)
def test_a_well_cannot_be_forced_to_a_flow_that_it_does_not_have(open_room, wells, flow_m3h, advice):
    room = open_room(wells=wells)
    answer = room.command("force", "Bore", flow_m3h=flow_m3h)
    assert (answer["accepted"], answer["message"]) == (False, f"to force Bore, give flow_m3h, {advice}")
    assert room.command("force", "Bore", flow_m3h=0)["accepted"]


def test_an_answer_says_when_an_outage_outranks_the_command(open_room):
    room = open_room(outages=[{"element": "Spare", "from": "2026-01-14 00:00"}])
    assert "the site file keeps Spare out of service" in room.command("force", "Spare", state=1)["message"]
    assert "back in service" not in room.command("restore", "Spare")["message"]
    room.command("outage", "Grid")
    assert "a command keeps Grid out of service" in room.command("force", "Lift", state=1)["message"]
    assert room.setting("Lift") == 0
    room.send("scada/Bore/ok", "false")
    assert "Bore reports that it is unavailable" in room.command("force", "Bore", flow_m3h=50)["message"]


def test_a_pump_that_is_only_renamed_keeps_its_outage(open_room):
    room = open_room()
    room.command("outage", "Lift")
    room.reload(renamed(room, "Lift", "Booster"))
    assert planned(room, "Booster") == {0}
    room.restart(killed=True)
    assert room.command("restore", "Booster")["accepted"]
    assert planned(room, "Booster") == {0, 1}


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_an_outage_of_an_element_that_is_gone_is_named_until_it_is_restored(open_room, how, caplog):
    room = open_room()
    room.command("outage", "Lift")
    getattr(room, how)(renamed(room, "Lift", "Booster", max_starts=5))
    room.wait(15 * SECOND)
    told = "Lift is out of service by a command, but the site file has no such element"
    assert told in " ".join(room.snapshot.problems)
    assert sum(line.startswith(told) for line in caplog.messages) == 1
    assert room.snapshot.figures["commands_not_applied"] == 1
    assert "command_not_applied" in codes(room.plan)
    assert room.command("restore", "Lift")["accepted"]
    assert (room.snapshot.problems, room.snapshot.figures["commands_not_applied"]) == ([], 0)


def test_a_force_that_a_reload_makes_impossible_holds_the_nearest_setting(open_room):
    room = open_room(pumps=TWO_SPEEDS)
    room.command("force", "Lift", state=2)
    room.command("force", "Bore", flow_m3h=180)
    room.reload(room.edited(wells=DISCRETE))
    assert (room.setting("Lift"), room.setting("Bore")) == (1, 200)
    assert "Lift is forced to state 2, which the site file does not allow" in room.snapshot.problems[0]


@pytest.mark.parametrize(("asked", "held"), [(70, 70), (150, 100)])
def test_a_stored_force_holds_a_well_that_has_become_fixed_at_no_more_than_its_flow(open_room, asked, held):
    room = open_room()
    room.command("force", "Bore", flow_m3h=asked)
    room.restart(room.edited(wells=FIXED))
    assert (room.setting("Bore"), planned(room, "Bore")) == (held, {held})
    assert any("the site file does not allow" in each for each in room.snapshot.problems) == (held != asked)


def test_an_answer_says_that_the_command_was_not_stored(open_room, monkeypatch):
    def read_only(*_):
        raise sqlite3.OperationalError("attempt to write a readonly database")

    room = open_room()
    assert "stored" not in room.command("outage", "Spare")
    monkeypatch.setattr(Database, "write", read_only)
    for element in ("Lift", "Bore"):  # the second comes before the store is tried again
        answer = room.command("outage", element)
        assert (answer["accepted"], answer["stored"], room.setting(element)) == (True, False, 0)
        assert "not stored (attempt to write a readonly database)" in answer["message"]


def test_forces_that_keep_coming_leave_room_for_an_outage(open_room, monkeypatch):
    monkeypatch.setattr("planner.service.commands.MAX_WINDOWS", 5)
    room = open_room()
    room.slowness = 100
    for flow_m3h in range(100, 110):
        room.wait(MINUTE)
        assert room.command("force", "Bore", flow_m3h=flow_m3h)["accepted"]
    assert room.command("outage", "Lift")["accepted"]
    assert (room.setting("Bore"), room.snapshot.figures["outages"]) == (109, 2)
