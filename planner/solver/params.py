"""Holds the solver's tuning values, in one class for each method.

None of them can make a plan or a bound wrong: they decide only how soon good ones are found. Changing one
compiles nothing. Work is counted in units of about a millisecond, by the fitted formulas in search/work.py.

Two kinds of number are named where they are used, at the head of their module. Those that are compiled into
a kernel stay there, since no kernel may depend on this file. So do those that are not for tuning: numerical
tolerances, tie-breaks, the sizes of buffers, and the estimates of work and memory.

`python -m benchmarks.ablation` shows what each method earns.
"""

from typing import NamedTuple

# These are the same for every search.
TASKS_IN_FLIGHT = 4  # more than the threads, so that none idles while a result waits for its turn
POLL_SECONDS = 0.02  # between two looks at the budget and the memory, while another thread works
SCIPY_FROM_UNITS = 128  # fewer are split into components far sooner than scipy's graphs load, in about 0.4 s
MAX_NOISE = 1.5  # a change to a plan weighs from 1 to this, at random, so that ties fall anew each time
# Pruning repeats for so many rounds, or until a round keeps more than this share of the arcs.
PRUNING_ROUNDS, PRUNED_ENOUGH = 4, 0.97
# Conflict rows only strengthen the bound. Past these counts, a power cap's row in kW keeps the search exact.
MOST_CONFLICTS = 12  # for each value of a cap
MOST_CAP_VALUES = 4
MOST_TRIED = 2000  # sets of states


class PortfolioParams(NamedTuple):
    """These values share the time between the DP and HiGHS."""

    dp_patience_work: float = 4000  # how long `auto` leaves the DP without a plan before HiGHS joins in
    pooled_wells_share: float = 0.5  # of the time, for a DP whose wells may fail to share their flow
    head_start_seconds: float = 0.2  # HiGHS ends a small problem within this, so nothing else begins
    side_share: float = 0.97  # of the time, for the search beside HiGHS, so that its last plan arrives
    grace_seconds: float = 0.05  # to wait for that search at the time limit
    stop_seconds: float = 0.3  # and after a request to stop


PORTFOLIO = PortfolioParams()


class ExactParams(NamedTuple):
    """The exact DP solves a small component at once. Past these sizes, branch and bound is quicker."""

    max_units: int = 4
    max_nodes: int = 30_000  # of its lattices
    max_transitions: float = 1e7  # of the backward pass
    min_states_to_prune: int = 20_000  # fewer joint states are solved sooner than their dead ends are removed
    widths: tuple[int, ...] = (16, 128, 512)  # of the beams that follow the cost to go, in turn


class GridParams(NamedTuple):
    """The heuristics search a horizon of many short steps on a coarser grid of switching times."""

    decisions: int = 96  # about so many for each station
    margin: float = 1.25  # a horizon with up to so many times more steps is left as it is
    round_up: float = 0.3  # added to the steps between two decisions, before they are rounded


class PenaltyParams(NamedTuple):
    """In the penalty heuristic the flows respond to each other, while broken limits cost ever more."""

    bands: int = 40  # into which a unit's totals are divided; each keeps one path
    max_trail: int = 25_000_000  # labels of 8 bytes; only long minimum runs in very short steps need more
    first_penalty: float = 0.05  # as a share of what a step of pumping costs
    least_breach: float = 0.1  # what even the smallest breach counts as, in steps of pumping
    nearby_power: float = 0.23  # of the growth, for a broken limit's other steps, where the breach would move
    water_value: float = 0.7  # of water already pumped, as a share of its typical cost
    widening: float = 0.5  # of the domain, in steps of pumping, for a unit that has found no path
    least_start_penalty: float = 0.02  # as a share of the value of a step's water
    # The factor on a unit's penalty for a start if it found no path, used all its starts, or had some left.
    start_growth: tuple[float, float, float] = (4.0, 1.3, 0.8)


class ConstructionParams(NamedTuple):
    """The construction heuristic runs the penalty heuristic in short attempts, and restarts it at times."""

    first_rounds: int = 35  # of the attempt after a restart
    later_rounds: int = 10
    min_attempts: int = 3  # before a narrower domain is worth a restart
    max_attempts: int = 12  # between two restarts
    fine_grid_every: int = 4  # one in so many restarts uses every step, not the coarse grid
    growth: float = 1.5  # of the penalty on a broken limit, in each round; slow growth gives cheaper plans
    large_growth: float = 2.0  # the same on a large network,
    large_decisions: int = 1000  # which has more units times steps than this
    attempts_to_give_up: int = 16  # at least, before a search with limited patience may end without a plan


class RepairParams(NamedTuple):
    """The repair searches exactly among the few units that an attempt has left in a deadlock."""

    # It takes on so many units, or so many units times steps. More are quicker left to the penalties.
    max_units: int = 4
    max_decisions: int = 340
    neighbours: int = 2  # further units, for each attempt that has failed since the restart
    width: int = 120  # of the lattices
    doubling_steps: int = 24  # with so many steps each failure doubles the width; with more steps, later
    max_doublings: int = 4
    max_nodes: int = 300_000
    work: float = 30.0


class Operator(NamedTuple):
    """An Operator is one way to plan a few coupled units anew, while the others keep their states."""

    name: str
    units: int | None  # how many it takes at first; None for all
    width: int  # of the lattices round the plan that it searches; 0 for no such search
    window: float = 1.0  # the share of the steps that may change
    rebuild: bool = False  # begin from a new plan by the penalty heuristic, which may lie in another valley


class NeighbourhoodParams(NamedTuple):
    """The large neighbourhood search gives each operator work as it has lately paid."""

    operators: tuple[Operator, ...] = (
        Operator("rebuild", units=None, width=0, rebuild=True),
        Operator("time window", units=6, width=120, window=0.4),
        Operator("wide", units=3, width=600),
        Operator("narrow", units=5, width=60),
        Operator("rebuild and search", units=5, width=60, rebuild=True),
    )
    # Its share of a component's work falls from the most to the least while it gains nothing.
    max_share: float = 0.8
    min_share: float = 0.15
    patience: float = 0.05  # the work without a gain that halves the share, for each step and unit squared
    even_share: float = 0.4  # of its work, spread over all operators whatever they gain
    decay: float = 0.9  # of an operator's past gains and work, at each use

    work_per_step: float = 0.8  # that one subproblem may take
    stall_work: float = 1000  # each time so much brings no gain, a subproblem may take as much again,
    max_stretch: float = 10  # up to so many times in all
    setup_refund: float = 0.5  # the share of the work of setting it up that does not count against that
    max_windows: int = 2  # among which an operator's share of the steps is divided
    memory_share: float = 0.1  # for one subproblem
    min_units: int = 2
    grow: float = 1.08  # the factor on an operator's units once it has searched a subproblem to the end
    shrink: float = 0.9  # and once it has run out of work

    rebuild_rounds: int = 80
    rebuild_growth: tuple[float, float] = (1.25, 1.5)  # the range from which the penalties' growth is drawn
    rebuild_trust: tuple[float, float] = (0.5, 0.9)  # and the share of the LP's duals that the units pay
    rebuild_min_units: int = 3  # a rebuild without a search draws its number of units from this
    rebuild_reach: float = 1.5  # up to so many times the operator's


class ColumnGenerationParams(NamedTuple):
    """Column generation raises the Lagrangian bound of a node."""

    smoothing: float = 0.5  # the share of the best duals in the next ones tried
    near_enough: float = 0.02  # it ends once it can gain less than this share of the way to the cutoff
    spare_rows: int = 100  # the master has room for twice the limits that have duals, and so many more
    max_rows: int = 600
    columns_per_row: int = 3  # that the master holds before it drops idle ones
    work: float = 150  # that one node may take, within these rounds:
    min_rounds: int = 25
    max_rounds: int = 100
    still_rising: float = 0.1  # a node gets more rounds if its bound rose by this share of its gap
    # While the root's lattices are too large to build, a bound on lattices without totals stands in.
    nodes_without_totals: int = 500_000
    rounds_without_totals: int = 150


class TreeParams(NamedTuple):
    """The tree search runs a beam search in each node, and branches by pseudo-costs and strong branching."""

    narrow_width: int = 4  # of most beams
    wide_width: int = 16  # the least of a wide one
    max_width: int = 512
    beam_share: float = 0.3  # beams are wide while they have taken no more than this share of the work
    beam_work: float = 150  # that a wide one may take
    last_widths: tuple[int, ...] = (512, 4096)  # in a node that cannot branch

    strong_work: float = 150  # for all the branches that one node tries
    new_branches: int = 4  # the most that it tries of those without pseudo-costs
    many_new_branches: int = 3  # with work for so many, it also tries two with pseudo-costs instead of one
    max_strong_work: float = 300  # if one try takes more, the likeliest branch is taken untried
    max_rise: float = 2  # that counts for a child's bound, in steps of pumping
    min_rise: float = 1e-3  # as a share of that: a branch that lifts only one child still scores
    min_water_value: float = 0.01  # where the duals are zero, as a share of the water's typical cost


class BranchAndBoundParams(NamedTuple):
    """Branch and bound builds the root's lattices, and then searches the tree in slices."""

    slice_work: float = 25.0
    # Larger lattices wait while they would cost more than the search so far: a better plan shrinks them.
    first_nodes: int = 400_000
    nodes_per_work: int = 1500
    retry_growth: float = 2  # they are tried again once the search has done so many times the work

    # Shares of the memory.
    slice_memory: float = 0.2
    lone_node_memory: float = 0.02  # a larger node is visited by one thread at a time
    exact_memory: float = 0.7  # of what the root leaves, for a late exact DP
    open_memory: float = 0.3  # of what is then left, for the open nodes
    min_open_memory: float = 0.05
    # Once the open nodes outgrow their memory, the best fill these shares of it again.
    with_lattices: float = 0.5  # they keep their own lattices up to here,
    kept: float = 0.8  # and past here the rest are given up


class TidyParams(NamedTuple):
    """Tidying gives each unit in turn the equally cheap path with the fewest switches."""

    lattice_width: int = 200
    beam_width: int = 64
    max_nodes: int = 300_000
    # A time limit is kept to within 10% and 0.2 s. Tidying may use this part of that.
    overtime_share: float = 0.02
    overtime_seconds: float = 0.02
    stop_seconds: float = 0.03  # and so long after a request to stop


class SearchParams(NamedTuple):
    """These are the tuning values of the DP's search, method by method."""

    exact: ExactParams = ExactParams()
    grid: GridParams = GridParams()
    penalty: PenaltyParams = PenaltyParams()
    construction: ConstructionParams = ConstructionParams()
    repair: RepairParams = RepairParams()
    neighbourhood: NeighbourhoodParams = NeighbourhoodParams()
    column_generation: ColumnGenerationParams = ColumnGenerationParams()
    tree: TreeParams = TreeParams()
    branch_and_bound: BranchAndBoundParams = BranchAndBoundParams()
    tidy: TidyParams = TidyParams()
    reserved_mb: float = 260  # of the memory limit, for Python, the libraries and the threads' scratch space
    min_memory_share: float = 0.1  # of the limit, that the search may use in any case


SEARCH = SearchParams()


class MilpParams(NamedTuple):
    """These values steer the use of HiGHS. Node limits, unlike time limits, give one plan on any machine."""

    grace_seconds: float = 0.05  # to wait for a run that has been told to end
    polish_seconds: float = 0.1  # past the budget: a solution must not be lost for want of its last LP
    steady_nodes: int = 200  # to choose the steadiest levels of the wells
    longest_sum: int = 12  # of flows; a longer one gets its own column, so that rows stay short
    transfer_steadiness: float = 0.01  # a change of its flow against a well's: a valve is made to move

    # With soft limits.
    soft_nodes: int = 2000  # for the least penalty of one priority, or the least cost
    start_nodes: int = 20  # to find all columns of the schedule that such a search starts from
    cheapest_share: float = 0.9  # of the time, for the least cost; the rest is to steady its flows
    penalty_gap: float = 1e-3  # within which a penalty counts as the least,
    penalty_relative_gap: float = 1e-4  # or within this share of it

    # What a MILP takes to build and hold, for each step and each state, flow or reservoir.
    seconds_each: float = 1.6e-5
    mb_each: float = 0.008
    term_size: float = 0.025  # what one more term in a row counts for, beside those
    process_mb: float = 200  # what the process needs without it
    least_room_mb: float = 30  # a small problem is solved under any memory limit


MILP = MilpParams()


class RelaxAndFixParams(NamedTuple):
    """These values steer relax and fix."""

    # The caps to try where there is a demand charge, over the LP's peak: whole states need more than it.
    peak_factors: tuple[float, ...] = (1.3, 1.1, 1.6, 1.2, 1.0)
    peak_step_kw: float = 0.01  # how far under its peak a power station is capped, to lower it
    aim_shares: tuple[float, ...] = (1.0, 0.9, 0.6, 0.0)  # to store, of what a look-ahead aims at
    first_plan_seconds: float = 1.5  # for a plan before the LP, which takes seconds on a large network
    lp_share: float = 0.3  # of the time that is left
    first_round_seconds: float = 0.3  # for each search of the first round
    round_growth: float = 3  # each round's searches get so many times as long
    peak_share: float = 0.5  # of a search's time, for one that lowers a peak
    dp_patience_work: float = 500  # a search with no plan by then is given up
    memory_share: float = 0.7  # HiGHS runs beside it


RELAX_AND_FIX = RelaxAndFixParams()


class OutlookParams(NamedTuple):
    """These values steer the outlook. Prices are for a m3."""

    lp_share: float = 0.4  # of the time, at most. Without the LP, a plan is blind to the later days
    usual_day_share: float = 0.25  # of the time that is left, to find the peaks of a usual day
    usual_seconds_each: float = 0.015  # that it needs for each step and state, or the time is better saved
    usual_day_gap: float = 0.02  # with a wider gap, those peaks may be needlessly high, and are not used
    least_rise_share: float = 0.05  # nor is a smaller rise of a peak, where the search has no bound
    probing_share: float = 0.25  # of the time that is left, to measure the later costs
    iterations_between_polls: int = 500
    most_levels: int = 1000  # of a meter's load; with more, its peak is not rounded to one
    scarcity_factor: float = 10  # a limit that a later day breaks costs so many times the dearest water
    reserve_share: float = 0.03  # of a later day's demand, that the dearer sources keep beside a licence
    tie_break: float = 1e-5  # a price that only chooses among equals
    least_slope: float = 1e-4  # a later cost that is flatter counts as none
    bend: float = 0.01  # the share by which a later cost rises more, or falls less, away from its aim
    probe_steps: tuple[float, ...] = (0.25, 1, 4)  # how far from its aim it is measured, in steps' volumes
    order_step_share: float = 0.1  # of its range, that counts as a step for a well's last order
    least_probe_share: float = 0.01  # of the volume's range, where links move less in a step
    least_probe_m3: float = 0.01


OUTLOOK = OutlookParams()
