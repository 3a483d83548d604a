"""The parts of level-switch control: set points, and the switch of one pump, well or transfer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from planner.model.elements import PerStep, Pump, Reservoir, Transfer, Well

# As shares of the range between a reservoir's limits.
BAND = 0.3
LOWEST_SWITCH_ON = 0.15
HIGHEST_SWITCH_OFF = 0.95
USUAL_SWITCH_ON = 0.5
WELL_SETTLING_HOURS = 8.0  # a well makes up a difference in level over at least this long
_EPSILON = 1e-6


class Band(NamedTuple):
    on_m3: float
    off_m3: float


def set_points(reservoir: Reservoir, low: float, high: float) -> Band:
    """A band round the level at which the operator wants the day to end."""
    span = high - low
    if reservoir.end_min_m3 <= 0:
        on = low + USUAL_SWITCH_ON * span
    elif reservoir.end_max_m3 < math.inf:
        on = (reservoir.end_min_m3 + reservoir.end_max_m3 - BAND * span) / 2
    else:
        on = reservoir.end_min_m3
    on = min(max(on, low + LOWEST_SWITCH_ON * span), low + (HIGHEST_SWITCH_OFF - BAND) * span)
    return Band(on, on + BAND * span)


@dataclass(slots=True)
class Tank:
    """`ahead_m3` is the volume at the step's end if nothing more is switched."""

    min_m3: PerStep
    max_m3: PerStep
    capacity_m3: float
    bands: Sequence[Band]
    demand_m3: Sequence[float]
    ahead_m3: float

    @classmethod
    def of(cls, reservoir: Reservoir, demand_m3: Sequence[float]) -> "Tank":
        limits = list(zip(reservoir.min_m3, reservoir.max_m3, strict=True))
        bands = {pair: set_points(reservoir, *pair) for pair in set(limits)}
        return cls(
            *(reservoir.min_m3, reservoir.max_m3, reservoir.capacity_m3),
            *([bands[pair] for pair in limits], demand_m3, reservoir.initial_m3),
        )

    @classmethod
    def unlimited(cls, steps: int) -> "Tank":
        return cls((0.0,) * steps, (math.inf,) * steps, math.inf, (), (0.0,) * steps, 1e15)

    def missing_m3(self, step: int, change_m3: float = 0.0) -> float:
        """What the pumps would draw that is not there."""
        short_m3 = -self.ahead_m3 - change_m3
        return max(0.0, short_m3 - max(0.0, self.demand_m3[step])) if short_m3 > 0.0 else 0.0

    def outside_m3(self, step: int, change_m3: float) -> float:
        volume = self.ahead_m3 + change_m3
        low, high = self.min_m3[step], self.max_m3[step]
        return low - volume if volume < low else volume - high if volume > high else 0.0


@dataclass(slots=True)
class Supply:
    max_kw: PerStep
    load_kw: float = 0.0


class PumpSwitch:
    def __init__(self, pump: Pump, source: Tank, target: Tank, supply: Supply, minutes: list[float]) -> None:
        self.pump, self.source, self.target, self.supply = pump, source, target, supply
        self.flows = [state.flow_m3h[0] for state in pump.states]
        self.powers = [state.power_kw[0] for state in pump.states]
        self.rivals: list[PumpSwitch] = []  # may not run with this one
        self.neighbours: list[PumpSwitch] = []  # share its power station
        self.states: list[int] = []
        self.state = self.before = pump.history.state
        self.ruled = bool(pump.forced or pump.min_run_minutes or pump.min_rest_minutes)
        self.ruled |= pump.max_starts is not None
        self.starts_left = math.inf if pump.max_starts is None else pump.max_starts - pump.history.starts_used
        self.everything = range(len(pump.states))
        self._minutes = minutes
        self._since = -pump.history.held_minutes
        running = [state for state in self.everything if self.flows[state] > 0] or [0]
        duty = min(running, key=lambda state: self.powers[state] / (self.flows[state] or 1))
        # The most efficient state does the duty; larger ones assist.
        self._ladder = sorted(
            (s for s in running if self.flows[s] >= self.flows[duty]), key=self.flows.__getitem__
        )

    def wish(self, step: int, hours: float) -> int:
        on, off = self.target.bands[step]
        idle = self.target.ahead_m3 - self.flows[self.state] * hours
        if idle < on:
            for state in self._ladder:
                if idle + self.flows[state] * hours >= on:
                    break
            return state
        duty = self._ladder[0]
        # With no start left, a stop would be for the rest of the day.
        return (
            duty if self.before and (idle + self.flows[duty] * hours <= off or self.starts_left <= 0) else 0
        )

    def move(self, state: int, hours: float) -> None:
        change = (self.flows[state] - self.flows[self.state]) * hours
        self.source.ahead_m3 -= change
        self.target.ahead_m3 += change
        self.supply.load_kw += self.powers[state] - self.powers[self.state]
        self.state = state

    def allowed(self, step: int) -> Sequence[int]:
        pump = self.pump
        if pump.forced and (forced := pump.forced[step]) is not None:
            return (forced,)
        if self.before:
            free = not self._holds(step) and not self._forced_within(
                step, pump.min_rest_minutes, running=True
            )
            free = free and (self.starts_left > 0 or not any(pump.forced[step:]))
            return self.everything if free else self.everything[1:]
        return self.everything if not self._holds(step) and self._may_start(step) else (0,)

    def settle(self, step: int) -> None:
        if (self.state > 0) != (self.before > 0):
            self._since = self._minutes[step]
            self.starts_left -= self.state > 0
        self.before = self.state
        self.states.append(self.state)

    def committed_kw(self, step: int, now: int) -> float | None:
        """The least power that it must draw in a later step, or None if it need not run then."""
        forced = self.pump.forced[step] if self.pump.forced else None
        if forced is not None:
            return self.powers[forced] if forced else None
        since = self._since if self.before else self._minutes[now]
        if self.state and self._minutes[step] - since < self.pump.min_run_minutes - _EPSILON:
            return min(self.powers[1:])
        return None

    def _holds(self, step: int) -> bool:
        least = self.pump.min_run_minutes if self.before else self.pump.min_rest_minutes
        return self._minutes[step] - self._since < least - _EPSILON

    def _window(self, step: int, minutes: float) -> range:
        end = step + 1
        while end < len(self._minutes) - 1 and self._minutes[end] - self._minutes[step] < minutes - _EPSILON:
            end += 1
        return range(step + 1, end)

    def _forced_within(self, step: int, minutes: float, *, running: bool) -> bool:
        forced = self.pump.forced
        states = (forced[later] for later in self._window(step, minutes)) if forced else ()
        return any(state is not None and (state > 0) == running for state in states)

    def _may_start(self, step: int) -> bool:
        """Whether a run begun now could last its minimum."""
        pump = self.pump
        if self.starts_left <= 0 or self._forced_within(step, pump.min_run_minutes, running=False):
            return False
        for later in self._window(step, pump.min_run_minutes):
            others = sum(other.committed_kw(later, step) or 0.0 for other in self.neighbours)
            if others + min(self.powers[1:], default=0.0) > self.supply.max_kw[later] + _EPSILON:
                return False
            if any(rival.committed_kw(later, step) is not None for rival in self.rivals):
                return False
        return True


class WellSwitch:
    """At each switching time: its share of the mean demand, and what brings the level back to its band."""

    def __init__(self, well: Well, target: Tank, supply: Supply, hours: PerStep, planned_steps: int) -> None:
        self.well, self.target, self.supply = well, target, supply
        self.usual_m3h = 0.0
        self.flows: list[float] = []
        self._hours, self._planned_steps = hours, planned_steps
        self._held = well.history.flow_m3h

    def flow(self, step: int, volume_m3: float) -> float:
        well = self.well
        if well.forced and (forced := well.forced[step]) is not None:
            self._held, flow = None, forced
        elif self._held is None or well.may_switch[step]:
            flow = self._held = (
                well.max_m3h if well.min_m3h == well.max_m3h else self._choose(step, volume_m3)
            )
        else:
            flow = self._held
        self.flows.append(flow)
        return flow

    def _choose(self, step: int, volume_m3: float) -> float:
        well, steps = self.well, len(self._hours)
        end = next((later for later in range(step + 1, steps) if well.may_switch[later]), steps)
        settling = max(WELL_SETTLING_HOURS, sum(self._hours[step:end]))
        flow = self.usual_m3h + (sum(self.target.bands[step]) / 2 - volume_m3) / settling
        most = well.max_m3h
        if left := sum(self._hours[step : self._planned_steps]):
            drawn = well.history.drawn_m3 + sum(f * h for f, h in zip(self.flows, self._hours, strict=False))
            flow = max(flow, (well.daily_min_m3 - drawn) / left)
            most = min(most, (well.daily_max_m3 - drawn) / left)
        if well.kwh_per_m3:
            most = min(most, (min(self.supply.max_kw[step:end]) - self.supply.load_kw) / well.kwh_per_m3)
        if well.levels_m3h:
            levels = [level for level in well.levels_m3h if level <= most] or well.levels_m3h[:1]
            return min(levels, key=lambda level: abs(level - flow))
        return max(well.min_m3h, min(flow, most))


class TransferSwitch:
    """A float valve: holds its target in the middle of the band, while the source has water to spare."""

    def __init__(self, transfer: Transfer, source: Tank, target: Tank, supply: Supply) -> None:
        self.transfer, self.source, self.target, self.supply = transfer, source, target, supply
        self.flows: list[float] = []

    def begin(self, step: int, hours: float) -> None:
        self.flows.append(0.0)
        forced = self._forced(step)
        self.add(self.transfer.min_m3h if forced is None else forced, hours)

    def open(self, step: int, hours: float) -> None:
        if self._forced(step) is not None:
            return
        wanted = sum(self.target.bands[step]) / 2 - self.target.ahead_m3
        spare = self.source.ahead_m3 - self.source.min_m3[step]
        more = min(wanted / hours, spare / hours, self.transfer.max_m3h - self.flows[-1])
        if self.transfer.kwh_per_m3:
            more = min(more, (self.supply.max_kw[step] - self.supply.load_kw) / self.transfer.kwh_per_m3)
        self.add(max(0.0, more), hours)

    def add(self, flow_m3h: float, hours: float) -> None:
        self.flows[-1] += flow_m3h
        self.source.ahead_m3 -= flow_m3h * hours
        self.target.ahead_m3 += flow_m3h * hours
        self.supply.load_kw += flow_m3h * self.transfer.kwh_per_m3

    def _forced(self, step: int) -> float | None:
        return self.transfer.forced[step] if self.transfer.forced else None
