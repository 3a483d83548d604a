"""Holds the search's tuning values. They decide only how soon good plans are found, and compile nothing."""

from typing import NamedTuple

import numpy as np


class Params(NamedTuple):
    """Most pairs are ranges, from which each round draws its own value, evenly on a logarithmic scale."""

    # The weight of a breach in each tier, from the rules to the margins, in typical costs of a day.
    fines: tuple[float, ...] = (100.0, 10.0, 4.0, 2.0, 0.5, 0.3, 0.2)
    seed_fines: float = 0.1  # the share of those by which seeds are compared
    hardening: float = 1.12  # by which a round raises the fines
    softening: float = 1.25  # or lowers them
    least_fine: tuple[float, float] = (2.0, 5.0)  # for a m3 short at the end, in typical costs of pumping one
    most_firmness: float = 1000.0
    most_rounds_astray: int = 20  # in which the walk breaks more than the best run
    firm_share: float = 0.35  # of the rounds, which improve the best run at full fines
    stuck_after_rounds: int = 12  # without gain; before that, a plan within all limits may yet be near
    strict_share: float = 0.3  # of the later rounds, in which each tier far outweighs the next
    lax_share: float = 0.3  # and in which they weigh little, so that a recovery plan is cheap too
    lax_fines: float = 0.05

    # The part of the schedule that a round frees.
    kinds: tuple[float, ...] = (0.3, 0.3, 0.4)  # the share of each `Kind`
    few_links: int = 8  # with more, the walk waits longer in proportion before it counts as stuck
    kinds_of_many: tuple[float, ...] = (0.25, 0.15, 0.6)  # on a site with more
    links: tuple[int, ...] = (6, 10, 16)  # from which those of each step are taken; one is drawn
    choices: tuple[int, ...] = (4, 8, 8, 16)  # the most combinations in a step; one is drawn
    gain_noise: float = 0.01  # on the LP's gains, in shares of the cost that the choices change
    least_stride: float = 0.25  # of an hour
    dense_share: float = 0.9  # with choices in more of its short steps, a DP switches on a coarser grid

    # The DP's width follows the time that a round should take: so long for each step, but no less or more
    # than lets each thread make so many rounds.
    seconds_a_step: float = 0.004
    rounds: tuple[float, float] = (25, 120)
    rounds_a_link: float = 4  # many links need more rounds than that
    warm_up_rounds: float = 8  # nor more than the time so far, over this: a first good plan comes soon
    first_width: float = 15
    width_limits: tuple[float, float] = (15, 10_000)
    width: tuple[float, float] = (0.4, 2.5)  # times that
    most_width: float = 25_000
    thorough_share: float = 0.3  # of the DP's rounds, once the walk is stuck

    # The DP's style. `Style` explains these.
    crowding: tuple[float, float] = (1.5, 5.0)
    pull: tuple[float, float] = (0.5, 8.0)
    start_price: tuple[float, float] = (0.08, 3.0)
    counting_share: float = 0.5  # of the rounds, which count starts
    lp_share: float = 0.4  # of the rounds, whose centre is the LP's volumes and not the present ones
    paid_peaks: tuple[float, ...] = (0.0, 0.7, 1.0)  # shares of the present peaks; one is drawn
    turnover_price: tuple[float, float] = (0.02, 1.0)
    sketch_share: float = 0.85  # of the rounds that are as wide as their sketch
    sketch_width: tuple[float, float] = (50, 160)
    sketch_crowding: float = 1.1
    sketch_pull: float = 0.1
    least_tries: int = 3  # of the choices that the sketch finds best for a label
    choices_a_try: int = 4
    sketched_pull: tuple[float, float] = (0.02, 1.0)  # in the place of `pull`

    # Noise on the cost of each link in each step, in shares of the cost that the choices change.
    noise: tuple[float, float] = (0.003, 0.05)
    noise_share: float = 0.3  # of the rounds
    kick_after_rounds: int = 12  # without gain
    kick_noise: tuple[float, float] = (0.1, 0.6)
    kick_allowance: float = 0.04  # of the cost, by which a kick may raise it
    kick_candidates: int = 8

    # Annealing.
    annealing_share: float = 0.5  # of the time
    annealing_length: tuple[float, float] = (0.5, 3.0)  # times that of a round of the DP
    annealed_links: tuple[int, ...] = (4, 8, 8)  # one is drawn
    changes: tuple[int, ...] = (20, 5, 35, 12, 10, 8, 4, 6)  # how often each `Change` is drawn
    further_percent: int = 35
    hot: tuple[float, float] = (0.001, 0.008)  # the first temperature, in shares of those links' cost
    cold: float = 0.00015  # and the last
    soft_fine: tuple[float, float] = (2.5, 5.0)  # the first for a lacking m3, in typical costs of pumping one
    firm_fine: float = 80  # and the last
    hopeless: float = 0.15  # of the cost
    trials_after: float = 0.7  # of a round, and again at its end
    near: float = 1.0  # a trial that breaks less than this more is a near miss
    mending_length: float = 0.2  # times that of a round of the DP
    finds: int = 4  # the most schedules that are then tried

    # The table. The first three are `Table.reach`.
    radius: float = 0.5
    borrowed: float = 0.2
    error: float = 0.002
    warm_share: float = 0.1  # the reach shrinks while filling the table takes less of the time than this
    cold_solve: float = 2.5  # a solve for the table takes so many times as long as one for a slope
    shrinking: float = 0.7
    least_radius: float = 0.06
    sampled_regimes: int = 6  # in which the typical slopes are measured
    most_in_one_zone: int = 10  # links and tanks; a larger network is cut into zones
    most_drift: float = 0.15  # the share of states that may differ from the backdrop's

    # The trials in EPANET.
    most_candidates: int = 60
    least_trials: int = 2
    trial_share: float = 0.5  # further ones may add this to a round's time
    doubt: float = 0.001  # of the cost: a candidate that looks so much too dear is tried all the same
    # A round accepts a schedule that is dearer by about this share at first, and by the second at the end.
    temperature: tuple[float, float] = (0.002, 0.00006)

    # The whole search.
    most_enumerated: int = 4096  # schedules; so few are all run, for a proof
    patience_rounds: int = 400  # it ends after so many without gain, and twice as many as came before those
    overhead_mb: float = 400  # of the memory limit, for the three processes themselves
    each_mb: tuple[float, float] = (8, 2048)  # the least and most for a thread's table, and for its DP


PARAMS = Params()
# A thorough round is wide, and trusts its sketch alone: it pulls little, and spends every start.
THOROUGH = Params(
    choices=(8,),
    width=(4.0, 6.0),
    most_width=10_000,
    crowding=(2.0, 5.0),
    start_price=(0.02, 0.04),
    counting_share=1.0,
    lp_share=0.0,
    sketch_share=1.0,
    sketch_width=(140, 200),
    sketched_pull=(0.02, 0.1),
)


def drawn(random: np.random.Generator, bounds: tuple[float, float]) -> float:
    """Draw a value from a range, evenly on a logarithmic scale."""
    low, high = bounds
    return float(low * (high / low) ** random.random())
