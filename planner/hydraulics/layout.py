"""Holds how a model's links join its nodes, and finds the pumps and valves that bring water to a node."""

from collections import defaultdict
from ctypes import byref, c_int

from planner.hydraulics.engine import Count, Link
from planner.hydraulics.scheduled import ScheduledModel
from planner.model.replay import Supply

_ONE_WAY = (0, 2, 3, 4, 6)  # types of link: check valve, pump, PRV, PSV and FCV


class Layout:
    """A layout is the graph of a model. A gate is a pump, or a valve that the plan switches."""

    def __init__(self, model: ScheduledModel) -> None:
        self._engine = engine = model.engine
        self._gates = {link: engine.name("getlinkid", link) for link in (*model.links, *model.pumps)}
        self._tanks = {tank: engine.name("getnodeid", tank) for tank in model.tanks}
        self._fed = {*model.junctions, *model.tanks}  # no water passes through a source
        self.ends: list[tuple[int, int]] = []  # the nodes from and to which each link leads
        self._inlets = defaultdict[int, list[tuple[int, int]]](list)  # by node: the link, and its other end
        first, second, movable = c_int(), c_int(), {*self._gates, *model.automatic}
        for link in range(1, engine.integer("getcount", Count.LINKS) + 1):
            engine.call("getlinknodes", link, byref(first), byref(second))
            self.ends.append((first.value, second.value))
            if link in movable or engine.number("getlinkvalue", link, Link.INITSTATUS):
                self._inlets[second.value].append((link, first.value))
                if engine.integer("getlinktype", link) not in _ONE_WAY:
                    self._inlets[first.value].append((link, second.value))

    def supply(self, node: str) -> Supply:
        """Return the gates around the zone of a tank or a junction, and those further up."""
        reached: set[int] = set()
        direct = self._spread([self._engine.node_index(node)], reached)
        direct = {gate: far for gate, far in direct.items() if far not in reached}
        drawing = [
            g for g in self._gates if self.ends[g - 1][0] in reached and self.ends[g - 1][1] not in reached
        ]
        tanks = tuple(name for tank, name in self._tanks.items() if tank in reached)
        gates, outermost = dict(direct), direct
        while outermost:
            outermost = self._spread(list(outermost.values()), reached)
            gates |= outermost
        further = [gate for gate in gates if gate not in direct and gate not in drawing]
        return Supply(self._names(sorted(direct)), self._names(further), self._names(drawing), tanks)

    def _names(self, gates: list[int]) -> tuple[str, ...]:
        return tuple(self._gates[gate] for gate in gates)

    def _spread(self, nodes: list[int], reached: set[int]) -> dict[int, int]:
        """Reach all nodes whose water comes to these through no gate. Return the gates and their far ends."""
        gates = {}
        while nodes:
            if (node := nodes.pop()) in reached or node not in self._fed:
                continue
            reached.add(node)
            for link, other in self._inlets[node]:
                if link in self._gates:
                    gates[link] = other
                else:
                    nodes.append(other)
        return gates
