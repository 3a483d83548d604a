"""Runs the forward DP, as a beam search of a given width or as the exact DP of Bene and Selek."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.cost_to_go import exact_cost_to_go, joint_states, transitions
from planner.solver.dp.duals import CouplingLimits, empty_lagrangian, zero_duals
from planner.solver.dp.forward import MIN_BUCKET_BITS, Beam, Guide, forward
from planner.solver.dp.labels import Labels, Merging
from planner.solver.dp.lattice import build_lattices
from planner.solver.dp.network import Domain, Flags, Ints, Network
from planner.solver.dp.presolve import SearchSpace, prune
from planner.solver.params import ExactParams

SWITCH_COST = 1e-8  # the tie-break for each change of state
_TIE_BREAKS = 2e-5  # more than they can add up to in one plan
_MAX_FAN_OUT = 27  # the room for a label's descendants within one step
_POLYGON_FLOATS = 18  # room for eight corners a label, on average
_RESERVOIR_KEYS, _TOTAL_KEYS, _MODE_KEYS = np.random.default_rng(0).integers(-(2**63), 2**63, (3, 4096)) | 1


class Result(NamedTuple):
    """A Result holds the best plan that was found, if any, and what is known of the rest."""

    states: Ints | None = None  # [step, unit]
    cost: float = np.inf
    lower_bound: float = -np.inf  # no plan that was missed costs less; infinite if none was missed


def solve_small(network: Network, domain: Domain, params: ExactParams) -> Result:
    """Solve a network by the exact DP if that takes only milliseconds. Otherwise find nothing."""
    is_small = network.units <= params.max_units
    if not is_small or not (lattices := build_lattices(network, domain, params.max_nodes)):
        return Result()
    space = SearchSpace(network, lattices, domain)
    if joint_states(space) < params.min_states_to_prune and lattices.layer_sizes.all():
        return solve_exactly(space, params)
    if (pruned := prune(space._replace(domain=domain.copy()))) is None:
        return Result(lower_bound=np.inf)
    return solve_exactly(pruned, params) if transitions(pruned) < params.max_transitions else Result()


def solve_exactly(space: SearchSpace, params: ExactParams) -> Result:
    """Work out the cost to go, and follow it by ever wider beams until no better plan can have been missed.

    Of equally cheap plans, it prefers few switches and steady wells.
    """
    guide = exact_guide(space)
    if guide.lower_bound == np.inf:
        return Result(lower_bound=np.inf)
    # As a rule the cost to go is exact, and only the ties for the optimum need be followed.
    best, _ = beam_search(guide, guide.lower_bound + _TIE_BREAKS, params.widths[0], complete=True)
    if best.states is not None:
        return best._replace(lower_bound=best.cost)
    for width in params.widths:
        found, _ = beam_search(guide, best.cost + _TIE_BREAKS, width, complete=True)
        if found.states is not None:
            best = found
        if found.lower_bound >= best.cost - _TIE_BREAKS:
            return best._replace(lower_bound=best.cost)
    return best._replace(lower_bound=found.lower_bound - _TIE_BREAKS)


def exact_guide(space: SearchSpace) -> Guide:
    """Return the space with its exact cost to go. Its duals are all zero, so its limits are never read."""
    to_go, zeros = exact_cost_to_go(space), zero_duals(space.network)
    limits = CouplingLimits(zeros, zeros, zeros[0], 0.0)
    return Guide(*space, limits, empty_lagrangian(space.network, 0, zeros), float(to_go.cells[0]), to_go)


def beam_search(guide: Guide, cutoff: float, width: int, *, complete: bool = False) -> tuple[Result, Ints]:
    """Look for the cheapest plan below the cutoff. Also return how many labels lived in each step.

    `complete` says that the space holds every plan below the cutoff, so totals with equal effect may merge.
    With the exact cost to go, ties are broken for few switches and steady wells.
    """
    network = guide.network
    steps, units, states = network.cost.shape
    reservoirs, rows, wells = len(network.sign), len(network.member), network.wells
    widths, is_exact = [width] * units, len(guide.to_go.cells) > 0
    if is_exact:  # the cost to go tells labels apart only once a step is complete
        widths[:-1] = [width * min(states**decided, _MAX_FAN_OUT) for decided in range(1, units)]
    labels, corners = max(widths) * states, np.empty((2, 4 * steps + 16))
    beam = Beam(
        cutoff,
        SWITCH_COST if is_exact else 0.0,
        np.array(widths),
        last_in_row=_last_unit(network.member),
        last_at_reservoir=_last_unit(network.sign[:, :units] != 0),
        layers=(_empty_labels(labels, units, wells), _empty_labels(labels, units, wells)),
        merging=_merging(network, labels, complete),
        alive=np.empty(labels, np.int32),
        ranks=np.empty(labels),
        pools=np.empty((wells, 2 * (labels * _POLYGON_FLOATS + corners.size))),
        pool_ends=np.empty(wells, np.int64),
        corners=corners,
        reservoirs=np.empty(reservoirs, np.int64),
        decided_m3=np.empty(reservoirs),
        rows=np.empty(rows, np.int64),
        decided_use=np.empty(rows),
        trail_parent=np.empty(steps * sum(widths), np.int32),
        trail_state=np.empty(steps * sum(widths), np.int32),
        states=np.empty((steps, units), np.int64),
        kept=np.zeros(steps, np.int64),
        dropped=np.array([np.inf]),
    )
    if not forward(guide, beam):
        return Result(lower_bound=beam.dropped.item()), beam.kept
    return Result(beam.states, network.plan_cost(beam.states), beam.dropped.item()), beam.kept


def _last_unit(touches: Flags) -> Ints:
    """Return the last unit that each line of touches[..., unit] marks, or else the last of all."""
    return np.asarray(touches.shape[1] - 1 - touches[:, ::-1].argmax(axis=1))


def _empty_labels(count: int, units: int, wells: int) -> Labels:
    """Allocate room for so many labels."""
    records, polygons = np.empty((count, units, 3), np.int32), np.empty((count, wells), np.int32)
    cost, bound = np.empty((2, count))
    return Labels(records, polygons, cost, bound, np.empty(count, np.int64), np.empty(count, np.int32))


def _merging(network: Network, labels: int, complete: bool) -> Merging:
    """Return an empty hash table. A key is a random sum of the volumes, modes and totals that must agree."""
    units = network.units
    own_total = np.isfinite(network.total_low_m3[network.planned_steps - 1, :units]) | (not complete)
    per_tick = _RESERVOIR_KEYS[: len(network.sign)] @ network.sign[:, :units].astype(np.int64)
    per_tick += own_total * _TOTAL_KEYS[:units]
    buckets, chain = np.empty(max(1 << MIN_BUCKET_BITS, 2 * labels), np.int32), np.empty(labels, np.int32)
    return Merging(buckets, chain, per_tick, _MODE_KEYS[:units], own_total, np.empty(units, bool))
