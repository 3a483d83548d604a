"""Holds labels, the partial plans of the forward DP, and drops those that another dominates."""

from typing import NamedTuple

import numpy as np

from planner.solver.dp import polygon
from planner.solver.dp.compiled import inlined
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.network import UNCAPPED, Flags, Floats, Indices, Ints, Network

NODE, STATE, STARTS = 0, 1, 2  # what a label knows of each unit
# Dominance only saves work, so a long chain of labels that all differ need not be read to its end.
_MAX_COMPARED = 48
_HASH_FACTOR = 0x2545F4914F6CDD1D
_SAME_COST = 1e-10


class Labels(NamedTuple):
    """Labels hold the partial plans of one layer, with a row for each."""

    units: Indices  # [label, unit, NODE | STATE | STARTS]
    polygons: Indices  # [label, well]: where each lies in its well's pool
    cost: Floats
    bound: Floats  # on any plan that begins so; infinite once dominated
    key: Ints  # equal for labels that may merge
    parent: Indices  # in the trail


class Merging(NamedTuple):
    """A Merging is a hash table that chains the labels with the same reservoir volumes from one bucket."""

    buckets: Indices
    chain: Indices  # [label]: the next in its bucket, or -1
    per_tick: Ints  # [unit]: what a tick of its total adds to the key
    per_mode: Ints
    own_total: Flags  # [unit]: its total must be equal too, not just the volumes that it leads to
    own_state: Flags  # [unit]: its last state still matters, to a row that is open or to a tie-break


@inlined
def key_of(merging: Merging, lattices: Lattices, unit: int, node: int) -> int:
    """Return what a unit's node adds to a label's key."""
    return int(merging.per_tick[unit] * lattices.ticks[node] + merging.per_mode[unit] * lattices.mode[node])


@inlined
def admit(
    network: Network, lattices: Lattices, merging: Merging, bits: int, labels: Labels, pools: Floats, new: int
) -> bool:
    """Chain the new label, and retire those that it dominates. Return False if one dominates it.

    The first 2**bits buckets are in use.
    """
    key, units = labels.key[new], labels.units
    bucket = ((key ^ (key >> 29)) * _HASH_FACTOR >> (64 - bits)) & ((1 << bits) - 1)
    before, old = -1, merging.buckets[bucket]
    for _ in range(_MAX_COMPARED):
        if old < 0:
            break
        if labels.key[old] == key and _may_merge(network, lattices, merging, units[old], units[new]):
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
def _may_merge(network: Network, lattices: Lattices, merging: Merging, one: Indices, other: Indices) -> bool:
    """Return whether two labels have the same volumes and modes, and agree in all else that Merging asks."""
    same_totals = True
    for unit in range(len(one)):
        if merging.own_state[unit] and one[unit, STATE] != other[unit, STATE]:
            return False
        mine, theirs = one[unit, NODE], other[unit, NODE]
        if mine != theirs:
            if lattices.mode[mine] != lattices.mode[theirs]:
                return False
            if lattices.ticks[mine] != lattices.ticks[theirs]:
                if merging.own_total[unit]:
                    return False
                same_totals = False
    if same_totals:
        return True
    for reservoir in range(len(network.sign)):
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
    """Return whether every way on from the other label is open to this one, at no higher cost."""
    if labels.cost[one] > labels.cost[other] + _SAME_COST:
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
