"""Moves the plant's state on through a part of one step, by its orders and by what it reports."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from planner.model.elements import Well
from planner.model.simulator import ByName
from planner.model.state import PlantState, PumpHistory, WellHistory
from planner.planning.simulators import simulator_for
from planner.planning.state.cycle_state import HeldPlan
from planner.planning.state.feeds import Feeds
from planner.planning.state.model_prediction import as_gauged, as_planned
from planner.planning.state.told import Told
from planner.planning.state.well_watch import after_no_reading, after_reading, at_order
from planner.scenario.horizon import MINUTE

# A plant takes a moment to follow a new step, and to report it.
FOLLOWING_TIME = timedelta(minutes=2)
# A reservoir is full from this share of its maximum on.
FULL_SHARE = 0.98


@dataclass(frozen=True, slots=True)
class Stretch:
    """A stretch is a part of one step of a plan, in which the orders stay the same."""

    held: HeldPlan
    start: datetime
    end: datetime
    now: datetime  # of which the feedback tells
    orders: Mapping[str, Told]
    feeds: Feeds | None
    without_engine: bool = False

    def after(self, state: PlantState) -> PlantState:
        """Return the state at the end of the stretch.

        A link that neither the orders nor the feedback know moves no water, and its history stays unknown.
        """
        problem = self.held.problem
        histories = {well.name: self._well_before(well, state) for well in problem.wells}
        state = replace(state, wells=histories)
        known = {name: order.setting for name, order in self.orders.items()}
        known |= self._pump_states(state) | self._well_flows_m3h(state)
        settings = {link.name: known.get(link.name, 0) for link in problem.links}
        if not problem.hydraulics:
            after = self._balanced(state, settings)
        elif self.without_engine:
            after = as_planned(self.held, state, self.start, self.end, settings)
        elif self.feeds and self.feeds.levels:
            after = as_gauged(self.held, state, self.start, self.end, settings)
        else:
            after = (
                simulator_for(problem).advance(state, self.start, self.end, settings, self._demands_m3h).state
            )
        return PlantState(
            {r.name: after.volumes_m3[r.name] for r in problem.reservoirs if r.name in after.volumes_m3},
            {name: self._pump_after(name, run) for name, run in after.pumps.items() if name in known},
            {well.name: self._well_after(well, after) for well in problem.wells if well.name in known},
            after.peaks_kw,
            after.controlled,
            state.draws_m3,
            self._ranges_m3(state, after),
        )

    def _ranges_m3(self, before: PlantState, after: PlantState) -> dict[str, tuple[float, ...]]:
        """Return the day's lowest and highest volume so far, of each reservoir that must turn over."""
        ranges_m3: dict[str, tuple[float, ...]] = {}
        for tank in self.held.problem.reservoirs:
            if tank.min_turnover_m3 and (name := tank.name) in after.volumes_m3:
                seen_m3 = (*before.ranges_m3.get(name, ()), before.volumes_m3[name], after.volumes_m3[name])
                ranges_m3[name] = min(seen_m3), max(seen_m3)
        return ranges_m3

    def _balanced(self, state: PlantState, settings: ByName) -> PlantState:
        """Return the state that the volume balance gives."""
        problem = self.held.problem
        if not all(well.history.follows for well in problem.wells):  # the settings are what they give
            wells = tuple(replace(well, history=WellHistory(), stuck_m3h=()) for well in problem.wells)
            problem = replace(problem, wells=wells)
        interval = simulator_for(problem).advance(state, self.start, self.end, settings, self._demands_m3h)
        volumes = dict(interval.state.volumes_m3)
        for name, lost_m3 in interval.lost_m3.items():
            # A gauge may read above the brim. Such a level stands until flows lower it.
            if lost_m3 > 0 and state.volumes_m3[name] > volumes[name]:
                volumes[name] = min(volumes[name] + lost_m3, state.volumes_m3[name])
        return replace(interval.state, volumes_m3=volumes)

    @property
    def _demands_m3h(self) -> ByName:
        return self.held.running_step(self.start).demands

    @property
    def _minutes(self) -> float:
        return (self.end - self.start) / MINUTE

    def _pump_states(self, state: PlantState) -> dict[str, float]:
        """Return the reported states that hold in the stretch."""
        if not (reported := self.feeds.pump_states if self.feeds else {}):
            return {}
        pumps = [p.name for p in self.held.problem.pumps if 0 <= reported.get(p.name, -1) < len(p.states)]
        if self.end < self.now:
            # Across a step's edge, a pump that is as it was has not stopped and started again.
            is_short = self.now - self.start <= FOLLOWING_TIME
            if not is_short and self.start == self.held.running_step(self.start).start:
                return {}
            pumps = [n for n in pumps if n in state.pumps and state.pumps[n].state == reported[n]]
        return {name: reported[name] for name in pumps}

    def _pump_after(self, name: str, history: PumpHistory) -> PumpHistory:
        """Return a pump's history, in which a start or a stop that is a little late counts from its order."""
        has_switched = self.feeds is not None and history.held_minutes == self._minutes
        ordered = self.held.ordered_run(name, self.end) if has_switched else None
        if ordered is None or bool(ordered.state) != bool(history.state):
            return history
        is_late = 0 < ordered.held_minutes - history.held_minutes <= FOLLOWING_TIME / MINUTE
        return replace(history, held_minutes=ordered.held_minutes) if is_late else history

    def _reading_m3h(self, name: str) -> float | None:
        return self.feeds.well_flows.get(name) if self.feeds and self.end == self.now else None

    def _well_before(self, well: Well, state: PlantState) -> WellHistory:
        """Return a well's history as the stretch begins. A forecast has it stuck no longer than the plan."""
        history = state.wells.get(well.name) or WellHistory()
        if history.stuck_m3h is None:
            return history
        if self.feeds is None and well.stuck_at(self.held.step_at(self.start)) is None:
            return replace(history, stuck_m3h=None)
        return at_order(history, well, order.setting) if (order := self.orders.get(well.name)) else history

    def _well_flows_m3h(self, state: PlantState) -> dict[str, float]:
        """Return what each well gives: its reading, or else what is expected at its order."""
        flows_m3h = {}
        for name, history in state.wells.items():
            if (reading_m3h := self._reading_m3h(name)) is not None:
                flows_m3h[name] = reading_m3h
            elif name in self.orders:
                flows_m3h[name] = history.gives_m3h(self.orders[name].setting)
        return flows_m3h

    def _well_after(self, well: Well, state: PlantState) -> WellHistory:
        """Return a well's history with the order that it holds, and what its reading tells."""
        order, reading_m3h = self.orders.get(well.name), self._reading_m3h(well.name)
        held_m3h = order.setting if order and not order.forced else None
        if (history := state.wells[well.name]).flow_m3h != held_m3h:
            history = replace(history, flow_m3h=held_m3h)
        if order is None or self.feeds is None or self.end < self.now:
            return history
        if reading_m3h is None:
            return after_no_reading(history, self._minutes)
        history = after_reading(history, well, order.setting, reading_m3h, self._minutes)
        if history.stuck_m3h == 0 and self._is_full(well.target, state):
            # A float switch may have stopped it, or its meter has failed. Either way, its order must fall.
            return replace(history, stuck_m3h=None)
        return history

    def _is_full(self, name: str, state: PlantState) -> bool:
        tank = next(each for each in self.held.problem.reservoirs if each.name == name)
        return state.volumes_m3.get(name, 0.0) >= FULL_SHARE * tank.max_m3[self.held.step_at(self.start)]
