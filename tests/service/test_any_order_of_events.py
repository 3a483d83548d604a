"""Whatever the plant, the gauges and the control room do, and in whatever order, the plant is told right.

The test keeps its own account of what has been declared, and checks after every turn of the service that:

1. each order is one that the element can follow, and no reading has become one;
2. the orders and each new plan follow what is declared, and of two forces that conflict the later holds;
3. a declaration reaches the plan within the re-plan limit, or the service says that it is not ready.
"""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from tests.cycles import DAY, HOUR, MINUTE, SECOND, ZONE, at
from tests.service.control_room import ControlRoom

LIMIT = 10 * SECOND  # replan.time_limit_seconds
LINKS = ("Lift", "Spare", "Bore")
OTHER_PUMP = {"Lift": "Spare", "Spare": "Lift"}
GAUGES = ("Low/level", "Hill/level", "Lift/state", "Bore/flow")
SWITCH_HOURS = (6, 21)
LIMIT_KW = 120  # enough for either pump, and for both only with Lift at half speed
OFF, HALF, FULL = ({"flow_m3h": flow, "power_kw": flow / 5} for flow in (0, 120, 200))
DISCRETE = {"min_m3h": None, "max_m3h": None, "levels_m3h": [0, 100, 200]}
FIXED = {"min_m3h": None, "max_m3h": None, "switch_at": None, "flow_m3h": 100}
TWO_SPEEDS = {"pumps": {"Lift": {"states": [OFF, HALF, FULL]}}}
BETWEEN_LEVELS = {"element": "Bore", "from": "2026-01-14 03:00", "until": "2026-01-14 05:00", "flow_m3h": 130}
# The site files that reloads and restarts choose from, each with the flows that its well can give.
SITES = {
    "two speeds": (TWO_SPEEDS, lambda flow: 0 <= flow <= 200),
    "one at a time": (TWO_SPEEDS | {"not_together": ["Lift", "Spare"]}, lambda flow: 0 <= flow <= 200),
    "small supply": (
        TWO_SPEEDS | {"power_stations": {"Grid": {"max_kw": 120}}},
        lambda flow: 0 <= flow <= 200,
    ),
    "one speed": ({}, lambda flow: 0 <= flow <= 200),
    "small well": ({"wells": {"Bore": {"max_m3h": 80, "initial_m3h": 80}}}, lambda flow: 0 <= flow <= 80),
    "discrete well": (
        {"wells": {"Bore": DISCRETE}, "forced": [BETWEEN_LEVELS]},
        lambda flow: flow in (0, 100, 200),
    ),
    "fixed well": ({"wells": {"Bore": FIXED}}, lambda flow: 0 <= flow <= 100),
    "other tags": (
        {"inputs": {"availability": {"columns": {"Spare": "Spare"}}}},
        lambda flow: 0 <= flow <= 200,
    ),
}


class Declared(NamedTuple):
    element: str
    start: object
    end: object
    setting: float | None  # None for an outage


class AnyOrderOfEvents(RuleBasedStateMachine):
    room = None

    @initialize(
        start=st.sampled_from(["14 02:20", "14 05:58", "14 20:50", "14 23:45"]),
        site=st.sampled_from(list(SITES)),
        slowness=st.sampled_from([0.0, 1.0]),
        well_strength=st.sampled_from([0.92, 1.0]),
    )
    def start(self, start, site, slowness, well_strength):
        self.folder, self.site_name = Path(tempfile.mkdtemp()), site
        self.declared, self.tripped, self.has_overrun = [], set(), False
        self.limits = []
        self.seen, self.owed_since, self.well_order, self.well_is_free = set(), {}, None, True
        self.well_came_back = None  # from a trip, or by a restore
        self.room = ControlRoom(self.folder, at(start), self.check)
        self.room.slowness, self.room.plant.strength["Bore"] = slowness, well_strength
        self.room.real_seconds = 0.05  # enough on a good day, and a bad day need not be planned well
        self.room.reload(self.room.edited(**SITES[site][0]))
        self.room.wait(2 * LIMIT)
        assert self.room.plan
        self.well_is_free = False

    def teardown(self):
        try:
            if self.room and not sys.exception():
                # Left in peace, the service always comes to rest with a plan.
                self.room.slowness = 0.0
                self.room.wait(12 * MINUTE)
                if self.owed_since:  # a window may have ended in the very last turn
                    self.room.wait(LIMIT)
                assert self.room.plan and not self.room.snapshot.unready and not self.owed_since
        finally:
            if self.room:
                self.room.service.store.close()
                shutil.rmtree(self.folder)

    # The plant and its gauges

    @rule(name=st.sampled_from(LINKS), strength=st.sampled_from([1.0, 0.92, 0.5, 1.1]))
    def a_link_weakens(self, name, strength):
        self.room.plant.strength[name] = strength
        self.room.wait(20 * MINUTE)

    @rule(name=st.sampled_from(LINKS), habit=st.sampled_from([None, "late", "stuck"]))
    def a_link_changes_its_habit(self, name, habit):
        self.room.plant.links[name] = habit

    @rule(name=st.sampled_from(LINKS), running=st.booleans())
    def a_link_is_run_by_hand(self, name, running):
        self.room.plant.links[name] = "stuck"
        self.room.plant.settings[name] = running * (73.3 if name == "Bore" else 1)
        self.room.wait(20 * MINUTE)

    @rule(tag=st.sampled_from(GAUGES), fault=st.sampled_from([None, "noisy", "stuck", "wild", "dead"]))
    def a_gauge_lies(self, tag, fault):
        self.room.plant.gauges[tag] = fault
        self.room.wait(10 * MINUTE)

    @rule(name=st.sampled_from(LINKS), available=st.booleans())
    def a_link_reports_its_availability(self, name, available):
        if available:
            if name == "Bore" and name in self.tripped:
                self.well_came_back = self.room.now
            self.tripped.discard(name)
        else:
            self.tripped.add(name)
        self.well_is_free |= name == "Bore"
        self.room.send(f"scada/{name}/ok", str(available).lower())
        self.room.turn()

    # The control room

    @rule(
        element=st.sampled_from([*LINKS, "Grid"]),
        choice=st.sampled_from([None, 0, 1, 2]),
        begins=st.sampled_from([0 * MINUTE, 25 * MINUTE]),
        lasts=st.sampled_from([None, 30 * MINUTE, 3 * HOUR]),
        meanwhile=st.sampled_from(["prices change", "the solver overruns", "a kill", "nothing"]),
    )
    def an_outage_or_a_force_is_declared(self, element, choice, begins, lasts, meanwhile):
        usual, self.has_overrun = self.room.slowness, meanwhile == "the solver overruns"
        self.room.slowness = {"prices change": 1.0, "the solver overruns": 2.0}.get(meanwhile, usual)
        self.declare(element, choice, begins, lasts)
        if meanwhile == "prices change":
            self.prices_keep_changing(3 * SECOND)
        self.room.slowness = usual
        if meanwhile == "the solver overruns":
            self.room.wait(4 * LIMIT)
        if meanwhile == "a kill":
            self.the_service_is_reloaded_or_restarted(self.site_name, "kill")
        self.has_overrun = False

    def declare(self, element, choice, begins, lasts):
        start = self.room.now + begins
        window = {"from": start, "until": lasts and start + lasts}
        if choice is None or element == "Grid":
            action, setting = "outage", None
        else:
            action, setting = "force", choice * 100 if element == "Bore" else choice
            window["flow_m3h" if element == "Bore" else "state"] = setting
        possible = setting is None or self.can_do(element, setting)
        if possible:
            self.declared.append(Declared(element, start, window["until"], setting))
            self.well_is_free |= element == "Bore"
        assert self.room.command(action, element, **window)["accepted"] == possible

    @rule(first=st.sampled_from(list(OTHER_PUMP)), lasts=st.sampled_from([None, 30 * MINUTE]))
    def both_pumps_are_forced(self, first, lasts):
        for name, duration in ((first, 3 * HOUR), (OTHER_PUMP[first], lasts)):
            self.declare(name, len(self.room.site.pumps[name].states) - 1, 0 * MINUTE, duration)
            self.room.wait(2 * LIMIT)

    @rule(begins=st.sampled_from([0 * MINUTE, 25 * MINUTE]), lasts=st.sampled_from([None, 30 * MINUTE]))
    def the_power_is_limited(self, begins, lasts):
        start = self.room.now + begins
        window = {"from": start, "until": lasts and start + lasts}
        self.limits.append(Declared("Grid", start, window["until"], LIMIT_KW))
        assert self.room.command("limit", "Grid", max_kw=LIMIT_KW, **window)["accepted"]

    @precondition(lambda self: self.declared or self.limits)
    @rule(choice=st.sampled_from(range(3)))
    def an_element_is_restored(self, choice):
        commanded = self.declared + self.limits
        now, element = self.room.now, commanded[choice % len(commanded)].element
        ending = [d for d in commanded if d.element == element and (d.end is None or d.end > now)]
        self.limits = [each for each in self.limits if each not in ending]
        self.declared = [each for each in self.declared if each not in ending]
        self.well_is_free |= element == "Bore"
        if element == "Bore" and ending:
            self.well_came_back = now
        assert self.room.command("restore", element)["accepted"] == bool(ending)

    @rule(site=st.sampled_from(list(SITES)), how=st.sampled_from(["reload", "stop", "kill"]))
    def the_service_is_reloaded_or_restarted(self, site, how):
        self.well_is_free |= site != self.site_name
        self.site_name, edited = site, self.room.edited(**SITES[site][0])
        if how == "reload":
            self.room.reload(edited)
        else:
            self.owed_since.clear()  # the time of a service that is away does not count
            self.room.restart(edited, killed=how == "kill")

    # Time, prices and the solver

    @rule(duration=st.sampled_from([SECOND, 4 * SECOND, MINUTE, 35 * MINUTE, 2 * HOUR]))
    def time_passes(self, duration):
        self.room.wait(duration)

    @rule(pause=st.sampled_from([SECOND, 3 * SECOND]))
    def prices_keep_changing(self, pause):
        for count in range(15 * SECOND // pause):
            self.room.send_prices(extra=(count + 1) / 100)
            self.room.wait(pause)

    @rule(slowness=st.sampled_from([0.0, 0.4, 1.0]))
    def searches_take(self, slowness):
        self.room.slowness = slowness

    # What must hold

    def check(self):
        self.check_orders()
        self.check_that_no_reading_is_an_order()
        self.check_new_plans()
        self.check_that_the_plan_follows()

    def check_orders(self):
        room = self.room
        for name in LINKS:
            for order in room.wire.orders.get(name, ()):
                assert self.can_do(name, order.flow_m3h if order.state is None else order.state), order
            wanted = self.wanted(name, room.now)
            if wanted is not None and not (self.asked(name, room.now) and self.lacks_water(room.plan, name)):
                assert room.setting(name) == wanted, f"{name} is not told what is declared"
            assert room.plan is None or room.setting(name) is not None
        assert self.fit_together(room.setting("Lift") or 0, room.setting("Spare") or 0, room.now)

    def check_that_no_reading_is_an_order(self):
        """The well's order changes only at its switching times, on a declaration, or in a stated breach."""
        room, before = self.room, self.well_order
        if room.plan is None:
            return
        self.well_order = room.now, room.setting("Bore"), room.plan
        local = room.now.astimezone(ZONE)
        # A well that comes back inside a step may wait for the next one.
        ends = [self.well_came_back, *(each.end for each in self.all_declared() if each.element == "Bore")]
        lately = any(end and room.now - end <= HOUR for end in ends)
        if before and abs(room.setting("Bore") - before[1]) > 1e-3:
            breach = any(v.kind == "well_hold" for plan in (room.plan, before[2]) for v in plan.violations)
            declared = (
                self.well_is_free or lately or self.wanted("Bore", room.now, room.now + HOUR) is not None
            )
            assert local.hour in SWITCH_HOURS or breach or declared, "the well's order does not hold"
        if before and local.hour in SWITCH_HOURS and not self.owed_since:
            self.well_is_free = "Bore" in self.tripped
        # A reading that is not believed leaves no trace.
        state = room.service._cycle.state.estimate.state
        hours = (local - local.replace(hour=0, minute=0, second=0)) / HOUR
        assert "Bore" not in state.wells or state.wells["Bore"].drawn_m3 <= 250 * hours + 1
        assert all(0 <= volume <= 1700 for volume in state.volumes_m3.values())

    def check_new_plans(self):
        for plan in filter(None, self.room.wire.plans.values()):
            if plan.plan_id not in self.seen:
                self.seen.add(plan.plan_id)
                assert not self.departures(plan), f"revision {plan.revision} is wrong when it is issued"

    def check_that_the_plan_follows(self):
        room = self.room
        departures = self.departures(room.plan) if room.plan else {"no plan"}
        self.owed_since = {each: self.owed_since.get(each, room.now) for each in departures}
        for departure, since in self.owed_since.items():
            if room.now - since > LIMIT + 2 * SECOND:  # the test's turns are a second apart
                assert room.snapshot.unready, f"{departure} is overdue, in silence"
                assert self.has_overrun, f"{departure} is overdue"

    def departures(self, plan):
        """The links for which a plan, from now on, orders the impossible or departs from what is declared."""
        return {
            name
            for step in plan.steps
            if step.end > self.room.now
            for name, setting in step.settings.items()
            if not self.can_do(name, setting) or not self.follows(plan, name, setting, step)
        }

    def follows(self, plan, name, setting, step):
        """A step that is split where a minimum run ends may follow what rules its whole hour."""
        hour = step.start.replace(minute=0, second=0, microsecond=0)
        spans = {(step.start, step.end), (hour, hour + HOUR)}
        return any(
            self.follows_in(plan, name, setting, max(start, self.room.now), end) for start, end in spans
        )

    def follows_in(self, plan, name, setting, *span):
        """A setting is the declared one. Where a force gives way, the plan says so."""
        if (asked := self.asked(name, *span)) is None or abs(setting - asked) <= 1e-3:
            return self.wanted(name, *span) == asked or self.lacks_water(plan, name)
        is_named = any((v.kind, v.element) == ("forced", name) for v in plan.violations)
        return asked and is_named and (setting == self.wanted(name, *span) or self.lacks_water(plan, name))

    def lacks_water(self, plan, name):
        """Only an empty source breaks the force that holds. Both pumps draw from the same."""
        broken = [v for v in plan.violations if v.kind == "forced"] if plan and name in OTHER_PUMP else []
        return any("later force" not in violation.message for violation in broken)

    def wanted(self, name, start, end=None):
        """What a link is to do at a moment, or in a step: what is asked, as far as a later force allows."""
        asked, other = self.asked(name, start, end), OTHER_PUMP.get(name)
        if not (asked and other and (others := self.asked(other, start, end))):
            return asked
        if self.touching((name, other), start, end)[-1].element == name:
            return asked
        pairs = [{name: state, other: others} for state in range(asked + 1)]
        return max(pair[name] for pair in pairs if self.fit_together(pair["Lift"], pair["Spare"], start, end))

    def asked(self, name, start, end=None):
        """What is declared for a link at a moment, or anywhere in a step: an outage, else the last force."""
        own = self.touching((name,) if name == "Bore" else (name, "Grid"), start, end)
        if name in self.tripped or any(each.setting is None for each in own):
            return 0
        if not own:
            return None
        # The site file need not have the forced setting. Then the nearest one holds.
        choices = (0, 80, 100, 200) if name == "Bore" else (0, 1, 2)
        return min((c for c in choices if self.can_do(name, c)), key=lambda c: abs(c - own[-1].setting))

    def touching(self, names, start, end, among=None):
        end = end or start + SECOND / 1000
        declared = self.all_declared() if among is None else among
        lasting = [each for each in declared if (each.end or end + DAY) > start]
        return [each for each in lasting if each.element in names and each.start < end]

    def all_declared(self):
        """The site file's force, and then the commands in their order."""
        in_file = Declared("Bore", at(BETWEEN_LEVELS["from"]), at(BETWEEN_LEVELS["until"]), 130)
        return [in_file] * ("forced" in SITES[self.site_name][0]) + self.declared

    def fit_together(self, lift, spare, start, end=None):
        most = {"one at a time": 0, "small supply": 1}.get(self.site_name, 2)
        if self.touching(("Grid",), start, end, self.limits):
            most = min(most, len(self.room.site.pumps["Lift"].states) - 2)
        return not spare or lift <= most

    def can_do(self, name, setting):
        if name == "Bore":
            return SITES[self.site_name][1](round(setting, 6))
        return setting in range(len(self.room.site.pumps[name].states))


TestAnyOrderOfEvents = AnyOrderOfEvents.TestCase
# A failing run is short enough to read, and shrinking it would take many minutes.
TestAnyOrderOfEvents.settings = settings(
    max_examples=settings.default.max_examples // 5, stateful_step_count=15, phases=[Phase.generate]
)
