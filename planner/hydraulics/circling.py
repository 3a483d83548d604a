"""Finds the water that a pump lifts and that comes back to its inlet, as through a reducing valve."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from planner.model.balance import Floats

_LEAST_SHARE = 0.02  # of what a pump moves; less is not reported
_TRICKLE_M3 = 1e-3  # in a step; a closed link lets less through

# For each node, the links that may bring it water: each with the sign of such a flow, and its other end.
Inlets = Mapping[int, Sequence[tuple[int, int, int]]]


def circled_m3(
    ends: Sequence[tuple[int, int]], pumps: Mapping[int, str], moved_m3: Floats
) -> dict[str, float]:
    """Return what each pump moves in a circle within single steps, unless that is slight.

    `ends` has each link's nodes, `pumps` the pumps' names by link, and `moved_m3` each link's net flow in
    each step. Water that comes back counts for one of some parallel pumps, and for each of some in series.
    """
    inlets, most_m3 = defaultdict[int, list[tuple[int, int, int]]](list), moved_m3.max(axis=0)
    for link in np.flatnonzero(most_m3 > _TRICKLE_M3).tolist():
        inlets[ends[link][1]].append((link, 1, ends[link][0]))
    for link in np.flatnonzero(moved_m3.min(axis=0) < -_TRICKLE_M3).tolist():
        inlets[ends[link][0]].append((link, -1, ends[link][1]))
    # Most pumps have no way back even if all steps are taken together, which spares a search of each step.
    parts = _circuits(inlets)
    suspects = [p for p in pumps if most_m3[p] > _TRICKLE_M3 and parts[ends[p][0]] == parts[ends[p][1]]]
    found_m3 = dict.fromkeys(suspects, 0.0)
    for row_m3 in moved_m3 if suspects else ():
        left_m3 = row_m3.tolist()
        for pump in suspects:
            while left_m3[pump] > _TRICKLE_M3 and (way := _way_back(inlets, left_m3, *ends[pump])):
                volume_m3 = min(abs(left_m3[link]) for link in (pump, *way))
                for link in (pump, *way):
                    left_m3[link] -= volume_m3 if left_m3[link] > 0 else -volume_m3
                    if link in found_m3:
                        found_m3[link] += volume_m3
    return {pumps[p]: m3 for p, m3 in found_m3.items() if m3 >= _LEAST_SHARE * moved_m3[:, p].clip(0).sum()}


def _circuits(inlets: Inlets) -> dict[int, int]:
    """Number the nodes so that those share a number between which water can pass both ways (Kosaraju)."""
    order, seen, outlets = [], set[int](), defaultdict[int, list[int]](list)
    stack = [(node, False) for node in inlets]
    while stack:
        node, is_done = stack.pop()
        if is_done:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            for _, _, other in inlets.get(node, ()):
                outlets[other].append(node)
                stack.append((other, False))
    parts: dict[int, int] = {}
    for first in reversed(order):
        nodes = [first]
        while nodes:
            if (node := nodes.pop()) not in parts:
                parts[node] = first
                nodes += outlets[node]
    return parts


def _way_back(inlets: Inlets, flows_m3: Sequence[float], inlet: int, outlet: int) -> list[int]:
    """Return the links of the shortest way along the flows from a pump's outlet to its inlet, if any."""
    onward, nodes = {inlet: (-1, inlet)}, [inlet]  # by node: the next link and node towards the inlet
    for node in nodes:
        for link, sign, other in inlets.get(node, ()):
            if other not in onward and sign * flows_m3[link] > _TRICKLE_M3:
                onward[other] = link, node
                nodes.append(other)
        if outlet in onward:
            break
    way, node = [], outlet
    while node != inlet and node in onward:
        link, node = onward[node]
        way.append(link)
    return way
