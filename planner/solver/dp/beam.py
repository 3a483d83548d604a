"""One run of the forward DP, at a given width."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.box import Box
from planner.solver.dp.forward import search
from planner.solver.dp.labels import Labels, Merging
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.network import Flags, Ints, Network
from planner.solver.dp.prices import Bound, Limits
from planner.solver.dp.space import Space, Work
from planner.solver.dp.table import NO_TABLE, Table

_KEYS = np.random.default_rng(0).integers(-(2**63), 2**63, (3, 4096)) | 1
_POLYGON_FLOATS = 18  # room for eight corners a label, on average


class Guide(NamedTuple):
    """A search space with a lower bound on it."""

    network: Network
    lattices: Lattices
    box: Box
    limits: Limits
    bound: Bound
    lower_bound: float
    table: Table = NO_TABLE


class Run(NamedTuple):
    states: Ints | None  # the best plan found below the cutoff
    cost: float
    dropped: float  # no plan that was missed costs less
    kept: Ints  # [step]: the number of labels


def run_beam(
    guide: Guide, cutoff: float, width: int, *, whole: bool = False, switch_cost: float = 0.0
) -> Run:
    """With `whole`, the space holds every plan below the cutoff, so totals with equal effect may merge."""
    network = guide.network
    widths, fan_out = np.full(network.units, width), network.cost.shape[2]
    if len(guide.table.to_go):  # the table tells labels apart only once a step is complete
        widths[:-1] = [width * min(fan_out**decided, 27) for decided in range(1, network.units)]
    work = _allocate(network, widths, max(widths.tolist()) * fan_out, whole)
    touches = network.sign[:, : network.units] != 0
    space = Space(
        *guide[:5],
        guide.table,
        guide.lower_bound,
        cutoff,
        switch_cost,
        widths,
        _last(network.member),
        _last(touches),
    )
    if search(space, work) == np.inf:
        return Run(None, np.inf, float(work.dropped[0]), work.kept)
    return Run(work.states, float(network.unit_costs(work.states).sum()), float(work.dropped[0]), work.kept)


def _last(touches: Flags) -> Ints:
    last: Ints = touches.shape[1] - 1 - touches[:, ::-1].argmax(axis=1)
    return last


def _allocate(network: Network, widths: Ints, labels: int, whole: bool) -> Work:
    steps, units, wells = network.steps, network.units, network.wells
    trail = np.empty((2, steps * sum(widths.tolist())), np.int32)
    corners = np.empty((2, 4 * steps + 16))
    near = len(network.sign) + len(network.use)
    return Work(
        _labels(labels, units, wells),
        _labels(labels, units, wells),
        _merging(network, labels, whole),
        alive=np.empty(labels, np.int32),
        ranks=np.empty(labels),
        pools=np.empty((wells, 2 * (labels * _POLYGON_FLOATS + corners.size))),
        pool_ends=np.empty(wells, np.int64),
        corners=corners,
        near=np.empty((2, near), np.int64),
        before=np.empty(near),
        trail_parent=trail[0],
        trail_state=trail[1],
        states=np.empty((steps, units), np.int64),
        kept=np.zeros(steps, np.int64),
        dropped=np.empty(1),
    )


def _labels(count: int, units: int, wells: int) -> Labels:
    return Labels(
        np.empty((count, units, 3), np.int32),
        np.empty((count, wells), np.int32),
        np.empty(count),
        np.empty(count),
        np.empty(count, np.int64),
        np.empty(count, np.int32),
    )


def _merging(network: Network, labels: int, whole: bool) -> Merging:
    units = network.units
    own_total = np.isfinite(network.total_low_m3[network.planned_steps - 1, :units]) | (not whole)
    weights = np.empty((units, 2), np.int64)
    weights[:, 0] = _KEYS[0, : len(network.sign)] @ network.sign[:, :units].astype(np.int64)
    weights[:, 0] += own_total * _KEYS[1, :units]
    weights[:, 1] = _KEYS[2, :units]
    buckets = np.empty(max(16, 2 * labels), np.int32)
    return Merging(buckets, np.empty(labels, np.int32), weights, own_total, np.empty(units, bool))
