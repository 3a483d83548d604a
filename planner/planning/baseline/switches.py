"""Holds the parts of level-switch control: the set points, and the switch of each kind of link."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, groupby
from typing import Any, Generic, TypeVar

import numpy as np

from planner.model.balance import Balance, idle_balance, minutes_to_hold, starts_left, stored_m3
from planner.model.elements import Link, PerStep, Pump, Reservoir, Transfer, Well
from planner.model.problem import Problem

# The band's width and place, as shares of the range between a reservoir's limits.
BAND = 0.3
LOWEST_SWITCH_ON = 0.15
HIGHEST_SWITCH_OFF = 0.95
USUAL_SWITCH_ON = 0.5
# A well makes up a difference in level over at least this long.
WELL_SETTLING_HOURS = 8.0
# Volumes, powers and minutes that differ by less are the same.
EPSILON = 1e-6

AnyLink = TypeVar("AnyLink", bound=Link)
Range = tuple[float, float]  # the lower and the upper volume, in m3


def _band(reservoir: Reservoir, low: float, high: float) -> Range:
    """Return the set points: pumps start below the first, and stop above the second.

    The band between them lies round the level at which the operator wants the day to end.
    """
    span = high - low
    if reservoir.end_min_m3 <= 0:
        on = low + USUAL_SWITCH_ON * span
    elif reservoir.end_max_m3 < math.inf:
        on = (reservoir.end_min_m3 + reservoir.end_max_m3 - BAND * span) / 2
    else:
        on = reservoir.end_min_m3
    on = min(max(on, low + LOWEST_SWITCH_ON * span), low + (HIGHEST_SWITCH_OFF - BAND) * span)
    return on, on + BAND * span


class Projection:
    """The projection tells each volume and load if nothing more were switched in the present step.

    A volume may lie outside its reservoir until the step is over. None names the unlimited source.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.hours = problem, problem.step_hours
        self.edge_minutes = list(accumulate((60 * hours for hours in self.hours), initial=0.0))
        self.limits: dict[str | None, list[Range]] = {None: [(0.0, math.inf)] * problem.steps}
        self.bands: dict[str, list[Range]] = {}
        for reservoir in problem.reservoirs:
            limits = self.limits[reservoir.name] = list(zip(reservoir.min_m3, reservoir.max_m3, strict=True))
            bands = self.bands[reservoir.name] = []
            for (low, high), steps in groupby(limits):
                bands += [_band(reservoir, low, high)] * len(list(steps))
        hours, idle_m3h = np.array(self.hours), idle_balance(problem).inflow
        # What the demands alone do to each reservoir in each step.
        self._idle_change_m3 = {name: (row * hours).tolist() for name, row in idle_m3h.items()}
        self._reservoirs = [(r.name, r, self._idle_change_m3[r.name]) for r in problem.reservoirs]
        self.start_m3: dict[str, float] = {}
        self.end_m3: dict[str | None, float] = {r.name: r.initial_m3 for r in problem.reservoirs}
        self.end_m3[None] = math.inf
        self.load_kw = dict.fromkeys(problem.meters, 0.0)
        self._no_load_kw = self.load_kw.copy()
        # This balance starts from the stored water and is given whole steps' volumes, so it sums volumes.
        self.add = Balance(self.end_m3, self.load_kw).add

    def begin(self, step: int) -> None:
        """Begin a step where the last one ended, with the demands alone."""
        self.load_kw.update(self._no_load_kw)
        start_m3, end_m3 = self.start_m3, self.end_m3
        for name, reservoir, change_m3 in self._reservoirs:
            volume_m3 = end_m3[name]
            if step and not 0.0 <= volume_m3 <= reservoir.capacity_m3:
                volume_m3 = stored_m3(reservoir, volume_m3)
            start_m3[name] = volume_m3
            end_m3[name] = volume_m3 + change_m3[step]

    def missing_m3(self, step: int, name: str | None, volume_m3: float) -> float:
        """Return what links lack if a reservoir ends at this volume. Its demand goes without first."""
        return max(0.0, min(0.0, self._idle_change_m3[name][step]) - volume_m3)


class Switch(Generic[AnyLink]):
    """A switch sets one link step by step, and keeps the projection in line with its setting."""

    def __init__(self, link: AnyLink, projection: Projection) -> None:
        self.link, self.projection = link, projection
        self.settings: list[Any] = []  # the last is that of the present step
        self.bands = projection.bands[link.target]
        self.max_kw = projection.problem.meters[link.power_station].room_kw

    def set(self, step: int, setting: float) -> None:
        """Change the setting of the present step."""
        link, old = self.link, self.settings[step]
        more_m3 = (link.flow_m3h(step, setting) - link.flow_m3h(step, old)) * self.projection.hours[step]
        self.projection.add(link, more_m3, link.power_kw(step, setting) - link.power_kw(step, old))
        self.settings[step] = setting

    def spare_kw(self, step: int) -> float:
        """Return by how much the cap of a step lies above the present load on the link's power station."""
        return self.max_kw[step] - self.projection.load_kw[self.link.power_station]

    def runs_dry(self, step: int) -> bool:
        """Tell whether the link draws water that its source does not have."""
        source_m3 = self.projection.end_m3[self.link.source]
        return (
            source_m3 < 0 < self.settings[step]
            and self.projection.missing_m3(step, self.link.source, source_m3) > EPSILON
        )


class PumpSwitch(Switch[Pump]):
    """A pump's switch starts it below its target's band and stops it above, as far as its rules allow."""

    def __init__(self, pump: Pump, projection: Projection) -> None:
        super().__init__(pump, projection)
        self.rivals: list[PumpSwitch] = []  # may not run with this one
        self.neighbours: list[PumpSwitch] = []  # share its power station
        # Each step's flows and powers by state, and its ladder. Steps in a row mostly share them.
        self._curves: list[tuple[PerStep, PerStep, list[int]]] = []
        rows = [state.flow_m3h for state in pump.states] + [state.power_kw for state in pump.states]
        for values, steps in groupby(zip(*rows, strict=True)):
            flows, powers = values[: len(pump.states)], values[len(pump.states) :]
            self._curves += [(flows, powers, _duty_and_assist(flows, powers))] * len(list(steps))
        self._source_limits = projection.limits[pump.source]
        self._target_limits = projection.limits[pump.target]
        self._states = range(len(pump.states))
        self._starts_left = starts_left(pump)
        has_holds = pump.min_run_minutes or pump.min_rest_minutes
        self._has_rules = bool(pump.forced or pump.may_switch or has_holds or pump.max_starts is not None)
        self._was_running = pump.history.state > 0
        self._since = -pump.history.held_minutes  # when that run or rest began

    def begin(self, step: int) -> None:
        """Begin a step in the state of the last."""
        state = self.settings[-1] if step else self.link.history.state
        self.settings.append(state)
        if (state > 0) != self._was_running:  # it was switched in the last step
            self._was_running, self._since = state > 0, self.projection.edge_minutes[step - 1]
            self._starts_left -= self._was_running
        if state:
            flows, powers, _ = self._curves[step]
            self.projection.add(self.link, flows[state] * self.projection.hours[step], powers[state])

    def take_turn(self, step: int, idle: bool) -> bool:
        """Take the state that the level asks for, unless that does harm. Tell whether an interlock acted."""
        pump, projection, now = self.link, self.projection, self.settings[step]
        flows, powers, ladder = self._curves[step]
        hours, (on_m3, off_m3) = projection.hours[step], self.bands[step]
        target_m3 = projection.end_m3[pump.target]
        stopped_m3, wish = target_m3 - flows[now] * hours, 0
        if not idle and stopped_m3 < on_m3:
            for wish in ladder:  # the least state that lifts the level to the band, or else the largest
                if stopped_m3 + flows[wish] * hours >= on_m3:
                    break
        elif not idle and self._was_running:
            # It runs on to the band's top. With no start left, a stop would be for the rest of the day.
            duty = ladder[0]
            wish = duty if stopped_m3 + flows[duty] * hours <= off_m3 or self._starts_left <= 0 else 0

        more_m3 = (flows[wish] - flows[now]) * hours
        source_low, source_high = self._source_limits[step]
        target_low, target_high = self._target_limits[step]
        # Going on as before breaks no rule but a forced window.
        may_break_rule = self._has_rules and (
            pump.forced or pump.may_switch or (wish > 0) != self._was_running
        )
        harmless = (
            source_low <= projection.end_m3[pump.source] - more_m3 <= source_high
            and target_low <= target_m3 + more_m3 <= target_high
            and projection.load_kw[pump.power_station] + powers[wish] - powers[now] <= self.max_kw[step]
            and not (wish and self.rivals and self._rival_runs(step))
            and not (may_break_rule and wish not in self.allowed(step))
        )
        state = wish if harmless else self._least_harmful(step, wish, idle)
        if state != now:
            projection.add(pump, (flows[state] - flows[now]) * hours, powers[state] - powers[now])
            self.settings[step] = state
        return not harmless

    def _least_harmful(self, step: int, wish: int, idle: bool) -> int:
        """Return the allowed state that the interlocks choose: for power, dry running, then the levels."""
        pump, projection, now = self.link, self.projection, self.settings[step]
        # A pump at rest may stay so. Whether it may start is slow to tell, and is asked only if it would.
        resting = not self._was_running and pump.forced_at(step) is None
        allowed, (flows, powers, _) = self._states if resting else self.allowed(step), self._curves[step]
        if len(allowed) == 1:
            return allowed[0]
        most_kw, blocked = self.spare_kw(step) + powers[now] + EPSILON, self._rival_runs(step)
        harms = []
        for state in allowed:
            more_m3 = (flows[state] - flows[now]) * projection.hours[step]
            source_m3 = projection.end_m3[pump.source] - more_m3
            overload = powers[state] - most_kw if powers[state] > most_kw else 0.0
            overload += blocked and state > 0
            missing_m3 = projection.missing_m3(step, pump.source, source_m3) if source_m3 < 0 else 0.0
            outside_m3 = _outside_m3(source_m3, self._source_limits[step])
            outside_m3 += _outside_m3(projection.end_m3[pump.target] + more_m3, self._target_limits[step])
            outside_m3 = round(outside_m3, 6) if outside_m3 and not idle else 0.0
            harms.append((overload, missing_m3, outside_m3, abs(flows[state] - flows[wish]), state))
        *_, state = min(harms)
        return 0 if resting and state and state not in self.allowed(step) else state

    def must_trip(self, step: int) -> bool:
        """Tell whether the pump runs on an overloaded station, beside a rival, or from an empty source."""
        return self.settings[step] > 0 and (
            self.spare_kw(step) < -EPSILON or self.runs_dry(step) or self._rival_runs(step)
        )

    def allowed(self, step: int) -> Sequence[int]:
        """Return the states that forced windows, minimum run and rest, and the cap on starts allow."""
        pump = self.link
        if step and pump.may_switch and not pump.may_switch[step]:
            return (self.settings[step - 1],)
        if not self._has_rules:
            return self._states
        if pump.forced and (forced := pump.forced[step]) is not None:
            return (forced,)
        holds = self._holds(step, self._was_running, self._since)
        if not self._was_running:
            return self._states if not holds and self._may_start(step) else (0,)
        # It must be able to start again wherever it is forced to run.
        rest_end = self._hold_end(step, running=False) if pump.forced and self._starts_left > 0 else None
        return self._states[1:] if holds or any(pump.forced[step:rest_end]) else self._states

    def committed_kw(self, step: int, later: int) -> float | None:
        """Return the least power that the pump must draw in a later step, or None if it need not run then."""
        if (forced := self.link.forced_at(later)) is not None:
            return self.link.power_kw(later, forced) if forced else None
        since = self._since if self._was_running else self.projection.edge_minutes[step]
        return self._least_kw(later) if self.settings[step] and self._holds(later, True, since) else None

    def _least_kw(self, step: int) -> float:
        _, powers, _ = self._curves[step]
        return min(powers[1:]) if len(powers) > 1 else 0.0

    def _rival_runs(self, step: int) -> bool:
        return bool(self.rivals) and any(rival.settings[step] for rival in self.rivals)

    def _holds(self, step: int, running: bool, since: float) -> bool:
        """Tell whether a run or a rest that began at a minute must go on in a step."""
        return bool(minutes_to_hold(self.link, running, self.projection.edge_minutes[step] - since) > EPSILON)

    def _hold_end(self, step: int, *, running: bool) -> int:
        """Return the first step in which a run or a rest that begins in this one may end."""
        edges = self.projection.edge_minutes
        end_minute = edges[step] + minutes_to_hold(self.link, running, 0.0)
        return bisect_left(edges, end_minute - EPSILON, step + 1, len(edges) - 1)

    def _may_start(self, step: int) -> bool:
        """Tell whether a start is left, and a run that began now could last its minimum."""
        for later in range(step + 1, self._hold_end(step, running=True)):
            others_kw = sum(other.committed_kw(step, later) or 0.0 for other in self.neighbours)
            if (
                self.link.forced_at(later) == 0
                or others_kw + self._least_kw(later) > self.max_kw[later] + EPSILON
                or any(rival.committed_kw(step, later) is not None for rival in self.rivals)
            ):
                return False
        return self._starts_left > 0


def _outside_m3(volume_m3: float, limits: Range) -> float:
    low, high = limits
    if volume_m3 < low:
        return low - volume_m3
    return volume_m3 - high if volume_m3 > high else 0.0


def _duty_and_assist(flows: PerStep, powers: PerStep) -> list[int]:
    """Return a pump's ladder: its most efficient state, which does the duty, and the larger ones by flow."""
    running = [state for state, flow in enumerate(flows) if flow > 0]
    duty = min(running, key=lambda state: powers[state] / flows[state], default=0)
    return sorted((state for state in running if flows[state] >= flows[duty]), key=flows.__getitem__) or [0]


class WellSwitch(Switch[Well]):
    """A well's switch sets its share of the mean demand, plus what brings the level back to its band."""

    usual_m3h = 0.0  # its share of the mean demand
    _given_m3 = 0.0  # in the steps so far

    def begin(self, step: int) -> None:
        """Begin a step at the forced flow, the flow that is held, or a new one."""
        well = self.link
        flow = self.settings[-1] if step else well.history.flow_m3h
        was_forced = well.forced and step and well.forced[step - 1] is not None
        if well.forced and (forced := well.forced[step]) is not None:
            flow = forced
        elif flow is None or was_forced or well.may_switch[step]:
            flow = well.max_m3h if well.min_m3h == well.max_m3h else self._new_flow(step)
        self.settings.append(flow)
        given_m3 = well.flow_m3h(step, flow) * self.projection.hours[step]
        self._given_m3 += given_m3
        self.projection.add(well, given_m3, well.power_kw(step, flow))

    def _new_flow(self, step: int) -> float:
        """Return the order to hold until the next switching time, within the licence and the power cap."""
        well, projection, problem = self.link, self.projection, self.projection.problem
        hours = problem.step_hours
        end = next(
            (later for later in range(step + 1, problem.steps) if well.may_switch[later]), problem.steps
        )
        short_m3 = sum(self.bands[step]) / 2 - projection.start_m3[well.target]
        flow, most = self.usual_m3h + short_m3 / max(WELL_SETTLING_HOURS, sum(hours[step:end])), math.inf
        is_licensed = well.daily_min_m3 or well.daily_max_m3 < math.inf
        if is_licensed and (hours_left := sum(hours[step : problem.planned_steps])):
            drawn_m3 = well.history.drawn_m3 + self._given_m3
            flow = max(flow, (well.daily_min_m3 - drawn_m3) / hours_left)
            most = min(most, (well.daily_max_m3 - drawn_m3) / hours_left)
        if well.kwh_per_m3:
            most = min(most, min(map(self.spare_kw, range(step, end))) / well.kwh_per_m3)
        flow, most = flow / well.history.share, min(most / well.history.share, well.max_m3h)
        if well.levels_m3h:
            levels = [level for level in well.levels_m3h if level <= most] or well.levels_m3h[:1]
            return min(levels, key=lambda level: abs(level - flow))
        return max(well.min_m3h, min(flow, most))


class TransferSwitch(Switch[Transfer]):
    """A transfer's switch is a float valve, which holds its target in the middle of the band."""

    def begin(self, step: int) -> None:
        """Begin a step at the forced flow, or else the least."""
        forced = self.link.forced_at(step)
        self.settings.append(0.0)
        if flow := self.link.min_m3h if forced is None else forced:
            self.set(step, flow)

    def open(self, step: int) -> None:
        """Open further, as far as the source has water, and the power station has power, to spare."""
        link, projection, flow = self.link, self.projection, self.settings[step]
        wanted_m3 = sum(self.bands[step]) / 2 - projection.end_m3[link.target]
        spare_m3 = projection.end_m3[link.source] - projection.limits[link.source][step][0]
        more_m3h = min(min(wanted_m3, spare_m3) / projection.hours[step], link.max_m3h - flow)
        if link.kwh_per_m3:
            more_m3h = min(more_m3h, self.spare_kw(step) / link.kwh_per_m3)
        if more_m3h > 0 and link.forced_at(step) is None:
            self.set(step, flow + more_m3h)
