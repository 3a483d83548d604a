"""Holds a problem as the arrays that the kernels read."""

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
TOLERANCE = 1e-6  # by how much a limit may be passed, in its own unit
UNCAPPED = 1 << 20  # the starts left to a unit that has no cap on them
MIN_STEP_M3 = 1e-3  # to divide by, for a unit that delivers nothing
_LEAST_COST, _LEAST_COST_SHARE = 1e-6, 1e-3  # keep the scale of a free unit above zero


def any_of(values: NDArray[np.generic]) -> Flags:
    """Return whether any value along the last axis is set."""
    return np.asarray(values.any(axis=-1))


class Network(NamedTuple):
    """A Network holds a problem as arrays, in the words that the whole search uses.

    A unit is a station, or a well with discrete flows. A flow is a unit or a continuous well, and flows are
    numbered units first. A total is the volume that a flow has delivered since the start. Edges lie between
    the steps. Fixed wells, demands and initial volumes are folded into `low_m3` and `high_m3`.

    Kernels cannot call properties, so they count steps, units and wells by the lengths of the arrays.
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
    first_lock: Ints  # steps for which the run or rest before the first step still binds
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

    def pick(self, values: Floats | Ints, states: Ints) -> Floats | Ints:
        """Return the entries of values[step, unit, state] for the plan states[step, unit]."""
        return values[np.arange(self.steps)[:, None], np.arange(self.units), states]

    def other_states(self, states: Ints) -> Flags:
        """Return, by [step, unit, state], whether a state differs from the plan's."""
        return np.asarray(states[:, :, None] != np.arange(self.cost.shape[2]))

    def totals_m3(self, states: Ints) -> Floats:
        """Return a plan's totals, by [step, unit]."""
        return np.asarray(self.pick(self.ticks, states).cumsum(axis=0) * M3_PER_TICK)

    def plan_cost(self, states: Ints) -> float:
        """Return what a plan costs, with its starts."""
        costs = self.pick(self.cost, states).sum(axis=0)
        if any(self.start_cost.tolist()):
            running = np.vstack((self.first_state, states[: self.planned_steps])) > 0
            costs += (running[1:] & ~running[:-1]).sum(axis=0) * self.start_cost
        return float(costs.sum())

    def row_use(self, states: Ints) -> Floats:
        """Return what a plan takes of each row, by [step, row]."""
        return np.asarray(self.use[:, np.arange(self.units), states].sum(axis=2).T)

    def step_m3(self) -> Floats:
        """Return the most that each unit delivers in one step. It is the search's scale of volume."""
        return np.asarray(self.ticks.max(axis=(0, 2)) * M3_PER_TICK)

    def step_cost(self) -> Floats:
        """Return what one step of each unit typically costs. It is the search's scale of money."""
        costs = np.abs(np.where(np.isfinite(self.cost), self.cost, 0.0)).max(axis=2).mean(axis=0)
        costs += self.start_cost
        return np.asarray(np.maximum(costs, _LEAST_COST_SHARE * costs.max() + _LEAST_COST))

    def cost_ceiling(self) -> float:
        """Return more than any plan can cost. A lower bound that reaches it proves that there is none."""
        dearest = np.where(np.isfinite(self.cost), self.cost, -np.inf).max(axis=2).sum()
        return float(dearest + self.start_cost.sum() * self.steps + 1)


class Domain(NamedTuple):
    """A Domain bounds each flow's total at the end of each step."""

    low_m3: Floats  # [step, flow]
    high_m3: Floats

    def copy(self) -> "Domain":
        return Domain(self.low_m3.copy(), self.high_m3.copy())
