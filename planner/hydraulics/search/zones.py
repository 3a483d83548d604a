"""Cuts a large network into the zones that pumps and valves part, so that the table can hold each apart."""

from collections import Counter
from ctypes import byref, c_int
from typing import NamedTuple

import numpy as np

from planner.hydraulics.engine import Count
from planner.hydraulics.scheduled import ScheduledModel
from planner.hydraulics.search.params import PARAMS
from planner.solver.dp.network import Ints


class Zones(NamedTuple):
    """These are the zone of each node and of each link, by the engine's index. Each zone has a tank."""

    of_node: Ints
    of_link: Ints  # that into which it delivers

    @property
    def number(self) -> int:
        """Count the zones."""
        return int(self.of_node.max()) + 1


def zones_of(model: ScheduledModel) -> Zones:
    """Return the zones of a model. A small one is a single zone, for which the table is exact."""
    engine, start, end = model.engine, c_int(), c_int()
    ends = [(0, 0)]
    for link in range(1, engine.integer("getcount", Count.LINKS) + 1):
        engine.call("getlinknodes", link, byref(start), byref(end))
        ends.append((start.value, end.value))
    leaders = list(range(engine.integer("getcount", Count.NODES) + 1))

    def leader(node: int) -> int:
        while leaders[node] != node:
            leaders[node] = node = leaders[leaders[node]]
        return node

    is_large = len(model.links) + len(model.tanks) > PARAMS.most_in_one_zone
    parting = {*model.links, *model.pumps} if is_large else set()
    for link in set(range(len(ends))) - parting:
        leaders[leader(ends[link][0])] = leader(ends[link][1])
    # A part without a tank has no level of its own. It joins the next, and at best the one that it feeds.
    tanks = Counter(map(leader, model.tanks))
    for side in (0, 1):
        for link in sorted(parting):
            if not tanks[part := leader(ends[link][side])]:
                leaders[part] = leader(ends[link][1 - side])
    numbers = {zone: number for number, zone in enumerate(tanks)} if is_large else {}
    of_node = np.array([numbers.get(leader(node), 0) for node in range(len(leaders))], np.int64)
    return Zones(of_node, of_node[[last for _, last in ends]])
