"""Column generation, which finds the duals that give the highest Lagrangian bound.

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
from planner.solver.dp.duals import CouplingLimits, Lagrangian, coupling_limits, empty_lagrangian
from planner.solver.dp.lattice import Lattices, NodeFilter
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Domain, Floats, Ints, Network
from planner.solver.dp.presolve import build_space

if TYPE_CHECKING:  # else a change to a tuning value would compile the kernel anew
    from planner.solver.params import ColumnGenerationParams, SearchParams

_COST_TOLERANCE = 1e-8  # of a reduced cost, as a share of what a step costs
_COLUMNS_PER_ROW = 3
_EXCESS_GROWTH = 4


class DualBound(NamedTuple):
    """A DualBound is where column generation has got to."""

    lower_bound: float
    lagrangian: Lagrangian
    columns: Columns  # those in the master's basis
    rounds: int  # more than were allowed, if it had not converged


def generate_columns(
    network: Network,
    lattices: Lattices,
    limits: CouplingLimits,
    duals: Floats,
    known: Columns,
    cutoff: float,
    rounds: int,
    params: "ColumnGenerationParams",
) -> DualBound:
    """Go on from earlier duals and columns, for so many rounds or until the bound reaches the cutoff."""
    flows = network.units + network.wells
    rows = flows + min(2 * int(np.count_nonzero(duals)) + params.spare_rows, params.max_rows)
    room = max(_COLUMNS_PER_ROW * rows, len(known.flow) + 2 * flows)
    lp, columns = simplex.empty_simplex(rows, room), empty_columns(network.steps, room)
    row_step, row_limit, row_side = np.empty((3, rows), np.int64)
    master = Master(
        network, limits, lp, columns, row_step, row_limit, row_side, duals.copy(), np.empty_like(duals)
    )
    lagrangian = empty_lagrangian(network, lattices.nodes, duals)
    bound, done = _generate(
        master, lattices, lagrangian, known, cutoff, rounds, params.smoothing, params.near_enough
    )
    basis = lp.basis[: lp.size[ROWS]]
    basis = basis[basis >= 0]
    return DualBound(bound, lagrangian, Columns._make(field[basis] for field in columns), done)


@kernel
def _generate(
    master: Master,
    lattices: Lattices,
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
        value = evaluate(master.network, lattices, master.limits, lagrangian)
        if value >= cutoff or finished or rounds == 0 or master.network.halt[0]:
            return value, done + 1
        if value > best:
            best = value
            _scale(lagrangian.duals, 1.0, master.best_duals)
        gained = _add_lightest_paths(master, lattices, lagrangian, np.inf if done == 0 else -tolerance)
        if done == 0:
            _begin(master, lattices, known)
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
    for row in range(master.network.sign.shape[1], master.lp.size[ROWS]):
        limit, dual = master.row_limit[row], max(0.0, -master.lp.duals[row])
        duals[master.row_step[row], limit] += share * master.row_side[row] * dual / master.limits.size[limit]


@inlined
def _add_lightest_paths(master: Master, lattices: Lattices, lagrangian: Lagrangian, below: float) -> bool:
    """Add each flow's lightest path, if its reduced cost is below this. Return whether any was."""
    network, lp, columns = master.network, master.lp, master.columns
    flows, units, gained = network.sign.shape[1], len(network.ruled), False
    if lp.size[COLUMNS] + flows > len(lp.cost):
        restricted_master.drop_idle_columns(master)
    for flow in range(flows):
        column, ticks = lp.size[COLUMNS], 0
        if flow < units:
            trace_unit(lattices, lagrangian, flow, columns.choices[column])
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
def _begin(master: Master, lattices: Lattices, known: Columns) -> None:
    """Make the first paths the basis. Add the limits that have duals, and the known columns still open."""
    lp, duals, flows = master.lp, master.best_duals, master.network.sign.shape[1]
    for flow in range(flows):
        for column in range(flows):
            lp.matrix[column, flow] = column == flow
        simplex.add_row(lp, 1.0, np.inf, flow)
    for step in range(len(duals)):
        for limit in range(duals.shape[1]):
            if duals[step, limit] != 0:
                restricted_master.add_limit(master, step, limit, 1 if duals[step, limit] > 0 else -1)
    for column, flow in enumerate(known.flow):
        if flow >= len(master.network.ruled) or _in_lattice(lattices, flow, known.choices[column]):
            restricted_master.copy_path(known, column, master.columns, lp.size[COLUMNS])
            restricted_master.enter_column(master, lp.size[COLUMNS], flow)
            lp.size[COLUMNS] += 1


@inlined
def _in_lattice(lattices: Lattices, unit: int, choices: Ints) -> bool:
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


class BoundWithoutTotals(NamedTuple):
    """The Lagrangian bound on lattices that know each unit's run and rest times, but not its totals.

    These stay small where the real lattices are too large to build whole.
    """

    dual: DualBound
    least_to_go: Floats  # [unit, edge]

    def node_filter(self, cutoff: float) -> NodeFilter:
        """Return a filter that drops from the real lattices only paths that are too heavy for the cutoff."""
        slack = cutoff - self.dual.lower_bound + TOLERANCE
        heaviest = self.least_to_go[:, :1] + slack - self.least_to_go[:, :-1]
        return NodeFilter(self.dual.lagrangian.weights, heaviest, 0)


def bound_without_totals(
    network: Network, duals: Floats, known: Columns, params: "SearchParams"
) -> BoundWithoutTotals | None:
    """Go on from earlier duals and columns. Return None if there is no plan. Raises TooLargeError."""
    unlimited, unlicensed = np.full_like(network.low_m3, np.inf), np.full_like(network.total_low_m3, np.inf)
    dry = network._replace(ticks=np.zeros_like(network.ticks), low_m3=-unlimited, high_m3=unlimited)
    space = build_space(dry, params.branch_and_bound.nodes_without_totals, Domain(-unlicensed, unlicensed))
    if space is None:
        return None
    ceiling, rounds = network.cost_ceiling(), params.branch_and_bound.rounds_without_totals
    dual = generate_columns(
        network,
        space.lattices,
        coupling_limits(network),
        duals,
        known,
        ceiling,
        rounds,
        params.column_generation,
    )
    if dual.lower_bound >= ceiling:
        return None
    layers = space.lattices.first_node[:, :-1]
    return BoundWithoutTotals(
        dual, np.minimum.reduceat(dual.lagrangian.to_go, layers.ravel()).reshape(layers.shape)
    )
