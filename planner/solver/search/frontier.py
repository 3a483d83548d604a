"""The open nodes of a search, within a memory limit."""

import heapq
import itertools
import math
from dataclasses import replace

from planner.solver.search.branching import Node


class Frontier:
    """Short of room, a node falls back on the root's lattices. After that, the worst nodes are given up."""

    def __init__(self, root: Node, most_bytes: float) -> None:
        self._root_lattices, self._most_bytes = root.lattices, most_bytes
        self._heap: list[tuple[float, int, Node]] = []
        self._serial = itertools.count(0, -1)
        self._bytes = 0
        self._lent: list[float] = []
        self._given_up = math.inf
        self.add(root)

    @property
    def lower_bound(self) -> float:
        return min(self._given_up, *self._lent, self._heap[0][0] if self._heap else math.inf)

    @property
    def lent(self) -> int:
        return len(self._lent)

    def peek(self, cutoff: float) -> Node | None:
        return self._heap[0][2] if self._heap and self._heap[0][0] < cutoff else None

    def lend(self) -> Node:
        """The lowest node. Its bound counts until `settle` replaces it by its open descendants."""
        node = heapq.heappop(self._heap)[2]
        self._bytes -= self._size(node)
        self._lent.append(node.lower_bound)
        return node

    def settle(self, node: Node, descendants: list[Node], cutoff: float) -> None:
        self._lent.remove(node.lower_bound)
        for descendant in descendants:
            self.add(descendant)
        if self._bytes > self._most_bytes:
            self._shed(cutoff)

    def add(self, node: Node) -> None:
        self._bytes += self._size(node)
        heapq.heappush(self._heap, (node.lower_bound, next(self._serial), node))

    def _shed(self, cutoff: float) -> None:
        nodes = [node for bound, _, node in sorted(self._heap) if bound < cutoff]
        self._heap, self._bytes = [], 0
        for node in nodes:
            if self._bytes + self._size(node) > 0.5 * self._most_bytes:
                node = replace(node, lattices=self._root_lattices, settled=False)
            if self._bytes > 0.8 * self._most_bytes:
                self._given_up = min(self._given_up, node.lower_bound)
                break
            self.add(node)

    def _size(self, node: Node) -> int:
        own = 0 if node.lattices is self._root_lattices else node.lattices.size_bytes
        return 3000 + own + sum(array.nbytes for array in (*node.box, *node.paths, node.prices))
