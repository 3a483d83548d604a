"""The part of the search space that is still open."""

from typing import NamedTuple

from planner.solver.dp.box import Box, licensed_box, tighten
from planner.solver.dp.lattice import WHOLE, Lattices, Thinning, build_lattices
from planner.solver.dp.network import Network
from planner.solver.dp.paths import prune


class TooLargeError(Exception):
    """The lattices need more nodes than are allowed."""


class Region(NamedTuple):
    network: Network
    lattices: Lattices
    box: Box


def open_region(
    network: Network, most_nodes: int, box: Box | None = None, thinning: Thinning = WHOLE
) -> Region | None:
    """All plans inside the box. None if the corridor shows that there are none."""
    box = box or licensed_box(network)
    if not tighten(network, box):
        return None
    built = build_lattices(network, box, most_nodes, thinning)
    if built is None:
        raise TooLargeError
    return pruned(network, built, box)


def pruned(network: Network, lattices: Lattices, box: Box) -> Region | None:
    kept = prune(network, lattices, box)
    return kept and Region(network, kept, box)
