"""A problem as the arrays that the kernels read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.int32]
Flags = NDArray[np.bool_]

# States merge on whole numbers of ticks: a millionth of a m3/h for one second.
TICKS_PER_M3 = 3.6e9
M3_PER_TICK = 1 / TICKS_PER_M3
TOLERANCE = 1e-6
UNCAPPED = 1 << 20


def any_of(values: NDArray[np.generic]) -> Flags:
    """Along the last axis."""
    return np.asarray(values.any(axis=-1))


class Network(NamedTuple):
    """A unit is a station or a well with discrete flows. A flow is a unit or a continuous well.

    Flows are numbered units first. A total is the volume delivered since the start. Fixed wells,
    demands and initial volumes are folded into `low_m3` and `high_m3`.
    """

    hours: Floats  # [step]
    planned_steps: int
    sign: Floats  # [reservoir, flow]: 1 fills it, -1 drains it
    low_m3: Floats  # [step, reservoir]: limits on the signed sum of the totals
    high_m3: Floats
    total_low_m3: Floats  # [step, flow]: licences
    total_high_m3: Floats
    ticks: Ints  # [step, unit, state]: the volume delivered
    cost: Floats  # [step, unit, state]: infinite where the state is not allowed
    may_switch: Flags  # [edge, flow]
    run_lock: Ints  # [step, unit]: further steps for which a start in this step binds
    rest_lock: Ints
    start_cost: Floats  # [unit]
    starts_left: Ints
    ruled: Flags  # whether it matters to a unit's future if it is running
    first_state: Ints
    first_lock: Ints
    well_low_m3h: Floats  # [step, well]
    well_high_m3h: Floats
    well_steady_m3h: Floats  # [well]: the flow to stay near, among equally cheap plans
    use: Floats  # [row, unit, state]: a row is a power cap, or states that exclude each other
    member: Flags  # [row, unit]
    cap: Floats  # [step, row]
    halt: Flags  # [1]: once another thread sets it, kernels return early with nothing of use

    @property
    def steps(self) -> int:
        return len(self.hours)

    @property
    def units(self) -> int:
        return len(self.ruled)

    @property
    def wells(self) -> int:
        return len(self.well_steady_m3h)

    def pick(self, table: NDArray[np.generic], states: Ints) -> NDArray[np.generic]:
        """The entries of a [step, unit, state] table for states[step, unit]."""
        return table[np.arange(self.steps)[:, None], np.arange(self.units), states]

    def totals_m3(self, states: Ints) -> Floats:
        totals: Floats = np.cumsum(self.pick(self.ticks, states), axis=0) * M3_PER_TICK
        return totals

    def unit_costs(self, states: Ints) -> Floats:
        costs: Floats = self.pick(self.cost, states).sum(axis=0)
        if any(self.start_cost.tolist()):
            running = np.vstack((self.first_state, states[: self.planned_steps])) > 0
            costs += (running[1:] & ~running[:-1]).sum(axis=0) * self.start_cost
        return costs

    def row_use(self, states: Ints) -> Floats:
        """[step, row]"""
        used: Floats = self.use[:, np.arange(self.units), states].sum(axis=2).T
        return used
