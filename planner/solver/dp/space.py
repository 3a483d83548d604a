"""What the forward DP's kernel reads, and the room in which it works."""

from typing import NamedTuple

from planner.solver.dp.box import Box
from planner.solver.dp.labels import Labels, Merging
from planner.solver.dp.lattice import Lattices
from planner.solver.dp.network import Floats, Indices, Ints, Network
from planner.solver.dp.prices import Bound, Limits
from planner.solver.dp.table import Table


class Space(NamedTuple):
    """What is searched, and what guides the search: the table if there is one, else the prices."""

    network: Network
    lattices: Lattices
    box: Box
    limits: Limits
    bound: Bound
    table: Table
    root_bound: float
    cutoff: float
    switch_cost: float  # a tie-break, far below any real cost
    widths: Ints  # [unit]: the most labels to keep once it is decided
    last_in_row: Ints  # [row]: the unit whose decision completes it
    last_at_reservoir: Ints


class Work(NamedTuple):
    one: Labels  # parents and children, in turns
    other: Labels
    merging: Merging
    alive: Indices  # the parents' places
    ranks: Floats
    pools: Floats  # [well, place]; each step fills the other half
    pool_ends: Ints  # [well]
    corners: Floats  # [2, place]: room to clip in
    near: Ints  # [reservoirs | rows, place]: those of the unit in hand
    before: Floats  # [their place]: what the other units give them
    trail_parent: Indices
    trail_state: Indices
    states: Ints  # [step, unit]: the best plan
    kept: Ints  # [step]: how many labels lived
    dropped: Floats  # [1]: the lowest bound of any label that was given up for lack of room
