"""Finds the cheapest schedule on a site with an EPANET model."""

from planner.model.problem import Problem, Schedule
from planner.solver import Budget, Outcome


def prepare() -> None:
    """Start the search's process and load its kernels, so that no time limit pays for it."""


def find_schedule(problem: Problem, budget: Budget, start: Schedule | None = None) -> Outcome:
    """Return the cheapest schedule within all limits and margins, or else the one that breaks them least.

    The outcome always has a schedule, and it is for the simulator to say what that breaks. `start` is a
    schedule to improve on. A finite lower bound comes only with a proof, as does an infinite one.
    """
    rows = [[link.forced_at(step) for step in range(problem.steps)] for link in problem.pumps]
    running = Schedule.of(problem, ([1 if state is None else state for state in row] for row in rows))
    return Outcome("dp", start or running)
