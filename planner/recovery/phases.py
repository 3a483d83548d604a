"""Runs recovery as a list of named phases, which share one time limit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from planner.model.limits import Priority
from planner.recovery.lexicographic import Recovery, lexicographic_search, lower_the_cost
from planner.recovery.params import RECOVERY
from planner.recovery.relaxation import first_plan, relaxed
from planner.recovery.trade_offs import keep_cover, spare_tomorrow
from planner.solver import Budget, Outcome, SoftLimits, find_schedule, is_affordable

Phase = Callable[[Recovery, Budget], None]


def phases(recovery: Recovery, budget: Budget) -> Iterator[tuple[Phase, float]]:
    """Yield the phases in order, each with its share of the time that is left when it begins.

    Whether a phase is needed depends on what those before it have found. Most end well within their
    share, and what one leaves goes to the next. So a share only caps a phase that is hard on this network,
    and is set by how much the phases after it must still do.
    """
    if recovery.breaks_today and not recovery.problem.is_plain:
        # Today's limits matter most, but the next phase needs some time if they cannot be kept.
        yield keep_the_day_alone, 0.75
    # This decides what is broken, so it gets most of the time; less where `keep_cover` will search too.
    yield lexicographic_search, 0.6 if recovery.cover else 0.75
    harms_tomorrow = recovery.best.shortfall[Priority.LOOKAHEAD] and not recovery.best.replay.hard_breaches
    if harms_tomorrow and (recovery.breaks_today or not recovery.strict):
        yield spare_tomorrow, 0.5  # its plans ignore the margins, so as much is left to win those back
    if recovery.cover and is_affordable(recovery.problem, budget):
        yield keep_cover, 0.7  # water near the consumers comes before the cost, which gets the rest
    breaks_today = recovery.breaks_today
    if not recovery.best.replay.hard_breaches and is_affordable(recovery.problem, budget):
        # Where today's limits break, `lower_the_cost` follows. Otherwise it runs only if this one fails.
        yield solve_within_relaxed_limits, 0.6 if breaks_today else 0.9
    if breaks_today or recovery.lower_bound == -math.inf:
        yield lower_the_cost, 1.0  # nothing follows


def recover(recovery: Recovery, failed: Outcome, budget: Budget) -> None:
    """Search for the schedule that breaks the limits least, after the ordinary search has `failed`."""
    problem = recovery.problem
    recovery.impossible = problem.is_plain and failed.infeasible
    budget = budget.with_overtime()
    explaining_seconds = min(RECOVERY.explaining_share * budget.seconds, RECOVERY.explaining_seconds)
    before_explaining = replace(budget, seconds=budget.seconds - explaining_seconds)
    for phase, share in phases(recovery, budget):
        phase(recovery, (before_explaining if recovery.breaks_today else budget).share(share))
        recovery.least |= recovery.best.reaches(recovery.shortfall_bounds[: Priority.LOOKAHEAD])
        recovery.day_was_kept |= not recovery.breaks_today
        budget.note(f"recovery, {phase.__name__}: {_summary(recovery)}".replace("_", " "))
    if problem.is_plain and not failed.infeasible:
        recovery.lower_bound = max(recovery.lower_bound, failed.lower_bound)


def _summary(recovery: Recovery) -> str:
    """Word the best schedule for the search log: its cost, its method, any bound, and its shortfall."""
    pairs = zip(Priority, recovery.best.shortfall, strict=True)
    short = ", ".join(f"{priority.name.lower()} {amount:.2f}" for priority, amount in pairs if amount)
    line = f"cost {recovery.best.replay.objective:.2f} by {recovery.method}"
    if recovery.lower_bound > -math.inf:
        line += f", bound {recovery.lower_bound:.2f} within the relaxed limits"
    return f"{line}, shortfall: {short or 'none'}"


def keep_the_day_alone(recovery: Recovery, budget: Budget) -> None:
    """Settle whether the day's own limits can be kept at all, without margins and look-ahead."""
    problem = recovery.problem
    outcome = first_plan(problem.without_lookahead(), recovery.solver, budget.share(RECOVERY.day_alone_share))
    recovery.impossible = outcome.infeasible
    if not problem.lookahead_steps:
        recovery.update(outcome.schedule, outcome.method)
    elif outcome.schedule and is_affordable(problem, budget):
        weights = {Priority.LOOKAHEAD: 1.0}
        recovery.update(SoftLimits(problem, weights).complete(outcome.schedule, weights, budget), "HiGHS")


def solve_within_relaxed_limits(recovery: Recovery, budget: Budget) -> None:
    """Relax the limits to admit the best schedule, and let the ordinary search find the cheapest in them."""
    relaxation = relaxed(recovery.problem.with_margins(), recovery.best.replay)
    outcome = find_schedule(relaxation, recovery.solver, budget, start=recovery.best.schedule)
    if outcome.schedule:
        if not recovery.breaks_today:
            recovery.solver_name = outcome.solver_name
        recovery.lower_bound = outcome.lower_bound
        recovery.update(outcome.schedule, outcome.method)
