"""Holds a pump's switch in level-switch control, with its interlocks and its run-time rules."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import groupby

from planner.model.balance import minutes_to_hold, starts_left
from planner.model.elements import PerStep, Pump
from planner.planning.baseline.merit_order import Role
from planner.planning.baseline.set_points import Range, full_band, has_set_points
from planner.planning.baseline.switches import EPSILON, Projection, Switch


class PumpSwitch(Switch[Pump]):
    """A pump's switch starts it below its target's band and stops it above, as far as its rules allow."""

    def __init__(self, pump: Pump, projection: Projection) -> None:
        super().__init__(pump, projection)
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
        self._fills = self.role is Role.BASE or bool(self.habit and not has_set_points(self.habit))
        if self._fills:  # a larger state still takes over only at the usual level
            self.bands = projection.bands[pump.target]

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
        if self.place and not idle:
            wish = self._wish_in_order(step, wish, stopped_m3)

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
            and not (wish and self.rivals and self.rival_runs(step))
            and not (may_break_rule and wish not in self.allowed(step))
        )
        state = wish if harmless else self._least_harmful(step, wish, idle)
        if state != now:
            projection.add(pump, (flows[state] - flows[now]) * hours, powers[state] - powers[now])
            self.settings[step] = state
        return not harmless

    def _wish_in_order(self, step: int, wish: int, stopped_m3: float) -> int:
        """Return what the pump's habit, or its role in the merit order, makes of the level's wish."""
        if self.is_held_back(step, stopped_m3):
            return 0
        if not (self._fills and self.place):
            return wish
        (flows, _, ladder), hours = self._curves[step], self.projection.hours[step]
        on_m3, off_m3 = full_band(*self._target_limits[step])
        # A timer's few hours may need the largest state although they do not use it up.
        needs_assist = self.place.full_parts > (0 if self.habit else 1)
        if self._was_running or stopped_m3 < on_m3:
            for state in reversed(ladder if needs_assist else ladder[:1]):
                if stopped_m3 + flows[state] * hours <= off_m3:
                    return max(wish, state, key=flows.__getitem__)
        return wish

    def _least_harmful(self, step: int, wish: int, idle: bool) -> int:
        """Return the allowed state that the interlocks choose: for power, dry running, then the levels."""
        pump, projection, now = self.link, self.projection, self.settings[step]
        # A pump at rest may stay so. Whether it may start is slow to tell, and is asked only if it would.
        resting = not self._was_running and pump.forced_at(step) is None
        allowed, (flows, powers, _) = self._states if resting else self.allowed(step), self._curves[step]
        if len(allowed) == 1:
            return allowed[0]
        most_kw, blocked = self.spare_kw(step) + powers[now] + EPSILON, self.rival_runs(step)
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
            self.spare_kw(step) < -EPSILON or self.runs_dry(step) or self.rival_runs(step)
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

    def may_give_way(self, step: int) -> bool:
        """Tell whether the pump may stop and start again, and its target can do without it for the step."""
        given_m3 = self.link.flow_m3h(step, self.settings[step]) * self.projection.hours[step]
        is_spared = self.projection.end_m3[self.link.target] - given_m3 >= self._target_limits[step][0]
        return is_spared and self._starts_left > 0 and 0 in self.allowed(step)

    def _least_kw(self, step: int) -> float:
        _, powers, _ = self._curves[step]
        return min(powers[1:]) if len(powers) > 1 else 0.0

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
