"""From a problem to the best schedule there is time to find, within its limits or not."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

from planner.model.limits import Priority
from planner.model.problem import Problem, Schedule
from planner.model.replay import Replay, replay
from planner.recovery.cover import best_covered, with_cover
from planner.recovery.limits import limits_cross, widened, with_margins
from planner.recovery.shortfall import judge
from planner.recovery.stages import Stages
from planner.recovery.tomorrow import sparing_tomorrow
from planner.solver import Budget, Corridor, Outcome, PlanWatch, find_schedule

# A search with no plan by this share of the time hands the rest to recovery.
_PATIENCE = 0.6
# What a recovery leaves for trying out remedies.
_EXPLAINING_SHARE, EXPLAINING_SECONDS = 0.1, 2.0


@dataclass(frozen=True)
class Answer:
    solver_name: str
    schedule: Schedule
    replay: Replay
    planned_steps: int
    lower_bound: float = -math.inf
    impossible: bool = False  # proven: no schedule keeps every limit of the day
    least: bool = True  # proven: no schedule breaks them less
    corridor: Corridor | None = None  # of the problem's own limits, if it is known already
    for_tomorrow: bool = False  # the end targets are missed only to keep the limits past the day

    @property
    def within_limits(self) -> bool:
        return all(breach.step >= self.planned_steps for breach in self.replay.breaches)


def find_answer(
    problem: Problem,
    solver: str,
    budget: Budget,
    last_resorts: Callable[[], list[Schedule]],
    *,
    strict: bool,
    cover: bool = False,
) -> Answer:
    """`last_resorts` gives schedules made without a search, of which the best is the worst answer."""
    wanted = with_margins(problem)
    plain = wanted is problem and not problem.lookahead_steps
    if wanted is not problem and limits_cross(wanted):
        outcome = Outcome(solver, lower_bound=math.inf)
    else:
        outcome = (find_schedule if strict and plain else _search_patiently)(wanted, solver, budget)
    if outcome.schedule is not None:
        result = _verified(problem, outcome.schedule, outcome)
        corridor = outcome.corridor if wanted is problem else None
        found = (outcome.solver_name, outcome.schedule, result, problem.planned_steps, outcome.lower_bound)
        return Answer(*found, corridor=corridor)
    candidates = [judge(problem, schedule) for schedule in last_resorts()]
    stages = Stages(problem, reduce(lambda best, other: other if other.beats(best) else best, candidates))
    stages.impossible = plain and outcome.infeasible
    if not plain:
        _try_the_day_alone(problem, solver, budget, stages)
    answer = _give_way(problem, solver, budget.with_overtime(), stages, strict=strict, cover=cover)
    if plain and answer.within_limits and not outcome.infeasible:
        return replace(answer, lower_bound=max(answer.lower_bound, outcome.lower_bound))
    return answer


def _search_patiently(problem: Problem, solver: str, budget: Budget) -> Outcome:
    watch = PlanWatch(budget, _PATIENCE * budget.seconds)
    first = find_schedule(problem, solver, watch.budget())
    if first.schedule is None or first.optimal or budget.spent or not watch.gave_up:
        return first
    # The first plan came just as the search was given up.
    return find_schedule(problem, solver, budget, first.schedule).with_bound_of(first)


def _verified(problem: Problem, schedule: Schedule, outcome: Outcome) -> Replay:
    result = replay(problem, schedule)
    if result.breaches:
        raise RuntimeError(f"the plan from {outcome.solver_name} fails its replay: {result.breaches[0]}")
    if abs(result.cost - outcome.cost) > 1e-3 + 1e-7 * abs(result.cost):
        raise RuntimeError(f"the plan from {outcome.solver_name} costs {result.cost}, not {outcome.cost}")
    return result


def _try_the_day_alone(problem: Problem, solver: str, budget: Budget, stages: Stages) -> None:
    """Settle whether the real limits can be kept at all, with the solver that is best at that."""
    if not any(stages.best.shortfall[: Priority.LOOKAHEAD]):
        return
    outcome = find_schedule(problem.without_lookahead(), solver, budget.share(0.5).until_first_plan())
    stages.impossible = outcome.infeasible
    if outcome.schedule is not None and problem.lookahead_steps:
        stages.extend(outcome.schedule, budget.with_overtime().share(0.5))
    elif outcome.schedule is not None:
        stages.offer(outcome.schedule)


def _give_way(
    problem: Problem, solver: str, budget: Budget, stages: Stages, *, strict: bool, cover: bool
) -> Answer:
    if any(stages.best.shortfall[: Priority.LOOKAHEAD]):
        budget = replace(
            budget, seconds=budget.seconds - min(_EXPLAINING_SHARE * budget.seconds, EXPLAINING_SECONDS)
        )
    stages.give_way(solver, budget.share(0.6 if cover else 0.75))
    name, bound, least = "milp", -math.inf, stages.least
    day_was_whole = not any(stages.best.shortfall[: Priority.LOOKAHEAD])
    if not (strict and day_was_whole):
        stages.best = sparing_tomorrow(problem, stages.best, solver, budget.share(0.5))
    if (
        cover
        and stages.has_time(budget)
        and (covered := with_cover(problem, stages.best.replay)) is not problem
    ):
        problem = covered
        stages.go_on_with(problem, best_covered(problem, stages.best.schedule, solver, budget.share(0.7)))
    broken = any(stages.best.shortfall[: Priority.LOOKAHEAD])
    if not stages.best.replay.hard_breaches and stages.has_time(budget):
        kept = widened(with_margins(problem), stages.best.replay)
        outcome = find_schedule(
            kept, solver, budget.share(0.6 if broken else 0.9), start=stages.best.schedule
        )
        if outcome.schedule is not None:
            stages.offer(outcome.schedule)
            name, bound = outcome.solver_name, outcome.lower_bound
    if broken or bound == -math.inf:
        stages.cheapen(budget)
    best = stages.best
    return Answer(
        "milp" if broken else name,
        best.schedule,
        best.replay,
        problem.planned_steps,
        bound,
        stages.impossible,
        least or stages.least,
        for_tomorrow=day_was_whole and broken,
    )
