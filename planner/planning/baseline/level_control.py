"""Runs level-switch control, which never times its pumping by price: the rival, and the last resort."""

from collections.abc import Sequence
from dataclasses import replace
from operator import mul
from typing import Any, TypeVar

from planner.model.elements import Element, Link, Transfer, Well
from planner.model.problem import Problem, Schedule
from planner.planning.baseline.merit_order import MeritOrder, Place, Role, is_contested
from planner.planning.baseline.pump_switch import PumpSwitch
from planner.planning.baseline.switches import Projection, Switch
from planner.planning.baseline.transfer_switch import TransferSwitch
from planner.planning.baseline.well_switches import HabitWellSwitch, RankedWellSwitch, WellSwitch

# The pumps react to each other's interlocks at most this often in a step.
MOST_PASSES = 4

AnySwitch = TypeVar("AnySwitch", bound=Switch[Any])


def level_control(problem: Problem, *, idle: bool = False) -> Schedule:
    """Return the schedule that level switches make, from the problem's volumes and histories.

    It is the plan of last resort, so it draws on all sources alike and knows no habits. No pump ever draws
    water that is not there, even if that cuts a run short. With `idle`, only what must run does, which keeps
    every run-time rule wherever the rules allow it.
    """
    return _schedule(replace(problem, habits=()) if problem.habits else problem, {}, idle)


def rival_control(problem: Problem) -> Schedule:
    """Return the schedule of level switches as a utility sets them: by its habits, cheapest sources first."""
    if not is_contested(problem):
        return level_control(problem)
    return _schedule(_under_habits(problem), MeritOrder(problem).places, idle=False)


def _schedule(problem: Problem, places: dict[str, Place], idle: bool) -> Schedule:
    """Run the switches through all steps. `places` has each link's place in the merit order, or none."""
    projection = Projection(problem, places)
    pumps = [PumpSwitch(pump, projection) for pump in problem.pumps]
    wells = _well_switches(problem, projection)
    transfers = [TransferSwitch(transfer, projection) for transfer in problem.transfers]
    rows = [switch.settings for group in (pumps, wells, transfers) for switch in group]
    _introduce(problem, pumps, transfers)
    if places:
        pumps, wells, transfers = _cheapest_first(pumps), _cheapest_first(wells), _cheapest_first(transfers)
    in_turn, ranked = _downstream_first(pumps), [well for well in wells if isinstance(well, RankedWellSwitch)]
    for step in range(problem.steps):
        projection.begin(step)
        for well in wells:  # they have the first call on power
            well.begin(step)
        for pump in pumps:
            pump.begin(step)
        for transfer in transfers:
            transfer.begin(step)
        for well in ranked:  # so that no dearer pump steps in while these have flow to spare
            if well.role is not Role.STANDBY and not well.habit:
                well.top_up(step, paced=True)
        if _switch_pumps(in_turn, step, idle) or transfers:
            _trip(in_turn, transfers, step)
        for transfer in transfers:
            transfer.open(step)
        if ranked:
            _guard_levels(ranked, step)
    return Schedule.of(problem, rows)


def _under_habits(problem: Problem) -> Problem:
    """Return the problem with the links' rules as their habits have them."""
    habits = {habit.name: habit for habit in problem.habits}

    def change(link: Element) -> Element:
        if not (isinstance(link, Link) and link.name in habits):
            return link
        if habits[link.name].never:
            return replace(link, forced=tuple(link.forced_at(step) or 0 for step in range(problem.steps)))
        if isinstance(link, Well):
            return replace(link, may_switch=(True,) * problem.steps)
        return replace(link, may_stop=link.min_m3h > 0) if isinstance(link, Transfer) else link

    return problem.with_elements(change) if habits else problem


def _introduce(problem: Problem, pumps: list[PumpSwitch], transfers: list[TransferSwitch]) -> None:
    """Tell each switch of the others that it competes with."""
    switches: list[Switch[Any]] = [*pumps, *transfers]
    for switch in switches if problem.not_together else ():
        apart = {name for group in problem.not_together if switch.link.name in group for name in group}
        switch.rivals = [other for other in switches if other is not switch and other.link.name in apart]
    for pump in pumps:
        if problem.not_together or pump.link.min_run_minutes:  # else it looks at no other pump
            station = pump.link.power_station
            pump.neighbours = [o for o in pumps if o is not pump and o.link.power_station == station]


def _well_switches(problem: Problem, projection: Projection) -> list[WellSwitch]:
    """Return a switch for each well. With no merit order, the free ones share what the fixed ones leave."""
    if projection.places:
        kinds = (HabitWellSwitch if w.name in projection.habits else RankedWellSwitch for w in problem.wells)
        return [kind(well, projection) for kind, well in zip(kinds, problem.wells, strict=True)]
    switches, hours = [WellSwitch(well, projection) for well in problem.wells], problem.step_hours
    if free := [switch for switch in switches if switch.link.min_m3h < switch.link.max_m3h]:
        mean_m3h = sum(sum(map(mul, demand.flow_m3h, hours)) for demand in problem.demands) / sum(hours)
        mean_m3h -= sum(well.largest_flow_m3h(0) for well in problem.wells if well.min_m3h == well.max_m3h)
        for switch in free:
            switch.usual_m3h = mean_m3h * switch.link.max_m3h / sum(other.link.max_m3h for other in free)
    return switches


def _cheapest_first(switches: list[AnySwitch]) -> list[AnySwitch]:
    return sorted(switches, key=lambda switch: switch.place.rank if switch.place else 0.0)


def _downstream_first(pumps: list[PumpSwitch]) -> list[PumpSwitch]:
    """Order the pumps so that each sees what is drawn from its target. A loop is cut anywhere."""
    ordered, left = [], list(pumps)
    while left:
        drawn = {pump.link.source for pump in left}
        ready = [pump for pump in left if pump.link.target not in drawn] or left[-1:]
        ordered += ready
        left = [pump for pump in left if pump not in ready]
    return ordered


def _switch_pumps(pumps: list[PumpSwitch], step: int, idle: bool) -> bool:
    """Give the pumps their turns until they settle. Tell whether an interlock acted in the last pass."""
    for _ in range(MOST_PASSES):
        interlocked = switched = False
        for pump in pumps:
            state = pump.settings[step]
            interlocked = pump.take_turn(step, idle) or interlocked
            switched = switched or pump.settings[step] != state
        if not (interlocked and switched):
            break
    return interlocked


def _trip(pumps: list[PumpSwitch], transfers: list[TransferSwitch], step: int) -> None:
    """Stop the links that must trip, one at a time: pumps that may stop, other pumps, then transfers."""
    while True:
        if tripped := [pump for pump in pumps if pump.must_trip(step)]:
            min(tripped, key=lambda pump: 0 not in pump.allowed(step)).set(step, 0)
        elif starved := [transfer for transfer in transfers if transfer.runs_dry(step)]:
            starved[0].set(step, 0.0)
        else:
            return


def _guard_levels(wells: Sequence[RankedWellSwitch], step: int) -> None:
    """Throttle the dearest wells first, and top up from the cheapest. A pace is the last to give way."""
    for well in reversed(wells):
        well.throttle(step)
    for paced in (True, False):
        for well in wells:
            well.top_up(step, paced)
