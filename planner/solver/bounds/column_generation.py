"""Finds by column generation the duals that give the highest Lagrangian bound.

In each round every flow's lightest path at the present duals becomes a column of the restricted master. The
master's duals, smoothed towards the best so far, are tried next.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from planner.solver.bounds import restricted_master, simplex
from planner.solver.bounds.lagrangian import evaluate, trace_unit, trace_well
from planner.solver.bounds.restricted_master import Columns, Master, empty_columns
from planner.solver.bounds.simplex import COLUMNS, ROWS
from planner.solver.dp.compiled import inlined, kernel
from planner.solver.dp.duals import Lagrangian, coupling_limits, empty_lagrangian
from planner.solver.dp.forward import Guide
from planner.solver.dp.lattice import Lattices, NodeFilter
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Domain, Floats, Ints, Network
from planner.solver.dp.presolve import SearchSpace, build_space

if TYPE_CHECKING:  # else a change to a tuning value would compile the kernel anew
    from planner.solver.params import ColumnGenerationParams

_COST_TOLERANCE = 1e-8  # of a reduced cost, as a share of what a step costs
_EXCESS_GROWTH = 4  # the factor on the cost of an excess that the converged master still uses


class DualBound(NamedTuple):
    """A DualBound holds the best bound that column generation has reached, and what it needs to go on."""

    guide: Guide  # the space, with the best duals and their lower bound
    columns: Columns  # those in the master's basis
    rounds: int  # more than were allowed, if it had not converged

    def node_filter(self, cutoff: float) -> NodeFilter:
        """Return a filter for lattices, which drops only the paths that are too heavy for the cutoff."""
        lagrangian, layers = self.guide.lagrangian, self.guide.lattices.first_node[:, :-1]
        least_to_go = np.minimum.reduceat(lagrangian.to_go, layers.ravel()).reshape(layers.shape)
        slack = cutoff - self.guide.lower_bound + TOLERANCE
        return NodeFilter(lagrangian.weights, least_to_go[:, :1] + slack - least_to_go[:, :-1], 0)


class ColumnGeneration:
    """A ColumnGeneration bounds the search spaces of one network. Each run goes on from earlier duals."""

    def __init__(self, network: Network, params: "ColumnGenerationParams") -> None:
        self.params, self.limits, self.ceiling = params, coupling_limits(network), network.cost_ceiling()
        self._network = network

    def run(self, space: SearchSpace, duals: Floats, known: Columns, cutoff: float, rounds: int) -> DualBound:
        """Generate columns for so many rounds, or until the bound reaches the cutoff."""
        network, params, flows = self._network, self.params, self._network.units + self._network.wells
        rows = flows + min(2 * int(np.count_nonzero(duals)) + params.spare_rows, params.max_rows)
        room = max(params.columns_per_row * rows, len(known.flow) + 2 * flows)
        lp, columns = simplex.empty_simplex(rows, room), empty_columns(network.steps, room)
        row_limits, usage = np.empty((rows, 3), np.int64), np.empty_like(duals)
        master = Master(network, space.lattices, self.limits, lp, columns, row_limits, duals.copy(), usage)
        lagrangian = empty_lagrangian(network, space.lattices.nodes, duals)
        bound, done = _generate(
            master, lagrangian, known, cutoff, rounds, params.smoothing, params.near_enough
        )
        basis = lp.basis[: lp.size[ROWS]]
        in_basis = Columns._make(field[basis[basis >= 0]] for field in columns)
        return DualBound(Guide(*space, self.limits, lagrangian, bound), in_basis, done)

    def run_without_totals(self, duals: Floats, known: Columns) -> DualBound | None:
        """Run on lattices that know each unit's run and rest times, but not its totals.

        These stay small where the real lattices are too large to build. Return None if there is no plan.
        Raises TooLargeError.
        """
        network, params = self._network, self.params
        unlimited = np.full_like(network.low_m3, np.inf)
        unlicensed = np.full_like(network.total_low_m3, np.inf)
        dry = network._replace(ticks=np.zeros_like(network.ticks), low_m3=-unlimited, high_m3=unlimited)
        if space := build_space(dry, params.nodes_without_totals, Domain(-unlicensed, unlicensed)):
            bound = self.run(space, duals, known, self.ceiling, params.rounds_without_totals)
            if bound.guide.lower_bound < self.ceiling:
                return bound
        return None


@kernel
def _generate(
    master: Master,
    lagrangian: Lagrangian,
    known: Columns,
    cutoff: float,
    rounds: int,
    full_smoothing: float,
    near_enough: float,
) -> tuple[float, int]:
    """Return the bound and the rounds done. The Lagrangian is left at the duals of that bound."""
    step_cost = master.limits.step_cost
    best, smoothing, finished, tolerance = -np.inf, full_smoothing, False, _COST_TOLERANCE * step_cost
    for done in range(rounds + 2):
        value = evaluate(master.network, master.lattices, master.limits, lagrangian)
        if value >= cutoff or finished or rounds == 0 or master.network.halt[0]:
            return value, done + 1
        if value > best:
            best = value
            _scale(lagrangian.duals, 1.0, master.best_duals)
        gained = _add_lightest_paths(master, lagrangian, np.inf if done == 0 else -tolerance)
        if done == 0:
            _begin(master, known)
        cost = restricted_master.solve_master(master, tolerance)
        near = cost < cutoff and cost - best < near_enough * min(cutoff - best, step_cost)
        if near or (not gained and smoothing == 0):
            finished = not _raise_excess_costs(master.lp)
        finished = finished or done == rounds
        if finished and value == best:
            return value, done + 1
        smoothing = full_smoothing if gained else 0.0
        _scale(master.best_duals, 1.0 if finished else smoothing, lagrangian.duals)
        if not finished:
            _add_master_duals(master, 1 - smoothing, lagrangian.duals)
    return best, rounds


@inlined
def _scale(duals: Floats, factor: float, out: Floats) -> None:
    for step in range(len(duals)):
        for limit in range(duals.shape[1]):
            out[step, limit] = duals[step, limit] * factor


@inlined
def _add_master_duals(master: Master, share: float, duals: Floats) -> None:
    """Add a share of the master's duals, each at the step and limit that its row stands for."""
    for row in range(master.network.sign.shape[1], master.lp.size[ROWS]):
        step, limit, side = master.row_limits[row]
        duals[step, limit] += share * side * max(0.0, -master.lp.duals[row]) / master.limits.size[limit]


@inlined
def _add_lightest_paths(master: Master, lagrangian: Lagrangian, below: float) -> bool:
    """Add each flow's lightest path, if its reduced cost is below this. Return whether any was."""
    network, lp, columns = master.network, master.lp, master.columns
    flows, units, gained = network.sign.shape[1], len(network.ruled), False
    if lp.size[COLUMNS] + flows > len(lp.cost):
        restricted_master.drop_idle_columns(master)
    for flow in range(flows):
        column, ticks = lp.size[COLUMNS], 0
        if flow < units:
            trace_unit(master.lattices, lagrangian, flow, columns.choices[column])
            for step, choice in enumerate(columns.choices[column]):
                ticks += network.ticks[step, flow, choice >> 1]
                columns.totals_m3[column, step] = ticks * M3_PER_TICK
        else:
            trace_well(network, lagrangian, flow - units, columns.totals_m3[column])
        restricted_master.enter_column(master, column, flow)
        if simplex.reduced_cost_of(lp, column) < below:
            lp.size[COLUMNS] += 1
            gained = True
    return gained


@inlined
def _begin(master: Master, known: Columns) -> None:
    """Make the first paths the basis. Add the limits that have duals, and the known columns still open."""
    lp, duals, flows = master.lp, master.best_duals, master.network.sign.shape[1]
    for flow in range(flows):
        lp.matrix[:flows, flow] = 0.0
        lp.matrix[flow, flow] = 1.0
        simplex.add_row(lp, 1.0, np.inf, flow)
    for step in range(len(duals)):
        for limit in range(duals.shape[1]):
            if duals[step, limit] != 0:
                restricted_master.add_limit(master, step, limit, 1 if duals[step, limit] > 0 else -1)
    for column, flow in enumerate(known.flow):
        if flow >= len(master.network.ruled) or _in_lattice(master.lattices, flow, known.choices[column]):
            restricted_master.copy_path(known, column, master.columns, lp.size[COLUMNS])
            restricted_master.enter_column(master, lp.size[COLUMNS], flow)
            lp.size[COLUMNS] += 1


@inlined
def _in_lattice(lattices: Lattices, unit: int, choices: Ints) -> bool:
    """Return whether these choices form a path through a unit's lattice."""
    node = lattices.first_node[unit, 0]
    for choice in choices:
        arc, end = lattices.first_arc[node], lattices.first_arc[node + 1]
        while arc < end and lattices.choice[arc] != choice:
            arc += 1
        if arc == end:
            return False
        node = lattices.head[arc]
    return True


@inlined
def _raise_excess_costs(lp: simplex.Simplex) -> bool:
    """Raise the cost of each excess that the master still uses, and return whether there was one.

    An excess caps its row's dual, which steadies the first rounds.
    """
    raised = False
    for place in range(lp.size[ROWS]):
        if simplex.is_excess(lp.basis[place]) and lp.values[place] > restricted_master.BROKEN:
            lp.excess_cost[simplex.row_of(lp.basis[place])] *= _EXCESS_GROWTH
            raised = True
    return raised
