"""Holds the tuning values of recovery. The phases' own shares of the time stand in phases.py."""

from typing import NamedTuple

from planner.model.limits import Priority

# These make one sum that nearly keeps the order of the priorities. It only steers HiGHS: `Candidate.beats`
# has the last word.
WEIGHTS = {
    Priority.POWER_CAPS: 1e7,
    Priority.FORCED: 3e6,
    Priority.RUN_TIMES: 1e6,
    Priority.UNSERVED: 3e4,
    Priority.SPILL: 1e4,
    Priority.LICENCES: 3e3,
    Priority.RESERVES: 100,
    Priority.WELL_HOLDS: 30,
    Priority.END_TARGETS: 1,
    Priority.LOOKAHEAD: 0.03,
    Priority.MARGINS: 0.002,
}
# These two break no limit of the day, and give way often. A proof can take a minute, and buys no water.
MOST_SECONDS = {Priority.LOOKAHEAD: 1.0, Priority.MARGINS: 2.0}


class RecoveryParams(NamedTuple):
    """These values steer recovery. A share is of the time that its phase, or its part of one, has left."""

    patience: float = 0.6  # an ordinary search with no plan by this share of the time hands over the rest
    day_alone_share: float = 2 / 3  # for the day; the rest is to continue it through the look-ahead

    # The lexicographic search. Sizes count pumps times steps.
    tiny_size: int = 24  # up to here, HiGHS settles each priority by itself in a moment
    small_size: int = 72  # and up to here in seconds
    heuristic_share: float = 0.8  # to find a good start, and of that:
    first_descent_share: float = 0.15  # for the local search,
    guide_share: float = 0.6  # the LP relaxation,
    rounding_share: float = 0.4  # the repair of its rounded solution,
    following_share: float = 0.6  # and the ordinary search within its limits
    local_share: float = 0.7  # for a local search that a MILP follows
    priority_share: float = 0.5  # for the MILP of one priority,
    last_priority_share: float = 0.8  # or of the last that is broken

    # Sparing tomorrow.
    proof_share: float = 0.4  # to prove that the end targets and the look-ahead conflict
    no_targets_share: float = 0.3  # to find a plan without end targets
    target_halvings: int = 8
    target_halving_share: float = 0.25

    # Cover.
    cover_hours: float = 4.0  # of a reservoir's own demand
    # Pumps move water in lumps, so more cover seldom misses the end targets by exactly as much.
    end_hours: float = 4.0  # a m3 missed at the end weighs as much as a m3 of cover that lacks for so long
    cover_guide_share: float = 0.5  # for the LP relaxation
    cover_halvings: int = 6
    cover_halving_share: float = 0.4

    # The local search.
    variants: int = 256  # that are scored at once
    variant_steps: int = 200_000  # in all of them, so that a move on a long horizon cannot outlast the limit
    idle_rounds: int = 12  # for each pump, without a gain, before it ends
    max_pumps: int = 3  # that one move changes
    stretch_minutes: float = 180  # the longest that a move changes, unless a minimum run or rest is longer
    partner_chance: float = 0.5  # that a move takes in one more pump
    short_chance: float = 0.5  # that its stretch is one step long
    copy_chance: float = 0.5  # that its new state is that of another step, not one drawn at random
    swap_chance: float = 0.6  # that a move gives the old state to another stretch
    count_minutes: float = 60  # a start or a pump too many weighs as much as a run that is so much too short

    # Remedies. The phases leave them this share of the whole time, up to so many seconds.
    explaining_share: float = 0.1
    model_explaining_share: float = 0.2  # with an EPANET model, where a trial takes longer
    explaining_seconds: float = 2.0
    trial_seconds: float = 0.5


RECOVERY = RecoveryParams()
