"""Holds the search's tuning values. They decide only how soon good plans are found, and compile nothing."""

from typing import NamedTuple


class Params(NamedTuple):
    """A pair is a range, from which each round draws its own value, evenly on a logarithmic scale."""

    # The weight of a breach in each tier, from the rules to the margins, in typical costs of a day.
    fines: tuple[float, ...] = (100.0, 10.0, 4.0, 3.0, 2.0, 0.3, 0.2)
    softening: float = 1.2
    hardening: float = 1.2
    firmness: tuple[float, float] = (0.03, 1000.0)
    most_rounds_astray: int = 20
    seed_fines: float = 0.1  # the share of those by which seeds are compared
    strict_share: float = 0.3  # of the rounds on a bad day, in which each tier far outweighs the next
    strict_after_rounds: int = 30  # without gain; before that, a plan within all limits may yet be near

    # The part of the schedule that a round frees.
    choices: tuple[int, ...] = (4, 8, 8, 16)  # the most combinations in a step; one is drawn
    links: tuple[int, ...] = (6, 10, 16)  # from which those of each step are taken; one is drawn
    kinds: tuple[float, ...] = (0.4, 0.3, 0.3)  # the share of each `Kind`
    gain_noise: float = 0.01

    # The DP. `Style` explains these.
    rounds: float = 150  # the width follows the time that lets each thread make so many
    first_width: float = 40
    width_limits: tuple[float, float] = (30, 10_000)
    width: tuple[float, float] = (0.3, 3)  # times that
    crowding: tuple[float, float] = (1.5, 4.0)
    pull: tuple[float, float] = (0.04, 8.0)
    start_price: tuple[float, float] = (0.02, 3.0)
    counting_share: float = 0.5
    dense_share: float = 0.9
    lp_share: float = 0.25  # of the rounds, which pull towards the LP's volumes and not the present ones
    paid_peaks: tuple[float, ...] = (0.0, 0.7, 1.0)  # shares of the present peaks; one is drawn
    noise: tuple[float, float] = (0.003, 0.1)  # on the cost of each link in each step
    noise_share: float = 0.5  # of the rounds

    # The table. `Table.reach` explains the first three.
    radius: float = 0.5
    borrowed: float = 0.2
    error: float = 0.002
    least_radius: float = 0.2
    warm_share: float = 0.1  # the reach shrinks while filling the table takes less of the time than this
    shrinking: float = 0.7
    most_in_one_zone: int = 24  # links and tanks; a larger network is cut into zones
    most_drift: float = 0.15  # the share of states that may differ from the backdrop's
    sampled_regimes: int = 6  # in which the typical slopes are measured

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
    least_mb: float = 8  # for each thread's table, and as much for its beam


PARAMS = Params()
