"""The corridor carried through the network: bounds on each flow's total at the end of each step."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.compiled import inlined, kernel
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Floats, Network

_MOST_ROUNDS = 30
_WORTH_A_ROUND_M3 = 0.01


class Box(NamedTuple):
    low_m3: Floats  # [step, flow]
    high_m3: Floats

    def copy(self) -> "Box":
        return Box(self.low_m3.copy(), self.high_m3.copy())


def licensed_box(network: Network) -> Box:
    return Box(network.total_low_m3, network.total_high_m3).copy()


def tighten(network: Network, box: Box) -> bool:
    """Narrow the box in place. False if nothing is left of it."""
    return _tighten(network, box, np.empty((2, *box.low_m3.shape)), np.empty(len(box.low_m3[0]), np.int64))


@kernel
def _tighten(network: Network, box: Box, step_m3: Floats, adjacent: np.ndarray) -> bool:
    _step_ranges(network, step_m3)
    for _ in range(_MOST_ROUNDS):
        if not _along_time(box, step_m3):
            return False
        gained_m3 = 0.0
        for reservoir in range(len(network.sign)):
            gained_m3 = max(gained_m3, _across_reservoir(network, box, reservoir, adjacent))
        if gained_m3 == np.inf:
            return False
        if gained_m3 < _WORTH_A_ROUND_M3:
            break
    return _along_time(box, step_m3)


@inlined
def _step_ranges(network: Network, step_m3: Floats) -> None:
    steps, units, states = network.cost.shape
    for step in range(steps):
        for unit in range(units):
            least, most = np.inf, -np.inf
            for state in range(states):
                if network.cost[step, unit, state] < np.inf:
                    volume_m3 = network.ticks[step, unit, state] * M3_PER_TICK
                    least, most = min(least, volume_m3), max(most, volume_m3)
            step_m3[0, step, unit], step_m3[1, step, unit] = least, most
        for well in range(len(network.well_steady_m3h)):
            step_m3[0, step, units + well] = network.well_low_m3h[step, well] * network.hours[step]
            step_m3[1, step, units + well] = network.well_high_m3h[step, well] * network.hours[step]


@inlined
def _along_time(box: Box, step_m3: Floats) -> bool:
    low, high = box
    steps, flows = low.shape
    for flow in range(flows):
        least, most = 0.0, 0.0
        for step in range(steps):
            least = low[step, flow] = max(low[step, flow], least + step_m3[0, step, flow])
            most = high[step, flow] = min(high[step, flow], most + step_m3[1, step, flow])
            if least > most + 4 * TOLERANCE:
                return False
        for step in range(steps - 1, 0, -1):
            low[step - 1, flow] = max(low[step - 1, flow], low[step, flow] - step_m3[1, step, flow])
            high[step - 1, flow] = min(high[step - 1, flow], high[step, flow] - step_m3[0, step, flow])
    return True


@inlined
def _across_reservoir(network: Network, box: Box, reservoir: int, adjacent: np.ndarray) -> float:
    """Bound each flow by the reservoir's limits and its other flows. Returns the largest gain."""
    low, high = box
    count = 0
    for flow in range(low.shape[1]):
        if network.sign[reservoir, flow] != 0:
            adjacent[count] = flow
            count += 1
    gained_m3 = 0.0
    for step in range(len(low)):
        least, most = 0.0, 0.0
        for flow in adjacent[:count]:
            fills = network.sign[reservoir, flow] > 0
            least += low[step, flow] if fills else -high[step, flow]
            most += high[step, flow] if fills else -low[step, flow]
        room_up = network.high_m3[step, reservoir] + TOLERANCE - least
        room_down = most - network.low_m3[step, reservoir] + TOLERANCE
        if room_up < 0 or room_down < 0:
            return np.inf
        for flow in adjacent[:count]:
            fills = network.sign[reservoir, flow] > 0
            old_low, old_high = low[step, flow], high[step, flow]
            high[step, flow] = min(old_high, old_low + (room_up if fills else room_down))
            low[step, flow] = max(old_low, old_high - (room_down if fills else room_up))
            gained_m3 = max(gained_m3, old_high - high[step, flow], low[step, flow] - old_low)
    return gained_m3
