"""The partial plans of one layer of the search, and when one makes another needless."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp import polygon
from planner.solver.dp.compiled import inlined
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.network import UNCAPPED, Flags, Floats, Indices, Ints, Network

NODE, STATE, STARTS = 0, 1, 2
# Dominance only saves work, so a long chain of labels that all differ need not be read to its end.
_MOST_COMPARED = 48


class Labels(NamedTuple):
    units: Indices  # [label, unit, NODE | STATE | STARTS]
    polygons: Indices  # [label, well]: where each lies in its well's pool
    cost: Floats
    bound: Floats  # on any plan that begins so; infinite once dominated
    key: Ints
    parent: Indices  # in the trail


class Merging(NamedTuple):
    """Labels with the same reservoir volumes are chained from one bucket."""

    buckets: Indices
    chain: Indices  # [label]
    weights: Ints  # [unit, 2]: what a tick, and a mode, add to the key
    own_total: Flags  # [unit]: its total must be equal too, not just the volumes that it leads to
    own_state: Flags  # [unit]: its last state still matters, to a row that is open or to a tie-break


@inlined
def key_of(merging: Merging, lattices: Lattices, unit: int, node: int) -> int:
    key: int = (
        merging.weights[unit, 0] * lattices.ticks[node] + merging.weights[unit, 1] * lattices.mode[node]
    )
    return key


@inlined
def admit(
    network: Network, lattices: Lattices, merging: Merging, bits: int, labels: Labels, pools: Floats, new: int
) -> bool:
    """Chain the new label, and retire those that it dominates. False if one dominates it."""
    key = labels.key[new]
    bucket = ((key ^ (key >> 29)) * 0x2545F4914F6CDD1D >> (64 - bits)) & ((1 << bits) - 1)
    before, old = -1, merging.buckets[bucket]
    for _ in range(_MOST_COMPARED):
        if old < 0:
            break
        if labels.key[old] == key and _alike(
            network, lattices, merging, labels.units[old], labels.units[new]
        ):
            if _dominates(network, lattices, labels, pools, old, new):
                return False
            if _dominates(network, lattices, labels, pools, new, old):
                labels.bound[old] = np.inf
        if labels.bound[old] < np.inf:
            before = old
        elif before < 0:
            merging.buckets[bucket] = merging.chain[old]
        else:
            merging.chain[before] = merging.chain[old]
        old = merging.chain[old]
    merging.chain[new], merging.buckets[bucket] = merging.buckets[bucket], new
    return True


@inlined
def _alike(network: Network, lattices: Lattices, merging: Merging, one: Indices, other: Indices) -> bool:
    same_totals = True
    for unit in range(len(one)):
        if merging.own_state[unit] and one[unit, STATE] != other[unit, STATE]:
            return False
        if one[unit, NODE] != other[unit, NODE]:
            if lattices.mode[one[unit, NODE]] != lattices.mode[other[unit, NODE]]:
                return False
            if lattices.ticks[one[unit, NODE]] != lattices.ticks[other[unit, NODE]]:
                if merging.own_total[unit]:
                    return False
                same_totals = False
    for reservoir in range(0 if same_totals else len(network.sign)):
        ticks = 0
        for unit in range(len(one)):
            more = lattices.ticks[one[unit, NODE]] - lattices.ticks[other[unit, NODE]]
            ticks += int(network.sign[reservoir, unit]) * more
        if ticks != 0:
            return False
    return True


@inlined
def _dominates(
    network: Network, lattices: Lattices, labels: Labels, pools: Floats, one: int, other: int
) -> bool:
    if labels.cost[one] > labels.cost[other] + 1e-10:
        return False
    mine, theirs = labels.units[one], labels.units[other]
    for unit in range(len(mine)):
        if lattices.lock[mine[unit, NODE]] > lattices.lock[theirs[unit, NODE]]:
            return False
        if mine[unit, STARTS] > theirs[unit, STARTS] and network.starts_left[unit] < UNCAPPED:
            return False
    for well in range(len(pools)):
        outer, inner = labels.polygons[one, well], labels.polygons[other, well]
        if outer != inner and not polygon.contains(pools[well, outer:], pools[well, inner:]):
            return False
    return True
