"""Decides which methods search a problem: the DP where it holds every rule, and else HiGHS beside it.

The DP is imported only when it is used, since numba is slow to load. Until it is compiled, HiGHS stands in.
"""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import fields, replace
from functools import cache, partial

from planner.model.errors import UnsupportedError
from planner.model.problem import ELEMENT_GROUPS, Problem, Schedule
from planner.solver.budget import Budget, Outcome, PlanWatch, Progress
from planner.solver.dp.translate import loosely_pooled
from planner.solver.milp.search import solve_milp
from planner.solver.params import POLL_SECONDS, PORTFOLIO
from planner.solver.start_up import KERNELS

SOLVERS = ("auto", "dp", "dp-lp", "milp")

# The fields of the model that the DP holds, or that bind no plan. Any other field that is not at its
# default is a rule for the MILP, so a rule that is new to the model goes there by itself.
_LINK_FIELDS = "name source target power_station forced displaced history"
DP_HOLDS = {
    "problem": "site timezone currency edges price lookahead_steps inputs warnings display not_together"
    " reservoirs pumps wells demands power_stations habits notes",
    "reservoirs": "name initial_m3 capacity_m3 min_m3 max_m3 end_min_m3 end_max_m3 margin_m3 top_margin_m3"
    " earlier_m3 water_value",
    "pumps": f"{_LINK_FIELDS} states max_starts min_run_minutes min_rest_minutes start_cost may_switch",
    "wells": f"{_LINK_FIELDS} min_m3h max_m3h levels_m3h may_switch daily_min_m3 daily_max_m3"
    " kwh_per_m3 water_cost_per_m3 stuck_m3h volume_limits left_m3 due_m3",
    "demands": "name source flow_m3h share",
    "power_stations": "name max_kw price other_kw export_price limited",
}
_RULE_NAMES = {
    "charges": "demand charge",
    "min_turnover_m3": "turnover",
    "later_cost": "outlook",
    "held_cost": "outlook",
}


def find_schedule(problem: Problem, solver: str, budget: Budget, start: Schedule | None = None) -> Outcome:
    """Search for the cheapest schedule within all limits, margins aside.

    `solver` is one of SOLVERS. `start` is a schedule to improve on, and is ignored unless it keeps every
    limit. Raise UnsupportedError if the solver cannot hold a rule of the problem.
    """
    if solver == "milp":
        return solve_milp(problem, budget, start=start)
    if solver != "auto":
        _check_dp_holds(problem, solver)
    search = _solve_by_any_method if solver == "auto" else _solve_by_dp
    if KERNELS.start():
        return search(problem, budget, start)
    return _solve_by_stand_in(problem, budget, start, search)


def _check_dp_holds(problem: Problem, solver: str) -> None:
    """Raise UnsupportedError if `dp` or `dp-lp` cannot hold a rule of the problem."""
    for well in problem.wells:
        if solver == "dp" and well.is_continuous:
            raise UnsupportedError(
                f'the solver "dp" cannot hold the continuous well {well.name}; use "dp-lp"'
            )
    if rule := rule_beyond_dp(problem):
        raise UnsupportedError(f'the DP cannot hold {rule}; use the solver "auto" or "milp"')


def rule_beyond_dp(problem: Problem) -> str | None:
    """Name the first rule of the problem that the DP does not hold, or return None if it holds them all."""
    for name, default in _unheld_fields(Problem, "problem"):
        if (value := getattr(problem, name)) != default:
            return f"the {name.removesuffix('s')} {value[0].name}" if name in ELEMENT_GROUPS else name
    for group in ELEMENT_GROUPS:
        for element in getattr(problem, group):
            for name, default in _unheld_fields(element.__class__, group):
                if getattr(element, name) != default:
                    return f"the {_RULE_NAMES.get(name, name.replace('_', ' '))} of {element.name}"
    for station in problem.power_stations:
        if min(station.other_kw, default=0.0) < 0:
            return f"the generation behind {station.name}"
    for well in problem.wells:
        if well.is_continuous and (well.kwh_per_m3 or well.water_cost_per_m3):
            return f"the energy or water cost of the continuous well {well.name}"
    return None


@cache
def _unheld_fields(kind: type, group: str) -> list[tuple[str, object]]:
    held = DP_HOLDS.get(group, "").split()
    return [(each.name, each.default) for each in fields(kind) if each.name not in held]


def _solve_by_stand_in(
    problem: Problem,
    budget: Budget,
    start: Schedule | None,
    search: Callable[[Problem, Budget, Schedule | None], Outcome],
) -> Outcome:
    """Search by HiGHS while the kernels are missing. Should they arrive, `search` goes on from its plan."""
    budget.note("HiGHS stands in: the DP is not compiled yet")
    best = _BestOfBoth(budget)
    budget = replace(budget, on_progress=best.pass_on)
    first = solve_milp(problem, budget.until(lambda: KERNELS.loaded), start=start)
    if first.optimal or first.infeasible or budget.spent or not KERNELS.loaded:
        return first
    budget.note("the DP is compiled, and takes over")
    best.update(first)
    best.update(search(problem, budget, first.schedule or start))
    return best.outcome


def _solve_by_dp(problem: Problem, budget: Budget, start: Schedule | None) -> Outcome:
    """Search by the DP. HiGHS takes over only if wells that it had to pool leave the answer open."""
    from planner.solver.search.solve import solve_dp

    if not loosely_pooled(problem):
        return solve_dp(problem, budget, start)
    # The DP's plans are not real until the wells are known to share the flow, so none is reported.
    first = solve_dp(problem, budget.share(PORTFOLIO.pooled_wells_share))
    if first.optimal or first.infeasible:
        budget.search_log.record(first.cost, first.lower_bound, "DP with pooled wells")
        return first
    budget.note("HiGHS takes over from the DP with pooled wells")
    return solve_milp(problem, budget, start=first.schedule or start).with_bound_of(first)


def _solve_by_any_method(problem: Problem, budget: Budget, start: Schedule | None) -> Outcome:
    """Search by the DP alone if it holds every rule and soon finds a plan, and else beside HiGHS."""
    from planner.solver.search.solve import solve_dp

    if (rule := rule_beyond_dp(problem)) or loosely_pooled(problem):
        budget.note(
            f"HiGHS runs beside relax and fix: the DP cannot hold {rule or 'unlike wells in one reservoir'}"
        )
        return solve_beside_highs(problem, budget, partial(_relax_and_fix_then_highs, problem), start)
    first = solve_dp(problem, budget, start, PORTFOLIO.dp_patience_work)
    if first.schedule is not None or first.infeasible or budget.spent:
        return first
    budget.note("HiGHS joins in: the DP has found no plan yet")
    return solve_beside_highs(problem, budget, lambda side: [solve_dp(problem, side)]).with_bound_of(first)


def _relax_and_fix_then_highs(problem: Problem, budget: Budget) -> Iterator[Outcome]:
    """Yield the plans of relax and fix. Once it has no more to give, a second HiGHS goes on from its best."""
    from planner.solver.relax_and_fix import RelaxAndFix

    best = None
    for outcome in RelaxAndFix(problem, budget).run():
        best = outcome.schedule or best
        yield outcome
    if best is not None:
        yield solve_milp(problem, budget, start=best)


def solve_beside_highs(
    problem: Problem,
    budget: Budget,
    side: Callable[[Budget], Iterable[Outcome]],
    start: Schedule | None = None,
) -> Outcome:
    """Run HiGHS on this thread and the search `side` on another, and return the best of both.

    HiGHS is told nothing of the side's plans, so that its proof gives the same plan on every run.
    """
    best = _BestOfBoth(budget)
    budget = replace(budget, on_progress=best.pass_on)
    highs_ended, highs_stop = threading.Event(), PlanWatch(budget, patience_seconds=math.inf)
    side_seconds = PORTFOLIO.side_share * budget.seconds - PORTFOLIO.head_start_seconds

    def run_side() -> None:
        """Run the side search after HiGHS's head start, and stop HiGHS if it proves that no plan exists."""
        if highs_ended.wait(PORTFOLIO.head_start_seconds):
            return
        for outcome in side(replace(budget, seconds=side_seconds, stop=highs_ended, threads=1)):
            best.update(outcome)
            if outcome.infeasible:
                highs_stop.set()

    pool = ThreadPoolExecutor(1, "side")
    running = pool.submit(run_side)
    try:
        highs = solve_milp(problem, highs_stop.budget(), start=start)
        # If HiGHS ran out of memory, the side may still use the time.
        while not (highs.optimal or highs.infeasible or budget.spent or running.done()):
            wait([running], POLL_SECONDS)
    finally:
        highs_ended.set()
        pool.shutdown(wait=False)
    last_wait = PORTFOLIO.stop_seconds if budget.stop.is_set() else PORTFOLIO.grace_seconds
    if not highs.optimal and wait([running], last_wait).done:
        running.result()  # raises what the side raised
    best.update(highs)
    best.close()
    return highs if highs.optimal else best.outcome


class _BestOfBoth:
    """A _BestOfBoth keeps the cheaper plan and the higher bound of two searches, and reports them as one."""

    def __init__(self, budget: Budget) -> None:
        self.outcome = Outcome("milp")
        self._budget = replace(budget, quiet=True)  # each search writes its own lines in the log
        self._cost, self._bound = math.inf, -math.inf
        self._lock = threading.RLock()

    def close(self) -> None:
        """Stop reporting. The side may still be ending, but the caller hears no more of it."""
        with self._lock:
            self._budget = replace(self._budget, on_progress=None)

    def update(self, new: Outcome) -> None:
        """Take in the outcome of either search."""
        with self._lock:
            best = new if new.cost < self.outcome.cost else self.outcome
            bounds = [self.outcome.lower_bound, new.lower_bound]
            # A schedule in hand outweighs a claim, made within tolerances, that there is none.
            bounds = [bound for bound in bounds if bound < math.inf or best.schedule is None]
            self.outcome = replace(best, lower_bound=min(max(bounds, default=-math.inf), best.cost))
            if best.schedule is not None:
                self.pass_on(Progress(best.cost, self.outcome.lower_bound, 0.0))

    def pass_on(self, progress: Progress) -> None:
        """Take in the progress of either search."""
        with self._lock:
            if progress.cost is not None:
                self._cost = min(self._cost, progress.cost)
            if progress.lower_bound is not None:
                self._bound = max(self._bound, progress.lower_bound)
            self._budget.report(self._cost, self._bound, "both searches")
