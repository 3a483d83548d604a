"""Warns of what a run in EPANET shows besides the limits: lost water, and a plan that needs a coarse step."""

from collections.abc import Iterator

from planner.hydraulics.simulator import longest_step_seconds
from planner.model.limits import END_KINDS, Breach, LimitKind
from planner.model.problem import Notice, Problem
from planner.model.replay import Replay
from planner.model.units import number
from planner.recovery.explain.violations import sentences
from planner.recovery.explain.words import listing

_LEAST_M3 = 0.1  # the engine's balance is no more exact
_LEAST_SHARE = 1e-4  # of the demand
# A cheapest plan ends right at its targets, so any other step may miss them by less than a gauge sees.
_UNSEEN_M = 0.01
_FINE_STEP = "fine_step"
NO_FINE_RUN = Notice(
    _FINE_STEP, "The time limit is too short to run the plan again at a finer hydraulic step"
)
# These tell of one run, and so mean nothing where it is not published.
RUN_WARNINGS = (_FINE_STEP, "tank_overflows", "demand_not_met", "no_baseline")


def water_warnings(problem: Problem, result: Replay) -> Iterator[Notice]:
    """Yield warnings of water that is spilt or withheld, neither of which the engine takes for a fault."""
    if not (run := result.hydraulics):
        return
    volume = problem.display.volume.text
    if spills := [f"{name} spills {volume(m3)}" for name, m3 in run.spilt_m3.items() if m3 > _LEAST_M3]:
        yield Notice(
            "tank_overflows", f"{listing(spills)}; to prevent it, set hydraulics.full_tanks to avoid"
        )
    if run.unserved_m3 > max(_LEAST_M3, _LEAST_SHARE * run.demand_m3):
        message = f"{volume(run.unserved_m3)} of demand are not delivered, for lack of pressure"
        if not any(breach.kind is LimitKind.LOW_PRESSURE for breach in result.breaches):
            message += "; to prevent it, set hydraulics.min_pressure_m to the model's required pressure"
        yield Notice("demand_not_met", message)


def fine_step_warnings(problem: Problem, result: Replay, fine: Problem, again: Replay) -> Iterator[Notice]:
    """Yield a warning if a schedule, run `again` on the `fine` problem, breaks a limit that it had kept."""
    assert result.hydraulics
    known = {breach[:2] for breach in result.breaches_before(problem.planned_steps)}
    known |= {(junction, LimitKind.LOW_PRESSURE) for junction in result.hydraulics.low_junctions}
    if new := [b for b in again.breaches if b[:2] not in known and not _is_unseen(fine, again, b)]:
        coarse, minutes = (number(longest_step_seconds(each) / 60) for each in (problem, fine))
        yield Notice(
            _FINE_STEP,
            f"With EPANET at a step of {minutes} min instead of {coarse}, this plan breaks a limit: "
            f"{sentences(fine, new)}. To plan at that step, set hydraulics.step_minutes to {minutes}",
        )


def _is_unseen(problem: Problem, result: Replay, breach: Breach) -> bool:
    """Tell whether a breach only misses an end target, and by too little to measure."""
    assert problem.hydraulics and result.hydraulics
    if breach.kind not in END_KINDS:
        return False
    tank = next(tank for tank in problem.hydraulics.tanks if tank.name == breach.element)
    level_m = result.hydraulics.steps[breach.step].levels_m[tank.name]
    return abs(level_m - tank.level_m(breach.limit)) <= _UNSEEN_M
