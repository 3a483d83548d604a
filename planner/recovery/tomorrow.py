"""A day misses its end targets, or misses them by more, if that keeps the levels after midnight."""

from dataclasses import replace

from planner.model.limits import Priority
from planner.model.problem import Problem
from planner.recovery.limits import widened
from planner.recovery.shortfall import Candidate, judge
from planner.solver import Budget, find_schedule

_HALVINGS = 8


def sparing_tomorrow(problem: Problem, best: Candidate, solver: str, budget: Budget) -> Candidate:
    if not best.shortfall[Priority.LOOKAHEAD] or best.replay.hard_breaches:
        return best
    today = _widened_today(problem, best)
    if not best.shortfall[Priority.END_TARGETS]:  # targets that are met are given up only on a proof
        both = find_schedule(today, solver, budget.share(0.4).until_first_plan())
        if not both.infeasible:
            return judge(problem, both.schedule) if both.schedule else best
    fails, works = 0.0, max(reservoir.capacity_m3 for reservoir in problem.reservoirs)
    found = find_schedule(_ends_eased(today, works), solver, budget.share(0.3).until_first_plan()).schedule
    for _ in range(_HALVINGS):
        if found is None or budget.spent:
            break
        middle = (fails + works) / 2
        nearer = find_schedule(_ends_eased(today, middle), solver, budget.share(0.25)).schedule
        fails, works, found = (fails, middle, nearer) if nearer else (middle, works, found)
    return judge(problem, found) if found else best


def _widened_today(problem: Problem, best: Candidate) -> Problem:
    planned = problem.planned_steps
    breaches = tuple(breach for breach in best.replay.breaches if breach.step < planned)
    kept = widened(problem, replace(best.replay, breaches=breaches))
    reservoirs = tuple(
        replace(
            new,
            min_m3=new.min_m3[:planned] + old.min_m3[planned:],
            max_m3=new.max_m3[:planned] + old.max_m3[planned:],
        )
        for new, old in zip(kept.reservoirs, problem.reservoirs, strict=True)
    )
    return replace(kept, reservoirs=reservoirs)


def _ends_eased(problem: Problem, by_m3: float) -> Problem:
    reservoirs = tuple(
        replace(r, end_min_m3=max(0.0, r.end_min_m3 - by_m3), end_max_m3=r.end_max_m3 + by_m3)
        for r in problem.reservoirs
    )
    return replace(problem, reservoirs=reservoirs)
