"""A limit that is commanded holds the meter at once and in every plan, and caps count the other load."""

import json
from dataclasses import replace

import pytest
from jsonschema import Draft202012Validator

from planner.model.state import Override, PlantState
from planner.planning.cycle.in_force import with_step_fixed
from planner.planning.cycle.triggers import input_change, override_over
from planner.planning.state.told import orders_in
from planner.service.commands import Command
from tests.cycles import HOUR, MINUTE, SECOND, Desk, at, codes, town
from tests.planning.model_town import ModelTown, forced, hillford
from tests.servers import ROOT
from tests.service.control_room import ControlRoom

NIGHT = at("14 02:20")
NO_MINIMUMS = {"Lift": {"min_run_minutes": 0, "min_rest_minutes": 0}}
DRIVE = {"from": "Low", "to": "Hill", "min_m3h": 50, "max_m3h": 100, "may_stop": True}
DRIVE |= {"power_station": "Grid", "kwh_per_m3": 0.1}
SCHEMA = Draft202012Validator(json.loads((ROOT / "deploy/schemas/command.schema.json").read_text()))


@pytest.fixture
def open_room(tmp_path, cleanup):
    def open_(**changes):
        room = ControlRoom(tmp_path, NIGHT, **changes)
        cleanup.callback(lambda: room.service.store.close())
        room.wait(15 * SECOND)
        return room

    return open_


def grid(**keys):
    return {"Grid": keys}


def loads_kw(room, station="Grid"):
    return [step.power_stations[station].power_kw for step in room.plan.steps]


def cause(room):
    return room.snapshot.history[0][1]


def test_a_limit_cuts_the_orders_before_the_search_ends_and_then_the_plan(open_room):
    room = open_room()
    assert room.setting("Lift") == 1  # twenty seconds into a minimum run of two hours
    room.slowness, before = 0.5, room.plan
    answer = room.command("limit", "Grid", max_kw=30, until=at("14 04:00"))
    assert "Grid is limited to 30 kW from 2026-01-14T02:20:15" in answer["message"]
    assert (room.setting("Lift"), room.plan) == (0, before)
    room.wait(10 * SECOND)
    assert cause(room) == "Grid is limited to 30 kW from 2026-01-14 02:20 until 2026-01-14 04:00"
    assert loads_kw(room)[:2] == [0, 0] and any(loads_kw(room)) and not room.snapshot.unready
    assert {violation.kind for violation in room.plan.violations} <= {"min_run"}
    assert (room.snapshot.figures["limits"], room.snapshot.figures["outages"]) == (1, 0)


def test_a_pump_that_runs_on_under_a_limit_is_still_told_to_stop(open_room):
    room = open_room()
    room.plant.links["Lift"] = "stuck"
    room.command("limit", "Grid", max_kw=30, until=at("14 04:00"))
    for _ in range(3):
        room.wait(10 * MINUTE)
        assert (room.plant.settings["Lift"], room.setting("Lift"), loads_kw(room)[0]) == (1, 0, 0)


def test_the_strictest_limit_holds_and_only_an_open_one_is_replaced(open_room):
    room = open_room(pumps=NO_MINIMUMS)
    room.slowness = 100
    room.command("force", "Spare", state=1)
    assert "the force on Spare gives way, to state 0" in room.command("limit", "Grid", max_kw=50)["message"]
    room.command("limit", "Grid", max_kw=60, until=room.now + 2 * SECOND)
    assert "a stricter cap of 60 kW" in room.command("limit", "Grid", max_kw=100)["message"]
    assert room.setting("Spare") == 0
    room.wait(2 * SECOND)
    assert (room.setting("Spare"), room.setting("Lift")) == (1, 0)


def test_a_limit_survives_a_kill_and_a_rename_until_it_is_restored(open_room):
    room = open_room(pumps=NO_MINIMUMS)
    room.command("limit", "Grid", max_kw=45)
    room.restart(killed=True)
    moved = {name: NO_MINIMUMS.get(name, {}) | {"power_station": "Mains"} for name in ("Lift", "Spare")}
    room.reload(room.edited(pumps=moved, power_stations={"Grid": None, "Mains": {"max_kw": 150}}))
    assert "cap of Mains holds it at state 0" in room.command("force", "Spare", state=1)["message"]
    room.wait(15 * SECOND)
    assert max(loads_kw(room, "Mains")) <= 45
    assert "Mains is no longer limited" in room.command("restore", "Mains")["message"]
    room.wait(15 * SECOND)
    assert room.plan.steps[0].pumps["Spare"].state == 1


def test_a_limit_whose_power_station_is_gone_is_reported(open_room):
    room = open_room()
    room.command("limit", "Grid", max_kw=45)
    unmetered = {name: {"power_station": None} for name in ("Lift", "Spare")}
    room.reload(room.edited(pumps=unmetered, power_stations=None))
    room.wait(15 * SECOND)
    assert "command_not_applied" in codes(room.plan)
    assert "Grid is limited by a command, but the site file has no such power" in room.snapshot.problems[0]


def test_a_bad_limit_is_refused_with_its_cause_and_a_hopeless_one_says_so(open_room):
    room = open_room(power_stations=grid(other_load=20))
    room.slowness = 100
    for action, element, keys, said in [
        ("limit", "Grid", {}, "give max_kw"),
        ("limit", "Grid", {"max_kw": -1}, "max_kw: input should be greater than or equal to 0"),
        ("limit", "Grid", {"max_kw": True}, "max_kw: input should be a valid number"),
        ("limit", "Grid", {"max_kw": 1, "state": 0}, 'belong to the action "force"'),
        ("limit", "Grid", {"max_kw": 1, "until": NIGHT}, "in the future"),
        ("limit", "Lift", {"max_kw": 1}, 'applies to a power station; name "Grid"'),
        ("limit", "Bore", {"max_kw": 1}, "give Bore one in the site file"),
        ("limit", "Grod", {"max_kw": 1}, 'did you mean "Grid"'),
        ("outage", "Grid", {"max_kw": 1}, 'belongs to the action "limit"'),
        ("restore", "Grid", {}, "no command has declared an outage or a limit"),
    ]:
        answer = room.command(action, element, **keys)
        assert not answer["accepted"] and said in answer["message"]
    assert "no order brings the meter below 20 kW" in room.command("limit", "Grid", max_kw=0)["message"]


def test_the_schema_of_commands_has_the_services_keys_and_actions():
    own, given = Command.model_json_schema()["properties"], SCHEMA.schema["properties"]
    assert (own.keys(), own["action"]["enum"]) == (given.keys(), given["action"]["enum"])
    limit = {"id": 1, "issued_at": "2026-07-15T13:05", "action": "limit", "element": "Grid"}
    assert SCHEMA.is_valid(limit | {"max_kw": 0})
    assert not any(map(SCHEMA.is_valid, (limit, limit | {"action": "outage", "max_kw": 0})))


def test_orders_and_forces_may_use_generation_above_the_bare_cap(open_room):
    room = open_room(power_stations=grid(max_kw=10, generation=90))
    states = [step.pumps["Lift"].state for step in room.plan.steps]
    assert any(states) and [order.state for order in room.wire.orders["Lift"]] == states
    assert "cap" not in room.command("force", "Spare", state=1)["message"]
    assert (room.setting("Spare"), room.setting("Lift")) == (1, 0)


def test_a_limit_leaves_the_links_only_what_the_other_load_does_not_take(open_room):
    room = open_room(power_stations=grid(other_load=20))
    room.slowness = 100
    room.command("limit", "Grid", max_kw=60)
    assert room.setting("Lift") == 1
    room.command("limit", "Grid", max_kw=59)
    assert room.setting("Lift") == 0


def test_without_a_plan_a_force_gets_the_room_under_a_limit(tmp_path, cleanup):
    room = ControlRoom(tmp_path, NIGHT, power_stations=grid(generation=50))
    cleanup.callback(room.service.store.close)
    room.slowness = 100
    room.command("force", "Spare", state=1)
    for max_kw, state in ((40, 1), (39, 0)):
        room.command("limit", "Grid", max_kw=max_kw)
        assert (room.plan, room.setting("Spare")) == (None, state)


def test_a_drive_that_may_stop_is_told_nothing_between_a_stop_and_its_range(open_room):
    room = open_room(transfers={"Drive": DRIVE}, not_together=["Lift", "Drive"])
    room.slowness = 100
    assert {o.flow_m3h for o in room.wire.orders["Drive"] if o.flow_m3h < 50} == {0}
    assert "0 or from 50 to 100" in room.command("force", "Drive", flow_m3h=30)["message"]
    assert room.command("force", "Drive", flow_m3h=0)["accepted"]
    room.command("force", "Lift", state=1)
    assert "force on Lift gives way" in room.command("force", "Drive", flow_m3h=90)["message"]
    assert (room.setting("Drive"), room.setting("Lift")) == (90, 0)
    for max_kw, flow_m3h in ((7, 70), (4, 0)):
        room.command("limit", "Grid", max_kw=max_kw)
        assert room.setting("Drive") == pytest.approx(flow_m3h, abs=0.01)


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    desk = Desk(town(tmp_path_factory.mktemp("town"), power_stations=grid(other_load=20)))
    desk.start(NIGHT)
    assert desk.current.plan.steps[0].pumps["Lift"].state == 1
    return desk


def test_a_step_is_not_fixed_above_a_new_limit(desk):
    site, limits = desk.cycle.site, [Override("Grid", NIGHT, None, max_kw=50)]
    problem = desk.current.inputs.data.problem(site, PlantState(), limits)
    assert with_step_fixed(problem, site, desk.current, limits, ()).pumps[0].forced[0] == 0


def test_a_lower_limit_frees_the_running_step_and_the_end_of_one_does_not(desk):
    def change(old, new):
        inputs = (replace(desk.current.inputs, outages=tuple(side)) for side in (old, new))
        trigger = input_change(desk.cycle.site, *inputs, NIGHT)
        return trigger and (trigger.urgent, trigger.owed)

    low, high = (Override("Grid", NIGHT, None, max_kw=max_kw) for max_kw in (50, 120))
    force = Override("Spare", NIGHT, None, state=1)
    assert change([], [low]) == change([high], [low]) == change([force, low], [force]) == (True, True)
    assert change([low], []) == change([low], [high]) == change([force, high], [force]) == (False, True)
    assert change([], [replace(low, start=NIGHT + HOUR)]) == (False, True)
    assert change([low], [low, high]) is None

    brief = replace(low, end=NIGHT + MINUTE)
    for declared, is_due in (((brief,), False), ((force, brief), True)):
        held = replace(desk.current, inputs=replace(desk.current.inputs, outages=declared))
        assert bool(override_over(desk.cycle.site, held, brief.end)) == is_due


def test_new_other_load_or_data_for_the_next_day_only_call_for_a_look(desk):
    site, old = desk.cycle.site, desk.current.inputs

    def with_load_in(step):
        row = tuple(kw + (at == step) for at, kw in enumerate(old.data.others_kw["Grid"]))
        return replace(old, data=replace(old.data, others_kw={"Grid": row}))

    assert input_change(site, old, with_load_in(1), NIGHT) is None
    of_load = input_change(site, old, with_load_in(2), NIGHT)
    ahead = input_change(site, old, replace(old, ahead_digest="new"), NIGHT)
    assert (of_load.optional, of_load.from_plant, ahead.optional, ahead.from_plant) == (1, 0, 1, 0)


def test_on_a_model_a_limit_counts_the_true_load_with_an_automatic_pump(tmp_path):
    pumps = {name: {"power_station": "Works"} for name in ("Works1", "Works2")}
    pumps["Works2"] |= {"automatic": True, "max_starts": None}
    site = hillford(tmp_path, pumps=pumps, power_stations={"Works": {}}, forced=forced(Booster=1))
    model = ModelTown(site, "14 20:00")
    model.set_volumes(Reservoir=site.reservoirs["Reservoir"].min_m3.default + 50)
    [held] = model.tick()
    step, now = held.plan.steps[0], model.plant.now
    load_kw = step.power_stations["Works"].power_kw
    assert step.pumps["Works1"].state and step.all_pumps["Works2"].power_kw
    for max_kw, state in ((load_kw, 1), (load_kw - 1, 0)):
        assert (
            orders_in(site, held, 0, [Override("Works", now, None, max_kw=max_kw)])["Works1"].setting == state
        )
